"""The pairs as they stood at each look, from one read of the data. `data.steps` defines the words.

One list holds every pair that has a step in either period. A pair's *row* is its place in that
list. Each look adds its own steps to the rows' running totals, and evaluates the outcomes on them.
So the events are sorted once, and the history is evaluated once.

This serves where every look has the same pairs and covariates. `pipeline.read` decides that.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..data.request import Period
from ..data.steps import LARGEST_EXACT, Steps
from ..data.units import Units
from ..design.cells import Design
from ..formula.expansion import outcome_variable
from ..formula.factors import Factor
from ..linalg import Array
from ..pairs.joining import union
from ..pairs.listing import PairList
from ..pairs.sparse import SparsePairs
from ..pairs.sums import Variable
from .pairs import PairTable
from .placement import Listed
from .totals import without_round_off
from .variables import MemoryVariables


class _SortedSteps(NamedTuple):
    """Steps in order of look, and then of row."""

    rows: Array
    columns: Mapping[str, Array]
    #: Look k takes the steps from ``edges[k]`` up to ``edges[k + 1]``.
    edges: Array


def can_add_up(steps: Steps) -> bool:
    """Whether running totals of these steps are what a fit of the events themselves would have."""
    for values in steps.columns.values():
        if values.dtype.kind not in "biuf":
            return False
        gross = np.abs(values).sum(dtype=float)
        limit = np.inf if values.dtype.kind == "f" else LARGEST_EXACT
        if not gross < limit:  # This holds for NaN too.
            return False
    return True


class RunningPairs:
    """Gives the store of pairs at one look after another.

    Parameters
    ----------
    experiment, units
        The experiment's period, and its buyers and sellers.
    variables
        The variables of the whole window's store. The covariates among them describe units.
    outcomes, histories
        Each distinct outcome's factor, by the place of its variable, and by that of its past.
    now, past
        The steps of the experiment, and those of any history.
    """

    def __init__(
        self,
        experiment: Period,
        units: Sequence[Units],
        variables: Sequence[Variable],
        outcomes: Mapping[int, Factor],
        histories: Mapping[int, Factor],
        now: Steps,
        past: Steps | None,
    ) -> None:
        assert experiment.timing is not None
        self._experiment = experiment
        self._units = units
        self._outcomes = outcomes
        self._variables = list(variables)
        design = Design(units[0].side, units[1].side)

        looks = len(experiment.timing.earlier_looks)
        keys, self._steps = _sort(now, design, looks)
        if past is not None:
            now_keys = keys
            past_keys, past_order = Listed(design, past.position).by_cell
            keys = union(now_keys, past_keys)
            self._steps.rows[:] = np.searchsorted(keys, now_keys)[self._steps.rows]
            del now_keys
        self._listed = PairList(design, keys)
        self._placement = Listed.of_keys(design, keys)

        #: How many events each look takes in all.
        self.events_by_look = np.bincount(now.look, now.events, looks).cumsum()[:looks]
        if past is not None:
            rows = np.searchsorted(keys, past_keys)
            self._store_history(past, past_order, rows, histories)

    @property
    def lists_every_pair_at_once(self) -> bool:
        """Whether every pair of the design has an event by the first look."""
        first_rows = self._steps.rows[: self._steps.edges[1]]
        return len(_run_starts(first_rows)) == self._listed.design.pairs

    def tables(self) -> Iterator[PairTable]:
        """Yield the pairs' totals at each look. The next table overwrites the one before."""
        rows, columns, edges = self._steps
        adds_up = self._experiment.options.duplicates == "sum"
        totals = {
            name: _RunningTotal(len(self._placement), values, adds_up)
            for name, values in columns.items()
        }
        for look in range(len(edges) - 1):
            new = slice(edges[look], edges[look + 1])
            starts = _run_starts(rows[new])
            changed = rows[new][starts]
            for name, total in totals.items():
                total.add(changed, starts, columns[name][new])
            yield self._table({name: total.values for name, total in totals.items()})

    def store(self, table: PairTable, places: Sequence[int]) -> SparsePairs:
        """Return the store in which the outcomes at some places are evaluated on a look's table."""
        variables = list(self._variables)
        for place in places:
            variables[place] = outcome_variable(self._outcomes[place], MemoryVariables(table))
        return SparsePairs(table.design, variables, self._listed, table.zeros)

    def _store_history(
        self, past: Steps, order: Array, rows: Array, histories: Mapping[int, Factor]
    ) -> None:
        """Evaluate each outcome's past. The history has one step for each of its pairs."""
        columns = {}
        for name, values in past.columns.items():
            columns[name] = np.zeros(len(self._placement), values.dtype)
            columns[name][rows] = values[order]
        maker = MemoryVariables(self._table(columns))
        for place, factor in histories.items():
            variable = outcome_variable(factor, maker)
            self._variables[place] = replace(variable, name=self._variables[place].name)

    def _table(self, columns: Mapping[str, Array]) -> PairTable:
        index = pd.RangeIndex(len(self._placement))
        series = {name: pd.Series(values, index, copy=False) for name, values in columns.items()}
        zeros = len(self._placement) < self._listed.design.pairs
        return PairTable(self._units, self._placement, series, index, False, zeros)


class _RunningTotal:
    """One pair column's total in every row, as of the steps that have been added."""

    def __init__(self, rows: int, steps: Array, adds_up: bool) -> None:
        self._is_float = adds_up and steps.dtype.kind == "f"
        dtype: np.dtype = steps.dtype
        if adds_up:
            dtype = np.dtype(float if self._is_float else np.int64)
        self.values = np.zeros(rows, dtype)
        # What `without_round_off` needs: the steps' number, and the sums of their absolute values.
        self._sizes = np.zeros(rows if self._is_float else 0, np.int32)
        self._gross = self.values
        if self._is_float and (steps < 0).any():
            self._gross = np.zeros(rows)

    def add(self, rows: Array, starts: Array, steps: Array) -> None:
        """Add some steps. Those of each of the `rows` are consecutive, and begin at `starts`."""
        if len(rows) == 0:
            return
        sums = self.values[rows] + np.add.reduceat(steps, starts, dtype=self.values.dtype)
        if self._is_float:
            gross = self._gross[rows] + np.add.reduceat(np.abs(steps), starts, dtype=float)
            sizes = self._sizes[rows] + np.diff(starts, append=len(steps))
            self._gross[rows] = gross
            self._sizes[rows] = sizes
            several = np.flatnonzero(sizes > 1)
            sums[several] = without_round_off(
                sums[several], gross[several], sizes[several], steps.dtype
            )
        self.values[rows] = sums


def _sort(steps: Steps, design: Design, looks: int) -> tuple[Array, _SortedSteps]:
    """Return the distinct keys of the steps' pairs, and the steps with their rows among those."""
    keys, order = Listed(design, steps.position).by_cell
    is_new_pair = np.diff(keys, prepend=-1) > 0
    keys = keys[is_new_pair]

    look = steps.look[order]
    by_look = np.argsort(look, kind="stable")
    edges = np.searchsorted(look[by_look], np.arange(looks + 1))
    by_look = by_look[: edges[-1]]  # No look takes the rest.
    order = order[by_look]
    rows = np.cumsum(is_new_pair)[by_look] - 1
    columns = {name: values[order] for name, values in steps.columns.items()}
    return keys, _SortedSteps(rows, columns, edges)


def _run_starts(rows: Array) -> Array:
    """Where each run of equal rows begins."""
    return np.flatnonzero(np.diff(rows, prepend=-1))
