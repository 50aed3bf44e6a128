"""A true value from a new outcome, by inverting the prediction interval at true values.

The limits hold the values at which the outcome would not be surprising. With exact
standards that is Eisenhart's t test. With noisy ones, the outcome's own scatter is a
difference of two variances, so the test is averaged over what it may be (Weerahandi,
*Generalized confidence intervals*).
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from meerr._arrays import Array, row_dot, slices
from meerr.arguments import check_alpha, check_count, critical_value
from meerr.checks.finding import REAL
from meerr.data.table import Table
from meerr.errors import InputError, warn
from meerr.prediction.analysis import Analysis
from meerr.prediction.standards import NewOutcomes, Standards

_GRID = 65  # points across the standards' range, and as many at their quantiles
_HALVINGS = 40
_DOUBLINGS = 30  # of the distance from the estimate, before a limit counts as infinite
_NODES = 40  # over the distribution of the estimated variance
_ROWS_AT_ONCE = 1000


def _boundary(holds: Callable[[Array], Array], inside: Array, outside: Array) -> Array:
    """Return points just beyond where a condition stops holding, between two ends."""
    for _ in range(_HALVINGS):
        middle = (inside + outside) / 2
        own = holds(middle)
        inside, outside = np.where(own, middle, inside), np.where(own, outside, middle)
    return outside


@lru_cache(maxsize=1)
def _variance_ratios(df: float) -> tuple[Array, Array]:
    """Return a column of nodes for a variance over its estimate, and their shares."""
    z, shares = special.roots_hermitenorm(_NODES)
    ratios = df / special.chdtri(df, special.ndtr(z).clip(1e-15, 1 - 1e-15))
    return ratios[:, None], shares / shares.sum()


@dataclass(frozen=True)
class _Inversion:
    """Some new outcomes, set against the standards' curve, with an x for each."""

    standards: Standards
    new: NewOutcomes
    alpha: float
    repeats: int

    def _mean(self, x: Array) -> Array:
        return self.standards.curve(self.new.covariates, x)[0]

    def _accepts(self, x: Array) -> Array:
        """Mark the values at which the new outcome is not surprising."""
        standards, covariates = self.standards, self.new.covariates
        mean, gradient = standards.curve(covariates, x)
        of_curve = row_dot(gradient @ standards.fitted.covariance, gradient)
        scatter = standards.scatter(covariates, x)
        estimated = (scatter + standards.blur) * standards.estimates_scatter
        ratios, shares = _variance_ratios(standards.df)
        own = np.maximum(scatter + estimated * (ratios - 1), 0) + self.new.noise
        sd = np.sqrt(own / self.repeats + ratios * of_curve)
        pvalue = 2 * shares @ special.ndtr(-np.abs(self.new.y - mean) / sd)
        return np.asarray(pvalue > self.alpha)

    def _runs_on(self, x: Array, direction: Array) -> Array:
        """Mark the values at which the curve is defined, and has not turned."""
        step = 1e-6 * np.abs(x) + 1e-12 * np.ptp(self.standards.values)
        here, next_ = self._mean(x), self._mean(x + step)
        return np.asarray((next_ - here) * direction >= -1e-14 * np.abs(here))

    def _refuse(self, marked: Array, message: str) -> None:
        if marked.any():
            raise InputError(message.format(rows=self.new.covariates.rows(marked)))

    def _require_slope(self, grid: Array, means: Array) -> None:
        standards, covariates = self.standards, self.new.covariates
        top, bottom = (
            standards.curve(covariates, grid[extreme(means, axis=0)])
            for extreme in (np.argmax, np.argmin)
        )
        gradient = top[1] - bottom[1]
        se = np.sqrt(row_dot(gradient @ standards.fitted.covariance, gradient))
        self._refuse(
            ~(top[0] - bottom[0] > critical_value(self.alpha, standards.df) * se),
            f"The slope in {standards.name} does not differ from zero at alpha="
            f"{self.alpha:g}, so the outcome says nothing of it in {{rows}}. Use more "
            "standards, or a wider range of them.",
        )

    def _estimate(self, grid: Array, means: Array) -> tuple[Array, Array]:
        """Return where the curve meets the outcomes, and its direction there."""
        y, rows, span = self.new.y, np.arange(len(self.new.y)), np.ptp(grid)
        crossed = np.diff(means > y, axis=0)
        self._refuse(crossed.sum(axis=0) > 1, self._not_monotone)
        nearest = np.abs(means - y).argmin(axis=0)
        inside = crossed.any(axis=0)
        cell = np.where(inside, crossed.argmax(axis=0), nearest.clip(0, len(grid) - 2))
        direction = np.sign(means[cell + 1, rows] - means[cell, rows])
        # Beyond the standards, the search runs on from the nearer end.
        start = np.where(inside, grid[cell], grid[nearest])
        beyond = np.select([nearest == 0, nearest == len(grid) - 1], [-span, span])
        end = np.where(inside, grid[cell + 1], start + beyond)
        above = self._mean(start) > y

        def falls_short(x: Array) -> Array:
            same = (self._mean(x) > y) == above
            return np.asarray(same & (inside | self._runs_on(x, direction)))

        estimate = _boundary(falls_short, start, end)
        met = self._mean(estimate)
        self._refuse(
            ~(np.isfinite(met) & ((met > y) != above)) & (self._mean(start) != y),
            "The new outcome is beyond the curve's range in {rows}: over the standards "
            f"the curve runs from {means.min():.4g} to {means.max():.4g}. Leave those "
            "rows out, or add standards that reach them.",
        )
        return estimate, direction

    @property
    def _not_monotone(self) -> str:
        return (
            "The curve is not monotone near the new outcome in {rows}, so several "
            f"values of {self.standards.name} fit it. Use a monotone mean, or only "
            "the standards on one side of the turn."
        )

    def _limit(self, estimate: Array, direction: Array, side: int) -> Array:
        values = self.standards.values

        def holds(x: Array) -> Array:
            return np.asarray(self._runs_on(x, direction) & self._accepts(x))

        inside, outside = estimate, estimate + side * np.ptp(values) / _GRID
        for _ in range(_DOUBLINGS):
            if not (further := holds(outside)).any():
                break
            inside = np.where(further, outside, inside)
            outside = np.where(further, 2 * outside - estimate, outside)
        limit = _boundary(holds, inside, outside)
        runs_on = self._runs_on(limit, direction)
        among = (values.min() < limit) & (limit < values.max())
        self._refuse(~runs_on & among, self._not_monotone)
        return np.where(further | ~runs_on, side * np.inf, limit)

    def solve(self) -> Array:
        """Return the estimates and their limits, (rows, 3)."""
        values, ones = self.standards.values, np.ones(len(self.new.y))
        even = np.linspace(0, 1, _GRID)
        grid = np.union1d(
            values.min() + np.ptp(values) * even, np.quantile(values, even)
        )
        means = np.array([self._mean(x * ones) for x in grid])
        self._require_slope(grid, means)
        estimate, direction = self._estimate(grid, means)
        lower, upper = (self._limit(estimate, direction, side) for side in (-1, 1))
        turns = np.diff(means, axis=0) * direction < 0
        for x in grid if turns.any() else ():
            elsewhere = (x < lower) | (upper < x)
            self._refuse(elsewhere & self._accepts(x * ones), self._not_monotone)
        return np.column_stack([estimate, lower, upper])


def _warn_of_doubts(
    analysis: Analysis, standards: Standards, rows: Table, estimate: Array
) -> None:
    lower, upper = standards.values.min(), standards.values.max()
    if (outside := (estimate < lower) | (estimate > upper)).any():
        warn(
            f"In {rows.rows(outside)}, {standards.name} lies outside the standards' "
            f"range, {lower:.4g} to {upper:.4g}. That is extrapolation."
        )
    if not analysis.fit.converged:
        warn("The fit did not converge, so these limits are in doubt.")
    if analysis.design.problem.sampling.weighted:
        warn(
            "weights= are sampling weights, so these limits take every outcome to have "
            "one sd. If you meant them for precision, leave them out, and fit "
            f'sigma_formula="{standards.name}" or the logs.'
        )
    remedies = {
        "outcome variance": f'Fit sigma_formula="{standards.name}", or transform the '
        "outcome.",
        "outcome shape": "Transform the outcome, or look for a gross error.",
        "mean form": "Use a mean that can bend.",
    }
    for finding in analysis.findings:
        if finding.name in remedies and finding.pvalue < REAL:
            warn(
                f"The check of the {finding.name} fails (p = {finding.pvalue:.1g}), "
                f"and these limits lean on it. {remedies[finding.name]}"
            )
            return


def inverse(
    analysis: Analysis, newdata: Any, alpha: float, repeats: int
) -> pd.DataFrame:
    """Return `meerr.Results.predict_inverse`."""
    alpha, repeats = check_alpha(alpha), check_count("repeats", repeats, 1)
    new, labels, positions = NewOutcomes.read(analysis.record, newdata)
    standards = Standards.of(analysis.record, new.unknown)
    out = np.full((len(labels), 3), np.nan)
    whole = _Inversion(standards, new, alpha, repeats)
    with np.errstate(all="ignore"):
        for part in slices(len(positions), _ROWS_AT_ONCE):
            own = new.take(np.arange(len(positions))[part])
            out[positions[part]] = replace(whole, new=own).solve()
    _warn_of_doubts(analysis, standards, new.covariates, out[positions, 0])
    return pd.DataFrame(out, labels, ["estimate", "lower", "upper"])
