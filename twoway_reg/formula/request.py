"""Tell the request how a formula's factors use their columns."""

from __future__ import annotations

import itertools
from functools import partial

from ..data.request import Period
from ..data.uses import FactorUse, TermUse
from .evaluation import undefined_rows
from .factors import Factor
from .parsing import Formula
from .review import Review


def factor_uses(formula: Formula) -> tuple[list[FactorUse], list[FactorUse]]:
    """Describe the formula's outcomes, and its covariates, each in the formula's own order."""
    distinct = {factor: _use(factor, formula) for factor in dict.fromkeys(formula.outcomes)}
    outcomes = [distinct[factor] for factor in formula.outcomes]
    covariates = [_use(factor, formula) for factor in formula.covariates]
    return outcomes, covariates


def factors_of(formula: Formula, period: Period) -> dict[FactorUse, Factor]:
    """The formula's own factor behind each of a period's, with the covariates first."""
    factors: dict[FactorUse, Factor] = {}
    if not period.is_history:
        factors |= zip(period.covariates, formula.covariates, strict=True)
    factors |= zip(period.outcomes, formula.outcomes, strict=True)
    return factors


def _use(factor: Factor, formula: Formula) -> FactorUse:
    labels = tuple(name for name in factor.syntax.labels if name in factor.columns)
    still_missing = partial(undefined_rows, factor) if factor.fills else None
    event_terms = {
        term.code: TermUse(term.columns, is_count=term.value is None)
        for term in factor.event_terms.values()
    }
    return FactorUse(
        factor.code,
        factor.columns,
        Review(factor),
        event_terms=event_terms,
        labels=labels,
        products=_products(factor, formula),
        still_missing=still_missing,
        hides_nulls=factor.hides_nulls,
    )


def _products(factor: Factor, formula: Formula) -> tuple[tuple[str, str], ...]:
    """The different columns that are multiplied within a factor, or by a term such as ``a:b``."""
    products = list(factor.syntax.products)
    for term in formula.terms:
        if factor not in term[:-1]:  # The term's earlier factors answer for its last one.
            continue
        for other in term:
            if other is not factor:
                products += itertools.product(factor.columns, other.columns)
    return tuple((first, second) for first, second in products if first != second)
