"""Find the parts of an outcome that were probably meant for each event, and rewrite them.

A *bare* column is one of the events' columns that stands outside ``sum_of`` and ``count``. It means
the pair's total, which suits ``np.log1p(spend)`` and ``I(spend > 0)``. It does not suit
``I(code == 2)``, which would test the sum of a pair's codes. Such a part is a *suspect*.

The syntax alone cannot tell all suspects, so each method is given the *kinds* of the outcome's bare
columns, which `data.request.TermReview` defines. Everything here is a guess. It chooses among
messages, and never changes a figure.
"""

from __future__ import annotations

import ast
import numbers
from collections.abc import Collection, Iterator, Mapping
from functools import cached_property
from typing import Any, NamedTuple

from ..data.request import LARGEST_CODE
from .event_terms import operands_of, spelt_with_operators
from .parsing import Factor
from .syntax import (
    CHOOSERS,
    NULL_TESTS,
    compares_with_itself,
    function_name,
    multiplied,
    name_of,
    source_of,
    takes_labels,
    without_cast,
)

Kinds = Mapping[str, str]

#: Further functions that match a value with a list of codes, or pick by a code.
_MATCHERS = {"in1d", "isclose", "replace", "choose", "take"}
#: Functions and methods that give a condition, and are not spelt with an operator.
_CONDITIONS = {"isin", "in1d", "isclose", "startswith", "endswith", "contains", *NULL_TESTS}
#: Functions and methods that keep a sum over events one, if any other argument is 0 or a type.
_KEEP_TOTALS = {"I", "astype", "fillna", "nan_to_num"}
#: The causes of a misreading, with the gravest first.
_CAUSES = ("inverse", "null test", "test", "product")


class _Suspect(NamedTuple):
    node: ast.expr
    #: One of `_CAUSES`.
    cause: str


class _Choice(NamedTuple):
    """The arguments of a function such as ``np.where``."""

    tests: list[ast.expr]
    values: list[ast.expr]


class Review:
    """Judges and rewrites one outcome. `data.request.TermReview` says what each method returns."""

    def __init__(self, factor: Factor) -> None:
        self._factor = factor
        self._tree = factor.syntax.tree
        self._column_names = factor.column_names

    def misreading(self, kinds: Kinds) -> str | None:
        causes = {suspect.cause for suspect in self._suspects(kinds)}
        return next((cause for cause in _CAUSES if cause in causes), None)

    def rewritten(self, kinds: Kinds, with_nulls: Collection[str] = ()) -> str:
        widened = [self._widened(suspect.node, kinds) for suspect in self._suspects(kinds)]
        replaced = {node: self._as_event_term(node, kinds) for node in self._outermost(widened)}
        for node in self._bare(self._tree, kinds):
            is_replaced = any(outer in replaced for outer in self._enclosing(node))
            if self._column_at(node) in with_nulls and not is_replaced:
                replaced[node] = f"sum_of({self._text(node)})"
        return self._factor.as_written(self._text(self._tree, replaced))

    def of_totals(self, kinds: Kinds) -> str:
        conditions = self._conditions_within(self._tree)
        replaced = {}
        for node in self._bare(self._tree, kinds):
            total = f"sum_of({self._text(node)})"
            replaced[node] = f"({total} != 0)" if node in conditions else total
        return self._factor.as_written(self._text(self._tree, replaced))

    def by_event(self, kinds: Kinds) -> str | None:
        if self._factor.event_terms or not self._bare(self._tree, kinds):
            return None
        return self._as_event_term(self._tree, kinds)

    @cached_property
    def is_total(self) -> bool:
        waiting = [self._tree]
        while waiting:
            node = waiting.pop()
            if self._column_at(node) is None:
                parts = self._summed_parts(node)
                if not parts:
                    return False
                waiting += parts
        return True

    def _summed_parts(self, node: ast.expr) -> list[ast.expr]:
        """The parts of which a node is a weighted sum, or none if it is anything else."""
        if isinstance(node, ast.UnaryOp) and isinstance(node.op, ast.USub | ast.UAdd):
            return [node.operand]
        if isinstance(node, ast.BinOp):
            if isinstance(node.op, ast.Add | ast.Sub):
                return [node.left, node.right]
            if isinstance(node.op, ast.Mult | ast.Div) and not self._reads_a_column(node.right):
                return [node.left]
            if isinstance(node.op, ast.Mult) and not self._reads_a_column(node.left):
                return [node.right]
        if isinstance(node, ast.Call) and function_name(node) in _KEEP_TOTALS:
            operands = self._operands(node)
            if not any(
                self._number(other) or "bool" in self._text(other) for other in operands[1:]
            ):
                return operands[:1]
        return []

    # Finding the suspects.

    def _suspects(self, kinds: Kinds) -> list[_Suspect]:
        suspects = []
        for node in ast.walk(self._tree):
            if isinstance(node, ast.expr):
                cause = self._cause(node, kinds)
                if cause is not None:
                    suspects.append(_Suspect(node, cause))
        return suspects

    def _cause(self, written: ast.expr, kinds: Kinds) -> str | None:
        """Say why a node seems to be meant for each event, or return None if it does not."""
        node = spelt_with_operators(written, self._reads_a_column)
        is_inverse = isinstance(written, ast.UnaryOp) and isinstance(written.op, ast.Invert)
        if is_inverse and self._column_at(self._conditions_in(written)[0]) in kinds:
            return "inverse"
        if self._is_null_test(written, kinds):
            return "null test"
        if self._is_test(node, kinds):
            return "test"
        factors = [set(self._bare_columns(operand, kinds)) for operand in multiplied(written)]
        factors = [columns for columns in factors if columns]
        if len(factors) > 1 and len(set().union(*factors)) > 1:
            return "product"
        return None

    def _is_null_test(self, node: ast.expr, kinds: Kinds) -> bool:
        """Whether a node is like ``y.isna()``, other than to guard ``y`` in ``np.where``."""
        calls_test = isinstance(node, ast.Call) and function_name(node) in NULL_TESTS
        if not (calls_test or (isinstance(node, ast.Compare) and compares_with_itself(node))):
            return False
        columns = self._bare_columns(node, kinds)
        for outer in self._enclosing(node):
            choice = self._choice(outer)
            if choice is not None and columns <= self._columns_in(choice.values, kinds):
                return False
        return bool(columns)

    def _is_test(self, node: ast.expr, kinds: Kinds) -> bool:
        """Whether a node reads a bare column as a flag, as a code, or to choose another column."""
        if any(self._column_at(without_cast(part)) in kinds for part in self._conditions_in(node)):
            return True
        if isinstance(node, ast.Compare):
            return self._is_test_of_a_code(node, kinds)
        if isinstance(node, ast.BinOp) and isinstance(node.op, ast.BitAnd):  # As from .between.
            sides = [side for side in (node.left, node.right) if isinstance(side, ast.Compare)]
            return any(
                side not in self._parents and self._is_test_of_a_code(side, kinds) for side in sides
            )
        if isinstance(node, ast.BinOp) and isinstance(node.op, ast.Sub):
            return self._number(node.left) == 1 and self._kind(node.right, kinds) is not None
        if isinstance(node, ast.BinOp) and isinstance(node.op, ast.Mod):
            return self._kind(node.left, kinds) is not None
        if isinstance(node, ast.Subscript):
            return self._kind(node.slice, kinds) is not None
        if not isinstance(node, ast.Call):
            return False

        choice = self._choice(node)
        if choice is not None:
            chosen = self._columns_in(choice.values, kinds)
            return bool(chosen) and not self._columns_in(choice.tests, kinds) <= chosen
        operands = self._operands(node)
        if function_name(node) in _CONDITIONS and self._reads_labels(node, kinds):
            return True
        if function_name(node) == "fillna" and len(operands) == 2:
            return self._kind(operands[0], kinds) is not None and bool(self._number(operands[1]))
        matches = takes_labels(node) or function_name(node) in _MATCHERS
        maps_a_function = function_name(node) == "map" and self._calls_back(node)
        return matches and not maps_a_function and bool(self._columns_in(operands, kinds))

    def _is_test_of_a_code(self, node: ast.Compare, kinds: Kinds) -> bool:
        """Whether a comparison asks more of a bare column than if there is any, or how much."""
        if not self._bare_columns(node, kinds) or compares_with_itself(node):
            return False
        if self._reads_labels(node, kinds):
            return True
        comparison = type(node.ops[0])
        kind = self._kind(node.left, kinds)
        number = self._number(node.comparators[0])
        if (comparison, number) in ((ast.NotEq, 0), (ast.Gt, 0), (ast.GtE, 1)):
            return False
        if (comparison, number) in ((ast.Eq, 0), (ast.LtE, 0), (ast.Lt, 1)):
            return kind in ("boolean", "flag", "code")
        if kind in ("boolean", "flag") and number is not None and number > 1:
            return False  # No one event has such a value, so the total is meant.
        if comparison in (ast.Eq, ast.NotEq):
            return True
        return kind == "code" and number is not None and 1 <= number <= LARGEST_CODE

    def _conditions_in(self, node: ast.expr) -> list[ast.expr]:
        """The parts of a node that must be true or false."""
        if isinstance(node, ast.UnaryOp) and isinstance(node.op, ast.Invert):
            return [node.operand]
        if isinstance(node, ast.BinOp) and isinstance(node.op, ast.BitAnd | ast.BitOr | ast.BitXor):
            return [node.left, node.right]
        choice = self._choice(node)
        return [] if choice is None else choice.tests

    def _conditions_within(self, node: ast.expr) -> list[ast.expr]:
        """The same at any depth."""
        conditions = []
        for part in ast.walk(node):
            if isinstance(part, ast.expr):
                conditions += self._conditions_in(spelt_with_operators(part, self._reads_a_column))
        return conditions

    def _choice(self, node: ast.AST) -> _Choice | None:
        """Read ``np.where(test, a, b)``, ``np.select(tests, values)`` or ``a.where(test, b)``."""
        if not (isinstance(node, ast.Call) and function_name(node) in CHOOSERS and node.args):
            return None
        test = node.args[0]
        tests = test.elts if isinstance(test, ast.List | ast.Tuple) else [test]
        values = [operand for operand in self._operands(node) if operand is not test]
        return _Choice(tests, values + [keyword.value for keyword in node.keywords])

    def _calls_back(self, call: ast.Call) -> bool:
        """Whether a call is given a function, as in ``y.map(np.log1p)``."""
        for argument in call.args:
            if isinstance(argument, ast.Lambda | ast.Attribute):
                return True
            if callable(self._factor.namespace.get(name_of(argument) or "")):
                return True
        return False

    # Rewriting them.

    def _widened(self, node: ast.expr, kinds: Kinds) -> ast.expr:
        """The suspect with whatever around it must be read for the same event.

        That is a condition which it is part of, a choice that it makes, or a product.
        """
        for outer in self._enclosing(node):
            if outer is node or isinstance(outer, ast.Attribute | ast.List | ast.Tuple):
                continue
            if not isinstance(outer, ast.expr) or not self._reads_only(outer, kinds):
                break
            plain = spelt_with_operators(outer, self._reads_a_column)
            is_wrapper = isinstance(outer, ast.Call) and function_name(outer) in _KEEP_TOTALS
            is_complement = (
                isinstance(outer, ast.BinOp)
                and isinstance(outer.op, ast.Sub)
                and self._number(outer.left) == 1
            )
            is_tested = node in self._conditions_in(plain)
            if not (is_wrapper or is_complement or is_tested or node in multiplied(outer)):
                break
            node = outer
        return node

    def _as_event_term(self, node: ast.expr, kinds: Kinds) -> str:
        """Write a node as the call of ``sum_of`` or ``count`` that reads it for each event."""
        node = self._unwrapped(node)
        if self._is_condition(node):
            return f"count(where={self._for_events(node, kinds)})"
        if isinstance(node, ast.BinOp) and isinstance(node.op, ast.Sub):
            flag = without_cast(node.right)
            kind = self._kind(flag, kinds)
            if self._number(node.left) == 1 and kind == "boolean":
                return f"count(where=~{self._text(flag)})"
            if self._number(node.left) == 1 and kind == "flag":
                return f"count(where={self._text(flag)} == 0)"

        choice = self._choice(node)
        is_where = isinstance(node, ast.Call) and function_name(node) == "where"
        if choice is not None and is_where and len(choice.values) == 2:
            value, otherwise = choice.values
            if self._number(otherwise) == 0:
                where = self._for_events(choice.tests[0], kinds, is_condition=True)
                if self._number(value) == 1:
                    return f"count(where={where})"
                return f"sum_of({self._for_events(value, kinds)}, where={where})"
        return f"sum_of({self._for_events(node, kinds)})"

    def _for_events(self, node: ast.expr, kinds: Kinds, is_condition: bool = False) -> str:
        """Write a node for use inside an event term, where a number is not a condition."""
        conditions = self._conditions_within(node)
        if is_condition:
            conditions.append(node)
        replaced: dict[ast.expr, str] = {}
        for part in ast.walk(node):
            if isinstance(part, ast.Compare) and compares_with_itself(part):
                method = "isna" if isinstance(part.ops[0], ast.NotEq) else "notna"
                replaced[part] = f"{self._text(part.left)}.{method}()"
        for part in conditions:
            column = self._column_at(part) or ""
            if column in kinds and kinds[column] != "boolean":
                test = f"{self._text(part)} != 0"
                replaced[part] = test if part is node else f"({test})"
        return self._text(node, replaced)

    def _unwrapped(self, node: ast.expr) -> ast.expr:
        """Take off any ``I()`` around a node, and any ``astype`` around a condition."""
        while isinstance(node, ast.Call) and self._operands(node):
            inner = self._operands(node)[0]
            is_cast = function_name(node) == "astype" and self._is_condition(inner)
            if function_name(node) != "I" and not is_cast:
                break
            node = inner
        return node

    def _is_condition(self, node: ast.expr) -> bool:
        node = spelt_with_operators(node, self._reads_a_column)
        if isinstance(node, ast.Call):
            return function_name(node) in _CONDITIONS
        return isinstance(node, ast.Compare) or bool(self._conditions_in(node))

    def _outermost(self, nodes: list[ast.expr]) -> list[ast.expr]:
        """Those of some nodes that lie within none of the others."""
        distinct = dict.fromkeys(nodes)
        return [
            node
            for node in distinct
            if not any(outer is not node and outer in distinct for outer in self._enclosing(node))
        ]

    # Reading the tree.

    @cached_property
    def _parents(self) -> dict[ast.AST, ast.AST]:
        parents: dict[ast.AST, ast.AST] = {}
        for node in ast.walk(self._tree):
            parents |= dict.fromkeys(ast.iter_child_nodes(node), node)
        return parents

    def _enclosing(self, node: ast.AST) -> Iterator[ast.AST]:
        """Yield a node, and then each node around it."""
        yield node
        while node in self._parents:
            node = self._parents[node]
            yield node

    def _text(self, node: ast.expr, replaced: Mapping[Any, str] | None = None) -> str:
        return source_of(self._factor.pair_code, node, replaced)

    def _column_at(self, node: ast.AST | None) -> str | None:
        """The column or event term that a node stands for, or None."""
        return self._column_names.get(name_of(node) or "")

    def _kind(self, node: ast.expr, kinds: Kinds) -> str | None:
        """The kind of the bare column that a node is, perhaps with a cast; or None."""
        return kinds.get(self._column_at(without_cast(node)) or "")

    def _bare(self, node: ast.AST, kinds: Kinds) -> list[ast.expr]:
        """The nodes of the bare columns within a node."""
        parts = [part for part in ast.walk(node) if isinstance(part, ast.expr)]
        return [part for part in parts if self._column_at(part) in kinds]

    def _bare_columns(self, node: ast.AST, kinds: Kinds) -> set[str | None]:
        return {self._column_at(part) for part in self._bare(node, kinds)}

    def _columns_in(self, nodes: list[ast.expr], kinds: Kinds) -> set[str | None]:
        return set().union(*(self._bare_columns(node, kinds) for node in nodes))

    def _reads_a_column(self, node: ast.AST) -> bool:
        return any(self._column_at(part) for part in ast.walk(node))

    def _reads_only(self, node: ast.AST, kinds: Kinds) -> bool:
        """Whether a node reads no event term and no roster's column."""
        return all(self._column_at(part) in (None, *kinds) for part in ast.walk(node))

    def _reads_labels(self, node: ast.AST, kinds: Kinds) -> bool:
        return any(kinds[name or ""] == "label" for name in self._bare_columns(node, kinds))

    def _operands(self, call: ast.Call) -> list[ast.expr]:
        return operands_of(call, self._reads_a_column)

    def _number(self, node: ast.expr) -> Any:
        """The number that a literal or one of the user's variables holds, or None."""
        value = None
        if isinstance(node, ast.Constant):
            value = node.value
        elif isinstance(node, ast.Name):
            value = self._factor.namespace.get(node.id)
        return value if isinstance(value, numbers.Real) else None
