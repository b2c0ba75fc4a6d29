"""Turn the entries of ``covariates=``, in a scorecard or a plan, into a formula's terms.

An entry is a column's name, or else a Python expression, so ``"x**2"`` is a square. One that is
not Python, such as ``"x:z"``, is read with the formula's operators.

A plan makes one exception, so that its released figures stand. Where the formula's operators make
several terms of an entry, as of ``"x + z"`` or ``"x*z"``, it takes those terms and warns.
"""

from __future__ import annotations

import ast
from collections.abc import Collection, Sequence
from typing import Any

import pandas as pd

from ..errors import DesignError
from ..limits import refusing_deep_terms
from .operators import multiply_out
from .parsing import one_term
from .syntax import source_of, syntax_of

_IF_CONSTANT = "Leave it out of covariates=: each cell already has its own mean."
#: How a formula adds or removes its intercept. A plan always has one.
_INTERCEPTS = ("0", "1", "-1")


def covariate_entries(covariates: Any) -> list[Any]:
    """Return ``covariates=`` as a list."""
    if covariates is None:
        return []
    if pd.api.types.is_list_like(covariates):
        return list(covariates)
    return [covariates]


@refusing_deep_terms()
def covariate_term(entry: Any, columns: Collection[Any]) -> str:
    """Write an entry as it stands in a formula, given the names of the tables' columns."""
    if _is_code(entry, columns) and not _is_python(entry) and _formula_terms(entry):
        return f"({entry})"
    return one_term(entry, columns, _IF_CONSTANT)


def planned_terms(entries: Sequence[Any], columns: Collection[Any]) -> tuple[list[str], list[str]]:
    """Return a plan's terms, and a warning for each entry that a scorecard reads in another way."""
    terms = []
    warnings = []
    for entry in entries:
        if not (_is_code(entry, columns) and _is_python(entry)):
            terms.append(covariate_term(entry, columns))
            continue
        several = _several_terms(entry, columns)
        terms += several
        if len(several) < 2:
            continue
        warnings.append(
            f"A plan reads {entry!r} in covariates= as {len(several)} covariates, but scorecard "
            f"computes it and adjusts for the one result. For both to agree, write {several!r} "
            f"for the former, or {f'I({entry})'!r} for the latter."
        )
    return terms, warnings


def _is_code(entry: Any, columns: Collection[Any]) -> bool:
    return isinstance(entry, str) and entry not in columns


def _is_python(code: str) -> bool:
    try:
        syntax_of(code)
    except DesignError:
        return False
    return True


def _formula_terms(code: str) -> list[str]:
    """Return the terms that the formula's operators make of some code, or none if they fail."""
    try:
        products = multiply_out(f"~ {code}").right
    except DesignError:
        return []
    terms = []
    for factors in products:
        if not all(map(_is_python, factors)):
            return []
        if factors:
            terms.append(":".join(factors))
    return terms


def _several_terms(code: str, columns: Collection[Any]) -> list[str]:
    """Split Python code into terms. Each part of a sum is read alone, so ``x + x**2`` is two.

    A constant part changes no slope, and is left out.
    """
    terms = []
    summands = _summands(syntax_of(code).tree)
    for summand in summands:
        text = source_of(code, summand)
        is_shift = isinstance(summand, ast.Constant) and len(summands) > 1
        if is_shift or text in _INTERCEPTS:
            continue
        products = _formula_terms(text)
        terms += products if len(products) > 1 else [covariate_term(text, columns)]
    return list(dict.fromkeys(terms))


def _summands(node: ast.expr) -> list[ast.expr]:
    """Return the parts of a sum, less any ``- 1``. Any other node is its own one part."""
    summands = []
    waiting = [node]
    while waiting:
        part = waiting.pop()
        if isinstance(part, ast.BinOp) and isinstance(part.op, ast.Add):
            waiting += [part.right, part.left]
        elif isinstance(part, ast.BinOp) and _subtracts_constant(part):
            waiting.append(part.left)
        else:
            summands.append(part)
    return summands


def _subtracts_constant(node: ast.BinOp) -> bool:
    return isinstance(node.op, ast.Sub) and isinstance(node.right, ast.Constant)
