"""How the rows were sampled, which were validated, and which cells went missing."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import linalg

from benchmarks.truth.kinds import CORRECTIONS, TWO_PHASE, Kind
from benchmarks.truth.populations import CLUSTERS, Array
from benchmarks.truth.studies import Draft

Rows = pd.DataFrame
FEW_VALIDATED = 100


def _nothing(draft: Draft) -> None:
    """Leave the draft as it is."""


@dataclass(frozen=True, kw_only=True)
class Design(Kind):
    """With the tag "clustered", clusters are the sampling units."""

    write: Callable[[Draft], None] = _nothing
    chances: Callable[[Rows], Array] = lambda rows: np.ones(len(rows))
    per_stratum: int = CLUSTERS  # clusters


def _is_high(rows: Rows) -> Array:
    """Mark the outcomes that a study would seek out."""
    return np.asarray(rows["y"] > rows["y"].quantile(0.7) - 1e-9 * rows["y"].max())


def _informative(rows: Rows) -> Array:
    """Return chances that bias every fit which ignores them."""
    return np.where(_is_high(rows), 1, 0.55) * np.where(rows["z"] > 0, 1, 0.45)


def _naming(**options: str) -> Callable[[Draft], None]:
    def write(draft: Draft) -> None:
        draft.data |= {column: draft.rows[column] for column in options.values()}
        draft.options |= options

    return write


_survey = _naming(weights="weight", cluster="cluster", strata="stratum")


def _domain(draft: Draft) -> None:
    _survey(draft)
    draft.rows["used"] &= draft.rng.random(len(draft.rows)) < 0.7
    draft.data["in_domain"] = draft.rows["used"].copy()
    draft.options["subset"] = "in_domain"


def _finite(share: float) -> Callable[[Draft], None]:
    def write(draft: Draft) -> None:
        draft.options["fpc"] = len(draft.rows) / share

    return write


def _with_replicates(draft: Draft, factors: Array, **options: object) -> None:
    """State the design by each replicate's factors for the clusters."""
    weights = draft.true("weight")
    columns = {
        f"rep{k}": weights * own[draft.rows["cluster"]]
        for k, own in enumerate(factors, 1)
    }
    draft.data |= {"weight": weights, **columns}
    draft.options |= {"weights": "weight", "replicate_weights": "rep[0-9]+", **options}


def _jackknife_weights(draft: Draft) -> None:
    factors = (1 - np.eye(CLUSTERS)) * CLUSTERS / (CLUSTERS - 1)
    _with_replicates(draft, factors, replicate_type="JK1")


def _stratified_jackknife(draft: Draft) -> None:
    same = np.kron(np.eye(CLUSTERS // 4), np.ones((4, 4)))
    factors = (1 + same / 3) * (1 - np.eye(CLUSTERS))
    _with_replicates(draft, factors, replicate_type="JKn")


def _fay_weights(draft: Draft) -> None:
    halves = np.kron(linalg.hadamard(32)[:, 1 : 1 + CLUSTERS // 2], [1, -1])
    _with_replicates(draft, 1 + 0.7 * halves, replicate_type="Fay", rho=0.3)


DESIGNS = {
    "independent rows": Design(tags="independent", weight=6),
    "weights": Design(write=_naming(weights="weight"), chances=_informative, weight=2),
    "clusters": Design(write=_naming(cluster="cluster"), tags="clustered"),
    "a survey": Design(
        write=_survey, chances=_informative, per_stratum=4, tags="clustered"
    ),
    "a domain of a survey": Design(
        write=_domain, chances=_informative, per_stratum=4, tags="clustered"
    ),
    "jackknife weights": Design(
        write=_jackknife_weights, chances=_informative, tags="clustered", weight=0.5
    ),
    "stratified jackknife weights": Design(
        write=_stratified_jackknife,
        chances=_informative,
        per_stratum=4,
        tags="clustered",
        weight=0.3,
    ),
    "Fay's weights": Design(
        write=_fay_weights,
        chances=_informative,
        per_stratum=2,
        tags="clustered",
        weight=0.5,
    ),
    "a finite population": Design(write=_finite(0.04), weight=0.5),
    "a census": Design(
        write=_finite(1),
        methods=TWO_PHASE,
        tags="census",
        needs="ordinary",
        bars="inexact gaps",
    ),
    "very unequal weights": Design(
        write=_naming(weights="weight"),
        chances=lambda rows: np.where(rows["z"] > 0, 1, 0.08),
        tags="edge",
        weight=0,
    ),
}


@dataclass(frozen=True, kw_only=True)
class Validation(Kind):
    """Each row's chance of having its true values, and how the user states it."""

    chances: Callable[[Rows], Array]
    write: Callable[[Draft], None] = _nothing


def _by_outcome(rows: Rows) -> Array:
    return np.where(_is_high(rows), 0.5, 0.2)


def _in_strata(draft: Draft) -> None:
    draft.data["sought"] = _is_high(draft.rows)
    draft.options["validation_strata"] = "sought"


def _all_at(chance: Callable[[int], float]) -> Callable[[Rows], Array]:
    return lambda rows: np.full(len(rows), chance(len(rows)))


VALIDATIONS = {
    "none validated": Validation(
        chances=_all_at(lambda n: 0.0),
        methods=CORRECTIONS - TWO_PHASE,
        bars="validated",
        weight=5,
    ),
    "a third validated": Validation(
        chances=_all_at(lambda n: 1 / 3), needs="validated"
    ),
    "a hundred validated": Validation(
        chances=_all_at(lambda n: FEW_VALIDATED / n),
        tags="few_validated",
        needs="validated",
        bars="rare",
    ),
    "validated by outcome": Validation(
        chances=_by_outcome,
        write=_in_strata,
        misleads=CORRECTIONS - TWO_PHASE,
        needs="validated",
    ),
    "validated with stated chances": Validation(
        chances=lambda rows: _by_outcome(rows) * (1 + 0.5 * np.tanh(rows["z"])),
        write=_naming(validation_prob="chance"),
        misleads=CORRECTIONS - TWO_PHASE,
        needs="validated",
    ),
    "all validated": Validation(
        chances=_all_at(lambda n: 1.0), needs="validated", weight=0
    ),
}


@dataclass(frozen=True, kw_only=True)
class Amount(Kind):
    """A number that describes a model."""

    value: float


ERRORS = {
    "no error": Amount(value=0.0, tags="tiny", weight=0),
    "next to no error": Amount(value=1e-6, tags="tiny", weight=0),
    "a tiny error": Amount(value=0.01, tags="tiny", weight=0.6),
    "a small error": Amount(value=0.25),
    "a moderate error": Amount(value=0.5, weight=1.5),
    "a large error": Amount(value=0.8),
}
SIZES = {
    "450 rows": Amount(value=450, needs="wide", weight=2),
    # In groups, that would leave some designs under 200 sampling units.
    "900 rows": Amount(value=900, bars="wide in_groups"),
    "1,800 rows": Amount(value=1800, bars="wide"),
    "3,600 rows": Amount(value=3600, bars="wide", weight=0.4),
    # The tests pin some fits at these edges, where other code runs.
    "45 rows": Amount(value=45, tags="edge", bars="wide", weight=0),
    "200 rows": Amount(value=200, tags="edge", bars="wide", weight=0),
    "55,000 rows": Amount(value=55_000, tags="edge", bars="wide", weight=0),
}
# The share of outcomes, and of each covariate's cells, that are missing.
GAPS = {
    "complete rows": Amount(value=0.0, weight=2),
    "missing cells": Amount(value=0.05, tags="gaps", bars="grouped"),
}
