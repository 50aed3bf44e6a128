"""What the default can ask of a design, and do with it, for its table of rules."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import Generic, TypeVar

import numpy as np

from meerr._arrays import Array
from meerr.core.crowding import error_free
from meerr.core.offers import Offer
from meerr.core.structure import has_one_slope
from meerr.corrected.corrections import exact_polynomial, is_least_squares
from meerr.corrected.replicated import degree
from meerr.encoding.design import Design
from meerr.encoding.shared_readings import shared_reading
from meerr.errors import FitError, InputError, MeerrError
from meerr.estimators.base import Settings, Trust
from meerr.estimators.moments.fit import Moments
from meerr.estimators.moments.replicated import Supported
from meerr.estimators.precision import ByPrecision
from meerr.estimators.record import (
    Choice,
    Record,
    corrected_fit,
    require_separate_readings,
)
from meerr.estimators.registry import ESTIMATORS, applicable, estimator_of, last_resort
from meerr.estimators.regression_calibration import RegressionCalibration
from meerr.estimators.screen import Screen
from meerr.estimators.semiparametric.fit import Semiparametric
from meerr.estimators.semiparametric.sieve import SieveLikelihood, is_doubted
from meerr.estimators.separation import refuse_separation
from meerr.estimators.two_phase import TwoPhase
from meerr.estimators.verdict import (
    DOUBT,
    LEAVE,
    Checked,
    Verdict,
)
from meerr.inference.hausman import LEAVE_FOR_DIFFERENCE
from meerr.resources import Overworked, computing, work_limit

LARGE_SHARE = 0.1  # of a population
# Of the projections, in outcomes times nodes. It takes a few seconds.
_MOST_WORK = 3e7
_WORK_PER_ROW = 1000
# Times the root of the rows. The efficient score's bias, in standard errors, grows so.
_MANY_COEFFICIENTS = 0.25
_OF_NORMAL_ERROR = "error variance", "error shape"
_NEGLIGIBLE = 0.1  # of a standard error
_ROWS_PER_COEFFICIENT = 10  # validated ones, that let the two-phase fit take over


C = TypeVar("C", bound=Checked)


def stated(design: Design) -> list[str]:
    """Return what the user has said of the model that only some methods can use."""
    options, problem = design.options, design.problem
    # A censored outcome's likelihood holds a known sigma under every method.
    held = Offer.LIKELIHOOD in problem.outcome.offers
    given = {
        "working_model=": options.working_model != ["auto"],
        "sigma_formula=": options.sigma_formula is not None,
        "a known sigma": "sigma" in options.known and not held,
        "the family's shape": problem.family.name in ("shash", "t"),
    }
    return [name for name in given if given[name]]


class Default(Generic[C]):
    """The estimator that takes one of the others. It fits each once, when asked."""

    name = "auto"

    def __init__(
        self, design: Design, settings: Settings, check: Callable[[Record], C]
    ) -> None:
        self.design = design
        self.problem = design.problem
        self.settings = settings
        self._check = check

    def _run(self, method: str) -> Record:
        return Record.run(self.design, method, self.settings)

    def _chosen(
        self, record: Record, cause: str, pvalues: dict[str, float] | None = None
    ) -> C:
        reason = f'method="{record.fit.name}" was chosen: {cause}.'
        return self._check(replace(record, choice=Choice(reason, pvalues or {})))

    def needs_no_model(self) -> bool:
        """Whether validated rows must stand in for a model of the error."""
        measurement = self.problem.measurement
        modelled = measurement.is_calibrated and not measurement.first.selected
        # Only the two-phase fit keeps the variance that the error leaves in a census.
        census = np.max(self.problem.sampling.sampled) > LARGE_SHARE
        if not TwoPhase.refusal(self.design) and (
            not modelled or census or shared_reading(self.design)
        ):
            return True
        require_separate_readings(self.design, Moments)
        return False

    def has_closed_form(self) -> bool:
        """Whether the efficient score is least squares, weighted by precision."""
        return issubclass(estimator_of(self.design, Semiparametric.name), ByPrecision)

    def is_crowded(self) -> bool:
        """Whether the error-free coefficients would bias the efficient score."""
        problem = self.problem
        many = error_free(problem).sum() > _MANY_COEFFICIENTS * np.sqrt(problem.n)
        linear = problem.crowded and is_least_squares(problem)
        return bool(linear and many and not stated(self.design))

    @cached_property
    def _is_needed(self) -> bool:
        """Whether the corrected score cannot stand in for the efficient one."""
        design = self.design
        return bool(
            design.has_richer_outcome or stated(design) or Moments.refusal(design)
        )

    @property
    def _may_simplify(self) -> bool:
        """Whether the corrected score would lose only the outcome's stated shape."""
        lost = set(stated(self.design)) - {"the family's shape"}
        return not lost and not Moments.refusal(self.design)

    @cached_property
    def screen(self) -> Screen | None:
        """A quick test of the outcome's model, where there is one."""
        if self._is_needed or not Screen.serves(self.problem):
            return None
        fit = self._stand_in if exact_polynomial(self.problem) else None
        with computing("meerr: checking"):
            return None if fit is None else Screen.of(fit)

    @cached_property
    def attempt(self) -> Record | Overworked | FitError:
        """The efficient score, within a limit if another method could stand in."""
        limit = _MOST_WORK + _WORK_PER_ROW * self.problem.n
        irreplaceable = self._is_needed and SieveLikelihood.refusal(self.design)
        if (
            irreplaceable and not self._may_simplify
        ) or self.problem.link.forward is None:
            limit = np.inf
        try:
            with work_limit(limit):
                return self._run(Semiparametric.name)
        except (Overworked, FitError) as error:
            return error.with_traceback(None)

    @cached_property
    def efficient(self) -> C:
        """The efficient score with its checks, however long it takes."""
        if isinstance(found := self.attempt, FitError):
            raise found
        solved = found if isinstance(found, Record) else self._run(Semiparametric.name)
        return self._check(replace(solved, stand_in=vars(self).get("_stand_in")))

    @cached_property
    def verdict(self) -> Verdict:
        """What its checks say."""
        return Verdict.of(self.efficient)

    @cached_property
    def _stand_in(self) -> Moments | None:
        refuse_separation(self.design)
        richer = self.design.has_richer_outcome
        return None if richer else corrected_fit(self.design, self.settings)

    def two_phase(self, cause: str) -> C:
        """Take the two-phase fit."""
        return self._chosen(self._run(TwoPhase.name), cause)

    def by_precision(self, cause: str) -> C:
        """Take the closed form, unless its weights have changed what is estimated."""
        checks = self._chosen(self._run(Semiparametric.name), cause)
        if self._is_needed or not self.problem.measurement.latents:
            return checks
        if (agreement := checks.agreement) and agreement.pvalue < LEAVE_FOR_DIFFERENCE:
            differ = "its estimates differ from the efficient score's"
            return self.corrected(f"{differ} (p = {agreement.pvalue:.1g})") or checks
        return checks

    def corrected(self, cause: str) -> C | None:
        """Take the corrected score, if it serves the model and has a root."""
        fit = self._stand_in
        return None if fit is None else self._leave(fit, cause, {})

    def corrected_instead(self, cause: str) -> C:
        """Take the corrected score, and keep the p-values of the fit that is left."""
        checks, pvalue = self.efficient, self.verdict.pvalue
        assert checks.record.corrected is not None
        pvalues = {f.name: f.pvalue for f in checks.of_outcome if f.name != "mean form"}
        cause += f" (p = {pvalue:.1g})" * (pvalue < LEAVE)
        return self._leave(checks.record.corrected, cause, pvalues)

    def quicker(self, cause: str) -> C | None:
        """Take a method that needs no projection, and loses least of the model."""
        design = self.design
        stand_in = None if self._is_needed else self._stand_in
        if stand_in and stand_in.score.share == 1:
            return self.corrected(cause)
        sieve = self._sieve()
        sound = sieve and sieve.fit.converged and not is_doubted(sieve.fit)
        simplifies = not sound and self._may_simplify
        if simplifies and stand_in:
            return self.corrected(cause)
        if simplifies and (fit := corrected_fit(design, self.settings)):
            return self._chosen(Record.of(design, [fit], self.settings), cause)
        if sieve is None:
            return None
        reason = f"The sieve likelihood was chosen: {cause}."
        return self._check(replace(sieve, choice=Choice(reason, {})))

    def _sieve(self) -> Record | None:
        if SieveLikelihood.refusal(self.design):
            return None
        assert isinstance(self.attempt, Overworked)
        problem = self.design.with_iterations(self.settings.maxiter).problem
        try:
            with computing("meerr: fitting"):
                fit = SieveLikelihood(problem, self.settings, None, *self.attempt.args)
                if fit.tilt_pvalue < LEAVE_FOR_DIFFERENCE:
                    return None
                return Record.of(self.design, [fit], self.settings)
        except (FitError, np.linalg.LinAlgError):
            return None

    def screened_out(self, _: str) -> C:
        """Take the corrected score, with the p-values of the screen."""
        assert self.screen is not None and self._stand_in is not None
        pvalues = {k: p for k, p in self.screen.pvalues.items() if k != "mean form"}
        return self._leave(self._stand_in, self.screen.cause, pvalues)

    def _leave(self, fit: Moments, cause: str, pvalues: dict[str, float]) -> C:
        record = Record.of(self.design, [fit.as_default()], self.settings)
        reason = f'The corrected score (method="moments") was chosen: {cause}.'
        return self._check(replace(record, choice=Choice(reason, pvalues)))

    def keep(self, cause: str, bias: Array | None = None) -> C:
        """Keep the efficient score, with the square of any bias in its covariance."""
        record = self.efficient.record
        choice = Choice(f"The efficient score was kept: {cause}.", {})
        record = replace(record, choice=choice)
        if bias is not None:
            doubt = np.linalg.solve(self.design.coordinates.unwhiten, bias)
            record = record.allowing_for(doubt)
        return self.efficient.reported_as(record)

    def keep_in_doubt(self, cause: str) -> C:
        """Keep it, allowing for a share of its distance from the corrected score."""
        pvalue, agreement = self.verdict.pvalue, self.verdict.agreement
        assert agreement is not None
        share = min(float(np.log(DOUBT / pvalue) / np.log(DOUBT / LEAVE)), 1.0)
        return self.keep(cause, np.sqrt(share) * agreement.difference)

    def next_best(self, refusal: str) -> C:
        """Take the first correction that serves the model."""
        design = self.design
        methods = [name for name in applicable(design) if ESTIMATORS[name].corrects]
        if not methods:
            reason = estimator_of(design, Moments.name).refusal(design)
            raise InputError(
                f"No correction serves this model. The nearest {reason}. "
                + last_resort(design)
            )
        if "a known sigma" in stated(design):
            raise InputError(
                f"Only the efficient score can use a known sigma, and it {refusal}. "
                f"Use method={methods[0]!r} for a fit that ignores that sigma."
            )
        both = methods[:2] == [Moments.name, RegressionCalibration.name]
        if both and Offer.RISK_SETS in self.problem.outcome.offers:
            return self._for_cox()
        record = self._run(methods[0])
        whole = record.fit if design.has_richer_outcome else record.fit.as_default()
        if whole is not record.fit:
            record = Record.of(design, [whole], self.settings)
        return self._chosen(record, f"the semiparametric fit {refusal}")

    def _for_cox(self) -> C:
        """Keep regression calibration where it agrees with the consistent fit."""
        problem, rough = self.problem, self._run(RegressionCalibration.name)
        try:
            exact = self._run(Moments.name)
        except FitError:
            if problem.jumps:  # the calibration would take the true curve for steps
                raise
            return self._chosen(
                rough, "it is approximate, but the consistent score has no root"
            )
        if problem.jumps:
            return self._chosen(exact, "its limits allow for the doubt in a step")
        gap = exact.in_standard_errors(problem.beta(exact.fit.theta - rough.fit.theta))
        if (largest := np.abs(gap).max()) > _NEGLIGIBLE:
            cause = f"regression calibration differs by {largest:.1f} standard errors"
            return self._chosen(exact, cause)
        return self._chosen(rough, "its approximation makes no difference here")

    def overruled(self, checks: C) -> C | None:
        """Return the two-phase fit, if the validated rows reject the error's model."""
        design, validated = self.design, self.problem.measurement.validated
        few = validated.sum() < _ROWS_PER_COEFFICIENT * self.problem.p
        modelled = design.has_richer_outcome or stated(design)
        if few or modelled or TwoPhase.refusal(design):
            return None
        found = [f for f in checks.of_errors if f.name.startswith("error")]
        worst = min(found, key=lambda finding: finding.pvalue, default=None)
        if worst is None or not worst.pvalue < LEAVE_FOR_DIFFERENCE:
            return None
        cause = f"the check of the {worst.name} fails (p = {worst.pvalue:.1g})"
        left = {finding.name: finding.pvalue for finding in checks.findings}
        left.pop("validation sample", None)
        try:
            return self._chosen(self._run(TwoPhase.name), cause, left)
        except MeerrError:
            return None

    @cached_property
    def _can_shed_normal_error(self) -> bool:
        """Whether the error's shape matters to the mean, and replicates can show it."""
        design, problem = self.design, self.problem
        if design.has_richer_outcome or stated(design):
            return False
        # One line needs only the error's mean variance.
        return bool(degree(problem)) and not has_one_slope(problem)

    @cached_property
    def _without_normal_error(self) -> Supported | None:
        with computing("meerr: fitting"):
            return Supported.of(self.problem, self.settings)

    @cached_property
    def own_error_at_once(self) -> C | None:
        """What `with_own_error` would make of the efficient score, without solving it.

        The checks of the error give every method the same p-values.
        """
        validated = self.problem.measurement.validated.any()  # may overrule it
        if validated or not self._can_shed_normal_error or self._stand_in is None:
            return None
        record = Record.of(self.design, [self._stand_in], self.settings)
        return self.with_own_error(self._check(record))

    def with_own_error(self, checks: C) -> C | None:
        """Return a correction that needs no normal error, if replicates reject one."""
        design, fit = self.design, checks.record.fit
        assumed = Trust.ERROR in fit.trusts and fit.normal_error
        if not assumed or not self._can_shed_normal_error:
            return None
        found = [f for f in checks.of_errors if f.name in _OF_NORMAL_ERROR]
        worst = min(found, key=lambda finding: finding.pvalue, default=None)
        if worst is None or not worst.pvalue < LEAVE_FOR_DIFFERENCE:
            return None
        if (best := self._without_normal_error) is None:
            return None
        with computing("meerr: fitting"):
            record = Record.of(design, [best.fit.as_default()], self.settings)
        reason = (
            'The corrected score (method="moments") was chosen, with no normal error: '
            f"the check of the {worst.name} fails (p = {worst.pvalue:.1g}), and "
            f"{best.cause}."
        )
        record = replace(record, choice=Choice(reason, {}))
        return self._check(record.allowing_for(best.doubt))
