"""Fit many true models, and count how often their limits cover. Simulated data.

    python -m benchmarks.truth [--seed 0] [--models 2048] [--every 8]
    python -m benchmarks.truth --seed 0 --show 17

Every model is compared with its truth, and one in ``--every`` meets all the properties.
``--show`` prints one model by its number, with its estimates and its faults.
"""

import argparse
import signal
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import matplotlib
import pandas as pd
from joblib import Parallel, delayed

import meerr
from benchmarks.output import save, show
from benchmarks.truth.models import AXES, Recipe, TrueModel, kinds
from benchmarks.truth.properties import FAR, is_consistent
from benchmarks.truth.quantities import distances, estimates
from benchmarks.truth.registry import PROPERTIES, faults

PATIENCE = 10.0  # seconds for a fit, and three times that for a property
_SHOWN_AXES = (
    *("measurement", "outcome", "term", "covariate"),
    *("design", "groups", "method"),
)
_Z = 1.959964


class _Stopped(BaseException):
    """Something has taken too long. No handler of errors may swallow this."""


@contextmanager
def _limited(seconds: float) -> Iterator[None]:
    def give_up(*_: object) -> None:
        raise _Stopped

    signal.signal(signal.SIGVTALRM, give_up)
    signal.setitimer(signal.ITIMER_VIRTUAL, seconds)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            yield
    finally:
        signal.setitimer(signal.ITIMER_VIRTUAL, 0)


def numbered(seed: int, number: int) -> TrueModel:
    """Return one model of a run. The kinds take turns, so that each has some."""
    axis, name = kinds()[number % len(kinds())]
    return TrueModel(Recipe.draw(seed * 1_000_000 + number, **{axis: name}))


def _against_truth(model: TrueModel) -> dict[str, Any]:
    """Return what became of the fit, and each estimate's distance from the truth."""
    try:
        with _limited(PATIENCE):
            results, warned = model.fitted
    except meerr.MeerrError as error:
        return {"end": "refused", "said": str(error).splitlines()[0]}
    except _Stopped:
        return {"end": "stopped"}
    found = {"end": "warned" if warned else "fitted", "said": "".join(warned[:1])}
    if is_consistent(model.recipe):
        table = estimates(model, results, target=model.target).dropna()
        found["distances"] = distances(table).set_axis([table["quantity"], table.index])
    return found


def _faults(name: str, model: TrueModel) -> list[str]:
    try:
        with _limited(3 * PATIENCE):
            return faults(name, model)
    except _Stopped:
        return []


def measure(seed: int, number: int, thorough: bool) -> dict[str, Any]:
    """Fit one model, and if ``thorough`` try each property that applies to it."""
    matplotlib.use("Agg")
    model = numbered(seed, number)
    try:
        run = _against_truth(model)
    except Exception as error:  # a run goes on, and reports it
        run = {"end": "crashed", "said": repr(error)}
    names = PROPERTIES if thorough else ["near_the_truth"]
    run["faults"] = {
        name: _faults(name, model)
        for name in names
        if run["end"] in ("fitted", "warned") and PROPERTIES[name].applies(model.recipe)
    }
    return {"model": number, **model.recipe.names, **run}


def _coverage(runs: pd.DataFrame, quantity: str | None = None) -> dict[str, Any]:
    """Summarise some models. Each counts once, however many estimates it has."""
    judged = runs.dropna(subset="distances")
    own = [each.get(quantity) if quantity else each for each in judged["distances"]]
    pairs = [(d, end) for d, end in zip(own, judged["end"]) if d is not None]
    covered = pd.Series([(d <= _Z).mean() for d, _ in pairs], dtype=float)
    silent = pd.Series(
        [d.max() > FAR and end == "fitted" for d, end in pairs], dtype=float
    )
    return {
        "models": len(runs) if quantity is None else len(pairs),
        "judged": len(pairs),
        "95% limits cover": covered.mean(),
        "Monte Carlo error": covered.sem(),
        "far off in silence": silent.mean(),
        **{
            end: int((runs["end"] == end).sum())
            for end in ("warned", "refused", "stopped", "crashed")
        },
    }


def _by_kind(runs: pd.DataFrame) -> pd.DataFrame:
    rows = [{"axis": "all", "kind": "all", **_coverage(runs)}]
    for axis in AXES:
        for name, own in runs.groupby(axis, sort=False):
            rows.append({"axis": axis, "kind": name, **_coverage(own)})
    quantities = {q for each in runs["distances"].dropna() for q, _ in each.index}
    for quantity in sorted(quantities):
        own = _coverage(runs, quantity)
        rows.append(
            {"axis": "quantity", "kind": quantity, **dict(list(own.items())[:5])}
        )
    return pd.DataFrame(rows)


def _by_property(runs: pd.DataFrame) -> pd.DataFrame:
    rows = []
    for name in PROPERTIES:
        tried = [each[name] for each in runs["faults"] if name in each]
        broken = sum(map(bool, tried))
        rows.append((name.replace("_", " "), len(tried), broken))
    return pd.DataFrame(rows, columns=["property", "models", "with a fault"])


def _each_fault(runs: pd.DataFrame) -> pd.DataFrame:
    rows = []
    for _, run in runs.iterrows():
        found = {name: own[0] for name, own in run["faults"].items() if own}
        if run["end"] in ("refused", "crashed"):
            found["fits"] = f"{run['end']}: {run['said']}"
        kinds = "; ".join(run[axis] for axis in AXES)
        rows += [(run["model"], kinds, *fault) for fault in found.items()]
    return pd.DataFrame(rows, columns=["model", "kinds", "property", "first fault"])


def publish(runs: pd.DataFrame) -> None:
    """Write the tables of a run to the results folder and the manual."""
    by_kind = _by_kind(runs)
    save("truth", by_kind)
    save("truth_faults", _each_fault(runs))
    shown = ["kind", "judged", "95% limits cover", "far off in silence"]
    overall = by_kind[by_kind["axis"].isin(["all", "quantity"])]
    show(
        "truth",
        overall[shown].rename(columns={"kind": "estimates", "judged": "models"}),
    )
    show("truth_by_property", _by_property(runs))
    own = by_kind[by_kind["axis"].isin(_SHOWN_AXES) & (by_kind["judged"] > 0)]
    own = own.sort_values(
        "axis", key=lambda axis: axis.map(_SHOWN_AXES.index), kind="stable"
    )
    show("truth_by_kind", own[["axis", *shown]].rename(columns={"judged": "models"}))


def describe(model: TrueModel) -> None:
    """Print a model, its estimates beside the truth, and its faults."""
    options = {k: v for k, v in model.study.options.items() if k != "external"}
    print(model.recipe, model.study.formula, options, sep="\n")
    results, warned = model.fitted
    print(results.method, *warned, sep="\n")
    if not results.params.empty:
        table = estimates(model, results, target=model.target)
        print(table.assign(distance=distances(table)).to_string())
    for name, each in PROPERTIES.items():
        if each.applies(model.recipe):
            print(name, *(_faults(name, model) or ["holds"]), sep="\n    ")


def main() -> None:
    """Run the command."""
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--models", type=int, default=2048)
    parser.add_argument("--every", type=int, default=8)
    parser.add_argument("--jobs", type=int, default=-1)
    parser.add_argument("--show", type=int)
    given = parser.parse_args()
    if given.show is not None:
        describe(numbered(given.seed, given.show))
        return
    # Whole rounds of the kinds are thorough, so that no kind is always passed over.
    jobs = (
        delayed(measure)(given.seed, k, k // len(kinds()) % given.every == 0)
        for k in range(given.models)
    )
    publish(pd.DataFrame(Parallel(given.jobs)(jobs)))


if __name__ == "__main__":
    main()
