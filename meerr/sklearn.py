"""A scikit-learn estimator. It needs meerr's sklearn extra."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd

try:
    from sklearn.base import BaseEstimator, RegressorMixin
    from sklearn.utils.validation import check_is_fitted
except ImportError as error:
    raise ImportError(
        "meerr.sklearn needs scikit-learn: install meerr's sklearn extra."
    ) from error

from meerr._arrays import Array
from meerr.design.build import Design
from meerr.design.frames import as_frame, column_names
from meerr.design.options import Options
from meerr.errors import InputError
from meerr.formula.specification import parse
from meerr.model import MeasurementErrorModel

__all__ = ["MeasurementErrorRegressor"]


class MeasurementErrorRegressor(RegressorMixin, BaseEstimator):
    """`meerr.eiv` as a scikit-learn regressor, for DataFrames.

    Parameters
    ----------
    formula : str
        Its outcome is a plain name, which stands for the ``y`` given to `fit`.
    known, family, mean_function, parameters, working_model, validation, missing
        As for `meerr.eiv`.
    method : str
        As for `MeasurementErrorModel.fit`.
    variables : dict, optional
        Your own functions and constants that the formula uses. An estimator may be
        fitted in another process, so it never looks among the caller's variables.

    Attributes
    ----------
    results_ : Results
    """

    def __init__(
        self,
        formula: str,
        *,
        known: Mapping[str, float] | None = None,
        family: Any = "gaussian",
        mean_function: Callable[[Any], Any] | None = None,
        parameters: Mapping[str, float] | None = None,
        working_model: Any = "auto",
        validation: str | None = None,
        missing: str = "drop",
        method: str = "semiparametric",
        variables: Mapping[str, Any] | None = None,
    ) -> None:
        self.formula, self.known, self.family = formula, known, family
        self.mean_function, self.parameters = mean_function, parameters
        self.working_model, self.validation = working_model, validation
        self.missing, self.method, self.variables = missing, method, variables

    def fit(self, X: Any, y: Any = None) -> "MeasurementErrorRegressor":
        """Fit the model.

        Parameters
        ----------
        X : DataFrame
            Measurements and covariates.
        y : array, optional
            The outcome, in the order of the rows. By default it is read from ``X``.

        Returns
        -------
        MeasurementErrorRegressor
        """
        frame, given = as_frame(X, "X"), self.get_params(deep=False)
        formula, method, variables = (
            given.pop(key) for key in ("formula", "method", "variables")
        )
        if y is not None:
            frame = self._with_outcome(frame, np.ravel(y))
        with np.errstate(all="ignore"):
            design = Design(formula, frame, Options.check(**given), variables or {})
        self.results_ = MeasurementErrorModel(design).fit(method)
        return self

    def _with_outcome(self, frame: pd.DataFrame, y: Array) -> pd.DataFrame:
        written_out = self.parameters is not None
        outcome = parse(
            self.formula, column_names(frame), written_out=written_out
        ).outcome
        if list(outcome.variables) != [outcome.label]:
            raise InputError(
                "Scores compare predictions with y, so the outcome must be a plain "
                f"name, not {outcome.label}. Write 'y ~ ...' and pass the transformed "
                "values."
            )
        if len(y) != len(frame):
            raise InputError(
                f"X has {len(frame)} rows and y has {len(y)} values. Give one for each "
                "row."
            )
        return frame.assign(**{outcome.label: y})

    def predict(self, X: Any) -> Array:
        """Return the mean of the outcome, given measurements and covariates.

        Parameters
        ----------
        X : DataFrame

        Returns
        -------
        numpy.ndarray
        """
        check_is_fitted(self)
        return self.results_.predict(as_frame(X, "X")).to_numpy()

    def predict_interval(
        self, X: Any, alpha: float = 0.05, **options: Any
    ) -> pd.DataFrame:
        """Return a prediction interval for each row.

        Parameters
        ----------
        X : DataFrame
        alpha, **options
            As for `Results.predict_interval`.

        Returns
        -------
        pandas.DataFrame
        """
        check_is_fitted(self)
        return self.results_.predict_interval(as_frame(X, "X"), alpha, **options)
