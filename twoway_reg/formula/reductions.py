"""Refuse an outcome that reduces a whole column to one number, as ``spend.mean()`` does.

Users of SQL and of ``groupby`` write that for a mean or a total in each cell. A reduction within a
larger term, as in ``I(y - y.mean())``, still leaves a value for each pair and is not refused.
"""

from __future__ import annotations

import ast
from collections.abc import Collection, Mapping
from typing import Any

from ..errors import DesignError
from .event_terms import SIGNATURES
from .syntax import function_name, is_users_function, name_of, receiver_of, source_of, syntax_of

_REDUCTIONS = {
    *("mean", "nanmean", "avg", "average", "sum", "nansum", "median", "nanmedian"),
    *("count", "nunique", "min", "max", "std", "var", "any", "all"),
}
#: Methods after which a reduction gives many numbers.
_WINDOWS = {"groupby", "rolling", "expanding", "ewm"}
#: Functions that give one number if they are given one.
_WRAPPERS = {"I", "log", "log1p", "sqrt"}


def check_not_reduced(code: str, columns: Collection[Any], scope: Mapping[str, Any]) -> None:
    """Refuse the outcome `code` if it is one number for the whole table."""
    syntax = syntax_of(code)
    calls_user = any(is_users_function(scope.get(name)) for name in syntax.called)
    if calls_user or syntax.calls_of(SIGNATURES) or syntax.functions & _WINDOWS:
        return
    reduced = _reduced_values(syntax.tree, columns)
    if not reduced:
        return
    value = source_of(code, reduced[0])
    total = f"sum_of({value})"
    events = f"count(where={value}.notna())" if name_of(reduced[0]) else "count()"
    raise DesignError(
        f"{code} is one number for the whole table, but an outcome needs a value for each pair. "
        f"For a mean per event, use a scorecard with Ratio({total!r}, {events!r}). For each "
        f"pair's total, write {total}."
    )


def _reduced_values(root: ast.expr, columns: Collection[Any]) -> list[ast.expr]:
    """Return what an expression reduces, or nothing if some part of it may have many values."""
    reduced = []
    waiting = [root]
    while waiting:
        node = waiting.pop()
        if isinstance(node, ast.BinOp):
            waiting += [node.right, node.left]
        elif isinstance(node, ast.Call) and function_name(node) in _WRAPPERS and node.args:
            waiting += node.args
        elif not isinstance(node, ast.Constant):
            value = _reduced_by(node, columns)
            if value is None:
                return []
            reduced.append(value)
    return reduced


def _reduced_by(node: ast.expr, columns: Collection[Any]) -> ast.expr | None:
    """Return the ``x`` of ``x.mean()`` or ``np.mean(x)``, and None for any other node."""
    if not isinstance(node, ast.Call) or function_name(node) not in _REDUCTIONS:
        return None
    if node.keywords or len(node.args) > 1:
        return None
    value = node.args[0] if node.args else receiver_of(node)
    if value is None:
        return None
    parts = list(ast.walk(value))
    # Several columns side by side, as in sum([a, b]), are reduced to a value for each row.
    if any(isinstance(part, ast.List | ast.Tuple | ast.comprehension) for part in parts):
        return None
    return value if any(name_of(part) in columns for part in parts) else None
