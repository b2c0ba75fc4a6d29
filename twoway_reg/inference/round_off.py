"""When a standard error, or the gap between an estimate and its null value, is only round-off.

Some contrasts are exact, such as that of a buyer's covariate between the sellers' arms. Dividing
one round-off by another would give them a statistic at random. Both are judged beside the
contrast's *size*, so that no answer depends on the outcome's units.
"""

from __future__ import annotations

import numpy as np

from ..linalg import Array, quadratic_forms
from ..regression.solved import Regression

#: A standard error below this share of the contrast's size is 0.
NEGLIGIBLE_ERROR = 1e-13
#: An estimate, or its gap from a null value, below this share of the contrast's size is 0.
NEGLIGIBLE_GAP = 1e-9
#: The share of an estimate that is lost in its last digits.
_LAST_DIGITS = 1e-14


def contrast_sizes(regression: Regression, rows: Array) -> Array:
    """Return how large each contrast could be, given the outcome's sum of squares.

    By Cauchy-Schwarz that is sqrt(sum of squares x c' G c).
    """
    solution = regression.solution
    total_squares = max(solution.total_squares, 0.0)
    return np.sqrt(total_squares * quadratic_forms(rows, solution.bread))


def gap_tolerance(sizes: Array, estimates: Array) -> Array:
    """Return how far each estimate may be from its null value by round-off alone."""
    return NEGLIGIBLE_GAP * sizes + _LAST_DIGITS * np.abs(estimates)
