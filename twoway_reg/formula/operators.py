"""Multiply out a formula's operators with patsy, giving the code of each factor of each term."""

from __future__ import annotations

import math
from functools import lru_cache
from typing import Any, NamedTuple

import patsy.desc
import patsy.parse_formula

from ..errors import DesignError
from ..limits import MAX_COLUMNS

#: patsy multiplies out this many products of terms in about a quarter of a second.
_MAX_PRODUCTS = 40_000
#: The operators that multiply terms by each other.
_MULTIPLYING_OPERATORS = ("**", "*", ":", "/")


class TermCodes(NamedTuple):
    """The terms on each side of a formula's ``~``. A term is a list of its factors' code.

    The intercept is the term with no factors.
    """

    left: list[list[str]]
    right: list[list[str]]


@lru_cache(maxsize=64)
def multiply_out(formula: str) -> TermCodes:
    """Return a formula's terms: ``y ~ a*b`` has the intercept, ``a``, ``b`` and ``a:b``."""
    try:
        tree = patsy.parse_formula.parse_formula(formula)
        description = _BoundedEvaluator().eval(tree, require_evalexpr=False)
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
    left = [_factor_codes(term) for term in description.lhs_termlist]
    right = [_factor_codes(term) for term in description.rhs_termlist]
    return TermCodes(left, right)


def _factor_codes(term: patsy.desc.Term) -> list[str]:
    return [factor.code for factor in term.factors]


class _BoundedEvaluator(patsy.desc.Evaluator):
    """patsy's evaluator of a formula's tree, made to refuse a huge product before it starts."""

    def __init__(self) -> None:
        super().__init__()
        # Each operand is asked for twice: to count its terms, and then to multiply them.
        self._evaluated: dict[Any, Any] = {}

    def eval(self, tree: Any, require_evalexpr: bool = True) -> Any:
        if tree not in self._evaluated:
            if tree.type in _MULTIPLYING_OPERATORS and len(tree.args) == 2:
                self._check_size(tree)
            self._evaluated[tree] = super().eval(tree, require_evalexpr)
        return self._evaluated[tree]

    def _check_size(self, tree: Any) -> None:
        """Refuse an operator for which patsy would form too many products of terms."""
        left, right = tree.args
        terms = len(self.eval(left).terms)
        if tree.type != "**":
            products = terms * len(self.eval(right).terms)
        elif right.type in ("ONE", "NUMBER") and right.token.extra.isdigit():
            # patsy multiplies the n terms by each product of 1, 2, ..., degree - 1 of them.
            degree = min(int(right.token.extra), terms)
            products = terms * sum(math.comb(terms, k) for k in range(1, degree))
        else:
            return  # patsy refuses any other power.
        if products > _MAX_PRODUCTS:
            raise DesignError(
                f"The formula multiplies out to {products:,} products of terms, and the limit is "
                f"{MAX_COLUMNS:,} regression columns. Use fewer covariates or a lower power."
            )
