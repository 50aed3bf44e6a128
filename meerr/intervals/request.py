"""A request for intervals."""

from collections.abc import Callable
from dataclasses import dataclass

from meerr._arrays import Array
from meerr.core.measurement import StatedSds
from meerr.errors import InputError
from meerr.intervals.regions import Band
from meerr.intervals.shapes import Shape


class CenterError(InputError):
    """A user's centre that the efficient equation cannot integrate."""


@dataclass(frozen=True)
class OwnCenter:
    """A user's centre: its training values, and its value at other measurements.

    ``at(rows, readings)`` gives the centre of training rows had their mean reading been
    ``readings``. It is None when the centre depends on more than that mean.
    """

    values: Array
    at: Callable[[Array, Array], Array] | None


@dataclass(frozen=True)
class Request:
    """What is to be calibrated. ``error_sd`` and ``count`` describe new rows."""

    alpha: float
    shape: Shape
    center: OwnCenter | None = None
    error_sd: StatedSds | None = None
    count: int | None = None
    seed: int = 0
    learns: bool = True  # whether a distribution may be learnt; not for older files

    def about(self, center: Array) -> Band:
        """Return the regions about a user's centre."""
        return Band(center, side=self.shape.side)
