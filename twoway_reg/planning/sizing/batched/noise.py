"""The pair noise of the residuals, in many draws at once. `pairs.noise` defines it and its words.

A buyer's part plus a seller's drops out of the noise, so only the columns' departures count. With
E for a pair of clusters' total departure of the residual, u for the weight of a cluster's units and
W for its total weight, the analysis of variance needs the sums of ``(u u' E)^2`` by cell, and of
``u W u' W' E`` by cluster and by corner. The factor u W is a cluster's *noise weight*.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from ....covariance.scores import noise_of_means
from ....design.randomizer import Randomizer
from ....linalg import Array
from ....pairs.noise import Anova, doubly_centred
from ....pairs.surface import Surface, membership, products_of
from .columns import ColumnSums
from .sides import DrawnSide


class _SplitRows(NamedTuple):
    """The departures, with a row for each cluster of one side in each stratum of the other."""

    axis: int
    surfaces: list[Surface]
    #: Each row's cluster.
    clusters: Array
    #: The sparse matrix that adds up the rows of each corner: (corner, row).
    adding: Any
    #: Each corner's stratum on the side of the rows, and on the other side.
    strata: tuple[Array, Array]


@dataclass(frozen=True, eq=False)
class PairNoise:
    """Finds the pair noise of any weighted sum of some departures."""

    #: The departures, for each pair of clusters by number.
    departures: Sequence[Surface]
    randomizers: Sequence[Randomizer]

    def of_cell_means(
        self,
        sides: Sequence[DrawnSide],
        anova: Anova,
        sums: Sequence[ColumnSums],
        weights: Array,
        mass: Array,
    ) -> Array:
        """Return the variance that pair noise gives each cell's mean: (draw, p, q).

        `weights` make the residual of the departures, and are indexed (draw, p, q, departure).
        `mass` holds the cells' total weights.
        """
        noise_weights = [side.unit_weights * side.cluster_weights for side in sides]
        by_number = [
            side.by_number(values) for side, values in zip(sides, noise_weights, strict=True)
        ]
        by_cluster = []
        explained = []
        for axis, side in enumerate(sides):
            departures = self._departure_sums(axis, sides, sums[axis], by_number[1 - axis])
            by_cluster.append(side.combined(departures, weights) * noise_weights[axis])
            explained.append(side.cell_totals(anova.scaled_means(axis, by_cluster[-1]) ** 2))

        corners = self._corners_from_clusters(anova, by_cluster)
        if corners is None:
            corners = self._corners_from_split_rows(sides, anova, by_number, weights)
        rows, columns = explained
        interaction = doubly_centred(self._squares(sides, weights), rows, columns, corners)
        return noise_of_means(interaction, anova.dfs, anova.entries, mass)

    def _departure_sums(
        self, axis: int, sides: Sequence[DrawnSide], known: ColumnSums, noise_weights: Array | None
    ) -> Array:
        """Return `ColumnSums.departures` under the other side's noise weights."""
        side = sides[axis]
        other = sides[1 - axis]
        if noise_weights is None and other.weights_by_number is None:
            return known.departures
        return np.array([side.sums(surface, other, noise_weights) for surface in self.departures])

    def _squares(self, sides: Sequence[DrawnSide], weights: Array) -> Array:
        """Return each cell's sum of squared, weighted totals of pairs of clusters: (draw, p, q)."""
        buyers, sellers = sides
        buyer_arms = np.stack([buyers.draws.treated, 1 - buyers.draws.treated], axis=1)
        if buyers.weights_by_number is not None:
            buyer_arms *= buyers.weights_by_number[:, None] ** 2
        seller_weights = sellers.weights_by_number
        if seller_weights is not None:
            seller_weights = seller_weights**2

        squares = np.zeros(weights.shape[:-1])
        for (first, second), surface in self._products.items():
            by_buyer = surface.arm_sums(sellers.draws.treated, seller_weights)
            by_cell = buyer_arms @ by_buyer.transpose(1, 2, 0)
            copies = 1 if first == second else 2
            squares += copies * weights[..., first] * weights[..., second] * by_cell
        return squares

    @cached_property
    def _products(self) -> dict[tuple[int, int], Surface]:
        return products_of(dict(enumerate(self.departures)))

    def _corners_from_clusters(self, anova: Anova, by_cluster: Sequence[Array]) -> Array | None:
        """Return what the corners' means explain, (draw, p, q), if the clusters' sums show it.

        They do if each block is one stratum on either side, so that each of the other side's
        strata is in one corner. Otherwise this returns None.
        """
        for axis, clusters in enumerate(anova.sides):
            other = anova.sides[1 - axis]
            if len(other.block_of) > len(other.side.block_sizes):
                continue
            # The corners' totals, indexed (other side's arm, draw, stratum, arm).
            totals = clusters.side.scheme.totals(by_cluster[axis])
            met_squares = np.moveaxis(anova.met_by_strata(axis, other.group_squares), -1, 0)
            explained = totals**2 / (clusters.group_squares * met_squares[..., None])
            return np.moveaxis(explained.sum(axis=2), 0, -1 if axis == 0 else -2)
        return None

    def _corners_from_split_rows(
        self,
        sides: Sequence[DrawnSide],
        anova: Anova,
        noise_weights: Sequence[Array | None],
        weights: Array,
    ) -> Array:
        """Return what the corners' means explain, with strata on both sides: (draw, p, q)."""
        split = self._split_rows
        axis = split.axis
        treated = sides[axis].draws.treated
        other_treated = sides[1 - axis].draws.treated
        if axis == 1:
            weights = weights.swapaxes(1, 2)
        # Each is indexed (other side's arm, draw, row).
        sums = [each.arm_sums(other_treated, noise_weights[1 - axis]) for each in split.surfaces]
        strata, other_strata = split.strata
        group_squares = anova.sides[axis].group_squares[:, strata]
        other_group_squares = anova.sides[1 - axis].group_squares[:, other_strata]

        explained = np.empty(weights.shape[:-1])
        for arm, in_arm in enumerate((treated, 1 - treated)):
            if noise_weights[axis] is not None:
                in_arm = in_arm * noise_weights[axis]
            row_weights = in_arm.take(split.clusters, axis=1)
            for other_arm in (0, 1):
                totals = 0.0
                for k, by_row in enumerate(sums):
                    by_corner = (by_row[other_arm] * row_weights) @ split.adding.T
                    totals = totals + weights[:, arm, other_arm, k, None] * by_corner
                squares = group_squares[..., arm] * other_group_squares[..., other_arm]
                explained[:, arm, other_arm] = (totals**2 / squares).sum(axis=1)
        return explained if axis == 0 else explained.swapaxes(1, 2)

    @cached_property
    def _split_rows(self) -> _SplitRows:
        """Split the rows of whichever side can make fewer, and keep those that have a departure."""
        buyers, sellers = self.randomizers
        by_buyer = len(buyers.sizes) * len(sellers.scheme.counts)
        by_seller = len(sellers.sizes) * len(buyers.scheme.counts)
        axis = 0 if by_buyer <= by_seller else 1
        side = self.randomizers[axis]
        other = self.randomizers[1 - axis]
        other_strata = len(other.scheme.counts)

        entries = []
        keys = []
        for surface in self.departures:
            matrix = sparse.coo_matrix(surface.matrix if axis == 0 else surface.matrix.T)
            entries.append(matrix)
            keys.append(matrix.row.astype(np.int64) * other_strata + other.strata[matrix.col])
        row_keys = np.unique(np.concatenate(keys))
        surfaces = []
        for matrix, key in zip(entries, keys, strict=True):
            places = (np.searchsorted(row_keys, key), matrix.col)
            shape = (len(row_keys), len(other.sizes))
            surfaces.append(Surface(sparse.csr_matrix((matrix.data, places), shape)))

        clusters, other_stratum = np.divmod(row_keys, other_strata)
        corner_keys = side.strata[clusters] * other_strata + other_stratum
        corners, corner_of_row = np.unique(corner_keys, return_inverse=True)
        adding = membership(corner_of_row, np.arange(len(row_keys)), len(row_keys))
        return _SplitRows(axis, surfaces, clusters, adding, np.divmod(corners, other_strata))
