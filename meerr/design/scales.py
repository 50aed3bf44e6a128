"""The scale on which the latent variable is measured, and its support there."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from meerr._arrays import Array
from meerr.distributions.working import Splines
from meerr.errors import InputError

_Map = Callable[[Array], Array]
_MAPS: dict[str | None, tuple[_Map, _Map]] = {
    None: (lambda x: x, lambda t: t),
    "log": (np.log, np.exp),
    "log2": (np.log2, np.exp2),
    "log10": (np.log10, lambda t: 10.0**t),
    "sqrt": (np.sqrt, lambda t: t * np.abs(t)),
}


@dataclass(frozen=True)
class LatentScale:
    """Converts between the latent variable and the function of it that is measured."""

    name: str
    function: str | None

    @property
    def label(self) -> str:
        """The measured function, as written."""
        return f"{self.function}({self.name})" if self.function else self.name

    def to_measured(self, x: Array) -> Array:
        """Apply the function."""
        return _MAPS[self.function][0](x)

    def to_latent(self, t: Array) -> Array:
        """Undo the function."""
        return _MAPS[self.function][1](t)


def choose_splines(
    w: Array, sd: Array, defined: Callable[[float, float], bool]
) -> Splines:
    """Cover the measurements and two error sds more, where the mean is defined.

    ``defined(lower, upper)`` says whether the mean is finite on a range.
    """
    margin = 2 * np.median(sd) + 0.02 * w.std()
    # A very noisy reading says little about how far X reaches.
    noise = np.maximum(sd**2 - np.median(sd) ** 2, 0)
    w = w.mean() + (w - w.mean()) * np.sqrt(w.var() / (w.var() + noise))
    lower, upper = w.min() - margin, w.max() + margin
    if not defined(lower, upper):
        first, last = np.quantile(w, [0.4, 0.6])
        if not defined(first, last):
            raise InputError(
                "The mean is infinite or undefined at typical values of the "
                f"measurement ({first:.4g} to {last:.4g}). Check its transforms and "
                "start values."
            )
        lower = _edge(first, lower, lambda end: defined(end, last), w, margin)
        upper = _edge(last, upper, lambda end: defined(first, end), w, margin)
    size = int(np.clip(round(8 + 1.4 * len(w) ** 0.2), 10, 20))
    return Splines.covering(w, lower, upper, size)


def _edge(
    good: float, end: float, defined: Callable[[float], bool], w: Array, margin: float
) -> float:
    """Find where the mean stops being defined, and stay a little inside."""
    if defined(end):
        return end
    inward = np.sign(good - end)
    for _ in range(24):
        middle = (good + end) / 2
        good, end = (middle, end) if defined(middle) else (good, middle)
    gaps = inward * (w - good)
    return float(good + inward * max(margin / 20, gaps[gaps > 0].min() / 100))
