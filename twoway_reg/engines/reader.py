"""The reader of data in an engine. `pipeline.read.Reader` says what each method must do.

`events` and `pairs` describe the rows, `units` finds the units, and `variables` translates the
formula. `scan` puts them together, with `counts`, in one main query, which answers every method
here. `first_scan` runs it, and it is run again only where its answer shows that it must be.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import narwhals.stable.v2 as nw
import numpy as np
import pandas as pd

from ..data.counts import (
    ColumnCounts,
    FactorCounts,
    ListedPairs,
    PeriodComparison,
    PeriodCounts,
    SelectionCounts,
    UnmatchedIds,
)
from ..data.request import Period, Request
from ..data.steps import Steps
from ..data.units import Units
from ..errors import DesignError
from ..formula.expansion import Expansion
from ..formula.parsing import Formula
from . import details
from .backend import Engine
from .batches import regressions_of
from .counts import Subject
from .first_scan import first_scan
from .scan import MainQuery, build_main_query, run
from .selection import count_rows, find_span
from .steps import fetch_steps
from .store import EnginePairs
from .tables import table_of
from .units import EngineUnits


class EngineReader:
    """Reads lazy Polars frames, DuckDB relations, and Spark and Ibis tables."""

    #: The rows stay in the engine.
    rows = None

    def __init__(
        self, request: Request, formula: Formula, ratios: Sequence[tuple[int, int]]
    ) -> None:
        """Scan at once, since one scan counts both periods. `ratios` is as for `read`."""
        self._request = request
        self._formula = formula
        self._regressions = regressions_of(request.experiment, ratios)
        first = first_scan(request, formula, self._regressions)
        self._events = first.events
        self._all_units = first.all_units
        #: The latest scan, and its sums for the units that remain.
        self._scan = first.scan
        self._pairs = EnginePairs.of(first.scan.result, first.scan.main.maker.zeros)
        #: The number of rows in each engine's table, once a note has needed it.
        self._table_rows: dict[Engine, int | None] = {}

    def count(self, period: Period) -> PeriodCounts:
        subjects = [Subject("column", period, name) for name in period.valued_columns]
        if any(self._scan.totals[subject]["infinite"] for subject in subjects):
            main = self._scan.main
            counter_maker = replace(main.counter_maker, counts_infinite_events=True)
            self._scan_again(replace(main, counter_maker=counter_maker))
        return self._period_counts(period)

    def exclude(self, period: Period) -> None:
        # The query itself leaves out the pairs. What is left to do is the units that have none.
        if period.is_history or not self._scan.main.plan.may_exclude:
            return
        active = self._pairs.active()
        if all(flags.all() for flags in active):
            return
        units = self._scan.main.units.keep(active)
        main = build_main_query(self._events, units, self._formula, self._regressions)
        main = replace(main, unfilled=self._scan.main.unfilled)
        pairs = self._pairs.take(main.plan.design, active)
        if self._has_the_sums_of(main, pairs):
            self._scan = replace(self._scan, main=main)
            self._pairs = pairs
        else:
            self._scan_again(main)

    def store(self) -> tuple[Expansion, EnginePairs]:
        self._check_values()
        main = self._scan.main
        references = self._scan.result.better_references(main.maker.zeros)
        if references is not None:
            self._scan_again(replace(main, plan=replace(main.plan, references=references)))
            self._check_values()
        # A second pass scans again, and more metrics must not mean more scans.
        is_plan = not self._request.options.assigned  # Its one metric may be a ratio.
        has_one_metric = is_plan or len(set(self._formula.outcomes)) == 1
        query = main.query(main.batches[0]) if has_one_metric else None
        warnings = [*main.expansion.warnings, *self._events.engine.warnings()]
        expansion = replace(main.expansion, warnings=warnings)
        return expansion, replace(self._pairs, variables=main.plan.variables, query=query)

    def compare_periods(self, outcome: int, history: int) -> PeriodComparison:
        assert self._request.history is not None
        totals = self._scan.totals[Subject("comparison", self._request.history, outcome)]
        return PeriodComparison(nonzero=int(self._pairs.nonzero(outcome).sum()), **totals)

    def steps(self) -> dict[Period, Steps] | None:
        return fetch_steps(self._scan)

    @property
    def units(self) -> Sequence[Units]:
        return self._scan.main.units.sides

    def _scan_again(self, main: MainQuery) -> None:
        scan = run(main)
        scan.check_unchanged(self._scan.experiment_totals["events"])
        self._scan = scan
        self._pairs = EnginePairs.of(scan.result, main.maker.zeros)

    def _has_the_sums_of(self, main: MainQuery, pairs: EnginePairs) -> bool:
        """Whether `pairs`, which come from a scan with some idle units more, answer a query.

        They do not if the units' weights or any variable's values depend on which units there are.
        """
        if pairs.zeros or not pairs.can_reweigh or self._request.history is not None:
            return False
        if main.plan.subgroups and pairs.design.weighted:
            return False
        wanted = main.plan.variables
        if [variable.name for variable in wanted] != [known.name for known in pairs.variables]:
            return False
        for variable, known in zip(wanted, pairs.variables, strict=True):
            if not np.array_equal(variable.values, known.values):
                return False
        # A pair variable such as standardize(age):x has no values here to compare.
        has_roster_expression = any(
            factor.kind == "expression" and factor not in main.maker.pair_factors
            for factor in self._formula.covariates
        )
        return not (has_roster_expression and any(main.maker.uploads))

    def _check_values(self) -> None:
        """Refuse a variable that is not finite, with an example if one is cheap to fetch."""
        try:
            self._scan.result.check_values()
        except DesignError:
            if self._is_small():
                details.explain_undefined(self._events, self._scan, self._formula)
            raise

    def _is_small(self) -> bool:
        totals = [self._scan.totals[Subject("period", period)] for period in self._request.periods]
        events = sum(total["events"] + total.get("unmatched", 0) for total in totals)
        return events <= details.MOST_EVENTS

    def _period_counts(self, period: Period) -> PeriodCounts:
        """Fill in the records of `data.counts` from the latest scan."""
        totals = self._scan.fields(Subject("period", period))
        units = self._scan.main.units if period.is_history else self._all_units
        columns = {
            name: self._column_counts(name, period, is_merged=totals["events"] > totals["listed"])
            for name in period.pair_columns
        }
        factors = {
            factor: FactorCounts(**self._scan.totals[Subject("factor", period, factor)])
            for factor in period.factors
        }
        unmatched_ids = []
        if period.is_history:
            unmatched_ids = [self._unmatched_ids(period, axis) for axis in (0, 1)]
        return PeriodCounts(
            design=units.design,
            columns=columns,
            factors=factors,
            list_pairs=partial(self._list_pairs, units, period),
            unmatched_ids=unmatched_ids,
            selection=self._selection_counts(period),
            **totals,
        )

    def _selection_counts(self, period: Period) -> SelectionCounts:
        """Add what the main query cannot know, since it skips the rows outside the windows."""
        counts = SelectionCounts(**self._scan.fields(Subject("selection", period)))
        timing = period.timing
        if timing is None or counts.untimed:
            return counts
        if not timing.window.is_open:
            engine = table_of(period).engine
            if engine not in self._table_rows:
                self._table_rows[engine] = count_rows(period)
            counts.rows = self._table_rows[engine]
        if timing.needs_span:
            counts.span = find_span(period)
        return counts

    def _column_counts(self, name: str, period: Period, is_merged: bool) -> ColumnCounts:
        subject = Subject("column", period, name)
        # A probe sees one value of each pair, and so misses what differs within a pair.
        varies_within_pairs = self._scan.totals[subject].get("uneven", 0) > 0
        is_stored = name in period.stored_columns
        return ColumnCounts(
            is_boolean=is_stored and self._events.amount_type(name, period) == nw.Boolean,
            is_added_up=is_merged and name not in self._scan.main.kept,
            describes_units=name in self._scan.result.unit_level_probes and not varies_within_pairs,
            **self._scan.fields(subject),
        )

    def _unmatched_ids(self, history: Period, axis: int) -> UnmatchedIds:
        totals = self._scan.totals[Subject("ids", history, axis)]
        none_match = not totals["matching"]
        sample = pd.Index([])
        has_unmatched = self._scan.totals[Subject("period", history)]["unmatched"] > 0
        if has_unmatched and (none_match or totals.get("suspect")):
            sample = details.unmatched_ids(
                self._events, self._scan.main.units, axis, not none_match
            )
        return UnmatchedIds(none_match, sample)

    def _list_pairs(self, units: EngineUnits, period: Period) -> ListedPairs | None:
        if not self._is_small():
            return None
        labels = [name for name in period.compared_columns if name in self._scan.main.kept]
        return details.list_pairs(self._events, units, period, labels)
