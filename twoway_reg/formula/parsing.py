"""Parse a formula, and find which columns and functions each of its factors uses."""

from __future__ import annotations

import ast
import builtins
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
import patsy
import patsy.builtins

from ..design import SIDES
from ..errors import DesignError, unknown


@dataclass(frozen=True, eq=False)
class Factor:
    """One expression between the formula's operators."""

    code: str
    columns: tuple[str, ...]
    #: The caller's functions and constants that it uses.
    namespace: Mapping[str, Any]
    #: "column" for a column as it is, "category" for ``C(column)``, and otherwise "expression".
    kind: str


Term = tuple[Factor, ...]


@dataclass(frozen=True, eq=False)
class Formula:
    """An outcome and the terms on the right, with the factors sorted into their two roles."""

    outcome: Factor
    terms: Sequence[Term]
    treatments: Sequence[Factor]
    covariates: Sequence[Factor]

    @property
    def covariate_columns(self) -> list[str]:
        return [name for factor in self.covariates for name in factor.columns]


def parse(
    formula: str, columns: Collection[Any], treatments: Sequence[str], scope: Mapping[str, Any]
) -> Formula:
    """Parse a formula, whose names are `columns` or else come from the caller's `scope`."""
    if not isinstance(formula, str):
        raise DesignError(f"The formula must be text, as in 'y ~ C(wb)*C(ws)', not {formula!r}.")
    left, right = _terms(formula)
    if len(left) != 1 or len(left[0]) != 1:
        raise DesignError(f"The formula {formula!r} needs exactly one outcome to the left of '~'.")
    codes = dict.fromkeys(code for term in right for code in term)
    mentioned = {name for code in codes for name in _names(code)[0]}
    for side, treatment in zip(SIDES, treatments, strict=False):
        if treatment not in mentioned:
            raise DesignError(
                f"The formula does not use the {side}s' assignment, {treatment!r}. Add it, as in "
                f"'y ~ C({treatments[0]})*C({treatments[1]})', or name its column with "
                f"{side}_treatment=."
            )
    known = [*columns, *(name for name in treatments if name not in columns)]
    outcome = make_factor(left[0][0], known, scope)
    factors = {code: make_factor(code, known, scope) for code in codes}
    treated = [f for f in (outcome, *factors.values()) if set(f.columns) & set(treatments)]
    for factor in treated:
        if factor is outcome:
            raise DesignError(
                f"The outcome {factor.code} uses an assignment. Move it to the right."
            )
        if not set(factor.columns) <= set(treatments):
            raise DesignError(
                f"The term {factor.code} hides a treatment and a covariate in one expression, so "
                "the covariate cannot be centred first. Multiply them with the formula's ':' or "
                f"'*' instead, as in '{treatments[0]}:x'."
            )
    if outcome.code in factors:
        raise DesignError(
            f"The outcome {outcome.code} is also a covariate. Remove it on the right."
        )
    terms = [tuple(factors[code] for code in term) for term in right]
    return Formula(outcome, terms, treated, [f for f in factors.values() if f not in treated])


def make_factor(code: str, columns: Collection[Any], scope: Mapping[str, Any]) -> Factor:
    """Resolve the names in an expression. A name that is called is never a column."""
    read, called, kind = _names(code)
    used = tuple(name for name in read if name in columns)
    for name in set(used) & set(called):
        raise DesignError(
            f"In {code}, {name!r} is both a column and a function. Rename the column."
        )
    namespace = {}
    for name in [*called, *(name for name in read if name not in used)]:
        built_in = name in patsy.builtins.__all__ or hasattr(builtins, name)
        value = scope.get(name, np if name == "np" else None)
        if kind != "expression" and name in read and np.ndim(value) == 0:
            raise DesignError(unknown("column", name, columns))
        if built_in and not (name in scope and (name in read or callable(value))):
            continue  # So a notebook's I = 200 does not hide patsy's I().
        if value is None and name not in scope:
            raise DesignError(
                f"The function {name} in {code} is not defined where the formula is used. Import "
                "it, or pass eval_env=."
                if name in called
                else unknown("column", name, columns)
            )
        namespace[name] = value
    return Factor(code, used, namespace, "expression" if namespace else kind)


def quoted(name: str) -> str:
    """Write a column's name so that a formula reads it as one name."""
    try:
        plain = name.isidentifier() and _names(name) == ((name,), (), "column")
    except DesignError:
        plain = False
    return name if plain else f"Q({name!r})"


@lru_cache(maxsize=64)
def _terms(formula: str) -> tuple[list[list[str]], ...]:
    try:
        description = patsy.ModelDesc.from_formula(formula)
    except RecursionError:
        raise DesignError(
            "The formula has too many terms in a row for patsy. Group them in parentheses."
        ) from None
    except Exception as error:  # patsy lets the tokenizer's errors through.
        raise DesignError(
            f"The formula cannot be parsed: {error}\nWrite a column name that has spaces or "
            "symbols as Q('my name')."
        ) from None
    return tuple(
        [[factor.code for factor in term.factors] for term in terms]
        for terms in (description.lhs_termlist, description.rhs_termlist)
    )


@lru_cache(maxsize=1024)
def _names(code: str) -> tuple[tuple[str, ...], tuple[str, ...], str]:
    """The names that an expression reads, those that it calls, and its kind."""
    try:
        tree = ast.parse(code.strip(), mode="eval").body
    except SyntaxError:
        raise DesignError(
            f"The formula's term {code!r} cannot be parsed. Write a column name that has spaces "
            "or symbols as Q('my name')."
        ) from None
    nodes = list(ast.walk(tree))
    functions = [n.func for n in nodes if isinstance(n, ast.Call) and isinstance(n.func, ast.Name)]
    local = {n.arg for n in nodes if isinstance(n, ast.arg)}
    local |= {n.id for n in nodes if isinstance(n, ast.Name) and isinstance(n.ctx, ast.Store)}
    read = [_column(node) for node in nodes if node not in functions]
    kind = "column" if _column(tree) else "expression"
    if _is_call(tree, "C") and _column(tree.args[0]):  # type: ignore[attr-defined]
        kind = "category"
    return (
        tuple(dict.fromkeys(name for name in read if name and name not in local)),
        tuple(dict.fromkeys(node.id for node in functions if node.id not in local)),
        kind,
    )


def _column(node: Any) -> str | None:
    if _is_call(node, "Q") and isinstance(node.args[0], ast.Constant):
        return str(node.args[0].value)
    return node.id if isinstance(node, ast.Name) else None


def _is_call(node: Any, name: str) -> bool:
    """Whether a node calls `name` with one argument."""
    return (
        isinstance(node, ast.Call)
        and getattr(node.func, "id", None) == name
        and len(node.args) == 1
        and not node.keywords
    )
