"""Labelled estimates, and their table of standard errors and limits."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from meerr._arrays import Array
from meerr.arguments import check_alpha, t_quantile, two_sided, warn_of_level


@dataclass(frozen=True)
class Estimates:
    """The labelled estimates, as they were first reported."""

    params: pd.Series
    covariance: pd.DataFrame
    cov_type: str
    df: float  # of the t distribution for tests and limits; infinite for the normal


class Tabulated:
    """Estimates with standard errors and limits, named as in statsmodels.

    ``terms`` lists the coefficients of each term of the mean, and ``ranges`` has the
    ``lower`` and ``upper`` values of the parameters that are bounded.
    """

    def __init__(
        self, estimates: Estimates, terms: Mapping[str, list[str]], ranges: pd.DataFrame
    ) -> None:
        self._params = estimates.params
        self._covariance = estimates.covariance
        self._df: Any = estimates.df  # or an array, with one for each estimate
        self._terms = terms if len(estimates.params) else {}
        self._ranges = ranges.reindex(estimates.params.index)
        self.cov_type = estimates.cov_type
        self.use_t = bool(estimates.df < np.inf)

    def _intercept_limits(self, alpha: float) -> Array | None:
        return None

    @property
    def params(self) -> pd.Series:
        """The coefficients, then the outcome's and the measurement's parameters."""
        return self._params.copy()

    @property
    def bse(self) -> pd.Series:
        """The sandwich standard errors; NaN for a parameter on a bound."""
        return pd.Series(np.sqrt(np.diag(self._covariance)), self._params.index)

    @property
    def tvalues(self) -> pd.Series:
        """The estimates over their standard errors."""
        ratios = self._params / self.bse
        # statsmodels' summary_col joins text to the column, which fails on empty
        # floats.
        return ratios if len(ratios) else ratios.astype(object)

    @property
    def pvalues(self) -> pd.Series:
        """Two-sided p-values."""
        pvalues = two_sided(self.tvalues.to_numpy(float), self._df)
        return pd.Series(pvalues, self._params.index)

    def cov_params(self) -> pd.DataFrame:
        """Return the sandwich covariance of the estimates.

        Returns
        -------
        pandas.DataFrame

        Examples
        --------
        >>> import meerr
        >>> bp = meerr.datasets.load("nhanes_bp")
        >>> results = meerr.eiv("totchol ~ X | sbp1 ~ X + N(0, 5)", bp).fit("moments")
        >>> results.cov_params().shape
        (2, 2)
        """
        return self._covariance.copy()

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return confidence limits, kept within the values that a parameter can have.

        Parameters
        ----------
        alpha : float
            One minus the confidence level.

        Returns
        -------
        pandas.DataFrame
            The lower limits in column 0 and the upper in column 1.

        Examples
        --------
        >>> import meerr
        >>> bp = meerr.datasets.load("nhanes_bp")
        >>> results = meerr.eiv("totchol ~ X | sbp1 ~ X + N(0, 5)", bp).fit("moments")
        >>> results.conf_int().loc["X"].round(2).tolist()
        [0.23, 0.39]
        """
        warn_of_level(check_alpha(alpha))
        half = -t_quantile(alpha / 2, self._df) * self.bse
        lower = (self._params - half).clip(lower=self._ranges["lower"])
        upper = (self._params + half).clip(upper=self._ranges["upper"])
        if (own := self._intercept_limits(alpha)) is not None:
            lower["Intercept"], upper["Intercept"] = own
        return pd.DataFrame({0: lower, 1: upper})

    def tidy(self, alpha: float = 0.05, exponentiate: bool = False) -> pd.DataFrame:
        """Return the table of estimates, as R's broom lays it out.

        Parameters
        ----------
        alpha : float
            One minus the confidence level.
        exponentiate : bool
            Whether to turn the coefficients and their limits into odds, rate or hazard
            ratios. As in broom, ``std_error`` stays on the link's scale.

        Returns
        -------
        pandas.DataFrame
            ``estimate``, ``std_error``, ``statistic``, ``p_value``, ``conf_low`` and
            ``conf_high``, by name. An sd or a variance has no test against 0.

        Examples
        --------
        >>> import meerr
        >>> bp = meerr.datasets.load("nhanes_bp")
        >>> results = meerr.eiv("totchol ~ X | sbp1 ~ X + N(0, 5)", bp).fit("moments")
        >>> results.tidy().loc["X", ["conf_low", "conf_high"]].round(2).tolist()
        [0.23, 0.39]
        """
        limits = self.conf_int(alpha)
        testable = self._ranges["lower"] != 0
        table = pd.DataFrame(
            {
                "estimate": self._params,
                "std_error": self.bse,
                "statistic": self.tvalues.where(testable),
                "p_value": self.pvalues.where(testable),
                "conf_low": limits[0],
                "conf_high": limits[1],
            }
        )
        if exponentiate:
            coefficients = [name for names in self._terms.values() for name in names]
            part = coefficients, ["estimate", "conf_low", "conf_high"]
            with np.errstate(over="ignore"):
                table.loc[part] = np.exp(table.loc[part])
        return table
