"""A calibrated prediction rule."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from meerr.misplaced import directing_options
from meerr.prediction.intervals import IntervalRule
from meerr.report import facts
from meerr.report.notes import rule_notes
from meerr.report.summary import Summary


@directing_options
class PredictionRule:
    """A way to turn new measurements into intervals, made by `Results.calibrate`.

    Attributes
    ----------
    zeta : float
        The half-width. For ``shape="adaptive"`` it counts predictive sds, for
        ``"quantile"`` it is the tails' level as a normal deviate, and for ``"set"`` it
        is minus the log of the density at the sets' edge.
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
    side : str
        Which limits are finite.
    check_pvalue : float
        The p-value of the coverage check, or NaN where no model was checked.
    nobs : int
        The number of training rows.

    Examples
    --------
    >>> import meerr
    >>> bp = meerr.datasets.load("nhanes_bp")
    >>> results = meerr.eiv("totchol ~ X | sbp1 ~ X + N(0, 5)", bp).fit("moments")
    >>> rule = results.calibrate(alpha=0.1)
    >>> round(rule.zeta, -1)
    70.0
    """

    def __init__(
        self, rule: IntervalRule, remake: "Callable[[], PredictionRule]"
    ) -> None:
        self._rule = rule
        self._remake = remake
        calibration = rule.calibration
        self.zeta = float(calibration.main.threshold.zeta)
        self.variance = float(calibration.main.threshold.variance)
        self.alpha = rule.options.alpha
        self.shape = rule.options.shape
        self.side = rule.options.side
        self.calibration = calibration.used
        self.nobs = rule.design.problem.n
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

        Examples
        --------
        >>> import meerr
        >>> bp = meerr.datasets.load("nhanes_bp")
        >>> results = meerr.eiv("totchol ~ X | sbp1 ~ X + N(0, 5)", bp).fit("moments")
        >>> rule = results.calibrate(alpha=0.1)
        >>> lower, upper = rule.conf_int()
        >>> print(lower < rule.zeta < upper)
        True
        """
        return self._rule.zeta_limits(alpha)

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

        Examples
        --------
        >>> import meerr
        >>> bp = meerr.datasets.load("nhanes_bp")
        >>> results = meerr.eiv("totchol ~ X | sbp1 ~ X + N(0, 5)", bp).fit("moments")
        >>> rule = results.calibrate(alpha=0.1)
        >>> rule.predict_interval({"sbp1": 135}).round(-1).to_dict("records")
        [{'center': 190.0, 'lower': 130.0, 'upper': 260.0}]
        """
        return self._rule.intervals(newdata)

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

        Examples
        --------
        >>> import meerr
        >>> bp = meerr.datasets.load("nhanes_bp")
        >>> results = meerr.eiv("totchol ~ X | sbp1 ~ X + N(0, 5)", bp).fit("moments")
        >>> rule = results.calibrate(alpha=0.1)
        >>> len(rule.predict_set({"sbp1": 135}))
        1
        """
        return self._rule.sets(newdata)

    def summary(self) -> Summary:
        """Return a summary of the rule.

        Returns
        -------
        Summary

        Examples
        --------
        >>> import meerr
        >>> bp = meerr.datasets.load("nhanes_bp")
        >>> results = meerr.eiv("totchol ~ X | sbp1 ~ X + N(0, 5)", bp).fit("moments")
        >>> rule = results.calibrate(alpha=0.1)
        >>> text = str(rule.summary())
        """
        rule = self._rule
        formula = rule.design.specification.text
        notes = list(rule_notes(rule))
        return Summary("Prediction Rule", formula, [facts.rule_facts(rule)], notes)

    def __repr__(self) -> str:
        return self.summary().as_text()

    def _repr_html_(self) -> str:
        return self.summary().as_html()

    def __reduce__(self) -> tuple[object, ...]:
        return self._remake, ()
