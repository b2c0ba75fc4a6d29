"""The event stage in memory: the one place that sees a period's rows one by one.

`selection` says which rows are events, and `_event_columns` what each event contributes.
`engines.events` does the same on an engine.
"""

from __future__ import annotations

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from ..data.counts import SelectionCounts, UnmatchedIds
from ..data.request import Period, Request
from ..data.tables import Table
from ..data.text import not_numbers
from ..data.units import Units
from ..data.uses import Columns
from ..data.values import is_amount, is_boolean, tidy
from ..design.cells import Design
from ..errors import DesignError
from ..formula.event_terms import EventTerm
from ..linalg import Array
from .locating import locate_experiment, locate_history
from .placement import Listed, Placement
from .selection import select_events
from .terms import TermValues, evaluate_terms


@dataclass(frozen=True, eq=False)
class Events:
    """A period's events, with the pair that each belongs to."""

    units: Sequence[Units]
    placement: Placement
    #: Each of the period's pair columns, with a value for each event.
    columns: Columns
    #: The index of the columns. It holds the user's labels, unless `find_labels` does.
    index: pd.Index
    selection: SelectionCounts
    #: What evaluating each event term showed, and the stored columns that hold Booleans.
    terms: Mapping[str, TermValues]
    booleans: Collection[str]
    find_labels: Callable[[], pd.Index] | None = None
    #: As in `Selection`.
    look: Array | None = None
    #: In the history: how many more rows belong to no pair of the experiment, and their ids.
    unmatched: int = 0
    unmatched_ids: Sequence[UnmatchedIds] = ()


def experiment_events(request: Request, terms: Mapping[str, EventTerm]) -> Events:
    """Read the experiment's events, and with them its units."""
    table, selection, find_labels, look = select_events(request, request.experiment)
    units, placement = locate_experiment(request, table)
    events = _events(request.experiment, table, terms, units, placement, selection)
    return replace(events, find_labels=find_labels, look=look)


def history_events(
    request: Request, terms: Mapping[str, EventTerm], design: Design, units: Sequence[Units]
) -> Events:
    """Read those of the history's events that belong to a pair of the experiment."""
    history = request.history
    assert history is not None
    table, selection, *_ = select_events(request, history)
    buyers, sellers = locate_history(table, design)
    buyer = buyers.unit
    seller = sellers.unit
    matches = (buyer >= 0) & (seller >= 0)
    if design.buyers.blocks is not None:
        matches &= design.buyers.block_of[buyer] == design.sellers.block_of[seller]
    unmatched = len(table) - int(matches.sum())
    if unmatched:
        table = table.take(np.flatnonzero(matches))
        buyer = buyer[matches]
        seller = seller[matches]
    placement = Listed.of(design, buyer, seller)
    events = _events(history, table, terms, units, placement, selection)
    return replace(events, unmatched=unmatched, unmatched_ids=(buyers.unmatched, sellers.unmatched))


def cannot_add_up(name: str, column: pd.Series, period: Period, what: str) -> DesignError:
    """The error for a pair column that does not hold amounts. `what` is the error's subject."""
    way_out = period.for_each_event(name)
    if way_out:
        return DesignError(f"{what} holds text, times or categories. {way_out}")
    return not_numbers(what, column.dropna().unique())


def _events(
    period: Period,
    table: Table,
    terms: Mapping[str, EventTerm],
    units: Sequence[Units],
    placement: Placement,
    selection: SelectionCounts,
) -> Events:
    """Give events that have been chosen and placed their columns."""
    valued_terms = [term for name, term in terms.items() if name in period.valued_columns]
    evaluated = evaluate_terms(valued_terms, table)
    columns = _event_columns(period, table, evaluated)
    booleans = [name for name in period.stored_columns if is_boolean(table[name])]
    return Events(units, placement, columns, table.index, selection, evaluated, booleans)


def _event_columns(
    period: Period, table: Table, terms: Mapping[str, TermValues]
) -> dict[str, pd.Series]:
    """Each event's value in each pair column."""
    columns = {}
    for name in period.pair_columns:
        if name in terms:
            columns[name] = terms[name].values
        elif name in period.stored_columns:
            column = tidy(table[name])
            if period.absent == "zero" and len(column) and not is_amount(column):
                what = f"The column {name!r} of {table.what}, which is 0 for absent pairs,"
                raise cannot_add_up(name, column, period, what)
            columns[name] = column
        else:  # It is count(). The ones take up no memory.
            ones = np.broadcast_to(1.0, len(table))
            columns[name] = pd.Series(ones, table.index, copy=False)
    return columns
