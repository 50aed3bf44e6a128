"""An estimator: a subclass of `Fit`, listed in the registry."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from enum import Flag, auto
from functools import cached_property
from typing import ClassVar, Self

import numpy as np

from meerr._arrays import Array
from meerr.core.equations import Equations
from meerr.core.first_stage import FirstStage, first_stage
from meerr.core.influence import Influence
from meerr.core.offers import Offer
from meerr.core.problem import Problem
from meerr.core.support import unmet
from meerr.encoding.design import Design
from meerr.errors import InputError
from meerr.estimators.separation import refuse_separation
from meerr.intervals.predictor import Predictor
from meerr.predictors.normal import NormalPredictor
from meerr.resources import require_memory

Saved = Mapping[str, Array]


@dataclass(frozen=True)
class Settings:
    """The arguments of ``fit`` that reach an estimator."""

    start: Array | None = None
    cov_type: str | None = None
    use_t: bool = True
    seed: int = 0
    draws: int = 200
    extrapolant: str = "quadratic"
    maxiter: int | None = None


class Trust(Flag):
    """What a method takes on trust, and so what is checked and allowed for."""

    NOTHING = 0
    ERROR = auto()  # the model of the error
    OUTCOME = auto()  # the outcome's distribution
    SMOOTHNESS = auto()  # that the true curve is smooth where the formula steps
    APPROXIMATION = auto()  # that the error is small enough for a rough correction

    @property
    def is_exact(self) -> bool:
        """Whether the method trusts the error's model, and is consistent under it."""
        return Trust.ERROR in self and Trust.APPROXIMATION not in self


class Fit(ABC):
    """A method, fitted: the root of its equations, and a predictor.

    Attributes
    ----------
    theta : array
        All parameters, in the problem's layout.
    reported : array of bool
        Which of them this method estimates.
    """

    name: ClassVar[str]
    saved_as = ""  # in files, if not by its name
    stand_in = ""  # a quick method for checks to refit, if this one is slow
    corrects = True  # for the measurement error
    needs: tuple[Offer, ...] = ()  # of each measurement, and of the outcome
    trusts = Trust.ERROR
    normal_error = True  # whether it takes the error's shape and its one size as stated
    uses: tuple[str, ...] = ()  # of the arguments that only some methods heed
    copies = 0.0  # of the design matrix, that it holds in memory

    theta: Array
    reported: Array
    converged = True

    def __init__(
        self,
        problem: Problem,
        settings: Settings = Settings(),  # noqa: B008
        saved: Saved | None = None,
    ) -> None:
        self.problem = problem
        self.settings = settings
        self.solve(saved)

    @abstractmethod
    def solve(self, saved: Saved | None) -> None:
        """Set ``theta``, ``reported`` and ``converged``, from any saved `arrays`."""

    @abstractmethod
    def equations(self) -> Equations:
        """Return the equations whose root is ``theta``."""

    def new_predictor(self) -> Predictor:
        """Return the kind of predictor that suits the method."""
        return NormalPredictor(self)

    @classmethod
    def serves(cls, design: Design) -> bool:
        """Whether a variant stands in for the method of its name."""
        return not unmet(design.problem, cls.needs[:1])

    @classmethod
    def refusal(cls, design: Design) -> str | None:
        """Say why the method cannot fit a design, if it cannot."""
        return unmet(design.problem, cls.needs) or cls.limit(design)

    @classmethod
    def limit(cls, design: Design) -> str | None:
        """Say why it cannot, although each part of the model offers what it needs."""
        return None

    @classmethod
    def estimate(cls, design: Design, settings: Settings) -> Sequence["Fit"]:
        """Fit a design. Of several fits, the best comes first."""
        require_memory(cls.copies * design.problem.n * design.problem.p, "This fit")
        refuse_separation(design)
        return [cls(design.problem, settings)]

    @classmethod
    def restore(cls, design: Design, saved: Saved, settings: Settings) -> "Fit":
        """Rebuild a fit from its `arrays`."""
        return cls(design.problem, settings, saved)

    def arrays(self) -> dict[str, Array]:
        """Return what restores the fit. A quick method may simply be solved again."""
        return {}

    def refit(self, problem: Problem) -> Self:
        """Fit the same method to other rows, from scratch."""
        return type(self)(problem, self.settings)

    def as_default(self) -> Self:
        """Return the fit with all that the default reports, whichever it takes."""
        return self

    @cached_property
    def first(self) -> FirstStage:
        """The measurement's parameters."""
        if self.corrects:
            return first_stage(self.problem)
        return FirstStage.skipped(self.problem.layout, self.problem.n)

    @cached_property
    def influence(self) -> Influence:
        """The influence on ``theta``."""
        return self.first.stack(self.equations())

    @cached_property
    def predictor(self) -> Predictor:
        """What predicts from this fit."""
        # It reads a copy, since a circle of references would delay freeing the arrays.
        return copy.copy(self).new_predictor()

    def set_coefficients(self, beta: Array) -> None:
        """Set ``theta`` for a method that estimates only these and the first stage."""
        layout = self.problem.layout
        self.theta = layout.put(self.first.theta, "mean", beta)
        self.reported = layout.marks("mean") | layout.first_stage

    @property
    def takes_leverage(self) -> bool:
        """Whether the readings' leverage tells how far a row has pulled the fit."""
        return True

    @property
    def of_outcomes(self) -> "Fit":
        """The fit to those rows whose outcomes bear on the estimates."""
        return self

    @property
    def doubt(self) -> Array:
        """A bias of the coefficients that the data cannot rule out."""
        return np.zeros(self.problem.p)

    @property
    def judges_signal(self) -> bool:
        """Whether its own warnings tell if the covariates leave too little signal."""
        return False

    @property
    def precision(self) -> Array | float:
        """Each row's weight in the equations, beyond its sampling weight."""
        return 1.0

    def at_least_implied(self, covariance: Array) -> Array:
        """Return the covariance of ``theta``, raised to any that the model implies."""
        return covariance

    @property
    def at_bound(self) -> Array:
        """Marks the parameters that sit on a bound."""
        layout = self.problem.layout
        # A search stops just short of a bound.
        low, high = layout.each("lower") * 1.001, layout.each("upper") * 0.999
        ends = (self.theta <= low) | (self.theta >= high)
        return np.asarray(ends & layout.in_score & self.reported)

    def intercept_limits(self, alpha: float) -> Array | None:
        """Return the limits of a lone intercept, if it has better ones than Wald's."""
        return None

    def fixed_effects(self) -> list[Array]:
        """Return the effects of each absorbed factor's levels."""
        raise InputError(
            "The model has no absorbed fixed effects. They are written in a part of "
            "their own, as in y ~ X | firm + year | W ~ X + N(0, 0.3)."
        )

    def companions(self) -> dict[str, tuple[Array, Influence]]:
        """Return, by name, other estimates of the coefficients to show beside these."""
        return {}

    def response(self, change: Callable[[Problem], Problem]) -> Array | None:
        """Return the rows' influence on the coefficients, had the rows been changed.

        It is None unless the method's equations have mean zero given X.
        """
        return None

    def facts(self, design: Design) -> list[tuple[str, str]]:
        """Return the lines that its summary should add."""
        return []

    def warnings(self, design: Design) -> Iterator[str]:
        """Yield what puts this fit in doubt."""
        yield from ()

    def notes(self, design: Design) -> Iterator[str]:
        """Yield what its summary should mention, without a warning."""
        yield from ()


def needs_error_size(design: Design) -> str | None:
    """Say why a method that takes the error as given cannot fit a design."""
    if design.problem.error_in_score:
        beside = ", which an instrument does not give in this model"
        reason = "needs the error's size from the formula, replicates or validation"
        return reason + beside * bool(design.instruments)
    return None
