"""The parameter vector ``theta``, as named blocks. Only `Layout` knows positions."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal

import numpy as np

from meerr._arrays import Array

# A parameter is known; estimated from the measurements alone, before the rest; or
# estimated by the method's own equations.
Role = Literal["fixed", "first_stage", "in_score"]

# Of a finite difference, in a parameter's natural unit. It balances truncation error
# against the rounding error of the integrals.
STEP = 1e-5


@dataclass(frozen=True)
class Block:
    """Parameters that belong together.

    The outcome's blocks are ``mean``, ``sigma`` (a variance), ``dispersion`` and one
    ``shape:name`` for each of a family's shapes. A measured variable has those of
    `meerr.core.measurement.Measurement.block`, and a pair of them has a correlation.
    """

    name: str
    labels: tuple[str, ...]
    values: Array  # the known values, or else the starts
    roles: tuple[Role, ...]
    lower: Array | float = -np.inf
    upper: float = np.inf
    positive: bool = False  # whether it moves by factors, as a variance does
    stride: float = np.inf  # the longest step of a solver, unless it is positive
    step: Array | float = STEP  # for differences; relative, if it is positive
    # How it is reported: as its root, in multiples of a unit, and with limits no
    # higher.
    as_sd: Array | bool = False
    unit: float = 1.0
    most: float = np.inf
    shown: bool = True  # unless it only carries other estimates' error
    written_at: Array | int = 0  # in the formula, which orders a measurement's terms

    @classmethod
    def single(
        cls, name: str, label: str, value: float, role: Role, *, positive: bool = False
    ) -> "Block":
        """Make a block of one parameter."""
        lower = 0.0 if positive else -np.inf
        return cls(name, (label,), np.array([value]), (role,), lower, positive=positive)


@dataclass(frozen=True)
class Layout:
    """The order of the blocks in ``theta``. A block that is absent counts as empty."""

    blocks: tuple[Block, ...]

    @cached_property
    def _spans(self) -> dict[str, slice]:
        ends = np.cumsum([len(block.values) for block in self.blocks]).tolist()
        return {
            block.name: slice(end - len(block.values), end)
            for block, end in zip(self.blocks, ends)
        }

    def span(self, name: str) -> slice:
        """Return a block's positions."""
        return self._spans.get(name, slice(0, 0))

    def __getitem__(self, name: str) -> Block:
        return next(block for block in self.blocks if block.name == name)

    def __len__(self) -> int:
        return sum(len(block.values) for block in self.blocks)

    def get(self, theta: Array, name: str) -> Array:
        """Return a block's entries in the last axis of ``theta``."""
        return theta[..., self.span(name)]

    def value(self, theta: Array, name: str) -> float:
        """Return the entry of a block that has one."""
        return float(self.get(theta, name).item())

    def put(self, theta: Array, name: str, values: Array | float) -> Array:
        """Return ``theta`` with a block's entries replaced."""
        out = theta.copy()
        out[self.span(name)] = values
        return out

    def marks(self, *names: str) -> Array:
        """Mark the positions of some blocks."""
        mask = np.zeros(len(self), bool)
        for name in names:
            mask[self.span(name)] = True
        return mask

    def onto(self, *names: str) -> Array:
        """Return the matrix that moves some blocks' entries to their positions."""
        identity = np.eye(len(self))
        return np.vstack([identity[self.span(name)] for name in names])

    def each(self, field: str) -> Array:
        """Return a field of the blocks, with an entry for each parameter."""
        blocks = (block for block in self.blocks if len(block.values))
        parts = [np.full(b.values.shape, getattr(b, field)) for b in blocks]
        return np.concatenate(parts)

    @property
    def start(self) -> Array:
        """``theta``, with the known values and rough starts for the rest."""
        return self.each("values").astype(float)

    @cached_property
    def in_score(self) -> Array:
        """Marks the parameters that a method's own equations estimate."""
        return np.asarray(self.each("roles") == "in_score")

    @cached_property
    def first_stage(self) -> Array:
        """Marks the parameters that the measurements alone estimate."""
        return np.asarray(self.each("roles") == "first_stage")

    @property
    def estimated(self) -> Array:
        """Marks the parameters that are not fixed."""
        return np.asarray(self.in_score | self.first_stage)

    def has_role(self, name: str, role: Role) -> bool:
        """Whether any parameter of a block has the role."""
        return name in self._spans and role in self[name].roles

    def with_block(self, block: Block) -> "Layout":
        """Return the layout with the block of that name replaced."""
        blocks = (block if old.name == block.name else old for old in self.blocks)
        return Layout(tuple(blocks))

    def with_role(self, name: str, role: Role) -> "Layout":
        """Return the layout with one role for all of a block, if it has the block."""
        if name not in self._spans:
            return self
        block = self[name]
        return self.with_block(replace(block, roles=(role,) * len(block.roles)))

    def steps(self, theta: Array) -> Array:
        """Return the size of a finite difference in each parameter."""
        unit = np.where(self.each("positive"), theta + 1e-295, 1.0)
        return np.asarray(self.each("step") * unit)

    def scores(self, by_block: Mapping[str, Array]) -> Array:
        """Arrange each block's score columns as those of the parameters in score."""
        parts = [by_block[b.name] for b in self.blocks if "in_score" in b.roles]
        rows = len(next(iter(by_block.values())))
        out = np.empty((rows, sum(part.shape[1] for part in parts)), order="F")
        return np.concatenate(parts, axis=1, out=out) if parts else out

    def split(self, theta: Array) -> dict[str, Array]:
        """Return each block's entries by name."""
        return {block.name: self.get(theta, block.name) for block in self.blocks}

    def join(self, by_block: Mapping[str, Array]) -> Array:
        """Invert `split`, refusing entries of another size."""
        parts = [by_block[b.name].reshape(b.values.shape) for b in self.blocks]
        return np.concatenate(parts)
