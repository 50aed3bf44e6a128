"""``cov_type="bootstrap"``: the whole fit again, on resamples of the sampling units.

Each stratum's m units are drawn m - 1 times, and a unit's count multiplies its weights
(Rao, Wu and Yue, *Some recent work on resampling methods for complex surveys*).
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from meerr._arrays import Array
from meerr._jobs import generator, run_jobs
from meerr.core.crowding import nested_in_clusters
from meerr.core.first_stage import SOURCE
from meerr.encoding.design import Design
from meerr.encoding.reuse import Blueprint, reweighted
from meerr.errors import FitError, InputError, MeerrError, collecting_warnings
from meerr.estimators.base import Settings
from meerr.estimators.record import BOOTSTRAP, Record
from meerr.estimators.rules import fit_by
from meerr.estimators.verdict import Checked
from meerr.inference.matched import first_of_set

# The weight of a cluster that is not drawn, where it has a coefficient of its own.
_NEGLIGIBLE = 1e-6
_SMALL_SHARE = 0.1  # of the rows, in fixed effects that cut across the units


def refuse_unresampled(design: Design) -> None:
    """Refuse a sampling design that resampling its units would misjudge."""
    sampling = design.problem.sampling
    lonely = sampling.units is not None and (sampling.units == 1).any()
    if design.problem.outcome.costing(sampling) > _SMALL_SHARE * design.problem.n:
        raise InputError(
            "The bootstrap would break up the small groups that have fixed effects. "
            "Pass them as cluster=, or leave cov_type out."
        )
    if np.any(sampling.sampled) or (lonely and not sampling.centers_lonely):
        option = "fpc=" if np.any(sampling.sampled) else 'lonely_psu="adjust"'
        raise InputError(
            f"The bootstrap does not allow for {option}. Leave cov_type out."
        )


@dataclass(frozen=True)
class _Units:
    """The sampling units, numbered stratum by stratum."""

    of_row: Array  # in the table's order
    sizes: Array  # (strata,), with the units whose rows all left the fit

    @classmethod
    def of(cls, design: Design) -> "_Units":
        problem, sampling = design.problem, design.problem.sampling
        leader = first_of_set(problem.outcome.times, sampling)
        unit = sampling.unit_of_row() if leader is None else leader
        stratum = sampling.stratum
        stratum = np.zeros(problem.n, int) if stratum is None else stratum
        rank = np.unique(stratum * problem.n + unit, return_inverse=True)[1]
        seen = np.bincount(stratum[np.unique(rank, return_index=True)[1]])
        sizes = seen if sampling.units is None or leader is not None else sampling.units
        unseen = np.cumsum(sizes[: len(seen)] - seen) - (sizes[: len(seen)] - seen)
        return cls((rank + unseen[stratum])[np.argsort(design.order)], sizes)

    def draw(self, rng: np.random.Generator) -> Array:
        """Return the factor by which a resample multiplies each row's weight."""
        counts = [
            np.bincount(rng.integers(m, size=m - 1), minlength=m) * m / (m - 1)
            if m > 1
            else np.ones(m)
            for m in self.sizes
        ]
        return np.asarray(np.concatenate(counts)[self.of_row])


@dataclass(frozen=True)
class _Resampler:
    """All that a worker needs to repeat the fit."""

    blueprint: Blueprint
    units: _Units
    least: float  # of the factors
    method: str
    settings: Settings  # with any start in the user's units
    check: Callable[[Record], Checked]
    names: list[str]

    def __call__(self, number: int) -> Array | str:
        """Return one resample's estimates, or why it has none."""
        rng, external = generator(self.settings.seed, number), self.blueprint.external
        factors = np.maximum(self.units.draw(rng), self.least)
        rows = None
        if external is not None:
            rows = rng.integers(len(external), size=len(external))
        try:
            with collecting_warnings([]):
                record = self._fit(reweighted(self.blueprint, factors, rows))
        except MeerrError as error:
            return str(error)
        if not record.fit.converged:
            return "The fit did not converge."
        params = record.estimates.params
        if lost := [name for name in self.names if name not in params]:
            return f"It had no estimate of {lost[0]}."
        return np.asarray(params[self.names])

    def _fit(self, design: Design) -> Record:
        start = self.settings.start
        if start is not None and len(start) == design.problem.p:
            start = np.linalg.solve(design.coordinates.unwhiten, start)
        else:
            start = None
        settings = replace(self.settings, start=start, cov_type=None)
        return fit_by(design, self.method, settings, self.check).record


def bootstrapped(
    record: Record, method: str, check: Callable[[Record], Checked], progress: bool
) -> Record:
    """Return the record with the covariance of its estimates over resamples."""
    design, settings, estimates = record.design, record.settings, record.estimates
    _refuse_unsuited(record)
    unwhiten, blueprint = design.coordinates.unwhiten, Blueprint.of(design)
    # A spline's knots or a polynomial's basis must stay, or coefficients would differ
    # in meaning.
    origin = replace(blueprint.origin, states=design.scope.states)
    resampler = _Resampler(
        blueprint=replace(blueprint, origin=origin),
        units=_Units.of(design),
        least=_NEGLIGIBLE * bool(nested_in_clusters(design.problem)),
        method=method,
        settings=replace(
            settings,
            start=None if settings.start is None else unwhiten @ settings.start,
        ),
        check=check,
        names=list(estimates.params.index),
    )
    tasks = [(number,) for number in range(settings.draws)]
    found = run_jobs(resampler, tasks, "bootstrap", None, progress)
    failures = [each for each in found if isinstance(each, str)]
    if failures and len(failures) >= len(found) / 2:
        raise FitError(
            f"The fit failed in {len(failures)} of {len(found)} resamples, so the "
            "bootstrap says nothing. Leave cov_type out, or if small groups have fixed "
            f"effects, pass them as cluster=. One failure: {failures[0]}"
        )
    values = [each for each in found if not isinstance(each, str)]
    covariance = estimates.covariance * 0 + np.atleast_2d(np.cov(np.transpose(values)))
    names, biases = design.predictor.names, record.allowance @ unwhiten.T
    covariance.loc[names, names] += biases.T @ biases
    estimates = replace(estimates, covariance=covariance, cov_type=BOOTSTRAP)
    return replace(record, estimates=estimates, failed_resamples=len(failures))


def _refuse_unsuited(record: Record) -> None:
    if record.estimates.params.empty:
        raise InputError(
            f"method={record.fit.name!r} has nothing to bootstrap. Leave cov_type out."
        )
    if set(record.fit.influence.external) - {SOURCE}:
        raise InputError(
            "The bootstrap resamples rows, and these are totals of people who were "
            "each classified. Leave cov_type out, or give a row to each person."
        )
