"""A family, an estimator and a measurement, added with no edit to the core."""

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import meerr
from meerr.core.measurement import Measurement, ReadingDensity, Readings
from meerr.core.offers import Offer
from meerr.estimators.function import EstimatingFunction
from meerr.estimators.registry import ESTIMATORS
from meerr.measurement.base import Reader
from meerr.measurement.kinds import MEASUREMENTS
from tests.helpers import (
    ERROR,
    assert_close,
    assert_within_errors,
    coverage,
    fit,
    line,
    refused,
    rng,
)


class FreeT(meerr.Family):
    """Student's t, with its degrees of freedom estimated."""

    name = "free t"
    location = True
    estimated_shapes = {"nu": (3.0, 40.0)}
    nu = 8.0

    def _width(self, sigma):
        return sigma * np.sqrt(1 - 2 / self.nu)

    def logpdf(self, y, mean, sigma):
        width = self._width(sigma)
        constant = -special.betaln(self.nu / 2, 0.5) - np.log(width * self.nu**0.5)
        return constant - (self.nu + 1) / 2 * np.log1p(
            ((y - mean) / width) ** 2 / self.nu
        )

    def cdf(self, y, mean, sigma):
        return special.stdtr(self.nu, (y - mean) / self._width(sigma))

    def variance(self, mean, sigma):
        return sigma**2

    def stabilize(self, mean, sigma):
        return mean / self._width(sigma)

    def restore(self, stable, sigma):
        return stable * self._width(sigma)

    def reach(self, sigma):
        return 100.0


def test_family_with_a_second_parameter_reaches_the_summary():
    data = line(3000)
    data["y"] = 1 + data["x"] + np.sqrt(3 / 5) * rng(1).standard_t(5, 3000)
    results = fit("y ~ X" + ERROR, data, family=FreeT())
    assert_within_errors(results, {"X": 1, "sigma": 1, "nu": 5})
    assert 0.2 < results.summary().tables[2].loc["nu", "std err"] < 1.5


class CorrectedLines(EstimatingFunction):
    """Fuller's least squares for a mean that is straight in one noisy variable."""

    name = "lines"

    def function(self, theta):
        problem, zero = self.problem, np.zeros(self.problem.p)
        w, errors = problem.measure(theta)
        design = problem.mean.bound(w[:, 0]).gradient(zero)
        along_x = problem.mean.bound(w[:, 0] + 1).gradient(zero) - design

        def terms(beta):
            own = design * (problem.y - design @ beta)[:, None]
            correction = along_x * (errors[:, 0, 0] * (along_x @ beta))[:, None]
            return problem.weights[:, None] * (own + correction)

        return terms


@pytest.fixture
def survey(monkeypatch):
    monkeypatch.setitem(ESTIMATORS, CorrectedLines.name, CorrectedLines)
    data = line(1200).assign(psu=np.arange(1200) % 60, stratum=np.arange(1200) % 4)
    data["W2"] = data["W2"].where(data.index < 60)  # so that the error's sd matters
    design = {
        "weights": rng(5).uniform(1, 3, 1200),
        "cluster": "psu",
        "strata": "stratum",
    }
    return meerr.eiv("y ~ X + a | W + W2 ~ X + N(0, s)", data, **design), data


def test_estimating_function_gets_errors_a_summary_and_predictions(survey):
    model, data = survey
    own, built_in = model.fit("lines"), model.fit("moments")
    shown = own.summary().tables[2]
    assert_close((shown["coef"] - built_in.params) / built_in.bse, 0, 1e-4)
    assert_close(shown["std err"] / built_in.bse, 1, 1e-4)
    means = [each.get_prediction(data[:20]) for each in (own, built_in)]
    assert_close(means[0].predicted_mean, means[1].predicted_mean, 0.25)
    assert 0.5 < np.median(means[0].se_mean / means[1].se_mean) < 1.1
    new = line(3000, 1)
    new["W2"] = np.nan
    assert coverage(own.predict_interval(new, 0.1), new["y"]) == pytest.approx(
        0.9, abs=0.03
    )


def test_estimating_function_gets_the_bootstrap_and_is_saved(survey, tmp_path):
    model, _ = survey
    resampled = model.fit("lines", cov_type="bootstrap", draws=150)
    # The sd of 150 draws has a relative error of 6%.
    assert_close(resampled.bse / model.fit("lines").bse, 1, 0.2)
    resampled.save(tmp_path / "lines.meerr")
    assert meerr.load(tmp_path / "lines.meerr").bse.equals(resampled.bse)


class PoissonDensity(ReadingDensity):
    def log_density(self, w, detail, x):
        return stats.poisson.logpmf(w, x)

    def possible(self, detail, x):
        return stats.poisson.pmf(np.arange(3 * x.max() + 20), x[:, None])


class Counted(Measurement):
    """A Poisson count whose mean is X."""

    offers = frozenset({Offer.DENSITY})
    description = "a Poisson count"

    def locate(self, layout, theta):
        return self.readings.mean, np.ones(len(self.readings.mean))

    def holds(self, x, layout):
        return x.min() > 0

    def reading_density(self, layout, theta):
        return PoissonDensity()


class Counter(Reader):
    spelling = "Poisson"

    def read(self, table, values, relative_sd):
        return Counted(name=self.name, readings=Readings.plain(values[0]))


def test_measurement_that_is_not_additive_reaches_the_summary_and_predicts(request):
    MEASUREMENTS.append(Counter)
    request.addfinalizer(MEASUREMENTS.pop)
    x = rng().gamma(4, 2, 4000)
    data = pd.DataFrame(
        {"y": rng(1).normal(1 + x / 2, 0.7), "count": rng(2).poisson(x)}
    )
    results = fit("y ~ X | count ~ Poisson(X)", data[:2000])
    assert_within_errors(results, {"Intercept": 1, "X": 0.5, "sigma": 0.7})
    assert 0.005 < results.summary().tables[2].loc["X", "std err"] < 0.03
    # X is gamma given its count, with the mean (4 + count) * 2 / 3.
    assert_close(results.predict({"count": [3, 12]}), [1 + 7 / 3, 1 + 16 / 3], 0.04)
    assert coverage(
        results.predict_interval(data[2000:], 0.1), data["y"][2000:]
    ) == pytest.approx(0.9, abs=0.025)
    with refused("X has a Poisson count", "'semiparametric'"):
        results.model.fit("simex")
