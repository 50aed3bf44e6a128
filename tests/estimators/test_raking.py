"""Raked weights, and the two-phase fit that uses them."""

import numpy as np
import pytest
import statsmodels.api as sm

from meerr.estimators.raking import Raking
from tests.derivatives import assorted
from tests.helpers import assert_close, fit, quietly, refused, rng

N = 200
COLUMNS, FIRST = rng().normal(size=(N, 2)), rng(1).uniform(1, 3, N)
CHANCES = np.resize([0.25, 0.5, 0.5, 1.0], N)
ROWS = np.flatnonzero(rng(2).random(N) < CHANCES)
DATA = assorted(300)
PROXY = " | W ~ proxy(X)"


def test_weights_reproduce_the_totals_and_move_by_their_odds():
    weights = Raking.solve(COLUMNS, ROWS, FIRST, CHANCES).weights
    columns = np.column_stack([COLUMNS, CHANCES[:, None] == [0.25, 0.5, 1]])
    assert_close(weights @ columns[ROWS], FIRST @ columns, 1e-5)
    log = np.log(weights * CHANCES[ROWS] / FIRST[ROWS])
    design = (1 / CHANCES[ROWS, None] - 1) * columns[ROWS]
    assert_close(log, design @ np.linalg.lstsq(design, log, rcond=None)[0])


def test_total_that_no_weights_can_match_is_given_up():
    unreachable = np.where(np.isin(np.arange(N), ROWS), COLUMNS[:, 1], 50)
    with np.errstate(all="ignore"):
        found = Raking.solve(
            np.column_stack([COLUMNS, unreachable + COLUMNS[:, 0] ** 2]),
            ROWS,
            FIRST,
            CHANCES,
        )
    assert_close(found.weights, Raking.solve(COLUMNS, ROWS, FIRST, CHANCES).weights)


def test_influence_is_a_prediction_plus_its_left_out_residual():
    chances = np.full(N, len(ROWS) / N)
    raking = Raking.solve(COLUMNS, ROWS, FIRST, chances)
    own, spent = rng(3).normal(size=len(ROWS)), np.linspace(0, 1, len(ROWS))
    design = sm.add_constant(COLUMNS)
    root = np.sqrt(raking.weights)
    theirs = sm.OLS(root * own, root[:, None] * design[ROWS]).fit()
    kept = np.maximum(1 - spent - theirs.get_influence().hat_matrix_diag, 0.25)
    expected = FIRST * (design @ theirs.params)
    expected[ROWS] += root * theirs.resid / kept
    assert_close(raking.influence(own[:, None], spent).rows[:, 0], expected)


@pytest.mark.parametrize(
    ("outcome", "family"),
    [
        ("y", "gaussian"),
        ("event", "binomial"),
        ("Surv(time, died)", "cox"),
        ("Surv(time, died)", "weibull"),
    ],
)
def test_good_proxy_of_a_bounded_value_nearly_gives_the_fit_to_all_rows(
    outcome, family
):
    data = assorted(1500)
    x = np.tanh(data["x"])
    data = data.assign(x=x, true=x[data["true"].notna()], W=x + 0.03 * data["c"])
    own = quietly(
        f"{outcome} ~ X + a" + PROXY,
        data,
        "two_phase",
        family=family,
        validation="true",
    )
    whole = fit(f"{outcome} ~ X + a | x ~ X + N(0, 0)", data, "naive", family=family)
    names = ["X", "a"]
    # The validated third alone lies about 1.4 errors away, with 1.7 times the errors.
    assert np.abs((own.params - whole.params) / whole.bse)[names].max() < 0.5
    assert_close((own.bse / whole.bse)[names], 1, 0.07)


def test_nearly_perfect_proxy_is_no_less_precise_than_the_validated_rows():
    for seed in range(0, 100, 10):
        data = assorted(300, seed).eval("W = x + 0.01 * c")
        own = quietly("y ~ X + a" + PROXY, data, "two_phase", validation="true")
        alone = fit("y ~ X + a | true ~ X + N(0, 0)", data, "naive")
        assert own.bse["X"] < 1.2 * alone.bse["X"]


def test_validated_rows_alone_are_shown_beside_it():
    own = fit("y ~ X + a" + PROXY, DATA, "two_phase", validation="true")
    rows = DATA.dropna(subset="true")
    theirs = sm.OLS(rows["y"], sm.add_constant(rows[["x", "a"]])).fit(cov_type="HC3")
    fitted = own._analysis.fit
    beta, influence = fitted.companions()["validated"]
    unwhiten = fitted.problem.mean.unwhiten
    assert_close(unwhiten @ beta, theirs.params)
    errors = np.std(influence.rows @ unwhiten.T, axis=0) / np.sqrt(len(DATA))
    assert_close(errors / theirs.bse, 1, 0.02)


def test_validated_rows_that_cannot_serve():
    with refused("validated rows for these coefficients, and has 4"):
        fit(
            "y ~ X + a" + PROXY,
            DATA.assign(true=DATA["x"][:4]),
            "two_phase",
            validation="true",
        )
    with refused("a level is never validated"):
        data = DATA.assign(true=DATA["true"].where(DATA["g"] != "p"))
        fit("y ~ X + g" + PROXY, data, "two_phase", validation="true")


def test_prediction_from_a_proxy_is_the_mean_over_a_normal_regression():
    own = fit("y ~ X" + PROXY, DATA, "two_phase", validation="true")
    rows = DATA.dropna(subset="true")
    line = sm.OLS(rows["x"], sm.add_constant(rows["W"])).fit()
    mean, sd = line.params @ [1, 0.2], np.sqrt(line.ssr / len(rows))
    assert_close(own.predict_latent({"W": [0.2]}), [[mean, sd]], 1e-4)
    assert_close(own.predict({"W": [0.2]}), own.params[:2] @ [1, mean], 1e-4)
