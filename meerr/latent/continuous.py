"""A continuous latent variable: the scale of its measurement, and its support there."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from meerr._arrays import Array
from meerr.distributions.boxcox import boxcox, inverse_boxcox
from meerr.distributions.working import Splines, likely_range, spline_count
from meerr.errors import InputError
from meerr.latent.base import Defined, Latent

# With fewer rows, the extreme readings need not bracket the extreme true values, so
# the support also covers each row's own error.
_FEW_ROWS = 50
_Map = Callable[[Array], Array]
_MAPS: dict[str | None, tuple[_Map, _Map]] = {
    None: (lambda x: x, lambda t: t),
    "log": (np.log, np.exp),
    "log2": (np.log2, np.exp2),
    "log10": (np.log10, lambda t: 10.0**t),
    "sqrt": (np.sqrt, lambda t: t * np.abs(t)),
}


@dataclass(frozen=True)
class Continuous(Latent):
    """Converts between the latent variable and the function of it that is measured."""

    function: str | None = None
    power: float = 1.0  # of a Box-Cox transform

    @property
    def label(self) -> str:
        """The measured function, as written."""
        return f"{self.function}({self.name})" if self.function else self.name

    def to_measured(self, x: Array) -> Array:
        """Apply the function."""
        if self.function == "boxcox":
            return boxcox(x, self.power)
        return _MAPS[self.function][0](x)

    def to_latent(self, t: Array) -> Array:
        """Undo the function."""
        if self.function == "boxcox":
            return inverse_boxcox(t, self.power)
        return _MAPS[self.function][1](t)

    def splines(
        self, w: Array, sd: Array, defined: Defined, error_sds: float
    ) -> Splines:
        """Cover the measurements and some error sds more, where the mean is defined."""
        likely, margin = likely_range(w, sd, error_sds)
        lower, upper = likely.min() - margin, likely.max() + margin
        if len(w) < _FEW_ROWS:
            usable = sd < w.std()
            lower = (w - error_sds * sd)[usable].min(initial=lower)
            upper = (w + error_sds * sd)[usable].max(initial=upper)
        w = likely
        if not defined(lower, upper):
            first, last = np.quantile(w, [0.4, 0.6])
            if not defined(first, last):
                raise InputError(
                    "The mean is infinite or undefined at typical values of the "
                    f"measurement ({first:.4g} to {last:.4g}). Check its transforms "
                    "and start values."
                )
            edge = partial(_edge, w=w, sd=sd, margin=margin)
            lower = edge(first, lower, lambda end: defined(end, last))
            upper = edge(last, upper, lambda end: defined(first, end))
        return Splines.covering(w, lower, upper, spline_count(len(w)))


def _edge(
    good: float,
    end: float,
    defined: Callable[[float], bool],
    w: Array,
    sd: Array,
    margin: float,
) -> float:
    """Find where the mean stops being defined, and stay a little inside."""
    if defined(end):
        return end
    inward = np.sign(good - end)
    for _ in range(60):
        middle = (good + end) / 2
        good, end = (middle, end) if defined(middle) else (good, middle)
    gaps = inward * (w - good)
    inset = max(margin / 20, gaps[gaps > 0].min() / 100)
    # A precise reading may lie nearer than that, as the lowest of wide standards does.
    surely_inside = gaps[gaps > 4 * sd]
    return float(good + inward * min(inset, surely_inside.min(initial=np.inf) / 2))
