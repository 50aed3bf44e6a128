"""The default's bias and coverage for one coefficient, in some simulated designs."""

import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

import meerr
from benchmarks.replicate import Rng


@dataclass(frozen=True)
class Design:
    """Data whose true coefficient of ``term`` is ``truth``, and how to fit them."""

    draw: Callable[[Rng], pd.DataFrame]
    formula: str
    options: dict[str, Any] = field(default_factory=dict)
    term: str = "X"
    truth: float = 1.0


def _once(design: Design, seed: list[int]) -> list[float]:
    """Return the estimate, its limits and the naive estimate, or NaN if refused."""
    data = design.draw(np.random.default_rng(seed))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", meerr.MeerrWarning)
        try:
            model = meerr.eiv(design.formula, data, **design.options)
            results, naive = model.fit(), model.fit("naive")
        except meerr.MeerrError:
            return [np.nan] * 4
    term = design.term
    return [results.params[term], *results.conf_int().loc[term], naive.params[term]]


def _measure(name: str, design: Design, stream: int, repeats: int) -> dict[str, Any]:
    """Summarise one design's fits."""
    found = Parallel(-1)(delayed(_once)(design, [k, stream]) for k in range(repeats))
    table = pd.DataFrame(found, columns=["estimate", "lower", "upper", "naive"])
    truth, sd = design.truth, table["estimate"].std()
    return {
        "design": name,
        "naive bias / sd": (table["naive"].mean() - truth) / sd,
        "bias / sd": (table["estimate"].mean() - truth) / sd,
        "95% limits cover": (
            table["lower"].le(truth) & table["upper"].ge(truth)
        ).mean(),
        "refused": int(table["estimate"].isna().sum()),
    }


def judged(designs: Mapping[str, Design], repeats: int) -> pd.DataFrame:
    """Return a row for each design."""
    each = enumerate(designs.items())
    return pd.DataFrame([_measure(*design, k, repeats) for k, design in each])
