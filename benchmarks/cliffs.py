"""Search random valid models for slow ones. Simulated data.

    python -m benchmarks.cliffs [--seed 7] [numbers of single models]

Each model has a random family, mean, error design and size, with values from the ends
of what studies have: tiny or huge errors, large counts and high correlations. They run
one at a time, since two virtual cores that are busy slow each other.
"""

import argparse
import signal
import time
import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

import meerr
from benchmarks.output import publish, save
from benchmarks.replicate import Rng, true_values

MODELS = 400
PATIENCE = 30.0  # seconds, after which a model is stopped
_FAMILIES = (
    *["gaussian"] * 5,
    *("binomial", "trials", "poisson", "negativebinomial", "gamma", "t", "shash"),
    *("cox", "weibull", "ordinal"),
)
_MEANS = ("X", "X", "X + I(X^2)", "ns(X, 3)", "X * z")
_ERRORS = {
    "a known sd": "w ~ X + N(0, {sd})",
    "an sd column": "uneven ~ X + N(0, own_sd)",
    "very unequal error bars": "wide ~ X + N(0, wide_sd)",
    "replicates": "w + w2 ~ X + N(0, s)",
    "replicates that drift": "w + later ~ X + N(0, s)",
    "skewed replicates": "skewed + skewed2 ~ X + N(0, s)",
    "indicators": "w + item2 + item3 ~ indicators(X)",
    "one value for many rows": "w + w2 ~ X + N(0, s)",
    "validated rows": "w ~ X + N(0, s)",
    "an instrument": "w ~ X + N(0, s) | X ~ z + w2",
    "a Laplace error": "laplace ~ X + Laplace(0, {sd})",
    "a t error": "student ~ X + t(0, {sd}, df=5)",
    "an sd that grows": "growing ~ X + N(0, {sd} * (5 + X) / 5)",
    "Berkson error": "X ~ assigned + N(0, {sd})",
    "two variables": "w ~ X + N(0, {sd}) | v ~ V + N(0, {sd})",
    "a censored reading": "censored(limited, left=low) ~ X + N(0, {sd})",
    "a proxy": "w ~ proxy(X)",
    "a noisy category": "w ~ X + N(0, {sd})"
    " | g ~ misclassified(G, sensitivity=0.9, specificity=0.9)",
}
_OF_NORMAL_OUTCOMES = {
    "Deming's ratio": "w ~ X + N(0, {ratio} * sigma)",
    "a noisy outcome": "w ~ X + N(0, {sd}) | seen ~ Y + N(0, y_sd)",
    "a meta-regression": "seen ~ Y + N(0, y_sd)",
    "a constant cv": "first ~ X + N(0, c*X) | second ~ Y + N(0, c*Y)",
}
# What each adds to the mean, by family. They go with the errors in `_PLAIN`.
_GROUPS = {
    "gaussian": {"fixed effects": " | psu", "a random intercept": " + (1 | psu)"},
    "binomial": {"matched sets": " + strata(unit)"},
}
_PLAIN = "a known sd", "an sd column", "very unequal error bars", "replicates"
_OPTIONS: dict[str, dict[str, Any]] = {
    "validated rows": {"validation": "truth"},
    "a proxy": {"validation": "truth"},
    "replicates that drift": {"shift": True},
    "one value for many rows": {"subject": "unit"},
    "a constant cv": {"known": {"sigma": 0}},
}
_UNIT = 4  # rows, of a subject or a matched set


@dataclass(frozen=True)
class Case:
    """A model with its data, and the values that describe it."""

    formula: str
    data: pd.DataFrame
    options: dict[str, Any]
    described: dict[str, Any]


def _readings(x: Any, sd: float, rng: Rng) -> dict[str, Any]:
    n = len(x)
    w, own_sd = rng.normal(x, sd), sd * rng.lognormal(0, 0.7, n)
    limit = np.quantile(w, rng.uniform(0.1, 0.6))
    wide_sd, skewed = sd * rng.lognormal(-1, 1.5, n), rng.exponential(sd, (2, n)) - sd
    return {
        "w": w,
        "w2": rng.normal(x, sd),
        "own_sd": own_sd,
        "uneven": rng.normal(x, own_sd),
        "wide_sd": wide_sd,
        "wide": rng.normal(x, wide_sd),
        "later": rng.normal(x + 0.3, sd),
        "skewed": x + skewed[0],
        "skewed2": x + skewed[1],
        "item2": 3 - 0.5 * rng.normal(x, 1.5 * sd),
        "item3": 40 + 10 * rng.normal(x, 2 * sd),
        "first": np.exp(x) * rng.lognormal(0, sd / 5, n),
        "second": 1.1 * np.exp(x) * rng.lognormal(0, sd / 5, n),
        "laplace": rng.laplace(x, sd / np.sqrt(2)),
        "student": x + sd * np.sqrt(0.6) * rng.standard_t(5, n),
        "growing": rng.normal(x, sd * np.abs(5 + x) / 5),
        "limited": np.maximum(w, limit),
        "low": w < limit,
        "truth": np.where(rng.random(n) < 0.3, x, np.nan),
    }


def _outcomes(family: str, eta: Any, sigma: float, size: float, rng: Rng) -> Any:
    n, mean = len(eta), size * np.exp(0.4 * eta)
    if family in ("binomial", "trials"):
        trials = 1 if family == "binomial" else int(size) + 1
        successes = rng.binomial(trials, special.expit(eta))
        return {"y": successes, "no": trials - successes}
    if family == "ordinal":
        return {"y": np.digitize(eta + rng.logistic(size=n), [-1.5, 0, 1.5])}
    if family in ("cox", "weibull"):
        event, end = rng.exponential(np.exp(-0.7 * eta)), rng.exponential(2, n)
        return {"y": np.minimum(event, end), "died": event < end}
    if family in ("poisson", "negativebinomial"):
        frailty = rng.gamma(4, 0.25, n) if family == "negativebinomial" else 1
        return {"y": rng.poisson(mean * frailty)}
    if family == "gamma":
        return {"y": rng.gamma(sigma**-2, mean * sigma**2)}
    noise = rng.standard_t(4, n) / np.sqrt(2) if family == "t" else rng.normal(size=n)
    noise = np.sinh(np.arcsinh(noise) + 0.4) if family == "shash" else noise
    y, y_sd = eta + sigma * noise, sigma * rng.lognormal(0, 0.7, n)
    return {"y": y, "y_sd": y_sd, "seen": rng.normal(y, y_sd)}


def draw(seed: int, number: int) -> Case:
    """Return one of the random models."""
    rng = np.random.default_rng([seed, number])

    def between(lower: float, upper: float) -> float:
        return float(f"{np.exp(rng.uniform(np.log(lower), np.log(upper))):.2g}")

    n, family, mean = int(between(100, 5000)), rng.choice(_FAMILIES), rng.choice(_MEANS)
    errors = _ERRORS | (_OF_NORMAL_OUTCOMES if family == "gaussian" else {})
    error = str(rng.choice(list(errors)))
    sd, sigma, size = between(0.01, 1.2), between(0.02, 1.5), between(0.5, 5000)
    correlation = rng.choice([0, 0.5, 0.95])
    assigned = true_values(rng.choice(["normal", "skewed", "bimodal"]), n, rng)
    unit = np.arange(n) // _UNIT
    assigned = assigned[unit] if error == "one value for many rows" else assigned
    x = rng.normal(assigned, sd) if error == "Berkson error" else assigned
    z, other = rng.normal(correlation * x, np.sqrt(1 - correlation**2), (2, n))
    category = rng.random(n) < 0.4
    further = {"two variables": ("V", other), "a noisy category": ("G", category)}
    term, values = further.get(error, ("", 0))
    eta = x + 0.3 * z + 0.4 * values + 0.15 * x**2 * (mean in _MEANS[2:4])
    data = pd.DataFrame(
        _readings(x, sd, rng) | _outcomes(family, eta, sigma, size, rng)
    ).assign(
        assigned=assigned,
        z=z,
        v=rng.normal(other, sd),
        g=(category ^ (rng.random(n) < 0.1)).astype(int),
        weight=rng.lognormal(0, 0.5, n)[unit],
        unit=unit,
        psu=rng.integers(40, size=n)[unit],
    )

    options: dict[str, Any] = {"family": str(family).replace("trials", "binomial")}
    options |= _OPTIONS.get(error, {})
    if weighted := rng.random() < 0.2:
        options |= {"weights": "weight", "cluster": "psu"}
    groups = _GROUPS.get(family, {}) if error in _PLAIN and not weighted else {}
    grouping = str(rng.choice(["", *groups]))
    varies = family in ("gaussian", "shash", "gamma") and rng.random() < 0.2
    if varies and error not in _OF_NORMAL_OUTCOMES and not grouping:
        options["sigma_formula"] = "X"
    left = {
        "trials": "cbind(y, no)",
        "cox": "Surv(y, died)",
        "weibull": "Surv(y, died)",
    }
    part = errors[error].format(sd=sd, ratio=f"{sd / sigma:.3g}")
    outcome = "Y" if "~ Y" in part else left.get(family, "y")
    mean = "X" if error == "a constant cv" else mean
    if error == "a meta-regression":
        data["X"] = x
    terms = " + ".join(filter(None, [mean, "z", term])) + groups.get(grouping, "")
    described = {"rows": n, "family": family, "mean": mean, "error": error}
    described |= {"groups": grouping, "error sd": sd, "sigma": sigma, "count": size}
    described["options"] = " ".join(options)
    return Case(f"{outcome} ~ {terms} | {part}", data, options, described)


class _Stopped(BaseException):
    """A model has taken too long. No handler of errors may swallow this."""


def _give_up(*_: object) -> None:
    raise _Stopped


def job(case: Case) -> meerr.Results:
    """Fit by default, and give intervals for all rows if the model has any."""
    results = meerr.eiv(case.formula, case.data, **case.options).fit()
    ranks = case.options["family"] in ("cox", "weibull", "ordinal")
    if not ranks and "strata" not in case.formula:
        results.predict_interval(case.data)
    return results


def measure(seed: int, number: int) -> dict[str, Any]:
    """Time one model, or stop it."""
    case, start, refusal = draw(seed, number), time.process_time(), ""
    stopped = False
    signal.signal(signal.SIGVTALRM, _give_up)
    signal.setitimer(signal.ITIMER_VIRTUAL, PATIENCE)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", meerr.MeerrWarning)
            job(case)
    except meerr.MeerrError as error:
        refusal = str(error).splitlines()[0]
    except _Stopped:
        stopped = True
    finally:
        signal.setitimer(signal.ITIMER_VIRTUAL, 0)
    seconds = PATIENCE if stopped else time.process_time() - start
    return {"model": number, **case.described, "seconds": seconds, "refusal": refusal}


def main(seed: int, numbers: list[int]) -> None:
    """Time the numbered models; with none, time all and publish their summary."""
    runs = pd.DataFrame(measure(seed, number) for number in numbers or range(MODELS))
    if numbers:
        print(runs.to_string(index=False))
        return
    save("cliffs_by_model", runs)
    rows = [
        {
            "family": family,
            "models": len(own),
            "refused": int((own["refusal"] != "").sum()),
            "median seconds": own["seconds"].median(),
            "most seconds": own["seconds"].max(),
            "over 5 seconds": int((own["seconds"] > 5).sum()),
        }
        for family, own in [*runs.groupby("family"), ("all", runs)]
    ]
    publish("cliffs", pd.DataFrame(rows))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("numbers", nargs="*", type=int, help="only these models")
    parser.add_argument("--seed", type=int, default=7)
    main(**vars(parser.parse_args()))
