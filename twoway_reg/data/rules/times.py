"""The rules about the events' times: errors, notes, and the warning of a history that overlaps."""

from __future__ import annotations

from collections.abc import Sequence

from ...design.sides import SIDES
from ...errors import DesignError, counted
from ..counts import PeriodCounts, SharedTimes
from ..request import Period, Request
from ..times import written
from ..windows import is_before

_WHY_OVERLAP_MATTERS = "A history that overlaps the experiment absorbs part of the effects."


def check_times(period: Period, counts: PeriodCounts) -> None:
    """Refuse events with no time, and a window or an exposure that leaves no event."""
    timing = period.timing
    if timing is None:
        return
    clock = timing.times.clock
    rows = counted(counts.selection.untimed, "row")
    if counts.selection.untimed and clock.conversion:
        raise DesignError(
            f"In {rows}, {clock.what} is missing, or is not ISO text that is in UTC or has no "
            f"zone. Fill in any that are missing, and convert the column: {clock.conversion}."
        )
    if counts.selection.untimed:
        raise DesignError(
            f"In {rows}, {clock.what} is missing, and time= needs the time of every event. Fill "
            "them in, or remove the rows."
        )
    if period.is_filtered and not counts.events and not counts.unmatched:
        raise period.no_events()


def check_periods_in_order(request: Request, now: PeriodCounts, past: PeriodCounts) -> None:
    """Refuse a history that is not over when the experiment begins.

    A period begins and ends where its window does or, at an open end, where its events do.
    """
    assert request.history is not None
    timing = request.experiment.timing
    past_timing = request.history.timing
    if timing is None or past_timing is None:
        return
    if timing.window.start is not None:
        start = timing.window.start.moment
    elif now.selection.span is not None:
        start = now.selection.span.first
    else:
        return
    if past_timing.window.end is not None:
        end = past_timing.window.end.moment
        overlaps = is_before(start, end)
    else:
        assert past.selection.span is not None  # An empty history has been refused.
        end = past.selection.span.last
        overlaps = not is_before(end, start)
    if overlaps:
        raise DesignError(
            f"By {timing.column!r}, {request.history.table.what} runs to {written(end)}, but the "
            f"experiment begins at {written(start)}. {_WHY_OVERLAP_MATTERS} If the assignment was "
            f"at the time t, pass window=(t, None) and {past_timing.window.keyword}(None, t)."
        )


def overlapping_dates(request: Request, shared: Sequence[SharedTimes]) -> list[str]:
    """Warn of a history whose times reach into the data's, where no ``time=`` was named.

    One column that sets the periods apart clears them. Others, such as a date of delivery, can
    overlap without harm.
    """
    if not shared or any(is_before(times.past.last, times.now.first) for times in shared):
        return []
    name, now, past = shared[0]
    options = request.options
    return [
        f"By {name!r}, {options.history_keyword} runs to {written(past.last)}, but the data begin "
        f"at {written(now.first)}. {_WHY_OVERLAP_MATTERS} If that column is the events' time, and "
        f"the assignment was at the time t, pass time={name!r}, window=(t, None) and "
        f"{options.history_window_keyword}(None, t)."
    ]


def time_notes(period: Period, counts: PeriodCounts) -> list[str]:
    """State a period's window and exposure, and how many rows each left out."""
    timing = period.timing
    if timing is None:
        return []
    notes = []
    selection = counts.selection
    if not timing.window.is_open:
        whose = "The history's" if period.is_history else "The experiment's"
        source = "data" if period.options.history_is_in_data else period.table.what
        if selection.rows is None:
            effect = f"The engine could not count the rows of {source} that it leaves out."
        else:
            outside = selection.rows - counts.events - counts.unmatched - selection.unexposed
            effect = (
                f"It leaves out {outside:,} of the {counted(selection.rows, 'row')} of {source}."
            )
        notes.append(f"{whose} window takes events {timing.window}, by {timing.column!r}. {effect}")
    if timing.has_exposure:
        by_side = zip(SIDES, timing.exposures, strict=True)
        units = " and ".join(f"its {side}" for side, ticks in by_side if ticks is not None)
        notes.append(
            f"An event counts from the exposure of {units}, by {period.options.exposure!r}. That "
            f"leaves out {counted(selection.unexposed, 'row')}. Treatment must not affect exposure."
        )
    return notes
