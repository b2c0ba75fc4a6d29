"""The saturated regression with shared slopes, solved in many draws at once.

This gives what `regression.solution` gives for one fit. The columns are the constant, the
covariates, the outcome and any denominator, in that order.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ....design.cells import CELLS
from ....linalg import COLLINEAR, Array, inverse, unit_scale
from ....regression.regressors import Layout

#: A denominator's mean is 0 but for round-off if it is below this share of the overall mean.
NO_DENOMINATOR = 1e-9


class _Fit(NamedTuple):
    """One outcome's regression in each draw."""

    #: The adjusted means of the centred outcome: (draw, p, q).
    means: Array
    #: The weights on the columns that give the residual: (draw, p, q, column).
    residual_weights: Array


@dataclass(frozen=True, eq=False)
class DrawnSolutions:
    """The solutions of many draws. A draw that has none gets NaN."""

    #: A mean for each cell, and then one slope for each covariate.
    layout: Layout
    #: Each cell's weighted total of each column: (draw, p, q, column).
    totals: Array
    #: The weighted cross-products over all pairs: (draw, column, column). One draw may serve all.
    products: Array
    #: What was taken off the outcome, and off any denominator, to centre it.
    centres: Array

    @property
    def width(self) -> int:
        """The number of covariate columns, with the constant."""
        return len(self.layout.widths)

    @property
    def mass(self) -> Array:
        """Each cell's total weight: (draw, p, q)."""
        return self.totals[..., 0]

    @cached_property
    def bread(self) -> Array:
        """The inverse of the regressors' cross-products: (draw, coefficient, coefficient)."""
        with_columns = self._regressors_times_columns
        cells = len(CELLS)
        gram = with_columns[:, :, self.layout.covariate] * self._slope_codings
        gram[:, :, :cells] = gram[:, :cells, :].swapaxes(1, 2)
        gram[:, :cells, :cells] = np.eye(cells) * self.mass.reshape(-1, 1, cells)

        scale = unit_scale(gram.diagonal(axis1=1, axis2=2))
        least = np.linalg.eigvalsh(gram * scale[:, None] * scale[:, :, None])[:, 0]
        is_singular = least < COLLINEAR
        gram[is_singular] = np.eye(len(self.layout.regressors))
        bread = inverse(gram)
        bread[is_singular] = np.nan
        return bread

    @property
    def cell_means(self) -> Array:
        """Each cell's mean of the centred outcome, or its ratio: (draw, p, q)."""
        return self._outcome.means

    @property
    def residual_weights(self) -> Array:
        """The weights that give the residual, linearized for a ratio: (draw, p, q, column)."""
        return self._outcome.residual_weights

    @cached_property
    def undefined(self) -> Array:
        """A flag on each cell whose denominator adds up to 0, or has that mean: (draw, p, q)."""
        if len(self.centres) == 1:
            return np.zeros(self.mass.shape, dtype=bool)
        centre = self.centres[1]
        adjusted = self._denominator.means + centre
        unadjusted = self.totals[..., -1] / self.mass + centre
        return np.minimum(np.abs(adjusted), np.abs(unadjusted)) <= NO_DENOMINATOR * abs(centre)

    @cached_property
    def _outcome(self) -> _Fit:
        numerator = self._fit(self.width)
        if len(self.centres) == 1:
            return numerator
        numerator_centre, denominator_centre = self.centres
        divisors = np.where(self.undefined, np.inf, self._denominator.means + denominator_centre)
        ratios = (numerator.means + numerator_centre) / divisors
        of_denominator = ratios[..., None] * self._denominator.residual_weights
        return _Fit(ratios, (numerator.residual_weights - of_denominator) / divisors[..., None])

    @cached_property
    def _denominator(self) -> _Fit:
        return self._fit(self.width + 1)

    def _fit(self, outcome: int) -> _Fit:
        """Fit the column at one place."""
        coefficients = (self.bread @ self._regressors_times_columns[:, :, outcome, None])[:, :, 0]
        cells = len(CELLS)
        means = coefficients[:, :cells].reshape(self.mass.shape)
        slopes = (coefficients * self._slope_codings)[:, cells:]

        weights = np.zeros(self.totals.shape)
        weights[..., outcome] = 1.0
        weights[..., 0] = -means
        weights[..., 1 : self.width] = -slopes[:, None, None]
        return _Fit(means, weights)

    @property
    def _slope_codings(self) -> Array:
        """The one number by which each slope's regressor multiplies its column: (coefficient,)."""
        return self.layout.basis[0] * self.layout.is_slope

    @cached_property
    def _regressors_times_columns(self) -> Array:
        """Each regressor's cross-product with each column: (draw, coefficient, column)."""
        draws = len(self.totals)
        cells = len(CELLS)
        products = np.empty((draws, len(self.layout.regressors), self.totals.shape[-1]))
        products[:, :cells] = self.totals.reshape(draws, cells, -1)
        products[:, cells:] = self.products[:, 1 : self.width] * self._slope_codings[cells:, None]
        return products
