"""The smallest effect that an interval detects. This is the package's extension.

The textbook (z + z) x standard error supposes that the variance is known. An estimated variance is
noisy with small arms, biased upwards by truncation, and, with skewed outcomes, correlated with
the estimate. So power is averaged over draws of the estimate and its interval together.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import optimize, special

from ...covariance.guarded import wider
from ...covariance.pooled import Components
from ...covariance.refined import Arms, refined_variance
from ...covariance.scores import critical_value
from ...design.scheme import Scheme
from ...linalg import ROUND_OFF, Array, ratio
from .variation import CONTRASTS, Variation

_LOG2_NODES = 12


class Draws(NamedTuple):
    """Equally likely results of an experiment with no effects, indexed (effect, draw)."""

    errors: Array
    #: Half the length of each interval; infinite where there is none.
    margins: Array


def margins(
    sides: Sequence[Arms], noise: Array, pooled: Array | None, pooled_df: int, alpha: float
) -> Array:
    """Half the length of refined intervals, or of guarded ones if there is a pooled variance."""
    variance, df = refined_variance(sides, noise)
    if pooled is not None:
        variance, df = wider(variance, df, pooled, pooled_df)
    return critical_value(alpha, df) * np.sqrt(variance)


def rejected(errors: Array, margins: Array, effect: float) -> Array:
    """The share of the intervals that exclude zero at this effect; NaN if there are none."""
    share = (np.abs(effect + errors) > margins).mean(axis=-1)
    return np.where(np.isfinite(margins).any(axis=-1), share, np.nan)


def smallest_effect(errors: Array, margins: Array, power: float) -> float:
    """The positive effect at which this share of the intervals exclude zero; NaN if none is."""

    def shortfall(effect: float) -> float:
        return power - float(rejected(errors, margins, effect))

    reach = np.abs(errors) + margins
    if np.isfinite(reach).mean() < power:
        return np.nan
    ample = 2 * float(reach[np.isfinite(reach)].max())
    if ample == 0 or shortfall(0.0) <= 0:
        return 0.0
    return float(optimize.bisect(shortfall, 0.0, ample, xtol=ROUND_OFF * ample))


def modelled_draws(
    variation: Variation, schemes: Sequence[Scheme], guarded: bool, alpha: float
) -> Draws:
    """Draws from a large-sample model, for histories too large for placebo assignments.

    The error is normal. Each Q is its exact expectation times a chi-squared over its degrees of
    freedom, and Q and N move with the error as the third moments of the history's parts imply.
    """
    from scipy.stats import qmc

    nodes = qmc.Sobol(5, scramble=False).random_base2(_LOG2_NODES) + 0.5 / 2**_LOG2_NODES
    normal, uniform = special.ndtri(nodes[:, 0]), np.split(nodes[:, 1:], 2, axis=1)
    std_errors, halves = variation.standard_errors(schemes), []
    for weights, std_error in zip(CONTRASTS, std_errors, strict=True):
        pull = ratio(normal, std_error or np.inf)
        with_units, with_noise = variation.skews(weights, schemes)
        sides, sizes = [], []
        for k, variances in enumerate(variation.group_variances(weights, schemes)):
            arms = Arms.of(schemes[k], variances, schemes[k].counts - 1.0)
            wobble = special.gammaincinv(arms.dfs / 2, uniform[k]) * 2 / arms.dfs
            drift = pull[:, None] * (with_units[k] + with_noise.sum(axis=1 - k))
            sides.append(replace(arms, variances=np.maximum(wobble * arms.variances + drift, 0.0)))
            sizes.append(_merged_sizes(schemes[k], variances))
        noise = variation.pair_noise(weights, schemes) + pull[:, None, None] * with_noise
        noise = np.maximum(noise, 0.0)
        pooled = _modelled_pooling(weights, sizes, sides, noise) if guarded else None
        halves.append(margins(sides, noise, pooled, min(scheme.df for scheme in schemes), alpha))
    return Draws(np.outer(std_errors, normal), np.array(halves))


def _merged_sizes(scheme: Scheme, variances: Array) -> Array:
    """The sizes at which one stratum's arms would have all the strata's Q."""
    spread = (variances * scheme.counts).sum(axis=1)
    return spread.sum() / (spread @ (1 / scheme.counts)) if spread.any() else scheme.sizes


def _modelled_pooling(
    weights: Array, sizes: Sequence[Array], sides: Sequence[Arms], noise: Array
) -> Array:
    """The pooled variance that goes with each draw of Q and N."""
    units, loads, mass = [], [], np.outer(*sizes)
    for k, arms in enumerate(sides):
        beyond_noise = (arms.variances - noise.sum(axis=2 - k)) * sizes[k]
        units.append(np.expand_dims(beyond_noise[:, None], 3 - k))
        loads.append(weights.sum(axis=1 - k) ** 2 @ (1 / sizes[k]))
    components = Components(noise * mass, mass, units, [mass, mass], np.ones_like(mass))
    return components.variance(weights != 0, loads, (weights**2 / mass).sum())


def skewness(variation: Variation, schemes: Sequence[Scheme]) -> float:
    """The largest covariance of an error with its variance, over the standard error cubed."""
    skews = (variation.skews(weights, schemes) for weights in CONTRASTS)
    each = np.array([np.sum(units) + noise.sum() for units, noise in skews])
    std_errors = variation.standard_errors(schemes)
    return float(np.abs(each[std_errors > 0] / std_errors[std_errors > 0] ** 3).max(initial=0.0))
