"""The variance from the spread of the blocks' own estimates, for strip-plot designs.

With t_k the estimate of block k alone, s_k the block's share of the pairs and t = sum_k s_k t_k,

    V = sum_k s_k^2 (t_k - t)^2 / (1 - s_k),  on 1 / sum_k s_k^2 - 1 degrees of freedom.

For equal blocks this is the one-sample t test of the t_k. It is this package's extension. A block's
buyers cover all of the block's pairs, so only the buyers' sums are read.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..design.cells import Design
from ..errors import DesignError
from ..linalg import Array
from ..pairs.noise import ClusterWeights
from ..regression.solved import Regression
from .base import Estimator, Variance
from .many_fits import DrawnVariances, ManyFits
from .subgroups import SubgroupComparison

#: With fewer degrees of freedom, an interval is over twice as long as with a known variance.
_LEAST_DF = 2


@dataclass(frozen=True)
class BetweenBlocks(Estimator):
    """The variance that needs only one unit in each arm of each block, but several blocks."""

    name = "between_blocks"
    use_t = True
    small_sample = True
    within_strata = False
    needs_second_pass = False
    joint_needs_second_pass = False
    thread_safe = True
    takes_many_fits = True

    def check(self, regression: Regression) -> None:
        if len(regression.design.buyers.block_sizes) < 2:
            raise DesignError(
                "cov_type='between_blocks' compares the blocks' own estimates, so it needs two "
                "blocks or more. Name their column with blocks=, or use cov_type='guarded'."
            )

    def describe(self) -> str:
        return (
            "Standard errors come from the spread of the blocks' own estimates, an extension by "
            "twoway_reg."
        )

    def cell_variances(self, regression: Regression, rows: Array) -> list[Variance]:
        values = (_block_scores(regression, rows) ** 2).sum(axis=1)
        df = _blocks_df(regression)
        return [Variance(value, df, _too_few_blocks(df)) for value in values.tolist()]

    def drawn_variances(self, fits: ManyFits) -> DrawnVariances:
        design = fits.anova.design
        buyers = ClusterWeights(design.buyers)
        mass = _pairs_of_buyers(design)
        scores = between_blocks(buyers, fits.sides[0].mean_scores(fits.cell_weights), mass)
        return DrawnVariances((scores**2).sum(axis=-1), _effective_df(buyers, mass))

    def cell_covariance(self, regression: Regression, rows: Array) -> Variance:
        scores = _block_scores(regression, rows)
        return _for_joint_test(regression, scores @ scores.T)

    def matrix(self, regression: Regression) -> Array:
        """Return the sandwich whose clusters are the blocks."""
        coefficients = np.eye(len(regression.layout.regressors))
        buyer_scores = regression.sides[0].influence(coefficients, regression.cluster_scores[0])
        scores = between_blocks(regression.anova.sides[0], buyer_scores, _buyer_mass(regression))
        return scores @ scores.T

    def variances(self, regression: Regression, rows: Array) -> list[Variance]:
        df = _blocks_df(regression)
        answers = super().variances(regression, rows)
        return [Variance(answer.value, df, _too_few_blocks(df)) for answer in answers]

    def covariance(self, regression: Regression, rows: Array) -> Variance:
        answer = super().covariance(regression, rows)
        return _for_joint_test(regression, answer.value)

    def difference_covariance(self, comparison: SubgroupComparison) -> Variance:
        """Line up the levels' scores by block. A level has 0 in a block where it has no units."""
        block_of = comparison.whole.design.buyers.block_of
        lined_up = np.zeros((len(comparison.levels), block_of.max() + 1))
        for k, level in enumerate(comparison.levels):
            buyer_flags = level.part.flags[0]
            blocks = np.unique(block_of[buyer_flags])
            lined_up[k, blocks] = _block_scores(level.regression, level.row)[0]
        scores = comparison.differences @ lined_up
        df = min(_blocks_df(level.regression) for level in comparison.levels)
        return Variance(scores @ scores.T, df)


def between_blocks(buyers: ClusterWeights, scores: Array, mass: Array) -> Array:
    """Return each block's s_k (t_k - t) / sqrt(1 - s_k), whose squares add up to the variance.

    `scores` is indexed (..., buyer cluster), with contrasts or draws first, and `mass` holds the
    total weight of each buyer cluster's pairs. The result is indexed (..., block).
    """
    return _totals_by_block(buyers, scores) / np.sqrt(1 - _block_shares(buyers, mass))


def _block_scores(regression: Regression, rows: Array) -> Array:
    """Return a fit's `between_blocks` for some contrasts of the cell means: (contrast, block)."""
    weights = regression.solution.cell_weights(rows)
    buyer_scores = regression.sides[0].mean_scores(weights)
    return between_blocks(regression.anova.sides[0], buyer_scores, _buyer_mass(regression))


def _blocks_df(regression: Regression) -> float:
    """Return a fit's `_effective_df`."""
    return _effective_df(regression.anova.sides[0], _buyer_mass(regression))


def _effective_df(buyers: ClusterWeights, mass: Array) -> float:
    """Return the effective number of blocks, less one."""
    shares = _block_shares(buyers, mass)
    return float(1 / (shares**2).sum() - 1)


def _too_few_blocks(df: float) -> str | None:
    """Return the doubt about an interval on very few degrees of freedom, if it has so few."""
    if df > _LEAST_DF - 1e-6:  # Three equal blocks give 2, but for round-off.
        return None
    return (
        f"the blocks give only {df:.2g} degrees of freedom, since they are few or one is much "
        "larger than the rest, so the interval is very long and says little. If every arm of every "
        "block has two units, use cov_type='guarded'. If only the large blocks have, fit them "
        "alone with it."
    )


def _for_joint_test(regression: Regression, matrix: Array) -> Variance:
    """Give a covariance matrix its degrees of freedom, or refuse it if the blocks are too few."""
    df = _blocks_df(regression)
    if df < len(matrix) - 0.5:
        raise DesignError(
            f"These {len(matrix)} restrictions cannot be tested together under "
            f"cov_type='between_blocks': the blocks give only {df:.3g} degrees of freedom. Test "
            "fewer at once."
        )
    return Variance(matrix, df)


def _buyer_mass(regression: Regression) -> Array:
    """Return each buyer cluster's number of pairs or, if some are excluded, their total weight."""
    if regression.complete:  # Unlike the weights of uneven clusters, this is not random.
        return _pairs_of_buyers(regression.design)
    return regression.sides[0].mass.sum(axis=0)


def _pairs_of_buyers(design: Design) -> Array:
    """Return each buyer cluster's number of pairs."""
    return design.buyers.by_cluster(design.partners(0))


def _block_shares(buyers: ClusterWeights, mass: Array) -> Array:
    """Return each block's share of the pairs, s_k."""
    block_mass = _totals_by_block(buyers, mass)
    return block_mass / mass.sum()


def _totals_by_block(buyers: ClusterWeights, values: Array) -> Array:
    """Add up values indexed (..., buyer cluster) within each block, giving (..., block)."""
    return buyers.by_block(buyers.side.scheme.totals(values)).sum(axis=-1)
