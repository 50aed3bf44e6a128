"""Wald tests from labelled estimates and their covariance."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import special

from meerr._arrays import Array
from meerr.errors import InputError, warn
from meerr.inference.estimates import Tabulated
from meerr.inference.hypotheses import read_hypotheses

if TYPE_CHECKING:
    from statsmodels.stats.contrast import ContrastResults, WaldTestResults

Hypotheses = str | Sequence[str] | Mapping[str, float] | ArrayLike
_REDUNDANT = 1e-12  # an eigenvalue of the hypotheses' correlations


class WaldInference(Tabulated):
    """Estimates with Wald's tests of linear hypotheses."""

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
