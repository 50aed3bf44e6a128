"""A row's influence is the derivative of the estimates in that row's weight."""

import pytest

from tests.derivatives import assert_errors_follow_the_weights, assorted, coefficients
from tests.helpers import assert_close, quietly

DATA = assorted()
TWICE = " | W + W2 ~ X + N(0, s)"
SECOND = " | V + V2 ~ U + N(0, t)"
SURVIVAL = "Surv(time, died) ~ X + a"
MODELS = {
    "a square": ("y ~ X + I(X^2) + a" + TWICE, {}),
    "two variables": ("y ~ X + U" + TWICE + SECOND, {}),
    "a biased reading": ("y ~ X | W ~ k + m*X + h*a + N(0, s)", {"validation": "true"}),
    "logistic": ("event ~ X + a" + TWICE, {"family": "binomial"}),
    "Poisson": ("count ~ X + a" + TWICE, {"family": "poisson"}),
    "Cox": (SURVIVAL + TWICE, {"family": "cox"}),
    "Cox with a curve": (SURVIVAL + " + I(X^2)" + TWICE, {"family": "cox"}),
    "Weibull": (SURVIVAL + TWICE, {"family": "weibull"}),
    "Tobit": ("censored(floor, left=low) ~ X" + TWICE, {}),
}
CATEGORIES = {
    "validated": ("y ~ G | r1 ~ misclassified(G)", {"validation": "true_level"}),
    "by cell": (
        "y ~ G | r1 ~ misclassified(G, by=event)",
        {"validation": "true_level"},
    ),
    "beside a number": (
        "y ~ G + X | r1 ~ misclassified(G, sensitivity=0.88, specificity=0.88)" + TWICE,
        {},
    ),
}


def means(results):
    found = results.get_prediction(DATA[:4])
    return found.predicted_mean, found.se_mean


def survival(results):
    found = results.predict_survival({"X": [-1, 1], "a": [0, 0.5]}, [0.5, 1])
    return found["estimate"], found["se"]


@pytest.mark.parametrize("name", MODELS | CATEGORIES)
def test_corrected_score(name, monkeypatch):
    # What is added for a rate with few mistakes belongs to no row.
    monkeypatch.setattr("meerr.measurement.rates._ADDED_MISTAKES", 0)
    formula, options = (MODELS | CATEGORIES)[name]
    assert_errors_follow_the_weights(formula, DATA, "moments", **options)


@pytest.mark.parametrize("name", ["Cox", "Weibull", "Tobit"])
def test_errors_sd_is_reported_whatever_the_outcome(name):
    formula, options = MODELS[name]
    found = quietly(formula, DATA, "moments", **options).params["s"]
    assert_close(found**2, ((DATA["W"] - DATA["W2"]) ** 2).mean() / 2)


def test_simex():
    def figures(results):
        return coefficients(results.model.fit("simex", draws=6))

    formula, options = MODELS["logistic"]
    assert_errors_follow_the_weights(formula, DATA, "naive", figures, 0.03, **options)


@pytest.mark.parametrize(
    ("name", "method", "figures"),
    [
        ("a square", "regression_calibration", means),
        ("a biased reading", "regression_calibration", means),
        ("logistic", "regression_calibration", means),
        ("logistic", "naive", means),
        ("two variables", "moments", means),
        ("Tobit", "moments", means),
        ("validated", "moments", means),
        ("Cox", "naive", survival),
        ("Cox", "moments", survival),
        ("Weibull", "moments", survival),
    ],
)
def test_predictions(name, method, figures):
    formula, options = (MODELS | CATEGORIES)[name]
    assert_errors_follow_the_weights(formula, DATA, method, figures, 0.03, **options)


@pytest.mark.parametrize("method", ["moments", "semiparametric"])
def test_predictions_through_a_fitted_density(method):
    # The density's smoothing moves too, which only a larger sample can ignore.
    formula = "y ~ X + a" + TWICE + " | X ~ a"
    assert_errors_follow_the_weights(formula, assorted(2000), method, means, 0.1)
