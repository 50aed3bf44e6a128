"""The model's options that are refused."""

import numpy as np
import pytest
import statsmodels.api as sm
from scipy import stats

import meerr
from tests.helpers import (
    ERROR,
    FORMULA,
    line,
    refused,
)


def test_exposure_needs_the_log_link():
    with refused("exposure=", "log link", "offset="):
        meerr.eiv("y ~ X" + ERROR, line().assign(t=2.0), exposure="t")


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


def test_link_is_not_a_family(data):
    with refused("is a link", "Binomial("):
        meerr.eiv(FORMULA, data, family=sm.families.links.Logit())


def test_working_model_needs_a_density(data):
    with refused("no density"):
        meerr.eiv(FORMULA, data, working_model=stats.norm(0, -1))
