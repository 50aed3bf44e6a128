"""The laws at one true value, against scipy, integration and differences."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, stats

from meerr.learnt.distribution import LearntDistribution
from meerr.learnt.laws import Counts, LogSkewed, Skewed
from tests.derivatives import jacobian
from tests.helpers import assert_close, rng

CHANNELS = st.tuples(*[st.floats(-0.7, 0.7)] * 4).map(np.array)
LAWS = [Skewed(3, 2), Skewed(3, 2, 1, 6), LogSkewed(1, 0.5), Counts(1, 0.5, 0)]
Y = np.array([[1.0], [2], [4], [6]])


def test_with_no_skew_they_are_scipys_distributions():
    at = np.array([0.5, np.log(1.5), 0, 0])
    size = 1 / (1.5 * 0.5) ** 2
    for law, known in [
        (Skewed(3, 2), stats.norm(4, 3)),
        (LogSkewed(1, 0.5), stats.lognorm(0.75, scale=np.exp(1.25))),
        (Counts(1, 0.5), stats.nbinom(size, size / (size + np.exp(1.25)))),
    ]:
        log = known.logpmf(Y) if law.discrete else known.logpdf(Y)
        assert_close(law.logpdf(Y, at), log)
        assert_close(law.cdf(Y, at), known.cdf(Y))
        assert_close(law.moments(at), known.stats(), 1e-4)


@pytest.mark.parametrize("law", [LAWS[0], LAWS[2]])
@given(at=CHANNELS)
def test_density_quantile_and_cdf_agree(law, at):
    ends = law.quantile(np.array([-1.0, 1.5]), at)
    area = integrate.quad(lambda y: np.exp(law.logpdf(y, at)), *ends)[0]
    assert_close(law.cdf(ends, at), stats.norm.cdf([-1, 1.5]))
    assert_close(area, stats.norm.cdf(1.5) - stats.norm.cdf(-1), 1e-6)


@pytest.mark.parametrize("law", LAWS)
@given(at=CHANNELS)
def test_scores_are_slopes_of_the_likelihood(law, at):
    def both(at):
        return law.scores(Y, np.tile(at[:, None, None], (1, len(Y), 1)))

    at = at[: len(law.channels)]
    assert_close(both(at)[1], jacobian(lambda at: both(at)[0], at), 1e-5)


def test_an_outcome_on_a_bound_has_the_mass_beyond_it():
    log = Skewed(3, 2, 1, 6).scores(Y, np.zeros((4, 4, 1)))[0][:, 0]
    assert_close(log[[0, 3]], [stats.norm.logcdf(1, 3, 2), stats.norm.logsf(6, 3, 2)])


@pytest.mark.parametrize("law", LAWS)
@pytest.mark.parametrize("level", [0.01, 0.3, 0.95])
def test_a_mixtures_quantiles_bracket_their_level(law, level):
    channels = rng().normal(size=(4, 30, 5)) * np.c_[[2, 0.4, 0.3, 0.2]][:, :, None]
    shares = rng(1).dirichlet(np.ones(5), 30)
    found = LearntDistribution(law, channels, shares).outcome(stats.norm.ppf(level))

    def cdf(y):
        return np.sum(law.cdf(y[:, None], channels) * shares, axis=1)

    step = 1 if law.discrete else 1e-3 * np.abs(found)
    upto = cdf(found if law.discrete else found + step)
    assert np.all((cdf(found - step) < level) | (found == law.floor))
    assert np.all((upto >= level) | (found == law.ceiling))


def test_counts_take_places_that_are_uniform():
    law, channels = Counts(0, 1, 0), np.zeros((2, 4000, 1))
    y = rng().negative_binomial(1, 0.5, 4000)
    z = LearntDistribution(law, channels, np.ones((4000, 1))).deviate(y)
    assert stats.kstest(z, "norm").statistic < 0.03
