"""The guarded variance, this package's extension: refined, but never shorter than pooled.

`refined` and `pooled` define the two variances. Each contrast gets the one whose interval is wider.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import special

from ..linalg import Array, positive_part
from ..regression.solved import Regression
from .base import Variance, with_dfs
from .many_fits import DrawnVariances, ManyFits
from .pooled import pooled_covariance, pooled_df, pooled_variances, pooled_variances_of_draws
from .refined import SLOPES_NOTE, Refined, refined_inputs, refined_variance
from .scores import critical_value
from .subgroups import SubgroupComparison

#: Two intervals are always compared at this alpha, so that a standard error does not depend on
#: the alpha of the table that shows it.
COMPARISON_ALPHA = 0.05


def wider(refined: Array, df: Array | float, pooled: Array, other_df: float) -> tuple[Array, Array]:
    """Return the variance and the degrees of freedom of whichever gives the wider interval.

    The variances `refined` have `df` degrees of freedom, and `pooled` have `other_df`.
    """
    pooled_square = pooled * critical_value(COMPARISON_ALPHA, other_df) ** 2
    refined_square = refined * critical_value(COMPARISON_ALPHA, df) ** 2
    use_pooled = pooled_square > refined_square
    return np.where(use_pooled, pooled, refined), np.where(use_pooled, other_df, df)


@dataclass(frozen=True)
class Guarded(Refined):
    """The refined variance, made to hold up when a few units have much of the volume."""

    name = "guarded"
    trusts_each_arm = False
    needs_second_pass = False
    joint_needs_second_pass = False
    thread_safe = True
    takes_many_fits = True
    planned_by_formula = True
    pools_cells = True

    def describe(self) -> str:
        return (
            "Effects and their joint tests have the guarded variance, an extension by twoway_reg "
            "that allows for small arms, fitted slopes and a few large units. It is the refined "
            f"variance or, where that is wider, one that pools the cells. {SLOPES_NOTE}"
        )

    def cell_variances(self, regression: Regression, rows: Array) -> list[Variance]:
        refined, refined_dfs = refined_variance(*refined_inputs(regression, rows))
        pooled = pooled_variances(regression, rows)
        values, dfs = wider(refined, refined_dfs, pooled, pooled_df(regression.anova))
        return with_dfs(values, dfs)

    def drawn_variances(self, fits: ManyFits) -> DrawnVariances:
        refined, refined_dfs = super().drawn_variances(fits)
        pooled = pooled_variances_of_draws(fits)
        return DrawnVariances(*wider(refined, refined_dfs, pooled, pooled_df(fits.anova)))

    def cell_covariance(self, regression: Regression, rows: Array) -> Variance:
        refined = super().cell_covariance(regression, rows)
        pooled = pooled_covariance(regression, rows)
        return _widened(refined, pooled, pooled_df(regression.anova))

    def difference_covariance(self, comparison: SubgroupComparison) -> Variance:
        """Widen the refined matrix by what pooling the cells adds to each level's variance."""
        refined = super().difference_covariance(comparison)
        added = []
        df = 0
        for level in comparison.levels:
            pooled_variance = pooled_variances(level.regression, level.row)[0]
            refined_variances, _ = refined_variance(*refined_inputs(level.regression, level.row))
            added.append(pooled_variance - refined_variances[0])
            df += pooled_df(level.regression.anova)
        differences = comparison.differences
        pooled = refined.value + (differences * np.maximum(added, 0.0)) @ differences.T
        return _widened(refined, pooled, df)


def _widened(refined: Variance, pooled: Array, other_df: float) -> Variance:
    """Widen a refined covariance matrix until its confidence region holds the pooled one.

    The answer keeps the refined degrees of freedom. So the pooled matrix, which has `other_df`, is
    first rescaled to give the same region under those.
    """
    assert refined.df is not None
    contrasts = len(pooled)
    pooled_critical = _hotelling_critical_value(contrasts, max(other_df, contrasts))
    refined_critical = _hotelling_critical_value(contrasts, refined.df)
    rescaled = pooled * pooled_critical / refined_critical
    return Variance(refined.value + positive_part(rescaled, refined.value), refined.df)


def _hotelling_critical_value(contrasts: int, df: float) -> float:
    """Return the critical T-squared for k contrasts: F(k, df - k + 1) k df / (df - k + 1)."""
    denominator_df = df - contrasts + 1
    critical_f = special.fdtri(contrasts, denominator_df, 1 - COMPARISON_ALPHA)
    return float(critical_f * contrasts * df / denominator_df)
