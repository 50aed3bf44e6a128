"""The distribution of X from validated rows, and the two-phase fits that use it."""

import numpy as np
import pandas as pd
import pytest

from tests.helpers import assert_close, fit, quietly, rng

X = rng().normal(size=3000)
DATA = pd.DataFrame(
    {
        "y": rng(1).normal(2 * np.maximum(X, 0), 0.5),
        "w": rng(2).normal(0.5 + X, 0.4),
        "true": np.where(np.arange(3000) < 900, X, np.nan),
        "z": rng(3).normal(size=3000),
    }
)


@pytest.mark.parametrize("part", ["X + N(0, s)", "proxy(X)"])
def test_quartiles_do_not_come_from_a_wrong_error_model(part):
    results = quietly(f"y ~ qcut(X, 4) | w ~ {part}", DATA, validation="true")
    means = DATA["y"].groupby(pd.qcut(X, 4), observed=True).mean().to_numpy()
    gaps = results.params.to_numpy()[1:4] - (means[1:] - means[0])
    assert results.method == "two_phase"
    assert np.all(np.abs(gaps) < 3 * results.bse.to_numpy()[1:4])
    table = results.latent_distribution().quantile([0.25, 0.5, 0.75])
    gaps = table["estimate"] - np.quantile(X, [0.25, 0.5, 0.75])
    assert np.all(gaps.abs() < 3 * table["se"])
    assert table["se"].max() < 0.06


def test_origin_of_a_covariate_moves_no_slope():
    data = DATA[500:1000].assign(true=DATA["true"][:650])
    formula = "Y ~ y + z | w ~ proxy(Y)"
    near = fit(formula, data, validation="true")
    far = fit(formula, data.eval("z = z + 2000"), validation="true")
    assert_close(near.params[["y", "z"]], far.params[["y", "z"]], 1e-6)


def test_skewed_proxy_is_never_much_worse_than_the_validated_rows():
    ratios = []
    for seed in range(12):
        draw = rng(seed)
        x, z = draw.normal(size=(2, 800))
        data = pd.DataFrame({"z": z, "k": draw.poisson(np.exp(0.5 * x + 0.3 * z))})
        data["w"] = np.exp(draw.normal(x, 0.45))
        data["true"] = np.where(draw.random(800) < 0.35, x, np.nan)
        exact = "k ~ X + z | true ~ X + N(0, 0)"
        alone = fit(exact, data.dropna(), "moments", family="poisson")
        both = fit(
            "k ~ X + z | w ~ proxy(X)", data, family="poisson", validation="true"
        )
        ratios.append(both.bse["X"] / alone.bse["X"])
        assert abs(both.params["X"] - 0.5) < 3.5 * both.bse["X"]
    assert np.mean(ratios) < 1
    assert max(ratios) < 1.5


def test_census_still_has_the_variance_of_its_second_phase():
    data = DATA.assign(population=3000)
    formula = "y ~ X | w ~ proxy(X)"
    census = fit(formula, data, validation="true", fpc="population")
    sample = fit(formula, data, validation="true")
    assert 0.3 * sample.bse["X"] < census.bse["X"] < sample.bse["X"]
