"""Tell the reader of the data how a formula uses its columns."""

from __future__ import annotations

import itertools
from functools import partial

from ..data.uses import Use, Uses
from .evaluation import undefined_rows
from .parsing import Factor, Formula


def uses_of(formula: Formula) -> Uses:
    def use(factor: Factor) -> Use:
        # In a term such as price:quantity, the formula multiplies too.
        partners = [other for term in formula.terms if factor in term[:-1] for other in term]
        theirs = [name for other in partners if other is not factor for name in other.columns]
        products = (*factor.syntax.products, *itertools.product(factor.columns, theirs))
        return Use(
            factor.code,
            factor.columns,
            tuple(name for name in factor.syntax.labels if name in factor.columns),
            tuple((first, second) for first, second in products if first != second),
            partial(undefined_rows, factor) if factor.fills else None,
        )

    return Uses([*map(use, formula.outcomes)], [*map(use, formula.covariates)])
