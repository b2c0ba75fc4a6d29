"""From sums to coefficients, unit scores and sandwich matrices."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, TypeVar

import numpy as np

from .design import Design, Side
from .errors import DesignError
from .layout import Layout
from .linalg import Array, independent, inverse, ratio, snap
from .sums import Sums

T = TypeVar("T")


@dataclass(frozen=True, eq=False)
class LeastSquares:
    """The solution of the normal equations, in the layout's basis.

    `moments` holds the sums of the constant, the centred covariates and the centred outcome, whose
    names are `names`. `mean` is the outcome's mean.
    """

    design: Design
    layout: Layout
    names: Sequence[str]
    moments: Sums
    mean: float

    @cached_property
    def lift(self) -> Array:
        """The basis by cell: (buyer arms, seller arms, coefficients)."""
        return self.layout.basis.reshape(*self.design.shape, -1)

    def assemble(self, products: Array, coding: Array | None = None) -> Array:
        """Add up each cell's cross-products of the covariate columns into the regressors'."""
        coding = self.layout.basis if coding is None else coding
        total = np.zeros((coding.shape[1],) * 2)
        for row, cell in zip(coding, products.reshape(-1, *products.shape[2:]), strict=True):
            at = np.flatnonzero(row)
            columns, weights = self.layout.covariate[at], row[at]
            total[at[:, None], at] += cell[columns[:, None], columns] * weights * weights[:, None]
        return total

    @cached_property
    def bread(self) -> Array:
        """The inverse of the regressors' cross-products, G."""
        gram = self.assemble(self.moments.products)
        order = np.argsort(self.layout.covariate, kind="stable")
        free = independent(gram[order[:, None], order])
        if not free.all():
            raise DesignError(self._no_slope(order[np.argmin(free)]))
        return inverse(gram)

    @cached_property
    def coefficients(self) -> Array:
        """The coefficients for the centred outcome."""
        with_outcome = self.moments.products[:, :, -1, self.layout.covariate]
        return self.bread @ (self.lift * with_outcome).sum(axis=(0, 1))

    @property
    def residual_weights(self) -> Array:
        """Each cell's weights on the columns that give the residual."""
        membership = self.layout.covariate[:, None] == np.arange(len(self.names))
        weights = -(self.lift * self.coefficients) @ membership
        weights[:, :, -1] = 1.0
        return weights

    def cell_weights(self, rows: Array) -> Array:
        """The weights b that rows put on the cell means of (outcome - slopes x covariates)."""
        weights = rows[:, ~self.layout.is_slope]
        if not self.layout.saturated:
            basis = self.layout.basis[:, ~self.layout.is_slope]
            weighted = basis.T * self.moments.counts.ravel()
            weights = weights @ np.linalg.solve(weighted @ basis, weighted)
        return snap(weights).reshape(-1, *self.design.shape)

    def estimate(self, rows: Array) -> Array:
        """The value of each row's contrast, with the outcome's mean put back."""
        weights = self.cell_weights(rows)
        level = weights.sum(axis=(1, 2))
        level[np.abs(level) <= 1e-12 * np.abs(weights).sum(axis=(1, 2))] = 0.0
        return rows @ self.coefficients + level * self.mean

    @property
    def total_squares(self) -> float:
        return float(self.moments.products[:, :, -1, -1].sum())

    def _no_slope(self, k: int) -> str:
        cells = np.flatnonzero(self.layout.basis[:, k])
        where = f"the cell {self.design.cell_name(cells[0])}" if len(cells) == 1 else "some cells"
        return (
            f"The covariate {self.names[self.layout.covariate[k]]} is constant, or collinear with "
            f"the others, within {where}, so it has no slope there. Give it one slope for all "
            "cells, as in 'y ~ C(wb)*C(ws) + x', or remove it."
        )


@dataclass(frozen=True, eq=False)
class Margin:
    """One side's view of a fit. Its arrays are indexed (column, other side's arm, unit)."""

    side: Side
    fit: LeastSquares
    covariates: Array
    residuals: Array

    def own_arm_first(self, by_cell: Array) -> Array:
        """Index an array over cells as (this side's arm, other side's arm, ...)."""
        return by_cell if self.side is self.fit.design.buyers else by_cell.swapaxes(0, 1)

    @cached_property
    def projections(self) -> list[Array]:
        """For each arm, the matrix Z' that turns a unit's flattened sums into regressors."""
        covariate = self.fit.layout.covariate
        membership = np.arange(len(self.residuals))[:, None, None] == covariate
        return [
            (membership * lift).reshape(-1, len(covariate)).T
            for lift in self.own_arm_first(self.fit.lift)
        ]

    def influence(self, rows: Array, sums: Array | None = None) -> Array:
        """Each unit's cluster score psi for each row, from its residual sums or other `sums`."""
        flat = (self.residuals if sums is None else sums).reshape(-1, len(self.side))
        weights = rows @ self.fit.bread
        arms = zip(self.projections, self.side.arms, strict=True)
        return np.hstack([weights @ lift @ flat[:, arm] for lift, arm in arms])

    @cached_property
    def meats(self) -> list[Array]:
        """For each arm, the sum of its units' outer products of regressor x residual."""
        flat = self.residuals.reshape(-1, len(self.side))
        arms = zip(self.projections, self.side.arms, strict=True)
        return [lift @ (flat[:, arm] @ flat[:, arm].T) @ lift.T for lift, arm in arms]

    def mean_scores(self, weights: Array) -> Array:
        """Each unit's share of a contrast of the cells' mean residuals."""
        per_pair = self.own_arm_first(weights / self.fit.moments.counts)
        arms = zip(per_pair, self.side.arms, strict=True)
        return np.concatenate([w @ self.residuals[0, :, arm] for w, arm in arms])

    @cached_property
    def root_weights(self) -> Array:
        """One over the square root of each unit's number of pairs in each arm; 0 for none."""
        return np.sqrt(ratio(self.covariates[0] > 0, self.covariates[0]))

    def hat(self, arm: int) -> Array:
        """An arm's Z G Z' in terms of its units' sums: (column, other arm, column, other arm)."""
        lift = self.projections[arm]
        return (lift.T @ self.fit.bread @ lift).reshape(self.residuals.shape[:2] * 2)

    @cached_property
    def fitted_parameters(self) -> Array:
        """Each arm's sum of tr(H_i), over the other side's number of arms."""
        traces = np.zeros(len(self.side.sizes))
        for p, arm in enumerate(self.side.arms):
            hat = self.hat(p)
            for q, weights in enumerate(self.root_weights):
                means = self.covariates[:, q, arm] * weights[arm]
                traces[p] += (hat[:, q, :, q] * (means @ means.T)).sum()
        return traces / len(self.root_weights)


class Regression:
    """A solved regression with the sums of its residuals: all that any variance may read."""

    def __init__(self, fit: LeastSquares, residuals: Sums) -> None:
        self.fit = fit
        self.residuals = residuals
        self.design = fit.design
        self.layout = fit.layout
        self.counts = fit.moments.counts
        self.margins = (
            Margin(fit.design.buyers, fit, fit.moments.by_buyer[:-1], residuals.by_buyer),
            Margin(fit.design.sellers, fit, fit.moments.by_seller[:-1], residuals.by_seller),
        )
        self._derived: dict[tuple[Any, ...], Any] = {}

    def derived(self, compute: Callable[..., T], *settings: Any) -> T:
        """Compute something from this regression and any settings, once."""
        key = (compute, *settings)
        if key not in self._derived:
            self._derived[key] = compute(self, *settings)
        return self._derived[key]

    @property
    def nobs(self) -> float:
        return float(self.counts.sum())

    @property
    def ssr(self) -> float:
        return max(float(self.residuals.counts.sum()), 0.0)

    @cached_property
    def complete(self) -> bool:
        """Whether every pair of a buyer and a seller counts."""
        return bool((self.counts == self.design.cell_sizes).all())

    @property
    def cluster_df(self) -> int:
        return min(len(side) for side in self.design.sides) - 1

    def sandwich(self, meat: Array) -> Array:
        matrix = self.fit.bread @ meat @ self.fit.bread
        return (matrix + matrix.T) / 2

    @cached_property
    def pair_noise(self) -> Array:
        """Each cell's MS_pq / n_pq, from its residuals less their row and column means.

        With excluded pairs rows and columns are not orthogonal, and this is only a guide.
        """
        squares = self.residuals.counts
        rest, free = squares.copy(), self.counts + 1
        for margin in self.margins:
            starts = [arm.start for arm in margin.side.arms]
            by_unit = (margin.residuals[0] * margin.root_weights) ** 2
            rest -= margin.own_arm_first(np.add.reduceat(by_unit, starts, axis=1).T)
            present = (margin.covariates[0] > 0).astype(float)
            free -= margin.own_arm_first(np.add.reduceat(present, starts, axis=1).T)
        starts = [arm.start for arm in self.design.buyers.arms]
        rest += np.add.reduceat(self.residuals.by_buyer[0], starts, axis=1).T ** 2 / self.counts
        return np.where(rest > 1e-13 * squares, rest, 0.0) / np.maximum(free, 1) / self.counts
