"""Correct p-values for testing several metrics at once."""

from __future__ import annotations

from typing import Any

import numpy as np
from statsmodels.stats.multitest import multipletests

from ..errors import DesignError
from ..linalg import Array

#: What statsmodels calls Holm's method, in any letter case.
_HOLM = ("h", "holm")


def check_correction(correction: Any) -> None:
    """Refuse a ``correction=`` that is neither None nor a method of ``multipletests``."""
    try:
        corrected_p_values(np.array([0.5, 0.5]), correction, 0.05)
    except (AttributeError, ValueError):
        raise DesignError(
            f"Unknown correction {correction!r}. Use a method of statsmodels' multipletests, such "
            "as 'holm', 'bonferroni' or 'fdr_bh', or None."
        ) from None


def corrected_p_values(p_values: Array, correction: str | None, alpha: float) -> Array:
    """Return one family's p-values after a correction. A NaN stays NaN, and is not a test."""
    corrected = p_values.copy()
    is_test = ~np.isnan(p_values)
    if correction is None or is_test.sum() < 2:
        return corrected
    if correction.lower() in _HOLM:
        corrected[is_test] = _holm(p_values[is_test])
    else:
        with np.errstate(divide="ignore"):
            corrected[is_test] = multipletests(p_values[is_test], alpha, correction)[1]
    return corrected


def _holm(p_values: Array) -> Array:
    """Holm's step-down p-values: the running maximum of (n - rank) p, with ranks from 0.

    statsmodels gives the same figures, but collects garbage on each call, which takes far longer
    than the rest of a table of effects.
    """
    order = np.argsort(p_values)
    tests_left = np.arange(len(p_values), 0, -1)
    ascending = np.maximum.accumulate(p_values[order] * tests_left)
    corrected = np.empty_like(ascending)
    corrected[order] = np.minimum(ascending, 1.0)
    return corrected
