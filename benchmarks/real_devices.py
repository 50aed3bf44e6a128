"""Intervals for a better and a worse device, on the real continuous outcomes.

python -m benchmarks.real_devices
"""

from functools import partial

import pandas as pd

import meerr
from benchmarks.output import publish, save
from benchmarks.replicate import Rng, Row, covered, repeat
from benchmarks.tables import ERROR_SD, REGRESSIONS, Regression

DEVICES = {"a third of the error": ERROR_SD / 3, "1.7 times the error": 1.7 * ERROR_SD}
DATA_SETS = 10


def _one(regression: Regression, rng: Rng) -> Row:
    results = meerr.eiv(regression.formula("line"), regression.draw(800, rng)).fit()
    row = {}
    for device, sd in DEVICES.items():
        new = regression.draw(4000, rng, sd)
        rule = results.calibrate(0.1, error_sd=sd)
        row[f"coverage {device}"] = covered(rule.predict_interval(new), new["y"]).mean()
        row[f"length {device}"] = rule.zeta
    device, sd = next(iter(DEVICES.items()))
    own = meerr.eiv(regression.formula("line", sd), regression.draw(800, rng, sd))
    return row | {f"own {device}": own.fit().calibrate(0.1).zeta}


def main() -> None:
    """Train at the benchmark's error, and predict for each other device."""
    continuous = [each for each in REGRESSIONS if each.family == "gaussian"]
    means = pd.DataFrame(
        {
            str(each): repeat(partial(_one, each), DATA_SETS, stream=(k,)).mean()
            for k, each in enumerate(continuous)
        }
    ).T
    save("real_devices_by_table", means.reset_index(names="regression"))
    rows = []
    for device in DEVICES:
        coverage = means[f"coverage {device}"]
        ratio = means[f"length {device}"] / means.get(f"own {device}", float("nan"))
        rows.append(
            {
                "new device": device,
                "least coverage": coverage.min(),
                "mean coverage": coverage.mean(),
                "most coverage": coverage.max(),
                "length / training on it": ratio.mean(),
            }
        )
    publish("real_devices", pd.DataFrame(rows))


if __name__ == "__main__":
    main()
