"""Find the parts of an outcome that were probably meant for each event.

A bare column, as `term_tree` defines it, suits ``np.log1p(spend)`` and ``I(spend > 0)``. It does
not suit ``I(code == 2)``, which would test the sum of a pair's codes. Such a part is a *suspect*.
This is a guess, which chooses among messages and never changes a figure.
"""

from __future__ import annotations

import ast
from typing import NamedTuple

from ..data.uses import LARGEST_CODE
from .syntax import (
    NULL_TESTS,
    compares_with_itself,
    function_name,
    multiplied,
    name_of,
    takes_labels,
)
from .term_tree import CONDITIONS, TermTree

#: What can make a part a suspect, with the gravest first.
CAUSES = ("inverse", "null test", "test", "product")

#: Further functions that match a value with a list of codes, or pick by a code.
_MATCHERS = {"in1d", "isclose", "replace", "choose", "take"}
#: The comparisons that ask whether a pair has any of something, and whether it has none.
_ANY = ((ast.NotEq, 0), (ast.Gt, 0), (ast.GtE, 1))
_NONE = ((ast.Eq, 0), (ast.LtE, 0), (ast.Lt, 1))


class Suspect(NamedTuple):
    node: ast.expr
    #: One of `CAUSES`.
    cause: str


def find_suspects(term: TermTree) -> list[Suspect]:
    """Return the suspects of an outcome, with outer ones before those within them."""
    suspects = []
    for node in ast.walk(term.root):
        if not isinstance(node, ast.expr):
            continue
        if _is_inverse(term, node):
            suspects.append(Suspect(node, "inverse"))
        elif _is_null_test(term, node):
            suspects.append(Suspect(node, "null test"))
        elif _is_test(term, term.spelt(node)):
            suspects.append(Suspect(node, "test"))
        elif _is_product(term, node):
            suspects.append(Suspect(node, "product"))
    return suspects


def _is_inverse(term: TermTree, node: ast.expr) -> bool:
    """Whether a node is like ``~paid``, which on a total would turn over the bits of a number."""
    if isinstance(node, ast.Call) and function_name(node) == "logical_not":
        return False
    node = term.spelt(node)
    if not (isinstance(node, ast.UnaryOp) and isinstance(node.op, ast.Invert)):
        return False
    return term.is_bare(node.operand)


def _is_null_test(term: TermTree, node: ast.expr) -> bool:
    """Whether a node is like ``y.isna()``, other than to put 0 for ``y`` in ``np.where``."""
    calls_test = isinstance(node, ast.Call) and function_name(node) in NULL_TESTS
    if not (calls_test or (isinstance(node, ast.Compare) and compares_with_itself(node))):
        return False
    columns = term.bare_columns(node)
    for outer in term.enclosing(node):
        choice = term.choice(outer)
        if choice is None or any(term.number(value) for value in choice.values):
            continue
        if columns <= term.columns_in(choice.values):
            return False
    return bool(columns)


def _is_product(term: TermTree, node: ast.expr) -> bool:
    """Whether a node multiplies different bare columns."""
    operands = [operand for operand in multiplied(node) if term.bare(operand)]
    return len(operands) > 1 and len(term.columns_in(operands)) > 1


def _is_test(term: TermTree, node: ast.expr) -> bool:
    """Whether a node reads a bare column as a flag, as a code, or to choose another column."""
    if any(term.kind(condition) for condition in term.conditions_in(node)):
        return True
    if isinstance(node, ast.Compare):
        return _compares_a_code(term, node)
    if isinstance(node, ast.Subscript):
        return term.kind(node.slice) is not None
    if isinstance(node, ast.Call):
        return _call_reads_a_code(term, node)
    if not isinstance(node, ast.BinOp):
        return False
    if isinstance(node.op, ast.Add | ast.Sub):
        return _is_complement(term, node)
    if isinstance(node.op, ast.Mod):
        return term.kind(node.left) is not None
    # The two comparisons that .between stands for are not in the tree, and are met only here.
    for side in (node.left, node.right):
        is_from_between = isinstance(side, ast.Compare) and side not in term.parents
        if is_from_between and _is_test(term, side):
            return True
    return False


def _compares_a_code(term: TermTree, node: ast.Compare) -> bool:
    """Whether a comparison asks more of a bare column than if there is any, or how much."""
    if not term.bare(node) or compares_with_itself(node):
        return False
    if term.reads_labels(node):
        return True
    comparison = type(node.ops[0])
    kind = term.kind(node.left)
    number = term.number(node.comparators[0])
    if (comparison, number) in _ANY:
        return False
    if (comparison, number) in _NONE:
        return kind in ("boolean", "flag", "code")
    if kind == "ones":  # Its total is the number of events.
        return False
    if kind in ("boolean", "flag") and number is not None and number > 1:
        return False  # No one event has such a value, so the total is meant.
    if comparison in (ast.Eq, ast.NotEq):
        return True
    return kind in ("code", "rating") and number is not None and 1 <= number <= LARGEST_CODE


def _is_complement(term: TermTree, node: ast.BinOp) -> bool:
    """Whether a sum is ``1 - x`` or, for a flag, like ``100 - 100*paid`` or ``-paid + 1``."""
    if term.is_one_less(node) and term.kind(node.right):
        return True
    for constant, part in ((node.left, node.right), (node.right, node.left)):
        is_negated = isinstance(part, ast.UnaryOp) and isinstance(part.op, ast.USub)
        subtracts = isinstance(node.op, ast.Sub) or is_negated
        if subtracts and term.number(constant) and term.is_sum(part):
            kinds = {term.kinds[name] for name in term.bare_columns(part)}
            return kinds in ({"boolean"}, {"flag"})
    return False


def _call_reads_a_code(term: TermTree, call: ast.Call) -> bool:
    """Whether a call chooses by one column among others, or looks a bare column up."""
    choice = term.choice(call)
    if choice is not None:
        chosen = term.columns_in(choice.values)
        return bool(chosen) and not term.columns_in(choice.tests) <= chosen

    function = function_name(call)
    operands = term.operands(call)
    if function in CONDITIONS and term.reads_labels(call):
        return True
    if function in ("fillna", "rsub") and len(operands) == 2:
        column, constant = operands
        return bool(term.kind(column) and term.number(constant))
    if function == "map" and _is_given_a_function(term, call):
        return False
    looks_up = takes_labels(call) or function in _MATCHERS
    return looks_up and bool(term.columns_in(operands))


def _is_given_a_function(term: TermTree, call: ast.Call) -> bool:
    """Whether a call is like ``y.map(np.log1p)``."""
    for argument in call.args:
        if isinstance(argument, ast.Lambda | ast.Attribute):
            return True
        if callable(term.factor.namespace.get(name_of(argument) or "")):
            return True
    return False
