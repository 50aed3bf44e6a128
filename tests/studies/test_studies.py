import joblib
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy import stats

import meerr
from meerr import studies
from tests.helpers import CORRECTIONS, ERROR, assert_close, fit, line, refused, warned

SCENARIO = studies.paper_scenario(2, 1)
SIX = ["m1s", "m1c", "m2s", "m2c", "m3s", "m3c"]


def small_study(**options):
    return studies.simulate(SCENARIO, 80, 3, test_rows=300, **options)


@pytest.fixture(scope="module")
def study():
    return small_study()


@pytest.mark.parametrize(
    ("simulation", "latent", "error", "noise"),
    [
        (1, stats.beta(2, 2, -(3**0.5), 12**0.5), stats.norm(), stats.norm()),
        (2, stats.norm(-1), stats.norm(), stats.norm()),
        ("A1", stats.norm(-1), stats.norm(), stats.t(3, scale=3**-0.5)),
        ("A2", stats.norm(-1), stats.uniform(-(3**0.5), 12**0.5), stats.norm()),
        (
            "A3",
            stats.norm(-1),
            stats.uniform(-(3**0.5), 12**0.5),
            stats.t(3, scale=3**-0.5),
        ),
    ],
)
def test_generators_draw_the_papers_distributions(simulation, latent, error, noise):
    for mean_model, mean in enumerate(["{}", "sin({})", "exp(-({})**2)"], 1):
        rows = studies.paper_scenario(simulation, mean_model).draw(5000)
        residual = rows["y"] - rows.eval(
            mean.format("1 + 4*true_X + true_X**2 + Z1 + Z2/2")
        )
        drawn = rows["true_X"], (rows["W"] - rows["true_X"]) / 0.3, residual / 0.1
        for values, distribution in zip(drawn, (latent, error, noise)):
            assert stats.kstest(values, distribution.cdf).pvalue > 0.001


def test_simulation_is_tidy(study):
    assert list(study["method"]) == SIX * 3
    assert not study["failed"].any()
    summary = studies.summarize(study).set_index("method")
    assert_close(
        summary.loc["m2c", "length"], study.query("method == 'm2c'")["length"].mean()
    )
    assert summary["coverage"].between(0.75, 0.99).all()


def test_seed_gives_the_same_tables_at_any_n_jobs(study, results):
    pd.testing.assert_frame_equal(small_study(n_jobs=2), study, check_exact=True)
    tables = [studies.cross_validate(results.model, 2, n_jobs=jobs) for jobs in (1, 2)]
    pd.testing.assert_frame_equal(*tables, check_exact=True)
    other = small_study(methods=["m3s"], random_state=1)
    assert not other["length"].isin(study["length"]).any()


def test_study_runs_unchanged_on_dask(study):
    from distributed import Client, LocalCluster

    cluster = LocalCluster(
        n_workers=2,
        threads_per_worker=1,
        host="127.0.0.1",
        dashboard_address=None,
        scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},
    )
    with cluster, Client(cluster) as client, joblib.parallel_config(backend="dask"):
        pd.testing.assert_frame_equal(small_study(), study)
        assert sum(
            client.run(lambda dask_worker: dask_worker.state.executed_count).values()
        )


def test_failures_are_counted_not_dropped():
    with warned("3 of 6 results failed"):
        table = small_study(methods=["m3s", "m3c"], alpha=0.02)
    assert list(studies.summarize(table)["failed"]) == [0, 3]
    assert table["message"][table["failed"]].str.contains("needs 98 rows").all()


def test_progress_is_shown_unless_declined(capsys, terminal):
    small_study(methods=["m3s"], progress=False)
    assert not capsys.readouterr().err
    small_study(methods=["m3s"])
    assert "simulating" in capsys.readouterr().err


def test_cross_validation_scores_rows_that_were_left_out(data):
    model = meerr.eiv("y ~ X" + ERROR, data[:30])
    table = studies.cross_validate(model, 30, methods=["m3s"], alpha=0.2)
    left_out = smf.ols("y ~ W", data[:30]).fit().get_influence().resid_press
    assert_close(np.sort(table["rmse"]), np.sort(np.abs(left_out)))


def test_sensitivity_repeats_the_fit_at_each_value(data):
    model = meerr.eiv("y ~ X + age | W ~ X + N(0, s)", data, known={"s": 0.1})
    with warned("failed"):
        table = studies.sensitivity(model, error_sd=[0, 0.4, 5])
    at = dict(list(table.groupby("error_sd")))
    assert_close(at[0.4]["estimate"], fit("y ~ X + age" + ERROR, data).params)
    assert_close(at[0]["estimate"][:3], model.fit("naive").params[:3], 1e-4)
    assert at[5]["failed"].all()
    again = studies.sensitivity(model, reliability=at[0.4]["reliability"][:1])
    assert_close(again["estimate"], at[0.4]["estimate"])


def test_bad_study_arguments(results):
    with refused("results.model"):
        studies.cross_validate(results)
    with refused("'m1s'"):
        small_study(methods=["m4"])
    with refused("not both"):
        studies.sensitivity(results.model, error_sd=[1], reliability=[1])


def test_alzheimers_generator_follows_the_paper():
    rows = studies.alzheimers_data(100_000)
    assert_close(
        rows[["female", "age", "alzheimers"]].mean(), [0.485, 74.5, 220 / 669], 0.005
    )
    amyloid = rows.groupby("alzheimers")["abeta42"].agg(["mean", "std"])
    assert_close(amyloid, [[199.748, 51.30], [135.465, 37.57]], 0.015)


def test_alzheimers_study_tells_cases_apart():
    data = meerr.datasets.load("alzheimers_simulated")
    model = meerr.eiv(
        "log(abeta42) ~ poly(X, 2) + age | suvr ~ X + N(0, 0.1 * sd(suvr))", data
    )
    table = studies.alzheimers_study(model, splits=2)
    assert list(table["method"]) == SIX * 2
    assert table[["auc_interval", "auc_mean"]].stack().between(0.6, 0.85).all()
    with refused("'age'", "1 for a case"):
        studies.alzheimers_study(model, "age")


def test_sensitivity_marks_what_the_data_rule_out():
    model = meerr.eiv("y ~ X" + ERROR, line())
    table = studies.sensitivity(model, reliability=[0.9, 0.85, 0.6, 0.3])
    slope = table[table["parameter"] == "X"]
    assert list(slope["impossible"]) == [False, False, True, True]


def test_methods_side_by_side_are_the_single_fits():
    model = meerr.eiv("y ~ X + a" + ERROR, line())
    table = studies.compare_methods(model).set_index(["parameter", "method"]).loc["X"]
    assert list(table.index) == ["naive", *CORRECTIONS]
    for method, row in table.iterrows():
        results = model.fit(method)
        assert_close(
            [row["estimate"], row["bse"]], [results.params["X"], results.bse["X"]]
        )


def test_cross_validation_keeps_clusters_whole():
    data = line(120).assign(school=np.repeat(np.arange(12), [4] * 6 + [16] * 6))
    model = meerr.eiv("y ~ X" + ERROR, data, cluster="school")
    table = studies.cross_validate(model, 12, methods=["m3s"], alpha=0.2)
    assert sorted(table["rows"]) == [4] * 6 + [16] * 6
