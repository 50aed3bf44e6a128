"""Everything that one call of ``fit`` produced."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from meerr._arrays import Array, is_nested, root_rows
from meerr.core.calibration import precision_weights
from meerr.core.crowding import nested_in_clusters
from meerr.core.first_stage import first_stage
from meerr.core.influence import Influence
from meerr.core.offers import Offer
from meerr.core.problem import Problem
from meerr.corrected.steps import step_bias
from meerr.encoding.design import Design
from meerr.encoding.labels import label_parameters
from meerr.encoding.shared_readings import shared_reading
from meerr.errors import FitError, InputError, MeerrError, require_choice
from meerr.estimators.base import Fit, Settings, Trust
from meerr.estimators.moments.fit import Moments
from meerr.estimators.naive import Naive
from meerr.estimators.registry import estimator_of, require_applicable
from meerr.estimators.separation import refuse_endless_hazard
from meerr.inference.covariance import (
    DEFAULT_KIND,
    LEVERAGE_POWERS,
    SmallSample,
    degrees_of_freedom,
)
from meerr.inference.estimates import Estimates
from meerr.inference.leverage import leverage
from meerr.inference.matched import Matched, first_of_set
from meerr.resources import computing

# The bias is judged from fitted steps, which it has flattened, so it is too small.
# As a standard error, this multiple lets 95% limits reach past the whole of it.
_SHARE_OF_BIAS = 1.25
BOOTSTRAP = "bootstrap"


@dataclass(frozen=True)
class Choice:
    """Why ``method="auto"`` took a method, and the p-values of a fit that it left."""

    reason: str
    pvalues: dict[str, float]
    # A bias of the internal coefficients, too small to prove.
    doubt: Sequence[float] = ()


@dataclass(frozen=True)
class Record:
    """The fits, best first, with the labelled estimates of the best."""

    design: Design
    fits: Sequence[Fit]
    settings: Settings
    estimates: Estimates
    choice: Choice | None = None
    small_sample: SmallSample | None = None  # made again if it is missing
    failed_resamples: int = 0
    stand_in: Moments | None = None  # the `corrected` fit, if it has been made already

    @classmethod
    def run(cls, design: Design, method: str, settings: Settings) -> "Record":
        """Fit a design by a method."""
        _covariance_kind(design.problem, settings.cov_type)
        try:
            with computing("meerr: fitting"):
                require_applicable(design, method)
                require_separate_readings(design, estimator_of(design, method))
                limited = design.with_iterations(settings.maxiter)
                fits = estimator_of(design, method).estimate(limited, settings)
                if not fits[0].converged and settings.maxiter is None:
                    refuse_endless_hazard(design)
                return cls.of(design, fits, settings)
        except np.linalg.LinAlgError:
            raise FitError(
                "The fit failed: the data do not determine some parameter, or the "
                "outcome is an exact function of the covariates (for a binary outcome, "
                "separation). Simplify the mean, give start_params, or fix sigma or "
                "the error sd with known=."
            ) from None

    @classmethod
    def of(cls, design: Design, fits: Sequence[Fit], settings: Settings) -> "Record":
        """Label the best fit's estimates, and give them their covariance."""
        problem, best = design.problem, fits[0]
        kind = _covariance_kind(problem, settings.cov_type)
        correction = _correction(best, kind)
        covariance = correction.covariance(best.influence, problem.sampling)
        covariance = best.at_least_implied(covariance)
        span = problem.layout.span("mean")
        if (refitted := _by_refitting(best)) is not None:
            covariance[span, span] = refitted
        biases = _biases(design, best)
        covariance[span, span] += biases.T @ biases
        if not np.isfinite(covariance.sum() + best.theta.sum()):
            raise np.linalg.LinAlgError
        labelled = labelled_estimates(design, best, covariance)
        df = degrees_of_freedom(problem.sampling, problem.n - problem.freedom)
        leader = first_of_set(problem.outcome.times, problem.sampling)
        df = df if leader is None else min(df, len(np.unique(leader)) - 1.0)
        estimates = Estimates(*labelled, kind, df if settings.use_t else np.inf)
        return cls(design, fits, settings, estimates, small_sample=correction)

    @property
    def fit(self) -> Fit:
        """The best fit."""
        return self.fits[0]

    def allowing_for(self, doubt: Array) -> "Record":
        """Add the square of a bias of the internal coefficients to the covariance."""
        assert self.choice is not None
        bias, names = (
            self.design.coordinates.unwhiten @ doubt,
            self.design.predictor.names,
        )
        covariance = self.estimates.covariance.copy()
        covariance.loc[names, names] += np.outer(bias, bias)
        return replace(
            self,
            estimates=replace(self.estimates, covariance=covariance),
            choice=replace(self.choice, doubt=doubt.tolist()),
        )

    def covariance(self, influence: Influence) -> Array:
        """Return the covariance of other estimates, of the kind that was reported."""
        return self._small_sample.covariance(influence, self.design.problem.sampling)

    @cached_property
    def allowance(self) -> Array:
        """Biases (k, p) of the internal coefficients, whose squares widen limits."""
        doubt = self.choice.doubt if self.choice else ()
        own = _biases(self.design, self.fit)
        biases = np.vstack([doubt, own]) if len(doubt) else own
        return np.asarray(biases[biases.any(axis=1)])

    @cached_property
    def _small_sample(self) -> SmallSample:
        return self.small_sample or _correction(self.fit, self._sandwich)

    @property
    def _sandwich(self) -> str:
        """The kind of sandwich, which serves a bootstrap too, beyond its estimates."""
        if (kind := self.estimates.cov_type) != BOOTSTRAP:
            return kind
        return _covariance_kind(self.design.problem, None)

    @cached_property
    def rescaling(self) -> Array:
        """The map of gradients in the coefficients that makes a sandwich as reported.

        It is the identity, unless the reported covariance is a bootstrap's.
        """
        problem, names = self.design.problem, self.design.predictor.names
        if self.estimates.cov_type != BOOTSTRAP:
            return np.eye(problem.p)
        whiten = np.linalg.inv(self.design.coordinates.unwhiten)
        reported = self.estimates.covariance.loc[names, names].to_numpy()
        wanted = whiten @ reported @ whiten.T
        wanted -= self.allowance.T @ self.allowance
        own = self.covariance(self.fit.influence[problem.layout.span("mean")])
        if not np.isfinite(wanted).all():  # a share on its bound
            return np.eye(problem.p)
        own, wanted = root_rows(np.array([own, wanted]))
        return np.asarray(np.linalg.pinv(own.T) @ wanted.T)

    def in_standard_errors(self, change: Array) -> Array:
        """Express a change in the internal coefficients in reported standard errors."""
        change = self.design.coordinates.unwhiten @ change
        return np.asarray(change / self.standard_errors)

    @cached_property
    def standard_errors(self) -> Array:
        """Those reported for the coefficients."""
        variances = self.estimates.covariance.to_numpy().diagonal()
        return np.asarray(np.sqrt(variances[: self.design.problem.p]))

    @cached_property
    def measured_theta(self) -> Array | None:
        """Parameters with the error's size, unless this method leaves it unknown."""
        problem = self.design.problem
        if self.fit.corrects:
            return self.fit.theta
        with np.errstate(all="ignore"):
            return None if problem.error_in_score else first_stage(problem).theta

    @cached_property
    def naive(self) -> Fit:
        """The fit that ignores the error; of several solutions, the nearest."""
        fit, problem = self.fit, self.design.problem
        if isinstance(fit, Naive):
            return fit
        with computing("meerr: naive fit"):
            several = problem.link.forward is None or problem.mean.start is not None
            start = problem.beta(fit.theta) if fit.corrects and several else None
            kind = estimator_of(self.design, Naive.name)
            return kind(problem, Settings(start))

    @cached_property
    def corrected(self) -> Moments | None:
        """The root of the corrected score, if the design has one."""
        if isinstance(self.fit, Moments):
            return self.fit
        return self.stand_in or corrected_fit(self.design, self.settings)

    @cached_property
    def as_naive(self) -> "Record":
        """The record of the `naive` fit, with the same kind of covariance."""
        naive, kind = self.naive, self._sandwich
        try:
            correction = _correction(naive, kind)
            covariance = correction.covariance(naive.influence, naive.problem.sampling)
        except np.linalg.LinAlgError:  # as when no reading of a proxy passes a break
            covariance = np.full((len(naive.theta),) * 2, np.nan)
        labelled = labelled_estimates(self.design, naive, covariance)
        estimates = Estimates(*labelled, kind, self.estimates.df)
        return Record(self.design, [naive], self.settings, estimates)

    @property
    def naive_params(self) -> pd.Series | None:
        """The naive estimates, where they are a comparison for corrected ones."""
        if not self.fit.corrects:
            return None
        own = self.as_naive.estimates
        determined = self.naive.converged and own.covariance.notna().any(axis=None)
        return own.params if determined else own.params * np.nan


def labelled_estimates(
    design: Design, fit: Fit, covariance: Array
) -> tuple[pd.Series, pd.DataFrame]:
    """Return a fit's estimates and their covariance, as the user sees them."""
    return label_parameters(design, fit.theta, covariance, fit.reported, fit.at_bound)


def require_separate_readings(design: Design, estimator: type[Fit]) -> None:
    """Refuse to trust a model of the error while a reading stands elsewhere too."""
    if Trust.ERROR in estimator.trusts and (reason := shared_reading(design)):
        raise InputError(reason)


def _biases(design: Design, fit: Fit) -> Array:
    """Return the biases (k, p) that a fit cannot rule out, whatever chose it."""
    return np.array([_of_steps(design, fit), fit.doubt])


def _of_steps(design: Design, fit: Fit) -> Array:
    """Return the bias for which the limits of a corrected step allow."""
    if Trust.SMOOTHNESS not in fit.trusts or design.scope.dialect.version < 4:
        return np.zeros(design.problem.p)
    return _SHARE_OF_BIAS * step_bias(design.problem, fit.theta)


def corrected_fit(design: Design, settings: Settings) -> Moments | None:
    """Return the root of the corrected score, if the design has one."""
    if Moments.refusal(design):
        return None
    try:
        with computing("meerr: corrected score"):
            fit = Moments(design.problem, settings)
            usable = fit.converged and np.isfinite(fit.influence.rows.sum())
    except (MeerrError, np.linalg.LinAlgError):
        return None
    return fit if usable else None


def _covariance_kind(problem: Problem, asked: str | None) -> str:
    if asked is not None:
        require_choice("cov_type", asked, [*LEVERAGE_POWERS, "cluster", BOOTSTRAP])
    if problem.sampling.replicates:
        if asked is not None:
            raise InputError(
                "replicate_weights= give the covariance. Leave cov_type out."
            )
        return "replicates"
    asked = None if asked == BOOTSTRAP else asked
    if problem.outcome.absorbed and LEVERAGE_POWERS.get(asked or ""):
        raise InputError(
            f"cov_type={asked!r} needs each row's leverage, which fixed effects "
            "hide. Leave cov_type out."
        )
    if problem.sampling.units is None:
        if asked == "cluster":
            raise InputError(
                "cov_type='cluster' needs cov_kwds={'groups': ...}, or a model "
                "made with cluster=."
            )
        return asked or (DEFAULT_KIND if problem.outcome.has_leverage else "HC1")
    if asked in LEVERAGE_POWERS:
        raise InputError(
            f"cov_type={asked!r} is for independent rows, and this model has cluster= "
            "or strata=. Leave cov_type out."
        )
    return "cluster"


def _correction(fit: Fit, kind: str) -> SmallSample:
    problem = fit.problem
    plain = "HC0" if problem.sampling.survey else kind
    if (leader := first_of_set(problem.outcome.times, problem.sampling)) is not None:
        return Matched(plain, problem.p, leader=leader)
    by_leverage = LEVERAGE_POWERS.get(kind) or _has_influential_subjects(problem)
    if not (by_leverage and fit.reported.any() and fit.takes_leverage):
        return SmallSample(plain, problem.p - nested_in_clusters(problem))
    mean, beta = problem.at_face_value(), problem.beta(fit.theta)
    weights = problem.weights
    if fit.corrects:
        weights = precision_weights(problem, *problem.measure(fit.theta))
    if not problem.outcome.is_additive:
        fitted = problem.outcome.response(mean.predictor(beta))
        weights = weights / problem.family.variance(fitted, 1.0)
        weights = weights * problem.outcome.precision
    gradient, weights = problem.mean_gradient(mean, beta), weights * fit.precision
    subject = problem.sampling.subject
    return SmallSample(kind, problem.p, leverage(gradient, weights, subject))


def _has_influential_subjects(problem: Problem) -> bool:
    """Whether subjects are the units, and a link lets one with a far X weigh much."""
    sampling, outcome = problem.sampling, problem.outcome
    if sampling.subject is None or sampling.cluster is None or sampling.survey:
        return False
    linked = outcome.has_leverage and not outcome.is_additive and not problem.crowded
    return linked and is_nested(sampling.cluster, sampling.subject)


def _by_refitting(fit: Fit) -> Array | None:
    """Return the coefficients' covariance from a fit to each replicate's weights.

    Only the ordinary fit is quick enough. The others' replicates are linearised.
    """
    problem, replicates = fit.problem, fit.problem.sampling.replicates
    ordinary = fit.reported.any() and Offer.MEAN in problem.outcome.offers
    if replicates is None or not ordinary:
        return None
    measurement = problem.measurement
    if fit.corrects and (
        not measurement.is_calibrated
        or measurement.measure(problem.layout, fit.theta)[1].any()
    ):
        return None
    mean, beta = problem.at_face_value(), problem.beta(fit.theta)
    weights = (problem.weights * factors for factors in replicates.factors.T)
    fits = [problem.with_weights(each).regress(mean, beta) for each in weights]
    if not all(each.converged for each in fits):
        return None
    return replicates.covariance(np.array([each.beta for each in fits]))
