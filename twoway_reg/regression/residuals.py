"""The sums of a solution's residuals, with as many right digits as can be had.

They follow from the moments, unless the regression is so nearly exact that the moments have lost
digits. They are then summed afresh, in the second pass over the pairs.
"""

from __future__ import annotations

import contextlib

import numpy as np

from ..errors import NoAnswer, UnavailableError
from ..pairs.sums import Sums
from .levels import Rescaled, rescale
from .second_pass import SecondPass
from .solution import LeastSquares
from .solved import Regression

#: Residuals whose squares are a smaller share of what cancelled in them are summed afresh.
_CANCELLED = 1e-4
#: Residuals are only round-off if their squares are less than this share of the outcome's. The
#: share depends on whether they were summed afresh or derived from the moments.
_ROUND_OFF_IF_SUMMED = 1e-22
_ROUND_OFF_IF_DERIVED = 1e-14


def residual_sums(solution: LeastSquares, second_pass: SecondPass) -> Sums:
    """Return the sums of the residuals. They are exactly zero if only round-off is left."""
    design = solution.design
    residuals = solution.residual_sums()
    round_off = _ROUND_OFF_IF_DERIVED
    if design.plain and (residuals.mass < _CANCELLED * solution.gross_squares).any():
        if not isinstance(solution, Rescaled):
            second_pass.sum_both(solution)
        with contextlib.suppress(UnavailableError):
            # In a plain design, the constant's score is the residual.
            residuals = second_pass.scores(solution).take([0])
            round_off = _ROUND_OFF_IF_SUMMED

    total_squares = solution.total_squares
    if total_squares == 0 or residuals.mass.sum() <= round_off * total_squares:
        second_pass.keep(solution, Sums.zeros(design, solution.width))
        return solution.moments.combined(design, np.zeros_like(solution.residual_weights))
    return residuals


def rescaled_regression(regression: Regression) -> Regression | NoAnswer:
    """Return the regression of a fit's outcome over its cells' levels, or why there is none."""
    solution = rescale(regression.solution)
    if isinstance(solution, NoAnswer):
        return solution
    if regression.layout.shares_slopes:
        residuals = residual_sums(solution, regression.second_pass)
    else:
        residuals = regression.residuals.scaled(regression.design, 1 / solution.levels)
    return Regression(solution, regression.counts, residuals, regression.second_pass)
