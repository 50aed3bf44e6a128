"""Drawing a model and its data together, so that the right answer is known."""

import zlib
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from benchmarks.truth.designs import DESIGNS, ERRORS, GAPS, SIZES, VALIDATIONS
from benchmarks.truth.groups import GROUPINGS, in_groups, of_first
from benchmarks.truth.kinds import CONSISTENT, CORRECTIONS, Kind
from benchmarks.truth.measurements import MEASUREMENTS
from benchmarks.truth.outcomes import OUTCOMES
from benchmarks.truth.populations import FLOOR, LATENTS, Array, Rng, population
from benchmarks.truth.studies import SIEVE, Draft, Notation, Study
from benchmarks.truth.styles import STYLES, Scale
from benchmarks.truth.terms import COVARIATES, TERMS, Term

Rows = pd.DataFrame
Predictor = Callable[[Rows], Array]
METHODS = {
    "auto": Kind(weight=4, tags="by_default"),
    "semiparametric": Kind(),
    "moments": Kind(),
    "two_phase": Kind(),
    "regression_calibration": Kind(weight=0.4),
    "simex": Kind(weight=0.4),
    "naive": Kind(weight=0.15),
    "direct": Kind(needs="glm", weight=0.1),
    # With a limit it always warns, and so could never be far off in silence.
    SIEVE: Kind(needs="richer", bars="several validated limited", weight=2),
}
AXES: dict[str, Mapping[str, Any]] = {
    "measurement": MEASUREMENTS,
    "outcome": OUTCOMES,
    "term": TERMS,
    "covariate": COVARIATES,
    "latent": LATENTS,
    "design": DESIGNS,
    "validation": VALIDATIONS,
    "error": ERRORS,
    "size": SIZES,
    "gaps": GAPS,
    "style": STYLES,
    "method": METHODS,
    "groups": GROUPINGS,
}
# The limit of the ordinary fit comes from so many times the rows, which leaves it a
# fifth of a standard error at most.
_LIMIT_TIMES = 25
_TRIES = 2_000_000


def kinds() -> list[tuple[str, str]]:
    """Return each axis with each name that is drawn on it."""
    return [
        (axis, name)
        for axis, table in AXES.items()
        for name, kind in table.items()
        if kind.weight
    ]


@dataclass(frozen=True)
class Recipe:
    """The name of a kind on each axis, and the seed of the data."""

    names: Mapping[str, str]
    seed: int

    @classmethod
    def draw(cls, seed: int, **given: str) -> "Recipe":
        """Draw the kinds that are not given, until they all go together."""
        rng = np.random.default_rng([seed, 0])
        at_once = 500
        for _ in range(_TRIES // at_once):
            columns = [_choices(rng, table, at_once) for table in AXES.values()]
            for names in zip(*columns):
                recipe = cls(dict(zip(AXES, names)) | given, seed)
                if recipe.is_valid:
                    return recipe
        raise ValueError(f"No model has {given}.")

    def __getitem__(self, axis: str) -> Any:
        return AXES[axis][self.names[axis]]

    def __str__(self) -> str:
        return "; ".join([*self.names.values(), f"seed {self.seed}"])

    def changed(self, **names: str) -> "Recipe":
        """Return it with other kinds."""
        return replace(self, names={**self.names, **names})

    def _tags(self, without: str = "") -> set[str]:
        others = (self[axis] for axis in AXES if axis != without)
        return {tag for kind in others for tag in kind.tags.split()}

    def has(self, tag: str) -> bool:
        """Whether any of its kinds has a tag."""
        return tag in self._tags()

    @cached_property
    def methods(self) -> frozenset[str]:
        """The corrections that serve all its kinds."""
        offered = CORRECTIONS.intersection(*(self[axis].methods for axis in AXES))
        if self.has("class") and (self.has("likelihood") or self.has("ordered")):
            return offered & {"two_phase"}
        if self.has("several") and self.has("square") and not self.has("identity"):
            return offered - {"semiparametric"}
        return offered

    @cached_property
    def consistent(self) -> frozenset[str]:
        """The methods that must find the truth."""
        misled = frozenset().union(*(self[axis].misleads for axis in AXES))
        sound = (self.methods & CONSISTENT) - misled
        sound |= {SIEVE} if "semiparametric" in sound else set()
        return sound | {"auto"} if sound else sound

    @property
    def is_valid(self) -> bool:
        """Whether its kinds go together, and some method can find the truth."""
        return (
            all(self[axis].suits(self._tags(axis)) for axis in AXES)
            and bool(self.consistent)
            and self.names["method"] not in CORRECTIONS - self.methods
        )


def _choices(rng: Rng, table: Mapping[str, Kind], count: int) -> list[str]:
    weights = np.array([kind.weight for kind in table.values()])
    return rng.choice(list(table), count, p=weights / weights.sum()).tolist()


class TrueModel:
    """A recipe's data, as the user has them and as they truly are.

    Another ``draw`` gives other data from the same model.

    Attributes
    ----------
    study : Study
    rows : pandas.DataFrame
        The truth for each row of the study, in standard units. ``used`` marks those
        that a fit uses, and ``unit`` and ``stratum`` give the sampling design.
    """

    def __init__(self, recipe: Recipe, draw: int = 0) -> None:
        self.recipe = recipe
        self._draw = draw
        self.method = recipe.names["method"]
        self.latent, self.outcome = recipe["latent"], recipe["outcome"]
        self._terms: tuple[Term, Term] = recipe["term"], recipe["covariate"]
        self._strength = self._rng("strength").uniform(0.7, 1.3)
        style = recipe["style"]
        if recipe.has("positive"):
            style = replace(style, x=Scale(-FLOOR * style.x.unit, style.x.unit))
        if recipe.has("positive_y"):
            style = replace(style, y=Scale(-FLOOR * style.y.unit, style.y.unit))
        if not recipe.has("units"):
            style = replace(style, y=Scale())
        self.notation = Notation(style, self.latent)
        draft = Draft(
            self._sample(), self.notation, recipe["error"].value, self._rng("readings")
        )
        self.study = self._written(draft)
        self.rows, self.parameters = draft.rows, draft.parameters

    def _rng(self, purpose: str) -> Rng:
        draw = self._draw * (purpose != "strength")
        own = zlib.crc32(purpose.encode()) + draw
        return np.random.default_rng([self.recipe.seed, own])

    @property
    def settings(self) -> dict[str, Array]:
        """The values at which each variable is compared, with the reference first."""
        own = (pair for term in self._terms for pair in term.settings)
        return {"X": self.latent.settings} | {name: np.array(v) for name, v in own}

    def _true_predictor(self, rows: Rows) -> Array:
        effects = sum(term.effect(rows, self.latent) for term in self._terms)
        return self.outcome.level + self._strength * np.asarray(effects, float)

    def _population(self, n: int, clustered: bool, rng: Rng) -> Rows:
        rows = population(self.latent, n, clustered, rng)
        if self.recipe.has("in_groups"):
            rows = in_groups(rows, self.recipe.has("subjects"))
        if self.recipe.has("assigned"):
            rows["assigned"] = rows["X"]
            rows["X"] += self.recipe["error"].value * rng.normal(size=n)
        if self.recipe.has("grouped"):
            rows["baseline"] = rows["group"]
        rows = rows.assign(eta=self._true_predictor(rows), offset=0.0, weight=1.0)
        rows["eta"] += self.recipe["groups"].effect(rows, rng)
        if self.recipe.has("members"):
            rows["own"] = rows["X"] + self.recipe["error"].value * rng.normal(size=n)
            rows["eta"] += 0.3 * rows["own"]
        return rows.assign(**self.outcome.draw(rows, rng))

    def _sample(self) -> Rows:
        recipe, rng = self.recipe, self._rng("rows")
        design, clustered = recipe["design"], recipe.has("clustered")
        rows = self._population(int(recipe["size"].value), clustered, rng)
        chances, luck = design.chances(rows), rng.random(len(rows))
        if whole := recipe.has("in_groups"):
            chances, luck = of_first(rows, chances), of_first(rows, luck)
        rows["weight"] = 1 / chances
        rows = rows[luck < chances].reset_index(drop=True)
        unit = rows["group"] if whole else rows.get("baseline", rows.index)
        rows["unit"] = rows["cluster"] if clustered else unit
        rows["stratum"] = rows["cluster"] // design.per_stratum
        rows["chance"] = recipe["validation"].chances(rows)
        return rows.assign(validated=rng.random(len(rows)) < rows["chance"], used=True)

    def _written(self, draft: Draft) -> Study:
        recipe, outcome = self.recipe, self.outcome
        draft.options |= outcome.options
        for name, value in outcome.parameters.items():
            draft.parameters[name] = value, draft.style.y.unit if name == "sigma" else 1
        part = recipe["measurement"].write(draft)
        terms = [
            t.written(draft) if callable(t.written) else t.written for t in self._terms
        ]
        outcome.write(draft)
        for write in recipe["groups"].writes:
            write(draft)
        recipe["design"].write(draft)
        recipe["validation"].write(draft)
        covariates = [name for name in self.settings if name.islower()]
        for name in covariates:
            draft.data[name] = self.notation.shown(name, draft.true(name))
        for name in ["y", *covariates] if recipe["gaps"].value else []:
            draft.data[name] = draft.sometimes(
                draft.data[name], 1 - recipe["gaps"].value
            )
            draft.rows["used"] &= draft.data[name].notna()
        if "low" in draft.data:  # a flag goes missing with its value
            draft.data["low"] = pd.Series(draft.data["low"]).where(
                pd.notna(draft.data["y"])
            )
        mean = f"{draft.left} ~ {' + '.join(filter(None, [*terms, *draft.terms]))}"
        formula = " | ".join(filter(None, [mean, part, *draft.parts]))
        return Study(formula, pd.DataFrame(draft.data), draft.options, draft.rates)

    @property
    def used(self) -> Rows:
        """The truth for the rows that a fit uses."""
        return self.rows[self.rows["used"]]

    def ordinary(self, fitted: Rows) -> Predictor:
        """Return the linear predictor of the ordinary fit on some true rows."""

        def design(rows: Rows) -> Array:
            columns = (
                c for t in self._terms for c in t.basis(rows, fitted, self.latent)
            )
            return np.column_stack([np.ones(len(rows)), *columns])

        beta = self.outcome.fit(design(fitted), fitted)
        return lambda rows: design(rows) @ beta

    @cached_property
    def target(self) -> Predictor:
        """The linear predictor that a fit should find."""
        if self.recipe.has("census"):
            return self.ordinary(self.used)
        if not self.recipe.has("inexact"):
            return self._true_predictor
        n = _LIMIT_TIMES * int(self.recipe["size"].value)
        return self.ordinary(self._population(n, False, self._rng("limit")))

    @cached_property
    def fitted(self) -> tuple[Any, list[str]]:
        """The results of its study by its method, and their warnings."""
        return self.study.fit(self.method)
