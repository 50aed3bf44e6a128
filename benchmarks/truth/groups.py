"""How the rows are grouped: by fixed effects, a random intercept, or one true value."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd

from benchmarks.truth.kinds import MOMENTS, Kind
from benchmarks.truth.populations import CLUSTERS, Array, Rng
from benchmarks.truth.studies import Draft

Rows = pd.DataFrame
_BETWEEN = 0.4  # the sd of a random intercept
_OF_SUBJECT = "X", "U", "instrument"
_READINGS = r"^(w[123]|w_sd|u)$"


def in_groups(rows: Rows, shares_x: bool) -> Rows:
    """Divide each cluster into groups, of two, three or four rows."""
    position, size = rows.index // CLUSTERS, 2 + rows["cluster"] % 3
    rows = rows.assign(
        group=rows["cluster"] + CLUSTERS * (position // size), period=position % size
    )
    shared = _OF_SUBJECT if shares_x else ()
    return rows.assign(**{name: of_first(rows, rows[name]) for name in shared})


def of_first(rows: Rows, values: object) -> Array:
    """Give each row the value of its group's first row."""
    _, first, group = np.unique(rows["group"], return_index=True, return_inverse=True)
    return np.asarray(values)[first[group]]


@dataclass(frozen=True, kw_only=True)
class Grouping(Kind):
    """With the tag "in_groups", whole groups are sampled.

    ``effect`` is what the groups add to the linear predictor.
    """

    effect: Callable[[Rows, Rng], Array | float] = lambda *_: 0.0
    writes: tuple[Callable[[Draft], None], ...] = ()


def _with_x(rows: Rows, rng: Rng) -> Array:
    """Return effects that would bias any fit which took them for random."""
    of_x = rows["X"].clip(-3, 3).groupby(rows["group"]).transform("mean")
    return np.asarray(of_x + _random(rows, rng))


def _two_ways(rows: Rows, rng: Rng) -> Array:
    return np.asarray(_with_x(rows, rng) + 0.3 * rows["period"])


def _random(rows: Rows, rng: Rng) -> Array:
    return of_first(rows, _BETWEEN * rng.normal(size=len(rows)))


def _absorbing(*names: str) -> Callable[[Draft], None]:
    def write(draft: Draft) -> None:
        draft.data |= {name: draft.rows[name] for name in names}
        draft.parts.append(" + ".join(names))

    return write


def _intercept(draft: Draft) -> None:
    draft.data["group"] = draft.rows["group"]
    draft.terms.append("(1|group)")
    draft.parameters["sigma:group"] = _BETWEEN, draft.style.y.unit


def _subjects(draft: Draft) -> None:
    draft.data["group"] = draft.rows["group"]
    draft.options["subject"] = "group"
    for name in pd.DataFrame(draft.data).filter(regex=_READINGS):
        if name not in draft.terms:
            draft.data[name] = of_first(draft.rows, draft.data[name])


_APART = "grouped census validated "
_least_squares = partial(
    Grouping,
    methods=MOMENTS,
    needs="identity",
    # Estimated rates can leave a rare class no signal, and the fit is then refused.
    bars=_APART + "steps inexact written known_sigma detected rare",
)
_ONE_X = _APART + "latent_outcome "

GROUPINGS = {
    "no groups": Grouping(tags="ungrouped", weight=1.5),
    "a fixed effect": _least_squares(
        effect=_with_x,
        writes=(_absorbing("group"),),
        tags="in_groups centered absorbed",
        weight=0.6,
    ),
    "two fixed effects": _least_squares(
        effect=_two_ways,
        writes=(_absorbing("group", "period"),),
        tags="in_groups centered absorbed",
        weight=0.4,
    ),
    "a random intercept": _least_squares(
        effect=_random, writes=(_intercept,), tags="in_groups centered", weight=0.4
    ),
    "one X for many rows": Grouping(
        writes=(_subjects,),
        tags="in_groups subjects",
        needs="classical",
        bars=_ONE_X + "second_class",
        weight=0.25,
    ),
    "one X, and a random intercept": _least_squares(
        effect=_random,
        writes=(_subjects, _intercept),
        tags="in_groups centered subjects",
        needs="identity classical",
        bars=_ONE_X + "second_class steps inexact written known_sigma",
        weight=0.6,
    ),
}
