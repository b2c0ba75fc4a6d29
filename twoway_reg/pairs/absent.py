"""Sums over whole cells as if every pair were absent, in time linear in the number of units.

On an absent pair every pair variable has one fixed value, its *reference*. So the vector of
columns on the pair (i, j) is a buyer's part plus a seller's part, b_i + s_j: the *baseline*. A
store sums only the listed pairs' *departures* d_ij from the baseline, and the rest has a closed
form.

A unit's *partners* are the other side's units in the same cell and block. An `axis` is 0 for the
buyers and 1 for the sellers.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..design.cells import Design
from ..design.scheme import slices
from ..linalg import Array
from .sums import Column, Sums, Variable, cross_products


@dataclass(frozen=True, eq=False)
class Baseline:
    """The columns' values in the cell (p, q), when each pair variable is at its reference."""

    design: Design
    columns: Sequence[Column]
    p: int
    q: int
    #: The reference of each column's variable. It is read only for the columns that are paired.
    reference: Array

    @property
    def constants(self) -> Array:
        """Each column's value, apart from its buyer's and seller's terms. No cell differs in it."""
        constants = []
        for column, value in zip(self.columns, self.reference, strict=True):
            if column.paired:
                constants.append((value - column.origin) - column.shift)
            else:
                constants.append(-column.shift)
        return np.array(constants)

    def parts(self) -> tuple[Array, Array]:
        """Return b, which includes the constants, and s. Each is (column, unit of the arm)."""
        buyers = self._units(0)
        sellers = self._units(1)
        buyer_part = np.repeat(self.constants[:, None], buyers.stop - buyers.start, axis=1)
        seller_part = np.zeros((len(self.columns), sellers.stop - sellers.start))
        for k, column in enumerate(self.columns):
            if column.buyer is not None:
                buyer_part[k] += column.buyer[buyers]
            if column.seller is not None:
                seller_part[k] = column.seller[sellers]
        return buyer_part, seller_part

    def add_to(self, sums: Sums, weighted: bool = True) -> None:
        """Turn the cell's sums of departures into the sums of the columns, in place.

        With weights v_i and w_j, let D_i be buyer i's weighted sum of departures, and

            B_i = v_i (b_i sum_j w_j + sum_j w_j s_j)

        its weighted sum of the baseline over its partners j. The buyer's sum becomes D_i + B_i,
        and the cell's products gain ``sum_i (D_i b_i' + b_i D_i' + B_i b_i')``. The sellers then
        do the same.
        """
        parts = self.parts()
        if weighted:
            weights = [self._weights(0), self._weights(1)]
        else:
            weights = [np.ones(part.shape[1]) for part in parts]

        products = sums.products[self.p, self.q]
        for axis in (0, 1):
            other = 1 - axis
            baseline_sums = parts[axis] * self._partner_totals(axis, weights[other])
            baseline_sums += self._partner_totals(axis, parts[other] * weights[other])
            baseline_sums *= weights[axis]
            unit_sums = self._unit_sums(sums, axis)
            cross = unit_sums @ parts[axis].T
            products += cross + cross.T + baseline_sums @ parts[axis].T
            unit_sums += baseline_sums
        products[...] = (products + products.T) / 2  # Round-off has left them not quite symmetric.

    def score_factors(self, residual: Array, width: int) -> tuple[Array, Array]:
        """Write the scores of absent pairs as a sum of four terms, each a product of two factors.

        `residual` holds the cell's weights on the columns, which make the residual e_i + f_j.
        Apart from the units' weights, the scores of the first `width` columns are then

            (b_i + s_j)(e_i + f_j) = (b_i e_i)(1) + (b_i)(f_j) + (e_i)(s_j) + (1)(s_j f_j).

        Returns the buyers' and the sellers' factors, each times its units' weights, and each
        indexed (term, column, unit of the arm).
        """
        buyer_part, seller_part = self.parts()
        buyer_residual = residual @ buyer_part
        seller_residual = residual @ seller_part
        buyer_part = buyer_part[:width]
        seller_part = seller_part[:width]
        buyer_factors = _stack(buyer_part * buyer_residual, buyer_part, buyer_residual, 1.0)
        buyer_factors *= self._weights(0)
        seller_factors = _stack(1.0, seller_residual, seller_part, seller_part * seller_residual)
        seller_factors *= self._weights(1)
        return buyer_factors, seller_factors

    def add_scores_to(self, sums: Sums, factors: Sequence[Array]) -> None:
        """Add what `Pairs.scores` would give for the cell if no pair were listed, in place.

        `factors` is the result of `score_factors`.
        """
        for axis in (0, 1):
            partner_totals = self._partner_totals(axis, factors[1 - axis])
            unit_sums = self._unit_sums(sums, axis)
            unit_sums += np.einsum("rki,rki->ki", factors[axis], partner_totals)

        # Over all of a block's pairs of clusters, the cross-product of two terms is that of their
        # buyers' factors times that of their sellers' factors.
        buyer_factors, seller_factors = self.by_cluster(factors)
        terms, width, _ = buyer_factors.shape
        buyer_factors = buyer_factors.reshape(terms * width, -1)
        seller_factors = seller_factors.reshape(terms * width, -1)
        blocks = zip(self._clusters_of_blocks(0), self._clusters_of_blocks(1), strict=True)
        for buyers, sellers in blocks:
            by_term = cross_products(buyer_factors[:, buyers])
            by_term *= cross_products(seller_factors[:, sellers])
            by_term = by_term.reshape(terms, width, terms, width)
            sums.products[self.p, self.q] += by_term.sum(axis=(0, 2))

    def by_cluster(self, factors: Sequence[Array]) -> list[Array]:
        """Add up each side's `score_factors` by cluster: (term, column, cluster of the arm)."""
        totals = []
        for axis, side in enumerate(self.design.sides):
            values = factors[axis]
            if side.clustered:
                starts = side.cluster_starts[self._clusters(axis)] - self._units(axis).start
                values = np.add.reduceat(values, starts, axis=-1)
            totals.append(values)
        return totals

    def on_cluster_pairs(self, clusters: Sequence[Array], buyer: Array, seller: Array) -> Array:
        """Return the scores that some pairs of clusters would have if all their pairs were absent.

        `clusters` is the result of `by_cluster`, and `buyer` and `seller` hold each pair's two
        clusters. The result is indexed (column, pair of clusters).
        """
        buyer_factors, seller_factors = clusters
        buyer_factors = buyer_factors[:, :, buyer - self._clusters(0).start]
        seller_factors = seller_factors[:, :, seller - self._clusters(1).start]
        return (buyer_factors * seller_factors).sum(axis=0)

    def _arm(self, axis: int) -> int:
        """Return the cell's arm on one side."""
        return self.p if axis == 0 else self.q

    def _units(self, axis: int) -> slice:
        """Return the cell's units on one side."""
        return self.design.sides[axis].arms[self._arm(axis)]

    def _clusters(self, axis: int) -> slice:
        """Return the cell's clusters on one side."""
        return self.design.sides[axis].scheme.arms[self._arm(axis)]

    def _weights(self, axis: int) -> Array:
        """Return the weights of the cell's units on one side."""
        return self.design.sides[axis].weights[self._units(axis)]

    def _unit_sums(self, sums: Sums, axis: int) -> Array:
        """Return a view of the cell's sums by unit on one side: (column, unit of the arm)."""
        return sums.by_unit[axis][:, self._arm(1 - axis), self._units(axis)]

    def _block_sizes(self, axis: int) -> Array:
        """Return how many of the cell's units on one side are in each block."""
        return self.design.sides[axis].block_sizes[:, self._arm(axis)]

    def _clusters_of_blocks(self, axis: int) -> list[slice]:
        """Return where each block lies among the cell's clusters on one side."""
        side = self.design.sides[axis]
        if not side.clustered:
            return slices(self._block_sizes(axis))
        first_units = side.cluster_starts[self._clusters(axis)]
        return slices(np.bincount(side.block_of[first_units]))

    def _partner_totals(self, axis: int, values: Array) -> Array:
        """Give each unit of one side the total of its partners' values, along the last axis.

        With one block all units have the same total, and the last axis has length 1.
        """
        partners = self._block_sizes(1 - axis)
        block_starts = np.cumsum(partners) - partners
        by_block = np.add.reduceat(values, block_starts, axis=-1)
        if len(partners) == 1:
            return by_block
        return np.repeat(by_block, self._block_sizes(axis), axis=-1)


def fills(columns: Sequence[Column], variables: Sequence[Variable]) -> Array:
    """Return the `Baseline.reference` that absent pairs have: each paired column's fill."""
    return np.array(
        [variables[column.variable].fill if column.paired else 0.0 for column in columns]
    )


def mostly_absent(design: Design, listed: int) -> bool:
    """Whether at least half of the pairs are absent, which makes their value the typical one."""
    return 2 * listed <= design.pairs


def _stack(*factors: Array | float) -> Array:
    """Broadcast the factors to one shape, and stack them along a new first axis."""
    return np.stack(np.broadcast_arrays(*factors))
