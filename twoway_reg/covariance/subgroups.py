"""What an estimator is handed when an effect is compared between subgroups, and the default answer.

A *level* is one value of a subgroup column. Each level has a regression of its own, on the pairs of
its units. The levels share the other side's units, so their estimates are correlated. To measure
that, each level's cluster scores are lined up by the clusters of the whole experiment.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..design.cells import Part, Subgroups
from ..linalg import Array
from ..regression.solved import Regression


@dataclass(frozen=True, eq=False)
class LevelContrast:
    """One contrast of the cell means, in the regression of one level."""

    #: Which of the whole experiment's units the level has, and their design.
    part: Part
    regression: Regression
    #: The contrast of the regression's coefficients, with shape (1, coefficients).
    row: Array

    @property
    def cell_weights(self) -> Array:
        """The contrast's weight on each cell's mean, with shape (1, buyer arms, seller arms)."""
        return self.regression.solution.cell_weights(self.row)


@dataclass(frozen=True, eq=False)
class SubgroupComparison:
    """The same contrast at two or more levels. Each level is compared with the last."""

    whole: Regression
    subgroups: Subgroups
    levels: Sequence[LevelContrast]

    @cached_property
    def differences(self) -> Array:
        """The matrix that takes the last level from each other, with shape (levels - 1, levels)."""
        count = len(self.levels) - 1
        return np.hstack([np.eye(count), -np.ones((count, 1))])

    @property
    def splits_a_cluster(self) -> bool:
        """Whether some cluster has units at more than one level."""
        side = self.whole.design.sides[self.subgroups.side]
        level_of_unit = self.subgroups.grouping.codes
        level_of_first_unit = level_of_unit[side.cluster_starts]
        return bool((level_of_unit != level_of_first_unit[side.cluster_of]).any())

    def difference_scores(self, axis: int, scores: Sequence[Array]) -> Array:
        """Return one side's cluster scores for the differences, with shape (levels - 1, clusters).

        `scores` holds each level's scores, with shape (1, the level's clusters). A cluster of the
        whole experiment has a score of 0 at a level where it has no units.
        """
        side = self.whole.design.sides[axis]
        lined_up = np.zeros((len(self.levels), len(side.cluster_starts)))
        for k, (level, level_scores) in enumerate(zip(self.levels, scores, strict=True)):
            units = np.flatnonzero(level.part.flags[axis])
            first_units = units[level.part.design.sides[axis].cluster_starts]
            lined_up[k, side.cluster_of[first_units]] = level_scores[0]
        return self.differences @ lined_up


def additive_difference_covariance(comparison: SubgroupComparison) -> Array:
    """Return the differences' covariance matrix as the buyers' part plus the sellers' part.

    Each part is the sum of the outer products of the clusters' scores, which are centred within
    their group and scaled by sqrt(n / (n - 1)), as in the joint tests of ``optimized``.
    """
    count = len(comparison.differences)
    matrix = np.zeros((count, count))
    for axis in (0, 1):
        by_level = []
        for level in comparison.levels:
            scheme = level.part.design.sides[axis].scheme
            level_scores = level.regression.sides[axis].mean_scores(level.cell_weights)
            by_level.append(scheme.scaled(scheme.centred(level_scores)))
        scores = comparison.difference_scores(axis, by_level)
        matrix += scores @ scores.T
    return matrix
