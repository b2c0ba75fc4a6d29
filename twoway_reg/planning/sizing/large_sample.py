"""A large-sample model of placebo experiments, for past data too large to run them on.

The estimate's error e is normal. Each arm's Q is its exact expectation times a chi-squared over its
degrees of freedom d. With a skewed outcome, Q and N also move with the error, as the third moments
of the past data imply::

    Q = E[Q] chi2(d) / d + e Cov(e, Q) / Var(e)
    N = E[N]             + e Cov(e, N) / Var(e)

Both are cut at zero. The draws are the points of a Sobol sequence, so nothing is random.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import special

from ...covariance.pooled import Components
from ...covariance.refined import Arms
from ...design.scheme import Scheme
from ...linalg import Array, ratio
from .sensitivity import NullDraws, interval_half_widths
from .variation import CONTRASTS, Variation

_LOG2_DRAWS = 12


class _SobolDraws(NamedTuple):
    """The five independent variables behind each draw."""

    #: The error over its standard deviation: (draw,).
    normal: Array
    #: For each side, the quantile of each arm's chi-squared: (draw, arm).
    quantiles: list[Array]


def modelled_draws(
    variation: Variation, schemes: Sequence[Scheme], guarded: bool, alpha: float
) -> NullDraws:
    """Return the model's draws, with guarded intervals or else refined ones."""
    sobol = _sobol_draws()
    std_errors = variation.standard_errors(schemes)
    pooled_df = min(scheme.df for scheme in schemes)
    half_widths = []
    for weights, std_error in zip(CONTRASTS, std_errors, strict=True):
        # e / Var(e) in each draw, or 0 for an effect that is estimated with no error.
        scaled_errors = ratio(sobol.normal, std_error if std_error else np.inf)
        skew = variation.skew_covariances(weights, schemes)
        expected_q = variation.expected_group_variances(weights, schemes)

        sides = []
        for axis, scheme in enumerate(schemes):
            arms = Arms.of(scheme, expected_q[axis], scheme.counts - 1.0)
            chi_squared = special.gammaincinv(arms.dfs / 2, sobol.quantiles[axis]) * 2
            # An arm's Q holds its units' part and the pair noise of its two cells.
            covariance = skew.units[axis] + skew.noise.sum(axis=1 - axis)
            q = chi_squared / arms.dfs * arms.variances + scaled_errors[:, None] * covariance
            sides.append(replace(arms, variances=np.maximum(q, 0.0)))

        expected_noise = variation.expected_pair_noise(weights, schemes)
        noise = np.maximum(expected_noise + scaled_errors[:, None, None] * skew.noise, 0.0)

        pooled = None
        if guarded:
            sizes = list(map(_unstratified_sizes, schemes, expected_q))
            pooled = _pooled_variance(weights, sizes, sides, noise)
        half_widths.append(interval_half_widths(sides, noise, pooled, pooled_df, alpha))
    return NullDraws(np.outer(std_errors, sobol.normal), np.array(half_widths))


def skewness(variation: Variation, schemes: Sequence[Scheme]) -> float:
    """Return the largest ``|Cov(e, estimated variance)| / sd(e) ** 3`` among the four effects.

    The model keeps only the leading effect of skew, so it is rough where this is large.
    """
    covariances = np.zeros(len(CONTRASTS))
    for k, weights in enumerate(CONTRASTS):
        skew = variation.skew_covariances(weights, schemes)
        covariances[k] = np.sum(skew.units) + skew.noise.sum()
    std_errors = variation.standard_errors(schemes)
    varies = std_errors > 0
    standardized = covariances[varies] / std_errors[varies] ** 3
    return float(np.abs(standardized).max(initial=0.0))


def _sobol_draws() -> _SobolDraws:
    from scipy.stats import qmc  # Slow to import, and needed only here.

    points = qmc.Sobol(5, scramble=False).random_base2(_LOG2_DRAWS)
    points = points + 0.5 / 2**_LOG2_DRAWS  # Half a step keeps the first point off 0.
    return _SobolDraws(special.ndtri(points[:, 0]), np.split(points[:, 1:], 2, axis=1))


def _unstratified_sizes(scheme: Scheme, group_variances: Array) -> Array:
    """Return the arm sizes at which a side with one stratum would have the same Q in each arm.

    With s_g the variance among stratum g's clusters, arm p's size is
    ``sum_g s_g / sum_g (s_g / n_gp)``. `group_variances` is Q, indexed (stratum, arm).
    """
    by_stratum = (group_variances * scheme.counts).sum(axis=1)
    if not by_stratum.any():
        return scheme.sizes
    return by_stratum.sum() / (by_stratum @ (1 / scheme.counts))


def _pooled_variance(
    weights: Array, sizes: Sequence[Array], sides: Sequence[Arms], noise: Array
) -> Array:
    """Return the pooled variance of one contrast that goes with each draw of Q and N: (draw,).

    An arm's Q less its pair noise, times its size, stands for the units' variance component in
    both of the arm's cells. `noise` is N, indexed (draw, p, q).
    """
    cell_sizes = np.outer(*sizes)
    buyers, sellers = sides
    buyer_sizes, seller_sizes = sizes
    buyer_component = (buyers.variances - noise.sum(axis=2)) * buyer_sizes
    seller_component = (sellers.variances - noise.sum(axis=1)) * seller_sizes
    components = Components(
        noise=noise * cell_sizes,
        noise_weights=cell_sizes,
        # Each is indexed (draw, stratum, p, q), with one stratum.
        units=[buyer_component[:, None, :, None], seller_component[:, None, None, :]],
        unit_weights=[cell_sizes, cell_sizes],
        inflation=np.ones_like(cell_sizes),
    )
    # A load is the sum of the estimate's squared weights on the buyers, the sellers or the pairs.
    buyer_load = weights.sum(axis=1) ** 2 @ (1 / buyer_sizes)
    seller_load = weights.sum(axis=0) ** 2 @ (1 / seller_sizes)
    noise_load = (weights**2 / cell_sizes).sum()
    return components.variance(weights != 0, [buyer_load, seller_load], noise_load)
