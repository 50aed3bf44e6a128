"""Options that give a value for each row: weights, clusters, strata and the like."""

from collections.abc import Mapping
from dataclasses import replace
from functools import reduce
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from meerr._arrays import Array, is_nested, renumbered
from meerr.core.observations import Replicates, Sampling
from meerr.data.frames import SUBJECT, Columns, as_series
from meerr.data.options import Options
from meerr.data.replicates import replicate_scale
from meerr.data.table import Table, as_labels, as_numbers
from meerr.errors import InputError, InputTypeError, listing, suggest

_LEAST_DF = 3  # clusters minus strata


def own_name(option: str) -> str:
    """Return the name of the column that holds an option's values."""
    return f"({option})"


def attach(frame: Columns, given: Mapping[str, Any]) -> tuple[Columns, dict[str, Any]]:
    """Add arrays to the table as columns, and return each option as a column's name.

    ``reserved`` lists the columns that a dot in the formula must leave out.
    """
    added, named = {}, {}
    given, crossed = dict(given), []
    if _lists_names(names := given.get("validation_strata"), frame):
        given["validation_strata"] = _crossed(frame, names)
        crossed.append("validation_strata")
    if isinstance(chance := given.get("validation_prob"), Real):
        given["validation_prob"] = np.full(len(frame), chance)
    if isinstance(size := given.get("fpc"), Real):
        given["fpc"] = np.full(len(frame), size)
    sources = [value for value in given.values() if isinstance(value, str)]
    for option, value in given.items():
        if isinstance(value, str) and value not in frame:
            raise InputError(f"{option}=: {frame.absence(value)}{suggest(value, [])}")
        # Identifiers are replaced by codes, which must not disturb the user's column.
        in_formula = isinstance(value, str) and option in ("offset", "exposure")
        if value is None or in_formula:
            named[option] = value
            continue
        named[option] = own_name(option)
        is_name = isinstance(value, str)
        column = frame.get(value) if is_name else _column(option, value, frame)
        typed = value if isinstance(value, str) else f"{option}="
        if option in ("weights", "validation_prob"):
            as_numbers(typed, column, False)
        labels_groups = option in ("cluster", "strata", "validation_strata")
        if labels_groups and option not in crossed:
            column = as_labels(typed, column)
        if option == "subset":
            column = _as_mask(column)
        added[own_name(option)] = column
    return frame.with_columns(added), named | {"reserved": [*sources, *added]}


def in_groups(
    frame: Columns, options: Options, codes: Array
) -> tuple[Columns, Options]:
    """Make groups of rows the sampling units, unless the design names others."""
    if options.cluster is not None or options.replicate_weights:
        return frame, options
    name = own_name("cluster")
    options = replace(options, cluster=name, reserved=[*options.reserved, name])
    return frame.with_columns({name: np.where(codes < 0, np.nan, codes)}), options


def _lists_names(value: Any, frame: Columns) -> bool:
    listed = isinstance(value, list | tuple) and len(value) != len(frame)
    return listed and all(isinstance(name, str) for name in value)


def _crossed(frame: Columns, names: Any) -> pd.Series:
    """Return a label for each combination of some columns' values."""
    columns = pd.concat([as_labels(name, frame.get(name)) for name in names], axis=1)
    labels = [f"{name}=" + columns[name].astype(str) for name in names]
    joined = reduce(lambda a, b: a + ", " + b, labels)
    return joined.where(columns.notna().all(axis=1))


def _is_mask(value: Any, n: int) -> bool:
    """Tell a yes or no for each row from labels, which could not all be 0 or 1."""
    values = pd.Series(np.ravel(value))
    flags = len(values) == n > 2 and values.dropna().isin([0, 1]).all()
    return values.dtype == bool or flags


def _as_mask(column: pd.Series) -> pd.Series:
    if not column.dropna().isin([0, 1]).all():
        raise InputError(
            "A column for subset= holds True or False, or 1 or 0. Compare it first, as "
            "in subset=data['age'] > 50."
        )
    return column


def _column(option: str, value: Any, frame: Columns) -> pd.Series:
    """Return an option's array. A Series is matched by label, as in statsmodels."""
    index = frame.index
    if option == "subset" and not _is_mask(value, len(index)):
        labels = pd.Index(np.ravel(value))
        if not labels.isin(index).all():
            raise InputError(
                "subset= takes True or False for each row, or labels of rows."
            )
        return pd.Series(index.isin(labels), index)
    if isinstance(value, pd.Series) and not value.index.equals(index):
        if value.index.is_unique and index.isin(value.index).all():
            return value.reindex(index)
        if not isinstance(index, pd.RangeIndex) or frame.frame is not None:
            raise InputError(
                f"{option}= is a Series whose index does not match the data's. Align "
                "it, or pass .to_numpy() to match by position."
            )
        value = value.to_numpy()
    if np.shape(value) != (len(index),):
        raise InputTypeError(
            f"{option}= takes a column's name, or one value for each of the "
            f"{len(index):,} rows, not an array of shape {np.shape(value)}."
        )
    return as_series(value, index, own_name(option))


def _codes(frame: Columns, name: str | None) -> tuple[Array, pd.Index]:
    """Return a column's values as codes from 0, or -1 where one is missing."""
    if name is None:
        return np.zeros(len(frame), int), pd.Index([0])
    column = frame.get(name)
    try:
        codes, levels = pd.factorize(column, sort=True)
    except TypeError:
        text = column.astype(str).where(column.notna())
        codes, levels = pd.factorize(text, sort=True)
    return codes, pd.Index(levels)


class SamplingColumns:
    """The sampling design of all rows, those that leave the fit included."""

    def __init__(self, frame: Columns, options: Options, version: int) -> None:
        self._options = options
        self._frame = frame
        self._current = version > 2
        self._labels = Table({}, frame.index)
        self._weights = np.ones(len(frame))
        if options.weights is not None:
            self._weights = as_numbers("weights", frame.get(options.weights))
        self.wanted = self._weights != 0
        if options.subset is not None:
            self.wanted &= as_numbers("subset", frame.get(options.subset)) == 1
        self._stratum, self._strata = _codes(frame, options.strata)
        self._cluster = _codes(frame, options.cluster)[0]
        self._cell, self._cells = _codes(frame, options.validation_strata)
        self._chance = np.ones(len(frame))
        if options.validation_prob is not None:
            chances = frame.get(options.validation_prob)
            self._chance = as_numbers("validation_prob", chances)
        if not self.wanted.any() and len(frame):
            weighed = self._weights.any()
            cause = "rows are outside subset=" if weighed else "weights are 0"
            raise InputError(
                f"All {cause}, so there is nothing to fit. Check that option."
            )

    def count_only(self, kept: Array) -> None:
        """Forget the clusters that have no row left, unless they are a survey's."""
        if self._options.strata is None and self._options.fpc is None:
            self._cluster = np.where(kept, self._cluster, -1)

    def _require_complete(self, kept: Array) -> None:
        rows = self._labels.rows
        if (bad := self._weights < 0).any():
            raise InputError(
                f"weights= is negative in {rows(bad)}. Sampling weights are 0 or more."
            )
        missing = {
            "weights": np.isnan(self._weights),
            "cluster": self._cluster < 0,
            "strata": self._stratum < 0,
            "validation_strata": self._cell < 0,
            "validation_prob": np.isnan(self._chance),
        }
        for option, bad in missing.items():
            if (bad & kept).any():
                raise InputError(
                    f"{option}= is missing in {rows(bad & kept)}. Fill it in, or drop "
                    "those rows; a weight of 0 leaves a row out of the fit."
                )

    def of_rows(
        self, kept: Array, units: Array | None
    ) -> tuple[Sampling, dict[str, Array]]:
        """Return the design of the rows that are kept, and columns that restate it.

        ``units`` gives each stratum's count, if the other rows are no longer at hand.
        """
        options = self._options
        self._require_complete(kept)
        weights = self._weights[kept]
        weighted = bool(np.ptp(weights) > 0)
        columns = {options.weights: weights, options.subset: np.ones(len(weights))}
        cluster = stratum = None
        if options.cluster or options.strata or options.fpc:
            present = np.flatnonzero(np.bincount(self._stratum[kept]))
            stratum = renumbered(self._stratum[kept])
            nested = self._stratum * (self._cluster.max() + 1) + self._cluster
            if options.cluster is not None:
                cluster = pd.factorize(nested[kept], sort=True)[0]
                columns[options.cluster] = cluster.astype(float)
            columns[options.strata] = stratum.astype(float)
            if units is None:
                units = self._count_units(nested, present)
                _require_freedom(
                    int(kept.sum() if cluster is None else cluster.max() + 1),
                    len(present),
                )
        relative = weights / weights.mean() if weighted else np.ones(len(weights))
        survey = bool(options.strata or options.fpc or options.replicate_weights)
        sampling = Sampling(relative, weighted, cluster, stratum, units, survey)
        if not self._current:
            sampling = replace(sampling, survey=False, in_domain=False)
        sampling = replace(sampling, centers_lonely=options.lonely_psu != "adjust")
        if options.observed_by_row:
            subject = pd.factorize(self._frame.get(SUBJECT).to_numpy()[kept])[0]
            require_nested(subject, sampling, f"subject={options.subject!r}")
            sampling = replace(sampling, subject=subject)
        if options.fpc is not None:
            columns[options.fpc] = as_numbers("fpc", self._frame.get(options.fpc))[kept]
            sampled = _sampled(columns[options.fpc], sampling)
            sampling = replace(sampling, sampled=sampled)
        if options.replicate_weights:
            each = [
                as_numbers("replicate_weights", self._frame.get(name))[kept]
                for name in options.replicate_weights
            ]
            columns.update(zip(options.replicate_weights, each))
            factors = np.transpose(each) / weights[:, None]
            sampling = _with_replicates(sampling, factors, options)
        if options.validation_strata is not None:
            cell = np.unique(self._cell[kept], return_inverse=True)[1]
            sampling = replace(sampling, cell=cell)
            columns[options.validation_strata] = cell.astype(float)
        if options.validation_prob is not None:
            columns[options.validation_prob] = self._chance[kept]
            sampling = replace(sampling, chance=self._chance[kept])
        return sampling, {name: column for name, column in columns.items() if name}

    def check_validation(self, kept: Array, validated: Array) -> None:
        """Refuse a design that gave some of the rows kept no chance to be validated."""
        chance, cell = self._chance[kept], self._cell[kept]
        if (bad := (chance <= 0) | (chance > 1)).any():
            labels = self._labels.take(np.flatnonzero(kept))
            raise InputError(
                f"validation_prob= is {chance[bad][0]:g} in {labels.rows(bad)}. Every "
                "row needs a chance above 0, and at most 1, or nothing speaks for rows "
                "like it. Correct it, or leave those rows out with subset=."
            )
        if validated.any() and len(empty := np.setdiff1d(cell, cell[validated])):
            raise InputError(
                f"No row is validated in the cell {listing(self._cells[empty])} of "
                "validation_strata=, so nothing speaks for its rows. Validate some, or "
                "merge it with a similar cell."
            )

    def _count_units(self, nested: Array, present: Array) -> Array:
        placed = np.flatnonzero((self._stratum >= 0) & (self._cluster >= 0))
        if self._options.cluster is not None:
            placed = placed[~pd.Index(nested[placed]).duplicated()]
        units = np.bincount(self._stratum[placed], minlength=present.max() + 1)[present]
        lonely = units == 1
        if self._options.fpc is not None:  # a stratum taken whole has no variance
            whole = as_numbers("fpc", self._frame.get(self._options.fpc)) == 1
            lonely &= ~np.isin(present, self._stratum[whole])
        if self._options.strata and self._options.lonely_psu == "fail" and lonely.any():
            unit = "cluster" if self._options.cluster else "row"
            raise InputError(
                f"The stratum {listing(self._strata[present[lonely]])} has only "
                f"one {unit}, so its variance cannot be estimated. Merge it with a "
                "similar stratum, or pass lonely_psu='adjust'."
            )
        return units


def require_nested(groups: Array, sampling: Sampling, label: str) -> None:
    """Refuse groups of dependent rows that cut across the sampling units."""
    cluster = sampling.cluster
    if cluster is not None and not is_nested(groups, cluster):
        raise InputError(
            f"The rows of one group of {label} lie in several clusters or strata, but "
            "they are not independent. Give cluster= and strata= one value for each "
            "such group, or leave them out."
        )


def _require_freedom(units: int, strata: int) -> None:
    if units - strata < _LEAST_DF:
        raise InputError(
            f"There are too few clusters: the rows fitted lie in {units} of them, in "
            f"{strata} strata. That leaves {units - strata} degrees of freedom, and "
            f"standard errors need {_LEAST_DF}. Use more rows, fit each cluster's "
            "level with C(), or leave cluster= out."
        )


def _sampled(given: Array, sampling: Sampling) -> Array:
    """Return the share of each stratum's units that was sampled."""
    assert sampling.stratum is not None and sampling.units is not None
    first = given[np.unique(sampling.stratum, return_index=True)[1]]
    shares = first if (first <= 1).all() else sampling.units / np.maximum(first, 1e-9)
    possible = ((shares >= 0) & (shares <= 1)).all()
    if (given != first[sampling.stratum]).any() or not possible:
        raise InputError(
            "fpc= needs one value in each stratum: the number of units in its "
            "population, no fewer than were sampled, or else the share sampled."
        )
    return np.asarray(shares)


def _with_replicates(sampling: Sampling, factors: Array, options: Options) -> Sampling:
    level = np.mean(sampling.weights @ factors) / len(factors)
    if not np.isfinite(factors).all() or not 0.5 < level < 2:
        raise InputError(
            "replicate_weights= must be complete, and on the scale of "
            "weights=. If they are factors, multiply them by the weights."
        )
    scale = replicate_scale(options.replicate_type, factors.shape[1], options.rho)
    rscales = np.ones(factors.shape[1]) * (options.replicate_rscales or 1.0)
    scales = (options.replicate_scale or scale) * rscales
    df = np.linalg.matrix_rank(factors.T @ factors, hermitian=True) - 1
    return replace(sampling, replicates=Replicates(factors, scales, float(df)))
