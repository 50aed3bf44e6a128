"""True values in standard units, before anything is measured."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy import special, stats

from benchmarks.truth.kinds import Kind

Array = NDArray[np.float64]
Rng = np.random.Generator
CLUSTERS = 60
GROUP_SIZE = 3
FLOOR = -5.0  # which every distribution stays above, unless it is tagged "wild"
_SHARED = 0.1  # the share of each variance that a cluster's rows have in common
_LINK = 0.4  # the correlation of each covariate with X, on the normal scale


@dataclass(frozen=True, kw_only=True)
class Latent(Kind):
    """The distribution of X. A class's values are its codes."""

    quantile: Callable[[Array], Array]
    levels: int = 0

    @property
    def settings(self) -> Array:
        """The values at which fits are compared, with the reference first."""
        if self.levels:
            return np.arange(self.levels * 1.0)
        return self.quantile(np.array([0.375, 0.125, 0.875]))


def _bimodal(shares: Array) -> Array:
    x = np.linspace(-4, 4, 2001)
    below = (stats.norm.cdf(x, -0.85, 0.52) + stats.norm.cdf(x, 0.85, 0.52)) / 2
    return np.interp(shares, below, x)


def _classes(*shares: float, tags: str) -> Latent:
    return Latent(
        quantile=lambda u: np.digitize(u, np.cumsum(shares)[:-1]) * 1.0,
        levels=len(shares),
        tags="class " + tags,
        weight=0.6,
    )


# Each has the sd 1, but for the lognormal, whose bulk has about that spread.
LATENTS = {
    "normal": Latent(quantile=special.ndtri, tags="number"),
    "skewed": Latent(
        quantile=lambda u: (special.gammaincinv(2, u) - 2) / 2**0.5, tags="number"
    ),
    "bimodal": Latent(quantile=_bimodal, tags="number"),
    "uniform": Latent(quantile=lambda u: (u - 0.5) * 12**0.5, tags="number"),
    "heavy-tailed": Latent(
        quantile=lambda u: special.stdtrit(5, u) * 0.6**0.5,
        tags="number wild",
        weight=0.6,
    ),
    "lognormal": Latent(
        quantile=lambda u: (np.exp(1.3 * special.ndtri(u)) - 1) / 2,
        tags="number wild",
        weight=0.6,
    ),
    "two classes": _classes(0.6, 0.4, tags="binary"),
    "a rare class": _classes(0.92, 0.08, tags="binary rare"),
    "three classes": _classes(0.5, 0.3, 0.2, tags=""),
}


def population(latent: Latent, n: int, clustered: bool, rng: Rng) -> pd.DataFrame:
    """Draw X, every covariate that a model may use, and the outcome's ``luck``.

    ``luck`` is uniform, so an outcome that is its quantile has the right distribution
    although a cluster's rows are alike.
    """
    cluster = np.arange(n) % CLUSTERS
    shared = _SHARED * clustered

    def normal() -> Array:
        common = rng.normal(size=CLUSTERS)[cluster]
        return shared**0.5 * common + (1 - shared) ** 0.5 * rng.normal(size=n)

    score = normal()

    def linked(correlation: float = _LINK) -> Array:
        return correlation * score + (1 - correlation**2) ** 0.5 * normal()

    group = np.arange(n) // GROUP_SIZE
    columns = {
        "X": latent.quantile(special.ndtr(score)),
        "z": linked(),
        "U": linked(),
        "v": (linked() > 0) * 1.0,
        "H": (linked() > 0.25) * 1.0,
        "g": np.digitize(linked(), [-0.3, 0.6]) * 1.0,
        "site": np.digitize(special.ndtr(normal()), [0.5, 0.97]) * 1.0,
        "kids": stats.poisson.ppf(special.ndtr(linked()), 1),
        "instrument": linked(0.8),
        "group": group,
        "group_effect": rng.normal(size=n)[group],
        "cluster": cluster,
        "luck": special.ndtr(normal()),
    }
    return pd.DataFrame(columns)
