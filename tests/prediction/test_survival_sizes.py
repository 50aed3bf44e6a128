"""Survival at many times and far origins, in small risk sets, and beyond limits."""

import numpy as np
import pandas as pd
import pytest

import meerr
from meerr.errors import InputError
from tests.helpers import warned

LINE = "Surv(t, e) ~ X + z | w ~ X + N(0, 0.3)"


def cohort(n=400):
    rng = np.random.default_rng(0)
    x, z = rng.normal(size=(2, n))
    t = rng.exponential(size=n) * np.exp(-0.5 * x - 0.5 * z)
    columns = {"t": np.minimum(t, 2), "e": 1 * (t < 2), "z": z, "g": np.arange(n) // 4}
    return pd.DataFrame({**columns, "x": x, "w": x + 0.3 * rng.normal(size=n)})


def test_survival_at_every_time_is_breslows():
    d = cohort()
    results = meerr.eiv(LINE, d, family="cox").fit("naive")
    risk = np.exp(d[["w", "z"]] @ results.params[["X", "z"]].to_numpy())
    times = d.t[d.e == 1].to_numpy()
    steps = np.array([1 / risk[d.t >= t].sum() for t in times])
    found = results.predict_survival({"X": [0.0], "z": [0.0]}, times)["estimate"]
    assert found.to_numpy() == pytest.approx(
        np.exp(-((times[:, None] >= times) @ steps))
    )


@pytest.mark.parametrize("family", ["cox", "weibull"])
def test_too_many_settings_by_times_are_refused(family):
    results = meerr.eiv(LINE, cohort(), family=family).fit()
    with pytest.raises(InputError, match="fewer of either"):
        results.predict_survival({"X": np.zeros(5000)}, np.linspace(0, 1, 5000))


@pytest.mark.parametrize("method", ["moments", "regression_calibration"])
def test_a_far_origin_leaves_the_standard_error(method):
    near, far = (
        meerr.eiv(LINE, cohort().eval(f"z = z + {origin}"), family="cox")
        .fit(method)
        .predict_survival({"X": [0.0], "z": [origin]}, [0.5])["se"]
        .item()
        for origin in (0, 20_000)
    )
    assert far == pytest.approx(near, rel=1e-3)


def test_a_curve_with_no_error_is_the_ordinary_fit():
    model = meerr.eiv(
        "Surv(t, e) ~ X + I(X**2) | x ~ X + N(0, 0)", cohort(), family="cox"
    )
    own, naive = (model.fit(m).params["X"] for m in ("moments", "naive"))
    assert own == pytest.approx(naive, abs=1e-6)


def test_categories_in_matched_sets_are_refused_for_their_size():
    formula = "Surv(t, e) ~ qcut(X, 4) + strata(g) | w ~ X + N(0, 0.3)"
    model = meerr.eiv(formula, cohort(), family="cox")
    with pytest.raises(InputError, match=r"50 rows at risk.*regression_calibration"):
        model.fit("moments")
    with warned("level within each bin"):
        assert model.fit("regression_calibration").converged
    with warned("level within each bin"):
        assert model.fit().converged


@pytest.mark.parametrize("family", ["cox", "weibull"])
def test_an_exact_censored_reading_predicts_and_saves(family, tmp_path):
    d = cohort(3000).assign(low=lambda d: d.x < -0.8, v=lambda d: d.x.clip(-0.8))
    formula = "Surv(t, e) ~ X + z | censored(v, left=low) ~ X + N(0, 0)"
    meerr.eiv(formula, d, family=family).fit().save(tmp_path / "fit.meerr")
    new = {"v": [-0.8, 0.0], "low": [True, False], "z": 0.0}
    below, middle = meerr.load(tmp_path / "fit.meerr").predict(pd.DataFrame(new))
    assert below / middle == pytest.approx(np.exp(0.5 * d.x[d.low]).mean(), rel=0.12)
