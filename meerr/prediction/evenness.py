"""Whether intervals cover all parts of the training rows alike."""

from dataclasses import dataclass

import numpy as np

from meerr._arrays import Array, average
from meerr.core.influence import Influence
from meerr.core.observations import Sampling
from meerr.inference.covariance import smallest_pvalue, variance

_LEAST_ROWS = 100
# A fifth is clearly low if it misses so many times as often as it should, at this p.
_TOO_OFTEN = 1.5
_CLEAR = 0.01


@dataclass(frozen=True)
class WorstFifth:
    """The fifth of the rows that is covered least."""

    coverage: float
    place: str  # as in "the highest fifth by W"
    is_low: bool


def worst_fifth(
    covered: Array, orders: dict[str, Array], alpha: float, sampling: Sampling
) -> WorstFifth | None:
    """Cut the rows into fifths by each of some named values, if there are enough."""
    weights, found = sampling.weights, []
    for name, values in orders.items() if len(covered) >= _LEAST_ROWS else ():
        order = np.argsort(values)
        below = np.cumsum(weights[order]) / weights.sum()
        # Equal values stay together, in the fifth where they begin.
        edges = values[order][np.searchsorted(below, np.arange(1, 5) / 5)]
        fifth = np.searchsorted(edges, values)
        for k, word in enumerate(["lowest", "second", "middle", "fourth", "highest"]):
            own = weights * (fifth == k)
            if own.mean() > 0.1:
                found.append(
                    (average(covered, own), f"the {word} fifth by {name}", own)
                )
    if not found:
        return None
    coverage, place, own = min(found, key=lambda each: each[0])
    own = own / own.mean()
    implied = alpha * (1 - alpha) * np.mean(own**2) / len(own)
    spread = max(variance(Influence.of_mean(covered, own), sampling), implied)
    statistic = np.array([(1 - alpha - coverage) / np.sqrt(spread)])
    clear = smallest_pvalue(statistic, sampling) * len(found) / 2 < _CLEAR
    often = 1 - coverage > _TOO_OFTEN * alpha
    return WorstFifth(float(coverage), place, bool(clear and often))
