"""Curves, effects and survival with their limits, against the delta method."""

from functools import partial

import numpy as np
import pytest
import statsmodels.api as sm
from scipy import special, stats

from meerr.prediction import population
from tests.derivatives import assorted, jacobian
from tests.helpers import ERROR, assert_close, fit, refused, warned

DATA = assorted(150)
SURVIVAL = "Surv(time, died) ~ X" + ERROR
T = stats.t.ppf(0.95, 150 - 2)


def delta(function, results):
    gradient = jacobian(function, results.params)
    return function(results.params.to_numpy()), np.sqrt(
        np.diag(gradient.T @ results.cov_params() @ gradient)
    )


def test_weighted_effects_of_a_number_and_of_levels():
    results = fit(
        "event ~ X + g" + ERROR, DATA, "naive", family="binomial", weights="weight"
    )

    def effects(beta):
        _, slope, *shifts = beta
        eta = beta[0] + slope * DATA[["W"]].to_numpy() + [0, *shifts]
        means = np.average(special.expit(eta), 0, DATA["weight"])
        own = stats.logistic.pdf(eta[DATA["g"].to_numpy(object)[:, None] == [*"pqr"]])
        return np.array(
            [slope * np.average(own, weights=DATA["weight"]), *means[1:] - means[0]]
        )

    table = results.get_margeff().summary_frame(0.1)
    effect, se = delta(effects, results)
    t = stats.t(results.df_resid)
    expected = (
        effect,
        se,
        effect / se,
        2 * t.sf(abs(effect / se)),
        effect - t.isf(0.05) * se,
        effect + t.isf(0.05) * se,
    )
    assert list(table.index) == ["X", "g[T.q]", "g[T.r]"]
    assert_close(table.T, expected, 1e-6)


def test_ratios_to_a_reference_for_each_row():
    results = fit("count ~ X" + ERROR, DATA, "moments", family="poisson")
    found = results.predict_curve(
        {"X": [1, 0]}, 0.1, reference={"X": [0.5, 1]}, exponentiate=True
    )
    log, se = delta(lambda beta: beta[1] * np.array([0.5, -1]), results)
    assert_close(
        found.T,
        [np.exp(log), np.exp(log) * se, np.exp(log - T * se), np.exp(log + T * se)],
    )
    with refused("one value for each name"):
        results.predict_curve({"X": [1, 0, 0]}, reference={"X": [0.5, 1]})
    with refused("add reference={'X'"):
        results.predict_curve({"X": [1]}, exponentiate=True)
    with refused("a value in every row"):
        results.predict_curve({"X": [1, np.nan]})


def test_band_through_two_points_of_a_line_has_the_bivariate_ts_level():
    results = fit("y ~ X" + ERROR, DATA[:20], "naive")
    band = results.predict_curve({"X": [-1, 1]}, 0.1, simultaneous=True)
    critical = ((band["upper"] - band["estimate"]) / band["se"]).to_numpy()
    design = np.array([[1, -1], [1, 1]]) / band[["se"]].to_numpy()
    shape = design @ results.cov_params().to_numpy()[:2, :2] @ design.T
    inside = stats.multivariate_t(shape=shape, df=18).cdf(
        critical, lower_limit=-critical, random_state=0
    )
    assert_close(inside, 0.9, 0.003)


def test_average_over_x_keeps_its_corrected_mean_and_variance():
    results = fit(
        "y ~ X + I(X^2) + a" + ERROR, assorted(2000), "regression_calibration"
    )
    w = assorted(2000)["W"]
    expected = results.params @ [1, w.mean(), np.mean(w**2) - 0.16, 0.5]
    assert_close(results.predict_curve({"a": [0.5]})["estimate"], expected, 0.001)


def test_subsample_of_many_rows_keeps_the_covariates_means(monkeypatch):
    monkeypatch.setattr(population, "AVERAGED_ROWS", 40)
    results = fit("y ~ X + a + b" + ERROR, DATA, "moments", weights="weight")
    means = np.average(DATA[["a", "b"]], 0, DATA["weight"])
    assert_close(
        results.predict_curve({"X": [1]})["estimate"], results.params @ [1, 1, *means]
    )


@pytest.mark.parametrize("end", ["min", "max"])
def test_curve_beyond_a_covariates_range_is_warned_of(end):
    results, edge = fit("y ~ X + a" + ERROR, DATA, "naive"), DATA["a"].agg(end)
    assert len(results.predict_curve({"X": [0, 0], "a": [0, edge]})) == 2
    with warned("a goes outside"):
        results.predict_curve({"X": [0, 0], "a": [0, 1.001 * edge]})


def test_weibulls_survival_has_limits_on_the_log_of_the_hazard():
    results, times = (
        fit(SURVIVAL, DATA, "moments", family="weibull"),
        np.array([0.5, 2]),
    )
    log, se = delta(lambda x: x[0] + 0.7 * x[1] + x[2] * np.log(times), results)
    alive, lower, upper = np.exp(-np.exp([log, log + T * se, log - T * se]))
    found = results.predict_survival({"X": [0.7]}, [-1, 0, *times], 0.1)
    assert_close(
        found[2:].T, [times, alive, alive * np.exp(log) * se, lower, upper], 1e-6
    )
    assert_close(found[:2].T, [[-1, 0], [1, 1], [0, 0], [1, 1], [1, 1]])


def test_baseline_of_a_curve_uses_each_rows_expected_risk():
    formula = "Surv(time, died) ~ X + I(X^2)" + ERROR
    results = fit(formula, DATA, "regression_calibration", family="cox")
    latent = results.predict_latent()
    z, shares = special.roots_hermitenorm(30)
    x = latent[["mean"]].to_numpy() + latent[["sd"]].to_numpy() * z
    risk = np.average(np.exp(np.polyval([*results.params[::-1], 0], x)), 1, shares)
    ends = DATA["time"][(DATA["died"] == 1) & (DATA["time"] <= 1)]
    hazard = sum(1 / risk[DATA["time"] >= end].sum() for end in ends)
    with warned("Nobody was followed"):
        found = results.predict_survival({"X": [0]}, [1, 1.01 * DATA["time"].max()])
    assert_close(found["estimate"], [np.exp(-hazard), np.nan])


def test_what_a_fit_cannot_predict():
    line, cox = (
        fit("y ~ X" + ERROR, DATA, "naive"),
        fit(SURVIVAL, DATA, "naive", family="cox"),
    )
    weibull = fit(SURVIVAL, DATA, "regression_calibration", family="weibull")
    proxy = fit(
        "Surv(time, died) ~ X | W ~ proxy(X)",
        DATA,
        "two_phase",
        family="cox",
        validation="true",
    )
    for call, words in [
        (lambda: line.predict_survival({"X": [0]}, [1]), "Use predict_curve"),
        (lambda: weibull.predict_survival({"X": [0]}, [1]), "has no shape"),
        (lambda: proxy.predict_survival({"X": [0]}, [1]), "additive error"),
        (lambda: cox.predict_curve({"X": [0]}), "reference={'X': 0}"),
        (cox.get_margeff, "need a mean"),
        (
            fit("y ~ X + I((9 * a) // 1)" + ERROR, DATA, "naive").get_margeff,
            "only steps with a",
        ),
        (lambda: cox.resid, "Residuals need"),
        (lambda: line.predict(DATA, exog=DATA), "one of the two"),
    ]:
        with refused(words):
            call()


def test_pearsons_residuals_of_counts_allow_for_the_error():
    results = fit("count ~ X" + ERROR, DATA, "moments", family="poisson")
    mean, slope = results.predict(), results.params["X"]
    variance = mean + mean**2 * np.expm1((slope * results.predict_latent()["sd"]) ** 2)
    assert_close(
        results.resid_pearson, (DATA["count"] - mean) / np.sqrt(variance), 0.005
    )


def test_predictions_table_has_statsmodels_limits_and_the_intervals():
    results = fit("count ~ X" + ERROR, DATA, "naive", family="poisson")
    table = results.get_prediction(exog=DATA[:3]).summary_frame(0.1)
    design = sm.add_constant(DATA["W"][:3]).to_numpy()
    log, se = delta(lambda beta: design @ beta, results)
    assert_close(
        table.iloc[:, :4].T,
        [np.exp(log), np.exp(log) * se, np.exp(log - T * se), np.exp(log + T * se)],
    )
    assert_close(table.iloc[:, 4:], results.predict_interval(DATA[:3], 0.1).iloc[:, 1:])


def test_survival_is_averaged_over_rows_by_their_weights():
    formula = "Surv(time, died) ~ X + a" + ERROR
    results = fit(formula, DATA, "moments", family="weibull", weights="weight")

    def alive(x):
        hazard = np.exp(x[0] + 0.7 * x[1] + x[2] * DATA[["a"]]) * 2 ** x[3]
        return np.average(np.exp(-hazard), 0, DATA["weight"])

    found = results.predict_survival({"X": [0.7]}, [2])
    assert_close(found[["estimate", "se"]].T, delta(alive, results), 1e-6)


def test_every_table_is_at_95_percent_unless_told():
    results = fit("y ~ X" + ERROR, DATA, "naive")
    cox, at = fit(SURVIVAL, DATA, "naive", family="cox"), {"X": [0.5]}
    prediction = results.get_prediction(DATA[:2])
    for call in [
        *(results.conf_int, results.tidy, results.get_margeff().summary_frame),
        *(prediction.conf_int, prediction.summary_frame),
        partial(results.predict_curve, at),
        partial(cox.predict_survival, at, [1]),
    ]:
        assert_close(call(), call(alpha=0.05))
