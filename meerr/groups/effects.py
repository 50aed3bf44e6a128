"""Absorbed fixed effects: the projection off the dummies of some factors.

The factor with most levels is eliminated exactly. Conjugate gradients solve what is
left, whose size is only that of the other factors' levels.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import LinearOperator, cg

from meerr._arrays import Array, by_row, is_nested
from meerr.errors import FitError
from meerr.groups.least_squares import Centering
from meerr.groups.sums import Groups

_TOLERANCE = 1e-12  # of the equations' residual, against the column's own size
_ROUNDING = 1e-14  # of its size before any centring
_ITERATIONS = 20_000


def _incidence(a: Groups, b: Groups, weights: Array) -> sparse.csr_array:
    """Return the total weight of the rows at each pair of levels."""
    return sparse.csr_array((weights, (a.codes, b.codes)), (a.count, b.count))


@dataclass(frozen=True)
class Link:
    """The sets of two factors' levels that rows connect.

    Within a set, the effects of one factor can rise as those of the other fall.
    """

    partner: int  # the position of the earlier factor
    count: int
    of_partner: Array  # each level's set
    of_own: Array

    @classmethod
    def tightest(cls, own: Groups, earlier: Sequence[Groups]) -> "Link":
        """Link a factor to the earlier one that leaves most of its levels redundant."""
        links = []
        for k, other in enumerate(earlier):
            edges = other.codes, other.count + own.codes
            size = other.count + own.count
            graph = sparse.csr_array(
                (np.ones(len(own.codes), bool), edges), (size,) * 2
            )
            count, labels = connected_components(graph, directed=False)
            links.append(cls(k, count, *np.split(labels, [other.count])))
        return max(links, key=lambda link: link.count)


@dataclass(frozen=True)
class Factors:
    """The rows' levels in each absorbed factor."""

    groups: tuple[Groups, ...]

    @classmethod
    def of(cls, levels: Array) -> "Factors":
        """Take the factors from codes (n, factors)."""
        return cls(tuple(Groups.of(np.ascontiguousarray(c)) for c in levels.T))

    @cached_property
    def by_size(self) -> list[int]:
        """The factors' positions, from that with most levels."""
        return sorted(range(len(self.groups)), key=lambda k: -self.groups[k].count)

    @cached_property
    def links(self) -> dict[int, Link]:
        """For each factor but the first written, its link to an earlier one."""
        groups = self.groups
        return {k: Link.tightest(groups[k], groups[:k]) for k in range(1, len(groups))}

    @cached_property
    def ranks(self) -> dict[int, int]:
        """The coefficients that each factor adds to those with more levels.

        With three factors or more, a few redundant levels may go unnoticed.
        """
        ordered = [self.groups[k] for k in self.by_size]
        links = [Link.tightest(g, ordered[:k]) for k, g in enumerate(ordered) if k]
        redundant = 0, *(link.count for link in links)
        pairs = zip(self.by_size, ordered, redundant)
        return {k: groups.count - count for k, groups, count in pairs}

    @property
    def rank(self) -> int:
        """The number of coefficients that are absorbed."""
        return sum(self.ranks.values())

    def costing(self, cluster: Array | None) -> int:
        """Count the coefficients that cost a sandwich freedom, as fixest does.

        A factor that is nested in the clusters costs none, apart from the constant.
        """
        if cluster is None:
            return self.rank
        return 1 + sum(
            rank - (k == self.by_size[0])
            for k, rank in self.ranks.items()
            if not is_nested(self.groups[k].codes, cluster)
        )

    def are_connected(self, levels: Array) -> Array:
        """Mark the rows of codes whose sum of effects these rows determine."""
        connected = np.ones(len(levels), bool)
        for k, link in self.links.items():
            theirs = link.of_partner[levels[:, link.partner]]
            connected &= theirs == link.of_own[levels[:, k]]
        return connected


@dataclass(frozen=True)
class Within(Centering):
    """Leaves what the fixed effects cannot explain."""

    factors: Factors

    is_projection = True

    @cached_property
    def _mass(self) -> list[Array]:
        return [groups.totals(self.weights) for groups in self.factors.groups]

    @cached_property
    def _schur(self) -> LinearOperator:
        """The smaller factors' normal equations, with eigenvalues from 0 to 1."""
        first, *others = (self.factors.groups[k] for k in self.factors.by_size)
        mass, *masses = (self._mass[k] for k in self.factors.by_size)
        scale = sparse.diags_array(np.concatenate(masses) ** -0.5)
        blocks = [_incidence(first, other, self.weights) for other in others]
        shared = sparse.diags_array(mass**-0.5) @ sparse.hstack(blocks) @ scale
        shared, among = shared.tocsr(), sparse.eye_array(shared.shape[1])
        if len(others) > 1:
            pairs = [[_incidence(a, b, self.weights) for b in others] for a in others]
            among = scale @ sparse.block_array(pairs) @ scale
        back = shared.T
        return LinearOperator(
            among.shape, lambda v: among @ v - back @ (shared @ v), dtype=float
        )

    def _means(self, k: int, column: Array) -> Array:
        return np.asarray(
            self.factors.groups[k].totals(self.weights * column) / self._mass[k]
        )

    def _smaller(self, column: Array, rounding: float) -> list[Array]:
        """Return the smaller factors' effects, given a column less the largest's."""
        others = self.factors.by_size[1:]
        roots = [np.sqrt(self._mass[k]) for k in others]
        totals = [self._means(k, column) * root for k, root in zip(others, roots)]
        slack = _TOLERANCE * np.sqrt(self.weights @ column**2) + rounding
        found, failed = cg(
            self._schur, np.concatenate(totals), rtol=0, atol=slack, maxiter=_ITERATIONS
        )
        if failed:
            raise FitError(
                "The fixed effects did not converge, since few rows connect their "
                "levels. Leave a factor out, or merge its rare levels."
            )
        ends = np.cumsum([len(root) for root in roots])
        return [part / root for part, root in zip(np.split(found, ends), roots)]

    def _split(self, column: Array) -> tuple[dict[int, Array], Array]:
        """Return a column's effects by factor, and what they leave of it."""
        (first, *others), groups = self.factors.by_size, self.factors.groups
        effects = {first: self._means(first, column)}
        left = column - effects[first][groups[first].codes]
        if not others or not left.any():
            return effects | {k: np.zeros(groups[k].count) for k in others}, left
        rounding = _ROUNDING * np.sqrt(self.weights @ column**2)
        effects |= zip(others, self._smaller(left, rounding))
        for k in others:
            left -= effects[k][groups[k].codes]
        rest = self._means(first, left)
        effects[first] += rest
        return effects, left - rest[groups[first].codes]

    def __call__(self, values: Array) -> Array:
        if values.ndim == 1:
            return self._split(values)[1]
        out = np.empty(values.shape[::-1])
        for centered, column in zip(out, values.T):
            centered[:] = self(column)
        return out.T

    def effects(self, column: Array) -> list[Array]:
        """Return each factor's effects. A later one's are 0 at its first level."""
        effects = self._split(column)[0]
        for k, link in reversed(self.factors.links.items()):
            shift = effects[k][np.unique(link.of_own, return_index=True)[1]]
            effects[k] -= shift[link.of_own]
            effects[link.partner] += shift[link.of_partner]
        return [effects[k] for k in sorted(effects)]

    @cached_property
    def _pulls(self) -> list[Array]:
        """Each level's pull towards a row of unit weight.

        That is exact for one factor, and for balanced ones. Otherwise it is scaled so
        that the leverages have their true total.
        """
        counted = self.factors.ranks
        return [counted[k] / (len(mass) * mass) for k, mass in enumerate(self._mass)]

    def variance_of_effects(self, levels: Array) -> Array:
        """Return that of each row's sum of effects, in the variance of one outcome.

        ``levels`` (factors, rows) has codes of these factors' levels.
        """
        total = np.zeros(levels.shape[1])
        for k, (groups, codes) in enumerate(zip(self.factors.groups, levels)):
            usual = groups.totals(self.weights**2) / self._mass[k]
            total += (self._pulls[k] * usual)[codes]
        return total

    @cached_property
    def own_leverage(self) -> Array:
        """The leverage of these rows."""
        pulls = (pull[own.codes] for pull, own in zip(self._pulls, self.factors.groups))
        return np.asarray(self.weights * sum(pulls))

    @property
    def kept(self) -> Array:
        return 1 - self.own_leverage

    def _absorbed_by(self, factors: Iterable[int], values: Array) -> Array:
        """Return what some factors take from each row, of its own subject's values."""
        assert self.subject is not None
        weighted, total = by_row(self.weights, values), np.zeros(values.shape)
        for k in factors:
            groups = self.factors.groups[k]
            cells = groups.crossed(self.subject)
            total += by_row(self._pulls[k][groups.codes], cells.own_totals(weighted))
        return total

    def own(self, values: Array) -> Array:
        if self.subject is None:
            return by_row(self.kept, values)
        factors, groups = self.factors.by_size, self.factors.groups
        inner = next(
            (k for k in factors if is_nested(groups[k].codes, self.subject)), -1
        )
        if inner < 0:
            return values - self._absorbed_by(factors, values)
        # What is constant for a subject must go whole, however large it is.
        alone = Within(self.weights, None, Factors((groups[inner],)))
        values = alone(values)
        share = np.maximum(1 - 1 / groups[inner].sizes, 1e-9)[groups[inner].codes]
        taken = self._absorbed_by((k for k in factors if k != inner), values)
        return values - by_row(1 / share, alone(taken))

    def spread(self, values: Array) -> Array:
        # Otherwise unequal errors would give rows' terms means other than 0, and the
        # sandwich would take those for variance.
        if self.subject is not None:
            return values
        first = self.factors.by_size[0]
        groups = self.factors.groups[first]
        share = self.weights / self._mass[first][groups.codes]
        whole = by_row(1 / np.maximum(1 - share, 1e-9), values)
        passed = by_row(share, groups.own_totals(by_row(share, whole)))
        return by_row(1 - 2 * share, whole) + passed
