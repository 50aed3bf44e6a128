"""Tables as people have them, restated as the one wide table that a model reads."""

import ast
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from meerr.data.frames import Columns
from meerr.data.options import Options
from meerr.data.subjects import visit_name, widen
from meerr.data.table import as_numbers
from meerr.errors import InputError
from meerr.formula.expression import Expression
from meerr.formula.measurement import AdditivePart
from meerr.formula.specification import Specification, parse
from meerr.measurement.kinds import spellings

_NEARLY_WHOLE = 1e-3  # successes, as in R's binomial family


def parsed(
    formula: str, names: list[str], options: Options, external: Sequence[str] = ()
) -> Specification:
    """Parse a formula under a model's options, and any columns of a substudy."""
    return parse(
        formula,
        [*names, *external],
        spellings(),
        written_out=options.parameters is not None,
        reserved=[*options.other_columns, *external],
        sigma_formula=options.sigma_formula,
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


def by_subject(
    formula: str, frame: Columns, options: Options
) -> tuple[str, Columns, Options]:
    """Return the model for a row of each subject, whose readings are replicates."""
    assert options.subject is not None
    spec = parsed(formula, frame.names, options)
    for part in spec.measurements:
        if len(part.readings) > 1 or not isinstance(part, AdditivePart):
            raise part.source.error(
                "With subject=, each part has one reading and an additive error: a "
                "subject's rows are its replicates."
            )
    used = {name for each in spec.expressions for name in each.variables}
    read = {name for part in spec.measurements for name in part.readings[0].variables}
    readings = [name for name in frame.names if name in read]
    used.update(options.other_columns)
    others = [name for name in frame.names if name in used - read]
    wide, most = widen(frame, options.subject, readings, others)

    def at_visit(reading: Expression, visit: int) -> str:
        def rename(node: ast.expr) -> ast.expr:
            if isinstance(node, ast.Name) and node.id in readings:
                return ast.Name(visit_name(node.id, visit), ast.Load())
            return node

        label = Expression.of_tree(reading.rewritten(rename).tree, reading.source).label
        return f"`{label}`" if isinstance(reading.tree, ast.Name) else label

    text = spec.outcome.expression.source.whole
    for part in sorted(spec.measurements, key=lambda part: -part.source.start):
        stop = part.source.split("~")[0].stop
        more = "".join(f" + {at_visit(part.readings[0], k)}" for k in range(1, most))
        text = text[:stop] + more + text[stop:]
    return text, wide, replace(options, visit_columns=readings)


def new_subjects(frame: Columns, options: Options, known: list[str]) -> Columns:
    """Widen new rows as the training rows were, if they name their subjects."""
    if options.subject is None or options.subject not in frame:
        return frame
    readings = [name for name in options.visit_columns if name in frame]
    others = [name for name in known if name in frame and name not in readings]
    wide, most = widen(frame, options.subject, readings, others)
    if any(visit_name(name, most - 1) not in known for name in readings):
        raise InputError(
            f"A new subject has {most} readings, more than any in training. Keep as "
            "many as they had."
        )
    return wide
