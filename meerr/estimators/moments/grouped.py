"""Counts in rows that a misclassified reading defines, as a table of totals has.

Each person in such a row has a true level of their own, so the people are the sampling
units. A row's corrected score then has a mean far from 0, which is not noise.
"""

from dataclasses import replace
from functools import cached_property

import numpy as np

from meerr._arrays import Array, by_row, with_constant
from meerr.core.influence import Influence
from meerr.core.means import FactoredMean
from meerr.core.problem import Problem
from meerr.corrected.corrections import AtPoints
from meerr.corrected.root import ScoreRoot
from meerr.outcomes.trials import Trials
from meerr.predictors.flexible import FlexiblePredictor
from meerr.predictors.posterior import Posterior

_FEWEST_BALANCED = 12  # rows, below which balance is no sign of a table


def _people(problem: Problem) -> Array | None:
    """Return the size of each row, if the rows are counts that could be of people."""
    measurement, mean = problem.measurement, problem.mean
    categories = all(variable.levels for variable in measurement.latents)
    if measurement.of_outcome or not categories or not problem.sampling.is_simple:
        return None
    if isinstance(problem.outcome, Trials):
        return problem.outcome.trials
    counts = problem.family.name == "poisson" and problem.link.name == "log"
    if counts and isinstance(mean, FactoredMean) and mean.offset.any():
        return np.asarray(np.exp(mean.offset))
    return None


def _sizes(problem: Problem) -> Array:
    """Return the trials or the exposure of each row of a table."""
    found = _people(problem)
    assert found is not None
    return found


def _persons(problem: Problem) -> Array:
    """Count each row's people. Time at risk is taken to be shared by very many."""
    found = _sizes(problem)
    return found if np.allclose(found, np.round(found)) else np.full(problem.n, np.inf)


def _covariates(problem: Problem) -> slice:
    """Select the features that describe a row's people. An offset is their number."""
    mean = problem.mean
    sized = isinstance(mean, FactoredMean) and mean.offset.any()
    return slice(-1 if sized else None)


def _cells(problem: Problem) -> Array | None:
    """Count the rows in each cell of covariates and readings, if they form a table."""
    if _people(problem) is None:
        return None
    features = problem.observations.features[:, _covariates(problem)]
    group = np.unique(with_constant(features), axis=0, return_inverse=True)[1].ravel()
    readings = [v.readings.detail for v in problem.measurement.latents]
    settings = np.column_stack([group, *readings])
    cells, counts = np.unique(settings, axis=0, return_counts=True)
    owner = cells[:, 0].astype(int)
    split = np.bincount(owner)[owner] > 1
    return counts if split.mean() >= 0.5 else None


def is_grouped(problem: Problem) -> bool:
    """Whether there is one row for each setting of the covariates and the readings."""
    counts = _cells(problem)
    return counts is not None and bool(counts.max() == 1)


def may_be_grouped(problem: Problem) -> bool:
    """Whether the rows look like a table by a further column, which is left out."""
    counts = _cells(problem) if problem.n >= _FEWEST_BALANCED else None
    return counts is not None and bool(counts.min() == counts.max() > 1)


def of_people(problem: Problem, root: ScoreRoot) -> Influence:
    """Return independent terms with the same sum of squares as the people's own.

    A person's term is linear in their outcome, so that sum is known from the totals.
    """
    people, correction, y = _persons(problem), root.equations.correction, problem.y
    assert isinstance(correction, AtPoints)
    raised = replace(root.equations, correction=replace(correction, y=correction.y + 1))
    slopes = raised.terms(root.beta) - root.terms
    variance = y * (1 - y) / people if isinstance(problem.outcome, Trials) else y
    parts = by_row(people**-0.5, root.terms), by_row(np.sqrt(variance), slopes)
    own = np.asarray(np.linalg.qr(np.vstack(parts), mode="r")) / problem.n
    return Influence(np.zeros(root.terms.shape), {"people": own})


class OfPeople(FlexiblePredictor):
    """Predicts true levels as if each person counted were a row."""

    @cached_property
    def _posterior(self) -> Posterior:
        problem, theta = self.problem, self.fit.first.theta
        telling = _covariates(problem)
        return Posterior.fit(problem, theta, _sizes(problem), telling=telling)

    @property
    def persons(self) -> Array:
        return _persons(self.problem)
