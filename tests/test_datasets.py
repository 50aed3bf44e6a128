import pytest

from meerr import datasets
from tests.helpers import refused

# Those that lack no value.
ROWS = {
    "alzheimers_simulated": 669,
    "nhanes_bp": 3911,
    "nhanes_diet": 3643,
    "nhanes_mercury": 4575,
    "pbc_visits": 1887,
    "personality": 2340,
    "school_maths": 7185,
    "nhanes_weight": 4423,
    "pbc": 752,
}


@pytest.mark.parametrize("name", datasets.names())
def test_data_are_complete_and_described(name):
    data, text = datasets.load(name), datasets.describe(name)
    assert len(data.dropna()) == ROWS[name]
    assert all(f"`{column}`" in text for column in data)
    credit = {"nhanes": "CDC does not endorse", "alzheimers": "Simulated"}
    assert credit.get(name.split("_")[0], "GPL") in text


def test_unknown_name():
    with refused("Did you mean 'nhanes_diet'"):
        datasets.load("nhanes_deit")
