"""The efficient score of the rows that have a detected reading.

The score of all rows is unbiased only where the working density reaches. Beyond a
limit of detection, no reading says how far that must be, and a long tail of X biases
it. Rows chosen for a detected reading lie near their readings, whatever X's tail.
"""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cached_property

import numpy as np

from meerr._arrays import Array, has_full_rank, row_dot
from meerr.core.equations import Equations
from meerr.core.first_stage import first_stage
from meerr.core.influence import Influence
from meerr.core.integrable import Integrable, integrable
from meerr.core.joint import State
from meerr.core.offers import Offer
from meerr.core.problem import Problem
from meerr.core.structure import straight_variables
from meerr.distributions.working import Splines
from meerr.encoding.design import Design
from meerr.errors import FitError
from meerr.estimators.base import Fit, Saved, Settings
from meerr.estimators.scatter import EstimatesScatter
from meerr.estimators.semiparametric.censored import WithCensoredRows, lost_scatter
from meerr.estimators.semiparametric.estimate import (
    Estimate,
    Start,
    WorkingRows,
    estimate,
    find_start,
)
from meerr.estimators.semiparametric.fit import Semiparametric
from meerr.inference.covariance import covariance
from meerr.inference.hausman import LEAVE_FOR_DIFFERENCE, Hausman
from meerr.intervals.predictor import Predictor
from meerr.measurement.limits import Limited, Truncated, chance_of_detection
from meerr.predictors.flexible import FlexiblePredictor
from meerr.resources import Overworked, same_limit_apart, work_limit
from meerr.working.density import (
    FittedDensity,
    fit_density,
    fit_density_at,
    rough_density,
)

_MARGIN = 3.0  # error sds, that X may lie beyond the detected readings
_EDGE = 0.25  # the outermost part of the support beyond a limit
# The share of X there, times the root of the rows. In simulations a normal X mostly
# gives under 0.1, and a tail that biases the slope mostly gives over 0.25.
_PILED = 0.18


def _hidden(problem: Problem) -> Array:
    assert isinstance(problem.measured, Limited)
    return problem.measured.hidden


def _truncated(problem: Problem, rows: Array, theta: Array) -> Integrable:
    """Return the detected rows as a sample of their own."""
    part = integrable(problem.take(rows))
    w, sd = part.locate(theta)
    reach = w.min() - _MARGIN * sd.max(), w.max() + _MARGIN * sd.max()
    lower, upper = map(float, np.clip(reach, *problem.measured.support))
    readings = Truncated(**vars(replace(part.measured, support=(lower, upper))))
    return replace(
        part,
        measurement=part.measurement.each(lambda k, own: own if k else readings),
        splines=Splines.covering(w, lower, upper, problem.splines.size),
    )


def _require_rank(part: Problem) -> None:
    design = part.at_face_value().gradient(np.zeros(part.p))
    if part.mean.start is None and not has_full_rank(design.T @ design):
        raise FitError(
            f"{part.measured.name} seems to reach far beyond its limit, so only "
            f"the {part.n:,} detected rows can be used. They cannot determine every "
            "coefficient. Leave out any level that is never detected, with subset=."
        )


def _from_naive(part: Integrable, start: Start) -> Start:
    """Take the detected rows' naive fit, and a density from the readings alone."""
    layout, theta = part.layout, start.state.theta
    naive = part.regress(part.at_face_value(), part.beta(theta))
    theta = layout.put(theta, "mean", naive.beta)
    if layout.has_role("sigma", "in_score"):
        scatter, ends = naive.nuisance["sigma"][0], start.bounds.range(layout, "sigma")
        theta = layout.put(theta, "sigma", np.clip(scatter, *ends))
    working = rough_density(start.part, theta)
    return replace(start, state=State(theta, working))


def _solve(part: Integrable, start: Start) -> Estimate:
    """Start from the naive fit, and failing that from the likelihood of all rows.

    A long tail spoils that likelihood, and the naive fit of a spline is wild beyond the
    limit. The detected rows' own likelihood has false maxima, with X piled there.
    """
    with suppress(FitError, np.linalg.LinAlgError):
        solved = estimate(part, _thinned(part, _from_naive(part, start)), "auto")
        if solved.root.converged:
            return solved
    return estimate(part, _thinned(part, start), "auto")


def _thinned(part: Integrable, start: Start) -> Start:
    """Thin a density of all rows by the chance of detection."""
    theta, working = start.state.theta, start.state.working
    sd = np.sqrt(part.measured.variance(part.layout, theta))
    detail = part.few.measured.readings.detail

    def log_density(x: Array) -> Array:
        chance = chance_of_detection(detail, x, sd).mean(axis=0)
        return np.asarray(working.splines(x) @ working.coefficients + np.log(chance))

    coefficients = part.splines.approximate(log_density)
    thinned = replace(working, splines=part.splines, coefficients=coefficients)
    return Start(part, State(theta, thinned), start.bounds, WorkingRows.unused())


def _share_at_edge(problem: Integrable, state: State) -> float:
    """Return the working density's mass far beyond the limits, where it has to end."""
    measured = problem.measured
    seen = measured.readings.mean[~_hidden(problem)]
    spread = measured.extent(problem.layout, state.theta)[0]
    tilt, share = problem.few.rows(state).tilt, 0.0
    for sign, end in zip((-1, 1), measured.support):
        last_seen, last = np.max(sign * seen), np.max(sign * spread)
        # A support that was cut short ends where the mean does, and X with it.
        if last_seen < last < sign * end:
            x = np.linspace(end, end - _EDGE * (end - sign * last_seen), 20)
            share += state.working.average_density(x, tilt).mean() * np.ptp(x)
    return share


def _lacks_room(problem: Problem, start: Start) -> bool:
    """Whether X seems to reach further beyond a limit than the working density can."""
    densities = [start.state.working]
    if not straight_variables(problem).all():
        # A curve can bend to hide the tail from the outcomes, so ask the readings too.
        densities.append(fit_density(problem, first_stage(problem)).working)
    whole, theta = integrable(problem), start.state.theta
    share = max(_share_at_edge(whole, State(theta, each)) for each in densities)
    return bool(share * np.sqrt(problem.n) > _PILED)


class TruncatedScore(EstimatesScatter):
    """Stands in for the efficient score of all rows, where that is in doubt."""

    name = Semiparametric.name
    saved_as = "truncated score"
    stand_in = Semiparametric.stand_in
    needs = Semiparametric.needs
    trusts = Semiparametric.trusts
    uses = Semiparametric.uses

    def __init__(
        self,
        problem: Problem,
        settings: Settings = Settings(),  # noqa: B008
        saved: Saved | None = None,
        start: Start | None = None,
    ) -> None:
        self._start = start
        super().__init__(problem, settings, saved)

    @classmethod
    def serves(cls, design: Design) -> bool:
        latents = design.problem.measurement.latents
        limited = len(latents) == 1 and isinstance(latents[0], Limited)
        return limited and Offer.DENSITY in latents[0].offers and super().serves(design)

    @classmethod
    def limit(cls, design: Design) -> str | None:
        return Semiparametric.limit(design)

    @classmethod
    def estimate(cls, design: Design, settings: Settings) -> Sequence[Fit]:
        problem = design.problem
        if not _hidden(problem).any():
            return Semiparametric.estimate(design, settings)
        try:
            with same_limit_apart():
                of_all = WithCensoredRows.estimate(design, settings)
        except Overworked as slow:
            # A long tail is one cause of the work, and would bias the sieve likelihood.
            with suppress(FitError, np.linalg.LinAlgError, Overworked):
                if (own := cls(problem, settings, None, *slow.args)).converged:
                    return [own]
            raise
        start = of_all[0].start
        assert start is not None
        piled = _lacks_room(problem, start)
        try:
            # Nothing quicker can check the fit of all rows.
            with work_limit(np.inf):
                own = cls(problem, settings, start=start)
                preferred = piled or own._overrules(of_all, design)
        except (FitError, np.linalg.LinAlgError):
            if piled:
                raise
            return of_all
        if preferred:
            return [own]
        if own.converged:
            for each in of_all:
                each.of_detected = problem.beta(own.theta)
        return of_all

    def _overrules(self, others: Sequence[Fit], design: Design) -> bool:
        """Whether only the others failed, or any of them differs from this fit."""
        solved = [other for other in others if other.converged]
        differing = (self._differs(other, design) for other in solved)
        return self.converged and (not solved or any(differing))

    def _differs(self, other: Fit, design: Design) -> bool:
        layout, sampling = self.problem.layout, self.problem.sampling
        span, free = layout.span("mean"), ~(self.at_bound | other.at_bound)
        to_users = np.eye(len(layout))
        to_users[span, span] = design.coordinates.unwhiten
        to_users = to_users[layout.in_score & free]

        def variances(influence: Influence) -> Array:
            return row_dot(to_users @ covariance(influence, sampling), to_users)

        # A few remote rows inflate the difference's variance along with the bias. If
        # the other fit is sound, that variance is no more than this fit's own.
        own = variances(self.influence)
        variance = np.minimum(variances(self.influence - other.influence), own)
        difference = to_users @ (self.theta - other.theta)
        test = Hausman.of(difference, variance, own, sampling)
        return test.pvalue < LEAVE_FOR_DIFFERENCE

    def solve(self, saved: Saved | None) -> None:
        problem, settings = self.problem, self.settings
        self._rows = np.flatnonzero(~_hidden(problem))
        part = _truncated(problem, self._rows, self.first.theta)
        if saved is None:
            _require_rank(part)
            start = self._start or find_start(integrable(problem), settings.start)
            self._own = Semiparametric(_solve(part, start), ["auto"], 0, settings)
        else:
            self._own = Semiparametric.from_arrays(part, ["auto"], saved, settings)
        self.theta, self.reported = self._own.theta, self._own.reported
        self.converged = self._own.converged

    def arrays(self) -> dict[str, Array]:
        return self._own.arrays()

    def equations(self) -> Equations:
        own = self._own.equations()
        return replace(own, terms=own.terms.among(self._rows, self.problem.n))

    @property
    def of_outcomes(self) -> Fit:
        return self._own

    @property
    def at_bound(self) -> Array:
        return self._own.at_bound

    def new_predictor(self) -> Predictor:
        return _FromOutcomes(self)

    def facts(self, design: Design) -> list[tuple[str, str]]:
        return [("Equations", f"{len(self._rows):,} detected rows")]

    def warnings(self, design: Design) -> Iterator[str]:
        name = self.problem.measured.name
        yield (
            f"The coefficients are from the {len(self._rows):,} detected rows alone. "
            f"The censored rows could not be used safely: {name} may have a long tail "
            "beyond the limit, or the model may fail there. Do not trust what leans on "
            f"{name} beyond the limit, such as its quantiles or an average over all "
            "rows."
        )
        yield from self._own.warnings(design)
        yield from lost_scatter(self)

    def notes(self, design: Design) -> Iterator[str]:
        if design.options.working_model != ["auto"]:
            yield 'The detected rows were fitted with working_model="auto".'
        yield from self._own.notes(design)


class _FromOutcomes(FlexiblePredictor):
    """Beyond the limit, only the outcomes say where X lies."""

    fit: TruncatedScore

    @cached_property
    def _density(self) -> FittedDensity:
        return fit_density_at(self.problem, self.fit.first, self.theta)
