"""Rows of like error, cut into cache-sized blocks that share their nodes."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from meerr._arrays import Array, ceil_div, slices
from meerr._subsample import is_large
from meerr.core.joint import Joint, Rows
from meerr.distributions.error import ErrorDistribution
from meerr.quadrature.nodes import Grid, MeanSteepness, NodeMap, widest_error

BLOCK = 40_000  # numbers in one rows-by-nodes array
EXACT = 2e-5  # an error sd below this share of the support biases nothing
_EVERYWHERE = 1e9
WIDE = 100  # from this many nodes on, a few are tried first
_MERGED_WIDTH = 1.2  # how many more nodes a block may take on, to save a call
_SD_RATIO = 4.0  # between the largest and the smallest error of a group
_CALL_COST = 10_000  # the overhead of one block, in numbers processed


@dataclass(frozen=True)
class ErrorGroup:
    """Rows of like error, which share nodes. Exact rows have no node_map."""

    index: Array
    distribution: ErrorDistribution
    node_map: NodeMap | None
    grid: Grid
    blocks: Sequence[tuple[slice, slice]]  # of the index, and of the nodes
    # The nodes that each block's outcomes leave, by its first row, if they may be kept
    # from pass to pass. They may while the state moves only by a difference's step.
    narrowed: dict[int, Array] | None = None


def group_rows(
    joint: Joint,
    rows: Rows,
    steepness: MeanSteepness,
    *,
    bounded: bool,
    y: Array | None = None,
) -> list[ErrorGroup]:
    """Group rows by their error's size and distribution, and give each group nodes.

    ``bounded`` keeps the nodes on the support, as estimation does. With ``y``, rows
    of like outcome share a block, which then needs fewer nodes.
    """
    if y is not None and joint.is_additive:
        y = y - rows.loadings[:, 0]
    floor = EXACT * np.ptp(joint.working.splines.support)
    if np.ptp(rows.sd) == 0 and np.ptp(rows.count) == 0:
        groups = [np.arange(len(rows.w))]
    else:
        ratio = rows.sd.max() / np.maximum(rows.sd, floor)
        key = np.floor(np.log(ratio) / np.log(_SD_RATIO))
        if not joint.distribution.closed_under_averaging:
            key += 100 * rows.count
        key[rows.sd < floor] = -1
        groups = [np.flatnonzero(key == value) for value in np.unique(key)]
    return [_group(joint, rows, index, steepness, bounded, y) for index in groups]


def error_reach(joint: Joint, distribution: ErrorDistribution) -> float:
    """Return the number of sds beyond which an error is neglected."""
    # Unless the error is additive, any node may be the truth.
    return distribution.reach if joint.reading is None else _EVERYWHERE


def _group(
    joint: Joint,
    rows: Rows,
    index: Array,
    steepness: MeanSteepness,
    bounded: bool,
    y: Array | None,
) -> ErrorGroup:
    w, sd = rows.w[index], rows.sd[index]
    if (w[1:] < w[:-1]).any():
        order = np.argsort(w)
        index, w = index[order], w[order]
    distribution = joint.distribution.of_mean(int(rows.count[index[0]]))
    if sd.max() < EXACT * np.ptp(joint.working.splines.support):
        blocks = [(part, part) for part in slices(len(w), BLOCK)]
        grid = Grid.at(joint, w, np.zeros(len(w)))
        return ErrorGroup(index, distribution, None, grid, blocks)
    node_map = NodeMap(joint, steepness, distribution, sd.min())
    reach = error_reach(joint, distribution) * sd.max() * widest_error(joint)
    bounded |= joint.reading is not None
    grid = Grid.on(joint, *node_map.near(w, reach, bounded))
    wide = np.inf if y is None else WIDE
    # A block that will be narrowed can start out larger, and threads need large ones.
    rooms = (2 * BLOCK, 5 * BLOCK) if is_large(len(rows.w)) else (BLOCK, 2 * BLOCK)
    edges, blocks = _blocks(w, grid.x, reach, wide, rooms)
    # Sorting scatters the rows in memory, which pays only if nodes can be dropped.
    if y is not None and any(nodes.stop - nodes.start >= wide for _, nodes in blocks):
        runs = np.split(index, edges[1:-1])
        index = np.concatenate([run[np.argsort(y[run], kind="stable")] for run in runs])
    return ErrorGroup(index, distribution, node_map, grid, blocks)


def subgroup(group: ErrorGroup, kept: Array, position: Array) -> ErrorGroup:
    """Keep the marked rows of a group, under their new ``position``, on its nodes."""
    index = position[group.index[kept]]
    if group.node_map is None:
        grid = group.grid.take(kept)
        blocks = [(part, part) for part in slices(len(index), BLOCK)]
        return replace(group, index=index, grid=grid, blocks=blocks)
    before = np.append(0, np.cumsum(kept))
    blocks = []
    for part, nodes in group.blocks:
        rows = slice(before[part.start], before[part.stop])
        if blocks:
            last_rows, last_nodes = blocks[-1]
            both = slice(last_nodes.start, nodes.stop)
            width = both.stop - both.start
            alike = width <= _MERGED_WIDTH * (nodes.stop - nodes.start)
            if alike and (rows.stop - last_rows.start) * width <= BLOCK:
                blocks[-1] = slice(last_rows.start, rows.stop), both
                continue
        if rows.stop > rows.start:
            blocks.append((rows, nodes))
    return replace(group, index=index, blocks=blocks)


def _blocks(
    w: Array, x: Array, reach: float, wide: float, rooms: tuple[int, int]
) -> tuple[Array, list[tuple[slice, slice]]]:
    """Cut sorted rows into runs that reach the same nodes, and those into blocks."""
    stride = max(1, int(np.sqrt(_CALL_COST * len(x) / len(w))), len(x) // 40)
    edges = np.unique(np.append(np.searchsorted(w, x[stride::stride]), [0, len(w)]))
    first = np.minimum(np.searchsorted(x, w[edges[:-1]] - reach), len(x) - 1)
    last = np.maximum(np.searchsorted(x, w[edges[1:] - 1] + reach), first + 1)
    blocks = []
    for start, stop, left, right in zip(edges, edges[1:], first, last):
        room = rooms[bool(right - left >= wide)]
        pieces = ceil_div((stop - start) * (right - left), room)
        size = ceil_div(stop - start, pieces)
        for row in range(start, stop, size):
            blocks.append((slice(row, min(row + size, stop)), slice(left, right)))
    return edges, blocks
