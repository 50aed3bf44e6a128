import numpy as np
import pytest
import statsmodels.api as sm
from scipy import stats

import meerr
from tests.helpers import FORMULA, assert_close, fit, refused, warned


@pytest.mark.parametrize("alpha", [0, 1, -0.1, 95, np.nan, "0.05", None])
def test_alpha_outside_the_unit_interval(results, alpha):
    for call in (results.calibrate, results.conf_int, results.summary):
        with refused("alpha"):
            call(alpha)


def test_alpha_that_looks_like_the_level(results):
    for call in (results.predict_interval, results.conf_int):
        with warned("not the level.*alpha=0.05"):
            call(alpha=0.95)


def test_alpha_too_small_to_integrate(results):
    with refused("below 1e-6"):
        results.calibrate(1e-12)


def test_too_few_rows_for_a_conformal_bound(results):
    with refused("needs 398 rows", "there are 300"):
        results.calibrate(0.005, calibration="conformal")


@pytest.mark.parametrize(
    ("options", "word"),
    [
        ({"family": "guassian"}, "Did you mean 'gaussian'"),
        ({"family": "poisson"}, "whole numbers"),
        ({"known": {"sigma": -1}}, "above 0"),
        ({"known": 0.3}, "dict"),
        ({"working_model": 3}, "frozen"),
        ({"mean_function": np.sum}, "each element"),
        ({"validation": "truth"}, "'truth'"),
        ({"missing": "keep"}, "'drop'"),
    ],
)
def test_bad_model_options(data, options, word):
    with refused(word):
        meerr.eiv(FORMULA, data, **options)


@pytest.mark.parametrize(
    ("options", "word"),
    [
        ({"shape": "short"}, "Did you mean 'shortest'"),
        ({"calibration": "split"}, "'conformal'"),
        ({"error_sd": -1}, "0 or more"),
        ({"error_sd": [0.1, 0.2]}, "one number"),
        ({"center": 3}, "function"),
        ({"center": lambda d: d["W"], "shape": "adaptive"}, "constant"),
        ({"random_state": -1}, "random_state"),
    ],
)
def test_bad_interval_options(results, options, word):
    with refused(word):
        results.predict_interval(**options)


def test_start_params_by_position_or_name(results):
    for start in (results.params, results.params.to_numpy(), np.ones(5)):
        assert_close(
            results.model.fit(start_params=start).params / results.bse,
            results.tvalues,
            0.05,
        )
    with refused("start_params", "'Intercept'"):
        results.model.fit(start_params=[1, 2])


def test_unknown_method(data):
    with refused("'direct'"):
        fit(FORMULA, data, "bayes")


def test_link_is_not_a_family(data):
    with refused("is a link", "Binomial("):
        meerr.eiv(FORMULA, data, family=sm.families.links.Logit())


def test_working_model_needs_a_density(data):
    with refused("no density"):
        meerr.eiv(FORMULA, data, working_model=stats.norm(0, -1))


@pytest.mark.parametrize("name", ["aic", "llf", "rsquared"])
def test_what_has_no_meaning_here_says_why(results, name):
    with pytest.raises(AttributeError, match="cross_validate"):
        getattr(results, name)
