"""Weights for a plan's placebos, which make a few hundred worth about three times as many.

An effect's *linear error* is its error with the past regression's own slopes and, for a ratio, its
linearization. Over all assignments that has a mean of 0 and the variance that `variation` gives.
The draws are weighted so that they show the same mean and variance. This is the method of control
variates, and is the package's extension.
"""

from __future__ import annotations

import numpy as np

from ...linalg import Array, ratio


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
