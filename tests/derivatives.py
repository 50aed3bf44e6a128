"""Numerical derivatives, as a check on those that meerr works out."""

import numpy as np
from scipy import special

import meerr
from meerr.model import design_of
from tests.helpers import line, quietly, rng


def jacobian(function, x, step=1e-5):
    """Central differences, with a row for each entry of x."""
    x = np.asarray(x, float)
    return np.array(
        [
            (function(x + h) - function(x - h)) / (2 * step)
            for h in step * np.eye(len(x))
        ]
    )


def coefficients(results):
    return results.params, results.bse


def assert_errors_follow_the_weights(
    formula, data, method, figures=coefficients, tolerance=0.01, **options
):
    """Hold a linearisation to two refits, under weights moved in opposite ways.

    Given those weights as replicates, a standard error is the size of the move that
    the linearisation foresees. The tolerance is a share of the usual such move.
    """
    draw, size = rng(1), 0.1
    weights = draw.uniform(1, 3, len(data))
    change = size * weights * draw.choice([-1, 1], len(data))
    moved = [weights + change, weights - change]
    design = {"replicate_weights": np.transpose(moved * 2), "replicate_type": "BRR"}
    _, foreseen = figures(
        quietly(formula, data, method, weights=weights, **design, **options)
    )
    (up, errors), (down, _) = np.array(
        [figures(quietly(formula, data, method, weights=w, **options)) for w in moved]
    )
    usual = size * errors
    found = np.abs(up - down) / 2
    np.testing.assert_allclose(foreseen / usual, found / usual, atol=tolerance)


def problem_of(formula, data, **options):
    """The arrays behind a model, with the rows in the order of their readings."""
    return design_of(meerr.eiv(formula, data, **options)).problem


def assorted(n=300, seed=0):
    """The rows of `line`, with an outcome and a reading of every kind."""
    data, draw = line(n, seed), rng(seed + 1)
    x, validated = data["x"], data.index % 3 == 0
    event, end = draw.weibull(1.5, n) * np.exp(-x / 2), draw.exponential(2, n)
    level = draw.random(n) < special.expit(data["a"])
    return data.assign(
        true=x.where(validated),
        V=draw.normal(data["a"], 0.4),
        V2=draw.normal(data["a"], 0.4),
        size=draw.uniform(0.25, 0.55, n),
        weight=draw.uniform(1, 3, n),
        event=draw.binomial(1, special.expit(x)),
        yes=draw.binomial(4, special.expit(x)),
        no=draw.integers(1, 5, n),
        count=draw.negative_binomial(3, 3 / (3 + np.exp(1 + x / 2))),
        amount=draw.gamma(5, np.exp(x / 2)),
        time=np.minimum(event, end),
        died=(event < end) * 1,
        floor=np.maximum(data["y"], 0),
        low=data["y"] < 0,
        level=level * 1,
        true_level=np.where(validated, level, np.nan),
        **{f"r{k}": (level ^ (draw.random(n) < 0.12)) * 1 for k in (1, 2, 3)},
    )
