"""The attributes of a fit's results."""

import pytest


@pytest.mark.parametrize("name", ["aic", "llf", "rsquared"])
def test_what_has_no_meaning_here_says_why(results, name):
    with pytest.raises(AttributeError, match="cross_validate"):
        getattr(results, name)
