"""The arguments of `meerr.eiv`, as the user gave them."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from meerr._arrays import is_nested
from meerr.data.frames import SUBJECT, Columns
from meerr.data.options import ROW_OPTIONS, Options
from meerr.data.replicates import replicate_columns, with_scales
from meerr.data.sampling import attach, in_groups
from meerr.data.table import as_labels
from meerr.encoding import layouts, subjects
from meerr.encoding.design import Design
from meerr.encoding.training import encode
from meerr.formula.specification import Specification


def from_arguments(
    formula: str,
    data: object,
    variables: Mapping[str, Any],
    arguments: Mapping[str, Any],
) -> Design:
    """Turn arrays into columns and a long table into rows and visits, and encode."""
    given, frame = dict(arguments), Columns.of(data)
    external, trials = given.pop("external", None), given.pop("trials", None)
    by_row = {option: given.pop(option, None) for option in ROW_OPTIONS}
    replicates = given.pop("replicate_weights", None)
    replicates = (
        {}
        if replicates is None
        else replicate_columns(frame, replicates, by_row["weights"])
    )
    frame, named = attach(frame, by_row | dict(replicates))
    named["replicate_weights"] = [named.pop(name) for name in replicates]
    with np.errstate(all="ignore"):
        options = with_scales(Options.check(**given, **named).as_typed(), frame)
    if trials is not None:
        formula, frame, options = layouts.with_trials(formula, frame, options, trials)
    substudy = None if external is None else Columns.of(external, "external")
    spec, names = layouts.parsed(formula, frame.names, options, substudy), frame.names
    if options.subject is not None:
        frame, options = subjects.by_subject(spec, frame, options)
        if substudy is not None:
            substudy = subjects.of_substudy(spec, substudy, options)
    frame, options = _in_units(spec, frame, options)
    # New columns can change what a name or a dot stands for.
    as_parsed = frame.names == names and options.subject is None
    return encode(spec if as_parsed else formula, frame, options, variables, substudy)


def _in_units(
    spec: Specification, frame: Columns, options: Options
) -> tuple[Columns, Options]:
    """Make the larger of the subjects and a random intercept's groups the clusters."""
    codes = frame.get(SUBJECT).to_numpy(int) if options.observed_by_row else None
    if spec.intercept is not None:
        names = spec.intercept.columns
        labels = [as_labels(name, frame.get(name)) for name in names]
        each = np.array([pd.factorize(own)[0] for own in labels])
        group = np.unique(each, axis=1, return_inverse=True)[1].ravel()
        group[(each < 0).any(axis=0)] = -1
        named = group >= 0
        if codes is None or not is_nested(group[named], codes[named]):
            codes = group
    return (frame, options) if codes is None else in_groups(frame, options, codes)
