"""The ordinary fit on the validated rows."""

import statsmodels.formula.api as smf

from tests.helpers import (
    assert_close,
    fit,
    line,
)


def test_two_phase_with_every_row_validated_is_the_ordinary_fit():
    data = line()
    results = fit("y ~ X + I(X^2) + g | W ~ proxy(X)", data, validation="x")
    ordinary = smf.ols("y ~ x + I(x**2) + g", data).fit()
    assert_close(results.params["X"], ordinary.params["x"])
