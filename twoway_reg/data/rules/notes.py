"""The notes with which a summary says how the user's rows became the pairs that count."""

from __future__ import annotations

from ...design.cells import Design
from ...errors import counted, examples, in_percent
from ...pairs.sums import Pairs
from ..counts import PeriodCounts
from ..request import Period
from .times import time_notes


def period_notes(period: Period, counts: PeriodCounts, pairs: Pairs) -> list[str]:
    """Say what was merged, filled in or left out of a period, given the `pairs` that remain."""
    notes = time_notes(period, counts)
    if period.is_history:
        return notes + _history_notes(period, counts) + _skipping_notes(period, counts)
    notes += _merging_notes(period, counts)
    notes += _skipping_notes(period, counts)
    return notes + _exclusion_notes(period, counts, pairs)


def added_up_columns(period: Period, counts: PeriodCounts) -> list[str]:
    """The table's columns whose events were added up.

    A covariate that might describe a unit is left out if keeping it would have come to the same,
    because a reader then need not find out which it is.
    """
    names = []
    for name in period.stored_columns:
        column = counts.columns[name]
        had_nothing_to_add = not column.varying and not column.copied
        if name in period.possible_unit_columns and had_nothing_to_add:
            continue
        if column.is_added_up:
            names.append(name)
    return names


def _merging_notes(period: Period, counts: PeriodCounts) -> list[str]:
    if not counts.is_merged:
        return []
    added_up = added_up_columns(period, counts)
    adding = f", adding up {examples(added_up, 10)}" if added_up else ""
    return [f"{counts.events:,} rows were merged into {counted(counts.listed, 'pair')}{adding}."]


def _skipping_notes(period: Period, counts: PeriodCounts) -> list[str]:
    where = " of the history" if period.is_history else ""
    notes = []
    for name in period.event_terms:
        skipped = counts.columns[name].skipped
        if skipped:
            notes.append(f"{name} skipped {counted(skipped, 'event')}{where} with a null value.")
    return notes


def _exclusion_notes(period: Period, counts: PeriodCounts, pairs: Pairs) -> list[str]:
    """Say what became of the absent pairs, of those with missing values, and of their units."""
    notes = []
    if period.absent == "zero":
        eligible = counts.design.pairs
        if counts.absent:
            notes.append(f"Zeros stand for {counted(counts.absent, 'pair')} with no row.")
    else:
        eligible = counts.listed
        if counts.absent:
            notes.append(f"Excluded as not eligible: {counted(counts.absent, 'pair')} with no row.")

    remaining = int(pairs.counts.sum())
    if remaining < eligible:
        notes.append(f"Excluded for missing values: {counted(eligible - remaining, 'pair')}.")
    for before, after in zip(counts.design.sides, pairs.design.sides, strict=True):
        left_out = len(before) - len(after)
        if left_out:
            notes.append(f"Left out, with no eligible pair: {counted(left_out, before.name)}.")
    if remaining < counts.design.pairs:
        notes += _attrition_notes(counts.design, pairs)
        notes.append(
            "The estimand is the mean effect over the remaining pairs, an extension by "
            "twoway_reg. Exclusion must not depend on treatment."
        )
    return notes


def _attrition_notes(randomized: Design, pairs: Pairs) -> list[str]:
    """Give the share of each cell's pairs that do not count. A plan's data have only one cell."""
    if len(randomized.cells) == 1:
        return []
    by_cell = []
    for cell, share in enumerate(randomized.shares_lost(pairs.counts)):
        by_cell.append(f"{in_percent(share)} in {randomized.cell_name(cell)}")
    return [f"The share of pairs left out is {', '.join(by_cell)}."]


def _history_notes(period: Period, counts: PeriodCounts) -> list[str]:
    what = period.table.what
    notes = []
    if counts.unmatched:
        rows = counted(counts.unmatched, "row")
        notes.append(f"Left out of {what}: {rows} of units not in the experiment.")
    if counts.incomplete:
        pairs = counted(counts.incomplete, "pair")
        note = f"{pairs} with missing values in {what} count as having no history"
        if len(set(period.outcomes)) > 1:
            note += " of the metrics that lack them"
        notes.append(f"{note}.")
    return notes
