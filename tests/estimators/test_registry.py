"""The manual's table of which options work together holds, cell by cell.

Each cell also gives the figures in ``pinned.json``. For a change that is meant to move
either, write both again with ``python -m tests.estimators.test_registry``.
"""

import json
import pickle
import re
from functools import partial

import numpy as np
import pandas as pd
import pytest
from scipy import special

import meerr
from benchmarks.output import show
from meerr.errors import collecting_warnings
from tests.helpers import ERROR, ROOT, assert_close, line, refused, rng

PINNED = ROOT / "tests" / "estimators" / "pinned.json"
METHODS = [
    "semiparametric",
    "moments",
    "regression_calibration",
    "simex",
    "two_phase",
    "naive",
    "direct",
]
REPLICATED = " | W + W2 ~ X + N(0, s)"
SECOND = ERROR + " | V ~ U + N(0, 0.4)"
RATES = "sensitivity=0.9, specificity=0.9"
OUTCOME = " | y ~ Y + N(0, 0.3)"


def rows(n=250, seed=0):
    data, draw = line(n, seed), rng(seed + 1)
    x = data["x"]
    data["V"] = draw.normal(data["a"], 0.4)
    data["true"] = x.where(data.index % 4 == 0)
    data["v"] = x + data["b"]
    data["size"] = draw.uniform(0.35, 0.45, n)
    data["weight"] = draw.uniform(1, 3, n)
    data["psu"], data["stratum"] = data.index % 5, data.index % 4
    data["yes"] = draw.binomial(6, special.expit(x))
    data["no"] = 6 - data["yes"]
    data["event"] = draw.binomial(1, special.expit(x))
    data["count"] = draw.negative_binomial(4, 4 / (4 + np.exp(x / 2)))
    data["time"] = draw.gamma(5, np.exp(-x / 2))
    data[["p1", "p2"]] = (4 + data[["W", "W2"]] / 2) ** 2
    return with_newer_columns(data, rng(seed + 2))


def with_newer_columns(data, draw):
    x, n = data["x"], len(data)
    data["W3"], data["low"] = draw.normal(2 * x + 1, 0.8), data["W"] < -1.5
    data["limited"], data["y_low"] = data["W"].clip(-1.5), data["y"] < -2
    data["bar"] = np.geomspace(0.003, 0.5, n)
    data["barred"] = draw.normal(x, data["bar"])
    data["stage"] = np.digitize(x + draw.logistic(size=n), [-1, 1])
    data["label"] = (x > 0) ^ (draw.random(n) < 0.1)
    data["seen"] = (data["event"] == 1) ^ (draw.random(n) < 0.1)
    data[["m1", "m2"]] = (np.exp(x).to_numpy() * draw.normal(1, 0.05, (2, n))).T
    data["id"] = data.index // 2
    data["level"] = draw.normal(size=n)[data["id"]]
    data["own"] = draw.normal(data["level"], 0.4)
    data["score"] = draw.normal(data["level"] + data["own"])
    return data


MODELS = {
    "a known sd": ("y ~ X + I(X^2) + a" + ERROR, {}),
    "an sd column": ("y ~ X + a | W ~ X + N(0, size)", {}),
    "replicates": ("y ~ ns(X, 2)" + REPLICATED, {}),
    "`validation=`": ("y ~ X | W ~ k + m*X + N(0, s)", {"validation": "true"}),
    "`external=`": ("y ~ X" + REPLICATED, {"external": rows(100, 5)}),
    "an instrument, with a line": ("y ~ X | W ~ X + N(0, s) | X ~ v", {}),
    "an instrument, with a curve": ("y ~ X + I(X^2) | W ~ X + N(0, s) | X ~ v", {}),
    "`boxcox`": ("y ~ X | boxcox(p1) + boxcox(p2) ~ boxcox(X) + N(0, s)", {}),
    "an sd that depends on X": ("y ~ X | W + W2 ~ X + N(0, exp(k + m*X))", {}),
    "a Laplace or t error": ("y ~ X | W ~ X + Laplace(0, 0.4)", {}),
    "Berkson error": ("y ~ X | X ~ W + N(0, 0.2)", {}),
    "Deming's ratio": ("y ~ X | W ~ X + N(0, 0.5*sigma)", {}),
    "a latent outcome": ("Y ~ X" + ERROR + OUTCOME, {}),
    "a latent outcome, correlated errors": (
        "Y ~ X" + ERROR + OUTCOME,
        {"error_corr": 0.2},
    ),
    "several lines": ("y ~ X + U" + SECOND, {}),
    "several lines, logistic": ("event ~ X + U" + SECOND, {"family": "binomial"}),
    "a curve beside lines": ("y ~ X + I(X^2) + U" + SECOND, {}),
    "two polynomials, or a product": ("y ~ X * U" + SECOND, {}),
    "two splines": ("y ~ ns(X, 2) + ns(U, 2)" + SECOND, {}),
    "a written mean": ("y ~ k + m*X" + ERROR, {"parameters": {"k": 1, "m": 1}}),
    "`sigma_formula=`, shash": (
        "y ~ X" + ERROR,
        {"family": "shash", "sigma_formula": "X"},
    ),
    "binomial, or `cbind`": ("cbind(yes, no) ~ X" + ERROR, {"family": "binomial"}),
    "Poisson, negative binomial": ("count ~ X" + ERROR, {"family": "negativebinomial"}),
    "gamma, t": ("time ~ X" + ERROR, {"family": "gamma"}),
    "Cox": ("Surv(time, event) ~ X + strata(g)" + REPLICATED, {"family": "cox"}),
    "Weibull": ("Surv(time, event) ~ X" + ERROR, {"family": "weibull"}),
    "ordinal": ("stage ~ X" + ERROR, {"family": "ordinal"}),
    "a censored outcome": ("censored(y, left=y_low, limit=-2) ~ X" + ERROR, {}),
    "a censored reading": ("y ~ X | censored(limited, left=low) ~ X + N(0, 0.4)", {}),
    "a limit, and no other error": (
        "y ~ X | censored(limited, left=low) ~ X + N(0, 0)",
        {},
    ),
    "`shift=`, `repeats=`": (
        "y ~ X" + REPLICATED,
        {"shift": True, "repeats": "calibration"},
    ),
    "`indicators` of a covariate": ("y ~ X | W + W2 + W3 ~ indicators(X)", {}),
    "`indicators` of the outcome": ("Y ~ y | W + W2 + W3 ~ indicators(Y)", {}),
    "`proxy`": ("y ~ X | W ~ proxy(X)", {"validation": "true"}),
    "a misclassified covariate": (f"y ~ X | label ~ misclassified(X, {RATES})", {}),
    "a misclassified outcome": (
        f"Y ~ x | seen ~ misclassified(Y, {RATES})",
        {"family": "binomial"},
    ),
    "error in the outcome alone": ("Y ~ x | y ~ Y + N(0, size)", {}),
    "lines, with very unequal error bars": ("y ~ X | barred ~ X + N(0, bar)", {}),
    "a constant cv in both": (
        "Y ~ X | m1 ~ X + N(0, cv*X) | m2 ~ Y + N(0, cv*Y)",
        {"known": {"sigma": 0}},
    ),
    "fixed effects": ("y ~ X | id" + ERROR, {}),
    "a random intercept": ("y ~ X + (1 | id)" + ERROR, {}),
    "`subject=`, with rows that differ": (
        "score ~ X + a | own ~ X + N(0, s)",
        {"subject": "id"},
    ),
    "a group's true mean": ("score ~ X + own | own ~ X + N(0, s)", {"subject": "id"}),
    "matched sets": ("event ~ X + strata(id)" + ERROR, {"family": "binomial"}),
}
DESIGN = {"weights": "weight", "cluster": "psu", "strata": "stratum"}
SHAPES = ["adaptive", "quantile", "shortest", "set"]


def documented():
    text = (ROOT / "docs" / "options.md").read_text(encoding="utf-8")
    cells = [re.split(r" *\| *", row)[1:-1] for row in text.splitlines()]
    return {row[0]: row[1:] for row in cells if row and row[0] in MODELS}


def works(action):
    try:
        action()
    except meerr.MeerrError as error:
        assert re.search(
            r"Use |predict_|Leave|Give ", str(error)
        )  # it names what does work
        return False
    return True


def use(results, data, path):
    """Do what every fit must allow."""
    assert results.converged
    results.save(path)
    for copy in (meerr.load(path), pickle.loads(pickle.dumps(results))):
        assert str(copy.summary()) == str(results.summary())
        assert_close(copy.predict(data), results.predict(data))
    formula = results.model.formula
    if results.method == "direct":
        return
    if "censored(limited" in formula and results.method == "moments":
        with refused("no standard errors for its predictions"):
            results.get_prediction(data)
    elif not re.search(r"stage|\| id \|", formula):
        assert (results.get_prediction(data).se_mean > 0).all()
    if "X" in formula:
        middle = 16 if "boxcox" in formula else 1 if "cv" in formula else 0
        values = (True, False) if "label" in formula else (middle + 1, middle)
        curve = results.predict_curve({"X": values[0]}, reference={"X": values[1]})
        assert curve["se"].item() > 0


def figures(results, data):
    """The estimates and their errors, then zeta, v* and two intervals."""
    table = {"params": results.params.tolist(), "bse": results.bse.fillna(0).tolist()}
    if works(partial(results.calibrate, 0.1)):
        rule = results.calibrate(0.1)
        table["zeta"], table["variance"] = rule.zeta, np.nan_to_num(rule.variance)
        table["intervals"] = rule.predict_interval(data[:2]).to_numpy().ravel().tolist()
    return table


def assert_as_pinned(own, pinned):
    """Allow what the shortcuts may move: 0.05 of a standard error, and 2% in one."""
    gaps = np.abs(np.subtract(own["params"], pinned["params"]))
    assert (
        gaps <= 0.05 * np.array(pinned["bse"]) + 1e-3 * np.equal(pinned["bse"], 0)
    ).all()
    np.testing.assert_allclose(own["bse"], pinned["bse"], rtol=0.02)
    if "zeta" in pinned:
        assert own["zeta"] == pytest.approx(pinned["zeta"], rel=0.005)
        assert own["variance"] == pytest.approx(pinned["variance"], rel=0.05)
        np.testing.assert_allclose(
            own["intervals"], pinned["intervals"], atol=0.01 * pinned["zeta"]
        )


def fitted(name, design):
    """Return the rows, and the fit by each method that serves the model."""
    formula, options = MODELS[name]
    data, fits = rows(), {}
    if "id" in formula or "subject" in options:  # a group is sampled whole
        for column in design.values():
            data[column] = data[column].to_numpy()[data["id"]]
    model = meerr.eiv(formula, data, **options, **design)

    def fit(method):
        fits[method] = model.fit(method, draws=4)

    for method in METHODS:
        works(partial(fit, method))
    return data, fits


def cells(data, fits):
    first = next(iter(fits.values()))

    def predict(shape):
        first.calibrate(0.1, shape=shape).predict_set(data[:3])

    shapes = [shape for shape in SHAPES if works(partial(predict, shape))]
    stated = {"X" if "X" in first.model.formula else "Y": 0.1}
    device = works(lambda: first.predict_interval(data[:3], error_sd=stated))
    marks = ["yes" if method in fits else "" for method in METHODS]
    return [*marks, "all" if shapes == SHAPES else ", ".join(shapes), "yes" * device]


@pytest.mark.parametrize("design", [{}, DESIGN], ids=["simple", "survey"])
@pytest.mark.parametrize("name", MODELS)
def test_row_of_the_table(name, design, tmp_path):
    pinned = json.loads(PINNED.read_text())
    with collecting_warnings([]):
        data, fits = fitted(name, design)
        for method, results in fits.items():
            use(results, data[:3], tmp_path / "fit")
            if not design and (name, method) != ("Cox", "moments"):  # in test_stacked
                assert_as_pinned(figures(results, data), pinned[f"{name}: {method}"])
        assert cells(data, fits) == documented()[name]


@pytest.mark.parametrize(
    ("formula", "options", "words"),
    [
        (
            "count ~ X" + ERROR,
            {"family": "poisson", "sigma_formula": "X"},
            ["negativebinomial"],
        ),
        (
            "Y ~ X" + ERROR + OUTCOME,
            {"sigma_formula": "X"},
            ["latent outcome", "moments"],
        ),
        ("Y ~ X" + ERROR + OUTCOME, {"family": "t"}, ["gaussian", "moments"]),
        ("y ~ X + U" + ERROR + " | V ~ U + Laplace(0, 0.4)", {}, ["classical normal"]),
        (
            "y ~ X + U" + ERROR + " | U ~ V + N(0, 0.4)",
            {},
            ["Berkson", "one measurement"],
        ),
    ],
)
def test_pairs_that_are_refused_before_any_fit(formula, options, words):
    with refused(*words):
        meerr.eiv(formula, rows(), **options)


def rewrite():
    table, lines = [], []
    for name in MODELS:
        data, fits = fitted(name, {})
        table.append([name, *cells(data, fits)])
        for method, results in fits.items():
            lines.append(f'"{name}: {method}": {json.dumps(figures(results, data))}')
    PINNED.write_text("{\n" + ",\n".join(lines) + "\n}\n")
    methods = "semi&shy;parametric", "moments", "regression calibration", "SIMEX"
    others = "two-phase", "naive", "direct", "other shapes", "`error_sd=`"
    show("options", pd.DataFrame(table, columns=["model", *methods, *others]))


if __name__ == "__main__":
    with collecting_warnings([]):
        rewrite()
