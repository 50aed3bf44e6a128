"""The generator reaches every registered kind, and its own truths are right."""

import numpy as np
import pytest
import statsmodels.api as sm
from hypothesis import given
from hypothesis import strategies as st

import meerr
from benchmarks.truth import ordinary, surface
from benchmarks.truth.models import AXES, Recipe, TrueModel, kinds
from benchmarks.truth.outcomes import OUTCOMES as TRUE_OUTCOMES
from benchmarks.truth.registry import PROPERTIES
from benchmarks.truth.studies import SIEVE
from meerr.distributions.error import ERROR_DISTRIBUTIONS
from meerr.distributions.families import FAMILIES
from meerr.errors import collecting_warnings
from meerr.estimators.moments.share import Share
from meerr.estimators.registry import ESTIMATORS, VARIANTS, estimator_of
from meerr.measurement.kinds import MEASUREMENTS
from meerr.measurement.proportional import Proportional
from meerr.model import design_of
from meerr.outcomes.kinds import OUTCOMES
from tests.helpers import assert_close
from tests.truth.slice import LEAST_MODELS, RECIPES


def ordinary_sizes():
    return [recipe for recipe in RECIPES.values() if not recipe.has("edge")]


def classes_in(recipe):
    study = TrueModel(recipe).study
    rates = study.rates  # noqa: F841
    try:
        with collecting_warnings([]):
            design = design_of(meerr.eiv(study.formula, study.data, **study.options))
    except Exception:  # which the properties report
        return
    yield from (type(design.outcome), type(design.problem.family))
    yield from map(type, design.measurements.readers)
    yield from (type(device.distribution) for device, _ in design.additive.values())
    method = recipe.names["method"]
    yield estimator_of(
        design, "semiparametric" if method in ("auto", SIEVE) else method
    )


def test_every_registered_kind_is_in_some_model():
    registered = {*MEASUREMENTS, *OUTCOMES, *FAMILIES.values(), *VARIANTS}
    registered.add(Proportional)
    registered |= {*ERROR_DISTRIBUTIONS.values(), *ESTIMATORS.values()}
    registered.remove(Share)  # a prevalence has no slope, which every model here has
    for recipe in reversed(ordinary_sizes()):
        registered -= set(classes_in(recipe)) if registered else set()
    assert not registered, "add an entry to a table of benchmarks.truth"


def test_every_public_method_is_called():
    public = {name for name in dir(meerr.Results) if not name.startswith("_")}
    assert public == {"save", *surface.CALLS, *surface.PLOTS}


def test_the_slice_is_valid_and_has_every_kind_and_property():
    recipes = ordinary_sizes()
    assert all(recipe.is_valid for recipe in recipes)
    assert set(kinds()) <= {pair for recipe in recipes for pair in recipe.names.items()}
    for each in PROPERTIES.values():
        assert sum(map(each.applies, recipes)) >= LEAST_MODELS


def test_every_tag_that_is_needed_or_barred_exists():
    every = [kind for table in AXES.values() for kind in table.values()]
    asked = {tag for kind in every for tag in f"{kind.needs} {kind.bars}".split()}
    assert asked <= {tag for kind in every for tag in kind.tags.split()}


@given(st.integers(0, 10**6))
def test_a_seed_gives_one_model_whose_truth_ignores_the_style(seed):
    recipe = Recipe.draw(seed)
    own, again = TrueModel(recipe), TrueModel(Recipe.draw(seed))
    assert own.study.formula == again.study.formula
    assert own.study.data.equals(again.study.data)
    assert own.rows.equals(TrueModel(recipe.changed(style="large units")).rows)


@pytest.mark.parametrize("outcome", [n for n, o in TRUE_OUTCOMES.items() if o.fit])
def test_the_ordinary_fit_on_true_values_finds_the_truth(outcome):
    own = {"term": "a line", "covariate": "a number", "latent": "normal"}
    given = {"outcome": outcome, "design": "weights", "size": "3,600 rows"}
    given["groups"] = "no groups"  # whose effects the ordinary fit would leave out
    model = TrueModel(Recipe.draw(0, **own, **given))
    rows = model.rows
    fitted = model.ordinary(rows)(rows)
    slope = np.polyfit(rows["eta"], fitted, 1)[0]
    assert slope == pytest.approx(1, abs=0.25)
    if not model.recipe.has("survival"):
        assert np.mean(fitted - rows["eta"]) == pytest.approx(0, abs=0.15)


def test_the_ordinary_cox_fit_is_that_of_statsmodels():
    own = {"term": "a line", "covariate": "a number", "design": "independent rows"}
    recipe = Recipe.draw(0, outcome="Cox, with late entry", size="900 rows", **own)
    rows = TrueModel(recipe).rows.assign(baseline=lambda rows: rows["g"])
    design = sm.add_constant(rows[["X", "z"]].to_numpy())
    other = sm.PHReg(rows["y"], design[:, 1:], rows["event"], rows["entry"], rows["g"])
    assert_close(ordinary.cox(design, rows)[1:], other.fit().params, 1e-6)
