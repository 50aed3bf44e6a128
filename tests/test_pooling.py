"""Rubin's rules."""

import pickle

import numpy as np
import pytest
from scipy import stats

import meerr
from tests.helpers import ERROR, assert_close, fit, line, refused, rng, warned

FORMULA = "y ~ X + a" + ERROR


def tables(count=4, n=60):
    data = line(n)
    lost = data.index % 3 == 0
    return [
        data.assign(a=data["a"].mask(lost, rng(k).normal(size=n))) for k in range(count)
    ]


def fits(method="moments", formula=FORMULA):
    return [fit(formula, each, method) for each in tables()]


def test_it_is_rubins_rules_by_hand():
    each = fits()
    pooled, m = meerr.pool(each), 4
    estimates = np.array([own.params for own in each])
    within = np.mean([own.cov_params() for own in each], axis=0)
    between = np.cov(estimates.T)
    total = within + (1 + 1 / m) * between
    rise = (1 + 1 / m) * np.diag(between) / np.diag(within)
    share, complete = rise / (1 + rise), 57
    large, observed = (
        (m - 1) / share**2,
        (complete + 1) / (complete + 3) * complete * (1 - share),
    )
    df = large * observed / (large + observed)
    mean, se = estimates.mean(axis=0), np.sqrt(np.diag(total))
    assert_close(pooled.params, mean)
    assert_close(pooled.cov_params(), total)
    assert_close(pooled.df, df)
    assert_close(pooled.fmi, (rise + 2 / (df + 3)) / (rise + 1))
    assert_close(pooled.pvalues, 2 * stats.t.sf(np.abs(mean / se), df))
    assert_close(
        pooled.conf_int(0.1), np.transpose(stats.t.interval(0.9, df, mean, se))
    )
    assert_close(pooled.tidy(exponentiate=True)["estimate"], np.exp(mean))
    assert_close(pooled.tidy().iloc[:, 4:6], pooled.conf_int(0.05))
    assert_close(pooled.summary().tables[1]["fmi"], pooled.fmi)


def test_normal_limits_give_the_large_sample_freedom():
    each = [meerr.eiv(FORMULA, table).fit("moments", use_t=False) for table in tables()]
    pooled = meerr.pool(each)
    share = 1 - np.mean([own.bse["a"] ** 2 for own in each]) / pooled.bse["a"] ** 2
    assert pooled.df["a"] == pytest.approx(3 / share**2)


def test_loaded_fits_pool_and_the_pool_pickles(tmp_path):
    each = fits(None)
    for k, own in enumerate(each):
        own.save(tmp_path / f"{k}")
    loaded = meerr.pool(meerr.load(tmp_path / f"{k}") for k in range(4))
    assert str(pickle.loads(pickle.dumps(loaded))) == str(meerr.pool(each))


@pytest.mark.parametrize(
    ("formula", "method", "options", "word"),
    [
        ("y ~ X + b" + ERROR, "moments", {}, "formula"),
        (FORMULA, "naive", {}, "method"),
        (FORMULA, "moments", {"family": "t"}, "family"),
        (FORMULA, "moments", {"cluster": np.arange(60) // 2}, "cluster="),
        (FORMULA, "moments", {"known": {"sigma": 1}}, "known="),
    ],
)
def test_other_models_are_refused(formula, method, options, word):
    with refused("Fits 1 and 2", word):
        meerr.pool([fits()[0], fit(formula, tables()[1], method, **options)])


def test_other_constants_rows_and_inputs_are_refused():
    each = []
    for sd in 0.3, 0.4:  # noqa: B007
        each.append(meerr.eiv("y ~ X | W ~ X + N(0, sd)", line()).fit("moments"))
    with refused("constants"):
        meerr.pool(each)
    with refused("number of rows"):
        meerr.pool([fit(FORMULA, line(n), "moments") for n in (50, 60)])
    data = line().eval("b = exp(b)").eval("c = exp(c)")
    with refused("options' columns"):
        meerr.pool([fit(FORMULA, data, "moments", weights=name) for name in "bc"])
    with refused("cov_type"):
        meerr.pool([each[0].model.fit("moments", cov_type=k) for k in ("HC0", "HC3")])
    with refused("two or more"):
        meerr.pool(each[:1])
    with refused("Call fit()"):
        meerr.pool([own.model for own in each])


def test_doubts_are_warned_of():
    with warned("same estimates"):
        meerr.pool([fits()[0]] * 3)
    with warned(r"scale\(a\)"):
        meerr.pool(fits(formula="y ~ X + scale(a)" + ERROR))
