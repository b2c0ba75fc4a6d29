"""The terms that read each event before a pair's events are added up: ``sum_of`` and ``count``.

``sum_of(value, where=condition)`` is the sum of the value over the pair's events that meet the
condition, and ``count(where=condition)`` is their number. They are this package's extensions. A
reader makes a column of each such *event term*, which is named by the term's code and is then added
up like any other.

Nulls work as in SQL. A null value is skipped. A comparison with a null is neither true nor false,
and nor is its opposite, so the event meets neither. `memory.terms` and `engines.terms` do the work
on the rows. This module has what they share: the term's syntax, and the checks of its *kinds* of
value, which are "boolean", "number", "text", "time", "null" and "other".
"""

from __future__ import annotations

import ast
import numbers
import operator
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd

from ..data.times import is_iso, is_time
from ..data.uses import COUNT
from ..errors import DesignError, plain
from .syntax import (
    as_python_reads,
    compares_with_itself,
    function_name,
    is_none,
    name_of,
    receiver_of,
)

#: The function behind each comparison, by the class of its syntax node.
COMPARISONS: dict[type, Callable[[Any, Any], Any]] = {
    ast.Eq: operator.eq,
    ast.NotEq: operator.ne,
    ast.Lt: operator.lt,
    ast.LtE: operator.le,
    ast.Gt: operator.gt,
    ast.GtE: operator.ge,
}
#: The names that event terms are called by, with the names of their arguments in order.
SIGNATURES = {"sum_of": ("value", "where"), "count": ("where",)}

#: The operator that each of pandas' methods and NumPy's functions of two values spells.
_SPELT_OUT: dict[str, type] = {
    **dict.fromkeys(("eq", "equal"), ast.Eq),
    **dict.fromkeys(("ne", "not_equal"), ast.NotEq),
    **dict.fromkeys(("lt", "less"), ast.Lt),
    **dict.fromkeys(("le", "less_equal"), ast.LtE),
    **dict.fromkeys(("gt", "greater"), ast.Gt),
    **dict.fromkeys(("ge", "greater_equal"), ast.GtE),
    "logical_and": ast.BitAnd,
    "logical_or": ast.BitOr,
}
#: The comparison that holds once its two sides are swapped, where that is another one.
_MIRRORED: dict[type, type] = {ast.Lt: ast.Gt, ast.Gt: ast.Lt, ast.LtE: ast.GtE, ast.GtE: ast.LtE}
_NOUNS = {
    "boolean": "true or false",
    "number": "a number",
    "text": "text",
    "time": "a time",
    "null": "null",
    "other": "of another type",
}
_PARENTHESES = "Put each comparison in parentheses, as in (spend > 0) & (spend < 50)."


@dataclass(frozen=True, eq=False)
class EventTerm:
    """One call of ``sum_of`` or ``count``, with its names resolved."""

    code: str
    #: What is summed, or None for ``count``; and the condition, or None if every event meets it.
    #: In both, each comparison has two sides, and any side that is a constant is on the right.
    value: ast.expr | None
    where: ast.expr | None
    #: The columns of the events that the term reads.
    columns: tuple[str, ...]
    #: The functions, modules and constants that it takes from the user's scope, by name.
    namespace: Mapping[str, Any]

    @classmethod
    def of(cls, code: str, columns: tuple[str, ...], namespace: Mapping[str, Any]) -> EventTerm:
        """Parse and check the call that `code` spells."""
        call = ast.parse(code, mode="eval").body
        assert isinstance(call, ast.Call)
        unparsed = cls(code, None, None, columns, namespace)
        simplifier = _Simplifier(unparsed)
        parts = {name: simplifier.visit(node) for name, node in _arguments(call, code).items()}
        if not parts:  # It may be spelt count(where=None).
            return cls(COUNT, None, None, columns, namespace)
        return cls(code, parts.get("value"), parts.get("where"), columns, namespace)

    def column_at(self, node: ast.AST) -> str | None:
        """The column that a syntax node stands for, or None if it is any other node."""
        written = name_of(node)
        for name in self.columns:
            if written in (name, as_python_reads(name)):
                return name
        return None

    def is_constant(self, node: ast.AST) -> bool:
        """Whether a part of the term reads no column."""
        return not any(self.column_at(part) for part in ast.walk(node))

    def run(self, node: ast.expr, columns: Mapping[str, Any] | None = None) -> Any:
        """Have Python evaluate a part of the term, given any columns that it reads."""
        columns = columns or {}
        scope = {**self.namespace, "Q": columns.__getitem__}
        for name, column in columns.items():
            scope[as_python_reads(name)] = column
        code = compile(ast.fix_missing_locations(ast.Expression(node)), "<formula>", "eval")
        try:
            return eval(code, scope)
        except Exception as error:
            raise self.failure(error) from error

    def choices(self, isin: ast.Call) -> list[Any]:
        """The values that a call of ``isin`` lists."""
        choices = self.run(isin.args[0]) if isin.args else None
        if not pd.api.types.is_list_like(choices):
            raise self.error("isin takes a list of values, as in event.isin(['cart', 'purchase']).")
        assert choices is not None
        return [plain(choice) for choice in choices]

    def error(self, message: str) -> DesignError:
        """Make an error that says which term is at fault."""
        return DesignError(f"In {self.code}, {message}")

    def failure(self, error: Exception) -> DesignError:
        """Make the error for whatever the term's code raised."""
        return DesignError(
            f"The formula's term {self.code} cannot be evaluated. {type(error).__name__}: {error}"
        )

    def check_condition(self, node: ast.expr, kind: str) -> None:
        """Refuse a part that stands where a condition must, and is not true or false."""
        if kind in ("boolean", "null"):
            return
        code = ast.unparse(node)
        if self.is_constant(node):
            way_out = "Write the condition without quotes around it. " if kind == "text" else ""
            way_out += _PARENTHESES
        else:
            operand = code if self.column_at(node) else f"({code})"
            example = {"text": "== 'yes'", "time": ">= '2025-03-01'"}.get(kind, "== 1")
            way_out = (
                f"Compare it with something, as in {operand} {example}, or write "
                f"{operand}.notna() for the events that have a value. {_PARENTHESES}"
            )
        raise self.error(f"{code} must be true or false, but is {_NOUNS[kind]}. {way_out}")

    def check_value(self, node: ast.expr, kind: str) -> None:
        """Refuse a value that cannot be added up."""
        if kind in ("boolean", "number", "null"):
            return
        code = ast.unparse(node)
        way_out = (
            "Convert it to numbers first, as pandas.to_numeric does for text and "
            ".dt.total_seconds() for a duration. To count events, write count(where=...)."
        )
        if self.is_constant(node):
            way_out = "Write a column without quotes, or as Q('my name') if it has spaces."
        raise self.error(f"{code} must be a number, but is {_NOUNS[kind]}. {way_out}")

    def check_arithmetic(self, node: ast.BinOp, left: str, right: str) -> None:
        """Refuse a sum or a difference of two conditions, which libraries read in several ways."""
        if left == right == "boolean" and not isinstance(node.op, ast.Mult):
            raise self.error(
                f"{ast.unparse(node)} does arithmetic on two conditions. Join them with | or &, or "
                "make each a number with .astype(int)."
            )

    def check_comparison(self, node: ast.expr, left: str, right: str) -> None:
        """Refuse a comparison, or a call of ``isin``, that would silently hold of no event."""
        kinds = {left, right}
        is_with_column = isinstance(node, ast.Compare) and not self.is_constant(node.comparators[0])
        if right == "null" and not is_with_column:
            raise self.error(
                f"{ast.unparse(node)} compares with a null, which nothing equals. Use .isna() or "
                ".notna()."
            )
        is_unchecked = len(kinds) == 1 or kinds & {"other", "null"}
        if is_unchecked or kinds in ({"number", "boolean"}, {"time", "text"}):
            return
        raise self.error(
            f"one side of {ast.unparse(node)} is {_NOUNS[left]} and the other is {_NOUNS[right]}, "
            "so they never match. Write text and times in quotes, and numbers, True and False "
            "without. If the column has the wrong type, convert it first."
        )


def kind_of_constant(value: Any) -> str:
    """The kind of one Python or NumPy value."""
    if pd.api.types.is_scalar(value) and pd.isna(value):
        return "null"
    if isinstance(value, bool | np.bool_):
        return "boolean"
    if isinstance(value, numbers.Real | Decimal) and not isinstance(value, np.timedelta64):
        return "number"
    if isinstance(value, str):
        return "text"
    return "time" if is_time(value) else "other"


def compares_times(comparison: type, left: str, right: str, right_value: Any) -> bool:
    """Whether a comparison is of times, given its sides' kinds and what stands on the right.

    Text that is put in order against an ISO time is read as times too. As plain text, it would
    sort "2025-03-01T09:00" after "2025-03-01 12:00".
    """
    if "null" in (left, right):
        return False
    if "time" in (left, right):
        return True
    return left == "text" and comparison in _MIRRORED and is_iso(right_value)


def compare_times(comparison: type, reaches: Callable[[bool], Any]) -> Any:
    """Compare some times with others, in memory or on an engine.

    ``reaches(False)`` says where the first are at least the second, and ``reaches(True)`` where
    they are later. `data.times.Clock.first_ticks` gives what to compare with for each.
    """
    if comparison in (ast.GtE, ast.Gt):
        return reaches(comparison is ast.Gt)
    if comparison in (ast.Lt, ast.LtE):
        return ~reaches(comparison is ast.LtE)
    is_equal = reaches(False) & ~reaches(True)
    return is_equal if comparison is ast.Eq else ~is_equal


def spelt_with_operators(node: ast.expr, reads_a_column: Callable[[ast.AST], bool]) -> ast.expr:
    """Give a condition its one spelling, such as ``x == 2`` for ``x.eq(2)`` or ``2 == x``.

    Only the node itself is changed, and not its parts. Any other node is returned as it is.
    """

    def binary(operation: type, left: ast.expr, right: ast.expr) -> ast.expr:
        if operation not in COMPARISONS:
            return ast.BinOp(left, operation(), right)
        if reads_a_column(left):
            return ast.Compare(left, [operation()], [right])
        return ast.Compare(right, [_MIRRORED.get(operation, operation)()], [left])

    if isinstance(node, ast.Compare) and len(node.ops) == 1 and type(node.ops[0]) in COMPARISONS:
        return binary(type(node.ops[0]), node.left, node.comparators[0])
    if not isinstance(node, ast.Call) or node.keywords:
        return node
    function = function_name(node)
    operands = operands_of(node, reads_a_column)
    if function in ("logical_not", "invert", "bitwise_not") and len(operands) == 1:
        return ast.UnaryOp(ast.Invert(), operands[0])
    if function in _SPELT_OUT and len(operands) == 2:
        return binary(_SPELT_OUT[function], *operands)
    if function == "isin" and len(operands) == 2:
        return ast.Call(ast.Attribute(operands[0], "isin", ast.Load()), operands[1:], [])
    if function == "between" and len(operands) == 3:
        value, low, high = operands
        return binary(ast.BitAnd, binary(ast.GtE, value, low), binary(ast.LtE, value, high))
    return node


def operands_of(call: ast.Call, reads_a_column: Callable[[ast.AST], bool]) -> list[ast.expr]:
    """A call's arguments, after its receiver if that is data and not a module."""
    receiver = receiver_of(call)
    if receiver is not None and reads_a_column(receiver):
        return [receiver, *call.args]
    return list(call.args)


def _arguments(call: ast.Call, code: str) -> dict[str, ast.expr]:
    """The arguments of ``sum_of`` or ``count`` by name, without any that is None."""
    function = function_name(call)
    names = SIGNATURES[function]
    arguments = dict(zip(names, call.args, strict=False))
    for keyword in call.keywords:
        if keyword.arg in names:
            arguments[keyword.arg] = keyword.value
    has_strays = len(arguments) < len(call.args) + len(call.keywords)
    given = {name: node for name, node in arguments.items() if not is_none(node)}
    if has_strays or (function == "sum_of" and "value" not in given):
        raise DesignError(
            f"{code} has the wrong arguments. Write sum_of(spend), "
            "sum_of(spend, where=event == 'purchase'), count() or count(where=spend > 50)."
        )
    return given


class _Simplifier(ast.NodeTransformer):
    """Gives each condition one spelling, and refuses Python's that do not work on columns."""

    def __init__(self, term: EventTerm) -> None:
        self._term = term

    def visit(self, node: ast.AST) -> Any:
        """Leave alone the parts that read no column, and those that are a column."""
        is_wrapped = isinstance(node, ast.Call) and function_name(node) == "I"
        if self._term.column_at(node) or (self._term.is_constant(node) and not is_wrapped):
            return node
        return super().visit(node)

    def visit_BoolOp(self, node: ast.BoolOp) -> Any:
        raise self._term.error(
            f"'and' and 'or' do not work on columns. Use & and |. {_PARENTHESES}"
        )

    def visit_IfExp(self, node: ast.IfExp) -> Any:
        raise self._term.error("'if' does not work on columns. Use np.where(condition, a, b).")

    def visit_BinOp(self, node: ast.BinOp) -> Any:
        if isinstance(node.op, ast.BitXor):
            raise self._term.error(
                "^ is not supported. Use ** for a power, or != for two conditions."
            )
        return self.generic_visit(node)

    def visit_UnaryOp(self, node: ast.UnaryOp) -> Any:
        if isinstance(node.op, ast.Not):
            raise self._term.error("'not' does not work on columns. Use ~, as in ~(spend > 50).")
        return self.generic_visit(node)

    def visit_Compare(self, node: ast.Compare) -> Any:
        code = ast.unparse(node)
        if len(node.ops) > 1:
            raise self._term.error(f"{code} is a chain of comparisons. {_PARENTHESES}")
        comparison = type(node.ops[0])
        if comparison in (ast.In, ast.NotIn):
            raise self._term.error("'in' does not work on columns. Use .isin([...]).")
        if comparison not in COMPARISONS or compares_with_itself(node):
            raise self._term.error(
                f"{code} does not test each event. Use .isna(), .notna(), or == with a value."
            )
        return self._spelt(self.generic_visit(node))

    def visit_Call(self, node: ast.Call) -> Any:
        self.generic_visit(node)
        function = function_name(node)
        if isinstance(node.func, ast.Name) and function in self._term.namespace:
            return node  # The user's own function may mean anything.
        if function == "I" and len(node.args) == 1:
            return node.args[0]
        return self._spelt(node)

    def _spelt(self, node: Any) -> ast.expr:
        return spelt_with_operators(node, lambda part: not self._term.is_constant(part))
