"""Signs that the launch effect's assumptions do not hold, or that its interval is too short.

A *point* is (D, R, C), as in `extrapolation`: the direct effect, and what a pair feels through its
buyer and through its seller. All are log lifts.
"""

from __future__ import annotations

import numpy as np

from ..covariance.scores import critical_value
from ..design.sides import SIDES
from ..linalg import Array, quadratic_forms

#: The direct effect is large if it multiplies or divides the outcome by more than this.
_LARGE_FACTOR = 1.5

#: A spillover that comes from treated pairs lies between these multiples of the direct effect. A
#: limit takes back about all of that effect at most, and a side that feeds on it adds only a part.
_SPILLOVER_RANGE = (-1.5, 0.5)
#: The size of the test that it lies outside.
_RANGE_ALPHA = 0.05

#: In simulated markets the formula is off by about this many times |D| (|R| + |C|).
_SECOND_ORDER = 0.2
#: That matters if it is this share of the interval's length.
_ERROR_MATTERS = 0.25


def assumption_reasons(point: Array, covariance: Array, df: float) -> list[str]:
    """Return the reasons to doubt the launch effect and both of the one-sided tests."""
    reasons = []
    direct = point[0]
    if abs(direct) > np.log(_LARGE_FACTOR):
        reasons.append(
            f"the direct effect on a treated pair is {np.expm1(direct):+.0%}. The extrapolation is "
            "right to first order in that effect, and beyond about +50% or -33% it can be far off. "
            "Confirm it by treating a larger share."
        )
    for axis, side in enumerate(SIDES):
        if _is_out_of_range(axis, point, covariance, df):
            reasons.append(
                f"the {side} spillover is too large beside the interaction to come from treated "
                f"pairs alone. If the treatment acts on a treated {side} whatever the other side's "
                "arm, that action is counted too often, and the total of lifts() is the better "
                "guide."
            )
    return reasons


def _is_out_of_range(axis: int, point: Array, covariance: Array, df: float) -> bool:
    """Return whether R (on `axis` 0) or C is clearly above, or below, both ends of its range."""
    rows = np.zeros((2, 3))  # The spillover less each end.
    rows[:, 0] = np.negative(_SPILLOVER_RANGE)
    rows[:, 1 + axis] = 1.0
    gaps = rows @ point
    std_errors = np.sqrt(np.maximum(quadratic_forms(rows, covariance), 0.0))
    margins = critical_value(_RANGE_ALPHA, df) * std_errors
    return bool((gaps > margins).all() or (gaps < -margins).all())


def precision_reasons(point: Array, length: float) -> list[str]:
    """Return a reason if the formula's own error is large beside a 95% interval of this length."""
    direct, through_buyer, through_seller = np.abs(point)
    error = _SECOND_ORDER * direct * (through_buyer + through_seller)
    if error <= _ERROR_MATTERS * length:
        return []
    return [
        "the interval allows for chance alone, and is so short that the extrapolation's own error "
        f"matters. Allow about {100 * error:.2g} percentage points more on each side."
    ]
