"""Corrected scores whose roots have closed forms, or can be found plainly."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import optimize

import meerr
from meerr.corrected.root import fit_shape
from meerr.estimators.moments.fit import Moments
from tests.derivatives import assorted, jacobian, problem_of
from tests.helpers import ERROR, assert_close, fit, quietly, refused

DATA = assorted(200)
W, N = DATA["W"].to_numpy(), len(DATA)


def whole(formula, data=DATA, **options):
    """The fit as the default reports it, with sigma and any shape."""
    own = quietly(formula, data, "moments", **options)._analysis.fit
    return own.as_default()


def test_sigma_of_a_line_is_what_the_errors_leave():
    formula = "Y ~ X" + ERROR + " | y ~ Y + N(0, 0.3)"
    own, shared = whole(formula, error_corr=0.5), 0.5 * 0.4 * 0.3
    spread = np.cov(W, DATA["y"], ddof=0) - [[0.16, shared], [shared, 0.09]]
    slope = spread[0, 1] / spread[0, 0]
    assert_close((own.problem.mean.unwhiten @ own.root.beta)[1], slope)
    assert_close(own.scatter, (spread[1, 1] - slope * spread[0, 1]) * N / (N - 2))


def test_gamma_has_closed_forms_for_its_score_and_its_sigma():
    own, y = whole("amount ~ X" + ERROR, family="gamma"), DATA["amount"].to_numpy()
    a, b = own.problem.mean.unwhiten @ own.root.beta

    def ratio(k):
        return y**k * np.exp(-k * (a + b * W) - k**2 * 0.08 * b**2)

    assert_close(
        [np.mean(ratio(1) - 1), np.mean(ratio(1) * (W + 0.16 * b) - W)], 0, 1e-5
    )
    assert_close(own.scatter, np.sum(ratio(2) - 2 * ratio(1) + 1) / (N - 2))


@pytest.mark.parametrize(
    ("outcome", "family", "tolerance"),
    [
        ("y", "gaussian", 0.02),
        ("amount", "gamma", 0.02),
        ("count", "negativebinomial", 0.1),
    ],
)
def test_influence_on_sigma_and_alpha_is_their_slope_in_the_weights(
    outcome, family, tolerance
):
    formula, change = f"{outcome} ~ X | W + W2 ~ X + N(0, s)", 0.05 * np.sign(DATA["c"])
    own, up, down = (
        whole(formula, family=family, weights=1 + k * change) for k in (0, 1, -1)
    )
    order = np.argsort(DATA["W"] + DATA["W2"])
    rows = own.influence.rows[:, own.reported]
    usual = 0.05 * rows.std(axis=0) / np.sqrt(N)
    moved = (up.theta - down.theta)[own.reported] / 2
    extra = ~own.problem.layout.marks("mean")[own.reported]
    assert_close(
        (change[order] @ rows / N / usual)[extra], (moved / usual)[extra], tolerance
    )


def test_alpha_of_counts_that_vary_too_little_is_its_least():
    data = DATA.assign(count=np.round(np.exp(1.5 + DATA["x"] / 4)))
    own = whole("count ~ X" + ERROR, data, family="negativebinomial")
    assert (
        fit_shape(own.root, "alpha") == own.problem.family.estimated_shapes["alpha"][0]
    )
    assert own.at_bound.sum() == 1


def test_less_is_corrected_for_where_the_whole_error_leaves_no_root():
    data = DATA.assign(z=W + DATA["c"] / 2)
    left = np.var(W - np.polyval(np.polyfit(data["z"], W, 1), data["z"]))
    design = np.column_stack([np.ones(N), W, data["z"]])
    problem = problem_of("y ~ X + z | W ~ X + N(0, 0.1)", data)

    def with_error(times):
        factor = np.sqrt(times * left) / 0.1
        noisier = problem.measurement.each(lambda _, own: own.noisier(factor))
        return Moments(replace(problem, measurement=noisier))

    own = with_error(1.2)
    corrected = design.T @ design - np.diag([0, 0.8 * 1.2 * left * N, 0])
    assert_close(
        problem.mean.unwhiten @ own.root.beta,
        np.linalg.solve(corrected, design.T @ data["y"]),
    )
    assert "80%" in next(own.warnings(None))
    with refused("no sound root"):
        with_error(2.1)


def test_cox_has_the_conditional_score_and_its_baseline():
    results = fit("Surv(time, died) ~ X" + ERROR, DATA, "moments", family="cox")
    time, events = DATA["time"].to_numpy(), np.flatnonzero(DATA["died"])

    def sums(b):
        s = W + 0.16 * b * np.eye(N)[events]
        risks = (time >= time[events, None]) * np.exp(b * s - 0.08 * b**2)
        return risks.sum(axis=1), np.sum(risks * s, axis=1)

    slope = optimize.brentq(
        lambda b: np.sum(W[events] + 0.16 * b - np.divide(*sums(b)[::-1])), 0, 2
    )
    assert_close(results.params["X"], slope, 1e-5)
    hazard = np.exp(0.5 * slope) * np.sum((time[events] <= 1) / sums(slope)[0])
    assert_close(
        results.predict_survival({"X": [0.5]}, [1])["estimate"], np.exp(-hazard), 1e-5
    )


def test_weibull_maximises_the_corrected_likelihood():
    results = fit("Surv(time, died) ~ X" + ERROR, DATA, "moments", family="weibull")

    def log(x):
        a, b, shape = x
        log_hazard = a + b * W + np.log(shape * DATA["time"] ** (shape - 1))
        risk = np.exp(a + b * W - 0.08 * b**2) * DATA["time"] ** shape
        return np.sum(DATA["died"] * log_hazard - risk)

    assert_close(jacobian(log, results.params), 0, 1e-3)


def test_error_of_predicting_from_true_values_allows_for_the_fits_own():
    own = whole("y ~ X" + ERROR)
    square, influence = own.intrinsic_square()
    results = meerr.eiv("y ~ X" + ERROR, DATA).fit("moments", cov_type="HC0")
    a, b = results.params
    squares = (DATA["y"] - a - b * W) ** 2 - 0.16 * b**2
    design = np.column_stack([np.ones(N), W])
    error = np.mean(np.sum(design @ results.cov_params().to_numpy() * design, axis=1))
    assert_close(square, squares.mean() + 2 * error)
    assert_close(influence.rows.std(), squares.std(ddof=0))


def test_written_mean_has_the_root_and_errors_of_the_same_terms():
    terms = fit("y ~ X + I(X^2)" + ERROR, DATA, "moments")
    start = {"k": 1, "m": 1, "q": 0.1}
    own = fit("y ~ k + m*X + q*X^2" + ERROR, DATA, "moments", parameters=start)
    assert_close([(own.params - terms.params.to_numpy()) / own.bse], 0, 0.05)
    assert_close(own.bse / terms.bse.to_numpy(), 1, 0.02)
