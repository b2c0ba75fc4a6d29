"""The notes with which a summary says how the user's rows became the pairs that count."""

from __future__ import annotations

from ...errors import counted, examples
from ...pairs.sums import Pairs
from ..counts import PeriodCounts
from ..request import COUNT, Period


def period_notes(period: Period, counts: PeriodCounts, pairs: Pairs) -> list[str]:
    """Say what was merged, filled in or left out of a period, given the `pairs` that remain."""
    if period.is_history:
        return _history_notes(period, counts)
    return _merging_notes(counts) + _exclusion_notes(period, counts, pairs)


def _merging_notes(counts: PeriodCounts) -> list[str]:
    if not counts.repeated:
        return []
    added_up = [name for name, column in counts.columns.items() if column.is_added_up]
    named = [name for name in added_up if name != COUNT]
    adding = f", adding up {examples(named, 10)}" if named else ""
    return [f"{counts.events:,} rows were merged into {counted(counts.listed, 'pair')}{adding}."]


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
        notes.append(
            "The estimand is the mean effect over the remaining pairs, an extension by "
            "twoway_reg. Exclusion must not depend on treatment."
        )
    return notes


def _history_notes(period: Period, counts: PeriodCounts) -> list[str]:
    what = period.table.what
    notes = []
    if counts.unmatched:
        rows = counted(counts.unmatched, "row")
        notes.append(f"Left out of {what}: {rows} of units not in the experiment.")
    if counts.incomplete:
        pairs = counted(counts.incomplete, "pair")
        notes.append(f"{pairs} with missing values in {what} count as having no history.")
    return notes
