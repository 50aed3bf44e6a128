"""What estimators ask of a measurement. Its kinds are in `meerr.measurement`."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from typing import ClassVar, Self

import numpy as np

from meerr._arrays import Array, take_rows
from meerr.core.offers import Offer
from meerr.core.parameters import Layout
from meerr.core.stage import Stage
from meerr.distributions.error import ErrorDistribution, NormalError

# For each measured variable, the sd of one reading in new rows, if it is stated.
StatedSds = tuple[float | None, ...]


@dataclass(frozen=True)
class Readings:
    """What each row's readings of one variable amount to."""

    mean: Array  # (n,)
    count: Array  # (n,), readings present
    within_ss: Array  # (n,), sum of squares about the row's mean
    contrast: Array  # (n,), the first two readings' difference over sqrt(2), or NaN
    relative_sd: Array  # (n,), an sd column, or ones
    bias_columns: Array  # (n, k)
    truth: Array  # (n,), NaN unless the row is validated
    by_power: Array  # (n, 2) or (n, 0): mean's and within_ss's slopes in the power
    detail: Array  # (n, j), whatever else a kind of measurement keeps

    @classmethod
    def plain(
        cls, value: Array, truth: Array | float = np.nan, detail: Array | None = None
    ) -> "Readings":
        """Return one value for each row, with no replicates and no covariates."""
        n, none = len(value), np.empty((len(value), 0))
        return cls(
            mean=value,
            count=np.ones(n, int),
            within_ss=np.zeros(n),
            contrast=np.full(n, np.nan),
            relative_sd=np.ones(n),
            bias_columns=none,
            truth=np.broadcast_to(truth, n),
            by_power=none,
            detail=none if detail is None else detail,
        )

    def take(self, index: Array) -> "Readings":
        """Select rows."""
        columns = (getattr(self, field.name) for field in fields(self))
        return Readings(*(take_rows(column, index) for column in columns))

    @property
    def validated(self) -> Array:
        """Marks the rows whose true value is known."""
        return np.asarray(~np.isnan(self.truth))

    @property
    def repeats(self) -> bool:
        """Whether replicates or validated rows reveal the error's variance."""
        return bool((self.count > 1).any() or self.validated.any())


class ReadingDensity(ABC):
    """``f(w | x)``, for readings that are not X plus an error."""

    @abstractmethod
    def log_density(self, w: Array, detail: Array, x: Array) -> Array:
        """Return it for rows (r, 1), with their `Readings.detail`, at nodes (J,)."""

    @abstractmethod
    def possible(self, detail: Array, x: Array) -> Array:
        """Return, for one row, each possible reading's probability at nodes, (J, M)."""

    def setting(self, detail: Array) -> Array:
        """Return the part of the rows' detail on which `possible` depends."""
        return detail


@dataclass(frozen=True, kw_only=True)
class Measurement(ABC):
    """One variable's readings in some rows, and how they arise from its true value."""

    name: str
    readings: Readings
    support: tuple[float, float] = (-np.inf, np.inf)  # where X is taken to lie
    # The error's distribution, or for other readings what spaces the nodes.
    distribution: ErrorDistribution = NormalError()
    stated_sd: float | Array | None = None  # of one reading, overriding the model's
    tied: bool = False  # whether the error's variance is a multiple of the outcome's
    selected: bool = False  # whether rows were validated with unequal chances
    power: float | None = None  # an estimated Box-Cox power, as the readings have it
    pivot: float = 1.0  # the reading whose value and slope a change of power holds

    # Whether it gives X's distribution given the readings, so that X needs no density.
    conditional: ClassVar[bool] = False
    margin: ClassVar[float] = 2.0  # error sds, by which X may lie beyond the readings

    @property
    @abstractmethod
    def offers(self) -> frozenset[Offer]:
        """What it can do for an estimator."""

    @property
    @abstractmethod
    def description(self) -> str:
        """Completes "X has ..."."""

    @abstractmethod
    def locate(self, layout: Layout, theta: Array) -> tuple[Array, Array]:
        """Return each row's measurement on the scale of X, and the sd of its error."""

    @property
    def levels(self) -> int | None:
        """The number of levels, if the true value is a category."""
        return None

    @property
    def exact(self) -> Array:
        """Marks the rows whose true value a model of the outcome may take as given.

        Rows that were validated for their values are no sample from that model.
        """
        return np.asarray(self.readings.validated & (not self.selected))

    @property
    def is_calibrated(self) -> bool:
        """Whether `locate` and its sd are enough to predict the true value."""
        return Offer.DENSITY in self.offers

    @property
    def is_composite(self) -> bool:
        """Whether its reading is made from items that differ."""
        return False

    def with_every_reading(self) -> "Measurement":
        """Return the rows as if the readings that only inform the error measured X."""
        return self

    def as_outcome(self, y: Array, layout: Layout, theta: Array) -> Array:
        """Put outcomes that it measures on the scale that ``theta`` gives."""
        return y

    def predictors(self) -> Array | None:
        """Return the readings as columns of a regression, if their mean will not do."""
        return None

    def unbiased_weights(self, layout: Layout, theta: Array) -> Array:
        """Return weights on the `levels` whose mean, given the true one, marks it."""
        raise NotImplementedError

    def likelihoods(self, layout: Layout, theta: Array) -> tuple[Array, Array]:
        """Return the readings' probability at each level, and what it depends on."""
        raise NotImplementedError

    def block(self, kind: str) -> str:
        """Return the name of one of this variable's parameter blocks."""
        return f"{kind}:{self.name}"

    def size_is_open(self, layout: Layout) -> bool:
        """Whether the outcome must help to estimate the error's variance."""
        return self.tied or layout.has_role(self.block("error"), "in_score")

    def with_readings(self, **changes: Array) -> Self:
        """Return the rows with some fields of their `Readings` replaced."""
        return replace(self, readings=replace(self.readings, **changes))

    def take(self, index: Array) -> Self:
        """Select rows."""
        sd = self.stated_sd
        sd = sd[index] if isinstance(sd, np.ndarray) and sd.ndim else sd
        return replace(self, readings=self.readings.take(index), stated_sd=sd)

    def estimate(self, stage: Stage) -> Array:
        """Estimate its own parameters. Return the validated rows' errors, else NaN."""
        return np.full(len(self.readings.mean), np.nan)

    def settled(self, layout: Layout, theta: Array) -> tuple[Layout, Array]:
        """Return the layout and ``theta`` with what follows from its first stage."""
        return layout, theta

    def face_value(self, layout: Layout) -> Array:
        """Return what an analyst who ignores the error would take for X."""
        return self.locate(layout, layout.start)[0]

    def extent(self, layout: Layout, theta: Array) -> tuple[Array, Array]:
        """Return `locate`, as far as it can be known before X has a support."""
        return self.locate(layout, theta)

    def holds(self, x: Array, layout: Layout) -> bool:
        """Whether the readings have a distribution at all these values of X.

        The first of them is a typical one.
        """
        return True

    def reading_density(self, layout: Layout, theta: Array) -> ReadingDensity | None:
        """Return the readings' density, unless it is that of `distribution` about X."""
        return None

    def sd_profile(
        self, layout: Layout, theta: Array
    ) -> Callable[[Array], Array] | None:
        """Return the factor by which the error's sd changes with X, if it does."""
        return None

    def on_design_scale(self, x: Array, layout: Layout, theta: Array) -> Array:
        """Turn X as ``theta`` has it into X as the mean was encoded."""
        return x

    def placed_at(self, w: Array, layout: Layout, theta: Array) -> Self:
        """Return the rows with the readings that `locate` would turn into ``w``."""
        return self.with_readings(mean=w)

    def variance(self, layout: Layout, theta: Array) -> float:
        """Return the error variance of a reading whose ``relative_sd`` is 1, or NaN."""
        return np.nan

    def reliability(self, spread: float, noise: float) -> float:
        """Return the reliability, given the readings' and the error's variance."""
        return 1 - noise / spread

    def local_sd(self, layout: Layout, theta: Array) -> Array:
        """Return the sd of each row's error, were its true value its measurement."""
        w, sd = self.locate(layout, theta)
        profile = self.sd_profile(layout, theta)
        return sd if profile is None else sd * profile(w)

    def noisier(self, factor: Array | float) -> Self:
        """Return the rows with their error sds taken to be so many times as large."""
        relative_sd = self.readings.relative_sd * factor
        return self.with_readings(relative_sd=relative_sd)

    def with_sd(self, sd: Array, layout: Layout, theta: Array) -> Self:
        """Return the rows with the errors that `locate` would give as ``sd``."""
        unit = replace(self, stated_sd=1.0).locate(layout, theta)[1]
        return replace(self, stated_sd=sd / unit)


@dataclass(frozen=True)
class Pair:
    """Two measured variables whose errors correlate when they are read together."""

    first: int
    second: int
    block: str
    relative: Array  # (n,), a column of correlations, or ones
    overlap: Array  # (n,), readings taken together over the counts' geometric mean
    # (n, 3), of those readings about their means: each one's squares, then products
    products: Array

    def take(self, index: Array) -> "Pair":
        """Select rows."""
        by_row = self.relative[index], self.overlap[index], self.products[index]
        return Pair(self.first, self.second, self.block, *by_row)


@dataclass(frozen=True)
class MeasurementModel:
    """The latent covariates, then the outcome if that is measured with error too."""

    variables: tuple[Measurement, ...]
    pairs: tuple[Pair, ...] = ()
    of_outcome: bool = False
    external: "MeasurementModel | None" = None  # the rows of a separate study

    @property
    def latents(self) -> tuple[Measurement, ...]:
        """The latent covariates."""
        return self.variables[:-1] if self.of_outcome else self.variables

    @property
    def first(self) -> Measurement:
        """The first latent covariate, which is usually the only one."""
        return self.variables[0]

    @property
    def validated(self) -> Array:
        """Marks the rows in which every true value is known."""
        return np.asarray(np.all([v.readings.validated for v in self.variables], 0))

    @property
    def partly_validated(self) -> Array:
        """Marks the rows in which some true value is known."""
        return np.asarray(np.any([v.readings.validated for v in self.variables], 0))

    @property
    def is_calibrated(self) -> bool:
        """Whether all readings are measurements with an sd, and some of a covariate."""
        return bool(self.latents) and all(v.is_calibrated for v in self.variables)

    @property
    def outcome_error_correlates(self) -> bool:
        """Whether the outcome's error correlates with a covariate's."""
        return any(pair.second == len(self.latents) for pair in self.pairs)

    def take(self, index: Array) -> "MeasurementModel":
        """Select rows."""
        return replace(
            self,
            variables=tuple(variable.take(index) for variable in self.variables),
            pairs=tuple(pair.take(index) for pair in self.pairs),
        )

    def each(
        self, change: Callable[[int, Measurement], Measurement]
    ) -> "MeasurementModel":
        """Return the model with ``change(position, variable)`` for each variable."""
        changed = (change(k, variable) for k, variable in enumerate(self.variables))
        return replace(self, variables=tuple(changed))

    def unvalidated(self) -> "MeasurementModel":
        """Return the rows as they would be had none been validated."""
        unknown = np.broadcast_to(np.nan, len(self.first.readings.mean))
        return self.each(lambda _, variable: variable.with_readings(truth=unknown))

    def restated(self, sds: StatedSds | None, count: int | None) -> "MeasurementModel":
        """Return the rows as read by other devices, or another number of times."""

        def restate(k: int, variable: Measurement) -> Measurement:
            if sds is not None and sds[k] is not None:
                variable = replace(variable, stated_sd=sds[k])
            if count is None or k:
                return variable
            counts = np.full(len(variable.readings.count), count)
            return variable.with_readings(count=counts)

        return self.each(restate)

    def outcome_noise(self, layout: Layout, theta: Array) -> Array | float:
        """Return the variance that measurement adds to each row's outcome."""
        if not self.of_outcome:
            return 0.0
        return self.variables[-1].locate(layout, theta)[1] ** 2

    def unbiased_outcome(self, y: Array, layout: Layout, theta: Array) -> Array:
        """Return outcomes whose mean is that of the true ones."""
        if not self.of_outcome or not (variable := self.variables[-1]).levels:
            return y
        return variable.unbiased_weights(layout, theta)[:, 1]

    def measure(self, layout: Layout, theta: Array) -> tuple[Array, Array]:
        """Return all measurements (n, d), and their errors' covariance.

        The covariance is (n, d, d), or (1, d, d) if it is the same in every row.
        """
        located = [variable.locate(layout, theta) for variable in self.variables]
        sds = [sd for _, sd in located]
        shares = [pair.relative * pair.overlap for pair in self.pairs]
        same = all((column == column[:1]).all() for column in (*sds, *shares))
        rows = slice(0, 1) if same else slice(None)
        sd = np.column_stack([column[rows] for column in sds])
        covariance = sd[:, :, None] * sd[:, None] * np.eye(len(sds))
        for pair, share in zip(self.pairs, shares):
            j, k = pair.first, pair.second
            slopes = [self.variables[i].block("slope") for i in (j, k)]
            sign = np.sign(theta[layout.marks(*slopes)].prod())
            correlation = sign * layout.value(theta, pair.block) * share[rows]
            covariance[:, j, k] = correlation * sd[:, j] * sd[:, k]
            covariance[:, k, j] = covariance[:, j, k]
        return np.column_stack([w for w, _ in located]), covariance
