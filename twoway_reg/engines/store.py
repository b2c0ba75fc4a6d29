"""Pairs that stay in an engine. The sums of any columns follow from the main query's, in NumPy."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..design.cells import Design, Part, Subgroups
from ..errors import DesignError, UnavailableError
from ..linalg import ROUND_OFF, Array
from ..pairs.absent import Baseline
from ..pairs.noise import Anova
from ..pairs.sparse import ClusterPairs
from ..pairs.sums import Column, Sums, Variable
from .backend import Summand
from .query import Query
from .scores import folded_scores, scanned_scores
from .sums import BY_CELL, BY_UNIT, Kinds, QueryResult, View


@dataclass(frozen=True, eq=False)
class EnginePairs:
    """The units of the main query that `flags` marks, as one of its views sees them."""

    design: Design
    variables: Sequence[Variable]
    summed: QueryResult
    view: View
    flags: Sequence[Array]
    zeros: bool
    #: None if there may be no second scan.
    query: Query | None

    @classmethod
    def of(cls, summed: QueryResult, query: Query) -> EnginePairs:
        plan = summed.plan
        flags = [np.ones(len(side), dtype=bool) for side in plan.design.sides]
        return cls(plan.design, plan.variables, summed, plan.views[0], flags, query.zeros, query)

    @cached_property
    def counts(self) -> Array:
        if not self.summed.plan.marked:
            return self.design.cell_sizes
        listed, usable = np.moveaxis(self.by_cell([("eligible",), ("usable",)]), -1, 0)
        return (self.design.cell_sizes - listed + usable if self.zeros else usable).astype(np.int64)

    def origin(self, variable: int) -> float:
        return self.summed.plan.references[variable]

    def nonzero(self, variable: int) -> Array:
        return self.by_cell([(f"nonzero{variable}",)])[..., 0].astype(np.int64)

    def sums(self, columns: Sequence[Column], weighted: bool = True) -> Sums:
        design, vector = self.design, self._weighted if weighted else self._unweighted
        Sums.zeros(design, len(columns))  # This refuses a size that would not fit.
        reference = np.array([self.origin(c.variable) if c.paired else 0.0 for c in columns])
        change = self._loadings(Baseline(design, columns, 0, 0, reference))
        by_buyer, by_seller = (np.tensordot(change, own, 1) for own in vector.by_unit)
        interaction = None if vector.interaction is None else change @ vector.interaction @ change.T
        sums = Sums(change @ vector.products @ change.T, by_buyer, by_seller, interaction)
        for p, q in np.ndindex(design.shape) if self.zeros or self.complete else ():
            Baseline(design, columns, p, q, reference).add_to(sums, weighted)
        return sums

    def scores(self, columns: Sequence[Column], residual: Array, width: int) -> Sums:
        if self.complete and (found := folded_scores(self, columns, residual, width)):
            return found
        if self.query is None:
            raise UnavailableError(
                "On an engine, this variance would take another scan for each metric or subgroup. "
                "Use cov_type='guarded', 'refined' or 'optimized', or fit that part alone."
            )
        return scanned_scores(self, self.query, columns, residual, width)

    def part(self, subgroups: Subgroups, level: int) -> tuple[EnginePairs, Part]:
        named = subgroups.grouping.columns
        views = self.summed.plan.views
        view = next(v for v in views if v.subgroups and v.subgroups.grouping.columns == named)
        part = self.design.part(subgroups, level)
        own = replace(self.take(part.design, part.flags), view=view, query=None)
        if not (self.zeros or own.complete):  # As in a fit, a unit with no pair is left out.
            stay = zip(part.flags, own.active(), strict=True)
            part = self.design.take(*(_within(flags, active) for flags, active in stay))
            own = replace(self.take(part.design, part.flags), view=view, query=None)
        if not own.reweighs:
            raise DesignError(
                "Some units have no eligible pair in this subgroup, which changes the strata's "
                "weights. On an engine, filter the data to the subgroup and fit it alone."
            )
        return own, part

    def take(self, design: Design, stay: Sequence[Array]) -> EnginePairs:
        """Some of the units. The others' pairs must be in other classes, or count for nothing."""
        part = Part(design, (stay[0], stay[1]))
        variables = [variable.within(part, slice(None)) for variable in self.variables]
        flags = [_within(*both) for both in zip(self.flags, part.flags, strict=True)]
        return replace(self, design=part.design, variables=variables, flags=flags)

    @property
    def complete(self) -> bool:
        """Whether every pair counts."""
        return bool((self.counts == self.design.cell_sizes).all())

    @property
    def reweighs(self) -> bool:
        """Whether the design's weights are those that the engine used, times one number an arm."""
        sides = zip(self.design.sides, self._scales, strict=True)
        return all(np.ptp(scale[arm]) < ROUND_OFF for side, scale in sides for arm in side.arms)

    def active(self) -> list[Array]:
        """Flag each side's units that have a pair that counts."""
        flags = []
        for k in (0, 1):
            reach = self.design.partners(k) if self.zeros else 0
            flags.append(self.by_unit(k, [("mark",)])[0].sum(axis=0) + reach > 0)
        return flags

    def by_unit(self, k: int, terms: Sequence[Summand], power: int = 0) -> Array:
        """Side k's sums under a power of the weights: (term, other side's arm, unit)."""
        *units, totals = self._totals(BY_UNIT[k], terms, power)
        side, other = self.design.sides[k], self.design.sides[1 - k]
        sums = np.zeros((len(terms), len(other.sizes), len(side)))
        sums[:, other.arm_of[units[1 - k]], units[k]] = totals
        return sums

    def by_cell(self, terms: Sequence[Summand], power: int = 0) -> Array:
        """Each cell's sums: (buyer arm, seller arm, term)."""
        buyer, seller, totals = self._totals(BY_CELL, terms, power)
        sums = np.zeros((*self.design.shape, len(terms)))
        sums[self.design.buyers.arm_of[buyer], self.design.sellers.arm_of[seller]] = totals.T
        return sums

    @cached_property
    def _unweighted(self) -> Sums:
        return self._vector(0)

    @cached_property
    def _weighted(self) -> Sums:
        design, vector = self.design, self.summed.plan.vector
        sums = self._vector(1) if self.view.design.weighted else self._unweighted
        if design.plain:
            return sums
        kind, power = ("cluster", 1) if self.view.design.clustered else ("stratum", 2)
        buyer, seller, totals = self._totals((kind, kind), vector, power)
        anova, clusters = Anova(design), ClusterPairs(design, len(vector))
        corners = np.zeros_like(sums.products)
        for p, q in np.ndindex(design.shape):
            at = (design.buyers.arm_of[buyer] == p) & (design.sellers.arm_of[seller] == q)
            if kind == "stratum":
                strata = design.buyers.stratum_of[buyer[at]], design.sellers.stratum_of[seller[at]]
                corners[p, q] = anova.corner_products(p, q, strata, totals[:, at])
            elif at.any():
                pairs = design.buyers.cluster_of[buyer[at]], design.sellers.cluster_of[seller[at]]
                clusters.add((p, q), np.arange(len(vector)), *pairs, totals[:, at])
        if kind == "stratum":
            return replace(sums, interaction=anova.interaction(self._vector(2), corners))
        return replace(sums, interaction=clusters.interaction())

    def _vector(self, power: int) -> Sums:
        plan = self.summed.plan
        products = np.zeros((*self.design.shape, *[len(plan.vector)] * 2))
        i, j = np.triu_indices(len(plan.vector))
        products[..., i, j] = products[..., j, i] = self.by_cell(plan.products, power)
        return Sums(products, *(self.by_unit(k, plan.vector, power) for k in (0, 1)))

    def _loadings(self, baseline: Baseline) -> Array:
        """The matrix that turns the vector into the columns' departures from their baseline."""
        plan = self.summed.plan
        place = {term: j for j, term in enumerate(plan.vector)}
        change = np.zeros((len(baseline.columns), len(place)))
        for row, column, constant in zip(change, baseline.columns, baseline.constants, strict=True):
            if column.paired:
                row[place[(f"d{column.variable}",)]] = 1.0
            if self.complete:
                continue
            if column.split:
                raise DesignError(
                    "On an engine, history= needs every buyer-seller pair, and some are excluded. "
                    "Add each unit's past mean to its roster as a covariate, or fit in memory."
                )
            if column.variable in plan.origins:
                row[place["mark", f"x{column.variable}"]] = 1.0
                constant += plan.origins[column.variable] - column.origin
            row[place[("mark",)]] = constant
        return change

    @cached_property
    def _scales(self) -> list[Array]:
        sides = zip(self.design.sides, self.view.weights, self.flags, strict=True)
        return [side.weights / used[flags] for side, used, flags in sides]

    def _totals(
        self, kinds: Kinds, terms: Sequence[Summand], power: int
    ) -> tuple[Array, Array, Array]:
        """A buyer and a seller of each pair of classes that has rows, and the terms' sums."""
        group_sums = self.summed.group_sums[self.view.by(kinds)]
        units = [group_sums.first, group_sums.second]
        totals = np.array([group_sums.sums[self.view.weighted(term, power)] for term in terms])
        for k, flags in enumerate(self.flags):
            if not flags.all():
                member = np.full(len(flags), -1)
                member[self.view.classes(k, kinds[k])[flags]] = np.arange(flags.sum())
                units[k] = member[units[k]]
                kept = units[k] >= 0
                units, totals = [own[kept] for own in units], totals[:, kept]
        if power:
            totals *= (self._scales[0][units[0]] * self._scales[1][units[1]]) ** power
        return units[0], units[1], totals


def _within(outer: Array, inner: Array) -> Array:
    """Flags on some of the flagged units, as flags on all units."""
    flags = outer.copy()
    flags[outer] = inner
    return flags
