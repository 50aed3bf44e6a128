"""Conformalised quantile regression on the readings, by splines and by boosting.

The method is that of Romano, Patterson and Candès, *Conformalized quantile regression*.
Three quarters of the rows fit the two quantiles, and the rest calibrate them.
"""

import itertools
from dataclasses import dataclass
from typing import Any, Protocol

import lightgbm
import numpy as np
import pandas as pd
from scipy.optimize import linprog
from sklearn.preprocessing import SplineTransformer

_MANY_VALUES = 10  # from which a column gets a spline


class Learner(Protocol):
    """A quantile regression with its settings."""

    def predict(self, x: Any, y: Any, level: float, new: Any) -> Any:
        """Fit one quantile, and return it for new rows."""


@dataclass(frozen=True)
class Splines:
    """Linear quantile regression on B-splines. No knots means a line."""

    reading_knots: int
    covariate_knots: int

    def _expanded(self, x: Any, new: Any) -> tuple[Any, Any]:
        both = np.vstack([x, new])
        parts = [np.ones((len(both), 1))]
        for k, column in enumerate(x.T):
            knots = self.covariate_knots if k else self.reading_knots
            places = np.unique(np.quantile(column, np.linspace(0, 1, knots)))
            if len(places) < 2 or len(np.unique(column)) < _MANY_VALUES:
                parts.append((both[:, [k]] - column.mean()) / (column.std() or 1))
                continue
            spline = SplineTransformer(
                degree=2, knots=places[:, None], extrapolation="linear"
            )
            parts.append(spline.fit(x[:, [k]]).transform(both[:, [k]])[:, 1:])
        design = np.hstack(parts)
        return design[: len(x)], design[len(x) :]

    def predict(self, x: Any, y: Any, level: float, new: Any) -> Any:
        """Solve the dual linear programme, whose multipliers are the coefficients."""
        x, new = self._expanded(x, new)
        totals = (1 - level) * x.sum(axis=0)
        found = linprog(-y / y.std(), A_eq=x.T, b_eq=totals, bounds=(0, 1))
        return new @ -found.eqlin.marginals * y.std()


@dataclass(frozen=True)
class Boosting:
    """LightGBM's trees under the pinball loss."""

    leaves: int
    least_rows: int  # in a leaf
    trees: int

    def predict(self, x: Any, y: Any, level: float, new: Any) -> Any:
        """Fit the trees."""
        settings = {
            **{"objective": "quantile", "alpha": level, "learning_rate": 0.1},
            **{"num_leaves": self.leaves, "min_data_in_leaf": self.least_rows},
            **{"num_threads": 1, "verbose": -1, "max_bin": 63},
        }
        model = lightgbm.train(settings, lightgbm.Dataset(x, y), self.trees)
        return model.predict(new, num_threads=1)


SETTINGS: dict[str, list[Learner]] = {
    "splines": [Splines(*each) for each in itertools.product((0, 2, 3, 5), (0, 2, 4))],
    "boosting": [
        Boosting(*each)
        for each in itertools.product((2, 4, 8), (20, 60), (25, 75, 225))
    ],
}


def intervals(
    learner: Learner, train: pd.DataFrame, new: pd.DataFrame, alpha: float
) -> pd.DataFrame:
    """Return the limits for new rows. The tables hold ``y``, ``W`` and covariates."""
    both = pd.concat([train, new]).drop(columns="y")
    both = pd.get_dummies(both[["W", *both.columns.drop("W")]], drop_first=True)
    x, y, cut = both.to_numpy(float), train["y"].to_numpy(), 3 * len(train) // 4
    levels = alpha / 2, 1 - alpha / 2
    ends = np.sort([learner.predict(x[:cut], y[:cut], p, x[cut:]) for p in levels], 0)
    (lower, upper), others = np.hsplit(ends, [len(train) - cut])
    misses = np.sort(np.maximum(lower - y[cut:], y[cut:] - upper))
    margin = misses[int(np.ceil((len(misses) + 1) * (1 - alpha))) - 1]
    # No outcome is sought beyond a bound at which the training rows pile up.
    least = y.min() if np.mean(y == y.min()) > 0.02 else -np.inf
    most = y.max() if np.mean(y == y.max()) > 0.02 else np.inf
    limits = np.clip(np.sort(others + [[-margin], [margin]], 0), least, most)
    return pd.DataFrame(limits.T, new.index, ["lower", "upper"])
