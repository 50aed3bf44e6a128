"""A summary, and its rendering as text, HTML, LaTeX and CSV."""

import csv
import html
import io
import textwrap
from collections.abc import Sequence
from itertools import zip_longest

import pandas as pd

from meerr._arrays import ceil_div
from meerr.numerics.text import number
from meerr.report.escaping import console, latex, spreadsheet

WIDTH = 88
_DECIMALS = {
    "z": 2,
    "t": 2,
    "P>|z|": 3,
    "P>|t|": 3,
    "df": 1,
    "fmi": 3,
    "check, p": 3,
    "bias / se": 2,
}
Facts = Sequence[tuple[str, str]]


class Summary:
    """A titled report in the look of statsmodels.

    It prints as text of at most 88 columns, and shows as HTML in a notebook.

    Attributes
    ----------
    tables : list of pandas.DataFrame
        Each block as a frame, with coefficients at full precision.
    notes : list of str
        Warnings and notes about the fit.
    """

    def __init__(
        self,
        title: str,
        formula: str,
        blocks: Sequence[Facts | pd.DataFrame],
        notes: Sequence[str] = (),
        checks: pd.DataFrame | None = None,
    ) -> None:
        self._title = title
        self._formula = " ".join(formula.split())
        self._blocks = [block for block in blocks if len(block)]
        self.notes = list(notes)
        self.tables = [
            block
            if isinstance(block, pd.DataFrame)
            else pd.DataFrame(block).set_index(0)
            for block in self._blocks
        ]
        # Programs unpack `tables`, so the checks are shown but not listed there.
        if checks is not None and len(checks):
            self._blocks.append(checks)

    def as_text(self) -> str:
        """Return the summary as plain text."""
        lines = [console(self._title).center(WIDTH).rstrip(), "=" * WIDTH]
        formula = console(self._formula)
        long = len(formula) > WIDTH
        for part in formula.replace(" | ", "\n    | " if long else " | ").split("\n"):
            lines += textwrap.wrap(part, WIDTH, subsequent_indent="      ")
        for block in self._blocks:
            lines.append("=" * WIDTH)
            is_table = isinstance(block, pd.DataFrame)
            cells = [[console(cell) for cell in row] for row in _cells(block)]
            lines += _table_text(cells) if is_table else _facts_text(cells)
        lines.append("=" * WIDTH)
        for k, note in enumerate(map(console, self.notes), 1):
            lines += textwrap.wrap(f"[{k}] {note}", WIDTH, subsequent_indent="    ")
        return "\n".join(lines)

    def as_html(self) -> str:
        """Return the summary as HTML, with every name escaped."""
        parts = [f"<p><strong>{html.escape(self._title)}</strong></p>"]
        parts.append(f"<p><code>{html.escape(self._formula)}</code></p>")
        for block in self._blocks:
            is_table, rows = isinstance(block, pd.DataFrame), []
            for k, cells in enumerate(_cells(block)):
                row = ""
                for j, cell in enumerate(cells):
                    label = j == 0 if is_table else j % 2 == 0
                    tag = "th" if label or (is_table and k == 0) else "td"
                    side = "left" if label else "right"
                    text = html.escape(cell)
                    row += f'<{tag} style="text-align:{side}">{text}</{tag}>'
                rows.append(f"<tr>{row}</tr>")
            style = "margin:0 0 1em;table-layout:auto"
            parts.append(f'<table style="{style}">\n' + "\n".join(rows) + "\n</table>")
        parts += [f"<p><small>{html.escape(note)}</small></p>" for note in self.notes]
        # These classes keep MathJax away from dollar signs in names.
        opening = '<div class="tex2jax_ignore mathjax_ignore">'
        return "\n".join([opening, *parts, "</div>"])

    def as_latex(self) -> str:
        """Return the summary as LaTeX that needs no package."""
        lines = [r"\begin{center}", rf"\textbf{{{latex(self._title)}}}", ""]
        lines += [rf"\texttt{{{latex(self._formula)}}}", ""]
        for block in self._blocks:
            cells, is_table = _cells(block), isinstance(block, pd.DataFrame)
            columns = "l" + "r" * (len(cells[0]) - 1) if is_table else "lrlr"
            rows = [" & ".join(map(latex, row)) + r" \\" for row in cells]
            rows[0] += r" \hline" * is_table
            lines += [r"\medskip", rf"\begin{{tabular}}{{{columns}}} \hline", *rows]
            lines += [r"\hline \end{tabular}", ""]
        lines.append(r"\end{center}")
        return "\n".join([*lines, *(f"\n{latex(note)}" for note in self.notes)])

    def as_csv(self) -> str:
        """Return the summary as CSV, with coefficients at full precision."""
        out = io.StringIO()
        writer = csv.writer(out, lineterminator="\n")
        rows: list[Sequence[object]] = [[self._title], ["Formula", self._formula]]
        for block in self._blocks:
            if isinstance(block, pd.DataFrame):
                rows += [
                    ["", *block.columns],
                    *block.astype(object).where(block.notna(), "").itertuples(),
                ]
            else:
                rows += block
        rows += [["Note", note] for note in self.notes]
        writer.writerows(map(spreadsheet, row) for row in rows)
        return out.getvalue()

    def __repr__(self) -> str:
        return self.as_text()

    def _repr_html_(self) -> str:
        return self.as_html()


def _cell(column: str, value: float | str) -> str:
    if isinstance(value, str):
        return value
    if column in _DECIMALS and abs(value) < 1e5:
        return f"{value:.{_DECIMALS[column]}f}"
    return number(value)


def _cells(block: Facts | pd.DataFrame) -> list[list[str]]:
    """Lay a block out as rows of text: a headed table, or facts two abreast."""
    if not isinstance(block, pd.DataFrame):
        half = ceil_div(len(block), 2)
        pairs = zip_longest(block[:half], block[half:], fillvalue=("", ""))
        return [[*left, *right] for left, right in pairs]
    rows = [["", *block.columns]]
    for name, *values in block.itertuples():
        rows.append([str(name), *map(_cell, block.columns, values)])
    return rows


def _facts_text(cells: list[list[str]]) -> list[str]:
    half, lines = (WIDTH - 4) // 2, []
    for row in cells:
        sides = []
        for label, value in (row[:2], row[2:]):
            label += ":" * bool(label)
            if len(label) + len(value) < half:
                sides.append([label + value.rjust(half - len(label))])
            else:
                rest = [part.rjust(half) for part in textwrap.wrap(value, half - 2)]
                sides.append([*textwrap.wrap(label, half), *rest])
        for left, right in zip_longest(*sides, fillvalue=""):
            lines.append(f"{left:<{half}}    {right}".rstrip())
    return lines


def _table_text(cells: list[list[str]]) -> list[str]:
    widths = [max(map(len, column)) + 2 for column in list(zip(*cells))[1:]]
    spare = WIDTH - sum(widths) - max(len(row[0]) for row in cells)
    widths = [width + max(spare, 0) // (len(widths) + 1) for width in widths]
    room, lines = WIDTH - sum(widths), []
    for name, *values in cells:
        if len(name) > room:  # a long name gets lines of its own
            lines += textwrap.wrap(name, WIDTH)
            name = ""
        numbers = "".join(value.rjust(width) for value, width in zip(values, widths))
        lines.append((name.ljust(room) + numbers).rstrip())
    return [lines[0], "-" * WIDTH, *lines[1:]]
