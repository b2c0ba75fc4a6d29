"""The store for a list of pairs held in memory. The grid of all pairs is never written out.

The work goes cell by cell and, within a cell, piece by piece. Where a cell has a *baseline* (see
`absent`), only the listed pairs' *departures* from it are summed here, and the baseline adds the
rest. A *block* is an array of values indexed (column, pair of a piece).
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..design.cells import Design, Part, Subgroups
from ..linalg import Array
from .absent import Baseline, fills, mostly_absent
from .clusters import ClusterPairs, by_cluster_pair
from .listing import PairList, Piece, add_to_units, cell_key
from .sums import Column, Sums, Variable, cross_products, times_residual, typical


@dataclass(frozen=True, eq=False)
class SparsePairs:
    """Listed pairs and their variables. `sums.Pairs` describes the methods of every store."""

    design: Design
    #: A pair variable has a value for each listed pair, in the list's order.
    variables: Sequence[Variable]
    listed: PairList
    #: Whether the absent pairs count too, each variable having its fill on them.
    zeros: bool = False
    #: With `zeros`, a pair can be excluded only by listing it and flagging it here.
    holes: Array | None = None

    @cached_property
    def counts(self) -> Array:
        counts = self.design.cell_sizes if self.zeros else self.listed.counts
        if self.holes is None:
            return counts
        return counts - self.listed.count(self.holes)

    def origin(self, variable: int) -> float:
        if self.zeros and mostly_absent(self.design, len(self.listed.key)):
            return self.variables[variable].fill
        values = self.variables[variable].values
        if self.holes is not None:
            values = values[~self.holes]
        return typical(values)

    def nonzero(self, variable: int) -> Array:
        outcome = self.variables[variable]
        active = outcome.values != outcome.fill
        if self.holes is not None:
            active &= ~self.holes
        return self.listed.count(active)

    def totals(self, variable: int) -> Array:
        outcome = self.variables[variable]
        values = outcome.values
        if self.holes is not None:
            values = np.where(self.holes, 0.0, values)
        totals = self.listed.totals(values)
        if self.zeros:
            totals += outcome.fill * (self.design.cell_sizes - self.listed.counts)
        return totals

    def sums(self, columns: Sequence[Column], weighted: bool = True) -> Sums:
        design = self.design
        sums = Sums.zeros(design, len(columns))
        cluster_pairs = None
        if weighted and not design.plain:
            cluster_pairs = ClusterPairs(design, len(columns))

        for p, q in np.ndindex(design.shape):
            baseline = self._baseline(columns, p, q)
            self._add_departures(sums, cluster_pairs, columns, (p, q), baseline, weighted)
            if baseline is not None:
                baseline.add_to(sums, weighted)

        if cluster_pairs is None:
            return sums
        return replace(sums, interaction=cluster_pairs.interaction())

    def scores(
        self, columns: Sequence[Column], residuals: Sequence[Array], width: int
    ) -> list[Sums]:
        by_residual = []
        for residual in residuals:
            sums = Sums.zeros(self.design, width)
            for p, q in np.ndindex(self.design.shape):
                if self._has_absent[p, q]:
                    self._add_scores_with_absent(sums, columns, residual[p, q], p, q)
                else:
                    self._add_listed_scores(sums, columns, residual[p, q], p, q)
            by_residual.append(sums)
        return by_residual

    def part(self, subgroups: Subgroups, level: int) -> tuple[SparsePairs, Part]:
        part = self.design.part(subgroups, level)
        buyer, seller = self.design.locate(self.listed.position)
        buyer_flags, seller_flags = part.flags
        rows = buyer_flags[buyer] & seller_flags[seller]
        if not self.zeros:
            # As in a fit of the whole experiment, a unit with no pair that counts is left out.
            buyer_flags = np.bincount(buyer[rows], minlength=len(self.design.buyers)) > 0
            seller_flags = np.bincount(seller[rows], minlength=len(self.design.sellers)) > 0
            part = self.design.take(buyer_flags, seller_flags)

        # The units keep their order under their new numbers, so the pairs stay sorted.
        design = part.design
        new_buyer = np.cumsum(buyer_flags) - 1
        new_seller = np.cumsum(seller_flags) - 1
        position = new_buyer[buyer[rows]] * len(design.sellers) + new_seller[seller[rows]]
        variables = [variable.within(part, rows) for variable in self.variables]
        listed = PairList(design, cell_key(design, position))
        holes = None if self.holes is None else self.holes[rows]
        return SparsePairs(design, variables, listed, self.zeros, holes), part

    def values_at(self, variable: int, position: Array) -> Array:
        """Return a pair variable's values at some positions, with its fill on absent pairs."""
        stored = self.variables[variable]
        key = cell_key(self.design, position)
        row = np.searchsorted(self.listed.key, key)
        # A key beyond the last gets the row after the end, so each array needs one more entry.
        is_listed = np.append(self.listed.key, -1)[row] == key
        return np.where(is_listed, np.append(stored.values, 0.0)[row], stored.fill)

    @cached_property
    def _has_absent(self) -> Array:
        """A flag on each cell in which some absent pairs count."""
        return self.zeros & (self.listed.counts < self.design.cell_sizes)

    def _baseline(self, columns: Sequence[Column], p: int, q: int) -> Baseline | None:
        """Return a cell's baseline, or None if the cell has absent pairs that do not count."""
        if self._has_absent[p, q]:
            return Baseline(self.design, columns, p, q, fills(columns, self.variables))
        if self.listed.counts[p, q] < self.design.cell_sizes[p, q]:
            return None
        # Every pair is listed. A baseline still saves summing the units' columns pair by pair.
        origins = np.array([column.origin for column in columns])
        return Baseline(self.design, columns, p, q, origins)

    def _add_departures(
        self,
        sums: Sums,
        cluster_pairs: ClusterPairs | None,
        columns: Sequence[Column],
        cell: tuple[int, int],
        baseline: Baseline | None,
        weighted: bool,
    ) -> None:
        """Add a cell's listed pairs, less any baseline, to `sums` and `cluster_pairs` in place."""
        if baseline is None or self.holes is not None:
            places = np.arange(len(columns))
        else:  # Only the columns that read a pair variable depart from the baseline.
            places = np.flatnonzero([column.paired for column in columns])
        if len(places) == 0:
            return

        products = sums.products[cell]
        for piece in self.listed.pieces(*cell, width=len(places)):
            block = self._departures(columns, places, piece, baseline)
            if weighted and self.design.weighted:
                weighted_block = block * self._weights(piece)
                products[places[:, None], places] += weighted_block @ block.T
            else:
                weighted_block = block
                products[places[:, None], places] += cross_products(block)
            add_to_units(sums, cell, places, piece.buyer, piece.seller, weighted_block)
            if cluster_pairs is not None:
                # The totals get no name, so that they are freed before the next piece.
                cluster_pairs.add(
                    cell, places, *by_cluster_pair(self.design, piece, weighted_block)
                )

    def _departures(
        self, columns: Sequence[Column], places: Array, piece: Piece, baseline: Baseline | None
    ) -> Array:
        """Return the block of the columns at `places`, less their baseline if there is one."""
        chosen = [columns[k] for k in places]
        if baseline is None:
            return self._values(chosen, piece)

        reference = baseline.reference[places]
        block = np.zeros((len(places), len(piece.buyer)))
        for column, value, out in zip(chosen, reference, block, strict=True):
            if column.paired:
                np.subtract(self.variables[column.variable].values[piece.rows], value, out=out)
        if self.holes is not None:
            # An excluded pair must add up to nothing, so its departure cancels its baseline.
            is_hole = self.holes[piece.rows]
            holes = Piece(piece.rows, piece.buyer[is_hole], piece.seller[is_hole])
            block[:, is_hole] = -self._values(chosen, holes, reference)
        return block

    def _add_listed_scores(
        self, sums: Sums, columns: Sequence[Column], residual: Array, p: int, q: int
    ) -> None:
        """Add the scores of a cell in which only listed pairs count to `sums`, in place."""
        width = len(sums.by_buyer)
        places = np.arange(width)
        for piece in self.listed.pieces(p, q, len(columns)):
            scores = self._scores(columns, piece, residual, width)
            add_to_units(sums, (p, q), places, piece.buyer, piece.seller, scores)
            scores = by_cluster_pair(self.design, piece, scores).totals
            sums.products[p, q] += cross_products(scores)

    def _add_scores_with_absent(
        self, sums: Sums, columns: Sequence[Column], residual: Array, p: int, q: int
    ) -> None:
        """Add the scores of a cell in which absent pairs count to `sums`, in place.

        This starts as if every pair were absent, and corrects that at each listed pair.
        """
        design = self.design
        width = len(sums.by_buyer)
        places = np.arange(width)
        baseline = Baseline(design, columns, p, q, fills(columns, self.variables))
        factors = baseline.score_factors(residual, width)
        baseline.add_scores_to(sums, factors)
        cluster_factors = baseline.by_cluster(factors)

        for piece in self.listed.pieces(p, q, len(columns)):
            change = self._scores(columns, piece, residual, width)
            if_absent = self._scores(columns, piece, residual, width, baseline.reference)
            change -= if_absent
            add_to_units(sums, (p, q), places, piece.buyer, piece.seller, change)
            if design.clustered:
                # The products are those of whole pairs of clusters, with their absent pairs.
                buyer, seller, change = by_cluster_pair(design, piece, change)
                if_absent = baseline.on_cluster_pairs(cluster_factors, buyer, seller)
            sums.products[p, q] += cross_products(change + if_absent) - cross_products(if_absent)

    def _scores(
        self,
        columns: Sequence[Column],
        piece: Piece,
        residual: Array,
        width: int,
        reference: Array | None = None,
    ) -> Array:
        """Return the block of weight x residual x column, which is 0 on the excluded pairs.

        With a `reference`, return the scores that the pairs would have if all were absent.
        """
        block = times_residual(self._values(columns, piece, reference), residual, width)
        if self.design.weighted:
            block *= self._weights(piece)
        if self.holes is not None and reference is None:
            block[:, self.holes[piece.rows]] = 0.0
        return block

    def _values(
        self, columns: Sequence[Column], piece: Piece, reference: Array | None = None
    ) -> Array:
        """Return the block of the columns. A `reference` stands in for each pair variable."""
        block = np.empty((len(columns), len(piece.buyer)))
        for k, column in enumerate(columns):
            if not column.paired:
                values = None
            elif reference is None:
                values = self.variables[column.variable].values[piece.rows]
            else:
                values = reference[k]
            column.fill(block[k], values, piece.buyer, piece.seller)
        return block

    def _weights(self, piece: Piece) -> Array:
        """Return each pair's weight, which is its buyer's times its seller's."""
        return self.design.buyers.weights[piece.buyer] * self.design.sellers.weights[piece.seller]
