"""A prevalence near the rate of false positives."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import special, stats

import meerr
from tests.helpers import (
    assert_close,
    quietly,
    refused,
)

STATED = "P ~ 1 | g ~ misclassified(P, sensitivity=0.8, specificity=0.95)"


def survey(k, n=1000):
    return pd.DataFrame({"g": np.repeat([1, 0], [k, n - k])})


def exact(k, alpha=0.05):
    limits = stats.binomtest(k, 1000).proportion_ci(1 - alpha)
    return np.clip((np.array(limits) - 0.05) / 0.75, 0, 1)


@pytest.mark.parametrize("k", [52, 60, 400, 798])
def test_limits_are_clopper_and_pearsons(k):
    results = meerr.eiv(STATED, survey(k), family="binomial").fit()
    assert_close(special.expit(results.conf_int(0.1).iloc[0]), exact(k, 0.1))
    share, seen = (k / 1000 - 0.05) / 0.75, k / 1000
    error = np.sqrt(seen * (1 - seen) / 1000) / 0.75 / (share * (1 - share))
    assert_close(results.bse.iloc[0], error, 0.01)
    assert f"is {share:.4g}, with" in " ".join(str(results.summary()).split())
    probit = sm.families.Binomial(sm.families.links.Probit())
    limits = meerr.eiv(STATED, survey(k), family=probit).fit().conf_int().iloc[0]
    np.testing.assert_allclose(special.ndtr(limits), exact(k), atol=1e-8)


@pytest.mark.parametrize("k", [45, 50, 810])
def test_estimate_on_its_bound_has_limits_and_no_standard_error(k, tmp_path):
    with pytest.warns(meerr.MeerrWarning, match="on its bound"):
        results = meerr.eiv(STATED, survey(k), family="binomial").fit()
    results.save(tmp_path / "fit")
    for each in results, meerr.load(tmp_path / "fit"):
        assert each.bse.isna().all()
        assert_close(special.expit(each.conf_int().iloc[0]), exact(k))
        assert each.summary()


def test_no_positive_at_all():
    results = quietly(STATED.replace("0.95", "1"), survey(0), None, family="binomial")
    upper = special.expit(results.conf_int().iloc[0, 1])
    assert_close(upper, (1 - 0.025**0.001) / 0.8)
    assert results.summary()
    with refused("smaller rates of error"):
        meerr.eiv(STATED, survey(0), family="binomial").fit()


def test_a_small_panel_cannot_rule_out_zero():
    true = np.repeat([1, 0], [37, 30])
    panel = pd.DataFrame({"true": true, "g": true * (np.arange(67) < 25)})
    options = {"external": panel, "validation": "true", "family": "binomial"}
    results = meerr.eiv(
        "P ~ 1 | g ~ misclassified(P)", survey(50, 3330), **options
    ).fit()
    lower, upper = special.expit(results.conf_int().iloc[0])
    assert lower == 0
    assert 0.03 < upper < 0.04  # 0.0197 / 0.502, were both at their limits
    share = results.latent_distribution()["estimate"].iloc[-1]
    assert share == pytest.approx(special.expit(results.params.iloc[0]), abs=1e-4)


def test_clusters_widen_the_limits():
    data = survey(200).assign(town=np.arange(1000) // 10)
    results = meerr.eiv(STATED, data, family="binomial", cluster="town").fit()
    towns = (np.array(stats.binomtest(20, 100).proportion_ci()) - 0.05) / 0.75
    np.testing.assert_allclose(special.expit(results.conf_int().iloc[0]), towns, 0.02)


@pytest.mark.parametrize(("positives", "upper"), [(52, 0.0235), (45, 0.013)])
def test_a_predicted_share_has_the_shares_own_limits(positives, upper):
    data = pd.DataFrame({"g": (np.arange(1000) < positives) * 1})
    formula = "P ~ 1 | g ~ misclassified(P, sensitivity=0.8, specificity=0.95)"
    found = quietly(formula, data, family="binomial").get_prediction(data[:1])
    assert_close(found.conf_int(), [[0, upper]], 3e-4)
    seen = positives / 1000
    assert_close(found.se_mean, np.sqrt(seen * (1 - seen) / 1000) / 0.75, 1e-4)


@pytest.mark.parametrize(("positives", "level"), [(10, 1), (950, 0)])
def test_the_level_that_is_read_too_seldom_is_named(positives, level):
    with refused(f"leave {level} of P"):
        meerr.eiv(STATED, survey(positives), family="binomial").fit()
