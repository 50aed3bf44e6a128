"""Rates of misclassification, against counting and numerical derivatives."""

import itertools

import numpy as np
import pandas as pd
import pytest

import meerr
from meerr.measurement import rates
from tests.derivatives import assorted, jacobian, problem_of
from tests.helpers import assert_close, fit, quietly, rng

DATA = assorted(240)
MATRICES = 0.6 * np.eye(3) + 0.4 * rng().dirichlet([3, 3, 3], (3, 3))
STATED = pd.DataFrame([[0.2, 0.8], [0.9, 0.1]], [1, 0], [0, 1]) * 1.005
PATTERNS = np.array(list(itertools.product(range(3), repeat=3)))


def chances(matrices, patterns):
    return np.array(
        [
            [
                np.prod([m[k, r] for m, r in zip(matrices, row) if r >= 0])
                for k in range(3)
            ]
            for row in patterns
        ]
    )


@pytest.mark.parametrize("second", [[0, 1, 2], [-1]], ids=["whole", "one missing"])
def test_weights_mark_the_true_level_on_average(second):
    patterns = np.array(list(itertools.product(range(3), second, range(3))))
    own = chances(MATRICES, patterns)
    assert_close(rates.likelihoods(MATRICES, patterns), own)
    assert_close(own.T @ rates.unbiased_weights(MATRICES, patterns), np.eye(3))


@pytest.mark.parametrize("levels", [2, 3])
def test_parameters_give_the_matrices_back(levels):
    layout = rates.RateLayout(2, 3, levels)
    matrices = rng().dirichlet(np.ones(levels), (2, 3, levels))
    assert layout.vector(matrices).shape == (6 * levels * (levels - 1),)
    assert_close(layout.matrices(layout.vector(matrices)), matrices)


def test_validated_rates_are_shares_with_their_derivatives():
    codes, weights = rng().integers(-1, 3, (40, 2)), rng(1).uniform(1, 3, 40)
    truth = np.arange(40) % 3
    matrices, shares = rates.from_truth(codes, truth, weights, 3)
    for own, read in zip(matrices, codes.T):
        table = (
            pd.crosstab(truth, read, weights, aggfunc="sum").fillna(0).drop(columns=-1)
        )
        assert_close(own, table.div(table.sum(axis=1), axis=0))
    slopes = jacobian(lambda w: rates.from_truth(codes, truth, w, 3)[0], weights)
    assert_close(shares, weights[:, None, None, None] * slopes)


def test_agreement_reveals_the_rates_of_a_whole_population():
    weights = 1000 * chances(MATRICES, PATTERNS) @ [0.5, 0.3, 0.2]
    matrices, shares = rates.from_agreement(PATTERNS, weights, 3)
    assert_close(matrices, MATRICES, 1e-6)
    change = 1e-3 * rng().normal(size=len(weights))
    moved = rates.from_agreement(PATTERNS, weights * (1 + change), 3)[0]
    assert_close(
        (moved - matrices) / 1e-3, np.tensordot(change, shares, 1) / 1e-3, 1e-3
    )


def test_each_cell_has_its_own_named_rates():
    formula = "y ~ G | r1 ~ misclassified(G, by=event)"
    own = quietly(formula, DATA, "moments", validation="true_level").params
    shares = DATA.groupby(["event", "true_level"])["r1"].mean()
    for cell in 0, 1:
        assert_close(own[f"sensitivity[event={cell}]"], shares[cell, 1])
        assert_close(own[f"specificity[event={cell}]"], 1 - shares[cell, 0])


def test_stated_matrix_is_read_by_name_and_its_rows_scaled_to_one():
    own = meerr.eiv("y ~ G | r1 ~ misclassified(G, matrix=STATED)", DATA).fit("moments")
    true = (DATA["r1"] - 0.1) / (0.8 + 0.9 - 1)
    low, high = (np.average(DATA["y"], weights=w) for w in (1 - true, true))
    assert_close(own.params[:2], [low, high - low])


def test_face_value_is_the_commonest_reading_and_else_the_first():
    data = DATA.assign(r3=DATA["r3"].where(DATA.index % 2 == 0))
    formula = "y ~ G | r1 + r2 + r3 ~ misclassified(G)"
    mean = data[["r1", "r2", "r3"]].mean(axis=1)
    taken = mean.round().where(mean != 0.5, data["r1"])
    low, high = data["y"].groupby(taken).mean()
    assert_close(fit(formula, data, "naive").params[:2], [low, high - low])


def test_proxy_takes_its_range_from_the_validated_values():
    problem = problem_of("y ~ X | I(10 * W) ~ proxy(X)", DATA, validation="true")
    variable, layout = problem.measured, problem.layout
    truth, read = variable.readings.truth, variable.readings.mean
    known = np.isfinite(truth)
    dealt, sd = variable.extent(layout, layout.start)
    expected = np.repeat(np.sort(truth[known]), 3)[read.argsort().argsort()]
    assert_close([dealt, sd], [np.where(known, truth, expected), 0 * read])
    assert_close(problem.locate(layout.start), [np.where(known, truth, read), 0 * read])


def test_label_stands_for_the_true_level_of_its_name():
    data = DATA.assign(
        label=pd.Categorical.from_codes(1 - DATA["r1"], ["yes", "no"]),
        truth=DATA["true_level"].map({0: "no", 1: "yes"}),
    )
    own = fit("y ~ G | label ~ proxy(G)", data, "naive", validation="truth").params
    low, high = DATA["y"].groupby(DATA["r1"]).mean()
    assert_close(own[:2], [low, high - low])


def test_levels_chances_given_a_reading_are_the_validated_rows_shares():
    data = assorted(1500)
    own = fit("y ~ G | r1 ~ misclassified(G)", data, "moments", validation="true_level")
    shares = pd.crosstab(data["r1"], data["true_level"], normalize="index")
    assert_close(own.predict_latent({"r1": [0, 1]}), shares, 0.001)
