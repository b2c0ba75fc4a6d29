"""Sums over a complete grid held in memory."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from ..design import Design
from ..linalg import Array
from ..sums import Column, Sums, Variable, cross_products, typical, weigh

#: Floats in one block of work, which then stays in the processor's cache.
_BLOCK = 2**16


@dataclass(frozen=True, eq=False)
class Grid:
    """Every pair. A pair variable's values are an I x J matrix, with both sides sorted by arm."""

    design: Design
    variables: Sequence[Variable]

    def origin(self, variable: int) -> float:
        return typical(self.variables[variable].values.ravel())

    def nonzero(self) -> Array:
        outcome = self.variables[-1].values
        buyers, sellers = (side.arms for side in self.design.sides)
        return np.array([[np.count_nonzero(outcome[p, q] != 0) for q in sellers] for p in buyers])

    def sums(self, columns: Sequence[Column], residual: Array | None = None) -> Sums:
        sums = Sums.zeros(self.design, len(columns) - (residual is not None))
        size = min(max(_BLOCK // len(columns), 2048), int(self.design.cell_sizes.max()))
        space, ones = np.empty(len(columns) * size), np.ones(size)
        for p, q, buyers, sellers in self._blocks(size):
            height, width = buyers.stop - buyers.start, sellers.stop - sellers.start
            block = space[: len(columns) * height * width].reshape(-1, height, width)
            for column, out in zip(columns, block, strict=True):
                values = self.variables[column.variable].values
                pair_values = values[buyers, sellers] if column.paired else None
                column.fill(out, pair_values, (buyers, None), sellers)
            flat = weigh(
                block.reshape(len(columns), -1), None if residual is None else residual[p, q]
            )
            sums.products[p, q] += cross_products(flat)
            sums.by_buyer[:, q, buyers] += (flat.reshape(-1, width) @ ones[:width]).reshape(
                -1, height
            )
            sums.by_seller[:, p, sellers] += ones[:height] @ block[: len(flat)]
        return sums

    def values_at(self, variable: int, position: Array) -> Array:
        return self.variables[variable].values.ravel()[position]

    def _blocks(self, size: int) -> Iterator[tuple[int, int, slice, slice]]:
        """Cut each cell into rectangles of at most `size` pairs."""
        for p, q in np.ndindex(self.design.shape):
            buyers, sellers = self.design.buyers.arms[p], self.design.sellers.arms[q]
            width = min(sellers.stop - sellers.start, size)
            for rows in _pieces(buyers, size // width):
                for columns in _pieces(sellers, width):
                    yield p, q, rows, columns


def _pieces(whole: slice, size: int) -> Iterator[slice]:
    for start in range(whole.start, whole.stop, size):
        yield slice(start, min(start + size, whole.stop))
