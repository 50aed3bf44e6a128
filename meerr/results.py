"""The results of a fit."""

import copy
import os
from types import SimpleNamespace
from typing import Any

import numpy as np
import pandas as pd

from meerr import figures
from meerr.arguments import as_seed, check_alpha, check_error_sd, warn_of_level
from meerr.design.center import CenterFunction, center_on_training
from meerr.design.newdata import Batch, open_batch
from meerr.errors import FitError, InputError, MeerrError, require_choice, warn
from meerr.inference import WaldInference
from meerr.intervals.shapes import SHAPES
from meerr.methods.base import OwnCenter, Request
from meerr.methods.calibrations import CALIBRATIONS
from meerr.methods.policy import Calibration
from meerr.methods.record import Record
from meerr.report import cautions, facts
from meerr.report.summary import Summary
from meerr.resources import computing
from meerr.rule import PredictionRule
from meerr.storage import archive, snapshot


class Results(WaldInference):
    """A fitted measurement-error model, made by `MeasurementErrorModel.fit`.

    Attributes
    ----------
    model : MeasurementErrorModel
    method : str
    nobs : int
        The number of rows used.
    converged : bool
    error_sd : float
        The sd of one reading's error; for an sd column, the root mean square.
    reliability : float
        The share of the variance of a row's mean reading that is not error.
    """

    def __init__(self, model: Any, record: Record) -> None:
        super().__init__(record.params, record.covariance)
        self.model, self._record = copy.copy(model), record
        # statsmodels' summary_col reads the names there, and they depend on the method.
        self.model.data = SimpleNamespace(param_names=list(record.params.index))
        self._design, self._fit = record.design, record.fits[0]
        self.method, self.nobs = self._fit.name, self._design.problem.n
        self.converged = bool(self._fit.converged)
        theta = record.measured_theta
        self.error_sd = np.nan if theta is None else facts.error_sd(self._design, theta)
        self.reliability = (
            np.nan if theta is None else facts.reliability(self._design, theta)
        )
        self._rules: dict[tuple[Any, ...], PredictionRule] = {}

    @property
    def fittedvalues(self) -> pd.Series:
        """`predict` for the training rows."""
        return self.predict()

    @property
    def resid(self) -> pd.Series:
        """The outcomes minus `fittedvalues`."""
        y = open_batch(self._design, None).restore(self._design.problem.y)
        return y - self.predict()

    def predict(
        self, newdata: Any = None, *, error_sd: float | None = None
    ) -> pd.Series:
        """Return the mean of the outcome, given the measurement and the covariates.

        Parameters
        ----------
        newdata : DataFrame, dict or Series, optional
            Measurements and covariates. The default is the training rows.
        error_sd : float, optional
            The sd of one reading in the new rows, if it differs from training.
            With 0, the result is the fitted mean at a true value.

        Returns
        -------
        pandas.Series
            On the index of ``newdata``; NaN for a row with missing values.
        """
        if error_sd is not None:
            self._require_model("error_sd=")
        batch = open_batch(self._design, newdata, check_error_sd(error_sd))
        with computing("meerr: predicting"):
            cached = newdata is None and error_sd is None
            mean = (
                self._forecast(batch, cached).mean if batch.problem.n else np.empty(0)
            )
        if (bad := ~np.isfinite(mean)).any():
            raise FitError(
                f"The prediction overflows in {batch.rows(bad)}. Check their values."
            )
        return pd.Series(batch.restore(mean), batch.labels)

    def predict_latent(
        self, newdata: Any = None, *, error_sd: float | None = None
    ) -> pd.DataFrame:
        """Return the latent variable's mean and sd, given measurement and covariates.

        They rest on the working model, unlike the coefficients and the coverage.

        Parameters
        ----------
        newdata, error_sd
            As for `predict`.

        Returns
        -------
        pandas.DataFrame
            ``mean`` and ``sd``.
        """
        self._require_model("predict_latent")
        batch = open_batch(self._design, newdata, check_error_sd(error_sd))
        mean = sd = np.empty(0)
        with computing("meerr: predicting"):
            if batch.problem.n:
                to_latent = self._design.gauge.scale.to_latent
                mean, sd = self._forecast(batch, False).latent(to_latent)
        return pd.DataFrame(
            {"mean": batch.restore(mean), "sd": batch.restore(sd)}, batch.labels
        )

    def _forecast(self, batch: Batch, cached: bool) -> Any:
        return self._fit.fitted if cached else self._fit.forecast(batch.problem)

    def _require_model(self, subject: str) -> None:
        if not self._fit.models_error:
            raise InputError(
                f"{subject} needs a model of the error, which method={self.method!r} "
                "lacks. Use the semiparametric fit."
            )

    def calibrate(
        self,
        alpha: float = 0.05,
        *,
        calibration: str = "auto",
        shape: str = "constant",
        center: CenterFunction | None = None,
        error_sd: float | None = None,
        random_state: Any = 0,
    ) -> PredictionRule:
        """Find the width at which intervals cover a share ``1 - alpha`` of new rows.

        Parameters
        ----------
        alpha : float
            0.05 gives 95% intervals.
        calibration : {"auto", "efficient", "empirical", "conformal"}
            "efficient" solves the estimating equation, which trusts the model.
            "empirical" ranks leave-one-out residuals. "conformal" refits on half the
            rows and ranks the rest. "auto" is "efficient" unless the coverage check
            rejects it at 1%, and then "empirical", with a warning.
        shape : {"constant", "shortest", "adaptive", "set"}
            One width about the mean; one width about the best centre; a width in
            proportion to the predictive sd; or highest-density sets.
        center : callable, optional
            Your own centre for the constant shape, as a function of the DataFrame.
        error_sd : float, optional
            The sd of one reading in the new rows, if it differs from training.
        random_state : int or numpy.random.Generator
            Seeds the conformal split.

        Returns
        -------
        PredictionRule
        """
        rule = self._rule(
            alpha, calibration, shape, center, error_sd, as_seed(random_state)
        )
        warn_of_level(rule.alpha)
        for note in rule._calibration.notes:
            warn(note)
        return rule

    def _rule(
        self,
        alpha: float,
        calibration: str = "auto",
        shape: str = "constant",
        center: CenterFunction | None = None,
        error_sd: float | None = None,
        seed: int = 0,
    ) -> PredictionRule:
        require_choice("calibration", calibration, ["auto", *CALIBRATIONS])
        require_choice("shape", shape, SHAPES)
        alpha, error_sd = check_alpha(alpha), check_error_sd(error_sd)
        key = alpha, calibration, shape, None, error_sd, seed
        if center is None and key in self._rules:
            return self._rules[key]
        own = (
            None
            if center is None
            else OwnCenter(*center_on_training(self._design, center))
        )
        with computing("meerr: calibrating"):
            request = Request(alpha, SHAPES[shape], own, error_sd, seed=seed)
            found = Calibration(self._record.fits, request, calibration)
        recipe = self, (alpha, calibration, shape, center, error_sd, seed)
        rule = PredictionRule(self._design, found, center, recipe)
        return rule if center is not None else self._rules.setdefault(key, rule)

    def predict_interval(
        self,
        newdata: Any = None,
        alpha: float = 0.05,
        *,
        calibration: str = "auto",
        shape: str = "constant",
        center: CenterFunction | None = None,
        error_sd: float | None = None,
        random_state: Any = 0,
    ) -> pd.DataFrame:
        """Return a prediction interval for each row, from its noisy measurement.

        Parameters
        ----------
        newdata : DataFrame, dict or Series, optional
            Measurements and covariates. The default is the training rows.
        alpha, calibration, shape, center, error_sd, random_state
            As for `calibrate`.

        Returns
        -------
        pandas.DataFrame
            ``center``, ``lower`` and ``upper``, on the index of ``newdata``.
        """
        return self.calibrate(
            alpha,
            calibration=calibration,
            shape=shape,
            center=center,
            error_sd=error_sd,
            random_state=random_state,
        ).predict_interval(newdata)

    def predict_set(
        self,
        newdata: Any = None,
        alpha: float = 0.05,
        *,
        calibration: str = "auto",
        error_sd: float | None = None,
        random_state: Any = 0,
    ) -> pd.DataFrame:
        """Return highest-density prediction sets, the shortest on average.

        Parameters
        ----------
        newdata : DataFrame, dict or Series, optional
            Measurements and covariates. The default is the training rows.
        alpha, calibration, error_sd, random_state
            As for `calibrate`.

        Returns
        -------
        pandas.DataFrame
            ``lower`` and ``upper``. The index repeats for a row with several pieces.
        """
        return self.calibrate(
            alpha,
            calibration=calibration,
            shape="set",
            error_sd=error_sd,
            random_state=random_state,
        ).predict_set(newdata)

    def summary(self, alpha: float = 0.05) -> Summary:
        """Return the coefficients, the measurement error and the default interval.

        Parameters
        ----------
        alpha : float
            One minus the level of the confidence and prediction intervals.

        Returns
        -------
        Summary
        """
        design, record, alpha = self._design, self._record, check_alpha(alpha)
        notes = [
            *cautions.troubles(design, self._fit),
            *cautions.remarks(design, self._fit),
        ]
        try:
            rule = self._rule(alpha)
            interval, doubts = rule._facts(), rule._calibration.notes
        except MeerrError as error:
            interval, doubts = [], [f"No prediction interval: {error}"]
        blocks = [
            facts.model_facts(design) + facts.fit_facts(design, self._fit),
            facts.measurement_facts(design, record.measured_theta),
            facts.coefficient_table(self, record.naive_params, alpha),
            interval,
        ]
        title = "Measurement Error Regression Results"
        return Summary(title, design.specification.text, blocks, [*notes, *doubts])

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the results to a file that `meerr.load` reads.

        The file holds the training values of the columns that the formula uses. An
        existing file is replaced only once the new one is complete.

        Parameters
        ----------
        path : str or path
        """
        archive.write(path, *snapshot.dump(self._record))

    plot_fit = figures.plot_fit
    plot_coverage = figures.plot_coverage
    plot_latent = figures.plot_latent

    def __repr__(self) -> str:
        return self.summary().as_text()

    def _repr_html_(self) -> str:
        return self.summary().as_html()

    def __reduce__(self) -> tuple[Any, ...]:
        return self.model._restore, (snapshot.fit_state(self._record),)
