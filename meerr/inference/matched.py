"""Matched sets as the sampling units of a partial likelihood."""

from dataclasses import dataclass

import numpy as np

from meerr._arrays import Array
from meerr.core.influence import Influence
from meerr.core.observations import LARGEST_SET, Sampling, Survival
from meerr.inference.covariance import SmallSample

_FEWEST_UNITS = 15


def first_of_set(times: Survival | None, sampling: Sampling) -> Array | None:
    """Return each row's first fellow in a small stratum, if such strata are units.

    The rows of a stratum share its risk sets, so their scores are not independent.
    """
    if times is None or sampling.cluster is not None or sampling.replicates:
        return None
    _, first, stratum, sizes = np.unique(times.baseline, True, True, True)
    small = sizes[stratum] <= LARGEST_SET
    leader = np.where(small, first[stratum], np.arange(len(stratum)))
    return leader if small.any() and len(np.unique(leader)) >= _FEWEST_UNITS else None


@dataclass(frozen=True, kw_only=True)
class Matched(SmallSample):
    """Gives each set's whole influence to its first row."""

    leader: Array

    def covariance(self, influence: Influence, sampling: Sampling) -> Array:
        """Return the covariance with the sets as units."""
        rows = np.zeros(influence.rows.shape)
        np.add.at(rows, self.leader, influence.rows)
        return super().covariance(Influence(rows, influence.external), sampling)
