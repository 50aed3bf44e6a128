"""The naive fit, against least squares and R's glm, coxph and svyglm.

R's figures are from benchmarks/reference/ordinary_fits.R.
"""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf

import meerr
from benchmarks.output import reference
from meerr.errors import FitError
from tests.helpers import (
    ERROR,
    assert_close,
    fit,
)

MODELS = reference("ordinary_models").set_index("model")
FITS = reference("ordinary_fits").set_index("model")
LINKS = sm.families.links
R_LINKS = {
    **{"identity": LINKS.Identity, "log": LINKS.Log, "logit": LINKS.Logit},
    **{"probit": LINKS.Probit, "cloglog": LINKS.CLogLog, "sqrt": LINKS.Sqrt},
    "inverse": LINKS.InversePower,
}


def rows():
    data = meerr.datasets.load("nhanes_diet")[:1200]
    k = np.arange(1, 1201)
    return data.assign(
        W=np.log(data["fiber1"]),
        obese=(data["bmi"] > 30) * 1,
        count=np.round(data["sugar1"] / 40),
        g=np.array([*"abc"])[k % 3],
        wt=1 + k % 7,
        psu=(k - 1) // 30,
        h=(k - 1) // 150,
        entry=data["age"] / 10,
        time=data["age"] / 10 + np.ceil(data["hdl"] / 3) / 10,
        event=(k % 4 > 0) * 1,
    )


def parts(name):
    """An interaction's factors, without the marks that only one library writes."""
    return sorted(
        "".join(
            c for c in part.replace("[T.", "").replace("**", "^") if c not in "()[] "
        )
        for part in name.split(":")
    )


@pytest.mark.filterwarnings("ignore:.*link function does not respect")
@pytest.mark.parametrize("number", MODELS.index)
def test_fit_without_error_is_rs(number):
    model, expected, data = MODELS.loc[number], FITS.loc[[number]], rows()
    options = {"family": "cox"}
    if model["family"] != "cox":
        kind = getattr(sm.families, model["family"].capitalize())
        options["family"] = kind(R_LINKS[model["link"]]())
    if pd.notna(model["subset"]):
        options["subset"] = data.eval(model["subset"])
    survey = model["design"] == "survey"
    if survey:
        options |= {"weights": "wt", "cluster": "psu", "strata": "h"}
    results = meerr.eiv(model["formula"] + " | W ~ X + N(0, 0)", data, **options).fit(
        "naive", cov_type=None if survey else "HC0"
    )
    assert results.df_resid == expected["df"].iloc[0]
    if "+ age" in model["formula"] and "ns(" in model["formula"]:
        # Beside an intercept, ns has another basis for the same curves.
        assert_close(np.diff(results.fittedvalues[:2]), expected["contrast"].iloc[0])
        expected = expected[expected["term"] == "age"]
    own = {tuple(parts(name)): name for name in results.model.exog_names}
    names = [own[tuple(parts(term))] for term in expected["term"]]
    errors = expected["se"].to_numpy()
    assert_close(results.params[names] / errors, expected["estimate"] / errors, 1e-4)
    np.testing.assert_allclose(results.bse[names], errors, rtol=2e-4)


def test_naive_is_least_squares(data):
    results = fit("y ~ X + age" + ERROR, data, "naive")
    ols = smf.ols("y ~ W + age", data).fit(cov_type="HC3")
    assert_close(results.params, [*ols.params, ols.scale**0.5])
    assert_close(results.bse[:3], ols.bse, 1e-5)
    assert_close(results.resid, ols.resid)
    left_out = np.abs(ols.get_influence().resid_press)
    assert_close(
        results.calibrate(0.1).zeta, np.quantile(left_out, 0.9, method="weibull")
    )


def test_naive_sandwich_allows_for_a_curved_mean(data):
    model = meerr.eiv("y ~ X" + ERROR, data, mean_function=np.exp)
    results = model.fit("naive", cov_type="HC0")
    family = sm.families.Gaussian(sm.families.links.Log())
    glm = smf.glm("y ~ W", data, family=family).fit(method="newton", cov_type="HC0")
    np.testing.assert_allclose(results.bse[:2], glm.bse, rtol=0.01)


@pytest.mark.filterwarnings("ignore:The Identity link")
def test_naive_poisson_with_an_identity_link_starts_inside_its_support(data):
    data["W"] = np.random.default_rng(0).uniform(0, 4, len(data))
    data["y"] = np.random.default_rng(1).poisson(0.3 + 2 * data["W"])
    family = sm.families.Poisson(sm.families.links.Identity())
    results = fit("y ~ X" + ERROR, data, "naive", family=family)
    assert_close(
        results.params, smf.glm("y ~ W", data, family=family).fit().params, 1e-4
    )


@pytest.mark.parametrize("method", ["naive", "regression_calibration"])
@pytest.mark.parametrize("seed", range(3))
def test_rows_lost_on_a_flat_part_of_the_mean_make_a_failed_fit(method, seed):
    # Rows with Z2 = 0 start so far from the bump that nothing sets the intercept.
    scenario = meerr.studies.paper_scenario(2, 3)
    model = scenario.model(scenario.draw(500, seed))
    # Rounding decides whether the Jacobian is singular there, or only nearly so.
    with pytest.raises((FitError, meerr.MeerrWarning), match="failed|not converge"):
        model.fit(method, start_params=[-40, -3, -0.7, -1, 39])
