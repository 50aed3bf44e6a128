"""A formula and training data, turned into a `Problem`; and new rows likewise."""

import ast
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from meerr._arrays import Array, subsample
from meerr.design import identification
from meerr.design.frames import column_names
from meerr.design.gauge import Gauge
from meerr.design.matrix import TermMatrix
from meerr.design.means import TabulatedMean
from meerr.design.options import Options
from meerr.design.predictor import LinearPredictor, Predictor, WrittenPredictor
from meerr.design.problem import Problem
from meerr.design.scales import choose_splines
from meerr.design.scope import Scope
from meerr.design.table import Table, read_training
from meerr.design.variable import Variable
from meerr.design.whitening import Explained, Whitening, unwhitening
from meerr.distributions.instrument import Readings, estimate_instrument
from meerr.distributions.working import Splines
from meerr.errors import InputError, listing, suggest, warn
from meerr.formula.expression import called
from meerr.formula.specification import parse
from meerr.formula.terms import Terms


@dataclass(frozen=True)
class Coordinates:
    """What gives the engine's parameters their meaning. Saved results keep it."""

    splines: Splines
    unwhiten: Array
    whitening: Whitening


class Design:
    """The training rows as arrays, with the encoding that made them.

    ``table`` holds the rows used, in the user's order. ``problem`` holds them sorted,
    so that their order cannot matter; its rows are those of the table at ``order``.
    """

    def __init__(
        self,
        formula: str,
        frame: pd.DataFrame,
        options: Options,
        variables: Mapping[str, Any],
        *,
        trusted: bool = True,
        coordinates: Coordinates | None = None,
    ) -> None:
        self.options, self.cautions = options, list[str]()
        self.specification = parse(
            formula,
            column_names(frame),
            written_out=options.parameters is not None,
            reserved=[options.validation or ""],
        )
        self.family, self.link = options.outcome_law()
        self.scope = Scope(frame, options.known, variables, trusted)
        self._compile()
        self.scope.seal()
        self.table, self._kept = self._read(frame)
        self._frame, self.dropped = frame.copy(deep=False), len(frame) - len(self.table)
        self._learn(coordinates)

    def _compile(self) -> None:
        """Resolve every name in the formula."""
        spec, options, scope = self.specification, self.options, self.scope
        if spec.latent in scope.columns and spec.latent != options.validation:
            warn(
                f"The column {spec.latent!r} is not used: {spec.latent} names the "
                "latent variable. If it holds true values, pass "
                f"validation={spec.latent!r}."
            )
        self.outcome = Variable(spec.outcome, scope)
        self.gauge = Gauge(spec.measurement, scope, options.validation)
        self.predictor: Predictor
        if isinstance(spec.mean, Terms):
            self.predictor = LinearPredictor(spec.mean, scope, self.gauge.scale)
        else:
            written = options.parameters or {}
            self.predictor = WrittenPredictor(
                spec.mean, scope, self.gauge.scale, written
            )
        self._working = spec.working and TermMatrix(spec.working, scope, spec.latent)
        own = _columns(self.predictor.variables)
        third = (
            _columns(f.variable for f in self._working.factors) if self._working else []
        )
        self.instruments = [name for name in third if name not in own]
        self.covariates = list(dict.fromkeys([*own, *third, *self.gauge.shift_columns]))
        usable = {*scope.used, "sigma", *(["df"] if options.family == "t" else [])}
        for name in options.known.keys() - usable:
            unknowns = [*usable, *filter(None, self.gauge.unknowns)]
            raise InputError(
                f"known= has {name!r}, which is neither sigma nor a name in the "
                "formula." + suggest(name, unknowns)
            )

    def _read(self, frame: pd.DataFrame) -> tuple[Table, Array]:
        """Read the columns, and drop incomplete rows once for all parts."""
        spec, gauge = self.specification, self.gauge
        readings = _columns(gauge.readings)
        sizes = [name for name in gauge.size_columns if name not in readings]
        needed = list(dict.fromkeys([*self.outcome.columns, *self.covariates, *sizes]))
        names = [*needed, *readings, *filter(None, [gauge.validation])]
        marked = {
            ast.unparse(node.args[0])
            for expression in (*spec.mean_expressions, *spec.working_expressions)
            for node in ast.walk(expression.tree)
            if isinstance(node, ast.Call)
            and called(node) in ("C", "factor")
            and node.args
        }
        wanted = [name for name in column_names(frame) if name in names]
        table = read_training(frame, dict.fromkeys([*wanted, *names]), marked)
        keep = table.complete(needed) & gauge.measured(table)
        if not keep.all():
            gaps = [
                n for n in (*needed, *readings) if not table.complete([n])[~keep].all()
            ]
            if self.options.missing == "raise" or keep.sum() < 5:
                raise InputError(
                    f"Values of {listing(gaps)} are missing in {table.rows(~keep)}, "
                    f"leaving {keep.sum()} complete rows. Fill them in"
                    + (", or pass missing='drop'." if keep.sum() >= 5 else ".")
                )
            table = table.take(np.flatnonzero(keep))
            for name, column in table.columns.items():
                if isinstance(column, pd.Categorical):
                    table.columns[name] = column.remove_unused_categories()
        _require_rows(len(table), 0)
        return table, keep

    def frame(self) -> pd.DataFrame:
        """Return the rows used, with all the columns that they came with."""
        frame = self._frame.loc[self._kept].copy()
        for name, column in self.table.columns.items():
            if isinstance(column, np.ndarray) and name in frame.columns:
                frame[name] = column  # as fitted, whatever the caller has done since
        return frame

    def _learn(self, coordinates: Coordinates | None) -> None:
        table, gauge, family = self.table, self.gauge, self.family
        y = self._outcomes()
        identification.check_systematic(gauge)
        gauge.learn(table)
        readings = gauge.read(table)
        unknown = np.array([name is not None for name in gauge.unknowns])
        staged = unknown & readings.repeats
        w, sd = readings.locate(estimate_instrument(readings, gauge.values, staged)[0])
        label = " + ".join(reading.label for reading in gauge.readings)
        if np.ptp(w) == 0:
            raise InputError(f"The measurement {label} is the same in every row.")

        splines = (
            coordinates.splines if coordinates else choose_splines(w, sd, self._defined)
        )
        gradient = self.predictor.learn(table, np.clip(w, *splines.support), splines)
        names = self.predictor.names
        _require_rows(len(table), len(names))
        unwhiten = unwhitening(gradient, names)
        own = self.predictor.covariates(table)
        explained = Explained.by(own, w)
        noisy = np.isnan(readings.truth)
        if (staged[-1] or not unknown[-1]) and noisy.any():
            identification.check_error_size(w, sd, explained, label)
        if self._working:
            self._working.learn(table, None)
        whitening = Whitening.learn(self._working_columns(table, own))
        if not self._working and explained.pvalue > 0.01:
            # Covariates that say nothing about X would only add noise to predictions.
            whitening = whitening.without_columns()
        self.coordinates = coordinates or Coordinates(splines, unwhiten, whitening)

        p, known = len(names), self.options.known
        self._roles = (
            np.concatenate([np.zeros(p), [known.get("sigma", 1.0) ** 2], gauge.values]),
            np.concatenate(
                [
                    np.ones(p, bool),
                    [family.has_scale and "sigma" not in known],
                    unknown & ~staged,
                ]
            ),
            np.append(np.zeros(p + 1, bool), staged),
        )
        problem = self.bind(table, readings, y)
        self.order = _canonical_order(w, y, gradient @ unwhiten, problem.covariates)
        self.problem = problem.take(self.order)
        if problem.scored[-1]:
            both = Explained.by(np.hstack([own, problem.covariates]), w)
            strength = both.f_statistic(explained) if self.instruments else None
            name = str(gauge.unknowns[-1])
            if caution := identification.check_error_identified(
                problem, name, strength
            ):
                self.cautions.append(caution)
            if self.instruments and identification.has_one_slope(problem):
                last = np.arange(len(problem.scored)) == len(problem.scored) - 1
                self.problem = replace(
                    self.problem,
                    scored=problem.scored & ~last,
                    staged=last,
                    instrumented=True,
                )

    def _outcomes(self) -> Array:
        y, label = self.outcome.learn(self.table), self.outcome.label
        if y.ndim == 0 or np.ptp(y) == 0:
            raise InputError(f"The outcome {label} is the same in every row.")
        if not (possible := self.family.possible(y)).all():
            kind = "whole numbers" if self.family.discrete else "values strictly"
            lower, upper = self.family.support
            raise InputError(
                f"The {self.family.name} family needs {kind} between {lower:g} and "
                f"{upper:g}, but {label} is {y[~possible][0]:g} in "
                f"{self.table.rows(~possible)}. Recode it or choose another family."
            )
        return y

    def _defined(self, lower: float, upper: float) -> bool:
        rows = self.table.take(np.zeros(64, int))
        if any(
            self.specification.latent in v.expression.variables and v.columns
            for v in self.predictor.variables
        ):
            rows = self.table.take(np.repeat(np.arange(len(self.table)), 2))
            return self.predictor.defined(rows, np.resize([lower, upper], len(rows)))
        return self.predictor.defined(rows, np.linspace(lower, upper, len(rows)))

    def interpolation_error(self, theta: Array) -> float:
        """Return how far the engine's mean is from the formula's, in outcome sds."""
        if not isinstance(self.problem.mean, TabulatedMean):
            return 0.0
        index = subsample(self.problem.n, 1000)
        part, table = self.problem.take(index), self.table.take(self.order[index])
        beta, sigma = theta[: part.p], np.sqrt(theta[part.p])
        t = np.clip(part.locate(theta)[0], *part.splines.support)
        with np.errstate(all="ignore"):
            exact = self.predictor.exactly(table, t, self.coordinates.unwhiten @ beta)
            means = self.family.clip(
                self.link.mean(np.array([exact, part.mean.at(beta, t)]))
            )
            return float(
                np.sqrt(
                    np.mean(np.diff(self.family.stabilize(means, sigma), axis=0) ** 2)
                )
            )

    def _working_columns(self, table: Table, own: Array) -> Array:
        return self._working.of_covariates(table) if self._working else own

    def bind(self, table: Table, readings: Readings, y: Array | None = None) -> Problem:
        """Encode complete rows as in training."""
        splines, whitening = self.coordinates.splines, self.coordinates.whitening
        own, covariates = self.predictor.covariates(table), np.empty((len(table), 0))
        if whitening.rotation.shape[1]:
            covariates = whitening(self._working_columns(table, own))
        return Problem(
            np.full(len(table), np.nan) if y is None else y,
            self.predictor.bind(table, own, self.coordinates.unwhiten),
            readings,
            own,
            covariates,
            *(self.family, self.link, self.gauge.law, splines),
            *self._roles,
        )


def _columns(variables: Iterable[Variable]) -> list[str]:
    return list(dict.fromkeys(name for v in variables for name in v.columns))


def _require_rows(n: int, p: int) -> None:
    if n < p + 10:
        raise InputError(
            f"There are {n} usable rows, and this model needs at least {p + 10}. Use "
            "more rows or fewer terms."
        )


def _canonical_order(w: Array, y: Array, *columns: Array) -> Array:
    """Sort by the measurement, settling ties by the rest of the row."""
    order = np.argsort(w)
    if (np.diff(w[order]) > 0).all():
        return order
    rest = sum(np.abs(part) @ np.sqrt(2 + np.arange(part.shape[1])) for part in columns)
    return np.lexsort((np.round(rest, 7), y, w))
