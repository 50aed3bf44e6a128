"""What a user would pass to meerr, and the draft that the kinds write it into."""

import warnings
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, field, replace
from typing import Any
from unittest import mock

import numpy as np
import pandas as pd

import meerr
from benchmarks.truth.populations import Array, Latent, Rng
from benchmarks.truth.styles import Scale, Style
from meerr.estimators import default

SIEVE = "sieve"  # the default, when the efficient score would be slow
_SIMEX_DRAWS = 20


def _work_allowed(method: str) -> AbstractContextManager[Any]:
    none = mock.patch.multiple(default, _MOST_WORK=0, _WORK_PER_ROW=0)
    return none if method == SIEVE else nullcontext()


@dataclass(frozen=True)
class Study:
    """A formula with its table and options. It may name the variable ``rates``."""

    formula: str
    data: pd.DataFrame
    options: dict[str, Any]
    rates: pd.DataFrame | None = None

    def changed(self, data: pd.DataFrame | None = None, **options: Any) -> "Study":
        """Return it with another table or other options. None removes an option."""
        merged = {k: v for k, v in (self.options | options).items() if v is not None}
        return replace(self, data=self.data if data is None else data, options=merged)

    def fit(self, method: str, **settings: Any) -> tuple[meerr.Results, list[str]]:
        """Return the results, and the warnings that came with them."""
        rates = self.rates  # noqa: F841
        allowed, method = _work_allowed(method), "auto" if method == SIEVE else method
        with allowed, warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", meerr.MeerrWarning)
            model = meerr.eiv(self.formula, self.data, **self.options)
            results = model.fit(method, **({"draws": _SIMEX_DRAWS} | settings))
        return results, [str(each.message) for each in caught]


@dataclass(frozen=True)
class Notation:
    """A style, applied to one model's variables."""

    style: Style
    latent: Latent

    def scale(self, name: str) -> Scale:
        """Return the units of a number."""
        style = self.style
        return {"X": style.x, "z": style.z, "U": style.z}.get(name, Scale())

    def levels(self, name: str) -> int:
        """Return the number of a variable's levels, which is 0 for a number."""
        return {"X": self.latent.levels, "H": 2, "g": 3, "site": 3}.get(name, 0)

    def shown(self, name: str, values: Any) -> pd.Series:
        """Return a variable's true values as the user has them."""
        if levels := self.levels(name):
            return self.style.labels(values, levels)
        return pd.Series(self.scale(name)(np.asarray(values, float)))

    def table(self, rows: pd.DataFrame) -> pd.DataFrame:
        """Return `shown` for each column."""
        return pd.DataFrame({name: self.shown(name, rows[name]) for name in rows})


@dataclass
class Draft:
    """A study in the making. Its random numbers do not depend on the notation."""

    rows: pd.DataFrame  # the truth, in standard units
    notation: Notation
    error: float  # the size of each measurement's error, in standard units
    rng: Rng
    left: str = "y"
    terms: list[str] = field(default_factory=list)  # beyond those of X and covariates
    parts: list[str] = field(default_factory=list)
    data: dict[str, Any] = field(default_factory=dict)
    options: dict[str, Any] = field(default_factory=dict)
    rates: pd.DataFrame | None = None
    # By name: each parameter's true value in standard units, and its unit.
    parameters: dict[str, tuple[float, float]] = field(default_factory=dict)

    @property
    def style(self) -> Style:
        """The units and names."""
        return self.notation.style

    def true(self, name: str) -> Array:
        """Return a column of the truth."""
        return self.rows[name].to_numpy(float)

    def noise(self) -> Array:
        """Return a normal error for each row."""
        return self.error * self.rng.normal(size=len(self.rows))

    def sometimes(self, values: Any, share: float) -> pd.Series:
        """Return values that a random share of the rows have."""
        return pd.Series(values).where(self.rng.random(len(self.rows)) < share)

    def items(self, prefix: str, name: str, scale: Scale) -> str:
        """Add four items of a variable, one reversed and one often missing."""
        true = self.true("y" if name == "Y" else name)
        self.data |= {
            f"{prefix}1": scale(true + 1.5 * self.noise()),
            f"{prefix}2": 3 - 0.5 * (true + 2 * self.noise()),
            f"{prefix}3": 40 + 10 * (true + 2 * self.noise()),
            f"{prefix}4": self.sometimes(true + 2.5 * self.noise(), 0.6),
        }
        self.parameters[f"loading:{prefix}2"] = -0.5, 1 / scale.unit
        self.parameters[f"sd:{prefix}3"] = 20 * self.error, 1.0
        return " + ".join(f"{prefix}{k}" for k in "1234") + f" ~ indicators({name})"

    def validate(self, name: str, values: Any) -> None:
        """Give the validated rows a latent variable's true values."""
        column = f"true_{name}"
        self.data[column] = pd.Series(values).where(self.rows["validated"])
        self.options.setdefault("validation", {})[name] = column

    def misread(self, codes: Array, rates: Array) -> Array:
        """Return a reading of each class, given rates with a row for each true one."""
        below = np.cumsum(rates, axis=1)[codes.astype(int), :-1]
        return np.sum(self.rng.random((len(codes), 1)) > below, axis=1)

    def rates_of(self, levels: int) -> Array:
        """Return rates of misclassification that grow with the error."""
        if levels == 2:
            false_yes, false_no = 0.1 * self.error, 0.35 * self.error
            return np.array([[1 - false_yes, false_yes], [false_no, 1 - false_no]])
        wrong = self.error * np.array([[0, 0.2, 0.05], [0.1, 0, 0.15], [0.05, 0.25, 0]])
        return wrong + np.diag(1 - wrong.sum(axis=1))

    def stated_rates(self) -> str:
        """Return the arguments that state the rates of two levels."""
        specificity, sensitivity = np.diag(self.rates_of(2))
        return f"sensitivity={sensitivity:.10g}, specificity={specificity:.10g}"
