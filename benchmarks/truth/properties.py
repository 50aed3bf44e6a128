"""What must hold of every fit. Each property yields a sentence for each fault."""

import pickle
import re
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np
import pandas as pd
from matplotlib import pyplot
from scipy import stats

import meerr
from benchmarks.replicate import imputed
from benchmarks.truth import jackknife, quantities, rewriting, surface
from benchmarks.truth.designs import FEW_VALIDATED
from benchmarks.truth.kinds import CORRECTIONS
from benchmarks.truth.models import Recipe, TrueModel
from benchmarks.truth.quantities import Table, contrasts, estimates
from benchmarks.truth.registry import Faults, holds_for
from benchmarks.truth.studies import SIEVE, Study
from benchmarks.truth.styles import STYLES
from meerr.estimators.base import Fit
from meerr.estimators.semiparametric.censored import WithCensoredRows

FAR = 4.0  # standard errors from the truth
# How near a fit must come to one that is the same in theory: a share of a standard
# error, for the estimate and for the standard error itself.
_SAME = 0.05
_ALIKE = 0.15  # two estimators of one standard error
_ROUGHLY = 2.5 * _ALIKE
_REDRAWN = 30  # data sets, which give an sd to 13%
_MUCH_WORSE = 1.3  # a ratio of standard errors
_SHAPES = "quantile", "adaptive", "constant"
_IMPUTATIONS = 5
_NOT_AVERAGED = contrasts, quantities.means, quantities.parameters


def _always(recipe: Recipe) -> bool:
    return True


def _has_coefficients(recipe: Recipe) -> bool:
    return recipe.names["method"] != "direct"


def is_consistent(recipe: Recipe) -> bool:
    """Whether its method must find the truth."""
    return recipe.names["method"] in recipe.consistent


def _beyond(gaps: pd.Series, most: float, what: str) -> Faults:
    for label, gap in gaps[~(gaps <= most)].items():
        yield f"{label}: {what} by {gap:.3g}"


def _differences(own: Table, other: Table, way: str, same: float = _SAME) -> Faults:
    own, other = own.dropna(subset="se").align(other, "inner", axis=0)
    se = own["se"] + 1e-9
    moves = (own["estimate"] - other["estimate"]).abs() / se
    yield from _beyond(moves, same, f"{way}, it moves in standard errors")
    changes = (own["se"] - other["se"]).abs() / se
    yield from _beyond(changes, same, f"{way}, its standard error changes")


def _refitted(model: TrueModel, study: Study, method: str | None = None) -> Table:
    return estimates(model, study.fit(method or model.method)[0])


@holds_for(is_consistent)
def near_the_truth(model: TrueModel) -> Faults:
    """Each estimate is near the truth, or the fit warns."""
    results, warned = model.fitted
    table = estimates(model, results, target=model.target).dropna()
    if not warned:
        far = quantities.distances(table)
        yield from _beyond(far, FAR, "misses the truth in standard errors")


def _steady_method(model: TrueModel) -> str:
    """Name the default's choice, if it might choose otherwise on other rows."""
    chooses = len(model.recipe.methods) > 1 and model.method != SIEVE
    return model.fitted[0].method if chooses else model.method


def _steady_fit(model: TrueModel) -> meerr.Results:
    method = _steady_method(model)
    return (model.fitted if method == model.method else model.study.fit(method))[0]


def _design_stratum(model: TrueModel) -> pd.Series | None:
    stratum = model.rows["stratum"]
    return stratum if stratum.nunique() > 1 else None


@holds_for(lambda recipe: _has_coefficients(recipe) and not recipe.has("census"))
def errors_follow_the_sampling_units(model: TrueModel) -> Faults:
    """The standard errors are those that come from naming the units as clusters."""
    named = rewriting.in_clusters(
        model.study, model.rows["unit"], _design_stratum(model)
    )
    fits = _steady_fit(model), named.fit(_steady_method(model))[0]
    own, other = (estimates(model, each, [contrasts])["se"] for each in fits)
    # Only the sandwich of independent rows allows for leverage, so it may be larger.
    yield from _beyond(1 - own / other, _ALIKE / 2, "its standard error falls short")
    yield from _beyond(own / other - 1, 4 * _ALIKE, "its standard error is too large")


def _suits_a_jackknife(recipe: Recipe) -> bool:
    """It fails for a sample's quantiles, and where a few rows decide an estimate."""
    quartiles = recipe.has("stepped_z") or (
        recipe.has("steps") and recipe.has("quantiles")
    )
    few = any(map(recipe.has, ("census", "few_validated", "rare_level")))
    return _has_coefficients(recipe) and not quartiles and not few


def _worth_few_validated(model: TrueModel) -> bool:
    """Whether unequal weights leave the validated rows worth under a hundred."""
    rows = model.used[model.used["validated"]]
    weights = rows["weight"] / rows["chance"]
    return len(rows) > 0 and weights.sum() ** 2 < FEW_VALIDATED * (weights**2).sum()


def _sampling_sds(model: TrueModel, method: str) -> Any:
    """Return how much the predictions for some rows vary between fresh data sets."""
    rows = quantities.new_rows(model)
    fits = (
        TrueModel(model.recipe, k + 1).study.fit(method)[0] for k in range(_REDRAWN)
    )
    sds = np.std([fit.predict(rows) for fit in fits], axis=0, ddof=1)
    return sds / model.notation.style.y.unit


@holds_for(_suits_a_jackknife)
def errors_agree_with_a_jackknife(model: TrueModel) -> Faults:
    """With the units merged into a few groups, both methods have the same noise."""
    doubted = any("standard errors are rough" in said for said in model.fitted[1])
    if doubted or _worth_few_validated(model):
        return
    method, wanted = _steady_method(model), (*_NOT_AVERAGED, quantities.predictions)

    def estimate(study: Study) -> pd.Series:
        bare = *_NOT_AVERAGED, quantities.bare_predictions
        return estimates(model, study.fit(method)[0], bare)["estimate"]

    group, stratum = jackknife.merged(model.rows)
    study = rewriting.in_clusters(model.study, group, stratum)
    # No jackknife sees the bias that censored rows are allowed.
    with mock.patch.object(WithCensoredRows, "doubt", Fit.doubt):
        own = estimates(model, study.fit(method)[0], wanted)["se"].dropna()
    bare = study.changed(cluster=None, strata=None)
    least = most = jackknife.of_rows(estimate, bare, group, stratum)
    if "external" in study.options:  # whose rows cannot be merged, so it is noisy
        df = jackknife.EXTERNAL_GROUPS - 1
        external = jackknife.of_external(estimate, bare)
        least, most = (
            least + external * df / stats.chi2.ppf(q, df) for q in (0.999, 0.001)
        )
    stated = estimates(model, _steady_fit(model), wanted)
    if model.recipe.has("floored"):  # no error falls below that which the model implies
        most = np.maximum(most, stated["se"][most.index] ** 2)
    size = np.maximum(own, stated["se"]) + 1e-9
    gaps = ((own - own.clip(least**0.5, most**0.5)).abs() / size)[own.index]
    rough = stated["quantity"][own.index] == "predictions"
    yield from _beyond(gaps[~rough], _ALIKE, "differs from the jackknife's")
    # A prediction rests on a density whose knots and smoothing move with the rows,
    # which can inflate a jackknife. Fresh data sets then decide.
    if (gaps[rough] > _ROUGHLY).any():
        ratios = stated["se"][own.index][rough] / _sampling_sds(model, method)
        yield from _beyond((ratios - 1).abs(), _ROUGHLY, "differs from the sampling sd")


@holds_for(_has_coefficients)
def row_order_does_not_matter(model: TrueModel) -> Faults:
    """Shuffling the rows changes nothing."""
    own = estimates(model, model.fitted[0])
    other = _refitted(model, rewriting.shuffled(model.study))
    yield from _differences(own, other, "with the rows shuffled")


@holds_for(_has_coefficients)
def style_does_not_matter(model: TrueModel) -> Faults:
    """Other units, origins, and names and orders of levels change nothing."""
    names = list(STYLES)
    position = names.index(model.recipe.names["style"])
    step = 1 + model.recipe.seed % (len(names) - 1)
    style = names[(position + step) % len(names)]
    other = TrueModel(model.recipe.changed(style=style))
    tables = (estimates(each, each.fitted[0]) for each in (model, other))
    yield from _differences(*tables, f"in {style}")


def _can_be_long(recipe: Recipe) -> bool:
    barred = recipe.has("several") or recipe.has("subjects")
    return _has_coefficients(recipe) and recipe.has("long") and not barred


@holds_for(_can_be_long)
def long_equals_wide(model: TrueModel) -> Faults:
    """A row for each reading gives what a column for each does."""
    own = estimates(model, model.fitted[0])
    other = _refitted(model, rewriting.as_long(model.study))
    yield from _differences(own, other, "from a long table")


def _can_be_expanded(recipe: Recipe) -> bool:
    """Terms that quantiles place would move, and so would the correction of a step."""
    barred = any(map(recipe.has, ("quantiles", "steps", "stepped_z", "validated")))
    return recipe.has("trials") and "moments" in recipe.consistent and not barred


@holds_for(_can_be_expanded)
def trials_equal_a_row_each(model: TrueModel) -> Faults:
    """Trials that share their readings give the same as rows of one cluster."""
    rows = model.rows
    study = rewriting.in_clusters(model.study, rows["unit"], _design_stratum(model))
    each = rewriting.a_row_a_trial(study, rows["y"], rows["trials"])
    wanted = contrasts, quantities.curves, quantities.margins
    tables = (estimates(model, s.fit("moments")[0], wanted) for s in (study, each))
    yield from _differences(*tables, "with a row for each trial", 2 * _ALIKE)


def _can_be_counted(recipe: Recipe) -> bool:
    counts = recipe.names["outcome"] in ("logistic", "Poisson")
    varied = "z" in dict(recipe["covariate"].settings)
    return counts and varied and recipe.has("stated") and recipe.has("independent")


@holds_for(_can_be_counted)
def counts_equal_a_row_each(model: TrueModel) -> Faults:
    """People with the same reading and covariates may be counted in one row."""
    rounded = model.notation.shown("z", model.rows["z"].mul(4).round() / 4)
    study = model.study.changed(model.study.data.assign(z=rounded).dropna())
    each, counted = (s.fit("moments")[0] for s in (study, rewriting.as_counts(study)))
    own, other = (
        pd.DataFrame({"estimate": r.params, "se": r.bse}) for r in (each, counted)
    )
    yield from _differences(own, other, "from counts", 2 * _ALIKE)


def _without_error(recipe: Recipe) -> Recipe:
    """Return the nearest recipe in which every true value is seen."""
    if recipe.has("validated") and recipe.names["method"] in ("auto", "two_phase"):
        return recipe.changed(validation="all validated", method="two_phase")
    # Beside another latent variable, one whose sd is 0 would lose its name.
    exact = recipe.changed(
        error="next to no error" if recipe.has("several") else "no error"
    )
    if recipe.has("exact"):
        return exact
    measurement = "a stated matrix" if recipe.has("class") else "a known sd"
    return exact.changed(measurement=measurement, validation="none validated")


def _has_an_ordinary_fit(recipe: Recipe) -> bool:
    exact = _without_error(recipe)
    ordinary = recipe.has("ordinary") and not recipe.has("centered")
    return _has_coefficients(recipe) and ordinary and exact.is_valid


@holds_for(_has_an_ordinary_fit)
def no_error_gives_the_ordinary_fit(model: TrueModel) -> Faults:
    """With every true value seen, each method gives what another package would."""
    exact = TrueModel(_without_error(model.recipe))
    wanted = contrasts, quantities.means
    table = estimates(exact, exact.fitted[0], wanted, exact.ordinary(exact.used))
    table = table.drop("survival", errors="ignore")
    gaps = (table["estimate"] - table["truth"]).abs() / (table["se"] + 1e-4)
    yield from _beyond(gaps, _SAME, "differs from the ordinary fit in standard errors")


def _worse(own: Table, rival: Table, name: str, apart: float) -> Faults:
    ratios = own["se"] / rival["se"]
    yield from _beyond(ratios, _MUCH_WORSE, f"multiplies the standard error of {name}")
    gaps = (own["estimate"] - rival["estimate"]).abs() / rival["se"]
    yield from _beyond(gaps, apart, f"differs in standard errors from {name}")


def _has_a_tiny_error(recipe: Recipe) -> bool:
    corrects = recipe.names["method"] in {"auto", *CORRECTIONS - {"two_phase"}}
    return corrects and recipe.has("tiny") and recipe.has("classical")


@holds_for(lambda recipe: _has_a_tiny_error(recipe) and not recipe.has("validated"))
def no_worse_than_the_raw_readings(model: TrueModel) -> Faults:
    """With a tiny error, correcting for it costs and changes next to nothing."""
    naive = model.study.fit("naive")[0]
    own, rival = (estimates(model, r, [contrasts]) for r in (model.fitted[0], naive))
    yield from _worse(own, rival, "the naive fit", 1.0)


def _has_validated_rivals(recipe: Recipe) -> bool:
    served = "two_phase" in recipe.methods and not recipe.has("census")
    return served and is_consistent(recipe)


@holds_for(_has_validated_rivals)
def no_worse_than_the_validated_rows(model: TrueModel) -> Faults:
    """The other rows add to what the validated ones tell, and never take much away."""
    rows, study = model.rows, model.study
    data = study.data.assign(own_weight=rows["weight"] / rows["chance"])
    alone = rewriting.in_clusters(study.changed(data), rows["unit"]).changed(
        weights="own_weight", validation_strata=None, validation_prob=None
    )
    alone = alone.changed(alone.data[rows["validated"]])
    both = rewriting.in_clusters(study, rows["unit"])
    own = estimates(model, both.fit(model.method)[0], [contrasts])
    rival = estimates(model, alone.fit("two_phase")[0], [contrasts])
    yield from _worse(own, rival, "the validated rows alone", FAR)


def _has_a_plain_outcome(recipe: Recipe) -> bool:
    unseen = recipe.names["outcome"] == "a censored outcome"
    tags = "noisy_outcome", "latent_outcome", "ordered"
    tags += "survival", "trials", "yes_or_no", "grouped", "absorbed"
    barred = any(map(recipe.has, tags))
    return is_consistent(recipe) and not unseen and not barred


@holds_for(_has_a_plain_outcome)
def intervals_cover_new_rows(model: TrueModel) -> Faults:
    """A 90% interval of any shape holds that share of fresh outcomes."""
    shape = _SHAPES[model.recipe.seed % len(_SHAPES)]
    fresh = TrueModel(model.recipe, 1)
    rows = fresh.study.data[fresh.rows["used"]]
    found = surface.outcome_of(
        lambda results, _: results.predict_interval(rows, 0.1, shape=shape),
        model.fitted[0],
        model,
    )
    if isinstance(found, meerr.MeerrError):
        return
    weights = fresh.used["weight"]
    covered = np.average(rows["y"].between(found["lower"], found["upper"]), 0, weights)
    # The training rows and the fresh ones each bring this much chance.
    units = weights.groupby(fresh.used["unit"]).sum()
    error = np.sqrt(2 * 0.9 * 0.1 * (units @ units)) / units.sum()
    gap = 0.9 - covered if (rows["y"] % 1 == 0).all() else abs(0.9 - covered)
    if not gap < FAR * error:
        yield f"shape={shape!r} covers {covered:.3f}"


def _can_be_imputed(recipe: Recipe) -> bool:
    """A linear regression imputes z well enough for a line's least squares."""
    linear = all(map(recipe.has, ("identity", "one_slope", "independent", "ungrouped")))
    plain = recipe.names["covariate"] == "a number" and recipe.has("classical")
    return linear and plain and is_consistent(recipe) and not recipe.has("known_sigma")


@holds_for(_can_be_imputed)
def imputations_pool_to_the_truth(model: TrueModel) -> Faults:
    """With z missing where the outcome is high, Rubin's rules find its coefficient."""
    rng = np.random.default_rng(model.recipe.seed)
    data = model.study.data[model.rows["used"]]
    seen = data.filter(regex=r"^(y|w\d)$").dropna(axis=1)
    given = np.column_stack([np.ones(len(data)), stats.zscore(seen)])
    lost = rng.random(len(data)) < np.where(data["y"] > data["y"].median(), 0.5, 0.15)
    tables = (
        data.assign(z=imputed(data["z"].mask(lost), given, rng))
        for _ in range(_IMPUTATIONS)
    )
    pooled = meerr.pool(
        [model.study.changed(each).fit(model.method)[0] for each in tables]
    )
    style, rows = model.notation.style, pd.DataFrame({"X": 0.0, "z": [0.0, 1.0]})
    truth = np.diff(model.target(rows)).item() * style.y.unit / style.z.unit
    gaps = ((pooled.params - truth).abs() / pooled.bse)[["z"]]
    yield from _beyond(gaps, FAR, "pooled, it misses the truth in standard errors")


def _same(own: Any, other: Any) -> bool:
    if isinstance(own, str | Exception):
        return str(own) == str(other)
    return not isinstance(other, Exception) and np.allclose(
        np.asarray(own, float), np.asarray(other, float), 1e-5, 0, equal_nan=True
    )


def _unfit_answer(name: str, answer: Any) -> Faults:
    if isinstance(answer, meerr.MeerrError):
        if not re.search(r"[.:;] \w|='\w", str(answer)):
            yield f"{name} is refused with no remedy: {answer}"
    elif isinstance(answer, Exception):
        yield f"{name} crashes: {answer!r}"
    elif not isinstance(answer, str):
        values = np.asarray(answer, float)
        if values.size and not np.isfinite(values).any():
            yield f"{name} gives no finite number"


def _copies(results: meerr.Results) -> dict[str, meerr.Results]:
    with tempfile.TemporaryDirectory() as folder:
        results.save(path := Path(folder) / "results")
        loaded = meerr.load(path)
    return {"loading": loaded, "unpickling": pickle.loads(pickle.dumps(results))}


@holds_for(_always)
def every_method_works_or_is_refused(model: TrueModel) -> Faults:
    """Each gives numbers or a refusal with a remedy, and the same from a copy."""
    results, seed = model.fitted[0], model.recipe.seed
    copies = _copies(results)
    way = list(copies)[seed % 3 == 0]
    for name, call in surface.CALLS.items():
        own = surface.outcomes(model)[name]
        yield from _unfit_answer(name, own)
        if not _same(own, surface.outcome_of(call, copies[way], model)):
            yield f"{name} changes after {way}"
    name = list(surface.PLOTS)[seed % len(surface.PLOTS)]
    figure = surface.outcome_of(surface.PLOTS[name], copies["loading"], model)
    if isinstance(figure, Exception):
        yield from _unfit_answer(name, figure)
    else:
        pyplot.close(figure)
        if not any(ax.has_data() for ax in figure.axes):
            yield f"{name} draws nothing"


def _remedies(model: TrueModel) -> Iterator[tuple[str, tuple[Study, str] | None]]:
    """Yield the remedy of the check nearest to failing, and of a refused method."""
    table = model.fitted[0].diagnostics()
    for remedy in table.nsmallest(1, "pvalue")["remedy"]:
        yield remedy, surface.typed(remedy, model.study, model.method)
    for method in sorted(CORRECTIONS - model.recipe.methods)[:1]:
        try:
            model.study.fit(method)
        except meerr.MeerrError as error:
            for other in re.findall(r"methods '(\w+)'", str(error)):
                yield f"method={other!r}", (model.study, other)


@holds_for(_always)
def remedies_run(model: TrueModel) -> Faults:
    """What a check or a refusal recommends can be typed as it stands."""
    for remedy, typed in _remedies(model):
        if typed is not None:
            study, method = typed
            try:
                study.fit(method)
            except meerr.MeerrError as error:
                yield f"the remedy {remedy} is refused: {str(error).splitlines()[0]}"
