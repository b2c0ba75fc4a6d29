"""A value on every pair, in a form that can be summed under many assignments at once."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from ..design.cells import Design
from ..linalg import Array
from .absent import Baseline, fills
from .grid import Grid
from .sparse import SparsePairs
from .sums import Column


@dataclass(frozen=True, eq=False)
class Surface:
    """The values ``matrix + left @ right.T``. Each part is dense, sparse or None."""

    matrix: Any
    left: Any = None
    right: Any = None

    def merged(self, rows: sparse.spmatrix, columns: sparse.spmatrix) -> Surface:
        """Add up the values within groups of rows and of columns, given by `membership`."""
        matrix = None if self.matrix is None else (columns @ (rows @ self.matrix).T).T
        if self.left is None:
            return Surface(matrix)
        return Surface(matrix, rows @ self.left, columns @ self.right)

    @cached_property
    def transposed(self) -> Surface:
        return Surface(None if self.matrix is None else self.matrix.T, self.right, self.left)

    def row_sums(self, weights: Array) -> Array:
        """For each vector of weights on the columns, every row's weighted sum."""
        if self.left is None:
            return weights @ self.matrix.T
        sums = (weights @ self.right) @ self.left.T
        return sums if self.matrix is None else sums + weights @ self.matrix.T

    def arm_sums(self, treated: Array, weights: Array | None = None) -> Array:
        """Every row's sums over the treated columns and over the rest: (arm, draw, row).

        `treated` holds 0 or 1, and like `weights` is indexed (draw, column).
        """
        if weights is not None:
            return np.stack([self.row_sums(arm * weights) for arm in (treated, 1 - treated)])
        first = self.row_sums(treated)
        return np.stack([first, self._totals - first])

    @cached_property
    def _totals(self) -> Array:
        columns = self.right.shape[0] if self.matrix is None else self.matrix.shape[1]
        return self.row_sums(np.ones((1, columns)))


def membership(groups: Array, members: Array, among: int, values: Array | None = None) -> Any:
    """A sparse matrix with a row per group, and 1 or a value in each of its members' columns."""
    values = np.ones(len(members)) if values is None else values
    return sparse.csr_matrix((values, (groups, members)), shape=(groups.max() + 1, among))


def surfaces(
    pairs: Grid | SparsePairs, columns: Sequence[Column], weights: Array
) -> tuple[Surface, Surface]:
    """A weighted sum of the columns, and 1, on the pairs that count; both are 0 on the rest."""
    shape = len(pairs.design.buyers), len(pairs.design.sellers)
    zeros = isinstance(pairs, SparsePairs) and pairs.zeros
    buyer, seller = np.zeros(shape[0]), np.zeros(shape[1])
    paired = np.zeros(shape if isinstance(pairs, Grid) else len(pairs.listed.key))
    absent = Baseline(pairs.design, columns, 0, 0, fills(columns, pairs.variables)).constants
    for column, weight, constant in zip(columns, weights, absent, strict=True):
        buyer += weight * (constant if zeros else -column.shift)
        if column.paired:
            variable = pairs.variables[column.variable]
            paired += weight * (variable.values - (variable.fill if zeros else column.origin))
        if column.buyer is not None:
            buyer += weight * column.buyer
        if column.seller is not None:
            seller += weight * column.seller
    everywhere = _additive(pairs.design, np.ones(shape[0]), np.zeros(shape[1]))
    if isinstance(pairs, Grid):
        paired += buyer[:, None]
        paired += seller
        return Surface(paired), Surface(None, *everywhere)

    def spread(values: Array, at: tuple[Array, Array]) -> Any:
        return sparse.csr_matrix((values, at), shape=shape)

    hole = np.zeros(len(paired), dtype=bool) if pairs.holes is None else pairs.holes
    listed, holes = (pairs.design.locate(pairs.listed.position[rows]) for rows in (~hole, hole))
    paired = paired[~hole]
    if zeros:
        matrix = spread(paired, listed) - spread(buyer[holes[0]] + seller[holes[1]], holes)
        gaps = -spread(np.ones(len(holes[0])), holes) if len(holes[0]) else None
        return Surface(matrix, *_additive(pairs.design, buyer, seller)), Surface(gaps, *everywhere)
    values = spread(paired + buyer[listed[0]] + seller[listed[1]], listed)
    return Surface(values), Surface(spread(np.ones(len(paired)), listed))


def _additive(design: Design, buyer: Array, seller: Array) -> list[Any]:
    """The factors of ``buyer[i] + seller[j]`` on the pairs within blocks, and 0 on the rest."""
    parts = [(buyer, np.ones_like(buyer)), (np.ones_like(seller), seller)]
    if design.pairs == design.span:
        return [np.column_stack(own) for own in parts]
    factors = []
    for side, own in zip(design.sides, parts, strict=True):
        by_block = [membership(side.block_of, np.arange(len(side)), len(side), v) for v in own]
        factors.append(sparse.vstack(by_block).T.tocsr())
    return factors
