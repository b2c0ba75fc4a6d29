"""How much past outcomes vary, and what that implies for an experiment with constant effects.

Everything here is about the residuals of the past data's regression, so any slopes count as known.
A ratio's residual is linearized: it is (y - R d) / mean(d), where R is the past ratio of y to d.
The residuals are split into a buyer part, a seller part and a pair part, each within strata.

A unit that is assigned alone is a cluster of one. A cluster's *value* is its total, over the mean
number of pairs that its stratum's clusters have, times the stratum's share of the pairs. In a plain
design that is a row's or a column's mean. The formulas use these symbols:

=========  ===========================================================================
b          `weights`, a contrast of the 2 x 2 cell means
g, h       a stratum of the buyers, and one of the sellers
n_gp       `Scheme.counts`: the planned number of clusters in a stratum and arm
C_g        `Scheme.sampling`: the 2 x 2 covariance of a stratum's arm means, per unit variance
S_g, S_h   the variance among a stratum's clusters' values
S_gh       the variance of the pair part, among the pairs of clusters of two strata
=========  ===========================================================================
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from ...design.cells import EFFECT_WEIGHTS, Design
from ...design.scheme import Scheme
from ...design.sides import Side
from ...errors import DesignError
from ...linalg import VARIANCE_ROUND_OFF, Array, ratio
from ...pairs.grid import Grid
from ...pairs.noise import doubly_centred
from ...pairs.sparse import SparsePairs
from ...pairs.sums import CONSTANT, Sums
from ...pairs.surface import membership, surfaces
from ...regression.centring import Centred, anova
from ..past import PastData

#: Each effect's weights on the cells: (effect, p, q).
CONTRASTS = EFFECT_WEIGHTS.reshape(4, 2, 2)


class SkewCovariances(NamedTuple):
    """The leading covariances of a contrast's error with the pieces of its estimated variance."""

    #: For each side, with the part of each arm's Q that is not pair noise: (arm,).
    units: list[Array]
    #: With each cell's N: (p, q).
    noise: Array


class _ResidualParts(NamedTuple):
    """The residuals' two-way analysis of variance. A mean square that is only round-off is 0."""

    #: The buyer part and the seller part: each unit's mean residual.
    unit_means: tuple[Array, Array]
    #: The mean squares of those two parts.
    unit_squares: tuple[float, float]
    pair_square: float


@dataclass(frozen=True, eq=False)
class Variation:
    """The moments of the past data's residuals, which are computed once and serve every split.

    The methods take `schemes`, the planned randomization of the buyers and of the sellers.
    """

    past: PastData

    def check(self) -> None:
        """Refuse past data that leave no variation to plan from."""
        solution = self.past.regression.solution
        if solution.ratio is not None and not self.past.adjusted and self.past.regression.ssr == 0:
            raise DesignError(
                f"The ratio {solution.name} is the same on every pair of the history, so it says "
                "nothing of the noise. Check that its two terms are the right ones."
            )
        if self._outcome_is_constant():
            raise DesignError(
                f"The outcome {solution.name} is constant in the history, so it says nothing of "
                "the noise. Check that it is the right column, or use a longer period."
            )
        if self.past.regression.ssr == 0:
            raise DesignError(
                f"covariates= and earlier= predict the outcome {solution.name} exactly. They must "
                "come from before the history's period, as they will come from before the "
                "experiment."
            )

    def standard_errors(self, schemes: Sequence[Scheme]) -> Array:
        """Return each effect's standard deviation; to first order unless `PastData.is_linear`.

        The variance is ``sum_g sum(C_g * P_g) + sum_h S_h c' C_h c``. P is the buyers'
        `_score_covariances`, which holds the pair part too, and ``c_q = sum_p b_pq``.
        """
        buyers, sellers = schemes
        _, seller_variances = self._cluster_variances
        variances = np.zeros(len(CONTRASTS))
        for k, weights in enumerate(CONTRASTS):
            score_covariances = self._score_covariances(0, weights, schemes)
            from_buyers_and_pairs = (buyers.sampling * score_covariances).sum()
            arm_weights = weights.sum(axis=0)
            from_sellers = seller_variances @ (sellers.sampling @ arm_weights @ arm_weights)
            variances[k] = from_buyers_and_pairs + from_sellers
        round_off = VARIANCE_ROUND_OFF * variances.max()
        return np.sqrt(np.where(variances > round_off, variances, 0.0))

    def expected_group_variances(self, weights: Array, schemes: Sequence[Scheme]) -> list[Array]:
        """Return the expectation of each side's Q, ``P_g[p, p] / n_gp``: (stratum, arm)."""
        expected = []
        for axis, scheme in enumerate(schemes):
            covariances = self._score_covariances(axis, weights, schemes)
            score_variances = np.maximum(covariances.diagonal(axis1=1, axis2=2), 0.0)
            expected.append(score_variances / scheme.counts)
        return expected

    def expected_pair_noise(self, weights: Array, schemes: Sequence[Scheme]) -> Array:
        """Return the expectation of N, ``b_pq ** 2 * sum_gh S_gh / (n_gp n_hq)``: (p, q)."""
        buyers, sellers = schemes
        of_cell_means = (1 / buyers.counts).T @ (self._pair_variances @ (1 / sellers.counts))
        return weights**2 * of_cell_means

    def skew_covariances(self, weights: Array, schemes: Sequence[Scheme]) -> SkewCovariances:
        """Return how a contrast's estimated variance moves with its error.

        For a buyers' arm it is ``(sum_q b_pq) ** 3 * sum_g M_g / n_gp ** 2``, with M_g the mean
        cube of the stratum's values. For a cell it is ``b_pq ** 3 * M / n_pq ** 2``, with M the
        mean cube of the pair part and n_pq the cell's number of pairs.
        """
        with_units = []
        for axis, scheme in enumerate(schemes):
            arm_weights = weights.sum(axis=1 - axis)
            of_arm_means = self._cluster_moments(axis, 3) @ (1 / scheme.counts**2.0)
            with_units.append(arm_weights**3 * of_arm_means)

        buyers, sellers = schemes
        buyer_shares = buyers.sizes / buyers.sizes.sum()
        seller_shares = sellers.sizes / sellers.sizes.sum()
        cell_shares = np.outer(buyer_shares, seller_shares)
        with_noise = self._pair_cubes / self._design.pairs**3 * weights**3 / cell_shares**2
        return SkewCovariances(with_units, with_noise)

    def variance_shares(self, axis: int) -> Array:
        """Return each cluster's share of the variance among its side's clusters."""
        squares = self._cluster_values[axis] ** 2
        return ratio(squares, squares.sum())

    def noise_shares(self, axis: int) -> Array:
        """Return each of a side's clusters' share of the pair part's sum of squares."""
        side = self._design.sides[axis]
        if not self._parts.pair_square:
            return np.zeros(len(side.cluster_starts))
        squares = side.by_cluster(self._residual_weights @ self._pair_scores.by_unit[axis][:, 0])
        return ratio(squares, squares.sum())

    @property
    def _design(self) -> Design:
        """The past data's design, which has one arm on each side."""
        return self.past.pairs.design

    @property
    def _residual_weights(self) -> Array:
        """The weights that turn the regression's columns into its residual, in its one cell."""
        return self.past.regression.solution.residual_weights[0, 0]

    def _outcome_is_constant(self) -> bool:
        if self.past.regression.solution.total_squares == 0:
            return True
        if self.past.adjusted:  # The residuals' parts then say nothing of the outcome itself.
            return False
        return not (any(self._parts.unit_squares) or self._parts.pair_square)

    def _score_covariances(self, axis: int, weights: Array, schemes: Sequence[Scheme]) -> Array:
        """Return P, the expected covariance of a cluster's scores in two arms: (stratum, arm, arm).

        A buyer's score in arm p is ``sum_q b_pq`` times its mean over the sellers of arm q. So for
        the buyers ``P_g = b (S_g + sum_h S_gh C_h) b'``, where S_g is added to every entry.
        """
        pair_variances = self._pair_variances
        if axis == 1:
            weights = weights.T
            pair_variances = pair_variances.T
        other_sampling = schemes[1 - axis].sampling
        from_pairs = (pair_variances @ other_sampling.reshape(-1, 4)).reshape(-1, 2, 2)
        from_units = self._cluster_variances[axis][:, None, None]
        return weights @ (from_units + from_pairs) @ weights.T

    @cached_property
    def _cluster_variances(self) -> list[Array]:
        """S_g and S_h: for each side, the variance among each stratum's clusters' values."""
        variances = []
        for axis, side in enumerate(self._design.sides):
            clusters = _stratum_sizes(side)
            variances.append(self._cluster_moments(axis, 2) * clusters / (clusters - 1))
        return variances

    def _cluster_moments(self, axis: int, order: int) -> Array:
        """Return each stratum's mean of a power of its clusters' centred values."""
        scheme = self._design.sides[axis].scheme
        powers = self._cluster_values[axis] ** order
        return (scheme.totals(powers) / scheme.counts)[:, 0]

    @cached_property
    def _cluster_values(self) -> list[Array]:
        """For each side, its clusters' values, centred within their strata."""
        values = []
        for axis, sums in enumerate(self.past.regression.sides):
            scheme = sums.side.scheme
            [totals] = sums.centred_residuals  # The other side has one arm.
            is_round_off = not (self._parts.unit_squares[axis] or sums.stratum_shares_vary)
            if is_round_off:
                totals = np.zeros_like(totals)
            values.append(totals * scheme.spread(scheme.counts) / self._design.pairs)
        return values

    @cached_property
    def _pair_variances(self) -> Any:
        """S_gh, as a sparse matrix of buyers' strata x sellers' strata."""
        design = self._design
        buyer_clusters = _stratum_sizes(design.buyers)
        seller_clusters = _stratum_sizes(design.sellers)
        if design.plain or self._parts.pair_square == 0:
            # There is one pair of strata, or nothing to share out, so the pairs need not be read.
            total = self._parts.pair_square * design.pairs
            shape = (len(buyer_clusters), len(seller_clusters))
            squares = sparse.csr_matrix(([total], ([0], [0])), shape=shape)
        else:
            squares = self._interaction_squares()

        # On each side, n / pairs turns a total into a value, and n / (n - 1) corrects the mean.
        buyer_scale = sparse.diags(buyer_clusters**2.0 / (buyer_clusters - 1) / design.pairs)
        seller_scale = sparse.diags(seller_clusters**2.0 / (seller_clusters - 1) / design.pairs)
        return buyer_scale @ squares @ seller_scale

    def _interaction_squares(self) -> Any:
        """Return the pair part's sum of squares in each pair of strata, as a sparse matrix.

        It is the sum of the squared totals of the pairs of clusters, less what the buyers'
        clusters, the sellers' clusters and the pair of strata's own mean explain.
        """
        pairs = self.past.pairs
        if not isinstance(pairs, Grid | SparsePairs):
            raise DesignError(
                "With strata, clusters or blocks, power needs the history in memory. Add it up by "
                "buyer and seller on the engine, and collect that table."
            )
        totals = self._cluster_pair_totals(pairs)
        buyer_strata, buyer_projection = _stratum_matrices(pairs.design.buyers)
        seller_strata, seller_projection = _stratum_matrices(pairs.design.sellers)

        of_means = (buyer_projection @ totals @ seller_projection.T).power(2)
        of_buyers = buyer_strata @ (totals @ seller_projection.T).power(2) - of_means
        of_sellers = (buyer_projection @ totals).power(2) @ seller_strata.T - of_means
        of_all = buyer_strata @ totals.power(2) @ seller_strata.T
        squares: Any = doubly_centred(of_all, of_buyers, of_sellers, of_means)
        return squares.maximum(0.0)

    def _cluster_pair_totals(self, pairs: Grid | SparsePairs) -> Any:
        """Return the residuals' totals, as a matrix of buyers' clusters x sellers' clusters.

        For sparse data the matrix lacks a buyer's part and a seller's, which centring would remove.
        """
        columns = self.past.regression.solution.columns
        residuals, _ = surfaces(pairs, columns, self._residual_weights)
        buyer_clusters = _cluster_membership(pairs.design.buyers)
        seller_clusters = _cluster_membership(pairs.design.sellers)
        return residuals.merged(buyer_clusters, seller_clusters).matrix

    @cached_property
    def _parts(self) -> _ResidualParts:
        """The residuals' three parts, from the regression's sums, with no pass over the pairs."""
        solution = self.past.regression.solution
        moments = solution.moments
        # From the regression's columns to two: the constant and the residual.
        constant_weights = np.eye(len(solution.columns))[0]
        change = np.array([constant_weights, self._residual_weights])
        sums = Sums(
            products=change @ moments.products @ change.T,
            by_buyer=np.tensordot(change, moments.by_buyer, 1),
            by_seller=np.tensordot(change, moments.by_seller, 1),
        )
        # The residual has the round-off of the outcome's column, times that column's weight.
        outcome = solution.columns[solution.outcome]
        weight = self._residual_weights[solution.outcome]
        residual = replace(outcome, origin=weight * outcome.origin)
        centred = Centred([CONSTANT], [residual], sums, sums)
        buyer_means, seller_means, mean_squares = anova(solution.design, centred, 1)
        buyer_square, seller_square, pair_square = mean_squares
        return _ResidualParts(
            (buyer_means, seller_means), (buyer_square, seller_square), pair_square
        )

    @property
    def _pair_cubes(self) -> float:
        """The sum of the cubes of the residuals' pair part."""
        # The first score is u itself, so this has the sum of u * u * column for each column.
        squares_times_columns = self._pair_scores.pooled[0]
        return float(squares_times_columns @ self._residual_weights)

    @cached_property
    def _pair_scores(self) -> Sums:
        """The sums of the pair part u times each column. They take a pass over the pairs."""
        solution = self.past.regression.solution
        buyer_means, seller_means = self._parts.unit_means
        # With the units' means taken off it through the outcome's column, the residual is u.
        weight = self._residual_weights[solution.outcome]
        columns = list(solution.columns)
        columns[solution.outcome] = replace(
            columns[solution.outcome], buyer=-buyer_means / weight, seller=-seller_means / weight
        )
        [scores] = self.past.pairs.scores(columns, [solution.residual_weights], len(columns))
        return scores


def _stratum_sizes(side: Side) -> Array:
    """Return the number of clusters in each stratum of a side that has one arm."""
    return side.scheme.counts[:, 0]


def _cluster_membership(side: Side) -> Any:
    """Return the sparse matrix that adds up units within clusters: (cluster, unit)."""
    return membership(side.cluster_of, np.arange(len(side)), len(side))


def _stratum_matrices(side: Side) -> tuple[Any, Any]:
    """Return two sparse matrices indexed (stratum, cluster).

    The first adds up each stratum's clusters. The second projects their totals on the stratum's
    mean: a row holds the clusters' sizes, scaled to a length of 1.
    """
    strata = side.stratum_of[side.cluster_starts]
    sizes = np.bincount(side.cluster_of)
    lengths = np.sqrt(np.bincount(strata, sizes**2.0))
    clusters = np.arange(len(sizes))
    adding = membership(strata, clusters, len(sizes))
    projecting = membership(strata, clusters, len(sizes), sizes / lengths[strata])
    return adding, projecting
