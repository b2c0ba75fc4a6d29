"""Lay out the groups that an engine returned as arrays by unit and by cell.

An engine returns only the groups that have rows, each named by a buyer and a seller that
represent it (see `breakdowns`). The arrays here have a place for every unit or cell, with 0 where
no pair is listed.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ..design.cells import Design
from ..linalg import ROUND_OFF, Array
from ..pairs.clusters import ClusterPairs
from ..pairs.noise import Anova
from ..pairs.sums import Sums
from .backend import GroupSums, Summand
from .breakdowns import BY_CELL, BY_CLUSTERS, BY_STRATA, BY_UNIT, Breakdown, Grains
from .sums import QueryResult, outer_product


class GroupTotals(NamedTuple):
    """Some summands' totals in the groups of one group-by.

    Attributes
    ----------
    buyer, seller : (groups,)
        A buyer and a seller of each group.
    totals : (summands, groups)
        Each summand's sum over each group's pairs.
    """

    buyer: Array
    seller: Array
    totals: Array

    @classmethod
    def of(cls, group_sums: GroupSums, summands: Sequence[Summand]) -> GroupTotals:
        """Copy some summands' totals from an engine's answer."""
        totals = np.array([group_sums.sums[summand] for summand in summands])
        return cls(group_sums.first, group_sums.second, totals)

    def where(self, flags: Array) -> GroupTotals:
        """Return the groups that are flagged."""
        return GroupTotals(self.buyer[flags], self.seller[flags], self.totals[:, flags])

    def is_in_cell(self, design: Design, p: int, q: int) -> Array:
        """Flag the groups whose buyers are in arm p and whose sellers are in arm q."""
        in_buyer_arm = design.buyers.arm_of[self.buyer] == p
        in_seller_arm = design.sellers.arm_of[self.seller] == q
        return in_buyer_arm & in_seller_arm

    def by_unit(self, design: Design, axis: int) -> Array:
        """Lay out a group-by at ``BY_UNIT[axis]`` as (summands, other side's arms, units)."""
        units = (self.buyer, self.seller)
        side = design.sides[axis]
        other_side = design.sides[1 - axis]
        other_arm = other_side.arm_of[units[1 - axis]]
        sums = np.zeros((len(self.totals), len(other_side.sizes), len(side)))
        sums[:, other_arm, units[axis]] = self.totals
        return sums

    def by_cell(self, design: Design) -> Array:
        """Lay out a group-by at `BY_CELL` as (buyer arms, seller arms, summands)."""
        buyer_arm = design.buyers.arm_of[self.buyer]
        seller_arm = design.sellers.arm_of[self.seller]
        sums = np.zeros((*design.shape, len(self.totals)))
        sums[buyer_arm, seller_arm] = self.totals.T
        return sums


@dataclass(frozen=True, eq=False)
class ArrangedSums:
    """The main query's sums as arrays, for all of its units or for some, such as a subgroup.

    A unit that is left out must have no pair that counts, or else `breakdown` must never pool it
    with a unit that is kept. Its pairs could not otherwise be taken out of the sums.
    """

    #: The design of the units that are kept.
    design: Design
    result: QueryResult
    #: Which of the query's breakdowns to read.
    breakdown: Breakdown
    #: For each side, a flag for each of the query's units that says whether it is kept.
    kept: Sequence[Array]
    #: What `basis_sums` has returned. A fit asks for the same sums several times.
    _known_sums: dict[Any, Sums] = field(default_factory=dict)

    def by_unit(self, axis: int, summands: Sequence[Summand], power: int = 0) -> Array:
        """Return one side's sums, of shape (summands, other side's arms, units).

        Each pair is multiplied by this `power` of its weight.
        """
        return self._groups(BY_UNIT[axis], summands, power).by_unit(self.design, axis)

    def by_cell(self, summands: Sequence[Summand], power: int = 0) -> Array:
        """Return each cell's sums, of shape (buyer arms, seller arms, summands).

        Each pair is multiplied by this `power` of its weight.
        """
        return self._groups(BY_CELL, summands, power).by_cell(self.design)

    def count(self, column: str) -> Array:
        """Return each cell's number of pairs on which a column of ones and zeros is 1."""
        return self.by_cell([(column,)])[..., 0]

    @property
    def can_reweigh(self) -> bool:
        """Whether the design's weights are those that the engine used, times one number an arm.

        If not, the weighted sums are of no use, since the engine has pooled each arm's units.
        """
        for side, ratios in zip(self.design.sides, self._weight_ratios, strict=True):
            if not all(np.ptp(ratios[arm]) < ROUND_OFF for arm in side.arms):
                return False
        return True

    def basis_sums(self, basis: Sequence[Summand], weighted: bool) -> Sums:
        """Return the sums of a regression's basis, as `Pairs.sums` does those of its columns."""
        key = (*basis, weighted)
        if key not in self._known_sums:
            if weighted:
                self._known_sums[key] = self._weighted_sums(basis)
            else:
                self._known_sums[key] = self._sums(basis, power=0)
        return self._known_sums[key]

    def _weighted_sums(self, basis: Sequence[Summand]) -> Sums:
        """Return the weighted sums of a basis, with their interaction if the design needs it."""
        # The query's design decides what was summed. A subgroup's design may be simpler.
        queried_design = self.breakdown.design
        sums = self._sums(basis, power=1 if queried_design.weighted else 0)
        if self.design.plain:
            return sums
        if queried_design.clustered:
            return replace(sums, interaction=self._interaction_from_clusters(basis))
        return replace(sums, interaction=self._interaction_from_strata(basis))

    def _sums(self, basis: Sequence[Summand], power: int) -> Sums:
        """Return the sums of a basis under a power of the weights."""
        products = symmetric_from_upper(self.by_cell(outer_product(basis), power), len(basis))
        by_buyer = self.by_unit(0, basis, power)
        by_seller = self.by_unit(1, basis, power)
        return Sums(products, by_buyer, by_seller)

    def _interaction_from_clusters(self, basis: Sequence[Summand]) -> Array:
        """Return the basis's `Sums.interaction`, from its totals for each pair of clusters."""
        design = self.design
        groups = self._groups(BY_CLUSTERS, basis, power=1)
        all_columns = np.arange(len(basis))
        cluster_pairs = ClusterPairs(design, len(basis))
        for p, q in np.ndindex(design.shape):
            cell = groups.where(groups.is_in_cell(design, p, q))
            if len(cell.buyer) == 0:
                continue
            buyer_cluster = design.buyers.cluster_of[cell.buyer]
            seller_cluster = design.sellers.cluster_of[cell.seller]
            cluster_pairs.add((p, q), all_columns, buyer_cluster, seller_cluster, cell.totals)
        return cluster_pairs.interaction()

    def _interaction_from_strata(self, basis: Sequence[Summand]) -> Array:
        """Return the basis's `Sums.interaction`, from its sums under the squared weights."""
        design = self.design
        groups = self._groups(BY_STRATA, basis, power=2)
        anova = Anova(design)
        corners = np.zeros((*design.shape, len(basis), len(basis)))
        for p, q in np.ndindex(design.shape):
            cell = groups.where(groups.is_in_cell(design, p, q))
            strata = (design.buyers.stratum_of[cell.buyer], design.sellers.stratum_of[cell.seller])
            corners[p, q] = anova.corner_products(p, q, strata, cell.totals)
        return anova.interaction(self._sums(basis, power=2), corners)

    def _groups(self, grains: Grains, summands: Sequence[Summand], power: int) -> GroupTotals:
        """Return the kept units' groups, with the unit numbers and the weights of `design`."""
        group_sums = self.result.group_sums[self.breakdown.group_by(grains)]
        weighted = [self.breakdown.weighted(summand, power) for summand in summands]
        groups = GroupTotals.of(group_sums, weighted)

        if not self.kept[0].all():
            buyer = self._kept_members(0, grains.buyers)[groups.buyer]
            groups = groups._replace(buyer=buyer).where(buyer >= 0)
        if not self.kept[1].all():
            seller = self._kept_members(1, grains.sellers)[groups.seller]
            groups = groups._replace(seller=seller).where(seller >= 0)

        if power:
            buyer_ratios, seller_ratios = self._weight_ratios
            totals = groups.totals  # This is a copy of the engine's answer, so it may be changed.
            totals *= (buyer_ratios[groups.buyer] * seller_ratios[groups.seller]) ** power
        return groups

    def _kept_members(self, axis: int, grain: str) -> Array:
        """Map each representative to a kept unit that it represents, or to -1 if there is none.

        The array is indexed by the query's unit numbers, and holds the unit numbers of `design`.
        """
        kept = self.kept[axis]
        representatives = self.breakdown.representatives(axis, grain)
        members = np.full(len(kept), -1)
        members[representatives[kept]] = np.arange(kept.sum())
        return members

    @cached_property
    def _weight_ratios(self) -> list[Array]:
        """For each side, each kept unit's weight in `design` over the weight that was summed."""
        ratios = []
        for axis, side in enumerate(self.design.sides):
            summed_weights = self.breakdown.weights[axis]
            ratios.append(side.weights / summed_weights[self.kept[axis]])
        return ratios


def symmetric_from_upper(upper: Array, size: int) -> Array:
    """Return symmetric matrices (..., size, size), given their upper triangles row by row."""
    rows, columns = np.triu_indices(size)
    matrices = np.zeros((*upper.shape[:-1], size, size))
    matrices[..., rows, columns] = upper
    matrices[..., columns, rows] = upper
    return matrices
