"""Count on an engine what `data.counts` defines, as part of the main query.

A *counter* is an expression on the frame of pairs, whose sum over all pairs is a count. Each
function below returns the counters of one record, under the names of the record's fields.
`memory.counts` does the same in memory.
"""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import narwhals.stable.v2 as nw

from ..data.request import Period
from ..data.uses import LARGEST_CODE, FactorUse
from ..design.sides import SIDES
from ..linalg import ROUND_OFF
from .backend import any_of, flag, float_constant, is_infinite
from .batches import Batch, columns_of
from .events import EngineEvents, is_blank, prefix
from .pairs import ANY_TESTED, PairColumn, events_in, gap_column, is_nonzero
from .query import matched
from .units import EngineUnits, side_alias

Counters = dict[str, Any]

#: The counters that are no field of a record, because they only steer the reader.
READERS_OWN = (
    "unconfirmed",  # Pairs whose events name no known unit, or contradict its roster.
    "without_ids",  # The history's events that have neither id, and so may be blank rows.
    "uneven",  # Pairs with two different values in a column, which then describes no unit.
    "changed_by_adding",  # Pairs that would get another value if the column described a unit.
)


class Subject(NamedTuple):
    """What one record counts.

    `kind` is "period" or "selection", with no `which`. Or it is "column", "factor", "ids" or
    "comparison", and `which` is the column's name, the `FactorUse`, the side's number, or the place
    of the outcome's variable.
    """

    kind: str
    period: Period
    which: Any = None


@dataclass(frozen=True, eq=False)
class CounterMaker:
    """Makes the counters of one main query."""

    events: EngineEvents
    units: EngineUnits
    #: For each period, the condition that a pair lacks a factor, for those factors that it can.
    where_missing: Mapping[Period, Mapping[FactorUse, Any]]
    #: The place of each outcome's past among the variables, by the place of the outcome.
    history_of: Mapping[int, int]
    #: Whether to count the infinite events themselves. It is cheaper to count the pairs whose sum
    #: is infinite, and that shows just as well that there are none.
    counts_infinite_events: bool = False

    def counters(self, batch: Batch, summed: Collection[int]) -> dict[Subject, Counters]:
        """The counters of one batch, whose pair variables are at the places `summed`."""
        counters = {}
        for period in self.events.request.periods:
            counters[Subject("period", period)] = self._of_period(period, batch)
            counters[Subject("selection", period)] = {
                field: nw.col(prefix(period) + field)
                for field in self.events.selection_conditions(period)
            }
            factors = batch.counted_factors(period)
            for name in columns_of(factors, period):
                counters[Subject("column", period, name)] = self._of_column(name, period, batch)
            for factor in factors:
                counters[Subject("factor", period, factor)] = self._of_factor(factor, period)
        history = self.events.request.history
        if history is not None:
            for axis in (0, 1):
                counters[Subject("ids", history, axis)] = self._of_history_ids(axis, history)
            for outcome, past in self.history_of.items():
                if outcome in summed:
                    subject = Subject("comparison", history, outcome)
                    counters[subject] = _of_comparison(outcome, past)
        return counters

    def probes(self, batch: Batch) -> dict[str, Any]:
        """Each pair's value of a batch's columns that might be a unit's baseline, by name."""
        experiment = self.events.request.experiment
        probes = {}
        for name in columns_of(batch.outcomes, experiment):
            if name in experiment.baseline_columns:
                value = PairColumn.of_amount(self.events, name, experiment).summary("min")
                probes[name] = nw.when(self._is_matched).then(value)
        return probes

    def is_dropped(self, period: Period, batch: Batch) -> Any:
        """The condition that a pair lacks some factor and is dropped, or None if no pair is.

        Of the factors that the batch does not read, it knows only from the `gap_column`.
        """
        if period.options.missing != "drop":
            return None
        factors = batch.read_factors(period)
        where_missing = self.where_missing[period]
        lacks = [where_missing[factor] for factor in factors if factor in where_missing]
        if batch.is_partial:
            lacks.append(nw.col(gap_column(period)).fill_null(0) > 0)
        return any_of(lacks) if lacks else None

    def _of_period(self, period: Period, batch: Batch) -> Counters:
        """The fields of `PeriodCounts`, and two of `READERS_OWN`."""
        events = events_in(period)
        counters = {"events": events, "listed": flag(events > 0)}
        if period.options.duplicates == "raise":
            counters["repeated"] = flag(events > 1)
        counters = self._within(period, counters)
        if period.is_history:
            counters["unmatched"] = events * (1 - flag(self._is_matched))
            if not self.events.skips_blank_rows:
                counters["without_ids"] = events * flag(self._lacks_id(0) & self._lacks_id(1))
            is_dropped = self.is_dropped(period, batch)
            if is_dropped is not None:
                counters["incomplete"] = flag(is_dropped & self._is_listed(period))
            return counters

        counters["unconfirmed"] = flag((events > 0) & self._contradicts_units(period))
        if self._has_blocks:
            both_kept = matched(blocks=False)
            counters["across_blocks"] = events * flag(both_kept & ~self._is_matched)
        return counters

    def _of_column(self, name: str, period: Period, batch: Batch) -> Counters:
        """The fields of `ColumnCounts`, and two of `READERS_OWN`."""
        if name not in period.valued_columns:  # It is count().
            return {}
        column = PairColumn.of_amount(self.events, name, period)
        events = events_in(period)
        low = column.summary("min")
        high = column.summary("max")

        counters = {"infinite": flag(is_infinite(column.summary("sum")))}
        if self.counts_infinite_events:
            counters["infinite"] = column.summary("infinite")
        nulls = events - column.summary("known")
        if name in period.event_terms:
            if not period.event_terms[name].is_count:
                counters["skipped"] = nulls
        elif name not in period.filled_columns or period.options.missing == "drop":
            counters["missing"] = nulls
        if name in period.tested_columns:
            is_fraction = (low != low.floor()) | (high != high.floor())
            counters["zeros"] = flag(low == 0)
            counters["other_than_flags"] = flag(high > 1)
            counters["other_than_codes"] = flag(is_fraction | (low < 0) | (high > LARGEST_CODE))
        if name in period.compared_columns:
            is_compared = (events > 1) & (column.summary("known") == events)
            is_copied = is_compared & (low == high) & (high != 0)
            counters["varying"] = flag(column.varies(events))
            counters["copied"] = flag(is_copied)
            if name in period.outcome_columns:
                counters["copied_other_than_one"] = flag(is_copied & (high != 1))
        may_be_kept = name in period.compared_columns and name in period.possible_unit_columns
        if may_be_kept or name in period.baseline_columns:
            counters["uneven"] = flag(low < high)
        if may_be_kept:
            is_partly_missing = column.summary("known") < events
            would_differ = (events > 1) & (low == high) & ((high != 0) | is_partly_missing)
            counters["changed_by_adding"] = flag(would_differ)
        if name in period.possibly_left_joined and batch.is_first:
            has_nonzero = self._any_nonzero([name], period)
            tested = batch.tested(period)
            added_up = [column for column in period.outcome_columns if column not in tested]
            has_outcome = self._any_nonzero(added_up, period)
            if tested:
                has_outcome = has_outcome | nw.col(ANY_TESTED)
            counters["nonzero"] = flag(has_nonzero)
            counters["nonzero_without_outcome"] = flag(has_nonzero & ~has_outcome)
        return self._within(period, counters)

    def _of_factor(self, factor: FactorUse, period: Period) -> Counters:
        """The fields of `FactorCounts`."""
        counters = {}
        # Any other factor with a gap is refused for the gap in its column.
        may_have_gaps = factor.fills_gaps or period.options.missing == "drop"
        if may_have_gaps and factor in self.where_missing[period]:
            counters["missing"] = flag(self._lacks_any([factor], period))
        if factor not in period.outcomes:
            return counters
        if period.may_select_on_outcome:
            has_nonzero = self._any_nonzero(period.pair_columns_of(factor), period)
            counters["zero"] = flag((events_in(period) > 0) & ~has_nonzero)
        if period.outcomes_may_lose_pairs:
            dropped_anyway = self._lacks_any([factor, *period.covariates], period)
            is_lost = (nw.col("usable") == 0) & self._is_listed(period) & ~dropped_anyway
            counters["lost_to_others"] = flag(is_lost)
        return counters

    def _of_history_ids(self, axis: int, history: Period) -> Counters:
        """Count the history's ids on one side: those of a unit, and those perhaps misspelt."""
        name = self.events.request.options.ids[axis]
        id_column = nw.col(self.events.labels[name])
        dtype = self.events.compared_type(name)
        events = events_in(history)
        counters = {"matching": events * flag(is_unit(axis))}
        if dtype == nw.String:
            counters["suspect"] = events * flag(~is_unit(axis) & may_be_misspelt(id_column))
        return counters

    def _lacks_id(self, axis: int) -> Any:
        name = self.events.request.options.ids[axis]
        return is_blank(nw.col(self.events.labels[name]), self.events.compared_type(name))

    def _contradicts_units(self, experiment: Period) -> Any:
        """The condition that a pair's events name no known unit, or give it other labels."""
        conditions = []
        for axis, side in enumerate(SIDES):
            is_kept = nw.col(f"{side}_kept")
            conditions.append(is_kept.is_null())
            for name in self.events.side_labels[axis]:
                roster_alias = side_alias(self.events, axis, name)
                if roster_alias in self.units.keys[axis].columns:
                    label = PairColumn(self.events.labels[name])
                    agrees = _agrees(label, nw.col(roster_alias), events_in(experiment))
                    conditions.append(is_kept & ~agrees)
        return any_of(conditions)

    def _lacks_any(self, factors: Sequence[FactorUse], period: Period) -> Any:
        """The condition that a listed pair of remaining units lacks any of these factors."""
        where_missing = self.where_missing[period]
        lacks = [where_missing[factor] for factor in factors if factor in where_missing]
        if not lacks:
            return _never(period)
        return any_of(lacks) & self._is_listed(period)

    def _is_listed(self, period: Period) -> Any:
        """The condition that a pair of remaining units has an event in a period."""
        return (events_in(period) > 0) & self._is_matched

    def _any_nonzero(self, names: Sequence[str], period: Period) -> Any:
        """The condition that any of these pair columns is neither 0 nor missing."""
        conditions = []
        for name in names:
            value = events_in(period)
            if name in period.valued_columns:
                value = PairColumn.of_amount(self.events, name, period).exact_value
            conditions.append(is_nonzero(value))
        return any_of(conditions) if conditions else _never(period)

    def _within(self, period: Period, counters: Counters) -> Counters:
        """Restrict the history's counters to the pairs of the experiment."""
        if not period.is_history:
            return counters
        return {name: counter * flag(self._is_matched) for name, counter in counters.items()}

    @property
    def _has_blocks(self) -> bool:
        return self.units.sides[0].side.blocks is not None

    @property
    def _is_matched(self) -> Any:
        return matched(blocks=self._has_blocks)


def is_unit(axis: int) -> Any:
    """The condition that a pair's id on one side is that of a unit which remains."""
    return nw.col(f"{SIDES[axis]}_kept").fill_null(False)


def may_be_misspelt(text: Any) -> Any:
    """The condition that an id has outer spaces, or is a whole number written as a float."""
    return (text.str.strip_chars() != text) | text.str.contains("^-?[0-9]+[.]0*$")


def _of_comparison(outcome: int, past: int) -> Counters:
    now = nw.col(f"value{outcome}")
    before = nw.col(f"value{past}")
    is_usable = nw.col("usable") == 1
    is_equal = (now - before).abs() <= float_constant(ROUND_OFF) * now.abs()
    return {
        "different": flag(is_usable & ~is_equal),
        "above_history": flag(is_usable & (now > before) & ~is_equal),
        "positive": flag(is_usable & (now > 0)),
        "positive_and_equal": flag(is_usable & (now > 0) & is_equal),
    }


def _agrees(label: PairColumn, expected: Any, events: Any) -> Any:
    """The condition that every event of a pair has the expected label, which may be null."""
    all_equal = (label.summary("min") == expected) & (label.summary("max") == expected)
    all_equal = all_equal & (label.summary("known") == events)
    all_null = expected.is_null() & (label.summary("known") == 0)
    return all_equal.fill_null(False) | all_null


def _never(period: Period) -> Any:
    """A condition that no pair meets. A constant would not be broadcast by every engine."""
    return events_in(period) < 0
