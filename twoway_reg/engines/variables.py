"""Turn pair-level factors into expressions that an engine evaluates on the frame of pairs."""

from __future__ import annotations

import ast
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import reduce
from operator import mul
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
import pandas as pd

from ..data.request import Period
from ..data.units import Units
from ..data.values import is_numeric
from ..design.cells import Design
from ..design.sides import SIDES
from ..errors import DesignError
from ..formula.coding import Choice, Product
from ..formula.evaluation import Evaluator, Values
from ..formula.factors import Factor
from ..formula.syntax import name_of
from ..formula.variables import (
    Evaluated,
    VariableMaker,
    differs_between_absent_pairs,
    undefined_on_absent_pairs,
)
from ..linalg import Array
from ..pairs.sums import Variable
from .backend import SPLIT, any_of, float_constant
from .events import EngineEvents
from .expressions import Untranslatable, Value, translate
from .intermediates import Intermediates
from .pairs import PairColumn, events_in, keeps_round_off


class EngineVariables(VariableMaker):
    """Makes variables that have an expression in place of values, where they vary by pair."""

    def __init__(self, events: EngineEvents, design: Design, units: Sequence[Units]) -> None:
        super().__init__(design, units, zeros=events.request.experiment.absent == "zero")
        self._events = events
        #: The expression of each factor that has been evaluated on the experiment's pairs.
        self.pair_factors: dict[Factor, Value] = {}
        #: For each side, the values by unit that the expressions made so far read, by name.
        self.uploads: tuple[dict[str, Array], dict[str, Array]] = ({}, {})
        #: The intermediates that the expressions of each factor read, in any period.
        self.intermediates: dict[Factor, list[Intermediates]] = {}
        self._translations: dict[tuple[Factor, Period, bool], Value] = {}

    @property
    def pairs_in_memory(self) -> int:
        return 0

    def evaluate_on_pairs(self, factor: Factor, role: str) -> Evaluated:
        expression = self.expression(factor, self._events.request.experiment)
        self.pair_factors[factor] = expression
        absent_rows = self._absent_rows(factor)
        evaluator = Evaluator.trained(factor, absent_rows)
        absent = self._on_absent_pairs(evaluator, absent_rows) if self.zeros else None
        if not expression.is_boolean or role != "covariate":
            return Evaluated("pair", Values(np.empty((0, 1))), evaluator, absent)

        # A Boolean covariate is categorical, as it is in memory.
        levels = (False, True)
        if absent is not None:
            absent = Values(absent.data[:, 0].astype(np.intp), levels)
        return Evaluated("pair", Values(np.empty(0, dtype=np.intp), levels), evaluator, absent)

    def pair_variable(
        self, product: Product, factors: Mapping[Factor, Evaluated], fill: float
    ) -> Variable:
        columns = [
            self._chosen_column(factor, factors[factor], choice)
            for factor, choice in product.choices.items()
        ]
        return Variable(product.name, "pair", np.empty(0), fill, reduce(mul, columns))

    def history_variable(
        self, factor: Factor, outcome: Variable, name: str, dropped: Any
    ) -> Variable:
        """An outcome's past. A pair for which `dropped` holds, if that is given, has no history."""
        history = self._events.request.history
        assert history is not None
        past = self.expression(factor, history).number
        if dropped is not None:
            without_history = self.expression(factor, history, as_if_absent=True).number
            past = nw.when(dropped).then(without_history).otherwise(past)
        return replace(outcome, name=name, stored_as=past)

    def where_missing(self, factor: Factor, period: Period) -> Any:
        """The condition that a pair lacks a factor, or None if no pair of complete units can."""
        names = [name for name in factor.columns if name not in period.event_terms]
        if factor not in self.pair_factors or not names:
            return None
        lacks = any_of([self.column(name, factor, period).number.is_null() for name in names])
        if factor.fills:
            lacks = lacks & self.expression(factor, period).known.is_null()
        else:
            for name in period.partly_filled_columns.intersection(names):
                known = PairColumn.of_amount(self._events, name, period).summary("known")
                lacks = lacks | (known < events_in(period))
        return lacks

    def expression(self, factor: Factor, period: Period, as_if_absent: bool = False) -> Value:
        """Translate a factor, once. With `as_if_absent`, its pair columns are 0."""
        key = (factor, period, as_if_absent)
        if key not in self._translations:
            self._translations[key] = self._translate(factor, period, as_if_absent)
        return self._translations[key]

    def _translate(self, factor: Factor, period: Period, as_if_absent: bool) -> Value:
        names = factor.column_names
        intermediates = Intermediates(f"factor{len(self._translations)}")
        self.intermediates.setdefault(factor, []).append(intermediates)

        def column_at(node: ast.expr) -> Value | None:
            written = name_of(node)
            if written not in names:
                return None
            return self.column(names[written], factor, period, as_if_absent)

        try:
            if not factor.columns:
                raise Untranslatable(factor.code)
            tree = factor.syntax.tree
            return translate(tree, factor.namespace, factor.columns, column_at, intermediates)
        except Untranslatable as error:
            raise self._untranslatable(factor, factor.as_written(str(error))) from None

    def _untranslatable(self, factor: Factor, part: str) -> DesignError:
        """The error for a factor of which some `part` has no translation."""
        because = "" if part == factor.code else f", because of {part}"
        way_out = (
            "A pair-level term may use arithmetic, comparisons, sum_of, count, logs, roots, "
            "absolute values, caps and fillna. Compute anything else as a column in the engine, "
            "after adding up any duplicates. For a cap at a quantile, find it first and write the "
            "number. In a roster, a buyer's or a seller's covariate may be any term."
        )
        experiment = self._events.request.experiment
        kinds = {}
        for name in factor.columns:
            if name in experiment.stored_columns:
                is_boolean = self._events.amount_type(name, experiment) == nw.Boolean
                kinds[name] = "boolean" if is_boolean else "amount"
        for outcome in dict.fromkeys(experiment.outcomes):
            if outcome.code == factor.code:
                way_out = f"{outcome.for_each_event(kinds)} {way_out}".lstrip()
        return DesignError(
            f"The term {factor.code} cannot be evaluated on an engine{because}. {way_out}"
        )

    def column(
        self, name: str, factor: Factor, period: Period, as_if_absent: bool = False
    ) -> Value:
        """One of a factor's columns on the frame of pairs: a roster's, an amount, or count()."""
        for axis, units in enumerate(self.units):
            if name in units.columns:
                if not is_numeric(units.columns[name]):
                    raise Untranslatable(factor.code)
                return self._roster_column(axis, units.columns[name].to_numpy()[units.rows])

        def as_float(summary: Any) -> Any:
            if as_if_absent:  # An engine may work out a constant early, and fail at a log of 0.
                summary = events_in(period) * 0
            return summary.cast(nw.Float64)

        if name not in period.valued_columns:
            return Value(as_float(events_in(period)), may_be_nan=False)
        amount = PairColumn.of_amount(self._events, name, period)
        is_only_summed = factor.kind == "column" and keeps_round_off(period)
        number = as_float(amount.value if is_only_summed else amount.exact_value)
        if not self._events.is_long(name, period):
            return Value(number, may_be_nan=False)
        high = nw.when(~number.is_null()).then(as_float(amount.summary("high")))
        return Value(number, may_be_nan=False, parts=(high, as_float(amount.summary("low"))))

    def _absent_rows(self, factor: Factor) -> dict[str, pd.Series]:
        """A factor's columns on absent pairs: one row, or one for each unit of its roster."""
        axes = self.rosters_read_by(factor)
        roster = self.units[axes[0]].columns if len(axes) == 1 else {}
        index = next(iter(roster.values())).index if roster else pd.RangeIndex(1)
        return {name: roster.get(name, pd.Series(0.0, index)) for name in factor.columns}

    def _on_absent_pairs(self, evaluator: Evaluator, rows: Mapping[str, pd.Series]) -> Values:
        """Evaluate a factor on `_absent_rows`, and refuse it unless it has one finite value."""
        factor = evaluator.factor
        if factor.kind == "column":
            result = rows[factor.columns[0]]
        else:
            result, _ = evaluator.run(rows)
        values = np.asarray(result, dtype=float)
        if not np.isfinite(values).all():
            raise undefined_on_absent_pairs(factor, self._events.request.experiment.pair_columns)
        if np.ptp(values):
            raise differs_between_absent_pairs(factor.code)
        return Values(values[:, None])

    def _chosen_column(self, factor: Factor, evaluated: Evaluated, choice: Choice) -> Any:
        """One column of a factor: its number or, for a category, its level's weight."""
        if evaluated.level != "pair":
            return self._upload(SIDES.index(evaluated.level), choice.of(evaluated.values.data))
        number = self.pair_factors[factor].number
        if choice.weights is None:
            return number
        if_false, if_true = choice.weights
        return (
            nw.when(number == 1).then(float_constant(if_true)).otherwise(float_constant(if_false))
        )

    def _roster_column(self, axis: int, values: Array) -> Value:
        parts = None
        if values.dtype.kind in "iu" and np.abs(values.astype(float)).max() >= 2**53:
            low = values % SPLIT
            parts = (self._upload(axis, values - low), self._upload(axis, low))
        return Value(self._upload(axis, values), may_be_nan=False, parts=parts)

    def _upload(self, axis: int, values: Array) -> Any:
        """Have a value for each of a side's units joined to the pairs, and return its column."""
        uploads = self.uploads[axis]
        values = values.astype(float)
        for name, uploaded in uploads.items():
            if np.array_equal(uploaded, values, equal_nan=True):
                return nw.col(name)
        name = f"{SIDES[axis]}_column{len(uploads)}"
        uploads[name] = values
        return nw.col(name)
