"""A placement says which pair each row of a table belongs to.

The pair of buyer i and seller j has the *position* i * J + j, where J is the number of sellers
and both sides are in the design's order.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..design.cells import Design
from ..linalg import Array
from ..pairs.listing import cell_key
from ..threads import in_stripes

#: So many values are copied at a time, which then stay in the processor's cache.
_PIECE = 2**15


@dataclass(frozen=True, eq=False)
class Crossed:
    """Rows that run through every seller for one buyer after another, or the reverse.

    No position is stored, which makes a sorted grid the cheapest table to read. With blocks, the
    rows run through the sellers of the buyer's own block, and make no `matrix`.
    """

    design: Design
    #: The units in the order in which the rows meet them.
    buyers: Array
    sellers: Array
    #: Whether the seller changes slowly, and the buyer from row to row.
    by_seller: bool = False

    def __len__(self) -> int:
        return self.design.pairs

    @property
    def position(self) -> Array:
        """Each row's position."""
        if self.design.pairs < self.design.span:
            return self._positions_within_blocks()
        grid = self.buyers[:, None] * len(self.sellers) + self.sellers
        return (grid.T if self.by_seller else grid).ravel()

    def matrix(self, values: Array) -> Array:
        """Copy a value for each row into a (buyers, sellers) matrix, in the design's order."""
        buyers = len(self.buyers)
        sellers = len(self.sellers)
        if self.by_seller:
            source = values.reshape(sellers, buyers).T
        else:
            source = values.reshape(buyers, sellers)
        source_rows, source_columns = self._places_in_source
        matrix = np.empty((buyers, sellers), dtype=values.dtype)
        step = max(_PIECE // sellers, 8)

        def copy(stripe: slice) -> None:
            for start in range(stripe.start, stripe.stop, step):
                rows = slice(start, min(start + step, stripe.stop))
                # With mode="clip", NumPy neither checks bounds nor buffers its output.
                source[source_rows[rows]].take(source_columns, 1, out=matrix[rows], mode="clip")

        in_stripes(copy, buyers, matrix.size)
        return matrix

    @cached_property
    def _places_in_source(self) -> tuple[Array, Array]:
        """Each buyer's place in `buyers`, and each seller's in `sellers`."""
        return np.argsort(self.buyers), np.argsort(self.sellers)

    def _positions_within_blocks(self) -> Array:
        """Each buyer has a run of rows, which goes through the sellers of its block."""
        buyer_side, seller_side = self.design.sides
        by_block = np.argsort(seller_side.block_of[self.sellers], kind="stable")
        sellers_by_block = self.sellers[by_block]
        sellers_in_block = seller_side.block_sizes.sum(axis=1)
        block_of_run = buyer_side.block_of[self.buyers]
        run_lengths = sellers_in_block[block_of_run]
        # A run ends where its block ends in `sellers_by_block`.
        offset_of_run = np.cumsum(sellers_in_block)[block_of_run] - np.cumsum(run_lengths)
        seller = sellers_by_block[np.arange(len(self)) + np.repeat(offset_of_run, run_lengths)]
        return np.repeat(self.buyers, run_lengths) * len(seller_side) + seller


@dataclass(frozen=True, eq=False)
class Listed:
    """Rows in any order, each with its position."""

    design: Design
    #: Each row's position or, if `is_keyed`, its `cell_key`, in ascending order.
    numbers: Array
    is_keyed: bool = False

    @classmethod
    def of(cls, design: Design, buyer: Array, seller: Array) -> Listed:
        """Place rows by their units' numbers."""
        position = buyer * len(design.sellers)
        position += seller
        return cls(design, position)

    @classmethod
    def of_keys(cls, design: Design, key: Array) -> Listed:
        """Place rows by their `cell_key`, which must be ascending."""
        return cls(design, key, is_keyed=True)

    def __len__(self) -> int:
        return len(self.numbers)

    @cached_property
    def position(self) -> Array:
        """Each row's position. Most fits of a log need only the keys, and never ask."""
        return self.numbers % self.design.span if self.is_keyed else self.numbers

    @cached_property
    def is_grid(self) -> bool:
        """Whether every position has exactly one row."""
        if len(self) != self.design.span:
            return False
        seen = np.zeros(len(self), dtype=bool)
        seen[self.position] = True
        return bool(seen.all())

    def matrix(self, values: Array) -> Array:
        """Copy a grid's value for each row into a (buyers, sellers) matrix."""
        flat = np.empty(len(self), dtype=values.dtype)
        position = self.position

        def copy(stripe: slice) -> None:
            flat[position[stripe]] = values[stripe]

        in_stripes(copy, len(self), len(self))
        return flat.reshape(len(self.design.buyers), -1)

    @cached_property
    def by_cell(self) -> tuple[Array, Array]:
        """Each `cell_key` in ascending order, and the numbers of the rows in that order."""
        key = cell_key(self.design, self.position)
        if (key[1:] > key[:-1]).all():
            return key, np.arange(len(key))
        row_bits = max(len(key) - 1, 1).bit_length()
        possible_keys = self.design.span * self.design.shape[1]
        if possible_keys >= 2 ** (63 - row_bits):
            order = np.argsort(key, kind="stable")
            return key[order], order
        # Sorting numbers is several times faster than argsort, so carry the row in the low bits.
        key <<= row_bits
        key |= np.arange(len(key))
        key.sort()
        order = key & (2**row_bits - 1)
        key >>= row_bits
        return key, order


Placement = Crossed | Listed
