"""A latent category. The numbers that stand for it are its levels' positions."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from meerr._arrays import Array
from meerr.data.table import match_levels, sorted_levels
from meerr.distributions.working import Splines
from meerr.errors import InputError, listing
from meerr.latent.base import Defined, Latent

MOST_LEVELS = 20


@dataclass(frozen=True)
class Discrete(Latent):
    """A variable with two or more levels."""

    listed: tuple[Any, ...] = ()

    @classmethod
    def of(cls, name: str, columns: list[Any], label: str) -> "Discrete":
        """Take the levels of some columns, in their own order if they have one."""
        series = [pd.Series(column).dropna() for column in columns]
        typed = (each for each in series if each.dtype == "category")
        ordered = [s.cat.remove_unused_categories().cat.categories for s in typed]
        seen = sorted_levels(value for each in series for value in each.unique())
        first = [sorted_levels([level])[0] for level in ordered[0]] if ordered else []
        levels = first if set(first) == set(seen) else seen
        if not 2 <= len(levels) <= MOST_LEVELS:
            raise InputError(
                f"{label} has the {len(levels):,} levels {listing(levels)}, and a "
                f"category needs 2 to {MOST_LEVELS}. For a number or a score, write "
                f"proxy({name}) or {name} + N(0, s)."
            )
        return cls(name, tuple(levels))

    @property
    def levels(self) -> tuple[Any, ...]:
        return self.listed

    def to_measured(self, x: Any) -> Array:
        codes = match_levels(self.name, pd.Series(x), list(self.listed))
        return np.where(codes < 0, np.nan, codes)

    def to_latent(self, t: Array) -> Any:
        codes = np.clip(np.round(t), 0, len(self.listed) - 1).astype(int)
        return pd.Categorical.from_codes(codes, pd.Index(self.listed, dtype=object))

    def splines(
        self, w: Array, sd: Array, defined: Defined, error_sds: float
    ) -> Splines:
        return Splines(np.arange(len(self.listed), dtype=float))
