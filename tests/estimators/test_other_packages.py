"""Other packages' figures, for the models whose tables the project ships."""

import pytest

from benchmarks.output import reference
from benchmarks.packages import shipped_models
from meerr.errors import collecting_warnings

FIGURES = reference("packages")
ELSEWHERE = "survey|weights alone|death|Pearson"
# The efficient score is another estimator than the one that it stands beside, and SIMEX
# is random. In the other's standard errors:
GAPS = {"semiparametric": 0.8, "simex": 0.1}
# docs/evidence.md says why these standard errors differ by more than 6%.
SPREADS = {"semiparametric": 0.22, "textbook": 0.13}


@pytest.fixture(scope="module")
def models():
    return shipped_models()


@pytest.mark.parametrize(
    ("name", "figures"),
    list(
        FIGURES[~FIGURES["model"].str.contains(ELSEWHERE)].groupby(["model", "method"])
    ),
    ids=lambda value: ", ".join(value) if isinstance(value, tuple) else "",
)
def test_estimates_and_errors_agree(models, name, figures):
    model, method = name
    with collecting_warnings([]):
        results = models[model].fit(method, draws=60)
    for other in figures.itertuples():
        gap = (results.params[other.term] - other.estimate) / other.bse
        assert abs(gap) < GAPS.get(method, 0.02)
        spread = SPREADS.get(method, SPREADS.get(other.package, 0.06))
        assert results.bse[other.term] == pytest.approx(other.bse, rel=spread)
