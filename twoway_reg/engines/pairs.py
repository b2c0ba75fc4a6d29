"""The pair stage on an engine: one group-by that brings both periods' events to pairs.

The frame of pairs offers several summaries of each column, and an engine computes only those that
a query goes on to use. But it takes time to plan for each, and so an amount has none that the
request cannot need. A pair that has events in only one period has none in the other, and its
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
from .events import LOOK, SCREENED, EngineEvents, gap_columns, prefix, valued_among

#: The column that says whether any of the amounts that are only tested is non-zero on a pair.
ANY_TESTED = "any_tested"
#: The most amounts that are added up only to be tested. Any others are *screened*: they pass for
#: non-zero if one of their events is. A query that added up hundreds would take minutes to plan.
MOST_TESTED = 60


@dataclass(frozen=True)
class PairColumn:
    """Names the summaries of one label or amount in the frame of pairs."""

    alias: str

    @classmethod
    def of_amount(cls, events: EngineEvents, name: str, period: Period) -> PairColumn:
        return cls(prefix(period) + events.amounts[name])

    def summary(self, suffix: str) -> Any:
        """One summary of the pair's events.

        Every column has "known", which counts the events with a value. A label has "min" and "max",
        and so has an amount whose events a rule compares. An amount has "sum", and may be asked for
        "infinite", a count. A long integer has "high" and "low".
        """
        return nw.col(f"{self.alias}_{suffix}")

    def varies(self, events: Any) -> Any:
        """The condition that all of a pair's `events` have a value, and that they differ."""
        return (self.summary("known") == events) & (self.summary("min") < self.summary("max"))

    @property
    def value(self) -> Any:
        """The pair's value of an amount, or null if it is missing. See `keeps_round_off`."""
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


def keeps_round_off(period: Period) -> bool:
    """Whether plain columns may keep their round-off. Only then has the frame a `PairColumn.value`.

    Round-off matters only to a transform, and to a ratio whose denominator cancels.
    """
    return len(period.outcomes) == 1


def gap_column(period: Period) -> str:
    """The name of the column that is positive on a pair which is known to lack some factor."""
    return f"{prefix(period)}gap"


def pair_frame(
    events: EngineEvents,
    amounts: Collection[str],
    kept: Collection[str],
    tested: Collection[str] = (),
    by_look: bool = False,
    marks_gaps: bool = False,
    counts_infinite_events: bool = False,
) -> Any:
    """Return a frame with a row for each pair of keys, and some amounts. Call this within a scan.

    The amounts in `kept` are not added up. Those in `tested` leave only the column `ANY_TESTED`.
    With `by_look`, a pair has a row for each value of `LOOK`. With `marks_gaps`, each period's
    `gap_column` counts the events that lack any of its `gap_columns`.
    """
    periods = events.request.periods
    summaries = {}
    values: dict[str, Any] = {}
    for period in periods:
        summaries[events_column(period)] = (
            nw.col(f"{prefix(period)}event").count() if events.marks_events else nw.len()
        )
        marks = list(events.selection_conditions(period))
        if marks_gaps and gap_columns(period):
            marks.append("gap")
        elif marks_gaps:
            values[gap_column(period)] = events_in(period) * 0
        for field in marks:
            summaries[prefix(period) + field] = nw.col(prefix(period) + field).count()
    for name, alias in events.labels.items():
        if name not in events.keys:
            summaries[f"{alias}_known"] = nw.col(alias).count()
            summaries |= _range(alias)
    only_for_values: dict[str, Any] = {}
    for period in periods:
        compared = {*kept, *period.tested_columns, *period.compared_columns}
        compared.update(period.baseline_columns)
        for name in valued_among(amounts, period):
            alias = PairColumn.of_amount(events, name, period).alias
            summaries |= _totals(alias)
            if name in compared:
                summaries |= _range(alias)
            if events.is_long(name, period):
                summaries |= _parts(alias, is_kept=name in kept)
            if counts_infinite_events:
                is_counted = flag(is_infinite(nw.col(alias))).cast(nw.Int64)
                summaries[f"{alias}_infinite"] = is_counted.sum()
            only_for_values |= _gross(alias)
            values |= _amount_values(events, name, period, is_kept=name in kept)
    screened = valued_among(set(tested), events.request.experiment)[MOST_TESTED:]
    tested = [name for name in tested if name not in screened]
    if tested:
        further_summaries, values[ANY_TESTED] = _test_for_zeros(events, tested, bool(screened))
        only_for_values |= further_summaries

    keys = [events.labels[name] for name in events.keys]
    if by_look:
        keys.append(LOOK)
    frames = events.frames(amounts, tested, screened, by_look, marks_gaps)
    groups = _stacked(frames).group_by(*keys)
    pairs = groups.agg(**summaries, **only_for_values)
    return pairs.select(*keys, *summaries, **values) if values else pairs


def _test_for_zeros(
    events: EngineEvents, names: Collection[str], has_screened: bool
) -> tuple[dict[str, Any], Any]:
    """Return the fewest summaries that show if any of some outcome columns is non-zero, and how."""
    experiment = events.request.experiment
    summaries: dict[str, Any] = {}
    conditions = []
    for name in names:
        value = events_in(experiment)
        if name in experiment.valued_columns:
            alias = PairColumn.of_amount(events, name, experiment).alias
            summaries |= _totals(alias) | _gross(alias)
            value = _amount_values(events, name, experiment, is_kept=False)[f"{alias}_exact"]
        conditions.append(is_nonzero(value))
    if has_screened:
        summaries[SCREENED] = nw.col(SCREENED).count()
        conditions.append(nw.col(SCREENED) > 0)
    return summaries, any_of(conditions)


def _totals(alias: str) -> dict[str, Any]:
    return {f"{alias}_known": nw.col(alias).count(), f"{alias}_sum": nw.col(alias).sum()}


def _gross(alias: str) -> dict[str, Any]:
    """The sum of an amount's absolute values, which bounds the round-off in its sum."""
    return {f"{alias}_gross": nw.col(alias).abs().sum()}


def _range(alias: str) -> dict[str, Any]:
    return {f"{alias}_min": nw.col(alias).min(), f"{alias}_max": nw.col(alias).max()}


def _parts(alias: str, is_kept: bool) -> dict[str, Any]:
    """The high and the low part of a long integer."""
    parts = (f"{alias}_high", f"{alias}_low")
    return {part: nw.col(part).max() if is_kept else nw.col(part).sum() for part in parts}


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
    values = {f"{column.alias}_exact": exact_value}
    if keeps_round_off(period):
        values[column.alias] = value
    if name in period.event_terms:  # It skips its nulls, and is never missing.
        return values
    return {alias: nw.when(has_value).then(total) for alias, total in values.items()}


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
