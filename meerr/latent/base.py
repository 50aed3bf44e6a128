"""What the mean and the reports ask of a latent variable."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from meerr._arrays import Array
from meerr.distributions.working import Splines

# Whether the model holds for all values of a latent variable between two.
Defined = Callable[[float, float], bool]


@dataclass(frozen=True)
class Latent(ABC):
    """Converts between the formula's variable and the numbers that stand for it."""

    name: str

    @property
    def label(self) -> str:
        """What those numbers are, as a formula would write it."""
        return self.name

    @property
    def levels(self) -> tuple[Any, ...]:
        """The levels of a category, and none for a number."""
        return ()

    @abstractmethod
    def to_measured(self, x: Any) -> Array:
        """Turn the variable's values into numbers, on its measurement's scale."""

    @abstractmethod
    def to_latent(self, t: Array) -> Any:
        """Undo `to_measured`."""

    @abstractmethod
    def splines(
        self, w: Array, sd: Array, defined: Defined, error_sds: float
    ) -> Splines:
        """Return the basis of the nuisance space, whose knots span the support."""


@dataclass(frozen=True)
class Latents:
    """The latent covariates. One is an array (n,), and several are (n, d)."""

    scales: tuple[Latent, ...]

    def __len__(self) -> int:
        return len(self.scales)

    def __getitem__(self, position: int) -> Latent:
        return self.scales[position]

    @property
    def names(self) -> list[str]:
        """Their names."""
        return [scale.name for scale in self.scales]

    @property
    def is_one_number(self) -> bool:
        """Whether there is one latent covariate, and it is no category."""
        return len(self.scales) == 1 and not self.scales[0].levels

    def by_name(self, t: Array) -> dict[str, Any]:
        """Turn values on the measured scales into the formula's variables."""
        columns = [t] if t.ndim == 1 else t.T
        return {s.name: s.to_latent(column) for s, column in zip(self.scales, columns)}

    def to_latent(self, t: Array) -> Array:
        """Undo each number's function, along the last axis."""
        columns = [
            t[..., k] if s.levels else s.to_latent(t[..., k])
            for k, s in enumerate(self.scales)
        ]
        return np.stack(columns, axis=-1)
