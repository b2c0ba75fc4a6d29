"""A value on every pair, in a form that can be summed under many assignments at once.

A *surface* is an I x J matrix with a row for each buyer and a column for each seller. It is held
as a matrix of the listed pairs plus a product of two thin factors, which stands for the buyers'
and sellers' terms on all pairs. So a surface of sparse pairs never takes I x J floats.
"""

from __future__ import annotations

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from ..design.cells import Design
from ..design.sides import Side
from ..linalg import Array
from .absent import Baseline, fills
from .grid import Grid
from .sparse import SparsePairs
from .sums import Column

#: A matrix with values on more than this share of its entries is multiplied faster if it is dense.
_DENSE_SHARE = 0.15


@dataclass(frozen=True, eq=False)
class Surface:
    """The values ``matrix + left @ right.T``. Each array is dense, sparse, or None for zeros."""

    #: (row, column)
    matrix: Any
    #: (row, factor)
    left: Any = None
    #: (column, factor)
    right: Any = None

    def merged(self, rows: sparse.spmatrix, columns: sparse.spmatrix) -> Surface:
        """Add up the values within groups of rows and of columns, each given by `membership`."""
        matrix = None
        if self.matrix is not None:
            # This is rows @ matrix @ columns.T, with a sparse factor on the left of each product.
            matrix = (columns @ (rows @ self.matrix).T).T
        if self.left is None:
            return Surface(matrix)
        return Surface(matrix, rows @ self.left, columns @ self.right)

    @cached_property
    def transposed(self) -> Surface:
        """The same values, with rows and columns exchanged."""
        matrix = None if self.matrix is None else self.matrix.T
        return Surface(matrix, left=self.right, right=self.left)

    def row_sums(self, weights: Array) -> Array:
        """Return every row's weighted sum, (draw, row), given weights indexed (draw, column)."""
        if self.left is None:
            return weights @ self.matrix.T
        sums = (weights @ self.right) @ self.left.T
        if self.matrix is None:
            return sums
        return sums + weights @ self.matrix.T

    def arm_sums(self, treated: Array, weights: Array | None = None) -> Array:
        """Return every row's sums over the treated columns and over the rest: (arm, draw, row).

        `treated` holds 0 or 1, and like `weights` is indexed (draw, column).
        """
        if weights is None:
            over_treated = self.row_sums(treated)
            over_control = self._row_totals - over_treated
        else:
            over_treated = self.row_sums(treated * weights)
            over_control = self.row_sums((1 - treated) * weights)
        return np.stack([over_treated, over_control])

    @cached_property
    def _row_totals(self) -> Array:
        """Every row's sum over all columns: (1, row)."""
        columns = self.right.shape[0] if self.matrix is None else self.matrix.shape[1]
        return self.row_sums(np.ones((1, columns)))


def membership(groups: Array, members: Array, among: int, values: Array | None = None) -> Any:
    """Return a sparse matrix that adds up members within groups: (group, one of `among` items).

    Its entry at ``(groups[k], members[k])`` is ``values[k]``, by default 1.
    """
    if values is None:
        values = np.ones(len(members))
    return sparse.csr_matrix((values, (groups, members)), shape=(groups.max() + 1, among))


def surfaces(
    pairs: Grid | SparsePairs, columns: Sequence[Column], weights: Array
) -> tuple[Surface, Surface]:
    """Return the surface of ``weights @ columns``, and the surface of ones.

    Both are 0 on the pairs that do not count.
    """
    if isinstance(pairs, Grid):
        return _grid_surfaces(pairs, columns, weights)
    return _sparse_surfaces(pairs, columns, weights)


def departures_and_parts(pairs: Grid | SparsePairs, column: Column) -> tuple[Any, Array, Array]:
    """Write a column as an I x J matrix, plus a buyer's term, plus a seller's.

    Every pair must count. The matrix is None if the column reads no pair variable.
    """
    by_pair, by_buyer, by_seller = _terms(pairs, [column], np.ones(1))
    if not column.paired:
        return None, by_buyer, by_seller
    if isinstance(pairs, Grid):
        return by_pair, by_buyer, by_seller
    departs = by_pair != 0
    buyer, seller = pairs.design.locate(pairs.listed.position[departs])
    return _matrix(pairs.design, by_pair[departs], buyer, seller), by_buyer, by_seller


def fastest(matrix: Any) -> Any:
    """Return a matrix in whichever form, dense or sparse, makes its products faster."""
    rows, columns = matrix.shape
    if sparse.issparse(matrix) and matrix.nnz > _DENSE_SHARE * rows * columns:
        return matrix.toarray()
    return matrix


def products_of(surfaces: Mapping[int, Surface]) -> dict[tuple[int, int], Surface]:
    """Multiply each surface, entry by entry, by itself and by each later one. None has factors."""
    products = {}
    for first, second in itertools.combinations_with_replacement(surfaces, 2):
        left = surfaces[first].matrix
        right = surfaces[second].matrix
        if sparse.issparse(left) or sparse.issparse(right):
            products[first, second] = Surface(sparse.csr_matrix(left).multiply(right).tocsr())
        else:
            products[first, second] = Surface(left * right)
    return products


def _grid_surfaces(
    grid: Grid, columns: Sequence[Column], weights: Array
) -> tuple[Surface, Surface]:
    """Do the work of `surfaces` for a grid, in which every pair counts."""
    values, by_buyer, by_seller = _terms(grid, columns, weights)
    values += by_buyer[:, None]
    values += by_seller
    return Surface(values), _ones(grid.design)


def _sparse_surfaces(
    pairs: SparsePairs, columns: Sequence[Column], weights: Array
) -> tuple[Surface, Surface]:
    """Do the work of `surfaces` for listed pairs."""
    design = pairs.design
    by_pair, by_buyer, by_seller = _terms(pairs, columns, weights)
    is_hole = pairs.holes
    if is_hole is None:
        is_hole = np.zeros(len(by_pair), dtype=bool)
    buyer, seller = design.locate(pairs.listed.position[~is_hole])
    by_pair = by_pair[~is_hole]

    if not pairs.zeros:
        values = _matrix(design, by_pair + by_buyer[buyer] + by_seller[seller], buyer, seller)
        ones = _matrix(design, np.ones(len(by_pair)), buyer, seller)
        return Surface(values), Surface(ones)

    # The factors cover every pair, so the matrices must cancel them on the excluded pairs.
    hole_buyer, hole_seller = design.locate(pairs.listed.position[is_hole])
    on_holes = by_buyer[hole_buyer] + by_seller[hole_seller]
    matrix = _matrix(design, by_pair, buyer, seller)
    matrix = matrix - _matrix(design, on_holes, hole_buyer, hole_seller)
    left, right = _additive_factors(design, by_buyer, by_seller)
    minus_holes = None
    if len(hole_buyer):
        minus_holes = -_matrix(design, np.ones(len(hole_buyer)), hole_buyer, hole_seller)
    return Surface(matrix, left, right), _ones(design, plus=minus_holes)


def _terms(
    pairs: Grid | SparsePairs, columns: Sequence[Column], weights: Array
) -> tuple[Array, Array, Array]:
    """Write ``weights @ columns`` as a pair's term, plus a buyer's, plus a seller's.

    The first is shaped like a pair variable's values. Where absent pairs count, it is 0 on them.
    """
    design = pairs.design
    by_buyer = np.zeros(len(design.buyers))
    by_seller = np.zeros(len(design.sellers))
    by_pair: Array
    if isinstance(pairs, Grid):
        by_pair = np.zeros((len(design.buyers), len(design.sellers)))
    else:
        by_pair = np.zeros(len(pairs.listed.key))

    if isinstance(pairs, SparsePairs) and pairs.zeros:
        references = fills(columns, pairs.variables)
    else:
        references = np.array([column.origin for column in columns])
    constants = Baseline(design, columns, 0, 0, references).constants  # Any cell would do.

    for k, (column, weight) in enumerate(zip(columns, weights, strict=True)):
        by_buyer += weight * constants[k]
        if column.paired:
            # Unlike a NumPy scalar, a Python float does not widen the variable's type.
            by_pair += weight * (pairs.variables[column.variable].values - float(references[k]))
        if column.buyer is not None:
            by_buyer += weight * column.buyer
        if column.seller is not None:
            by_seller += weight * column.seller
    return by_pair, by_buyer, by_seller


def _matrix(design: Design, values: Array, buyer: Array, seller: Array) -> Any:
    """Return the sparse I x J matrix that has these values on these pairs."""
    shape = (len(design.buyers), len(design.sellers))
    return sparse.csr_matrix((values, (buyer, seller)), shape=shape)


def _ones(design: Design, plus: Any = None) -> Surface:
    """Return the surface that is 1 on the pairs within blocks, with any matrix `plus` added."""
    by_buyer = np.ones(len(design.buyers))
    by_seller = np.zeros(len(design.sellers))
    left, right = _additive_factors(design, by_buyer, by_seller)
    return Surface(plus, left, right)


def _additive_factors(design: Design, by_buyer: Array, by_seller: Array) -> tuple[Any, Any]:
    """Return the `left` and `right` of ``by_buyer[i] + by_seller[j]``, with 0 across blocks."""
    left = [by_buyer, np.ones_like(by_buyer)]
    right = [np.ones_like(by_seller), by_seller]
    if design.pairs == design.span:
        return np.column_stack(left), np.column_stack(right)
    return _split_by_block(design.buyers, left), _split_by_block(design.sellers, right)


def _split_by_block(side: Side, factors: Sequence[Array]) -> Any:
    """Give each factor a sparse column for each block, which is 0 outside that block."""
    units = np.arange(len(side))
    by_block = [membership(side.block_of, units, len(side), factor) for factor in factors]
    return sparse.vstack(by_block).T.tocsr()
