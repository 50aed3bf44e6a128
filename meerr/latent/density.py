"""The distribution of one latent variable, by penalised likelihood on a grid.

Its log density is a spline that is drawn towards a normal's (Efron, *Empirical Bayes
deconvolution estimates*). Covariates tilt it.
"""

from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
from scipy import special
from scipy.interpolate import BSpline

from meerr._arrays import Array, average, by_row, weighted_quantiles
from meerr.core.measurement import Measurement
from meerr.core.offers import Offer
from meerr.core.parameters import Layout
from meerr.errors import FitError, InputError
from meerr.latent.cells import CELLS, WIDE, Cells
from meerr.numerics.newton import OfLikelihood, newton
from meerr.resources import require_memory

_SPLINES = 20
_PENALTIES = 300.0, 30.0, 3.0, 0.3, 0.03  # on the squared third differences
_LEAST_RELIABILITY = 0.1
_ITERATIONS = 60


def likelihoods(
    variable: Measurement,
    layout: Layout,
    theta: Array,
    edges: Array,
    blurred: bool = False,
) -> Array:
    """Return each row's likelihood at each cell of X, up to a factor for the row.

    An error that is finer than a cell is integrated over it, or else ``blurred`` to it.
    """
    x, widths = (edges[1:] + edges[:-1]) / 2, np.diff(edges)
    w, sd = variable.locate(layout, theta)
    readings = variable.readings
    if own := variable.reading_density(layout, theta):
        log = own.log_density(w[:, None], readings.detail, x)
    else:
        profile = variable.sd_profile(layout, theta)
        sds = sd[:, None] * (profile(x) if profile else 1)
        sds = np.maximum(sds, widths[0] / 3 if blurred else 1e-6 * widths.min())
        z = (w[:, None] - x) / sds
        log = np.empty(z.shape)
        for count in np.unique(readings.count):
            rows = readings.count == count
            log[rows] = variable.distribution.of_mean(int(count)).logpdf(z[rows])
        if not blurred and (wide := widths > WIDE * sds).any():
            half, far = (widths / (2 * sds))[wide], np.abs(z[wide])
            inside = special.ndtr(half - far) - special.ndtr(-half - far)
            log[wide] = np.log(inside / (2 * half) + 1e-300)
        log -= np.log(sds)
    return np.asarray(np.exp(log - log.max(axis=1, keepdims=True)))


@dataclass(frozen=True)
class LogSpline:
    """Masses in proportion to ``exp(basis @ a + line * (covariates @ b))``."""

    cells: Cells
    line: Array  # the cells' places, standardised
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
        even: bool = False,
    ) -> "LogSpline":
        """Lay the grid over the measurements, refusing any that tell too little."""
        if Offer.DENSITY not in variable.offers or variable.conditional:
            raise InputError(
                f"The distribution of {variable.name} needs readings with a classical "
                f"error, and it has {variable.description}. Use predict_curve for the "
                "outcome at values of your choice, and cut() with your own breaks."
            )
        w, sd = variable.extent(layout, theta)
        if (reliability := 1 - np.median(sd**2) / w.var()) < _LEAST_RELIABILITY:
            raise InputError(
                f"The readings' reliability is {reliability:.2f}, too low to tell the "
                f"distribution of {variable.name}. Check the error's size, or take "
                "more readings of each subject."
            )
        require_memory(12.0 * len(w) * CELLS, "The distribution")
        slack = 0.01 * np.ptp(w)
        lower, upper = np.clip([w.min() - slack, w.max() + slack], *variable.support)
        if even:
            cells = Cells.even(w, lower, upper)
        else:
            usual = float(np.median(variable.local_sd(layout, theta)))
            cells = Cells.suiting(w, usual, lower, upper)
        middles = (cells.places[1:] + cells.places[:-1]) / 2
        spread = cells.readings.std() * reliability**0.5
        line = (middles - cells.readings.mean()) / spread
        return cls(cells, line, covariates, weights)

    @property
    def edges(self) -> Array:
        """The cells' ends."""
        return self.cells.edges

    @cached_property
    def basis(self) -> Array:
        """The splines at the cells, but for a middle one that sets the level."""
        knots, places = np.arange(-3, _SPLINES + 1) / (_SPLINES - 3), self.cells.places
        every = BSpline(knots, np.eye(_SPLINES), 3)((places[1:] + places[:-1]) / 2)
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
        log = self.basis @ own + np.log(np.diff(self.cells.places) + 1e-300)
        return np.asarray(special.softmax(log + np.outer(tilt, self.line), axis=1))

    def cumulative(self, x: Array) -> Array:
        """Return the population's share below each edge."""
        masses = self.masses(x)
        pooled = masses[0] if len(masses) == 1 else self.weights @ masses
        return np.asarray(np.append(0, np.cumsum(pooled)) / pooled.sum())

    def fit(self, of_readings: Array) -> "Likelihood":
        """Maximise the likelihood, under the penalty with the most evidence."""
        design = np.column_stack([self.basis, np.ones(len(self.line))])
        normal = np.linalg.lstsq(design, -(self.line**2) / 2, rcond=None)[0][:-1]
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


class Likelihood(OfLikelihood):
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

    @cached_property
    def below(self) -> Array:
        """Each row's probability of lying below each edge, given its readings."""
        return np.pad(np.cumsum(self._posterior, axis=1), ((0, 0), (1, 0)))

    @property
    def shares(self) -> Array:
        """The mean of `below`, which follows the readings as their error vanishes."""
        return average(self.below, self.model.weights)

    @property
    def slopes(self) -> Array:
        """The derivatives of `shares` in the parameters, (parameters, edges)."""
        model, posterior = self.model, self._posterior
        weighted = by_row(model.weights / model.weights.sum(), posterior)
        by_spline = model.basis.T * weighted.sum(axis=0)
        by_spline -= (posterior @ model.basis).T @ weighted
        gaps = model.line - (posterior @ model.line)[:, None]
        both = np.vstack([by_spline, model.covariates.T @ (weighted * gaps)])
        return np.pad(np.cumsum(both, axis=1), ((0, 0), (1, 0)))

    def _spread(self, masses: Array) -> Array:
        """Return the total over rows of the sufficient statistics' covariance."""
        model = self.model
        basis, line = model.basis, model.line
        z, weights = model.covariates, model.weights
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

    def under(self, penalty: float) -> "Likelihood":
        """Return the maximum under another penalty."""
        model = replace(self.model, penalty=penalty)
        at = partial(Likelihood, model, self._of_readings)
        return newton(at, self.x, _ITERATIONS, close=1e-4, whitened=False).point


def quantiles(
    variable: Measurement,
    layout: Layout,
    theta: Array,
    weights: Array,
    levels: Array,
    even: bool = False,
) -> Array:
    """Return quantiles of the true values, on the measured scale.

    ``even`` gives those of the spline itself on even cells, as older files need.
    """
    w, sd = variable.locate(layout, theta)
    if not sd.any() and variable.is_calibrated:
        return weighted_quantiles(w, levels, weights)
    none = np.empty((len(w), 0))
    model = LogSpline.covering(variable, layout, theta, none, weights, even)
    found = model.fit(likelihoods(variable, layout, theta, model.edges, even))
    shares = model.cumulative(found.x) if even else found.shares
    return np.asarray(np.interp(levels, shares, model.edges))
