"""The kinds of measurement of X. Replicates are the columns w1, w2 and w3."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd

from benchmarks.truth.kinds import (
    CALIBRATION,
    CORRECTIONS,
    MOMENTS,
    SEMIPARAMETRIC,
    TWO_PHASE,
    Kind,
)
from benchmarks.truth.outcomes import SIGMA
from benchmarks.truth.populations import FLOOR, Array
from benchmarks.truth.studies import Draft

_EXTERNAL_ROWS = 150
_DRIFT = 0.5
_UNVALIDATED = CORRECTIONS - TWO_PHASE


@dataclass(frozen=True, kw_only=True)
class Measurement(Kind):
    """``write`` puts the readings into a draft, and returns their part of the formula.

    The tag "positive" moves the origin of X so that it is above 0. The tag "assigned"
    scatters X about the values that were drawn.
    """

    write: Callable[[Draft], str]


def _sd(draft: Draft) -> float:
    return draft.error * draft.style.x.unit


def _reading(draft: Draft, errors: Array | None = None) -> Array:
    errors = draft.noise() if errors is None else errors
    return draft.style.x(draft.true("X") + errors)


def _estimated(draft: Draft, left: str, right: str = "X") -> str:
    draft.parameters["s"] = draft.error, draft.style.x.unit
    return f"{left} ~ {right} + N(0, s)"


def _substudy(draft: Draft, x: Array | None = None) -> Draft:
    """Return a draft for other rows from the same population."""
    if x is None:
        x = draft.notation.latent.quantile(draft.rng.random(_EXTERNAL_ROWS))
    return replace(draft, rows=pd.DataFrame({"X": x}))


def _exact(draft: Draft) -> str:
    draft.data["X"] = draft.notation.shown("X", draft.true("X"))
    return ""


def _known_sd(draft: Draft) -> str:
    draft.data["w1"] = _reading(draft)
    return f"w1 ~ X + N(0, {_sd(draft)})"


def _reliability(draft: Draft) -> str:
    draft.data["w1"] = _reading(draft)
    return f"w1 ~ X + N(0, reliability={1 / (1 + draft.error**2)})"


def _sd_column(draft: Draft) -> str:
    factors = draft.rng.lognormal(-0.1, 0.4, len(draft.rows))
    draft.data["w1"] = _reading(draft, factors * draft.noise())
    draft.data["w_sd"] = factors * _sd(draft)
    return "w1 ~ X + N(0, w_sd)"


def _wide_bars(draft: Draft) -> str:
    factors = np.exp(draft.rng.uniform(-4, 0.7, len(draft.rows)))
    draft.data["w1"] = _reading(draft, factors * draft.noise())
    draft.data["w_sd"] = factors * _sd(draft)
    return "w1 ~ X + N(0, w_sd)"


def _replicates(draft: Draft) -> str:
    draft.data |= {"w1": _reading(draft), "w2": _reading(draft)}
    return _estimated(draft, "w1 + w2")


def _some_replicates(draft: Draft) -> str:
    draft.data["w1"] = _reading(draft)
    draft.data["w2"] = draft.sometimes(_reading(draft), 0.15)
    draft.data["w3"] = draft.sometimes(_reading(draft), 0.05)
    return _estimated(draft, "w1 + w2 + w3")


def _drifting(draft: Draft) -> str:
    draft.data["w1"] = _reading(draft)
    draft.data["w2"] = draft.sometimes(_reading(draft, draft.noise() + _DRIFT), 0.4)
    draft.options["shift"] = True
    draft.parameters["shift:w2"] = _DRIFT, draft.style.x.unit
    return _estimated(draft, "w1 + w2")


def _of_survivors(draft: Draft) -> str:
    """Read again the rows whose outcome is low, which the default must notice."""
    low = draft.true("y") <= np.quantile(draft.true("y"), 0.4)
    draft.data |= {"w1": _reading(draft), "w2": np.where(low, _reading(draft), np.nan)}
    return _estimated(draft, "w1 + w2")


def _with_errors(errors: Callable[[Draft], Array]) -> Callable[[Draft], str]:
    def write(draft: Draft) -> str:
        draft.data |= {name: _reading(draft, errors(draft)) for name in ("w1", "w2")}
        return "w1 + w2 ~ X + N(0, s)"

    return write


def _skewed(draft: Draft) -> Array:
    return draft.error * (draft.rng.gamma(2, size=len(draft.rows)) - 2) / 2**0.5


def _widening(draft: Draft) -> Array:
    return draft.noise() * np.exp(0.3 * np.clip(draft.true("X"), -3, 3) - 0.1)


def _indicators(draft: Draft) -> str:
    return draft.items("w", "X", draft.style.x)


def _members(draft: Draft) -> str:
    draft.data["w1"] = draft.style.x(draft.true("own"))
    draft.terms.append("w1")
    draft.parameters["w1"] = 0.3, draft.style.y.unit / draft.style.x.unit
    return _estimated(draft, "w1")


def _external_replicates(draft: Draft) -> str:
    other = _substudy(draft)
    draft.data["w1"] = _reading(draft)
    draft.options["external"] = pd.DataFrame(
        {"w1": _reading(other), "w2": _reading(other)}
    )
    return _estimated(draft, "w1 + w2")


def _external_truth(draft: Draft) -> str:
    other = _substudy(draft)
    draft.data["w1"] = _reading(draft)
    columns = {"w1": _reading(other), "true_X": draft.style.x(other.true("X"))}
    draft.options |= {"external": pd.DataFrame(columns), "validation": {"X": "true_X"}}
    return _estimated(draft, "w1")


def _validated(draft: Draft, bias: Callable[[Array], Array] = np.zeros_like) -> None:
    draft.data["w1"] = _reading(draft, bias(draft.true("X")) + draft.noise())
    draft.validate("X", draft.style.x(draft.true("X")))


def _validated_rows(draft: Draft) -> str:
    _validated(draft)
    return _estimated(draft, "w1")


def _stated_bias(draft: Draft) -> str:
    _validated(draft, lambda x: 0.5 - 0.2 * x)
    draft.parameters["b"] = 0.8, 1.0
    return _estimated(draft, "w1", "a + b*X")


def _unstated_bias(draft: Draft) -> str:
    _validated(draft, lambda x: 0.5 - 0.2 * x)
    return "w1 ~ X + N(0, s)"


def _proxy(draft: Draft) -> str:
    _validated(draft, lambda x: 0.5 - 0.2 * x + 0.2 * draft.true("z"))
    return "w1 ~ proxy(X)"


def _skewed_proxy(draft: Draft) -> str:
    _validated(draft)
    draft.data["w1"] = np.exp(draft.true("X") + draft.noise())
    return "w1 ~ proxy(X)"


def _instrument(draft: Draft) -> str:
    draft.data |= {"w1": _reading(draft), "instrument": draft.true("instrument")}
    return _estimated(draft, "w1") + " | X ~ instrument"


def _close_instrument(draft: Draft) -> str:
    part = _instrument(draft)
    draft.data["instrument"] = draft.true("X") + 0.1 * draft.rng.normal(
        size=len(draft.rows)
    )
    return part


def _on_a_scale(draft: Draft, power: float) -> float:
    """Add replicates whose error is even after a power, and return its sd there."""
    x, typical = draft.true("X") - FLOOR, -FLOOR
    factor = typical ** (power - 1)
    for name in "w1", "w2":
        noise = factor * draft.noise()
        read = (x**power + power * noise) ** (1 / power) if power else x * np.exp(noise)
        draft.data[name] = draft.style.x.unit * read
    return factor * draft.error


def _multiplicative(draft: Draft) -> str:
    draft.parameters["s"] = _on_a_scale(draft, 0), 1.0
    return "log(w1) + log(w2) ~ log(X) + N(0, s)"


def _boxcox(draft: Draft) -> str:
    _on_a_scale(draft, 0.5)
    return "boxcox(w1) + boxcox(w2) ~ boxcox(X) + N(0, s)"


def _growing(draft: Draft) -> Array:
    return _reading(draft, draft.noise() * (1 - draft.true("X") / FLOOR))


def _known_cv(draft: Draft) -> str:
    draft.data["w1"] = _growing(draft)
    return f"w1 ~ X + N(0, cv={-draft.error / FLOOR})"


def _estimated_cv(draft: Draft) -> str:
    draft.data |= {"w1": _growing(draft), "w2": _growing(draft)}
    draft.parameters["c"] = -draft.error / FLOOR, 1.0
    return "w1 + w2 ~ X + N(0, c*X)"


def _shared_cv(draft: Draft) -> str:
    draft.data["w1"] = _growing(draft)
    draft.parameters["c"] = -draft.error / FLOOR, 1.0
    return "w1 ~ X + N(0, c*X)"


def _laplace(draft: Draft) -> str:
    errors = draft.rng.laplace(0, draft.error / 2**0.5, len(draft.rows))
    draft.data["w1"] = _reading(draft, errors)
    return f"w1 ~ X + Laplace(0, {_sd(draft)})"


def _student(draft: Draft) -> str:
    errors = draft.error * 0.6**0.5 * draft.rng.standard_t(5, len(draft.rows))
    draft.data["w1"] = _reading(draft, errors)
    return f"w1 ~ X + t(0, {_sd(draft)}, df=5)"


def _berkson(draft: Draft) -> str:
    draft.data["w1"] = draft.style.x(draft.true("assigned"))
    return f"X ~ w1 + N(0, {_sd(draft)})"


def _deming(draft: Draft) -> str:
    draft.data["w1"] = _reading(draft)
    return f"w1 ~ X + N(0, {_sd(draft) / (SIGMA * draft.style.y.unit)} * sigma)"


def _limited(draft: Draft, number: int, errors: Array | None = None) -> str:
    limit = draft.style.x(draft.notation.latent.quantile(np.array([0.1]))[0])
    read = _reading(draft, errors)
    draft.data[f"w{number}"] = np.maximum(read, limit)
    draft.data[f"below{number}"] = read < limit
    return f"censored(w{number}, left=below{number})"


def _censored(draft: Draft) -> str:
    return f"{_limited(draft, 1)} ~ X + N(0, {_sd(draft)})"


def _censored_above(draft: Draft) -> str:
    limit = draft.style.x(draft.notation.latent.quantile(np.array([0.9]))[0])
    read = _reading(draft)
    draft.data["w1"], draft.data["above1"] = np.minimum(read, limit), read > limit
    return f"censored(w1, right=above1) ~ X + N(0, {_sd(draft)})"


def _censored_replicates(draft: Draft) -> str:
    return _estimated(draft, f"{_limited(draft, 1)} + {_limited(draft, 2)}")


def _censored_only(draft: Draft) -> str:
    return f"{_limited(draft, 1, np.zeros(len(draft.rows)))} ~ X + N(0, 0)"


def _label(draft: Draft) -> pd.Series:
    rates = draft.rates_of(draft.notation.latent.levels)
    return draft.notation.shown("X", draft.misread(draft.true("X"), rates))


def _stated_rates(draft: Draft) -> str:
    draft.data["w1"] = _label(draft)
    return f"w1 ~ misclassified(X, {draft.stated_rates()})"


def _rates_of_no(draft: Draft) -> str:
    draft.data["w1"] = _label(draft)
    sensitivity, specificity = np.diag(draft.rates_of(2))
    rates = f"sensitivity={sensitivity:.10g}, specificity={specificity:.10g}"
    return f"w1 ~ misclassified(X, {rates}, positive={draft.style.answers[0]!r})"


def _stated_matrix(draft: Draft) -> str:
    levels = draft.notation.latent.levels
    names = list(draft.style.names(levels))
    draft.data["w1"] = _label(draft)
    draft.rates = pd.DataFrame(draft.rates_of(levels), names, names)
    return "w1 ~ misclassified(X, matrix=rates)"


def _checked_labels(draft: Draft, right: str = "misclassified(X)") -> str:
    draft.data["w1"] = _label(draft)
    draft.validate("X", draft.notation.shown("X", draft.true("X")))
    return f"w1 ~ {right}"


def _rates_by_rater(draft: Draft) -> str:
    part = _checked_labels(draft, "misclassified(X, by=rater)")
    careful = draft.rng.random(len(draft.rows)) < 0.5
    better = _label(replace(draft, error=draft.error / 2))
    draft.data |= {"w1": draft.data["w1"].mask(careful, better), "rater": careful * 1}
    return part


def _panel(draft: Draft) -> str:
    levels = draft.notation.latent.levels
    other = _substudy(draft, np.repeat(np.arange(levels * 1.0), 100))
    draft.data["w1"] = _label(draft)
    truth = draft.notation.shown("X", other.true("X"))
    draft.options["external"] = pd.DataFrame({"w1": _label(other), "true_X": truth})
    draft.options["validation"] = {"X": "true_X"}
    return "w1 ~ misclassified(X)"


def _three_raters(draft: Draft) -> str:
    draft.data |= {name: _label(draft) for name in ("w1", "w2", "w3")}
    return "w1 + w2 + w3 ~ misclassified(X)"


_CLASSICAL = "classical additive deconvolves "
_number = partial(Measurement, methods=_UNVALIDATED, needs="number")
_with_truth = partial(Measurement, needs="number")
_efficient = partial(_number, methods=SEMIPARAMETRIC, tags="deconvolves")
_with_limit = partial(_efficient, tags="deconvolves limited")
_positive = partial(_number, tags="positive deconvolves long", bars="wild")
# Only the default corrects these.
_unstated = partial(
    _number,
    needs="square identity by_default ungrouped",
    bars="several known_sigma grouped",
    weight=25,
)
_class = partial(Measurement, methods=MOMENTS, needs="class", weight=2)
_any_class = partial(_class, methods=MOMENTS | TWO_PHASE, tags="validated")

MEASUREMENTS = {
    "no error in X": Measurement(write=_exact, tags="exact", needs="noisy_outcome"),
    "a known sd": _number(write=_known_sd, tags=_CLASSICAL, weight=2),
    "a reliability": _number(write=_reliability, tags=_CLASSICAL, bars="wild"),
    "an sd column": _number(write=_sd_column, tags=_CLASSICAL),
    "error bars that span orders of magnitude": _number(
        write=_wide_bars, tags=_CLASSICAL, needs="number straight identity", weight=2
    ),
    "replicates": _number(write=_replicates, tags=_CLASSICAL + "long", weight=2),
    "replicates in some rows": _number(
        write=_some_replicates, tags=_CLASSICAL + "long"
    ),
    "replicates that drift": _number(write=_drifting, tags=_CLASSICAL),
    "repeats of survivors": _number(
        write=_of_survivors, tags=_CLASSICAL, bars="subjects noisy_outcome"
    ),
    "a skewed error": _unstated(write=_with_errors(_skewed)),
    "an error that grows, unstated": _unstated(write=_with_errors(_widening)),
    "indicators": _number(
        write=_indicators, tags=_CLASSICAL + "items", bars="subjects tiny", weight=2
    ),
    "members of a group": _number(
        write=_members,
        methods=MOMENTS,
        tags=_CLASSICAL + "members centered",
        needs="subjects identity straight",
        bars="tiny inexact known_sigma",
        weight=15,
    ),
    "external replicates": _number(write=_external_replicates, tags=_CLASSICAL),
    "external true values": _number(write=_external_truth, tags=_CLASSICAL),
    "validated rows": _with_truth(
        write=_validated_rows, tags=_CLASSICAL + "validated", weight=3
    ),
    "a validated bias": _with_truth(
        write=_stated_bias, tags="additive deconvolves validated", weight=2
    ),
    "a bias that the formula lacks": _with_truth(
        write=_unstated_bias,
        misleads=_UNVALIDATED,
        tags="deconvolves validated",
        needs="number ordinary",
        bars="few_validated",
        weight=3,
    ),
    "a proxy": _with_truth(write=_proxy, methods=TWO_PHASE, tags="validated", weight=3),
    "a skewed proxy": _with_truth(
        write=_skewed_proxy, methods=TWO_PHASE, tags="validated", bars="wild", weight=3
    ),
    "an instrument": _number(
        write=_instrument, needs="number one_slope identity", bars="tiny", weight=5
    ),
    "an instrument, with a curve": _number(
        write=_instrument,
        methods=SEMIPARAMETRIC,
        needs="square plain_normal",
        bars="tiny",
        weight=5,
    ),
    "a nearly perfect instrument": _number(
        write=_close_instrument, needs="square glm tiny ungrouped", weight=5
    ),
    "a multiplicative error": _positive(write=_multiplicative),
    "boxcox": _positive(write=_boxcox),
    "a known cv": _positive(
        write=_known_cv, methods=SEMIPARAMETRIC | MOMENTS, tags="positive deconvolves"
    ),
    "an estimated cv": _positive(write=_estimated_cv, methods=SEMIPARAMETRIC | MOMENTS),
    "a cv that the outcome shares": _positive(
        write=_shared_cv,
        methods=SEMIPARAMETRIC,
        tags="positive shares_cv",
        needs="number positive_y",
        weight=4,
    ),
    "a Laplace error": _efficient(write=_laplace, methods=SEMIPARAMETRIC | CALIBRATION),
    "a t error": _efficient(write=_student, methods=SEMIPARAMETRIC | CALIBRATION),
    "Berkson error": _number(
        write=_berkson,
        methods=SEMIPARAMETRIC | CALIBRATION,
        tags="assigned",
        bars="quantiles",
    ),
    "Deming's ratio": _efficient(
        write=_deming, tags="", needs="number plain_normal", bars="quantiles", weight=5
    ),
    "a censored reading": _with_limit(write=_censored, weight=2),
    "a reading censored above": _with_limit(write=_censored_above),
    "censored replicates": _with_limit(write=_censored_replicates),
    "a limit, and no other error": _number(
        write=_censored_only,
        tags="detected",
        methods=MOMENTS,
        needs="number ordinary",
        bars="inexact quantiles",
    ),
    "stated rates": _class(
        write=_stated_rates, tags="stated", needs="binary", bars="likelihood", weight=4
    ),
    "stated rates, with positive=": _class(
        write=_rates_of_no,
        tags="stated",
        needs="binary",
        bars="likelihood",
    ),
    "a stated matrix": _class(write=_stated_matrix, tags="stated", bars="likelihood"),
    "checked labels": _any_class(write=_checked_labels, weight=4),
    "rates by rater": _any_class(write=_rates_by_rater, bars="few_validated"),
    "an external panel": _class(write=_panel, bars="likelihood"),
    "three raters": _class(write=_three_raters, bars="likelihood"),
    "a label as a proxy": _any_class(
        write=partial(_checked_labels, right="proxy(X)"), methods=TWO_PHASE, weight=4
    ),
}
