"""The distribution of the true values."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from meerr._arrays import Array, weighted_quantiles
from meerr.arguments import check_numbers, critical_value
from meerr.distributions.links import IDENTITY, LINKS
from meerr.errors import InputError
from meerr.estimators.deconvolution import Deconvolved
from meerr.report import plots
from meerr.report.summary import Summary

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_SHOWN = 0.05, 0.25, 0.5, 0.75, 0.95


def _moments(values: Array, below: Array) -> Array:
    middles, masses = (values[1:] + values[:-1]) / 2, np.diff(below)
    mean = masses @ middles
    return np.array([mean, np.sqrt(masses @ (middles - mean) ** 2)])


class LatentDistribution:
    """The estimated distribution of a variable that was measured with error.

    Make one with `meerr.deconvolve` or `Results.latent_distribution`. Its tables have
    the columns ``estimate``, ``se``, ``lower`` and ``upper``. With ``by=``, the group
    is the first level of their index.

    Examples
    --------
    >>> import meerr
    >>> bp = meerr.datasets.load("nhanes_bp")
    >>> pressure = meerr.deconvolve("sbp1 + sbp2 ~ X + N(0, s)", bp)
    >>> pressure.quantile(0.5)["estimate"].round(-1).tolist()
    [120.0]
    """

    def __init__(
        self, groups: Mapping[Any, Deconvolved], by: str | None, name: str, formula: str
    ) -> None:
        self._groups = dict(groups)
        self._by = by
        self._name = name
        self._formula = formula

    def _joined(self, tables: list[Any]) -> Any:
        if self._by is None:
            return tables[0]
        return pd.concat(tables, keys=list(self._groups), names=[self._by])

    def _table(
        self,
        of: Callable[[Array, Array], Array],
        index: pd.Index,
        alpha: float,
        share: bool = False,
    ) -> pd.DataFrame:
        tables = []
        for group in self._groups.values():
            estimate, se = group.estimate(of)
            half = critical_value(alpha, group.df) * se
            inside = np.clip(estimate, 1e-12, 1 - 1e-12) if share else estimate
            lower, upper = (LINKS["logit"] if share else IDENTITY).limits(inside, half)
            columns = {"estimate": estimate, "se": se, "lower": lower, "upper": upper}
            tables.append(pd.DataFrame(columns, index))
        return self._joined(tables)

    def quantile(self, q: ArrayLike = 0.5, alpha: float = 0.05) -> pd.DataFrame:
        """Return the values below which some shares of the population lie.

        Parameters
        ----------
        q : float or list of float
            Shares between 0 and 1.
        alpha : float
            One minus the confidence level.

        Returns
        -------
        pandas.DataFrame

        Examples
        --------
        >>> import meerr
        >>> bp = meerr.datasets.load("nhanes_bp")
        >>> pressure = meerr.deconvolve("sbp1 + sbp2 ~ X + N(0, s)", bp)
        >>> pressure.quantile([0.1, 0.9])["estimate"].round(-1).tolist()
        [100.0, 150.0]
        """
        levels = check_numbers("q", q)
        if not ((levels > 0) & (levels < 1)).all():
            raise InputError(
                "q= takes shares between 0 and 1. Divide percentages by 100."
            )
        index = pd.Index(levels, name="q")
        return self._table(lambda x, below: np.interp(levels, below, x), index, alpha)

    def cdf(self, x: ArrayLike, alpha: float = 0.05) -> pd.DataFrame:
        """Return the shares of the population that lie below some values.

        Parameters
        ----------
        x : float or list of float
        alpha : float
            One minus the confidence level.

        Returns
        -------
        pandas.DataFrame

        Examples
        --------
        >>> import meerr
        >>> bp = meerr.datasets.load("nhanes_bp")
        >>> pressure = meerr.deconvolve("sbp1 + sbp2 ~ X + N(0, s)", bp)
        >>> pressure.cdf(140)["estimate"].round(1).tolist()
        [0.8]
        """
        at = check_numbers("x", x)
        index = pd.Index(at, name=self._name)
        return self._table(lambda x, below: np.interp(at, x, below), index, alpha, True)

    def mean(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return the mean.

        Parameters
        ----------
        alpha : float
            One minus the confidence level.

        Returns
        -------
        pandas.DataFrame

        Examples
        --------
        >>> import meerr
        >>> bp = meerr.datasets.load("nhanes_bp")
        >>> pressure = meerr.deconvolve("sbp1 + sbp2 ~ X + N(0, s)", bp)
        >>> pressure.mean()["estimate"].round().tolist()
        [125.0]
        """
        return self._table(lambda *own: _moments(*own)[:1], pd.Index(["mean"]), alpha)

    def sd(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return the standard deviation.

        Parameters
        ----------
        alpha : float
            One minus the confidence level.

        Returns
        -------
        pandas.DataFrame

        Examples
        --------
        >>> import meerr
        >>> bp = meerr.datasets.load("nhanes_bp")
        >>> pressure = meerr.deconvolve("sbp1 + sbp2 ~ X + N(0, s)", bp)
        >>> pressure.sd()["estimate"].round().tolist()
        [18.0]
        """
        return self._table(lambda *own: _moments(*own)[1:], pd.Index(["sd"]), alpha)

    def pdf(self, x: ArrayLike) -> pd.Series:
        """Return the density.

        Parameters
        ----------
        x : float or list of float

        Returns
        -------
        pandas.Series

        Examples
        --------
        >>> import meerr
        >>> bp = meerr.datasets.load("nhanes_bp")
        >>> pressure = meerr.deconvolve("sbp1 + sbp2 ~ X + N(0, s)", bp)
        >>> pressure.pdf([120, 160]).round(3).tolist()
        [0.025, 0.003]
        """
        at = pd.Index(check_numbers("x", x), name=self._name)
        each = [_density(group, at.to_numpy()) for group in self._groups.values()]
        return self._joined([pd.Series(own, at, name="density") for own in each])

    def summary(self, alpha: float = 0.05) -> Summary:
        """Return the mean, the sd and five quantiles, beside those of the readings.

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
        >>> pressure = meerr.deconvolve("sbp1 + sbp2 ~ X + N(0, s)", bp)
        >>> text = str(pressure.summary())
        """
        labels = pd.Index(["mean", "sd", *(f"{q:.0%}" for q in _SHOWN)])
        table = self._table(
            lambda x, below: np.append(_moments(x, below), np.interp(_SHOWN, below, x)),
            labels,
            alpha,
        )
        limits = f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"
        table.columns = ["estimate", "std err", *limits]
        table["readings"] = np.ravel([*map(_as_read, self._groups.values())])
        if self._by is not None:
            table.index = [f"{self._by} = {group}: {row}" for group, row in table.index]
        rows = sum(len(group.weights) for group in self._groups.values())
        facts = [("Variable", self._name), ("Rows used", f"{rows:,}")]
        note = "The last column describes each row's mean reading, error included."
        title = "Distribution of True Values"
        return Summary(title, self._formula, [facts, table], [note])

    def plot(self, *, ax: Axes | None = None) -> Figure:
        """Plot the density, or one for each group, over the readings' histogram.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional

        Returns
        -------
        matplotlib.figure.Figure

        Examples
        --------
        >>> import meerr
        >>> bp = meerr.datasets.load("nhanes_bp")
        >>> pressure = meerr.deconvolve("sbp1 + sbp2 ~ X + N(0, s)", bp)
        >>> figure = pressure.plot()
        """
        readings = np.concatenate([group.readings for group in self._groups.values()])
        weights = np.concatenate([group.weights for group in self._groups.values()])
        lower, upper = np.quantile(readings, [0.001, 0.995])
        grid = np.linspace(lower, upper, 300)
        curves = {
            "true values" if self._by is None else f"{self._by} = {key}": _density(
                group, grid
            )
            for key, group in self._groups.items()
        }
        ax = plots.axes(ax, self._name, "density")
        return plots.draw_densities(ax, readings, weights, grid, curves)

    def __repr__(self) -> str:
        return self.summary().as_text()

    def _repr_html_(self) -> str:
        return self.summary().as_html()


def _density(group: Deconvolved, at: Array) -> Array:
    values, below = group.values[0], group.below[0]
    heights = np.diff(below) / (np.diff(values) + 1e-300)
    return np.asarray(np.interp(at, (values[1:] + values[:-1]) / 2, heights, 0, 0))


def _as_read(group: Deconvolved) -> Array:
    w, weights = group.readings, group.weights
    shown = weighted_quantiles(w, np.array(_SHOWN), weights)
    sd = np.cov(w, aweights=weights) ** 0.5
    return np.array([np.average(w, weights=weights), sd, *shown])
