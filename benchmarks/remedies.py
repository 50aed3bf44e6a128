"""What the two remedies for a wrong outcome distribution cost, and what they find.

python -m benchmarks.remedies
"""

from functools import partial

import pandas as pd

import meerr
from benchmarks.departures import SQUARE, draw
from benchmarks.output import publish
from benchmarks.replicate import Rng, Row, estimates, limits_cover, repeat

RICHER = {"family": "shash", "sigma_formula": "X + I(X^2)"}
CELLS = [("A", 0.0), ("A", 0.15), ("BD", 0.0)]


def _one(design: str, square: float, rng: Rng) -> Row:
    data, formula = draw(design, rng, square)
    model = meerr.eiv(formula, data)
    richer = meerr.eiv(formula, data, **RICHER).fit()
    return (
        estimates(model.fit("semiparametric"))
        | estimates(model.fit("moments"), "moments ")
        | estimates(richer, "shash ")
    )


def rows(design: str, square: float) -> list[Row]:
    """Judge moments and shash with a variance model, beside the default."""
    runs = repeat(partial(_one, design, square))
    return [
        {
            "design": " and ".join(design),
            "true X²": square,
            "fit": name,
            "se of X² / default's": (
                runs[f"{name} se {SQUARE}"] / runs[f"se {SQUARE}"]
            ).mean(),
            "X² significant": (runs[f"{name} p {SQUARE}"] < 0.05).mean(),
            "limits cover the slope": limits_cover(runs, "X", 0.7, f"{name} "),
            "converged": runs[f"{name} converged"].eq(True).mean(),
        }
        for name in ("moments", "shash")
    ]


if __name__ == "__main__":
    publish("remedies", pd.DataFrame([row for cell in CELLS for row in rows(*cell)]))
