"""The arguments of `meerr.eiv`, as the user gave them."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from meerr.data.frames import Columns
from meerr.data.options import ROW_OPTIONS, Options
from meerr.data.replicates import replicate_columns, with_scales
from meerr.data.sampling import attach
from meerr.encoding import layouts, subjects
from meerr.encoding.design import Design
from meerr.encoding.training import encode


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
    if options.subject is not None:
        spec = layouts.parsed(formula, frame.names, options, substudy)
        frame, options = subjects.by_subject(spec, frame, options)
        if substudy is not None:
            substudy = subjects.of_substudy(spec, substudy, options)
    return encode(formula, frame, options, variables, substudy)
