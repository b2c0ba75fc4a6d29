"""Copy a pair table's variables into a store that can sum them, and keep the way back."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from ..data.units import Units
from ..linalg import Array
from ..pairs.grid import Grid, store_matrices
from ..pairs.listing import PairList
from ..pairs.sparse import SparsePairs
from ..pairs.sums import Variable
from .pairs import PairTable
from .placement import Crossed, Listed, Placement


@dataclass(frozen=True, eq=False)
class Rows:
    """The stored pairs, with the order and the labels under which the user knows them.

    Output with a value for each pair, such as residuals, is given in this order.
    """

    pairs: Grid | SparsePairs
    placement: Placement
    #: The user's labels, if each pair that counts is one row of their table.
    index: pd.Index | None

    @classmethod
    def of(cls, table: PairTable, pairs: Grid | SparsePairs) -> Rows:
        """The table's own rows or, where zeros count too, all pairs in the rosters' order."""
        if table.zeros:
            buyers, sellers = (_in_roster_order(units) for units in table.units)
            return cls(pairs, Crossed(table.design, buyers, sellers), None)
        return cls(pairs, table.placement, table.index if table.has_users_index else None)

    def position(self) -> Array:
        """The position of each pair that counts."""
        position = self.placement.position
        if isinstance(self.pairs, SparsePairs) and self.pairs.holes is not None:
            holes = self.pairs.listed.position[self.pairs.holes]
            return position[~np.isin(position, holes)]
        return position

    def labels(self) -> pd.Index:
        """The label of each pair that counts: the user's own, or else its two ids."""
        if self.index is None:
            return self.pairs.design.pair_index(self.position())
        return self.index


def store_pairs(table: PairTable, variables: Sequence[Variable]) -> Grid | SparsePairs:
    """Store variables, given in the order of the table's rows, as a grid if no pair is absent."""
    design = table.design
    placement = table.placement
    if isinstance(placement, Crossed) or (design.plain and len(placement) == design.span):
        return store_matrices(design, _rearranged(variables, placement.matrix))

    if len(table.holes):
        return _store_with_holes(table, variables)
    if placement.is_keyed:  # Merging the events has already sorted and copied them.
        return SparsePairs(design, variables, PairList(design, placement.numbers), table.zeros)
    key, order = placement.by_cell
    in_order = _rearranged(variables, lambda values: values[order])
    return SparsePairs(design, in_order, PairList(design, key), table.zeros)


def _in_roster_order(units: Units) -> Array:
    """The unit in each row of a roster. Inverting a permutation needs no sort."""
    unit_of_row = np.empty_like(units.rows)
    unit_of_row[units.rows] = np.arange(len(units.rows))
    return unit_of_row


def _store_with_holes(table: PairTable, variables: Sequence[Variable]) -> SparsePairs:
    """List the dropped pairs too, flagged, so that they are not taken for zeros."""
    position = np.concatenate([table.placement.position, table.holes])
    key, order = Listed(table.design, position).by_cell
    is_hole = order >= len(table)
    source = np.where(is_hole, 0, order)  # Any value serves in a hole.

    def arrange(values: Array) -> Array:
        return values[source] if len(values) else np.zeros(len(source))

    in_order = _rearranged(variables, arrange)
    return SparsePairs(table.design, in_order, PairList(table.design, key), table.zeros, is_hole)


def _rearranged(variables: Sequence[Variable], arrange: Callable[[Array], Array]) -> list[Variable]:
    """Apply `arrange` to the values of the pair-level variables."""
    arranged = []
    for variable in variables:
        if variable.level == "pair":
            variable = replace(variable, values=arrange(variable.values))
        arranged.append(variable)
    return arranged
