"""Which pair each row of the data belongs to."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..design.cells import Design
from ..linalg import Array
from ..pairs.sparse import cell_key
from ..threads import in_stripes


@dataclass(frozen=True, eq=False)
class Crossed:
    """Rows that run through every seller for one buyer after another, or the reverse.

    With blocks they run through the sellers of the buyer's own block, and make no `matrix`.
    """

    design: Design
    buyers: Array
    sellers: Array
    by_seller: bool = False

    def __len__(self) -> int:
        return self.design.pairs

    @property
    def position(self) -> Array:
        if self.design.pairs < self.design.span:
            return self._within_blocks()
        grid = self.buyers[:, None] * len(self.sellers) + self.sellers
        return (grid.T if self.by_seller else grid).ravel()

    def matrix(self, values: Array) -> Array:
        """Copy a value for each row into the arm-sorted grid."""
        shape = len(self.buyers), len(self.sellers)
        grid = values.reshape(shape[::-1]).T if self.by_seller else values.reshape(shape)
        rows, columns = self._sources
        out = np.empty(shape, dtype=values.dtype)
        step = max(2**15 // shape[1], 8)

        def copy(stripe: slice) -> None:
            for start in range(stripe.start, stripe.stop, step):
                part = slice(start, min(start + step, stripe.stop))
                grid[rows[part]].take(columns, axis=1, out=out[part], mode="clip")

        in_stripes(copy, shape[0], out.size)
        return out

    def _within_blocks(self) -> Array:
        buyers, sellers = self.design.sides
        by_block = self.sellers[np.argsort(sellers.block_of[self.sellers], kind="stable")]
        sizes, block = sellers.block_sizes.sum(axis=1), buyers.block_of[self.buyers]
        lengths = sizes[block]
        offsets = np.cumsum(sizes)[block] - np.cumsum(lengths)
        seller = by_block[np.arange(len(self)) + np.repeat(offsets, lengths)]
        return np.repeat(self.buyers, lengths) * len(sellers) + seller

    @cached_property
    def _sources(self) -> tuple[Array, Array]:
        return np.argsort(self.buyers), np.argsort(self.sellers)


@dataclass(frozen=True, eq=False)
class Listed:
    """Rows in any order, each with its position."""

    design: Design
    position: Array
    #: The rows' `cell_key`, if they are known to be in its order.
    key: Array | None = None

    @classmethod
    def of_keys(cls, design: Design, key: Array) -> Listed:
        return cls(design, key % design.span, key)

    @classmethod
    def of(cls, design: Design, buyer: Array, seller: Array) -> Listed:
        position = buyer * len(design.sellers)
        position += seller
        return cls(design, position)

    def __len__(self) -> int:
        return len(self.position)

    @cached_property
    def is_grid(self) -> bool:
        """Whether every position has exactly one row."""
        if len(self) != self.design.span:
            return False
        seen = np.zeros(len(self), dtype=bool)
        seen[self.position] = True
        return bool(seen.all())

    def first_absent(self) -> int:
        """The position of a pair that has no row. No pair may have several."""
        buyers, sellers = self.design.sides
        buyer, seller = self.design.locate(self.position)
        short = int(np.argmax(np.bincount(buyer, minlength=len(buyers)) < self.design.partners(0)))
        absent = sellers.block_of == buyers.block_of[short]
        absent[seller[buyer == short]] = False
        return short * len(sellers) + int(absent.argmax())

    def matrix(self, values: Array) -> Array:
        """Copy a value for each row into the arm-sorted grid."""
        out = np.empty(len(self), dtype=values.dtype)

        def copy(stripe: slice) -> None:
            out[self.position[stripe]] = values[stripe]

        in_stripes(copy, len(self), len(self))
        return out.reshape(len(self.design.buyers), -1)

    @cached_property
    def by_cell(self) -> tuple[Array, Array]:
        """The rows' keys in ascending order, and the rows in that order."""
        key = cell_key(self.design, self.position)
        if (key[1:] > key[:-1]).all():
            return key, np.arange(len(key))
        bits = max(len(key) - 1, 1).bit_length()
        if self.design.span * self.design.shape[1] >= 2 ** (63 - bits):
            order = np.argsort(key, kind="stable")
            return key[order], order
        # Sorting numbers is several times faster than argsort, so carry the row in the low bits.
        key <<= bits
        key |= np.arange(len(key))
        key.sort()
        order = key & (2**bits - 1)
        key >>= bits
        return key, order


def run_length(slow: Sequence[Array], fast: Sequence[Array]) -> int:
    """The length of the runs of rows in which `slow` columns stay and `fast` ones repeat, or 0."""
    rows = len(slow[0])
    if rows < 4 or slow[0][0] != slow[0][1]:
        return 0
    head = slow[0][: 2**16] if rows > 2**16 and slow[0][2**16 - 1] != slow[0][0] else slow[0]
    length = int(np.argmax(head != head[0]))
    if length == 0 or rows % length:
        return 0
    matrices = [column.reshape(-1, length) for column in (*slow, *fast)]
    expected = [matrix[:, :1] for matrix in matrices[: len(slow)]]
    expected += [np.broadcast_to(matrix[0], matrix.shape) for matrix in matrices[len(slow) :]]

    def repeats(runs: slice) -> bool:
        return all((a[runs] == b[runs]).all() for a, b in zip(matrices, expected, strict=True))

    return length if all(in_stripes(repeats, rows // length, rows)) else 0
