"""A regression's sums for each cluster of one side, from which the clusters' scores follow.

G is the *bread*, the inverse of the regressors' cross-products. A *group* is the clusters of one
stratum and arm, and a unit that was assigned alone is a cluster of one. Contrasts come as `rows`,
indexed (contrast, coefficient) in the layout's basis.

The same code serves one fit, and a plan's fits of many assignments at once. With many, each array
that depends on the assignment has an axis of draws where its shape shows "...".
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..design.cells import Design
from ..design.sides import Side
from ..linalg import Array, ratio
from .regressors import Layout

#: A total weight below this is round-off where every pair is excluded.
NO_WEIGHT = 1e-9
#: A part of a variance below this share of the rest would lengthen an interval by under 2.5%.
_NEGLIGIBLE_SHARE = 0.05


@dataclass(frozen=True, eq=False)
class ClusterSums:
    """A regression's sums for each cluster of one side, in each arm of the other side."""

    side: Side
    design: Design
    layout: Layout
    #: G: (..., coefficient, coefficient).
    bread: Array
    #: Each cell's total weight: (..., buyer arm, seller arm).
    mass_by_cell: Array
    #: The covariate columns' sums, the constant first: (column, other side's arm, ..., cluster).
    covariates: Array
    #: The sums of the residuals: (other side's arm, ..., cluster).
    residuals: Array
    #: Whether no pair is excluded.
    complete: bool

    def own_arm_first(self, by_cell: Array, axis: int = 0) -> Array:
        """Reorder an array's axes of the cells to (this side's arm, other side's arm).

        In `by_cell` they are (buyer arm, seller arm), at the array's `axis` and the next.
        """
        if self.side is self.design.buyers:
            return by_cell
        return by_cell.swapaxes(axis, axis + 1)

    @cached_property
    def projections(self) -> list[Array]:
        """For each arm, the matrix Z' that turns a cluster's sums of columns into regressors.

        Each is indexed (coefficient, column x other side's arm), like `covariates` flattened.
        """
        covariate = self.layout.covariate
        # Whether a coefficient multiplies a column: (column, 1, coefficient).
        uses_column = np.arange(len(self.covariates))[:, None, None] == covariate
        basis_by_cell = self.layout.basis.reshape(*self.design.shape, -1)
        projections = []
        for basis in self.own_arm_first(basis_by_cell):
            projection = uses_column * basis  # (column, other side's arm, coefficient)
            projections.append(projection.reshape(-1, len(covariate)).T)
        return projections

    def influence(self, rows: Array, sums: Array) -> Array:
        """Return c' G Z' s for each contrast c and each cluster's sums s: (contrast, ..., cluster).

        `sums` is shaped like `covariates`.
        """
        weights = rows @ self.bread
        by_arm = [weights @ projection for projection in self.projections]
        return self._combined(by_arm, sums.reshape(-1, *sums.shape[2:]))

    def mean_scores(self, weights: Array) -> Array:
        """Return each cluster's share of contrasts of the cells' mean residuals.

        `weights` is indexed (contrast, buyer arm, seller arm), and the result (contrast, ...,
        cluster).
        """
        per_pair = self.own_arm_first(weights / self.mass_by_cell[..., None, :, :], axis=-2)
        by_arm = [per_pair[..., arm, :] for arm in range(len(self.side.sizes))]
        return self._combined(by_arm, self.residuals)

    def _combined(self, weights_by_arm: list[Array], sums: Array) -> Array:
        """Return weighted sums of each cluster's values: (contrast, ..., cluster).

        `sums` is indexed (value, ..., cluster), and each arm's weights (..., contrast, value).
        """
        contrasts = weights_by_arm[0].shape[-2]
        combined = np.empty((contrasts, *sums.shape[1:]))
        # A matrix product wants any draws first. With none, these views change nothing.
        values = sums.swapaxes(0, -2)
        out = combined.swapaxes(0, -2)
        for weights, arm in zip(weights_by_arm, self.side.scheme.arms, strict=True):
            np.matmul(weights, values[..., arm], out=out[..., arm])
        return combined

    @cached_property
    def mass(self) -> Array:
        """The total weight of each cluster's pairs: (other side's arm, ..., cluster)."""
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

        `sums` is shaped like `covariates` or like `residuals`.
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
        by_cell = np.add.reduceat(self.mass, arm_starts, axis=-1)
        return np.repeat(by_cell, scheme.sizes, axis=-1)

    def hat(self, arm: int) -> Array:
        """Return an arm's Z G Z': (..., column, other side's arm, column, other side's arm)."""
        projection = self.projections[arm]
        hat = projection.T @ self.bread @ projection
        columns, other_arms = self.covariates.shape[:2]
        return hat.reshape(*hat.shape[:-2], columns, other_arms, columns, other_arms)

    def per_arm(self, traces: Array) -> Array:
        """Turn sums of leverages, indexed (other side's arm, ...), into numbers of parameters.

        A saturated regression has the mean over an arm's cells. A restricted formula shares
        parameters between cells, so it has the largest, and at least 1.
        """
        if self.layout.saturated:
            return traces.mean(axis=0)
        return np.maximum(traces.max(axis=0), 1.0)
