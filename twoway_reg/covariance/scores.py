"""What the estimators are made of: each group's Q, the pair noise, and the bound.

The functions on arrays work along their last axes and carry any others through. One call serves a
fit's contrasts, a randomization test's draws or a placebo's.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy import special

from ..design.scheme import Scheme
from ..errors import check_fraction
from ..linalg import VARIANCE_ROUND_OFF, Array, quadratic_forms
from ..regression.solved import Regression


def critical_value(alpha: float, df: Array | float) -> Array:
    """The two-sided critical value of t, or of the normal where `df` is infinite."""
    check_fraction("alpha", alpha)
    normal = np.isinf(df)
    student = special.stdtrit(np.where(normal, 1.0, df), alpha / 2)
    return -np.where(normal, special.ndtri(alpha / 2), student)


def bound(variances: Array, shares: Array) -> Array:
    """The Cauchy-Schwarz bound from the arms' Q and their shares of the units, e_p.

    With two arms this is one term of the paper's optimized variance; with more it is this
    package's extension. Arms that a contrast does not use may be left out.
    """
    deviations = np.sqrt(shares * variances)
    gap = np.maximum(2 * deviations.max(axis=-1) - deviations.sum(axis=-1), 0.0)
    return variances.sum(axis=-1) - gap**2


def optimized_variance(variances: Sequence[Array], schemes: Sequence[Scheme]) -> Array:
    """The sum of the bounds of both sides' strata, from Q indexed (..., stratum, arm)."""
    buyers, sellers = (
        bound(q, scheme.shares).sum(axis=-1) for q, scheme in zip(variances, schemes, strict=True)
    )
    return buyers + sellers


def noise_of_means(interaction: Array, dfs: Array, entries: Array, mass: Array) -> Array:
    """The variance that pair noise gives each cell's mean: MS_pq / n_pq in a plain design."""
    return np.maximum(interaction, 0.0) / np.maximum(dfs, 1) * entries / mass**2


def group_variances(regression: Regression, weights: Array) -> list[Array]:
    """Each side's Q for some contrasts of the cell means: (contrast, stratum, arm)."""
    return [sums.side.scheme.variances(sums.mean_scores(weights)) for sums in regression.sides]


def pair_noise(regression: Regression) -> Array:
    """A fit's `noise_of_means`. An excluded pair counts with a residual of 0."""
    return regression.derived(_pair_noise)


def noise_matrix(regression: Regression, weights: Array) -> Array:
    """The covariance that pair noise gives some contrasts of the cell means."""
    flat = weights.reshape(len(weights), -1)
    return (flat * pair_noise(regression).ravel()) @ flat.T


def meats(regression: Regression, centred: bool = False) -> list[Array]:
    """For each side, the sum of its clusters' outer products of regressor x residual.

    With `centred`, the scores are centred within any strata, and scaled by sqrt(n / (n - 1)).
    """
    sides = []
    for sums, scores in zip(regression.sides, regression.cluster_scores, strict=True):
        scheme, flat = sums.side.scheme, scores.reshape(-1, scores.shape[-1])
        if centred:
            flat = scheme.scaled(scheme.centred(flat) if sums.side.stratified else flat)
        arms = zip(sums.projections, scheme.arms, strict=True)
        sides.append(np.sum([z @ (flat[:, a] @ flat[:, a].T) @ z.T for z, a in arms], axis=0))
    return sides


def additive_sandwich(regression: Regression) -> Array:
    """The two-way sandwich without its intersection term, from centred `meats`."""
    buyers, sellers = meats(regression, centred=True)
    return regression.sandwich(buyers + sellers)


def covariance_of(rows: Array, matrix: Array) -> Array:
    """Compute ``rows @ matrix @ rows.T``, with exact zeros for a row that has no variance."""
    varies = quadratic_forms(rows, matrix) != 0
    return rows @ matrix @ rows.T * varies * varies[:, None]


def _pair_noise(regression: Regression) -> Array:
    anova, residuals, fit = regression.anova, regression.residuals, regression.solution
    interaction = residuals.interaction
    if interaction is None:
        interaction = anova.interaction(residuals)
    # Residuals that were derived from the moments carry the round-off of what cancelled in them.
    scale = np.minimum(fit.gross_squares, 1e4 * residuals.mass)
    round_off = 10 * VARIANCE_ROUND_OFF * scale * anova.squared_weights / anova.total_weights
    squares = np.where(interaction[:, :, 0, 0] > round_off, interaction[:, :, 0, 0], 0.0)
    return noise_of_means(squares, anova.dfs, anova.entries, fit.moments.mass)
