"""The distribution of one latent variable, by penalised likelihood on a grid.

Its log density is a spline that is drawn towards a normal's (Efron, *Empirical Bayes
deconvolution estimates*). Covariates tilt it.
"""

from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
from scipy import special
from scipy.interpolate import BSpline

from meerr._arrays import Array, by_row
from meerr.core.measurement import Measurement
from meerr.core.offers import Offer
from meerr.core.parameters import Layout
from meerr.errors import FitError, InputError
from meerr.numerics.newton import newton
from meerr.resources import require_memory

_CELLS = 120
_SPLINES = 20
_PENALTIES = 300.0, 30.0, 3.0, 0.3, 0.03  # on the squared third differences
_LEAST_RELIABILITY = 0.1
_ITERATIONS = 60


def likelihoods(
    variable: Measurement, layout: Layout, theta: Array, edges: Array
) -> Array:
    """Return each row's likelihood at each cell of X, up to a factor for the row."""
    x, step = (edges[1:] + edges[:-1]) / 2, edges[1] - edges[0]
    w, sd = variable.locate(layout, theta)
    readings = variable.readings
    if own := variable.reading_density(layout, theta):
        log = own.log_density(w[:, None], readings.detail, x)
    else:
        profile = variable.sd_profile(layout, theta)
        # An error finer than the grid still has to reach its own cell.
        sds = np.maximum(sd[:, None] * (profile(x) if profile else 1), step / 3)
        z = (w[:, None] - x) / sds
        log = np.empty(z.shape)
        for count in np.unique(readings.count):
            rows = readings.count == count
            log[rows] = variable.distribution.of_mean(int(count)).logpdf(z[rows])
        log -= np.log(sds)
    return np.asarray(np.exp(log - log.max(axis=1, keepdims=True)))


@dataclass(frozen=True)
class LogSpline:
    """Masses in proportion to ``exp(basis @ a + line * (covariates @ b))``."""

    edges: Array
    line: Array  # the cells' midpoints, standardised
    covariates: Array  # (n, q), whitened
    weights: Array
    penalty: float = _PENALTIES[0]

    @classmethod
    def covering(
        cls,
        variable: Measurement,
        layout: Layout,
        theta: Array,
        covariates: Array,
        weights: Array,
    ) -> "LogSpline":
        """Lay the grid over the measurements, refusing any that tell too little."""
        if Offer.DENSITY not in variable.offers or variable.conditional:
            raise InputError(
                f"The distribution of {variable.name} needs readings with a classical "
                f"error, and it has {variable.description}."
            )
        w, sd = variable.extent(layout, theta)
        if (reliability := 1 - np.median(sd**2) / w.var()) < _LEAST_RELIABILITY:
            raise InputError(
                f"The readings' reliability is {reliability:.2f}, too low to tell the "
                f"distribution of {variable.name}. Check the error's size, or take "
                "more readings of each subject."
            )
        require_memory(6.0 * len(w) * _CELLS, "The distribution")
        slack = 0.01 * np.ptp(w)
        lower, upper = np.clip([w.min() - slack, w.max() + slack], *variable.support)
        edges = np.linspace(lower, upper, _CELLS + 1)
        line = ((edges[1:] + edges[:-1]) / 2 - w.mean()) / (w.std() * reliability**0.5)
        return cls(edges, line, covariates, weights)

    @cached_property
    def basis(self) -> Array:
        """The splines at the cells, but for a middle one that sets the level."""
        knots = np.arange(-3, _SPLINES + 1) / (_SPLINES - 3)
        every = BSpline(knots, np.eye(_SPLINES), 3)((np.arange(_CELLS) + 0.5) / _CELLS)
        return np.asarray(np.delete(every, _SPLINES // 2, axis=1))

    @cached_property
    def roughness(self) -> Array:
        """The matrix whose product with the parameters, squared, is the penalty."""
        third = np.delete(np.diff(np.eye(_SPLINES), 3, axis=0), _SPLINES // 2, axis=1)
        return np.asarray(
            np.pad(self.penalty**0.5 * third, ((0, 0), (0, self.covariates.shape[1])))
        )

    def masses(self, x: Array) -> Array:
        """Return them for each row, or as one row if there are no covariates."""
        own, slopes = np.split(x, [_SPLINES - 1])
        tilt = self.covariates @ slopes if len(slopes) else np.zeros(1)
        return np.asarray(
            special.softmax(self.basis @ own + np.outer(tilt, self.line), axis=1)
        )

    def cumulative(self, x: Array) -> Array:
        """Return the population's share below each edge."""
        masses = self.masses(x)
        pooled = masses[0] if len(masses) == 1 else self.weights @ masses
        return np.asarray(np.append(0, np.cumsum(pooled)) / pooled.sum())

    def fit(self, of_readings: Array) -> "Likelihood":
        """Maximise the likelihood, under the penalty with the most evidence."""
        design = np.column_stack([self.basis, np.ones(_CELLS)])
        normal = np.linalg.lstsq(design, -(self.line**2) / 2)[0][:-1]
        x = np.append(normal, np.zeros(self.covariates.shape[1]))
        fits = []
        for penalty in _PENALTIES:
            at = partial(Likelihood, replace(self, penalty=penalty), of_readings)
            found = newton(at, x, _ITERATIONS, close=1e-6, whitened=False)
            if found.converged:
                x = found.x
                fits.append(found.point)
        if not fits:
            raise FitError(
                "The distribution of the true values could not be fitted. Look for "
                "wild readings, and check the error's size."
            )
        return max(fits, key=lambda fit: fit.evidence)


class Likelihood:
    """The readings' penalised likelihood at some parameters."""

    def __init__(self, model: LogSpline, of_readings: Array, x: Array) -> None:
        self.model = model
        self.x = x
        self._of_readings = of_readings
        self._prior = model.masses(x)
        joint = self._prior * of_readings
        each = joint.sum(axis=1) + 1e-300
        self._posterior = by_row(1 / each, joint)
        rough = model.roughness @ x
        self.loss = float(rough @ rough / 2 - model.weights @ np.log(each))
        gaps = self._posterior - self._prior
        own = [gaps @ model.basis, by_row(gaps @ model.line, model.covariates)]
        self.rows = by_row(model.weights, np.hstack(own))
        self.score: Array = self.rows.sum(axis=0) - rough @ model.roughness

    def _spread(self, masses: Array) -> Array:
        """Return the total over rows of the sufficient statistics' covariance."""
        model = self.model
        basis, line, z, weights = (
            model.basis,
            model.line,
            model.covariates,
            model.weights,
        )
        masses = np.broadcast_to(masses, self._posterior.shape)
        means = np.hstack([masses @ basis, by_row(masses @ line, z)])
        crossed = by_row(line, basis).T @ (masses.T @ by_row(weights, z))
        squares = np.block(
            [
                [basis.T @ by_row(weights @ masses, basis), crossed],
                [crossed.T, z.T @ by_row(weights * (masses @ line**2), z)],
            ]
        )
        return np.asarray(squares - means.T @ by_row(weights, means))

    @cached_property
    def information(self) -> Array:
        """Minus the Hessian."""
        rough = self.model.roughness
        return np.asarray(
            self._spread(self._prior) - self._spread(self._posterior) + rough.T @ rough
        )

    @property
    def evidence(self) -> float:
        """Laplace's log marginal likelihood, with the penalty read as a prior."""
        prior = len(self.model.roughness) * np.log(self.model.penalty)
        return float((prior - np.linalg.slogdet(self.information)[1]) / 2 - self.loss)

    def under(self, penalty: float) -> Array:
        """Return the parameters that another penalty would give."""
        at = partial(
            Likelihood, replace(self.model, penalty=penalty), self._of_readings
        )
        return newton(at, self.x, _ITERATIONS, close=1e-4, whitened=False).x

    def distance(self, step: Array) -> float:
        """Return a step's squared length, in standard errors."""
        return float(step @ self.score)


def quantiles(
    variable: Measurement, layout: Layout, theta: Array, weights: Array, levels: Array
) -> Array:
    """Return quantiles of the true values, on the measured scale."""
    w, sd = variable.locate(layout, theta)
    if not sd.any() and variable.is_calibrated:
        if np.ptp(weights) > 0:
            return np.asarray(
                np.quantile(w, levels, weights=weights, method="inverted_cdf")
            )
        return np.asarray(np.quantile(w, levels))
    model = LogSpline.covering(variable, layout, theta, np.empty((len(w), 0)), weights)
    found = model.fit(likelihoods(variable, layout, theta, model.edges))
    return np.asarray(np.interp(levels, model.cumulative(found.x), model.edges))
