"""Choose the rows of a table in memory that are a period's events.

They are the rows that are not blank, lie in the period's window, and come once both of their units
are exposed. A row with no time stays, and the rules then refuse it. `engines.selection` does the
same on an engine.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..data.counts import SelectionCounts, Span
from ..data.groups import lend_blocks
from ..data.ids import look_up_units
from ..data.request import Period, Request
from ..data.tables import Table
from ..data.windows import Timing
from ..design.sides import SIDES
from ..linalg import Array


class Selection(NamedTuple):
    """A period's events, and what was seen in choosing them."""

    table: Table
    counts: SelectionCounts


def select_events(request: Request, period: Period) -> Selection:
    """Choose the events from a period's table."""
    table = period.table
    id_column = request.options.buyer_id
    timing = period.timing
    if timing is None:
        events = table.without_blank_rows(id_column, request.blank_if_empty(period))
        return Selection(events, SelectionCounts())

    is_event = _in_window(timing)
    counts = SelectionCounts(rows=len(table))
    if timing.needs_span:
        counts.span = _span(timing, is_event)
    missing = timing.times.missing
    if missing is not None:  # A blank row has no time.
        is_event |= missing
        is_event[table.blank_rows(id_column, request.blank_if_empty(period))] = False
        counts.untimed = int(np.count_nonzero(is_event & missing))
    if timing.has_exposure and not counts.untimed:
        rows = np.flatnonzero(is_event)
        is_early = _before_exposure(request, timing, table.take(rows), timing.times.ticks[rows])
        is_event[rows[is_early]] = False
        counts.unexposed = int(np.count_nonzero(is_early))
    return Selection(_flagged_rows(table, is_event), counts)


def _in_window(timing: Timing) -> Array:
    """Flag the rows that have a time within the window."""
    times = timing.times
    inside = np.ones(len(times.ticks), dtype=bool)
    if timing.window.start is not None:
        inside &= times.ticks >= timing.window.start.ticks
    if timing.window.end is not None:
        inside &= times.ticks < timing.window.end.ticks
    if times.missing is not None:
        inside &= ~times.missing
    return inside


def _span(timing: Timing, flags: Array) -> Span | None:
    ticks = timing.times.ticks[flags]
    return Span.of(timing.times.clock, ticks) if len(ticks) else None


def _before_exposure(request: Request, timing: Timing, events: Table, ticks: Array) -> Array:
    """Flag the events, whose times are `ticks`, that come before one of their units is exposed."""
    options = request.options
    is_early = np.zeros(len(events), dtype=bool)
    tables = lend_blocks(events, request.rosters, options)
    for axis, exposure in enumerate(timing.exposures):
        if exposure is None:
            continue
        roster = request.rosters[axis]
        lookup = look_up_units(
            SIDES[axis], options.ids[axis], options.block_columns, tables[axis], roster
        )
        is_early |= ticks < exposure[lookup.unit]
    return is_early


def _flagged_rows(table: Table, flags: Array) -> Table:
    """The flagged rows. In a log that is sorted by time they are a slice, which needs no copy."""
    count = int(np.count_nonzero(flags))
    if count == len(table):
        return table
    first = int(flags.argmax())
    if flags[first : first + count].all():
        return table.take(slice(first, first + count))
    return table.take(np.flatnonzero(flags))
