"""From influence and sampling design to covariance, for every estimate and for v*."""

from dataclasses import dataclass

import numpy as np

from meerr._arrays import Array, by_row
from meerr.arguments import two_sided
from meerr.core.influence import Influence
from meerr.core.observations import Sampling
from meerr.inference.leverage import MOST_LEVERAGE

# The power of ``1 - leverage`` that divides a row's influence, by statsmodels' names.
LEVERAGE_POWERS = {"HC0": 0.0, "HC1": 0.0, "HC2": 0.5, "HC3": 1.0}
DEFAULT_KIND = "HC3"


def covariance(influence: Influence, sampling: Sampling) -> Array:
    """Return the sandwich covariance.

    With ``t`` the totals of the ``m`` sampling units of a stratum, it is the sum over
    strata of ``m / (m - 1) * sum((t - mean(t)) (t - mean(t))')``, over ``n**2``
    (Binder, *On the variances of asymptotically normal estimators from complex
    surveys*). Independent rows go without the factor.
    """
    n = len(influence.rows)
    totals = sampling.totals(influence.rows)
    if replicates := sampling.replicates:
        meat = replicates.covariance(
            replicates.factors.T
            @ (totals - np.outer(sampling.weights, totals.mean(axis=0)))
        )
    elif sampling.units is None:
        mean = np.ones(n) @ totals / n
        meat = totals.T @ totals - n * np.outer(mean, mean)
    else:
        stratum = np.zeros(len(totals), int)
        if sampling.stratum is not None:
            stratum[sampling.unit_of_row()] = sampling.stratum
        units = sampling.units
        factor = (1 - sampling.sampled) * units / np.maximum(units - 1, 1)
        sums = np.array([np.bincount(stratum, t, len(units)) for t in totals.T])
        meat = totals.T @ by_row(factor[stratum], totals)
        sums *= (units > 1) | sampling.centers_lonely
        meat -= (sums * factor / units) @ sums.T
    external = sum(own.T @ own for own in influence.external.values())
    return np.asarray(meat / n**2 + external)


def variance(influence: Influence, sampling: Sampling) -> float:
    """Return the `covariance` of one estimate."""
    return max(float(covariance(influence, sampling).item()), 0.0)


def with_leverage(influence: Influence, leverage: Array, power: float) -> Influence:
    """Divide each row's influence by a power of one minus its leverage."""
    kept = 1 - np.clip(leverage, 0, MOST_LEVERAGE)
    return Influence(by_row(kept**-power, influence.rows), influence.external)


def variance_df(influence: Influence, sampling: Sampling) -> float:
    """Return Satterthwaite's degrees of freedom of a `variance`.

    They are few if a handful of units carry most of the influence.
    """
    squares = sampling.totals(influence.rows - influence.rows.mean()) ** 2
    return float(2 * len(squares) * squares.mean() ** 2 / (squares.var() + 1e-300))


def degrees_of_freedom(sampling: Sampling, coefficients: int) -> float:
    """Return the clusters minus strata that hold rows, or the residual freedom."""
    n = len(sampling.weights)
    if sampling.replicates:
        return sampling.replicates.df
    if sampling.units is None:
        return float(n - coefficients)
    design = float(sampling.units.sum() - len(sampling.units))
    if sampling.in_domain:
        strata = 1 if sampling.stratum is None else len(np.unique(sampling.stratum))
        design = max(float(sampling.unit_of_row().max() + 1 - strata), 1.0)
    return design if sampling.cluster is not None else min(design, n - coefficients)


@dataclass(frozen=True)
class SmallSample:
    """A correction of the sandwich for few rows.

    The kinds are those of MacKinnon and White, *Some heteroskedasticity-consistent
    covariance matrix estimators with improved finite sample properties*.
    """

    kind: str  # a key of LEVERAGE_POWERS, or "cluster"
    coefficients: int
    leverage: Array | None = None

    def covariance(self, influence: Influence, sampling: Sampling) -> Array:
        """Return the corrected `covariance`."""
        n = len(influence.rows)
        if self.leverage is not None:
            power = LEVERAGE_POWERS.get(self.kind, 1.0)
            influence = with_leverage(influence, self.leverage, power)
        spent = {"HC1": n, "cluster": n - 1}.get(self.kind)
        factor = 1.0 if spent is None else spent / (n - self.coefficients)
        return factor * covariance(influence, sampling)


def smallest_pvalue(statistics: Array, sampling: Sampling) -> float:
    """Return Bonferroni's p-value for the largest of some t statistics."""
    df = degrees_of_freedom(sampling, 1)
    return float(min(1.0, len(statistics) * two_sided(statistics, df).min()))
