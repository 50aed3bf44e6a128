"""A scikit-learn estimator. It needs meerr's sklearn extra."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from meerr.measurement.kinds import spellings

try:
    from sklearn.base import BaseEstimator, RegressorMixin
    from sklearn.utils.validation import check_is_fitted
except ImportError as error:
    raise ImportError(
        "meerr.sklearn needs scikit-learn: install meerr's sklearn extra."
    ) from error

from meerr._arrays import Array
from meerr.data.frames import Columns
from meerr.encoding.arguments import from_arguments
from meerr.errors import InputError
from meerr.formula.specification import parse
from meerr.model import MeasurementErrorModel

__all__ = ["MeasurementErrorRegressor"]


class MeasurementErrorRegressor(RegressorMixin, BaseEstimator):  # type: ignore[misc]
    """`meerr.eiv` as a scikit-learn regressor, for DataFrames.

    Parameters
    ----------
    formula : str
        Its outcome is a plain name, which stands for the ``y`` given to `fit`. After
        a scaler in a pipeline, its error sds and ``error_sd`` are in the scaled units.
    known, family, mean_function, parameters, working_model, validation, missing
        As for `meerr.eiv`.
    sigma_formula, external, error_corr, weights, cluster, strata, offset, exposure
        Likewise. The last five are names of columns, which follow their rows into
        folds.
    validation_strata, validation_prob
        Likewise, as names of columns.
    method : str
        As for `MeasurementErrorModel.fit`.
    variables : dict, optional
        Your own functions and constants that the formula uses. An estimator may be
        fitted in another process, so it never looks among the caller's variables.

    Attributes
    ----------
    results_ : Results
    feature_names_in_ : numpy.ndarray
    n_features_in_ : int

    Examples
    --------
    >>> import meerr
    >>> from meerr.sklearn import MeasurementErrorRegressor
    >>> bp = meerr.datasets.load("nhanes_bp")
    >>> formula = "y ~ X | sbp1 ~ X + N(0, 5)"
    >>> regressor = MeasurementErrorRegressor(formula, method="moments")
    >>> regressor = regressor.fit(bp[["sbp1"]], bp["totchol"])
    >>> regressor.predict(bp[["sbp1"]].head(2)).round().tolist()
    [187.0, 184.0]
    >>> regressor.predict_interval(bp[["sbp1"]].head(2), alpha=0.1).shape
    (2, 3)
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
        validation: str | Mapping[str, str] | None = None,
        missing: str = "drop",
        method: str = "auto",
        variables: Mapping[str, Any] | None = None,
        sigma_formula: str | None = None,
        external: Any = None,
        error_corr: float | Mapping[tuple[str, str], float | str] | None = None,
        weights: str | None = None,
        cluster: str | None = None,
        strata: str | None = None,
        offset: str | None = None,
        exposure: str | None = None,
        validation_strata: str | list[str] | None = None,
        validation_prob: str | None = None,
    ) -> None:
        self.formula = formula
        self.known = known
        self.family = family
        self.mean_function = mean_function
        self.parameters = parameters
        self.working_model = working_model
        self.validation = validation
        self.missing = missing
        self.method = method
        self.variables = variables
        self.sigma_formula = sigma_formula
        self.external = external
        self.error_corr = error_corr
        self.weights = weights
        self.cluster = cluster
        self.strata = strata
        self.offset = offset
        self.exposure = exposure
        self.validation_strata = validation_strata
        self.validation_prob = validation_prob

    def fit(
        self, X: Any, y: Any = None, sample_weight: ArrayLike | None = None
    ) -> "MeasurementErrorRegressor":
        """Fit the model.

        Parameters
        ----------
        X : DataFrame
            Measurements and covariates.
        y : array, optional
            The outcome, in the order of the rows. By default it is read from ``X``.
        sample_weight : array, optional
            Sampling weights, in the order of the rows.

        Returns
        -------
        MeasurementErrorRegressor
        """
        frame = Columns.of(X, "X")
        self.feature_names_in_ = np.array(frame.names, object)
        self.n_features_in_ = len(frame.names)
        given = self.get_params(deep=False)
        for name in ("formula", "method", "variables"):
            del given[name]
        if sample_weight is not None:
            if self.weights is not None:
                raise InputError("Give weights= or sample_weight, not both.")
            given["weights"] = np.asarray(sample_weight)
        if y is not None:
            frame = self._with_outcome(frame, np.ravel(y))
        design = from_arguments(self.formula, frame, self.variables or {}, given)
        if design.problem.outcome.ordered_levels:
            raise InputError(
                "A regressor predicts one number, and an ordinal outcome has a "
                "probability for each level. Use meerr.eiv."
            )
        self.results_ = MeasurementErrorModel(design).fit(self.method)
        return self

    def _with_outcome(self, frame: Columns, y: Array) -> Columns:
        written_out = self.parameters is not None
        specification = parse(
            self.formula, frame.names, spellings(), written_out=written_out
        )
        outcome = specification.outcome.expression
        if (measurement := specification.outcome.measurement) is not None:
            outcome = measurement.readings[0]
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
        return frame.with_columns({outcome.label: y})

    def predict(self, X: Any, **options: Any) -> Array:
        """Return the mean of the outcome, given measurements and covariates.

        Parameters
        ----------
        X : DataFrame
        **options
            As for `Results.predict`, such as ``error_sd``.

        Returns
        -------
        numpy.ndarray
        """
        check_is_fitted(self)
        means = self.results_.predict(Columns.of(X, "X"), **options)
        return np.asarray(means.to_numpy(copy=True))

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
        return self.results_.predict_interval(Columns.of(X, "X"), alpha, **options)
