"""Whether an event term gives each event a value from that event alone.

``np.minimum(spend, 50)`` does. ``spend > spend.median()`` does not, so its values depend on
the window. Only what is listed here is trusted, and a function of the user's never is.
"""

from __future__ import annotations

import ast

import numpy as np
import pandas as pd

from .event_terms import EventTerm

#: pandas' groups of methods for times and for text, nearly all of which work row by row.
_ACCESSORS = ("dt", "str")
_ACROSS_ROWS = ("cat", "freq")
_METHODS = (
    *_ACCESSORS,
    *("isin", "between", "isna", "notna", "isnull", "notnull", "fillna"),
    *("abs", "astype", "clip", "round", "where", "mask"),
)
#: Beside NumPy's ufuncs.
_FUNCTIONS = (abs, np.where, np.clip, np.round, np.nan_to_num, pd.isna, pd.notna)


def is_row_by_row(term: EventTerm) -> bool:
    """Whether every part of a term is known to read each event alone."""
    for root in (term.value, term.where):
        parts = [] if root is None else ast.walk(root)
        for part in parts:
            is_plain = term.column_at(part) or term.is_constant(part)
            if not (is_plain or _keeps_rows_apart(term, part)):
                return False
    return True


def _keeps_rows_apart(term: EventTerm, node: ast.AST) -> bool:
    """Judge one node that reads a column, without looking at its operands."""
    if isinstance(node, ast.BinOp):
        return not isinstance(node.op, ast.MatMult)
    if isinstance(node, ast.Attribute):
        owner = node.value
        if isinstance(owner, ast.Attribute) and owner.attr in _ACCESSORS:
            return node.attr not in _ACROSS_ROWS
        return node.attr in _METHODS
    if isinstance(node, ast.Call):
        return _is_call_by_row(term, node)
    return isinstance(node, ast.UnaryOp | ast.Compare | ast.keyword)


def _is_call_by_row(term: EventTerm, call: ast.Call) -> bool:
    if term.is_constant(call.func):
        function = term.run(call.func)
        is_ufunc = isinstance(function, np.ufunc) and function.signature is None
        return is_ufunc or any(function is known for known in _FUNCTIONS)
    # It is a method, whose name is judged as an attribute. Two kinds of argument reach other rows.
    if isinstance(call.func, ast.Attribute) and call.func.attr == "isin":
        return all(map(term.is_constant, [*call.args, *call.keywords]))
    return all(keyword.arg != "method" for keyword in call.keywords)
