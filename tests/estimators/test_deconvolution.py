"""The distribution of X, where its mean and sd have closed forms."""

import numpy as np
from scipy import special, stats

import meerr
from tests.derivatives import assorted
from tests.helpers import assert_close, refused

N = 600
X, Z, U, U2 = special.ndtri(stats.qmc.Halton(4, scramble=False).random(N + 1)[1:].T)
DATA = assorted(N).assign(W=X + 0.6 * U, W2=X + 0.6 * U2 + 0.5, z=0.8 * X + 0.6 * Z)


def assert_like(found, estimate, se, tolerance=0.05):
    assert abs(found["estimate"].item() - estimate) < 0.15 * se
    assert_close(found["se"].item() / se, 1, tolerance)


def test_mean_is_the_first_readings_and_the_sd_that_of_the_covariance():
    own = meerr.deconvolve("W + W2 ~ X + N(0, s)", DATA)
    assert_like(own.mean(), DATA["W"].mean(), DATA["W"].sem())
    products = np.prod(DATA[["W", "W2"]] - DATA[["W", "W2"]].mean(), axis=1)
    sd = np.sqrt(products.mean())
    assert_like(own.sd(), sd, products.sem() / (2 * sd))


def test_without_a_shift_the_mean_is_that_of_all_readings():
    own, mean = (
        meerr.deconvolve("W + W2 ~ X + N(0, s)", DATA, shift=False),
        DATA.eval("(W + W2) / 2"),
    )
    assert_like(own.mean(), mean.mean(), mean.sem())


def test_covariates_count_as_a_sample():
    own = meerr.deconvolve("W ~ X + N(0, 0.6) | X ~ z", DATA)
    assert_like(own.mean(), DATA["W"].mean(), DATA["W"].sem())


def test_usual_value_of_a_log_has_half_the_errors_variance_more():
    data = DATA.assign(v=np.exp(DATA["W"]))
    plain, usual = (
        meerr.deconvolve("log(v) ~ log(X) + N(0, 0.6)", data, usual=each).quantile(0.3)
        for each in (False, True)
    )
    assert_close(usual, plain * np.exp(0.18))
    for part in (
        "log(v) ~ X + N(0, 0.6)",
        "log(v) ~ log(X) + Laplace(0, 0.6)",
        "log(v) ~ log(X) + N(0, size)",
    ):
        with refused("usual=True needs"):
            meerr.deconvolve(part, data, usual=True)


def test_shift_from_some_rows_leaves_the_mean_that_of_the_first_readings():
    data = DATA.assign(W2=(DATA["W2"] + 0.7).where(DATA.index % 5 < 2))
    own = meerr.deconvolve("W + W2 ~ X + N(0, s)", data)
    assert_like(own.mean(), DATA["W"].mean(), DATA["W"].sem(), 0.08)


def test_readings_need_a_reliability_of_a_tenth():
    def part(reliability):
        return f"W ~ X + N(0, reliability={reliability})"

    assert meerr.deconvolve(part(0.11), DATA).sd()["estimate"].item() < 0.6
    with refused("too low"):
        meerr.deconvolve(part(0.09), DATA)


def test_usual_value_of_an_untransformed_reading_is_the_true_value():
    plain, usual = (
        meerr.deconvolve("W ~ X + N(0, 0.6)", DATA, usual=each).quantile(0.3)
        for each in (False, True)
    )
    assert_close(usual, plain)
