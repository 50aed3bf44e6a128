"""A long sum is not a deep one."""

import numpy as np
import pandas as pd
import pytest

import meerr


@pytest.mark.parametrize(
    ("signs", "count"), [("+", 60), ("+-", 61), ("-", 300), ("+--", 97), ("*", 70)]
)
def test_a_long_chain_is_the_column_that_pandas_computes(tmp_path, signs, count):
    rng = np.random.default_rng(0)
    names = [f"q{k}" for k in range(count)]
    data = pd.DataFrame(rng.normal(1, 0.1, (50, count + 2)), columns=[*names, "y", "w"])
    text, total = "q0", data.q0
    for k, name in enumerate(names[1:]):
        sign = signs[k % len(signs)]
        text += f" {sign} {name}"
        total = {"+": total.add, "-": total.sub, "*": total.mul}[sign](data[name])
    results = meerr.eiv(f"y ~ X + I({text}) | w ~ X + N(0, 0.01)", data).fit("naive")
    design = np.column_stack([np.ones(50), data.w, total])
    slope = (np.linalg.pinv(design) @ data.y)[2]
    results.save(tmp_path / "fit")
    for each in results, meerr.load(tmp_path / "fit").model.fit("naive"):
        assert each.params[f"I({text})"] == pytest.approx(slope)


def test_a_long_run_of_conditions():
    data = pd.DataFrame({"k": np.arange(140), "w": np.sin(np.arange(140))})
    text = " | ".join(f"(k == {k})" for k in range(70))
    data["y"] = 3.0 * (data.k < 70) + 0.01 * np.cos(3 * data.k)
    results = meerr.eiv(f"y ~ X + I({text}) | w ~ X + N(0, 0.1)", data).fit("naive")
    assert results.params.iloc[2] == pytest.approx(3, abs=0.01)
