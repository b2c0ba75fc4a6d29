"""The reader of tables in memory. `pipeline.read.Reader` says what each method must do.

Each period goes through `events`, `pairs`, `counts` and `gaps`. Then `variables` evaluates the
formula, and `store` keeps the result.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..data.counts import PeriodComparison, PeriodCounts
from ..data.request import Period, Request
from ..data.steps import Steps
from ..data.units import Units, check_enough_remain, complete_units
from ..errors import DesignError
from ..formula.expansion import (
    Expansion,
    expand,
    history_name,
    outcome_variable,
    undefined_in_history,
)
from ..formula.parsing import Formula
from ..formula.request import factors_of
from ..linalg import Array
from ..pairs.grid import Grid
from ..pairs.joining import join
from ..pairs.sparse import SparsePairs
from .counts import compare_periods, count_events, count_period
from .dates import shared_times
from .events import Events, experiment_events, history_events
from .gaps import Gaps, exclude_from_experiment, find_gaps, history_of
from .pairs import PairTable, merge_events
from .store import Rows, store_pairs
from .variables import MemoryVariables


class MemoryReader:
    """Reads pandas, Polars and Arrow tables."""

    def __init__(self, request: Request, formula: Formula) -> None:
        self._request = request
        self._formula = formula
        self._tables: dict[Period, PairTable] = {}
        self._gaps: dict[Period, Gaps] = {}
        self._pairs: Grid | SparsePairs | None = None
        #: The experiment's events, which are kept only if some looks will need them.
        self._steps: Steps | None = None

    def count(self, period: Period) -> PeriodCounts:
        terms = self._formula.event_terms
        if period.is_history:
            events = history_events(self._request, terms, self._experiment.design, self.units)
            complete = [np.ones(len(units.side), dtype=bool) for units in events.units]
        else:
            events = experiment_events(self._request, terms)
            complete = [complete_units(units, self._request) for units in events.units]
            check_enough_remain(events.units, complete)
            if events.look is not None:
                self._steps = _as_steps(period, events, events.look)
        columns = count_events(events, period)
        table, merge = merge_events(events, period)
        with_gaps = [name for name, counts in columns.items() if counts.missing]
        gaps = find_gaps(table, merge, period, with_gaps, complete)
        self._tables[period] = table
        self._gaps[period] = gaps
        counts = count_period(period, events, columns, table, merge, gaps)
        if period.is_history and period.options.time is None:
            return replace(counts, shared_times=shared_times(self._request))
        return counts

    def exclude(self, period: Period) -> None:
        if not period.is_history:  # Each outcome has its own gaps in the history, which loses none.
            self._tables[period] = exclude_from_experiment(
                self._tables[period], self._gaps.pop(period)
            )

    def store(self) -> tuple[Expansion, Grid | SparsePairs]:
        expansion = expand(self._formula, MemoryVariables(self._experiment))
        self._pairs = store_pairs(self._experiment, expansion.variables)
        if self._request.history is not None:
            self._pairs = join(self._pairs, self._store_history(self._request.history))
        return expansion, self._pairs

    def compare_periods(self, outcome: int, history: int) -> PeriodComparison:
        assert self._pairs is not None
        return compare_periods(self._pairs, outcome, history)

    def steps(self) -> dict[Period, Steps]:
        assert self._steps is not None
        steps = {self._request.experiment: self._steps}
        self._steps = None  # They take much memory, and are asked for only once.
        history = self._request.history
        if history is not None:
            table = self._tables[history]
            steps[history] = _as_steps(history, table, np.zeros(len(table), np.int16))
        return steps

    @property
    def units(self) -> Sequence[Units]:
        return self._experiment.units

    @property
    def rows(self) -> Rows:
        assert self._pairs is not None
        return Rows.of(self._experiment, self._pairs)

    @property
    def _experiment(self) -> PairTable:
        return self._tables[self._request.experiment]

    def _store_history(self, history: Period) -> Grid | SparsePairs:
        """Evaluate each distinct outcome on the history's pairs."""
        table = self._tables[history]
        variables = []
        for use, outcome in factors_of(self._formula, history).items():
            maker = MemoryVariables(history_of(use, table, self._gaps[history]))
            try:
                variable = outcome_variable(outcome, maker)
            except DesignError as error:
                raise undefined_in_history(history.table.what, error) from error
            variables.append(replace(variable, name=history_name(outcome, self._formula)))
        return store_pairs(table, variables)


def _as_steps(period: Period, rows: Events | PairTable, look: Array) -> Steps:
    columns = {name: rows.columns[name].to_numpy() for name in period.outcome_columns}
    return Steps(rows.placement.position, look, None, columns)
