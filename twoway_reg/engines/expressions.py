"""Translate a term of a formula into an expression that any engine can evaluate.

The translation must give what the term gives in memory, with NumPy and pandas. So every value is
a float, a Boolean is 1 or 0, a missing value is null, and infinities and NaN arise as in NumPy.

`translate` walks the term's syntax tree. The tables at the end of the module give a *rule* for
each operator, function and method that has a translation: a function from the arguments' `Value`s
to the result's. A rule's keywords are those that the user may write, as in ``y.clip(upper=2)``.
A rule raises `TypeError` for arguments that it cannot translate. `_COPIES` says how often a rule
writes an argument, so that `intermediates` can keep a nested term small.
"""

from __future__ import annotations

import ast
import builtins
import math
import numbers
import operator
import sys
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
import patsy.builtins

from ..data.values import EXACT_AS_FLOAT
from ..formula.syntax import is_none
from .backend import float_constant
from .intermediates import Intermediates

#: Below this, log(1 + x) has fewer digits than two terms of its series.
_TINY = 1e-5
#: About how often an operation writes an argument, if it tests for NaN, for 0 or for a sign.
USUAL_COPIES = 3


class Untranslatable(Exception):
    """Some syntax has no counterpart on an engine. The argument is that syntax's source code."""


@dataclass(frozen=True, eq=False)
class Value:
    """An engine's expression for a term or a piece of one, and what is known of its values."""

    #: The expression, whose values are floats.
    number: Any
    #: Whether the value would be a Boolean in memory.
    is_boolean: bool = False
    #: Whether the value may be NaN, as the result of arithmetic may. A column has null instead.
    may_be_nan: bool = True
    #: For an integer that a float may not hold, a high and a low float that add up to it exactly.
    parts: tuple[Any, Any] | None = None

    @property
    def known(self) -> Any:
        """The expression with null in place of NaN, which engines take to be the largest number."""
        return self.number.fill_nan(None) if self.may_be_nan else self.number

    def map(self, function: Callable[[Any], Any]) -> Value:
        """Return the value with a function applied to each of its expressions."""
        parts = None
        if self.parts is not None:
            parts = (function(self.parts[0]), function(self.parts[1]))
        return replace(self, number=function(self.number), parts=parts)


_Rule = Callable[..., Value]


def translate(
    node: ast.expr,
    namespace: Mapping[str, Any],
    columns: Collection[str],
    leaf: Callable[[ast.expr], Value | None],
    intermediates: Intermediates,
) -> Value:
    """Translate a term's syntax tree, or raise `Untranslatable`.

    `namespace` holds what the term takes from the user's scope, and `columns` names those that
    it reads. `leaf` returns the value of a node that stands for a column, and None for other nodes.
    The result may read columns that are added to `intermediates`.
    """
    return _Translator(namespace, columns, leaf, intermediates).value_of(node)


class _Translator:
    """Translates the nodes of one syntax tree."""

    def __init__(
        self,
        namespace: Mapping[str, Any],
        columns: Collection[str],
        leaf: Callable[[ast.expr], Value | None],
        intermediates: Intermediates,
    ) -> None:
        self._leaf = leaf
        self._intermediates = intermediates
        self._column_names = columns
        self._scope = {**vars(builtins), "I": patsy.builtins.I, **namespace}

    def value_of(self, node: ast.expr) -> Value:
        """Translate a node, which is a column, a number, or an operation on other nodes."""
        column = self._leaf(node)
        if column is not None:
            return column
        constant = self._python_object(node)
        if isinstance(constant, numbers.Real | np.bool_):
            return constant_value(constant)

        if isinstance(node, ast.BinOp):
            return self._apply(node, _OPERATORS.get(type(node.op)), [node.left, node.right])
        if isinstance(node, ast.UnaryOp):
            return self._apply(node, _OPERATORS.get(type(node.op)), [node.operand])
        if isinstance(node, ast.Compare) and len(node.ops) == 1:
            rule = _OPERATORS.get(type(node.ops[0]))
            return self._apply(node, rule, [node.left, node.comparators[0]])
        if isinstance(node, ast.Call):
            return self._call(node)
        raise Untranslatable(ast.unparse(node))

    def _call(self, node: ast.Call) -> Value:
        """Translate a call of a function, as in ``np.log(y)``, or a method, as in ``y.abs()``."""
        callee = self._python_object(node.func)
        # The user's object may not be hashable, so it cannot be looked up as a key.
        for function, rule in _FUNCTIONS.items():
            if function is callee:
                return self._apply(node, rule, node.args, node.keywords)
        if callable(callee) or not isinstance(node.func, ast.Attribute):
            raise Untranslatable(ast.unparse(node))

        receiver = node.func.value
        method = node.func.attr
        if method == "astype" and len(node.args) == 1:
            type_name = str(self._python_object(node.args[0]))
            return self._apply(node, _CASTS.get(type_name), [receiver], node.keywords)
        return self._apply(node, _METHODS.get(method), [receiver, *node.args], node.keywords)

    def _apply(
        self,
        node: ast.expr,
        rule: _Rule | None,
        arguments: Sequence[ast.expr],
        keywords: Sequence[ast.keyword] = (),
    ) -> Value:
        """Translate a node's arguments and apply its rule. With no rule, refuse the node."""
        if rule is None:
            raise Untranslatable(ast.unparse(node))
        with self._intermediates.operation(_COPIES.get(rule, USUAL_COPIES)) as place:
            values = [None if is_none(part) else self.value_of(part) for part in arguments]
            keyword_values = {}
            for keyword in keywords:
                if not is_none(keyword.value):
                    # An argument written as **mapping has no name, and no rule takes "".
                    keyword_values[keyword.arg or ""] = self.value_of(keyword.value)
            try:
                return rule(*values, **keyword_values).map(place)
            except (TypeError, AttributeError):  # The second comes of None where a value is needed.
                raise Untranslatable(ast.unparse(node)) from None

    def _python_object(self, node: ast.expr) -> Any:
        """Return the object that a literal, a name or a dotted name stands for, or else None."""
        if isinstance(node, ast.Constant):
            return node.value
        if isinstance(node, ast.Name) and node.id not in self._column_names:
            return self._scope.get(node.id)
        if isinstance(node, ast.Attribute):
            return getattr(self._python_object(node.value), node.attr, None)
        return None


def constant_value(value: Any) -> Value:
    """Translate a Python or NumPy number."""
    parts = None
    if isinstance(value, numbers.Integral) and abs(int(value)) >= EXACT_AS_FLOAT:
        rounding_error = int(value) - int(float(value))
        parts = (float_constant(int(value)), float_constant(rounding_error))
    is_nan = value != value
    return Value(
        float_constant(value), is_boolean=isinstance(value, bool), may_be_nan=is_nan, parts=parts
    )


def _boolean(condition: Any, if_null: bool = False) -> Value:
    """Return 1 where a condition holds, 0 where it fails, and `if_null` where it is null."""
    if if_null:
        number = nw.when(~condition).then(float_constant(0)).otherwise(float_constant(1))
    else:
        number = nw.when(condition).then(float_constant(1)).otherwise(float_constant(0))
    return Value(number, is_boolean=True, may_be_nan=False)


def compare_exactly(compare: Callable[[Any, Any], Any], a: Value, b: Value) -> Any:
    """Return the condition that a comparison holds, which is null where either value is missing."""
    if a.parts and b.parts:
        # Two long integers may round to one float, but their difference is exact.
        a = _OPERATORS[ast.Sub](a, b)
        b = constant_value(0)
    return compare(a.known, b.known)


def _comparison(compare: Callable[[Any, Any], Any]) -> _Rule:
    """Make the rule for a comparison. As in NumPy, only ``!=`` holds of a missing value."""

    def rule(a: Value, b: Value) -> Value:
        return _boolean(compare_exactly(compare, a, b), if_null=compare is operator.ne)

    return rule


def _logical(combine: Callable[..., Any]) -> _Rule:
    """Make the rule for ``&``, ``|`` or ``~``, which takes only Booleans."""

    def rule(*values: Value) -> Value:
        if not all(value.is_boolean for value in values):
            raise TypeError
        conditions = [value.number == 1 for value in values]
        return _boolean(combine(*conditions))

    return rule


def _arithmetic(
    combine: Callable[[Any, Any], Any], on_booleans: Callable[[Any, Any], Any] | None = None
) -> _Rule:
    """Make the rule for an arithmetic operator.

    pandas adds two Booleans as "or", multiplies them as "and", and refuses to do more with them.
    `on_booleans` is that logical operator, if there is one.
    """

    def rule(a: Value, b: Value) -> Value:
        if a.is_boolean and b.is_boolean:
            if on_booleans is None:
                raise TypeError
            return _logical(on_booleans)(a, b)
        if combine in (operator.add, operator.sub) and (a.parts or b.parts):
            return _combine_long_integers(combine, a, b)
        return Value(combine(a.number, b.number))

    return rule


def _combine_long_integers(combine: Callable[[Any, Any], Any], a: Value, b: Value) -> Value:
    """Add or subtract high parts and low parts separately, so that no digit is lost.

    This keeps the difference of two timestamps in nanoseconds exact, for example.
    """
    a_high, a_low = _high_and_low(a)
    b_high, b_low = _high_and_low(b)
    high = combine(a_high, b_high)
    low = combine(a_low, b_low)
    if a.parts and b.parts:
        return Value(high + low, parts=(high, low))
    return Value(combine(a.number, b.number), parts=(high, low))


def _high_and_low(value: Value) -> tuple[Any, Any]:
    """Return a value's `parts`. A value that has none is all low part."""
    if value.parts is None:
        return float_constant(0), value.number
    return value.parts


def _divide(a: Any, b: Any) -> Any:
    """Divide as NumPy does, giving an infinity or NaN where engines would give null or fail."""
    return nw.when(b == 0).then(a * float_constant(math.inf)).otherwise(a / b)


def _log1p(x: Any) -> Any:
    """Return log(1 + x), which near 0 is found as ``x - x^2 / 2``."""
    series = x - x * x * float_constant(0.5)
    return nw.when(x.abs() < _TINY).then(series).otherwise((x + float_constant(1)).log())


def _elementwise(function: Callable[[Any], Any]) -> _Rule:
    """Make the rule for a function of one number."""

    def rule(value: Value) -> Value:
        if value.is_boolean:  # NumPy would work in half precision, and pandas negates it as "not".
            raise TypeError
        return Value(function(value.number))

    return rule


def _cap(is_beyond: Callable[[Any, Any], Any]) -> _Rule:
    """Make a rule that gives b where a is beyond b, a elsewhere, and null if either is missing."""

    def rule(a: Value, b: Value) -> Value:
        beyond = is_beyond(a.known, b.known)
        within_cap = nw.when(~beyond).then(a.number)
        capped = nw.when(beyond).then(b.number).otherwise(within_cap)
        return Value(capped, is_boolean=a.is_boolean and b.is_boolean, may_be_nan=False)

    return rule


_minimum = _cap(operator.gt)
_maximum = _cap(operator.lt)
_absolute = _elementwise(lambda x: x.abs())


def _clip(value: Value, lower: Value | None = None, upper: Value | None = None) -> Value:
    """Translate pandas' ``clip``, for which a missing limit is no limit."""
    if lower is not None:
        value = _maximum(value, _fillna(lower, constant_value(-math.inf)))
    if upper is not None:
        value = _minimum(value, _fillna(upper, constant_value(math.inf)))
    return value


def _numpy_clip(value: Value, a_min: Value | None = None, a_max: Value | None = None) -> Value:
    return _clip(value, a_min, a_max)


def _where(condition: Value, a: Value, b: Value) -> Value:
    """Translate `np.where`, for which a missing condition counts as true."""
    chosen = nw.when(condition.number == 0).then(b.number).otherwise(a.number)
    return Value(
        chosen, is_boolean=a.is_boolean and b.is_boolean, may_be_nan=a.may_be_nan or b.may_be_nan
    )


def _fillna(original: Value, value: Value) -> Value:
    filled = nw.coalesce(original.known, value.number)
    return Value(filled, is_boolean=original.is_boolean, may_be_nan=value.may_be_nan)


def _nan_to_num(
    value: Value,
    copy: Value | None = None,
    nan: Value | None = None,
    posinf: Value | None = None,
    neginf: Value | None = None,
) -> Value:
    """Translate `np.nan_to_num`, which also puts a number in place of each infinity."""
    filled = _fillna(value, nan or constant_value(0))
    if value.is_boolean:
        return filled
    if_positive = posinf or constant_value(sys.float_info.max)
    if_negative = neginf or constant_value(-sys.float_info.max)
    number = filled.number
    for infinity, replacement in ((math.inf, if_positive), (-math.inf, if_negative)):
        is_infinite = value.number == float_constant(infinity)
        number = nw.when(is_infinite).then(replacement.number).otherwise(number)
    may_be_nan = filled.may_be_nan or if_positive.may_be_nan or if_negative.may_be_nan
    return Value(number, may_be_nan=may_be_nan)


def _is_missing(value: Value) -> Value:
    return _boolean(value.known.is_null())


def _is_known(value: Value) -> Value:
    return _boolean(~value.known.is_null())


def _unchanged(value: Value) -> Value:
    return value


def _as_float(value: Value) -> Value:
    return Value(value.number, is_boolean=False, may_be_nan=value.may_be_nan)


def _as_integer(value: Value) -> Value:
    """Translate ``astype(int)`` of a Boolean. Cutting off a fraction has no translation."""
    if not value.is_boolean:
        raise TypeError
    return _as_float(value)


#: The rule for each operator, by the class of its syntax node.
_OPERATORS: dict[type, _Rule] = {
    ast.Add: _arithmetic(operator.add, on_booleans=operator.or_),
    ast.Sub: _arithmetic(operator.sub),
    ast.Mult: _arithmetic(operator.mul, on_booleans=operator.and_),
    ast.Div: _arithmetic(_divide),
    ast.Pow: _arithmetic(operator.pow),
    ast.USub: _elementwise(lambda x: x * float_constant(-1)),
    ast.UAdd: _unchanged,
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
#: The rule for each function, by the function itself, so that the user may import it by any name.
_FUNCTIONS: dict[Any, _Rule] = {
    patsy.builtins.I: _unchanged,
    abs: _absolute,
    np.abs: _absolute,
    np.log: _elementwise(lambda x: x.log()),
    np.log2: _elementwise(lambda x: x.log(2)),
    np.log10: _elementwise(lambda x: x.log(10)),
    np.log1p: _elementwise(_log1p),
    np.exp: _elementwise(lambda x: x.exp()),
    np.sqrt: _elementwise(lambda x: x.sqrt()),
    np.square: _elementwise(lambda x: x * x),
    np.power: _OPERATORS[ast.Pow],
    np.minimum: _minimum,
    np.maximum: _maximum,
    np.clip: _numpy_clip,
    np.where: _where,
    np.isnan: _is_missing,
    np.nan_to_num: _nan_to_num,
}
#: The rule for each method of a pandas Series, by name.
_METHODS: dict[str, _Rule] = {
    "abs": _absolute,
    "clip": _clip,
    "fillna": _fillna,
    "isna": _is_missing,
    "isnull": _is_missing,
    "notna": _is_known,
    "notnull": _is_known,
}
#: The rule for `astype`, by ``str()`` of its argument, which may be a type or a type's name.
_CASTS: dict[str, _Rule] = {
    "float": _as_float,
    str(float): _as_float,
    "int": _as_integer,
    str(int): _as_integer,
}

_PLAIN_OPERATORS = (
    ast.Add,
    ast.Sub,
    ast.Mult,
    ast.Pow,
    ast.USub,
    ast.Invert,
    ast.BitAnd,
    ast.BitOr,
)
#: How often a rule writes an argument, with Narwhals' own copies, if not about `USUAL_COPIES`.
#: A figure that is too low only makes the query larger, but 1 must be true on every engine.
_COPIES: dict[_Rule, int] = {
    **{_OPERATORS[node_type]: 1 for node_type in _PLAIN_OPERATORS},
    **dict.fromkeys([_unchanged, _absolute, _where, _as_float, _as_integer], 1),
    **dict.fromkeys([_minimum, _maximum, _nan_to_num], 5),
    _FUNCTIONS[np.log1p]: 7,
    **dict.fromkeys([_clip, _numpy_clip], 15),
}
