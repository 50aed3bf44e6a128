"""What the naive and the direct fit have in common."""

import numpy as np
import pytest
from scipy import stats

from tests.helpers import (
    ERROR,
    FORMULA,
    fit,
    normal_line,
    refused,
)


@pytest.mark.parametrize("method", ["naive", "direct"])
def test_symmetric_residuals_leave_the_quantiles_variance(method):
    rule = fit("y ~ X" + ERROR, normal_line(20_000), method).calibrate(0.1)
    sd, z = np.sqrt(0.25 + 0.64 / 1.16), stats.norm.isf(0.05)
    assert rule.variance == pytest.approx(
        0.09 * (sd / (2 * stats.norm.pdf(z))) ** 2, rel=0.25
    )


def test_skewed_residuals_give_the_variance_seen_in_simulation():
    rules = []
    for seed in range(150):
        data = normal_line(400, seed)
        data["y"] = data["W"] + np.random.default_rng([seed, 1]).gamma(3, size=400)
        rules.append(fit("y ~ X" + ERROR, data, "naive").calibrate(0.2))
    spread = np.std([rule.zeta for rule in rules])
    assert np.mean([rule.bse for rule in rules]) == pytest.approx(spread, rel=0.2)


@pytest.mark.parametrize("method", ["naive", "direct"])
def test_what_needs_the_error_model_is_refused(data, method):
    results = fit(FORMULA, data, method)
    assert "does not correct" in str(results.summary())
    with refused("'adaptive'", "semiparametric"):
        results.calibrate(shape="adaptive")
    with refused("predict_latent", "semiparametric"):
        results.predict_latent()
