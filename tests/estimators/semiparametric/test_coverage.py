"""The probabilities behind the efficient threshold."""

import numpy as np
from scipy import stats

from meerr.intervals.request import Request
from meerr.intervals.shapes import Constant
from meerr.resources import computing
from tests.helpers import ERROR, assert_close, fit, line, rng


def test_each_pair_has_the_probability_of_its_own_cells_end():
    data = line()
    data["y"] = rng(1).poisson(np.exp(1 + 0.5 * data["x"] + 0.3 * data["a"]))
    results = fit("y ~ X + a" + ERROR, data, "semiparametric", family="poisson")
    with computing(""):
        coverage = results._analysis.record.fit.predictor._coverage(
            Request(0.1, Constant())
        )
        ends = np.floor(coverage.predictive.mean) + 2
        quick = coverage._covered(
            -np.inf + ends[:, None], ends[:, None], coverage._base
        )
    assert_close(quick, stats.poisson.cdf(ends[coverage._cell], coverage._base.mean))
