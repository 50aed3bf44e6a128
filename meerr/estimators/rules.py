"""``method="auto"``: the efficient score where the data support it, or else less.

The first of the `RULES` that holds and can be followed decides. The manual quotes them.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from meerr.corrected.corrections import is_least_squares
from meerr.encoding.design import Design
from meerr.errors import FitError
from meerr.estimators.base import Settings
from meerr.estimators.default import C, Default, stated
from meerr.estimators.moments.fit import Moments
from meerr.estimators.record import Record
from meerr.estimators.semiparametric.fit import Semiparametric
from meerr.estimators.semiparametric.scope import sharpness
from meerr.estimators.verdict import DOUBT
from meerr.resources import Overworked

# Beyond this `sharpness` the efficient score is slow, and the least overdispersion
# would outweigh what it assumes.
_SHARP = 10.0


@dataclass(frozen=True)
class Rule:
    """A row of the table: a condition, what the default then does, and what it says."""

    when: str  # the condition, in the manual's words
    holds: Callable[[Default[Any]], object]  # whose value fills any {} in the cause
    then: Callable[[Default[Any], str], Any]  # None passes to the next rule
    cause: str

    def follow(self, default: Default[C]) -> C | None:
        """Return the fit that this rule takes, if it takes one."""
        found = self.holds(default)
        return self.then(default, self.cause.format(found)) if found else None


RULES = (
    Rule(
        "rows are validated, and a model of the error is lacking or cannot serve",
        Default.needs_no_model,
        Default.two_phase,
        "the validated rows make a model of the error needless",
    ),
    Rule(
        "the efficient score has a closed form",
        Default.has_closed_form,
        Default.by_precision,
        "weighting each row by its precision solves the efficient score",
    ),
    Rule(
        "least squares has more error-free coefficients than a quarter of √n",
        Default.is_crowded,
        Default.corrected,
        "it allows for the error that so many coefficients absorb",
    ),
    Rule(
        "least squares has a variable with indicators",
        lambda d: (
            is_least_squares(d.problem)
            and any(
                variable.is_composite for variable in d.problem.measurement.variables
            )
        ),
        Default.corrected,
        "for lines and products it needs no distribution for the items' errors",
    ),
    Rule(
        "one error sd moves a count's mean by over ten of the count's sds",
        lambda d: sharpness(d.problem) > _SHARP,
        Default.corrected,
        "the counts are so large that their own scatter is lost in the error's",
    ),
    Rule(
        "the mean cuts a latent variable into categories",
        lambda d: d.design.has_categories_of_latent,
        Default.corrected,
        "it compares the categories whatever the true curve within them",
    ),
    Rule(
        "the efficient score does not serve the model",
        lambda d: Semiparametric.refusal(d.design),
        Default.next_best,
        "{}",
    ),
    Rule(
        "replicates reject a normal error, the mean is curved, and no row is validated",
        lambda d: d.own_error_at_once,
        lambda d, _: d.own_error_at_once,
        "",
    ),
    Rule(
        "the corrected residuals depart grossly from the outcome's model",
        lambda d: d.screen and d.screen.is_gross,
        Default.screened_out,
        "",
    ),
    Rule(
        "the efficient score would take more than a few seconds",
        lambda d: isinstance(d.attempt, Overworked),
        Default.quicker,
        'method="semiparametric" would be slow for this model',
    ),
    Rule(
        "the efficient score has no root",
        lambda d: isinstance(d.attempt, FitError),
        Default.corrected,
        "the efficient score has no root",
    ),
    Rule(
        "the model names a richer distribution for the outcome",
        lambda d: d.design.has_richer_outcome,
        Default.keep,
        "the model names a distribution for the outcome",
    ),
    Rule(
        "the corrected score does not serve the model",
        lambda d: Moments.refusal(d.design),
        Default.keep,
        "the corrected score {}",
    ),
    Rule(
        "the efficient score did not converge, and `maxiter` was not given",
        lambda d: not d.efficient.record.fit.converged and d.settings.maxiter is None,
        Default.corrected,
        "the efficient score did not converge",
    ),
    Rule(
        "the efficient score did not converge",
        lambda d: not d.efficient.record.fit.converged,
        Default.keep,
        "no other estimator converged",
    ),
    Rule(
        "only the efficient score can use something that was stated",
        lambda d: " or ".join(stated(d.design)),
        Default.keep,
        "no other method can use {}",
    ),
    Rule(
        "a check rejects the efficient score",
        lambda d: d.verdict.leave and d.verdict.cause,
        Default.corrected_instead,
        "{}",
    ),
    Rule(
        f"every check has p of {DOUBT} or more",
        lambda d: d.verdict.pvalue >= DOUBT,
        Default.keep,
        "the data support its assumptions",
    ),
    Rule(
        "the corrected score has no root",
        lambda d: d.verdict.agreement is None,
        Default.keep,
        "the corrected score has no root",
    ),
    Rule(
        "a check comes near to rejecting it",
        lambda d: f"{d.verdict.pvalue:.2g}",
        Default.keep_in_doubt,
        "no check rejects it. One comes near (p = {}), so the standard errors allow "
        "for a bias too small to be sure of",
    ),
)


def fit_by(
    design: Design, method: str, settings: Settings, check: Callable[[Record], C]
) -> C:
    """Fit a design by any method, the default among them, and ``check`` the fit."""
    if method != Default.name:
        return check(Record.run(design, method, settings))
    default = Default(design, settings, check)
    taken = (rule.follow(default) for rule in RULES)
    checks: C = next(each for each in taken if each is not None)
    return default.overruled(checks) or default.with_own_error(checks) or checks
