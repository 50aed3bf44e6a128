"""A call of each public method of `meerr.Results`, and how to type a remedy."""

import re
import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import lru_cache
from typing import Any

import numpy as np
import pandas as pd

import meerr
from benchmarks.truth.models import TrueModel
from benchmarks.truth.quantities import new_rows
from benchmarks.truth.studies import Study

Call = Callable[[meerr.Results, TrueModel], Any]
_ATTRIBUTES = "params bse tvalues pvalues fittedvalues resid resid_pearson"
_PLAIN = "conf_int cov_params tidy"
_PLAIN_PLOTS = "coefficients coverage curve diagnostics fit latent simex"
_SHAPES = "adaptive", "quantile", "shortest"


def _at(model: TrueModel) -> dict[str, Any]:
    return {"X": model.notation.shown("X", model.latent.settings).tolist()}


def _reference(model: TrueModel) -> dict[str, Any]:
    return {"X": _at(model)["X"][0]}


def _restriction(results: meerr.Results) -> Any:
    return np.eye(len(results.params))[:2]


def _in_turn(model: TrueModel, choices: tuple[Any, ...]) -> Any:
    return choices[model.recipe.seed % len(choices)]


def _rule(results: meerr.Results, model: TrueModel) -> list[float]:
    rule = results.calibrate(0.1)
    return [rule.zeta, np.nan_to_num(rule.variance)]


def _interval(results: meerr.Results, model: TrueModel) -> pd.DataFrame:
    options = _in_turn(
        model,
        (
            *({"shape": shape} for shape in _SHAPES),
            {"calibration": "empirical"},
            {"calibration": "conformal"},
            {"error_sd": {"X": 0.4 * model.notation.style.x.unit}},
            {"side": "upper"},
        ),
    )
    found = results.predict_interval(new_rows(model), 0.1, **options)
    return found.replace(-np.inf, 0)


def _distribution(results: meerr.Results, model: TrueModel) -> pd.DataFrame:
    found = results.latent_distribution()
    if isinstance(found, pd.DataFrame):
        return found
    middle = found.quantile(0.5)
    return pd.concat([middle, found.mean(), found.sd(), found.cdf(middle["estimate"])])


def _attribute(name: str) -> Call:
    return lambda results, _: getattr(results, name)


def _plainly(name: str) -> Call:
    return lambda results, _: getattr(results, name)()


def _on_new_rows(name: str) -> Call:
    return lambda results, model: getattr(results, name)(new_rows(model))


CALLS: dict[str, Call] = {
    **{name: _attribute(name) for name in _ATTRIBUTES.split()},
    **{name: _plainly(name) for name in _PLAIN.split()},
    **{name: _on_new_rows(name) for name in ("predict", "predict_latent")},
    "summary": lambda results, _: str(results.summary()),
    "diagnostics": lambda results, _: results.diagnostics()[["pvalue", "bias"]],
    "t_test": lambda results, _: results.t_test(_restriction(results)).tvalue,
    "f_test": lambda results, _: results.f_test(_restriction(results)).fvalue,
    "wald_test": lambda results, _: results.wald_test(_restriction(results)).statistic,
    "wald_test_terms": lambda results, _: results.wald_test_terms().summary_frame(),
    "fixef": lambda results, _: pd.concat(results.fixef()),
    "get_margeff": lambda results, _: results.get_margeff().summary_frame(),
    "get_prediction": lambda results, model: results.get_prediction(
        new_rows(model)
    ).summary_frame(),
    "predict_curve": lambda results, model: results.predict_curve(
        _at(model), reference=_reference(model), simultaneous=True
    ),
    "predict_survival": lambda results, model: results.predict_survival(
        _at(model), [0.85 * model.notation.style.time]
    ),
    "predict_inverse": lambda results, model: results.predict_inverse(
        new_rows(model).drop(columns="X", errors="ignore"), repeats=50
    ),
    "predict_set": lambda results, model: results.predict_set(new_rows(model), 0.1),
    "predict_interval": _interval,
    "calibrate": _rule,
    "latent_distribution": _distribution,
}
PLOTS: dict[str, Call] = {
    **{f"plot_{name}": _plainly(f"plot_{name}") for name in _PLAIN_PLOTS.split()},
    "plot_survival": lambda results, model: results.plot_survival(_at(model)),
}


def outcome_of(call: Call, results: meerr.Results, model: TrueModel) -> Any:
    """Return what a call gives, or else what it raises."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", meerr.MeerrWarning)
            return call(results, model)
    except Exception as error:
        return error


@lru_cache(maxsize=1)
def outcomes(model: TrueModel) -> dict[str, Any]:
    """Return what each of `CALLS` gives for a model's own fit."""
    results = model.fitted[0]
    return {name: outcome_of(call, results, model) for name, call in CALLS.items()}


def typed(remedy: str, study: Study, method: str) -> tuple[Study, str] | None:
    """Type a remedy where it belongs. One that is advice in words gives None."""
    if re.match(r"[Nt]\(", remedy):
        error, _, other = remedy.partition(" with method=")
        parts = study.formula.split(" | ")
        parts[1] = re.sub(r"\+ (N|t|Laplace)\(0, .*", f"+ {error}", parts[1])
        return replace(study, formula=" | ".join(parts)), other.strip('"') or method
    if "~" in remedy and "set to NaN" not in remedy:
        formula, _, dropped = remedy.partition(", without ")
        study = study.changed(**dict.fromkeys(re.findall(r"\w+", dropped)))
        return replace(study, formula=formula), method
    if remedy == "shift=True":
        return study.changed(shift=True), method
    if not re.fullmatch(r'(\w+="[^"]*",? ?)+', remedy):
        return None
    given = dict(re.findall(r'(\w+)="([^"]*)"', remedy))
    method = given.pop("method", method)
    return study.changed(**given), method
