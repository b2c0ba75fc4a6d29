"""The smallest effect that the refined interval detects. This is the package's extension.

The textbook (z + z) x standard error supposes that the variance is known. The refined variance is
noisy with small arms, biased upwards by truncation, and, with skewed outcomes, correlated with
the estimate. So power is averaged over draws of the estimate and its variance together.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import optimize, special

from ..covariance.refined import components, satterthwaite
from ..design import EFFECT_WEIGHTS
from ..inference import critical_value
from ..linalg import Array, ratio
from .theory import Spread

_LOG2_NODES = 12


class Draws(NamedTuple):
    """Equally likely results of an experiment with no effects, indexed (effect, draw, ...)."""

    errors: Array
    #: Q for the buyers' two arms and the sellers' two.
    arm_variances: Array
    #: N for the 2 x 2 cells.
    pair_noise: Array

    def margins(self, sizes: Sequence[Array], alpha: float) -> Array:
        """Half the length of each refined interval."""
        sides = np.split(self.arm_variances, 2, axis=-1)
        variance = np.sum(components(sides, self.pair_noise, sizes), axis=0)
        df = satterthwaite(variance, self.arm_variances, np.concatenate(sizes) - 1.0)
        return critical_value(alpha, df) * np.sqrt(variance)


def standard_errors(spread: Spread, sizes: Sequence[Array]) -> Array:
    """Each effect's standard deviation over every assignment."""
    variances = np.diagonal(EFFECT_WEIGHTS @ spread.exact(sizes) @ EFFECT_WEIGHTS.T)
    return np.sqrt(np.where(variances > 1e-14 * variances.max(), variances, 0.0))


def smallest_effect(errors: Array, margins: Array, power: float) -> float:
    """The positive effect at which this share of the intervals exclude zero."""

    def shortfall(effect: float) -> float:
        return power - float((np.abs(effect + errors) > margins).mean())

    ample = 2 * float((np.abs(errors) + margins).max())
    if ample == 0 or shortfall(0.0) <= 0:
        return 0.0
    return float(optimize.bisect(shortfall, 0.0, ample, xtol=1e-12 * ample))


def modelled_draws(spread: Spread, cubes: Array, sizes: Sequence[Array]) -> Draws:
    """Draws from a large-sample model, for histories too large for placebo assignments.

    The error is normal. Each Q is its exact expectation times a chi-squared over its degrees of
    freedom, and Q and N move with the error as `cubes`, the ANOVA parts' third moments, imply.
    """
    from scipy.stats import qmc

    nodes = qmc.Sobol(5, scramble=False).random_base2(_LOG2_NODES) + 0.5 / 2**_LOG2_NODES
    dfs = np.concatenate(sizes) - 1.0
    normal, wobble = (
        special.ndtri(nodes[:, 0]),
        special.gammaincinv(dfs / 2, nodes[:, 1:]) * 2 / dfs,
    )
    effects = []
    for weights, std_error in zip(
        EFFECT_WEIGHTS.reshape(4, 2, 2), standard_errors(spread, sizes), strict=True
    ):
        pull = ratio(normal, std_error or np.inf)
        with_units, with_noise = _covariances(cubes, weights, sizes)
        with_arms = with_units + np.concatenate([with_noise.sum(axis=1), with_noise.sum(axis=0)])
        arms = wobble * np.concatenate(spread.arm_variances(weights, sizes, exact=True))
        arms += pull[:, None] * with_arms
        noise = spread.pair_noise(weights, sizes) + pull[:, None, None] * with_noise
        effects.append((std_error * normal, np.maximum(arms, 0.0), np.maximum(noise, 0.0)))
    return Draws(*(np.array(part) for part in zip(*effects, strict=True)))


def skewness(spread: Spread, cubes: Array, sizes: Sequence[Array]) -> float:
    """The largest covariance of an error with its variance, over the standard error cubed."""
    each = [
        sum(map(np.sum, _covariances(cubes, w, sizes))) for w in EFFECT_WEIGHTS.reshape(4, 2, 2)
    ]
    std_errors = standard_errors(spread, sizes)
    return float(np.abs(np.array(each)[std_errors > 0] / std_errors[std_errors > 0] ** 3).max())


def _covariances(cubes: Array, weights: Array, sizes: Sequence[Array]) -> tuple[Array, Array]:
    """The error's leading covariance with the units' own part of each Q, and with each N."""
    by_arm = (weights.sum(axis=1), weights.sum(axis=0))
    units = [c * w**3 / n**2 for c, w, n in zip(cubes[:2], by_arm, sizes, strict=True)]
    return np.concatenate(units), cubes[2] * weights**3 / np.outer(*sizes) ** 2.0
