"""How many nodes the integrals take."""

from meerr.results import analysis_of
from tests.helpers import (
    fit,
    simulated,
)


def test_small_error_costs_each_row_no_more_nodes(data):
    def work(share):
        results = fit(
            f"y ~ poly(X, 2) | W ~ X + N(0, {share} * sd(W))",
            simulated(3000),
            "semiparametric",
        )
        blocks = analysis_of(results).fit.solved.discretization.groups[0].blocks
        return sum((a.stop - a.start) * (b.stop - b.start) for a, b in blocks)

    assert work(0.01) < 2 * work(0.4)
