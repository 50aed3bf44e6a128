"""What one latent variable needs is not asked of another beside it."""

import numpy as np
import pandas as pd
import pytest

import meerr

SECOND = {
    "stated": "U | u ~ U + N(0, 0.3)",
    "replicated": "U | u + u2 ~ U + N(0, r)",
    "class": "H | h ~ misclassified(H, sensitivity=0.95, specificity=0.95)",
}


@pytest.fixture
def data():
    rng = np.random.default_rng(0)
    x, u, e = rng.normal(size=(3, 400))
    true = {"w1": x, "w2": x, "u": u, "u2": u}
    table = pd.DataFrame({k: v + rng.normal(0, 0.3, 400) for k, v in true.items()})
    return table.assign(y=x + u + e, h=((u > 0) ^ (rng.random(400) < 0.05)) * 1)


@pytest.mark.parametrize("second", SECOND.values(), ids=SECOND)
@pytest.mark.parametrize("blank", [False, True])
def test_a_substudy_of_one_variable(data, tmp_path, second, blank):
    external = data[["w1", "w2"]][:100]
    if blank:
        external = external.assign(u=np.nan, h=np.nan)
    formula = f"y ~ X + {second} | w1 + w2 ~ X + N(0, s)"
    results = meerr.eiv(formula, data[100:].drop(columns="w2"), external=external).fit()
    sd = np.sqrt(np.mean((external.w1 - external.w2) ** 2) / 2)
    assert results.params["s"] == pytest.approx(sd, rel=0.01)
    if "u2" in second:
        own = np.sqrt(np.mean((data.u - data.u2)[100:] ** 2) / 2)
        assert results.params["r"] == pytest.approx(own, rel=0.01)
    results.save(tmp_path / "fit")
    again = meerr.load(tmp_path / "fit").model.fit()
    assert np.allclose(again.params, results.params)


def test_a_substudy_needs_the_readings_that_only_it_can_inform(data):
    formula = "y ~ X + U | w1 + w2 ~ X + N(0, s) | u ~ U + N(0, 0.3)"
    with pytest.raises(meerr.MeerrError, match=r"external=: .*no column 'w1'"):
        meerr.eiv(formula, data, external=data[["u"]])


@pytest.mark.parametrize(
    ("term", "plain"), [("poly(X, 2)", "X + I(X^2)"), ("scale(X)", "X")]
)
def test_a_learnt_transform_beside_another_variable(data, term, plain):
    rest = " + U | w1 ~ X + N(0, 0.3) | u ~ U + N(0, 0.3)"
    a, b = (meerr.eiv(f"y ~ {each}{rest}", data).fit() for each in (term, plain))
    assert a.params["U"] == pytest.approx(b.params["U"], rel=1e-4)
