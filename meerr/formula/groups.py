"""Groups of rows in a formula: fixed effects after a bar, and ``(1 | g)``."""

import ast
from collections.abc import Collection, Sequence
from dataclasses import dataclass

from meerr.formula.expression import Expression, called
from meerr.formula.source import Source
from meerr.formula.terms import Token, tokenize

_AS_CATEGORY = "C", "factor", "as.factor"
_CROSSINGS = "^", ":"


@dataclass(frozen=True)
class Grouping:
    """A column of labels, or the crossing of several."""

    label: str
    parts: tuple[Expression, ...]

    @property
    def columns(self) -> list[str]:
        """The columns that are crossed."""
        return [part.label for part in self.parts]


def _column(token: Token, what: str) -> Expression:
    factor = token.factor
    wrapped = factor and called(factor.tree) in _AS_CATEGORY
    if factor and wrapped and len(factor.arguments) == 1:
        (factor,) = factor.arguments
    if factor is None or not isinstance(factor.tree, ast.Name):
        raise token.source.error(
            f"{what} is a column of labels, or several crossed, as in firm^year. "
            "Compute anything else as a column first. Slopes that differ by group go "
            "in the mean, as in X:C(g)."
        )
    return factor


def _grouping(tokens: Sequence[Token], source: Source, what: str) -> Grouping:
    """Read ``a``, ``a^b`` or ``a:b``."""
    for sign in tokens[1::2]:
        if sign.text not in _CROSSINGS:
            raise sign.source.error(
                f"{what} is a column of labels, or several crossed, as in firm^year."
            )
    if len(tokens) % 2 == 0:
        raise source.error(f"{what} needs a column's name here.")
    parts = tuple(dict.fromkeys(_column(token, what) for token in tokens[::2]))
    between = tokens[1].text if len(tokens) > 1 else ""
    return Grouping(between.join(part.label for part in parts), parts)


def parse_effects(parts: list[Source], columns: Collection[str]) -> list[Grouping]:
    """Read the fixed effects from the parts that have no ``~``."""
    if len(parts) > 1:
        raise parts[1].error(
            "Fixed effects share one part, as in | firm + year |. Clusters are given "
            "by cluster=, and every other part needs a ~."
        )
    found: dict[frozenset[str], Grouping] = {}
    for term in (term for part in parts for term in part.split("+")):
        grouping = _grouping(tokenize(term, columns), term, "A fixed effect")
        found.setdefault(frozenset(grouping.columns), grouping)
    return list(found.values())


def _brackets(tokens: list[Token], bar: int) -> tuple[int, int]:
    """Return the positions of the brackets around a bar."""

    def unmatched(positions: range, wanted: str, other: str) -> int:
        depth = 0
        for at in positions:
            depth += (tokens[at].text == other) - (tokens[at].text == wanted)
            if depth < 0:
                return at
        raise tokens[bar].source.error("Write a random intercept as (1 | g).")

    before, after = range(bar, -1, -1), range(bar, len(tokens))
    return unmatched(before, "(", ")"), unmatched(after, ")", "(")


def split_intercept(tokens: list[Token]) -> tuple[list[Token], Grouping | None]:
    """Take ``(1 | g)`` out of the tokens of a mean."""
    bars = [at for at, token in enumerate(tokens) if token.text == "|"]
    if not bars:
        return tokens, None
    start, stop = _brackets(tokens, bars[0])
    first, last = tokens[start].source, tokens[stop].source
    whole = first.cut(first.start, last.stop)
    bar = max(at for at in bars if at < stop)
    written = whole.cut(tokens[bar].source.stop, last.start).text
    if [token.text for token in tokens[start + 1 : bars[0]]] != ["1"]:
        raise whole.error(
            f"Random slopes are not supported. Write (1 | {written}): its standard "
            "errors hold even if the slopes differ between groups."
        )
    nested = any(token.text == "/" for token in tokens[bar:stop])
    if nested or bars[-1] > stop:
        raise (whole if nested else tokens[bars[-1]].source).error(
            "One random intercept is supported. Keep that of the smallest groups, and "
            "pass larger ones as cluster=, or fit their levels with C()."
        )
    beside = [*tokens[max(start - 1, 0) : start], *tokens[stop + 1 : stop + 2]]
    if any(token.text not in "+-" or token.factor for token in beside) or (
        start and tokens[start - 1].text == "-"
    ):
        raise whole.error("A random intercept is added to the terms, with +.")
    grouping = _grouping(tokens[bar + 1 : stop], whole, "A random intercept's group")
    rest = [*tokens[: max(start - 1, 0)], *tokens[stop + 1 :]]
    return rest or [Token("1", whole)], grouping
