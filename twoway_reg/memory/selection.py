"""Choose the rows of a table in memory that are a period's events.

They are the rows that are not blank, lie in the period's window, and come once both of their units
are exposed. A row with no time stays, and the rules then refuse it. `engines.selection` does the
same on an engine.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..data.counts import SelectionCounts, Span
from ..data.groups import lend_blocks
from ..data.ids import look_up_units
from ..data.request import Period, Request
from ..data.tables import Table
from ..data.windows import Timing
from ..design.sides import SIDES
from ..linalg import Array
from ..threads import in_parallel

#: With more than this share of a table's rows, taking them by flags is faster than by position.
_MOST_ROWS = 0.9


class Selection(NamedTuple):
    """A period's events, and what was seen in choosing them."""

    table: Table
    counts: SelectionCounts
    #: Returns the user's labels of the events, if the table has numbered them anew. Labels take as
    #: much memory as a column, and are not needed once events are merged.
    find_labels: Callable[[], pd.Index] | None = None
    #: If some looks come before the window's end, the number of the first that takes each event.
    look: Array | None = None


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
    if timing.window.start is None or timing.window.end is None:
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

    look = _first_looks(timing, is_event)
    if is_event.all():
        return Selection(table, counts, look=look)
    events = _flagged_rows(table, is_event)
    # A table copies a column when it is first read. Reading them all now shares that between cores.
    names = {*request.options.ids, *period.stored_columns, *period.term_inputs}
    in_parallel(events.__getitem__, sorted(names), len(events))
    return Selection(events, counts, lambda: table.index[is_event], look)


def _first_looks(timing: Timing, is_event: Array) -> Array | None:
    """The number of the first look that takes each event, or None if no look comes earlier."""
    looks = [look.ticks for look in timing.earlier_looks]
    if not looks:
        return None
    return np.searchsorted(looks, timing.times.ticks[is_event], side="right").astype(np.int16)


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


def _span(timing: Timing, is_inside: Array) -> Span | None:
    """The window, with any open end at the first or the last event; None if it has no event.

    An open end cuts nothing off, so its event is found without picking out the rows inside.
    """
    if not is_inside.any():
        return None
    times = timing.times
    ticks = times.ticks if times.missing is None else times.ticks[is_inside]
    start = timing.window.start
    end = timing.window.end
    first = times.clock.moment(ticks.min()) if start is None else start.moment
    last = times.clock.moment(ticks.max()) if end is None else end.moment
    return Span(first, last)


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
        is_early |= ticks < lookup.for_each_row(exposure)
    return is_early


def _flagged_rows(table: Table, flags: Array) -> Table:
    """The flagged rows, numbered from 0. In a log sorted by time they are a slice, and no copy."""
    count = int(np.count_nonzero(flags))
    first = int(flags.argmax()) if count else 0
    rows: Array | slice = flags
    if flags[first : first + count].all():
        rows = slice(first, first + count)
    elif count <= _MOST_ROWS * len(table):
        rows = np.flatnonzero(flags)
    return table.take(rows, pd.RangeIndex(count))
