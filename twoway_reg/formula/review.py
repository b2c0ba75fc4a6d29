"""Rewrite an outcome, for the messages that say it reads totals where events may be meant.

The new code keeps the user's own text, apart from the parts that `suspects` finds.
"""

from __future__ import annotations

import ast
from collections.abc import Collection
from functools import cached_property

from .factors import Factor
from .suspects import CAUSES, find_suspects
from .syntax import compares_with_itself, function_name, multiplied, without_cast
from .term_tree import KEEP_TOTALS, Kinds, TermTree


class Review:
    """Judges and rewrites one outcome. `data.uses.TermReview` says what each method returns."""

    def __init__(self, factor: Factor) -> None:
        self._factor = factor

    def misreading(self, kinds: Kinds) -> str | None:
        causes = [suspect.cause for suspect in find_suspects(TermTree(self._factor, kinds))]
        return min(causes, key=CAUSES.index, default=None)

    def rewritten(self, kinds: Kinds, with_nulls: Collection[str] = ()) -> str:
        term = TermTree(self._factor, kinds)
        widened = {_widened(term, suspect.node) for suspect in find_suspects(term)}
        replaced = {}
        for node in widened:
            _, *around = term.enclosing(node)
            if widened.isdisjoint(around):
                replaced[node] = _as_event_term(term, node)
        for node in term.bare(term.root):
            if term.column_at(node) in with_nulls and widened.isdisjoint(term.enclosing(node)):
                replaced[node] = f"sum_of({term.text(node)})"
        return self._factor.as_written(term.text(term.root, replaced))

    def of_totals(self, kinds: Kinds) -> str:
        term = TermTree(self._factor, kinds)
        conditions = term.conditions_within(term.root)
        replaced = {}
        for node in term.bare(term.root):
            total = f"sum_of({term.text(node)})"
            replaced[node] = f"({total} != 0)" if node in conditions else total
        return self._factor.as_written(term.text(term.root, replaced))

    def by_event(self, kinds: Kinds) -> str | None:
        term = TermTree(self._factor, kinds)
        if self._factor.event_terms or not term.bare(term.root):
            return None
        return _as_event_term(term, term.root)

    @cached_property
    def is_total(self) -> bool:
        term = TermTree(self._factor, {})
        return term.is_sum(term.root)


def _widened(term: TermTree, node: ast.expr) -> ast.expr:
    """A suspect, with whatever around it must be read for the same event.

    That is a condition which it is part of, a choice that it makes, or a product.
    """
    _, *around = term.enclosing(node)
    for outer in around:
        if isinstance(outer, ast.Attribute | ast.List | ast.Tuple):
            continue
        if not isinstance(outer, ast.expr) or not term.reads_only(outer):
            break
        is_wrapper = isinstance(outer, ast.Call) and function_name(outer) in KEEP_TOTALS
        is_tested = node in term.conditions_in(term.spelt(outer))
        if not (is_wrapper or is_tested or term.is_one_less(outer) or node in multiplied(outer)):
            break
        node = outer
    return node


def _as_event_term(term: TermTree, node: ast.expr) -> str:
    """Write a node as the call of ``sum_of`` or ``count`` that reads it for each event."""
    node = _unwrapped(term, node)
    if term.is_condition(node):
        return f"count(where={_for_events(term, node)})"
    if isinstance(node, ast.BinOp) and term.is_one_less(node):
        flag = without_cast(node.right)
        if term.is_bare(flag) and term.kind(flag) == "boolean":
            return f"count(where=~{term.text(flag)})"
        if term.is_bare(flag) and term.kind(flag) == "flag":
            return f"count(where={term.text(flag)} == 0)"

    choice = term.choice(node)
    is_where = isinstance(node, ast.Call) and function_name(node) == "where"
    if choice is not None and is_where and len(choice.values) == 2:
        value, otherwise = choice.values
        if term.number(otherwise) == 0:
            where = _for_events(term, choice.tests[0], is_condition=True)
            if term.number(value) == 1:
                return f"count(where={where})"
            return f"sum_of({_for_events(term, value)}, where={where})"
    return f"sum_of({_for_events(term, node)})"


def _for_events(term: TermTree, node: ast.expr, is_condition: bool = False) -> str:
    """Write a node for use inside an event term, where a number is not a condition."""
    conditions = term.conditions_within(node)
    if is_condition:
        conditions.append(node)
    replaced: dict[ast.expr, str] = {}
    for part in ast.walk(node):
        if isinstance(part, ast.Compare) and compares_with_itself(part):
            method = "isna" if isinstance(part.ops[0], ast.NotEq) else "notna"
            replaced[part] = f"{term.text(part.left)}.{method}()"
    for part in conditions:
        # A column that is cast or filled, as in paid.fillna(0), may be a number by then.
        is_boolean = term.is_bare(part) and term.kind(part) == "boolean"
        if term.kind(part) is not None and not is_boolean:
            test = f"{term.text(part)} != 0"
            replaced[part] = test if part is node else f"({test})"
    return term.text(node, replaced)


def _unwrapped(term: TermTree, node: ast.expr) -> ast.expr:
    """Take off any ``I()`` around a node, and any ``astype`` around a condition."""
    while isinstance(node, ast.Call) and term.operands(node):
        inner = term.operands(node)[0]
        is_cast = function_name(node) == "astype" and term.is_condition(inner)
        if function_name(node) != "I" and not is_cast:
            break
        node = inner
    return node
