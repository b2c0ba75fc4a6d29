"""The guarded variance, this package's extension: refined, but never shorter than pooled."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import special

from ..linalg import Array, positive_part
from ..regression.solved import Regression
from .base import Variance
from .pooled import pooled_covariance, pooled_df, pooled_variances
from .refined import SLOPES_NOTE, Refined, refined_inputs, refined_variance
from .scores import critical_value
from .subgroups import SubgroupComparison

#: The two intervals are compared at this level, so that a standard error is the same at any.
LEVEL = 0.05


def wider(refined: Array, df: Array, pooled: Array, other_df: float) -> tuple[Array, Array]:
    """The variance and the degrees of freedom of whichever gives the wider interval."""
    guard = pooled * critical_value(LEVEL, other_df) ** 2 > refined * critical_value(LEVEL, df) ** 2
    return np.where(guard, pooled, refined), np.where(guard, other_df, df)


def raised_to(refined: Variance, pooled: Array, other_df: float) -> Variance:
    """Widen a refined covariance matrix until its region holds the pooled one."""
    assert refined.df is not None
    k = len(pooled)
    pooled = pooled * _hotelling(k, max(other_df, k)) / _hotelling(k, refined.df)
    return Variance(refined.value + positive_part(pooled, refined.value), refined.df)


@dataclass(frozen=True)
class Guarded(Refined):
    """Holds up, too, when a few units have much of the volume."""

    name = "guarded"
    trusts_each_arm = False
    needs_second_pass = False
    thread_safe = True
    planned_by_formula = True
    pools_cells = True

    def describe(self) -> str:
        return (
            "Effects and their joint tests have the guarded variance, an extension by twoway_reg "
            "that allows for small arms, fitted slopes and a few large units. It is the refined "
            f"variance or, where that is wider, one that pools the cells. {SLOPES_NOTE}"
        )

    def cell_variances(self, regression: Regression, rows: Array) -> list[Variance]:
        refined = refined_variance(*refined_inputs(regression, rows))
        pooled = pooled_variances(regression, rows)
        values, dfs = wider(*refined, pooled, pooled_df(regression.anova))
        return [Variance(*answer) for answer in zip(values.tolist(), dfs.tolist(), strict=True)]

    def cell_covariance(self, regression: Regression, rows: Array) -> Variance:
        refined = super().cell_covariance(regression, rows)
        return raised_to(refined, pooled_covariance(regression, rows), pooled_df(regression.anova))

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
        return raised_to(refined, pooled, df)


def _hotelling(k: int, df: float) -> float:
    """The critical value of T-squared."""
    return float(special.fdtri(k, df - k + 1, 1 - LEVEL) * k * df / (df - k + 1))
