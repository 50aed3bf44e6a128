"""Bias and coverage for rows in groups. Simulated data.

    python -m benchmarks.groups [--repeats 2000]

X is skewed in every design, and the fit is the default's.
"""

import argparse
from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd
from scipy import special

from benchmarks.known_truth import Design, judged
from benchmarks.output import publish
from benchmarks.replicate import Rng

ROWS = 1200
ERROR = 0.6
_SIZES = np.array([1, 2, 2, 3, 3, 4, 5, 8])  # of unequal groups


def _skewed(rng: Rng, n: int) -> np.ndarray:
    return (rng.gamma(4, size=n) - 4) / 2


def _rows(rng: Rng, size: int) -> pd.DataFrame:
    """Return groups of one size, or with 0 of unequal ones, and a covariate."""
    sizes = np.full(ROWS // size, size) if size else rng.choice(_SIZES, 340)
    rows = pd.DataFrame({"g": np.repeat(np.arange(len(sizes)), sizes)})
    return rows.assign(t=rows.groupby("g").cumcount(), z=rng.normal(size=len(rows)))


def _of_groups(rows: pd.DataFrame, values: Callable[[int], np.ndarray]) -> np.ndarray:
    return values(rows["g"].max() + 1)[rows["g"]]


def panel(rng: Rng, size: int, factors: int, square: float = 0.0) -> pd.DataFrame:
    """Return rows whose effects go with X. A second factor has 40 levels, at random."""
    rows = _rows(rng, size)
    n, effect = len(rows), _of_groups(rows, rng.standard_normal)
    if factors == 2:
        rows["h"] = rng.integers(40, size=n)
        effect += 0.5 * rng.normal(size=40)[rows["h"]]
    x = 0.7 * effect + 0.3 * rows["z"] + _skewed(rng, n)
    y = effect + x + square * x**2 + 0.5 * rows["z"] + 0.7 * rng.normal(size=n)
    sd = ERROR * rng.lognormal(-0.1, 0.35, n)
    w1, w2 = rng.normal(x, ERROR, (2, n))
    other = x + 0.5 * effect + rng.normal(size=n)
    return rows.assign(y=y, w1=w1, w2=w2, sd=sd, w=rng.normal(x, sd), other=other)


def visits(rng: Rng, family: str, shared: bool = True) -> pd.DataFrame:
    """Return subjects who have an intercept each, and two readings of their X."""
    rows = _rows(rng, 0)

    def each(values: Callable[[int], np.ndarray]) -> np.ndarray:
        return _of_groups(rows, values) if shared else values(len(rows))

    x, luck = each(partial(_skewed, rng)), _of_groups(rows, rng.standard_normal)
    w1, w2 = (x + ERROR * each(rng.standard_normal) for _ in range(2))
    eta = 0.5 * x + 0.3 * rows["z"]
    # Rows are alike through their luck, which leaves each one's own mean as stated.
    score = (luck + rng.normal(size=len(rows))) / 2**0.5
    outcomes = {
        "gaussian": eta + score,
        "binomial": (special.ndtr(score) < special.expit(eta)) * 1.0,
        "poisson": rng.poisson(np.exp(eta + 0.4 * luck - 0.08)),
    }
    return rows.assign(y=outcomes[family], w1=w1, w2=w2)


def treated(rng: Rng) -> pd.DataFrame:
    """Return subjects whose X, read once, modifies the change after the first row."""
    rows = _rows(rng, 0)
    x = _of_groups(rows, partial(_skewed, rng))
    w1 = x + ERROR * _of_groups(rows, rng.standard_normal)
    later = (rows["t"] > 0) * 1.0
    y = x + 0.1 * rows["t"] + x * later + rng.normal(size=len(rows))
    return rows.assign(y=y, w1=w1, later=later)


def schools(rng: Rng) -> pd.DataFrame:
    """Return pupils whose values scatter about their school's true mean."""
    rows = _rows(rng, 0)
    mean = _of_groups(rows, partial(_skewed, rng))
    own = mean + rng.normal(size=len(rows))
    y = mean + 0.5 * own + 0.5 * _of_groups(rows, rng.standard_normal)
    return rows.assign(y=y + rng.normal(size=len(rows)), own=own)


def matched(rng: Rng) -> pd.DataFrame:
    """Return sets of unequal size, each of which has one case."""
    rows = _rows(rng, 0)
    n = len(rows)
    x = 0.7 * _of_groups(rows, rng.standard_normal) + _skewed(rng, n)
    chosen = pd.Series(0.5 * x + rng.gumbel(size=n)).groupby(rows["g"]).idxmax()
    w1, w2 = rng.normal(x, ERROR, (2, n))
    return rows.assign(y=rows.index.isin(chosen) * 1.0, w1=w1, w2=w2)


_STATED, _TWICE = f" | w1 ~ X + N(0, {ERROR})", " | w1 + w2 ~ X + N(0, s)"
_ONE, _TWO = "y ~ X + z | g", "y ~ X + z | g + h"
_CLUSTERED, _SUBJECTS = {"cluster": "g"}, {"subject": "g"}
_unequal = partial(panel, size=0, factors=2)
_MEMBERS = " | own ~ X + N(0, s)"

DESIGNS = {
    **{
        f"{('one factor', 'two factors')[factors - 1]}, {size} rows a group": Design(
            partial(panel, size=size, factors=factors),
            (_ONE, _TWO)[factors - 1] + _STATED,
        )
        for factors in (1, 2)
        for size in (2, 3, 10)
    },
    "two factors, unequal groups, clustered": Design(
        _unequal, _TWO + _STATED, _CLUSTERED
    ),
    "the same, with replicates": Design(_unequal, _TWO + _TWICE, _CLUSTERED),
    "the same, with an sd column": Design(
        _unequal, _TWO + " | w ~ X + N(0, sd)", _CLUSTERED
    ),
    "the same, with an instrument": Design(
        _unequal, _TWO + " | w1 ~ X + N(0, s) | X ~ other", _CLUSTERED
    ),
    "the same, the square of X": Design(
        partial(_unequal, square=0.3),
        "y ~ X + I(X^2) + z | g + h" + _TWICE,
        _CLUSTERED,
        "I(X ** 2)",
        0.3,
    ),
    **{
        f"one X for many rows, {family}": Design(
            partial(visits, family=family),
            "y ~ X + z" + _TWICE,
            _SUBJECTS | {"family": family},
            truth=0.5,
        )
        for family in ("gaussian", "binomial", "poisson")
    },
    "one X, with fixed effects": Design(
        treated, "y ~ X:later | g + t" + _STATED, _SUBJECTS, "X:later"
    ),
    "one X, with a random intercept": Design(
        partial(visits, family="gaussian"),
        "y ~ X + z + (1 | g)" + _TWICE,
        _SUBJECTS,
        truth=0.5,
    ),
    "an X for each row, with a random intercept": Design(
        partial(visits, family="gaussian", shared=False),
        "y ~ X + z + (1 | g)" + _TWICE,
        truth=0.5,
    ),
    "a group's true mean": Design(schools, "y ~ X + own" + _MEMBERS, _SUBJECTS),
    "a group's true mean, with a random intercept": Design(
        schools, "y ~ X + own + (1 | g)" + _MEMBERS, _SUBJECTS
    ),
    "matched sets": Design(
        matched, "y ~ X + strata(g)" + _TWICE, {"family": "binomial"}, truth=0.5
    ),
}


def main() -> None:
    """Run the command."""
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--repeats", type=int, default=2000)
    repeats = parser.parse_args().repeats
    publish("groups", judged(DESIGNS, repeats))


if __name__ == "__main__":
    main()
