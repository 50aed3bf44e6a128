"""An outcome that some rows know only by a limit."""

import numpy as np
from scipy import optimize, stats

from tests.helpers import (
    ERROR,
    assert_close,
    assert_within_errors,
    coverage,
    fit,
    line,
)

OUTCOME = "censored(y, left=y < 0, limit=0) ~ X"


def test_censored_outcome_maximises_the_likelihood():
    data = line()

    def loss(p):
        normal = stats.norm(p[0] + p[1] * data["x"], p[2])
        return -np.where(
            data["y"] < 0, normal.logcdf(0), normal.logpdf(data["y"])
        ).sum()

    best = optimize.minimize(loss, [1, 2, 1], method="Nelder-Mead", tol=1e-8).x
    assert_close(fit(OUTCOME + " | x ~ X + N(0, 0)", data).params, best, 1e-5)


def test_censored_outcome_is_corrected_and_its_intervals_are_for_the_whole():
    results, new = fit(OUTCOME + ERROR, line(4000)), line(4000, 1)
    assert_within_errors(results, {"Intercept": 1, "X": 2, "sigma": 0.8})
    assert abs(coverage(results.predict_interval(new, 0.1), new["y"]) - 0.9) < 0.025
    mirrored = fit("censored(-y, right=y < 0, limit=0) ~ X" + ERROR, line(4000))
    assert_close(mirrored.params["X"], -results.params["X"], 1e-5)
