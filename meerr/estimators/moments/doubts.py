"""Warnings of rows that leave a corrected score too little to work with."""

from collections.abc import Iterator

import numpy as np
from scipy import linalg

from meerr._arrays import Array, by_row
from meerr.core.crowding import error_free
from meerr.core.problem import Problem

# Of the error's variance, tried in turn. In a small sample the corrected information
# may not be positive, as in Fuller, *Measurement Error Models*, section 2.5.
_SHARES = 1.0, 0.9, 0.8, 0.7, 0.6, 0.5
_VAGUE = 0.2  # a relative standard error of the signal
# Below this reliability, a tenth too much in the error's sd more than doubles a slope.
_LITTLE_SIGNAL = 0.25


def shares_to_try(problem: Problem) -> tuple[float, ...]:
    """Return the shares of the error to correct for, until one gives a root."""
    return _SHARES if problem.iterations is None else _SHARES[:1]


def partly_corrected(share: float) -> Iterator[str]:
    """Warn if only a share of the error was corrected for."""
    if share < 1:
        yield (
            "The corrected score has no root for the whole error in these rows, so "
            f"it corrects for {share:.0%} of the error's variance, and some bias is "
            "left. More rows, or fewer terms, would cure that."
        )


def is_vague(signal: float, freedom: float) -> bool:
    """Whether the rows are too few to show a variance at this reliability."""
    return bool(np.sqrt(2 / freedom) * (1 - signal) > _VAGUE * signal)


def too_little_signal(signal: float, freedom: float) -> bool:
    """Whether a reliability within groups is low, or rests on too few rows."""
    return signal < _LITTLE_SIGNAL or is_vague(signal, freedom)


def little_signal(
    problem: Problem, information: Array, weights: Array
) -> Iterator[str]:
    """Warn if many error-free columns leave some term next to nothing but error."""
    design = problem.at_face_value().gradient(np.zeros(problem.p))
    seen = design.T @ by_row(weights, design)
    signal = linalg.eigh(information + information.T, 2 * seen, eigvals_only=True)[0]
    freedom = problem.n - error_free(problem).sum()
    if is_vague(signal, freedom):
        yield (
            f"Beside the error-free coefficients, only {signal:.0%} of the variance of "
            "some term is signal. That is too little for these rows, so the standard "
            "errors are rough. Use fewer terms or levels, or add replicates."
        )
