"""The doubt about an effect that varies with a cluster's size, where an arm got no large cluster.

No residual shows what treatment would have done to the clusters that are larger than any in an arm.
So the effect's trend over the sizes that were seen is carried on to them. With s a cluster's size
and m its share of all pairs, that leaves the arm's mean off by

    trend x sum m (s - the arm's mean size),  over the clusters that are larger than the arm's.
"""

from __future__ import annotations

import numpy as np

from ..covariance.guarded import COMPARISON_ALPHA
from ..covariance.scores import critical_value
from ..linalg import ROUND_OFF, Array
from ..regression.solved import Regression, SideSums

#: A cluster counts if it is this many times the size of an arm's largest.
_MUCH_LARGER = 1.25
#: Such clusters matter if they would move an estimate by this share of its interval's half.
_MATTERS = 0.3


def large_cluster_reasons(
    regression: Regression, rows: Array, std_errors: Array, dfs: Array
) -> list[str | None]:
    """Doubt each contrast of the cell means that the clusters beyond an arm's sizes would move.

    `std_errors` and `dfs` are the estimator's, with an entry for each of `rows`.
    """
    reasons: list[str | None] = [None] * len(rows)
    for axis, side in enumerate(regression.design.sides):
        if not side.has_uneven_clusters:
            continue
        weights = regression.solution.cell_weights(rows)
        shifts = _shifts(regression.sides[axis], weights)
        half_lengths = critical_value(COMPARISON_ALPHA, dfs) * std_errors
        of_cell_means = ~rows[:, regression.layout.is_slope].any(axis=1)
        matters = of_cell_means & (std_errors > 0) & (shifts > _MATTERS * half_lengths)
        for k in np.flatnonzero(matters).tolist():
            reasons[k] = (
                f"the effect seems to vary with the size of a {side.assigned}, and an arm got none "
                "of the largest, so the interval may be too short under every cov_type. Leave the "
                "largest clusters out of every arm, and report the effect for the rest."
            )
    return reasons


def _shifts(sums: SideSums, weights: Array) -> Array:
    """Return how far each contrast is off, given `weights` by (contrast, buyer arm, seller arm)."""
    side = sums.side
    weights = sums.own_arm_first(weights, axis=1)
    sizes = side.cluster_sizes
    shares = sums.mass.sum(axis=0) / side.by_cluster(side.weights) * sizes
    shares /= shares.sum()

    trends = np.zeros(len(weights))
    unseen = np.zeros(len(weights))
    for arm, clusters in enumerate(side.scheme.arms):
        mass = sums.mass[:, clusters]
        mean_sizes = mass @ sizes[clusters] / mass.sum(axis=1)
        centred_sizes = sizes[clusters] - mean_sizes[:, None]  # (other side's arm, cluster)
        products = (centred_sizes * sums.residuals[:, clusters]).sum(axis=1)
        squares = (mass * centred_sizes**2).sum(axis=1)
        sizes_vary = squares > ROUND_OFF * mass.sum(axis=1)
        trends += weights[:, arm] @ (products / np.where(sizes_vary, squares, np.inf))

        is_larger = sizes > _MUCH_LARGER * sizes[clusters].max()
        beyond = shares[is_larger] @ (sizes[is_larger] - mean_sizes.mean())
        unseen = np.maximum(unseen, beyond * weights[:, arm].any(axis=1))
    return np.abs(trends) * unseen
