"""Weights for a plan's placebos, which make a few hundred worth about three times as many.

An effect's *linear error* is its error with the past regression's own slopes and, for a ratio, its
linearization. Over all assignments that has a mean of 0 and the variance that `variation` gives.
The draws are weighted so that they show the same mean and variance. This is the method of control
variates, and is the package's extension.

With half of each side treated, exchanging a side's arms gives another assignment that is just as
likely. Each effect has such an exchange that mirrors its error and keeps its interval, so every
draw then serves twice.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ...design.scheme import Scheme
from ...linalg import Array, ratio
from .sensitivity import NullDraws

#: An arm has half of a stratum if its share is this near, as it is of an odd number above 100.
_NEAR_HALF = 0.005


def calibrated(
    draws: NullDraws, linear_errors: Array, std_errors: Array, schemes: Sequence[Scheme]
) -> NullDraws:
    """Add any mirrored draws, and give all their `calibrated_weights`."""
    errors = draws.errors
    half_widths = draws.half_widths
    if all(np.abs(scheme.shares - 0.5).max() < _NEAR_HALF for scheme in schemes):
        errors = np.hstack([errors, -errors])
        half_widths = np.hstack([half_widths, half_widths])
        linear_errors = np.hstack([linear_errors, -linear_errors])
    weights = calibrated_weights(linear_errors, std_errors)
    return NullDraws(errors, half_widths, weights)


def calibrated_weights(linear_errors: Array, std_errors: Array) -> Array:
    """Return a weight for each of the `linear_errors`, which are indexed (effect, draw).

    `std_errors` holds their standard deviations over all assignments.
    """
    weights = np.ones_like(linear_errors)
    for k in np.flatnonzero(std_errors > 0).tolist():
        standardized = linear_errors[k] / std_errors[k]
        # The weighted mean of each of these should be 0.
        controls = np.array([standardized, standardized**2 - 1])
        means = controls.mean(axis=1)
        centred = controls - means[:, None]
        covariance = centred @ centred.T / len(standardized)
        slopes, *_ = np.linalg.lstsq(covariance, means, rcond=None)
        weights[k] = np.maximum(1 - slopes @ centred, 0.0)
    return weights


def standard_deviations(errors: Array, weights: Array | None) -> Array:
    """Return each effect's standard deviation over the draws that have an estimate."""
    is_known = ~np.isnan(errors)
    weights = is_known * (1.0 if weights is None else weights)
    shares = ratio(weights, weights.sum(axis=1, keepdims=True))
    errors = np.where(is_known, errors, 0.0)
    means = (shares * errors).sum(axis=1, keepdims=True)
    deviations = np.sqrt((shares * (errors - means) ** 2).sum(axis=1))
    return np.where(is_known.any(axis=1), deviations, np.nan)
