"""Expand a formula into variables and regressors, with statsmodels' names and order.

Each term is a product of treatment factors and covariate factors. The former give a *cell coding*,
which is one number for each cell. The latter give a *covariate column*, which becomes a variable.
A regressor is one cell coding times one covariate column.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..data.ids import per_unit
from ..data.rules.warnings import dates_as_dummies
from ..data.text import look_like_dates
from ..design.cells import Design, UnitCategory
from ..design.sides import SIDES, Side
from ..errors import DesignError
from ..limits import check_columns, check_memory
from ..pairs.sums import Variable
from ..regression.regressors import Layout, Regressor
from .coding import Choice, Product, code_terms, in_patsy_order
from .evaluation import Values
from .factors import Factor
from .parsing import Formula, Term
from .recipe import Recipe
from .treatments import treatment_values
from .variables import Evaluated, VariableMaker


@dataclass(frozen=True, eq=False)
class Expansion:
    """A formula's variables and regressors. A variable is known by its place among the variables.

    The covariate columns come first, and then each distinct outcome. With a history, a reader puts
    each distinct outcome's past after those.
    """

    variables: Sequence[Variable]
    layout: Layout
    recipe: Recipe
    #: The place of each of the formula's outcomes, in the order asked for.
    outcomes: Sequence[int]
    warnings: Sequence[str]
    #: The categorical covariates that describe one side's units.
    categories: Sequence[UnitCategory]

    @property
    def covariates(self) -> range:
        """The places of the covariate columns."""
        return range(min(self.outcomes))

    @property
    def histories(self) -> list[int]:
        """The place of each outcome's past, if there is a history."""
        distinct = len(set(self.outcomes))
        return [place + distinct for place in self.outcomes]


class _Crossing(NamedTuple):
    """The two parts of one regressor."""

    cell_coding: Product
    covariate_column: Product


def expand(formula: Formula, maker: VariableMaker) -> Expansion:
    """Evaluate the formula's factors with a reader's `maker`, and lay out the regression."""
    values = {
        factor: treatment_values(factor, maker.design, maker.units) for factor in formula.treatments
    }
    _check_width(formula.terms, values)
    covariates = {factor: maker.evaluate(factor) for factor in formula.covariates}
    values |= {factor: evaluated.values for factor, evaluated in covariates.items()}
    _check_no_unit_effects(formula, covariates, maker.design)
    _check_width(formula.terms, values)
    formula = replace(formula, terms=_with_lower_order_terms(formula, values))

    columns, crossings = _cross(formula, values)
    check_columns({_name(term): len(crossed) for term, crossed in crossings.items()})
    covariate_columns = columns[1:]  # The first is the constant.
    _check_room(covariate_columns, covariates, maker)
    layout = _lay_out(formula, columns, crossings, values, len(maker.design.cells))
    _check_constant(layout)

    variables = [maker.variable(column, covariates) for column in covariate_columns]
    place_of = {}
    for outcome in dict.fromkeys(formula.outcomes):
        place_of[outcome] = len(variables)
        variables.append(outcome_variable(outcome, maker))
    return Expansion(
        variables,
        layout,
        Recipe.of(covariate_columns, covariates),
        [place_of[outcome] for outcome in formula.outcomes],
        _date_warnings(covariates),
        _unit_categories(covariate_columns, covariates),
    )


def outcome_variable(factor: Factor, maker: VariableMaker) -> Variable:
    """Evaluate an outcome on every listed pair."""
    evaluated = maker.evaluate(factor, "number")
    if evaluated.values.width != 1:
        raise DesignError(f"The outcome {factor.code} has several columns. Fit them one at a time.")
    return maker.variable(Product(0, {factor: Choice(0, factor.code)}), {factor: evaluated})


def history_name(outcome: Factor, formula: Formula) -> str:
    """What an outcome's past is called as a covariate."""
    is_only_outcome = len(set(formula.outcomes)) == 1
    return "history" if is_only_outcome else f"history of {outcome.code}"


def undefined_in_history(what: str, error: DesignError) -> DesignError:
    """Say that an error in evaluating an outcome arose in the history, which is called `what`."""
    return DesignError(f"In {what}, where a pair with no row has 0: {error}")


def _cross(
    formula: Formula, values: Mapping[Factor, Values]
) -> tuple[list[Product], dict[Term, list[_Crossing]]]:
    """Return the covariate columns, with the constant first, and each term's regressors.

    The covariates are coded as if there were an intercept and no treatments. The terms that share
    their covariates are then coded in the same way, as if there were no covariates.
    """
    terms_by_covariates: dict[frozenset[Factor], list[Term]] = {frozenset(): []}
    covariate_parts: list[Term] = [()]
    for term in formula.terms:
        part = tuple(factor for factor in term if factor in formula.covariates)
        if frozenset(part) not in terms_by_covariates:
            terms_by_covariates[frozenset(part)] = []
            covariate_parts.append(part)
        terms_by_covariates[frozenset(part)].append(term)

    all_columns: list[Product] = []
    crossings: dict[Term, list[_Crossing]] = {}
    coded: dict[tuple[Term, ...], list[list[Product]]] = {}  # Asking patsy again would be slow.
    for part, columns in zip(covariate_parts, code_terms(covariate_parts, values), strict=True):
        all_columns += columns
        terms = terms_by_covariates[frozenset(part)]
        treatment_parts = tuple(_without(term, part) for term in terms)
        if treatment_parts not in coded:
            coded[treatment_parts] = code_terms(treatment_parts, values)
        for term, cell_codings in zip(terms, coded[treatment_parts], strict=True):
            both = itertools.product(columns, cell_codings)
            crossings[term] = [_Crossing(cell_coding, column) for column, cell_coding in both]
    return all_columns, crossings


def _lay_out(
    formula: Formula,
    columns: Sequence[Product],
    crossings: Mapping[Term, Sequence[_Crossing]],
    values: Mapping[Factor, Values],
    cells: int,
) -> Layout:
    """Make the regressors, in patsy's order."""
    number_of = {column: number for number, column in enumerate(columns)}
    regressors = []
    for term in in_patsy_order(formula.terms, values):
        for crossing in sorted(crossings[term], key=lambda crossing: _rank(term, crossing)):
            coding = np.ones(cells)
            for factor, choice in crossing.cell_coding.choices.items():
                coding = coding * choice.of(values[factor].data)
            name, covariates_end = _regressor_name(term, crossing)
            number = number_of[crossing.covariate_column]
            regressors.append(Regressor(name, _name(term), number, coding, covariates_end))
    return Layout(regressors)


def _rank(term: Term, crossing: _Crossing) -> list[int]:
    """patsy lists a term part by part, with its first factor changing fastest."""
    choices = {**crossing.cell_coding.choices, **crossing.covariate_column.choices}
    indices = [choices[factor].index for factor in reversed(term) if factor in choices]
    return [crossing.covariate_column.part, crossing.cell_coding.part, *indices]


def _regressor_name(term: Term, crossing: _Crossing) -> tuple[str, int]:
    """Return a regressor's name, and the place in it where the last covariate's label ends."""
    choices = {**crossing.cell_coding.choices, **crossing.covariate_column.choices}
    labels = []
    covariates_end = 0
    for factor in term:
        if factor in choices:
            labels.append(choices[factor].label)
        if factor in crossing.covariate_column.choices:
            covariates_end = len(":".join(labels))
    return ":".join(labels) or "Intercept", covariates_end


def _name(term: Term) -> str:
    return ":".join(factor.code for factor in term) or "Intercept"


def _without(term: Term, factors: Sequence[Factor]) -> Term:
    return tuple(factor for factor in term if factor not in factors)


def _with_lower_order_terms(formula: Formula, values: Mapping[Factor, Values]) -> list[Term]:
    """Add the terms without which the fit would depend on a covariate's reference level.

    In ``x + C(wb):x:C(g)``, the coding of ``g`` leaves one level's slope to ``x``. That slope must
    vary with ``wb`` as the others do, so ``C(wb):x`` is added.
    """
    terms = list(formula.terms)
    treatments = set(formula.treatments)
    categorical = {factor for factor in values if values[factor].levels is not None}

    def is_spanned(needed: set[Factor]) -> bool:
        """Whether some term has these factors, and beyond them only categorical treatments."""
        for term in terms:
            if needed <= set(term) and set(term) - needed <= categorical & treatments:
                return True
        return False

    categorical_covariates = categorical - treatments
    with_categories = [term for term in terms if categorical_covariates.intersection(term)]
    for term, other in itertools.product(with_categories, formula.terms):
        covariates = set(term) - treatments
        other_covariates = set(other) - treatments
        extra = covariates - other_covariates
        differ_only_in_categories = covariates ^ other_covariates <= categorical
        if covariates & other_covariates and extra and differ_only_in_categories:
            needed = _without(term, list(extra))
            if not is_spanned(set(needed)):
                terms.append(needed)
    return terms


def _date_warnings(covariates: Mapping[Factor, Evaluated]) -> list[str]:
    warnings = []
    for factor, evaluated in covariates.items():
        levels = evaluated.values.levels
        if factor.kind == "column" and levels and look_like_dates(levels):
            warnings.append(dates_as_dummies(factor.code, levels))
    return warnings


def _unit_categories(
    columns: Sequence[Product], covariates: Mapping[Factor, Evaluated]
) -> list[UnitCategory]:
    categories = []
    for factor, evaluated in covariates.items():
        levels = evaluated.values.levels
        if levels and evaluated.level in SIDES:
            axis = SIDES.index(evaluated.level)
            variables = [k for k, column in enumerate(columns) if list(column.choices) == [factor]]
            categories.append(
                UnitCategory(factor.code, axis, evaluated.values.data, levels, variables)
            )
    return categories


def _check_width(terms: Sequence[Term], values: Mapping[Factor, Values]) -> None:
    """Refuse a huge formula before any column is made. A spline declares its width in ``df``."""

    def width(factor: Factor) -> int:
        return values[factor].width if factor in values else factor.syntax.declared_width

    check_columns({_name(term): math.prod(map(width, term)) for term in terms})


def _check_room(
    columns: Sequence[Product], covariates: Mapping[Factor, Evaluated], maker: VariableMaker
) -> None:
    """Refuse covariate columns that would not fit in memory. Each is made, and copied once."""
    entries = 0
    for column in columns:
        levels = {covariates[factor].level for factor in column.choices}
        if levels == {"buyer"}:
            entries += len(maker.design.buyers)
        elif levels == {"seller"}:
            entries += len(maker.design.sellers)
        else:
            entries += maker.pairs_in_memory
    check_memory(
        2.0 * entries,
        f"The {len(columns):,} covariate columns",
        "Use fewer, or merge the levels of categorical ones.",
    )


def _check_no_unit_effects(
    formula: Formula, covariates: Mapping[Factor, Evaluated], design: Design
) -> None:
    """Refuse a categorical covariate whose level says which arm a unit is in."""
    for factor, evaluated in covariates.items():
        levels = evaluated.values.levels
        if not levels or evaluated.level not in SIDES or (factor,) not in formula.terms:
            continue
        side = design.sides[SIDES.index(evaluated.level)]
        arm_of_level = per_unit(evaluated.values.data, len(levels), side.arm_of)
        if arm_of_level is not None and len(side.sizes) > 1:
            raise DesignError(
                f"{factor.code} determines each {side.name}'s assignment, so it absorbs the "
                f"effects. {_in_place_of_unit_effects(side, len(levels))}"
            )


def _in_place_of_unit_effects(side: Side, levels: int) -> str:
    """Say what to do with a covariate of so many levels, each of which lies within one arm."""
    if levels >= side.scheme.sizes.sum():
        return f"Remove it: the standard errors allow for {side.assigned} effects."
    if levels == len(side.sizes):
        return "Remove it: it is the assignment under another name."
    return (
        f"If each of its {levels:,} levels was assigned as a whole, remove it and name its column "
        f"in {side.name}_clusters=. Removing it alone would make the intervals far too short."
    )


def _check_constant(layout: Layout) -> None:
    """Refuse a formula whose treatment part cannot fit the outcome's level.

    The covariates are centred, so nothing else can.
    """
    basis = layout.basis[:, ~layout.is_slope]
    projected_constant = basis @ basis.sum(axis=0)
    if np.abs(projected_constant - 1).max() > 1e-8:
        raise DesignError(
            "The formula's treatment part has no intercept, so it fixes the level of the outcome "
            "at zero. Remove the '0 +' or '- 1', or use 'C(wb)*C(ws)' as the treatment part."
        )
