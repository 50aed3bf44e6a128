"""Ordinary fits on true values, which share no code with meerr.

Each takes a design matrix whose first column is the intercept, and returns its
coefficients.
"""

from collections.abc import Callable

import numpy as np
import pandas as pd
import statsmodels.api as sm
from scipy import optimize, special

from benchmarks.truth.populations import Array

Ordinary = Callable[[Array, pd.DataFrame], Array]
# Of the rows, their linear predictor, and the log of one further parameter.
LogLikelihood = Callable[[pd.DataFrame, Array, float], Array]
_STEP = 1e-6


def glm(family: sm.families.Family) -> Ordinary:
    """Return statsmodels' fit of a generalised linear model."""

    def fit(design: Array, rows: pd.DataFrame) -> Array:
        weights = rows["weight"] * rows.get("trials", 1.0)
        model = sm.GLM(rows["y"], design, family, rows["offset"], var_weights=weights)
        return model.fit(tol=1e-11).params.to_numpy()

    return fit


def maximum_likelihood(of_rows: LogLikelihood, start: float = 0.0) -> Ordinary:
    """Return the fit that maximises a likelihood with one further parameter."""

    def fit(design: Array, rows: pd.DataFrame) -> Array:
        weights = rows["weight"].to_numpy() / rows["weight"].sum()
        offset = rows["offset"].to_numpy()
        basis, triangle = np.linalg.qr(design / len(rows) ** 0.5)
        basis *= len(rows) ** 0.5

        def loss(x: Array) -> tuple[float, Array]:
            eta = basis @ x[:-1] + offset

            def rise(by_eta: float, by_log: float) -> Array:
                up = of_rows(rows, eta + by_eta, x[-1] + by_log)
                down = of_rows(rows, eta - by_eta, x[-1] - by_log)
                return weights * (up - down) / (2 * _STEP)

            slopes = np.append(rise(_STEP, 0) @ basis, rise(0, _STEP).sum())
            return -weights @ of_rows(rows, eta, x[-1]), -slopes

        first = np.append(np.zeros(design.shape[1]), start)
        with np.errstate(all="ignore"):
            found = optimize.minimize(loss, first, jac=True, tol=1e-7)
        return np.linalg.solve(triangle, found.x[:-1])

    return fit


def proportional_odds(design: Array, rows: pd.DataFrame) -> Array:
    """Fit ordered levels. The intercept is that of the highest level's log odds."""
    level, weights = rows["y"].to_numpy(int), rows["weight"].to_numpy()
    x = design[:, 1:] - design[:, 1:].mean(axis=0)
    basis, triangle = np.linalg.qr(x)
    basis, count = basis * len(x) ** 0.5, x.shape[1]

    def loss(unknowns: Array) -> float:
        cuts = np.r_[-np.inf, np.sort(unknowns[count:]), np.inf]
        eta = basis @ unknowns[:count] + rows["offset"].to_numpy()
        chances = special.expit(cuts[level + 1] - eta) - special.expit(
            cuts[level] - eta
        )
        return -np.average(np.log(chances), weights=weights)

    start = np.append(np.zeros(count), np.linspace(-1, 1, level.max()))
    found = optimize.minimize(loss, start, jac="3-point", tol=1e-8).x
    beta = np.linalg.solve(triangle, found[:count]) * len(x) ** 0.5
    return np.append(-found[count:].max() - design[:, 1:].mean(axis=0) @ beta, beta)


def cox(design: Array, rows: pd.DataFrame) -> Array:
    """Maximise the weighted partial likelihood of times that have no ties."""
    x, weights = design[:, 1:], rows["weight"].to_numpy()
    events = rows["event"].to_numpy(bool)
    # Strata follow each other in time, so that no risk set spans two.
    shift = rows.get("baseline", 0) * (rows["y"].max() + 1)
    leaves, enters = (np.asarray(rows[name] + shift) for name in ("y", "entry"))

    def later(values: Array, times: Array) -> Array:
        """Total the rows whose ``times`` are no earlier than each event."""
        order = np.argsort(times)
        totals = np.cumsum(np.insert(values[order[::-1]], 0, 0, axis=0), axis=0)[::-1]
        return totals[np.searchsorted(times[order], leaves[events])]

    def score(beta: Array) -> Array:
        risk = weights * np.exp(x @ beta + rows["offset"].to_numpy())
        values = risk[:, None] * design
        at_risk = later(values, leaves) - later(values, enters)
        return weights[events] @ (x[events] - at_risk[:, 1:] / at_risk[:, :1])

    return np.append(0, optimize.root(score, np.zeros(x.shape[1]), tol=1e-10).x)
