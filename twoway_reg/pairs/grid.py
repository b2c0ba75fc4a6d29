"""Sums over a complete grid held in memory."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..design.cells import Design, Part, Subgroups
from ..linalg import Array
from ..threads import in_parallel
from .sparse import PairList, SparsePairs, cell_key
from .sums import Column, Sums, Variable, cross_products, times_residual, typical

#: Floats in one block of work. It stays in the processor's cache, and BLAS starts no threads on it.
_BLOCK = 2**18
#: The stripes of a cell, each of which is a piece of work for one thread.
_STRIPES = 2


def store_matrices(design: Design, variables: Sequence[Variable]) -> Grid | SparsePairs:
    """Keep variables whose pair values are I x J matrices. Entries across blocks are not read."""
    if design.plain:
        return Grid(design, variables)
    position = np.flatnonzero(design.buyers.block_of[:, None] == design.sellers.block_of)
    listed = PairList(design, np.sort(cell_key(design, position), kind="stable"))
    position = listed.position
    variables = [
        replace(each, values=each.values.ravel()[position]) if each.level == "pair" else each
        for each in variables
    ]
    return SparsePairs(design, variables, listed)


@dataclass(frozen=True, eq=False)
class Grid:
    """Every pair of a plain design. A pair variable's values are an I x J matrix."""

    design: Design
    variables: Sequence[Variable]

    @property
    def counts(self) -> Array:
        return self.design.cell_sizes

    def origin(self, variable: int) -> float:
        return typical(self.variables[variable].values.ravel())

    def nonzero(self, variable: int) -> Array:
        outcome = self.variables[variable].values
        buyers, sellers = (side.arms for side in self.design.sides)
        return np.array([[np.count_nonzero(outcome[p, q] != 0) for q in sellers] for p in buyers])

    def sums(self, columns: Sequence[Column], weighted: bool = True) -> Sums:
        design, sums = self.design, Sums.zeros(self.design, len(columns))
        others = Sums(sums.products[:, :, 1:, 1:], sums.by_buyer[1:], sums.by_seller[1:])
        self._add_up(others, columns[1:], lambda block, cell: block)
        # The constant's sums follow from the sizes, and from the other columns' totals.
        sums.by_buyer[0] = np.reshape(design.sellers.sizes, (-1, 1))
        sums.by_seller[0] = np.reshape(design.buyers.sizes, (-1, 1))
        for p, buyers in enumerate(design.buyers.arms):
            totals = sums.by_buyer[:, :, buyers].sum(axis=2).T
            sums.products[p, :, 0] = sums.products[p, :, :, 0] = totals
        return sums

    def scores(self, columns: Sequence[Column], residual: Array, width: int) -> Sums:
        sums = Sums.zeros(self.design, width)
        self._add_up(
            sums, columns, lambda block, cell: times_residual(block, residual[cell], width)
        )
        return sums

    def part(self, subgroups: Subgroups, level: int) -> tuple[Grid, Part]:
        part = self.design.part(subgroups, level)
        variables = [variable.within(part, np.ix_(*part.flags)) for variable in self.variables]
        return Grid(part.design, variables), part

    def _add_up(
        self,
        sums: Sums,
        columns: Sequence[Column],
        vectors: Callable[[Array, tuple[int, int]], Array],
    ) -> None:
        """Add to `sums` the rows that `vectors` makes of each block of the columns."""
        width = len(sums.by_buyer)
        size = min(max(_BLOCK // len(columns), 2048), int(self.design.cell_sizes.max()))
        stripes, ones = list(self._stripes(size)), np.ones(size)

        def add_up(stripe: _Stripe) -> tuple[Array, Array]:
            """Write the stripe's buyers' sums, and return its products and its sellers' sums."""
            cell, sellers, length = stripe.cell, stripe.sellers, _length(stripe.sellers)
            products, by_seller = np.zeros((width, width)), np.zeros((width, length))
            space = np.empty(len(columns) * size)
            for buyers in _pieces(stripe.buyers, max(size // length, 1)):
                for some in _pieces(sellers, size):
                    shape = _length(buyers), _length(some)
                    block = space[: len(columns) * shape[0] * shape[1]].reshape(-1, *shape)
                    self._fill(block, columns, buyers, some)
                    flat = vectors(block.reshape(len(columns), -1), cell)
                    products += cross_products(flat)
                    by_buyer = np.dot(flat.reshape(-1, shape[1]), ones[: shape[1]])
                    sums.by_buyer[:, cell[1], buyers] += by_buyer.reshape(width, -1)
                    first = some.start - sellers.start
                    by_seller[:, first : first + shape[1]] += ones[: shape[0]] @ block[:width]
            return products, by_seller

        found = in_parallel(add_up, stripes, len(columns) * self.design.pairs)
        for stripe, (products, by_seller) in zip(stripes, found, strict=True):
            sums.products[stripe.cell] += products
            sums.by_seller[:, stripe.cell[0], stripe.sellers] += by_seller

    def _fill(self, block: Array, columns: Sequence[Column], buyers: slice, sellers: slice) -> None:
        for column, out in zip(columns, block, strict=True):
            if column.paired:  # Arithmetic on a slice of a matrix is slower than on its copy.
                out[...] = self.variables[column.variable].values[buyers, sellers]
            column.fill(out, out, (buyers, None), sellers)

    def values_at(self, variable: int, position: Array) -> Array:
        return self.variables[variable].values.ravel()[position]

    def _stripes(self, size: int) -> Iterator[_Stripe]:
        """Cut each cell into a few stripes of buyers, each of whole blocks of `size` pairs."""
        for p, q in np.ndindex(self.design.shape):
            buyers, sellers = self.design.buyers.arms[p], self.design.sellers.arms[q]
            height = max(size // _length(sellers), 1)
            blocks = -(-_length(buyers) // height)
            for some in _pieces(buyers, height * -(-blocks // _STRIPES)):
                yield _Stripe((p, q), some, sellers)


class _Stripe(NamedTuple):
    cell: tuple[int, int]
    buyers: slice
    sellers: slice


def _length(units: slice) -> int:
    return units.stop - units.start


def _pieces(whole: slice, size: int) -> Iterator[slice]:
    for start in range(whole.start, whole.stop, size):
        yield slice(start, min(start + size, whole.stop))
