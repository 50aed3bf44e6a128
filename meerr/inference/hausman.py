"""The test of Hausman, *Specification tests in econometrics*, by parameter."""

from dataclasses import dataclass

import numpy as np

from meerr._arrays import Array
from meerr.core.observations import Sampling
from meerr.inference.covariance import smallest_pvalue

# By chance two estimators differ most where the less precise one is furthest off, so
# leaving for their difference alone takes a p-value as small as this.
LEAVE_FOR_DIFFERENCE = 0.002
# A difference under this share of a standard error is no evidence. Where the two
# estimators are alike, their difference is all second-order terms and tolerances.
_NEGLIGIBLE = 0.15


@dataclass(frozen=True)
class Hausman:
    """The variance that each difference is judged by, and the p-value of them all."""

    variance: Array
    pvalue: float

    @classmethod
    def of(
        cls, difference: Array, variance: Array, own: Array, sampling: Sampling
    ) -> "Hausman":
        """Test differences, given their variances and the estimates' ``own``."""
        variance = variance + _NEGLIGIBLE**2 * own
        return cls(variance, smallest_pvalue(difference / np.sqrt(variance), sampling))
