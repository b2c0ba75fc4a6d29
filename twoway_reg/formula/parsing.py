"""Parse and check a formula, and write the formulas that a scorecard and a plan stand for.

The words are patsy's. In ``y ~ C(wb)*C(ws) + np.log(x)``, a *factor* is a Python expression
between the formula's operators, such as ``np.log(x)``, and its *code* is that text. A *term* is a
product of factors, such as ``C(wb):C(ws)``. The *scope* holds the variables of the user's program,
which a factor may use beside the columns of the data.
"""

from __future__ import annotations

import ast
import numbers
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import patsy

from ..design.sides import SIDES
from ..errors import DesignError, check_choice
from ..limits import refusing_deep_terms
from .event_terms import EventTerm
from .factors import Factor, make_factor
from .operators import multiply_out
from .reductions import check_not_reduced
from .syntax import as_python_reads, syntax_of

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
    for code in outcome_codes:
        check_not_reduced(code, all_columns, scope)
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


def caller_scope(eval_env: Any, wrappers: int = 0) -> Mapping[str, Any]:
    """Return the user's scope, given the ``eval_env=`` of a public function.

    A number counts stack frames from the user's call, as in patsy, so the public function must
    call this one directly, and say how many `wrappers` stand between it and the user. A negative
    number gives an empty scope.
    """
    if isinstance(eval_env, numbers.Integral):
        if eval_env < 0:
            return {}
        return patsy.EvalEnvironment.capture(eval_env, reference=2 + wrappers).namespace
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


@refusing_deep_terms()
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
