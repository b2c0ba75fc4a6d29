"""The store for a complete grid held in memory: every buyer with every seller, as matrices.

Units are sorted by arm, so a cell is a rectangle of each matrix. A cell is cut into a few
*stripes* of buyers, which threads sum side by side. A stripe is summed in *tiles*, rectangles that
are small enough to stay in the processor's cache.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..design.cells import Design, Part, Subgroups
from ..linalg import Array
from ..threads import cut, in_parallel
from .listing import PairList, cell_key
from .sparse import SparsePairs
from .sums import Column, Sums, Variable, cross_products, times_residual, typical

#: Floats in one tile, over all columns. It stays in the cache, and BLAS starts no threads on it.
_BLOCK = 2**18
#: However many columns there are, a tile may have this many pairs.
_SMALLEST_TILE = 2048
#: The stripes of a cell, each of which is a piece of work for one thread.
_STRIPES = 2


def store_matrices(design: Design, variables: Sequence[Variable]) -> Grid | SparsePairs:
    """Return the store for variables whose values on pairs are I x J matrices.

    Only a plain design gets a `Grid`. With blocks, the entries across blocks are not read.
    """
    if design.plain:
        return Grid(design, variables)
    position = np.flatnonzero(design.buyers.block_of[:, None] == design.sellers.block_of)
    listed = PairList(design, np.sort(cell_key(design, position), kind="stable"))
    position = listed.position  # The same positions, now in the list's order.
    variables = [at_positions(variable, position) for variable in variables]
    return SparsePairs(design, variables, listed)


def at_positions(variable: Variable, position: Array) -> Variable:
    """Turn a pair variable's matrix into its values at some positions. Leave a unit's as it is."""
    if variable.level != "pair":
        return variable
    return replace(variable, values=variable.values.ravel()[position])


@dataclass(frozen=True, eq=False)
class Grid:
    """Every pair of a plain design. `sums.Pairs` describes the methods that all stores have."""

    design: Design
    #: A pair variable's values are an I x J matrix.
    variables: Sequence[Variable]

    @property
    def counts(self) -> Array:
        return self.design.cell_sizes

    def origin(self, variable: int) -> float:
        return typical(self.variables[variable].values.ravel())

    def nonzero(self, variable: int) -> Array:
        outcome = self.variables[variable].values
        counts = np.zeros(self.design.shape, dtype=int)
        for p, buyers in enumerate(self.design.buyers.arms):
            for q, sellers in enumerate(self.design.sellers.arms):
                # NumPy counts flags much faster than it counts non-zero floats.
                counts[p, q] = np.count_nonzero(outcome[buyers, sellers] != 0)
        return counts

    def totals(self, variable: int) -> Array:
        outcome = self.variables[variable].values
        totals = np.zeros(self.design.shape)
        for p, buyers in enumerate(self.design.buyers.arms):
            for q, sellers in enumerate(self.design.sellers.arms):
                totals[p, q] = outcome[buyers, sellers].sum(dtype=float)
        return totals

    def sums(self, columns: Sequence[Column], weighted: bool = True) -> Sums:
        design = self.design
        sums = Sums.zeros(design, len(columns))
        # These are views, so what is added to them lands in `sums`.
        after_constant = Sums(sums.products[:, :, 1:, 1:], sums.by_buyer[1:], sums.by_seller[1:])
        _GridPass(self, columns[1:], after_constant).run()

        # The constant's sums follow from the sizes, and from the other columns' totals.
        sums.by_buyer[0] = np.reshape(design.sellers.sizes, (-1, 1))
        sums.by_seller[0] = np.reshape(design.buyers.sizes, (-1, 1))
        for p, buyers in enumerate(design.buyers.arms):
            totals = sums.by_buyer[:, :, buyers].sum(axis=2).T  # (seller arm, column)
            sums.products[p, :, 0, :] = totals
            sums.products[p, :, :, 0] = totals
        return sums

    def scores(
        self, columns: Sequence[Column], residuals: Sequence[Array], width: int
    ) -> list[Sums]:
        by_residual = []
        for residual in residuals:
            sums = Sums.zeros(self.design, width)
            _GridPass(self, columns, sums, residual).run()
            by_residual.append(sums)
        return by_residual

    def part(self, subgroups: Subgroups, level: int) -> tuple[Grid, Part]:
        part = self.design.part(subgroups, level)
        pairs = np.ix_(*part.flags)
        variables = [variable.within(part, pairs) for variable in self.variables]
        return Grid(part.design, variables), part

    def values_at(self, variable: int, position: Array) -> Array:
        """Return a pair variable's values at some positions."""
        return self.variables[variable].values.ravel()[position]


class _Stripe(NamedTuple):
    """Some consecutive buyers of the cell (p, q), with all of the cell's sellers."""

    p: int
    q: int
    buyers: slice
    sellers: slice


class _GridPass:
    """One pass over a grid, which adds the columns to `sums` in place.

    Given a `residual` of `Pairs.scores`, it adds the scores of as many columns as `sums` holds.
    """

    def __init__(
        self, grid: Grid, columns: Sequence[Column], sums: Sums, residual: Array | None = None
    ) -> None:
        self._grid = grid
        self._columns = columns
        self._sums = sums
        self._residual = residual
        largest_cell = int(grid.design.cell_sizes.max())
        self._tile_pairs = min(max(_BLOCK // len(columns), _SMALLEST_TILE), largest_cell)
        # A product with ones is faster than NumPy's sum along an axis.
        self._ones = np.ones(self._tile_pairs)

    def run(self) -> None:
        """Sum every stripe, and add the stripes up in an order that no thread can change."""
        stripes = self._stripes()
        numbers = len(self._columns) * self._grid.design.pairs
        results = in_parallel(self._sum_stripe, stripes, numbers)
        for stripe, (products, by_seller) in zip(stripes, results, strict=True):
            self._sums.products[stripe.p, stripe.q] += products
            self._sums.by_seller[:, stripe.p, stripe.sellers] += by_seller

    def _stripes(self) -> list[_Stripe]:
        """Cut each cell into a few stripes, each a whole number of tiles high."""
        design = self._grid.design
        stripes = []
        for p, buyers in enumerate(design.buyers.arms):
            for q, sellers in enumerate(design.sellers.arms):
                tile_height = self._tile_height(sellers)
                tiles_down = math.ceil(_length(buyers) / tile_height)
                stripe_height = tile_height * math.ceil(tiles_down / _STRIPES)
                for stripe_buyers in cut(buyers, stripe_height):
                    stripes.append(_Stripe(p, q, stripe_buyers, sellers))
        return stripes

    def _tile_height(self, sellers: slice) -> int:
        """Return the number of buyers in a tile of a cell that has these sellers."""
        return max(self._tile_pairs // _length(sellers), 1)

    def _sum_stripe(self, stripe: _Stripe) -> tuple[Array, Array]:
        """Sum one stripe, and return its products and its sums by seller: (column, seller).

        The sums by buyer are written straight into `sums`, since no other thread writes there.
        """
        width = len(self._sums.by_buyer)
        products = np.zeros((width, width))
        by_seller = np.zeros((width, _length(stripe.sellers)))
        space = np.empty(len(self._columns) * self._tile_pairs)  # Every tile reuses this.
        # A tile spans all of the cell's sellers, unless one buyer's pairs are already too many.
        seller_runs = cut(stripe.sellers, self._tile_pairs)

        for buyers in cut(stripe.buyers, self._tile_height(stripe.sellers)):
            for sellers in seller_runs:
                tile = self._tile(space, buyers, sellers)
                _, height, length = tile.shape
                flat = tile.reshape(len(tile), -1)  # A view, so changing it changes the tile.
                if self._residual is not None:
                    flat = times_residual(flat, self._residual[stripe.p, stripe.q], width)
                products += cross_products(flat)
                by_buyer = np.dot(flat.reshape(-1, length), self._ones[:length])
                self._sums.by_buyer[:, stripe.q, buyers] += by_buyer.reshape(width, -1)
                first = sellers.start - stripe.sellers.start
                by_seller[:, first : first + length] += self._ones[:height] @ tile[:width]
        return products, by_seller

    def _tile(self, space: Array, buyers: slice, sellers: slice) -> Array:
        """Write the columns' values into `space`, and return them: (column, buyer, seller)."""
        shape = (len(self._columns), _length(buyers), _length(sellers))
        tile = space[: math.prod(shape)].reshape(shape)
        for column, out in zip(self._columns, tile, strict=True):
            if column.paired:  # Arithmetic on a slice of a matrix is slower than on its copy.
                out[...] = self._grid.variables[column.variable].values[buyers, sellers]
            column.fill(out, variable=out, buyers=(buyers, None), sellers=sellers)
        return tile


def _length(units: slice) -> int:
    return units.stop - units.start
