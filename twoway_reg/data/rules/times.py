"""The rules about the events' times: errors, notes, and warnings of a history that overlaps."""

from __future__ import annotations

from collections.abc import Sequence

from ...design.sides import SIDES
from ...errors import DesignError, counted
from ..counts import PeriodCounts, SharedTimes
from ..request import Period, Request
from ..times import Moment, written
from ..windows import Timing, is_before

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
    start = _start(timing, now)
    if start is not None and _runs_past(past_timing, past, start):
        raise DesignError(
            f"By {timing.column!r}, {request.history.table.what} runs to "
            f"{written(_end(past_timing, past))}, but the experiment begins at {written(start)}. "
            f"{_WHY_OVERLAP_MATTERS} If the assignment was at the time t, pass window=(t, None) "
            f"and {past_timing.window.keyword}(None, t)."
        )


def history_warnings(request: Request, past: PeriodCounts) -> list[str]:
    """Warn of a history that may overlap the experiment, where that is not certain."""
    assert request.history is not None
    timing = request.experiment.timing
    past_timing = request.history.timing
    what = request.history.table.what
    if timing is None:
        return _overlapping_dates(request, past.shared_times)
    if past_timing is None:
        return [
            f"{what} has no column {timing.column!r}, so nothing shows that it is over before the "
            f"experiment begins. {_WHY_OVERLAP_MATTERS} Add the column. If its rows are totals, "
            "give them any time within their period."
        ]
    exposure = timing.first_exposure
    if exposure is None or not _runs_past(past_timing, past, exposure):
        return []
    return [
        f"By {request.options.exposure!r}, exposure begins at {written(exposure)}, but {what} runs "
        f"to {written(_end(past_timing, past))}. {_WHY_OVERLAP_MATTERS} If the treatment began "
        f"with the exposure, end {past_timing.window.keyword} there. If it began later, move the "
        "earlier exposures up to its start."
    ]


def look_warnings(period: Period) -> list[str]:
    """Warn of a window that does not end at one of the planned looks."""
    timing = period.timing
    if timing is None or not timing.looks or timing.ends_at_a_look:
        return []
    end = timing.window.end
    ending = "has no end" if end is None else f"ends at {written(end.moment)}"
    earlier = timing.earlier_looks
    if end is None:
        way_out = "End window= at the latest look that has passed."
    elif earlier:
        way_out = f"End window= at the last one before it, {written(earlier[-1].moment)}."
    else:
        way_out = f"Wait for the first, {written(timing.looks[0].moment)}, and end window= there."
    return [
        f"The window {ending}, so this is not a planned look. The intervals allow only for the "
        f"times in looks=, and each further look adds to the chance of a false finding. {way_out}"
    ]


def _start(timing: Timing, counts: PeriodCounts) -> Moment | None:
    """When the experiment begins, or None if it has no event to say so."""
    if timing.window.start is not None:
        return timing.window.start.moment
    span = counts.selection.span
    if span is None:
        return None
    exposure = timing.first_exposure
    return exposure if exposure is not None and is_before(span.first, exposure) else span.first


def _end(history: Timing, counts: PeriodCounts) -> Moment:
    """The end of the history's window or, if that is open, the time of its last event."""
    if history.window.end is not None:
        return history.window.end.moment
    assert counts.selection.span is not None  # An empty history has been refused.
    return counts.selection.span.last


def _runs_past(history: Timing, counts: PeriodCounts, moment: Moment) -> bool:
    """Whether the history holds a moment or any later one. A window leaves out its own end."""
    if history.window.end is not None:
        return is_before(moment, _end(history, counts))
    return not is_before(_end(history, counts), moment)


def _overlapping_dates(request: Request, shared: Sequence[SharedTimes]) -> list[str]:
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


def period_dates(period: Period, counts: PeriodCounts) -> str | None:
    """Say when a period ran, or return None if nothing shows that."""
    timing = period.timing
    if timing is None:
        return None
    start = timing.window.start
    end = timing.window.end
    span = counts.selection.span
    if span is None and timing.window.is_open:
        return None
    first = "the first event" if span is None else written(span.first)
    last = "the last event" if span is None else written(span.last)
    if start is not None:
        first = written(start.moment)
    if end is None:
        return f"{first} to {last}"
    return f"{first} up to, but not including, {written(end.moment)}"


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
