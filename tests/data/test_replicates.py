"""Replicate weights, against sums of squares made by hand."""

import numpy as np
import pandas as pd
import pytest

import meerr

EXACT = "y ~ X | w ~ X + N(0, 0)"
SIZES = np.array([2, 3, 4, 2, 3])  # clusters in each stratum
RSCALES = np.repeat(1 - 1 / SIZES, SIZES)


@pytest.fixture
def data():
    rng = np.random.default_rng(0)
    home = np.repeat(np.arange(5), SIZES)
    psu = np.repeat(np.arange(14), 15)
    w, noise = rng.normal(size=(2, 210))
    table = pd.DataFrame({"h": home[psu], "psu": psu, "w": w, "y": w + noise})
    table["wt"] = rng.uniform(1, 3, 210)
    for k in range(14):
        factors = np.where(table.h == home[k], 1 / RSCALES[k], 1) * (psu != k)
        table[f"rep{k + 1}"] = table.wt * factors
    return table


def by_hand(data, scales):
    design = np.column_stack([np.ones(len(data)), data.w])
    weighted = [design.T * data[f"rep{k + 1}"].to_numpy() for k in range(14)]
    slopes = np.array([np.linalg.solve(a @ design, a @ data.y)[1] for a in weighted])
    return np.sqrt(np.sum(scales * (slopes - slopes.mean()) ** 2))


def fit(data, kind="JK2", pattern="rep[0-9]+", **options):
    design = {"replicate_weights": pattern, "replicate_type": kind, **options}
    return meerr.eiv(EXACT, data, weights="wt", **design).fit("naive")


@pytest.mark.parametrize("pattern", ["rep[1-9]", "^rep", "rep[[:digit:]]+"])
def test_a_pattern_is_found_anywhere_in_a_name(data, pattern):
    results = fit(data, pattern=pattern)
    assert results.bse["X"] == pytest.approx(by_hand(data, 1))
    assert "14, JK2" in str(results.summary())


def test_a_stray_match_is_named(data):
    with pytest.warns(meerr.MeerrWarning, match="'rep1_flag', left out"):
        assert fit(data.assign(rep1_flag=1)).bse["X"] == pytest.approx(by_hand(data, 1))
    with pytest.warns(meerr.MeerrWarning, match="'report'.*all 15 are used"):
        fit(data.assign(report=1), pattern="rep")
    with pytest.warns(meerr.MeerrWarning, match="which is weights="):
        fit(data, pattern="wt|rep.*")


@pytest.mark.parametrize(
    ("kind", "options", "scales"),
    [
        ("JKn", {}, RSCALES),
        ("JKn", {"replicate_rscales": RSCALES[::-1]}, RSCALES[::-1]),
        ("ACS", {}, 4 / 14),
        ("bootstrap", {"replicate_scale": 0.3}, 0.3),
        ("other", {"replicate_scale": 2, "replicate_rscales": 0.4}, 0.8),
    ],
)
def test_scales_are_used_and_saved(data, tmp_path, kind, options, scales):
    results = fit(data, kind, **options)
    results.save(tmp_path / "fit")
    for each in results, meerr.load(tmp_path / "fit").model.fit("naive"):
        assert each.bse["X"] == pytest.approx(by_hand(data, scales))


def test_negative_weights(data):
    data.loc[[20, 100], "rep3"] = -4.0
    assert fit(data).bse["X"] == pytest.approx(by_hand(data, 1))


def test_scales_that_cannot_be_used(data):
    with pytest.raises(meerr.MeerrError, match="needs replicate_rscales="):
        fit(data.assign(rep2=data.rep2 * np.linspace(0.9, 1.1, 210)), "JKn")
    with pytest.raises(meerr.MeerrError, match="3 numbers, for 14"):
        fit(data, "JKn", replicate_rscales=[1, 1, 1])
    with pytest.raises(meerr.MeerrError, match="one number above 0"):
        fit(data, "JK1", replicate_scale=-1)
    with pytest.warns(meerr.MeerrWarning, match="replicate_scale= is not used"):
        fit(data, "ACS", replicate_scale=1)


def test_a_lone_cluster_that_is_its_whole_stratum_adds_no_variance(data):
    data = data[data.psu > 0].assign(size=lambda d: np.where(d.h == 0, 1, 10))
    design = {"cluster": "psu", "strata": "h", "fpc": "size"}
    x = np.column_stack([np.ones(len(data)), data.w])
    rows = np.linalg.pinv(x)[1] * (data.y - x @ np.linalg.pinv(x) @ data.y)
    totals = rows.groupby([data.h, data.psu]).sum().groupby("h")
    variance = (totals.var() * totals.size() * (1 - totals.size() / 10)).sum()
    results = meerr.eiv(EXACT, data, **design).fit("naive")
    assert results.bse["X"] == pytest.approx(np.sqrt(variance))
