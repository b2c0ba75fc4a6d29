"""Evaluate ``sum_of`` and ``count`` on each event of a table in memory.

`formula.event_terms` says what they mean, and `engines.terms` does the same on an engine. pandas
does the work, but this module walks the term's syntax tree, to keep each condition as a `Truth`.
"""

from __future__ import annotations

import ast
import operator
from collections.abc import Callable, Mapping, Sequence
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..data.tables import Table
from ..data.times import Times, read_time, read_times
from ..data.values import EXACT_AS_FLOAT, first_value, is_boolean, is_numeric, tidy
from ..errors import DesignError
from ..formula.event_terms import (
    COMPARISONS,
    EventTerm,
    compare_times,
    compares_times,
    kind_of_constant,
)
from ..formula.syntax import CHOOSERS, function_name, handles_nulls, is_users_function, receiver_of
from ..linalg import Array
from .truth import Truth, as_flags, not_null

_ARITHMETIC: dict[type, Callable[[Any, Any], Any]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.FloorDiv: operator.floordiv,
    ast.Mod: operator.mod,
    ast.Pow: operator.pow,
}
#: An int64 holds the sum of any two integers below this one.
_SAFE_TO_ADD = 2**62


class TermValues(NamedTuple):
    """What each event adds to its pair's value of a term."""

    #: 0 for an event that does not meet the condition, or is skipped.
    values: pd.Series
    #: The events that meet the condition, and are skipped for a null value.
    skipped: int
    #: The events that add something, though one of the user's own functions was given a null.
    nulls_filled: int


def evaluate_terms(terms: Sequence[EventTerm], table: Table) -> dict[str, TermValues]:
    """Evaluate each term on the table's rows, and key the results by the terms' code."""
    names = dict.fromkeys(name for term in terms for name in term.columns)
    columns = {name: _typed(table[name]) for name in names}
    evaluated = {}
    for term in terms:
        try:
            with np.errstate(all="ignore"):  # The rules refuse infinite values afterwards.
                evaluated[term.code] = _Evaluator(term, columns, table.index).evaluate()
        except DesignError:
            raise
        except Exception as error:
            raise term.failure(error) from error
    return evaluated


class _Evaluator:
    """Evaluates the parts of one term. Each gives a Series, a `Truth` or a constant."""

    def __init__(self, term: EventTerm, columns: Mapping[str, pd.Series], index: pd.Index) -> None:
        self._term = term
        self._columns = columns
        self._index = index
        #: The values that the user's own functions have been given.
        self._given_to_user: list[Any] = []

    def evaluate(self) -> TermValues:
        term = self._term
        meets = None if term.where is None else self._condition(term.where).true
        skipped = 0
        if term.value is None:
            assert meets is not None  # A plain count() reads nothing, and never comes here.
            values = meets.view(np.uint8)
        else:
            values = self._summand(term.value)
            if meets is not None:
                values = np.where(meets, values, 0.0)
            is_null = np.isnan(values)
            skipped = int(np.count_nonzero(is_null))
            if skipped:
                values = np.where(is_null, 0.0, values)

        nulls_filled = 0
        if self._given_to_user:
            is_complete = reduce(operator.and_, map(not_null, self._given_to_user))
            nulls_filled = int(np.count_nonzero(values[~is_complete]))
        return TermValues(pd.Series(values, self._index, copy=False), skipped, nulls_filled)

    def _summand(self, node: ast.expr) -> Array:
        """The value of ``sum_of`` on each event, as floats with NaN for null."""
        value = self._by_event(self._value(node), node)
        self._term.check_value(node, _kind(value))
        value = self._as_number(value)
        if isinstance(value, pd.Series):
            return tidy(value).to_numpy(dtype=float)
        return np.full(len(self._index), value, dtype=float)

    def _condition(self, node: ast.expr) -> Truth:
        return self._as_condition(node, self._value(node))

    def _as_condition(self, node: ast.expr, value: Any) -> Truth:
        value = self._by_event(value, node)
        kind = _kind(value)
        self._term.check_condition(node, kind)
        if isinstance(value, Truth):
            return value
        if kind == "null":
            nowhere = np.zeros(len(self._index), dtype=bool)
            return Truth(nowhere, lambda: nowhere)
        return Truth.of(np.full(len(self._index), value))

    def _value(self, node: ast.expr) -> Any:
        name = self._term.column_at(node)
        if name is not None:
            return self._by_event(self._columns[name], node)
        if self._term.is_constant(node):
            return self._term.run(node)
        if isinstance(node, ast.Compare):
            right = self._value(node.comparators[0])
            return self._compare(node, type(node.ops[0]), self._value(node.left), right)
        if isinstance(node, ast.BinOp) and isinstance(node.op, ast.BitAnd):
            return self._condition(node.left) & self._condition(node.right)
        if isinstance(node, ast.BinOp) and isinstance(node.op, ast.BitOr):
            return self._condition(node.left) | self._condition(node.right)
        if isinstance(node, ast.BinOp) and type(node.op) in _ARITHMETIC:
            return self._arithmetic(node)
        if isinstance(node, ast.UnaryOp):
            return self._unary(node)
        if isinstance(node, ast.Call):
            return self._call(node)
        if isinstance(node, ast.Attribute):
            subject, attribute = self._attribute(node)
            return self._by_event(attribute, node, [subject])
        if isinstance(node, ast.List | ast.Tuple):
            return [self._value(item) for item in node.elts]
        return self._by_event(self._term.run(node, self._columns), node)

    def _by_event(self, result: Any, node: ast.expr, inputs: Sequence[Any] = ()) -> Any:
        """Check that a result has a value for each event. Booleans are null where `inputs` are."""
        if not isinstance(result, pd.Series | pd.Index | np.ndarray) or np.ndim(result) == 0:
            return result
        is_aligned = not isinstance(result, pd.Series) or result.index.equals(self._index)
        if np.shape(result) != (len(self._index),) or not is_aligned:
            raise self._term.error(
                f"{ast.unparse(node)} must give one value for each event, in the order of the "
                "data. Put every variable in a column of the data."
            )
        if not isinstance(result, pd.Series):
            result = pd.Series(result, self._index, copy=False)
        result = _typed(result)
        return Truth.of(result, inputs) if result.dtype.kind == "b" else result

    def _compare(self, node: ast.expr, comparison: type, left: Any, right: Any) -> Any:
        left_kind = _kind(left)
        right_kind = _kind(right)
        self._term.check_comparison(node, left_kind, right_kind)
        if not isinstance(left, pd.Series | Truth):  # It is a summary, such as spend.mean().
            left = pd.Series(left, self._index)
        if "null" in (left_kind, right_kind):
            return self._condition(ast.Constant(None))
        if compares_times(comparison, left_kind, right_kind, right):
            return self._compare_times(node, comparison, left, right)

        if isinstance(left, Truth):
            left = self._as_number(left)
        if isinstance(right, Truth):
            right = self._as_number(right)
        if comparison is ast.NotEq:  # Only this comparison holds of a null in pandas.
            return ~self._compare(node, ast.Eq, left, right)
        if comparison is ast.Eq and left.dtype == object and isinstance(right, str):
            holds = left.isin([right])  # On Python's strings this is three times as fast as ==.
        else:
            holds = COMPARISONS[comparison](left, right)
        return Truth.false_unless_null(as_flags(holds), [left, right])

    def _compare_times(self, node: ast.expr, comparison: type, left: Any, right: Any) -> Truth:
        code = ast.unparse(node)
        times = read_times(left, f"the column in {code}")
        if isinstance(right, pd.Series):
            other = read_times(right, f"the right side of {code}")
        else:
            other = read_time(right, f"the time in {code}")

        def reaches(after: bool) -> Array:
            return times.ticks >= times.clock.first_ticks(other, after)

        holds = compare_times(comparison, reaches)
        is_known = _has_time(times) & _has_time(other)
        return Truth(holds & is_known, lambda: ~holds & is_known)

    def _is_among(self, node: ast.Call, receiver: ast.expr) -> Truth:
        """Evaluate ``column.isin(choices)``."""
        column = self._value(receiver)
        choices = self._term.choices(node)
        kind = _kind(column)
        for choice in choices:
            self._term.check_comparison(node, kind, kind_of_constant(choice))
        kinds = {kind, *map(kind_of_constant, choices)}
        if choices and "time" in kinds:
            tests = [self._compare(node, ast.Eq, column, choice) for choice in choices]
            return reduce(operator.or_, tests)
        if isinstance(column, Truth):
            column = self._as_number(column)
        if kinds <= {"number", "boolean"}:  # pandas would not match True with 1.0.
            choices = [choice + 0 for choice in choices]
        if column.dtype == np.float32:  # Then 4.1 equals the 4.1 that was stored, as under ==.
            choices = [np.float32(choice) for choice in choices]
        return Truth.false_unless_null(as_flags(column.isin(choices)), [column])

    def _arithmetic(self, node: ast.BinOp) -> Any:
        left = self._value(node.left)
        right = self._value(node.right)
        self._term.check_arithmetic(node, _kind(left), _kind(right))
        # Whole numbers stay exact in a sum or a difference, as of two times in nanoseconds.
        is_exact = isinstance(node.op, ast.Add | ast.Sub) and _is_safe(left) and _is_safe(right)
        convert = self._as_argument if is_exact else self._as_number
        return self._by_event(_ARITHMETIC[type(node.op)](convert(left), convert(right)), node)

    def _unary(self, node: ast.UnaryOp) -> Any:
        if isinstance(node.op, ast.Invert):
            return ~self._condition(node.operand)
        number = self._as_number(self._value(node.operand))
        return -number if isinstance(node.op, ast.USub) else number

    def _call(self, node: ast.Call) -> Any:
        """Call a function or a method. A test of a null is null, unless the call is about nulls."""
        name = function_name(node)
        receiver = receiver_of(node)
        if name == "isin" and receiver is not None and all(map(self._term.is_constant, node.args)):
            return self._is_among(node, receiver)
        subject, function = self._attribute(node.func)
        arguments = [self._value(argument) for argument in node.args]
        keywords = {keyword.arg: self._value(keyword.value) for keyword in node.keywords}
        inputs = [subject, *arguments, *keywords.values()]
        if name == "astype" and isinstance(subject, Truth) and _is_numeric_type(arguments[0]):
            return self._as_number(subject)

        if any(map(is_users_function, [function, *inputs])):
            self._given_to_user += [given for given in inputs if _is_by_event(given)]
            inputs = []
        elif name in CHOOSERS and node.args:
            arguments[0] = self._tests(node.args[0], arguments[0])
            inputs = []
        elif handles_nulls(node):
            inputs = []
        result = function(
            *map(self._as_argument, arguments),
            **{str(key): self._as_argument(value) for key, value in keywords.items()},
        )
        return self._by_event(result, node, inputs)

    def _tests(self, node: ast.expr, value: Any) -> Any:
        """The condition of ``np.where``, or those of ``np.select``. A null one is not met."""
        if isinstance(node, ast.List | ast.Tuple):
            items = zip(node.elts, value, strict=True)
            return [self._as_condition(*item).true for item in items]
        return self._as_condition(node, value).true

    def _attribute(self, node: ast.expr) -> tuple[Any, Any]:
        """Evaluate a chain such as ``event.str.lower``. Returns its first link, and its end."""
        if not isinstance(node, ast.Attribute):
            return None, self._value(node)
        if isinstance(node.value, ast.Attribute):
            subject, owner = self._attribute(node.value)
            return subject, getattr(owner, node.attr)
        subject = self._value(node.value)
        if isinstance(subject, Truth):
            booleans = pd.Series(pd.arrays.BooleanArray(subject.true, subject.null), self._index)
            return subject, getattr(booleans, node.attr)
        return subject, getattr(self._as_argument(subject), node.attr)

    def _as_number(self, value: Any) -> Any:
        """Turn conditions and numbers into float64, with NaN for null. Leave all else as it is."""
        if isinstance(value, Truth):
            return pd.Series(np.where(value.null, np.nan, value.true), self._index, copy=False)
        if isinstance(value, pd.Series) and value.dtype.kind in "iuf":
            return pd.Series(value.to_numpy(float, na_value=np.nan), value.index, copy=False)
        if kind_of_constant(value) in ("number", "boolean"):
            return float(value)
        return value

    def _as_argument(self, value: Any) -> Any:
        """Put a value in the form that functions take: plain, and too wide to overflow early."""
        if isinstance(value, list):
            return [self._as_argument(item) for item in value]
        if isinstance(value, Truth) and not value.null.any():
            return pd.Series(value.true, self._index, copy=False)
        if isinstance(value, pd.Series) and _is_safe(value):
            return value.astype(np.int64) if is_numeric(value) else value
        return self._as_number(value) if _is_by_event(value) else value


def _typed(column: pd.Series) -> pd.Series:
    """Tidy a column, but keep Booleans, and integers that a float would round, beside nulls."""
    if isinstance(column.dtype, pd.CategoricalDtype) and column.cat.categories.dtype.kind in "biuf":
        categories = pd.array(column.cat.categories.to_numpy())
        column = pd.Series(categories.take(column.cat.codes, allow_fill=True), column.index)
    example = first_value(column)
    if isinstance(example, str):
        return column
    if is_boolean(column):
        return column if column.dtype == bool else column.astype("boolean")
    tidied = tidy(column)
    may_be_rounded = tidied is not column and tidied.dtype.kind == "f"
    holds_integers = isinstance(example, int | np.integer)
    if may_be_rounded and holds_integers and EXACT_AS_FLOAT <= tidied.abs().max() < 2.0**63:
        return column.astype("Int64")
    return tidied


def _kind(value: Any) -> str:
    """The kind of a part's value. A column's is that of its first value that is not null."""
    if isinstance(value, Truth):
        return "boolean"
    return kind_of_constant(first_value(value) if isinstance(value, pd.Series) else value)


def _is_by_event(value: Any) -> bool:
    return isinstance(value, pd.Series | Truth)


def _has_time(times: Times) -> Any:
    return np.True_ if times.missing is None else ~times.missing


def _is_safe(value: Any) -> bool:
    """Whether a value is of a type of integer, and small enough to be added as an int64."""
    if not isinstance(value, pd.Series):
        return isinstance(value, int | np.integer) and abs(int(value)) < _SAFE_TO_ADD
    if value.dtype.kind not in "iu":
        return False
    return value.empty or max(int(value.max()), -int(value.min())) < _SAFE_TO_ADD


def _is_numeric_type(dtype: Any) -> bool:
    return pd.api.types.pandas_dtype(dtype).kind in "iuf"
