"""What results and rules ask of a fit."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from meerr._arrays import Array
from meerr.design.problem import Problem
from meerr.intervals.shapes import Shape
from meerr.intervals.threshold import Check, Threshold


@dataclass(frozen=True)
class Means:
    """A forecast that knows only the outcome's mean."""

    mean: Array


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
    error_sd: float | None = None
    count: int | None = None
    seed: int = 0


@dataclass(frozen=True)
class Calibrated:
    """A threshold, with the fit and the shape that it belongs to."""

    fit: "Fit"
    shape: Shape
    threshold: Threshold
    check: Check | None = None


class Fit(ABC):
    """A fitted method.

    Attributes
    ----------
    theta : array
        All parameters, as `meerr.design.problem.State` orders them.
    reported : array of bool
        Which of them this method estimates.
    held : array of bool
        Which of those sit on a bound.
    """

    name: str
    models_error = False
    problem: Problem
    theta: Array
    reported: Array
    held: Array
    converged = True

    @abstractmethod
    def covariance(self) -> Array:
        """Return the sandwich covariance of ``theta``."""

    @abstractmethod
    def forecast(self, problem: Problem) -> Any:
        """Return predictions for any rows."""

    @abstractmethod
    def refit(self, problem: Problem) -> "Fit":
        """Fit the same method to other rows, from scratch."""

    @abstractmethod
    def held_out(self, shape: Shape) -> Array:
        """Return each training row's score as if it had been left out of the fit."""

    @abstractmethod
    def efficient(self, request: Request) -> Calibrated:
        """Solve this method's estimating equation for the threshold."""

    @abstractmethod
    def arrays(self) -> dict[str, Array]:
        """Return what, with the problem, restores the fit."""

    @cached_property
    def fitted(self) -> Any:
        """The predictions for the training rows."""
        return self.forecast(self.problem.unvalidated())


def face_value(problem: Problem) -> Array:
    """Return the measurement as an analyst who ignores its error would take it."""
    w = problem.unvalidated().locate(problem.given)[0]
    # A mean such as log(X) is undefined for readings that noise pushed too far.
    defined = np.isfinite(problem.mean.curves(w)).all(axis=1)
    return np.where(defined, w, np.clip(w, *problem.splines.support))
