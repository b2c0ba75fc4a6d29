"""The pieces that the estimators share: scores, each group's Q, the pair noise, and the bound.

The symbols are those of ``docs/mathematics.rst``:

- A *cluster* is assigned as a whole; a unit that is assigned alone is a cluster of one. A *group*
  is the clusters of one stratum and arm.
- *Cell weights* b_pq are what a contrast puts on the mean of cell (p, q), for buyer arm p and
  seller arm q. An array of them has shape (contrasts, buyer arms, seller arms).
- A cluster's *score*, psi, is its share of the error of a contrast's estimate.
- *Q* is the variance that one group gives the estimate: n / (n - 1) times the sum of the group's
  squared, centred scores.
- *Pair noise* is what is left of the residuals after each buyer's and each seller's mean. It gives
  a contrast the variance N_pq in each cell, which the Q of both sides contain.

The functions on arrays work along their last axes and carry any others through. So one call serves
a fit's contrasts, a randomization test's draws or a placebo's.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np
from scipy import special

from ..design.scheme import Scheme
from ..errors import check_fraction
from ..linalg import VARIANCE_ROUND_OFF, Array, quadratic_forms
from ..regression.cluster_sums import ClusterSums
from ..regression.solved import Regression

#: The terms that cancelled in a cell's squared residuals count as at most this many times those.
_MOST_CANCELLED = 1e4


def critical_value(alpha: float, df: Array | float) -> Array:
    """Return the two-sided critical value of t, or of the normal where `df` is infinite."""
    check_fraction("alpha", alpha)
    is_normal = np.isinf(df)
    finite_df = np.where(is_normal, 1.0, df)
    student = special.stdtrit(finite_df, alpha / 2)
    normal = special.ndtri(alpha / 2)
    return -np.where(is_normal, normal, student)


def bound(variances: Array, shares: Array) -> Array:
    """Return the Cauchy-Schwarz bound on the variance that one side gives a contrast.

        sum_p Q_p - max(0, 2 max_p d_p - sum_p d_p)^2,  where d_p = sqrt(e_p Q_p).

    `variances` holds the arms' Q, and `shares` their shares e_p of the units. Both are indexed
    (..., arm), and arms that a contrast does not use may be left out. With two arms this is one
    term of the paper's optimized variance; with more it is this package's extension.
    """
    deviations = np.sqrt(shares * variances)
    gap = np.maximum(2 * deviations.max(axis=-1) - deviations.sum(axis=-1), 0.0)
    return variances.sum(axis=-1) - gap**2


def optimized_variance(variances: Sequence[Array], schemes: Sequence[Scheme]) -> Array:
    """Return the sum of `bound` over the strata of both sides.

    `variances` holds the buyers' and the sellers' Q, each indexed (..., stratum, arm).
    """
    buyer_variances, seller_variances = variances
    buyer_scheme, seller_scheme = schemes
    buyers = bound(buyer_variances, buyer_scheme.shares).sum(axis=-1)
    sellers = bound(seller_variances, seller_scheme.shares).sum(axis=-1)
    return buyers + sellers


def group_variances(sides: Sequence[ClusterSums], weights: Array) -> list[Array]:
    """Return the Q of both sides' sums, of one fit or many: (contrast, ..., stratum, arm)."""
    return [sums.side.scheme.variances(sums.mean_scores(weights)) for sums in sides]


def regression_scores(regression: Regression, rows: Array) -> Iterator[Array]:
    """Yield the buyers' and then the sellers' sandwich scores, indexed (contrast, cluster).

    A cluster's score is c' G times its sum of regressor x residual. With covariates, those sums
    need the second pass over the pairs.
    """
    for sums, cluster_scores in zip(regression.sides, regression.cluster_scores, strict=True):
        yield sums.influence(rows, cluster_scores)


def noise_of_means(interaction: Array, dfs: Array, entries: Array, mass: Array) -> Array:
    """Return the variance that pair noise gives each cell's mean: MS_pq / n_pq in a plain design.

    Each argument is indexed (..., p, q). `interaction` is the pair noise's sum of squares and `dfs`
    its degrees of freedom. `entries` counts a cell's pairs of clusters, and `mass` is their weight.
    """
    mean_squares = np.maximum(interaction, 0.0) / np.maximum(dfs, 1)
    return mean_squares * entries / mass**2


def pair_noise(regression: Regression) -> Array:
    """Return a fit's `noise_of_means`, indexed (p, q). An excluded pair has a residual of 0."""
    return regression.derived(_pair_noise)


def _pair_noise(regression: Regression) -> Array:
    anova = regression.anova
    residuals = regression.residuals
    solution = regression.solution
    interaction = residuals.interaction
    if interaction is None:
        interaction = anova.interaction(residuals)
    squares = interaction[:, :, 0, 0]  # The residual is the only column.

    # Residuals that were derived from the moments carry the round-off of what cancelled in them.
    scale = np.minimum(solution.gross_squares, _MOST_CANCELLED * residuals.mass)
    round_off = 10 * VARIANCE_ROUND_OFF * scale * anova.squared_weights / anova.total_weights
    squares = np.where(squares > round_off, squares, 0.0)
    return noise_of_means(squares, anova.dfs, anova.entries, solution.moments.mass)


def contrast_noise(regression: Regression, weights: Array) -> Array:
    """Return N_pq for some cell weights: b_pq^2 times `pair_noise`, in the shape of `weights`."""
    return weights**2 * pair_noise(regression)


def noise_matrix(regression: Regression, weights: Array) -> Array:
    """Return the covariance matrix that pair noise gives the contrasts with these cell weights."""
    by_cell = weights.reshape(len(weights), -1)
    return (by_cell * pair_noise(regression).ravel()) @ by_cell.T


def meats(regression: Regression, centred: bool = False) -> list[Array]:
    """Return the middle of the sandwich clustered by buyer, and of that clustered by seller.

    Each is sum_i g_i g_i', where g_i is cluster i's sum of regressor x residual. With `centred`,
    the g_i are centred within any strata, and scaled by sqrt(n / (n - 1)).
    """
    by_side = []
    for sums, cluster_scores in zip(regression.sides, regression.cluster_scores, strict=True):
        scheme = sums.side.scheme
        # Indexed (covariate column and other side's arm, cluster).
        scores = cluster_scores.reshape(-1, cluster_scores.shape[-1])
        if centred:
            if sums.side.stratified:
                scores = scheme.centred(scores)
            scores = scheme.scaled(scores)
        by_arm = []
        for projection, arm in zip(sums.projections, scheme.arms, strict=True):
            products = scores[:, arm] @ scores[:, arm].T
            by_arm.append(projection @ products @ projection.T)
        by_side.append(np.sum(by_arm, axis=0))
    return by_side


def additive_sandwich(regression: Regression) -> Array:
    """Return the two-way sandwich without its intersection term, from centred `meats`."""
    buyers, sellers = meats(regression, centred=True)
    return regression.sandwich(buyers + sellers)


def covariance_of(rows: Array, matrix: Array) -> Array:
    """Return ``rows @ matrix @ rows.T``, with exact zeros for a row that has no variance."""
    varies = quadratic_forms(rows, matrix) != 0
    covariance = rows @ matrix @ rows.T
    return covariance * varies * varies[:, None]
