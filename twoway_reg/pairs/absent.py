"""Sums over whole cells as if every pair were absent, in time linear in the number of units.

On an absent pair each column is a buyer's part plus a seller's part: its *baseline*. A store sums
only the listed pairs' departures from the baseline, and the rest has a closed form.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..design.cells import Design
from ..design.scheme import slices
from ..design.sides import Side
from ..linalg import Array
from .sums import Column, Sums, Variable, cross_products


@dataclass(frozen=True, eq=False)
class Baseline:
    """The columns' values in one cell, when each pair variable has the value in `reference`."""

    design: Design
    columns: Sequence[Column]
    p: int
    q: int
    #: An entry for each column, which counts only if the column is paired.
    reference: Array

    @property
    def constants(self) -> Array:
        """Each column's value, apart from its buyer's and seller's parts."""
        return np.array(
            [
                (value - column.origin) - column.shift if column.paired else -column.shift
                for column, value in zip(self.columns, self.reference, strict=True)
            ]
        )

    def parts(self) -> tuple[Array, Array]:
        """The buyers' part with the constant, and the sellers' part: (column, unit of the arm)."""
        buyers, sellers = self._units
        left = np.repeat(self.constants[:, None], buyers.stop - buyers.start, axis=1)
        right = np.zeros((len(self.columns), sellers.stop - sellers.start))
        for k, column in enumerate(self.columns):
            if column.buyer is not None:
                left[k] += column.buyer[buyers]
            if column.seller is not None:
                right[k] = column.seller[sellers]
        return left, right

    def add_to(self, sums: Sums, weighted: bool = True) -> None:
        """Turn the cell's sums of departures into the sums of the columns, in place."""
        parts, arms = self.parts(), (self.p, self.q)
        weights = self._weights if weighted else [np.ones(part.shape[1]) for part in parts]
        lengths = [side.block_sizes[:, arm] for side, arm in zip(self._sides, arms, strict=True)]
        for own, other in ((0, 1), (1, 0)):
            departures = sums.by_unit[own][:, arms[other], self._units[own]]
            reach = _across(weights[other], lengths[other], lengths[own])
            baseline = parts[own] * reach
            baseline += _across(parts[other] * weights[other], lengths[other], lengths[own])
            baseline *= weights[own]
            cross = departures @ parts[own].T
            sums.products[arms] += cross + cross.T + baseline @ parts[own].T
            departures += baseline
        sums.products[arms] = (sums.products[arms] + sums.products[arms].T) / 2

    def score_factors(self, residual: Array, width: int) -> tuple[Array, Array]:
        """Write weight x residual x column as a sum of four products of a buyer's factor and a
        seller's. Each side's array is indexed (product, column, unit of the arm).
        """
        left, right = self.parts()
        own, other = residual @ left, residual @ right
        left, right = left[:width], right[:width]
        buyers, sellers = self._weights
        return (
            _stack(left * own, left, own, 1.0) * buyers,
            _stack(1.0, other, right, right * other) * sellers,
        )

    def add_scores_to(self, sums: Sums, factors: Sequence[Array]) -> None:
        """Add what `Pairs.scores` would give for the cell if no pair were listed, in place."""
        arms, (terms, width, _) = (self.p, self.q), factors[0].shape
        lengths = [side.block_sizes[:, arm] for side, arm in zip(self._sides, arms, strict=True)]
        for own, other in ((0, 1), (1, 0)):
            totals = _across(factors[other], lengths[other], lengths[own])
            by_unit = sums.by_unit[own][:, arms[other], self._units[own]]
            by_unit += np.einsum("rki,rki->ki", factors[own], totals)
        left, right = (each.reshape(terms * width, -1) for each in self.by_cluster(factors))
        blocks = [slices(_clusters_by_block(s, a)) for s, a in zip(self._sides, arms, strict=True)]
        for buyers, sellers in zip(*blocks, strict=True):
            grams = cross_products(left[:, buyers]) * cross_products(right[:, sellers])
            sums.products[arms] += grams.reshape((terms, width) * 2).sum(axis=(0, 2))

    def by_cluster(self, factors: Sequence[Array]) -> list[Array]:
        """Add up each side's factors within the clusters of its arm."""
        totals = []
        for side, arm, values in zip(self._sides, (self.p, self.q), factors, strict=True):
            if side.clustered:
                starts = side.cluster_starts[side.scheme.arms[arm]] - side.arms[arm].start
                values = np.add.reduceat(values, starts, axis=-1)
            totals.append(values)
        return totals

    def on_cluster_pairs(self, clusters: Sequence[Array], buyer: Array, seller: Array) -> Array:
        """The scores of some pairs of clusters if all were absent, given `by_cluster`'s factors."""
        left = clusters[0][:, :, buyer - self.design.buyers.scheme.arms[self.p].start]
        right = clusters[1][:, :, seller - self.design.sellers.scheme.arms[self.q].start]
        return (left * right).sum(axis=0)

    @property
    def _sides(self) -> tuple[Side, Side]:
        return self.design.sides

    @property
    def _units(self) -> tuple[slice, slice]:
        return self.design.buyers.arms[self.p], self.design.sellers.arms[self.q]

    @property
    def _weights(self) -> list[Array]:
        return [side.weights[units] for side, units in zip(self._sides, self._units, strict=True)]


def fills(columns: Sequence[Column], variables: Sequence[Variable]) -> Array:
    """The `reference` of absent pairs."""
    return np.array([variables[c.variable].fill if c.paired else 0.0 for c in columns])


def mostly_absent(design: Design, listed: int) -> bool:
    """Whether at least half of the pairs are absent, which makes their value the typical one."""
    return 2 * listed <= design.pairs


def _across(values: Array, lengths: Array, own_lengths: Array) -> Array:
    """Give each unit the total of the other side's values in its block."""
    totals = np.add.reduceat(values, np.cumsum(lengths) - lengths, axis=-1)
    return totals if len(lengths) == 1 else np.repeat(totals, own_lengths, axis=-1)


def _clusters_by_block(side: Side, arm: int) -> Array:
    if not side.clustered:
        return side.block_sizes[:, arm]
    return np.bincount(side.block_of[side.cluster_starts[side.scheme.arms[arm]]])


def _stack(*factors: Array | float) -> Array:
    return np.stack(np.broadcast_arrays(*factors))
