"""Standard errors where rows move apart from their anchors."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from meerr.estimators.semiparametric.score import Discretization
from meerr.resources import computing
from meerr.results import analysis_of
from tests.helpers import fit, rng


@pytest.fixture(scope="module")
def data():
    draw, n = rng(), 1500
    u, v, own, scatter = draw.normal(size=(4, n))
    x = 0.8 * u + 0.6 * own
    first, second = draw.uniform(0.3, 1, (2, n))
    columns = {
        "w": draw.normal(x, 0.5),
        "w_uneven": draw.normal(x, second),
        "u": draw.normal(u, 0.5),
        "u_uneven": draw.normal(u, first),
        "v_uneven": draw.normal(v, second),
        "y": x + u / 2 + scatter / 2,
        "curved": x + 0.3 * x**2 + (u + v + scatter) / 2,
    }
    return pd.DataFrame(columns).assign(first=first, second=second)


def test_correlated_normal_covariates_have_the_corrected_scores_errors(data):
    # With everything normal, corrected least squares is the likelihood's estimate.
    formula = "y ~ X + U | w ~ X + N(0, 0.5) | u ~ U + N(0, 0.5)"
    own, known = (fit(formula, data, m).bse for m in ("semiparametric", "moments"))
    assert own[["X", "U"]].to_numpy() == pytest.approx(known[["X", "U"]], rel=0.05)


@pytest.mark.parametrize(
    "formula",
    [
        "y ~ X + U | w_uneven ~ X + N(0, second) | u_uneven ~ U + N(0, first)",
        "curved ~ poly(X, 2) + U + V | w ~ X + N(0, 0.5)"
        " | u_uneven ~ U + N(0, first) | v_uneven ~ V + N(0, second)",
    ],
)
def test_the_jacobian_is_that_with_anchors_chosen_afresh(data, formula):
    solved = analysis_of(fit(formula, data, "semiparametric")).fit.solved
    problem, state = solved.problem, solved.state
    scores, free = solved.root.evaluation.scores, problem.layout.in_score

    def errors(jacobian):
        return np.linalg.solve(jacobian, scores.T).std(axis=1) / np.sqrt(len(scores))

    def mean_score(step):
        moved = replace(state, theta=state.theta + step)
        return Discretization.choose(problem, moved).evaluate(moved).scores.mean(axis=0)

    own = errors(solved.derivatives.jacobian[:, free])
    steps = own[:, None] / 3 * np.eye(len(free))[free]
    with computing(""):
        rises = [mean_score(step) - mean_score(-step) for step in steps]
    assert own == pytest.approx(errors(np.transpose(rises) / (2 * own / 3)), rel=0.03)
