"""An estimator's equations at their root, from which its standard errors follow."""

from dataclasses import dataclass, field

import numpy as np

from meerr._arrays import Array
from meerr.core.influence import Influence


@dataclass(frozen=True)
class Equations:
    """The rows' terms of q equations, with the first stage held at its estimate."""

    terms: Influence
    inverse: Array  # (q, len(theta)), which turns terms into their influence on theta
    # (first stage, q), the derivatives of the terms' mean; empty if it does not move
    slopes: Array = field(default_factory=lambda: np.empty((0, 0)))

    def __add__(self, other: "Equations") -> "Equations":
        return Equations(
            self.terms.beside(other.terms),
            np.vstack([self.inverse, other.inverse]),
            np.hstack([self.slopes, other.slopes]),
        )
