"""All the checks of a fit, as a table and as one warning."""

import copy
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property, partial

import numpy as np
import pandas as pd

from meerr._arrays import Array
from meerr.checks.error import check_error_shape, check_error_variance
from meerr.checks.finding import REAL, Finding
from meerr.checks.form import flexible_formula, form_pvalues
from meerr.checks.indicators import check_indicators, check_missing_items
from meerr.checks.occasions import check_repeated_rows, check_replicate_shift
from meerr.checks.outcome import check_outcome
from meerr.checks.repeats import Repeats, Response
from meerr.checks.selection import (
    check_error_bias,
    check_validation_sample,
)
from meerr.checks.size import check_error_size
from meerr.core.offers import Offer
from meerr.errors import MeerrError
from meerr.estimators.agreement import Agreement
from meerr.estimators.base import Trust
from meerr.estimators.moments.fit import Moments
from meerr.estimators.record import Record
from meerr.resources import computing

# A wrong error also shows in the outcome's checks, so its remedy is named first.
_URGENCY = {
    **{"validation sample": 8, "repeated rows": 7, "replicate shift": 6},
    **{"missing items": 5, "indicators": 5, "error bias": 4},
    **{"error size": 3, "error variance": 2, "error shape": 1},
}
_WORTH_CONFIRMING = 0.1  # a p-value
_AS_SHOWN = (
    *("outcome variance", "outcome shape", "mean form", "corrected score"),
    *("error variance", "error shape", "error size", "error bias"),
    *("validation sample", "repeated rows", "replicate shift"),
    *("indicators", "missing items"),
)


def _of_errors(record: Record) -> Iterator[Finding]:
    measurement = record.design.problem.measurement
    yield from check_validation_sample(record)
    if Trust.ERROR not in record.fit.trusts:
        return
    for k in range(len(measurement.variables)):
        yield from check_indicators(record, k)
        yield from check_missing_items(record, k)
    for k, (_, variable) in record.design.additive.items():
        yield from check_repeated_rows(record, k)
        yield from check_replicate_shift(record, k)
        yield from check_error_bias(record, k)
        repeats, response = Repeats.of(record, k), Response(record, k)
        yield from check_error_size(record, k, repeats, response)
        additive = Offer.VARIANCE in variable.offers and k < len(measurement.latents)
        if repeats is None or not additive:
            continue
        for check in check_error_variance, check_error_shape:
            finding = check(record, k, repeats, response)
            yield finding if record.fit.normal_error else _allowed_for(record, finding)


def _allowed_for(record: Record, finding: Finding) -> Finding:
    """Return the check of an assumption that the fit does not make."""
    zeros = partial(np.zeros, record.design.problem.p)
    return replace(finding, advice='method="auto"', measure=zeros, alternative="")


def _worst(findings: list[Finding]) -> Finding:
    """Let the worst of several tests of one assumption stand for them all."""
    worst = min(findings, key=lambda finding: finding.pvalue)
    if len(findings) == 1:
        return worst
    worst = next((finding for finding in findings if finding.matters), worst)
    return replace(worst, pvalue=min(1.0, worst.pvalue * len(findings)))


class Checks:
    """The checks of one fit, each made when it is first asked for."""

    def __init__(self, record: Record) -> None:
        self.record = record

    def reported_as(self, record: Record) -> "Checks":
        """Return the checks made so far, for another record of the same fit."""
        other = copy.copy(self)
        other.record = record
        if record.estimates is not self.record.estimates:
            vars(other).pop("of_errors", None)
        if "of_outcome" in vars(self):  # biases count in the reported standard errors
            ratio = self.record.standard_errors / record.standard_errors
            other.of_outcome = [
                replace(f, measure=(f.biases * ratio).copy) for f in self.of_outcome
            ]
        return other

    @cached_property
    def of_outcome(self) -> list[Finding]:
        """The efficient score's own tests of the outcome's model."""
        with computing("meerr: checking"):
            return [f for f in check_outcome(self.record) if np.isfinite(f.pvalue)]

    @cached_property
    def of_errors(self) -> list[Finding]:
        """The tests of the measurements' model, and of how their rows were chosen."""
        with computing("meerr: checking"):
            return list(_of_errors(self.record))

    @cached_property
    def agreement(self) -> Agreement | None:
        """The comparison with the corrected score, if that has a root."""
        with computing("meerr: checking"):
            return Agreement.of(self.record)

    @cached_property
    def findings(self) -> list[Finding]:
        """A finding for each assumption that the fit makes and the data can test."""
        if not self.record.fit.corrects:
            return []
        with computing("meerr: checking"):
            found = [
                *(each for each in self.of_outcome if each.name != "mean form"),
                *self._left_behind(),
                *self._of_form(),
                *self._of_richer_family(),
                *self.of_errors,
            ]
            found = [finding for finding in found if np.isfinite(finding.pvalue)]
            by_name = ([f for f in found if f.name == name] for name in _AS_SHOWN)
            return [_worst(findings) for findings in by_name if findings]

    def _no_bias(self) -> Array:
        return np.zeros(self.record.design.problem.p)

    def _biases(self) -> Array:
        """Return how far the fit is from what the ordinary one would estimate."""
        if self.record.corrected is self.record.fit:
            return self._no_bias()
        return self.agreement.biases if self.agreement else np.nan * self._no_bias()

    def _left_behind(self) -> Iterator[Finding]:
        """Yield the checks of a fit that the default did not keep."""
        choice, method = self.record.choice, f'method="{self.record.fit.name}"'
        for name, pvalue in choice.pvalues.items() if choice else ():
            yield Finding(name, pvalue, "", method, self._no_bias)

    def _of_form(self) -> Iterator[Finding]:
        record, design = self.record, self.record.design
        problem = design.problem
        own = [f.pvalue for f in self.of_outcome if f.name == "mean form"]
        pvalues = np.array(own)
        # The efficient score takes a skewed outcome for a bend, so the corrected score
        # must confirm its finding. A binary outcome has no distribution to get wrong.
        binary = problem.family.name == "binomial"
        binary &= np.isscalar(problem.outcome.precision)
        settled = bool(own) and (binary or own[0] > _WORTH_CONFIRMING)
        checked = record.fit.trusts.is_exact and record.fit.converged
        checked &= problem.measurement.is_calibrated and record.fit.normal_error
        if checked and not settled and not Moments.refusal(design):
            try:
                found = form_pvalues(problem, record.fit.theta, record.fit.first)
                pvalues = np.maximum(found, own or 0)
            except (MeerrError, np.linalg.LinAlgError):
                return
        for k, pvalue in enumerate(pvalues.tolist()):
            yield Finding(
                name="mean form",
                pvalue=pvalue,
                departure=f"a spline in {design.latents.names[k]} fits better",
                advice=partial(flexible_formula, design, k),
                measure=self._biases,
            )

    def _of_richer_family(self) -> Iterator[Finding]:
        record = self.record
        leans = Trust.OUTCOME in record.fit.trusts and record.fit.converged
        exact = record.design.problem.link.forward is not None
        if leans and exact and record.design.has_richer_outcome and self.agreement:
            yield Finding(
                name="corrected score",
                pvalue=self.agreement.pvalue,
                departure="the estimates differ from the corrected score's, which "
                "assumes no distribution for the outcome",
                advice='method="moments"',
                measure=self._biases,
            )


def is_contradicted(findings: list[Finding]) -> bool:
    """Whether the data rule out the error's stated size."""
    return any(f.contradiction and f.pvalue < REAL for f in findings)


def diagnostics_table(findings: list[Finding]) -> pd.DataFrame:
    """Return `meerr.Results.diagnostics`."""
    rows = [(finding.pvalue, finding.bias, finding.remedy()) for finding in findings]
    names = pd.Index([finding.name for finding in findings], dtype=object)
    table = pd.DataFrame(rows, names, ["pvalue", "bias", "remedy"])
    return table.astype({"pvalue": float, "bias": float})


def departure_warning(
    findings: list[Finding], coefficients: list[str]
) -> Iterator[str]:
    """Yield one message, if any departure is both real and harmful."""
    failed = [finding for finding in findings if finding.pvalue < finding.real]
    failed.sort(key=lambda finding: (-_URGENCY.get(finding.name, 0), finding.pvalue))
    first = next((finding for finding in failed if finding.matters), None)
    if first is None:
        return
    others = [finding for finding in failed if finding is not first]
    message = (
        f"The check of the {first.name} fails (p = {first.pvalue:.1g}): "
        f"{first.departure}."
    )
    if np.isfinite(first.bias):
        message += (
            f" That may bias {coefficients[first.biases.argmax()]} by about "
            f"{first.bias:.1f} standard errors."
        )
    message += f" Use {first.remedy()}"
    message += f", or {first.alternative}." if first.alternative else "."
    if others:
        names = ", ".join(finding.name for finding in others)
        message += f" More checks fail ({names}): see diagnostics()."
    yield message
