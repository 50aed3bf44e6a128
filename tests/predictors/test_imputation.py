"""Regressions of a true value, against statsmodels and numerical derivatives."""

import numpy as np
import statsmodels.api as sm
from scipy import optimize, special, stats

from meerr.predictors.imputation import Imputation, posterior_levels
from tests.derivatives import jacobian
from tests.helpers import assert_close, rng

N = 90
COLUMNS, WEIGHTS = rng().normal(size=(N, 2)), rng(1).uniform(1, 3, N)
TRUTH = COLUMNS @ [1, -0.5] + rng(2).normal(size=N)
LEVEL = np.digitize(TRUTH, [-0.7, 0.7])
NODES = np.array([-1.0, 0.5]), np.array([0.3, 0.7])


def best_logit(design, likelihoods, weights):
    """Maximise a multinomial logit's likelihood, with its slight ridge."""

    def prior(x):
        return special.softmax(np.pad(design @ x.reshape(-1, 2), ((0, 0), (1, 0))), 1)

    def loss(x):
        return 0.05 * x @ x / 2 - weights @ np.log(np.sum(prior(x) * likelihoods, 1))

    return prior(optimize.minimize(loss, np.zeros(2 * design.shape[1])).x)


def test_number_is_imputed_by_weighted_least_squares_within_its_range():
    own = Imputation.of_truth(COLUMNS, TRUTH, WEIGHTS, None)
    theirs = sm.WLS(TRUTH, sm.add_constant(COLUMNS), WEIGHTS).fit()
    sd = np.sqrt(theirs.ssr / WEIGHTS.sum())
    levels = np.tile([1e-9, 0.3, 0.999], (N, 1))
    expected = stats.norm.ppf(levels, theirs.fittedvalues[:, None], sd)
    assert_close(
        own.quantiles(COLUMNS, levels), np.clip(expected, TRUTH.min(), TRUTH.max())
    )
    assert_close(own.points(COLUMNS, NODES)[1], np.tile(NODES[1], (N, 1)))
    slopes = jacobian(
        lambda w: Imputation.of_truth(COLUMNS, TRUTH, w, None).slopes[:, 0], WEIGHTS
    )
    assert_close(own.shares, WEIGHTS[:, None] * slopes)
    assert_close(
        own.moved(np.arange(3.0)).slopes[:, 0], own.slopes[:, 0] + np.arange(3)
    )


def test_levels_are_imputed_by_a_multinomial_logit():
    own = Imputation.of_truth(COLUMNS, LEVEL * 1.0, WEIGHTS, 3)
    design = sm.add_constant(own.whitening(COLUMNS))
    values, shares = own.points(COLUMNS, NODES)
    assert_close(values, np.tile([0, 1, 2], (N, 1)))
    assert_close(
        shares, best_logit(design, np.eye(3)[LEVEL], WEIGHTS / WEIGHTS.mean()), 1e-3
    )
    levels = np.tile([0.2, 0.9], (N, 1))
    expected = [np.searchsorted(row.cumsum(), [0.2, 0.9]) for row in shares]
    assert_close(own.quantiles(COLUMNS, levels), expected)
    change = rng(3).normal(0, 0.05, N)
    change -= np.average(change, weights=WEIGHTS)
    up, down = (
        Imputation.of_truth(COLUMNS, LEVEL * 1.0, WEIGHTS * (1 + k * change), 3).slopes
        for k in (1, -1)
    )
    assert_close(change @ own.shares, np.ravel(up - down) / 2, 3e-4)


def test_number_with_up_to_ten_values_keeps_to_them():
    for count, discrete in (10, True), (11, False):
        truth = 2.0 * (TRUTH.argsort().argsort() * count // N)
        own = Imputation.of_truth(COLUMNS, truth, WEIGHTS, None)
        assert (
            np.isin(own.quantiles(COLUMNS, np.full((N, 1), 0.5)), truth).all()
            == discrete
        )


def test_levels_that_are_known_only_by_their_likelihoods():
    likelihoods = 0.85 * np.eye(3)[LEVEL] + 0.05
    white = Imputation.of_truth(COLUMNS, TRUTH, WEIGHTS, None).whitening(COLUMNS)
    joint = best_logit(sm.add_constant(white), likelihoods, WEIGHTS) * likelihoods
    found = posterior_levels(COLUMNS, likelihoods, WEIGHTS)
    assert_close(found, joint / joint.sum(axis=1, keepdims=True), 1e-3)
