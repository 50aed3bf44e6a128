"""Wald inference from labelled estimates and their covariance."""

import re
from typing import Any

import numpy as np
import pandas as pd
from formulaic.utils.constraints import LinearConstraints
from scipy import special

from meerr._arrays import Array
from meerr.arguments import critical_value
from meerr.errors import InputError, listing


class WaldInference:
    """Estimates with standard errors, intervals and tests, named as in statsmodels."""

    use_t = False

    def __init__(self, params: pd.Series, covariance: pd.DataFrame) -> None:
        self._params, self._covariance = params, covariance

    @property
    def params(self) -> pd.Series:
        """The coefficients, then ``sigma`` and the measurement's, where estimated."""
        return self._params.copy()

    @property
    def bse(self) -> pd.Series:
        """The sandwich standard errors; NaN for a parameter on a bound."""
        return pd.Series(np.sqrt(np.diag(self._covariance)), self._params.index)

    @property
    def tvalues(self) -> pd.Series:
        """The estimates over their standard errors."""
        return self._params / self.bse

    @property
    def pvalues(self) -> pd.Series:
        """Two-sided p-values, from the normal law."""
        return 2 * special.ndtr(-self.tvalues.abs())

    def cov_params(self) -> pd.DataFrame:
        """Return the sandwich covariance of the estimates.

        Returns
        -------
        pandas.DataFrame
        """
        return self._covariance.copy()

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return confidence intervals for the parameters.

        Parameters
        ----------
        alpha : float
            One minus the confidence level.

        Returns
        -------
        pandas.DataFrame
            The lower limits in column 0 and the upper in column 1.
        """
        half = critical_value(alpha) * self.bse
        return pd.DataFrame({0: self._params - half, 1: self._params + half})

    def t_test(self, r_matrix: Any) -> Any:
        """Test linear hypotheses one at a time.

        Parameters
        ----------
        r_matrix : str, list of str, array or tuple
            Text such as ``"poly(X,2)[1] = 0"``, a matrix R for ``R @ params = 0``, or
            ``(R, q)``.

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults
        """
        from statsmodels.stats.contrast import ContrastResults

        effect, wanted, covariance = self._contrast(r_matrix)
        sd = np.sqrt(np.diag(covariance))
        z = (effect - wanted) / sd
        return ContrastResults(effect=effect, statistic=z, sd=sd, distribution="norm")

    def wald_test(self, r_matrix: Any, scalar: bool = True) -> Any:
        """Test linear hypotheses jointly.

        Parameters
        ----------
        r_matrix : str, list of str, array or tuple
            As for `t_test`; separate hypotheses with commas.
        scalar : bool
            Whether the statistic is a number, or a 1 by 1 array.

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults
        """
        from statsmodels.stats.contrast import ContrastResults

        effect, wanted, covariance = self._contrast(r_matrix)
        sd = np.sqrt(np.diag(covariance))
        z, correlation = (effect - wanted) / sd, covariance / np.outer(sd, sd)
        if np.linalg.matrix_rank(correlation, tol=1e-12) < len(z):
            raise InputError(
                "One of these hypotheses follows from the others. Drop it."
            )
        value = float(z @ np.linalg.solve(correlation, z))
        statistic = value if scalar else np.full((1, 1), value)
        return ContrastResults(
            statistic=statistic,
            df_denom=len(z),
            distribution="chi2",
            dist_args=(len(z),),
        )

    def _contrast(self, hypotheses: Any) -> tuple[Array, Array, Array]:
        """Return the contrasts' estimates, their values under test, and covariance."""
        names = list(self._params.index)
        aliases = [f"p{k}_" for k in range(len(names))]
        given = hypotheses
        if isinstance(given, list) and given and all(isinstance(h, str) for h in given):
            given = ",".join(given)
        try:
            if isinstance(given, str):
                given = _with_aliases(given, dict(zip(names, aliases)))
            constraints = LinearConstraints.from_spec(given, variable_names=aliases)
            matrix = np.asarray(constraints.constraint_matrix, float)
            wanted = np.asarray(constraints.constraint_values, float)
            if not matrix.any(axis=1).all() or not matrix.size:
                raise ValueError
        except Exception:
            raise InputError(
                f"Cannot read the hypothesis {hypotheses!r}. Write linear equations "
                "such as 'a = 0, b = 2 * c' in the parameters: "
                f"{listing(names, 20) or 'none'}."
            ) from None
        used = matrix.any(axis=0)
        covariance = self._covariance.to_numpy()[np.ix_(used, used)]
        if np.isnan(covariance).any():
            raise InputError("A parameter on its bound cannot be tested. Leave it out.")
        part = matrix[:, used]
        return matrix @ self._params.to_numpy(), wanted, part @ covariance @ part.T


def _with_aliases(text: str, aliases: dict[str, str]) -> str:
    """Replace parameter names by plain ones, however they are spaced or quoted."""
    spellings = {"^": r"(?:\^|\*\*)", "'": "['\"]"}
    names = sorted(aliases, key=len, reverse=True)
    patterns = [
        r"\s*".join(
            spellings.get(c, re.escape(c)) for c in name.replace("**", "^") if c != " "
        )
        for name in names
    ]
    either = "|".join(f"({pattern})" for pattern in patterns)

    def alias(match: re.Match[str]) -> str:
        alike = [n for n in names if n == match.group().strip("`")]
        return aliases[alike[0] if alike else names[(match.lastindex or 1) - 1]]

    return re.sub(rf"(?<![\w.])`?(?:{either})`?(?!\w)", alias, text)
