"""Readings with a lower and an upper limit, against scipy's normal."""

import numpy as np
import pytest
from scipy import optimize, stats

from meerr.core.first_stage import first_stage
from meerr.measurement.limits import ABOVE, BELOW, COUNT, DETECTED, LOWER, UPPER
from tests.derivatives import assorted, jacobian, problem_of
from tests.helpers import assert_close, refused

DATA = assorted(200)
READ = DATA[["W", "W2"]].to_numpy()
LOW, HIGH = -0.8, 1.1
DATA[["v", "v2"]] = np.clip(READ, LOW, HIGH)
DATA[["lo", "lo2"]], DATA[["hi", "hi2"]] = READ < LOW, READ > HIGH
BOTH = "censored(v, left=lo, right=hi) + censored(v2, left=lo2, right=hi2)"
DATA["y"] = np.arange(len(DATA)) * 1.0  # so that a problem's rows can be told apart


def limited(size="0.4", data=DATA, **options):
    problem = problem_of(f"y ~ X | {BOTH} ~ X + N(0, {size})", data, **options)
    return problem, problem.measured, READ[problem.y.astype(int)]


def test_likelihood_has_a_tail_for_each_censored_reading():
    problem, variable, read = limited()
    x = np.linspace(-2, 2, 7)
    density = variable.reading_density(problem.layout, problem.layout.start)
    found = density.log_density(None, variable.readings.detail, x)
    own, read = stats.norm(x, 0.4), read[:, :, None]
    logs = np.where(read < LOW, own.logcdf(LOW), own.logpdf(read))
    expected = np.where(read > HIGH, own.logsf(HIGH), logs).sum(axis=1)
    assert_close(found - found[:, :1], expected - expected[:, :1])


@pytest.mark.parametrize("count", [1, 3])
def test_possible_readings_tell_as_much_of_x_as_a_fine_grid_of_them(count):
    problem, variable, _ = limited()
    density = variable.reading_density(problem.layout, problem.layout.start)
    detail = np.zeros(7)
    detail[[LOWER, UPPER, COUNT]] = LOW, HIGH, count
    edges = np.array([-np.inf, *np.linspace(LOW, HIGH, 400), np.inf])
    x = np.array([-0.9, -0.4, 1.0])
    one = np.sqrt(np.diff(stats.norm.cdf(edges, x[:, None], 0.4)))
    found = np.sqrt(density.possible(detail, x))
    # Bhattacharyya's coefficient multiplies over independent readings.
    assert_close(found @ found.T, (one @ one.T) ** count, 0.004)


def test_censored_readings_at_their_limits_or_at_their_tails_means():
    problem, variable, read = limited()
    layout, (mean, sd) = problem.layout, variable.guess
    assert_close(variable.face_value(layout), np.clip(read, LOW, HIGH).mean(axis=1))
    below = stats.truncnorm.mean(-np.inf, (LOW - mean) / sd, mean, sd)
    above = stats.truncnorm.mean((HIGH - mean) / sd, np.inf, mean, sd)
    likely = np.where(read < LOW, below, np.where(read > HIGH, above, read))
    w, errors = variable.locate(layout, layout.start)
    assert_close(w, likely.mean(axis=1))
    assert_close(errors, 0.4 / np.sqrt(2))
    assert (variable.detected == (likely == read).all(axis=1)).all()
    placed = variable.placed_at(w + 1, layout, layout.start).readings.detail
    assert_close(placed[:, [BELOW, ABOVE, DETECTED]], np.outer(w + 1, [0, 0, 1]))


def test_wholly_censored_rows_are_spread_over_their_tails():
    problem, variable, read = limited()
    spread = variable.extent(problem.layout, problem.layout.start)[0]
    own = stats.norm(*variable.guess)
    for rows, tail, limit in (read < LOW, own.cdf, LOW), (read > HIGH, own.sf, HIGH):
        shares = tail(spread[rows.all(axis=1)]) / tail(limit)
        assert_close(shares, (np.arange(len(shares)) + 0.5) / len(shares))


def test_error_variance_matches_the_moment_of_truncated_differences():
    problem, variable, read = limited("s")
    rows = ((read > LOW) & (read < HIGH)).all(axis=1)
    middle, contrast = read[rows].mean(axis=1), np.diff(read[rows])[:, 0] / np.sqrt(2)
    room = np.sqrt(2) * np.minimum(middle - LOW, HIGH - middle)

    def excess(variance):
        c = room / np.sqrt(variance)
        kept = 1 - 2 * c * stats.norm.pdf(c) / (2 * stats.norm.cdf(c) - 1)
        return contrast**2 - variance * kept

    first = first_stage(problem)
    variance = optimize.brentq(lambda v: excess(v).sum(), 0.01, 1)
    assert_close(variable.variance(problem.layout, first.theta), variance)
    slope = jacobian(excess, [variance]).sum() / problem.n
    assert_close(first.influence.rows[rows, 0], -excess(variance) / slope, 1e-3)
    assert not first.influence.rows[~rows].any()


def test_error_variance_needs_ten_detected_pairs():
    whole = np.flatnonzero((np.abs(READ - 0.15) < 0.6).all(axis=1))

    def with_pairs(count):
        rows = DATA.index.isin(whole[:count])
        return first_stage(
            limited("s", DATA.assign(v2=DATA["v2"].where(rows), lo2=False, hi2=False))[
                0
            ]
        )

    assert np.count_nonzero(with_pairs(10).influence.rows) == 10
    with refused("two detected readings"):
        with_pairs(9)


def test_without_stated_limits_the_innermost_serves_all_rows():
    limit = np.where(DATA.index % 2, -0.8, -0.3)
    data = DATA.assign(
        v=np.maximum(DATA["W"], limit), lo=DATA["W"] < limit, limit=limit
    )
    for stated, expected in ("", -0.3 + 0 * limit), (", limit=limit", limit):
        problem = problem_of(
            f"y ~ X | censored(v, left=lo{stated}) ~ X + N(0, 0.4)", data
        )
        detail, rows = problem.measured.readings.detail, problem.y.astype(int)
        assert_close(detail[:, LOWER], expected[rows])
        assert_close(detail[:, BELOW], (READ[:, 0] < expected)[rows])
        assert np.isposinf(detail[:, UPPER]).all()
