"""Each property holds for each model of the slice to which it applies."""

import numpy as np
import pytest

from benchmarks.truth.registry import PROPERTIES, faults
from tests.truth.slice import PINNED, RECIPES, figures, model

_MOVE = 0.01  # of a standard error, that another machine's rounding may cause
_CHANGE = 0.005  # in a standard error, or in a share of a prediction's spread
# Rounding decides where this model's search stops. Between four of OpenBLAS's kernels,
# its residuals differ by 2%, and its standard errors by 0.5%.
_ROUGHER = {10035: 6}


def cases():
    for seed, recipe in RECIPES.items():
        yield pytest.param(seed, "pinned", id=f"{seed}-pinned")
        for name, each in PROPERTIES.items():
            if each.applies(recipe) and not recipe.has("edge"):
                yield pytest.param(seed, name, id=f"{seed}-{name}")


def allowed_move(name, pinned):
    before = np.array(pinned[name])
    if name == "params":
        return _MOVE * np.array(pinned["bse"])
    if name in ("estimates", "lower", "upper"):
        return _MOVE * np.array(pinned["errors"])
    if name == "messages":
        return 0
    if name == "diagnostics":
        return _MOVE * (1 + np.abs(before))
    if name in ("bse", "errors") or not before.size:
        return _CHANGE * before
    # A number far from the origin is judged by its distance from the others.
    apart = np.median(np.abs(np.subtract.outer(before, before)), axis=1)
    return _CHANGE * np.minimum(np.abs(before), apart)


def assert_as_pinned(seed):
    assert str(seed) in PINNED, "run python -m tests.truth.slice"
    own, pinned = figures(seed), PINNED[str(seed)]
    assert ["kinds", *own] == list(pinned)
    for name, values in own.items():
        before = np.array(pinned[name])
        assert np.shape(values) == before.shape, name
        allowed = (
            _ROUGHER.get(seed, 1) * allowed_move(name, pinned)
            + 1e-6 * np.abs(before)
            + 1e-12
        )
        assert (np.abs(values - before) <= allowed).all(), (name, values, before)


# One function keeps a model's cases together, so that they share its fit.
@pytest.mark.parametrize(("seed", "name"), list(cases()))
def test_model(seed, name):
    if name == "pinned":
        assert_as_pinned(seed)
    else:
        assert not faults(name, model(seed)), RECIPES[seed]
