"""The past regression's columns in a form that can be summed under many assignments.

Within a block, a column is ``D[i, j] + b[i] + s[j]``: a matrix of *departures*, which only a column
that reads a pair variable has, and a buyer's and a seller's *part*. `pairs.absent` does the same
for one fit.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from ....design.randomizer import Randomizer
from ....linalg import Array
from ....pairs.grid import Grid
from ....pairs.noise import Anova
from ....pairs.sparse import SparsePairs
from ....pairs.sums import Column
from ....pairs.surface import Surface, departures_and_parts, fastest, membership
from .sides import DrawnSide


@dataclass(frozen=True, eq=False)
class SplitColumns:
    """Some columns, of which the first is the constant, for each pair of units or of clusters."""

    #: D of each column that has one, by the column's place.
    departures: Mapping[int, Surface]
    #: b and s, each indexed (column, unit or cluster). The constant is all in b.
    parts: Sequence[Array]

    @classmethod
    def of(cls, pairs: Grid | SparsePairs, columns: Sequence[Column]) -> SplitColumns:
        """Split columns for the pairs of units, all of which must count."""
        departures = {}
        buyer_parts = []
        seller_parts = []
        for place, column in enumerate(columns):
            matrix, buyer_part, seller_part = departures_and_parts(pairs, column)
            if matrix is not None:
                departures[place] = Surface(fastest(matrix))
            buyer_parts.append(buyer_part)
            seller_parts.append(seller_part)
        return cls(departures, [np.array(buyer_parts), np.array(seller_parts)])

    def by_cluster(self, sides: Sequence[Randomizer]) -> SplitColumns:
        """Add up the units of each cluster. The clusters are by number."""
        clusters = []
        for randomizer in sides:
            units = np.arange(len(randomizer.side))
            clusters.append(membership(randomizer.cluster_of, units, len(units)))
        departures = {}
        for place, surface in self.departures.items():
            departures[place] = Surface(fastest(surface.merged(*clusters).matrix))
        parts = [(adding @ part.T).T for adding, part in zip(clusters, self.parts, strict=True)]
        return SplitColumns(departures, parts)


@dataclass(frozen=True, eq=False)
class ColumnSums:
    """One side's sums: (column, other side's arm, draw, cluster in assignment order)."""

    #: The weighted sums of whole columns.
    whole: Array
    #: Those of each of the departures alone, without this side's own weights.
    departures: Array


def column_sums(
    columns: SplitColumns, sides: Sequence[DrawnSide], anova: Anova
) -> list[ColumnSums]:
    """Return each side's sums of some columns, which are by cluster.

    Let cluster c have the total weight W_c and the weighted total B_c of its side's part, and let
    a dot stand for the total over the other side's clusters in one arm of c's block. Then c's sum
    is that of its departures, plus ``B_c W. + W_c B.``
    """
    weighted_parts = []  # Each is (column, draw, cluster in assignment order).
    for side, part in zip(sides, columns.parts, strict=True):
        weighted_parts.append(part.take(side.draws.assignments, axis=-1) * side.unit_weights)

    by_side = []
    for axis, (side, other) in enumerate((sides, sides[::-1])):
        met_weights = _met(anova, axis, other.cluster_weights)
        whole = weighted_parts[axis][:, None] * met_weights
        whole += side.cluster_weights * _met(anova, axis, weighted_parts[1 - axis])

        departures = np.empty((len(columns.departures), *whole.shape[1:]))
        for k, (place, surface) in enumerate(columns.departures.items()):
            departures[k] = side.sums(surface, other, other.weights_by_number)
            whole[place] += departures[k] * side.unit_weights
        by_side.append(ColumnSums(whole, departures))
    return by_side


def _met(anova: Anova, axis: int, values: Array) -> Array:
    """Give each cluster of one side the total of the other side's values in its block, by arm.

    The values are indexed (..., draw, other side's cluster), and the result (..., other side's arm,
    draw, cluster). With one block all clusters have the same, and the last axis has length 1.
    """
    side = anova.design.sides[axis]
    other = anova.sides[1 - axis]
    by_block = np.moveaxis(other.by_block(other.side.scheme.totals(values)), -1, -3)
    if by_block.shape[-1] == 1:
        return by_block
    return by_block.take(side.block_of[side.cluster_starts], axis=-1)
