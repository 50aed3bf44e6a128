"""Start values: the working likelihood's first maximum."""

from dataclasses import replace
from functools import partial

import numpy as np

from meerr._arrays import Array, average
from meerr._subsample import subsample
from meerr.core.integrable import Integrable
from meerr.core.joint import State
from meerr.core.thinning import representative
from meerr.estimators.search import search_coefficients, search_rows, size_penalty
from meerr.estimators.semiparametric.shapes import blur_of, is_hidden, with_shapes_held
from meerr.working.bounds import Bounds
from meerr.working.density import normal_guess
from meerr.working.likelihood import maximize

Candidate = tuple[State, Bounds]

_LEAST_SIGMA = 0.05  # against the scatter that measurement error causes
_SIGMA_ROOM = 8.0  # the largest variance, against a start of half of all the scatter
# Of the measurement's variance. A smaller error is lost in the nodes' rounding.
_ERROR_SHARES = 1e-7, 0.95
_FIRST_ROWS = 1000
_ROWS_PER_PARAMETER = 100


def variance_bounds(problem: Integrable, state: State, x: Array, sd: Array) -> Bounds:
    """Keep the two variances where the integrals can still be resolved."""
    layout, theta = problem.layout, state.theta
    joint = problem.joint(state)
    induced = np.median(blur_of(problem, state, x, sd))
    scatter = layout.value(theta, "sigma")
    lower = scatter * np.clip(_LEAST_SIGMA**2 * induced, 1e-8, _LEAST_SIGMA**2)
    upper = _SIGMA_ROOM * joint.sigma**2
    bounds = Bounds.of(layout)
    if problem.error_in_score:
        w, error_sd = problem.locate(theta)
        least, most = np.multiply(_ERROR_SHARES, w.var() / np.mean(error_sd**2))
        if problem.measured.tied:
            return bounds.limited(layout, "sigma", least * scatter, most * scatter)
        block = problem.measured.block("error")
        error = layout.value(theta, block)
        bounds = bounds.limited(layout, block, least * error, most * error)
    return bounds.limited(layout, "sigma", lower, upper)


def _candidate(
    problem: Integrable, state: State, x: Array, sd: Array, known: float | None
) -> Candidate:
    """Give a state with trial coefficients its ``sigma`` and its bounds."""
    layout, family = problem.layout, problem.family
    if family.has_scale and not problem.measured.tied:
        mean = problem.outcome.response(problem.predictor_at(state, x))
        squares = (problem.y - mean) ** 2 / family.variance(mean, 1.0)
        scatter = max(float(average(squares, problem.weights)) / 2, known or 1e-300)
        state = replace(state, theta=layout.put(state.theta, "sigma", scatter))
    bounds = variance_bounds(problem, state, x, sd)
    if known is not None:
        upper = bounds.range(layout, "sigma")[1]
        bounds = bounds.limited(layout, "sigma", max(known, 1e-8 * upper), upper)
    return state, bounds


def first_fit(problem: Integrable, theta: Array, beta: Array | None) -> Candidate:
    """Fit the likelihood with a normal working density, from the best start found.

    A known ``sigma`` is approached from above: the likelihood is smoother there.
    """
    layout = problem.layout
    if beta is not None:  # an index of several latent variables depends on it
        theta = layout.put(theta, "mean", beta)
    if problem.measured.tied and not problem.searched:
        # The residuals bound sigma, whose own start is far too high for precise data.
        most = problem.regress(problem.at_face_value(), beta).nuisance["sigma"][0]
        theta = layout.put(theta, "sigma", min(most, layout.value(theta, "sigma")))
    working, x, sd = normal_guess(problem, theta)
    if beta is not None:
        trials = [beta]
    elif problem.searched:
        trials = search_coefficients(problem, x[:, None], sd[:, None])
    else:
        trials = [problem.regress(problem.mean.bound(x)).beta]
    known = None
    loose = problem
    if problem.family.has_scale and not layout.has_role("sigma", "in_score"):
        known = layout.value(theta, "sigma")
        loose = replace(problem, layout=layout.with_role("sigma", "in_score"))
    states = [State(layout.put(theta, "mean", trial), working) for trial in trials]
    candidates = [_candidate(problem, state, x, sd, known) for state in states]
    state, bounds = _play_off(loose, candidates) if len(trials) > 1 else candidates[0]
    size = max(_FIRST_ROWS, _ROWS_PER_PARAMETER * len(theta))
    part = loose.take(subsample(problem.n, size))
    if problem.sampling.weighted:
        part = representative(loose, size)[1]
    climb = partial(maximize, part, flexible=False, tolerance=0.5)

    def as_stated(state: State) -> State:
        own = state.theta if known is None else layout.put(state.theta, "sigma", known)
        return replace(state, theta=own)

    family = problem.family
    if family.estimated_shapes and (family.location or problem.outcome.dispersion):
        # Fitted first, heavy tails would soak up an sd that varies.
        held = with_shapes_held(problem, state, bounds)
        state = climb(state, held).state
        blur = blur_of(problem, as_stated(state), x, sd)
        mean = problem.outcome.response(problem.predictor_at(state, x))
        if family.location and is_hidden(problem.y - mean, blur, problem.weights):
            return as_stated(state), held
    return as_stated(climb(state, bounds).state), bounds


def _play_off(problem: Integrable, candidates: list[Candidate]) -> Candidate:
    """Climb from each start on coarse nodes, dropping those that fall far behind."""
    part = replace(problem.take(search_rows(problem, 2)), refine=0.6)
    for iterations in (3, 6, 25):
        climbed = []
        for state, bounds in candidates:
            climb = partial(maximize, flexible=False, tolerance=0.3)
            fit = climb(part, state, bounds, iterations=iterations)
            merit = fit.log_likelihood - size_penalty(part.beta(fit.state.theta))
            climbed.append((float(merit), fit.state, bounds))
        climbed.sort(key=lambda entry: -entry[0])
        cut = climbed[0][0] - 5 - 0.3 * part.n / iterations
        candidates = [entry[1:] for entry in climbed if entry[0] > cut]
        if len(candidates) == 1:
            break
    return candidates[0]
