"""Which pair each row of the data belongs to."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..design import Design
from ..linalg import Array


@dataclass(frozen=True, eq=False)
class Crossed:
    """Rows that run through every seller for one buyer after another, or the reverse."""

    design: Design
    buyers: Array
    sellers: Array
    by_seller: bool = False

    def __len__(self) -> int:
        return self.design.pairs

    @property
    def position(self) -> Array:
        grid = self.buyers[:, None] * len(self.sellers) + self.sellers
        return (grid.T if self.by_seller else grid).ravel()

    def matrix(self, values: Array) -> Array:
        """Copy a value for each row into the arm-sorted grid."""
        shape = len(self.buyers), len(self.sellers)
        grid = values.reshape(shape[::-1]).T if self.by_seller else values.reshape(shape)
        rows, columns = self._sources
        out = np.empty(shape, dtype=values.dtype)
        step = max(2**15 // shape[1], 8)
        for start in range(0, shape[0], step):
            part = slice(start, start + step)
            grid[rows[part]].take(columns, axis=1, out=out[part], mode="clip")
        return out

    @cached_property
    def _sources(self) -> tuple[Array, Array]:
        return np.argsort(self.buyers), np.argsort(self.sellers)


@dataclass(frozen=True, eq=False)
class Listed:
    """Rows in any order, each with its position."""

    design: Design
    position: Array

    @classmethod
    def of(cls, design: Design, buyer: Array, seller: Array) -> Listed:
        position = buyer * len(design.sellers)
        position += seller
        return cls(design, position)

    def __len__(self) -> int:
        return len(self.position)

    @cached_property
    def is_grid(self) -> bool:
        """Whether every pair has exactly one row."""
        if len(self) != self.design.pairs:
            return False
        seen = np.zeros(len(self), dtype=bool)
        seen[self.position] = True
        return bool(seen.all())

    def matrix(self, values: Array) -> Array:
        """Copy a value for each row into the arm-sorted grid."""
        out = np.empty(len(self), dtype=values.dtype)
        out[self.position] = values
        return out.reshape(len(self.design.buyers), -1)

    @cached_property
    def by_cell(self) -> tuple[Array, Array]:
        """The rows' keys in ascending order, and the rows in that order."""
        key = cell_key(self.design, self.position)
        if (key[1:] > key[:-1]).all():
            return key, np.arange(len(key))
        bits = max(len(key) - 1, 1).bit_length()
        if self.design.pairs * self.design.shape[1] >= 2 ** (63 - bits):
            order = np.argsort(key, kind="stable")
            return key[order], order
        # Sorting numbers is several times faster than argsort, so carry the row in the low bits.
        key <<= bits
        key |= np.arange(len(key))
        key.sort()
        order = key & (2**bits - 1)
        key >>= bits
        return key, order


def cell_key(design: Design, position: Array) -> Array:
    """A number for each position that sorts by seller arm, then buyer, then seller."""
    offsets = design.sellers.arm_of.astype(np.int64) * design.pairs
    key = offsets.take(design.locate(position)[1], mode="clip")
    key += position
    return key


def run_length(slow: Sequence[Array], fast: Sequence[Array]) -> int:
    """The length of the runs of rows in which `slow` columns stay and `fast` ones repeat, or 0."""
    rows = len(slow[0])
    if rows < 4 or slow[0][0] != slow[0][1]:
        return 0
    head = slow[0][: 2**16] if rows > 2**16 and slow[0][2**16 - 1] != slow[0][0] else slow[0]
    length = int(np.argmax(head != head[0]))
    if length == 0 or rows % length:
        return 0
    stay = all((column.reshape(-1, length) == column[::length, None]).all() for column in slow)
    return length * (stay and all((c.reshape(-1, length) == c[:length]).all() for c in fast))
