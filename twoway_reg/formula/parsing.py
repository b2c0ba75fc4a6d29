"""Parse a formula, and find which columns and functions each of its factors uses."""

from __future__ import annotations

import ast
import builtins
import math
import numbers
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd
import patsy
import patsy.builtins
import patsy.desc
import patsy.parse_formula

from ..data.uses import COUNT
from ..design.sides import SIDES
from ..errors import DesignError, check_choice, unknown
from ..limits import MAX_COLUMNS
from .syntax import Syntax, as_python_reads, syntax_of

#: patsy multiplies out this many products of terms in about a quarter of a second.
_MAX_PRODUCTS = 40_000


@dataclass(frozen=True, eq=False)
class Factor:
    """One expression between the formula's operators."""

    code: str
    #: The columns that it reads, with `COUNT` for ``count()``.
    columns: tuple[str, ...]
    #: The caller's functions and constants that it uses.
    namespace: Mapping[str, Any]
    #: "column" for a column as it is, "category" for ``C(column)``, and otherwise "expression".
    kind: str

    @property
    def syntax(self) -> Syntax:
        return syntax_of(self.code)

    @property
    def fills(self) -> bool:
        """Whether it may have a value where one of its columns has none."""
        if self.kind != "expression":
            return False
        own_function = any(
            callable(value) and not isinstance(value, np.ufunc) for value in self.namespace.values()
        )
        return own_function or self.syntax.fills(self.columns)


Term = tuple[Factor, ...]


@dataclass(frozen=True, eq=False)
class Formula:
    """An outcome and the terms on the right, with the factors sorted into their two roles."""

    outcome: Factor
    terms: Sequence[Term]
    treatments: Sequence[Factor]
    covariates: Sequence[Factor]
    #: Further left sides. Those that are spelt alike are one object.
    more_outcomes: Sequence[Factor] = ()

    @property
    def outcomes(self) -> list[Factor]:
        return [self.outcome, *self.more_outcomes]

    @property
    def covariate_columns(self) -> list[str]:
        return [name for factor in self.covariates for name in factor.columns]


def parse(
    formula: str,
    columns: Collection[Any],
    treatments: Sequence[str],
    scope: Mapping[str, Any],
    more_outcomes: Sequence[str] = (),
) -> Formula:
    """Parse a formula, whose names are `columns` or else come from the caller's `scope`."""
    if not isinstance(formula, str):
        raise DesignError(f"The formula must be text, as in 'y ~ C(wb)*C(ws)', not {formula!r}.")
    left = [_left_side(text) for text in (formula, *(f"{more} ~ 1" for more in more_outcomes))]
    right = _terms(formula)[1]
    codes = dict.fromkeys(code for term in right for code in term)
    _check_mentions(treatments, codes)
    known = [*columns, *(name for name in treatments if name not in columns)]
    outcomes = {code: make_factor(code, known, scope) for code in left}
    factors = {code: make_factor(code, known, scope) for code in codes}
    for code, outcome in outcomes.items():
        if set(outcome.columns) & set(treatments):
            raise DesignError(f"The outcome {code} uses an assignment. Move it to the right.")
        if code in factors:
            raise DesignError(f"The outcome {code} is also a covariate. Remove it on the right.")
    treated = [factor for factor in factors.values() if set(factor.columns) & set(treatments)]
    for factor in factors.values():
        if COUNT in factor.columns and COUNT not in columns:
            raise DesignError(
                f"The term {factor.code} counts this period's rows, which treatment may affect, so "
                "it cannot be a covariate. For a mean per row, use a Ratio in a scorecard. For "
                "last period's count, pass history=."
            )
        if factor in treated and not set(factor.columns) <= set(treatments):
            raise DesignError(
                f"The term {factor.code} hides a treatment and a covariate in one expression, so "
                "the covariate cannot be centred first. Multiply them with the formula's ':' "
                f"instead, as in '{treatments[0]}:x'."
            )
    return Formula(
        outcomes[left[0]],
        [tuple(factors[code] for code in term) for term in right],
        treated,
        [factor for factor in factors.values() if factor not in treated],
        [outcomes[code] for code in left[1:]],
    )


def make_factor(code: str, columns: Collection[Any], scope: Mapping[str, Any]) -> Factor:
    """Resolve the names in an expression. A name that is called is never a column."""
    syntax = syntax_of(code)
    found = {name: _column(name, syntax, columns, scope) for name in syntax.read}
    used = [column for column in found.values() if column is not None]
    called, kind = list(syntax.called), syntax.kind
    modules = (name for name in found if name in columns and found[name] is None)
    if clashes := {*used} & {*called} | {*filter(syntax.reads_whole, modules)}:
        raise DesignError(
            f"In {code}, {min(clashes)!r} is both a column and a function or a module. Rename "
            "the column."
        )
    if "count" in called and not callable(scope.get("count")):
        _check_count(code, columns)
        called.remove("count")
        used.append(COUNT)
        kind = "column" if code == COUNT else kind
    namespace = {}
    for name in [*called, *(name for name, column in found.items() if column is None)]:
        built_in = name in patsy.builtins.__all__ or hasattr(builtins, name)
        value = scope.get(name, np if name == "np" else None)
        if kind != "expression" and name in found and np.ndim(value) == 0:
            raise DesignError(unknown("column", name, columns))
        if built_in and not (name in scope and (name in found or callable(value))):
            continue  # So a notebook's I = 200 does not hide patsy's I().
        if value is None and name not in scope:
            if name not in called:
                raise DesignError(unknown("column", name, columns))
            raise DesignError(
                f"The function {name} in {code} is not defined where the formula is used. Import "
                "it, or pass eval_env=."
            )
        namespace[name] = value
    return Factor(code, tuple(used), namespace, "expression" if namespace else kind)


def caller_scope(eval_env: Any) -> Mapping[str, Any]:
    """The names that a formula may use, as seen by whoever called the function that calls this."""
    if isinstance(eval_env, numbers.Integral):
        if eval_env < 0:
            return {}
        return patsy.EvalEnvironment.capture(eval_env, reference=2).namespace
    if isinstance(eval_env, patsy.EvalEnvironment | Mapping):
        return getattr(eval_env, "namespace", eval_env)
    raise DesignError(f"eval_env must be a number or an EvalEnvironment, not {eval_env!r}.")


def adjusted(treatments: Sequence[str], covariates: Sequence[str], adjust: str) -> str:
    """The right side of a saturated formula, with Lin's or Fisher's slopes on some terms."""
    check_choice("value of adjust=", adjust, ("lin", "fisher"))
    cells, terms = "*".join(f"C({quoted(name)})" for name in treatments), " + ".join(covariates)
    if not covariates:
        return cells
    return f"{cells}*({terms})" if adjust == "lin" else f"{cells} + {terms}"


def quoted(name: str) -> str:
    """Write a column's name so that a formula reads it as one name."""
    try:
        plain = name.isidentifier() and syntax_of(name).read == (name,)
    except DesignError:
        plain = False
    return name if plain else f"Q({name!r})"


def one_term(code: Any, columns: Collection[Any], if_constant: str) -> str:
    """Write a column's name or an expression so that a formula reads it as one term.

    A column named ``a-b`` is that column, even beside the columns ``a`` and ``b``. A constant is
    refused, with `if_constant` as the way out.
    """
    if not isinstance(code, str):
        raise DesignError(f"A covariate must be a column's name or a term as text, not {code!r}.")
    try:
        tree = ast.parse(code.strip(), mode="eval").body
    except SyntaxError:
        return quoted(code)
    if code in columns and not (isinstance(tree, ast.Name) and tree.id == code):
        return quoted(code)
    if isinstance(tree, ast.Constant):
        raise DesignError(f"{code} is a constant, not a column or a term. {if_constant}")
    return f"I({code})" if isinstance(tree, ast.BinOp | ast.UnaryOp | ast.Compare) else code


def _column(
    name: str, syntax: Syntax, columns: Collection[Any], scope: Mapping[str, Any]
) -> str | None:
    """The column that a name means, if any."""
    if name in columns:
        is_module = isinstance(scope.get(name, np if name == "np" else None), ModuleType)
        attribute = syntax.attributes.get(name)
        if is_module and attribute and not hasattr(pd.Series, attribute):
            return None  # As in np.log(y) beside a column named np.
        return name
    texts = (column for column in columns if isinstance(column, str) and not column.isascii())
    return next((column for column in texts if as_python_reads(column) == name), None)


def _check_count(code: str, columns: Collection[Any]) -> None:
    if syntax_of(code).passes_arguments_to("count"):
        raise DesignError(
            f"In {code}, count() takes no arguments: it is the pair's number of rows. To count "
            "some of them, make a column of 0 and 1, which duplicates='sum' adds up."
        )
    if COUNT in columns:
        raise DesignError(
            f"In {code}, count() is both a column and a function. Write the column as "
            "Q('count()'), or rename it."
        )


def _check_mentions(treatments: Sequence[str], codes: Collection[str]) -> None:
    mentioned = {name for code in codes for name in syntax_of(code).read}
    for side, treatment in zip(SIDES, treatments, strict=False):
        if not mentioned & {treatment, as_python_reads(treatment)}:
            buyers, sellers = map(quoted, treatments)
            raise DesignError(
                f"The formula does not use the {side}s' assignment, {treatment!r}. Add it, as in "
                f"'y ~ C({buyers})*C({sellers})', or name its column with {side}_treatment=. "
                f"Write the product of the two assignments as 'I({buyers}*{sellers})'."
            )


def _left_side(formula: str) -> str:
    left = _terms(formula)[0]
    if len(left) != 1 or len(left[0]) != 1:
        raise DesignError(
            f"The formula {formula!r} needs exactly one outcome to the left of '~'. Put arithmetic "
            "inside I(), as in 'I(a + b)'."
        )
    return left[0][0]


class _BoundedTerms(patsy.desc.Evaluator):
    """patsy's expansion of a formula, which stops before it multiplies out a huge one."""

    def __init__(self) -> None:
        super().__init__()
        self._expanded: dict[Any, Any] = {}

    def eval(self, tree: Any, require_evalexpr: bool = True) -> Any:
        if tree not in self._expanded:
            if tree.type in ("**", "*", ":", "/") and len(tree.args) == 2:
                self._check_size(tree)
            self._expanded[tree] = super().eval(tree, require_evalexpr)
        return self._expanded[tree]

    def _check_size(self, tree: Any) -> None:
        terms = len(self.eval(tree.args[0]).terms)
        if tree.type != "**":
            products = terms * len(self.eval(tree.args[1]).terms)
        elif tree.args[1].type in ("ONE", "NUMBER") and tree.args[1].token.extra.isdigit():
            degree = min(int(tree.args[1].token.extra), terms)
            products = terms * sum(math.comb(terms, k) for k in range(1, degree))
        else:
            return
        if products > _MAX_PRODUCTS:
            raise DesignError(
                f"The formula multiplies out to {products:,} products of terms, and the limit is "
                f"{MAX_COLUMNS:,} regression columns. Use fewer covariates or a lower power."
            )


@lru_cache(maxsize=64)
def _terms(formula: str) -> tuple[list[list[str]], ...]:
    try:
        tree = patsy.parse_formula.parse_formula(formula)
        description = _BoundedTerms().eval(tree, require_evalexpr=False)
    except DesignError:
        raise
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
