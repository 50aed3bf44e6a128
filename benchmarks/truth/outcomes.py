"""The kinds of outcome: how each arises from the linear predictor, and is written."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import statsmodels.api as sm
from scipy import special, stats

from benchmarks.truth import ordinary
from benchmarks.truth.kinds import (
    APPROXIMATE,
    CALIBRATION,
    CORRECTIONS,
    MOMENTS,
    SEMIPARAMETRIC,
    TWO_PHASE,
    Kind,
)
from benchmarks.truth.populations import FLOOR, Array, Rng
from benchmarks.truth.studies import Draft

Rows = pd.DataFrame
Columns = dict[str, Any]
SIGMA = 0.5
_LIMIT = -0.3
_ALPHA = 0.4
_CV = 0.4
_families = sm.families
_PROBIT = _families.Binomial(_families.links.Probit())


def _plainly(draft: Draft) -> None:
    draft.data["y"] = draft.true("y")


def _in_units(draft: Draft) -> None:
    draft.data["y"] = draft.style.y(draft.true("y"))


@dataclass(frozen=True, kw_only=True)
class Outcome(Kind):
    """One kind. With the tag "units", the linear predictor is in the outcome's.

    Attributes
    ----------
    draw : callable
        Columns of the truth, from the rows' ``eta`` and ``luck``. The outcome is ``y``.
    write : callable
        Puts them into a draft as a user would have them.
    mean : callable
        Undoes the link.
    level : float
        The true intercept.
    fit : callable, optional
        The ordinary fit. A kind that has one is tagged "ordinary".
    parameters : dict
        True values by name, in standard units.
    power : float
        For a survival time t, the cumulative hazard is ``exp(eta) * t**power``.
    """

    draw: Callable[[Rows, Rng], Columns]
    write: Callable[[Draft], None] = _plainly
    options: dict[str, Any] = field(default_factory=dict)
    mean: Callable[[Array], Array] = np.asarray
    level: float = 0.0
    fit: ordinary.Ordinary | None = None
    parameters: dict[str, float] = field(default_factory=dict)
    power: float = 0.0


def _additive(noise: Callable[[Rows], Array]) -> Callable[[Rows, Rng], Columns]:
    return lambda rows, _: {"y": rows["eta"] + SIGMA * noise(rows)}


def _normal(rows: Rows) -> Array:
    return special.ndtri(rows["luck"])


def _skewed(rows: Rows) -> Array:
    return (special.gammaincinv(2, rows["luck"]) - 2) / 2**0.5


def _widening(rows: Rows) -> Array:
    return _normal(rows) * np.exp(0.25 * rows["X"])


def _shash(rows: Rows) -> Array:
    def raw(z: Array) -> Array:
        return np.sinh(np.arcsinh(z) + 0.5)

    nodes, masses = special.roots_hermitenorm(80)
    mean = np.average(raw(nodes), weights=masses)
    sd = np.average((raw(nodes) - mean) ** 2, weights=masses) ** 0.5
    return (raw(_normal(rows)) - mean) / sd


def _binary(mean: Callable[[Array], Array]) -> Callable[[Rows, Rng], Columns]:
    return lambda rows, _: {"y": (1 - rows["luck"] < mean(rows["eta"])) * 1.0}


def _stages(rows: Rows, _: Rng) -> Columns:
    """Return four levels, of which the highest has the log odds ``eta``."""
    return {
        "y": np.digitize(rows["eta"] + special.logit(rows["luck"]), [-2, -1, 0]) * 1.0
    }


def _shares(rows: Rows, rng: Rng) -> Columns:
    trials = np.where(rows["z"] > 0.5, 40, 1) + rng.integers(0, 4, len(rows))
    successes = stats.binom.ppf(rows["luck"], trials, special.expit(rows["eta"]))
    return {"y": successes / trials, "trials": trials}


def _counts(rows: Rows, _: Rng) -> Columns:
    return {"y": stats.poisson.ppf(rows["luck"], np.exp(rows["eta"]))}


def _exposed_counts(rows: Rows, rng: Rng) -> Columns:
    offset = np.log(rng.uniform(1, 5, len(rows)))
    return _counts(rows.assign(eta=rows["eta"] + offset), rng) | {"offset": offset}


def _overdispersed(rows: Rows, _: Rng) -> Columns:
    chance = 1 / (1 + _ALPHA * np.exp(rows["eta"]))
    return {"y": stats.nbinom.ppf(rows["luck"], 1 / _ALPHA, chance)}


def _gamma(rows: Rows, _: Rng) -> Columns:
    factor = special.gammaincinv(_CV**-2, rows["luck"]) * _CV**2
    return {"y": np.exp(rows["eta"]) * factor}


def _times(
    power: float, entries: tuple[float, float], longest: float
) -> Callable[[Rows, Rng], Columns]:
    def draw(rows: Rows, rng: Rng) -> Columns:
        entry = np.maximum(rng.uniform(*entries, len(rows)), 0)
        hazard = entry**power - np.log(rows["luck"]) * np.exp(-rows["eta"])
        time = hazard ** (1 / power)
        end = entry + longest * rng.uniform(0.2, 1, len(rows))
        return {"y": np.minimum(time, end), "event": time < end, "entry": entry}

    return draw


def _known_sigma(draft: Draft) -> None:
    _in_units(draft)
    draft.options["known"] = {"sigma": SIGMA * draft.style.y.unit}


def _as_counts(draft: Draft) -> None:
    trials = draft.true("trials")
    yes = np.round(draft.true("y") * trials)
    draft.data |= {"y": yes, "no": trials - yes}
    draft.left = "cbind(y, no)"


def _as_shares(draft: Draft) -> None:
    draft.data |= {"y": draft.true("y"), "trials": draft.true("trials")}
    draft.options["trials"] = "trials"


def _with_exposure(draft: Draft) -> None:
    draft.data |= {"y": draft.true("y"), "exposure": np.exp(draft.true("offset"))}
    draft.options["exposure"] = "exposure"


def _as_times(draft: Draft) -> None:
    unit, entry = draft.style.time, draft.true("entry")
    draft.data |= {"y": unit * draft.true("y"), "event": draft.true("event")}
    draft.left = "Surv(y, event)"
    if entry.any():
        draft.data["entry"] = unit * entry
        draft.left = "Surv(entry, y, event)"


def _with_a_limit(draft: Draft) -> None:
    y = draft.true("y")
    draft.data |= {"y": draft.style.y(np.maximum(y, _LIMIT)), "low": y < _LIMIT}
    draft.left = "censored(y, left=low)"


def _with_error_bars(draft: Draft) -> None:
    bars = draft.rng.uniform(0.4, 1, len(draft.rows))
    draft.data["y"] = draft.style.y(draft.true("y") + bars * draft.noise())
    draft.data["y_sd"] = draft.style.y.unit * bars * draft.error
    draft.parts.append("y ~ Y + N(0, y_sd)")
    draft.left = "Y"


def _in_proportion(draft: Draft) -> None:
    factors = 1 - draft.true("y") / FLOOR
    draft.data["y"] = draft.style.y(draft.true("y") + factors * draft.noise())
    draft.options["known"] = {"sigma": 0}
    draft.parts.append("y ~ Y + N(0, c*Y)")
    draft.left = "Y"


def _by_items(draft: Draft) -> None:
    draft.parts.append(draft.items("item", "Y", draft.style.y))
    draft.data["y"] = draft.data.pop("item1")
    draft.parts[-1] = draft.parts[-1].replace("item1", "y")
    draft.left = "Y"


def _misclassified(draft: Draft) -> None:
    read = draft.misread(draft.true("y"), draft.rates_of(2))
    draft.data["y"] = draft.style.labels(read, 2)
    draft.parts.append(f"y ~ misclassified(Y, {draft.stated_rates()})")
    draft.left = "Y"


def _with_checked_labels(draft: Draft) -> None:
    draft.data["y"] = draft.misread(draft.true("y"), draft.rates_of(2))
    draft.validate("Y", draft.true("y"))
    draft.parts.append("y ~ misclassified(Y)")
    draft.left = "Y"


def _by_a_proxy(draft: Draft) -> None:
    draft.data["y"] = draft.style.y(0.3 + 0.8 * draft.true("y") + draft.noise())
    draft.validate("Y", draft.style.y(draft.true("y")))
    draft.parts.append("y ~ proxy(Y)")
    draft.left = "Y"


def _of_negative_binomial(rows: Rows, eta: Array, log_alpha: float) -> Array:
    alpha = np.exp(log_alpha)
    return stats.nbinom.logpmf(rows["y"], 1 / alpha, 1 / (1 + alpha * np.exp(eta)))


def _of_weibull(rows: Rows, eta: Array, log_shape: float) -> Array:
    shape, time = np.exp(log_shape), rows["y"].to_numpy()
    log_hazard = eta + log_shape + (shape - 1) * np.log(time)
    faced = np.exp(eta) * (time**shape - rows["entry"].to_numpy() ** shape)
    return rows["event"].to_numpy() * log_hazard - faced


def _of_tobit(rows: Rows, eta: Array, log_sigma: float) -> Array:
    y = rows["y"].to_numpy()
    z = (np.maximum(y, _LIMIT) - eta) / np.exp(log_sigma)
    return np.where(y < _LIMIT, special.log_ndtr(z), -(z**2) / 2 - log_sigma)


_GLM = "ordinary glm "
_linear = partial(
    Outcome,
    draw=_additive(_normal),
    write=_in_units,
    fit=ordinary.glm(_families.Gaussian()),
    parameters={"sigma": SIGMA},
)
# Only the efficient score uses a richer family, so no ordinary fit stands for them all.
_richer = partial(
    _linear,
    fit=None,
    tags="units richer",
    methods=CORRECTIONS - TWO_PHASE,
    bars="class",
)
_logistic = partial(
    Outcome,
    draw=_binary(special.expit),
    options={"family": "binomial"},
    mean=special.expit,
    level=-0.5,
    fit=ordinary.glm(_families.Binomial()),
    tags=_GLM + "yes_or_no",
)
_log_link = partial(Outcome, mean=np.exp, level=0.5, bars="wild")
_poisson = partial(
    _log_link,
    options={"family": "poisson"},
    fit=ordinary.glm(_families.Poisson()),
    tags=_GLM + "entire",
)
_survival = partial(
    Outcome,
    write=_as_times,
    methods=MOMENTS | APPROXIMATE | TWO_PHASE,
    bars="wild",
)
_cox = partial(
    _survival,
    options={"family": "cox"},
    fit=ordinary.cox,
    power=1.3,
    tags="ordinary survival likelihood cox",
)
_weibull = partial(
    _survival,
    options={"family": "weibull"},
    methods=MOMENTS | CALIBRATION | TWO_PHASE,
    tags="ordinary survival likelihood",
)

OUTCOMES = {
    "normal": _linear(tags=_GLM + "units entire identity plain_normal", weight=4),
    "normal, with a known sigma": _linear(
        write=_known_sigma,
        tags=_GLM + "units entire identity known_sigma",
        bars="inexact second_class",
        needs="classical",
        parameters={},
    ),
    "skewed, fitted as normal": _linear(
        draw=_additive(_skewed),
        misleads=SEMIPARAMETRIC,
        tags=_GLM + "units entire identity",
    ),
    "widening, fitted as normal": _linear(
        draw=_additive(_widening),
        misleads=SEMIPARAMETRIC,
        parameters={},
        tags=_GLM + "units entire identity",
        bars="wild",
    ),
    "t": _richer(
        draw=_additive(lambda rows: special.stdtrit(4, rows["luck"]) / 2**0.5),
        options={"family": "t"},
    ),
    "shash": _richer(draw=_additive(_shash), options={"family": "shash"}, weight=0.5),
    "sigma_formula": _richer(
        draw=_additive(_widening),
        options={"sigma_formula": "X"},
        parameters={},
        bars="class wild",
    ),
    "mean_function": _log_link(
        draw=lambda rows, _: {"y": np.exp(rows["eta"]) + SIGMA * _normal(rows)},
        options={"mean_function": np.exp},
        fit=ordinary.glm(_families.Gaussian(_families.links.Log())),
        parameters={"sigma": SIGMA},
        bars="wild class",
        weight=0.5,
    ),
    "gamma": _log_link(
        draw=_gamma,
        options={"family": "gamma"},
        fit=ordinary.glm(_families.Gamma(_families.links.Log())),
        parameters={"sigma": _CV},
        tags=_GLM + "entire",
    ),
    "logistic": _logistic(weight=3),
    "probit": _logistic(
        draw=_binary(special.ndtr),
        options={"family": _PROBIT},
        mean=special.ndtr,
        fit=ordinary.glm(_PROBIT),
    ),
    "cbind": _logistic(
        draw=_shares, write=_as_counts, tags=_GLM + "trials", bars="class several"
    ),
    "trials": _logistic(
        draw=_shares, write=_as_shares, tags=_GLM + "trials", bars="class several"
    ),
    "Poisson": _poisson(draw=_counts, weight=2),
    "Poisson, with exposure": _poisson(draw=_exposed_counts, write=_with_exposure),
    "overdispersed, fitted as Poisson": _poisson(
        draw=_overdispersed, misleads=SEMIPARAMETRIC
    ),
    "negative binomial": _log_link(
        draw=_overdispersed,
        options={"family": "negativebinomial"},
        fit=ordinary.maximum_likelihood(_of_negative_binomial),
        parameters={"alpha": _ALPHA},
        tags=_GLM,
    ),
    "ordinal": _logistic(
        draw=_stages,
        options={"family": "ordinal"},
        fit=ordinary.proportional_odds,
        methods=MOMENTS | CALIBRATION | TWO_PHASE,
        tags="ordinary ordered",
        bars="wild",
        weight=2,
    ),
    "Cox": _cox(draw=_times(1.3, (0, 0), 2), weight=3),
    "Cox, with late entry": _cox(draw=_times(1.3, (-0.4, 0.5), 2)),
    "conditional logistic": _logistic(
        fit=None,
        methods=MOMENTS | APPROXIMATE,
        tags="survival cox matched",
        needs="grouped",
        bars="wild",
        weight=10,
    ),
    "Weibull": _weibull(
        draw=_times(1.3, (0, 0), 2),
        fit=ordinary.maximum_likelihood(_of_weibull),
        parameters={"shape": 1.3},
        power=1.3,
        weight=2,
    ),
    "Weibull, on the scale of age": _weibull(
        draw=_times(9, (0.75, 0.9), 0.15),
        fit=ordinary.maximum_likelihood(_of_weibull, start=2),
        parameters={"shape": 9},
        power=9,
    ),
    "a censored outcome": _linear(
        write=_with_a_limit,
        fit=ordinary.maximum_likelihood(_of_tobit),
        methods=MOMENTS | CALIBRATION | TWO_PHASE,
        tags="ordinary units likelihood",
        weight=2,
    ),
    "error bars on the outcome": _linear(
        write=_with_error_bars,
        fit=None,
        methods=CORRECTIONS - TWO_PHASE,
        tags="units entire several latent_outcome",
        needs="classical",
        weight=2,
    ),
    "a meta-regression": _linear(
        write=_with_error_bars,
        fit=None,
        methods=CORRECTIONS - TWO_PHASE,
        tags="units several noisy_outcome latent_outcome floored",
        needs="exact",
        weight=10,
    ),
    "an outcome with a constant cv": _linear(
        draw=lambda rows, _: {"y": rows["eta"]},
        write=_in_proportion,
        fit=None,
        methods=SEMIPARAMETRIC,
        parameters={},
        tags="units several latent_outcome positive_y",
        needs="shares_cv straight",
        weight=40,
    ),
    "an outcome's indicators": _linear(
        write=_by_items,
        fit=None,
        methods=MOMENTS,
        tags="units entire several latent_outcome",
        needs="classical polynomial",
        bars="tiny gaps",
        weight=4,
    ),
    "a misclassified outcome": _logistic(
        write=_misclassified,
        methods=MOMENTS,
        tags="ordinary noisy_outcome several",
        needs="exact",
        weight=10,
    ),
    "an outcome's checked labels": _logistic(
        write=_with_checked_labels,
        methods=MOMENTS | TWO_PHASE,
        tags="ordinary noisy_outcome several validated",
        needs="exact",
        weight=10,
    ),
    "an outcome's proxy": _linear(
        write=_by_a_proxy,
        methods=TWO_PHASE,
        tags="ordinary units noisy_outcome several validated",
        needs="exact",
        weight=10,
    ),
}
