"""Questions about the syntax tree of one outcome, which `suspects` and `review` both ask.

A *bare* column is one of the events' columns that stands outside ``sum_of`` and ``count``, and so
means the pair's total. The *kinds* map each bare column to what it holds, as `data.uses.TermReview`
defines them. Functions are recognized by name only, so the answers are guesses.
"""

from __future__ import annotations

import ast
import numbers
from collections.abc import Iterator, Mapping
from functools import cached_property
from typing import Any, NamedTuple

from .event_terms import operands_of, spelt_with_operators
from .factors import Factor
from .syntax import CHOOSERS, NULL_TESTS, function_name, name_of, source_of, without_cast

Kinds = Mapping[str, str]

#: Functions and methods that give a condition, and are not spelt with an operator.
CONDITIONS = {"isin", "in1d", "isclose", "startswith", "endswith", "contains", *NULL_TESTS}
#: Functions and methods that keep a sum over events one, if any other argument is 0 or a type.
KEEP_TOTALS = {"I", "astype", "fillna", "nan_to_num"}


class Choice(NamedTuple):
    """The arguments of a function such as ``np.where``."""

    tests: list[ast.expr]
    values: list[ast.expr]


class TermTree:
    """The tree of a factor's `pair_code`, with the kinds of its bare columns."""

    def __init__(self, factor: Factor, kinds: Kinds) -> None:
        self.factor = factor
        self.kinds = kinds
        self.root = factor.syntax.tree
        self._column_names = factor.column_names

    def spelt(self, node: ast.expr) -> ast.expr:
        """A condition in its one spelling, such as ``x == 2`` for ``x.eq(2)``."""
        return spelt_with_operators(node, self.reads_a_column)

    @cached_property
    def parents(self) -> dict[ast.AST, ast.AST]:
        parents: dict[ast.AST, ast.AST] = {}
        for node in ast.walk(self.root):
            parents |= dict.fromkeys(ast.iter_child_nodes(node), node)
        return parents

    def enclosing(self, node: ast.AST) -> Iterator[ast.AST]:
        """Yield a node, and then each node around it."""
        yield node
        while node in self.parents:
            node = self.parents[node]
            yield node

    def text(self, node: ast.expr, replaced: Mapping[Any, str] | None = None) -> str:
        return source_of(self.factor.pair_code, node, replaced)

    def column_at(self, node: ast.AST | None) -> str | None:
        """The column or event term that a node stands for, or None."""
        return self._column_names.get(name_of(node) or "")

    def kind(self, node: ast.expr) -> str | None:
        """The kind of the bare column that a node is, perhaps with a cast; or None."""
        if isinstance(node, ast.Call) and function_name(node) == "nan_to_num" and node.args:
            node = node.args[0]
        return self.kinds.get(self.column_at(without_cast(node)) or "")

    def is_bare(self, node: ast.AST) -> bool:
        """Whether a node is a bare column, with no cast."""
        return self.column_at(node) in self.kinds

    def bare(self, node: ast.AST) -> list[ast.expr]:
        """The nodes of the bare columns within a node."""
        parts = [part for part in ast.walk(node) if isinstance(part, ast.expr)]
        return [part for part in parts if self.is_bare(part)]

    def bare_columns(self, node: ast.AST) -> set[str]:
        return {self.column_at(part) or "" for part in self.bare(node)}

    def columns_in(self, nodes: list[ast.expr]) -> set[str]:
        return set().union(*(self.bare_columns(node) for node in nodes))

    def reads_a_column(self, node: ast.AST) -> bool:
        return any(self.column_at(part) for part in ast.walk(node))

    def reads_only(self, node: ast.AST) -> bool:
        """Whether a node reads no event term and no roster's column."""
        return all(self.column_at(part) in (None, *self.kinds) for part in ast.walk(node))

    def reads_labels(self, node: ast.AST) -> bool:
        return any(self.kinds[name] == "label" for name in self.bare_columns(node))

    def operands(self, call: ast.Call) -> list[ast.expr]:
        return operands_of(call, self.reads_a_column)

    def number(self, node: ast.expr) -> Any:
        """The number that a literal or one of the user's variables holds, or None."""
        value = None
        if isinstance(node, ast.Constant):
            value = node.value
        elif isinstance(node, ast.Name):
            value = self.factor.namespace.get(node.id)
        return value if isinstance(value, numbers.Real) else None

    def conditions_in(self, node: ast.expr) -> list[ast.expr]:
        """The parts of a node that must be true or false."""
        if isinstance(node, ast.UnaryOp) and isinstance(node.op, ast.Invert):
            return [node.operand]
        if isinstance(node, ast.BinOp) and isinstance(node.op, ast.BitAnd | ast.BitOr | ast.BitXor):
            return [node.left, node.right]
        choice = self.choice(node)
        return [] if choice is None else choice.tests

    def conditions_within(self, node: ast.expr) -> list[ast.expr]:
        """The same at any depth."""
        conditions = []
        for part in ast.walk(node):
            if isinstance(part, ast.expr):
                conditions += self.conditions_in(self.spelt(part))
        return conditions

    def choice(self, node: ast.AST) -> Choice | None:
        """Read ``np.where(test, a, b)``, ``np.select(tests, values)`` or ``a.where(test, b)``."""
        if not (isinstance(node, ast.Call) and function_name(node) in CHOOSERS and node.args):
            return None
        test = node.args[0]
        tests = test.elts if isinstance(test, ast.List | ast.Tuple) else [test]
        values = [operand for operand in self.operands(node) if operand is not test]
        return Choice(tests, values + [keyword.value for keyword in node.keywords])

    def is_one_less(self, node: ast.AST) -> bool:
        """Whether a node is ``1 - x``."""
        if not (isinstance(node, ast.BinOp) and isinstance(node.op, ast.Sub)):
            return False
        return bool(self.number(node.left) == 1)

    def is_condition(self, node: ast.expr) -> bool:
        """Whether a node is true or false by its form."""
        node = self.spelt(node)
        if isinstance(node, ast.Call):
            return function_name(node) in CONDITIONS
        return isinstance(node, ast.Compare) or bool(self.conditions_in(node))

    def is_sum(self, root: ast.expr) -> bool:
        """Whether a node is a weighted sum of columns and event terms."""
        waiting = [root]
        while waiting:
            node = waiting.pop()
            if self.column_at(node) is None:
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
            if isinstance(node.op, ast.Mult | ast.Div) and not self.reads_a_column(node.right):
                return [node.left]
            if isinstance(node.op, ast.Mult) and not self.reads_a_column(node.left):
                return [node.right]
        if isinstance(node, ast.Call) and function_name(node) in KEEP_TOTALS:
            operands = self.operands(node)
            if not any(self.number(other) or "bool" in self.text(other) for other in operands[1:]):
                return operands[:1]
        return []
