"""The model: a formula bound to data."""

import os
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from meerr.design.build import Design
from meerr.design.frames import as_frame
from meerr.design.options import Options
from meerr.design.parameters import read_start
from meerr.design.scope import caller_variables
from meerr.errors import InputTypeError, require_choice, warn
from meerr.formula.specification import restate_error
from meerr.methods.choice import METHODS
from meerr.methods.record import Record
from meerr.report import cautions, facts
from meerr.report.summary import Summary
from meerr.results import Results
from meerr.storage import archive, snapshot


class MeasurementErrorModel:
    """A regression in which one covariate is measured with error.

    Make one with `meerr.eiv`, which is `from_formula`.

    Attributes
    ----------
    formula : str
    endog_names : str
        The outcome.
    exog_names : list of str
        The coefficients.
    nobs : int
        The number of rows used.
    """

    def __init__(self, design: Design) -> None:
        self._design = design
        self.formula, self.nobs = design.specification.text, design.problem.n
        self.endog_names = design.outcome.label
        self.exog_names = list(design.predictor.names)

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: Any,
        *,
        known: Mapping[str, float] | None = None,
        family: Any = "gaussian",
        mean_function: Callable[[Any], Any] | None = None,
        parameters: Mapping[str, float] | None = None,
        working_model: Any = "auto",
        validation: str | None = None,
        missing: str = "drop",
    ) -> "MeasurementErrorModel":
        """Make an errors-in-variables model.

        Parameters
        ----------
        formula : str
            ``outcome | measurement`` or ``outcome | measurement | latent``, such as
            ``"y ~ poly(X, 2) + age | W ~ X + N(0, 0.3)"``. A formula is code: it is
            evaluated with your variables and functions.
        data : DataFrame
            A pandas or polars frame, or a dict of columns. It is never changed.
        known : dict, optional
            Fixed values by name. ``sigma`` is the outcome's error sd, and ``df`` the
            degrees of freedom of the t family, 4 by default.
        family : str, statsmodels family or Family
            "gaussian", "binomial", "poisson", "gamma" or "t".
        mean_function : callable, optional
            Applied to the linear predictor to give the mean, such as ``np.sin``.
        parameters : dict, optional
            Names and start values, for a mean written out in full as in R's ``nls``.
        working_model : str, frozen scipy distribution, or a list of them
            A guess at the latent variable's law: "auto" (flexible), "normal" or
            "uniform". It affects precision only. Of a list, the one with the shortest
            interval is kept.
        validation : str, optional
            A column with the latent variable's true value in some rows, else NaN.
        missing : {"drop", "raise"}
            What to do with incomplete rows.

        Returns
        -------
        MeasurementErrorModel

        Examples
        --------
        >>> import meerr
        >>> diet = meerr.datasets.load("nhanes_diet")
        >>> formula = "log(hdl) ~ X + age | log(sugar1) + log(sugar2) ~ X + N(0, s)"
        >>> meerr.eiv(formula, diet).fit().converged
        True
        """
        with np.errstate(all="ignore"):
            options = Options.check(
                known=known,
                family=family,
                mean_function=mean_function,
                parameters=parameters,
                working_model=working_model,
                validation=validation,
                missing=missing,
            )
            return cls(Design(formula, as_frame(data), options, caller_variables()))

    def fit(self, method: str = "semiparametric", start_params: Any = None) -> Results:
        """Fit the model.

        Parameters
        ----------
        method : {"semiparametric", "naive", "direct"}
            "semiparametric" corrects for the error by the efficient score. "naive"
            takes the measurement for the truth. "direct" is a kernel regression on
            the measurement and the covariates, and has no coefficients.
        start_params : array, dict or Series, optional
            Start values for the coefficients. By default they are searched for.

        Returns
        -------
        Results
        """
        require_choice("method", method, METHODS)
        record = Record.fit(
            self._design, method, read_start(self._design, start_params)
        )
        for trouble in cautions.troubles(self._design, record.fits[0]):
            warn(trouble)
        return Results(self, record)

    def _on(self, frame: pd.DataFrame) -> "MeasurementErrorModel":
        """Return the same model on other rows."""
        return self._like(self.formula, frame, self._design.options)

    def _with_error(self, size: str) -> "MeasurementErrorModel":
        """Return the same model with the error's size restated, as in ``"sd=0.3"``."""
        design = self._design
        formula, unused = restate_error(design.specification, size)
        known = {k: v for k, v in design.options.known.items() if k not in unused}
        return self._like(formula, design.frame(), replace(design.options, known=known))

    def _like(
        self, formula: str, frame: pd.DataFrame, options: Options
    ) -> "MeasurementErrorModel":
        with np.errstate(all="ignore"):
            return type(self)(
                Design(formula, frame, options, self._design.scope.captured)
            )

    def _restore(self, state: snapshot.FitState) -> Results:
        return Results(self, snapshot.restore_record(self._design, state))

    def _summary(self) -> Summary:
        design = self._design
        blocks = [facts.model_facts(design), facts.measurement_facts(design, None)]
        return Summary(
            "Measurement Error Model (not fitted)",
            self.formula,
            blocks,
            design.cautions,
        )

    def __repr__(self) -> str:
        return self._summary().as_text()

    def _repr_html_(self) -> str:
        return self._summary().as_html()

    def __copy__(self) -> "MeasurementErrorModel":
        return type(self)(self._design)

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (snapshot.Pickled(self._design),)


eiv = MeasurementErrorModel.from_formula


def require_model(model: Any) -> MeasurementErrorModel:
    """Return a study's model, refusing anything else."""
    if not isinstance(model, MeasurementErrorModel):
        raise InputTypeError(
            f"Expected a model from meerr.eiv, not {type(model).__name__}. For fitted "
            "results, pass results.model."
        )
    return model


def load(
    path: str | os.PathLike[str], functions: Mapping[str, Any] | None = None
) -> Results:
    """Read results that `Results.save` wrote. No code in the file is run.

    Parameters
    ----------
    path : str or path
    functions : dict, optional
        Your own functions that the formula calls, by name. A ``mean_function`` of your
        own goes under "mean_function", and a family of your own under "family".

    Returns
    -------
    Results
    """
    with archive.reading(path) as (header, arrays):
        record = snapshot.restore(header, arrays, functions or {})
    return Results(MeasurementErrorModel(record.design), record)
