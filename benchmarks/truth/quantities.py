"""What a fit estimates, in standard units, beside the true values.

Each function returns a table with ``estimate``, ``se``, ``lower``, ``upper`` and
``truth``. Its labels do not depend on the model's style.
"""

import re
import warnings
from collections.abc import Callable, Iterable, Iterator

import numpy as np
import pandas as pd
from scipy import special

import meerr
from benchmarks.truth.models import Predictor, TrueModel
from benchmarks.truth.populations import Array
from benchmarks.truth.styles import Scale

Table = pd.DataFrame
_FIGURES = ["estimate", "se", "lower", "upper"]
_SHARES = np.array([0.25, 0.5, 0.9])
_TIME = 0.9
_STEP = 1e-5
_PREDICTED_ROWS = 3
_REPEATS = 50
_DRAWN = 10_000  # evenly spaced quantiles, that give the true shares


def _table(
    labels: Iterable[str], figures: object, scale: Scale, truth: object
) -> Table:
    values = np.reshape(np.asarray(figures, float), (-1, len(_FIGURES)))
    values = (values - scale.origin * np.array([1, 0, 1, 1])) / scale.unit
    return pd.DataFrame(values, list(labels), _FIGURES).assign(truth=truth)


def _nothing() -> Table:
    return _table([], [], Scale(), [])


def _settings(model: TrueModel) -> Table:
    """Return the reference, then rows that differ from it."""
    settings = model.settings
    rows = {"reference": {name: values[0] for name, values in settings.items()}}
    for name, values in settings.items():
        for k, value in enumerate(values[1:], 1):
            rows[f"{name} at {k}"] = rows["reference"] | {name: value}
    if "v" in settings:  # which interacts with X
        rows["all at their last"] = {name: v[-1] for name, v in settings.items()}
    return pd.DataFrame(list(rows.values()), list(rows))


def _shown(model: TrueModel, rows: Table) -> Table:
    table = model.notation.table(rows)
    return table.assign(exposure=1.0) if "exposure" in model.study.options else table


def _of_mean(model: TrueModel, found: Table) -> Table:
    """Return the rows of the mean. Of ordered levels, the highest stands for it."""
    return found.loc[found.index[-1][0]] if model.recipe.has("ordered") else found


def contrasts(model: TrueModel, results: meerr.Results, target: Predictor) -> Table:
    """Return the coefficients, as differences in the linear predictor."""
    rows = _settings(model)
    shown = _shown(model, rows)
    reference = {name: shown[name].iloc[0] for name in shown}
    found = results.predict_curve(shown[1:], reference=reference)
    eta = target(rows.assign(group=0))
    unit = Scale(0, model.notation.style.y.unit)
    return _table(rows.index[1:], found[_FIGURES], unit, eta[1:] - eta[0])


def means(model: TrueModel, results: meerr.Results, target: Predictor) -> Table:
    """Return the outcome's mean, or survival, at the reference."""
    recipe, rows = model.recipe, _settings(model)[:1]
    if recipe.has("grouped") or recipe.has("members"):
        return _nothing()
    style, shown = model.notation.style, _shown(model, rows)
    if not recipe.has("survival"):
        found = _of_mean(model, results.predict_curve(shown))[_FIGURES]
        return _table(["mean"], found, style.y, model.outcome.mean(target(rows)))
    found = results.predict_survival(shown, [style.time * _TIME])[_FIGURES]
    truth = np.exp(-np.exp(target(rows)) * _TIME**model.outcome.power)
    known = not (recipe.has("inexact") or recipe.has("census"))
    return _table(["survival"], found, Scale(), truth if known else np.nan)


def _averaged(model: TrueModel, target: Predictor, **values: object) -> float:
    """Return the true mean over the rows, of which each trial counts as one."""
    rows = model.used.assign(**values)
    weights = rows["weight"] * rows.get("trials", 1)
    return float(np.average(model.outcome.mean(target(rows)), weights=weights))


def curves(model: TrueModel, results: meerr.Results, target: Predictor) -> Table:
    """Return the mean at a high X, averaged over the covariates."""
    if model.recipe.has("survival") or model.recipe.has("members"):
        return _nothing()
    high = model.latent.settings[-1:]
    shown = _shown(model, pd.DataFrame({"X": high}))
    found = _of_mean(model, results.predict_curve(shown))[_FIGURES]
    truth = _averaged(model, target, X=high[0])
    return _table(["curve"], found, model.notation.style.y, truth)


def _true_margins(
    model: TrueModel, target: Predictor, name: str, labels: list[str]
) -> Iterator[tuple[str, float, float]]:
    """Yield a label, the true effect and its unit, for each of a variable's rows."""
    notation = model.notation
    named = [re.search(r"\[T\.(.*)\]$", label) for label in labels]

    def rise(high: object, low: object) -> float:
        return _averaged(model, target, **{name: high}) - _averaged(
            model, target, **{name: low}
        )

    if levels := notation.levels(name):
        spelt = [str(level) for level in notation.style.names(levels)]
        if all(named):
            codes = [_code(found[1], spelt) for found in named if found]
            (first,) = set(range(levels)) - set(codes)
            for code in codes:
                yield f"margin of {name}: {code} against {first}", rise(code, first), 1
            return
    if name == "kids":
        yield "margin of kids", rise(1, 0), 1
    elif len(labels) == 1:
        values = model.used[name]
        slope = (
            rise(values + _STEP, values - _STEP) / (2 * _STEP) if not levels else np.nan
        )
        yield f"margin of {name}", slope, notation.scale(name).unit
    else:
        yield from ((f"margin of {label}", np.nan, 1) for label in labels)


def _code(label: str, spelt: list[str]) -> int:
    """Return a level's code. A whole number may have been read as a float."""
    plain = {"False": "0", "True": "1"}
    names = [plain.get(each, each) for each in spelt]
    return names.index(plain.get(label, label.removesuffix(".0")))


def margins(model: TrueModel, results: meerr.Results, target: Predictor) -> Table:
    """Return the average marginal effects. One of no variable has the truth 0."""
    if any(map(model.recipe.has, ("survival", "grouped", "members"))):
        return _nothing()
    found = _of_mean(model, results.get_margeff().summary_frame()).iloc[:, [0, 1, 4, 5]]
    y_unit, tables = model.notation.style.y.unit, []
    for name in model.settings:
        own = [label for label in found.index if re.search(rf"\b{name}\b", label)]
        for label, (renamed, truth, unit) in zip(
            own, _true_margins(model, target, name, own)
        ):
            scale = Scale(0, y_unit / unit)
            tables.append(_table([renamed], found.loc[label], scale, truth))
        found = found.drop(own)
    strays = (f"margin of {label}" for label in found.index)
    return pd.concat([*tables, _table(strays, found, Scale(0, y_unit), 0.0)])


def quantiles(model: TrueModel, results: meerr.Results, _: Predictor) -> Table:
    """Return quantiles of X."""
    if not model.recipe.has("deconvolves") or model.recipe.has("census"):
        return _nothing()
    found = results.latent_distribution().quantile(_SHARES)[_FIGURES]
    labels = (f"quantile {share}" for share in _SHARES)
    return _table(labels, found, model.notation.style.x, model.latent.quantile(_SHARES))


def parameters(model: TrueModel, results: meerr.Results, _: Predictor) -> Table:
    """Return those parameters of the outcome and the error that the fit reports."""
    recipe = model.recipe
    found = pd.concat([results.params, results.bse, results.conf_int()], axis=1)
    tables = [_nothing()]
    for name, (truth, unit) in model.parameters.items():
        changed = recipe.has("inexact") and name in model.outcome.parameters
        # Groups take over what their cluster's rows have in common.
        shared = recipe.has("clustered") or "sigma" not in model.parameters
        changed |= shared and recipe.has("centered") and name.startswith("sigma")
        if name in found.index:
            truth = np.nan if changed or recipe.has("census") else truth
            tables.append(_table([name], found.loc[name], Scale(0, unit), truth))
    return pd.concat(tables)


def differences(model: TrueModel, results: meerr.Results, target: Predictor) -> Table:
    """Return the standardised difference in the mean, between a high and a low X."""
    if model.recipe.has("survival") or model.recipe.has("members"):
        return _nothing()
    low, high = model.latent.settings[[0, -1]]
    shown = _shown(model, pd.DataFrame({"X": [low, high]}))
    reference = {name: shown[name].iloc[0] for name in shown}
    found = results.predict_curve(shown[1:], reference=reference, scale="response")
    truth = _averaged(model, target, X=high) - _averaged(model, target, X=low)
    unit = Scale(0, model.notation.style.y.unit)
    return _table(["difference"], _of_mean(model, found)[_FIGURES], unit, truth)


def slopes(model: TrueModel, results: meerr.Results, target: Predictor) -> Table:
    """Return the marginal effect of a number X, at its highest setting."""
    barred = "survival", "grouped", "members", "class", "steps"
    if any(map(model.recipe.has, barred)):
        return _nothing()
    style, high = model.notation.style, model.latent.settings[-1]
    found = _of_mean(model, results.get_margeff({"X": style.x(high)}).summary_frame())
    low, up = (_averaged(model, target, X=high + k * _STEP) for k in (-1, 1))
    unit = Scale(0, style.y.unit / style.x.unit)
    figures = found.iloc[:, [0, 1, 4, 5]].loc["X"]
    return _table(["slope"], figures, unit, (up - low) / (2 * _STEP))


def shares(model: TrueModel, results: meerr.Results, _: Predictor) -> Table:
    """Return the shares of a class's levels."""
    if not model.recipe.has("class") or model.recipe.has("census"):
        return _nothing()
    if "proxy(" in model.study.formula:  # one of 0 and 1 is read as a number
        return _nothing()
    if model.recipe.has("exact"):  # the only latent class is then the outcome
        return _nothing()
    levels = model.latent.levels
    found = results.latent_distribution()
    spelt = [str(level) for level in model.notation.style.names(levels)]
    codes = [_code(str(level), spelt) for level in found.index]
    drawn = model.latent.quantile((np.arange(_DRAWN) + 0.5) / _DRAWN).astype(int)
    truth = np.bincount(drawn)[codes] / _DRAWN
    return _table((f"share of {k}" for k in codes), found, Scale(), truth).sort_index()


def inverses(model: TrueModel, results: meerr.Results, _: Predictor) -> Table:
    """Return X from the mean of many new outcomes, at its highest setting."""
    recipe, style = model.recipe, model.notation.style
    exact = recipe.has("plain_normal") and recipe.has("straight")
    if not exact or any(map(recipe.has, ("grouped", "inexact", "members", "census"))):
        return _nothing()
    rows = _settings(model)[:1].assign(X=model.latent.settings[-1])
    luck = np.random.default_rng(recipe.seed).normal()
    y = model.target(rows) + model.outcome.parameters["sigma"] * luck / _REPEATS**0.5
    new = _shown(model, rows).drop(columns="X").assign(y=style.y(np.asarray(y)))
    found = results.predict_inverse(new, repeats=_REPEATS)
    found.insert(
        1, "se", (found["upper"] - found["lower"]) / (2 * special.ndtri(0.975))
    )
    return _table(["inverse"], found, style.x, rows["X"].iloc[0])


def new_rows(model: TrueModel) -> Table:
    """Return a few complete rows of the study, to predict for."""
    return model.study.data[model.rows["used"]].head(_PREDICTED_ROWS)


def predictions(model: TrueModel, results: meerr.Results, _: Predictor) -> Table:
    """Return the mean given some rows' readings, whose truth is not known."""
    if model.recipe.has("survival") or model.recipe.has("grouped"):
        return _nothing()
    found = results.get_prediction(new_rows(model)).summary_frame().iloc[:, :4]
    labels = (f"prediction {k}" for k in range(len(found)))
    return _table(labels, found, model.notation.style.y, np.nan)


def bare_predictions(model: TrueModel, results: meerr.Results, _: Predictor) -> Table:
    """Return the `predictions` without their errors, which take most of the time."""
    if model.recipe.has("survival") or model.recipe.has("grouped"):
        return _nothing()
    found = np.asarray(results.predict(new_rows(model)), float)
    if found.ndim > 1:  # the levels of an ordered outcome
        return _nothing()
    labels = (f"prediction {k}" for k in range(len(found)))
    return _table(labels, np.repeat(found, 4), model.notation.style.y, np.nan)


Quantity = Callable[[TrueModel, meerr.Results, Predictor], Table]
WITH_TRUTH: tuple[Quantity, ...] = (
    contrasts,
    means,
    curves,
    margins,
    quantiles,
    parameters,
    differences,
    slopes,
    shares,
    inverses,
)


def estimates(
    model: TrueModel,
    results: meerr.Results,
    wanted: Iterable[Quantity] = WITH_TRUTH,
    target: Predictor | None = None,
) -> Table:
    """Return some quantities, without those that the fit refuses to give.

    The truth is that of ``target``, if there is one.
    """
    tables = []
    for quantity in wanted:
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", meerr.MeerrWarning)
                table = quantity(model, results, target or _unknown)
        except meerr.MeerrError:
            if quantity is contrasts:
                raise
        else:
            tables.append(table.assign(quantity=quantity.__name__))
    return pd.concat(tables)


def _unknown(rows: Table) -> Array:
    return np.full(len(rows), np.nan)


def distances(table: Table) -> pd.Series:
    """Return how far each truth lies, in the standard errors that its limits imply."""
    gap = table["truth"] - table["estimate"]
    reach = table["upper"].where(gap > 0, table["lower"]) - table["estimate"]
    return special.ndtri(0.975) * (gap.abs() - 1e-9).clip(0) / (reach.abs() + 1e-300)
