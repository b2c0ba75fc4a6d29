"""From sums to coefficients, and to the weights that make a residual of the columns."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..design.cells import Design
from ..errors import DesignError
from ..linalg import ROUND_OFF, Array, independent, inverse, snap
from ..pairs.sums import Column, Sums
from .regressors import Layout


@dataclass(frozen=True, eq=False)
class LeastSquares:
    """The solution of the normal equations, in the layout's basis.

    `moments` holds the sums of `columns`, which start with the layout's covariate columns.
    `outcome` is the place of the one that is fitted.
    """

    design: Design
    layout: Layout
    columns: Sequence[Column]
    moments: Sums
    outcome: int

    @property
    def name(self) -> str:
        return self.columns[self.outcome].name

    @property
    def width(self) -> int:
        """The number of covariate columns, with the constant."""
        return len(self.layout.widths)

    @property
    def mean(self) -> float:
        """What was taken off the outcome."""
        return self.columns[self.outcome].centre

    @cached_property
    def basis_by_cell(self) -> Array:
        """The layout's basis, indexed (buyer arm, seller arm, coefficient)."""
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
        with_outcome = self.moments.products[:, :, self.outcome, self.layout.covariate]
        return self.bread @ (self.basis_by_cell * with_outcome).sum(axis=(0, 1))

    @cached_property
    def residual_weights(self) -> Array:
        """Each cell's weights on the columns that give the residual."""
        membership = self.layout.covariate[:, None] == np.arange(len(self.columns))
        weights = -(self.basis_by_cell * self.coefficients) @ membership
        weights[:, :, self.outcome] = 1.0
        return weights

    def residual_sums(self) -> Sums:
        """The residual's sums, which are linear in the moments."""
        sums = self.moments.combined(self.design, self.residual_weights)
        return replace(sums, products=np.maximum(sums.products, 0.0))

    @cached_property
    def gross_squares(self) -> Array:
        """What each cell's squared residuals would add up to, if nothing cancelled."""
        lengths = np.sqrt(np.abs(self.moments.products.diagonal(axis1=2, axis2=3)))
        return (np.abs(self.residual_weights) * lengths).sum(axis=-1) ** 2

    @property
    def total_squares(self) -> float:
        return float(self.moments.products[:, :, self.outcome, self.outcome].sum())

    @property
    def undefined(self) -> Array:
        """Flags on the cells that have no estimate."""
        return np.zeros(self.design.shape, dtype=bool)

    def cell_weights(self, rows: Array) -> Array:
        """The weights b that rows put on the cell means of (outcome - slopes x covariates)."""
        weights = rows[:, ~self.layout.is_slope]
        if not self.layout.saturated:
            basis = self.layout.basis[:, ~self.layout.is_slope]
            weighted = basis.T * self.moments.mass.ravel()
            weights = weights @ np.linalg.solve(weighted @ basis, weighted)
        return snap(weights).reshape(-1, *self.design.shape)

    def estimate(self, rows: Array) -> Array:
        """The value of each row's contrast, with the outcome's mean put back."""
        weights = self.cell_weights(rows)
        level = weights.sum(axis=(1, 2))
        level[np.abs(level) <= ROUND_OFF * np.abs(weights).sum(axis=(1, 2))] = 0.0
        return rows @ self.coefficients + level * self.mean

    @property
    def cell_means(self) -> Array:
        rows = self.layout.cell_rows(np.eye(len(self.design.cells)))
        return self.estimate(rows).reshape(self.design.shape)

    def _no_slope(self, k: int) -> str:
        cells = np.flatnonzero(self.layout.basis[:, k])
        where = f"the cell {self.design.cell_name(cells[0])}" if len(cells) == 1 else "some cells"
        return (
            f"The covariate {self.columns[self.layout.covariate[k]].name} is constant, or "
            f"collinear with the others, within {where}, so it has no slope there. Give it one "
            "slope for all cells, as in 'y ~ C(wb)*C(ws) + x', or remove it."
        )


@dataclass(frozen=True, eq=False)
class RatioOfMeans(LeastSquares):
    """Each cell's mean of the outcome over that of a denominator. This package's extension.

    Both are fitted on the same saturated regressors. The ratios stand for the cell means, and the
    linearized residual (u_y - ratio x u_d) / mean_d for the residual. `empty` flags the cells
    whose denominator is 0 on every pair.
    """

    denominator: LeastSquares
    empty: Array

    @property
    def name(self) -> str:
        return f"{self._numerator.name} / {self.denominator.name}"

    @property
    def mean(self) -> float:
        return 0.0

    @cached_property
    def undefined(self) -> Array:
        means = np.abs(self.denominator.cell_means)
        return self.empty | (means <= ROUND_OFF * means.max())

    @cached_property
    def coefficients(self) -> Array:
        coefficients = np.zeros(len(self.layout.regressors))
        coefficients[~self.layout.is_slope] = self._ratios.ravel()
        return coefficients

    @cached_property
    def residual_weights(self) -> Array:
        below = self._ratios[:, :, None] * self.denominator.residual_weights
        return (self._numerator.residual_weights - below) * self._reciprocals[:, :, None]

    @property
    def total_squares(self) -> float:
        return float(self.gross_squares.sum())

    @cached_property
    def shares(self) -> list[Array]:
        """Each cluster's share of its cell's denominator: (other side's arm, cluster)."""
        shares = []
        for side, sums in zip(self.design.sides, self.moments.by_unit, strict=True):
            centred = sums[self.denominator.outcome]
            totals = side.by_cluster(np.abs(centred + self.denominator.mean * sums[0]))
            cells = np.add.reduceat(totals, [arm.start for arm in side.scheme.arms], axis=1)
            defined = ~(self.undefined.T if side is self.design.buyers else self.undefined)
            scale = np.divide(1.0, cells, out=np.zeros_like(cells), where=defined & (cells > 0))
            shares.append(totals * np.repeat(scale, side.scheme.sizes, axis=1))
        return shares

    @cached_property
    def _numerator(self) -> LeastSquares:
        return LeastSquares(self.design, self.layout, self.columns, self.moments, self.outcome)

    @cached_property
    def _reciprocals(self) -> Array:
        return ~self.undefined / np.where(self.undefined, 1.0, self.denominator.cell_means)

    @cached_property
    def _ratios(self) -> Array:
        return self._numerator.cell_means * self._reciprocals
