"""Variances and the first stage, against refits and closed forms.

The jackknife's groups also serve as the sandwich's clusters, so that the two share
their noise and can be compared closely.
"""

from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

from benchmarks.designs import DESIGNS
from meerr.core.influence import Influence
from meerr.core.observations import Sampling
from meerr.inference.covariance import variance_df
from meerr.intervals.request import Request
from meerr.intervals.shapes import Constant
from meerr.results import analysis_of
from tests.helpers import (
    ERROR,
    fit,
    jackknife,
    line,
    normal_line,
    quietly,
    rng,
)

GROUPS = 12


@pytest.mark.parametrize(
    "name",
    [
        "1 to 3 replicates",
        "a quarter validated",
        "systematic error",
        "instrument",
        "gamma",
    ],
)
def test_covariance_is_the_jackknifes(name):
    scenario = DESIGNS[name][0]
    scenario = replace(
        scenario, options={**scenario.options, "working_model": "normal"}
    )
    data, group = scenario.draw(2400), np.arange(2400) % GROUPS
    results = scenario.model(data).fit(cov_type="cluster", cov_kwds={"groups": group})
    refits = np.array(
        [
            quietly(scenario.formula, data[group != k], **scenario.options).params
            for k in range(GROUPS)
        ]
    )
    expected = (GROUPS - 1) * np.cov(refits.T, ddof=0)
    units = np.sqrt(np.outer(np.diag(expected), np.diag(expected)))
    assert np.abs((results.cov_params() - expected) / units).max(axis=None) < 0.2


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"shape": "adaptive"},
        {"error_sd": 0.2},
        {"side": "upper"},
    ],
    ids=str,
)
def test_variance_of_zeta_is_the_jackknifes(options):
    # One limit, or a width that is not constant, makes the regions' own movement count.
    data = line(2400)

    def rule(rows, **more):
        results = quietly(
            "y ~ X + I(X^2)" + ERROR, rows, working_model="normal", **more
        )
        return results.calibrate(0.1, calibration="efficient", **options)

    expected = jackknife(lambda rows: rule(rows).zeta, data, GROUPS)
    own = rule(data, cluster=np.arange(2400) % GROUPS)
    # The adaptive threshold hardly varies at all.
    assert own.bse == pytest.approx(expected, rel=0.05, abs=2e-4)


def test_zetas_limits_are_no_narrower_than_the_jackknifes_in_a_small_sample():
    def threshold(rows):
        results = quietly(
            "y ~ X" + ERROR, rows, "semiparametric", working_model="normal"
        )
        return (
            analysis_of(results)
            .fit.predictor.efficient(Request(0.1, Constant()))
            .threshold
        )

    data = normal_line(40)
    whole = threshold(data)
    others = [threshold(data.drop(index=k)) for k in data.index]
    roots = np.array([each.zeta - each.allowance for each in others])
    size = np.linalg.norm(whole.influence.rows) / 39
    assert 1 < size / np.linalg.norm(roots - roots.mean()) < 1.5


@pytest.mark.parametrize(("name", "kurtosis"), [("normal", 3), ("laplace", 6)])
def test_degrees_of_freedom_of_a_variance(name, kurtosis):
    n = 200_000
    influence = Influence.of_rows(getattr(rng(), name)(size=n))
    df = variance_df(influence, Sampling.simple(n))
    assert df == pytest.approx(2 * n / (kurtosis - 1), rel=0.05)


def test_coverage_check_allows_for_the_estimates():
    # For a normal line, the check compares the share within 1.645 fitted sds with 0.9.
    # Estimating the sd takes 2 (z phi(z))^2 off that share's variance of 0.09.
    z = stats.norm.isf(0.05)
    variance = 0.09 - 2 * (z * stats.norm.pdf(z)) ** 2
    ratios = []
    for seed in range(6):
        results = fit(
            "y ~ X" + ERROR,
            normal_line(5000, seed),
            "semiparametric",
            working_model="normal",
        )
        rule = analysis_of(results).fit.predictor.efficient(Request(0.1, Constant()))
        check = rule.check
        gap = abs(check.observed - check.expected) - 0.5 / 5000
        ratios.append(gap / stats.norm.isf(check.pvalue / 2) / np.sqrt(variance / 5000))
    assert np.median(ratios) == pytest.approx(1, abs=0.1)


def test_conformal_variance_is_that_of_half_the_rows():
    results = fit("y ~ X" + ERROR, normal_line(40_000), "naive")
    sd, z = np.sqrt(0.25 + 0.64 / 1.16), stats.norm.isf(0.05)
    whole = 0.09 * (sd / (2 * stats.norm.pdf(z))) ** 2
    assert results.calibrate(0.1, calibration="conformal").variance == pytest.approx(
        2 * whole, rel=0.25
    )


def test_one_limits_variance_allows_for_the_fitted_center():
    # The limit is a quantile less a mean, so its variance is a quantile's less sd^2.
    results = fit("y ~ X" + ERROR, normal_line(40_000), "naive")
    sd, z = np.sqrt(0.25 + 0.64 / 1.16), stats.norm.isf(0.3)
    expected = sd**2 * (0.21 / stats.norm.pdf(z) ** 2 - 1)
    assert results.calibrate(0.3, side="upper").variance == pytest.approx(
        expected, rel=0.2
    )
