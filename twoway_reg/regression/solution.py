"""From sums to coefficients, and to the weights that make a residual of the columns.

With regressors X and the outcome y, the coefficients are G X'y, where G = (X'X)^-1 is the *bread*.
Within a cell each regressor is a multiple of one covariate column, so X'X and X'y follow from the
cells' cross-products. Coefficients are in the layout's basis (see `regressors`), and so are the
`rows` of contrasts, which are indexed (contrast, coefficient).
"""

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
    """The solution of the normal equations for one outcome."""

    design: Design
    layout: Layout
    #: The layout's covariate columns, the constant first, and then the outcomes.
    columns: Sequence[Column]
    #: The sums of `columns`.
    moments: Sums
    #: The place among `columns` of the outcome that is fitted.
    outcome: int

    @property
    def name(self) -> str:
        """The outcome's name."""
        return self.columns[self.outcome].name

    @property
    def width(self) -> int:
        """The number of covariate columns, with the constant."""
        return len(self.layout.widths)

    @property
    def mean(self) -> float:
        """What was taken off the outcome to centre it."""
        return self.columns[self.outcome].centre

    @cached_property
    def basis_by_cell(self) -> Array:
        """The layout's basis, indexed (buyer arm, seller arm, coefficient)."""
        return self.layout.basis.reshape(*self.design.shape, -1)

    def assemble(self, products: Array, coding: Array | None = None) -> Array:
        """Turn the cells' cross-products of columns into the regressors': (regressor, regressor).

        If regressor a is ``coding[cell, a]`` times the column c(a), then entry (a, b) is the sum
        over cells of ``coding[cell, a] * coding[cell, b] * products[cell, c(a), c(b)]``.
        `products` is shaped like `Sums.products`, and `coding` is by default the layout's basis.
        """
        if coding is None:
            coding = self.layout.basis
        regressors = coding.shape[1]
        total = np.zeros((regressors, regressors))
        by_cell = products.reshape(-1, *products.shape[2:])
        for cell_coding, cell_products in zip(coding, by_cell, strict=True):
            active = np.flatnonzero(cell_coding)  # With many arms, few regressors are in a cell.
            columns = self.layout.covariate[active]
            weights = cell_coding[active]
            total[active[:, None], active] += (
                cell_products[columns[:, None], columns] * weights * weights[:, None]
            )
        return total

    @cached_property
    def bread(self) -> Array:
        """The inverse of the regressors' cross-products, G. Refuses collinear regressors."""
        gram = self.assemble(self.moments.products)
        # With the constant's regressors first, the one that takes the blame is always a slope.
        order = np.argsort(self.layout.covariate, kind="stable")
        is_independent = independent(gram[order[:, None], order])
        if not is_independent.all():
            first_redundant = order[np.argmin(is_independent)]
            raise self._no_slope(first_redundant)
        return inverse(gram)

    @property
    def outcome_weights(self) -> Array:
        """The weights on the columns that give the outcome: (buyer arm, seller arm, column)."""
        weights = np.zeros((*self.design.shape, len(self.columns)))
        weights[:, :, self.outcome] = 1.0
        return weights

    @cached_property
    def outcome_products(self) -> Array:
        """Each cell's part of X'y, for the centred outcome: (cell, coefficient)."""
        with_columns = self.outcome_weights[:, :, None, :] @ self.moments.products
        by_cell = with_columns.reshape(-1, len(self.columns))
        return self.layout.basis * by_cell[:, self.layout.covariate]

    @cached_property
    def coefficients(self) -> Array:
        """The coefficients for the centred outcome, G X'y."""
        return self.bread @ self.outcome_products.sum(axis=0)

    @property
    def fitted_weights(self) -> Array:
        """Each cell's intercept or slope on each column: (buyer arm, seller arm, column)."""
        # Whether a coefficient multiplies a column: (coefficient, column).
        uses_column = self.layout.covariate[:, None] == np.arange(len(self.columns))
        return (self.basis_by_cell * self.coefficients) @ uses_column

    @cached_property
    def residual_weights(self) -> Array:
        """The weights on the columns that give the residual: (buyer arm, seller arm, column)."""
        return self.outcome_weights - self.fitted_weights

    @property
    def residual_squares(self) -> Array:
        """Each cell's sum of squared residuals, without the work of the units' sums."""
        weights = self.residual_weights
        squares = np.einsum("pqk,pqkl,pql->pq", weights, self.moments.products, weights)
        return np.maximum(squares, 0.0)

    def residual_sums(self) -> Sums:
        """Return the residual's sums. They follow from the moments, with no pass over the pairs."""
        sums = self.moments.combined(self.design, self.residual_weights)
        squares = np.maximum(sums.products, 0.0)  # Round-off may have made them negative.
        return replace(sums, products=squares)

    @cached_property
    def gross_squares(self) -> Array:
        """What each cell's squared residuals would add up to, if nothing cancelled.

        That is (sum_k |weight_k| length_k)^2 over the columns k, and is the scale of round-off.
        """
        squares = self.moments.products.diagonal(axis1=2, axis2=3)
        lengths = np.sqrt(np.abs(squares))
        return (np.abs(self.residual_weights) * lengths).sum(axis=-1) ** 2

    @property
    def total_squares(self) -> float:
        """The centred outcome's sum of squares."""
        return float(self.moments.products[:, :, self.outcome, self.outcome].sum())

    @property
    def undefined(self) -> Array:
        """A flag on each cell that has no estimate. Only a ratio can have such cells."""
        return np.zeros(self.design.shape, dtype=bool)

    @property
    def ratio(self) -> RatioOfMeans | None:
        """The ratio of means that this solution is or comes from, if any."""
        return None

    @property
    def outcomes(self) -> list[LeastSquares]:
        """The solution of each outcome on its own: this one, or a ratio's two."""
        return [self]

    @property
    def cell_totals(self) -> Array:
        """Each cell's weighted total of the outcome's column, with its mean put back."""
        centred = self.moments.products[:, :, 0, self.outcome]
        return centred + self.columns[self.outcome].centre * self.moments.mass

    def unit_totals(self, axis: int) -> Array:
        """Return `cell_totals` for each of one side's units: (other side's arm, unit)."""
        sums = self.moments.by_unit[axis]
        # The constant's sum is the weight of a unit's pairs.
        return sums[self.outcome] + self.columns[self.outcome].centre * sums[0]

    def cell_weights(self, rows: Array) -> Array:
        """Return the weights b that contrasts put on the cells' means of (y - slopes x covariates).

        The result is indexed (contrast, buyer arm, seller arm). In a saturated regression the
        constant's coefficients are those means. Otherwise they are (B'MB)^-1 B'M times the means,
        where B is the constant's basis and M is the diagonal matrix of the cells' total weights.
        """
        of_constant = ~self.layout.is_slope
        weights = rows[:, of_constant]
        if not self.layout.saturated:
            basis = self.layout.basis[:, of_constant]
            weighted_basis = basis.T * self.moments.mass.ravel()
            weights = weights @ np.linalg.solve(weighted_basis @ basis, weighted_basis)
        return snap(weights).reshape(-1, *self.design.shape)

    def estimate(self, rows: Array) -> Array:
        """Return the value of each contrast, with the outcome's mean put back."""
        weights = self.cell_weights(rows)
        # An effect's weights add up to 0. Make that exact, so that a large mean cannot leak in.
        weight_on_mean = weights.sum(axis=(1, 2))
        round_off = ROUND_OFF * np.abs(weights).sum(axis=(1, 2))
        weight_on_mean[np.abs(weight_on_mean) <= round_off] = 0.0
        return rows @ self.coefficients + weight_on_mean * self.mean

    @property
    def cell_means(self) -> Array:
        """Each cell's fitted mean, at the covariates' means: (buyer arm, seller arm)."""
        rows = self.layout.cell_rows(np.eye(len(self.design.cells)))
        return self.estimate(rows).reshape(self.design.shape)

    def _no_slope(self, coefficient: int) -> DesignError:
        """Return the error for a slope that the data do not determine."""
        column = self.columns[self.layout.covariate[coefficient]]
        cells = np.flatnonzero(self.layout.basis[:, coefficient])
        where = f"the cell {self.design.cell_name(cells[0])}" if len(cells) == 1 else "some cells"
        return DesignError(
            f"The covariate {column.name} is constant, or collinear with the others, within "
            f"{where}, so it has no slope there. If it was fixed before assignment, give it one "
            "slope for all cells, as in 'y ~ C(wb)*C(ws) + x'. Otherwise remove it."
        )


@dataclass(frozen=True, eq=False)
class RatioOfMeans(LeastSquares):
    """Each cell's mean of the outcome over that of a denominator. This package's extension.

    Both are fitted on the same saturated regressors, with the residuals u_y and u_d. The ratios
    stand for the cell means, and (u_y - ratio x u_d) / mean_d, the linearized residual, stands for
    the residual.
    """

    denominator: LeastSquares
    #: A flag on each cell whose denominator is 0 on every pair.
    empty: Array

    @property
    def name(self) -> str:
        return f"{self.numerator.name} / {self.denominator.name}"

    @property
    def mean(self) -> float:
        """Zero, since the ratios are not centred."""
        return 0.0

    @property
    def ratio(self) -> RatioOfMeans:
        return self

    @property
    def outcomes(self) -> list[LeastSquares]:
        return [self.numerator, self.denominator]

    @cached_property
    def undefined(self) -> Array:
        """A flag on each cell whose denominator has a mean of 0, up to round-off."""
        means = np.abs(self.denominator.cell_means)
        return self.empty | (means <= ROUND_OFF * means.max())

    @cached_property
    def coefficients(self) -> Array:
        """The cells' ratios as the constant's coefficients, and 0 for every slope."""
        coefficients = np.zeros(len(self.layout.regressors))
        coefficients[~self.layout.is_slope] = self._ratios.ravel()
        return coefficients

    @cached_property
    def residual_weights(self) -> Array:
        """The weights that give the linearized residual: (buyer arm, seller arm, column)."""
        of_denominator = self._ratios[:, :, None] * self.denominator.residual_weights
        difference = self.numerator.residual_weights - of_denominator
        return difference * self._reciprocals[:, :, None]

    @property
    def total_squares(self) -> float:
        """A scale against which residuals are judged, since a ratio has no sum of squares."""
        return float(self.gross_squares.sum())

    @cached_property
    def shares(self) -> list[Array]:
        """For each side, its clusters' shares of a cell's denominator: (other arm, cluster)."""
        return [self._shares(0, self.undefined.T), self._shares(1, self.undefined)]

    def _shares(self, axis: int, undefined: Array) -> Array:
        """Return one side's `shares`. `undefined` is indexed (other arm, this side's arm)."""
        side = self.design.sides[axis]
        totals = side.by_cluster(np.abs(self.denominator.unit_totals(axis)))
        first_clusters = [arm.start for arm in side.scheme.arms]
        cell_totals = np.add.reduceat(totals, first_clusters, axis=1)
        has_shares = ~undefined & (cell_totals > 0)
        scale = np.divide(1.0, cell_totals, out=np.zeros_like(cell_totals), where=has_shares)
        return totals * np.repeat(scale, side.scheme.sizes, axis=1)

    @cached_property
    def numerator(self) -> LeastSquares:
        """The solution for the outcome alone."""
        return LeastSquares(self.design, self.layout, self.columns, self.moments, self.outcome)

    @cached_property
    def _reciprocals(self) -> Array:
        """One over each cell's mean of the denominator, or 0 where the ratio is undefined."""
        divisors = np.where(self.undefined, 1.0, self.denominator.cell_means)
        return np.where(self.undefined, 0.0, 1.0 / divisors)

    @cached_property
    def _ratios(self) -> Array:
        """Each cell's ratio, or 0 where it is undefined."""
        return self.numerator.cell_means * self._reciprocals
