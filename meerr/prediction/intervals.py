"""A calibrated rule, applied to the user's rows."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from meerr._arrays import Array, slices, undefined_rows
from meerr.arguments import Seed, as_seed, check_alpha, critical_value, warn_of_level
from meerr.core.measurement import StatedSds
from meerr.core.offers import Offer
from meerr.core.problem import Problem
from meerr.encoding.center import (
    CenterFunction,
    center_on_training,
    evaluate_center,
    require_finite_center,
)
from meerr.encoding.design import Design
from meerr.encoding.newdata import Batch, new_columns, open_batch
from meerr.errors import FitError, InputError, require_choice, warn
from meerr.estimators.record import Record
from meerr.inference.covariance import covariance, variance_df
from meerr.intervals.calibrations import CALIBRATIONS
from meerr.intervals.policy import Calibration
from meerr.intervals.predictor import Calibrated
from meerr.intervals.regions import SIDES, Interval, Region, Side
from meerr.intervals.request import OwnCenter, Request
from meerr.intervals.shapes import SHAPES
from meerr.prediction.evenness import WorstFifth, worst_fifth
from meerr.resources import computing

ErrorSd = float | Mapping[str, float] | None
_ROWS_AT_ONCE = {True: 125_000, False: 4000}  # by whether a row takes few numbers
# New rows count as noisier if there are enough to tell, and their sd is so much larger.
_ENOUGH_ROWS = 30
_NOISIER = 1.3
_LEAST_DF = 4.0


@dataclass(frozen=True)
class IntervalOptions:
    """The arguments of ``calibrate``, checked."""

    alpha: float
    calibration: str = "auto"
    shape: str = "constant"
    side: Side = "both"
    center: CenterFunction | None = None
    error_sd: StatedSds | None = None
    seed: int = 0

    @classmethod
    def check(
        cls,
        design: Design,
        alpha: float,
        *,
        calibration: str = "auto",
        shape: str = "constant",
        side: Side = "both",
        center: CenterFunction | None = None,
        error_sd: ErrorSd = None,
        random_state: Seed = 0,
    ) -> "IntervalOptions":
        """Validate the arguments as the user gave them."""
        require_choice("calibration", calibration, ["auto", *CALIBRATIONS])
        require_choice("shape", shape, SHAPES)
        require_choice("side", side, SIDES)
        return cls(
            alpha=check_alpha(alpha),
            calibration=calibration,
            shape=shape,
            side=side,
            center=center,
            error_sd=design.measurements.stated_sds(error_sd),
            seed=as_seed(random_state),
        )


class IntervalRule:
    """Turns rows into regions."""

    def __init__(self, record: Record, options: IntervalOptions) -> None:
        self.design = record.design
        self.options = options
        self._record = record
        center = None
        if options.center is not None:
            center = OwnCenter(*center_on_training(self.design, options.center))
        shape = replace(SHAPES[options.shape], side=options.side)
        error_sd, seed = options.error_sd, options.seed
        learns = self.design.scope.dialect.version > 3
        request = Request(options.alpha, shape, center, error_sd, None, seed, learns)
        with computing("meerr: calibrating"):
            predictors = [fit.predictor for fit in record.fits]
            self.calibration = Calibration(predictors, request, options.calibration)

    def announced(self) -> "IntervalRule":
        """Give the rule's warnings, and return it."""
        warn_of_level(self.options.alpha)
        for note in self.calibration.notes:
            warn(note)
        return self

    def zeta_limits(self, alpha: float) -> tuple[float, float]:
        """Return confidence limits for the threshold."""
        problem, threshold = self.design.problem, self.calibration.main.threshold
        record, influence = self._record, threshold.influence
        center = threshold.zeta
        variance = threshold.variance / problem.n
        df = record.estimates.df
        if record.settings.use_t and influence is not None:
            # The limits are for the population's threshold, which needs no allowance.
            center -= threshold.allowance
            variance = covariance(influence, problem.sampling).item()
            df = min(df, max(variance_df(influence, problem.sampling), _LEAST_DF))
        half = critical_value(alpha, df) * np.sqrt(variance)
        lower = center - half
        if self.options.side == "both" and self.options.shape != "set":
            lower = np.maximum(lower, 0)
        return float(lower), float(np.maximum(center + half, threshold.zeta))

    def intervals(self, newdata: Any) -> pd.DataFrame:
        """Return each row's centre and limits."""
        if self.options.shape == "set":
            raise InputError("A set may have several pieces. Use predict_set().")
        batch, center = self._open(newdata)
        values = self.ends(batch.problem, center, training=newdata is None)
        finite = [True, self.options.side != "upper", self.options.side != "lower"]
        if (bad := undefined_rows(values[finite].T)).any():
            raise FitError(
                f"The prediction overflows in {batch.rows(bad)}. Check their values."
            )
        columns = zip(("center", "lower", "upper"), map(batch.in_user_order, values))
        return pd.DataFrame(dict(columns), batch.labels, copy=False)

    def sets(self, newdata: Any) -> pd.DataFrame:
        """Return the limits of each piece of each row's region."""
        batch, center = self._open(newdata)
        absent = np.setdiff1d(np.arange(len(batch.labels)), batch.positions)
        blank = np.full(len(absent), np.nan)
        pieces = [(absent, blank, blank)]
        for rows, region, zeta in self._regions(batch.problem, center, newdata is None):
            lower, upper = batch.problem.family.snap(*region.bounds(zeta))
            row, piece = np.nonzero(~np.isnan(lower) | (np.arange(lower.shape[1]) == 0))
            places = batch.positions[rows[row]]
            pieces.append((places, lower[row, piece], upper[row, piece]))
        position, lower, upper = (np.concatenate(column) for column in zip(*pieces))
        order = np.argsort(position, kind="stable")
        columns = {"lower": lower[order], "upper": upper[order]}
        return pd.DataFrame(columns, batch.labels[position[order]])

    @cached_property
    def covered(self) -> Array:
        """Marks the training rows inside the regions that they are given."""
        problem = self.design.problem
        batch, center = self._open(None)
        covered = np.empty(problem.n)
        for rows, region, zeta in self._regions(batch.problem, center, training=True):
            covered[rows] = region.covers(problem.y[rows], zeta, problem.family)
        return covered

    @cached_property
    def worst_fifth(self) -> WorstFifth | None:
        """The least covered fifth of training rows, by a reading or by their mean."""
        design, problem = self.design, self.design.problem
        seen = Offer.VALUE in problem.outcome.offers and self.options.error_sd is None
        if not seen or (problem.family.support[1] == 1 and not self.counts_trials):
            return None
        readings = zip(design.measurements.readers, problem.measurement.latents)
        orders = {r.mean_label: v.readings.mean for r, v in readings if not v.levels}
        with computing("meerr: predicting"):
            orders["predicted mean"] = self._record.fit.predictor.fitted.mean
        return worst_fifth(self.covered, orders, self.options.alpha, problem.sampling)

    @property
    def counts_trials(self) -> bool:
        """Whether the outcomes are shares of some trials."""
        return bool(np.ndim(self.design.problem.outcome.precision))

    def _open(self, newdata: Any) -> tuple[Batch, Array | None]:
        design, function = self.design, self.options.center
        batch = open_batch(design, newdata, self.options.error_sd)
        if self.options.shape == "constant" or self.options.shape == "shortest":
            self._warn_of_noisier_rows(batch.problem)
        if function is None or not batch.problem.n:
            return batch, None
        training = newdata is None
        frame = design.frame() if training else new_columns(design, newdata).to_frame()
        center = evaluate_center(function, frame.iloc[batch.positions])
        require_finite_center(center, batch.labels[batch.positions])
        return batch, center

    def _warn_of_noisier_rows(self, problem: Problem) -> None:
        training = self.design.problem.measurement.variables
        readers = self.design.measurements.readers
        variables = problem.measurement.variables
        for reader, old, variable in zip(readers, training, variables):
            if not reader.per_row or variable.stated_sd is not None or not problem.n:
                continue
            seen, new = old.readings.relative_sd, variable.readings.relative_sd
            before, now = np.sqrt(np.mean(seen**2)), np.sqrt(np.mean(new**2))
            on_average = len(new) >= _ENOUGH_ROWS and now > _NOISIER * before
            if new.min() > seen.max() or on_average:
                warn(
                    f"These rows are noisier (error sd {now:.3g}) than the training "
                    f"rows ({before:.3g}), for whose mix the width was set, so they "
                    "will be covered less often. Use error_sd= or shape='adaptive'."
                )

    def ends(
        self, problem: Problem, center: Array | None = None, *, training: bool = False
    ) -> Array:
        """Return the centres and limits, (3, n)."""
        out = np.empty((3, problem.n))
        for rows, region, zeta in self._regions(problem, center, training):
            assert isinstance(region, Interval)
            lower, upper = problem.family.snap(*region.bounds(zeta))
            at = slice(None) if len(rows) == problem.n else rows
            out[:, at] = region.outcome(0.0), lower[:, 0], upper[:, 0]
        return out

    def _regions(
        self, problem: Problem, center: Array | None, training: bool
    ) -> Iterator[tuple[Array, Region, float]]:
        """Yield rows with their regions and threshold, by their number of readings."""
        counts = problem.counts
        for count in np.flatnonzero(np.bincount(counts)):
            with computing("meerr: calibrating"):
                calibrated = self.calibration.for_count(int(count))
            group = np.flatnonzero(counts == count)
            light = calibrated.shape.from_moments and calibrated.predictor.is_light
            whole = light and training and len(group) == problem.n
            size = len(group) if whole else _ROWS_AT_ONCE[light]
            for part in slices(len(group), size):
                rows = group[part]
                with computing("meerr: predicting"):
                    if center is not None:
                        region: Region = self.calibration.request.about(center[rows])
                    else:
                        region = self._region(calibrated, problem, rows, training)
                yield rows, region, calibrated.threshold.zeta

    def _region(
        self, calibrated: Calibrated, problem: Problem, rows: Array, training: bool
    ) -> Region:
        predictor = calibrated.predictor
        whole = len(rows) == problem.n
        same_rows = training and predictor.problem.n == problem.n
        as_fitted = same_rows and self.options.error_sd is None
        if whole and as_fitted:
            return calibrated.shape.region(predictor.fitted)
        return calibrated.shape.region(
            predictor.predictive(problem if whole else problem.take(rows))
        )
