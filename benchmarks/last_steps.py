"""The last steps of an analysis, against a known truth.

    python -m benchmarks.last_steps [--repeats 1000] [--only inverse]

All data are simulated, with a skewed X, and the fit is the default's.
"""

import argparse
from collections.abc import Callable, Iterator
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
    return {"": _coefficient(results, term, 1.0 if term == "X" else square)}


def pooled(rng: Rng, family: str) -> Row:
    """Impute a covariate that a third of the rows lack, more if the outcome is high."""
    data = _cohort(rng, 500)
    eta = data.eval("0.7 * x + 0.4 * z")
    binary = 1 * (rng.random(500) < special.expit(eta))
    data["y"] = binary if family == "binomial" else rng.normal(eta)
    lost = rng.random(500) < np.where(data["y"] > data["y"].mean(), 0.5, 0.17)
    given = np.column_stack([np.ones(500), data[["y", "w1", "w2"]]])
    tables = [
        data.assign(z=imputed(data["z"].mask(lost), given, rng)) for _ in range(5)
    ]
    models = (meerr.eiv(f"y ~ X + z | {_TWICE}", t, family=family) for t in tables)
    results = meerr.pool(model.fit() for model in models)
    return {
        "the noisy variable": _coefficient(results, "X", 0.7),
        "the imputed one": _coefficient(results, "z", 0.4),
    }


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
    return {"": _row(results.predict_inverse(rng.normal(mean(new), 0.3)), new)}


def constant_cv(rng: Rng, cv: float) -> Row:
    """Compare two methods on 100 samples that span two orders of magnitude."""
    x = np.exp(rng.uniform(0, 4.6, 100))
    a, b = np.array([x, 0.5 + 1.1 * x]) * (1 + cv * rng.normal(size=(2, 100)))
    formula = "Y ~ X | a ~ X + N(0, c*X) | b ~ Y + N(0, c*Y)"
    results = meerr.eiv(formula, {"a": a, "b": b}, known={"sigma": 0}).fit()
    return {
        "the slope": _coefficient(results, "X", 1.1),
        "c": _coefficient(results, "c", cv),
    }


def meta(rng: Rng, studies: int) -> Row:
    """Regress studies' estimates on a moderator, and predict a new study's effect."""
    z, se = skewed(studies, rng), rng.lognormal(-1.2, 0.6, studies)
    data = {"y": rng.normal(0.5 * z, np.hypot(0.3, se)), "z": z, "se": se}
    results = meerr.eiv("Y ~ z | y ~ Y + N(0, se)", data).fit()
    found = results.predict_interval({"z": 0.0}, error_sd=0, shape="adaptive")
    new = _row(found, rng.normal(0, 0.3))
    return {"the slope": _coefficient(results, "z", 0.5), "a new effect": new}


def risks(rng: Rng) -> Row:
    """Compare the risk at X = 1 with that at -0.5, averaged over a covariate."""
    data, others = _cohort(rng), _cohort(np.random.default_rng(0), 200_000)
    data["y"] = 1 * (rng.random(ROWS) < special.expit(data.eval("x + 0.5 * z - 1")))
    high, low = (special.expit(x + 0.5 * others["z"] - 1) for x in (1, -0.5))
    results = meerr.eiv(f"y ~ X + z | {_TWICE}", data, family="binomial").fit()
    compare = partial(
        results.predict_curve, {"X": 1}, reference={"X": -0.5}, scale="response"
    )
    slope = results.get_margeff({"X": 1}).summary_frame().loc["X"].iloc[[0, 4, 5]]
    return {
        "difference": _row(compare()[_FIGURES], high.mean() - low.mean()),
        "ratio": _row(compare(exponentiate=True)[_FIGURES], high.mean() / low.mean()),
        "slope at X = 1": _row(slope, np.mean(high * (1 - high))),
    }


def _misread(rng: Rng, true: np.ndarray) -> np.ndarray:
    return np.sum(rng.random((len(true), 1)) > _RATES.cumsum(axis=1)[true], axis=1)


def shares(rng: Rng, source: str) -> Row:
    """Estimate the largest and the least share of three classes."""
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
    return {
        f"of {_SHARES[k]}": _row(found.loc[k, _FIGURES], _SHARES[k]) for k in (0, 2)
    }


JOBS: dict[str, Callable[[Rng], Row]] = {
    "ordinal, a known sd": partial(ordinal, terms="X + z", part=_ONCE),
    "ordinal, replicates": partial(ordinal, terms="X + z", part=_TWICE),
    "ordinal, a square": partial(
        ordinal, terms="X + I(X^2) + z", part=_TWICE, term="I(X ** 2)"
    ),
    "ordinal, two noisy variables": partial(
        ordinal, terms="X + Z", part=f"{_ONCE} | u ~ Z + N(0, 0.5)"
    ),
    "pooled, normal": partial(pooled, family="gaussian"),
    "pooled, logistic": partial(pooled, family="binomial"),
    **{
        f"inverse, {n} standards, error {error}": partial(inverse, n=n, error=error)
        for n in (6, 12, 40)
        for error in (0, 0.15, 0.3)
    },
    "inverse, 12 standards read twice": partial(inverse, n=12, error=0.3, twice=True),
    "inverse, 40 standards on a curve": partial(inverse, n=40, error=0.2, curve=True),
    **{f"constant cv of {cv:.0%}": partial(constant_cv, cv=cv) for cv in (0.05, 0.2)},
    **{f"meta-regression, {n} studies": partial(meta, studies=n) for n in (12, 60)},
    "risk": risks,
    "shares, stated rates": partial(shares, source="stated"),
    "shares, a fifth validated": partial(shares, source="validated"),
    "shares, an external panel": partial(shares, source="panel"),
    "shares, three raters": partial(shares, source="raters"),
}


def measure(name: str, repeats: int) -> Iterator[Row]:
    """Summarise each of one job's estimates. A refusal counts as a miss."""
    runs = repeat(JOBS[name], repeats, (list(JOBS).index(name),))
    for label in runs.columns.drop(["converged", "error"], errors="ignore"):
        own = pd.DataFrame(runs[label].dropna().tolist())
        error = own["estimate"] - own["truth"]
        covered = own["truth"].between(own["lower"], own["upper"])
        yield {
            "estimate": ", ".join(filter(None, [name, label])),
            "bias / sd": error.mean() / error.std(),
            "95% limits cover": covered.sum() / repeats,
            "refused": repeats - len(own),
        }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repeats", type=int, default=1000)
    parser.add_argument("--only", default="", help="print just the rows with this text")
    asked = parser.parse_args()
    names = [name for name in JOBS if asked.only in name]
    rows = [row for name in names for row in measure(name, asked.repeats)]
    if asked.only:
        show("(nowhere)", pd.DataFrame(rows))
    else:
        publish("last_steps", pd.DataFrame(rows))
