"""Each remedy that a message offers runs as typed, and helps."""

import re

import numpy as np
import pandas as pd
import pytest

import meerr
from benchmarks.departures import draw
from meerr.errors import collecting_warnings
from tests.helpers import ERROR, fit, line, refused, rng

TYPED = re.compile(r"Use (.*?)(?:, or (?:make the model with )?(.*?))?\.(?: More|$)")


def replicated(noise, n=1500):
    data = line(n)
    data[["W", "W2"]] = (
        data["x"].to_numpy() + noise(rng(1), data["x"].to_numpy(), (2, n))
    ).T
    return data.assign(t=rng(2).exponential(np.exp(-data["x"])), e=1)


def heavy(draws, x, shape):
    return 0.45 * draws.standard_t(4, shape)


def uneven(draws, x, shape):
    return 0.6 * draws.normal(size=shape) * np.exp(-0.3 * x)


def on_a_root_scale():
    t = rng().normal(5, 1, 3000)
    w1, w2 = rng(1).normal(t, 0.7, (2, 3000)).clip(0.1) ** 2
    return pd.DataFrame({"y": rng(2).normal(2 * np.log(t), 0.1), "w1": w1, "w2": w2})


def overdispersed():
    data = line(2000)
    return data.assign(
        y=rng().negative_binomial(2, 2 / (2 + np.exp(1.5 + data["x"] / 2)))
    )


TWICE = " | W + W2 ~ X + N(0, s)"
CASES = {
    "spread": lambda: (*draw("C", rng(), n=1500), {}),
    "skew": lambda: (*draw("B", rng(), n=3000), {}),
    "counts": lambda: (overdispersed(), "y ~ X" + ERROR, {"family": "poisson"}),
    "bend": lambda: (line(1500).eval("y = y - 1.5 * abs(x)"), "y ~ X" + ERROR, {}),
    "heavy error": lambda: (replicated(heavy), "y ~ X + I(X^2)" + TWICE, {}),
    "uneven error": lambda: (replicated(uneven), "y ~ X + I(X^2)" + TWICE, {}),
    "scale": lambda: (on_a_root_scale(), "y ~ B | log(w1) + log(w2) ~ B + N(0, s)", {}),
    "small error": lambda: (line(), "y ~ X | W + W2 ~ X + N(0, 0.1)", {}),
    "large error": lambda: (line(), "y ~ X | W ~ X + N(0, 0.8)", {}),
    "Cox": lambda: (replicated(heavy), "Surv(t, e) ~ X" + TWICE, {"family": "cox"}),
}


def typed(remedy, data, formula, options, method):
    """Type a remedy where it belongs, and return the fit."""
    if remedy.startswith("meerr."):
        model = meerr.eiv(formula, data, **options)
        table = eval(remedy, {"meerr": meerr, "model": model})
        assert table["estimate"].notna().any()
        return None
    if re.match(r"[Nt]\(", remedy):
        formula = formula[: formula.rindex("N(")] + remedy
    elif "~" in remedy:
        formula = remedy
    else:
        given = eval(f"dict({remedy})")
        assert given.get("method") != method
        method, options = given.pop("method", method), options | given
    return meerr.eiv(formula, data, **options).fit(method)


@pytest.mark.parametrize("case", CASES)
def test_remedies_of_a_failed_check_run_and_help(case):
    data, formula, options = CASES[case]()
    method = "regression_calibration" if case == "Cox" else "semiparametric"
    messages = []
    with collecting_warnings(messages):
        before = meerr.eiv(formula, data, **options).fit(method).diagnostics()
        offered = {(n, r) for n, r in before["remedy"][before["pvalue"] < 1e-4].items()}
        for message in (m for m in list(messages) if m.startswith("The check of")):
            name = re.match("The check of the (.*?) fails", message)[1]
            offered |= {(name, r) for r in TYPED.search(message).groups() if r}
        assert offered
        first = max(
            before.index[before["pvalue"] < 1e-4], key=lambda n: n.startswith("error")
        )
        for name, remedy in offered:
            results = typed(remedy, data, formula, options, method)
            if results is None or name != first:
                continue
            after = results.diagnostics()
            assert results.converged, remedy
            assert after["pvalue"].get(name, 1) > 100 * before.loc[name, "pvalue"], (
                remedy
            )
            if case == "scale":  # the slope keeps its meaning
                assert results.params.iloc[1] == pytest.approx(1, abs=0.1), remedy


def test_alpha_that_a_refusal_names_works():
    results = meerr.eiv("y ~ X | X ~ W + N(0, 0.2)", line(16)).fit()
    for calibration in ("auto", "conformal"):
        with pytest.raises(meerr.MeerrError) as caught:
            results.predict_interval(calibration=calibration)
        alpha = float(re.findall(r"alpha=([\d.]+\d)", str(caught.value))[-1])
        assert (
            results.predict_interval(None, alpha, calibration=calibration)
            .notna()
            .all(axis=None)
        )


def test_misplaced_option_is_sent_to_its_call(results):
    with refused("fit() does not take family=", "meerr.eiv(..., family=...)"):
        results.model.fit(family="shash")
    with refused("meerr.eiv() does not take method=", "fit(..., method=...)"):
        meerr.eiv("y ~ X" + ERROR, line(), method="moments")
    with refused("Did you mean 'alpha'"):
        results.predict_interval(alfa=0.1)


@pytest.mark.parametrize(
    ("formula", "options", "words"),
    [
        ("y ~ X + cluster(g)" + ERROR, {}, ["cluster='id'"]),
        ("y ~ s(X)" + ERROR, {}, ["ns(X, 4)"]),
        ("y ~ pspline(X)" + ERROR, {}, ["ns(X, 4)"]),
        ("log10(Y) ~ X | t ~ Y + N(0, 0.1)" + ERROR, {}, ["Y ~ ... | log10(t) ~ Y"]),
        (
            "Surv(t, e) ~ X * C(g) + strata(g)" + ERROR,
            {"family": "cox"},
            ["'C(g)[T.q]'", "X:C(g)"],
        ),
        (
            "Surv(t, g != 'r') ~ X + g" + ERROR,
            {"family": "cox"},
            ["'g[T.r]'", "no events"],
        ),
        ("y ~ X" + ERROR, {"weights": "g"}, ["Column 'g' holds text"]),
        ("y ~ X" + TWICE, {}, ["N(0, X_error_sd)"]),
    ],
)
def test_refusal_names_the_cause_and_what_to_type(formula, options, words):
    s = np.ones(3)  # noqa: F841
    with refused(*words):
        meerr.eiv(formula, replicated(heavy, 200), **options).fit()


def test_coxs_summary_says_nothing_of_intervals():
    model = meerr.eiv("Surv(t, e) ~ X" + ERROR, replicated(heavy, 200), family="cox")
    for method in ("auto", "simex"):
        assert "nterval" not in str(model.fit(method, draws=2).summary())


def test_each_listed_value_gets_a_curve(results):
    legend = results.plot_curve(at={"gender": ["f", "m"]}).axes[0].get_legend()
    assert {"gender = f", "gender = m"} <= {
        text.get_text() for text in legend.get_texts()
    }


def test_a_replicate_that_only_the_external_rows_have_raises_no_numpy_warning():
    data = line().assign(W2=np.nan)
    results = fit(
        "y ~ X | W + W2 ~ X + N(0, s)", data, "moments", external=line(300, 1)
    )
    assert "error variance" in results.diagnostics().index
