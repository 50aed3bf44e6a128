"""Misclassified categories, with stated rates or validated rows."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special

import meerr
from tests.helpers import (
    assert_close,
    assert_within_errors,
    coverage,
    fit,
    refused,
    rng,
)

RATES = pd.DataFrame(0.7 * np.eye(3) + 0.1, index=[*"abc"], columns=[*"abc"])
STATED = "y ~ G + z | g ~ misclassified(G, matrix=RATES)"
TRUTH = {"G[T.b]": 0.5, "G[T.c]": 1, "z": 0.3}


def classes(n=4000, seed=0):
    draw = rng(seed)
    true, z = draw.choice(3, n, p=[0.5, 0.3, 0.2]), draw.normal(size=n)
    read = np.where(draw.random((3, n)) < 0.7, true, draw.integers(0, 3, (3, n)))
    names = np.array([*"abc"])
    data = pd.DataFrame(names[read.T], columns=["g", "g2", "g3"])
    data["true"] = pd.Series(names[true]).where(draw.random(n) < 0.2)
    return data.assign(z=z, y=0.5 * true + 0.3 * z + draw.exponential(size=n))


def labels(n=3000):
    draw = rng()
    z = draw.normal(size=n)
    true = draw.random(n) < special.expit(z)
    label = draw.random(n) < np.where(true, 0.9, 0.2)
    human = np.where(np.arange(n) < 400, true, np.nan)
    return pd.DataFrame({"z": z, "label": label * 1, "human": human})


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        (STATED, {}),
        ("y ~ G + z | g ~ misclassified(G)", {"validation": "true"}),
        ("y ~ G + z | g + g2 + g3 ~ misclassified(G)", {}),
        ("y ~ G + z | g ~ proxy(G)", {"validation": "true"}),
    ],
)
def test_category_is_corrected_predicted_and_saved(formula, options, tmp_path):
    data, new = classes(), classes(3000, 1)
    results = meerr.eiv(formula, data, **options).fit()
    assert_within_errors(results, TRUTH)
    assert abs(coverage(results.predict_interval(new, 0.1), new["y"]) - 0.9) < 0.025
    assert_close(results.predict_latent(new).sum(axis=1), 1)
    results.save(tmp_path / "fit")
    for again in meerr.load(tmp_path / "fit"), pickle.loads(pickle.dumps(results)):
        assert_close(again.predict(new[:5]), results.predict(new[:5]))
        assert_close(again.bse, results.bse)


def test_external_study_gives_the_rates():
    study = classes(5000, 2).dropna()[["g", "true"]]
    data = classes().drop(columns="true")
    results = fit(
        "y ~ G + z | g ~ misclassified(G)", data, validation="true", external=study
    )
    assert_within_errors(results, TRUTH | {"P(read b | true a)": 0.1})


def test_category_beside_a_continuous_variable():
    data, x = classes(), rng(5).normal(size=4000)
    data = data.assign(y=data["y"] + x, W=rng(6).normal(x, 0.5))
    formula = STATED.replace("G +", "G + X +") + " | W ~ X + N(0, 0.5)"
    assert_within_errors(meerr.eiv(formula, data).fit(), TRUTH | {"X": 1})


@settings(max_examples=8, derandomize=True, deadline=None)
@given(st.floats(0.75, 1), st.floats(0.7, 1))
def test_share_is_that_of_rogan_and_gladen(sensitivity, specificity):
    data = labels(500)
    rates = f"sensitivity={sensitivity}, specificity={specificity}"
    results = fit(f"P ~ 1 | label ~ misclassified(P, {rates})", data, family="binomial")
    share = (data["label"].mean() + specificity - 1) / (sensitivity + specificity - 1)
    assert_close(special.expit(results.params["Intercept"]), share, 1e-4)


def test_labels_sharpen_the_validated_rows():
    data = labels()
    formula = "P ~ z | label ~ misclassified(P)"
    results = fit(formula, data, family="binomial", validation="human")
    alone = smf.logit("human ~ z", data).fit(disp=False)
    assert results.method == "two_phase"
    assert_within_errors(results, {"z": 1, "sensitivity": 0.9, "specificity": 0.8})
    assert results.bse["z"] < alone.bse["z"]


def test_designs_that_identify_nothing_are_refused():
    data = classes(600)
    formula = "y ~ G | g ~ misclassified(G)"
    with refused("Nothing shows"):
        fit(formula, data)
    with refused("true level 'c'"):
        fit(formula, data.replace({"true": {"c": None}}), validation="true")
    with refused("No row is validated in the cell"):
        fit(formula, data, validation="true", validation_strata=data["true"].isna())
    with refused("chance above 0"):
        fit(formula, data, validation="true", validation_prob=np.arange(600) / 600)
    with refused("next to nothing"):
        rates = "sensitivity=0.5, specificity=0.51"
        fit(f"z ~ G | label ~ misclassified(G, {rates})", labels())


def test_sensitivity_varies_the_rates():
    data = labels()
    model = meerr.eiv("z ~ G | label ~ misclassified(G)", data, validation="human")
    table = meerr.studies.sensitivity(
        model, sensitivity=[1, 0.9], specificity=1, n_jobs=1
    )
    exact, worse = table.query("parameter == 'G[T.1]'")["estimate"]
    assert_close(exact, smf.ols("z ~ label", data).fit().params["label"])
    assert worse > exact


@pytest.mark.parametrize("reading", ["flag", "label", "I(label > 0)"])
@pytest.mark.parametrize("kind", [bool, int, float, "category"])
def test_matrix_may_be_a_crosstab(reading, kind, tmp_path):
    data = labels().eval("flag = label > 0")
    known = data.dropna()[["human", "label"]].astype(kind)
    table = pd.crosstab(known["human"], known["label"], normalize="index", margins=True)
    formula = f"P ~ 1 | {reading} ~ misclassified(P, matrix=table)"
    results = meerr.eiv(formula, data, family="binomial").fit()
    false, true = table.to_numpy()[:2, 1]
    share = (data["label"].mean() - false) / (true - false)
    assert_close(special.expit(results.params["Intercept"]), share, 1e-4)
    results.save(tmp_path / "fit")
    assert_close(meerr.load(tmp_path / "fit").params, results.params)


@pytest.mark.parametrize("merged", [{"c": "b"}, {"a": "b"}])
def test_class_that_is_never_read_is_fitted(merged, tmp_path):
    data = classes().replace({"g": merged})
    results = meerr.eiv(
        "y ~ G + z | g ~ misclassified(G)", data, validation="true"
    ).fit()
    assert_within_errors(results, TRUTH)
    assert "G[T.c]" in str(results.summary())
    results.save(tmp_path / "fit")
    assert_close(meerr.load(tmp_path / "fit").predict(data), results.predict(data))


def test_rare_unread_level_and_barely_validated_rater_are_questioned():
    data = classes(600)
    slip = data.assign(true=data["true"].mask(data.index == 0, "d"))
    with pytest.warns(meerr.MeerrWarning, match="'d' in only a few rows"):
        meerr.eiv("y ~ G | g ~ misclassified(G)", slip, validation="true")
    data["g2"] = data["g2"].mask(data["true"] == "c")
    with pytest.warns(meerr.MeerrWarning, match="g2 has the true level 'c'"):
        meerr.eiv("y ~ G | g + g2 ~ misclassified(G)", data, validation="true")


@pytest.mark.parametrize("term", ["C(G)", "factor(G)", "relevel(C(G), '20')"])
@pytest.mark.parametrize("reading", ["score", "code", "C(code)"])
def test_proxy_of_codes_is_as_of_text(term, reading):
    data, codes = classes(1500), {"a": 10, "b": 20, "c": 30}
    data["code"], data["gold"] = data["g"].map(codes), data["true"].map(codes)
    data["score"] = rng(3).normal(data["code"], 4)
    data["text"] = data["gold"].map("{:.0f}".format, na_action="ignore")
    formula = f"y ~ {term} + z | {reading} ~ proxy(G)"
    results = meerr.eiv(formula, data, validation="gold").fit()
    as_text = meerr.eiv(formula, data, validation="text").fit()
    assert list(results.params.index) == list(as_text.params.index)
    assert_within_errors(results, {f"{term}[T.30]": 0.5 if "20" in term else 1})
    assert (abs(results.params - as_text.params) < results.bse).all()
    assert np.isfinite(results.predict(data[:5])).all()


def test_a_panel_with_no_mistake_leaves_the_rate_in_doubt():
    true = np.repeat([1, 0], [200, 100])
    panel = pd.DataFrame({"human": true, "label": true * (np.arange(300) >= 40)})
    data = labels().drop(columns="human")
    formula = "z ~ G | label ~ misclassified(G)"
    results = fit(formula, data, external=panel, validation="human")
    assert results.params["specificity"] == 1
    # The rule of three, and the binomial variance where mistakes are many.
    assert abs(results.conf_int().loc["specificity", 0] - 0.97) < 0.002
    assert_close(results.bse["sensitivity"], np.sqrt(0.8 * 0.2 / 200))

    def slope(specificity):
        stated = f"(G, sensitivity=0.8, specificity={specificity})"
        return fit(formula.replace("(G)", stated), data).params["G[T.1]"]

    gradient = (slope(1) - slope(0.999)) / 0.001
    covariance = results.cov_params().loc["G[T.1]", "specificity"]
    assert abs(covariance / results.bse["specificity"] ** 2 / gradient - 1) < 0.02


def test_validated_rows_and_raters_with_no_mistake_leave_it_in_doubt():
    data = labels().dropna().eval("label = label * human")
    data["human"] = data["human"].where(data.index < 200)
    results = fit("z ~ G | label ~ misclassified(G)", data, validation="human")
    negatives = (data["human"] == 0).sum()
    assert 2.8 < (1 - results.conf_int().loc["specificity", 0]) * negatives < 3.2
    data["second"], data["third"] = data["label"], data["label"]
    agreed = fit("z ~ G | label + second + third ~ misclassified(G)", data)
    assert agreed.bse.min() > 1 / len(data)


@pytest.mark.parametrize(
    ("kind", "reading"), [("misclassified", "I(g == 'a')"), ("proxy", "g")]
)
def test_advice_for_one_class_as_the_outcome_runs(kind, reading):
    data, part = classes(), f" | {reading} ~ {kind}(G)"
    with pytest.raises(meerr.MeerrError) as caught:
        meerr.eiv(f"I(G == 'a') ~ 1 | g ~ {kind}(G)", data, validation="true")
    assert part in str(caught.value)
    data["true"] = (data["true"] == "a").where(data["true"].notna())
    results = meerr.eiv(
        "G ~ 1" + part, data, validation="true", family="binomial"
    ).fit()
    assert_within_errors(results, {"Intercept": 0})


def test_a_cell_whose_validated_rows_lack_a_level_is_refused():
    data = classes(600).assign(half=np.arange(600) % 2)
    data["true"] = data["true"].mask((data["true"] == "c") & (data["half"] == 0))
    with refused("in some cell of by= has the true level 'c'"):
        fit("y ~ G | g ~ misclassified(G, by=half)", data, validation="true")
