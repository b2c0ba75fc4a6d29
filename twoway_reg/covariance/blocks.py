"""The variance from the spread of the blocks' own estimates, for strip-plot designs.

It is this package's extension. For equal blocks it is the one-sample t test of their estimates.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..errors import DesignError
from ..linalg import Array
from ..pairs.noise import ClusterWeights
from ..regression.solved import Regression
from .base import Estimator, Variance
from .subgroups import SubgroupComparison


@dataclass(frozen=True)
class BetweenBlocks(Estimator):
    """Needs only one unit in each arm of each block, but several blocks."""

    name = "between_blocks"
    use_t = True
    small_sample = True
    within_strata = False
    needs_second_pass = False
    thread_safe = True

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
        scores, df = block_scores(regression, rows), blocks_df(regression)
        return [Variance(value, df) for value in (scores**2).sum(axis=1).tolist()]

    def cell_covariance(self, regression: Regression, rows: Array) -> Variance:
        scores = block_scores(regression, rows)
        return _hotelling(regression, scores @ scores.T)

    def matrix(self, regression: Regression) -> Array:
        rows = np.eye(len(regression.layout.regressors))
        scores = regression.sides[0].influence(rows, regression.cluster_scores[0])
        scores = between_blocks(regression.anova.sides[0], scores, _mass(regression))
        return scores @ scores.T

    def variances(self, regression: Regression, rows: Array) -> list[Variance]:
        df = blocks_df(regression)
        return [Variance(answer.value, df) for answer in super().variances(regression, rows)]

    def covariance(self, regression: Regression, rows: Array) -> Variance:
        return _hotelling(regression, super().covariance(regression, rows).value)

    def difference_covariance(self, comparison: SubgroupComparison) -> Variance:
        """Line up the levels' scores by block. A level has 0 in a block where it has no units."""
        block_of = comparison.whole.design.buyers.block_of
        lined_up = np.zeros((len(comparison.levels), block_of.max() + 1))
        for k, level in enumerate(comparison.levels):
            buyer_flags = level.part.flags[0]
            blocks = np.unique(block_of[buyer_flags])
            lined_up[k, blocks] = block_scores(level.regression, level.row)[0]
        scores = comparison.differences @ lined_up
        df = min(blocks_df(level.regression) for level in comparison.levels)
        return Variance(scores @ scores.T, df)


def between_blocks(buyers: ClusterWeights, scores: Array, mass: Array) -> Array:
    """Each block's s_k (t_k - t) / sqrt(1 - s_k), whose squares add up to the variance.

    `scores` is indexed (contrast or draw, buyer cluster), and `mass` holds the clusters' weights.
    """
    return _by_block(buyers, scores) / np.sqrt(1 - _shares(buyers, mass))


def block_scores(regression: Regression, rows: Array) -> Array:
    """A fit's `between_blocks`, for some contrasts of the cell means."""
    scores = regression.sides[0].mean_scores(regression.solution.cell_weights(rows))
    return between_blocks(regression.anova.sides[0], scores, _mass(regression))


def blocks_df(regression: Regression) -> float:
    return float(1 / (_shares(regression.anova.sides[0], _mass(regression)) ** 2).sum() - 1)


def _hotelling(regression: Regression, matrix: Array) -> Variance:
    df = blocks_df(regression)
    if df < len(matrix) - 0.5:
        raise DesignError(
            f"These {len(matrix)} restrictions cannot be tested together under "
            f"cov_type='between_blocks': the blocks give only {df:.3g} degrees of freedom. Test "
            "fewer at once."
        )
    return Variance(matrix, df)


def _mass(regression: Regression) -> Array:
    return regression.sides[0].mass.sum(axis=0)


def _shares(buyers: ClusterWeights, mass: Array) -> Array:
    """Each block's share of the pairs."""
    return _by_block(buyers, mass[None])[0] / mass.sum()


def _by_block(buyers: ClusterWeights, values: Array) -> Array:
    """Add up the buyer clusters' values within each block, which covers all of its pairs."""
    return buyers.by_block(buyers.side.scheme.totals(values).sum(axis=-1).T).T
