"""An error whose sd depends on the true value, against maximum likelihood."""

import numpy as np
import pytest
from scipy import optimize, special, stats

from meerr.core.first_stage import first_stage
from tests.derivatives import assorted, jacobian, problem_of
from tests.helpers import assert_close

# Evenly spread rows look normal to a spline, as a random few would not.
X, *NOISE = special.ndtri(stats.qmc.Halton(3, scramble=False).random(301)[1:].T)
DATA = assorted(300).assign(x=X)
DATA[["u", "u2"]] = np.transpose(X + 0.3 * np.exp(X / 3) * NOISE)
DATA["positive"] = np.exp(DATA["W"] / 4)


def constants(formula, data, **options):
    problem = problem_of("y ~ X | " + formula, data, **options)
    first, layout = first_stage(problem), problem.layout
    own = layout.marks(problem.measured.block("sd_constants"))
    rows = first.influence.rows[:, own[layout.first_stage]]
    return first.theta[own], np.sqrt(np.sum(rows**2, axis=0)) / problem.n


def maximum(log, start):
    found = optimize.minimize(lambda x: -log(x).sum(), start).x
    scores = jacobian(log, found)
    return found, np.sqrt(np.diag(np.linalg.inv(scores @ scores.T)))


def test_validated_rows_give_the_plain_maximum():
    data = DATA.assign(u=1 + 2 * DATA["u"])
    found, errors = constants("u ~ 1 + 2*X + N(0, exp(k + m*X))", data, validation="x")

    def log(own):
        sd = np.exp(own[0] + own[1] * data["x"])
        return stats.norm.logpdf(data["u"], 1 + 2 * data["x"], sd)

    expected, usual = maximum(log, [0, 0])
    assert_close(found / usual, expected / usual, 0.03)
    assert_close(errors / usual, 1, 0.04)


def test_replicates_give_nearly_the_maximum_under_the_true_normal():
    data = DATA.assign(u=1 + 2 * DATA["u"], u2=1 + 2 * DATA["u2"])
    found, errors = constants("u + u2 ~ 1 + 2*X + N(0, exp(k + m*X))", data)
    x, read = np.linspace(-3.5, 3.5, 71), data[["u", "u2"]].to_numpy().T[:, :, None]

    def log(own):
        sd = np.exp(own[0] + own[1] * x)
        logs = np.sum(-np.log(sd) - ((read - 1 - 2 * x) / sd) ** 2 / 2, axis=0)
        prior = special.log_softmax(-(((x - own[2]) / own[3]) ** 2) / 2)
        return special.logsumexp(logs + prior, axis=1)

    expected, usual = (each[:2] for each in maximum(log, [-0.5, 0.3, 0, 1]))
    assert np.abs((found - expected) / usual).max() < 0.15
    assert_close(errors / usual, 1, 0.04)


@pytest.mark.parametrize("size", ["0.1*X", "cv=0.1", "var=(0.1*X)^2"])
def test_stated_sd_is_followed_within_the_support(size):
    problem = problem_of(f"y ~ X | positive ~ X + N(0, {size})", DATA)
    variable, layout = problem.measured, problem.layout
    x = np.array([0.01, 0.8, 1.3, 50])
    sd = problem.locate(layout.start)[1][0]
    profile = variable.sd_profile(layout, layout.start)
    assert_close(sd * profile(x), 0.1 * np.clip(x, *variable.support))
    assert_close(sd, 0.1 * np.sqrt(np.mean(DATA["positive"] ** 2)))
