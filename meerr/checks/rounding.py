"""Warnings of variables so far from 0 that rounding spoils standard errors."""

from collections.abc import Iterator

import numpy as np

from meerr.encoding.design import Design

# The share of a column's length that the earlier ones leave. A contrast's variance is
# off by about 1e-16 over its square, and by some percent at a tenth of this one.
_LEAST_SHARE = 1e-6
_FARTHEST_ITEM = 1e5  # sds from 0, beyond which the items' differences lose digits


def lost_digits(design: Design) -> Iterator[str]:
    """Yield a warning for each cause of rounding that could matter."""
    yield from _near_collinearity(design)
    for variable in design.problem.measurement.latents:
        scores = variable.readings.mean
        if variable.is_composite and abs(scores.mean()) > _FARTHEST_ITEM * scores.std():
            yield (
                f"The first indicator of {variable.name} lies so far from 0 that "
                "rounding may spoil the standard errors. Subtract a typical value."
            )


def _near_collinearity(design: Design) -> Iterator[str]:
    if design.problem.mean.start is not None or not design.problem.p:
        return
    root = np.linalg.inv(design.coordinates.unwhiten)
    shares = np.abs(root.diagonal()) / np.linalg.norm(root, axis=0)
    if shares.min() < _LEAST_SHARE:
        yield (
            f"The design column {design.predictor.names[shares.argmin()]!r} is so "
            "nearly collinear with the others that rounding may spoil standard errors, "
            "above all those of curves and contrasts. If a variable lies far from 0, "
            "subtract a typical value, as in I(year - 2000), or use poly() for powers."
        )
