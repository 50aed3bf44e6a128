"""Average marginal effects, at true values."""

import numpy as np
import pandas as pd
from scipy import special

from meerr._arrays import Array, row_dot
from meerr.arguments import critical_value
from meerr.data.table import Table
from meerr.errors import InputError
from meerr.estimators.record import Record
from meerr.prediction.curve import Coefficients
from meerr.prediction.population import Population, predictor_at

_STEP = 1e-5  # in a variable's sds
_COLUMNS = "dy/dx", "Std. Err.", "z", "Pr(>|z|)", "Conf. Int. Low", "Cont. Int. Hi."


class MarginalEffects:
    """What `Results.get_margeff` returns.

    Attributes
    ----------
    margeff, margeff_se : pandas.Series
        The effects, and their standard errors.
    """

    def __init__(self, margeff: pd.Series, margeff_se: pd.Series, df: float) -> None:
        self.margeff = margeff
        self.margeff_se = margeff_se
        self._df = df

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return the effects with their tests and limits, under statsmodels' names.

        Parameters
        ----------
        alpha : float
            One minus the confidence level.

        Returns
        -------
        pandas.DataFrame
        """
        effect, se = self.margeff, self.margeff_se
        half = critical_value(alpha, self._df) * se
        pvalues = 2 * special.stdtr(self._df, -np.abs(effect / se))
        columns = effect, se, effect / se, pvalues, effect - half, effect + half
        return pd.DataFrame(dict(zip(_COLUMNS, columns)))

    def __repr__(self) -> str:
        return str(self.summary_frame())


def marginal_effects(record: Record) -> MarginalEffects:
    """Return `meerr.Results.get_margeff`."""
    design, problem, fitted = (
        record.design,
        record.design.problem,
        Coefficients.of(record),
    )
    if problem.outcome.times or problem.jumps:
        raise InputError(
            "Marginal effects need a smooth mean, and no survival model. Use "
            "predict_curve with reference=."
        )
    population = Population.beside(record, Table.empty())
    table, weights = population.table, population.weights

    def averaged(name: str, column: Array | pd.Categorical) -> Array:
        """Return the average mean, then its gradient."""
        eta, gradient = predictor_at(
            design, table.with_columns({name: column}), fitted.values
        )
        mean = problem.link.mean(eta)
        return np.append(
            weights @ mean, (weights * problem.link.slope(eta, mean)) @ gradient
        )

    effects = {}
    for name, column in table.columns.items():
        if isinstance(column, pd.Categorical):
            first, *others = (
                averaged(
                    name,
                    pd.Categorical.from_codes(
                        np.full(len(table), k), dtype=column.dtype
                    ),
                )
                for k in range(len(column.categories))
            )
            for level, own in zip(column.categories[1:], others):
                effects[f"{name}[T.{level}]"] = own - first
        elif not name.startswith("("):  # an offset that was given as an array
            step = _STEP * column.std()
            rise = averaged(name, column + step) - averaged(name, column - step)
            if not rise.any():
                raise InputError(
                    f"The mean only steps with {name}, so it has no derivative. Make a "
                    "column of its categories, or use predict_curve with reference=."
                )
            effects[name] = rise / (2 * step)
    values = np.array(list(effects.values()))
    se = np.sqrt(row_dot(values[:, 1:] @ fitted.covariance, values[:, 1:]))
    return MarginalEffects(
        pd.Series(values[:, 0], effects), pd.Series(se, effects), fitted.df
    )
