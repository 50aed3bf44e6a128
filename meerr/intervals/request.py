"""A request for intervals, and what its calibration asks of a fit."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

from meerr._arrays import Array
from meerr.core.influence import Influence
from meerr.core.measurement import StatedSds
from meerr.core.problem import Problem
from meerr.errors import InputError
from meerr.intervals.regions import Band
from meerr.intervals.shapes import Prediction, Shape
from meerr.intervals.threshold import Check, Threshold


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

    def about(self, center: Array) -> Band:
        """Return the regions about a user's centre."""
        return Band(center, side=self.shape.side)


@dataclass(frozen=True)
class Calibrated:
    """A threshold, with the fit and the shape that it belongs to."""

    fit: "Predictor"
    shape: Shape
    threshold: Threshold
    check: Check | None = None


class Predictor(ABC):
    """A fit, as far as prediction goes.

    Attributes
    ----------
    has_distribution : bool
        Whether it predicts the outcome's whole distribution, not only its mean.
    has_equation : bool
        Whether it has an estimating equation for the threshold, in `efficient`.
    follows_device : bool
        Whether it can serve rows that were measured in another way.
    transfers : bool
        Whether its ranked residuals can, through `intrinsic_square`.
    """

    name: ClassVar[str]
    has_distribution = False
    has_equation = False
    follows_device = False
    transfers = False
    problem: Problem
    theta: Array
    converged = True

    @abstractmethod
    def predictive(self, problem: Problem) -> Prediction:
        """Return predictions for any rows."""

    @abstractmethod
    def refit(self, problem: Problem) -> "Predictor":
        """Fit the same method to other rows, from scratch."""

    @abstractmethod
    def held_out(self, shape: Shape) -> Array:
        """Return each training row's score as if its unit had been left out."""

    def efficient(self, request: Request) -> Calibrated:
        """Solve this method's estimating equation for the threshold."""
        raise InputError(
            "This fit has no estimating equation for the width, which "
            "calibration='efficient' needs. Use calibration='empirical'."
        )

    def drift(self, request: Request) -> Array | None:
        """Return each row's influence on coverage through the centre, if known."""
        return None

    def intrinsic_square(self) -> tuple[float, Influence]:
        """Return the mean squared error at the true values, and the influence on it."""
        raise NotImplementedError

    def for_another_device(self) -> "Predictor":
        """Return the form of this fit that serves ``error_sd=``."""
        return self

    @cached_property
    def fitted(self) -> Prediction:
        """The predictions for the training rows."""
        return self.predictive(self.problem.unvalidated())
