"""Expand a formula into variables and regressors, with statsmodels' names and order."""

from __future__ import annotations

import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..data.doubts import dates_as_dummies
from ..data.experiment import Experiment
from ..data.ids import per_unit
from ..data.values import look_like_dates
from ..design.sides import SIDES
from ..errors import DesignError
from ..limits import check_columns, check_memory
from ..pairs.sums import Variable
from ..regression.regressors import Layout, Regressor
from .coding import Choice, Product, code_terms, in_patsy_order
from .evaluation import Values
from .parsing import Factor, Formula, Term
from .recipe import Recipe
from .treatments import treatment_values
from .variables import Evaluated, Workbench


@dataclass(frozen=True, eq=False)
class Expansion:
    """The covariates and then the outcomes, the regressors, and how to make them for new rows."""

    variables: Sequence[Variable]
    layout: Layout
    recipe: Recipe
    #: The variable of each of the formula's outcomes.
    outcomes: Sequence[int]
    warnings: Sequence[str] = ()

    @property
    def covariates(self) -> range:
        return range(min(self.outcomes))


def expand(formula: Formula, experiment: Experiment, bench: Workbench | None = None) -> Expansion:
    """Expand the covariates as if there were an intercept, then cross them with the treatments."""
    bench = bench or Workbench(experiment)
    values = {factor: treatment_values(factor, experiment) for factor in formula.treatments}
    _check_width(formula.terms, values)
    covariates = {factor: bench.factor(factor) for factor in formula.covariates}
    values |= {factor: evaluated.values for factor, evaluated in covariates.items()}
    _check_no_unit_effects(formula, covariates, experiment)
    _check_width(formula.terms, values)
    formula = replace(formula, terms=_completed(formula, values))

    # Each term is (treatment factors) x (covariate factors). Group the terms by the latter.
    groups: dict[frozenset[Factor], list[Term]] = {frozenset(): []}
    for term in formula.terms:
        groups.setdefault(frozenset(f for f in term if f in covariates), []).append(term)
    heads = [tuple(f for f in terms[0] if f in key) if key else () for key, terms in groups.items()]
    products: list[Product] = []
    crossed: dict[Term, list[tuple[Product, Product]]] = {}
    codings: dict[tuple[Term, ...], list[list[Product]]] = {}
    for (key, terms), columns in zip(groups.items(), code_terms(heads, values), strict=True):
        products += columns
        treated = tuple(tuple(f for f in term if f not in key) for term in terms)
        if treated not in codings:
            codings[treated] = code_terms(treated, values)
        for term, coding in zip(terms, codings[treated], strict=True):
            crossed[term] = [(cell, column) for column in columns for cell in coding]
    check_columns({_name(term): len(columns) for term, columns in crossed.items()})
    _check_room(products[1:], covariates, experiment)

    number = {product: k for k, product in enumerate(products)}
    cells = len(experiment.design.cells)
    regressors = [
        _regressor(term, cell, column, number[column], values, cells)
        for term in in_patsy_order(formula.terms, values)
        for cell, column in sorted(crossed[term], key=lambda pair: _rank(term, *pair))
    ]
    layout = Layout(regressors)
    _check_constant(layout)
    variables = [bench.variable(product, covariates) for product in products[1:]]
    distinct = list(dict.fromkeys(formula.outcomes))
    outcomes = [len(variables) + distinct.index(factor) for factor in formula.outcomes]
    variables += [outcome_variable(factor, bench) for factor in distinct]
    warnings = [
        dates_as_dummies(factor.code, levels)
        for factor in formula.covariates
        if factor.kind == "column" and (levels := values[factor].levels) and look_like_dates(levels)
    ]
    return Expansion(variables, layout, Recipe.of(products[1:], covariates), outcomes, warnings)


def outcome_variable(factor: Factor, bench: Workbench) -> Variable:
    evaluated = bench.factor(factor, "number")
    if evaluated.values.width != 1:
        raise DesignError(f"The outcome {factor.code} has several columns. Fit them one at a time.")
    return bench.variable(Product(0, {factor: Choice(0, factor.code)}), {factor: evaluated})


def _name(term: Term) -> str:
    return ":".join(factor.code for factor in term) or "Intercept"


def _rank(term: Term, cell: Product, column: Product) -> list[int]:
    """patsy lists a term part by part, with its first factor changing fastest."""
    choices = {**cell.choices, **column.choices}
    return [column.part, cell.part, *(choices[f].index for f in reversed(term) if f in choices)]


def _regressor(
    term: Term,
    cell: Product,
    column: Product,
    covariate: int,
    values: Mapping[Factor, Values],
    cells: int,
) -> Regressor:
    coding = np.ones(cells)
    for factor, choice in cell.choices.items():
        coding = coding * choice.of(values[factor].data)
    name, cut = "", 0
    for factor in term:
        if chosen := cell.choices.get(factor) or column.choices.get(factor):
            name += f":{chosen.label}" if name else chosen.label
            cut = len(name) if factor in column.choices else cut
    return Regressor(name or "Intercept", _name(term), covariate, coding, cut)


def _completed(formula: Formula, values: Mapping[Factor, Values]) -> list[Term]:
    """Add the terms without which the fit would depend on a covariate's reference level.

    In ``x + C(wb):x:C(g)``, the coding of ``g`` leaves one level's slope to ``x``. That slope must
    vary with ``wb`` as the others do, so ``C(wb):x`` is added.
    """
    terms = list(formula.terms)
    treated = frozenset(formula.treatments)
    labelled = {factor for factor in values if values[factor].levels is not None}
    with_labels = [term for term in terms if (labelled - treated).intersection(term)]
    for term, other in itertools.product(with_labels, formula.terms):
        own, theirs = set(term) - treated, set(other) - treated
        if own & theirs and own - theirs and own ^ theirs <= labelled:
            needed = set(term) - (own - theirs)
            if not any(needed <= set(t) and set(t) - needed <= labelled & treated for t in terms):
                terms.append(tuple(factor for factor in term if factor in needed))
    return terms


def _check_width(terms: Sequence[Term], values: Mapping[Factor, Values]) -> None:
    """Refuse a huge formula before any column is made. A spline declares its width in ``df``."""

    def width(factor: Factor) -> int:
        return values[factor].width if factor in values else factor.syntax.declared_width

    check_columns({_name(term): math.prod(map(width, term)) for term in terms})


def _check_room(
    products: Sequence[Product], covariates: Mapping[Factor, Evaluated], experiment: Experiment
) -> None:
    """Each covariate column is made at its level, and then copied once."""
    lengths = {frozenset([side.name]): len(side) for side in experiment.design.sides}
    pairs = len(experiment.placement or ())
    levels = (frozenset(covariates[factor].level for factor in p.choices) for p in products)
    check_memory(
        2.0 * sum(lengths.get(level, pairs) for level in levels),
        f"The {len(products):,} covariate columns",
        "Use fewer, or merge the levels of categorical ones.",
    )


def _check_no_unit_effects(
    formula: Formula, covariates: Mapping[Factor, Evaluated], experiment: Experiment
) -> None:
    for factor, evaluated in covariates.items():
        levels = evaluated.values.levels
        if levels and evaluated.level in SIDES and (factor,) in formula.terms:
            side = experiment.design.sides[SIDES.index(evaluated.level)]
            arms = per_unit(evaluated.values.data, len(levels), side.arm_of)
            if arms is not None and len(side.sizes) > 1:
                raise DesignError(
                    f"{factor.code} determines each {side.name}'s assignment, so it absorbs the "
                    f"effects. Remove it: the standard errors allow for {side.name} effects."
                )


def _check_constant(layout: Layout) -> None:
    """Centred covariates leave the outcome's level to the treatment part."""
    basis = layout.basis[:, ~layout.is_slope]
    if np.abs(basis @ basis.sum(axis=0) - 1).max() > 1e-8:
        raise DesignError(
            "The formula's treatment part has no intercept, so it fixes the level of the outcome "
            "at zero. Remove the '0 +' or '- 1', or use 'C(wb)*C(ws)' as the treatment part."
        )
