"""The protocol of an estimator: a subclass of `Fit`, listed in the registry."""

from abc import abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from meerr._arrays import Array, by_row, row_dot, solve_scaled
from meerr.core.influence import Influence
from meerr.core.joint import State
from meerr.core.observations import Sampling
from meerr.core.offers import Offer
from meerr.core.problem import Problem
from meerr.core.support import unmet
from meerr.encoding.design import Design
from meerr.errors import InputError
from meerr.intervals.request import Predictor

Saved = Mapping[str, Array]
_MOST_LEVERAGE = 0.9  # a row with a level to itself has no held-out residual
_RIDGE = 1e-12  # just above rounding, as a share of the diagonal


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


@dataclass(frozen=True)
class Linearized:
    """Predictions' gradients in some estimates, and the influence on those."""

    gradient: Array  # (rows, k)
    influence: Influence


class Fit(Predictor):
    """A fitted method.

    Attributes
    ----------
    corrects : bool
        Whether it allows for the measurement error.
    theta : array
        All parameters, in the problem's layout.
    reported : array of bool
        Which of them this method estimates.
    """

    corrects = True
    needs: tuple[Offer, ...] = ()  # of each measurement, and of the outcome
    uses: tuple[str, ...] = ()  # of the arguments that only some methods heed
    saved_as = ""  # in files, if not by its name
    reported: Array

    @property
    def takes_leverage(self) -> bool:
        """Whether the readings' leverage tells how far a row has pulled the fit."""
        return True

    @property
    def persons(self) -> Array:
        """How many people in each row have a true value of their own."""
        return np.ones(self.problem.n)

    @classmethod
    def refusal(cls, design: Design) -> str | None:
        """Say why the method cannot fit a design, if it cannot."""
        return unmet(design.problem, cls.needs) or cls.limit(design)

    @classmethod
    def limit(cls, design: Design) -> str | None:
        """Say why it cannot, although each part of the model offers what it needs."""
        return None

    @classmethod
    @abstractmethod
    def estimate(cls, design: Design, settings: Settings) -> Sequence["Fit"]:
        """Fit a design. Of several fits, the best comes first."""

    @classmethod
    def restore(cls, design: Design, saved: Saved, settings: Settings) -> "Fit":
        """Rebuild a fit from its `arrays`. A quick method may simply fit again."""
        return cls.estimate(design, settings)[0]

    @abstractmethod
    def refit(self, problem: Problem) -> "Fit":
        """Fit the same method to other rows, from scratch."""

    def arrays(self) -> dict[str, Array]:
        """Return what, with the design, restores the fit."""
        return {}

    @property
    @abstractmethod
    def influence(self) -> Influence:
        """The influence on ``theta``."""

    @property
    def at_bound(self) -> Array:
        """Marks the parameters that sit on a bound."""
        layout = self.problem.layout
        # A search stops just short of a bound.
        low, high = layout.each("lower") * 1.001, layout.each("upper") * 0.999
        ends = (self.theta <= low) | (self.theta >= high)
        return np.asarray(ends & layout.in_score & self.reported)

    def linearize(self, problem: Problem) -> Linearized:
        """Return what gives the standard errors of any rows' predicted means."""
        raise InputError(
            f"method={self.name!r} has no standard errors for its predictions. Use "
            "predict_interval, or another method."
        )

    def latent(
        self, problem: Problem, to_latent: Callable[[Array], Array]
    ) -> tuple[Array, Array]:
        """Return the latent variables' means and sds, (n, d), given the readings."""
        raise NotImplementedError

    def intercept_limits(self, alpha: float) -> Array | None:
        """Return the limits of a lone intercept, if it has better ones than Wald's."""
        return None

    def companions(self) -> dict[str, tuple[Array, Influence]]:
        """Return, by name, other estimates of the coefficients to show beside these."""
        return {}

    def plausible(self, problem: Problem) -> Iterator[tuple[Array, Array]] | None:
        """Yield latent values with their probabilities, unless X is normal."""
        return None

    def probabilities(self, problem: Problem, k: int) -> Array:
        """Return a latent category's probabilities given the readings, (n, levels)."""
        raise NotImplementedError

    def density(self) -> State | None:
        """Return the state that holds its density of one latent variable, if any."""
        return None

    def response(self, change: Callable[[Problem], Problem]) -> Array | None:
        """Return the rows' influence on the coefficients, had the rows been changed.

        It is None unless the method's equations have mean zero given X.
        """
        return None

    def warnings(self, design: Design) -> Iterator[str]:
        """Yield what puts this fit in doubt."""
        yield from ()

    def notes(self, design: Design) -> Iterator[str]:
        """Yield what its summary should mention, without a warning."""
        yield from ()


def leverage(gradient: Array, weights: Array) -> Array:
    """Return the diagonal of a weighted regression's hat matrix."""
    information = gradient.T @ by_row(weights, gradient)
    # A fit that leaves a coefficient undetermined still has a hat matrix.
    information += np.diag(_RIDGE * np.diag(information) + 1e-300)
    inverse = solve_scaled(information, np.eye(len(information)))
    return np.asarray(weights * row_dot((inverse @ gradient.T).T, gradient))


def left_out(
    residual: Array, gradient: Array, pull: Array, sampling: Sampling
) -> Array:
    """Return residuals from the fits without each row's unit.

    ``pull`` is the change in the coefficients for a unit rise in each outcome.
    """
    if sampling.cluster is None:
        kept = 1 - np.minimum(row_dot(pull, gradient), _MOST_LEVERAGE)
        return np.asarray(residual / kept)
    moved = sampling.own_totals(by_row(residual, pull))
    return np.asarray(residual + row_dot(moved, gradient))
