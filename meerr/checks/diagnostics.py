"""All the checks of a fit, as a table and as one warning."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pandas as pd

from meerr.checks.error import check_error_shape, check_error_variance
from meerr.checks.finding import REAL, Finding
from meerr.checks.outcome import check_outcome
from meerr.checks.repeats import Repeats, Response
from meerr.checks.size import check_error_size
from meerr.estimators.record import Record

# A wrong error also shows in the outcome's checks, so its remedy is named first.
_URGENCY = {"error size": 3, "error variance": 2, "error shape": 1}
_AS_SHOWN = (
    "outcome variance",
    "outcome shape",
    "error variance",
    "error shape",
    "error size",
)


def _of_errors(record: Record) -> Iterator[Finding]:
    measurement = record.design.problem.measurement
    for k, variable in enumerate(measurement.variables):
        repeats, response = Repeats.of(record, k), Response(record, k)
        yield from check_error_size(record, k, repeats, response)
        if repeats is None or variable.sd_function or k == len(measurement.latents):
            continue
        yield check_error_variance(record, k, repeats, response)
        yield check_error_shape(record, k, repeats, response)


def _worst(findings: list[Finding]) -> Finding:
    """Let the worst of several tests of one assumption stand for them all."""
    worst = min(findings, key=lambda finding: finding.pvalue)
    if len(findings) == 1:
        return worst
    worst = next((finding for finding in findings if finding.matters), worst)
    return replace(worst, pvalue=min(1.0, worst.pvalue * len(findings)))


def find_departures(record: Record) -> list[Finding]:
    """Return a finding for each assumption that the fit makes and the data can test."""
    if not record.fit.corrects:
        return []
    found = [
        f
        for f in (*check_outcome(record), *_of_errors(record))
        if np.isfinite(f.pvalue)
    ]
    by_name = (
        [finding for finding in found if finding.name == name] for name in _AS_SHOWN
    )
    return [_worst(findings) for findings in by_name if findings]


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
    failed = [finding for finding in findings if finding.pvalue < REAL]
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
    if first.proviso:
        message += f" {first.proviso}"
    if others:
        names = ", ".join(finding.name for finding in others)
        message += f" More checks fail ({names}): see diagnostics()."
    yield message
