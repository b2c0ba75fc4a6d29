"""A value on every pair, in a form that can be summed under many assignments at once."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from ..linalg import Array
from ..sums import Column
from .absent import absent_constant
from .grid import Grid
from .log import Log


@dataclass(frozen=True, eq=False)
class Surface:
    """The value ``matrix[i, j] + rows[i] + columns[j]``. The matrix is dense, sparse or None."""

    matrix: Any
    rows: Array
    columns: Array

    def take(self, rows: Array, columns: Array) -> Surface:
        matrix = None if self.matrix is None else self.matrix[rows][:, columns]
        return Surface(matrix, self.rows[rows], self.columns[columns])

    @cached_property
    def transposed(self) -> Surface:
        return Surface(None if self.matrix is None else self.matrix.T, self.columns, self.rows)

    def row_sums(self, chosen: Array) -> Array:
        """For each 0/1 vector in `chosen`, every row's sum over the chosen columns."""
        sums = chosen.sum(axis=1)[:, None] * self.rows + (chosen @ self.columns)[:, None]
        return sums if self.matrix is None else sums + (self.matrix @ chosen.T).T

    @cached_property
    def totals(self) -> Array:
        return self.row_sums(np.ones((1, len(self.columns))))


def surfaces(
    pairs: Grid | Log, columns: Sequence[Column], weights: Array
) -> tuple[Surface, Surface]:
    """A weighted sum of the columns, and 1, on the pairs that count; both are 0 on the rest."""
    shape = len(pairs.design.buyers), len(pairs.design.sellers)
    zeros = isinstance(pairs, Log) and pairs.zeros
    buyer, seller = np.zeros(shape[0]), np.zeros(shape[1])
    paired = np.zeros(pairs.variables[-1].values.shape)
    for column, weight in zip(columns, weights, strict=True):
        buyer += weight * (absent_constant(column, pairs.variables) if zeros else -column.shift)
        if column.paired:
            variable = pairs.variables[column.variable]
            paired += weight * (variable.values - (variable.fill if zeros else column.origin))
        if column.buyer is not None:
            buyer += weight * column.buyer
        if column.seller is not None:
            seller += weight * column.seller
    everywhere = np.ones(shape[0]), np.zeros(shape[1])
    if isinstance(pairs, Grid):
        return Surface(paired, buyer, seller), Surface(None, *everywhere)

    def spread(values: Array, at: tuple[Array, Array]) -> Any:
        return sparse.csr_matrix((values, at), shape=shape)

    listed, holes = (pairs.design.locate(part.position) for part in (pairs.listed, pairs.holes))
    if zeros:
        matrix = spread(paired, listed) - spread(buyer[holes[0]] + seller[holes[1]], holes)
        gaps = -spread(np.ones(len(holes[0])), holes) if len(holes[0]) else None
        return Surface(matrix, buyer, seller), Surface(gaps, *everywhere)
    nowhere = np.zeros(shape[0]), np.zeros(shape[1])
    values = spread(paired + buyer[listed[0]] + seller[listed[1]], listed)
    return Surface(values, *nowhere), Surface(spread(np.ones(len(paired)), listed), *nowhere)
