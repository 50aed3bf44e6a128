"""The time of a fit with standard errors, beside another package's in the same run.

    python -m benchmarks.speed_peers [path of Rscript]

It needs R, with its packages survey, survival, MASS, lme4 and metafor.
"""

import subprocess
import sys
import tempfile
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import ppi_py

import meerr
from benchmarks.cohort import KINDS, cohort
from benchmarks.output import publish
from benchmarks.speed import Job, of_kind, seconds, take_turns

ROWS = 5000
_RUNS = 7
# What R is asked for.
_IN_R = {
    "two_phase": (
        "survey's raking",
        "naive <- glm(case ~ W + z, binomial, d); d[c('a', 'b', 'c')] <- dfbeta(naive);"
        " d$checked <- !is.na(d$x_checked);"
        " design <- twophase(list(~1, ~1), subset = ~checked, data = d);"
        " raked <- calibrate(design, ~a + b + c, phase = 2, calfun = 'raking');"
        " vcov(svyglm(case ~ x_checked + z, raked, family = quasibinomial))",
    ),
    "80 replicate weights": (
        "survey's svyglm, uncorrected",
        "design <- svrepdesign(data = d, repweights = factors, weights = rep(1, n),"
        " type = 'bootstrap'); vcov(svyglm(y ~ W + z, design))",
    ),
    "a censored outcome": (
        "survreg, uncorrected",
        "survreg(Surv(floored, under == 'False', type = 'left') ~ W + z, d,"
        " dist = 'gaussian', robust = TRUE)",
    ),
    "cox": ("coxph, uncorrected", "coxph(Surv(time, died) ~ W + z, d, robust = TRUE)"),
    "weibull": (
        "survreg, uncorrected",
        "survreg(Surv(time, died) ~ W + z, d, robust = TRUE)",
    ),
    "ordinal": (
        "polr, uncorrected",
        "MASS::polr(factor(stage) ~ W + z, d, Hess = TRUE)",
    ),
    "a random intercept": (
        "lmer, uncorrected",
        "vcov(lme4::lmer(y ~ W + z + (1 | set), d))",
    ),
    "matched sets": ("clogit, uncorrected", "clogit(case ~ W + z + strata(set), d)"),
    "a meta-regression": ("metafor's rma", "metafor::rma(y ~ z, sei = se, data = d)"),
}
# The time of this peer grows as the cube of the rows.
_FEWER_ROWS = {"a meta-regression": 300}


def _in_r(rscript: str, data: Path, code: str) -> float:
    """Return the median time of some R code, without R's start."""
    script = (
        f"suppressMessages(library(survey)); d <- read.csv('{data.as_posix()}');"
        " n <- nrow(d); factors <- matrix(rexp(80 * n), n);"
        f" job <- function() {{ {code} }}; invisible(job());"
        f" cat(median(replicate({_RUNS}, system.time(job())[['elapsed']])))"
    )
    return float(subprocess.check_output([rscript, "-e", script], text=True))


def _own(kind: str, n: int = ROWS) -> Job:
    if kind in KINDS:
        return of_kind(kind, n)[0]
    factors = np.random.default_rng(1).exponential(size=(ROWS, 80))
    design = {"replicate_weights": factors, "replicate_type": "bootstrap"}
    model = partial(meerr.eiv, "y ~ X + z | W ~ X + N(0, 0.4)", cohort(ROWS), **design)
    return lambda: model().fit()


def _ppi(data: pd.DataFrame) -> Job:
    checked = data["case_checked"].notna().to_numpy()
    design = data[["x", "z"]].assign(one=1.0).to_numpy()
    truth, label = data["case"].to_numpy(float), data["label"].to_numpy(float)
    own = design[checked], truth[checked], label[checked]
    return partial(ppi_py.ppi_logistic_ci, *own, design[~checked], label[~checked])


def main(rscript: str = "Rscript") -> None:
    """Publish the table."""
    warnings.simplefilter("ignore", meerr.MeerrWarning)
    data, job = cohort(ROWS), _own("machine labels")
    job()
    rows = [("machine labels", ROWS, "ppi_py's PPI++", *take_turns(job, _ppi(data)))]
    with tempfile.TemporaryDirectory() as folder:
        for kind, (peer, code) in _IN_R.items():
            n = _FEWER_ROWS.get(kind, ROWS)
            cohort(n).to_csv(path := Path(folder, "cohort.csv"), index=False)
            job = _own(kind, n)
            own = np.median([seconds(job) for _ in range(_RUNS)])
            rows.append((kind, n, peer, own, own / _in_r(rscript, path, code)))
    columns = ["model", "rows", "peer", "meerr's seconds", "meerr / peer"]
    publish("speed_peers", pd.DataFrame(rows, columns=columns))


if __name__ == "__main__":
    main(*sys.argv[1:])
