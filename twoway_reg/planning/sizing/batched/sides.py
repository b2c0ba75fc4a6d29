"""One side's clusters, with the weights that a fit would give them, under many assignments."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ....design.draws import Draws
from ....design.randomizer import Randomizer
from ....design.sides import Side
from ....linalg import Array
from ....pairs.surface import Surface


@dataclass(frozen=True, eq=False)
class DrawnSide:
    """One side under a batch of assignments."""

    #: 0 for the buyers and 1 for the sellers.
    axis: int
    randomizer: Randomizer
    draws: Draws

    @property
    def side(self) -> Side:
        """The side under any one assignment. Its groups and their units' weights hold for all."""
        return self.randomizer.any_assigned

    @cached_property
    def unit_weights(self) -> Array:
        """The weight of each cluster's units: (cluster in assignment order,)."""
        return self.side.weights[self.side.cluster_starts]

    @cached_property
    def cluster_weights(self) -> Array:
        """Each cluster's total weight: (draw, cluster in assignment order).

        Unless the clusters are uneven, every draw has the same, and that axis has length 1.
        """
        if self.side.has_uneven_clusters:
            return self.unit_weights * self.randomizer.sizes[self.draws.assignments]
        return (self.unit_weights * self.side.cluster_sizes)[None]

    @cached_property
    def weights_by_number(self) -> Array | None:
        """`unit_weights` as (draw, cluster by number), or None if they are all 1."""
        return self.by_number(self.unit_weights)

    def by_number(self, weights: Array) -> Array | None:
        """Reorder some weights from assignment order, or return None if they are all 1."""
        if np.allclose(weights, 1.0, rtol=1e-14, atol=0.0):
            return None
        return self.draws.by_number(weights)

    def sums(self, surface: Surface, other: DrawnSide, other_weights: Array | None) -> Array:
        """Return each cluster's sum of a surface over each of the other side's arms.

        The surface is indexed (buyers' cluster, sellers' cluster), and `other_weights` are as
        `by_number` gives them. The result is indexed (other side's arm, draw, cluster in assignment
        order), and lacks this side's own weights.
        """
        by_row = surface if self.axis == 0 else surface.transposed
        return self.draws.in_assignment_order(by_row.arm_sums(other.draws.treated, other_weights))

    def cell_totals(self, values: Array) -> Array:
        """Add up values within each cell.

        They are indexed (..., other side's arm, draw, cluster), and the result (..., draw, p, q).
        """
        first_clusters = [arm.start for arm in self.side.scheme.arms]
        by_arm = np.add.reduceat(values, first_clusters, axis=-1)
        return np.moveaxis(by_arm, -3, -1 if self.axis == 0 else -2)

    def combined(self, sums: Array, weights: Array) -> Array:
        """Return the sums of a new column, which in each cell is a weighted sum of some columns.

        `sums` is indexed (column, other side's arm, draw, cluster), and `weights` (draw, p, q,
        column).
        """
        by_cell = np.moveaxis(weights, 0, 2)[:, :, :, None]  # (p, q, draw, 1, column)
        if self.axis == 1:
            by_cell = by_cell.swapaxes(0, 1)
        columns_last = np.moveaxis(sums, 0, 2)
        combined = np.empty(sums.shape[1:])
        for arm_weights, arm in zip(by_cell, self.side.scheme.arms, strict=True):
            np.matmul(arm_weights, columns_last[..., arm], out=combined[:, :, None, arm])
        return combined
