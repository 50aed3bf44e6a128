"""How a user writes the true values down: units, origins and the names of levels."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from benchmarks.truth.kinds import Kind


@dataclass(frozen=True)
class Scale:
    """A linear map from standard units to the user's."""

    origin: float = 0.0
    unit: float = 1.0

    def __call__(self, values: Any) -> Any:
        """Return values in the user's units."""
        return self.origin + self.unit * values


@dataclass(frozen=True, kw_only=True)
class Style(Kind):
    """Nothing that a fit estimates may depend on these."""

    x: Scale = field(default_factory=Scale)
    z: Scale = field(default_factory=Scale)
    y: Scale = field(default_factory=Scale)
    time: float = 1.0
    answers: tuple[Any, Any] = (0, 1)  # no, then yes
    classes: tuple[Any, Any, Any] = (0, 1, 2)

    def labels(self, codes: Any, levels: int) -> pd.Series:
        """Return the names of some codes, of a variable with two or three levels."""
        return pd.Series(np.array(self.names(levels))[np.asarray(codes, int)])

    def names(self, levels: int) -> tuple[Any, ...]:
        """Return the levels' names, in the order of their codes."""
        return self.answers if levels == 2 else self.classes


STYLES = {
    "standard units": Style(),
    "clinical units": Style(
        x=Scale(130, 18),
        z=Scale(55, 12),
        y=Scale(200, 40),
        time=85,
        answers=("no", "yes"),
        classes=("low", "middle", "high"),
    ),
    "large units": Style(
        x=Scale(5e4, 2e4),
        z=Scale(2000, 1),
        y=Scale(-3e6, 1e6),
        time=31_000,
        answers=("control", "case"),
        classes=(30, 20, 10),
    ),
    "small units": Style(
        x=Scale(0, 1e-4),
        z=Scale(-1, 1e-3),
        y=Scale(0, 1e-5),
        time=0.01,
        answers=(False, True),
        classes=("c", "a", "b"),
    ),
    "a laboratory's units": Style(
        x=Scale(7.4, 0.03),
        z=Scale(37, 0.5),
        y=Scale(24, 2),
        time=12,
        answers=("Not detected", "Detected"),
        classes=("Grade I", "Grade II", "Grade III"),
    ),
}
