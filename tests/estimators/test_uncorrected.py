"""The naive and the direct fit."""

import numpy as np
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from scipy import stats

import meerr
from meerr.estimators.smoothing import Smoother
from tests.helpers import (
    ERROR,
    FORMULA,
    assert_close,
    coverage,
    fit,
    normal_line,
    refused,
    simulated,
    warned,
)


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


def test_chosen_bandwidths_do_not_cost_coverage():
    rows, new = (simulated(*each) for each in ((2400, 0), (2000, 1)))
    new, covered = new[new["W"].abs() < 3], []
    for start in range(0, 2400, 60):
        results = fit("y ~ X + age + k" + ERROR, rows[start : start + 60], "direct")
        covered.append(coverage(results.predict_interval(new, 0.2), new["y"]))
    assert -2 * stats.sem(covered) < np.mean(covered) - 0.8 < 0.04


def test_smoother_is_local_linear_regression():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(200, 2))
    y, bandwidth = np.sin(2 * x[:, 0]) + x[:, 1], np.array([0.5, 1.0])
    smoother = Smoother.pool(x, y)
    for row in np.argsort(np.abs(x).sum(axis=1))[:100:20]:
        gaps, others = np.delete(x - x[row], row, axis=0), np.delete(y, row)
        root = np.exp(-((gaps / bandwidth) ** 2).sum(axis=1) / 4)
        design = np.column_stack([root, gaps * root[:, None]])
        expected = np.linalg.lstsq(design, others * root, rcond=None)[0][0]
        # The smoother's slopes have a slight ridge.
        assert_close(smoother.leave_out(np.array([row]), bandwidth), expected, 0.02)


@pytest.mark.parametrize("n", [400, 4000])
def test_direct_finds_a_curve_that_the_formula_lacks(results, n):
    direct, new = (
        fit("y ~ X + gender + age" + ERROR, simulated(n), "direct"),
        simulated(3000, 1),
    )
    errors = [np.std(new["y"] - each.predict(new)) for each in (direct, results)]
    assert errors[0] < 1.06 * errors[1]
    assert direct.params.empty
    for calibration in ("efficient", "empirical", "conformal"):
        intervals = direct.predict_interval(new, 0.1, calibration=calibration)
        assert coverage(intervals, new["y"]) == pytest.approx(
            0.9, abs=0.02 + 1 / n**0.5
        )


@pytest.mark.parametrize("method", ["naive", "direct"])
def test_symmetric_residuals_leave_the_quantiles_variance(method):
    rule = fit("y ~ X" + ERROR, normal_line(20_000), method).calibrate(0.1)
    sd, z = np.sqrt(0.25 + 0.64 / 1.16), stats.norm.isf(0.05)
    assert rule.variance == pytest.approx(
        0.09 * (sd / (2 * stats.norm.pdf(z))) ** 2, rel=0.25
    )


def test_skewed_residuals_give_the_variance_seen_in_simulation():
    rules = []
    for seed in range(150):
        data = normal_line(400, seed)
        data["y"] = data["W"] + np.random.default_rng([seed, 1]).gamma(3, size=400)
        rules.append(fit("y ~ X" + ERROR, data, "naive").calibrate(0.2))
    spread = np.std([rule.zeta for rule in rules])
    assert np.mean([rule.bse for rule in rules]) == pytest.approx(spread, rel=0.2)


@pytest.mark.parametrize("method", ["naive", "direct"])
def test_what_needs_the_error_model_is_refused(data, method):
    results = fit(FORMULA, data, method)
    assert "does not correct" in str(results.summary())
    with refused("'adaptive'", "semiparametric"):
        results.calibrate(shape="adaptive")
    with refused("predict_latent", "semiparametric"):
        results.predict_latent()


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
    with warned("did not converge"):
        results = model.fit(method, start_params=[-40, -3, -0.7, -1, 39])
    assert not results.converged
