"""A solved regression with the sums of its residuals: all that any variance may read.

G is the *bread*, the inverse of the regressors' cross-products. A unit that was assigned alone is
a cluster of one.
"""

from __future__ import annotations

import contextlib
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, TypeVar

import numpy as np

from ..errors import UnavailableError
from ..linalg import Array
from ..pairs.noise import Anova
from ..pairs.sums import Sums
from .cluster_sums import ClusterSums
from .second_pass import SecondPass
from .solution import LeastSquares

T = TypeVar("T")


@dataclass(frozen=True, eq=False)
class SideSums(ClusterSums):
    """One side's sums in a single fit, with the solution that they belong to."""

    solution: LeastSquares

    @cached_property
    def fitted_parameters(self) -> Array:
        """How many parameters each arm's clusters must determine.

        A cluster with the sums s and the mass m in a cell has the leverage s' Z G Z' s / m there.
        """
        traces = np.zeros((len(self.mass), len(self.side.sizes)))
        for arm, clusters in enumerate(self.side.scheme.arms):
            hat = self.hat(arm)
            for other_arm, root_weights in enumerate(self.root_weights):
                scaled = self.covariates[:, other_arm, clusters] * root_weights[clusters]
                cell_hat = hat[:, other_arm, :, other_arm]
                traces[other_arm, arm] = (cell_hat * (scaled @ scaled.T)).sum()
        return self.per_arm(traces)


class Regression:
    """A solution with the sums of its residuals.

    Parameters
    ----------
    solution : LeastSquares
        The coefficients, and the sums from which they came.
    counts : (buyer arms, seller arms)
        Each cell's number of pairs that count.
    residuals : Sums
        The sums of one column, the residual.
    second_pass : SecondPass
        Where the scores come from.
    warnings : tuple of str
        The doubts that hold under every estimator.
    unweighted_totals : (buyer arms, seller arms), optional
        Each cell's total of the outcome with a weight of 1 on every pair. It is kept only in a
        weighted design, where the moments do not show it.
    """

    def __init__(
        self,
        solution: LeastSquares,
        counts: Array,
        residuals: Sums,
        second_pass: SecondPass,
        warnings: tuple[str, ...] = (),
        unweighted_totals: Array | None = None,
    ) -> None:
        self.solution = solution
        self.design = solution.design
        self.layout = solution.layout
        self.counts = counts
        self.residuals = residuals
        self.second_pass = second_pass
        self.warnings = warnings
        self.unweighted_totals = unweighted_totals
        self.anova = Anova(solution.design)
        self._derived: dict[tuple[Any, ...], Any] = {}

    def derived(self, compute: Callable[..., T], *settings: Any) -> T:
        """Return ``compute(self, *settings)``, which is computed only on the first call."""
        key = (compute, *settings)
        if key not in self._derived:
            self._derived[key] = compute(self, *settings)
        return self._derived[key]

    def forget(self) -> None:
        """Free the cached arrays that can be derived again, which are several for every unit."""
        self._derived.clear()
        for cached_property_name in ("sides", "cluster_scores"):
            vars(self).pop(cached_property_name, None)

    @cached_property
    def sides(self) -> list[SideSums]:
        """The buyers' and the sellers' sums by cluster."""
        solution = self.solution
        sides = []
        for axis, side in enumerate(self.design.sides):
            moments = solution.moments.by_unit[axis]
            residuals = self.residuals.by_unit[axis]
            sums = SideSums(
                side=side,
                design=self.design,
                layout=self.layout,
                bread=solution.bread,
                mass_by_cell=solution.moments.mass,
                covariates=side.by_cluster(moments[: solution.width]),
                residuals=side.by_cluster(residuals[0]),
                complete=self.complete,
                solution=solution,
            )
            sides.append(sums)
        return sides

    @property
    def scores(self) -> Sums:
        """The sums of weight x residual x covariate column, which sandwiches need.

        The first use may make the second pass over the pairs.
        """
        if self._scores_are_residuals:
            return self.residuals
        return self.second_pass.scores(self.solution)

    @property
    def _scores_are_residuals(self) -> bool:
        """With no covariate, weight or cluster, a pair's one score is its residual."""
        return self.solution.width == 1 and self.design.plain

    @cached_property
    def cluster_scores(self) -> list[Array]:
        """For each side, the `scores` of its clusters: (column, other side's arm, cluster)."""
        # With no covariate these are the residuals' sums, and no second pass is needed.
        sums = self.residuals if self.solution.width == 1 else self.scores
        return [
            self.design.buyers.by_cluster(sums.by_buyer),
            self.design.sellers.by_cluster(sums.by_seller),
        ]

    def sum_scores_for_lifts(self) -> None:
        """Make now any second pass that a sandwich of the lifts will need."""
        if self.solution.width > 1:
            self.second_pass.sum_for_lifts(self.solution)

    def sum_for_balance(self) -> None:
        """Make now any second pass that a sandwich of the covariates' balance will need."""
        if self.solution.width > 1 and not self.design.plain:
            with contextlib.suppress(UnavailableError):
                self.second_pass.covariate_products(self.solution)

    def release_pairs(self, second_pass: bool = True) -> None:
        """Drop the reference to the pairs.

        With `second_pass`, scores that are still to be summed are summed first, if the store can.
        """
        if second_pass and not self._scores_are_residuals:
            self.second_pass.sum_both(self.solution)
        self.second_pass.sum_scores = None

    @property
    def is_ratio(self) -> bool:
        """Whether the outcome is a ratio of two means."""
        return self.solution.ratio is not None

    @property
    def nobs(self) -> float:
        """The number of pairs that count."""
        return float(self.counts.sum())

    @property
    def ssr(self) -> float:
        """The weighted sum of squared residuals."""
        return max(float(self.residuals.mass.sum()), 0.0)

    @cached_property
    def complete(self) -> bool:
        """Whether no pair is excluded."""
        return bool((self.counts == self.design.cell_sizes).all())

    @property
    def cluster_df(self) -> int:
        """The number of clusters on the side that has fewer, less one."""
        clusters = [int(side.scheme.sizes.sum()) for side in self.design.sides]
        return min(clusters) - 1

    def sandwich(self, meat: Array) -> Array:
        """Return the covariance matrix G meat G, made exactly symmetric."""
        matrix = self.solution.bread @ meat @ self.solution.bread
        return (matrix + matrix.T) / 2
