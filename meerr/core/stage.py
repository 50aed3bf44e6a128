"""Where each kind of measurement records its first-stage estimates."""

import numpy as np

from meerr._arrays import Array, by_row
from meerr.core.parameters import Layout


class Stage:
    """Collects estimates, with each row's share in their error."""

    def __init__(
        self, layout: Layout, weights: Array, validated_weights: Array, learnt: bool
    ) -> None:
        # Whether only values are wanted, for the rows that the readers learnt from.
        self.learnt = learnt
        self.layout = layout
        self.weights = weights
        self.validated_weights = validated_weights  # allow for how rows were chosen
        self.theta = layout.start
        self._shares: dict[int, Array] = {}
        self.unseen: list[Array] = []  # further shares, independent of all rows

    def set(self, mask: Array, values: Array | float, shares: Array) -> None:
        """Record estimates, with the rows' shares in their errors."""
        self.theta[mask] = values
        columns = shares.reshape(len(shares), -1).T
        self._shares.update(zip(np.flatnonzero(mask).tolist(), columns))

    def widen(self, mask: Array, variances: Array) -> None:
        """Add variance to some estimates, which their rows are too few to show."""
        sds = np.zeros(len(mask))
        sds[mask] = np.sqrt(variances)
        self.unseen.extend(np.diag(sds)[sds > 0][:, self.layout.first_stage])

    def free(self, *blocks: str) -> Array:
        """Mark the parameters of some blocks that this stage estimates."""
        return np.asarray(self.layout.marks(*blocks) & self.layout.first_stage)

    def shares(self) -> Array:
        """Return (rows, parameters), whose column sums are the estimates' errors."""
        return np.array([self._shares[k] for k in sorted(self._shares)]).T

    def share_of(self, position: int) -> Array:
        """Return the rows' shares in the error of a parameter that has been set."""
        return self._shares[position]

    def set_if_free(self, block: str, value: float, shares: Array) -> None:
        """Set a block of one parameter, unless it is known."""
        if (free := self.free(block)).any():
            self.set(free, value, shares)

    def correlate(
        self, block: str, products: Array, first: Array, second: Array
    ) -> None:
        """Correlate paired replicates' deviations, and validated rows' errors."""
        both = np.isfinite(first + second)
        errors = np.column_stack([first**2, second**2, first * second])
        terms = by_row(self.weights, products) + by_row(
            self.validated_weights, np.where(both[:, None], errors, 0)
        )
        totals = terms.sum(axis=0)
        if not totals[:2].all():
            return self.set_if_free(block, 0.0, np.zeros(len(terms)))
        unit = np.sqrt(totals[0] * totals[1])
        correlation = totals[2] / unit
        spread = terms[:, 0] / totals[0] + terms[:, 1] / totals[1]
        shares = terms[:, 2] / unit - correlation / 2 * spread
        return self.set_if_free(block, correlation, shares)
