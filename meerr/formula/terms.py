"""The right side of a regression formula, as a list of terms.

formulaic does the algebra of ``+ - * : / ^``. It is handed placeholders, because it
would read ``^`` inside a call as exclusive or, and only after a check of the grammar
and of the size, because its expansion can take exponential time.
"""

import ast
import re
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass
from math import comb

from formulaic import Formula
from formulaic.errors import FormulaicError

from meerr.formula.expression import NAME, NUMBER, Expression, called
from meerr.formula.source import Source

MOST_COLUMNS = 500
_MOST_PRODUCTS = 20_000
_TOKEN = re.compile(
    rf"\s*(?:(?P<number>{NUMBER})|(?P<name>`[^`]*`|{NAME}(?:\.\w+)*)"
    r"|(?P<sign>\*\*|%in%|\S))"
)
_FOLLOW = re.compile(r"\s*\(|\[|\.\w+")
_SPECIALS = ("offset", "strata")
_POWERS = ("^", "**", "²", "³")


@dataclass(frozen=True)
class Terms:
    """Products of factors, with the empty product for the intercept, and offsets."""

    products: tuple[tuple[Expression, ...], ...]
    offsets: tuple[Expression, ...] = ()
    strata: tuple[Expression, ...] = ()  # of a Cox model's baseline hazard

    @property
    def factors(self) -> tuple[Expression, ...]:
        """Each distinct factor and offset."""
        flat = [factor for product in self.products for factor in product]
        return tuple(dict.fromkeys([*flat, *self.offsets]))

    def rewritten(self, change: Callable[[ast.expr], ast.expr]) -> "Terms":
        """Apply `Expression.rewritten` to every factor and offset."""
        new = {factor: factor.rewritten(change) for factor in self.factors}
        products = tuple(tuple(new[f] for f in product) for product in self.products)
        return Terms(products, tuple(new[f] for f in self.offsets), self.strata)


@dataclass(frozen=True)
class Token:
    """An operator, a number, or (with the text ``""``) a factor."""

    text: str
    source: Source
    factor: Expression | None = None


def tokenize(source: Source, columns: Collection[str]) -> list[Token]:
    """Cut a right side into tokens, keeping each call whole."""
    partner, opened = {}, []
    for at, mark, _ in source.marks():
        if mark in "([{":
            opened.append(at)
        elif mark in ")]}":
            partner[opened.pop()] = at + 1
    tokens, at = [], source.start
    while match := _TOKEN.match(source.whole, at, source.stop):
        start, at = match.span(str(match.lastgroup))
        text = source.whole[start:at]
        if match["name"]:
            while follow := _FOLLOW.match(source.whole, at, source.stop):
                at = partner.get(follow.end() - 1, follow.end())
            piece = source.cut(start, at)
            tokens.append(Token("", piece, Expression.parse(piece, columns)))
        elif text == "{" and start in partner:
            at = partner[start]
            inner = Expression.parse(source.cut(start + 1, at - 1), columns)
            tokens.append(Token("", source.cut(start, at), inner))
        else:
            tokens.append(Token(text, source.cut(start, at)))
    return tokens


class _Grammar:
    """Checks the tokens while bounding the number of terms that they expand to."""

    def __init__(self, tokens: list[Token], source: Source, dot: int) -> None:
        end = Token("end", Source(source.whole, source.stop, source.stop + 1))
        self.tokens, self.at, self.dot = [*tokens, end], 0, dot

    def check(self) -> list[Token]:
        """Return the tokens, with any high power written out."""
        self._sum()
        token = self.tokens[self.at]
        if token.text != "end":
            raise token.source.error(
                "Expected an operator such as + here. Put arithmetic in I(), and a "
                "name with spaces or signs in `backticks`."
            )
        return self.tokens[:-1]

    def _take(self, *texts: str) -> Token | None:
        token = self.tokens[self.at]
        if token.text not in texts:
            return None
        self.at += 1
        return token

    def _bounded(self, count: int, token: Token) -> int:
        if count > _MOST_PRODUCTS:
            raise token.source.error(
                f"This expands to far more than the limit of {MOST_COLUMNS} design "
                "columns. Use fewer interactions."
            )
        return count

    def _sum(self) -> int:
        self._take("+", "-")
        count = self._product()
        while token := self._take("+", "-"):
            self._take("+", "-")
            count = self._bounded(count + self._product(), token)
        return count

    def _product(self) -> int:
        count = self._power()
        while token := self._take("*", ":", "/", "%in%"):
            other = self._power()
            crossed = 0 if token.text in ("/", "%in%") else count * other
            kept = 0 if token.text == ":" else count + other
            count = self._bounded(crossed + kept, token)
        return count

    def _power(self) -> int:
        first = self.at
        base = self.tokens[first].source
        count = self._atom()
        token = self._take(*_POWERS)
        if token is None:
            return count
        degree = {"²": "2", "³": "3"}.get(token.text) or self.tokens[self.at].text
        if count == 1:
            name = base.cut(base.start, token.source.start).text
            raise token.source.error(
                f"In a formula ^ crosses terms, so this would be plain {name}. "
                f"For a power write I({name}^{degree if degree[:1].isdigit() else 2})."
            )
        if token.text in ("²", "³") or not re.fullmatch("[1-9]", degree):
            raise token.source.error(
                "Terms are crossed with ^ and a digit from 1 to 9."
            )
        self.at += 1
        if count ** int(degree) <= _MOST_PRODUCTS:
            return int(count ** int(degree))
        # formulaic would list every product before it dropped the repeats. Crossing one
        # sum at a time drops them as it goes.
        distinct = sum(comb(count, k) for k in range(1, int(degree) + 1))
        self._bounded(distinct * count, token)
        whole, cross = self.tokens[first : self.at - 2], Token(":", token.source)
        crossed = [*whole, cross] * (int(degree) - 1) + whole
        crossed = [Token("(", base), *crossed, Token(")", base)]
        self.tokens[first : self.at] = crossed
        self.at = first + len(crossed)
        return distinct

    def _atom(self) -> int:
        if self._take("", "0", "1"):
            return 1
        if self._take("."):
            return max(self.dot, 1)
        if self._take("("):
            count = self._sum()
            if self._take(")"):
                return count
            if bar := self._take("|"):
                raise bar.source.error(
                    "A random intercept such as (1 | g) stands only in the outcome's "
                    "mean. Fit each level here with C(g)."
                )
        raise self.tokens[self.at].source.error(
            "Expected a variable or a call here. Put arithmetic in I()."
        )


def parse_terms(tokens: list[Token], source: Source, dot: Sequence[str]) -> Terms:
    """Expand tokens into terms. ``dot`` lists the columns that ``.`` stands for."""
    tokens = _Grammar(tokens, source, len(dot)).check()
    names: dict[Expression, str] = {}

    def placeholder(factor: Expression) -> str:
        return names.setdefault(factor, f"f{len(names)}")

    words = []
    for token in tokens:
        if token.factor is not None:
            words.append(placeholder(token.factor))
        elif token.text == ".":
            if not dot:
                raise token.source.error("No other columns are left for this dot.")
            others = (placeholder(Expression.of_name(c, token.source)) for c in dot)
            words.append(f"({' + '.join(others)})")
        else:
            words.append(token.text)
    too_wide = (
        f"The design has over {MOST_COLUMNS} columns, the limit. Use fewer terms."
    )
    if len(names) > MOST_COLUMNS:
        raise source.error(too_wide)
    try:
        expanded = list(Formula(" ".join(words)))
    except (FormulaicError, RecursionError, TypeError) as error:
        reason = str(error).partition("\n")[0]
        raise source.error(f"Cannot expand these terms: {reason}") from None
    if len(expanded) > MOST_COLUMNS:
        raise source.error(too_wide)
    factors = {name: factor for factor, name in names.items()}
    products, offsets = [], []
    strata: list[Expression] = []
    for term in expanded:
        if any(f.expr not in factors and f.expr != "1" for f in term.factors):
            raise source.error("A number cannot be crossed with a term. Use I().")
        product = tuple(factors[f.expr] for f in term.factors if f.expr in factors)
        special = next((f for f in product if called(f.tree) in _SPECIALS), None)
        if special is None:
            products.append(product)
        elif len(product) > 1:
            kind = "An offset" if called(special.tree) == "offset" else "strata()"
            raise special.source.error(f"{kind} cannot be part of an interaction.")
        elif called(special.tree) == "offset":
            offsets.append(special)
        else:
            strata += special.arguments
    return Terms(tuple(dict.fromkeys(products)), tuple(offsets), tuple(strata))
