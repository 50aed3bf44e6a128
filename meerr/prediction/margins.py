"""Average marginal effects, at true values."""

import ast
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from meerr._arrays import Array, row_dot, weighted_quantiles
from meerr._subsample import subsample
from meerr.arguments import critical_value
from meerr.core.offers import Offer
from meerr.data.table import Table
from meerr.encoding.design import Design
from meerr.errors import InputError, require_choice, warn
from meerr.estimators.record import Record
from meerr.prediction.population import (
    Population,
    bare_offsets,
    predictor_at,
    read_settings,
)
from meerr.prediction.response import Response, by_level, responses

_STEP = 1e-5  # in a variable's sds
_JUMP = 100  # the ratio of the rises on a row's two sides that shows a step
_PROBES = 5  # rows, at which the steps of a variable are sought
_MOST_STEPS = 20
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


def _variables(design: Design, table: Table) -> list[str]:
    hidden = {name for each in bare_offsets(design) for name in each.variable.columns}
    return [name for name in table.columns if name not in hidden]


class _Averages:
    """The outcome's mean over the rows, with one variable changed, and its gradient."""

    def __init__(
        self, design: Design, response: Response, population: Population, at: Table
    ) -> None:
        self._design, self._response, self._population = design, response, population
        self.seen = population.table
        held = at.take(np.zeros(len(self.seen), int))
        self.table = self.seen.with_columns(held.columns)
        # As in statsmodels, effects are for an offset of 0, or one unit of exposure.
        offsets = bare_offsets(design)
        unset = (o for o in offsets if at.columns.keys().isdisjoint(o.variable.columns))
        self._offset = sum(each.values(self.table, None)[:, 0] for each in unset)
        self.names = _variables(design, self.seen)

    def _rows(self, name: str, column: Array | pd.Categorical) -> tuple[Array, Array]:
        """Return each row's predictor, and its mean beside that mean's gradient."""
        table = self.table.with_columns({name: column})
        eta, gradient = predictor_at(self._design, table, self._response.beta)
        eta = eta - self._offset
        return eta, np.column_stack(self._response(eta, gradient))

    def _average(self, effects: Array) -> Array:
        """Return the mean effect, its variance from not knowing X, and its gradient."""
        population = self._population
        variance = population.variance(effects[:, :1])
        return np.insert(population.weights @ effects, 1, variance)

    def contrasts(self, name: str, values: Any) -> list[Array]:
        """Return the differences from the first of some values."""
        everywhere = np.zeros(len(self.table), int)
        columns = (values[everywhere + k] for k in range(len(values)))
        means = (self._rows(name, column)[1] for column in columns)
        first = next(means)
        return [self._average(own - first) for own in means]

    def derivative(self, name: str) -> Array:
        """Return the mean slope. A row that sits on a step takes it on its own side."""
        column = np.asarray(self.table.columns[name])
        step = _STEP * np.std(np.asarray(self.seen.columns[name]))
        try:
            (low, below), (middle, here), (high, above), (near, _) = (
                self._rows(name, column + k * step) for k in (-1, 0, 1, 1 / _JUMP)
            )
        except InputError:
            raise InputError(
                f"The mean has no derivative in {name} at some rows' values. Use "
                "predict_curve with reference=."
            ) from None
        back, forth = np.abs(middle - low), np.abs(high - middle)
        rises = (above - below) / 2
        rises[forth > _JUMP * back] = (here - below)[forth > _JUMP * back]
        rises[back > _JUMP * forth] = (above - here)[back > _JUMP * forth]
        # A value with a level of its own, as 0 has under sign(), jumps on both sides.
        rises[(np.abs(near - middle) > forth / 2) & (forth <= _JUMP * back)] = 0
        return self._average(rises / step)

    def is_flat(self, name: str) -> bool:
        """Whether a variable has no slope in the rows as they are."""
        unheld = Table({}, pd.RangeIndex(1))
        free = _Averages(self._design, self._response, self._population, unheld)
        return not free.derivative(name).any()

    def treads(self, name: str) -> Array:
        """Return the least value on each stretch where the design stays the same."""
        values = np.unique(self.seen.columns[name])
        pattern = np.zeros(len(values))
        for row in subsample(len(self.table), _PROBES):
            rows = self.seen.take(np.full(len(values), row))
            rows = rows.with_columns({name: values})
            design = predictor_at(self._design, rows, self._response.beta)[1]
            pattern += design @ np.sqrt(2 + np.arange(design.shape[1]))
        ordered = np.sort(pattern)
        # Equal rows of a product can differ by rounding.
        rises = ordered[1:][np.diff(ordered) > 1e-12 * np.abs(pattern).max()]
        tread = np.searchsorted(rises, pattern, "right")
        return np.asarray(values[np.sort(np.unique(tread, return_index=True)[1])])


def _step_labels(design: Design, name: str, treads: Array) -> list[str]:
    """Name the steps as their coefficients, if they are one term's levels."""
    own = [v for v in design.predictor.variables if name in v.expression.variables]
    names = design.predictor.terms.get(own[0].label, []) if len(own) == 1 else []
    if len(names) == len(treads) - 1 and "relevel" not in own[0].expression.functions:
        return names
    return [f"{name}[T.{value:g}]" for value in treads[1:]]


def _has_step(design: Design, name: str) -> bool:
    """Whether a term compares or bins a variable."""
    for expression in design.specification.mean_expressions:
        compares = any(isinstance(n, ast.Compare) for n in ast.walk(expression.tree))
        bins = not {"cut", "qcut"}.isdisjoint(expression.functions)
        if expression.variables == (name,) and (compares or bins):
            return True
    return False


def _effects(design: Design, averages: _Averages, name: str) -> dict[str, Array]:
    column = averages.table.columns[name]
    if isinstance(column, pd.Categorical):
        levels = pd.Categorical(column.categories, dtype=column.dtype)
        labels = [f"{name}[T.{level}]" for level in column.categories[1:]]
        return dict(zip(labels, averages.contrasts(name, levels)))
    slope = averages.derivative(name)
    # Where at= holds it, a smooth curve may be flat too.
    if slope.any() or not (_has_step(design, name) or averages.is_flat(name)):
        if _has_step(design, name):
            warn(
                f"The effect of {name} is its slope between the steps of the mean. For "
                "the steps themselves, use predict_curve with reference=."
            )
        return {name: slope}
    treads = averages.treads(name)
    if not 1 < len(treads) <= _MOST_STEPS:
        raise InputError(
            f"The mean only steps with {name}, so it has no derivative. Make a column "
            "of its categories, or use predict_curve with reference=."
        )
    labels = _step_labels(design, name, treads)
    return dict(zip(labels, averages.contrasts(name, treads)))


def _settings(design: Design, population: Population, at: Any) -> Table:
    """Return the values that ``at`` holds, with a row for each setting."""
    if not isinstance(at, str):
        return read_settings(design, at, "at")
    require_choice("at", at, ("overall", "mean", "median"))
    # Two-phase weights may be negative, which a quantile cannot use.
    weights, columns = population.weights, {}
    for name in _variables(design, population.table) if at != "overall" else []:
        if isinstance(column := population.table.columns[name], np.ndarray):
            median = weighted_quantiles(column, np.array([0.5]), np.maximum(weights, 0))
            columns[name] = median if at == "median" else np.array([weights @ column])
    return Table(columns, pd.RangeIndex(1))


def _table(design: Design, averages: _Averages, response: Response) -> pd.DataFrame:
    effects: dict[str, Array] = {}
    for name in averages.names:
        effects |= _effects(design, averages, name)
    found = np.array(list(effects.values()))
    effect, variance, gradient = found[:, 0], found[:, 1], found[:, 2:]
    variance = variance + row_dot(gradient @ response.fitted.covariance, gradient)
    return pd.DataFrame({"effect": effect, "se": np.sqrt(variance)}, list(effects))


def marginal_effects(record: Record, at: Any) -> MarginalEffects:
    """Return `meerr.Results.get_margeff`."""
    design, outcome = record.design, record.design.problem.outcome
    wanted = responses(record)
    if Offer.MEAN not in outcome.offers and not outcome.ordered_levels:
        raise InputError(
            "Marginal effects need a mean, which survival models and matched sets "
            "lack. Use predict_curve with reference=."
        )
    population = Population.beside(record, Table.empty())
    if not _variables(design, population.table):
        raise InputError("The mean has no variable. Use get_prediction for its level.")
    settings = _settings(design, population, at)

    def at_each(response: Response) -> pd.DataFrame:
        rows = (settings.take(np.array([k])) for k in range(len(settings)))
        each = (_Averages(design, response, population, row) for row in rows)
        tables = [_table(design, averages, response) for averages in each]
        if len(tables) == 1:
            return tables[0]
        keys = pd.MultiIndex.from_frame(settings.to_frame())
        return pd.concat(tables, keys=list(keys), names=list(keys.names))

    table = by_level({response.level: at_each(response) for response in wanted})
    effects, se = (table[name].rename(None) for name in table)
    return MarginalEffects(effects, se, record.estimates.df)
