"""The formula under a model's options, and shares restated as counts."""

import ast
from dataclasses import replace

import numpy as np

from meerr.data.frames import Columns
from meerr.data.options import Options
from meerr.data.table import as_numbers
from meerr.errors import InputError
from meerr.formula.specification import Specification, parse
from meerr.measurement.kinds import spellings

_NEARLY_WHOLE = 1e-3  # successes, as in R's binomial family


def parsed(
    formula: str, names: list[str], options: Options, substudy: Columns | None = None
) -> Specification:
    """Parse a formula under a model's options, and any columns of a substudy."""
    names, present = list(dict.fromkeys(names)), set(names)
    further = [] if substudy is None else substudy.names
    external = [name for name in further if name not in present]
    return parse(
        formula,
        [*names, *external],
        spellings(),
        written_out=options.parameters is not None,
        reserved=[*options.other_columns, *external],
        sigma_formula=options.sigma_formula,
        has_subjects=options.subject is not None,
    )


def with_trials(
    formula: str, frame: Columns, options: Options, trials: object
) -> tuple[str, Columns, Options]:
    """Return the model with a share of some trials as counts of each result."""
    if not isinstance(trials, str) or trials not in frame:
        raise InputError("trials= takes the name of the column that counts the trials.")
    left = parsed(formula, frame.names, options).outcome
    if left.kind != "value" or left.measurement is not None:
        raise InputError(
            "trials= is for an outcome that is a plain share, from 0 to 1."
        )
    source = left.expression.source
    share, count = source.text, f"`{trials}`"
    counts = f"cbind(({share}) * {count}, (1 - ({share})) * {count})"
    if isinstance(left.expression.tree, ast.Name) and left.expression.label in frame:
        frame = _with_exact_shares(frame, left.expression.label, trials)
    formula = source.replaced(counts)
    return formula, frame, replace(options, typed_outcome=share)


def _with_exact_shares(frame: Columns, share: str, trials: str) -> Columns:
    """Restore shares that were rounded to single precision or to a few digits."""
    given = as_numbers(share, frame.get(share), False)
    count = as_numbers(trials, frame.get(trials), False)
    whole = np.round(given * count)
    slack = np.maximum(_NEARLY_WHOLE, count * np.finfo(np.float32).eps)
    near = (np.abs(given * count - whole) <= slack) & (count > 0)
    exact = np.divide(whole, count, out=given.copy(), where=near)
    return frame.with_columns({share: exact})
