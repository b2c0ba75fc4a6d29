"""The pair stage on an engine: one group-by that brings both periods' events to pairs.

The frame of pairs offers several summaries of each column, and an engine computes only those that
a query goes on to use. A pair that has events in only one period has none in the other, and its
amounts there are 0.
"""

from __future__ import annotations

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np

from ..data.request import Period
from ..data.round_off import DIGITS, MOST_DECIMALS
from .backend import any_of, flag, float_constant, is_infinite
from .events import LOOK, EngineEvents, prefix, valued_among

#: The column that says whether any of the amounts that are only tested is non-zero on a pair.
ANY_TESTED = "any_tested"


@dataclass(frozen=True)
class PairColumn:
    """Names the summaries of one label or amount in the frame of pairs."""

    alias: str

    @classmethod
    def of_amount(cls, events: EngineEvents, name: str, period: Period) -> PairColumn:
        return cls(prefix(period) + events.amounts[name])

    def summary(self, suffix: str) -> Any:
        """One summary of the pair's events.

        Every column has "known", which counts the events with a value, "min" and "max". An amount
        also has "sum", "gross" (the sum of absolute values) and "infinite" (a count), and a long
        integer has "high" and "low".
        """
        return nw.col(f"{self.alias}_{suffix}")

    def varies(self, events: Any) -> Any:
        """The condition that all of a pair's `events` have a value, and that they differ."""
        return (self.summary("known") == events) & (self.summary("min") < self.summary("max"))

    @property
    def value(self) -> Any:
        """The pair's value of an amount, or null if it is missing."""
        return nw.col(self.alias)

    @property
    def exact_value(self) -> Any:
        """The same without round-off, which costs more."""
        return nw.col(f"{self.alias}_exact")


def events_column(period: Period) -> str:
    """The name of the column that holds a pair's number of events in a period."""
    return f"{prefix(period)}events"


def events_in(period: Period) -> Any:
    return nw.col(events_column(period))


def is_nonzero(value: Any) -> Any:
    """The condition that a pair's value is neither 0 nor missing."""
    return (value != 0).fill_null(False)


def has_unread_gap(period: Period) -> Any:
    """The condition that an event of a pair lacks any of `EngineEvents.unread_gaps`."""
    return nw.col(f"{prefix(period)}gap") > 0


def pair_frame(
    events: EngineEvents,
    amounts: Collection[str],
    kept: Collection[str],
    tested: Collection[str] = (),
    by_look: bool = False,
) -> Any:
    """Return a frame with a row for each pair of keys, and some amounts. Call this within a scan.

    The amounts in `kept` are not added up. Those in `tested` leave only the column `ANY_TESTED`.
    With `by_look`, a pair has a row for each value of `LOOK`.
    """
    periods = events.request.periods
    summaries = {}
    values: dict[str, Any] = {}
    for period in periods:
        summaries[events_column(period)] = (
            nw.col(f"{prefix(period)}event").count() if events.marks_events else nw.len()
        )
        marks = list(events.selection_conditions(period))
        if events.unread_gaps(period, amounts):
            marks.append("gap")
        for field in marks:
            summaries[prefix(period) + field] = nw.col(prefix(period) + field).count()
    for name, alias in events.labels.items():
        if name not in events.keys:
            summaries |= _summaries(alias)
    for period in periods:
        for name in valued_among(amounts, period):
            summaries |= _amount_summaries(events, name, period, is_kept=name in kept)
            values |= _amount_values(events, name, period, is_kept=name in kept)

    keys = [events.labels[name] for name in events.keys]
    if by_look:
        keys.append(LOOK)
    groups = _stacked(events.frames(amounts, tested, by_look)).group_by(*keys)
    if tested:
        further_summaries, is_any_nonzero = _test_for_zeros(events, tested)
        pairs = groups.agg(**summaries, **further_summaries)
        pairs = pairs.select(*keys, *summaries, is_any_nonzero.alias(ANY_TESTED))
    else:
        pairs = groups.agg(**summaries)
    return pairs.with_columns(**values) if values else pairs


def _test_for_zeros(events: EngineEvents, names: Collection[str]) -> tuple[dict[str, Any], Any]:
    """Return the fewest summaries that show if any of some outcome columns is non-zero, and how."""
    experiment = events.request.experiment
    summaries = {}
    conditions = []
    for name in names:
        value = events_in(experiment)
        if name in experiment.valued_columns:
            alias = PairColumn.of_amount(events, name, experiment).alias
            offered = _amount_summaries(events, name, experiment, is_kept=False)
            for suffix in ("known", "sum", "gross"):
                summaries[f"{alias}_{suffix}"] = offered[f"{alias}_{suffix}"]
            value = _amount_values(events, name, experiment, is_kept=False)[f"{alias}_exact"]
        conditions.append(is_nonzero(value))
    return summaries, any_of(conditions)


def _summaries(alias: str) -> dict[str, Any]:
    column = nw.col(alias)
    return {
        f"{alias}_known": column.count(),
        f"{alias}_min": column.min(),
        f"{alias}_max": column.max(),
    }


def _amount_summaries(
    events: EngineEvents, name: str, period: Period, is_kept: bool
) -> dict[str, Any]:
    alias = PairColumn.of_amount(events, name, period).alias
    summaries = _summaries(alias)
    if events.is_long(name, period):
        for part in (f"{alias}_high", f"{alias}_low"):
            summaries[part] = nw.col(part).max() if is_kept else nw.col(part).sum()
    summaries[f"{alias}_sum"] = nw.col(alias).sum()
    summaries[f"{alias}_gross"] = nw.col(alias).abs().sum()
    summaries[f"{alias}_infinite"] = flag(is_infinite(nw.col(alias))).cast(nw.Int64).sum()
    return summaries


def _amount_values(
    events: EngineEvents, name: str, period: Period, is_kept: bool
) -> dict[str, Any]:
    """The expressions behind `PairColumn.value` and `PairColumn.exact_value`."""
    column = PairColumn.of_amount(events, name, period)
    has_value = column.summary("known") == events_in(period)
    if is_kept:
        value = column.summary("min").fill_null(0.0)
        exact_value = value
    else:
        if period.skips_nulls_in(name):
            has_value = has_value | (column.summary("known") > 0)
        value = column.summary("sum")
        exact_value = value
        dtype = events.amount_type(name, period)
        if period.options.duplicates == "sum" and not dtype.is_integer():
            exact_value = _without_round_off(column, events_in(period), dtype)
    if name in period.event_terms:  # It skips its nulls, and is never missing.
        return {column.alias: value, f"{column.alias}_exact": exact_value}
    return {
        column.alias: nw.when(has_value).then(value),
        f"{column.alias}_exact": nw.when(has_value).then(exact_value),
    }


def _without_round_off(column: PairColumn, events: Any, dtype: Any) -> Any:
    """A pair's sum, with its round-off removed as `data.round_off` defines."""
    total = column.summary("sum")
    gross = column.summary("gross")
    step = float(np.finfo(float).eps) / 2
    precision = float(np.finfo(np.float32).eps) / 2 if dtype == nw.Float32 else step
    round_off = gross * (float_constant(precision) + events * float_constant(step))
    cancels = (total.abs() <= round_off) & (gross < np.inf)

    can_round = (gross > 10.0 ** (DIGITS - MOST_DECIMALS - 1)) & (gross <= 10.0**DIGITS)
    scale = float_constant(10) ** (float_constant(DIGITS) - gross.log(10).ceil())
    rounded = (total * scale + float_constant(0.5)).floor().cast(nw.Float64) / scale

    cleaned = nw.when(can_round).then(rounded).otherwise(total)
    cleaned = nw.when(cancels).then(float_constant(0)).otherwise(cleaned)
    return nw.when(events < 2).then(total).otherwise(cleaned)


def _stacked(frames: Sequence[Any]) -> Any:
    """One frame under another, with null in the columns that each lacks."""
    if len(frames) == 1:
        return frames[0]
    schemas = [frame.collect_schema() for frame in frames]
    types = {name: dtype for schema in schemas for name, dtype in schema.items()}
    padded = []
    for frame, schema in zip(frames, schemas, strict=True):
        columns = {name: nw.lit(None, dtype) for name, dtype in types.items()}
        columns |= {name: nw.col(name) for name in schema}
        padded.append(frame.select(**columns))
    return nw.concat(padded)
