"""Rubin's rules, over fits of one model to multiply imputed tables."""

from collections.abc import Iterable, Sequence
from dataclasses import fields
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from meerr._arrays import Array
from meerr.arguments import check_alpha
from meerr.encoding.labels import parameter_ranges
from meerr.errors import InputError, InputTypeError, listing, warn
from meerr.estimators.record import Record
from meerr.inference.estimates import Estimates, Tabulated
from meerr.report.summary import Summary
from meerr.results import Results, analysis_of

# Options that do not say what is estimated, or that follow from the rows.
_FREE = {
    *("family", "mean_function", "parameters", "working_model", "missing"),
    "chosen_repeats",
}
_LABELS = {"reserved": "options' columns"}


def _model(record: Record) -> dict[str, Any]:
    """Describe what must be the same in every fit."""
    design, problem = record.design, record.design.problem
    captured = design.scope.captured.items()
    options = (
        field.name for field in fields(design.options) if field.name not in _FREE
    )
    return {
        "formula": "".join(design.specification.text.split()),
        "family": problem.family.name,
        "link": problem.link.name,
        **{
            _LABELS.get(name, f"{name}="): getattr(design.options, name)
            for name in options
        },
        "constants": {name: x for name, x in captured if isinstance(x, Real)},
        "cov_type=": record.estimates.cov_type,
        "coefficients": design.predictor.names,
        "outcome's levels": problem.outcome.ordered_levels,
        # The default's choices all estimate the same thing.
        "method": "auto" if record.choice else record.fit.name,
        # An imputed column may decide the subset.
        "number of rows": None if design.options.subset else problem.n,
    }


def _require_one_model(records: Sequence[Record]) -> None:
    first, *others = map(_model, records)
    for k, other in enumerate(others, 2):
        for name in first:
            if other[name] != first[name]:
                raise InputError(
                    f"Fits 1 and {k} differ in their {name}: {first[name]!r} and "
                    f"{other[name]!r}. Rubin's rules are for one model, fitted in the "
                    "same way to each completed copy of one table."
                )


def _doubts(records: Sequence[Record], between: Array) -> list[str]:
    """Say what puts the pooled estimates in doubt."""
    found = []
    failed = [k for k, record in enumerate(records, 1) if not record.fit.converged]
    if failed:
        found.append(
            f"Fit {listing(failed)} did not converge, so the pool is in doubt."
        )
    if not np.diag(between).any():
        found.append(
            "All the fits have the same estimates, so the standard errors allow "
            "nothing for the missing values. Impute by random draws, with a new seed "
            "for each table, as with sample_posterior=True in scikit-learn."
        )
    first, *others = (record.design for record in records)
    learnt = first.scope.states
    moved = {
        label
        for design in others
        for label in learnt
        if repr(design.scope.states.get(label)) != repr(learnt[label])
    }
    moved.update(
        own.label
        for design in others
        for own, other in zip(first.latents.scales, design.latents.scales)
        if own != other
    )
    if moved:
        found.append(
            f"{listing(sorted(moved))} learnt other centres, scales or knots from each "
            "table, so its coefficients differ a little in meaning. State those, as in "
            "I(age - 50) or ns(X, knots=[...])."
        )
    return found


class PooledResults(Tabulated):
    """Estimates that are pooled over imputations, made by `pool`.

    Attributes
    ----------
    imputations : int
    nobs : int
        The number of rows in the first fit.
    df : pandas.Series
        Barnard and Rubin's degrees of freedom, for each estimate.
    fmi : pandas.Series
        Each estimate's fraction of missing information, as R's mice defines it.

    Examples
    --------
    >>> import meerr
    >>> bp = meerr.datasets.load("nhanes_bp")
    >>> formula = "totchol ~ X + bmi | sbp1 ~ X + N(0, 5)"
    >>> tables = [bp.assign(bmi=bp["bmi"].mask(bp.index == 0, x)) for x in (24, 31)]
    >>> meerr.pool(meerr.eiv(formula, each).fit() for each in tables).imputations
    2
    """

    def __init__(self, records: Sequence[Record]) -> None:
        design, m = records[0].design, len(records)
        each = [record.estimates for record in records]
        names = [n for n in each[0].params.index if all(n in e.params for e in each)]
        values = np.array([own.params[names] for own in each])
        within = np.mean([own.covariance.loc[names, names] for own in each], axis=0)
        between = np.atleast_2d(np.cov((values - values[0]).T))
        total = within + (1 + 1 / m) * between
        complete = min(own.df for own in each)
        estimates = Estimates(
            pd.Series(values.mean(axis=0), names),
            pd.DataFrame(total, names, names),
            each[0].cov_type,
            complete,
        )
        super().__init__(estimates, design.predictor.terms, parameter_ranges(design))
        with np.errstate(all="ignore"):
            missing = 1 - np.diag(within) / np.diag(total)
            observed = complete * (1 - missing) * (1 - 2 / (complete + 3))
            self._df = 1 / (missing**2 / (m - 1) + 1 / observed)
        self.imputations = m
        self.nobs = design.problem.n
        self.use_t = True
        self.df = pd.Series(self._df, names)
        self.fmi = missing + (1 - missing) * 2 / (self.df + 3)
        self._formula = design.specification.text
        self._methods = pd.Series([r.fit.name for r in records]).value_counts()
        self._notes = _doubts(records, between)

    def tidy(self, alpha: float = 0.05, exponentiate: bool = False) -> pd.DataFrame:
        """Return the table of `Results.tidy`, with the columns ``df`` and ``fmi``.

        Parameters
        ----------
        alpha, exponentiate
            As for `Results.tidy`.

        Returns
        -------
        pandas.DataFrame

        Examples
        --------
        >>> import meerr
        >>> bp = meerr.datasets.load("nhanes_bp")
        >>> formula = "totchol ~ X + bmi | sbp1 ~ X + N(0, 5)"
        >>> tables = [bp.assign(bmi=bp["bmi"].mask(bp.index == 0, x)) for x in (24, 31)]
        >>> pooled = meerr.pool(meerr.eiv(formula, each).fit() for each in tables)
        >>> list(pooled.tidy().columns[-2:])
        ['df', 'fmi']
        """
        return super().tidy(alpha, exponentiate).assign(df=self.df, fmi=self.fmi)

    def summary(self, alpha: float = 0.05) -> Summary:
        """Return the pooled estimates, each with its fraction of missing information.

        Parameters
        ----------
        alpha : float
            One minus the confidence level.

        Returns
        -------
        Summary

        Examples
        --------
        >>> import meerr
        >>> bp = meerr.datasets.load("nhanes_bp")
        >>> formula = "totchol ~ X + bmi | sbp1 ~ X + N(0, 5)"
        >>> tables = [bp.assign(bmi=bp["bmi"].mask(bp.index == 0, x)) for x in (24, 31)]
        >>> pooled = meerr.pool(meerr.eiv(formula, each).fit() for each in tables)
        >>> text = str(pooled.summary())
        """
        limits = f"[{check_alpha(alpha) / 2:.4g}", f"{1 - alpha / 2:.4g}]"
        columns = ["coef", "std err", "t", "P>|t|", *limits, "df", "fmi"]
        table = self.tidy(alpha).set_axis(columns, axis=1)
        methods = ", ".join(f"{name} ({n})" for name, n in self._methods.items())
        facts = [
            ("Imputations", f"{self.imputations:,}"),
            ("Rows used", f"{self.nobs:,}"),
            ("Methods", methods),
            ("Covariance", f"{self.cov_type}, by Rubin's rules"),
        ]
        note = (
            "fmi is the fraction of missing information. The imputation must have seen "
            "the outcome and the readings."
        )
        title = "Measurement Error Regression, Pooled over Imputations"
        return Summary(title, self._formula, [facts, table], [*self._notes, note])

    def __repr__(self) -> str:
        return self.summary().as_text()

    def _repr_html_(self) -> str:
        return self.summary().as_html()


def pool(fits: Iterable[Results]) -> PooledResults:
    """Pool fits of one model to multiply imputed tables, by Rubin's rules.

    The imputation must see the outcome and the readings, and must draw at random.

    Parameters
    ----------
    fits : iterable of Results
        Two or more, with the same formula, options and ``method``.

    Returns
    -------
    PooledResults

    References
    ----------
    Barnard and Rubin (1999). Small-sample degrees of freedom with multiple imputation.
    *Biometrika* 86.

    Examples
    --------
    >>> import meerr
    >>> bp = meerr.datasets.load("nhanes_bp")
    >>> formula = "totchol ~ X + bmi | sbp1 ~ X + N(0, 5)"
    >>> tables = [bp.assign(bmi=bp["bmi"].mask(bp.index == 0, x)) for x in (24, 31)]
    >>> pooled = meerr.pool(meerr.eiv(formula, each).fit() for each in tables)
    >>> list(pooled.params.index)
    ['Intercept', 'X', 'bmi', 'sigma']
    """
    given = list(fits) if isinstance(fits, Iterable) else [fits]
    if wrong := [each for each in given if not isinstance(each, Results)]:
        raise InputTypeError(
            f"pool takes a list of fitted results, not {type(wrong[0]).__name__}. Call "
            "fit() on the model of each imputed table."
        )
    if len(given) < 2:
        raise InputError("pool needs the fits to two or more imputed tables. Try 20.")
    records = [analysis_of(each).record for each in given]
    _require_one_model(records)
    if records[0].estimates.params.empty:
        raise InputError(f"method={given[0].method!r} has no coefficients to pool.")
    pooled = PooledResults(records)
    for message in pooled._notes:
        warn(message)
    return pooled
