"""Two doubts that arise when a large effect meets a few large units.

A unit's *size* in a cell is its total of the fitted outcome there, so only covariates make units
differ in size. Both checks return, for each contrast, a reason to doubt its interval or None.

- A slope that the cells share cannot follow a treatment that multiplies the outcome. It leaves
  lift x size in the treated cell's residuals, and a few large units dominate that. This concerns
  the effects, and the lifts are free of it.
- A large unit is seen in only one arm. If its lift is unlike the others', nothing in the data need
  show it. This concerns the lifts too.

The limits were set on the logs of ``benchmarks/lifted_logs.py``.
"""

from __future__ import annotations

import numpy as np

from ..linalg import Array, ratio
from ..regression.levels import Rescaled, rescale
from ..regression.solution import LeastSquares
from ..regression.solved import Regression, SideSums

#: An effect is large if one cell's mean is more than this many times another's.
_LARGE_EFFECT = 1.15
#: A unit is large if it has more than this share of the variation in size between units,
_LARGE_SHARE = 0.05
#: and more than this many times the average unit's share.
_LARGE_AVERAGES = 12
#: An effect adds to the outcome if multiplying leaves this many times the squared residuals.
_WORSE_FIT = 1.1
#: A shared slope matters if the levels move an estimate by this share of its interval's half.
_SLOPE_MATTERS = 0.3

#: The units' own lifts are supposed to vary by this share of the mean lift,
_LIFT_SPREAD = 0.5
#: but by no more than the outcomes of so many of a cell's largest units do about their sizes.
_LARGEST = 10
#: Few units carry a cell if their squared gaps, defined below, add up to more than this,
_FEW_UNITS = 0.04
#: and to more than this many times what they would if size followed the number of pairs.
_UNEVEN = 1.25
#: That variation matters if its standard error is this share of an interval's half.
_SPREAD_MATTERS = 0.4

_SHARED_SLOPE = (
    "the effect is large, a few buyers or sellers are much larger than the rest, and the cells "
    "share a slope, as with history= or '+ x'. If the treatment multiplies the outcome, the "
    "estimate is then off and its interval too short, under every cov_type. Use lifts(), which "
    "allows for this."
)


def shared_slope_reasons(
    regression: Regression, rows: Array, half_lengths: Array
) -> list[str | None]:
    """Doubt each contrast of the cell means that would be clearly different if made of the levels.

    The regression's cells share a slope. `half_lengths` are those of the estimator's intervals at
    `COMPARISON_ALPHA`.
    """
    gaps = regression.derived(_gaps_from_levels)
    if gaps is None:
        return [None] * len(rows)
    shifts = (regression.solution.cell_weights(rows) * gaps).sum(axis=(1, 2))
    of_cell_means = ~rows[:, regression.layout.is_slope].any(axis=1)
    matters = of_cell_means & (np.abs(shifts) > _SLOPE_MATTERS * half_lengths)
    return [_SHARED_SLOPE if flag else None for flag in matters]


def _gaps_from_levels(regression: Regression) -> Array | None:
    """Return each cell's adjusted mean less its level, or None if there is no cause for doubt."""
    solution = regression.solution
    if isinstance(solution, Rescaled):
        return None
    outcomes = [solution]
    if solution.ratio is not None:
        outcomes = [solution.ratio.numerator, solution.ratio.denominator]
    if not any(_multiplies_large_units(regression, outcome) for outcome in outcomes):
        return None
    rescaled = rescale(solution)
    if not isinstance(rescaled, Rescaled):
        return None
    return solution.cell_means - rescaled.levels


def _multiplies_large_units(regression: Regression, outcome: LeastSquares) -> bool:
    """Return whether an outcome has a large effect, which may multiply it, and a large unit."""
    means = outcome.cell_means
    if means.max() <= _LARGE_EFFECT * means.min():
        return False
    if not any(_has_a_large_unit(sums, outcome) for sums in regression.sides):
        return False
    rescaled = rescale(outcome)
    if not isinstance(rescaled, Rescaled):
        return False
    if_multiplied = (rescaled.residual_squares * rescaled.levels**2).sum()
    return bool(if_multiplied < _WORSE_FIT * outcome.residual_squares.sum())


def _has_a_large_unit(sums: SideSums, outcome: LeastSquares) -> bool:
    """Return whether one cluster has much of the variation in size, by the control's slopes."""
    slopes = outcome.fitted_weights[-1, -1, 1 : outcome.width]
    # The covariates are centred, so this is each cluster's size less the mean's.
    departures = slopes @ sums.covariates[1:].sum(axis=1)
    squares = ratio(departures**2, sums.mass.sum(axis=0))
    least_share = max(_LARGE_SHARE, _LARGE_AVERAGES / len(squares))
    return bool(squares.max() > least_share * squares.sum())


def varying_lift_reasons(
    regression: Regression, weights: Array, half_lengths: Array
) -> list[str | None]:
    """Doubt each log lift that a few units' own lifts could move by much.

    `regression` is the rescaled one, and `weights` is indexed (contrast, cell).
    """
    reasons: list[str | None] = [None] * len(weights)
    if regression.solution.width == 1 or regression.is_ratio:
        return reasons
    for sums in regression.sides:
        errors = _errors_from_varying_lifts(sums, weights)
        for k in np.flatnonzero(errors > _SPREAD_MATTERS * half_lengths):
            reasons[k] = (
                f"the lift is large, and a few {sums.side.name}s have much of the volume. Each is "
                "seen in one arm only, so if their own lifts differ from the others', the interval "
                f"is too short. Put the largest {sums.side.name}s in a subgroup of their own, by "
                "their size before the experiment, or leave them out."
            )
    return reasons


def _errors_from_varying_lifts(sums: SideSums, weights: Array) -> Array:
    """Return the standard error that each log lift would get from one side's own lifts.

    A cluster's *gap* in a cell is its share of the cell's size less its share of the market's. If
    its outcomes in cell c were higher by the share t_c, log m_c would be off by t_c x gap. Here
    t_c is `_LIFT_SPREAD` times the part of the cell's level that the treatment made.
    """
    solution = sums.solution
    assert isinstance(solution, Rescaled)
    spreads = sums.own_arm_first(_LIFT_SPREAD * (1 - solution.levels[-1, -1] / solution.levels))
    cell_weights = sums.own_arm_first(weights.reshape(-1, *solution.design.shape), axis=1)
    fitted_weights = sums.own_arm_first(solution.fitted_weights[:, :, : solution.width])

    sizes = solution.mean * sums.mass  # (other side's arm, cluster)
    for arm, clusters in enumerate(sums.side.scheme.arms):
        covariates = sums.covariates[:, :, clusters]
        sizes[:, clusters] += np.einsum("qk,kqi->qi", fitted_weights[arm], covariates)
    sizes = np.maximum(sizes, 0.0)

    errors = np.zeros((len(weights), sizes.shape[1]))  # (contrast, cluster)
    for arm, other_arm in np.ndindex(spreads.shape):
        clusters = sums.side.scheme.arms[arm]
        gaps = _gaps(sizes, other_arm, clusters)
        gaps_if_even = _gaps(sums.mass, other_arm, clusters)
        if (gaps**2).sum() <= max(_FEW_UNITS, _UNEVEN * (gaps_if_even**2).sum()):
            continue
        seen = _scatter(sums.residuals[other_arm, clusters], sizes[other_arm, clusters])
        spread = np.clip(spreads[arm, other_arm], -seen, seen)
        errors += np.outer(cell_weights[:, arm, other_arm] * spread, gaps)
    return np.sqrt((errors**2).sum(axis=1))


def _gaps(sizes: Array, other_arm: int, clusters: slice) -> Array:
    """Return each cluster's share of one cell's size, less its share of the market's size."""
    gaps = -sizes.sum(axis=0) / sizes.sum()
    in_cell = sizes[other_arm, clusters]
    gaps[clusters] += ratio(in_cell, in_cell.sum())
    return gaps


def _scatter(residuals: Array, sizes: Array) -> float:
    """Return the root mean square of residual over size, among a cell's largest clusters."""
    largest = np.argsort(sizes)[-_LARGEST:]
    return float(np.sqrt(np.mean(ratio(residuals[largest], sizes[largest]) ** 2)))
