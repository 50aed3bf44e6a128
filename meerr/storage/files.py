"""Saving and loading, with the checks that a file gives what was saved."""

import json
import os
from collections.abc import Mapping

import numpy as np

from meerr._arrays import Array
from meerr.core.offers import Offer
from meerr.errors import InputError, MeerrError
from meerr.estimators.record import Record, labelled_estimates
from meerr.measurement.limits import Limited
from meerr.resources import computing
from meerr.storage import archive, format1, format2, format3, format4
from meerr.storage.members import Contents
from meerr.terms.scope import require_plain

_FORMATS = {1: format1, 2: format2, 3: format3, 4: format4}
_AGREEMENT = 1e-3  # of predictions, in outcome sds, and of estimates, in their errors


def _witness(record: Record, rows: Array) -> Array:
    """Return numbers that change if the formula comes to mean something else."""
    part = record.design.problem.take(rows)
    with computing("meerr: checking"):
        predicted = record.fit.predictor.predictive(part.unvalidated())
        return np.array([part.y, predicted.mean])


def save(path: str | os.PathLike[str], record: Record) -> None:
    """Write a record, once it is known to open again."""
    design, options = record.design, record.design.options
    for expression in design.specification.expressions:
        require_plain(expression, design.scope.columns)
    contents = format4.dump(record)
    rows = format1.witness_rows(design.problem.n)
    if Offer.DETECTED in record.fit.needs:  # a censored row may have no prediction
        measured = design.problem.measured
        assert isinstance(measured, Limited)
        detected = np.flatnonzero(measured.detected)
        rows = detected[format1.witness_rows(len(detected))]
    contents.arrays.update(witness_rows=rows, witness=_witness(record, rows))
    functions = {
        **design.scope.captured,
        "family": options.family,
        "mean_function": options.mean_function,
        "working_model": options.working_model,
    }
    try:
        header = {"format": archive.FORMAT_VERSION, **contents.header}
        _restore(Contents(json.loads(json.dumps(header)), contents.arrays), functions)
    except (MeerrError, *archive.DAMAGE) as error:
        raise InputError(
            f"These results would not open again, so nothing was written: {error} Move "
            "unusual values out of the formula into columns, or pickle the results."
        ) from error
    archive.write(path, contents)


def load(path: str | os.PathLike[str], functions: Mapping[str, object]) -> Record:
    """Read a record of any format."""
    with archive.reading(path) as contents:
        return _restore(contents, functions)


def _restore(contents: Contents, functions: Mapping[str, object]) -> Record:
    record: Record = _FORMATS[contents.header["format"]].restore(contents, functions)
    problem = record.design.problem
    rows = contents.arrays.get("witness_rows", format1.witness_rows(problem.n))
    slack = _AGREEMENT * (problem.y.std() or 1.0)
    if not np.allclose(_witness(record, rows), contents.arrays["witness"], 1e-9, slack):
        raise InputError(
            "The loaded results do not reproduce the predictions that were saved. "
            "Check that functions= holds the very functions that the fit used."
        )
    _require_own_estimates(record)
    return record


def _require_own_estimates(record: Record) -> None:
    """Refuse reported estimates that are not those of the internal parameters."""
    fit, estimates = record.fit, record.estimates
    blank = np.zeros((len(fit.theta),) * 2)
    params, _ = labelled_estimates(record.design, fit, blank)
    variances = np.nan_to_num(np.diag(estimates.covariance))
    if (variances < 0).any():
        raise ValueError("a variance is negative")
    own = params[estimates.params.index]
    slack = _AGREEMENT * np.sqrt(variances) + 1e-9 * np.abs(own)
    if fit.converged and not (np.abs(own - estimates.params) <= slack).all():
        raise ValueError("the estimates are not those of the fit")
