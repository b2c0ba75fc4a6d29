"""A list of pairs in the order in which they are summed, and the pieces in which that is done.

A pair's *key* is ``seller arm * span + position`` (see `design.cells`). Buyers are sorted by arm,
so in order of key each cell's pairs are consecutive, and within a cell so are each buyer's. A
pair's *row* is its place in the list.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..design.cells import Design
from ..linalg import Array
from .sums import Sums

#: Floats in one piece of work.
_PIECE = 2**18


def cell_key(design: Design, position: Array) -> Array:
    """Return the key of each position, which sorts by seller arm, then buyer, then seller."""
    offset_by_seller = design.sellers.arm_of.astype(np.int64) * design.span
    # There may be very many pairs: keep no array of units alive, skip the check of bounds, and add
    # in place.
    key = offset_by_seller.take(design.locate(position)[1], mode="clip")
    key += position
    return key


@dataclass(frozen=True, eq=False)
class Piece:
    """Some consecutive pairs of one cell: their `rows` in the list, and each one's two units."""

    rows: slice
    buyer: Array
    seller: Array


@dataclass(frozen=True, eq=False)
class PairList:
    """Distinct pairs of a design, held as their keys in ascending order."""

    design: Design
    key: Array

    @property
    def position(self) -> Array:
        """Each pair's position. The array is made anew on each use."""
        return self.key % self.design.span

    @property
    def counts(self) -> Array:
        """Each cell's number of listed pairs."""
        return np.diff(self._edges, axis=0)

    def count(self, flags: Array) -> Array:
        """Return each cell's number of flagged pairs, given a flag for each row."""
        counts = np.zeros(self.design.shape, dtype=int)
        for p, q in np.ndindex(counts.shape):
            start, end = self._cell_rows(p, q)
            counts[p, q] = np.count_nonzero(flags[start:end])
        return counts

    def totals(self, values: Array) -> Array:
        """Return each cell's total, given a value for each row."""
        totals = np.zeros(self.design.shape)
        for p, q in np.ndindex(totals.shape):
            start, end = self._cell_rows(p, q)
            totals[p, q] = values[start:end].sum(dtype=float)
        return totals

    def pieces(self, p: int, q: int, width: int) -> Iterator[Piece]:
        """Yield a cell's pairs in pieces, each of a size that suits `width` floats for each pair.

        In a clustered design, a piece never divides a cluster of buyers.
        """
        design = self.design
        # Adding a piece to the sellers' sums takes a step for each seller, however short it is.
        size = max(_PIECE // width, len(design.sellers))
        offset = q * design.span
        start, end = self._cell_rows(p, q)
        while start < end:
            stop = min(start + size, end)
            if design.clustered and stop < end:
                stop = self._end_of_cluster(stop, offset)
            buyer, seller = design.locate(self.key[start:stop] - offset)
            yield Piece(slice(start, stop), buyer, seller)
            start = stop

    def _cell_rows(self, p: int, q: int) -> tuple[int, int]:
        """Return a cell's first row, and the row after its last."""
        return self._edges[p, q], self._edges[p + 1, q]

    @cached_property
    def _edges(self) -> Array:
        """The rows at which cells start and stop: (buyer arms + 1, seller arms)."""
        design = self.design
        first_positions = np.cumsum([0, *design.buyers.sizes]) * len(design.sellers)
        offsets = np.arange(len(design.sellers.sizes)) * design.span
        return np.searchsorted(self.key, first_positions[:, None] + offsets)

    def _end_of_cluster(self, row: int, offset: int) -> int:
        """Return the first row after those of the cluster of buyers to which `row` belongs.

        `offset` is what the row's seller arm adds to a position to make a key.
        """
        sellers = len(self.design.sellers)
        cluster_of = self.design.buyers.cluster_of
        buyer = (self.key[row] - offset) // sellers
        next_buyer = np.searchsorted(cluster_of, cluster_of[buyer], side="right")
        return int(np.searchsorted(self.key, offset + next_buyer * sellers))


def add_to_units(
    sums: Sums, cell: tuple[int, int], places: Array, buyer: Array, seller: Array, block: Array
) -> None:
    """Add the values of some pairs of a cell to their buyers' and sellers' sums, in place.

    `block` is indexed (column, pair). Its columns are those at `places` in `sums`.
    """
    p, q = cell
    # A piece has only a short run of the buyers, so count from the first of them.
    first = buyer.min()
    buyer = buyer - first
    for k, values in zip(places, block, strict=True):
        by_buyer = np.bincount(buyer, values)
        by_seller = np.bincount(seller, values)
        sums.by_buyer[k, q, first : first + len(by_buyer)] += by_buyer
        sums.by_seller[k, p, : len(by_seller)] += by_seller
