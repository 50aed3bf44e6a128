"""Rare models, each of which shows a fault that the slice would miss."""

from benchmarks.truth.models import Recipe, TrueModel
from benchmarks.truth.registry import faults


def test_censored_rows_raise_no_spike_at_the_edge_of_the_working_density():
    kinds = {
        "measurement": "censored replicates",
        "outcome": "logistic",
        "term": "a line",
        "covariate": "a number",
        "latent": "lognormal",
        "design": "clusters",
        "validation": "none validated",
        "error": "a moderate error",
        "size": "1,800 rows",
        "gaps": "missing cells",
        "style": "small units",
        "method": "auto",
        "groups": "no groups",
    }
    assert not faults("near_the_truth", TrueModel(Recipe.draw(2912001467, **kinds)))


def test_a_shifts_bias_is_sized_beside_error_bars_on_the_outcome():
    kinds = {
        "measurement": "external replicates",
        "outcome": "error bars on the outcome",
        "term": "a square",
        "covariate": "a second noisy number",
        "latent": "skewed",
        "design": "independent rows",
        "validation": "none validated",
        "error": "a large error",
        "size": "3,600 rows",
        "gaps": "missing cells",
        "style": "clinical units",
        "method": "auto",
        "groups": "no groups",
    }
    results, _ = TrueModel(Recipe.draw(2912001275, **kinds)).fitted
    assert results.method == "semiparametric"
    assert 0 <= results.diagnostics().loc["replicate shift", "bias"] < 1
