"""Pair noise: what is left of a column after its buyers', sellers' and strata's means.

This is the *interaction* of a two-way analysis of variance in each cell. An *entry* of that
analysis is a pair or, with clusters, the mean of a pair of clusters. Each entry has the square of
its total weight, as it has in the estimate's variance. A *corner* is one stratum of buyers with
one stratum of sellers, and a *group* is the clusters of one stratum and arm.

Any buyer's part plus a seller's part drops out of the interaction, so a store needs to sum only
its departures from the baseline (see `absent`).

A plan analyses many assignments at once. Uneven clusters then differ between the draws, which have
an axis of their own where a shape shows "...".
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..design.cells import Design
from ..design.sides import Side
from ..linalg import Array
from .sums import Sums


def doubly_centred(squares: Array, rows: Array, columns: Array, corners: Array) -> Array:
    """Return the interaction's sum of squares: that of the entries, less those of three means.

    `rows` and `columns` are the sums of squares of the buyers' and the sellers' means, each about
    its stratum's mean. `corners` is that of the corners' means. Any shapes serve, such as one value
    for each of many draws.
    """
    return squares - rows - columns - corners


@dataclass(frozen=True, eq=False)
class ClusterWeights:
    """One side's clusters, with the weights that they have in the analysis of variance."""

    side: Side
    #: For many assignments, the clusters' total weights in each: (draw, cluster).
    drawn_weights: Array | None = None

    @cached_property
    def weights(self) -> Array:
        """Each cluster's total weight: (..., cluster)."""
        if self.drawn_weights is not None:
            return self.drawn_weights
        return self.side.by_cluster(self.side.weights)

    @cached_property
    def group_squares(self) -> Array:
        """The sum of the clusters' squared weights, indexed (..., stratum, arm)."""
        return self.side.scheme.totals(self.weights**2)

    @cached_property
    def block_of(self) -> Array:
        """Each stratum's block."""
        side = self.side
        blocks = np.zeros(len(side.scheme.counts), dtype=np.intp)
        if side.blocks is not None:
            blocks[side.stratum_of] = side.block_of
        return blocks

    def by_block(self, by_group: Array) -> Array:
        """Add up values indexed (..., stratum, arm) within each block: (..., block, arm)."""
        first_strata = np.flatnonzero(np.diff(self.block_of, prepend=-1))
        if len(first_strata) == len(self.block_of):  # Each block is one stratum.
            return by_group
        return np.add.reduceat(by_group, first_strata, axis=-2)


@dataclass(frozen=True, eq=False)
class Anova:
    """The analysis of variance of a design. A value by cell is (..., buyer arm, seller arm)."""

    design: Design
    #: Each side's `ClusterWeights.drawn_weights`.
    drawn_weights: Sequence[Array | None] = (None, None)

    @cached_property
    def sides(self) -> tuple[ClusterWeights, ClusterWeights]:
        buyers, sellers = map(ClusterWeights, self.design.sides, self.drawn_weights)
        return buyers, sellers

    @cached_property
    def entries(self) -> Array:
        """Each cell's number of entries."""
        buyers, sellers = self.design.sides
        return self._over_corners(buyers.scheme.counts, sellers.scheme.counts)

    @cached_property
    def squared_weights(self) -> Array:
        """Each cell's sum of its entries' squared weights."""
        buyers, sellers = self.sides
        return self._over_corners(buyers.group_squares, sellers.group_squares)

    @cached_property
    def total_weights(self) -> Array:
        """Each cell's total weight, were no pair excluded."""
        buyers, sellers = self.sides
        buyer_totals = buyers.side.scheme.totals(buyers.weights)
        seller_totals = sellers.side.scheme.totals(sellers.weights)
        return self._over_corners(buyer_totals, seller_totals)

    @cached_property
    def dfs(self) -> Array:
        """Each cell's degrees of freedom for the interaction: (I_p - 1)(J_q - 1) if plain."""
        buyer_counts = self.design.buyers.scheme.counts
        seller_counts = self.design.sellers.scheme.counts
        rows = (buyer_counts - 1).sum(axis=0)
        columns = (seller_counts - 1).sum(axis=0)
        corners = self._over_corners(np.ones_like(buyer_counts), np.ones_like(seller_counts))
        return doubly_centred(self.entries, rows[:, None], columns, corners)

    def interaction(self, squared: Sums, corners: Array | None = None) -> Array:
        """Return the interactions' cross-products: (buyer arm, seller arm, column, column).

        Parameters
        ----------
        squared : Sums
            The sums of the entries under their squared weights, with a cluster for each unit. In
            a plain design these are the ordinary sums.
        corners : ndarray, optional
            For each cell, what `corner_products` gives. Not needed with one stratum on each side.
        """
        rows = self._explained_by_side(0, squared.by_buyer)
        columns = self._explained_by_side(1, squared.by_seller).swapaxes(0, 1)
        if corners is None:
            # Each cell is one corner. Its totals are indexed (buyer arm, seller arm, column).
            by_stratum = self.design.buyers.scheme.totals(squared.by_buyer)
            totals = by_stratum[:, :, 0].T
            outer_products = totals[:, :, :, None] * totals[:, :, None, :]
            corners = outer_products / self.squared_weights[:, :, None, None]
        return doubly_centred(squared.products, rows, columns, corners)

    def corner_products(self, p: int, q: int, strata: tuple[Array, Array], totals: Array) -> Array:
        """Return the cross-products that the means of a cell's corners explain: (column, column).

        `totals` is indexed (column, corner), and holds sums under the squared weights. `strata`
        holds the buyers' and the sellers' stratum of each corner.
        """
        buyers, sellers = self.sides
        buyer_stratum, seller_stratum = strata
        squares = buyers.group_squares[buyer_stratum, p] * sellers.group_squares[seller_stratum, q]
        return (totals / squares) @ totals.T

    def met_by_strata(self, axis: int, of_other_side: Array) -> Array:
        """Give each stratum of one side the total of the other side's values in its block.

        The values are indexed (..., other side's stratum, other side's arm), and the result (...,
        stratum, other side's arm).
        """
        by_block = self.sides[1 - axis].by_block(of_other_side)
        return by_block.take(self.sides[axis].block_of, axis=-2)

    def scaled_means(self, axis: int, sums: Array) -> Array:
        """Return z, whose squares add up to what one side's clusters' means explain.

        Let cluster c have the weight w_c and the sum S_c under the squared weights, and let m be
        its group's sum of S_c over its group's sum of w_c^2. Let R be the sum of the squared
        weights of the other side's clusters that it meets. Then

            z_c = (S_c / w_c - m w_c) / sqrt(R).

        `sums` and the result are indexed (other side's arm, ..., cluster), after any columns.
        """
        clusters = self.sides[axis]
        scheme = clusters.side.scheme
        means = scheme.spread(scheme.totals(sums) / clusters.group_squares)
        centred = sums / clusters.weights - means * clusters.weights

        # R for each (other side's arm, ..., stratum), and then for each arm of that stratum.
        met_squares = self.met_by_strata(axis, self.sides[1 - axis].group_squares)
        lengths = np.sqrt(np.moveaxis(met_squares, -1, 0))
        by_group = np.repeat(lengths[..., None], len(scheme.sizes), axis=-1)
        return centred / scheme.spread(by_group)

    def _over_corners(self, of_buyers: Array, of_sellers: Array) -> Array:
        """Add up a buyers' value times a sellers' value over each cell's corners.

        Each side's values are indexed (..., stratum, arm). A corner's strata share a block.
        """
        buyers, sellers = self.sides
        return buyers.by_block(of_buyers).swapaxes(-2, -1) @ sellers.by_block(of_sellers)

    def _explained_by_side(self, axis: int, sums: Array) -> Array:
        """Return the cross-products that one side's clusters' means explain within their strata.

        That is the sum of z_c z_c' over an arm, where z is `scaled_means`. `sums` is indexed
        (column, other side's arm, cluster), and the result (this side's arm, other side's arm,
        column, column).
        """
        scaled = self.scaled_means(axis, sums).swapaxes(0, 1)  # (other side's arm, column, cluster)
        explained = []
        for arm in self.design.sides[axis].scheme.arms:
            in_arm = scaled[:, :, arm]
            explained.append(in_arm @ in_arm.swapaxes(1, 2))
        return np.array(explained)
