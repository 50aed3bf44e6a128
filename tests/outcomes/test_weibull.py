"""Weibull's model in any unit of time, and terms that have no finite estimate."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize

import meerr
from meerr.errors import FitError

FORMULA = "Surv(s, t, e) ~ X | w ~ X + N(0, 0.4)"


def cohort(lower=70, upper=90, shape=10, n=800):
    rng = np.random.default_rng(0)
    x, s = rng.normal(size=n), rng.uniform(lower, upper, n)
    spent = (s / upper) ** shape + rng.exponential(size=n) * np.exp(-0.5 * x)
    t = upper * spent ** (1 / shape)
    w, v = x + 0.4 * rng.normal(size=n), np.where(np.arange(n) % 2, x, np.nan)
    columns = {"s": s, "t": np.minimum(t, s + 5), "e": 1 * (t < s + 5)}
    return pd.DataFrame({**columns, "w": w, "v": v})


@pytest.mark.parametrize("ages", [(70, 90, 10), (2000, 2020, 150)])
def test_late_entry_gives_the_maximum_of_the_likelihood(ages):
    d = cohort(*ages)
    s, t = d.s / ages[1], d.t / ages[1]

    def loss(p):
        eta, k = p[0] + p[1] * d.w, np.exp(p[2])
        hazard = eta + p[2] + (k - 1) * np.log(t)
        return -np.sum(d.e * hazard - np.exp(eta) * (t**k - s**k))

    best = optimize.minimize(loss, [0, 0, np.log(ages[2])]).x
    found = meerr.eiv(FORMULA, d, family="weibull").fit("naive").params
    assert [found["X"], np.log(found["shape"])] == pytest.approx(best[1:], abs=1e-4)


@pytest.mark.parametrize(
    "method", ["moments", "naive", "regression_calibration", "simex", "two_phase"]
)
def test_the_unit_of_time_does_not_matter(method):
    d, fits = cohort(), []
    options = {"validation": "v"} if method == "two_phase" else {}
    draws = {"draws": 4} if method == "simex" else {}
    for k in 1 / 80, 365.25:
        rows = d.assign(s=d.s * k, t=d.t * k)
        model = meerr.eiv(FORMULA, rows, family="weibull", **options)
        fits.append(model.fit(method, **draws))
    near = 0.01 if method == "two_phase" else 1e-3
    assert fits[1].params["X"] == pytest.approx(fits[0].params["X"], rel=near)
    assert fits[1].bse["X"] == pytest.approx(fits[0].bse["X"], rel=near)


def test_a_hazard_that_falls_too_fast_is_named():
    d = cohort()
    wait = np.random.default_rng(1).exponential((d.s / 80) ** 12)
    with pytest.raises(FitError, match="shape has no estimate"):
        meerr.eiv(FORMULA, d.assign(t=d.s + wait, e=1), family="weibull").fit()


@pytest.mark.parametrize("method", ["auto", "naive", "regression_calibration", "simex"])
@pytest.mark.parametrize(
    ("left", "family"),
    [
        ("censored(t, left=none)", "gaussian"),
        ("censored(t, right=none)", "gaussian"),
        ("Surv(t, 1 - none)", "weibull"),
        ("Surv(t, 1 - none)", "cox"),
    ],
)
def test_a_group_that_is_always_censored_is_named(left, family, method):
    d = cohort(n=300).assign(site=np.repeat(list("abc"), 100))
    d["none"] = 1 * (d.site == "c")
    d.loc[d.none == 1, "t"] = d.t.max() if "right" in left else d.t.min()
    model = meerr.eiv(f"{left} ~ X + site | w ~ X + N(0, 0.4)", d, family=family)
    with pytest.raises(FitError, match=r"site\[T.c\].* no finite estimate"):
        model.fit(method)
