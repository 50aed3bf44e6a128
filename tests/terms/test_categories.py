"""Terms that are placed by quantiles."""

import pandas as pd
import statsmodels.formula.api as smf

from tests.helpers import (
    ERROR,
    EXACT,
    assert_close,
    assert_within_errors,
    fit,
    line,
)


def test_quartiles_are_those_of_the_true_values():
    data = line(3000)
    results = fit("y ~ qcut(X, 4)" + ERROR, data)
    true = smf.ols("y ~ q", data.assign(q=pd.qcut(data["x"], 4))).fit().params
    assert_within_errors(results, dict(zip(results.params.index, true)))
    assert_close(fit("y ~ qcut(X, 4) | x ~ X + N(0, 0)", data).params[:4], true)


def test_rcs_spans_the_natural_splines_at_harrells_knots():
    data = line()
    a, b, c, d = data["W"].quantile([0.05, 0.35, 0.65, 0.95])
    natural = f"y ~ ns(X, knots=c({b}, {c}), Boundary.knots=c({a}, {d}))" + EXACT
    own = fit("y ~ rcs(X, 4)" + EXACT, data, "naive")
    assert_close(own.predict(), fit(natural, data, "naive").predict())
