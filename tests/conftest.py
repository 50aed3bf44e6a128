import gc

import matplotlib
import pytest
from hypothesis import HealthCheck, settings

import meerr
from meerr import resources
from tests.helpers import FORMULA, simulated

matplotlib.use("Agg")
settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    max_examples=25,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


def pytest_collection_finish():
    # Or each full collection would walk through all the libraries and the tests.
    gc.freeze()


@pytest.fixture
def data():
    return simulated()


@pytest.fixture(scope="session")
def results():
    return meerr.eiv(FORMULA, simulated()).fit()


@pytest.fixture
def terminal(monkeypatch):
    """Make progress show at once, as it does in a terminal after some seconds."""
    monkeypatch.setattr(resources, "QUIET_SECONDS", 0)
    monkeypatch.setattr(resources, "shows_progress", lambda: True)
