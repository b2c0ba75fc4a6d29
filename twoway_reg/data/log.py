"""Sums over a list of pairs held in memory. The grid is never written out."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..design import Design
from ..linalg import Array
from ..sums import Column, Sums, Variable, cross_products, typical, weigh
from .absent import absent_constant, absent_sums, mostly_absent
from .placement import cell_key


@dataclass(frozen=True, eq=False)
class Listing:
    """Distinct pairs, sorted by their `cell_key`."""

    design: Design
    key: Array

    @property
    def position(self) -> Array:
        return self.key % self.design.pairs

    @cached_property
    def edges(self) -> Array:
        """Where each cell starts and stops: (buyer arms + 1, seller arms)."""
        design = self.design
        starts = np.cumsum([0, *design.buyers.sizes]) * len(design.sellers)
        return np.searchsorted(
            self.key, starts[:, None] + np.arange(design.shape[1]) * design.pairs
        )

    @property
    def counts(self) -> Array:
        return np.diff(self.edges, axis=0)

    def chunks(self, p: int, q: int, size: int) -> Iterator[tuple[slice, Array, Array]]:
        """A cell's pairs in pieces: their rows, buyers and sellers."""
        for start in range(self.edges[p, q], self.edges[p + 1, q], size):
            rows = slice(start, min(start + size, self.edges[p + 1, q]))
            yield rows, *self.design.locate(self.key[rows] - q * self.design.pairs)


@dataclass(frozen=True, eq=False)
class Log:
    """Listed pairs, with a pair variable's values in the same order.

    With `zeros`, the other pairs count too, with each variable's fill, except for the `holes`.
    """

    design: Design
    variables: Sequence[Variable]
    listed: Listing
    zeros: bool
    holes: Listing

    def origin(self, variable: int) -> float:
        if self.zeros and mostly_absent(self.design, len(self.listed.key)):
            return self.variables[variable].fill
        return typical(self.variables[variable].values)

    def nonzero(self) -> Array:
        outcome, edges = self.variables[-1], self.listed.edges
        active = outcome.values != outcome.fill
        counts = np.zeros(self.design.shape, dtype=int)
        for p, q in np.ndindex(counts.shape):
            counts[p, q] = np.count_nonzero(active[edges[p, q] : edges[p + 1, q]])
        return counts

    def sums(self, columns: Sequence[Column], residual: Array | None = None) -> Sums:
        # Start as if every pair were absent, and correct that at each listed pair.
        filled = self.zeros & (self.listed.counts + self.holes.counts < self.design.cell_sizes)
        sums = absent_sums(self.design, self.variables, columns, residual, filled)
        size = max(2**18 // len(columns), len(self.design.sellers))
        for p, q in np.ndindex(self.design.shape):
            weights = None if residual is None else residual[p, q]
            for rows, buyer, seller in self.listed.chunks(p, q, size):
                block = np.empty((len(columns), len(buyer)))
                for column, out in zip(columns, block, strict=True):
                    column.fill(out, self.variables[column.variable].values[rows], buyer, seller)
                absent = self._absent(columns, buyer, seller, block) if filled[p, q] else None
                block = weigh(block, weights)
                sums.products[p, q] += cross_products(block)
                if absent is not None:
                    absent = weigh(absent, weights)
                    sums.products[p, q] -= cross_products(absent)
                    block -= absent
                _add_to_units(sums, p, q, buyer, seller, block)
            for _, buyer, seller in self.holes.chunks(p, q, size) if filled[p, q] else ():
                absent = weigh(self._absent(columns, buyer, seller), weights)
                sums.products[p, q] -= cross_products(absent)
                _add_to_units(sums, p, q, buyer, seller, -absent)
        return sums

    def values_at(self, variable: int, position: Array) -> Array:
        key, known = cell_key(self.design, position), self.variables[variable]
        row = np.searchsorted(self.listed.key, key)
        found = np.append(self.listed.key, -1)[row] == key
        return np.where(found, np.append(known.values, 0.0)[row], known.fill)

    def _absent(
        self, columns: Sequence[Column], buyer: Array, seller: Array, listed: Array | None = None
    ) -> Array:
        """The columns as they would be if these pairs were absent."""
        block = np.empty((len(columns), len(buyer)))
        for k, column in enumerate(columns):
            if listed is not None and not column.paired:
                block[k] = listed[k]
            elif column.buyer is None and column.seller is None:
                block[k] = absent_constant(column, self.variables)
            else:
                column.fill(block[k], self.variables[column.variable].fill, buyer, seller)
        return block


def _add_to_units(sums: Sums, p: int, q: int, buyer: Array, seller: Array, block: Array) -> None:
    first = buyer[0]
    buyer = buyer - first
    for k, values in enumerate(block):
        if values.any():
            by_buyer, by_seller = np.bincount(buyer, values), np.bincount(seller, values)
            sums.by_buyer[k, q, first : first + len(by_buyer)] += by_buyer
            sums.by_seller[k, p, : len(by_seller)] += by_seller
