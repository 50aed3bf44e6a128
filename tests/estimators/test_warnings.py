"""Each estimator says when its own result is in doubt, and only then."""

import numpy as np
import pytest

import meerr
from meerr.errors import collecting_warnings
from meerr.estimators.semiparametric import anchors
from tests.helpers import ERROR, assert_close, fit, line, quietly, refused, rng, warned


def messages_of(formula, data, method, **options):
    with collecting_warnings(messages := []):
        results = fit(formula, data, method, **options)
    return " ".join([*messages, *results.summary().notes])


@pytest.mark.parametrize(("noise", "floored"), [(0.995, True), (0.985, False)])
def test_calibration_holds_the_error_at_99_percent(noise, floored):
    data = line()
    formula = f"y ~ X | W ~ X + N(0, {data['W'].std() * noise**0.5})"
    assert (
        "over 99%" in messages_of(formula, data, "regression_calibration")
    ) == floored


@pytest.mark.parametrize("share", [0.9, 0.8, 0.7, 0.6, 0.5])
def test_corrected_score_takes_the_largest_tenth_of_the_error_that_has_a_root(share):
    # Readings of two sizes leave the square no variance, long before the line.
    w = np.tile([-1.0, -0.6, 0.6, 1.0, 0.0], 40)
    data = line(200).assign(W=w + 1e-3 * rng().normal(size=200))

    def has_root(variance):
        w = data["W"]
        powers = [1 + 0 * w, w, w**2 - variance, w**3 - 3 * variance * w]
        powers.append(w**4 - 6 * variance * w**2 + 3 * variance**2)
        means = np.mean(powers, axis=1)
        return np.linalg.eigvalsh([means[k : k + 3] for k in range(3)])[0] > 0

    largest = max(filter(has_root, np.linspace(0, 0.3, 601)))
    formula = f"y ~ X + I(X^2) | W ~ X + N(0, var={largest / (share + 0.05)})"
    assert f"corrects for {share:.0%}" in messages_of(formula, data, "moments")


def test_corrected_score_says_when_the_error_explains_all_the_scatter():
    data = line(2000).eval("y = 2 * x + 0.1 * a * abs(a) * x")
    formula = "y ~ X * U | W ~ X + N(0, 0.45) | V ~ U + N(0, 0.1)"
    assert "sigma is 0" in messages_of(formula, data.assign(V=data["b"]), "auto")


@pytest.mark.parametrize("method", ["semiparametric", "moments"])
def test_instrument_that_bears_on_the_outcome_puts_the_error_at_its_edge(method):
    data = line().eval("v = x + a").eval("y = y - a")
    said = messages_of("y ~ X | W ~ X + N(0, s) | X ~ v", data, method)
    assert "edge of what is possible" in said


def test_error_that_the_curve_cannot_see_ends_on_its_bound():
    data = line().eval("y = x**2 + 0.3 * a")
    said = messages_of("y ~ X + I(X^2) | x ~ X + N(0, s)", data, "semiparametric")
    assert "s is on a bound" in said


def test_deming_with_no_scatter_says_that_sigma_is_on_a_bound():
    data = line(60).eval("y = 2 * x + 1e-5 * a")
    said = messages_of("y ~ X | x ~ X + N(0, 1*sigma)", data, "semiparametric")
    assert "too small beside the range" in said


def test_too_few_anchors_for_the_interactions_are_reported(monkeypatch):
    data = line().eval("y = x * (1 + a + b) + 0.3 * c")
    formula = "y ~ X * (a + b)" + ERROR
    assert "full accuracy" not in messages_of(formula, data, "semiparametric")
    monkeypatch.setattr(anchors, "MOST_ANCHORS", 2)
    assert "full accuracy" in messages_of(formula, data, "semiparametric")


@pytest.mark.parametrize(
    "method", ["simex", "naive", "regression_calibration", "moments"]
)
def test_start_values_choose_among_the_solutions_of_a_periodic_mean(method):
    data = line().eval("y = sin(0.3 + x) + 0.2 * a")
    model = meerr.eiv(
        "y ~ X | W ~ X + N(0, 0.1)", data.eval("W = x"), mean_function=np.sin
    )
    with collecting_warnings([]):
        searched = model.fit(method, draws=4).params
        mirrored = model.fit(method, [np.pi - 0.3, -1], draws=4).params
    assert_close(searched[["Intercept", "X"]], [0.3, 1], 0.06)
    assert_close(mirrored[["Intercept", "X"]], [np.pi - 0.3, -1], 0.06)


def test_options_that_a_method_cannot_use_are_refused():
    data = line().assign(true=lambda rows: rows["x"].where(rows.index < 100))
    with refused("no coefficients"):
        meerr.eiv("y ~ X" + ERROR, data).fit("direct", [0, 1])
    with refused("Leave out external="):
        meerr.eiv("y ~ X | W ~ proxy(X)", data, validation="true", external=data)
    with refused("do not suit the poisson family"):
        quietly("Y ~ a | W ~ proxy(Y)", data, validation="true", family="poisson")


@pytest.mark.parametrize("method", ["moments", "semiparametric"])
def test_fit_that_runs_out_of_steps_says_so(method):
    data = line().eval("y = (y > 1) * 1")
    model = meerr.eiv("y ~ X + I(X^2)" + ERROR, data, family="binomial")
    with warned("did not converge"):
        assert not model.fit(method, [3, -3, 1], maxiter=1).converged
