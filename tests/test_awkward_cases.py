"""Inputs that invite a silent wrong number, each against an independent value."""

import io
import json
import zipfile

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from scipy import special

import meerr
from meerr import resources
from meerr.errors import collecting_warnings
from tests.helpers import (
    ERROR,
    EXACT,
    assert_close,
    assert_within_errors,
    fit,
    line,
    quietly,
    refused,
    rng,
    warned,
)

CALIBRATION = "regression_calibration"
NOISY = " | W ~ X + N(0, 1)"


def notes(results):
    return " ".join(results.summary().notes)


def lifetimes(x, seed=1, slope=0.4):
    return rng(seed).exponential(np.exp(-slope * x))


@pytest.mark.parametrize("method", [CALIBRATION, "auto"])
@pytest.mark.parametrize("strata", [2, 600])
def test_model_of_x_sees_the_strata(method, strata):
    g = np.arange(12_000) % strata
    x = rng().normal(2 * (g % 2))
    data = {"t": lifetimes(x), "e": 1, "g": g, "W": rng(2).normal(x)}
    results = fit("Surv(t, e) ~ X + strata(g)" + NOISY, data, method, family="cox")
    assert results.params["X"] == pytest.approx(0.4, abs=0.045)


def test_model_of_x_sees_the_entry_time():
    entry = rng().uniform(0, 6, 12_000)
    x = rng(3).normal(entry - 3)
    data = {"a": entry, "b": entry + lifetimes(x) / 5, "e": 1, "W": rng(2).normal(x)}
    results = fit("Surv(a, b, e) ~ X" + NOISY, data, CALIBRATION, family="cox")
    assert results.params["X"] == pytest.approx(0.4, abs=0.045)


def test_model_of_x_sees_a_column_inside_a_term_and_the_trials():
    z = rng().normal(size=20_000)
    x = rng(1).normal(2 * z)
    trials = np.round(np.exp(2 + z / 2)) + 1
    yes = rng(4).binomial(trials.astype(int), special.expit(0.2 * x))
    data = {"y": rng(3).normal(x + z), "z": z, "W": rng(2).normal(x)}
    data |= {"yes": yes, "no": trials - yes}
    assert_within_errors(
        fit("y ~ I(X + z)" + NOISY, data, CALIBRATION), {"I(X + z)": 1}
    )
    counts = fit("cbind(yes, no) ~ X" + NOISY, data, CALIBRATION, family="binomial")
    assert_within_errors(counts, {"Intercept": 0, "X": 0.2})


def test_demings_sigma_has_no_floor_that_precise_data_reach():
    x = rng().uniform(20, 400, 100)
    y, w = rng(1).normal(x, 0.1, (2, 100))
    results = fit("y ~ X | W ~ X + N(0, 1*sigma)", {"y": y, "W": w})
    assert results.params["sigma"] == pytest.approx(np.std(y - w) / 2**0.5, rel=0.05)
    assert results.calibrate().zeta == pytest.approx(1.96 * np.std(y - w), rel=0.1)


def test_domain_with_too_few_clusters_is_refused():
    data = line().assign(psu=np.arange(400) // 10)
    with refused("too few clusters", "lie in 1 of them"):
        meerr.eiv("y ~ X" + ERROR, data, cluster="psu", subset=data["psu"] == 3)


def test_event_coding_is_read_from_the_whole_column():
    data = line().assign(t=lambda d: lifetimes(d["x"]), status=1 + np.arange(400) % 2)
    formula = "Surv(t, status) ~ X" + EXACT
    with refused("codes an event as 2", "have none"):
        meerr.eiv(formula, data, family="cox", subset=data["status"] == 1)
    dead = fit(formula, data, "naive", family="cox", subset=data["status"] == 2)
    assert_close(dead.params, smf.phreg("t ~ W", data[1::2]).fit().params, 1e-5)


@pytest.mark.parametrize("method", ["auto", "naive", CALIBRATION])
def test_mean_outside_its_range_is_warned_of(method):
    data = line().assign(y=lambda d: rng().binomial(1, special.expit(2 * d["x"])))
    data.loc[0, ["W", "y"]] = 4.5, 1
    family = sm.families.Binomial(sm.families.links.Log())
    messages = []
    with collecting_warnings(messages):
        fit("y ~ X" + EXACT, data, method, family=family)
    assert any("impossible mean" in message for message in messages)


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


def test_exposure_needs_the_log_link():
    with refused("exposure=", "log link", "offset="):
        meerr.eiv("y ~ X" + ERROR, line().assign(t=2.0), exposure="t")


@pytest.mark.parametrize(
    ("error", "model", "options", "words"),
    [
        (" | W ~ X + t(0, 0.4)", {}, {}, "the error's distribution"),
        (ERROR, {"working_model": "normal"}, {}, "working_model="),
        (ERROR, {"known": {"sigma": 0.8}}, {}, "a known sigma"),
        (ERROR, {"sigma_formula": "a"}, {}, "sigma_formula="),
        (ERROR, {}, {"draws": 10}, "draws="),
    ],
)
def test_argument_that_takes_no_effect_is_named(error, model, options, words):
    results = meerr.eiv("y ~ X" + error, line(), **model).fit(CALIBRATION, **options)
    assert f"makes no use of {words}" in notes(results)


def test_leftover_variable_is_named_and_held_against_the_replicates():
    data, s = line(), 0.25  # noqa: F841
    data.loc[5, "W2"] += 4
    with warned("replicates put the error sd of X at 0.4.*s .your variable"):
        results = meerr.eiv("y ~ X | W + W2 ~ X + N(0, s)", data).fit()
    assert "your variable s = 0.25" in notes(results)


def test_bias_grows_as_the_stated_error_falls():
    biases = [
        quietly(f"y ~ X | W + W2 ~ X + N(0, {sd})", line())
        .diagnostics()
        .loc["error size", "bias"]
        for sd in (0.2, 0.1, 0.01, 0)
    ]
    assert 1 < biases[0] < biases[1] < biases[2] <= biases[3] * 1.001


@pytest.mark.parametrize("gap", [25, 45, 400])
def test_cox_does_not_feel_the_distance_between_strata(gap):
    data = line().assign(
        t=lambda d: lifetimes(d["x"], slope=1), e=1, s=np.arange(400) % 2
    )
    near, far = (
        fit("Surv(t, e) ~ X + strata(s)" + EXACT, rows, "naive", family="cox")
        for rows in (data, data.assign(W=data["W"] + gap * data["s"]))
    )
    assert_close(near.tidy(), far.tidy(), 1e-6)


def test_standard_error_across_a_step_is_the_bootstraps():
    data = line(500)
    data["y"] = rng(1).normal(data["x"] > 0.3, 0.5)

    def step(rows, cut=0.3):
        return fit(f"y ~ I(X > {cut}) | W + W2 ~ X + N(0, s)", rows, CALIBRATION)

    draws = [
        step(data.sample(frac=1, replace=True, random_state=k)).params.iloc[1]
        for k in range(40)
    ]
    for cut in (0.29, 0.3, 0.31):
        assert step(data, cut).bse.iloc[1] == pytest.approx(np.std(draws), rel=0.3)


def test_simex_without_error_has_the_naive_sandwich():
    data = line().assign(y=lambda d: rng().binomial(1, special.expit(3 * d["x"])))
    model = meerr.eiv(
        "y ~ X" + EXACT, data, family=sm.families.Binomial(sm.families.links.CLogLog())
    )
    assert_close(model.fit("simex", draws=2).bse, model.fit("naive").bse, 1e-4)


def test_zero_from_a_transport_file_is_zero():
    data = line().assign(w=lambda d: np.exp(d["W"]))
    data.loc[:4, "w"] = 5.397605346934028e-79
    with warned("SAS transport"), refused("log(w)", "rows 0, 1, 2, 3, 4"):
        meerr.eiv("y ~ X | log(w) ~ X + N(0, 0.4)", data)


@pytest.mark.parametrize(
    ("column", "code"), [("W", 9999), ("y", -99), ("a", 777), ("W", 61.5)]
)
def test_codes_for_missing_values_are_named(column, code):
    data, messages = line(1500), []
    data.loc[[3, 30, 300], column] = code
    with collecting_warnings(messages):
        fit("y ~ X + a" + ERROR, data, "naive")
    assert any(f"{column!r} is '{code}' in rows 3, 30, 300" in m for m in messages)


def test_value_label_on_a_number_is_refused():
    ages = pd.DataFrame({"age": 20 + np.arange(400) % 61})
    file = io.BytesIO()
    ages.to_stata(file, value_labels={"age": {80: "80 and over"}}, write_index=False)
    data = line().assign(age=pd.read_stata(io.BytesIO(file.getvalue()))["age"])
    with refused("'80 and over'", "convert_categoricals=False"):
        meerr.eiv("y ~ X + age" + ERROR, data)


@pytest.mark.parametrize("rows", [[7], [7, 70, 170]])
def test_gross_replicates_are_named(rows):
    data, messages = line(), []
    data.loc[rows, "W2"] += 11
    with collecting_warnings(messages):
        fit("y ~ X | W + W2 ~ X + N(0, s)", data, CALIBRATION)
    assert any(
        "grossly in row" in m and ", ".join(map(str, rows)) in m for m in messages
    )


def test_stray_spelling_of_a_level_is_named():
    data = line()
    data.loc[9, "g"] = "**p**"
    with warned(r"'\*\*p\*\*' only in row 9.*If it means 'p'"):
        fit("y ~ X + g" + ERROR, data, "naive")


def test_naive_column_is_the_naive_fit():
    data = line().assign(y=lambda d: rng().binomial(1, special.expit(3 * d["x"])))
    model = meerr.eiv(
        "y ~ I(X > 0 & X <= 0.1) + I(X > 0.1)" + ERROR, data, family="binomial"
    )
    with collecting_warnings([]):
        shown = model.fit(CALIBRATION).summary().tables[2]["naive"]
    assert_close(shown, model.fit("naive").params)


def test_scaled_latent_variable_says_whose_sd_it_counts_in():
    data = line(2000)
    remedy = notes(fit("y ~ scale(X)" + ERROR, data, "moments")).rpartition("write ")[
        2
    ][:-1]
    assert_within_errors(
        fit(f"y ~ {remedy}" + ERROR, data, "moments"), {remedy: 2 * data["x"].std()}
    )


@pytest.mark.parametrize("kind", [int, float, "Int64", "boolean"])
def test_subset_of_zeros_and_ones_is_a_mask(kind):
    data = line()
    mask = data["a"] > 0
    assert meerr.eiv("y ~ X" + ERROR, data, subset=mask.astype(kind)).nobs == mask.sum()


def test_counts_may_be_off_by_round_off():
    m = rng().integers(20, 60, 400)
    yes = rng(1).binomial(m, 0.4)
    data = line().assign(p=yes / m, m=m, yes=yes)
    a, b = (
        fit(f"cbind({counts}) ~ X" + ERROR, data, "naive", family="binomial").params
        for counts in ("p*m, (1-p)*m", "yes, m - yes")
    )
    assert a.equals(b)


def test_text_may_be_arrows_string_view():
    data = line()
    table = pa.table(
        {**data[["y", "W"]], "g": pa.array(data["g"].tolist(), pa.string_view())}
    )
    expected = fit("y ~ X + g" + ERROR, data, "naive").params
    for rows in table, table.to_pandas(types_mapper=pd.ArrowDtype):
        assert fit("y ~ X + g" + ERROR, rows, "naive").params.equals(expected)


def test_high_power_of_a_sum_counts_its_distinct_terms():
    data = line().join(pd.DataFrame(rng(1).normal(size=(400, 6))).add_prefix("z"))
    model = meerr.eiv("y ~ X + (z0 + z1 + z2 + z3 + z4 + z5)^6" + ERROR, data)
    assert len(model.exog_names) == 65


@pytest.mark.parametrize("family", ["binomial", "poisson"])
def test_vast_counts_go_to_the_corrected_score(family):
    data = line(100)
    m = rng(1).integers(1000, 590_000, 100)
    data["yes"] = rng(2).binomial(m, special.expit(data["x"] / 2))
    data["no"], data["count"] = (
        m - data["yes"],
        rng(2).poisson(1e6 * np.exp(data["x"] / 2)),
    )
    outcome = "cbind(yes, no)" if family == "binomial" else "count"
    results = fit(f"{outcome} ~ X" + ERROR, data, family=family)
    assert results.method == "moments"
    assert_within_errors(results, {"X": 0.5})


def test_sizes_are_refused_before_any_work(monkeypatch, tmp_path):
    wide = line(30_000).assign(
        id=lambda d: "p" + d.index.astype(str), k=lambda d: d.index % 100
    )
    with refused("30,000 levels"):
        meerr.eiv("y ~ X + id" + ERROR, wide)
    model = meerr.eiv("y ~ X + C(k)" + ERROR, wide)
    with refused("draws", "to 20,000"):
        model.fit("simex", draws=10**9)
    with zipfile.ZipFile(tmp_path / "fit", "w", zipfile.ZIP_DEFLATED) as file:
        file.writestr(
            "meerr.json", json.dumps({"format": 2, "index": [[]] * 4_000_000})
        )
    with refused("header is far larger"):
        meerr.load(tmp_path / "fit")
    monkeypatch.setattr(resources, "available_memory", lambda: 1e8)
    for method in (CALIBRATION, "naive", "moments", "simex", "semiparametric"):
        with refused("GB of memory"):
            model.fit(method)
