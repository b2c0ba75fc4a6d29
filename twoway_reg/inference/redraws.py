"""A randomization test's statistic, for many assignments at once.

Under a sharp null the outcomes stay as they are, and only the assignment is redrawn. A *pool* is
the units of one side that take part: those of the control arm and, if the side is redrawn, those
of one treated arm. An *assignment* lists the pool's clusters, as in `design.scheme`. An array over
clusters is *by number* or *in assignment order*, as in `design.draws`.

Nothing here refits a regression. Each draw costs a few matrix products with a `Surface`, which
holds a value for every pair of clusters.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from ..covariance.blocks import between_blocks
from ..covariance.scores import bound
from ..design.cells import Design
from ..design.draws import Draws
from ..design.randomizer import Randomizer
from ..design.scheme import Scheme
from ..design.sides import Side
from ..linalg import Array, ratio
from ..pairs.noise import ClusterWeights
from ..pairs.surface import Surface, membership


@dataclass(frozen=True, eq=False)
class Pool:
    """One side's units in the arms that a test uses."""

    #: The whole side.
    side: Side
    #: The numbers of the pool's arms in the whole side, with the control last.
    arms: list[int]
    #: Draws assignments of the pool's units alone.
    randomizer: Randomizer
    #: A sparse matrix of `membership`, indexed (cluster of the pool, unit of the whole side).
    clusters: Any

    @classmethod
    def of(cls, side: Side, treated: int | None) -> Pool:
        """Pool the control arm with the arm numbered `treated`, or take the control arm alone."""
        control = len(side.sizes) - 1
        arms = [control] if treated is None else [treated, control]
        units = np.flatnonzero(np.isin(side.arm_of, arms))
        levels = tuple(side.levels[arm] for arm in arms)
        pooled_side = replace(side.take(units), levels=levels, sizes=side.sizes[arms])
        randomizer = Randomizer(pooled_side, pooled_side.scheme)
        clusters = membership(randomizer.cluster_of, units, len(side))
        return cls(side, arms, randomizer, clusters)

    @property
    def scheme(self) -> Scheme:
        return self.randomizer.scheme

    @property
    def is_redrawn(self) -> bool:
        """Whether the pool has two arms. With one, every draw is the observed assignment."""
        return len(self.arms) > 1

    @property
    def observed(self) -> Array:
        """The assignment that the experiment had, with shape (1, clusters)."""
        return self.randomizer.observed[None]

    @property
    def shares(self) -> Array:
        """Each group's share of its stratum's clusters in the whole side: (stratum, pool's arm)."""
        return self.side.scheme.shares[:, self.arms]

    def draw(self, generator: np.random.Generator, draws: int) -> Array:
        """Return random assignments, a row for each; or one row if the pool is not redrawn."""
        if not self.is_redrawn:
            return self.observed
        return self.scheme.draw_many(generator, self.randomizer.strata, draws)


@dataclass(frozen=True, eq=False)
class _DrawnPool:
    """A pool under some assignments, which are indexed (draw, place in the assignment)."""

    pool: Pool
    assignments: Array

    @cached_property
    def draws(self) -> Draws:
        return Draws(self.pool.scheme, self.assignments)

    def first_draw(self) -> _DrawnPool:
        return _DrawnPool(self.pool, self.assignments[:1])

    def sums(self, surface: Surface, other: _DrawnPool) -> Array:
        """Return each cluster's weighted sum of the surface over each of the other side's arms.

        The surface has a row for each of this pool's clusters. The result is indexed (other side's
        arm, draw, cluster in assignment order).
        """
        if other.pool.is_redrawn:
            sums = surface.arm_sums(other.draws.treated, other.weights)
        elif other.weights is None:
            sums = surface.row_sums(np.ones(other.assignments.shape))[None]
        else:
            sums = surface.row_sums(other.weights)[None]
        if self.weights is not None:
            sums = sums * self.weights
        return self.draws.in_assignment_order(sums)

    @cached_property
    def weights(self) -> Array | None:
        """The weight that a fit would give each cluster's units, or None if there are no strata.

        It is one over the group's share of the stratum's clusters, which is right up to a factor
        for each arm. It is indexed (draw, cluster by number).
        """
        if not self.pool.side.stratified:
            return None
        return self.draws.by_number(self.pool.scheme.spread(1 / self.pool.shares))


@dataclass(frozen=True, eq=False)
class StudentizedContrast:
    """A contrast of the cell means over its standard error, as a function of the assignment."""

    design: Design
    #: The buyers' pool and the sellers'.
    pools: Sequence[Pool]
    #: The outcome's total and the number of pairs, for each (buyer cluster, seller cluster).
    values: Surface
    counts: Surface
    #: The weight on each cell's mean, indexed (arm of the buyers' pool, arm of the sellers').
    contrast: Array
    #: An estimate or a standard error no larger than this is 0.
    round_off: float

    def __call__(self, assignments: Sequence[Array]) -> Array:
        """Return each draw's statistic, given the buyers' and the sellers' assignments.

        The variance is ``optimized``, or ``between_blocks`` if some group has only one cluster.
        """
        drawn = [_DrawnPool(pool, rows) for pool, rows in zip(self.pools, assignments, strict=True)]
        estimate, buyer_scores = self._estimate_and_scores(0, drawn)
        if self.design.has_lone_clusters:
            variance = self._between_blocks(buyer_scores)
        else:
            variance = self._bound(0, buyer_scores)
            _, seller_scores = self._estimate_and_scores(1, drawn)
            variance = variance + self._bound(1, seller_scores)
        std_error = np.sqrt(np.maximum(variance, 0.0))
        estimate = np.where(np.abs(estimate) > self.round_off, estimate, 0.0)
        std_error = np.where(std_error > self.round_off, std_error, 0.0)
        return ratio(estimate, std_error)

    def _estimate_and_scores(self, axis: int, drawn: Sequence[_DrawnPool]) -> tuple[Array, Array]:
        """Return each draw's estimate, and one side's scores: (draw, cluster in assignment order).

        A cluster's score is the sum, over its cells, of b_pq x its residuals there / the cell's
        total weight.
        """
        values = self.values
        counts = self.counts
        contrast = self.contrast
        if axis == 1:  # From here on, the side in question has the rows.
            values = values.transposed
            counts = counts.transposed
            contrast = contrast.T
        side = drawn[axis]
        other = drawn[1 - axis]

        # Both are indexed (other side's arm, draw, cluster in assignment order).
        sums = side.sums(values, other)
        if counts.matrix is None and not self.design.clustered:
            # With no pair excluded and no clusters, every draw has the same total weights.
            mass = side.first_draw().sums(counts, other.first_draw())
        else:
            mass = side.sums(counts, other)

        _, draws, clusters = sums.shape
        estimate = np.zeros(draws)
        scores = np.empty((draws, clusters))
        for arm, cell_weights in zip(side.pool.scheme.arms, contrast, strict=True):
            # A draw may leave a cell with no pairs, and its mean is then 0.
            cell_mass = np.maximum(mass[:, :, arm].sum(axis=2, keepdims=True), 1.0)
            cell_means = sums[:, :, arm].sum(axis=2, keepdims=True) / cell_mass
            residuals = sums[:, :, arm] - mass[:, :, arm] * cell_means
            scores[:, arm] = np.tensordot(cell_weights, residuals / cell_mass, 1)
            estimate += cell_weights @ cell_means[:, :, 0]
        return estimate, scores

    def _bound(self, axis: int, scores: Array) -> Array:
        """Return one side's part of each draw's optimized variance."""
        pool = self.pools[axis]
        by_stratum = bound(pool.scheme.variances(scores), pool.shares)
        return by_stratum.sum(axis=-1)

    def _between_blocks(self, buyer_scores: Array) -> Array:
        """Return each draw's variance between blocks.

        A block counts by all of its pairs, in the pools or not. They are shared out evenly among
        the block's buyers in the pool, since `between_blocks` takes a weight for each cluster.
        """
        buyers_in_block = self.design.buyers.block_sizes.sum(axis=1)
        sellers_in_block = self.design.sellers.block_sizes.sum(axis=1)
        pooled_buyers = self.pools[0].randomizer.side
        pooled_in_block = pooled_buyers.block_sizes.sum(axis=1)
        pairs_per_buyer = buyers_in_block * sellers_in_block / pooled_in_block
        mass = pooled_buyers.by_cluster(pairs_per_buyer[pooled_buyers.block_of])
        block_scores = between_blocks(ClusterWeights(pooled_buyers), buyer_scores, mass)
        return (block_scores**2).sum(axis=-1)
