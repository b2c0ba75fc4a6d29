"""Translate a term's syntax tree into an expression that any engine can evaluate.

Every value is a float, and a truth value is 1 or 0. A missing value is null. Infinities and NaN
arise as they do in NumPy, so the translation gives what the term gives in memory.
"""

from __future__ import annotations

import ast
import builtins
import math
import numbers
import operator
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
import patsy.builtins

from ..formula.parsing import Factor
from .backend import exact

#: Below this, log(1 + x) has fewer digits than two terms of its series.
_TINY = 1e-5


class Untranslatable(Exception):
    """Some syntax has no counterpart on an engine. The argument is its source."""


@dataclass(frozen=True, eq=False)
class Value:
    """An expression. A `truth` is a Boolean in memory, and only a `computed` one can be NaN."""

    number: Any
    truth: bool = False
    computed: bool = True
    #: For an integer that a float may not hold, two floats that add up to it exactly.
    parts: tuple[Any, Any] | None = None

    @property
    def known(self) -> Any:
        """With null for NaN, which engines take to be the largest number."""
        return self.number.fill_nan(None) if self.computed else self.number


def translate(factor: Factor, leaf: Callable[[ast.expr], Value | None]) -> Value:
    """Translate a factor. `leaf` gives the value of any node that stands for a column."""
    scope = {**vars(builtins), "I": patsy.builtins.I, **factor.namespace}

    def named(node: ast.expr) -> Any:
        """The object that a name, or a dotted name, stands for."""
        if isinstance(node, ast.Attribute):
            return getattr(named(node.value), node.attr, None)
        is_free = isinstance(node, ast.Name) and node.id not in factor.columns
        return scope.get(node.id) if is_free else getattr(node, "value", None)  # type: ignore[attr-defined]

    def visit(node: ast.expr) -> Value:
        if (found := leaf(node)) is not None:
            return found
        if isinstance(constant := named(node), numbers.Real | np.bool_):
            return _constant(constant)
        function, arguments, keywords = None, [], {}
        if isinstance(node, ast.BinOp):
            function, arguments = _OPERATORS.get(type(node.op)), [node.left, node.right]
        elif isinstance(node, ast.UnaryOp):
            function, arguments = _OPERATORS.get(type(node.op)), [node.operand]
        elif isinstance(node, ast.Compare) and len(node.ops) == 1:
            function, arguments = _OPERATORS.get(type(node.ops[0])), [node.left, *node.comparators]
        elif isinstance(node, ast.Call):
            callee, arguments = named(node.func), node.args
            keywords = {keyword.arg or "": keyword.value for keyword in node.keywords}
            function = next((own for known, own in _FUNCTIONS.items() if known is callee), None)
            if function is None and isinstance(node.func, ast.Attribute) and not callable(callee):
                function = _METHODS.get(node.func.attr)
                arguments = [node.func.value, *arguments]
                if node.func.attr == "astype" and len(node.args) == 1:
                    function, arguments = _CASTS.get(str(named(node.args[0]))), arguments[:1]
        if function is not None:
            values = [None if _is_none(each) else visit(each) for each in arguments]
            named_values = {k: visit(each) for k, each in keywords.items() if not _is_none(each)}
            try:
                return function(*values, **named_values)
            except (TypeError, AttributeError):  # It does not take these arguments.
                pass
        raise Untranslatable(ast.unparse(node))

    return visit(ast.parse(factor.code.strip(), mode="eval").body)


def _constant(value: Any) -> Value:
    parts = None
    if isinstance(value, numbers.Integral) and abs(int(value)) >= 2**53:
        parts = (exact(int(value)), exact(int(value) - int(float(value))))
    return Value(exact(value), isinstance(value, bool), value != value, parts)


def _is_none(node: ast.expr) -> bool:
    return isinstance(node, ast.Constant) and node.value is None


def _truth(condition: Any, if_null: bool = False) -> Value:
    failed, held = exact(0), exact(1)
    if if_null:
        return Value(nw.when(~condition).then(failed).otherwise(held), True, False)
    return Value(nw.when(condition).then(held).otherwise(failed), True, False)


def _comparison(compare: Callable[[Any, Any], Any]) -> Callable[[Value, Value], Value]:
    def apply(a: Value, b: Value) -> Value:
        if a.parts and b.parts:
            a, b = _OPERATORS[ast.Sub](a, b), _constant(0)
        return _truth(compare(a.known, b.known), if_null=compare is operator.ne)

    return apply


def _logical(combine: Callable[..., Any]) -> Callable[..., Value]:
    def apply(*values: Value) -> Value:
        if not all(value.truth for value in values):
            raise TypeError
        return _truth(combine(*(value.number == 1 for value in values)))

    return apply


def _arithmetic(combine: Callable[[Any, Any], Any], on_truths: Any = None) -> Callable[..., Value]:
    """pandas adds and multiplies two Booleans as logic does, and refuses to do more with them."""

    def apply(a: Value, b: Value) -> Value:
        if a.truth and b.truth:
            return _logical(on_truths)(a, b)
        if combine not in (operator.add, operator.sub) or not (a.parts or b.parts):
            return Value(combine(a.number, b.number))
        high, low = map(combine, *(value.parts or (exact(0), value.number) for value in (a, b)))
        number = high + low if a.parts and b.parts else combine(a.number, b.number)
        return Value(number, parts=(high, low))

    return apply


def _divide(a: Any, b: Any) -> Any:
    return nw.when(b == 0).then(a * exact(math.inf)).otherwise(a / b)


def _log1p(x: Any) -> Any:
    return nw.when(x.abs() < _TINY).then(x - x * x * exact(0.5)).otherwise((x + exact(1)).log())


def _elementwise(function: Callable[[Any], Any]) -> Callable[[Value], Value]:
    def apply(value: Value) -> Value:
        if value.truth:  # NumPy would work in half precision, or negate it as logic does.
            raise TypeError
        return Value(function(value.number))

    return apply


def _cap(beyond: Callable[[Any, Any], Any]) -> Callable[[Value, Value], Value]:
    def apply(a: Value, b: Value) -> Value:
        past = beyond(a.known, b.known)
        capped = nw.when(past).then(b.number).otherwise(nw.when(~past).then(a.number))
        return Value(capped, a.truth and b.truth, False)

    return apply


def _clip(value: Value, lower: Value | None = None, upper: Value | None = None) -> Value:
    value = value if lower is None else _cap(operator.lt)(value, lower)
    return value if upper is None else _cap(operator.gt)(value, upper)


def _where(condition: Value, a: Value, b: Value) -> Value:
    chosen = nw.when(condition.number == 0).then(b.number).otherwise(a.number)
    return Value(chosen, a.truth and b.truth, a.computed or b.computed)


def _fill(own: Value, value: Value) -> Value:
    return Value(nw.coalesce(own.known, value.number), own.truth, value.computed)


def _is_missing(value: Value) -> Value:
    return _truth(value.known.is_null())


def _is_known(value: Value) -> Value:
    return _truth(~value.known.is_null())


def _as_float(value: Value) -> Value:
    return Value(value.number, False, value.computed)


def _as_integer(value: Value) -> Value:
    if not value.truth:
        raise TypeError
    return _as_float(value)


_ABS = _elementwise(lambda x: x.abs())
_OPERATORS: dict[type, Callable[..., Value]] = {
    ast.Add: _arithmetic(operator.add, operator.or_),
    ast.Sub: _arithmetic(operator.sub),
    ast.Mult: _arithmetic(operator.mul, operator.and_),
    ast.Div: _arithmetic(_divide),
    ast.Pow: _arithmetic(operator.pow),
    ast.USub: _elementwise(lambda x: x * exact(-1)),
    ast.UAdd: lambda value: value,
    ast.Invert: _logical(operator.invert),
    ast.BitAnd: _logical(operator.and_),
    ast.BitOr: _logical(operator.or_),
    ast.Eq: _comparison(operator.eq),
    ast.NotEq: _comparison(operator.ne),
    ast.Lt: _comparison(operator.lt),
    ast.LtE: _comparison(operator.le),
    ast.Gt: _comparison(operator.gt),
    ast.GtE: _comparison(operator.ge),
}
_FUNCTIONS: dict[Any, Callable[..., Value]] = {
    patsy.builtins.I: lambda value: value,
    abs: _ABS,
    np.abs: _ABS,
    np.log: _elementwise(lambda x: x.log()),
    np.log2: _elementwise(lambda x: x.log(2)),
    np.log10: _elementwise(lambda x: x.log(10)),
    np.log1p: _elementwise(_log1p),
    np.exp: _elementwise(lambda x: x.exp()),
    np.sqrt: _elementwise(lambda x: x.sqrt()),
    np.square: _elementwise(lambda x: x * x),
    np.power: _OPERATORS[ast.Pow],
    np.minimum: _cap(operator.gt),
    np.maximum: _cap(operator.lt),
    np.clip: lambda value, a_min=None, a_max=None: _clip(value, a_min, a_max),
    np.where: _where,
    np.isnan: _is_missing,
    np.nan_to_num: lambda value, nan=None: _fill(value, nan or Value(exact(0))),
}
_METHODS: dict[str, Callable[..., Value]] = {
    "abs": _ABS,
    "clip": _clip,
    "fillna": _fill,
    "isna": _is_missing,
    "isnull": _is_missing,
    "notna": _is_known,
    "notnull": _is_known,
}
_CASTS = {"float": _as_float, str(float): _as_float, "int": _as_integer, str(int): _as_integer}
