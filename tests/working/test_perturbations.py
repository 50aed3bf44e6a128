"""Predictions under all the perturbations at once, against each one's own pass."""

import numpy as np
import pytest

from meerr.results import analysis_of
from meerr.working.perturbations import predictions_under
from tests.helpers import assert_close, line, quietly


@pytest.mark.parametrize("family", ["gaussian", "binomial"])
def test_one_pass_gives_each_perturbations_means(family):
    data = line(200).assign(sd=np.resize([0, 0.3, 0.5], 200))
    data["z"] = data["x"] + data["a"]
    data["y"] = data["y"] if family == "gaussian" else data["y"] + 3 * data["b"] > 1
    formula = "y ~ X + z | W ~ X + N(0, sd)"
    results = quietly(formula, data, "semiparametric", family=family)
    solved = analysis_of(results).fit.solved
    base, problem, moves = solved.fitted, solved.problem, solved.perturbations
    assert sum(each.of_spline is not None for each in moves) == problem.splines.size + 1
    for each, found in zip(moves, predictions_under(moves, base, problem)):
        alone = base.perturbed(problem.joint(each.state), problem.rows(each.state))
        assert_close(found.mean, alone.mean, 1e-11)
