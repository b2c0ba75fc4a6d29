"""Fetch both periods' steps from an engine, in one scan for any number of looks.

A step here is a pair's total between two looks, or in the whole history. `data.steps` has the
words. Only numbers come back, and no event does unless it is alone in its step.
"""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import replace
from functools import partial

import narwhals.stable.v2 as nw
import numpy as np
import pyarrow as pa

from ..data.request import Period
from ..data.steps import LARGEST_EXACT, Steps
from ..linalg import Array
from .backend import any_of
from .batches import Batch
from .counts import Subject
from .events import LOOK, EngineEvents, valued_among
from .failures import changed_error
from .pairs import PairColumn, events_column, events_in, pair_frame
from .scan import MainQuery, Scan

#: The most numbers that may be fetched, which take a gigabyte.
_MOST_NUMBERS = 2**27


def fetch_steps(scan: Scan) -> dict[Period, Steps] | None:
    """Return each period's steps, or None if they may be too many to bring into memory.

    A wide scorecard takes a scan for each of its batches.
    """
    main = scan.main
    events = main.counter_maker.events
    experiment = events.request.experiment
    if _most_steps(scan) * (1 + len(experiment.outcome_columns)) > _MOST_NUMBERS:
        return None
    events.engine.planned_scans = events.engine.scans + len(main.batches)
    by_batch = [_fetch(main, batch) for batch in main.batches]

    first = by_batch[0]
    rows: dict[str, Array] = {}
    for fetched in by_batch:
        same_events = fetched[events_column(experiment)].sum() == scan.experiment_totals["events"]
        if not (same_events and np.array_equal(fetched["position"], first["position"])):
            raise changed_error()
        rows |= fetched
    return {period: _steps_of(period, events, rows) for period in events.request.periods}


def _most_steps(scan: Scan) -> int:
    """The most steps that both periods can have, given their numbers of events and of pairs."""
    steps = 0
    for period in scan.main.counter_maker.events.request.periods:
        totals = scan.totals[Subject("period", period)]
        spans = 1 if period.timing is None else 1 + len(period.timing.earlier_looks)
        steps += min(totals["events"], spans * totals["listed"])
    return steps


def _fetch(main: MainQuery, batch: Batch) -> dict[str, Array]:
    """Fetch a batch's columns, with each step's position, look and number of events."""
    events = main.counter_maker.events
    periods = events.request.periods
    amounts = batch.amounts(events.request.experiment)
    pairs = partial(pair_frame, events, amounts, (), by_look=True)
    query = replace(
        main.query(batch), pairs=pairs, listed=None, lacks=None, intermediates=(), by_pair=None
    )
    buyers, sellers = query.design.sides
    numbers = [
        {"buyer_offset": np.arange(len(buyers), dtype=np.int64) * len(sellers)},
        {"seller_number": np.arange(len(sellers), dtype=np.int64)},
    ]
    counts = [events_column(period) for period in periods]
    totals = _totals(events, amounts)

    with events.engine.scan():
        frame = query.frame([], {}, numbers)
        has_events = any_of([events_in(period) > 0 for period in periods])
        frame = frame.filter((nw.col("eligible") == 1) & has_events)
        position = nw.col("buyer_offset") + nw.col("seller_number")
        look = nw.col(LOOK).fill_null(-1)  # The history's steps have none.
        table = events.engine.fetch(frame.select(*counts, position=position, look=look, **totals))

    rows = {name: table[name].cast(pa.int64()).to_numpy() for name in counts}
    rows["position"] = table["position"].cast(pa.int64()).to_numpy()
    rows["look"] = table["look"].cast(pa.int16()).to_numpy()
    for name in totals:
        rows[name] = table[name].cast(pa.float64(), safe=False).fill_null(np.nan).to_numpy()
    if len(main.batches) == 1:
        return rows
    order = np.lexsort((rows["look"], rows["position"]))  # Every batch then has the same order.
    return {name: values[order] for name, values in rows.items()}


def _totals(events: EngineEvents, amounts: Collection[str]) -> dict[str, nw.Expr]:
    """Each period's total of each amount, by its alias."""
    totals = {}
    for period in events.request.periods:
        for name in valued_among(amounts, period):
            column = PairColumn.of_amount(events, name, period)
            value = column.exact_value
            if name in period.event_terms:  # The sum of no events is 0.
                value = value.fill_null(0.0)
            totals[column.alias] = value
    return totals


def _steps_of(period: Period, events: EngineEvents, rows: dict[str, Array]) -> Steps:
    """Take one period's steps from the fetched rows."""
    counts = rows[events_column(period)]
    is_step = counts > 0
    counts = counts[is_step]
    columns = {}
    for name in period.outcome_columns:
        if name in period.valued_columns:
            totals = rows[PairColumn.of_amount(events, name, period).alias][is_step]
            columns[name] = _as_in_memory(totals, name, period, events)
        else:  # It is count().
            columns[name] = counts.astype(float)
    look = rows["look"][is_step].clip(min=0)
    return Steps(rows["position"][is_step], look, counts, columns)


def _as_in_memory(totals: Array, name: str, period: Period, events: EngineEvents) -> Array:
    """Give a stored column's totals the type that they would have in memory.

    Whole numbers that a float may have rounded become NaN, so that they are not relied on.
    """
    dtype = events.amount_type(name, period)
    if name in period.event_terms or not (dtype.is_integer() or dtype == nw.Boolean):
        return totals
    if not (np.abs(totals) < LARGEST_EXACT).all():
        return np.full(len(totals), np.nan)
    is_flag = dtype == nw.Boolean and period.options.duplicates == "raise"
    return totals.astype(bool if is_flag else np.int64)
