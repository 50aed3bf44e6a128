"""Formula text with positions: scanning, splitting, and errors that point."""

import re
from collections.abc import Iterator
from dataclasses import dataclass

from meerr.errors import FormulaError

LONGEST, DEEPEST = 10_000, 50
CLOSERS = {"(": ")", "[": "]", "{": "}"}
QUOTED = r"""`[^`]*`|"(?:[^"\\]|\\.)*"|'(?:[^'\\]|\\.)*'"""
_MARKS = re.compile(QUOTED + r"""|[`"'()\[\]{}|~+]""", re.DOTALL)


@dataclass(frozen=True)
class Source:
    """A stretch of the formula."""

    whole: str
    start: int
    stop: int

    @classmethod
    def of(cls, text: str) -> "Source":
        """Wrap a whole formula, refusing one that is too long or unbalanced."""
        if len(text) > LONGEST:
            raise FormulaError(
                f"The formula has {len(text):,} characters and the limit is "
                f"{LONGEST:,}. Compute some terms as columns first."
            )
        source = cls(text, 0, len(text))
        for _ in source.marks():
            pass
        return source.cut(0, len(text))

    @property
    def text(self) -> str:
        """The characters of this stretch."""
        return self.whole[self.start : self.stop]

    def cut(self, start: int, stop: int) -> "Source":
        """Return another stretch of the same formula, without outer spaces."""
        text = self.whole[start:stop]
        start += len(text) - len(text.lstrip())
        return Source(self.whole, start, start + len(text.strip()))

    def replaced(self, text: str) -> str:
        """Return the whole formula, with other text for this stretch."""
        return self.whole[: self.start] + text + self.whole[self.stop :]

    def error(self, message: str) -> FormulaError:
        """Return an error that points at this stretch."""
        return FormulaError(message, self.whole, (self.start, self.stop))

    def marks(self) -> Iterator[tuple[int, str, int]]:
        """Yield position, character and depth of unquoted brackets and separators."""
        opened: list[int] = []
        for match in _MARKS.finditer(self.whole, self.start, self.stop):
            mark, at = match.group(), match.start()
            if len(mark) > 1:
                continue
            if mark in "`\"'":
                raise self.cut(at, at + 1).error("This quote is never closed.")
            if mark in CLOSERS:
                opened.append(at)
                if len(opened) > DEEPEST:
                    raise self.cut(at, at + 1).error(
                        f"Brackets are nested over {DEEPEST} deep. Simplify the term."
                    )
            elif mark in ")]}" and (
                not opened or CLOSERS[self.whole[opened.pop()]] != mark
            ):
                raise self.cut(at, at + 1).error("This bracket has no opening partner.")
            yield at, mark, len(opened)
        if opened:
            at = opened[-1]
            raise self.cut(at, at + 1).error("This bracket is never closed.")

    def split(self, separator: str) -> list["Source"]:
        """Split at a separator that stands outside all brackets and quotes."""
        cuts = [at for at, own, depth in self.marks() if own == separator and not depth]
        starts = [self.start, *(at + 1 for at in cuts)]
        return [self.cut(a, b) for a, b in zip(starts, [*cuts, self.stop])]

    def sides(self, example: str) -> tuple["Source", "Source"]:
        """Split into the two sides of a single ``~``."""
        parts = self.split("~")
        if len(parts) > 2:
            at = self.whole.index("~", parts[1].stop)
            raise self.cut(at, at + 1).error(
                "A second ~ needs a | before its part, as in y ~ X | W ~ X + N(0, 0.3)."
            )
        if len(parts) < 2 or not parts[0].text or not parts[1].text:
            raise self.error(
                f"Expected something on both sides of a ~, as in {example}."
            )
        return parts[0], parts[1]
