"""Get a first scan whose units the events confirm, in as few scans as the data allow.

With full rosters that takes one. Otherwise, or if the events contradict the rosters, the units get
a scan of their own, which also finds the fault.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

from ..data.request import Request
from ..data.units import complete_units, design_of
from ..formula.parsing import Formula
from .batches import Together
from .counts import Subject
from .events import EngineEvents
from .scan import Scan, build_main_query, run
from .units import EngineUnits, scan_units, units_from_rosters


class FirstScan(NamedTuple):
    """The scan leaves out those of `all_units` that lack a value in their roster."""

    events: EngineEvents
    all_units: EngineUnits
    scan: Scan


def first_scan(request: Request, formula: Formula, regressions: Sequence[Together]) -> FirstScan:
    """Scan the events, and start again if that shows rows which may be blank."""
    first = _try_scan(EngineEvents(request, formula.event_terms), formula, regressions)
    if first is None:
        events = EngineEvents(request, formula.event_terms, read_all_columns=True)
        first = _try_scan(events, formula, regressions)
    assert first is not None  # The second try skips the blank rows.
    return first


def _try_scan(
    events: EngineEvents, formula: Formula, regressions: Sequence[Together]
) -> FirstScan | None:
    """Return None if some rows may be blank, and `events` does not skip those."""
    units = units_from_rosters(events)
    if units is not None:
        scan = _scan_complete_units(events, units, formula, regressions)
    if units is None or _needs_a_scan_for_units(scan, events.request):
        events.engine.planned_scans += events.engine.scans + 1
        units = scan_units(events)
        if units is None:
            return None
        scan = _scan_complete_units(events, units, formula, regressions)
        scan.check_unchanged(units.scanned_events)
    if not events.skips_blank_rows and _history_lacks_both_ids(scan, events.request):
        return None
    return FirstScan(events, units, scan)


def _scan_complete_units(
    events: EngineEvents, units: EngineUnits, formula: Formula, regressions: Sequence[Together]
) -> Scan:
    design_of(units.sides)  # This refuses a design that is unsound even with all of its units.
    complete = [complete_units(side, events.request) for side in units.sides]
    return run(build_main_query(events, units.keep(complete), formula, regressions))


def _needs_a_scan_for_units(scan: Scan, request: Request) -> bool:
    """Whether the events contradict the rosters, or an amount on them may describe a unit."""
    if scan.experiment_totals["unconfirmed"]:
        return True
    experiment = request.experiment
    for name in experiment.stored_columns:
        totals = scan.totals[Subject("column", experiment, name)]
        if totals.get("changed_by_adding") and not totals["uneven"]:
            return True
    return False


def _history_lacks_both_ids(scan: Scan, request: Request) -> bool:
    if request.history is None:
        return False
    return scan.totals[Subject("period", request.history)]["without_ids"] > 0
