"""The results of a fit."""

import copy
import os
from functools import partial
from types import SimpleNamespace
from typing import TYPE_CHECKING, Any, NoReturn

import pandas as pd

from meerr._arrays import Array
from meerr.arguments import Seed, check_alpha
from meerr.checks.diagnostics import Checks
from meerr.distribution import LatentDistribution
from meerr.encoding.center import CenterFunction
from meerr.encoding.design import Design
from meerr.encoding.labels import parameter_ranges
from meerr.errors import InputError, require_choice
from meerr.estimators.class_shares import class_shares, refuse_usual
from meerr.estimators.deconvolution import deconvolved
from meerr.inference.covariance import degrees_of_freedom
from meerr.inference.wald import WaldInference
from meerr.intervals.regions import Side
from meerr.misplaced import directing_options
from meerr.outcomes.absorbed import AbsorbedReader
from meerr.prediction.analysis import Analysis
from meerr.prediction.intervals import ErrorSd, IntervalOptions
from meerr.prediction.margins import MarginalEffects, marginal_effects
from meerr.prediction.means import MeanPredictions
from meerr.report import facts
from meerr.report.figures import Plots
from meerr.report.summary import Summary
from meerr.resources import computing
from meerr.rule import PredictionRule
from meerr.storage import files, pickling
from meerr.storage.state import FitState

if TYPE_CHECKING:
    from meerr.model import MeasurementErrorModel

_NO_LIKELIHOOD = (
    "the fit solves estimating equations that leave the latent variable's distribution "
    "open, so it has no likelihood. Compare models with wald_test_terms(), or with "
    "meerr.studies.cross_validate"
)
_NO_RESIDUALS = (
    "the residuals at the true values are not observed. Judge predictions with "
    "meerr.studies.cross_validate, and see params['sigma'] for the outcome's scatter"
)
_ABSENT = {
    **dict.fromkeys(("aic", "bic", "llf", "llnull", "llr", "deviance"), _NO_LIKELIHOOD),
    **dict.fromkeys(("prsquared", "compare_lr_test", "info_criteria"), _NO_LIKELIHOOD),
    **dict.fromkeys(
        ("rsquared", "rsquared_adj", "ssr", "ess", "mse_resid"), _NO_RESIDUALS
    ),
    **dict.fromkeys(("fvalue", "f_pvalue"), "use f_test() on the terms that you mean"),
}


@directing_options
class Results(WaldInference, MeanPredictions, Plots):
    """A fitted measurement-error model, made by `MeasurementErrorModel.fit`.

    Attributes
    ----------
    model : MeasurementErrorModel
    method : str
        What gave the coefficients. The summary says why "auto" chose it.
    nobs : int
        The number of rows used.
    converged : bool
    cov_type : str
    use_t : bool
    df_resid : float
        The rows less the coefficients, or the clusters less the strata.
    df_model : float
        The coefficients, apart from the intercept.
    error_sd : float or pandas.Series
        The sd of one reading's error; for an sd that varies, the root mean square.
        With several measured variables, it is labelled by name.
    reliability : float or pandas.Series
        The share of the variance of a row's mean reading that is not error.

    Examples
    --------
    >>> import meerr
    >>> bp = meerr.datasets.load("nhanes_bp")
    >>> results = meerr.eiv("totchol ~ X | sbp1 ~ X + N(0, 5)", bp).fit("moments")
    >>> results.params.round(2).to_dict()
    {'Intercept': 150.05, 'X': 0.31}
    """

    def __init__(self, model: "MeasurementErrorModel", analysis: Analysis) -> None:
        design, record = analysis.design, analysis.record
        ranges = parameter_ranges(design)
        super().__init__(record.estimates, design.predictor.terms, ranges)
        self._analysis = analysis
        self.model = copy.copy(model)
        # statsmodels' summary_col reads the names there, and they depend on the method.
        names = list(record.estimates.params.index)
        vars(self.model)["data"] = SimpleNamespace(param_names=names)
        self.method = analysis.fit.name
        self.nobs = design.problem.n
        self.converged = bool(analysis.fit.converged)
        spent = self.nobs - design.problem.freedom
        df = degrees_of_freedom(design.problem.sampling, spent)
        self.df_resid = min(df, record.estimates.df)  # matched sets leave fewer
        has_intercept = "Intercept" in design.predictor.names
        self.df_model = float(design.problem.p - has_intercept)
        with computing("", quiet=True):
            sizes = facts.error_sizes(design, record.measured_theta)
        by_name = sizes if len(sizes) > 1 else sizes.iloc[0].to_dict()
        self.error_sd = by_name["error_sd"]
        self.reliability = by_name["reliability"]

    if not TYPE_CHECKING:  # so that a type checker still sees misspelt names

        def __getattr__(self, name: str) -> NoReturn:
            reason = f": {_ABSENT[name]}." if name in _ABSENT else ""
            raise AttributeError(f"'Results' object has no attribute {name!r}{reason}")

    def _intercept_limits(self, alpha: float) -> Array | None:
        return self._analysis.fit.intercept_limits(alpha)

    def diagnostics(self) -> pd.DataFrame:
        """Return the checks of the model's assumptions.

        Returns
        -------
        pandas.DataFrame
            A row for each check that applies. ``pvalue`` tests the assumption. ``bias``
            is the largest bias that the departure implies for a coefficient, in its
            standard errors. ``remedy`` is what to type.

        Examples
        --------
        >>> import meerr
        >>> bp = meerr.datasets.load("nhanes_bp")
        >>> results = meerr.eiv("totchol ~ X | sbp1 ~ X + N(0, 5)", bp).fit("moments")
        >>> list(results.diagnostics().columns)
        ['pvalue', 'bias', 'remedy']
        """
        return self._analysis.diagnostics()

    def fixef(self) -> dict[str, pd.Series]:
        """Return the absorbed fixed effects, at true values of the latent variables.

        The first factor holds the constant. Each later one is 0 at its first level, in
        each set of levels that rows connect.

        Returns
        -------
        dict of pandas.Series
            For each factor, as it was written, the effects by level.

        Examples
        --------
        >>> import meerr
        >>> visits = meerr.datasets.load("pbc_visits")
        >>> formula = "log(bilirubin) ~ X + year | id | albumin ~ X + N(0, 0.15)"
        >>> meerr.eiv(formula, visits, cluster="id").fit().fixef()["id"].index.name
        'id'
        """
        with computing("meerr: predicting"):
            effects = self._analysis.fit.fixed_effects()
        reader = self._analysis.design.outcome
        assert isinstance(reader, AbsorbedReader)
        pairs = zip(reader.levels, effects)
        return {e.label: pd.Series(own, e.keys, name=e.label) for e, own in pairs}

    def latent_distribution(
        self, latent: str | None = None, usual: bool = False, *, alpha: float = 0.05
    ) -> LatentDistribution | Any:
        """Return the distribution of a latent variable, from its readings alone.

        Parameters
        ----------
        latent : str, optional
            Its name; by default the first.
        usual : bool
            As for `meerr.deconvolve`. Replicates count as having one level here.
        alpha : float
            For a category, one minus the confidence level.

        Returns
        -------
        LatentDistribution or pandas.DataFrame
            A category gets a table, with each level's share as ``estimate``, and its
            ``se``, ``lower`` and ``upper``.

        Examples
        --------
        >>> import meerr
        >>> bp = meerr.datasets.load("nhanes_bp")
        >>> results = meerr.eiv("totchol ~ X | sbp1 ~ X + N(0, 5)", bp).fit("moments")
        >>> results.latent_distribution().mean()["estimate"].round(-1).tolist()
        [130.0]
        """
        design = self._analysis.design
        readers = design.measurements.readers
        categories = [reader.name for reader in readers if reader.scale.levels]
        names = list(dict.fromkeys([*design.latents.names, *categories]))
        if not names:
            raise InputError(
                "Only the outcome is latent here. Use predict for its mean."
            )
        latent = names[0] if latent is None else latent
        require_choice("latent", latent, names)
        with computing("meerr: deconvolving"):
            if latent in categories:
                refuse_usual(usual)
                persons = self._analysis.fit.predictor.persons
                counted = persons if (persons != 1).any() else None
                return class_shares(design, names.index(latent), alpha, counted)
            found = deconvolved(design, names.index(latent), bool(usual), False)
        name = f"usual {latent}" if usual else latent
        return LatentDistribution({None: found}, None, name, self.model.formula)

    def get_margeff(self, at: Any = "overall") -> MarginalEffects:
        """Return each variable's average marginal effect on the mean, at true values.

        A number gets a derivative, and a category a difference from its first level.
        So does a number that enters only by steps, as in ``I(kids > 0)``. Each trial
        counts as a row. As in statsmodels, the exposure is 1 and an offset is 0.
        An ordinal outcome has the effects on each level's probability.

        Parameters
        ----------
        at : {"overall", "mean", "median"}, dict or DataFrame
            Values at which to hold some variables, such as ``{"X": [2, 4]}``. The rest
            are averaged over the training rows. "mean" and "median" hold every number.
            With several settings, their values lead the index.

        Returns
        -------
        MarginalEffects
            Its ``summary_frame()`` has the effects with their limits.

        Examples
        --------
        >>> import meerr
        >>> bp = meerr.datasets.load("nhanes_bp")
        >>> formula = "diabetes ~ X + age | log(sbp1) + log(sbp2) ~ X + N(0, s)"
        >>> results = meerr.eiv(formula, bp, family="binomial").fit("moments")
        >>> list(results.get_margeff().summary_frame().index)
        ['X', 'age']
        """
        with computing("meerr: predicting"):
            return marginal_effects(self._analysis.record, at)

    def calibrate(
        self,
        alpha: float = 0.05,
        *,
        calibration: str = "auto",
        shape: str = "constant",
        side: Side = "both",
        center: CenterFunction | None = None,
        error_sd: ErrorSd = None,
        random_state: Seed = 0,
    ) -> PredictionRule:
        """Find the width at which intervals cover a share ``1 - alpha`` of new rows.

        Parameters
        ----------
        alpha : float
            0.05 gives 95% intervals.
        calibration : {"auto", "efficient", "empirical", "conformal"}
            "efficient" solves the estimating equation, which trusts the model.
            "empirical" ranks leave-one-out residuals. "conformal" refits on half the
            rows and ranks the rest. "auto" is "efficient" where the method has it,
            unless the coverage check rejects at 1%; otherwise it is "empirical".
        shape : {"constant", "shortest", "adaptive", "quantile", "set"}
            One width about the mean; one width about the best centre; a width in
            proportion to the predictive sd; equal tails; or highest-density sets.
            After the corrected score or the two-phase fit, all but "constant" follow
            a distribution that is learnt from the rows. "quantile" is the one to try
            first on real outcomes.
        side : {"both", "upper", "lower"}
            With "upper" or "lower", all of ``alpha`` lies beyond that limit, and the
            other is the end of the outcome's support.
        center : callable, optional
            Your own centre for the constant shape, as a function of the DataFrame.
        error_sd : float or dict, optional
            The sd of one reading in the new rows, if it differs from training; by name
            for several variables.
        random_state : int or numpy.random.Generator
            Seeds the conformal split.

        Returns
        -------
        PredictionRule

        References
        ----------
        Jiang and Ma. *Prediction in Measurement Error Models*.

        Examples
        --------
        >>> import meerr
        >>> bp = meerr.datasets.load("nhanes_bp")
        >>> results = meerr.eiv("totchol ~ X | sbp1 ~ X + N(0, 5)", bp).fit("moments")
        >>> results.calibrate(0.1).zeta < results.calibrate(0.05).zeta
        True
        """
        options = IntervalOptions.check(
            self._analysis.design,
            alpha,
            calibration=calibration,
            shape=shape,
            side=side,
            center=center,
            error_sd=error_sd,
            random_state=random_state,
        )
        return self._rule(options, announce=True)

    def _rule(self, options: IntervalOptions, announce: bool = False) -> PredictionRule:
        rule = self._analysis.rule(options)
        remake = partial(self._rule, options)
        return PredictionRule(rule.announced() if announce else rule, remake)

    def predict_interval(
        self,
        newdata: Any = None,
        alpha: float = 0.05,
        *,
        calibration: str = "auto",
        shape: str = "constant",
        side: Side = "both",
        center: CenterFunction | None = None,
        error_sd: ErrorSd = None,
        random_state: Seed = 0,
    ) -> pd.DataFrame:
        """Return a prediction interval for each row, from its noisy measurement.

        Parameters
        ----------
        newdata : DataFrame, dict or Series, optional
            Measurements and covariates. The default is the training rows.
        alpha, calibration, shape, side, center, error_sd, random_state
            As for `calibrate`.

        Returns
        -------
        pandas.DataFrame
            ``center``, ``lower`` and ``upper``, on the index of ``newdata``.

        References
        ----------
        Jiang and Ma. *Prediction in Measurement Error Models*.

        Examples
        --------
        >>> import meerr
        >>> bp = meerr.datasets.load("nhanes_bp")
        >>> results = meerr.eiv("totchol ~ X | sbp1 ~ X + N(0, 5)", bp).fit("moments")
        >>> list(results.predict_interval({"sbp1": [110, 150]}, alpha=0.1).columns)
        ['center', 'lower', 'upper']
        """
        return self.calibrate(
            alpha,
            calibration=calibration,
            shape=shape,
            side=side,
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
        error_sd: ErrorSd = None,
        random_state: Seed = 0,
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

        Examples
        --------
        >>> import meerr
        >>> bp = meerr.datasets.load("nhanes_bp")
        >>> results = meerr.eiv("totchol ~ X | sbp1 ~ X + N(0, 5)", bp).fit("moments")
        >>> results.predict_set({"sbp1": 135}, alpha=0.1).round(-1).to_dict("records")
        [{'lower': 130.0, 'upper': 260.0}]
        """
        return self.calibrate(
            alpha,
            calibration=calibration,
            shape="set",
            error_sd=error_sd,
            random_state=random_state,
        ).predict_set(newdata)

    def summary(self, alpha: float = 0.05) -> Summary:
        """Return the estimates, the measurement, the checks and the default interval.

        Parameters
        ----------
        alpha : float
            One minus the level of the confidence and prediction intervals.

        Returns
        -------
        Summary

        Examples
        --------
        >>> import meerr
        >>> bp = meerr.datasets.load("nhanes_bp")
        >>> results = meerr.eiv("totchol ~ X | sbp1 ~ X + N(0, 5)", bp).fit("moments")
        >>> list(results.summary().tables[2].index)
        ['Intercept', 'X']
        """
        tidy = self.tidy(check_alpha(alpha))
        return facts.results_summary(self._analysis, tidy, alpha)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the results to a file that `meerr.load` reads.

        The file holds the training values of the columns that the formula uses. An
        existing file is replaced only once the new one is complete.

        Parameters
        ----------
        path : str or path

        Examples
        --------
        >>> import meerr
        >>> bp = meerr.datasets.load("nhanes_bp")
        >>> results = meerr.eiv("totchol ~ X | sbp1 ~ X + N(0, 5)", bp).fit("moments")
        >>> results.save("cholesterol.meerr")
        """
        files.save(path, self._analysis.record)

    def __repr__(self) -> str:
        return self.summary().as_text()

    def _repr_html_(self) -> str:
        return self.summary().as_html()

    def __reduce__(self) -> tuple[object, ...]:
        record = self._analysis.record
        design = pickling.PickledDesign(record.design)
        return _unpickle, (type(self.model), design, FitState.of(record))


def analysis_of(results: Results) -> Analysis:
    """Return what lies behind results, for a study."""
    return results._analysis


def _unpickle(
    kind: type["MeasurementErrorModel"], design: Design, state: FitState
) -> Results:
    return Results(kind(design), Analysis(Checks(state.restore(design))))
