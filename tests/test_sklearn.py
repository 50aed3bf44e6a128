import numpy as np
import pytest
from sklearn.base import clone
from sklearn.exceptions import NotFittedError
from sklearn.metrics import r2_score
from sklearn.model_selection import GridSearchCV, KFold, cross_val_score

import meerr
from meerr.sklearn import MeasurementErrorRegressor
from tests.helpers import ERROR, FORMULA, assert_close, fit, refused


def test_cross_val_score_agrees_with_fitting_by_hand(data):
    estimator = MeasurementErrorRegressor(FORMULA)
    scores = cross_val_score(estimator, data.drop(columns="y"), data["y"], cv=KFold(2))
    by_hand = fit(FORMULA, data[150:]).predict(data[:150])
    assert_close(scores[0], r2_score(data["y"][:150], by_hand))


def test_clone_is_unfitted_and_keeps_the_options(data, results):
    formula = "y ~ poly(X, 2) + gender + ln(age) | W ~ X + N(0, s)"
    estimator = MeasurementErrorRegressor(
        formula, known={"s": 0.4}, variables={"ln": np.log}
    )
    copy = clone(estimator.fit(data))
    with pytest.raises(NotFittedError):
        copy.predict(data)
    assert_close(
        copy.fit(data).predict_interval(data, 0.1), results.predict_interval(data, 0.1)
    )


def test_grid_search_picks_the_curved_mean(data):
    grid = {"formula": ["y ~ X" + ERROR, FORMULA]}
    search = GridSearchCV(MeasurementErrorRegressor(FORMULA), grid, cv=2).fit(
        data, data["y"]
    )
    assert search.best_params_ == {"formula": FORMULA}


def test_outcome_on_another_scale_than_y_is_refused(data):
    with refused("log(age)", "plain name"):
        MeasurementErrorRegressor("log(age) ~ X" + ERROR).fit(data, data["age"])


def test_conventions_of_scikit_learn(data):
    rows = data[["W", "age"]]
    estimator = MeasurementErrorRegressor(
        "y ~ X + age | W ~ X + N(0, 0.4)", method="moments"
    )
    estimator.fit(rows, data["y"], sample_weight=data["k"])
    assert list(estimator.feature_names_in_) == ["W", "age"]
    assert estimator.predict(rows).flags.writeable
    weighted = meerr.eiv(estimator.formula, data, weights="k").fit("moments")
    assert estimator.results_.params.equals(weighted.params)


def test_predict_passes_on_the_error_sd():
    bp = meerr.datasets.load("nhanes_bp")[:300]
    regressor = MeasurementErrorRegressor(
        "y ~ X | sbp1 ~ X + N(0, 5)", method="moments"
    )
    params = regressor.fit(bp[["sbp1"]], bp["totchol"]).results_.params
    line = params["Intercept"] + params["X"] * bp["sbp1"]
    assert np.allclose(regressor.predict(bp[["sbp1"]], error_sd=0), line)


def test_an_ordinal_outcome_is_refused(data):
    with refused("probability for each level"):
        MeasurementErrorRegressor("k ~ X" + ERROR, family="ordinal").fit(data)
