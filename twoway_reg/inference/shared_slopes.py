"""The doubt about effects that are large, adjusted by a shared slope, and carried by a few units.

A slope that the cells share cannot follow a treatment that multiplies the outcome. It leaves
lift x size in the treated cell's residuals, and a few large units dominate that. The cells' levels
(see `regression.levels`) are free of it, so an effect is doubted if they would clearly change it.

The limits were set on the logs of ``benchmarks/lifted_logs.py``.
"""

from __future__ import annotations

import numpy as np

from ..covariance.guarded import COMPARISON_ALPHA
from ..covariance.scores import critical_value
from ..linalg import Array, ratio
from ..regression.levels import Rescaled, rescale
from ..regression.solution import LeastSquares
from ..regression.solved import Regression, SideSums

#: An effect is large if one cell's mean or level is more than this many times another's.
_LARGE_EFFECT = 1.15
#: A unit is large if it has more than this share of the variation in the fitted outcome,
_LARGE_SHARE = 0.05
#: and more than this many times the average unit's share.
_LARGE_AVERAGES = 12
#: An effect adds to the outcome if multiplying leaves this many times the squared residuals.
_WORSE_FIT = 1.1
#: A shared slope matters if the levels move an estimate by this share of its interval's half.
_SLOPE_MATTERS = 0.2

_SHARED_SLOPE = (
    "the effect is large, a few buyers or sellers are much larger than the rest, and the cells "
    "share a slope, as with history= or '+ x'. If the treatment multiplies the outcome, the "
    "estimate is then off and its interval too short, under every cov_type. Use lifts(), which "
    "allows for this."
)


def shared_slope_reasons(
    regression: Regression, rows: Array, std_errors: Array, dfs: Array
) -> list[str | None]:
    """Doubt each contrast of the cell means that would be clearly different if made of the levels.

    `std_errors` and `dfs` are the estimator's, with an entry for each of `rows`.
    """
    gaps = regression.derived(_gaps_from_levels)
    if gaps is None:
        return [None] * len(rows)
    shifts = (regression.solution.cell_weights(rows) * gaps).sum(axis=(1, 2))
    half_lengths = critical_value(COMPARISON_ALPHA, dfs) * std_errors
    of_cell_means = ~rows[:, regression.layout.is_slope].any(axis=1)
    matters = of_cell_means & (np.abs(shifts) > _SLOPE_MATTERS * half_lengths)
    return [_SHARED_SLOPE if flag else None for flag in matters]


def _gaps_from_levels(regression: Regression) -> Array | None:
    """Return each cell's adjusted mean less its level, or None if there is no cause for doubt."""
    solution = regression.solution
    if not regression.layout.shares_slopes or isinstance(solution, Rescaled):
        return None
    if not any(_multiplies_large_units(regression, outcome) for outcome in solution.outcomes):
        return None
    rescaled = rescale(solution)
    if not isinstance(rescaled, Rescaled):
        return None
    return solution.cell_means - rescaled.levels


def _multiplies_large_units(regression: Regression, outcome: LeastSquares) -> bool:
    """Return whether an outcome has a large effect, which may multiply it, and a large unit."""
    if not any(_has_a_large_unit(sums, outcome) for sums in regression.sides):
        return False
    rescaled = rescale(outcome)
    if not isinstance(rescaled, Rescaled):
        return False
    if not (_differ_much(outcome.cell_means) or _differ_much(rescaled.levels)):
        return False
    if_multiplied = (rescaled.residual_squares * rescaled.levels**2).sum()
    return bool(if_multiplied < _WORSE_FIT * outcome.residual_squares.sum())


def _differ_much(by_cell: Array) -> bool:
    return bool(by_cell.max() > _LARGE_EFFECT * by_cell.min())


def _has_a_large_unit(sums: SideSums, outcome: LeastSquares) -> bool:
    """Return whether one cluster has much of the variation that the control's slopes explain."""
    slopes = outcome.fitted_weights[-1, -1, 1 : outcome.width]
    # The covariates are centred, so this is each cluster's fitted total less an average one's.
    departures = slopes @ sums.covariates[1:].sum(axis=1)
    squares = ratio(departures**2, sums.mass.sum(axis=0))
    least_share = max(_LARGE_SHARE, _LARGE_AVERAGES / len(squares))
    return bool(squares.max() > least_share * squares.sum())
