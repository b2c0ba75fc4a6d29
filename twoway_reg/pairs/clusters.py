"""Add up listed pairs within pairs of clusters, and collect those totals for the pair noise.

A *pair of clusters* is one cluster of buyers with one cluster of sellers. In a design without
clusters, it is just a pair. A *corner* is one stratum of buyers with one stratum of sellers.
"""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from ..design.cells import Design
from ..linalg import Array
from .listing import Piece, add_to_units
from .noise import Anova
from .sums import Sums, cross_products

#: Keys whose range is less than this many times their number are counted, which saves a sort.
_DENSE_KEYS = 4


class ClusterPairTotals(NamedTuple):
    """Some pairs of clusters: each one's two clusters, and the `totals` (column, pair)."""

    buyer: Array
    seller: Array
    totals: Array


def by_cluster_pair(design: Design, piece: Piece, block: Array) -> ClusterPairTotals:
    """Add up a piece's values, indexed (column, pair), within each pair of clusters."""
    if not design.clustered:
        return ClusterPairTotals(piece.buyer, piece.seller, block)
    stride = len(design.sellers)
    key = design.buyers.cluster_of[piece.buyer] * stride + design.sellers.cluster_of[piece.seller]
    key, totals = _totals_by_key(key, block)
    return ClusterPairTotals(key // stride, key % stride, totals)


@dataclass(eq=False)
class _CornerTotals:
    """One cell's totals by corner, with an item in each list for each call of `add`."""

    #: The places of the columns that were added.
    places: Array
    keys: list[Array] = field(default_factory=list)
    totals: list[Array] = field(default_factory=list)


class ClusterPairs:
    """Collects the weighted totals of pairs of clusters, in pieces, for `Anova.interaction`."""

    def __init__(self, design: Design, width: int) -> None:
        self._anova = Anova(design)
        buyers, sellers = self._anova.sides
        buyer_arms, seller_arms = design.shape
        # The sums under the squared weights, with clusters in the place of units.
        self._sums = Sums(
            products=np.zeros((buyer_arms, seller_arms, width, width)),
            by_buyer=np.zeros((width, seller_arms, len(buyers.weights))),
            by_seller=np.zeros((width, buyer_arms, len(sellers.weights))),
        )
        self._buyer_stratum = design.buyers.stratum_of[design.buyers.cluster_starts]
        self._seller_stratum = design.sellers.stratum_of[design.sellers.cluster_starts]
        self._seller_strata = len(design.sellers.scheme.counts)
        self._corners: dict[tuple[int, int], _CornerTotals] = {}

    def add(
        self, cell: tuple[int, int], places: Array, buyer: Array, seller: Array, totals: Array
    ) -> None:
        """Add some of a cell's pairs of clusters, each of which must come only once.

        `buyer` and `seller` hold their clusters. `totals` is indexed (column, pair of clusters),
        and has the columns at `places`, which must be the same on every call for the cell.
        """
        buyers, sellers = self._anova.sides
        products = self._sums.products[cell]
        products[places[:, None], places] += cross_products(totals)

        # A total is a weight times a mean, so one more factor gives the mean its squared weight.
        reweighted = totals * (buyers.weights[buyer] * sellers.weights[seller])
        add_to_units(self._sums, cell, places, buyer, seller, reweighted)

        key = self._buyer_stratum[buyer] * self._seller_strata + self._seller_stratum[seller]
        key, by_corner = _totals_by_key(key, reweighted)
        corners = self._corners.setdefault(cell, _CornerTotals(places))
        corners.keys.append(key)
        corners.totals.append(by_corner)

    def interaction(self) -> Array:
        """Return `Sums.interaction` for all the pairs of clusters that were added."""
        explained = np.zeros_like(self._sums.products)
        for (p, q), corners in self._corners.items():
            key, totals = _totals_by_key(np.concatenate(corners.keys), np.hstack(corners.totals))
            strata = np.divmod(key, self._seller_strata)
            products = self._anova.corner_products(p, q, strata, totals)
            explained[p, q, corners.places[:, None], corners.places] = products
        return self._anova.interaction(self._sums, explained)


def _totals_by_key(key: Array, block: Array) -> tuple[Array, Array]:
    """Add up the values (column, item) of the items that share a key.

    Returns the distinct keys in order, and their totals indexed (column, key).
    """
    lowest = key.min()
    if key.max() - lowest < _DENSE_KEYS * len(key):
        code = key - lowest
        used = np.flatnonzero(np.bincount(code))
        totals = np.array([np.bincount(code, values)[used] for values in block])
        return used + lowest, totals
    distinct, code = np.unique(key, return_inverse=True)
    totals = np.array([np.bincount(code, values) for values in block])
    return distinct, totals
