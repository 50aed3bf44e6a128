"""The rows of a study, apart from their measurements, and how they were sampled."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from meerr._arrays import Array, renumbered, take_rows


def _take(values: Array | None, index: Array) -> Array | None:
    return None if values is None else values[index]


LARGEST_SET = 30  # rows of a stratum, beyond which their scores are nearly independent


@dataclass(frozen=True)
class Replicates:
    """A survey's replicate weights."""

    factors: Array  # (n, R), by which each multiplies the sampling weights
    scales: Array  # (R,), of each one's square
    df: float

    def covariance(self, estimates: Array) -> Array:
        """Return the covariance, given the estimates (R, k) under each replicate."""
        centered = estimates - estimates[self.scales > 0].mean(axis=0)
        return np.asarray(self.scales * centered.T @ centered)


@dataclass(frozen=True)
class Sampling:
    """The sampling design. Without clusters, each row is a sampling unit."""

    weights: Array  # (n,), with mean 1
    weighted: bool = False
    cluster: Array | None = None  # (n,), codes that are distinct across strata
    stratum: Array | None = None  # (n,), codes
    # (strata,), counting units whose rows all left the fit, as a domain analysis does
    units: Array | None = None
    # Whether the covariance is that of R's survey, and not of statsmodels' clusters.
    survey: bool = False
    in_domain: bool = True  # whether only units with rows count as degrees of freedom
    # How rows were chosen for validation: within cells (n,), or with these chances.
    cell: Array | None = None
    chance: Array | None = None
    sampled: Array | float = 0.0  # (strata,), the share of each one's population
    centers_lonely: bool = True  # whether a stratum of one unit adds no variance
    replicates: Replicates | None = None
    subject: Array | None = None  # (n,), codes of the rows that share their readings

    @classmethod
    def simple(cls, n: int) -> "Sampling":
        """Return independent rows of equal weight."""
        return cls(np.ones(n))

    @property
    def is_simple(self) -> bool:
        """Whether rows are independent and of equal weight."""
        return not self.weighted and self.units is None and self.replicates is None

    def take(self, index: Array) -> "Sampling":
        """Select rows."""
        weights = self.weights[index]
        if self.weighted and len(weights):
            weights = weights / weights.mean()
        return replace(
            self,
            weights=weights,
            cluster=_take(self.cluster, index),
            stratum=_take(self.stratum, index),
            cell=_take(self.cell, index),
            chance=_take(self.chance, index),
            subject=_take(self.subject, index),
            replicates=self.replicates
            and replace(self.replicates, factors=self.replicates.factors[index]),
        )

    @property
    def subject_weights(self) -> Array:
        """Weights under which each subject counts once, however many rows it has."""
        if self.subject is None:
            return self.weights
        return np.asarray(self.weights / np.bincount(self.subject)[self.subject])

    @property
    def leaders(self) -> Array:
        """Marks one row of each subject."""
        if self.subject is None:
            return np.ones(len(self.weights), bool)
        return np.asarray(~pd.Index(self.subject).duplicated())

    @property
    def states_validation(self) -> bool:
        """Whether the user said how rows were chosen for validation."""
        return self.cell is not None or self.chance is not None

    @property
    def validation_cells(self) -> Array:
        """The codes of the cells within which rows were validated at random."""
        return np.zeros(len(self.weights), int) if self.cell is None else self.cell

    def chances(self, validated: Array) -> Array:
        """Return each row's chance of being validated."""
        if self.chance is not None:
            return self.chance
        cell, once = self.validation_cells, self.leaders
        counts = np.bincount(cell, once)
        shares = np.bincount(cell, validated & once) / np.maximum(counts, 1)
        return np.asarray(shares[cell])

    def unit_of_row(self) -> Array:
        """Return each row's sampling unit, numbered from 0."""
        if self.cluster is None:
            return np.arange(len(self.weights))
        return renumbered(self.cluster)

    def totals(self, values: Array) -> Array:
        """Sum the columns of ``values`` within each sampling unit."""
        if self.cluster is None:
            return values
        unit = self.unit_of_row()
        return np.column_stack([np.bincount(unit, column) for column in values.T])

    def own_totals(self, values: Array) -> Array:
        """Return, for each row, the `totals` of its unit."""
        if self.cluster is None:
            return values
        return np.asarray(self.totals(values)[self.unit_of_row()])


@dataclass(frozen=True)
class Survival:
    """When each row was at risk: after ``entry`` and up to ``time``."""

    entry: Array  # (n,)
    time: Array  # (n,)
    baseline: Array  # (n,), codes of the groups that share a baseline hazard

    def take(self, index: Array) -> "Survival":
        """Select rows."""
        return Survival(self.entry[index], self.time[index], self.baseline[index])


@dataclass(frozen=True)
class Observations:
    """Outcomes and error-free covariates."""

    y: Array  # (n,); a share of the trials for counts, and the event for survival
    features: Array  # (n, f), the mean's error-free covariates
    covariates: Array  # (n, q), of the working density; whitened
    sampling: Sampling
    context: Array  # (n, c), all else that the outcome's model sees of a row

    def take(self, index: Array) -> "Observations":
        """Select rows."""
        return Observations(
            y=self.y[index],
            features=take_rows(self.features, index),
            covariates=take_rows(self.covariates, index),
            sampling=self.sampling.take(index),
            context=take_rows(self.context, index),
        )
