"""The corrections that need no normal error, and how the default chooses them."""

import numpy as np
import pandas as pd
import pytest

import meerr
from meerr.corrected.replicated import Scatter
from meerr.errors import collecting_warnings
from meerr.estimators.default import Default
from meerr.estimators.moments.replicated import ByOwnDifference, ByOwnMoments
from meerr.estimators.record import Record
from meerr.model import design_of
from tests.derivatives import problem_of
from tests.groups.simulated import assert_copies_agree
from tests.helpers import (
    assert_close,
    assert_within_errors,
    fit,
    jackknife,
    notes,
    quietly,
    rng,
    warned,
)

TWO, THREE = (f" | {w} ~ X + N(0, s)" for w in ("w1 + w2", "w1 + w2 + w3"))
SQUARE, TRUTH = "y ~ X + I(X^2)", {"X": 1, "I(X ** 2)": 0.4}


def rows(error, n=20_000, seed=0, signal=1.0):
    draw = rng(seed)
    x = draw.uniform(-1.8, 1.8, n)
    errors = {
        "normal": draw.normal(size=(3, n)),
        "skewed": (draw.gamma(2, size=(3, n)) - 2) / 2**0.5,
        "growing": np.exp(0.4 * x - 0.15) * draw.normal(size=(3, n)),
        "heavy": draw.laplace(size=(3, n)) / 2**0.5,
    }[error]
    table = pd.DataFrame(dict(zip(["w1", "w2", "w3"], x + 0.7 * errors)))
    y = draw.normal(signal * (x + 0.4 * x**2))
    return table.assign(y=y, count=draw.poisson(np.exp(0.6 * x)))


def estimates(kind, formula, table, **options):
    design = design_of(meerr.eiv(formula, table, **options))
    own = kind(design.problem).as_default()
    return Record.of(design, [own], own.settings).estimates


def by_moments(table, powers):
    """Solve the normal equations of a square, given estimates of X^0 to X^4."""
    means = [np.mean(each) for each in powers]
    matrix = [[means[j + k] for k in range(3)] for j in range(3)]
    return np.linalg.solve(matrix, [np.mean(table["y"] * p) for p in powers[:3]])


def test_the_own_difference_takes_real_parts_of_complex_powers():
    table = rows("growing", 500)
    z = (table["w1"] + table["w2"] + 1j * (table["w1"] - table["w2"])).to_numpy() / 2
    expected = by_moments(table, [(z**k).real for k in range(5)])
    assert_close(estimates(ByOwnDifference, SQUARE + TWO, table).params[:3], expected)


def test_three_replicates_average_over_their_contrasts():
    table = rows("growing", 500)
    w = table[["w1", "w2", "w3"]].to_numpy()
    angles = np.linspace(0, 2 * np.pi, 12, endpoint=False)
    plane = np.array([[1, -1, 0] / np.sqrt(2), [1, 1, -2] / np.sqrt(6)])
    contrasts = w @ (np.c_[np.cos(angles), np.sin(angles)] @ plane).T
    z = w.mean(axis=1, keepdims=True) + 1j * contrasts / 3**0.5
    expected = by_moments(table, [(z**k).real.mean(axis=1) for k in range(5)])
    assert_close(estimates(ByOwnDifference, SQUARE + THREE, table).params[:3], expected)


def test_own_moments_follow_the_binomial_recursion():
    table = rows("skewed", 20_000, signal=0)
    table["y"] += table["w3"] ** 2 * 1e-3
    m, d = (table["w1"] + table["w2"]) / 2, (table["w1"] - table["w2"]) / 2
    v, third = np.mean(d**2), np.mean((m - m.mean()) * d**2)
    fourth = np.mean(d**4)
    powers = [m**0, m, m**2 - v, m**3 - 3 * v * m - third]
    powers.append(m**4 - 6 * v * powers[2] - 4 * third * m - fourth)
    own = estimates(ByOwnMoments, SQUARE + TWO, table).params[:3]
    np.testing.assert_allclose(own, by_moments(table, powers), atol=2e-5)


@pytest.mark.parametrize(
    ("error", "words"), [("skewed", "own skewness"), ("growing", "own replicates")]
)
@pytest.mark.parametrize("readings", [TWO, THREE])
def test_the_default_takes_the_correction_that_the_data_support(error, words, readings):
    table = rows(error)
    results = fit(SQUARE + readings, table)
    assert_within_errors(results, TRUTH | {"sigma": 1})
    assert words in notes(results) and "cannot well tell" not in notes(results)
    with warned("error variance"):
        normal = fit(SQUARE + readings, table, "moments")
    assert abs(normal.params["I(X ** 2)"] - 0.4) + abs(normal.params["X"] - 1) > 0.04


@pytest.mark.parametrize("error", ["skewed", "growing"])
def test_both_carry_over_to_the_log_link(error):
    results = fit("count ~ X" + TWO, rows(error, 40_000), family="poisson")
    assert_within_errors(results, {"Intercept": 0, "X": 0.6})
    assert "with no normal error" in notes(results)


def test_rows_without_a_replicate_share_the_errors_moments():
    table = rows("skewed", 40_000)
    table["w2"] = table["w2"].where(table.index % 2 == 0)
    assert_within_errors(fit(SQUARE + TWO, table), TRUTH)


@pytest.mark.parametrize(
    ("kind", "error"), [(ByOwnMoments, "skewed"), (ByOwnDifference, "growing")]
)
def test_standard_errors_agree_with_a_jackknife(kind, error):
    table = rows(error, 6000).eval("y = 4 * y + 3 * w3 ** 2")
    own = estimates(kind, SQUARE + TWO, table, cluster=table.index % 20)
    spread = jackknife(
        lambda part: estimates(kind, SQUARE + TWO, part).params, table, 20
    )
    np.testing.assert_allclose(np.diag(own.covariance) ** 0.5, spread, rtol=0.08)


def test_limits_span_both_answers_if_the_outcome_cannot_tell():
    table = rows("growing", 1500, signal=0)
    table["y"] += 0.25 * (table["w3"] ** 2 - 1.2 * table["w3"])
    table["y"] = rng(1).normal(table["y"], 1)
    results = quietly(SQUARE + TWO, table)
    assert "cannot well tell" in notes(results)
    both = [estimates(k, SQUARE + TWO, table) for k in (ByOwnMoments, ByOwnDifference)]
    (own,) = [e for e in both if np.allclose(e.params, results.params)]
    gap = (both[0].params - both[1].params)[:3].abs()
    added = (results.bse**2 - np.diag(own.covariance))[:3] ** 0.5
    assert ((0.3 * gap < added) & (added < 0.71 * gap)).all()


@pytest.mark.parametrize("error", ["skewed", "growing"])
def test_the_replicates_spare_the_efficient_score_and_change_nothing(
    error, monkeypatch
):
    table = rows(error, 1500)
    with monkeypatch.context() as patch:
        patch.delattr(Default, "attempt")
        early = quietly(SQUARE + TWO, table)
    monkeypatch.setattr(Default, "own_error_at_once", None)
    assert "no normal error" in notes(early)
    assert str(early.summary()) == str(quietly(SQUARE + TWO, table).summary())


def test_a_normal_error_and_a_line_keep_their_fits():
    assert "no normal error" not in notes(fit(SQUARE + TWO, rows("normal", 3000)))
    assert "no normal error" not in notes(quietly("y ~ X" + TWO, rows("skewed", 3000)))


def test_what_neither_serves_keeps_its_warning():
    with warned("error variance"):
        fit("y ~ X + I(X^2) + I(X^3)" + TWO, rows("skewed"))
    table = rows("growing")
    with warned("error variance"):
        fit(SQUARE + TWO, table.assign(w2=table["w2"].where(table.index % 2 == 0)))


@pytest.mark.parametrize("error", ["skewed", "growing"])
def test_copies_keep_the_correction(error, tmp_path):
    table = rows(error, 2000)
    results = quietly(SQUARE + TWO, table)
    assert "no normal error" in notes(results)
    assert_copies_agree(results, table[:3], tmp_path / "fit")


@pytest.mark.parametrize("family", ["cox", "weibull"])
@pytest.mark.parametrize("error", ["skewed", "growing"])
def test_a_survival_model_warns(error, family):
    table = rows(error, 4000).assign(event=1)
    x = table[["w1", "w2", "w3"]].mean(axis=1)
    table["time"] = rng(1).exponential(np.exp(-0.8 * x))
    with collecting_warnings(said := []):
        fit("Surv(time, event) ~ X" + TWO, table, family=family)
    assert "changes in size with X, or is skewed. That may bias" in " ".join(said)


def test_heavy_tails_alone_take_the_errors_own_moments():
    for seed in range(8):
        table = rows("heavy", 2000, seed)
        assert "own skewness" in notes(quietly(SQUARE + TWO, table)), seed


def test_the_share_of_x_that_is_guessed_allows_for_chance():
    """Forty columns of noise explain a tenth of 400 rows, and none of X."""

    def share(seed):
        noise = pd.DataFrame(rng(seed + 100).normal(size=(400, 40))).add_prefix("z")
        table = rows("normal", 400, seed, signal=0).join(noise)
        problem = problem_of(f"y ~ X + {' + '.join(noise)}" + TWO, table)
        return Scatter.of(problem, problem.layout.start).explained

    assert np.mean([share(seed) for seed in range(5)]) < 0.04
