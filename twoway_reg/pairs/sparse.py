"""Sums over a list of pairs held in memory. The grid is never written out."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..design.cells import Design, Part, Subgroups
from ..linalg import Array
from .absent import Baseline, fills, mostly_absent
from .noise import Anova
from .sums import Column, Sums, Variable, cross_products, times_residual, typical

#: Floats in one piece of work.
_PIECE = 2**18


def cell_key(design: Design, position: Array) -> Array:
    """A number for each position that sorts by seller arm, then buyer, then seller."""
    offsets = design.sellers.arm_of.astype(np.int64) * design.span
    key = offsets.take(design.locate(position)[1], mode="clip")
    key += position
    return key


@dataclass(frozen=True, eq=False)
class Piece:
    """Some consecutive pairs of a cell: their `rows` in the list, and their units."""

    rows: slice
    buyer: Array
    seller: Array


@dataclass(frozen=True, eq=False)
class PairList:
    """Distinct pairs, sorted by their `cell_key`."""

    design: Design
    key: Array

    @property
    def position(self) -> Array:
        return self.key % self.design.span

    @cached_property
    def edges(self) -> Array:
        """Where each cell starts and stops: (buyer arms + 1, seller arms)."""
        design = self.design
        starts = np.cumsum([0, *design.buyers.sizes]) * len(design.sellers)
        return np.searchsorted(self.key, starts[:, None] + np.arange(design.shape[1]) * design.span)

    @property
    def counts(self) -> Array:
        return np.diff(self.edges, axis=0)

    def count(self, flags: Array) -> Array:
        """Each cell's number of flagged pairs."""
        counts = np.zeros(self.design.shape, dtype=int)
        for p, q in np.ndindex(counts.shape):
            counts[p, q] = np.count_nonzero(flags[self.edges[p, q] : self.edges[p + 1, q]])
        return counts

    def pieces(self, p: int, q: int, width: int) -> Iterator[Piece]:
        """A cell's pairs, in pieces that never divide a cluster of buyers."""
        design, (start, end) = self.design, self.edges[p : p + 2, q]
        size, offset = max(_PIECE // width, len(design.sellers)), q * design.span
        while start < end:
            stop = min(start + size, end)
            if design.clustered and stop < end:
                cluster_of = design.buyers.cluster_of
                last = cluster_of[(self.key[stop] - offset) // len(design.sellers)]
                following = np.searchsorted(cluster_of, last, side="right")
                stop = np.searchsorted(self.key, offset + following * len(design.sellers))
            yield Piece(slice(start, stop), *design.locate(self.key[start:stop] - offset))
            start = stop


@dataclass(frozen=True, eq=False)
class SparsePairs:
    """Listed pairs, with a pair variable's values in the same order.

    With `zeros`, the other pairs count too, with each variable's fill. The listed pairs that
    `holes` flags then do not count.
    """

    design: Design
    variables: Sequence[Variable]
    listed: PairList
    zeros: bool = False
    holes: Array | None = None

    @cached_property
    def counts(self) -> Array:
        counts = self.design.cell_sizes if self.zeros else self.listed.counts
        return counts if self.holes is None else counts - self.listed.count(self.holes)

    def origin(self, variable: int) -> float:
        if self.zeros and mostly_absent(self.design, len(self.listed.key)):
            return self.variables[variable].fill
        values = self.variables[variable].values
        return typical(values if self.holes is None else values[~self.holes])

    def nonzero(self, variable: int) -> Array:
        active = self.variables[variable].values != self.variables[variable].fill
        return self.listed.count(active if self.holes is None else active & ~self.holes)

    def sums(self, columns: Sequence[Column], weighted: bool = True) -> Sums:
        design = self.design
        sums = Sums.zeros(design, len(columns))
        noise = ClusterPairs(design, len(columns)) if weighted and not design.plain else None
        for p, q in np.ndindex(design.shape):
            baseline = self._baseline(columns, p, q)
            everything = baseline is None or self.holes is not None
            at = np.array([k for k, c in enumerate(columns) if c.paired or everything], dtype=int)
            for piece in self.listed.pieces(p, q, len(at)) if len(at) else ():
                block = self._departures(columns, at, piece, baseline)
                if weighted and design.weighted:
                    totals = block * self._weights(piece)
                    sums.products[p, q][at[:, None], at] += totals @ block.T
                else:
                    totals = block
                    sums.products[p, q][at[:, None], at] += cross_products(block)
                _add_to_units(sums, (p, q), at, piece.buyer, piece.seller, totals)
                if noise is not None:
                    noise.add((p, q), at, *by_cluster_pair(design, piece, totals))
            if baseline is not None:
                baseline.add_to(sums, weighted)
        return sums if noise is None else replace(sums, interaction=noise.interaction())

    def scores(self, columns: Sequence[Column], residual: Array, width: int) -> Sums:
        design, at = self.design, np.arange(width)
        sums = Sums.zeros(design, width)
        for p, q in np.ndindex(design.shape):
            # Start as if every pair were absent, and correct that at each listed pair.
            factors = None
            if self._has_absent[p, q]:
                baseline = Baseline(design, columns, p, q, fills(columns, self.variables))
                factors = baseline.score_factors(residual[p, q], width)
                baseline.add_scores_to(sums, factors)
                clusters = baseline.by_cluster(factors)
            for piece in self.listed.pieces(p, q, len(columns)):
                change = self._scores(columns, piece, residual[p, q], width)
                absent = np.empty((width, 0))
                if factors is not None:
                    absent = self._scores(columns, piece, residual[p, q], width, absent=True)
                    change -= absent
                _add_to_units(sums, (p, q), at, piece.buyer, piece.seller, change)
                buyer, seller, change = by_cluster_pair(design, piece, change)
                if factors is not None and design.clustered:
                    absent = baseline.on_cluster_pairs(clusters, buyer, seller)
                listed = change if factors is None else change + absent
                sums.products[p, q] += cross_products(listed) - cross_products(absent)
        return sums

    def part(self, subgroups: Subgroups, level: int) -> tuple[SparsePairs, Part]:
        part = self.design.part(subgroups, level)
        buyer, seller = self.design.locate(self.listed.position)
        rows = part.flags[0][buyer] & part.flags[1][seller]
        if not self.zeros:  # As in a fit, a unit with no eligible pair is left out.
            sides = zip((buyer, seller), self.design.sides, strict=True)
            part = self.design.take(*(np.bincount(u[rows], minlength=len(s)) > 0 for u, s in sides))
        design, (buyers, sellers) = part.design, (np.cumsum(flags) - 1 for flags in part.flags)
        position = buyers[buyer[rows]] * len(design.sellers) + sellers[seller[rows]]
        variables = [variable.within(part, rows) for variable in self.variables]
        listed = PairList(design, cell_key(design, position))
        holes = None if self.holes is None else self.holes[rows]
        return SparsePairs(design, variables, listed, self.zeros, holes), part

    def values_at(self, variable: int, position: Array) -> Array:
        key, known = cell_key(self.design, position), self.variables[variable]
        row = np.searchsorted(self.listed.key, key)
        found = np.append(self.listed.key, -1)[row] == key
        return np.where(found, np.append(known.values, 0.0)[row], known.fill)

    @cached_property
    def _has_absent(self) -> Array:
        """The cells in which fills stand for some pairs."""
        return self.zeros & (self.listed.counts < self.design.cell_sizes)

    def _baseline(self, columns: Sequence[Column], p: int, q: int) -> Baseline | None:
        """A cell has none if pairs that are not listed are left out of it."""
        if self._has_absent[p, q]:
            return Baseline(self.design, columns, p, q, fills(columns, self.variables))
        if self.listed.counts[p, q] < self.design.cell_sizes[p, q]:
            return None
        return Baseline(self.design, columns, p, q, np.array([c.origin for c in columns]))

    def _departures(
        self, columns: Sequence[Column], at: Array, piece: Piece, baseline: Baseline | None
    ) -> Array:
        """The values of the columns `at`, less their baseline."""
        chosen = [columns[k] for k in at]
        if baseline is None:
            return self._values(chosen, piece)
        block, reference = np.zeros((len(at), len(piece.buyer))), baseline.reference[at]
        for column, value, out in zip(chosen, reference, block, strict=True):
            if column.paired:
                np.subtract(self.variables[column.variable].values[piece.rows], value, out=out)
        if self.holes is not None:
            hole = self.holes[piece.rows]
            holes = Piece(piece.rows, piece.buyer[hole], piece.seller[hole])
            block[:, hole] = -self._values(chosen, holes, reference)
        return block

    def _values(
        self, columns: Sequence[Column], piece: Piece, reference: Array | None = None
    ) -> Array:
        """The columns on some pairs: as listed, or with each variable at its `reference`."""
        block = np.empty((len(columns), len(piece.buyer)))
        for k, column in enumerate(columns):
            value = None
            if column.paired:
                listed = self.variables[column.variable].values
                value = listed[piece.rows] if reference is None else reference[k]
            column.fill(block[k], value, piece.buyer, piece.seller)
        return block

    def _scores(
        self,
        columns: Sequence[Column],
        piece: Piece,
        residual: Array,
        width: int,
        absent: bool = False,
    ) -> Array:
        """Weight x residual x column on some pairs, as they are or as if they were absent."""
        reference = fills(columns, self.variables) if absent else None
        block = times_residual(self._values(columns, piece, reference), residual, width)
        if self.design.weighted:
            block *= self._weights(piece)
        if self.holes is not None and not absent:
            block[:, self.holes[piece.rows]] = 0.0
        return block

    def _weights(self, piece: Piece) -> Array:
        return self.design.buyers.weights[piece.buyer] * self.design.sellers.weights[piece.seller]


class ClusterPairs:
    """Collects the weighted totals of pairs of clusters, for `Anova.interaction`."""

    def __init__(self, design: Design, width: int) -> None:
        self._anova = Anova(design)
        buyers, sellers = (len(margins.weights) for margins in self._anova.sides)
        rows, columns = design.shape
        self._sums = Sums(
            np.zeros((rows, columns, width, width)),
            np.zeros((width, columns, buyers)),
            np.zeros((width, rows, sellers)),
        )
        self._strata = [side.stratum_of[side.cluster_starts] for side in design.sides]
        self._corners: dict[tuple[int, int], tuple[Array, list[Array], list[Array]]] = {}

    def add(
        self, cell: tuple[int, int], at: Array, buyer: Array, seller: Array, totals: Array
    ) -> None:
        """Add the columns `at` of some pairs of clusters, each of which must come only once."""
        buyers, sellers = self._anova.sides
        self._sums.products[cell][at[:, None], at] += cross_products(totals)
        squared = totals * (buyers.weights[buyer] * sellers.weights[seller])
        _add_to_units(self._sums, cell, at, buyer, seller, squared)
        key = self._strata[0][buyer] * len(sellers.group_squares) + self._strata[1][seller]
        _, keys, sums = self._corners.setdefault(cell, (at, [], []))
        key, squared = _merged(key, squared)
        keys.append(key)
        sums.append(squared)

    def interaction(self) -> Array:
        corners = np.zeros_like(self._sums.products)
        for cell, (at, keys, sums) in self._corners.items():
            key, totals = _merged(np.concatenate(keys), np.hstack(sums))
            strata = np.divmod(key, len(self._anova.sides[1].group_squares))
            corners[cell][at[:, None], at] = self._anova.corner_products(*cell, strata, totals)
        return self._anova.interaction(self._sums, corners)


def by_cluster_pair(design: Design, piece: Piece, block: Array) -> tuple[Array, Array, Array]:
    """Add up a block within pairs of clusters. Returns each one's two clusters, and its totals."""
    if not design.clustered:
        return piece.buyer, piece.seller, block
    stride = len(design.sellers)
    key = design.buyers.cluster_of[piece.buyer] * stride + design.sellers.cluster_of[piece.seller]
    key, totals = _merged(key, block)
    return key // stride, key % stride, totals


def _merged(key: Array, block: Array) -> tuple[Array, Array]:
    """The distinct keys in order, and the block's totals for each."""
    low = key.min()
    if key.max() - low < 4 * len(key):
        code = key - low
        used = np.flatnonzero(np.bincount(code))
        return used + low, np.array([np.bincount(code, values)[used] for values in block])
    distinct, code = np.unique(key, return_inverse=True)
    return distinct, np.array([np.bincount(code, values) for values in block])


def _add_to_units(
    sums: Sums, cell: tuple[int, int], at: Array, buyer: Array, seller: Array, block: Array
) -> None:
    (p, q), first = cell, buyer.min()
    buyer = buyer - first
    for k, values in zip(at, block, strict=True):
        by_buyer, by_seller = np.bincount(buyer, values), np.bincount(seller, values)
        sums.by_buyer[k, q, first : first + len(by_buyer)] += by_buyer
        sums.by_seller[k, p, : len(by_seller)] += by_seller
