"""Rules for input that is not clean. Each spoils a true model's study in one way."""

import re
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pandas as pd

import meerr
from benchmarks.truth import surface
from benchmarks.truth.models import Recipe, TrueModel
from benchmarks.truth.registry import Faults, holds_for
from benchmarks.truth.studies import Study

_LARGE = 2.0  # a standard error of a log odds, rate or hazard ratio


def _answer(study: Study, method: str) -> tuple[meerr.Results | None, str]:
    """Return the results unless they are refused, and all that the user is told."""
    try:
        results, warned = study.fit(method)
    except meerr.MeerrError as error:
        return None, str(error)
    return results, " ".join(warned)


def _with_term(study: Study, term: str, **columns: object) -> Study:
    mean, _, parts = study.formula.partition(" | ")
    changed = study.changed(study.data.assign(**columns))
    return replace(changed, formula=f"{mean} + {term} | {parts}")


def _has_terms(recipe: Recipe) -> bool:
    return recipe.names["term"] != "a written mean" and not recipe.has("wide")


def _trusts_a_reading(recipe: Recipe) -> bool:
    corrects = recipe.names["method"] not in ("naive", "direct")
    noisy = recipe.has("classical") and not recipe.has("tiny")
    barred = recipe.has("validated") or recipe.has("subjects")
    return corrects and noisy and _has_terms(recipe) and not barred


def _with_the_reading(model: TrueModel) -> Iterator[tuple[str, Study]]:
    study, w = model.study, model.study.data["w1"]
    yield "the mean", _with_term(study, "w1")
    offset = model.notation.style.y.unit * (w - w.mean()) / w.std()
    yield "offset=", study.changed(offset=offset.to_numpy())
    if model.recipe.has("identity"):
        yield "the outcome", replace(study, formula=f"I(y - w1){study.formula[1:]}")
    if model.recipe.has("independent"):
        # The rows of a matched set or a random intercept take no weights of their own.
        if not model.recipe.has("matched") and "(1|" not in study.formula:
            yield "weights=", study.changed(weights=w.rank().to_numpy())
        if not model.recipe.has("absorbed"):  # which may be left no signal
            yield "subset=", study.changed(subset=(w > w.quantile(0.3)).to_numpy())


@holds_for(_trusts_a_reading)
def a_reading_elsewhere_is_named(model: TrueModel) -> Faults:
    """A reading's error is allowed for wherever the reading stands, or it is named."""
    for place, study in _with_the_reading(model):
        if "w1" not in _answer(study, model.method)[1]:
            yield f"the reading stands in {place}, and nothing says so"


def _at_the_bottom(model: TrueModel) -> pd.Series:
    """Mark the rows whose outcome is the least that can be seen."""
    data = model.study.data
    if "low" in data:
        return data["low"].eq(True)
    return data["event" if "event" in data else "y"] == 0


def _has_a_bottom(recipe: Recipe) -> bool:
    outcome = recipe["outcome"]
    counts = outcome.options.get("family") in ("binomial", "poisson", "ordinal")
    bounded = (counts or recipe.has("likelihood")) and not recipe.has("noisy_outcome")
    return bounded and recipe.names["method"] != "direct" and not recipe.has("grouped")


@holds_for(_has_a_bottom)
def an_endless_estimate_has_no_small_error(model: TrueModel) -> Faults:
    """A group whose outcomes are all at the bottom has no finite coefficient."""
    bottom = _at_the_bottom(model)
    group = bottom & (bottom.cumsum() % 4 == 0)
    if not group[model.rows["used"]].any():
        return
    study = _with_term(model.study, "endless", endless=group * 1.0)
    results, said = _answer(study, model.method)
    if results is not None and not said and results.bse["endless"] < _LARGE:
        yield f"an endless coefficient has the error {results.bse['endless']:.2g}"


def _may_state_more(recipe: Recipe) -> bool:
    normal = recipe.has("identity") and recipe.has("number") and not recipe.has("wide")
    return recipe.names["method"] == "auto" and normal


@holds_for(_may_state_more)
def the_default_keeps_what_is_stated(model: TrueModel) -> Faults:
    """It takes a method that uses a stated sigma or working model, or names it."""
    sigma = {"sigma": 0.5 * model.notation.style.y.unit}
    for name, options in [
        ("sigma", {"known": sigma}),
        ("working_model", {"working_model": "normal"}),
    ]:
        results, said = _answer(model.study.changed(**options), "auto")
        if results and results.method != "semiparametric" and name not in said:
            yield f"{results.method} drops {name} in silence"


def _has_levels(recipe: Recipe) -> bool:
    return recipe.names["covariate"] == "a factor and a number"


@holds_for(_has_levels)
def a_lost_class_is_named(model: TrueModel) -> Faults:
    """Dropping incomplete rows never removes a whole level in silence."""
    data = model.study.data
    study = model.study.changed(data.assign(z=data["z"].mask(model.rows["g"] == 1)))
    if "'g'" not in _answer(study, model.method)[1]:
        yield "a level that lacks a covariate is lost in silence"


@holds_for(lambda recipe: _has_terms(recipe) and recipe.has("independent"))
def a_label_is_questioned_in_every_role(model: TrueModel) -> Faults:
    """A label with a stray space is named, whatever it labels."""
    count = len(model.study.data)
    labels = np.char.add("site ", (np.arange(count) % 12).astype(str)).astype(object)
    labels[::7] += " "
    study = _with_term(model.study, "C(label)", label=labels)
    plain = model.study.changed(study.data)
    roles = {"a covariate": study}
    roles |= {role: plain.changed(**{role: "label"}) for role in ("cluster", "strata")}
    for role, each in roles.items():
        if not re.search(r"'site \d+ '", _answer(each, "naive")[1]):
            yield f"as {role}, a label's two spellings go unnamed"


def _messages(model: TrueModel) -> Iterator[str]:
    results, warned = model.fitted
    yield from warned
    yield from results.summary().notes
    yield from results.diagnostics()["remedy"]
    answers = surface.outcomes(model).values()
    yield from (str(each) for each in answers if isinstance(each, meerr.MeerrError))


@holds_for(lambda recipe: True)
def messages_speak_of_what_was_typed(model: TrueModel) -> Faults:
    """None shows meerr's own columns or rewritings, or blames an untried method."""
    results, typed = model.fitted[0], model.study.formula
    for message in _messages(model):
        own = re.findall(r"\((?:weights|cluster|strata|subset)\)|cbind\(\(", message)
        blamed = re.findall(r"^method='(\w+)'", message)
        strange = [each for each in own if each not in typed]
        strange += [each for each in blamed if each != results.method]
        if strange or re.search(r"\b(nan|None)\b", message):
            yield f"a message has {strange or 'a missing value'}: {message}"
