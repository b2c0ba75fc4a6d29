"""The fits of many assignments at once, which ``power`` hands to an estimator.

Each is the saturated regression of a design with two arms a side and no excluded pair. Their arrays
are those of one fit with a further axis, the *draw*, so the estimators' formulas serve both.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

from ..linalg import Array
from ..pairs.noise import Anova
from ..regression.cluster_sums import ClusterSums


@dataclass(frozen=True, eq=False)
class ManyFits:
    """All that the variance of an effect may read of many fits."""

    #: The buyers' and the sellers' sums.
    sides: Sequence[ClusterSums]
    anova: Anova
    #: Finds `pair_noise`, which is costly and which not every estimator reads.
    find_pair_noise: Callable[[], Array]
    #: For a ratio, each side's `RatioOfMeans.shares`: (other side's arm, draw, cluster).
    denominator_shares: Sequence[Array | None]

    @cached_property
    def pair_noise(self) -> Array:
        """Each cell's `scores.noise_of_means`: (draw, p, q)."""
        return self.find_pair_noise()

    @property
    def cell_weights(self) -> Array:
        """Each effect's weights on the cells: (effect, p, q)."""
        design = self.anova.design
        return design.effect_weights.reshape(-1, *design.shape)

    @cached_property
    def rows(self) -> Array:
        """Each effect as a contrast of the coefficients: (effect, coefficient)."""
        return self.sides[0].layout.cell_rows(self.anova.design.effect_weights)


class DrawnVariances(NamedTuple):
    """An estimator's answer for many fits."""

    #: Each effect's variance, or NaN where a fit would be refused: (effect, draw).
    values: Array
    #: The degrees of freedom of t, in a shape that broadcasts to that; infinite for the normal.
    dfs: Array | float
