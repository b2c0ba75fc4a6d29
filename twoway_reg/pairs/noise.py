"""Pair noise: what is left of a column after its buyers', sellers' and strata's means.

With clusters, the entries of this two-way analysis of variance are the means of pairs of
clusters. Each entry has the square of its total weight, as it has in the estimate's variance.
Any buyer's part plus a seller's part drops out, so a store needs to sum only its departures from
the baseline.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..design.cells import Design
from ..design.sides import Side
from ..linalg import Array
from .sums import Sums


def doubly_centred(squares: Array, rows: Array, columns: Array, corners: Array) -> Array:
    """The interaction's sum of squares, from those of all entries and of three kinds of mean.

    `rows` and `columns` are each about their stratum's mean, and `corners` is that of the pairs of
    strata. Any shapes serve, such as one value for each of many draws.
    """
    return squares - rows - columns - corners


@dataclass(frozen=True, eq=False)
class ClusterWeights:
    """One side's clusters, with the weights that they have in the analysis of variance."""

    side: Side

    @cached_property
    def weights(self) -> Array:
        """Each cluster's total weight."""
        return self.side.by_cluster(self.side.weights)

    @cached_property
    def group_squares(self) -> Array:
        """The sum of the clusters' squared weights, indexed (stratum, arm)."""
        return self.side.scheme.totals(self.weights**2)

    @cached_property
    def block_of(self) -> Array:
        """Each stratum's block."""
        side, blocks = self.side, np.zeros(len(self.side.scheme.counts), dtype=np.intp)
        if side.blocks is not None:
            blocks[side.stratum_of] = side.block_of
        return blocks

    def by_block(self, by_group: Array) -> Array:
        """Add up values indexed (stratum, arm) within each block."""
        starts = np.flatnonzero(np.diff(self.block_of, prepend=-1))
        return np.add.reduceat(by_group, starts, axis=0)


@dataclass(frozen=True, eq=False)
class Anova:
    """The layout of a design's entries."""

    design: Design

    @cached_property
    def sides(self) -> tuple[ClusterWeights, ClusterWeights]:
        return ClusterWeights(self.design.buyers), ClusterWeights(self.design.sellers)

    @cached_property
    def entries(self) -> Array:
        """Each cell's number of pairs of clusters."""
        return self._crossed([side.side.scheme.counts for side in self.sides])

    @cached_property
    def squared_weights(self) -> Array:
        """Each cell's sum of its entries' squared weights."""
        return self._crossed([side.group_squares for side in self.sides])

    @cached_property
    def total_weights(self) -> Array:
        """Each cell's total weight, were no pair excluded."""
        return self._crossed([side.side.scheme.totals(side.weights) for side in self.sides])

    @cached_property
    def dfs(self) -> Array:
        """Each cell's degrees of freedom for the interaction: (I_p - 1)(J_q - 1) if plain."""
        buyers, sellers = (side.scheme.counts for side in self.design.sides)
        corners = self._crossed([np.ones_like(buyers), np.ones_like(sellers)])
        rows, columns = (buyers - 1).sum(axis=0), (sellers - 1).sum(axis=0)
        return doubly_centred(self.entries, rows[:, None], columns, corners)

    def interaction(self, squared: Sums, corners: Array | None = None) -> Array:
        """Each cell's cross-products of the columns' interactions.

        Parameters
        ----------
        squared : Sums
            The sums of the entries under their squared weights, with a cluster for each unit. In
            a plain design these are the ordinary sums.
        corners : ndarray, optional
            For each cell, what `corner_products` gives. Not needed with one stratum on each side.
        """
        by_buyer = self._scatter(0, squared.by_buyer)
        by_seller = self._scatter(1, squared.by_seller).swapaxes(0, 1)
        if corners is None:
            totals = self.design.buyers.scheme.totals(squared.by_buyer)[:, :, 0].T
            corners = totals[..., None] * totals[:, :, None] / self.squared_weights[..., None, None]
        return doubly_centred(squared.products, by_buyer, by_seller, corners)

    def corner_products(self, p: int, q: int, strata: tuple[Array, Array], totals: Array) -> Array:
        """The cross-products that a cell's pairs of strata explain.

        `totals` is indexed (column, pair of strata), and holds sums under the squared weights.
        `strata` holds the buyers' and the sellers' stratum of each such pair.
        """
        buyers, sellers = self.sides
        squares = buyers.group_squares[strata[0], p] * sellers.group_squares[strata[1], q]
        return (totals / squares) @ totals.T

    def _crossed(self, by_group: list[Array]) -> Array:
        buyers, sellers = (s.by_block(v) for s, v in zip(self.sides, by_group, strict=True))
        return buyers.T @ sellers

    def _scatter(self, k: int, sums: Array) -> Array:
        """What side k's means explain within strata: (own arm, other arm, column, column)."""
        own, other = self.sides[k], self.sides[1 - k]
        scheme = own.side.scheme
        means = scheme.spread(scheme.totals(sums) / own.group_squares)
        centred = sums / own.weights - means * own.weights
        reach = other.by_block(other.group_squares)[own.block_of].T
        by_group = np.broadcast_to(reach[:, :, None], (len(reach), *scheme.counts.shape))
        scaled = (centred / np.sqrt(scheme.spread(by_group))).swapaxes(0, 1)
        return np.array([scaled[..., arm] @ scaled[..., arm].swapaxes(1, 2) for arm in scheme.arms])
