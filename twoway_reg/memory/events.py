"""The event stage in memory: the one place that sees a period's rows one by one.

`_select` says which rows are events, and `_event_columns` what each event contributes.
`engines.events` does the same on an engine.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from ..data.counts import UnmatchedIds
from ..data.request import Columns, Period, Request
from ..data.tables import Table
from ..data.units import Units
from ..data.values import is_amount, not_numbers, tidy
from ..design.cells import Design
from .locating import locate_experiment, locate_history
from .placement import Listed, Placement


@dataclass(frozen=True, eq=False)
class Events:
    """A period's events, with the pair that each belongs to."""

    units: Sequence[Units]
    placement: Placement
    #: Each of the period's pair columns, with a value for each event.
    columns: Columns
    #: The user's labels of the events, which are the index of the columns.
    index: pd.Index
    #: In the history: how many more rows belong to no pair of the experiment, and their ids.
    unmatched: int = 0
    unmatched_ids: Sequence[UnmatchedIds] = ()


def experiment_events(request: Request) -> Events:
    """Read the experiment's events, and with them its units."""
    table = _select(request, request.experiment)
    units, placement = locate_experiment(request, table)
    return Events(units, placement, _event_columns(request.experiment, table), table.index)


def history_events(request: Request, design: Design, units: Sequence[Units]) -> Events:
    """Read those of the history's events that belong to a pair of the experiment."""
    history = request.history
    assert history is not None
    table = _select(request, history)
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
    columns = _event_columns(history, table)
    unmatched_ids = (buyers.unmatched, sellers.unmatched)
    return Events(units, placement, columns, table.index, unmatched, unmatched_ids)


def _select(request: Request, period: Period) -> Table:
    """The rows of a period's table that are its events: all but the blank ones."""
    return period.table.without_blank_rows(request.options.buyer_id, request.blank_if_empty(period))


def _event_columns(period: Period, table: Table) -> dict[str, pd.Series]:
    """Each event's value in each pair column."""
    columns = {}
    for name in period.pair_columns:
        if name not in period.stored_columns:  # It is count(). The ones take up no memory.
            ones = np.broadcast_to(1.0, len(table))
            columns[name] = pd.Series(ones, table.index, copy=False)
            continue
        column = tidy(table[name])
        if period.absent == "zero" and len(column) and not is_amount(column):
            what = f"The column {name!r} of {table.what}, which is 0 for absent pairs,"
            raise not_numbers(what, column.dropna().unique())
        columns[name] = column
    return columns
