"""Proportional odds, against statsmodels and known truths."""

import numpy as np
import pandas as pd
import pytest
from scipy import special
from statsmodels.miscmodels.ordinal_model import OrderedModel

import meerr
from tests.helpers import assert_close, assert_within_errors, fit, notes, refused, rng

CUTS = np.array([-1, 0.3, 1.8])
TRUTH = {"X": 1, "z": -0.5, "0|1": -1, "1|2": 0.3, "2|3": 1.8}
NOISY = "stage ~ X + z | w ~ X + N(0, 0.6)"
NAMES = np.array(["none", "mild", "bad", "worst"])


def patients(n=600, seed=0):
    draw = rng(seed)
    x = (draw.gamma(2, size=n) - 2) / 2**0.5
    z = draw.normal(0.4 * x)
    stage = np.digitize(x - 0.5 * z + draw.logistic(size=n), CUTS)
    w, u = draw.normal([x, z], 0.6)
    return pd.DataFrame({"stage": stage, "x": x, "z": z, "w": w, "u": u})


def ordinal(formula, data, method=None, **options):
    return fit(formula, data, method, family="ordinal", **options)


@pytest.mark.parametrize("method", [None, "naive", "regression_calibration"])
def test_with_no_error_it_is_the_likelihoods_maximum(method):
    data = patients()
    model = OrderedModel(data["stage"], data[["x", "z"]], distr="logit")
    other = model.fit(method="newton", disp=False)
    cuts = model.transform_threshold_params(other.params.to_numpy())[1:-1]
    results = ordinal("stage ~ X + z | x ~ X + N(0, 0)", data, method)
    assert_close(results.params, [*other.params[:2], *cuts], 1e-5)
    np.testing.assert_allclose(results.bse[:3], other.bse[:3], 0.12)
    new = data.head(5)
    assert_close(results.predict(new), other.predict(new[["x", "z"]]), 1e-4)


def test_a_skewed_x_is_corrected_where_calibration_is_not():
    data = patients(30_000)
    assert_within_errors(ordinal(NOISY, data), TRUTH)
    rough = ordinal(NOISY, data, "regression_calibration")
    assert (1 - rough.params["X"]) / rough.bse["X"] > 4


def test_two_noisy_variables():
    formula = "stage ~ X + z | w ~ X + N(0, 0.6) | u ~ z + N(0, 0.6)"
    assert_within_errors(ordinal(formula, patients(30_000).drop(columns="z")), TRUTH)


def test_validated_rows_need_no_model_of_the_error():
    data = patients(4000).eval("w = exp(w)")
    data["true"] = data["x"].where(data.index % 3 == 0)
    results = ordinal("stage ~ X + z | w ~ proxy(X)", data, validation="true")
    assert_within_errors(results, TRUTH)


def test_two_levels_are_a_logistic_regression():
    data = patients().eval("stage = stage > 1")
    own, other = (
        ordinal(NOISY, data).params,
        fit(NOISY, data, "moments", family="binomial"),
    )
    assert_close(own, other.params[["X", "z", "Intercept"]] * [1, 1, -1], 1e-4)


def test_predicted_probabilities_match_new_rows():
    new = patients(40_000, 1).query("w < 7")
    found = ordinal(NOISY, patients(8000)).predict(new)
    assert_close(found.sum(axis=1), 1)
    seen, fifth = pd.get_dummies(new["stage"]), pd.qcut(new["w"], 5, labels=False)
    assert (found - seen).groupby(fifth).mean().abs().max(axis=None) < 0.025


def test_curves_and_effects_are_of_each_levels_probability():
    results = ordinal(NOISY, patients())
    slope, cuts = results.params["X"], results.params.iloc[2:].to_numpy()
    below = special.expit(np.r_[-np.inf, cuts, np.inf] - slope)
    found = results.predict_curve({"X": 1, "z": 0})
    assert_close(found["estimate"], np.diff(below))
    effects = results.get_margeff({"X": 1, "z": 0}).margeff.xs("X", level=1)
    assert_close(effects, -slope * np.diff(below * (1 - below)), 1e-4)


def test_an_ordered_categorical_keeps_its_order_in_a_file(tmp_path):
    data = patients()
    named = data.assign(stage=pd.Categorical(NAMES[data["stage"]], NAMES, True))
    ordinal(NOISY, named).save(tmp_path / "fit")
    loaded = meerr.load(tmp_path / "fit")
    assert list(loaded.params.index[2:]) == ["none|mild", "mild|bad", "bad|worst"]
    assert list(loaded.predict(data.head())) == list(NAMES)
    assert_close(loaded.params, ordinal(NOISY, data).params)


def test_levels_that_cannot_be_fitted():
    data = patients()
    with refused("no stated order", "ordered=True"):
        ordinal(NOISY, data.assign(stage=NAMES[data["stage"]]))
    with refused("No row", "the level 4"):
        ordinal(NOISY, data.assign(stage=pd.Categorical(data["stage"], range(5), True)))
    with refused("No row", "the level 1"):
        ordered = pd.Categorical(data["stage"], ordered=True)
        ordinal(
            NOISY,
            data.assign(stage=ordered, z=data["z"].mask(ordered == 1)),
            subset=ordered != 1,
        )
    with refused("600 levels"):
        ordinal(NOISY, data.assign(stage=data["u"]))
    with refused("no finite", "one end"):
        top = (data["stage"] == 3) & (data.index % 4 == 0)
        ordinal(NOISY, data.assign(z=top * 1))


def test_what_an_ordinal_outcome_lacks():
    results = ordinal(NOISY, patients())
    with refused("no prediction intervals"):
        results.predict_interval()
    with refused("no one mean"):
        results.get_prediction()
    with refused("moments"):
        results.model.fit("simex")


@pytest.mark.parametrize(
    ("formula", "score"),
    [
        (NOISY, "corrected"),
        ("stage ~ X + Z | w ~ X + N(0, 0.6) | u ~ Z + N(0, 0.6)", "conditional"),
    ],
)
def test_the_summary_names_the_score(formula, score):
    results = ordinal(formula, patients(), "moments")
    assert f"The {score} score needs no model" in notes(results)
