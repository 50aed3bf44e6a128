import numpy as np
import pytest
from matplotlib import pyplot as plt
from scipy import integrate

import meerr
from meerr import studies
from tests.helpers import assert_close, coverage, fit, quietly, refused, simulated

FORMULA = "hdl ~ poly(sugar, 2) | recall ~ sugar + N(0, 0.4)"
NAMES = {"y": "hdl", "W": "recall"}


@pytest.fixture(scope="module")
def named():
    return fit(FORMULA, simulated().rename(columns=NAMES))


@pytest.fixture
def ax():
    yield plt.subplots()[1]
    plt.close("all")


def labels(ax):
    return ax.get_xlabel(), ax.get_ylabel()


def test_fit_plot_draws_both_curves_and_the_band(named, ax):
    assert named.plot_fit(0.1, ax=ax) is ax.figure
    assert labels(ax) == ("recall", "hdl")
    (grid, corrected), (_, naive) = (line.get_data() for line in ax.lines)
    rows = {"recall": grid}
    assert_close(corrected, named.predict(rows, error_sd=0))
    assert_close(naive, named.model.fit("naive").predict(rows))
    band = ax.collections[1].get_paths()[0].vertices[:, 1]
    assert_close(band.max(), named.predict_interval(rows, 0.1)["upper"].max())


@pytest.mark.parametrize("method", ["semiparametric", "naive", "direct"])
def test_fit_plot_makes_its_own_axes(results, ax, method):
    figure = results.model.fit(method).plot_fit()
    assert figure is not ax.figure
    assert labels(figure.axes[0]) == ("W", "y, at typical covariates")


def test_coverage_plots(named, ax):
    new = simulated(1200, 1).rename(columns=NAMES)
    expected = coverage(named.predict_interval(new, 0.1), new["hdl"])
    assert named.plot_coverage(new, ax=ax) is ax.figure
    assert dict(ax.lines[1].get_xydata())[0.9] == expected
    across = named.plot_coverage(new, "measurement", 0.1).axes[0]
    assert labels(across) == ("recall", "share of hdl covered")
    assert_close(across.lines[1].get_ydata().mean(), expected)


def test_latent_plot_is_a_density_narrower_than_the_measurements(named, ax):
    assert named.plot_latent(ax=ax) is ax.figure
    x, density = ax.lines[0].get_data()
    assert labels(ax) == ("sugar", "density")
    assert_close(integrate.trapezoid(density, x), 1, 0.01)
    assert_close(
        integrate.trapezoid(density * x**2, x),
        np.mean(simulated()["W"] ** 2) - 0.16,
        0.04,
    )


def test_sensitivity_plot(named, ax):
    table = studies.sensitivity(named.model, error_sd=[0.2, 0.4])
    assert studies.plot_sensitivity(table, "poly(sugar, 2)[1]", ax=ax) is ax.figure
    assert_close(ax.lines[0].get_xydata()[1], [0.4, named.params.iloc[1]])
    with refused("'Intercept'"):
        studies.plot_sensitivity(table, "slope")


def test_study_plot_has_a_box_for_each_method_and_size(ax):
    study = studies.simulate(
        studies.paper_scenario(), [60, 90], 3, methods=["m3s", "m3c"], test_rows=200
    )
    assert studies.plot_study(study, "coverage", ax=ax) is ax.figure
    assert len(ax.patches) == 4
    assert [label.get_text() for label in ax.get_xticklabels()] == ["n = 60", "n = 90"]


def test_curve_plot_draws_the_curve_and_the_naive_one(results):
    (ax,) = results.plot_curve().axes
    corrected, naive = ax.lines[:2]
    at = {"X": corrected.get_xdata()}
    np.testing.assert_allclose(
        corrected.get_ydata(), results.predict_curve(at)["estimate"]
    )
    np.testing.assert_allclose(
        naive.get_ydata(),
        results.model.fit("naive").predict_curve(at)["estimate"],
        1e-6,
    )
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("true X", "mean of y")


def test_coefficient_plot_draws_the_estimates(results):
    (ax,) = results.plot_coefficients().axes
    np.testing.assert_allclose(ax.lines[0].get_xdata(), results.params[1:-1])


def test_diagnostics_plot_has_a_panel_for_each_check(data):
    figure = (
        meerr.eiv("y ~ poly(X, 2) | W + W2 ~ X + N(0, s)", data)
        .fit()
        .plot_diagnostics()
    )
    titles = [ax.get_title("left").partition(",")[0] for ax in figure.axes]
    assert titles == [
        "outcome variance",
        "outcome shape",
        "error variance",
        "error shape",
    ]


def test_simex_plot_runs_from_the_naive_estimate_to_its_own(results):
    simex, name = results.model.fit("simex", draws=4), "poly(X, 2)[1]"
    _, points, end = simex.plot_simex(name).axes[0].lines
    assert points.get_ydata()[0] == pytest.approx(
        results.model.fit("naive").params[name]
    )
    assert end.get_ydata()[0] == pytest.approx(simex.params[name])


def test_limits_are_triangles_and_detections_have_bars(ax):
    data = simulated().head(200)
    low = data["W"] < data["W"].quantile(0.2)
    data = data.assign(low=low, v=data["W"].clip(data["W"].quantile(0.2)))
    quietly("y ~ X | censored(v, left=low) ~ X + N(0, 0.4)", data).plot_fit(ax=ax)
    detections, _, limits, bars = ax.collections
    assert len(detections.get_offsets()) == 160
    assert_close(limits.get_offsets()[:, 0], np.full(40, data["v"].min()))
    assert_close(max(np.ptp(s[:, 0]) for s in bars.get_segments()), 0.8)


def test_a_few_values_of_the_second_latent_variable_give_a_curve_each(ax):
    data = simulated()
    data = data.assign(other=np.random.default_rng(1).normal(size=len(data)))
    formula = "y ~ X + M | W ~ X + N(0, 0.4) | other ~ M + N(0, 0.2)"
    meerr.eiv(formula, data).fit().plot_curve({"M": [0, 1]}, ax=ax)
    assert ax.get_xlabel() == "true X"
