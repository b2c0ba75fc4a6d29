"""Parse a formula, and find which columns and functions each of its factors uses.

The words are patsy's. In ``y ~ C(wb)*C(ws) + np.log(x)``, a *factor* is a Python expression
between the formula's operators, such as ``np.log(x)``, and its *code* is that text. A *term* is a
product of factors, such as ``C(wb):C(ws)``. The *scope* holds the variables of the user's program,
which a factor may use beside the columns of the data.

A call of ``sum_of`` or ``count`` in a factor is an *event term*, which `event_terms` describes. A
reader makes a column of it, so the rest of the factor sees only a name: the term's *stand-in*.
"""

from __future__ import annotations

import ast
import builtins
import numbers
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd
import patsy
import patsy.builtins

from ..design.sides import SIDES
from ..errors import DesignError, check_choice, unknown
from .event_terms import SIGNATURES, EventTerm
from .operators import multiply_out
from .syntax import Syntax, as_python_reads, function_name, is_users_function, source_of, syntax_of


@dataclass(frozen=True, eq=False)
class Factor:
    """One expression between the formula's operators, with its names resolved."""

    code: str
    #: The columns that the code reads, and then the code of each of its event terms.
    columns: tuple[str, ...]
    #: The functions, modules and constants that the code takes from the user's scope, by name.
    namespace: Mapping[str, Any]
    #: "column" for a column as it is, "category" for ``C(column)``, and otherwise "expression".
    kind: str
    #: What is evaluated for each pair: the code, with a stand-in in place of each event term.
    pair_code: str
    #: The event terms, by their stand-ins.
    event_terms: Mapping[str, EventTerm] = field(default_factory=dict)

    @property
    def syntax(self) -> Syntax:
        return syntax_of(self.pair_code)

    @property
    def column_names(self) -> dict[str, str]:
        """The column that each name in `pair_code` stands for.

        A column goes by its name as Python reads it and, for ``Q('name')``, by its name as it is.
        """
        names = {as_python_reads(name): name for name in self.columns}
        names |= {name: name for name in self.columns}
        return names | {stand_in: term.code for stand_in, term in self.event_terms.items()}

    def as_written(self, text: str) -> str:
        """Put the event terms back in place of their stand-ins, in some part of `pair_code`."""
        for stand_in, term in self.event_terms.items():
            text = text.replace(stand_in, term.code)
        return text

    @property
    def fills(self) -> bool:
        """Whether the factor may have a value where a column is missing, as ``y.fillna(0)`` has."""
        if self.kind != "expression":
            return False
        for value in self.namespace.values():
            if callable(value) and not isinstance(value, np.ufunc):
                return True  # A function of the user's may do anything.
        return self.syntax.fills(self.columns)

    @property
    def hides_nulls(self) -> bool:
        """Whether only a function of the user's deals with missing values, perhaps by accident."""
        calls_user = any(map(is_users_function, self.namespace.values()))
        return calls_user and not self.syntax.fills(self.columns)


#: A product of factors. The intercept has none.
Term = tuple[Factor, ...]


@dataclass(frozen=True, eq=False)
class Formula:
    """A parsed formula. Each factor of its right side is either a treatment or a covariate."""

    outcome: Factor
    #: The terms of the right side.
    terms: Sequence[Term]
    #: The factors that read the assignments, and no other column.
    treatments: Sequence[Factor]
    #: The factors that read no assignment.
    covariates: Sequence[Factor]
    #: Further left sides for the same right side. Outcomes with the same code are one object.
    more_outcomes: Sequence[Factor] = ()

    @property
    def outcomes(self) -> list[Factor]:
        return [self.outcome, *self.more_outcomes]

    @property
    def event_terms(self) -> dict[str, EventTerm]:
        """The event terms of all outcomes, by their code."""
        terms: dict[str, EventTerm] = {}
        for outcome in self.outcomes:
            terms |= {term.code: term for term in outcome.event_terms.values()}
        return terms

    @property
    def covariate_columns(self) -> list[str]:
        """The columns that the covariates read. A column is listed once for each that reads it."""
        names: list[str] = []
        for factor in self.covariates:
            names.extend(factor.columns)
        return names


def parse(
    formula: str,
    columns: Collection[Any],
    treatments: Sequence[str],
    scope: Mapping[str, Any],
    more_outcomes: Sequence[str] = (),
) -> Formula:
    """Parse and check a formula, whose names are `columns` or else come from the user's `scope`.

    `treatments` names the buyers' and the sellers' assignment columns. `more_outcomes` holds the
    code of any further left sides.
    """
    if not isinstance(formula, str):
        raise DesignError(f"The formula must be text, as in 'y ~ C(wb)*C(ws)', not {formula!r}.")
    outcome_codes = [_outcome_code(formula)]
    for code in more_outcomes:
        outcome_codes.append(_outcome_code(f"{code} ~ 1"))
    term_codes = multiply_out(formula).right
    factor_codes = _distinct_factors(term_codes)
    _check_uses_assignments(treatments, factor_codes)

    # If an assignment column is missing, reading the data gives a better error than parsing would.
    all_columns = list(columns) + [name for name in treatments if name not in columns]
    outcomes = {code: make_factor(code, all_columns, scope) for code in outcome_codes}
    factors = {code: make_factor(code, all_columns, scope) for code in factor_codes}
    for outcome in outcomes.values():
        _check_outcome(outcome, treatments, factor_codes)

    treatment_factors = []
    covariate_factors = []
    for factor in factors.values():
        _check_right_side_factor(factor, treatments)
        if _reads_any(factor, treatments):
            treatment_factors.append(factor)
        else:
            covariate_factors.append(factor)

    terms = []
    for codes in term_codes:
        terms.append(tuple(factors[code] for code in codes))
    outcome, *further = [outcomes[code] for code in outcome_codes]
    return Formula(outcome, terms, treatment_factors, covariate_factors, further)


def make_factor(code: str, columns: Collection[Any], scope: Mapping[str, Any]) -> Factor:
    """Resolve each name in an expression to one of the `columns`, or to a value in the `scope`.

    A name that is called is never a column.
    """
    pair_code, event_terms = _take_out_event_terms(code, columns, scope)
    used_columns, namespace = _resolve(code, syntax_of(pair_code), event_terms, columns, scope)
    used_columns += tuple(term.code for term in event_terms.values())
    kind = "expression" if namespace else syntax_of(pair_code).kind
    return Factor(code, used_columns, namespace, kind, pair_code, event_terms)


def caller_scope(eval_env: Any) -> Mapping[str, Any]:
    """Return the user's scope, given the ``eval_env=`` of a public function.

    A number counts stack frames from the user's call, as in patsy, so the public function must
    call this one directly. A negative number gives an empty scope.
    """
    if isinstance(eval_env, numbers.Integral):
        if eval_env < 0:
            return {}
        return patsy.EvalEnvironment.capture(eval_env, reference=2).namespace
    if isinstance(eval_env, patsy.EvalEnvironment | Mapping):
        return getattr(eval_env, "namespace", eval_env)
    raise DesignError(f"eval_env must be a number or an EvalEnvironment, not {eval_env!r}.")


def adjusted(treatments: Sequence[str], covariates: Sequence[str], adjust: str) -> str:
    """Write the right side of a formula that has a mean for every cell, and some covariates.

    With "lin" each cell has its own slopes, and with "fisher" all cells share them.
    """
    check_choice("value of adjust=", adjust, ("lin", "fisher"))
    cells = "*".join(f"C({quoted(name)})" for name in treatments)
    if not covariates:
        return cells
    slopes = " + ".join(covariates)
    if adjust == "lin":
        return f"{cells}*({slopes})"
    return f"{cells} + {slopes}"


def quoted(name: str) -> str:
    """Write a column's name so that a formula reads it as one name."""
    try:
        is_plain = name.isidentifier() and syntax_of(name).read == (name,)
    except DesignError:  # A keyword such as "class" passes for an identifier.
        is_plain = False
    return name if is_plain else f"Q({name!r})"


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
    is_plain_name = isinstance(tree, ast.Name) and tree.id == code
    if code in columns and not is_plain_name:
        return quoted(code)
    if isinstance(tree, ast.Constant):
        raise DesignError(f"{code} is a constant, not a column or a term. {if_constant}")
    has_operator = isinstance(tree, ast.BinOp | ast.UnaryOp | ast.Compare)
    begins_with_group = tree.col_offset == 0 and code.strip().startswith("(")  # (x > 1).astype(int)
    if has_operator or begins_with_group:
        return f"I({code})"  # Otherwise patsy would take the operators for its own.
    return code


def _outcome_code(formula: str) -> str:
    """Return the code of the one factor on a formula's left side."""
    terms = multiply_out(formula).left
    if len(terms) != 1 or len(terms[0]) != 1:
        raise DesignError(
            f"The formula {formula!r} needs exactly one outcome to the left of '~'. Put arithmetic "
            "inside I(), as in 'I(a + b)'."
        )
    (code,) = terms[0]
    return code


def _distinct_factors(terms: Sequence[Sequence[str]]) -> list[str]:
    """Return the code of each factor of some terms once, in order of first appearance."""
    codes: list[str] = []
    for term in terms:
        codes.extend(term)
    return list(dict.fromkeys(codes))


def _reads_any(factor: Factor, columns: Sequence[str]) -> bool:
    names = list(factor.columns)
    for term in factor.event_terms.values():
        names += term.columns
    return any(name in columns for name in names)


def _check_uses_assignments(treatments: Sequence[str], factor_codes: Collection[str]) -> None:
    """Refuse a right side that does not mention each side's assignment."""
    mentioned: set[str] = set()
    for code in factor_codes:
        mentioned.update(syntax_of(code).read)
    # Data from before any assignment have no treatments, so the lengths may differ.
    for side, treatment in zip(SIDES, treatments, strict=False):
        if treatment in mentioned or as_python_reads(treatment) in mentioned:
            continue
        buyers, sellers = map(quoted, treatments)
        raise DesignError(
            f"The formula does not use the {side}s' assignment, {treatment!r}. Add it, as in "
            f"'y ~ C({buyers})*C({sellers})', or name its column with {side}_treatment=. "
            f"Write the product of the two assignments as 'I({buyers}*{sellers})'."
        )


def _check_outcome(outcome: Factor, treatments: Sequence[str], right_side: Collection[str]) -> None:
    """Refuse an outcome that reads an assignment, or whose code is also on the right side."""
    if _reads_any(outcome, treatments):
        raise DesignError(f"The outcome {outcome.code} uses an assignment. Move it to the right.")
    if outcome.code in right_side:
        raise DesignError(
            f"The outcome {outcome.code} is also a covariate. Remove it on the right."
        )


def _check_right_side_factor(factor: Factor, treatments: Sequence[str]) -> None:
    """Refuse a factor that has an event term, or that reads an assignment and another column."""
    if factor.event_terms:
        raise DesignError(
            f"The term {factor.code} counts or adds up this period's rows, which treatment may "
            "affect, so it cannot be a covariate. For a mean per row, use a Ratio in a scorecard. "
            "For last period's outcome, pass history=."
        )
    reads_a_covariate = any(name not in treatments for name in factor.columns)
    if reads_a_covariate and _reads_any(factor, treatments):
        raise DesignError(
            f"The term {factor.code} hides a treatment and a covariate in one expression, so "
            "the covariate cannot be centred first. Multiply them with the formula's ':' "
            f"instead, as in '{treatments[0]}:x'."
        )


def _take_out_event_terms(
    code: str, columns: Collection[Any], scope: Mapping[str, Any]
) -> tuple[str, dict[str, EventTerm]]:
    """Return a factor's `pair_code` and its `event_terms`. A function of the user's own wins."""
    syntax = syntax_of(code)
    functions = [
        name for name in SIGNATURES if name in syntax.called and not callable(scope.get(name))
    ]
    if not functions:
        return code, {}

    stand_in_of: dict[str, str] = {}
    replaced = {}
    terms: dict[str, EventTerm] = {}
    for call in syntax.calls_of(functions):
        term_code = source_of(code, call)
        if term_code not in stand_in_of:
            stand_in = f"_event_term_{len(terms)}_"
            stand_in_of[term_code] = stand_in
            terms[stand_in] = _make_event_term(term_code, functions, columns, scope)
        replaced[call] = stand_in_of[term_code]
    return source_of(code, syntax.tree, replaced), terms


def _make_event_term(
    code: str, functions: Sequence[str], columns: Collection[Any], scope: Mapping[str, Any]
) -> EventTerm:
    """Resolve the names in one call of the `functions`, which are ``sum_of`` or ``count``."""
    syntax = syntax_of(code)
    _, *inner_calls = syntax.calls_of(functions)
    if inner_calls:
        raise DesignError(
            f"In {code}, {function_name(inner_calls[0])} is a total for the pair, so it cannot "
            "stand inside a term that reads each event. Put the two side by side, as in "
            "'I(sum_of(spend) * (count() > 1))'."
        )
    if code in columns:
        raise DesignError(
            f"{code} is both a column and a function. Write the column as Q({code!r}), or rename "
            "it."
        )
    used_columns, namespace = _resolve(code, syntax, (), columns, scope, functions)
    return EventTerm.of(code, used_columns, namespace)


def _resolve(
    code: str,
    syntax: Syntax,
    stand_ins: Collection[str],
    columns: Collection[Any],
    scope: Mapping[str, Any],
    supplied: Collection[str] = (),
) -> tuple[tuple[str, ...], dict[str, Any]]:
    """Return the columns that an expression reads, and what it takes from the scope.

    The package itself supplies the `stand_ins`, and the functions in `supplied`.
    """
    used_columns = []
    other_names = []
    for name in syntax.read:
        column = _column_meant_by(name, syntax, columns, scope)
        if column is not None:
            used_columns.append(column)
        elif name not in stand_ins:
            other_names.append(name)
    functions = [name for name in syntax.called if name not in supplied]
    clashes = [name for name in used_columns if name in functions]
    clashes += [name for name in other_names if name in columns and syntax.reads_whole(name)]
    if clashes:
        raise DesignError(
            f"In {code}, {min(clashes)!r} is both a column and a function or a module. Rename "
            "the column."
        )
    return tuple(used_columns), _namespace(code, syntax, functions, other_names, columns, scope)


def _value_in_scope(name: str, scope: Mapping[str, Any]) -> Any:
    """Return a name's value in the scope, or None. ``np`` is NumPy unless the user defines it."""
    default = np if name == "np" else None
    return scope.get(name, default)


def _column_meant_by(
    name: str, syntax: Syntax, columns: Collection[Any], scope: Mapping[str, Any]
) -> str | None:
    """Return the column that a name in an expression stands for, or None if there is none."""
    if name in columns:
        is_module = isinstance(_value_in_scope(name, scope), ModuleType)
        attribute = syntax.attributes.get(name)
        if is_module and attribute and not hasattr(pd.Series, attribute):
            return None  # As in np.log(y) beside a column named np.
        return name
    for column in columns:
        if isinstance(column, str) and not column.isascii() and as_python_reads(column) == name:
            return column
    return None


def _namespace(
    code: str,
    syntax: Syntax,
    functions: Sequence[str],
    variables: Sequence[str],
    columns: Collection[Any],
    scope: Mapping[str, Any],
) -> dict[str, Any]:
    """Look up in the scope the `functions` that an expression calls, and the `variables` it reads.

    A name that patsy or Python supplies is left out. A name that nothing supplies is refused.
    """
    namespace = {}
    for name in (*functions, *variables):
        value = _value_in_scope(name, scope)
        is_read = name in syntax.read
        # In x or C(x), only an array of the user's can take the place of a column.
        if syntax.kind != "expression" and is_read and np.ndim(value) == 0:
            raise DesignError(unknown("column", name, columns))

        is_built_in = name in patsy.builtins.__all__ or hasattr(builtins, name)
        # Only a function replaces a built-in that is called, so I = 200 does not hide patsy's I().
        is_replaced = name in scope and (is_read or callable(value))
        if is_built_in and not is_replaced:
            continue

        is_undefined = value is None and name not in scope
        if is_undefined and name in functions:
            raise DesignError(
                f"The function {name} in {code} is not defined where the formula is used. Import "
                "it, or pass eval_env=."
            )
        if is_undefined:
            raise DesignError(unknown("column", name, columns))
        namespace[name] = value
    return namespace
