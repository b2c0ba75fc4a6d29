"""How much past outcomes vary, and what that implies for an experiment with constant effects.

Everything here is about the history's residuals, so any slopes count as known.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from ...design.cells import EFFECT_WEIGHTS
from ...design.scheme import Scheme
from ...design.sides import Side
from ...errors import DesignError
from ...linalg import VARIANCE_ROUND_OFF, Array
from ...pairs.grid import Grid
from ...pairs.noise import doubly_centred
from ...pairs.sparse import SparsePairs
from ...pairs.sums import CONSTANT, Sums
from ...pairs.surface import membership, surfaces
from ...regression.centring import Centred, anova
from ..past import History

#: Each effect's weights on the 2 x 2 cells.
CONTRASTS = EFFECT_WEIGHTS.reshape(4, 2, 2)


@dataclass(frozen=True, eq=False)
class Variation:
    """The residuals' buyer, seller and pair parts within strata.

    A cluster's value is its total, over the mean number of pairs that its stratum's clusters have,
    times the stratum's share of the pairs. In a plain design that is a row's or a column's mean.
    """

    past: History

    def check(self) -> None:
        """Refuse a history that gives no plan."""
        fit = self.past.regression.solution
        if fit.total_squares == 0 or not (self.past.adjusted or self._anova[2].any()):
            raise DesignError(
                f"The outcome {fit.name} is constant in the history, so it says nothing of the "
                "noise. Check that it is the right column, or use a longer period."
            )
        if self.past.regression.ssr == 0:
            raise DesignError(
                f"covariates= and earlier= predict the outcome {fit.name} exactly. They must come "
                "from before the history's period, as they will come from before the experiment."
            )

    def standard_errors(self, schemes: Sequence[Scheme]) -> Array:
        """Each effect's standard deviation; to first order with slopes or uneven clusters."""
        variances = np.zeros(len(CONTRASTS))
        for k, weights in enumerate(CONTRASTS):
            variances[k] = (schemes[0].sampling * self._products(0, weights, schemes)).sum()
            by_arm = weights.sum(axis=0)
            variances[k] += self.units[1] @ (schemes[1].sampling @ by_arm @ by_arm)
        return np.sqrt(np.where(variances > VARIANCE_ROUND_OFF * variances.max(), variances, 0.0))

    def group_variances(self, weights: Array, schemes: Sequence[Scheme]) -> list[Array]:
        """The expectation of each side's Q, indexed (stratum, arm)."""
        products = (self._products(k, weights, schemes) for k in (0, 1))
        return [
            np.maximum(own.diagonal(axis1=1, axis2=2), 0.0) / scheme.counts
            for own, scheme in zip(products, schemes, strict=True)
        ]

    def pair_noise(self, weights: Array, schemes: Sequence[Scheme]) -> Array:
        """The expectation of each cell's N."""
        return weights**2 * ((1 / schemes[0].counts).T @ (self.pairs @ (1 / schemes[1].counts)))

    def skews(self, weights: Array, schemes: Sequence[Scheme]) -> tuple[list[Array], Array]:
        """The error's leading covariance with the units' own part of each arm's Q, and with N."""
        by_arm = (weights.sum(axis=1), weights.sum(axis=0))
        units = [
            own**3 * (self._moments(k, 3) @ (1 / scheme.counts**2.0))
            for k, (own, scheme) in enumerate(zip(by_arm, schemes, strict=True))
        ]
        shares = np.outer(*(scheme.sizes / scheme.sizes.sum() for scheme in schemes))
        return units, self._pair_cubes / self.past.pairs.design.pairs**3 * weights**3 / shares**2

    @cached_property
    def units(self) -> list[Array]:
        """For each side, each stratum's variance among its clusters."""
        counts = [side.scheme.counts[:, 0] for side in self.past.pairs.design.sides]
        return [self._moments(k, 2) * n / (n - 1) for k, n in enumerate(counts)]

    @cached_property
    def pairs(self) -> Any:
        """The variance of the doubly centred values, for each buyers' and each sellers' stratum."""
        design, square = self.past.pairs.design, self._anova[2][2]
        counts = [side.scheme.counts[:, 0] for side in design.sides]
        buyers, sellers = (sparse.diags(n**2.0 / (n - 1) / design.pairs) for n in counts)
        if design.plain or square == 0:
            shape = [len(n) for n in counts]
            squares = sparse.csr_matrix(([square * design.pairs], ([0], [0])), shape=shape)
        else:
            squares = self._interactions()
        return buyers @ squares @ sellers

    def _products(self, k: int, weights: Array, schemes: Sequence[Scheme]) -> Array:
        """The expected covariance, among a stratum's clusters, of their scores in two arms."""
        weights, pairs = (weights.T, self.pairs.T) if k else (weights, self.pairs)
        across = (pairs @ schemes[1 - k].sampling.reshape(-1, 4)).reshape(-1, 2, 2)
        return weights @ (self.units[k][:, None, None] + across) @ weights.T

    def _moments(self, k: int, order: int) -> Array:
        """Each stratum's mean of a power of its clusters' values."""
        scheme = self.past.pairs.design.sides[k].scheme
        return (scheme.totals(self._values[k] ** order) / scheme.counts)[:, 0]

    @cached_property
    def _values(self) -> list[Array]:
        """Each side's clusters' values, about their stratum's mean."""
        design, values = self.past.pairs.design, []
        for k, side in enumerate(design.sides):
            scheme, counts = side.scheme, self.past.regression.solution.moments.by_unit[k][0, 0]
            means = self._anova[k] if self._anova[2][k] else np.zeros(len(side))
            totals, counts = side.by_cluster(means * counts), side.by_cluster(counts)
            totals = totals - counts * scheme.spread(scheme.totals(totals) / scheme.totals(counts))
            values.append(totals * scheme.spread(scheme.counts) / design.pairs)
        return values

    @cached_property
    def _anova(self) -> tuple[Array, Array, Array]:
        fit = self.past.regression.solution
        change = np.array([np.eye(len(fit.columns))[0], fit.residual_weights[0, 0]])
        by_unit = (np.tensordot(change, sums, 1) for sums in fit.moments.by_unit)
        sums = Sums(change @ fit.moments.products @ change.T, *by_unit)
        return anova(fit.design, Centred([CONSTANT], fit.columns[-1:], sums, sums), 1)

    @cached_property
    def _pair_cubes(self) -> float:
        """The sum of the cubes of the residuals' pair parts."""
        fit, (rows, columns, _) = self.past.regression.solution, self._anova
        rest = [*fit.columns[:-1], replace(fit.columns[-1], buyer=-rows, seller=-columns)]
        # With the pair part u as the residual, these are the sums of u and of u times each column.
        sums = self.past.pairs.scores(rest, fit.residual_weights, len(rest))
        return float(sums.pooled[0] @ fit.residual_weights[0, 0])

    def _interactions(self) -> Any:
        """The sum of squares that the two sides' clusters leave in each pair of strata."""
        pairs, fit = self.past.pairs, self.past.regression.solution
        if not isinstance(pairs, Grid | SparsePairs):
            raise DesignError(
                "With strata, clusters or blocks, power needs the history in memory. Add it up by "
                "buyer and seller on the engine, and collect that table."
            )
        sides = pairs.design.sides
        clusters = (membership(side.cluster_of, np.arange(len(side)), len(side)) for side in sides)
        # The matrix lacks only a buyer's part and a seller's, which would drop out.
        totals = (
            surfaces(pairs, fit.columns, fit.residual_weights[0, 0])[0].merged(*clusters).matrix
        )
        (buyers, down), (sellers, across) = map(_strata, sides)
        corners = (down @ totals @ across.T).power(2)
        rows = buyers @ (totals @ across.T).power(2) - corners
        columns = (down @ totals).power(2) @ sellers.T - corners
        squares: Any = doubly_centred(buyers @ totals.power(2) @ sellers.T, rows, columns, corners)
        return squares.maximum(0.0)


def _strata(side: Side) -> tuple[Any, Any]:
    """The strata's `membership`: with ones, and with cluster sizes scaled to a length of 1."""
    strata, sizes = side.stratum_of[side.cluster_starts], np.bincount(side.cluster_of)
    unit = sizes / np.sqrt(np.bincount(strata, sizes**2.0))[strata]
    clusters = np.arange(len(sizes))
    return membership(strata, clusters, len(sizes)), membership(strata, clusters, len(sizes), unit)
