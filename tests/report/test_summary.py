import csv
import html
import io
from xml.etree import ElementTree

import pytest
from scipy import special

import meerr
from meerr.errors import collecting_warnings
from tests.helpers import (
    ERROR,
    FORMULA,
    assert_close,
    coverage,
    fit,
    line,
    rng,
)


def displayed(results):
    return [results.model, results, results.calibrate(), results.summary()]


def test_summary_states_the_fit_the_error_and_the_interval(data, results):
    about, error, table, interval = results.summary(0.1).tables
    rule = results.calibrate(0.1)
    assert_close(table["coef"], results.params)
    assert_close(table["naive"], fit(FORMULA, data, "naive").params)
    assert list(about.loc[["Rows used", "Rows dropped", "Converged"], 1]) == [
        "300",
        "0",
        "yes",
    ]
    assert_close(float(error.loc["Reliability", 1]), 1 - 0.16 / data["W"].var(), 1e-3)
    shown = interval.loc[
        ["Half-width ζ", "Std. error of ζ", "Variance v*", "Coverage check, p-value"], 1
    ]
    assert_close(
        shown.astype(float),
        [rule.zeta, rule.bse, rule.variance, rule.check_pvalue],
        1e-3,
    )


@pytest.mark.parametrize("method", ["semiparametric", "naive", "direct"])
def test_text_fits_88_columns(data, method):
    name = "a_very_long_name_" * 7
    data = data.assign(**{name: data["age"] * 1e-9, name + "y": data["y"] * -1e12})
    for each in displayed(fit(f"{name}y ~ X * {name}{ERROR}", data, method)):
        assert 80 < max(map(len, repr(each).splitlines())) <= 88


def test_markup_in_names_stays_text(data):
    data = data.replace({"gender": {"m": "m<script>&"}}).rename(
        columns={"y": "<b>x</b>"}
    )
    results = fit("`<b>x</b>` ~ X + gender" + ERROR, data)
    for each in displayed(results):
        page = each._repr_html_()
        assert html.escape("<b>x</b>") in page
        assert not {"b", "script"} & {
            node.tag for node in ElementTree.fromstring(page).iter()
        }
    assert "m&lt;script&gt;&amp;" in results._repr_html_()


def test_latex_is_escaped_and_ascii(data):
    results = fit("y ~ X + I(X^2) | W + W2 ~ X + N(0, σ_U)", data)
    latex = results.summary().as_latex()
    assert latex.isascii()
    assert r"$\sigma$\_U" in latex
    assert latex.count(r"\begin{tabular}") == latex.count(r"\end{tabular}") == 5


def test_latex_has_commands_for_signs_and_code_points_for_the_rest(data):
    data = data.replace({"gender": {"m": "≥ξ é 日%"}})
    latex = fit("y ~ X + gender" + ERROR, data).summary().as_latex()
    assert r"$\geq$$\xi$ \'{e} {[}U+65E5{]}\%" in latex


@pytest.mark.parametrize("name", ["=1+1", "+A1", "@SUM(1)", "-2+3"])
def test_csv_holds_no_live_formula(data, name):
    results = fit(f"y ~ X + `{name}`" + ERROR, data.rename(columns={"age": name}))
    rows = list(csv.reader(io.StringIO(results.summary().as_csv())))
    assert f"'{name}" in [row[0] for row in rows]


def test_error_is_shown_as_an_sd_and_a_variance(results):
    error = results.summary().tables[1]
    assert list(error.loc[["Error sd", "Error variance"], 1]) == ["0.4000", "0.1600"]


def test_covered_share_is_that_of_the_intervals_returned(data):
    data["y"] = (data["y"] > 2.5).astype(int)
    results = fit("y ~ X" + ERROR, data, "naive", family="binomial")
    shown = results.summary().tables[-1].loc["Covered, of training rows", 1]
    assert shown == f"{coverage(results.predict_interval(), data['y']):.3f}"


def test_csv_keeps_full_precision(results):
    rows = {
        row[0]: row[1:] for row in csv.reader(io.StringIO(results.summary().as_csv()))
    }
    assert float(rows["poly(X, 2)[1]"][0]) == results.params["poly(X, 2)[1]"]


def test_model_shows_before_it_is_fitted(data):
    assert "estimated, replicates" in repr(
        meerr.eiv("y ~ X | W + W2 ~ X + N(0, s)", data)
    )


def test_naive_column_is_the_naive_fit():
    data = line().assign(y=lambda d: rng().binomial(1, special.expit(3 * d["x"])))
    model = meerr.eiv(
        "y ~ I(X > 0 & X <= 0.1) + I(X > 0.1)" + ERROR, data, family="binomial"
    )
    with collecting_warnings([]):
        shown = model.fit("regression_calibration").summary().tables[2]["naive"]
    assert_close(shown, model.fit("naive").params)
