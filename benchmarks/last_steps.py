"""The last steps of an analysis, against a known truth.

    python -m benchmarks.last_steps [--repeats 1000] [--only inverse]

All data are simulated, with a skewed X, and the fit is the default's.
"""

import argparse
from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd
from scipy import special

import meerr
from benchmarks.output import publish, show
from benchmarks.replicate import Rng, Row, imputed, repeat, skewed

ROWS, ERROR = 1000, 0.6
_ONCE, _TWICE = f"w1 ~ X + N(0, {ERROR})", "w1 + w2 ~ X + N(0, s)"
_SHARES = np.array([0.6, 0.3, 0.1])
_RATES = np.array([[0.85, 0.1, 0.05], [0.1, 0.8, 0.1], [0.05, 0.15, 0.8]])
_FIGURES = ["estimate", "lower", "upper"]


def _row(figures: object, truth: float) -> Row:
    return dict(zip(_FIGURES, np.ravel(figures))) | {"truth": truth}


def _coefficient(results: meerr.Results, name: str, truth: float) -> Row:
    return _row(results.tidy().loc[name, ["estimate", "conf_low", "conf_high"]], truth)


def _cohort(rng: Rng, n: int = ROWS) -> pd.DataFrame:
    x = skewed(n, rng)
    w1, w2 = rng.normal(x, ERROR, (2, n))
    return pd.DataFrame({"x": x, "z": rng.normal(0.4 * x), "w1": w1, "w2": w2})


def ordinal(rng: Rng, terms: str, part: str, term: str = "X") -> Row:
    """Fit four stages."""
    data = _cohort(rng)
    square = -0.1 * ("^2" in terms)
    eta = data.eval("x - 0.5 * z") + square * data["x"] ** 2
    data["stage"] = np.digitize(eta + rng.logistic(size=ROWS), [-1, 0.3, 1.8])
    data["u"] = rng.normal(data["z"], 0.5)
    results = meerr.eiv(f"stage ~ {terms} | {part}", data, family="ordinal").fit()
    return _coefficient(results, term, 1.0 if term == "X" else square)


def pooled(rng: Rng, family: str, term: str) -> Row:
    """Impute a covariate that a third of the rows lack, more if the outcome is high."""
    data = _cohort(rng, 500)
    eta = data.eval("0.7 * x + 0.4 * z")
    binary = 1 * (rng.random(500) < special.expit(eta))
    data["y"] = binary if family == "binomial" else rng.normal(eta)
    lost = rng.random(500) < np.where(data["y"] > data["y"].mean(), 0.5, 0.17)
    given = np.column_stack([np.ones(500), data[["y", "w1", "w2"]]])
    tables = [
        data.assign(z=imputed(data["z"].mask(lost), given, rng)) for _ in range(10)
    ]
    models = (meerr.eiv(f"y ~ X + z | {_TWICE}", t, family=family) for t in tables)
    results = meerr.pool(model.fit() for model in models)
    return _coefficient(results, term, {"X": 0.7, "z": 0.4}[term])


def inverse(
    rng: Rng, n: int, error: float, curve: bool = False, twice: bool = False
) -> Row:
    """Read one new outcome off standards from 1 to 10, whose scatter is 0.3."""
    x, new = np.linspace(1, 10, n), rng.uniform(2, 9)

    def mean(x: np.ndarray | float) -> np.ndarray | float:
        return 20 * x / (8 + x) if curve else 1 + x

    w1, w2 = rng.normal(x, error, (2, n))
    data = {"y": rng.normal(mean(x), 0.3), "w1": w1, "w2": w2}
    part = _TWICE if twice else f"w1 ~ X + N(0, {error})"
    formula = f"y ~ {'top * X / (half + X)' if curve else 'X'} | {part}"
    start = {"top": 15, "half": 5} if curve else None
    results = meerr.eiv(formula, data, parameters=start).fit()
    return _row(results.predict_inverse(rng.normal(mean(new), 0.3)), new)


def constant_cv(rng: Rng, cv: float, term: str) -> Row:
    """Compare two methods on 100 samples that span two orders of magnitude."""
    x = np.exp(rng.uniform(0, 4.6, 100))
    a, b = np.array([x, 0.5 + 1.1 * x]) * (1 + cv * rng.normal(size=(2, 100)))
    formula = "Y ~ X | a ~ X + N(0, c*X) | b ~ Y + N(0, c*Y)"
    results = meerr.eiv(formula, {"a": a, "b": b}, known={"sigma": 0}).fit()
    return _coefficient(results, term, {"X": 1.1, "c": cv}[term])


def meta(rng: Rng, studies: int, new: bool = False) -> Row:
    """Regress studies' estimates on a moderator, or predict a new study's effect."""
    z, se = skewed(studies, rng), rng.lognormal(-1.2, 0.6, studies)
    data = {"y": rng.normal(0.5 * z, np.hypot(0.3, se)), "z": z, "se": se}
    results = meerr.eiv("Y ~ z | y ~ Y + N(0, se)", data).fit()
    if not new:
        return _coefficient(results, "z", 0.5)
    found = results.predict_interval({"z": 0.0}, error_sd=0, shape="adaptive")
    return _row(found, rng.normal(0, 0.3))


def risks(rng: Rng, ratio: bool, at: bool = False) -> Row:
    """Compare the risk at X = 1 with that at -0.5, averaged over a covariate."""
    data, others = _cohort(rng), _cohort(np.random.default_rng(0), 200_000)
    data["y"] = 1 * (rng.random(ROWS) < special.expit(data.eval("x + 0.5 * z - 1")))
    high, low = (special.expit(x + 0.5 * others["z"] - 1) for x in (1, -0.5))
    results = meerr.eiv(f"y ~ X + z | {_TWICE}", data, family="binomial").fit()
    if at:
        found = results.get_margeff({"X": 1}).summary_frame().loc["X"]
        return _row(found.iloc[[0, 4, 5]], np.mean(high * (1 - high)))
    found = results.predict_curve(
        {"X": 1}, reference={"X": -0.5}, scale="response", exponentiate=ratio
    )
    truth = high.mean() / low.mean() if ratio else high.mean() - low.mean()
    return _row(found[_FIGURES], truth)


def _misread(rng: Rng, true: np.ndarray) -> np.ndarray:
    return np.sum(rng.random((len(true), 1)) > _RATES.cumsum(axis=1)[true], axis=1)


def shares(rng: Rng, source: str, level: int) -> Row:
    """Estimate the share of one of three classes."""
    true = rng.choice(3, ROWS, p=_SHARES)
    data = pd.DataFrame({name: _misread(rng, true) for name in "abc"})
    data["true"] = np.where(rng.random(ROWS) < 0.2, true, np.nan)
    panel = np.repeat(np.arange(3), 100)
    external = pd.DataFrame({"a": _misread(rng, panel), "true": panel})
    rates = pd.DataFrame(_RATES)  # noqa: F841
    formula, table, options = {
        "stated": ("a ~ misclassified(G, matrix=rates)", data, {}),
        "validated": ("a ~ misclassified(G)", data, {"validation": "true"}),
        "raters": ("a + b + c ~ misclassified(G)", data, {}),
        "panel": (
            "a ~ misclassified(G)",
            data[["a"]],
            {"validation": "true", "external": external},
        ),
    }[source]
    found = meerr.deconvolve(formula, table, **options)
    return _row(found.loc[level, _FIGURES], _SHARES[level])


JOBS: dict[str, Callable[[Rng], Row]] = {
    "ordinal, a known sd": partial(ordinal, terms="X + z", part=_ONCE),
    "ordinal, replicates": partial(ordinal, terms="X + z", part=_TWICE),
    "ordinal, a square": partial(
        ordinal, terms="X + I(X^2) + z", part=_TWICE, term="I(X ** 2)"
    ),
    "ordinal, two noisy variables": partial(
        ordinal, terms="X + Z", part=f"{_ONCE} | u ~ Z + N(0, 0.5)"
    ),
    **{
        f"pooled, {family}, {name}": partial(pooled, family=family, term=term)
        for family in ("gaussian", "binomial")
        for term, name in [("X", "the noisy variable"), ("z", "the imputed one")]
    },
    **{
        f"inverse, {n} standards, error {error}": partial(inverse, n=n, error=error)
        for n in (6, 12, 40)
        for error in (0, 0.15, 0.3)
    },
    "inverse, 12 standards read twice": partial(inverse, n=12, error=0.3, twice=True),
    "inverse, 40 standards on a curve": partial(inverse, n=40, error=0.2, curve=True),
    "constant cv of 5%, the slope": partial(constant_cv, cv=0.05, term="X"),
    "constant cv of 20%, the slope": partial(constant_cv, cv=0.2, term="X"),
    "constant cv of 20%, the cv": partial(constant_cv, cv=0.2, term="c"),
    "meta-regression, 12 studies": partial(meta, studies=12),
    "meta-regression, 60 studies": partial(meta, studies=60),
    "meta-regression, 60 studies, a new one": partial(meta, studies=60, new=True),
    "risk difference": partial(risks, ratio=False),
    "risk ratio": partial(risks, ratio=True),
    "risk's slope at X = 1": partial(risks, ratio=False, at=True),
    **{
        f"share of {_SHARES[level]}, {name}": partial(
            shares, source=source, level=level
        )
        for source, name in [
            ("stated", "stated rates"),
            ("validated", "a fifth validated"),
            ("panel", "an external panel"),
            ("raters", "three raters"),
        ]
        for level in (0, 2)
    },
}


def measure(name: str, repeats: int) -> Row:
    """Summarise one job. A refusal counts as a miss."""
    runs = repeat(JOBS[name], repeats, (list(JOBS).index(name),))
    error = runs["estimate"] - runs["truth"]
    return {
        "estimate": name,
        "bias / sd": error.mean() / error.std(),
        "95% limits cover": runs["truth"].between(runs["lower"], runs["upper"]).mean(),
        "refused": int(error.isna().sum()),
    }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repeats", type=int, default=1000)
    parser.add_argument("--only", default="", help="print just the rows with this text")
    asked = parser.parse_args()
    rows = [measure(name, asked.repeats) for name in JOBS if asked.only in name]
    if asked.only:
        show("(nowhere)", pd.DataFrame(rows))
    else:
        publish("last_steps", pd.DataFrame(rows))
