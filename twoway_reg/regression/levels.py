"""The cells' levels, and the regression of the outcome over its cell's level. An extension.

Let A be the square matrix whose column c holds the fit's adjusted cell means for the outcome
y x 1{the pair is in cell c}. The *levels* m solve

    A (1 / m) = 1.

So they are the divisors that leave no effect: in the *rescaled* regression, of y / m on the same
regressors, every cell has the adjusted mean 1. If no slope is shared between cells, the levels are
the fit's own cell means. If one is, a treatment that multiplies a cell's outcomes multiplies that
cell's level and changes nothing else, which is not so for the adjusted means.

Differentiating the equation gives the error of the levels' logarithms:

    d log m = K d(adjusted cell means of y / m),  where K = (A diag(1 / m))^-1 is the *sensitivity*.

The sums of y / m are the outcome's own sums, scaled cell by cell, so no pair is read again.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..errors import NoAnswer
from ..linalg import Array, snap
from .solution import LeastSquares, RatioOfMeans

#: A cell's outcomes add up to zero if they give less than this share of a typical outcome.
_NO_LEVEL = 1e-10
#: A weight on a cell is round-off below this share of the contrast's largest weight.
_NO_WEIGHT = 1e-9

_NEEDS_EVERY_CELL = (
    "A lift needs a mean for every cell, and this formula has fewer. Use 'C(wb)*C(ws)' as the "
    "treatment part, or effects(relative=True)."
)


@dataclass(frozen=True, eq=False)
class Rescaled(LeastSquares):
    """The solution for y / m, which has the adjusted mean 1 in every cell.

    For a ratio of y to d, the levels are m_y / m_d, and the outcome is 1 + y / m_y - d / m_d.
    """

    #: The solution for the outcome as it was read.
    original: LeastSquares
    #: m, indexed (buyer arm, seller arm). All are positive.
    levels: Array
    #: K, indexed (cell, cell).
    sensitivity: Array
    #: The weights on the columns that give the rescaled outcome less 1.
    weights_on_columns: Array

    @property
    def name(self) -> str:
        return self.original.name

    @property
    def mean(self) -> float:
        return 1.0

    @property
    def outcome_weights(self) -> Array:
        return self.weights_on_columns

    @cached_property
    def bread(self) -> Array:
        return self.original.bread

    @property
    def total_squares(self) -> float:
        """A scale against which residuals are judged."""
        return float(self.gross_squares.sum())

    @property
    def ratio(self) -> RatioOfMeans | None:
        return self.original.ratio

    def log_contrasts(self, weights: Array) -> Array:
        """Return b' log m, for weights b that are indexed (contrast, cell) and add up to 0."""
        levels = self.levels.ravel()
        return weights @ np.log(levels / levels[-1])

    def rows_of_log_contrasts(self, weights: Array) -> Array:
        """Return the contrasts b' K of this regression, which have the errors of b' log m.

        `weights` is indexed (contrast, cell), and the result (contrast, coefficient).
        """
        # Round-off must not count as a weight, since `guarded` pools over the cells in use.
        on_cells = snap(weights @ self.sensitivity, _NO_WEIGHT)
        return self.layout.cell_rows(on_cells)


def rescale(solution: LeastSquares) -> Rescaled | NoAnswer:
    """Return the solution for the outcome over its levels, or the reason why it has no levels."""
    if not solution.layout.saturated:
        return NoAnswer(_NEEDS_EVERY_CELL)
    if isinstance(solution, RatioOfMeans):
        return _rescale_ratio(solution)
    return _rescale_mean(solution)


def _rescale_mean(solution: LeastSquares) -> Rescaled | NoAnswer:
    """Solve A (1 / m) = 1 for one outcome."""
    design = solution.design
    identity = np.eye(len(design.cells))
    # A constant that is added to one cell's outcomes moves that cell's adjusted mean alone.
    of_centred_outcome = solution.bread @ solution.outcome_products.T
    means_by_cell = solution.layout.cell_rows(identity) @ of_centred_outcome
    means_by_cell += solution.mean * identity  # This is now A.

    spread = np.sqrt(max(solution.total_squares, 0.0) / solution.moments.mass.sum())
    typical_outcome = abs(solution.mean) + spread
    is_zero = np.abs(means_by_cell).max(axis=0) <= _NO_LEVEL * typical_outcome
    if is_zero.any():
        return _not_positive(solution, int(is_zero.argmax()), "zero")
    try:
        inverse = np.linalg.inv(means_by_cell)
    except np.linalg.LinAlgError:
        return NoAnswer(f"The cells' levels of {solution.name} are not determined. Use effects().")
    reciprocals = inverse.sum(axis=1)
    if (reciprocals <= 0).any():
        return _not_positive(solution, int(reciprocals.argmin()), "negative")

    levels = 1 / reciprocals.reshape(design.shape)
    weights = solution.outcome_weights / levels[:, :, None]
    weights[:, :, 0] = solution.mean / levels - 1  # The outcome's column is centred.
    return Rescaled(
        design,
        solution.layout,
        solution.columns,
        solution.moments,
        solution.outcome,
        original=solution,
        levels=levels,
        sensitivity=inverse / reciprocals[:, None],
        weights_on_columns=weights,
    )


def _rescale_ratio(solution: RatioOfMeans) -> Rescaled | NoAnswer:
    """Rescale a ratio's two outcomes, and take their difference.

    The error of a log ratio is K_y e_y - K_d e_d, where e holds the errors of the rescaled cell
    means. An estimator reads one residual, so this is taken as K (e_y - e_d), with K the mean of
    K_y and K_d weighted by the lengths of their residuals. That is exact if no slope is shared or
    if either outcome is constant. Otherwise it omits a product of two errors.
    """
    numerator = _rescale_mean(solution.numerator)
    if isinstance(numerator, NoAnswer):
        return numerator
    denominator = _rescale_mean(solution.denominator)
    if isinstance(denominator, NoAnswer):
        return denominator

    numerator_length = np.sqrt(numerator.residual_squares.sum())
    both_lengths = numerator_length + np.sqrt(denominator.residual_squares.sum())
    share = numerator_length / both_lengths if both_lengths > 0 else 0.5
    return replace(
        numerator,
        original=solution,
        levels=numerator.levels / denominator.levels,
        sensitivity=share * numerator.sensitivity + (1 - share) * denominator.sensitivity,
        weights_on_columns=numerator.outcome_weights - denominator.outcome_weights,
    )


def _not_positive(solution: LeastSquares, cell: int, sign: str) -> NoAnswer:
    """Return the refusal for a cell whose level is "zero" or "negative"."""
    unadjusted_means = solution.cell_totals / solution.moments.mass
    if sign == "negative" and (unadjusted_means > 0).all():
        way_out = (
            "Its plain mean there is positive, so the adjustment has overshot, as it can when a "
            "few units are very large. Fit without covariates and history=, or cap the outcome."
        )
    elif (unadjusted_means < 0).all():
        way_out = "Change the outcome's sign, as in I(-y), or use effects() for the change itself."
    else:
        way_out = "Use effects() for the change itself."
    return NoAnswer(
        f"A lift needs a positive level in every cell, and that of {solution.name} is {sign} in "
        f"the cell {solution.design.cell_name(cell)}. {way_out}"
    )
