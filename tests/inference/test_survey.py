"""Weights, clusters and strata."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

import meerr
from benchmarks import survey
from tests.helpers import (
    CORRECTIONS,
    ERROR,
    EXACT,
    ROOT,
    assert_close,
    assert_within_errors,
    coverage,
    fit,
    line,
    quietly,
    refused,
    rng,
)

DESIGN = {"weights": "weight", "cluster": "psu", "strata": "stratum"}
METHODS = [*CORRECTIONS, "naive"]
FROM_R = pd.read_csv(ROOT / "benchmarks/reference/designs.csv", index_col=0)["se"]


@pytest.fixture
def data():
    rows = np.arange(400)
    return line().assign(
        weight=rng(1).integers(1, 4, 400),
        psu=rows % 4,
        stratum=rows // 50,
        school=rows % 25,
    )


@pytest.mark.parametrize("method", METHODS)
def test_without_error_weights_and_clusters_are_statsmodels(data, method):
    options = {
        "cov_type": "cluster",
        "cov_kwds": {"groups": data["school"]},
        "use_t": True,
    }
    theirs = smf.wls("y ~ W + a", data, weights=data["weight"]).fit(**options)
    ours = meerr.eiv("y ~ X + a" + EXACT, data, weights="weight").fit(
        method, draws=2, **options
    )
    assert_close(ours.conf_int()[:3], theirs.conf_int(), 2e-4)
    assert ours.df_resid == 24


@pytest.mark.parametrize("domain", [False, True])
def test_strata_give_binders_variance(data, domain):
    if domain:  # a whole cluster leaves the fit, and still counts in the variance
        data.loc[(data["b"] > 1) | (data["stratum"] + data["psu"] == 0), "weight"] = 0
    results = fit("y ~ X" + EXACT, data, "naive", **DESIGN)
    design = np.column_stack([np.ones(400), data["W"]])
    weighted = design * data[["weight"]].to_numpy()
    residual = data["y"] - design @ results.params[:2]
    data[["u", "v"]] = (
        weighted * residual.to_numpy()[:, None] @ np.linalg.inv(weighted.T @ design)
    )
    totals = data.groupby(["stratum", "psu"])[["u", "v"]].sum()
    expected = 4 * totals.groupby("stratum").var().sum()
    assert_close(results.bse[:2] ** 2 / expected.to_numpy(), 1)
    assert results.df_resid == 24 - domain


@pytest.mark.parametrize("method", [*METHODS, "direct"])
def test_scale_of_the_weights_changes_nothing(data, method):
    formula = "y ~ X + a | W + W2 ~ X + N(0, s)"
    plain, scaled = (
        meerr.eiv(formula, rows, **DESIGN).fit(method, draws=4)
        for rows in (data, data.assign(weight=1000 * data["weight"]))
    )
    assert_close(scaled.conf_int(), plain.conf_int(), 1e-6)
    assert_close(scaled.calibrate().conf_int(), plain.calibrate().conf_int(), 1e-6)


@pytest.mark.parametrize(
    "method", ["semiparametric", "moments", "regression_calibration", "naive"]
)
def test_whole_weights_are_repeated_rows(data, method):
    formula = "y ~ X + a | W + W2 ~ X + N(0, s)"
    weighted = fit(formula, data, method, weights="weight")
    repeated = fit(formula, data.loc[data.index.repeat(data["weight"])], method)
    # The working density's knots and penalty, and n - p, follow the number of rows.
    assert (abs(weighted.params - repeated.params) / weighted.bse).max() < 0.1


def test_copies_in_a_cluster_add_nothing_to_a_quantiles_precision():
    data = line(5000)
    copies = data.loc[data.index.repeat(4)].reset_index(names="person")
    single, clustered = (
        fit("y ~ X" + ERROR, rows, "moments", **design).calibrate(0.1).bse
        for rows, design in ((data, {}), (copies, {"cluster": "person"}))
    )
    assert clustered == pytest.approx(single, rel=0.15)


def test_conformal_halves_keep_clusters_whole(data):
    held = data["school"].isin(np.random.default_rng(7).permutation(25)[:12])
    curve = np.polynomial.Polynomial.fit(data["W"][~held], data["y"][~held], 1)
    results = fit("y ~ X" + ERROR, data, "naive", cluster="school")
    rule = results.calibrate(0.1, calibration="conformal", random_state=7)
    assert_close(rule.predict_interval()["center"], curve(data["W"]))


def test_informative_weights_remove_the_bias_and_cover_the_population():
    data, others = survey.sample(rng(), 400), survey.population(3000, 2, rng(1))
    results = fit(survey.FORMULA, data, **DESIGN)
    assert_within_errors(results, {"X": 1})
    assert fit(survey.FORMULA, data, "moments").params["X"] > 1 + 4 * results.bse["X"]
    for calibration in ("efficient", "empirical", "conformal"):
        intervals = results.predict_interval(others, 0.1, calibration=calibration)
        assert coverage(intervals, others["y"]) == pytest.approx(0.9, abs=0.025)


@pytest.mark.parametrize(
    ("column", "change", "words"),
    [
        ("weight", lambda w: w - 2, ["negative"]),
        ("weight", lambda w: w.where(w.index != 3), ["missing", "row 3"]),
        ("weight", lambda w: 0 * w, ["All weights are 0"]),
        ("psu", lambda psu: psu * (psu.index >= 50), ["stratum 0", "one cluster"]),
    ],
)
def test_faulty_designs_are_named(data, column, change, words):
    with refused(*words):
        meerr.eiv(
            "y ~ X" + ERROR, data.assign(**{column: change(data[column])}), **DESIGN
        )


def test_too_few_clusters(data):
    with refused("too few clusters"):
        meerr.eiv("y ~ X" + ERROR, data, cluster=data["psu"] % 2)


@pytest.mark.parametrize("kind", FROM_R.index)
def test_standard_errors_are_those_of_r_survey(kind, tmp_path):
    row = np.arange(610)
    weights = 1.0 + row % 7
    design = {"cluster": row // 10, "strata": row // 40, "fpc": 9, "lonely_psu": kind}
    if kind not in ("certainty", "adjust"):
        factors = 1 + 0.5 * np.sin(np.outer(row + 1, np.arange(1, 13)))
        design = {
            "replicate_weights": weights[:, None] * factors,
            "replicate_type": kind,
        }
        design["rho"] = 0.5 if kind == "Fay" else None
    data = meerr.datasets.load("nhanes_bp")[:610]
    formula = "totchol ~ X + age | sbp1 ~ X + N(0, 0)"
    results = quietly(formula, data, weights=weights, **design)
    assert_close(results.bse["X"] / FROM_R[kind], 1, 1e-6)
    results.save(tmp_path / "fit")
    again = meerr.load(tmp_path / "fit").model.fit("moments")
    assert_close(again.bse["X"] / FROM_R[kind], 1, 1e-6)
