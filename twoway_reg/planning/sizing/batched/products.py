"""The columns' cross-products over all pairs, where the pairs' weights depend on the assignment.

They do if the strata's treated shares differ. With the weights v_i and w_j, and the columns
``D + b + s`` of `columns`, the sum of ``v_i w_j (D + b + s)(D + b + s)'`` is found term by term.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ....design.cells import Design
from ....linalg import Array
from ....pairs.surface import Surface, products_of
from .columns import SplitColumns
from .sides import DrawnSide


@dataclass(frozen=True, eq=False)
class WeightedProducts:
    """Finds the cross-products of some columns, which are by unit."""

    #: The past data's design, whose units are sorted by block.
    design: Design
    columns: SplitColumns

    def under(self, sides: Sequence[DrawnSide]) -> Array:
        """Return the cross-products in each draw: (draw, column, column)."""
        weights = [_unit_weights(side) for side in sides]
        buyer_weights, seller_weights = weights

        # Each term below comes twice, as it is and transposed. Those that come once are halved.
        block_totals = []
        half = np.zeros((len(buyer_weights), *(len(self.columns.parts[0]),) * 2))
        for axis, part in enumerate(self.columns.parts):
            other_weights = weights[1 - axis]
            weighted_part = weights[axis][:, None] * part  # (draw, column, unit)
            block_totals.append(self._by_block(axis, weighted_part))

            met_weights = self._by_block(1 - axis, other_weights)
            met_weights = met_weights[:, self.design.sides[axis].block_of]
            half += (weighted_part * met_weights[:, None]) @ part.T / 2  # b b' or s s'
            for place, surface in self.columns.departures.items():
                by_row = surface if axis == 0 else surface.transposed
                unit_sums = weights[axis] * by_row.row_sums(other_weights)
                half[:, place] += unit_sums @ part.T  # D b' or D s'

        buyer_totals, seller_totals = block_totals
        half += buyer_totals @ seller_totals.swapaxes(1, 2)  # b s'
        for (first, second), surface in self._departure_products.items():
            total = (buyer_weights * surface.row_sums(seller_weights)).sum(axis=1)
            half[:, first, second] += total / 2 if first == second else total  # D D'
        return half + half.swapaxes(1, 2)

    @cached_property
    def _departure_products(self) -> dict[tuple[int, int], Surface]:
        return products_of(self.columns.departures)

    def _by_block(self, axis: int, values: Array) -> Array:
        """Add up one side's values within each block, along the last axis."""
        units = self.design.sides[axis].block_sizes[:, 0]
        return np.add.reduceat(values, np.cumsum(units) - units, axis=-1)


def _unit_weights(side: DrawnSide) -> Array:
    """Return each unit's weight in each draw, in the order of the past data's units."""
    by_cluster = side.weights_by_number
    if by_cluster is None:
        return np.ones((len(side.draws), len(side.side)))
    return by_cluster.take(side.randomizer.cluster_of, axis=1)
