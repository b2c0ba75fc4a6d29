"""Numbers and lists as text, the same way in every report.

A number is rounded to suit a *scale*, which is usually a standard error, so that a report shows
the digits that the data support. A missing number is written as an empty string.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ..linalg import Array

#: A number is written with an exponent if its scale is below this power of ten,
_SMALLEST_POWER = -6
#: or if it has more than this many digits before the decimal point.
_MOST_DIGITS = 13


def number(value: float, scale: float, digits: int = 3) -> str:
    """Write `value` with as many decimals as give `scale` so many significant digits."""
    if np.isnan(value):
        return ""
    power = int(np.floor(np.log10(scale))) if 0 < scale < np.inf else 0
    if power < _SMALLEST_POWER or abs(value) >= 10.0**_MOST_DIGITS:
        return f"{value:.3e}"
    return fixed(value, max(digits - 1 - power, 0))


def fixed(value: float, decimals: int) -> str:
    """Write `value` with so many decimals."""
    if np.isnan(value):
        return ""
    rounded = round(value, decimals) + 0.0  # Adding zero turns -0.0 into 0.0.
    return f"{rounded:,.{decimals}f}"


def smallest_scale(estimates: Array, errors: Array) -> float:
    """Return the scale that suits the most precise of some estimates, or 0 if all are exactly 0.

    An estimate's scale is its error or, where the error is zero or missing, its own size.
    """
    scales = np.where(errors > 0, errors, np.abs(estimates))
    positive = scales[scales > 0]
    return float(positive.min()) if len(positive) else 0.0


def percent(share: float, scale: float, signed: bool = True) -> str:
    """Write a share as a percentage, with as many decimals as give `scale` two digits.

    With `signed`, a positive share gets a plus sign unless it rounds to zero.
    """
    text = number(100 * share, 100 * scale, digits=2)
    if not text:
        return ""
    rounds_to_zero = not text.strip("0.")
    if signed and share > 0 and not rounds_to_zero:
        return f"+{text}%"
    return f"{text}%"


def statistic(value: float) -> str:
    """Write a test statistic with three decimals, or with an exponent if it is huge."""
    if np.isnan(value):
        return ""
    return f"{value:.3f}" if abs(value) < 1e5 else f"{value:.2e}"


def p_value(value: float) -> str:
    """Write a p-value with three decimals, and never as zero."""
    if np.isnan(value):
        return ""
    return "<0.001" if value < 0.0005 else f"{value:.3f}"


def interval_name(alpha: float) -> str:
    """Name an interval by its coverage, as in "95% interval"."""
    decimals = max(1 - int(np.floor(np.log10(100 * alpha))), 2)  # Two digits of alpha, at least.
    return f"{round(100 * (1 - alpha), decimals):.15g}% interval"


def listing(names: Sequence[str], most: int = 6) -> str:
    """Join the first few names with commas, and count the rest."""
    listed = ", ".join(names[:most])
    if len(names) <= most:
        return listed
    return f"{listed} and {len(names) - most} more"
