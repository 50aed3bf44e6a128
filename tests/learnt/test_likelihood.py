"""The learnt fit's likelihood, and what it says of a row that is left out."""

import numpy as np
import pytest

from meerr.core.observations import Sampling
from meerr.learnt.features import Features
from meerr.learnt.laws import Skewed
from meerr.learnt.likelihood import Model, Points, maximize
from tests.derivatives import jacobian
from tests.helpers import assert_close, line, rng

DATA = line(200)
Y, Z, W = DATA["y"].to_numpy(), DATA[["a", "b"]].to_numpy(), DATA["W"].to_numpy()
ONES = np.ones(len(Y))
FEATURES = Features.learn(W, Z, Y, ONES)
X = W[:, None] + np.linspace(-1.6, 1.6, 21)
POINTS = Points(
    FEATURES.columns(Z), X, FEATURES.curves(X), -((X.T - W).T ** 2) / (2 * 0.4**2)
)
TERMS = FEATURES.terms(Skewed.channels, True)
MODEL = Model(Skewed(1, 1), TERMS, FEATURES.curves(np.linspace(-5, 5, 48)))
PRECISIONS = TERMS.usual_sd[TERMS.group] ** -2.0


def test_scores_are_slopes_of_the_likelihood():
    vector = rng().normal(0, 0.1, len(PRECISIONS))
    slopes = jacobian(lambda at: MODEL.likelihood(at, POINTS, Y)[0], vector)
    assert_close(MODEL.likelihood(vector, POINTS, Y)[1], slopes.T, 1e-5)


def test_a_vector_for_each_row_gives_what_one_vector_does():
    vector = rng().normal(size=len(PRECISIONS))
    each = MODEL.loadings(np.tile(vector, (len(Y), 1)), POINTS)
    assert_close(each, MODEL.loadings(vector, POINTS))


def test_one_step_leaves_a_row_out_much_as_a_refit_does(monkeypatch):
    monkeypatch.setattr("meerr.learnt.likelihood._CLOSE", 1e-4)

    def settled(weights, vector):
        for _ in range(25):  # two steps at a time leave the priors as they are
            found = maximize(MODEL, POINTS, Y, weights, (vector, PRECISIONS), 2)
            vector = found.vector
        return found

    def each(vector):
        return MODEL.likelihood(vector, POINTS, Y)[0]

    whole = settled(ONES, 0 * PRECISIONS)
    stepped = whole.without_own(Sampling(ONES))
    losses = np.diag(each(whole.vector) - np.array([each(v) for v in stepped]))

    def refitted_loss(row):
        refit = settled(ONES * (np.arange(len(Y)) != row), whole.vector)
        return (each(whole.vector) - each(refit.vector))[row]

    order = np.argsort(losses)
    usual = order[140:180:5]
    found = sum(map(refitted_loss, usual))
    assert losses[usual].sum() == pytest.approx(found, rel=0.25)
    # The rows that pull hardest are put further out than they would be.
    assert all(losses[row] > refitted_loss(row) for row in order[-3:])
