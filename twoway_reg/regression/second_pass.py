"""The sums that cannot be derived from the moments, and so take a second pass over the pairs.

A pair's *scores* are its weight x its residual x each covariate column. Sandwiches need their sums.
A fit has two residuals: that of the outcome, and that of the outcome over its cells' levels, from
which lifts come (see `levels`). If no slope is shared between cells, the second is the first over
the level, and so are its scores.
"""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import numpy as np

from ..errors import UnavailableError
from ..linalg import Array
from ..pairs.sums import Sums
from .levels import Rescaled, rescale
from .solution import LeastSquares

#: The names of a fit's two residuals.
ORIGINAL = "original"
RESCALED = "rescaled"

_NOT_AT_HAND = (
    "This variance needs another pass over the pairs, which are no longer at hand. Use "
    "cov_type='guarded', 'refined' or 'optimized', or fit this part of the data alone."
)


@dataclass(eq=False)
class SecondPass:
    """Sums a fit's scores when they are first needed, and keeps them."""

    #: `Pairs.scores` for the fit's columns, or None if the pairs are no longer at hand.
    sum_scores: Callable[[Sequence[Array]], list[Sums]] | None = None
    #: The scores that have been summed, by the name of their residual.
    kept: dict[str, Sums] = field(default_factory=dict)
    #: What `covariate_products` returns, once it has been summed.
    kept_products: Array | None = None

    def scores(self, solution: LeastSquares) -> Sums:
        """Return the scores of a fit's solution, or of its rescaled one."""
        if isinstance(solution, Rescaled) and not solution.layout.shares_slopes:
            return self.scores(solution.original).scaled(solution.design, 1 / solution.levels)
        self._sum([solution])
        return self.kept[_name_of(solution)]

    def covariate_products(self, solution: LeastSquares) -> Array:
        """Return the `Sums.products` of the scores for a residual that is 1 on every pair.

        They give the intersection term of a sandwich that has a covariate as its outcome.
        """
        if self.kept_products is None:
            if self.sum_scores is None:
                raise UnavailableError(_NOT_AT_HAND)
            of_constant = np.zeros_like(solution.residual_weights)
            of_constant[:, :, 0] = 1.0
            [scores] = self.sum_scores([of_constant])
            self.kept_products = scores.products
        return self.kept_products

    def keep(self, solution: LeastSquares, scores: Sums) -> None:
        """Keep scores that are known without a pass."""
        self.kept[_name_of(solution)] = scores

    def sum_both(self, solution: LeastSquares) -> None:
        """Sum the scores of both of a fit's residuals, if the store can. An engine scans once."""
        solutions = [solution]
        if self.sum_scores is not None and solution.layout.shares_slopes:
            rescaled = rescale(solution)
            if isinstance(rescaled, Rescaled):
                solutions.append(rescaled)
        with contextlib.suppress(UnavailableError):
            self._sum(solutions)

    def sum_for_lifts(self, solution: LeastSquares) -> None:
        """Sum only the scores that a fit's lifts need, if it has lifts and the store can."""
        rescaled = rescale(solution)
        if isinstance(rescaled, Rescaled):
            needed = rescaled if solution.layout.shares_slopes else solution
            with contextlib.suppress(UnavailableError):
                self._sum([needed])

    def _sum(self, solutions: Sequence[LeastSquares]) -> None:
        """Sum and keep the scores that are not kept yet."""
        missing = [solution for solution in solutions if _name_of(solution) not in self.kept]
        if not missing:
            return
        if self.sum_scores is None:
            raise UnavailableError(_NOT_AT_HAND)
        residuals = [solution.residual_weights for solution in missing]
        for solution, scores in zip(missing, self.sum_scores(residuals), strict=True):
            self.keep(solution, scores)


def _name_of(solution: LeastSquares) -> str:
    return RESCALED if isinstance(solution, Rescaled) else ORIGINAL
