"""What predictions and intervals ask of a fit. The kinds are in `meerr.predictors`."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar, Protocol

import numpy as np

from meerr._arrays import Array
from meerr.core.first_stage import FirstStage
from meerr.core.influence import Influence
from meerr.core.joint import State
from meerr.core.observations import Sampling
from meerr.core.problem import Problem
from meerr.errors import InputError
from meerr.intervals.request import Request
from meerr.intervals.shapes import Prediction, Shape
from meerr.intervals.threshold import Check, Threshold


class Fitted(Protocol):
    """What a predictor reads of the fit that holds it."""

    name: ClassVar[str]
    theta: Array
    reported: Array
    converged: bool

    @property
    def problem(self) -> Problem: ...

    @property
    def first(self) -> FirstStage: ...

    @property
    def influence(self) -> Influence: ...

    @property
    def predictor(self) -> "Predictor": ...

    def refit(self, problem: Problem) -> "Fitted": ...


@dataclass(frozen=True)
class Calibrated:
    """A threshold, with the predictor and the shape that it belongs to."""

    predictor: "Predictor"
    shape: Shape
    threshold: Threshold
    check: Check | None = None


@dataclass(frozen=True)
class Linearized:
    """Predictions' gradients in some estimates, and the influence on those."""

    gradient: Array  # (rows, k)
    influence: Influence


@dataclass(frozen=True)
class AsIfNew:
    """Training rows, perhaps in several copies, each predicted without its own unit."""

    rows: Problem
    prediction: Prediction
    sampling: Sampling  # of one copy


class Predictor(ABC):
    """Turns a fit into predictions for any rows.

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
    is_light : bool
        Whether its means and sds take only a few numbers for each row.
    can_split : bool
        Whether a fit to half the units can predict the other half.
    """

    has_distribution = False
    has_equation = False
    follows_device = False
    transfers = False
    is_light = True
    can_split = True

    def __init__(self, fit: Fitted) -> None:
        self.fit = fit
        self.problem = fit.problem
        self.theta = fit.theta

    @abstractmethod
    def predictive(self, problem: Problem) -> Prediction:
        """Return predictions for any rows."""

    @cached_property
    def fitted(self) -> Prediction:
        """The predictions for the training rows."""
        return self.predictive(self.problem.unvalidated())

    def effects_of(self, problem: Problem) -> Array | float:
        """Return what absorbed effects add to the mean's terms, in any rows."""
        return 0.0

    @property
    def outcomes_as_new(self) -> Array:
        """The training outcomes, as far from their predictions as new ones lie."""
        return self.problem.y

    def linearize(self, problem: Problem) -> Linearized:
        """Return what gives the standard errors of any rows' predicted means."""
        raise InputError(
            f"method={self.fit.name!r} has no standard errors for its predictions. Use "
            "predict_interval, or another method."
        )

    @abstractmethod
    def held_out(self, shape: Shape) -> Array:
        """Return each training row's score as if its unit had been left out."""

    def efficient(self, request: Request) -> Calibrated:
        """Solve this method's estimating equation for the threshold."""
        raise InputError(
            "This fit has no estimating equation for the width, which "
            "calibration='efficient' needs. Use calibration='empirical'."
        )

    def for_request(self, request: Request) -> "Predictor":
        """Return the predictor that serves a shape and a device."""
        return self

    def as_if_new(self, request: Request) -> AsIfNew | None:
        """Return rows to rank, as the request's device would read them, if it can."""
        return None

    def arrays(self) -> dict[str, Array]:
        """Return what it has learnt beyond the fit, for a file."""
        return {}

    def restore(self, saved: Mapping[str, Array]) -> None:  # noqa: B027
        """Take back its `arrays`."""

    def drift(self, request: Request) -> Array | None:
        """Return each row's influence on coverage through the centre, if known."""
        return None

    def intrinsic_square(self) -> tuple[float, Influence]:
        """Return the mean squared error at the true values, and the influence on it."""
        raise NotImplementedError

    def for_another_device(self) -> "Predictor":
        """Return the predictor that serves ``error_sd=``."""
        return self

    def latent(
        self, problem: Problem, to_latent: Callable[[Array], Array]
    ) -> tuple[Array, Array]:
        """Return the latent variables' means and sds, (n, d), given the readings."""
        raise NotImplementedError

    def plausible(self, problem: Problem) -> Iterator[tuple[Array, Array]] | None:
        """Yield latent values with their probabilities, unless X is normal."""
        return None

    def probabilities(self, problem: Problem, k: int) -> Array:
        """Return a latent category's probabilities given the readings, (n, levels)."""
        raise NotImplementedError

    def density(self) -> State | None:
        """Return the state that holds its density of one latent variable, if any."""
        return None

    @property
    def persons(self) -> Array:
        """How many people in each row have a true value of their own."""
        return np.ones(self.problem.n)
