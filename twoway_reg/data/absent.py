"""Sums over whole cells as if every pair were absent, in time linear in the number of units.

On an absent pair each column is a buyer's part plus a seller's part. So is the residual, and
their product is a sum of four products of a buyer's factor and a seller's factor. A sum over a
cell then splits into sums over its buyers times sums over its sellers.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ..design import Design
from ..linalg import Array
from ..sums import Column, Sums, Variable, cross_products


def absent_sums(
    design: Design,
    variables: Sequence[Variable],
    columns: Sequence[Column],
    residual: Array | None,
    cells: Array,
) -> Sums:
    """What `Pairs.sums` would give in the flagged `cells`, if no pair were listed."""
    width = len(columns) - (residual is not None)
    sums = Sums.zeros(design, width)
    for p, q in np.argwhere(cells):
        buyers, sellers = design.buyers.arms[p], design.sellers.arms[q]
        left = np.empty((len(columns), buyers.stop - buyers.start))
        right = np.zeros((len(columns), sellers.stop - sellers.start))
        for k, column in enumerate(columns):
            left[k] = absent_constant(column, variables)
            if column.buyer is not None:
                left[k] += column.buyer[buyers]
            if column.seller is not None:
                right[k] = column.seller[sellers]
        if residual is None:
            left, right = _stack(left, 1.0), _stack(1.0, right)
        else:
            own, other = residual[p, q] @ left, residual[p, q] @ right
            left = _stack(left[:-1] * own, left[:-1], own, 1.0)
            right = _stack(1.0, other, right[:-1], right[:-1] * other)

        terms = len(left)
        grams = [cross_products(side.reshape(terms * width, -1)) for side in (left, right)]
        sums.products[p, q] = (grams[0] * grams[1]).reshape((terms, width) * 2).sum(axis=(0, 2))
        sums.by_buyer[:, q, buyers] = np.einsum("rki,rk->ki", left, right.sum(axis=2))
        sums.by_seller[:, p, sellers] = np.einsum("rkj,rk->kj", right, left.sum(axis=2))
    return sums


def absent_constant(column: Column, variables: Sequence[Variable]) -> float:
    """A column's value on an absent pair, apart from its buyer's and seller's parts."""
    if column.paired:
        return (variables[column.variable].fill - column.origin) - column.shift
    return -column.shift


def mostly_absent(design: Design, listed: int) -> bool:
    """Whether at least half of the pairs are absent, which makes their value the typical one."""
    return 2 * listed <= design.pairs


def _stack(*factors: Array | float) -> Array:
    return np.stack(np.broadcast_arrays(*factors))
