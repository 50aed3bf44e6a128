"""The outcome of one check of an assumption."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from meerr._arrays import Array

# A departure counts as real below this p-value, which keeps five checks together
# under 1% of false alarms.
REAL = 1e-3
# It counts as harmful from this bias on, in standard errors. At half of one, 95%
# limits cover 92%.
HARMFUL = 0.5


@dataclass(frozen=True)
class Finding:
    """A test, with the bias that the departure implies, worked out on demand."""

    name: str
    pvalue: float
    departure: str  # a clause that says what is wrong
    advice: str | Callable[[], str]  # the remedy, or what works it out
    # The biases of the coefficients in their standard errors, or NaN if unknown.
    measure: Callable[[], Array] = lambda: np.full(1, np.nan)
    alternative: str = ""
    real: float = REAL  # the p-value below which the departure counts
    contradiction: bool = False  # whether it is worth a warning, whatever the bias

    def remedy(self) -> str:
        """Return what the user should write."""
        return self.advice if isinstance(self.advice, str) else self.advice()

    @cached_property
    def biases(self) -> Array:
        """The size of each coefficient's bias, in its standard errors."""
        return np.abs(self.measure())

    @property
    def bias(self) -> float:
        """The largest of the `biases`."""
        return float(self.biases.max())

    @property
    def matters(self) -> bool:
        """Whether the departure is both real and harmful."""
        return self.pvalue < self.real and (self.contradiction or self.bias > HARMFUL)
