"""An additive error's parameters, against their closed forms."""

import numpy as np
import pytest
from scipy import special

from meerr.core.first_stage import first_stage
from meerr.measurement.additive import power_equation
from tests.derivatives import (
    assert_errors_follow_the_weights,
    assorted,
    jacobian,
    problem_of,
)
from tests.helpers import assert_close, fit, quietly, refused, rng

DATA = assorted(150)
DATA[["p1", "p2"]] = (4 + DATA[["W", "W2"]] / 2) ** 2
DATA["p"] = (4 + DATA["true"] / 2) ** 2
POWERED = "y ~ X | boxcox(p1) + boxcox(p2) ~ boxcox(X) + N(0, s)"


def test_replicates_and_validated_rows_are_pooled():
    data = DATA.assign(W2=DATA["W2"].where(DATA.index % 2 == 0))
    own = fit("y ~ X | W + W2 ~ k + m*X + N(0, s)", data, "moments", validation="true")
    readings, rows = data[["W", "W2"]], data["true"].notna()
    mean, count = readings.mean(axis=1), readings.count(axis=1)
    line, (squares, *_), *_ = np.polyfit(
        data["true"][rows], mean[rows], 1, w=np.sqrt(count[rows]), full=True
    )
    within = (data["W"] - data["W2"]) ** 2 / 2
    variance = (squares + within.sum()) / (rows.sum() - 2 + within.count())
    assert_close(own.params[["m", "k", "s"]], [*line, np.sqrt(variance)])


def test_rows_validated_with_unequal_chances_stand_for_others():
    data = DATA.assign(chance=np.where(DATA["a"] > 0, 0.2, 0.5))
    options = {"validation": "true", "validation_prob": "chance"}
    own = quietly("y ~ X | W ~ X + N(0, s)", data, "moments", **options)
    rows = data.dropna(subset="true")
    variance = np.average((rows["W"] - rows["x"]) ** 2, weights=1 / rows["chance"])
    assert_close(own.params["s"], np.sqrt(variance))


def test_berkson_line_is_the_regression_of_the_truth_on_the_assigned_value():
    formula = "y ~ X | X ~ k + m*W + N(0, s)"
    own = fit(formula, DATA, "regression_calibration", validation="true")
    rows = DATA.dropna(subset="true")
    line, (squares, *_), *_ = np.polyfit(rows["W"], rows["x"], 1, full=True)
    sd = np.sqrt(squares / (len(rows) - 2))
    assert_close(own.params[["m", "k", "s"]], [*line, sd])
    assert_close(own.predict_latent({"W": [1.5]}), [[np.polyval(line, 1.5), sd]])


@pytest.mark.parametrize(
    ("part", "w", "sd"),
    [
        (
            "W + W2 ~ 1 - 2*X + a + N(0, 0.4)",
            "((W + W2) / 2 - 1 - a) / -2",
            0.2 / 2**0.5,
        ),
        ("X ~ 1 + 2*W + N(0, var=0.16)", "1 + 2 * W", 0.4),
        ("W ~ X + N(0, reliability=0.8)", "W", (0.2 * DATA["W"].var()) ** 0.5),
        ("X ~ W + N(0, reliability=0.8)", "W", (0.25 * DATA["W"].var()) ** 0.5),
    ],
)
def test_readings_on_the_scale_of_x_and_back(part, w, sd):
    problem = problem_of("y ~ X | " + part, DATA)
    theta = problem.layout.start
    found, errors = problem.locate(theta)
    assert_close(np.sort(found), np.sort(DATA.eval(w)))
    assert_close(errors, sd)
    assert_close(problem.placed_at(found + 1, theta).locate(theta)[0], found + 1)


def test_another_power_moves_readings_and_true_values_as_box_and_cox_say():
    problem = problem_of(POWERED, DATA, validation="p")
    layout, variable = problem.layout, problem.measured
    power = variable.power

    def scale(x, other):  # whose value and slope at the pivot stay as they are
        pivot = variable.pivot
        rise = pivot**power * special.boxcox(x / pivot, other)
        return special.boxcox(pivot, power) + rise

    def transformed(power):
        mean = scale(DATA[["p1", "p2"]], power).mean(axis=1)
        return np.sort(scale(DATA["p"], power).fillna(mean))

    theta = layout.put(layout.start, variable.block("power"), power + 1e-6)
    before, after = (np.sort(problem.locate(t)[0]) for t in (layout.start, theta))
    assert_close(before, transformed(power))
    assert_close(
        (after - before) / 1e-6, (transformed(power + 1e-6) - before) / 1e-6, 1e-4
    )
    moved = scale(np.array([12.0]), power + 1e-6)
    assert_close(
        variable.on_design_scale(moved, layout, theta), special.boxcox(12, power), 1e-9
    )


def test_power_equation_correlates_the_scatter_with_the_level():
    mean, squares, weights = rng().uniform(1, 3, (3, 20))
    df = 1 + np.arange(20) % 2
    center = np.average(mean, weights=weights * df)
    sd = np.sqrt(np.cov(mean, aweights=weights * df, ddof=0))
    excess = squares * (weights @ df) / (weights @ squares) - df
    expected = weights * excess * np.tanh((mean - center) / sd / 2)
    assert_close(power_equation(mean, squares, df, weights), expected)


def test_power_has_the_error_that_refits_show():
    def power(results):
        return results.params[["boxcox", "s"]], results.bse[["boxcox", "s"]]

    # The rows' own part in the equation's centre and scale is left out.
    assert_errors_follow_the_weights(
        POWERED, DATA, "regression_calibration", power, 0.1
    )


@pytest.mark.parametrize(
    ("part", "least", "words"),
    [
        ("W ~ k + m*X + N(0, 0.1)", 4, "cannot determine the 2"),
        ("W ~ X + N(0, s)", 2, "Fewer than two"),
    ],
)
def test_least_number_of_validated_rows(part, least, words):
    def estimate(rows):
        data = DATA.assign(true=DATA["x"][:rows])
        return first_stage(problem_of("y ~ X | " + part, data, validation="true")).theta

    assert np.isfinite(estimate(least)).all()
    with refused(words):
        estimate(least - 1)


def test_power_solves_its_equation_and_has_its_linearisation():
    data = DATA.assign(p2=DATA["p2"].where(DATA.index % 3 > 0))
    problem = problem_of(POWERED, data)
    first, layout, variable = first_stage(problem), problem.layout, problem.measured

    def terms(power):
        read = special.boxcox(data[["p1", "p2"]], power[0])
        squares, df = read.var(axis=1).fillna(0), read.count(axis=1) - 1
        return power_equation(read.mean(axis=1), squares, df, np.ones(len(df)))

    shares = -terms([variable.power]) / jacobian(terms, [variable.power]).sum()
    own = layout.marks(variable.block("power"))[layout.first_stage]
    assert_close(shares.sum(), 0, 1e-4)
    assert_close(
        np.sort(first.influence.rows[:, own].ravel()) / len(data), np.sort(shares), 1e-4
    )
