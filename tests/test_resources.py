import signal

import numpy as np
import pytest
from threadpoolctl import threadpool_info

import meerr
from meerr import resources
from tests.helpers import ERROR, FORMULA, assert_close, fit, refused, simulated


def test_only_long_fits_show_progress(data, capsys, monkeypatch):
    monkeypatch.setattr(resources, "QUIET_SECONDS", 600)
    fit(FORMULA, data)
    assert not capsys.readouterr().err
    monkeypatch.setattr(resources, "QUIET_SECONDS", 0)
    fit(FORMULA, data)
    assert "meerr: fitting" in capsys.readouterr().err


@pytest.mark.parametrize("call", [5, 60])
def test_ctrl_c_stops_a_fit_and_leaves_all_as_it_was(data, call):
    countdown = [-1]

    def mean(eta):
        countdown[0] -= 1
        if countdown[0] == 0:
            signal.default_int_handler(signal.SIGINT, None)
        return eta

    model = meerr.eiv("y ~ X" + ERROR, data, mean_function=mean)
    before, settings = model.fit().params, (threadpool_info(), np.geterr())
    countdown[0] = call
    with pytest.raises(KeyboardInterrupt):
        model.fit()
    assert (threadpool_info(), np.geterr()) == settings
    assert_close(model.fit().params, before, 0)


@pytest.mark.parametrize("method", ["semiparametric", "direct"])
def test_work_too_large_for_memory_is_refused(method, monkeypatch):
    model = meerr.eiv(FORMULA, simulated(10_000))
    monkeypatch.setattr(resources, "available_memory", lambda: 1e6)
    with refused("GB of memory", "fewer rows"):
        model.fit(method)
