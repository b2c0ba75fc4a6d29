"""A solved regression with the sums of its residuals: all that any variance may read.

G is the *bread*, the inverse of the regressors' cross-products. A *group* is the clusters of one
stratum and arm, and a unit that was assigned alone is a cluster of one. Contrasts come as `rows`,
indexed (contrast, coefficient) in the layout's basis.
"""

from __future__ import annotations

import contextlib
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, TypeVar

import numpy as np

from ..design.sides import Side
from ..errors import UnavailableError
from ..linalg import Array, ratio
from ..pairs.noise import Anova
from ..pairs.sums import Sums
from .second_pass import SecondPass
from .solution import LeastSquares

T = TypeVar("T")

#: A total weight below this is round-off where every pair is excluded.
NO_WEIGHT = 1e-9
#: A part of a variance below this share of the rest would lengthen an interval by under 2.5%.
_NEGLIGIBLE_SHARE = 0.05


@dataclass(frozen=True, eq=False)
class SideSums:
    """A regression's sums for each cluster of one side, in each arm of the other side."""

    side: Side
    solution: LeastSquares
    #: The sums of the covariate columns, the constant first: (column, other side's arm, cluster).
    covariates: Array
    #: The sums of the residuals: (other side's arm, cluster).
    residuals: Array
    #: Whether no pair is excluded.
    complete: bool

    def own_arm_first(self, by_cell: Array, axis: int = 0) -> Array:
        """Reorder an array's axes of the cells to (this side's arm, other side's arm).

        In `by_cell` they are (buyer arm, seller arm), at the array's `axis` and the next.
        """
        if self.side is self.solution.design.buyers:
            return by_cell
        return by_cell.swapaxes(axis, axis + 1)

    @cached_property
    def projections(self) -> list[Array]:
        """For each arm, the matrix Z' that turns a cluster's sums of columns into regressors.

        Each is indexed (coefficient, column x other side's arm), like `covariates` flattened.
        """
        covariate = self.solution.layout.covariate
        # Whether a coefficient multiplies a column: (column, 1, coefficient).
        uses_column = np.arange(self.solution.width)[:, None, None] == covariate
        projections = []
        for basis in self.own_arm_first(self.solution.basis_by_cell):
            projection = uses_column * basis  # (column, other side's arm, coefficient)
            projections.append(projection.reshape(-1, len(covariate)).T)
        return projections

    def influence(self, rows: Array, sums: Array) -> Array:
        """Return c' G Z' s for each contrast c and each cluster's sums s: (contrast, cluster).

        `sums` is shaped like `covariates`.
        """
        clusters = sums.shape[-1]
        flat = sums.reshape(-1, clusters)
        weights = rows @ self.solution.bread
        influence = np.empty((len(rows), clusters))
        for projection, arm in zip(self.projections, self.side.scheme.arms, strict=True):
            np.matmul(weights @ projection, flat[:, arm], out=influence[:, arm])
        return influence

    def mean_scores(self, weights: Array) -> Array:
        """Return each cluster's share of contrasts of the cells' mean residuals.

        `weights` is indexed (contrast, buyer arm, seller arm), and the result (contrast, cluster).
        """
        per_pair = self.own_arm_first(weights / self.solution.moments.mass, axis=1)
        by_arm = []
        for arm, clusters in enumerate(self.side.scheme.arms):
            by_arm.append(per_pair[:, arm] @ self.residuals[:, clusters])
        return np.hstack(by_arm)

    @cached_property
    def mass(self) -> Array:
        """The total weight of each cluster's pairs: (other side's arm, cluster)."""
        of_constant = self.covariates[0]
        return np.where(of_constant > NO_WEIGHT, of_constant, 0.0)

    @cached_property
    def root_weights(self) -> Array:
        """One over the square root of `mass`, or 0 where there is no mass."""
        return np.sqrt(ratio(self.mass > 0, self.mass))

    @cached_property
    def group_shares(self) -> Array:
        """Each cluster's share of its group's `mass`."""
        scheme = self.side.scheme
        group_mass = scheme.spread(scheme.totals(self.mass))
        return ratio(self.mass, group_mass)

    def within_groups(self, sums: Array) -> Array:
        """Return the sums that a column would have if it were centred in each stratum and cell.

        `sums` is indexed (..., other side's arm, cluster).
        """
        scheme = self.side.scheme
        return sums - self.group_shares * scheme.spread(scheme.totals(sums))

    @property
    def centred_residuals(self) -> Array:
        """The part of `residuals` that moves a cell's mean from one assignment to the next.

        If each stratum has a fixed share of the cell, that is what the stratum's mean leaves. If
        `stratum_shares_vary`, a cluster with many pairs gives its stratum's mean more weight, which
        is an error too. So only the mean of the group's totals comes off.
        """
        if self.stratum_shares_vary:
            return self.side.scheme.centred(self.residuals)
        return self.within_groups(self.residuals)

    @cached_property
    def stratum_shares_vary(self) -> bool:
        """Whether a stratum's share of a cell's `mass` depends on the assignment enough to matter.

        It does with uneven clusters. With excluded pairs it does if the strata's means differ. The
        part of the error that this causes is then compared with the rest, in each arm of the other
        side and in their differences, where the clusters' own levels cancel.
        """
        if self.side.has_uneven_clusters:
            return self.side.weighs_clusters
        if self.complete or not self.side.stratified:
            return False
        within = self.within_groups(self.residuals)
        between = self.side.scheme.centred(self.residuals) - within
        parts = np.array([within, between]) / self.cell_mass  # (part, other side's arm, cluster)
        differences = parts[:, :-1] - parts[:, -1:]
        within_squares, between_squares = (np.hstack([parts, differences]) ** 2).sum(axis=2)
        return bool((between_squares > _NEGLIGIBLE_SHARE * within_squares).any())

    @property
    def cell_mass(self) -> Array:
        """The total weight of the cell that each entry of `mass` is in."""
        scheme = self.side.scheme
        arm_starts = [clusters.start for clusters in scheme.arms]
        by_cell = np.add.reduceat(self.mass, arm_starts, axis=1)
        return np.repeat(by_cell, scheme.sizes, axis=1)

    def hat(self, arm: int) -> Array:
        """Return an arm's Z G Z': (column, other side's arm, column, other side's arm)."""
        projection = self.projections[arm]
        hat = projection.T @ self.solution.bread @ projection
        columns, other_arms, _ = self.covariates.shape
        return hat.reshape(columns, other_arms, columns, other_arms)

    def per_arm(self, traces: Array) -> Array:
        """Turn sums of leverages, indexed (other side's arm, ...), into numbers of parameters.

        A saturated regression has the mean over an arm's cells. A restricted formula shares
        parameters between cells, so it has the largest, and at least 1.
        """
        if self.solution.layout.saturated:
            return traces.mean(axis=0)
        return np.maximum(traces.max(axis=0), 1.0)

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
                side,
                solution,
                covariates=side.by_cluster(moments[: solution.width]),
                residuals=side.by_cluster(residuals[0]),
                complete=self.complete,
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
