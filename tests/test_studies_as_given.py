"""Long tables, shares of trials, survey designs, and terms placed by quantiles."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

import meerr
from tests.helpers import (
    ERROR,
    EXACT,
    ROOT,
    assert_close,
    assert_within_errors,
    fit,
    line,
    quietly,
    refused,
    rng,
)

FROM_R = pd.read_csv(ROOT / "benchmarks/reference/designs.csv", index_col=0)["se"]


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


def test_long_table_gives_the_wide_results_in_any_order():
    wide = line().rename_axis("id")
    wide.loc[:50, "W2"] = np.nan
    long = wide.reset_index().melt(["id", "y", "g"], ["W", "W2"], value_name="v")
    long = long.sample(frac=1, random_state=0)
    results = fit("y ~ X + g | v ~ X + N(0, s)", long, subject="id")
    expected = fit("y ~ X + g | W + W2 ~ X + N(0, s)", wide)
    assert_close(results.params, expected.params, 1e-9)
    assert_close(results.predict_interval(long), expected.predict_interval(wide), 1e-9)
    with refused("'y' differs between the rows of subject"):
        fit("y ~ X | v ~ X + N(0, s)", long.assign(y=long.index), subject="id")


def test_share_of_trials_is_a_count():
    data = line().assign(n=12, k=rng().binomial(12, 0.4, 400))
    data["share"] = data["k"] / 12
    shares = fit("share ~ X" + ERROR, data, family="binomial", trials="n")
    assert_close(
        shares.params,
        fit("cbind(k, n - k) ~ X" + ERROR, data, family="binomial").params,
    )


def test_quartiles_are_those_of_the_true_values():
    data = line(3000)
    results = fit("y ~ qcut(X, 4)" + ERROR, data)
    true = smf.ols("y ~ q", data.assign(q=pd.qcut(data["x"], 4))).fit().params
    assert_within_errors(results, dict(zip(results.params.index, true)))
    assert_close(fit("y ~ qcut(X, 4) | x ~ X + N(0, 0)", data).params[:4], true)


def test_rcs_spans_the_natural_splines_at_harrells_knots():
    data = line()
    a, b, c, d = data["W"].quantile([0.05, 0.35, 0.65, 0.95])
    natural = f"y ~ ns(X, knots=c({b}, {c}), Boundary.knots=c({a}, {d}))" + EXACT
    own = fit("y ~ rcs(X, 4)" + EXACT, data, "naive")
    assert_close(own.predict(), fit(natural, data, "naive").predict())


def test_marginal_effects_are_those_of_statsmodels():
    data = line().assign(high=lambda d: (d["y"] > 1) * 1)
    results = fit("high ~ X + a" + EXACT, data, family="binomial")
    theirs = smf.logit("high ~ W + a", data).fit(disp=0, cov_type="HC3").get_margeff()
    frame = results.get_margeff().summary_frame()
    assert_close(frame["dy/dx"], theirs.margeff, 1e-4)
    assert_close(frame["Std. Err."] / theirs.margeff_se, 1, 0.03)
    with refused("no derivative"):
        fit("y ~ X + I(a > 0)" + EXACT, data).get_margeff()
