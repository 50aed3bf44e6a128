"""Time and peak memory, as ratios to a statsmodels OLS fit in the same run.

    python -m benchmarks.speed [words that select cases]

Each case runs in a process of its own, so that its peak memory is its own.
"""

import gc
import json
import resource
import subprocess
import sys
import time
import warnings
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any
from unittest import mock

import numpy as np
import pandas as pd
import statsmodels.formula.api as smf

import meerr
from benchmarks.cohort import KINDS, cohort
from benchmarks.departures import draw
from benchmarks.output import publish
from benchmarks.several import lines
from meerr.prediction.analysis import Analysis
from meerr.studies import paper_scenario

Job = Callable[[], Any]
OLS = "y ~ W + I(W**2) + Z1 + Z2"
QUADRATIC = "y ~ X + I(X^2) + Z1 + Z2 | W ~ X + N(0, {})"
_FEWEST_RUNS, _MOST_RUNS = 7, 21  # large jobs vary too much for a median of fewer
_ENOUGH = 4  # seconds of runs
_MOST_ROWS = {
    "semiparametric": 1_000_000,
    "moments": 1_000_000,
    "regression_calibration": 1_000_000,
    "direct": 1_000_000,
    "naive": 1_000_000,
    "simex": 30_000,
}


def yardstick(formula: str, data: pd.DataFrame) -> Job:
    """Return the OLS fit with intervals that times are measured in."""
    return lambda: smf.ols(formula, data).fit().get_prediction(data).summary_frame()


@dataclass
class Work:
    """From formula to standard errors, zeta, v* and intervals for all rows."""

    formula: str
    data: pd.DataFrame
    options: dict[str, Any] = field(default_factory=dict)
    method: str = "auto"

    def __call__(self) -> meerr.Results:
        """Do the work."""
        results = meerr.eiv(self.formula, self.data, **self.options).fit(self.method)
        rule = results.calibrate(0.1)
        rule.predict_interval(self.data)
        assert results.converged and np.isfinite(rule.variance)
        return results


def paper(mean_model: int, n: int, method: str = "auto") -> tuple[Job, Job]:
    """Simulation 2, with sigma left to be estimated."""
    scenario = paper_scenario(2, mean_model)
    data, options = scenario.draw(n), dict(scenario.options) | {"known": None}
    return Work(scenario.formula, data, options, method), yardstick(OLS, data)


def diet() -> tuple[Job, Job]:
    """A quadratic in two recalls of sugar, on the diet data."""
    diet = meerr.datasets.load("nhanes_diet")
    formula = (
        "log(hdl) ~ poly(sugar, 2) + female + log(age)"
        " | log(sugar1) + log(sugar2) ~ sugar + N(0, σ_U)"
    )
    ols = "np.log(hdl) ~ np.log(sugar1) + I(np.log(sugar1)**2) + female + np.log(age)"
    return Work(formula, diet), yardstick(ols, diet)


def variant(kind: str, n: int, method: str = "auto") -> tuple[Job, Job]:
    """Simulation 2, model 1, with more noise, a binary outcome or an sd column."""
    data, rng = paper_scenario(2, 1).draw(n), np.random.default_rng(1)
    work = Work(QUADRATIC.format("s" if kind == "sd" else 0.3), data, method=method)
    if kind == "noisy":
        data["y"] += rng.normal(0, np.sqrt(0.99), n)
    elif kind == "logistic":
        data["y"] = (data["y"] / 2 > rng.logistic(size=n)).astype(int)
        work.options["family"] = "binomial"
    else:
        data["s"] = rng.uniform(0.15, 0.45, n)
        data["W"] = rng.normal(data["true_X"], data["s"])
    return work, yardstick(OLS, data)


def wide(n: int) -> tuple[Job, Job]:
    """Twenty covariates, two of which interact with X."""
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(n, 20))).add_prefix("z")
    x, others = rng.normal(-1, 1, n), " + ".join(data.columns[2:])
    slope = 2 + 0.5 * data["z0"] + 0.5 * data["z1"]
    data["y"] = slope * x + 0.3 * data.sum(axis=1) + rng.normal(0, 0.5, n)
    data["W"] = rng.normal(x, 0.3)
    formula = f"y ~ X * (z0 + z1) + {others} | W ~ X + N(0, 0.3)"
    return Work(formula, data), yardstick(f"y ~ W * (z0 + z1) + {others}", data)


def latents(d: int, n: int, survey: bool = False) -> tuple[Job, Job]:
    """Several latent variables, perhaps with weights and clusters."""
    scenario, rng = lines(d), np.random.default_rng(1)
    data = scenario.draw(n).assign(
        weight=rng.lognormal(0, 0.5, n), psu=rng.integers(200, size=n)
    )
    design = {"weights": "weight", "cluster": "psu"} if survey else {}
    ols = "y ~ z + " + " + ".join(f"w{k + 1}" for k in range(d))
    return Work(scenario.formula, data, {**scenario.options, **design}), yardstick(
        ols, data
    )


def five_against_one() -> tuple[Job, Job]:
    """Five latent variables, against one."""
    return latents(5, 10_000)[0], latents(1, 10_000)[0]


def shash(n: int) -> tuple[Job, Job]:
    """A skewed outcome whose sd grows with X."""
    data, formula = draw("BC", np.random.default_rng(0), n=n)
    options = {"family": "shash", "sigma_formula": "X"}
    return Work(formula, data, options), yardstick("y ~ W + I(W**2) + z", data)


def simex() -> tuple[Job, Job]:
    """SIMEX with 200 draws, on the diet data."""
    diet = meerr.datasets.load("nhanes_diet")
    formula = "bmi ~ X + age + female | log(fiber1) + log(fiber2) ~ X + N(0, s)"
    return Work(formula, diet, method="simex"), yardstick(
        "bmi ~ np.log(fiber1) + age + female", diet
    )


def without_checks(design: str) -> tuple[Job, Job]:
    """A fit with its checks, against the same fit without them."""
    data, formula = draw(design, np.random.default_rng(0))

    def fit() -> meerr.Results:
        return meerr.eiv(formula, data).fit("semiparametric")

    def unchecked() -> meerr.Results:
        with mock.patch.object(Analysis, "findings", []):
            return fit()

    return fit, unchecked


def of_kind(kind: str, n: int) -> tuple[Job, Job]:
    """One of the `KINDS` of model, against its naive fit."""
    formula, options, method = KINDS[kind]
    model = partial(meerr.eiv, formula, cohort(n), **options)
    return lambda: model().fit(method), lambda: model().fit("naive")


def limited_reading() -> tuple[Job, Job]:
    """A reading with a limit, against the same without."""
    data = cohort(2000)
    limited = Work(KINDS["a censored reading"][0], data)
    return limited, Work("y ~ X + z | W ~ X + N(0, 0.4)", data)


def replicate_weights() -> tuple[Job, Job]:
    """A fit with 80 replicate weights, against the same without."""
    model = partial(meerr.eiv, "y ~ X + z | W ~ X + N(0, 0.4)", cohort(5000))
    weights = np.random.default_rng(1).exponential(size=(5000, 80))
    design = {"replicate_weights": weights, "replicate_type": "bootstrap"}
    return lambda: model(**design).fit(), lambda: model().fit()


def usual_intake() -> tuple[Job, Job]:
    """Quantiles of usual fiber intake, with their standard errors."""
    data = meerr.datasets.load("nhanes_diet")
    formula = "boxcox(fiber1) + boxcox(fiber2) ~ boxcox(X) + N(0, s)"
    return (
        lambda: meerr.deconvolve(formula, data, usual=True).summary(),
        yardstick("fiber1 ~ fiber2", data),
    )


def new_rows(n: int) -> tuple[Job, Job]:
    """Intervals for new rows, from a rule calibrated on 500."""
    rule, data = paper(1, 500)[0]().calibrate(0.1), paper_scenario(2, 1).draw(n, 1)
    return lambda: rule.predict_interval(data), yardstick(OLS, data)


def another_alpha(make: Callable[[], tuple[Job, Job]]) -> tuple[Job, Job]:
    """One more level on a fitted result, against the whole fit."""
    work, levels = make()[0], iter(np.linspace(0.02, 0.2, 1000))
    results = work()
    return lambda: results.predict_interval(alpha=next(levels)), work


def growth(make: Callable[[int], tuple[Job, Job]], n: int) -> tuple[Job, Job]:
    """A job, against the same on a tenth of the rows."""
    return make(n)[0], make(n // 10)[0]


def importing() -> tuple[Job, Job]:
    """Importing meerr, against importing statsmodels.api."""
    ours, theirs = (
        [sys.executable, "-c", f"import {m}"] for m in ("meerr", "statsmodels.api")
    )
    return partial(subprocess.check_call, ours), partial(subprocess.check_call, theirs)


CASES: dict[str, tuple[Callable[[], tuple[Job, Job]], float]] = {
    "Simulation 2, model 1, n = 500": (partial(paper, 1, 500), 10),
    "Simulation 2, model 2, n = 500": (partial(paper, 2, 500), 150),
    "Simulation 2, model 3, n = 500": (partial(paper, 3, 500), 150),
    "nhanes_diet, a quadratic": (diet, 20),
    "Simulation 2, model 1, n = 10,000": (partial(paper, 1, 10_000), 20),
    "Simulation 2, model 1, n = 100,000": (partial(paper, 1, 100_000), 20),
    "noise sd 1, n = 1,000,000": (partial(variant, "noisy", 1_000_000), 8),
    "logistic, n = 100,000": (partial(variant, "logistic", 100_000), 20),
    "sd column, n = 100,000": (partial(variant, "sd", 100_000), 30),
    **{
        f"{method}, n = 1,000,000": (partial(variant, "noisy", 1_000_000, method), 6)
        for method in ("moments", "regression_calibration")
    },
    "three latent variables, weights, clusters, n = 100,000": (
        partial(latents, 3, 100_000, True),
        60,
    ),
    "five latent variables, n = 10,000, against one": (five_against_one, 5),
    "shash with a variance model, n = 100,000": (partial(shash, 100_000), 150),
    "simex, nhanes_diet": (simex, 100),
    **{
        f"design {design} with its checks, against without": (
            partial(without_checks, design),
            1.3,
        )
        for design in "ACF"
    },
    "20 covariates, 2 interactions, n = 10,000": (partial(wide, 10_000), 500),
    "direct, n = 1,000,000": (partial(paper, 1, 1_000_000, "direct"), 30),
    "a censored reading, n = 2,000, against none": (limited_reading, 2),
    **{
        f"{kind}, n = 5,000, against naive": (partial(of_kind, kind, 5000), 10)
        for kind in ("two_phase", "machine labels")
    },
    "80 replicate weights, n = 5,000, against none": (replicate_weights, 3),
    "usual intake, nhanes_diet": (usual_intake, np.nan),
    "intervals for 1,000,000 new rows": (partial(new_rows, 1_000_000), 3),
    "another alpha, n = 500, against the fit": (
        partial(another_alpha, partial(paper, 1, 500)),
        0.1,
    ),
    "another alpha, nhanes_diet, against the fit": (partial(another_alpha, diet), 0.1),
    "import, against statsmodels.api": (importing, 1),
    **{
        f"{method}, n = {n:,}, against a tenth": (
            partial(growth, partial(variant, "noisy", method=method), n),
            12,
        )
        for method, n in _MOST_ROWS.items()
    },
    **{
        f"{kind}, n = 200,000, against a tenth": (
            partial(growth, partial(of_kind, kind), 200_000),
            12,
        )
        for kind in KINDS
    },
}


def seconds(job: Job) -> float:
    """Return the time of one run."""
    gc.collect()  # or an earlier run's results would count in the peak
    start = time.perf_counter()
    job()
    return time.perf_counter() - start


def take_turns(job: Job, reference: Job) -> tuple[float, float]:
    """Return the job's median time, and its median ratio to the reference beside it.

    A shared machine's speed drifts within seconds, so each ratio is of neighbours.
    """

    def warm_reference() -> float:
        reference()
        return seconds(reference)

    times: list[float] = []
    references = [warm_reference()]
    while len(times) < _FEWEST_RUNS or (
        len(times) < _MOST_RUNS and sum(times) < _ENOUGH
    ):
        times.append(seconds(job))
        references.append(warm_reference())
    beside = np.convolve(references, [0.5, 0.5], "valid")
    return float(np.median(times)), float(np.median(times / beside))


def measure(name: str) -> dict[str, Any]:
    """Measure one case in this process."""
    warnings.simplefilter("ignore", meerr.MeerrWarning)
    make, budget = CASES[name]
    job, reference = make()
    for _ in range(2):  # to warm up, and to reach the peak before the reference runs
        seconds(job)
    unit = 1e9 if sys.platform == "darwin" else 1e9 / 1024
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / unit
    own, ratio = take_turns(job, reference)
    return {
        "work": name,
        "ratio": ratio,
        "budget": budget,
        "seconds": own,
        "peak GB": peak,
    }


def main(words: list[str]) -> None:
    """Measure the cases that have all the words; with none, publish the table."""
    rows = []
    for name in CASES:
        if all(word in name for word in words):
            command = [sys.executable, "-m", "benchmarks.speed", "--case", name]
            done = subprocess.run(command, capture_output=True, text=True, check=True)
            rows.append(json.loads(done.stdout))
    table = pd.DataFrame(rows)
    if words:
        print(table.round(3).to_string(index=False))
    else:
        publish("speed", table)


if __name__ == "__main__":
    if sys.argv[1:2] == ["--case"]:
        print(json.dumps(measure(sys.argv[2])))
    else:
        main(sys.argv[1:])
