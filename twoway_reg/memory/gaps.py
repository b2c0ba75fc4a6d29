"""Find the listed pairs that lack a value, and leave them out.

A factor such as ``y.fillna(0)`` is judged by its own value, and not by its columns'.
"""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ..data.request import Period
from ..data.units import design_of
from ..data.uses import FactorUse
from ..data.values import is_missing
from ..linalg import Array
from .pairs import Merge, PairTable
from .placement import Listed


@dataclass(frozen=True, eq=False)
class Gaps:
    """What a pair table lacks."""

    listed: int
    #: For each side, a flag on the units whose roster has all that the formula needs.
    complete_units: Sequence[Array]
    #: For each factor that has any gaps, a flag on the listed pairs of complete units that lack it.
    by_factor: Mapping[FactorUse, Array]

    def in_any_of(self, factors: Collection[FactorUse]) -> Array:
        """Flag the listed pairs that lack any of these factors."""
        lacks = np.zeros(self.listed, dtype=bool)
        for factor in factors:
            if factor in self.by_factor:
                lacks |= self.by_factor[factor]
        return lacks

    @property
    def all_units_are_complete(self) -> bool:
        return all(flags.all() for flags in self.complete_units)


def find_gaps(
    table: PairTable,
    merge: Merge,
    period: Period,
    with_gaps: Collection[str],
    complete_units: Sequence[Array],
) -> Gaps:
    """Find the gaps of a pair table, given the pair columns that are missing on some event."""
    suspects = set(with_gaps)
    for units in table.units:
        suspects |= {name for name, column in units.columns.items() if is_missing(column).any()}

    by_factor = {}
    for factor in period.factors:
        of_one_roster = any(set(factor.columns) <= set(units.columns) for units in table.units)
        if of_one_roster and factor in period.covariates:  # `complete_units` has judged it.
            continue
        if suspects.isdisjoint(factor.columns):
            continue
        lacks = _where_missing(factor, table, merge) & _has_complete_units(table, complete_units)
        if lacks.any():
            by_factor[factor] = lacks
    return Gaps(len(table), complete_units, by_factor)


def exclude_from_experiment(table: PairTable, gaps: Gaps) -> PairTable:
    """Leave out the pairs with gaps, the incomplete units, and then any unit with no pair left."""
    every_pair_counts = table.zeros or len(table) == table.design.pairs
    if every_pair_counts and not gaps.by_factor and gaps.all_units_are_complete:
        return table

    unit_of_row = table.design.locate(table.placement.position)
    lacks = gaps.in_any_of(gaps.by_factor)
    keep = _has_complete_units(table, gaps.complete_units) & ~lacks
    stay = [_staying_units(table, gaps, axis, unit_of_row[axis], keep, lacks) for axis in (0, 1)]
    if keep.all() and stay[0].all() and stay[1].all():
        return table

    units = [table.units[axis].keep(stay[axis]) for axis in (0, 1)]
    design = design_of(units, after_exclusion=True)
    buyer, seller = unit_of_row
    new_buyer = (np.cumsum(stay[0]) - 1)[buyer]
    new_seller = (np.cumsum(stay[1]) - 1)[seller]
    position = Listed.of(design, new_buyer, new_seller).position
    table = replace(_rows_of(table, keep), units=units, placement=Listed(design, position[keep]))
    if not table.zeros:
        return table
    holes = position[lacks & stay[0][buyer] & stay[1][seller]]
    return replace(table, holes=holes, zeros=len(table) + len(holes) < design.pairs)


def history_of(outcome: FactorUse, table: PairTable, gaps: Gaps) -> PairTable:
    """The history as one outcome reads it: with zeros on the pairs that lack that outcome.

    Any value that was fixed before assignment is a valid covariate, so no pair need be lost.
    """
    if outcome not in gaps.by_factor:
        return table
    lacks = gaps.by_factor[outcome]
    columns = dict(table.columns)
    for name in outcome.columns:
        if name in columns:
            zero = np.zeros((), columns[name].dtype)  # A duration has a zero of its own type.
            values = np.where(lacks, zero, columns[name].to_numpy())
            columns[name] = pd.Series(values, table.index, copy=False)
    return replace(table, columns=columns)


def _where_missing(factor: FactorUse, table: PairTable, merge: Merge) -> Array:
    """Flag the listed pairs on which a factor has no value."""
    columns = table.columns_named(factor.columns)
    if factor.still_missing is not None:
        return factor.still_missing(columns)
    lacks: Any = np.any([is_missing(column) for column in columns.values()], axis=0)
    for name, rows in merge.partly_null.items():
        if name in columns:
            lacks[rows] = True
    return lacks


def _has_complete_units(table: PairTable, complete_units: Sequence[Array]) -> Array:
    """Flag the listed pairs whose buyer and seller are both complete."""
    complete_buyers, complete_sellers = complete_units
    if complete_buyers.all() and complete_sellers.all():
        return np.ones(len(table), dtype=bool)
    buyer, seller = table.design.locate(table.placement.position)
    return complete_buyers[buyer] & complete_sellers[seller]


def _staying_units(
    table: PairTable, gaps: Gaps, axis: int, unit_of_row: Array, keep: Array, lacks: Array
) -> Array:
    """Flag one side's complete units that still have a pair, be it listed or a zero."""
    side = table.design.sides[axis]
    if table.zeros:
        other = table.design.sides[1 - axis]
        partners_in_block = np.bincount(other.block_of, gaps.complete_units[1 - axis])
        lost = np.bincount(unit_of_row[lacks], minlength=len(side))
        pairs_left = partners_in_block[side.block_of] - lost
    else:
        pairs_left = np.bincount(unit_of_row[keep], minlength=len(side))
    return gaps.complete_units[axis] & (pairs_left > 0)


def _rows_of(table: PairTable, keep: Array) -> PairTable:
    """The table with the flagged rows of its columns. The caller replaces the placement."""
    if keep.all():
        return table
    columns = {name: column[keep] for name, column in table.columns.items()}
    return replace(table, columns=columns, index=table.index[keep])
