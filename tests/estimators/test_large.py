"""The shortcuts of a large sample, against the full computation."""

import numpy as np
import pytest

import meerr
from benchmarks import shortcuts
from meerr import _subsample
from meerr.core.integrable import integrable
from meerr.core.thinning import telling_rows
from meerr.estimators.semiparametric.estimate import estimate, find_start
from meerr.estimators.semiparametric.jacobian import rough_jacobian
from meerr.model import design_of
from tests.helpers import ERROR, assert_close, fit, line, rng


@pytest.mark.parametrize(
    ("case", "seed"),
    [
        *((case, 0) for case in shortcuts.CASES[2:6]),
        ("small sigma", 1),  # the first step moves an extreme row's posterior far
        ("20 covariates", 0),
        ("Simulation 2, model 1", 0),
        ("Simulation 2, model 1", 3),  # 12,000 rows would move a standard error by 5%
    ],
)
def test_shortcuts_change_nothing_that_matters(case, seed):
    _, move, change = shortcuts.compare(case, seed).values()
    assert move < 0.05
    assert change < 0.02


def test_rough_jacobian_is_near_the_full_one_under_a_wrong_model(monkeypatch):
    data = line(12_000)
    data["y"] += rng(1).gamma(2, size=len(data))
    problem = integrable(
        design_of(meerr.eiv("y ~ X + I(X^2) + a" + ERROR, data)).problem
    )
    solved = estimate(problem, find_start(problem, None), "auto")
    full = solved.derivatives.jacobian
    monkeypatch.setattr(_subsample, "MANY_ROWS", 0)
    rough = rough_jacobian(solved.discretization, solved.state, solved.root.evaluation)
    free = solved.problem.layout.in_score
    factors = np.linalg.eigvals(np.linalg.solve(full[:, free], rough[:, free]))
    assert np.abs(factors - 1).max() < 0.05


def test_threads_and_saving_change_no_digit(tmp_path, monkeypatch):
    data = line(60_000)
    results = fit("y ~ X + a" + ERROR, data)
    results.save(tmp_path / "fit")
    monkeypatch.setenv("OMP_NUM_THREADS", "1")
    for other in (results.model.fit(), meerr.load(tmp_path / "fit")):
        assert_close(other.params, results.params, 0)
        assert_close(other.predict_interval(), results.predict_interval(), 1e-7)


def test_direct_fit_in_single_precision(monkeypatch):
    model = meerr.eiv("y ~ X + a" + ERROR, line(3000))
    full = model.fit("direct").calibrate()
    monkeypatch.setattr(_subsample, "MANY_ROWS", 0)
    quick = model.fit("direct").calibrate()
    assert_close(quick.predict_interval(), full.predict_interval(), 1e-5)
    assert quick.bse == pytest.approx(full.bse, rel=0.02)


def test_telling_rows_reproduce_sums_of_products():
    values = rng().standard_t(5, (50_000, 3))
    weights = rng(1).lognormal(0, 1, 50_000)
    index, own = telling_rows(values, weights, 2000)
    assert len(index) <= 2000
    sums = (values.T * weights) @ values
    gap = (values[index].T * own) @ values[index] - sums
    assert np.abs(gap).max() < 1e-4 * sums.max()


def test_telling_rows_reproduce_the_products_of_a_wide_design():
    values = rng().exponential(size=(60_000, 30))
    index, own = telling_rows(values, np.ones(60_000), 2000)
    assert len(index) < 10_000
    gap = (values[index].T * own) @ values[index] - values.T @ values
    assert np.abs(gap).max() < 2e-3 * len(values)
