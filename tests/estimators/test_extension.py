"""A family, an estimator and a measurement, added with no edit to the core."""

from functools import cached_property

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import meerr
from meerr.core.influence import Influence
from meerr.core.measurement import Measurement, ReadingDensity, Readings
from meerr.core.offers import Offer
from meerr.estimators.corrected import Corrected
from meerr.estimators.registry import ESTIMATORS
from meerr.measurement.base import Device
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


class TwoGroups(Corrected):
    """Wald's line, through the means of two groups that an instrument makes."""

    name = "two_groups"

    def __init__(self, problem):
        self.problem = problem
        self._design = problem.at_face_value().gradient(np.zeros(problem.p))
        above = problem.observations.covariates[:, 0] > 0
        self._groups = np.column_stack([above, ~above]) / problem.n
        self._inverse = np.linalg.inv(self._groups.T @ self._design)
        self._finish(self._inverse @ self._groups.T @ problem.y)

    @classmethod
    def estimate(cls, design, settings):
        return [cls(design.problem)]

    def refit(self, problem):
        return TwoGroups(problem)

    @cached_property
    def influence(self):
        problem = self.problem
        residual = problem.y - self._design @ problem.beta(self.theta)
        rows = problem.n * residual[:, None] * self._groups @ self._inverse.T
        return Influence.of_rows(rows).placed(problem.layout.marks("mean"))


def test_estimator_reaches_the_summary(monkeypatch):
    monkeypatch.setitem(ESTIMATORS, TwoGroups.name, TwoGroups)
    data = line(2000)
    data["v"] = (data["x"] + data["a"] > 0) * 1.0
    results = fit("y ~ X" + ERROR + " | X ~ v", data, "two_groups")
    low, high = (rows for _, rows in data.groupby("v"))
    gap = high[["y", "W"]].mean() - low[["y", "W"]].mean()
    slope = gap["y"] / gap["W"]
    errors = [stats.sem(rows["y"] - slope * rows["W"]) for rows in (low, high)]
    shown = results.summary().tables[2].loc["X"]
    assert_close(shown["coef"], slope)
    assert_close(shown["std err"] * gap["W"] / np.hypot(*errors), 1, 0.005)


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


class Counter(Device):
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
