"""Translate ``sum_of`` and ``count`` into an expression for each event of an engine's table.

`formula.event_terms` says what they mean, and `memory.terms` does the same in memory. Conditions
are translated here, into the engine's own Booleans, which treat nulls as the terms must. Numbers
are left to `expressions`, which comes back here for each column and condition that it meets.
"""

from __future__ import annotations

import ast
import numbers
import operator
from collections.abc import Mapping
from functools import reduce
from typing import Any, NamedTuple

import narwhals.stable.v2 as nw
import numpy as np

from ..data.times import read_time
from ..errors import DesignError
from ..formula.event_terms import (
    COMPARISONS,
    EventTerm,
    compare_times,
    compares_times,
    kind_of_constant,
)
from ..formula.syntax import function_name, is_users_function, receiver_of
from .backend import Engine, as_floats, float_constant, integer_parts, is_long_integer
from .expressions import (
    USUAL_COPIES,
    Untranslatable,
    Value,
    compare_exactly,
    constant_value,
    translate,
)
from .intermediates import Intermediates
from .times import TimeColumn

#: Whether each test for nulls holds of a null.
_NULL_TESTS = {"isna": True, "isnull": True, "isnan": True, "notna": False, "notnull": False}
_TEXT_TYPES = (nw.String, nw.Categorical, nw.Enum)


class Input(NamedTuple):
    """A column that event terms read, as the frame of events has it."""

    alias: str
    dtype: Any


def translate_term(
    term: EventTerm, inputs: Mapping[str, Input], engine: Engine, intermediates: Intermediates
) -> Any:
    """What each event adds to a term: a float, which is null if the event is skipped.

    The expression may read columns that are added to `intermediates`.
    """
    translator = _Translator(term, inputs, engine, intermediates)
    try:
        value = float_constant(1)
        if term.value is not None:
            term.check_value(term.value, translator.kind(term.value))
            value = translator.number(term.value).known
        if term.where is None:
            return value
        return nw.when(translator.condition(term.where)).then(value).otherwise(float_constant(0))
    except Untranslatable as error:
        raise DesignError(
            f"The term {term.code} cannot be evaluated on an engine, because of {error}. It may "
            "use arithmetic, logs, roots, absolute values, caps, np.where and fillna. A condition "
            "may compare numbers, text, Booleans and times, and use .isin, .between, .isna, "
            ".notna, &, | and ~. Compute anything else as a column in the engine."
        ) from None


class _Translator:
    """Translates the parts of one term."""

    def __init__(
        self,
        term: EventTerm,
        inputs: Mapping[str, Input],
        engine: Engine,
        intermediates: Intermediates,
    ) -> None:
        self._term = term
        self._inputs = inputs
        self._engine = engine
        self._intermediates = intermediates
        #: The parts that have been translated, by node and level. One may be compared many times.
        self._numbers: dict[tuple[ast.expr, int], Value] = {}

    def kind(self, node: ast.expr) -> str:
        """The kind of a part's value. A part that has no translation passes for a number."""
        column = self._input_at(node)
        if column is not None:
            return _kind_of_type(column.dtype)
        if self._term.is_constant(node):
            return kind_of_constant(self._term.run(node))
        if isinstance(node, ast.Compare):
            return "boolean"
        if isinstance(node, ast.BinOp | ast.UnaryOp):
            is_logical = isinstance(node.op, ast.BitAnd | ast.BitOr | ast.Invert)
            return "boolean" if is_logical else "number"
        method, subject = self._method(node)
        if method == "isin" or method in _NULL_TESTS:
            return "boolean"
        if method == "fillna":
            return self.kind(subject)
        return "number"

    def condition(self, node: ast.expr) -> Any:
        """Translate a part that must be true, false or null."""
        kind = self.kind(node)
        if kind == "number":
            self.number(node)  # If it has no translation, that is the fault to name.
        self._term.check_condition(node, kind)
        column = self._input_at(node)
        if column is not None:
            return nw.col(column.alias).cast(nw.Boolean)
        if self._term.is_constant(node):
            return nw.lit(kind == "boolean" and bool(self._term.run(node)))
        if isinstance(node, ast.Compare):
            right = node.comparators[0]
            self._check_comparison(node, node.left, self.kind(right))
            if self._term.is_constant(right):
                return self._compare_with(node, type(node.ops[0]), node.left, self._term.run(right))
            return self._compare_parts(node)
        if isinstance(node, ast.BinOp):
            combine = operator.and_ if isinstance(node.op, ast.BitAnd) else operator.or_
            return combine(self.condition(node.left), self.condition(node.right))
        if isinstance(node, ast.UnaryOp):
            return ~self.condition(node.operand)

        assert isinstance(node, ast.Call)
        method, subject = self._method(node)
        if method == "isin":
            return self._is_among(node, subject)
        if method == "fillna" and len(node.args) == 1:
            return nw.coalesce(self.condition(subject), self.condition(node.args[0]))
        if method in _NULL_TESTS:
            is_null = self._operand(subject).is_null()
            return is_null if _NULL_TESTS[method] else ~is_null
        raise Untranslatable(ast.unparse(node))

    def number(self, node: ast.expr) -> Value:
        """Translate a part that must be a number. A condition gives 1, 0 or null."""
        term = self._term
        key = (node, self._intermediates.level)
        if key not in self._numbers:
            value = translate(node, term.namespace, term.columns, self._leaf, self._intermediates)
            self._numbers[key] = value
        return self._numbers[key]

    def _leaf(self, node: ast.expr) -> Value | None:
        """Translate the parts of a number that `expressions` would not read as SQL does."""
        kind = self.kind(node)
        column = self._input_at(node)
        if self._term.is_constant(node):
            if kind in ("text", "time", "other"):
                raise Untranslatable(ast.unparse(node))
            return constant_value(np.nan if kind == "null" else self._term.run(node) + 0)
        if kind == "boolean":
            with self._intermediates.operation(USUAL_COPIES) as place:
                return Value(place(as_floats(self.condition(node), nw.Boolean())), may_be_nan=False)
        if kind != "number":
            raise Untranslatable(ast.unparse(node))
        if column is not None:
            stored = nw.col(column.alias)
            parts = integer_parts(stored) if is_long_integer(column.dtype) else None
            return Value(as_floats(stored, column.dtype), may_be_nan=False, parts=parts)
        if isinstance(node, ast.BinOp):
            self._term.check_arithmetic(node, self.kind(node.left), self.kind(node.right))

        method, subject = self._method(node)
        if method == "astype" and self.kind(subject) == "boolean":
            assert isinstance(node, ast.Call)
            if node.args and self._term.run(node.args[0]) in (int, float, "int", "float"):
                return self.number(subject)
        if isinstance(node, ast.Call) and self._function(node) is np.where and len(node.args) == 3:
            return self._where(*node.args)
        return None

    def _where(self, test: ast.expr, if_met: ast.expr, otherwise: ast.expr) -> Value:
        """Translate `np.where`, which takes `otherwise` where the test is null."""
        with self._intermediates.operation(1) as place:
            with self._intermediates.repeating(USUAL_COPIES):
                is_met = self.condition(test)
            chosen = nw.when(is_met).then(self.number(if_met).number)
            return Value(place(chosen.otherwise(self.number(otherwise).number)))

    def _check_comparison(self, node: ast.expr, left: ast.expr, right_kind: str) -> None:
        kind = self.kind(left)
        if kind == "number" and right_kind in ("text", "time"):
            self.number(left)  # If it has no translation, that is the fault to name.
        self._term.check_comparison(node, kind, right_kind)

    def _compare_with(self, node: ast.expr, comparison: type, left: ast.expr, constant: Any) -> Any:
        """Compare a part with a constant."""
        kind = self.kind(left)
        if compares_times(comparison, kind, kind_of_constant(constant), constant):
            return self._compare_with_time(node, comparison, left, constant)
        compare = COMPARISONS[comparison]
        if kind == "text" and isinstance(constant, str):
            return compare(self._text(left, comparison), nw.lit(str(constant)))
        if kind == "other" or kind_of_constant(constant) == "other":
            raise Untranslatable(ast.unparse(node))

        column = self._input_at(left)
        is_whole = isinstance(constant, numbers.Integral) and abs(int(constant)) < 2**63
        if column is not None and column.dtype.is_integer() and is_whole:
            return compare(nw.col(column.alias), nw.lit(int(constant), nw.Int64))
        if column is not None and column.dtype == nw.Float32:
            constant = np.float32(constant)  # Then 4.1 equals the 4.1 that was stored.
        return compare(self.number(left).known, float_constant(constant))

    def _compare_with_time(
        self, node: ast.expr, comparison: type, left: ast.expr, constant: Any
    ) -> Any:
        time = self._time(left)
        other = read_time(constant, f"the time in {ast.unparse(node)}")

        def reaches(after: bool) -> Any:
            return time.value >= time.constant(time.clock.first_ticks(other, after).item())

        return compare_times(comparison, reaches)

    def _compare_parts(self, node: ast.Compare) -> Any:
        """Compare two parts that both read columns."""
        comparison = type(node.ops[0])
        compare = COMPARISONS[comparison]
        left = node.left
        right = node.comparators[0]
        kinds = {self.kind(left), self.kind(right)}
        if kinds == {"text"}:
            return compare(self._text(left, comparison), self._text(right, comparison))
        if "time" in kinds:
            return compare(*self._on_one_clock(node, self._time(left), self._time(right)))
        return compare_exactly(compare, self.number(left), self.number(right))

    def _on_one_clock(self, node: ast.expr, left: TimeColumn, right: TimeColumn) -> list[Any]:
        if (left.clock.zone is None) != (right.clock.zone is None):
            raise self._term.error(
                f"only one side of {ast.unparse(node)} has a time zone. Cast the other in the "
                "engine."
            )
        if left.clock.zone == right.clock.zone:
            return [left.value, right.value]
        return [left.value, right.value.cast(left.dtype)]

    def _is_among(self, node: ast.Call, subject: ast.expr) -> Any:
        """Translate ``subject.isin(choices)``, which is null where the subject is."""
        if not all(map(self._term.is_constant, node.args)):
            raise Untranslatable(ast.unparse(node))
        choices = self._term.choices(node)
        kind = self.kind(subject)
        for choice in choices:
            self._check_comparison(node, subject, kind_of_constant(choice))
        with self._intermediates.repeating(1 + len(choices)):
            operand = self._operand(subject)
        column = self._input_at(subject)
        is_integer = column is not None and column.dtype.is_integer()
        types = {type(choice) for choice in choices}
        if not choices:
            is_among = nw.lit(False)
        elif kind == "text" and types == {str}:
            is_among = self._text(subject, ast.Eq).is_in(choices)
        elif column is not None and is_integer and types == {int}:
            is_among = nw.col(column.alias).is_in(choices)
        else:
            tests = [self._compare_with(node, ast.Eq, subject, choice) for choice in choices]
            is_among = reduce(operator.or_, tests)
        return nw.when(~operand.is_null()).then(is_among)

    def _operand(self, node: ast.expr) -> Any:
        """Translate a part of any kind, so that it is null where it is null or NaN."""
        column = self._input_at(node)
        if column is not None and not column.dtype.is_float():
            return nw.col(column.alias)
        return self.number(node).known

    def _text(self, node: ast.expr, comparison: type) -> Any:
        """Translate a column of text. An enum has an order of its own, which text would lose."""
        column = self._input_at(node)
        if column is None:
            raise Untranslatable(ast.unparse(node))
        has_known_order = column.dtype != nw.Enum and self._engine.orders_text
        if comparison not in (ast.Eq, ast.NotEq) and not has_known_order:
            raise self._term.error(
                f"this engine may have an order of its own for {ast.unparse(node)}. List the "
                "values with .isin([...]), or compute the condition as a column in the engine."
            )
        text = nw.col(column.alias)
        return text if column.dtype == nw.String else text.cast(nw.String)

    def _time(self, node: ast.expr) -> TimeColumn:
        """Describe a column of times. Text is refused, since nothing here checks that it is ISO."""
        name = self._term.column_at(node)
        if name is None:
            raise Untranslatable(ast.unparse(node))
        alias, dtype = self._inputs[name]
        if dtype in _TEXT_TYPES:
            raise self._term.error(
                f"{name!r} is compared with a time, but is text. Convert the column: "
                f"{self._engine.text_to_time}."
            )
        return TimeColumn.of(self._engine, name, alias, dtype)

    def _input_at(self, node: ast.expr) -> Input | None:
        return self._inputs.get(self._term.column_at(node) or "")

    def _function(self, call: ast.Call) -> Any:
        """The function that a call names, or None if it is a method of some column."""
        return self._term.run(call.func) if self._term.is_constant(call.func) else None

    def _method(self, node: ast.expr) -> tuple[str, ast.expr]:
        """Read ``x.f(...)`` or ``pd.f(x)`` as ("f", x). Any other node gives ("", node)."""
        if not isinstance(node, ast.Call):
            return "", node
        function = self._function(node)
        receiver = receiver_of(node)
        if function is None and receiver is not None:
            return function_name(node), receiver
        if len(node.args) == 1 and not is_users_function(function):
            return function_name(node), node.args[0]
        return "", node


def _kind_of_type(dtype: Any) -> str:
    if dtype == nw.Boolean:
        return "boolean"
    if dtype.is_numeric():
        return "number"
    if dtype in _TEXT_TYPES:
        return "text"
    return "time" if dtype in (nw.Datetime, nw.Date) else "other"
