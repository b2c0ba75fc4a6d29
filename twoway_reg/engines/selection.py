"""Choose the rows of an engine's table that are a period's events, by their times.

A window is a filter on the table, so that the engine need not read what lies outside it. Within the
rows that pass, further conditions *mark* each period's events, where two periods share the table or
some rows come before an exposure. The unmarked rows stay in the query, which can then count them. A
row with no time passes too, and the rules then refuse it. `memory.selection` does the same in
memory.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from contextlib import suppress
from functools import reduce
from operator import and_
from typing import Any, NamedTuple

import narwhals.stable.v2 as nw
import pyarrow as pa

from ..data.counts import Span
from ..data.request import Period, Request
from ..data.tables import as_table
from ..data.times import read_times
from ..data.windows import Bound, Window
from ..design.sides import SIDES
from ..errors import DesignError
from .backend import any_of
from .tables import converted, table_of
from .times import TimeColumn

#: The alias of the column that ``time=`` names.
TIME = "event_time"


class Key(NamedTuple):
    """A column that identifies a unit, as the frame of events has it."""

    alias: str
    stored_type: Any
    compared_type: Any


def in_window(time: TimeColumn, window: Window) -> Any:
    """The condition that a row's time is within a window, which must have a start or an end."""
    conditions = []
    if window.start is not None:
        conditions.append(time.value >= time.constant(window.start.ticks))
    if window.end is not None:
        conditions.append(time.value < time.constant(window.end.ticks))
    return reduce(and_, conditions)


def within_windows(frame: Any, time: TimeColumn, windows: Sequence[Window]) -> Any:
    """Keep the rows that are in any of the windows, and those with no time."""
    if any(window.is_open for window in windows):
        return frame
    conditions = [in_window(time, window) for window in windows]
    return frame.filter(any_of([*conditions, time.is_missing]))


def looks_passed(time: TimeColumn, looks: Sequence[Bound], before: int = 0) -> Any:
    """How many of some looks, in order of time, are at or before a row's time, plus `before`.

    The expression is a binary search, so that a row is compared with only a few of them.
    """
    if not looks:
        return nw.lit(before, nw.Int16)
    middle = len(looks) // 2
    if_earlier = looks_passed(time, looks[:middle], before)
    if_later = looks_passed(time, looks[middle + 1 :], before + middle + 1)
    is_earlier = time.value < time.constant(looks[middle].ticks)
    return nw.when(is_earlier).then(if_earlier).otherwise(if_later)


class Exposures:
    """The exposure of each unit, ready to be joined to the experiment's events."""

    def __init__(
        self, request: Request, time: TimeColumn, keys: Sequence[Mapping[str, Key]]
    ) -> None:
        """`keys` has the columns that identify each side's units, by the user's names."""
        timing = request.experiment.timing
        assert timing is not None
        self._time = time
        #: The table to upload for each side that has an exposure, by the alias of that column.
        self._tables: dict[str, pa.Table] = {}
        for axis, ticks in enumerate(timing.exposures):
            if ticks is None:
                continue
            alias = f"{SIDES[axis]}_exposure"
            columns = _roster_keys(request, axis, keys[axis])
            self._tables[alias] = pa.table({**columns, alias: time.encode(ticks)})

    def join(self, frame: Any) -> Any:
        """Add each event's exposures to a frame with the keys. Call this within a scan."""
        for alias, table in self._tables.items():
            units = self._time.engine.upload(table)
            units = units.with_columns(self._time.decode(nw.col(alias)))
            keys = [name for name in table.column_names if name != alias]
            frame = frame.join(units, on=keys, how="left")
        return frame

    @property
    def is_early(self) -> Any:
        """The condition that a joined row comes before an exposure. It is never null.

        A row of a unit that its roster lacks is not early, so that it gets the usual error.
        """
        exposures = [nw.col(alias) for alias in self._tables]
        is_early = any_of([self._time.value < exposure for exposure in exposures])
        is_unknown = any_of([self._time.is_missing, *(value.is_null() for value in exposures)])
        return is_early & ~is_unknown


def count_rows(period: Period) -> int | None:
    """Count all the rows of a period's table, or return None if the engine will not.

    The query reads no column, so files and warehouses answer it from their metadata. But some
    warehouses refuse any query that has no filter on a partition, and only a note needs the count.
    """
    engine = table_of(period).engine
    with suppress(DesignError), engine.scan():
        frame = engine.select({"any_column": period.options.buyer_id})
        return int(engine.fetch(frame.select(rows=nw.len()))["rows"][0].as_py())
    return None


def find_span(period: Period) -> Span | None:
    """Fetch the first and the last time within a period's window, or None if it has no event."""
    timing = period.timing
    assert timing is not None
    engine = table_of(period).engine
    frame = engine.select({TIME: timing.column})
    time = table_of(period).time_column(timing.column, TIME)
    with engine.scan():
        frame = frame.filter(~time.is_missing)
        if not timing.window.is_open:
            frame = frame.filter(in_window(time, timing.window))
        fetched = engine.fetch(frame.select(first=time.value.min(), last=time.value.max()))
    if fetched["first"].null_count:
        return None
    ends = pa.table({"ends": pa.chunked_array(fetched["first"].chunks + fetched["last"].chunks)})
    times = read_times(as_table(ends, engine.what)["ends"], time.clock.what)
    if time.clock.zone is not None:
        times = time.clock.in_zone(times)
    return Span.of(times.clock, times.ticks)


def _roster_keys(request: Request, axis: int, keys: Mapping[str, Key]) -> dict[str, pa.Array]:
    """The keys in each row of one side's roster, in the engine's types and by their aliases."""
    roster = request.rosters[axis]
    assert roster is not None
    columns = {}
    for name, (alias, stored_type, compared_type) in keys.items():
        column = converted(roster[name], compared_type, stored_type.is_integer())
        if column is None:
            raise DesignError(
                f"On an engine, exposure= needs {name!r} in {roster.what} to have the same type as "
                f"in data, {compared_type}. Cast it."
            )
        columns[alias] = column
    return columns
