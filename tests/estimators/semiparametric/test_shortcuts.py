"""The shortcuts of a large sample, against the full computation."""

import numpy as np
import pytest

import meerr
from benchmarks import shortcuts
from meerr import _subsample
from meerr.core.integrable import integrable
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
