"""Wald inference from labelled estimates and their covariance."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import special

from meerr._arrays import Array
from meerr.arguments import critical_value, two_sided
from meerr.errors import InputError, warn
from meerr.inference.hypotheses import read_hypotheses

if TYPE_CHECKING:
    from statsmodels.stats.contrast import ContrastResults, WaldTestResults

Hypotheses = str | Sequence[str] | Mapping[str, float] | ArrayLike
_REDUNDANT = 1e-12  # an eigenvalue of the hypotheses' correlations


@dataclass(frozen=True)
class Estimates:
    """The labelled estimates, as they were first reported."""

    params: pd.Series
    covariance: pd.DataFrame
    cov_type: str
    df: float  # of the t distribution for tests and limits; infinite for the normal


class WaldInference:
    """Estimates with standard errors, intervals and tests, named as in statsmodels.

    ``terms`` lists the coefficients of each term of the mean, and ``ranges`` has the
    ``lower`` and ``upper`` values of the parameters that are bounded.
    """

    def __init__(
        self, estimates: Estimates, terms: Mapping[str, list[str]], ranges: pd.DataFrame
    ) -> None:
        self._params = estimates.params
        self._covariance = estimates.covariance
        self._df = estimates.df
        self._terms = terms if len(estimates.params) else {}
        self._ranges = ranges.reindex(estimates.params.index)
        self._intercept_limits: Callable[[float], Array | None] = lambda alpha: None
        self.cov_type = estimates.cov_type
        self.use_t = bool(estimates.df < np.inf)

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
        half = critical_value(alpha, self._df) * self.bse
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

    def t_test(self, r_matrix: Hypotheses) -> "ContrastResults":
        """Test linear hypotheses one at a time.

        Parameters
        ----------
        r_matrix : str, list of str, dict, array or tuple
            Text such as ``"poly(X,2)[1] = 0"``, a matrix R for ``R @ params = 0``, or
            ``(R, q)``.

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults

        Examples
        --------
        >>> import meerr
        >>> bp = meerr.datasets.load("nhanes_bp")
        >>> results = meerr.eiv("totchol ~ X | sbp1 ~ X + N(0, 5)", bp).fit("moments")
        >>> print(results.t_test("10 * X = 0").effect.round(1))
        [3.1]
        """
        from statsmodels.stats.contrast import ContrastResults

        effect, wanted, covariance = self._contrast(r_matrix)
        sd = np.sqrt(np.diag(covariance))
        t = (effect - wanted) / sd
        if self.use_t:
            return ContrastResults(effect=effect, t=t, sd=sd, df_denom=self._df)
        return ContrastResults(effect=effect, statistic=t, sd=sd, distribution="norm")

    def wald_test(
        self, r_matrix: Hypotheses, scalar: bool = True, *, use_f: bool | None = None
    ) -> "ContrastResults":
        """Test linear hypotheses jointly.

        Parameters
        ----------
        r_matrix : str, list of str, dict, array or tuple
            As for `t_test`. Separate hypotheses with commas, or chain them, as in
            ``"a = b = 0"``.
        scalar : bool
            Whether the statistic is a number, or a 1 by 1 array.
        use_f : bool, optional
            True gives the F test, and False the chi-squared test. By default the
            statistic is the chi-squared one, and its p-value is that of `f_test`, so
            that it agrees with `pvalues`.

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults

        Examples
        --------
        >>> import meerr
        >>> bp = meerr.datasets.load("nhanes_bp")
        >>> formula = "totchol ~ X + age + female | sbp1 ~ X + N(0, 5)"
        >>> results = meerr.eiv(formula, bp).fit("moments")
        >>> print(results.wald_test("X = 0, female = 0").pvalue < 0.01)
        True
        """
        from statsmodels.stats.contrast import ContrastResults

        value, count = self._quadratic_form(r_matrix)
        statistic = value if scalar else np.full((1, 1), value)
        if use_f:
            df = min(self._df, 1e8)  # beyond which older scipy loses digits
            return ContrastResults(F=statistic / count, df_denom=df, df_num=count)
        test = ContrastResults(
            statistic=statistic, df_denom=count, distribution="chi2", dist_args=(count,)
        )
        if use_f is None and self.use_t:
            test.pvalue = special.fdtrc(count, self._df, value / count)
        return test

    def f_test(self, r_matrix: Hypotheses) -> "ContrastResults":
        """Test linear hypotheses jointly, by the F distribution.

        Parameters
        ----------
        r_matrix : str, list of str, dict, array or tuple
            As for `wald_test`.

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults

        Examples
        --------
        >>> import meerr
        >>> bp = meerr.datasets.load("nhanes_bp")
        >>> formula = "totchol ~ X + age + female | sbp1 ~ X + N(0, 5)"
        >>> results = meerr.eiv(formula, bp).fit("moments")
        >>> print(results.f_test("X = 0, female = 0").pvalue < 0.01)
        True
        """
        return self.wald_test(r_matrix, use_f=True)

    def wald_test_terms(
        self, skip_single: bool = False, *, scalar: bool = True
    ) -> "WaldTestResults":
        """Test each term of the mean as a whole, such as a spline or a category.

        Parameters
        ----------
        skip_single : bool
            Whether to leave out terms that have one coefficient.
        scalar : bool
            Accepted as in statsmodels. The table always holds numbers.

        Returns
        -------
        statsmodels.stats.contrast.WaldTestResults
            Its ``table`` has ``statistic``, ``pvalue`` and ``df_constraint`` by term.

        Examples
        --------
        >>> import meerr
        >>> bp = meerr.datasets.load("nhanes_bp")
        >>> formula = "totchol ~ X + age + female | sbp1 ~ X + N(0, 5)"
        >>> results = meerr.eiv(formula, bp).fit("moments")
        >>> list(results.wald_test_terms().table.index)
        ['Intercept', 'X', 'age', 'female']
        """
        from statsmodels.stats.contrast import WaldTestResults

        rows = {}
        for term, names in self._terms.items():
            if len(names) > 1 or not skip_single:
                test = self.wald_test(dict.fromkeys(names, 0.0), use_f=self.use_t)
                rows[term] = float(test.statistic), float(test.pvalue), len(names)
        columns = ["statistic", "pvalue", "df_constraint"]
        table = pd.DataFrame(list(rows.values()), list(rows), columns)
        if self.use_t:
            table["df_denom"] = self._df
        return WaldTestResults(None, "F" if self.use_t else "chi2", None, table=table)

    def _quadratic_form(self, hypotheses: Hypotheses) -> tuple[float, int]:
        """Return the Wald statistic, and the number of independent hypotheses."""
        effect, wanted, covariance = self._contrast(hypotheses)
        sd = np.sqrt(np.diag(covariance))
        if not sd.all():
            raise InputError(
                "An estimate with no sampling error, as in a census, cannot be tested. "
                "Leave it out, or leave out fpc=."
            )
        values, vectors = np.linalg.eigh(covariance / np.outer(sd, sd))
        z = ((effect - wanted) / sd) @ vectors
        kept = values > _REDUNDANT
        if np.abs(z[~kept]).max(initial=0) > 1e-6 * (1 + np.abs(z).max()):
            raise InputError(
                "These hypotheses contradict one another, or outnumber the clusters or "
                "the bootstrap's draws. Drop one."
            )
        if not kept.all():
            warn(
                f"Some hypotheses follow from the others, so {kept.sum()} are counted."
            )
        return float(np.sum(z[kept] ** 2 / values[kept])), int(kept.sum())

    def _contrast(self, hypotheses: Hypotheses) -> tuple[Array, Array, Array]:
        """Return the contrasts' estimates, their values under test, and covariance."""
        matrix, wanted = read_hypotheses(hypotheses, list(self._params.index))
        used = matrix.any(axis=0)
        covariance = self._covariance.to_numpy()[np.ix_(used, used)]
        if np.isnan(covariance).any():
            raise InputError("A parameter on its bound cannot be tested. Leave it out.")
        part = matrix[:, used]
        return matrix @ self._params.to_numpy(), wanted, part @ covariance @ part.T
