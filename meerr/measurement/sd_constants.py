"""The constants of an error sd that depends on the true value.

Regressing the replicates' scatter on their mean would be biased, since that mean is
itself noisy. So the readings' own likelihood is maximised, with a log-spline density
for X. The outcome plays no part.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import optimize, special

from meerr._arrays import Array, by_row, solve_scaled
from meerr._subsample import subsample
from meerr.core.measurement import Measurement
from meerr.core.parameters import Layout
from meerr.distributions.working import Splines
from meerr.errors import FitError
from meerr.numerics.newton import OfLikelihood, newton

SdFunction = Callable[[Array, Array], Array]

_MOST_ROWS = 20_000
_OFFSETS = np.linspace(-6, 6, 25)  # each row's nodes, in sds of its mean's error
_SPLINES = 10
_SMOOTHING = 0.05  # enough to tame knot intervals that hold no row
_ITERATIONS = 100


@dataclass(frozen=True)
class _Repeats:
    """Rows with their readings summarised on the scale of X."""

    w: Array
    truth: Array
    count: Array
    within_ss: Array
    weights: Array

    @property
    def best(self) -> Array:
        """The true value where it is known, and else the mean reading."""
        return np.where(np.isnan(self.truth), self.w, self.truth)

    def log_density(self, x: Array, sd: Array) -> Array:
        """Return the readings' normal log density, rows by values of X."""
        count = self.count[:, None]
        squares = self.within_ss[:, None] + count * (self.w[:, None] - x) ** 2
        return np.asarray(-count * np.log(sd) - squares / (2 * sd**2))


def estimate_sd_constants(
    variable: Measurement,
    function: SdFunction,
    layout: Layout,
    theta: Array,
    weights: Array,
) -> tuple[Array, Array]:
    """Return the constants, and each row's share in their error."""
    readings = variable.readings
    slope = layout.value(theta, variable.block("slope"))
    informative = np.flatnonzero((readings.count > 1) | readings.validated)
    rows = informative[subsample(len(informative), _MOST_ROWS)]
    part = readings.take(rows)
    bias = part.bias_columns @ layout.get(theta, variable.block("bias"))
    repeats = _Repeats(
        w=(part.mean - bias) / slope,
        truth=part.truth,
        count=part.count,
        within_ss=part.within_ss / slope**2,
        weights=weights[rows],
    )
    support = np.clip(variable.support, *_reach(repeats.best))

    def sd(x: Array, constants: Array) -> Array:
        flat = function(np.clip(x.ravel(), *support), constants)
        return np.asarray(np.abs(flat / slope).reshape(x.shape))

    count = len(layout[variable.block("sd_constants")].values)
    constants = _start(repeats, sd, count)
    splines = Splines.covering(repeats.best, support[0], support[1], _SPLINES)
    # The second round centres the nodes on the sds that the first one found.
    for _ in range(2):
        constants, own = _maximize(repeats, sd, constants, splines)
    shares = np.zeros((len(weights), count))
    shares[rows] = own
    signs = _plain_signs(repeats.best, sd, constants)
    return constants * signs, shares * signs


def _reach(w: Array) -> tuple[float, float]:
    return float(w.min() - w.std()), float(w.max() + w.std())


def _plain_signs(x: Array, sd: SdFunction, constants: Array) -> Array:
    """Return -1 for a negative constant whose sign does not matter, and else 1."""
    flips = 1 - 2 * np.eye(len(constants))
    same = [np.allclose(sd(x, constants * flip), sd(x, constants)) for flip in flips]
    return np.where(np.array(same) & (constants < 0), -1.0, 1.0)


def _start(repeats: _Repeats, sd: SdFunction, count: int) -> Array:
    """Fit the scatter as if the best guess of X were exact."""
    validated = ~np.isnan(repeats.truth)
    df = repeats.count - 1 + validated
    squares = repeats.within_ss + repeats.count * (repeats.w - repeats.best) ** 2
    index = subsample(len(df), 2000)

    def loss(constants: Array) -> float:
        size = sd(repeats.best[index], constants)
        value = np.mean(df[index] * np.log(size) + squares[index] / (2 * size**2))
        return float(value) if np.isfinite(value) else 1e100

    typical = np.sqrt(squares.sum() / df.sum())
    level = np.abs(repeats.best).mean()
    sizes = [typical, typical / level, np.log(typical), 0.1 / repeats.best.std()]
    trials = np.reshape(np.meshgrid(*[sizes] * min(count, 4)), (min(count, 4), -1)).T
    first = min((np.resize(trial, count) for trial in trials), key=loss)
    first = np.where(first == 0, 0.01, first)
    found = optimize.minimize(
        lambda ratios: loss(first * ratios), np.ones(count), method="Nelder-Mead"
    )
    if not found.fun < 1e100:
        raise FitError(
            "No values of its constants make the error's sd positive and finite at "
            "all the measurements. Write it in a form such as exp(a + b*X)."
        )
    return np.asarray(first * found.x)


@dataclass
class _Point(OfLikelihood):
    loss: float
    score: Array
    information: Array
    weighted: Array  # the rows' scores


def _maximize(
    repeats: _Repeats, sd: SdFunction, constants: Array, splines: Splines
) -> tuple[Array, Array]:
    """Climb by the scores' outer product; return the constants and the rows' shares."""
    count = len(constants)
    width = sd(repeats.best, constants) / np.sqrt(repeats.count)
    width *= np.isnan(repeats.truth)
    x = repeats.best[:, None] + width[:, None] * _OFFSETS
    lower, upper = splines.support
    outside = np.where((x < lower) | (x > upper), -50.0, 0.0)
    basis = splines(x)
    _, log_weights, on_support = splines.quadrature
    penalty = np.zeros((count + splines.size,) * 2)
    penalty[count:, count:] = _SMOOTHING * splines.roughness.T @ splines.roughness
    # The density's level is arbitrary, so it is pinned.
    penalty[count:, count:] += 1 / splines.size**2
    steps = np.diag(1e-6 * np.maximum(np.abs(constants), 1e-6))

    def evaluate(point: Array) -> _Point:
        own, spline = np.split(point, [count])
        readings = repeats.log_density(x, sd(x, own))
        log = readings + basis @ spline + outside
        prior = on_support @ spline + log_weights
        posterior = special.softmax(log, axis=1)
        rises = [repeats.log_density(x, sd(x, own + h)) - readings for h in steps]
        by_constant = np.einsum("nj,cnj->nc", posterior, rises) / np.diag(steps)
        by_spline = np.einsum("nj,njk->nk", posterior, basis)
        by_spline -= special.softmax(prior) @ on_support
        each = special.logsumexp(log, axis=1) - special.logsumexp(prior)
        value = repeats.weights @ each - point @ penalty @ point / 2
        scores = np.hstack([by_constant, by_spline])
        weighted = by_row(repeats.weights, scores)
        information = weighted.T @ scores + penalty
        information += np.diag(1e-8 * np.diag(information))
        score = weighted.sum(axis=0) - penalty @ point
        loss = -value if np.isfinite(score).all() else np.inf
        return _Point(loss, score, information, weighted)

    mean, variance = repeats.best.mean(), repeats.best.var()
    spline = splines.approximate(lambda t: -((t - mean) ** 2) / (2 * variance))
    start = np.append(constants, spline - spline.mean())
    found = newton(evaluate, start, _ITERATIONS, close=1e-3, whitened=False)
    weighted = found.point.weighted
    centered = weighted - weighted.mean(axis=0)
    shares = solve_scaled(found.point.information, centered.T).T
    return found.x[:count], shares[:, :count]
