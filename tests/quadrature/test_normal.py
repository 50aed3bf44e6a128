"""The quick integrands give the numbers of the general one."""

from unittest import mock

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special

import meerr
from meerr.core.integrable import integrable
from meerr.core.joint import State
from meerr.model import design_of
from meerr.quadrature import posterior
from meerr.quadrature.groups import group_rows
from meerr.quadrature.integrand import Integrand
from meerr.quadrature.nodes import MeanSteepness
from meerr.resources import computing
from meerr.working.density import normal_guess
from tests.helpers import assert_close, line, rng


def integrals(model):
    """All that the core takes from the posterior, at a rough estimate."""
    problem = integrable(design_of(model).problem)
    rough = problem.regress(problem.at_face_value())
    theta = problem.layout.put(problem.layout.start, "mean", rough.beta)
    if "sigma" in rough.nuisance:
        theta = problem.layout.put(theta, "sigma", rough.nuisance["sigma"][0] / 2)
    state = State(theta, normal_guess(problem, theta)[0])
    joint, rows = problem.joint(state), problem.rows(state)
    steepness = MeanSteepness.measure(joint, rows, problem.y)
    groups = group_rows(joint, rows, steepness, bounded=True, y=problem.y)
    seen = posterior.expectations(joint, rows, groups, problem.y)
    mean = posterior.predicted(joint, rows, groups)
    scores = seen.scores / (seen.scores.std(axis=0) + 1e-300)
    return np.column_stack([seen.log_likelihood, seen.basis, scores, mean])


@settings(max_examples=25, deadline=None, derandomize=True)
@given(
    st.sampled_from(["gaussian", "binomial"]),
    st.sampled_from(["X + a", "X + I(X^2) + a", "X * a"]),
    st.floats(-7, -1),
    st.floats(-6, 0),
    st.sampled_from([0, 1e4]),
)
def test_products_give_the_plain_integrals(family, terms, log_sd, log_sigma, shift):
    data, draw = line(300), rng(1)
    data["s"] = np.exp(log_sd) * draw.uniform(0.5, 1.5, 300)
    data["W"] = draw.normal(data["x"] + shift * ("^" not in terms), data["s"])
    data["y"] = draw.normal(data["x"] + shift, np.exp(log_sigma))
    if family == "binomial":
        data["y"] = draw.binomial(1, special.expit(data["x"]))
    model = meerr.eiv(f"y ~ {terms} | W ~ X + N(0, s)", data, family=family)
    with computing(""):
        quick = integrals(model)
        with mock.patch.object(posterior, "quickest", Integrand):
            assert_close(quick, integrals(model), 1e-6)
