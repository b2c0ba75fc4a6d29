"""Warn of a share of an outcome that is a logarithm. Such a share depends on the outcome's unit.

The outcome is judged by its code alone, which a saved result keeps as its name. So a logarithm
that was computed in a column of the table is not seen.
"""

from __future__ import annotations

import ast

from ..errors import DesignError
from .syntax import function_name, receiver_of, syntax_of

_LOGARITHMS = {"log", "log1p", "log2", "log10", "ln", "arcsinh", "asinh", "ihs"}
#: Functions whose result is no logarithm, even if their argument is.
_OTHER_SCALES = {"exp", "expm1", "exp2", "sinh", "power", "count", "sign"}
_TESTS = {"gt", "ge", "lt", "le", "eq", "ne", "between", "isna", "notna", "isfinite", "isnan"}
#: Methods that call the function that they are given, as in ``y.apply(np.log)``.
_APPLIERS = {"apply", "map", "pipe", "transform"}


def share_of_logarithm(outcome: str) -> list[str]:
    """Return the warning for a lift or a relative effect, if the code `outcome` is a logarithm."""
    try:
        tree = syntax_of(outcome).tree
    except DesignError:
        return []
    if not _is_logarithm(tree):
        return []
    return [
        f"{outcome} is on a logarithmic scale, so a share of its mean is not a percentage change "
        "in the outcome, and depends on the outcome's unit. For a percentage change, leave the "
        "logarithm out of the outcome, and use lifts(), or lift= in a plan. On the logarithmic "
        "scale, read the absolute effects: with np.log, exp(effect) - 1 is the change in the "
        "geometric mean."
    ]


def _is_logarithm(root: ast.expr) -> bool:
    """Whether a logarithm's value reaches the result, perhaps scaled, shifted, capped or summed."""
    waiting = [root]
    while waiting:
        node = waiting.pop()
        if isinstance(node, ast.Call) and _takes_logarithm(node):
            return True
        waiting += _parts_on_the_same_scale(node)
    return False


def _takes_logarithm(call: ast.Call) -> bool:
    """Whether a call takes the logarithm of something other than a constant."""
    name = function_name(call)
    if name in _APPLIERS and call.args:
        return function_name(ast.Call(call.args[0], [], [])) in _LOGARITHMS
    is_constant = bool(call.args) and isinstance(call.args[0], ast.Constant)
    return name in _LOGARITHMS and not is_constant


def _parts_on_the_same_scale(node: ast.expr) -> list[ast.expr]:
    if isinstance(node, ast.UnaryOp):
        return [node.operand]
    if isinstance(node, ast.BinOp) and isinstance(node.op, ast.Add | ast.Sub | ast.Mult):
        return [node.left, node.right]
    if isinstance(node, ast.BinOp) and isinstance(node.op, ast.Div):
        return [node.left]
    if isinstance(node, ast.Call) and function_name(node) not in _OTHER_SCALES | _TESTS:
        receiver = receiver_of(node)
        return node.args if receiver is None else [receiver, *node.args]
    return []
