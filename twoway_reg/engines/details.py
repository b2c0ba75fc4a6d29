"""Further queries that fetch the details of a fault which the main query's counts have shown.

Data without a fault never come here, and so take no further scan.
"""

from __future__ import annotations

from collections.abc import Collection
from functools import partial
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
import pandas as pd

from ..data.counts import SAMPLE_IDS, ListedPairs
from ..data.request import Period
from ..errors import DesignError
from ..formula.evaluation import evaluate
from ..formula.expansion import undefined_in_history
from ..formula.factors import Factor
from ..formula.parsing import Formula
from ..formula.request import factors_of
from ..formula.variables import undefined_on_absent_pairs
from ..linalg import Array
from .backend import flag, is_infinite
from .batches import Batch
from .counts import is_unit, may_be_misspelt
from .events import EngineEvents, is_blank
from .pairs import PairColumn, events_in, pair_frame
from .query import Query, matched, unit_numbers
from .scan import MainQuery, Scan
from .tables import fetched_table
from .units import EngineUnits

#: In a table with more events than this, an example is not worth another scan.
MOST_EVENTS = 1_000_000


def list_pairs(
    events: EngineEvents, units: EngineUnits, period: Period, labels: Collection[str]
) -> ListedPairs:
    """Fetch a period's listed pairs. `labels` names the amounts that were not added up."""
    design = units.design
    is_listed = events_in(period) > 0
    if period.is_history:
        is_listed = is_listed & matched(blocks=design.buyers.blocks is not None)
    flags = {"repeated": flag(events_in(period) > 1)}
    for name in labels:
        label = PairColumn.of_amount(events, name, period)
        flags[label.alias] = flag(label.varies(events_in(period)))
    with events.engine.scan():
        frame = _pairs_with_units(events, units, labels).filter(is_listed)
        fetched = events.engine.fetch(frame.select("buyer_unit", "seller_unit", **flags))

    buyer = fetched["buyer_unit"].to_numpy().astype(np.int64)
    position = buyer * len(design.sellers) + fetched["seller_unit"].to_numpy()

    def flagged(alias: str) -> Array:
        return position[fetched[alias].to_numpy() == 1]

    mixed = {name: flagged(PairColumn.of_amount(events, name, period).alias) for name in labels}
    return ListedPairs(position, flagged("repeated"), mixed)


def unmatched_ids(
    events: EngineEvents, units: EngineUnits, axis: int, only_suspects: bool
) -> pd.Index:
    """Fetch a sample of the history's ids on one side that are no unit's."""
    history = events.request.history
    assert history is not None
    name = events.request.options.ids[axis]
    alias = events.labels[name]
    has_id = ~is_blank(nw.col(alias), events.compared_type(name))
    is_wanted = (events_in(history) > 0) & has_id & ~is_unit(axis)
    if only_suspects:
        is_wanted = is_wanted & may_be_misspelt(nw.col(alias))
    with events.engine.scan():
        frame = _pairs_with_units(events, units, ()).filter(is_wanted)
        fetched = events.engine.fetch(frame.select(alias).unique().sort(alias).head(SAMPLE_IDS))
    table = fetched_table(fetched, {alias: name}, {alias: events.label_type(name)}, "history")
    return pd.Index(table[name].tolist())


def explain_undefined(events: EngineEvents, scan: Scan, formula: Formula) -> None:
    """Raise the error that a factor with no finite value would get in memory, if there is one."""
    main = scan.main
    for number, period in enumerate(events.request.periods):
        for use, factor in factors_of(formula, period).items():
            is_sound = use in main.places and not scan.result.undefined[main.places[use][number]]
            if is_sound or factor not in main.maker.pair_factors:
                continue
            query = main.query(main.as_run(Batch([], [use], is_partial=True)))
            try:
                _evaluate_where_undefined(events, main, query, factor, period)
            except DesignError as error:
                if period.is_history:
                    raise undefined_in_history(period.table.what, error) from None
                raise error from None


def _evaluate_where_undefined(
    events: EngineEvents, main: MainQuery, query: Query, factor: Factor, period: Period
) -> None:
    """Fetch a factor's columns on the pairs where it is not finite, and evaluate it in memory."""
    value = main.maker.expression(factor, period).number
    is_undefined = (nw.col("usable") == 1) & (value.is_null() | is_infinite(value))
    lacks = main.maker.where_missing(factor, period)
    if lacks is not None:
        is_undefined = is_undefined & ~lacks
    names = sorted(factor.columns, key=lambda name: name not in period.pair_columns)
    wanted = {
        f"column{k}": main.maker.column(name, factor, period).number for k, name in enumerate(names)
    }
    with events.engine.scan():
        frame = query.filtered(query.frame([], {}, unit_numbers(query.design)), is_undefined)
        fetched = events.engine.fetch(frame.select(events=events_in(period), **wanted)).to_pandas()
    if not len(fetched):
        return

    listed = fetched[fetched["events"] > 0]
    if not len(listed):
        raise undefined_on_absent_pairs(factor, period.pair_columns)
    columns = {}
    for name, alias in zip(names, wanted, strict=True):
        is_whole = _holds_integers(events, main.units, name, period)
        columns[name] = listed[alias].map(int) if is_whole else listed[alias]
    evaluate(factor, columns, listed.index, "number")


def _holds_integers(events: EngineEvents, units: EngineUnits, name: str, period: Period) -> bool:
    if name in period.valued_columns:
        return bool(events.amount_type(name, period).is_integer())
    return any(
        name in side.columns and side.columns[name].dtype.kind in "iu" for side in units.sides
    )


def _pairs_with_units(events: EngineEvents, units: EngineUnits, amounts: Collection[str]) -> Any:
    """The frame of pairs, with the numbers of their units as ``buyer_unit`` and ``seller_unit``."""
    pairs = partial(pair_frame, events, amounts, kept=())
    query = Query(
        events.engine, pairs, units.design, units.keys, listed=None, lacks=None, zeros=False
    )
    return query.frame([], {}, unit_numbers(units.design))
