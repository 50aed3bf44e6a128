"""A calibrated prediction rule."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from meerr._arrays import Array, slices, undefined_rows
from meerr.arguments import critical_value
from meerr.design.build import Design
from meerr.design.center import CenterFunction, evaluate_center, require_finite_center
from meerr.design.frames import as_frame
from meerr.design.newdata import Batch, open_batch, read_outcome
from meerr.design.problem import Problem
from meerr.errors import FitError, InputError, warn
from meerr.intervals.regions import Band, Region
from meerr.methods.base import Calibrated
from meerr.methods.policy import Calibration
from meerr.report.summary import Summary, number
from meerr.resources import computing

_ROWS_AT_ONCE = {True: 500_000, False: 4000}  # by whether the shape needs only moments


class PredictionRule:
    """A way to turn new measurements into intervals, made by `Results.calibrate`.

    Attributes
    ----------
    zeta : float
        The half-width. For ``shape="adaptive"`` it counts predictive sds, and for
        ``shape="set"`` it is minus the log of the density at the sets' edge.
    variance : float
        The asymptotic variance v* of ``zeta``, so that ``bse**2 == variance / nobs``.
    bse : float
        The standard error of ``zeta``.
    alpha : float
        One minus the level.
    calibration : str
        The calibration really used.
    shape : str
        The shape of the regions.
    check_pvalue : float
        The p-value of the coverage check, or NaN where no model was checked.
    nobs : int
        The number of training rows.
    """

    def __init__(
        self,
        design: Design,
        calibration: Calibration,
        center: CenterFunction | None,
        recipe: tuple[Any, tuple[Any, ...]],
    ) -> None:
        self._design, self._calibration = design, calibration
        self._center, self._recipe = center, recipe
        request, threshold = calibration.request, calibration.main.threshold
        self.zeta, self.variance = float(threshold.zeta), float(threshold.variance)
        self.alpha, self.shape = request.alpha, request.shape.name
        self.calibration, self.nobs = calibration.used, design.problem.n
        self.bse = float(np.sqrt(self.variance / self.nobs))
        self.check_pvalue = calibration.check.pvalue if calibration.check else np.nan

    def conf_int(self, alpha: float = 0.05) -> tuple[float, float]:
        """Return a confidence interval for ``zeta``.

        Parameters
        ----------
        alpha : float
            One minus the confidence level.

        Returns
        -------
        lower, upper : float
        """
        half = critical_value(alpha) * self.bse
        return float(self.zeta - half), float(self.zeta + half)

    def predict_interval(self, newdata: Any = None) -> pd.DataFrame:
        """Return an interval for each row.

        Parameters
        ----------
        newdata : DataFrame, dict or Series, optional
            Measurements and covariates. The default is the training rows.

        Returns
        -------
        pandas.DataFrame
            ``center``, ``lower`` and ``upper``, on the index of ``newdata``. A row
            with missing values gives NaN.
        """
        if self.shape == "set":
            raise InputError("A set may have several pieces. Use predict_set().")
        batch, center = self._open(newdata)
        values = self._intervals(batch.problem, center, newdata is None)
        if (bad := undefined_rows(values.T)).any():
            raise FitError(
                f"The prediction overflows in {batch.rows(bad)}. Check their values."
            )
        columns = dict(zip(("center", "lower", "upper"), map(batch.restore, values)))
        return pd.DataFrame(columns, batch.labels, copy=False)

    def predict_set(self, newdata: Any = None) -> pd.DataFrame:
        """Return each row's region, a row for each piece.

        Parameters
        ----------
        newdata : DataFrame, dict or Series, optional
            Measurements and covariates. The default is the training rows.

        Returns
        -------
        pandas.DataFrame
            ``lower`` and ``upper``. The index repeats for a row with several pieces.
        """
        batch, center = self._open(newdata)
        absent = np.setdiff1d(np.arange(len(batch.labels)), batch.positions)
        blank = np.full(len(absent), np.nan)
        pieces = [(absent, blank, blank)]
        for rows, region, zeta in self._regions(batch.problem, center, newdata is None):
            lower, upper = self._design.family.snap(*region.bounds(zeta))
            row, piece = np.nonzero(~np.isnan(lower) | (np.arange(lower.shape[1]) == 0))
            pieces.append(
                (batch.positions[rows[row]], lower[row, piece], upper[row, piece])
            )
        position, lower, upper = (np.concatenate(column) for column in zip(*pieces))
        order = np.argsort(position, kind="stable")
        columns = {"lower": lower[order], "upper": upper[order]}
        return pd.DataFrame(columns, batch.labels[position[order]])

    def _outcomes(self, data: Any) -> Array:
        return read_outcome(self._design, data)

    def _open(self, newdata: Any) -> tuple[Batch, Array | None]:
        design, request = self._design, self._calibration.request
        batch = open_batch(design, newdata, request.error_sd)
        if design.gauge.per_row and request.error_sd is None:
            self._warn_of_noisier_rows(batch)
        if self._center is None or not batch.problem.n:
            return batch, None
        frame = design.frame() if newdata is None else as_frame(newdata)
        center = evaluate_center(self._center, frame.iloc[batch.positions])
        require_finite_center(center, batch.labels[batch.positions])
        return batch, center

    def _warn_of_noisier_rows(self, batch: Batch) -> None:
        seen, new = (
            self._design.problem.readings.relative_sd,
            batch.problem.readings.relative_sd,
        )
        if self.shape == "adaptive" or not len(new):
            return
        before, now = np.sqrt(np.mean(seen**2)), np.sqrt(np.mean(new**2))
        if new.min() > seen.max() or (len(new) >= 30 and now > 1.3 * before):
            warn(
                f"These rows are noisier (error sd {now:.3g}) than the training rows "
                f"({before:.3g}), for whose mix the width was set, so they will be "
                "covered less often. Use error_sd= or shape='adaptive'."
            )

    def _intervals(
        self, problem: Problem, center: Array | None, training: bool
    ) -> Array:
        """Return the centres and ends, (3, n)."""
        out = np.empty((3, problem.n))
        for rows, region, zeta in self._regions(problem, center, training):
            assert isinstance(region, Band)
            lower, upper = self._design.family.snap(*region.bounds(zeta))
            out[0, rows], out[1, rows], out[2, rows] = (
                region.center,
                lower[:, 0],
                upper[:, 0],
            )
        return out

    def _regions(
        self, problem: Problem, center: Array | None, training: bool
    ) -> Iterator[tuple[Array, Region, float]]:
        """Yield rows with their regions and threshold, by their number of readings."""
        counts, calibration = problem.readings.count, self._calibration
        for count in np.flatnonzero(np.bincount(counts)):
            with computing("meerr: calibrating"):
                calibrated = calibration.for_count(int(count))
            group = np.flatnonzero(counts == count)
            for part in slices(
                len(group), _ROWS_AT_ONCE[calibrated.shape.from_moments]
            ):
                rows = group[part]
                with computing("meerr: predicting"):
                    whole = training and len(rows) == problem.n
                    region = self._region(calibrated, problem, rows, center, whole)
                yield rows, region, calibrated.threshold.zeta

    def _region(
        self,
        calibrated: Calibrated,
        problem: Problem,
        rows: Array,
        center: Array | None,
        training: bool,
    ) -> Region:
        fit = calibrated.fit
        if center is not None:
            return Band(center[rows])
        if (
            training
            and fit.problem is self._design.problem
            and problem.readings.stated_sd is None
        ):
            return calibrated.shape.region(fit.fitted)
        part = problem if len(rows) == problem.n else problem.take(rows)
        return calibrated.shape.region(fit.forecast(part))

    def _facts(self) -> list[tuple[str, str]]:
        calibration = self._calibration
        names = {"adaptive": "Half-width ζ, in sds", "set": "Threshold ζ, -log density"}
        facts = [
            ("Prediction level", f"{100 * (1 - self.alpha):.6g}%"),
            ("Shape", "own centre" if self._center else self.shape),
            ("Calibration", self.calibration),
        ]
        if calibration.request.error_sd is not None:
            facts.append(("For error sd", number(calibration.request.error_sd)))
        if calibration.count is not None:
            facts.append(("For rows with readings", str(calibration.count)))
        if check := calibration.check:
            facts.append(("Coverage check, p-value", f"{check.pvalue:.3f}"))
            facts.append(
                ("Covered (model says)", f"{check.observed:.3f} ({check.expected:.3f})")
            )
        lower, upper = self.conf_int()
        return [
            *facts[:3],
            (names.get(self.shape, "Half-width ζ"), number(self.zeta)),
            ("Std. error of ζ", number(self.bse) or "undefined"),
            (
                "95% limits of ζ",
                f"{number(lower)} to {number(upper)}" * (self.bse >= 0),
            ),
            ("Variance v*", number(self.variance) or "undefined"),
            *facts[3:],
        ]

    def summary(self) -> Summary:
        """Return a summary of the rule.

        Returns
        -------
        Summary
        """
        formula, notes = self._design.specification.text, self._calibration.notes
        return Summary("Prediction Rule", formula, [self._facts()], notes)

    def __repr__(self) -> str:
        return self.summary().as_text()

    def _repr_html_(self) -> str:
        return self.summary().as_html()

    def __reduce__(self) -> tuple[Any, ...]:
        return _recalibrate, self._recipe


def _recalibrate(results: Any, options: tuple[Any, ...]) -> PredictionRule:
    return results._rule(*options)
