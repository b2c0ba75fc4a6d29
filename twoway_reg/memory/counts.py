"""Count in memory what `data.counts` defines. `engines.counts` does the same on an engine."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import partial

import numpy as np
import pandas as pd

from ..data.counts import ColumnCounts, FactorCounts, ListedPairs, PeriodComparison, PeriodCounts
from ..data.request import Period
from ..data.uses import LARGEST_CODE, FactorUse
from ..data.values import is_all_finite, is_amount, is_missing, is_numeric
from ..linalg import ROUND_OFF, Array
from ..pairs.grid import Grid
from ..pairs.sparse import SparsePairs
from .events import Events
from .gaps import Gaps
from .pairs import Merge, PairTable, is_constant_within_units
from .placement import Placement

#: So many pairs are compared at a time, which then stay in the processor's cache.
_PIECE = 2**15


def count_events(events: Events, period: Period) -> dict[str, ColumnCounts]:
    """Start each pair column's counts with those that need its single events."""
    columns = {name: ColumnCounts() for name in period.pair_columns}
    for name in events.booleans:
        columns[name].is_boolean = True
    for name, term in events.terms.items():
        columns[name].skipped = term.skipped
    for name in period.valued_columns:
        column = events.columns[name]
        if is_all_finite(column):
            continue
        columns[name].missing = int(is_missing(column).sum())
        if is_numeric(column):
            columns[name].infinite = int(np.isinf(column.to_numpy()).sum())

    for name in period.tested_columns:
        _count_codes(columns[name], events.columns[name])

    for name in period.baseline_columns:
        column = events.columns[name]
        if is_numeric(column) and column.min() < column.max():
            values = column.to_numpy(dtype=float)
            columns[name].describes_units = is_constant_within_units(events.placement, values)
    return columns


def count_period(
    period: Period,
    events: Events,
    columns: Mapping[str, ColumnCounts],
    table: PairTable,
    merge: Merge,
    gaps: Gaps,
) -> PeriodCounts:
    """Add the counts of pairs to the `columns` from `count_events`, and gather all the counts."""
    _count_merged_columns(columns, merge)
    _count_left_joins(columns, period, table)
    incomplete = 0
    across_blocks = 0
    if period.is_history:
        incomplete = _count(gaps.in_any_of(period.outcomes))
    elif table.design.buyers.blocks is not None:
        across_blocks = _count(table.design.spans_blocks(events.placement.position))
    mixed_labels = {
        name: merge.repeated[low < high]
        for name, (low, high) in merge.extremes.items()
        if name not in merge.added_up
    }
    factors = {factor: _count_factor(factor, period, table, gaps) for factor in period.factors}
    if not period.is_history:
        for factor, counts in factors.items():
            counts.nulls_filled = _count_filled_nulls(factor, events, columns, table, gaps)
    return PeriodCounts(
        design=table.design,
        events=len(events.placement),
        listed=len(table),
        repeated=len(merge.repeated),
        incomplete=incomplete,
        columns=columns,
        factors=factors,
        selection=events.selection,
        list_pairs=partial(_list_pairs, table.placement, merge.repeated, mixed_labels),
        across_blocks=across_blocks,
        unmatched=events.unmatched,
        unmatched_ids=events.unmatched_ids,
    )


def compare_periods(pairs: Grid | SparsePairs, outcome: int, history: int) -> PeriodComparison:
    """Compare an outcome with its history, given their places among the variables."""
    now = pairs.variables[outcome].values.ravel()
    past = pairs.variables[history].values.ravel()
    if isinstance(pairs, SparsePairs) and pairs.holes is not None:
        now = now[~pairs.holes]
        past = past[~pairs.holes]
    fill = pairs.variables[outcome].fill
    totals = np.zeros(len(PeriodComparison._fields), dtype=int)
    for start in range(0, len(now), _PIECE):
        piece = slice(start, start + _PIECE)
        totals += _compare(now[piece], past[piece], fill)
    return PeriodComparison(*totals.tolist())


def _compare(now: Array, past: Array, fill: float) -> PeriodComparison:
    is_positive = now > 0
    is_equal = np.abs(now - past) <= ROUND_OFF * np.abs(now)
    return PeriodComparison(
        nonzero=_count(now != fill),
        different=_count(~is_equal),
        above_history=_count((now > past) & ~is_equal),
        positive=_count(is_positive),
        positive_and_equal=_count(is_positive & is_equal),
    )


def _count_codes(counts: ColumnCounts, column: pd.Series) -> None:
    """Count the values that are no flags and no codes, until some turn out to be neither."""
    if not is_numeric(column):
        counts.other_than_codes = len(column)
        return
    values = column.to_numpy()
    for start in range(0, len(values), _PIECE):
        piece = values[start : start + _PIECE].astype(float)
        counts.zeros += _count(piece == 0)
        counts.other_than_flags += _count(piece > 1)
        counts.other_than_codes += _count(np.abs(piece - piece.round().clip(0, LARGEST_CODE)) > 0)
        if counts.other_than_codes:
            return


def _count_filled_nulls(
    factor: FactorUse,
    events: Events,
    columns: Mapping[str, ColumnCounts],
    table: PairTable,
    gaps: Gaps,
) -> int:
    """Count the rows with a null that a function of the user's made a value of."""
    rows = sum(term.nulls_filled for name, term in events.terms.items() if name in factor.columns)
    if not factor.hides_nulls:
        return rows

    with_nulls = [name for name in factor.columns if name in columns and columns[name].missing]
    if with_nulls:
        is_null = np.any([is_missing(events.columns[name]) for name in with_nulls], axis=0)
        still_missing = table.placement.position[gaps.in_any_of([factor])]
        rows += _count(~np.isin(events.placement.position[is_null], still_missing))
    for units, is_complete in zip(events.units, gaps.complete_units, strict=True):
        is_null = np.zeros(len(units.side), dtype=bool)
        for name in factor.columns:
            if name in units.columns:
                is_null |= is_missing(units.columns[name])[units.rows]
        if factor not in gaps.by_factor:
            rows += _count(is_null & is_complete)
    return rows


def _count_merged_columns(columns: Mapping[str, ColumnCounts], merge: Merge) -> None:
    for name in merge.added_up:
        columns[name].is_added_up = True
    for name, (low, high) in merge.extremes.items():
        is_copied = (low == high) & (high != 0)
        columns[name].varying = _count(low < high)
        columns[name].copied = _count(is_copied)
        columns[name].copied_other_than_one = _count(is_copied & (high != 1))


def _count_left_joins(
    columns: Mapping[str, ColumnCounts], period: Period, table: PairTable
) -> None:
    if not period.possibly_left_joined:
        return
    has_outcome = _any_nonzero(table, period.outcome_columns)
    for name in period.possibly_left_joined:
        is_nonzero = _any_nonzero(table, [name])
        columns[name].nonzero = _count(is_nonzero)
        columns[name].nonzero_without_outcome = _count(is_nonzero & ~has_outcome)


def _count_factor(factor: FactorUse, period: Period, table: PairTable, gaps: Gaps) -> FactorCounts:
    counts = FactorCounts()
    if factor in gaps.by_factor:
        counts.missing = _count(gaps.by_factor[factor])
    if factor not in period.outcomes:
        return counts
    if period.may_select_on_outcome:
        counts.zero = _count(~_any_nonzero(table, period.pair_columns_of(factor)))
    if period.outcomes_may_lose_pairs and gaps.by_factor:
        dropped_anyway = gaps.in_any_of([factor, *period.covariates])
        counts.lost_to_others = _count(gaps.in_any_of(period.outcomes) & ~dropped_anyway)
    return counts


def _any_nonzero(table: PairTable, names: Sequence[str]) -> Array:
    """Flag the listed pairs on which any of these columns is an amount other than 0."""
    flags = np.zeros(len(table), dtype=bool)
    for name in names:
        if is_amount(table.columns[name]):
            values = table.columns[name].to_numpy()
            zero = np.zeros(1, values.dtype)  # A duration has a zero of its own type.
            flags |= np.abs(values) > zero
    return flags


def _list_pairs(
    placement: Placement, repeated: Array, mixed_labels: Mapping[str, Array]
) -> ListedPairs:
    """Turn rows of the pair table into positions."""
    position = placement.position
    with_mixed_labels = {name: position[rows] for name, rows in mixed_labels.items()}
    return ListedPairs(position, position[repeated], with_mixed_labels)


def _count(flags: Array) -> int:
    return int(np.count_nonzero(flags))
