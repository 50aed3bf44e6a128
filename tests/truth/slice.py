"""The fixed models that the suite tries, with the figures that each gave.

``python -m tests.truth.slice`` adds models for any kind or property that has too few,
and writes all the figures again, for a change that is meant to move them.
"""

import itertools
import json
from functools import lru_cache
from pathlib import Path

import numpy as np

from benchmarks.truth import surface
from benchmarks.truth.models import AXES, Recipe, TrueModel, kinds
from benchmarks.truth.quantities import estimates
from benchmarks.truth.registry import PROPERTIES

PATH = Path(__file__).with_name("slice.json")
PINNED = json.loads(PATH.read_text(encoding="utf-8"))
LEAST_MODELS = 2  # for each property
_MOST_ROWS = 16
# Calls whose numbers are pinned, beside the quantities that have a truth.
_PINNED_CALLS = (
    "calibrate predict predict_latent predict_interval predict_set get_prediction "
    "predict_curve predict_survival latent_distribution diagnostics resid_pearson "
    "fixef"
)


def _with_every_kind(recipes):
    """Add a model for each kind that has none, so that a new one is tried at once."""
    for axis, name in kinds():
        if all(recipe.names[axis] != name for recipe in recipes):
            seed = max(recipe.seed for recipe in recipes) + 1
            recipes.append(Recipe.draw(seed, **{axis: name}))
    return recipes


def _with_every_property(recipes):
    for each in PROPERTIES.values():
        while sum(map(each.applies, recipes)) < LEAST_MODELS:
            seeds = itertools.count(max(recipe.seed for recipe in recipes) + 1)
            recipes.append(next(filter(each.applies, map(Recipe.draw, seeds))))
    return recipes


def _stored():
    for seed, entry in PINNED.items():
        yield Recipe(dict(zip(AXES, entry["kinds"].split("; "))), int(seed))


RECIPES = {r.seed: r for r in _with_every_property(_with_every_kind(list(_stored())))}


@lru_cache(maxsize=2)
def model(seed):
    return TrueModel(RECIPES[seed])


def _listed(values):
    numbers = np.nan_to_num(np.asarray(values, float))[:_MOST_ROWS]
    return [float(f"{value:.9g}") for value in numbers.flat]


@np.errstate(all="ignore")
def figures(seed):
    """Return lists of numbers by name. A refusal has none."""
    own = model(seed)
    try:
        results = own.fitted[0]
    except Exception:  # which the properties report
        return {}
    found = {"params": results.params, "bse": results.bse}
    found["messages"] = [len(own.fitted[1]), len(results.summary().notes)]
    if len(results.params):
        table = estimates(own, results)
        found |= {"estimates": table["estimate"], "errors": table["se"]}
        found |= {"lower": table["lower"], "upper": table["upper"]}
    found |= {name: surface.outcomes(own)[name] for name in _PINNED_CALLS.split()}
    return {k: _listed(v) for k, v in found.items() if not isinstance(v, Exception)}


if __name__ == "__main__":
    lines = []
    for seed, recipe in RECIPES.items():
        entry = {"kinds": "; ".join(recipe.names[axis] for axis in AXES)}
        lines.append(f'"{seed}": {json.dumps(entry | figures(seed))}')
    PATH.write_text("{\n" + ",\n".join(lines) + "\n}\n", encoding="utf-8")
