"""The methods of `Results` that predict means."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from meerr._arrays import Array, row_dot
from meerr.arguments import check_alpha, critical_value
from meerr.core.offers import Offer
from meerr.encoding.newdata import Batch, new_columns, open_batch
from meerr.errors import FitError, InputError, collecting_warnings
from meerr.estimators.base import Fit
from meerr.prediction.analysis import Analysis
from meerr.prediction.curve import curve
from meerr.prediction.intervals import ErrorSd, IntervalOptions
from meerr.prediction.inverse import inverse
from meerr.prediction.levels import level_probabilities
from meerr.prediction.survival import survival
from meerr.quadrature.predictive import Distribution
from meerr.resources import computing


def require_correction(fit: Fit, subject: str) -> None:
    """Refuse what only a fit with a model of the error can do."""
    if not fit.corrects:
        raise InputError(
            f"{subject} needs a model of the error, which method={fit.name!r} lacks. "
            "Use the semiparametric fit."
        )


def _means(fit: Fit, batch: Batch, as_fitted: bool) -> Array:
    if not batch.problem.n:
        return np.empty(0)
    with computing("meerr: predicting"):
        own = fit.predictor
        mean = (own.fitted if as_fitted else own.predictive(batch.problem)).mean
    if (bad := ~np.isfinite(mean)).any():
        raise FitError(
            f"The prediction overflows in {batch.rows(bad)}. Check their values."
        )
    return mean


def _levels(fit: Fit, batch: Batch) -> Array:
    if not batch.problem.n:
        return batch.in_user_order(
            np.empty((0, len(fit.problem.outcome.ordered_levels)))
        )
    with computing("meerr: predicting"):
        return batch.in_user_order(level_probabilities(fit, batch.problem))


class Prediction:
    """Predicted means with their standard errors, made by `Results.get_prediction`.

    Attributes
    ----------
    predicted_mean, se_mean : numpy.ndarray
    """

    def __init__(self, analysis: Analysis, newdata: Any) -> None:
        if analysis.design.problem.outcome.ordered_levels:
            raise InputError(
                "An ordinal outcome has no one mean. Use predict for its levels' "
                "probabilities, or predict_curve for their limits at true values."
            )
        self._analysis = analysis
        self._newdata = newdata
        batch = open_batch(analysis.design, newdata)
        self._labels = batch.labels
        mean = _means(analysis.fit, batch, newdata is None)
        variance = np.empty(0)
        if len(mean):
            with computing("meerr: predicting"):
                linear = analysis.fit.predictor.linearize(batch.problem)
                covariance = analysis.record.covariance(linear.influence)
            own, others = np.hsplit(linear.gradient, [analysis.design.problem.p])
            gradient = np.hstack([own @ analysis.record.rescaling.T, others])
            variance = row_dot(gradient @ covariance, gradient)
            variance += np.sum((own @ analysis.record.allowance.T) ** 2, axis=1)
        self.predicted_mean = batch.in_user_order(mean)
        self.se_mean = batch.in_user_order(np.sqrt(np.maximum(variance, 0)))

    def conf_int(self, obs: bool = False, alpha: float = 0.05) -> Array:
        """Return lower and upper limits, a row for each row predicted.

        Parameters
        ----------
        obs : bool
            Whether they are for a new outcome, or for the mean.
        alpha : float
            One minus the level.

        Returns
        -------
        numpy.ndarray
        """
        analysis = self._analysis
        if obs:
            options = IntervalOptions.check(analysis.design, alpha)
            rule = analysis.rule(options).announced()
            with collecting_warnings([]):  # any about these rows were given already
                return np.asarray(rule.intervals(self._newdata)[["lower", "upper"]])
        if (own := analysis.fit.intercept_limits(check_alpha(alpha))) is not None:
            ends = analysis.design.problem.link.mean(own)
            return np.asarray(ends + 0 * self.predicted_mean[:, None])
        half = critical_value(alpha, analysis.record.estimates.df) * self.se_mean
        with np.errstate(all="ignore"):
            return analysis.design.problem.link.limits(self.predicted_mean, half).T

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return the means, their confidence limits and the prediction intervals.

        Parameters
        ----------
        alpha : float
            One minus the level.

        Returns
        -------
        pandas.DataFrame
            ``mean``, ``mean_se``, ``mean_ci_lower``, ``mean_ci_upper`` and, except for
            Cox's model, ``obs_ci_lower`` and ``obs_ci_upper``.
        """
        columns = {"mean": self.predicted_mean, "mean_se": self.se_mean}
        table = pd.DataFrame(columns, self._labels)
        table[["mean_ci_lower", "mean_ci_upper"]] = self.conf_int(alpha=alpha)
        if Offer.INTERVAL in self._analysis.design.problem.outcome.offers:
            table[["obs_ci_lower", "obs_ci_upper"]] = self.conf_int(True, alpha)
        return table


class MeanPredictions:
    """Predictions of the outcome's mean and of the latent variables."""

    _analysis: Analysis

    @property
    def fittedvalues(self) -> pd.Series:
        """`predict` for the training rows."""
        return self.predict()

    @property
    def resid(self) -> pd.Series:
        """The outcomes minus `fittedvalues`."""
        design = self._analysis.design
        if Offer.VALUE not in design.problem.outcome.offers:
            raise InputError(
                f"Residuals need {Offer.VALUE.value}, and this is "
                f"{design.problem.outcome.description}. Use diagnostics() to check it."
            )
        return open_batch(design, None).in_user_order(design.problem.y) - self.predict()

    @property
    def resid_pearson(self) -> pd.Series:
        """`resid` over the outcome's sd given the measurement."""
        design, fit = self._analysis.design, self._analysis.fit
        problem, residual = design.problem, self.resid
        batch = open_batch(design, None)
        with computing("meerr: predicting"):
            if isinstance(fit.predictor.fitted, Distribution):
                return residual / batch.in_user_order(fit.predictor.fitted.sd)
            family = problem.outcome.family_at(problem.layout, fit.theta)
            sigma = problem.outcome.precision**-0.5
            variance = family.variance(fit.predictor.fitted.mean, sigma)
            sd = np.sqrt(variance) * np.ones(problem.n)
            scaled = residual / batch.in_user_order(sd)
        if not family.has_scale:
            return scaled
        return scaled / np.sqrt((scaled**2).sum() / (problem.n - problem.p))

    def _rows(self, newdata: Any, exog: Any, **arrays: ArrayLike | None) -> Any:
        if exog is not None and newdata is not None:
            raise InputError("exog= is another name for newdata. Give one of the two.")
        rows = newdata if exog is None else exog
        if all(value is None for value in arrays.values()):
            return rows
        design = self._analysis.design
        rows = design.with_visits(design.frame()) if rows is None else rows
        return new_columns(design, rows, arrays)

    def predict(
        self,
        newdata: Any = None,
        *,
        error_sd: ErrorSd = None,
        exog: Any = None,
        offset: ArrayLike | None = None,
        exposure: ArrayLike | None = None,
    ) -> pd.Series:
        """Return the mean of the outcome, given the measurements and the covariates.

        For ``cbind`` counts that is the proportion, and for Cox's model the hazard
        relative to a linear predictor of 0. An ordinal outcome gets a DataFrame, with
        each level's probability.

        Parameters
        ----------
        newdata : DataFrame, dict or Series, optional
            Measurements and covariates. The default is the training rows.
        error_sd : float or dict, optional
            The sd of one reading in the new rows, if it differs from training; by name
            for several variables. With 0, the result is the mean at a true value.
        exog : DataFrame, optional
            statsmodels' name for ``newdata``.
        offset, exposure : array, optional
            The new rows' values, for a model that was made with that option.

        Returns
        -------
        pandas.Series or pandas.DataFrame
            On the index of ``newdata``; NaN for a row with missing values.

        Examples
        --------
        >>> import meerr
        >>> bp = meerr.datasets.load("nhanes_bp")
        >>> results = meerr.eiv("totchol ~ X | sbp1 ~ X + N(0, 5)", bp).fit("moments")
        >>> len(results.predict({"sbp1": [110, 150]}))
        2
        """
        design, fit = self._analysis.design, self._analysis.fit
        if error_sd is not None:
            require_correction(fit, "error_sd=")
        rows = self._rows(newdata, exog, offset=offset, exposure=exposure)
        batch = open_batch(design, rows, design.measurements.stated_sds(error_sd))
        if levels := design.problem.outcome.ordered_levels:
            return pd.DataFrame(_levels(fit, batch), batch.labels, list(levels))
        mean = _means(fit, batch, rows is None and error_sd is None)
        return pd.Series(batch.in_user_order(mean), batch.labels)

    def get_prediction(
        self,
        newdata: Any = None,
        *,
        exog: Any = None,
        offset: ArrayLike | None = None,
        exposure: ArrayLike | None = None,
    ) -> Prediction:
        """Return `predict` with standard errors and limits, as statsmodels does.

        Parameters
        ----------
        newdata, exog, offset, exposure
            As for `predict`.

        Returns
        -------
        Prediction
            Call its ``summary_frame(alpha)``.

        Examples
        --------
        >>> import meerr
        >>> bp = meerr.datasets.load("nhanes_bp")
        >>> results = meerr.eiv("totchol ~ X | sbp1 ~ X + N(0, 5)", bp).fit("moments")
        >>> means = results.get_prediction({"sbp1": [120, 160]})
        >>> means.summary_frame()["mean"].round().tolist()
        [187.0, 199.0]
        """
        rows = self._rows(newdata, exog, offset=offset, exposure=exposure)
        return Prediction(self._analysis, rows)

    def predict_latent(
        self, newdata: Any = None, *, error_sd: ErrorSd = None
    ) -> pd.DataFrame:
        """Return the latent variables' means and sds, given readings and covariates.

        They rest on the working model, unlike the coefficients and the coverage.

        Parameters
        ----------
        newdata, error_sd
            As for `predict`.

        Returns
        -------
        pandas.DataFrame
            ``mean`` and ``sd``, or for a category the probability of each level. With
            several latent variables, those stand under each one's name.

        Examples
        --------
        >>> import meerr
        >>> bp = meerr.datasets.load("nhanes_bp")
        >>> results = meerr.eiv("totchol ~ X | sbp1 ~ X + N(0, 5)", bp).fit("moments")
        >>> results.predict_latent({"sbp1": [110, 150]}).shape
        (2, 2)
        """
        design, fit = self._analysis.design, self._analysis.fit
        require_correction(fit, "predict_latent")
        batch = open_batch(design, newdata, design.measurements.stated_sds(error_sd))
        latents, tables = design.latents, {}
        if not len(latents):
            raise InputError("Only the outcome is latent here. Use predict.")
        moments = np.empty((2, 0, len(latents)))
        with computing("meerr: predicting"):
            if batch.problem.n:
                found = fit.predictor.latent(batch.problem, latents.to_latent)
                moments = np.array(found)
            for k, scale in enumerate(latents.scales):
                columns = list(scale.levels) or ["mean", "sd"]
                values = np.empty((0, len(columns)))
                if batch.problem.n:
                    if scale.levels:
                        values = fit.predictor.probabilities(batch.problem, k)
                    else:
                        values = moments[:, :, k].T
                tables[scale.name] = pd.DataFrame(
                    batch.in_user_order(values), batch.labels, columns
                )
        lone = len(tables) == 1
        return tables[latents.names[0]] if lone else pd.concat(tables, axis=1)

    def predict_survival(
        self, at: Any, times: ArrayLike, alpha: float = 0.05
    ) -> pd.DataFrame:
        """Return the probability of surviving to some times, at true values.

        Parameters
        ----------
        at : DataFrame or dict
            True values of the latent variables, covariates or strata. Survival is
            averaged over the training rows' values of whatever it lacks.
        times : list of float
        alpha : float
            One minus the confidence level.

        Returns
        -------
        pandas.DataFrame
            ``time``, ``estimate``, ``se``, ``lower`` and ``upper``, with a row for each
            time within each row of ``at``.

        Examples
        --------
        >>> import meerr
        >>> pbc = meerr.datasets.load("pbc")
        >>> formula = "Surv(years, died) ~ X | albumin ~ X + N(0, s)"
        >>> results = meerr.eiv(formula, pbc, family="cox", subject="id").fit()
        >>> results.predict_survival({"X": [3, 4]}, times=[5, 10]).shape
        (4, 5)
        """
        with computing("meerr: predicting"):
            return survival(self._analysis.record, at, times, check_alpha(alpha))

    def predict_inverse(
        self, newdata: Any, alpha: float = 0.05, repeats: int = 1
    ) -> pd.DataFrame:
        """Return the true value that would give a new outcome, with its limits.

        This reads a concentration off a calibration curve. The outcome is normal, and
        the curve must be monotone near it.

        Parameters
        ----------
        newdata : DataFrame, dict, number or list of numbers
            The new outcomes, under their column's name, and any covariates.
        alpha : float
            One minus the confidence level.
        repeats : int
            How many outcomes each value is the mean of. For an outcome such as
            ``log(y)``, it is the mean on that scale: give the geometric mean of y.

        Returns
        -------
        pandas.DataFrame
            ``estimate``, ``lower`` and ``upper``, on the index of ``newdata``. A limit
            that the data do not bound is infinite.

        Examples
        --------
        >>> import meerr
        >>> known = [0, 1, 2, 4, 8, 16]
        >>> standards = {"known": known, "signal": [0.1, 2.0, 4.2, 7.9, 16.1, 31.8]}
        >>> results = meerr.eiv("signal ~ X | known ~ X + N(0, 0)", standards).fit()
        >>> results.predict_inverse({"signal": 10}).round(1).to_dict("records")
        [{'estimate': 5.0, 'lower': 4.8, 'upper': 5.2}]
        """
        with computing("meerr: predicting"):
            return inverse(self._analysis, newdata, alpha, repeats)

    def predict_curve(
        self,
        at: Any,
        alpha: float = 0.05,
        *,
        reference: Mapping[str, object] | None = None,
        exponentiate: bool = False,
        simultaneous: bool = False,
        scale: str | None = None,
    ) -> pd.DataFrame:
        """Return the mean at true values of the latent variables, with its limits.

        Parameters
        ----------
        at : dict or DataFrame
            Values of latent variables and covariates, such as ``{"X": grid}``. Those
            that it lacks are averaged over the training rows, which count as fixed.
        alpha : float
            One minus the confidence level.
        reference : dict, optional
            Values to compare with, such as ``{"X": 3.0}``. The result is then a
            difference.
        exponentiate : bool
            Whether to give ratios in place of differences: odds, rate or hazard ratios
            on the link's scale, and ratios of means or risks on the response's.
        simultaneous : bool
            Whether the limits hold for all rows of ``at`` at once.
        scale : {"link", "response"}, optional
            Whether to average and compare the linear predictor, or the mean. The
            default is "link" with ``reference``, and else "response". "response" with
            ``reference`` gives standardised risk differences.

        Returns
        -------
        pandas.DataFrame
            ``estimate``, ``se``, ``lower`` and ``upper``, a row for each row of ``at``.
            On the response's scale, an ordinal outcome has those rows for each level.

        Examples
        --------
        >>> import meerr
        >>> bp = meerr.datasets.load("nhanes_bp")
        >>> results = meerr.eiv("totchol ~ X | sbp1 ~ X + N(0, 5)", bp).fit("moments")
        >>> rise = results.predict_curve({"X": [140]}, reference={"X": 120})
        >>> print((rise["estimate"] / results.params["X"]).round().item())
        20.0
        """
        with computing("meerr: predicting"):
            record = self._analysis.record
            asked = reference, exponentiate, simultaneous, scale
            return curve(record, at, alpha, *asked)
