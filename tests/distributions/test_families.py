import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from scipy import special, stats

import meerr
from meerr.distributions.families import FAMILIES
from tests.helpers import (
    ERROR,
    EXACT,
    assert_close,
    assert_within_errors,
    coverage,
    fit,
    line,
    refused,
    rng,
    simulated,
    warned,
)

SIGMA, MEAN = 0.4, np.array([0.7])
SCIPY = {
    "gaussian": stats.norm(0.7, SIGMA),
    "t": stats.t(4, 0.7, SIGMA / np.sqrt(2)),
    "gamma": stats.gamma(SIGMA**-2, scale=0.7 * SIGMA**2),
    "poisson": stats.poisson(0.7),
    "binomial": stats.bernoulli(0.7),
    "negativebinomial": stats.nbinom(1 / 0.3, 1 / (1 + 0.3 * 0.7)),
    "shash": stats.norm(0.7, SIGMA),  # at its start, with no skew and normal tails
}
LINKS = sm.families.links


def outcomes(name, n, seed=0):
    data, rng = simulated(n, seed), np.random.default_rng([seed, 1])
    eta = 0.2 + 0.6 * data["x"]
    draw = {
        "binomial": lambda: rng.binomial(1, special.expit(eta)),
        "poisson": lambda: rng.poisson(np.exp(eta)),
        "gamma": lambda: rng.gamma(4, np.exp(eta) / 4),
        "t": lambda: eta + 0.3 * rng.standard_t(4, n),
    }
    return data.assign(y=draw[name]())


@pytest.mark.parametrize(("skew", "tail"), [(0.6, 1.0), (-0.4, 0.6), (0.2, 1.5)])
def test_shash_has_its_mean_and_sd_and_its_own_scores(skew, tail):
    family = FAMILIES["shash"]().with_shapes({"skew": skew, "tail": tail})
    y, step = np.linspace(-20, 20, 40_001, retstep=True)
    mass = np.exp(family.logpdf(y, MEAN, SIGMA)) * step
    assert_close([mass.sum(), mass @ y, mass @ (y - 0.7) ** 2], [1, 0.7, 0.16], 1e-6)
    assert_close(family.cdf(y, MEAN, SIGMA), np.cumsum(mass) - mass / 2, 1e-5)
    y = np.array([0.2, 0.9, 1.5])
    numerical = meerr.Family.all_scores(family, y, MEAN, SIGMA)
    assert_close(family.all_scores(y, MEAN, SIGMA), numerical, 1e-5)


@pytest.mark.parametrize("name", SCIPY)
def test_distribution_agrees_with_scipy(name):
    family, distribution = FAMILIES[name](), SCIPY[name]
    y = np.array([0.0, 1.0] if family.discrete else [0.2, 0.9, 2.0])
    expected = distribution.logpmf(y) if family.discrete else distribution.logpdf(y)
    assert_close(family.logpdf(y, MEAN, SIGMA), expected)
    assert_close(family.cdf(y, MEAN, SIGMA), distribution.cdf(y))
    assert_close(family.variance(MEAN, SIGMA), distribution.var())
    numerical = meerr.Family.scores(family, y, MEAN, SIGMA)
    for own, other in zip(family.scores(y, MEAN, SIGMA), numerical):
        assert_close(own + 0 * y, other, 1e-6)

    stable = family.stabilize(MEAN, SIGMA)[0]
    points, weights = family.outcomes(stable, stable, SIGMA, 1.05)
    mass = weights * np.exp(family.logpdf(points, MEAN, SIGMA))
    assert_close([mass.sum(), mass @ points], [1, 0.7], 1e-4)


@pytest.mark.parametrize("sd", [0, 1e-3])
@pytest.mark.parametrize(
    ("name", "family"),
    [
        ("binomial", sm.families.Binomial()),
        ("binomial", sm.families.Binomial(LINKS.Probit())),
        ("binomial", sm.families.Binomial(LINKS.CLogLog())),
        ("poisson", sm.families.Poisson()),
        ("gamma", sm.families.Gamma(LINKS.Log())),
    ],
)
def test_without_error_the_fit_is_a_glm(name, family, sd):
    data = outcomes(name, 400)
    offset = 0.1 * data["k"]
    glm = smf.glm("y ~ W + age", data, family=family, offset=offset).fit(cov_type="HC0")
    formula = f"y ~ X + age + offset(0.1 * k) | W ~ X + N(0, {sd})"
    results = meerr.eiv(formula, data, family=family).fit(cov_type="HC0")
    assert_close(results.params[:3] / glm.bse.to_numpy(), glm.tvalues, 0.005)
    np.testing.assert_allclose(results.bse[:3], glm.bse, rtol=0.01)
    assert_close(results.fittedvalues, glm.fittedvalues, 2e-3)


@pytest.mark.parametrize("name", ["binomial", "poisson", "gamma", "t"])
def test_family_is_unbiased_and_its_intervals_cover(name):
    results, new = (
        fit("y ~ X" + ERROR, outcomes(name, 2000), family=name),
        outcomes(name, 5000, 1),
    )
    assert_within_errors(results, {"Intercept": 0.2, "X": 0.6})
    assert results.predict(new).mean() == pytest.approx(new["y"].mean(), abs=0.08)
    family = FAMILIES[name]()
    for shape in ("constant", "adaptive", "set"):
        pieces = results.calibrate(0.1, shape=shape).predict_set(new)
        # The sd of coverage, over training and test rows, is 0.008.
        assert 0.875 < coverage(pieces, new["y"]) < (1.01 if family.discrete else 0.925)
        assert pieces.stack().between(*family.support).all()
        assert not family.discrete or (pieces == pieces.round()).all(axis=None)


def test_very_skewed_gamma(data):
    data["y"] = np.random.default_rng(1).gamma(0.25, 4 * np.exp(0.5 * data["x"]))
    assert_within_errors(
        fit("y ~ X" + ERROR, data, family="gamma"), {"X": 0.5, "sigma": 2}
    )


@pytest.mark.parametrize(
    "family",
    [
        sm.families.Poisson(LINKS.Identity()),
        sm.families.Gamma(),
        sm.families.Gamma(LINKS.Identity(), check_link=False),
    ],
)
def test_link_that_leaves_the_support_beyond_the_data(family):
    rng = np.random.default_rng(0)
    x = rng.uniform(-2, 2, 1000)
    mean = family.link.inverse(5 + 2 * x)
    y = (
        rng.poisson(mean)
        if isinstance(family, sm.families.Poisson)
        else rng.gamma(4, mean / 4)
    )
    with warned("impossible mean"):
        results = fit("y ~ X" + ERROR, {"y": y, "W": rng.normal(x, 0.4)}, family=family)
    assert_within_errors(results, {"Intercept": 5, "X": 2})


def test_diabetes_fits_with_three_readings():
    bp = meerr.datasets.load("nhanes_bp")
    formula = "diabetes ~ X + age + bmi | sbp1 + sbp2 + sbp3 ~ X + N(0, σ_U)"
    results = fit(formula, bp, family="binomial")
    # The mean reading is 99% reliable, so the correction is slight.
    plain = smf.logit("diabetes ~ I((sbp1 + sbp2 + sbp3) / 3) + age + bmi", bp).fit(
        disp=0
    )
    assert results.converged
    assert_close(results.tvalues[:4], plain.params.to_numpy() / results.bse[:4], 0.1)


@pytest.mark.parametrize(
    ("term", "y"), [("X", "W > 0"), ("gender[T.m]", "gender == 'm' or y > 3")]
)
def test_separation_is_named(data, term, y):
    with refused("Separation", term):
        fit("y ~ X + gender" + ERROR, data.assign(y=data.eval(y)), family="binomial")


def test_shortest_is_refused_for_a_discrete_outcome():
    results = fit("y ~ X" + ERROR, outcomes("poisson", 200), family="poisson")
    with refused("'shortest'", "poisson", "predict_set"):
        results.calibrate(shape="shortest")


def test_a_users_family_needs_only_five_methods(data):
    class Normal(meerr.Family):
        def logpdf(self, y, mean, sigma):
            return stats.norm.logpdf(y, mean, sigma)

        def cdf(self, y, mean, sigma):
            return stats.norm.cdf(y, mean, sigma)

        def variance(self, mean, sigma):
            return sigma**2

        def stabilize(self, mean, sigma):
            return mean / sigma

        def restore(self, stable, sigma):
            return stable * sigma

    own, built_in = (
        fit("y ~ poly(X, 2)" + ERROR, data, family=f) for f in (Normal(), "gaussian")
    )
    assert_close(own.params, built_in.params, 1e-3)
    assert_close(own.predict_interval(), built_in.predict_interval(), 2e-3)


def test_statsmodels_alpha_is_held(tmp_path):
    data = line().assign(
        y=lambda d: rng().negative_binomial(2, 2 / (2 + np.exp(d["x"])))
    )
    family = sm.families.NegativeBinomial(alpha=0.25)
    results = fit("y ~ X" + EXACT, data, "naive", family=family)
    assert_close(
        results.params, smf.glm("y ~ W", data, family=family).fit().params, 1e-5
    )
    results.save(tmp_path / "fit")
    assert str(meerr.load(tmp_path / "fit").summary()) == str(results.summary())


def test_negative_binomial_without_error_is_statsmodels():
    data = line()
    data["y"] = rng().negative_binomial(2, 2 / (2 + np.exp(1 + data["W"] / 2)))
    theirs = smf.negativebinomial("y ~ W", data).fit(disp=False)
    ours = fit("y ~ X" + EXACT, data, family="negativebinomial")
    assert_close(ours.params, theirs.params, 1e-3)
    assert isinstance(ours.predict_set(data[:2]), pd.DataFrame)
