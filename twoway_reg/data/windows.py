"""Work out which times belong to a period, from ``time=``, the windows and ``exposure=``.

A *window* runs from its start up to, but not including, its end. A unit's *exposure* is the time
from which its events count. A *look* is a time at which the team planned to end the window and see
the results. `times` defines ticks, clocks and moments. All three are this package's extensions.
"""

from __future__ import annotations

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import pandas as pd

from ..design.sides import SIDES
from ..errors import DesignError, counted, unknown
from ..limits import MAX_LOOKS
from ..linalg import Array
from .options import Options
from .tables import Table
from .times import Clock, Moment, Times, read_time, written


class Bound(NamedTuple):
    """One end of a window, or a look."""

    moment: Moment
    #: The first tick of the events' clock at or after that moment.
    ticks: int | float


@dataclass(frozen=True)
class Window:
    """A span of time. An end that is None is open."""

    #: The keyword under which the user gave it, such as "window=".
    keyword: str
    start: Bound | None = None
    end: Bound | None = None

    @property
    def is_open(self) -> bool:
        """Whether it holds all times."""
        return self.start is None and self.end is None

    def __str__(self) -> str:
        if self.start is None:
            return "at any time" if self.end is None else f"before {written(self.end.moment)}"
        if self.end is None:
            return f"from {written(self.start.moment)} on"
        return f"from {written(self.start.moment)} up to {written(self.end.moment)}"


@dataclass(frozen=True, eq=False)
class Timing:
    """Which of a table's rows are a period's events, as far as their times decide."""

    column: str
    #: The time of each of the table's rows.
    times: Times
    window: Window
    #: For each side, the exposure in each row of its roster as ticks, or None if it has none.
    exposures: Sequence[Array | None] = (None, None)
    #: Whether the reader must find its events' first and last time, because the windows alone do
    #: not show that the history is over before the experiment begins.
    needs_span: bool = False
    #: The planned looks, in order of time.
    looks: Sequence[Bound] = ()

    @property
    def earlier_looks(self) -> list[Bound]:
        """The looks that come before the window's end."""
        end = self.window.end
        return [look for look in self.looks if end is None or is_before(look.moment, end.moment)]

    @property
    def ends_at_a_look(self) -> bool:
        end = self.window.end
        return end is not None and any(look.moment == end.moment for look in self.looks)

    @property
    def has_exposure(self) -> bool:
        return any(ticks is not None for ticks in self.exposures)

    @property
    def first_exposure(self) -> Moment | None:
        """When a pair can first have both of its units exposed, or None without an exposure."""
        firsts = [ticks.min() for ticks in self.exposures if ticks is not None]
        return self.times.clock.moment(max(firsts)) if firsts else None


def read_timings(
    data: Table, history: Table | None, rosters: Sequence[Table | None], options: Options
) -> tuple[Timing | None, Timing | None]:
    """Return the experiment's timing and the history's. A period with no times has none."""
    column = options.time
    if column is None:
        return None, None
    data.require(column, "time")
    times = data.times(column)
    window = _read_window(options.window, "window=", times.clock)
    exposures = _read_exposures(data, rosters, times.clock, options)
    looks = _read_looks(options.looks, window, times.clock)
    experiment = Timing(column, times, window, exposures, looks=looks)
    if history is None or (column not in history and options.history_window is None):
        return experiment, None

    keyword = options.history_window_keyword
    if not options.history_is_in_data:
        history.check_has(column, f" With {keyword}, it needs the column of time=.")
        times = history.times(column)
    past = Timing(column, times, _read_window(options.history_window, keyword, times.clock))
    _check_one_kind(experiment.times.clock, times.clock)
    _check_windows_in_order(window, past.window, options)
    return (
        replace(experiment, needs_span=window.start is None),
        replace(past, needs_span=past.window.end is None),
    )


def is_before(first: Moment, second: Moment) -> bool:
    """Whether one moment is earlier than another. If just one has a zone, its local time counts."""
    are_timestamps = isinstance(first, pd.Timestamp) and isinstance(second, pd.Timestamp)
    if are_timestamps and (first.tzinfo is None or second.tzinfo is None):
        return bool(first.tz_localize(None) < second.tz_localize(None))
    return bool(first < second)


def _read_window(bounds: Any, keyword: str, clock: Clock) -> Window:
    if bounds is None:
        return Window(keyword)
    start = _read_bound(bounds[0], f"the start of {keyword}", clock)
    end = _read_bound(bounds[1], f"the end of {keyword}", clock)
    window = Window(keyword, start, end)
    if start is not None and end is not None and not is_before(start.moment, end.moment):
        raise DesignError(
            f"{keyword} is empty, since it runs {window}. Give (start, end), where the end is "
            "later than the start and is itself left out."
        )
    return window


def _read_bound(given: Any, what: str, clock: Clock) -> Bound | None:
    if given is None:
        return None
    time = clock.in_zone(read_time(given, what))
    return Bound(time.clock.moment(time.ticks[0]), clock.first_ticks(time).item())


def _read_looks(given: Any, window: Window, clock: Clock) -> list[Bound]:
    """Put the planned looks on the events' clock, in order of time."""
    if given is None:
        return []
    is_list = pd.api.types.is_list_like(given) and not isinstance(given, Mapping)
    times = list(itertools.islice(given, MAX_LOOKS + 1)) if is_list else []
    if not 0 < len(times) <= MAX_LOOKS or any(time is None for time in times):
        raise DesignError(
            f"looks= must list the times at which you planned to look, from 1 to {MAX_LOOKS:,} of "
            "them, as in looks=pandas.date_range('2025-03-02', '2025-03-29') for a look each day."
        )
    looks = []
    for time in times:
        look = _read_bound(time, "a time in looks=", clock)
        assert look is not None
        looks.append(look)
    looks.sort(key=lambda look: look.moment)

    for look, following in itertools.pairwise(looks):
        if look.moment == following.moment:
            raise DesignError(f"looks= has {written(look.moment)} twice. List each look once.")
    if window.start is not None and not is_before(window.start.moment, looks[0].moment):
        raise DesignError(
            f"The look at {written(looks[0].moment)} would see no event, since window= takes "
            f"events {window}. A look takes the events before it, so the first must be later than "
            "the start. Leave that look out."
        )
    return looks


def _check_one_kind(experiment: Clock, history: Clock) -> None:
    if experiment.is_numeric != history.is_numeric:
        raise DesignError(
            f"Only one of {experiment.what} and {history.what} holds numbers, so the periods "
            "cannot be put in order. Give both the same type."
        )


def _check_windows_in_order(window: Window, past: Window, options: Options) -> None:
    """Refuse windows that let the history reach into the experiment, or beyond it."""
    if window.start is not None and past.end is not None:
        overlap = is_before(window.start.moment, past.end.moment)
    else:  # With two tables, the events' own times will decide.
        overlap = options.history_is_in_data
    if overlap:
        raise DesignError(
            f"The history must be over before the experiment begins, but {past.keyword} takes "
            f"events {past}, and window= {window}. A history that overlaps the experiment absorbs "
            f"part of the effects. Give window= a start, and end {past.keyword} there or earlier."
        )


def _read_exposures(
    data: Table, rosters: Sequence[Table | None], clock: Clock, options: Options
) -> list[Array | None]:
    """Put the exposure of each roster that has the column on the events' clock."""
    name = options.exposure
    exposures: list[Array | None] = [None, None]
    if name is None:
        return exposures
    for axis, roster in enumerate(rosters):
        if roster is None or name not in roster:
            continue
        times = roster.times(name)
        if times.missing is not None:
            raise DesignError(
                f"The column {name!r} of {roster.what} is missing in "
                f"{counted(int(times.missing.sum()), 'row')}, and exposure= needs a time for every "
                f"{SIDES[axis]}. Give a unit that was never exposed a time after the last event, "
                "so that none of its events count."
            )
        exposures[axis] = clock.first_ticks(times)
    if all(ticks is None for ticks in exposures):
        raise _exposure_in_no_roster(name, data, rosters)
    return exposures


def _exposure_in_no_roster(name: str, data: Table, rosters: Sequence[Table | None]) -> DesignError:
    given = [roster for roster in rosters if roster is not None]
    if name in data or not given:
        return DesignError(
            f"exposure= must name a column of a roster, and neither buyers= nor sellers= has "
            f"{name!r}. Put each unit's time of exposure in its roster."
        )
    names = [column for roster in given for column in roster.names]
    return DesignError(unknown("column of a roster in exposure=:", name, names))
