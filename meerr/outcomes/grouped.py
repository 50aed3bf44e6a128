"""A normal outcome whose rows come in groups: what its kinds share."""

from abc import abstractmethod
from dataclasses import dataclass, field
from typing import ClassVar, Self

import numpy as np

from meerr._arrays import Array, by_row
from meerr.core.means import BoundMean
from meerr.core.offers import Offer
from meerr.core.problem import Outcome, Problem
from meerr.core.regression import Regression
from meerr.data.table import Table
from meerr.distributions.families import Gaussian
from meerr.distributions.family import Family
from meerr.distributions.links import IDENTITY, Link
from meerr.errors import InputError
from meerr.formula.specification import Specification
from meerr.formula.terms import Terms
from meerr.groups.intercept import Exchangeable
from meerr.groups.least_squares import NoisyDesign
from meerr.groups.solution import Projection, Solution
from meerr.measurement.base import Reader
from meerr.outcomes.base import OutcomeReader, OutcomeValues, refuse_strata
from meerr.terms.scope import Scope
from meerr.terms.variable import Variable


@dataclass(frozen=True)
class Grouped(Outcome):
    """An outcome that least squares fits once its rows are centred."""

    offers = frozenset({Offer.GROUPS, Offer.MEAN, Offer.VALUE, Offer.INTERVAL})
    has_leverage = False

    @abstractmethod
    def solve(self, problem: Problem, design: NoisyDesign, weights: Array) -> Solution:
        """Fit a design, under these weights if rows may have their own."""

    def regressor(self, problem: Problem) -> "_Regressor":
        return _Regressor(problem, self)


@dataclass(frozen=True, kw_only=True)
class _Centered(Regression):
    centered: Array  # the design, as the equations weigh the outcomes by it

    @property
    def pull(self) -> Array:
        return np.asarray(by_row(self.weights, self.centered) @ self.inverse)


@dataclass(frozen=True)
class _Regressor:
    problem: Problem
    outcome: Grouped

    def _solved(self, mean: BoundMean) -> Solution:
        design = NoisyDesign.exact(self.problem, mean)
        return self.outcome.solve(self.problem, design, self.problem.weights)

    def scores(self, mean: BoundMean, beta: Array) -> Array:
        return self._solved(mean).equations.terms(beta)

    def score(self, mean: BoundMean, beta: Array) -> Array:
        return np.asarray(self.scores(mean, beta).sum(axis=0))

    def fit(self, mean: BoundMean, beta: Array | None = None) -> Regression:
        solved, weights = self._solved(mean), self.problem.weights
        beta, information = solved.beta, solved.equations.information
        inflation = self.outcome.inflation(self.problem.sampling, len(beta))
        variances = zip(solved.variances, inflation * solved.of_variances(beta).T)
        return _Centered(
            beta=beta,
            mean=mean.predictor(beta),
            gradient=mean.gradient(beta),
            weights=weights,
            scores=inflation * solved.equations.terms(beta),
            information=information,
            loss=float(weights @ solved.equations.residuals(beta) ** 2),
            converged=solved.converged,
            curvature=lambda: information,
            nuisance=dict(zip(solved.blocks, variances)),
            centered=solved.equations.gradient,
        )


@dataclass(frozen=True)
class GroupedReader(OutcomeReader):
    """Reads a plain outcome, and refuses what only independent rows can have."""

    spec: Specification = field(kw_only=True)

    what: ClassVar[str]  # begins "... is for the normal family"

    @classmethod
    @abstractmethod
    def instead(cls, spec: Specification, family: Family) -> str:
        """Say what another family can have."""

    @classmethod
    def compile(
        cls, spec: Specification, scope: Scope, family: Family, reader: Reader | None
    ) -> Self:
        if type(family) is not Gaussian or spec.outcome.kind != "value":
            raise InputError(
                f"{cls.what} is for the normal family, and an outcome that is one "
                f"number. {cls.instead(spec, family)}"
            )
        left = spec.outcome.expression
        clashes = {
            "a latent outcome": (reader, "Use its reading: the error adds to sigma."),
            "a censored outcome": (
                "censored" in left.functions and not scope.is_own("censored"),
                cls.instead(spec, family),
            ),
            "sigma_formula=": (
                spec.dispersion,
                "Leave that out: the standard errors allow for unequal scatter.",
            ),
            "parameters=": (not isinstance(spec.mean, Terms), "Write it as terms."),
        }
        for subject, (present, remedy) in clashes.items():
            if present:
                raise InputError(f"{cls.what} does not go with {subject}. {remedy}")
        refuse_strata(spec)
        variables = [Variable(part, scope) for part in spec.outcome.parts]
        return cls(spec.outcome, variables, scope, family, None, spec=spec)

    @property
    def names_of_groups(self) -> list[str]:
        return [each.label for each in self.spec.groupings]

    @property
    def own_columns(self) -> list[str]:
        return super().columns

    @property
    def columns(self) -> list[str]:
        labels = (part.label for part in self.spec.labels_of_groups)
        return list(dict.fromkeys([*self.own_columns, *labels]))

    def link(self, asked: Link) -> Link:
        if asked is not IDENTITY:
            raise InputError(
                f"{self.what} needs the identity link. Transform the outcome instead, "
                "as in log(y)."
            )
        return asked

    def outcomes(self, table: Table) -> Array:
        return self.numbers(table)[0]

    def read(self, table: Table) -> OutcomeValues:
        return OutcomeValues(self.outcomes(table))


@dataclass(frozen=True)
class Members(Grouped):
    """Rows whose own readings stand beside their group's true mean."""

    description = "a model with a group's true mean"

    def solve(self, problem: Problem, design: NoisyDesign, weights: Array) -> Solution:
        subject = problem.sampling.subject
        assert subject is not None
        return Projection.of(design, Exchangeable.identity(weights, subject, subject))


@dataclass(frozen=True)
class MembersReader(GroupedReader):
    """Serves a group's true mean, if the groups have no effects of their own."""

    kind = Members
    what = "A reading in the mean, beside its group's true mean,"

    @classmethod
    def serves(cls, spec: Specification, family: Family) -> bool:
        return bool(spec.means_of_members)

    @classmethod
    def instead(cls, spec: Specification, family: Family) -> str:
        return "Fit a linear model, or leave the reading out of the mean."
