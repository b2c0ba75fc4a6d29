"""Fit the past data under a batch of assignments."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from ....covariance.base import Estimator
from ....covariance.many_fits import ManyFits
from ....covariance.scores import critical_value
from ....design.cells import Design
from ....design.draws import Draws
from ....design.randomizer import Randomizer
from ....linalg import Array, ratio
from ....pairs.grid import Grid
from ....pairs.noise import Anova
from ....pairs.sparse import SparsePairs
from ....regression.cluster_sums import ClusterSums
from ....regression.solution import LeastSquares
from ..refits import in_four_cells
from ..variation import CONTRASTS
from .columns import SplitColumns, column_sums
from .noise import PairNoise
from .products import WeightedProducts
from .sides import DrawnSide
from .solution import NO_DENOMINATOR, DrawnSolutions


class BatchResults(NamedTuple):
    """What the fits of a batch give, each indexed (effect, draw). NaN stands for no answer."""

    errors: Array
    half_widths: Array
    #: The errors with the past regression's slopes and, for a ratio, its linearization.
    linear_errors: Array


class BatchFitter:
    """Fits batches of placebos on one set of past data, under any treated fractions."""

    def __init__(
        self, pairs: Grid | SparsePairs, past: LeastSquares, sides: Sequence[Randomizer]
    ) -> None:
        """Split the columns of the `past` solution. Only the `sides`' clusters are used here."""
        self._past = past
        self._layout = in_four_cells(past.layout)
        by_unit = SplitColumns.of(pairs, past.columns)
        self.columns = by_unit.by_cluster(sides)
        self._products = WeightedProducts(pairs.design, by_unit)
        self._noise = PairNoise(list(self.columns.departures.values()), sides)

    def fit(
        self,
        randomizers: Sequence[Randomizer],
        assignments: Sequence[Array],
        estimator: Estimator,
        alpha: float,
    ) -> BatchResults:
        """Fit each side's `assignments`, (draw, place)."""
        design = Design(*(randomizer.any_assigned for randomizer in randomizers))
        sides = []
        for axis, randomizer in enumerate(randomizers):
            sides.append(DrawnSide(axis, randomizer, Draws(randomizer.scheme, assignments[axis])))
        anova = Anova(design, [side.cluster_weights for side in sides])
        sums = column_sums(self.columns, sides, anova)
        solutions = self._solve(sides, sums[0].whole)

        cluster_sums = []
        shares = []
        for side in sides:
            whole = sums[side.axis].whole
            cluster_sums.append(
                ClusterSums(
                    side=side.side,
                    design=design,
                    layout=self._layout,
                    bread=solutions.bread,
                    mass_by_cell=solutions.mass,
                    covariates=whole[: solutions.width],
                    residuals=side.combined(whole, solutions.residual_weights),
                    complete=True,
                )
            )
            shares.append(self._denominator_shares(side, whole))
        of_departures = solutions.residual_weights[..., list(self.columns.departures)]
        find_noise = partial(
            self._noise.of_cell_means, sides, anova, sums, of_departures, solutions.mass
        )
        fits = ManyFits(cluster_sums, anova, find_noise, shares)
        variances, dfs = estimator.drawn_variances(fits)
        half_widths = critical_value(alpha, dfs) * np.sqrt(np.maximum(variances, 0.0))

        errors = _effects(solutions.cell_means)
        has_no_ratio = _effects(solutions.undefined, np.abs(CONTRASTS)) > 0
        errors[has_no_ratio] = np.nan
        half_widths[np.isnan(errors)] = np.nan
        linear_means = solutions.totals @ self._past.residual_weights[0, 0] / solutions.mass
        return BatchResults(errors, half_widths, _effects(linear_means))

    def _solve(self, sides: Sequence[DrawnSide], buyer_sums: Array) -> DrawnSolutions:
        totals = np.moveaxis(sides[0].cell_totals(buyer_sums), 0, -1)
        products = self._past.moments.pooled[None]
        has_weights = any(side.weights_by_number is not None for side in sides)
        if has_weights and self._past.width > 1:
            products = self._products.under(sides)
        centres = np.array([outcome.mean for outcome in self._past.outcomes])
        return DrawnSolutions(self._layout, totals, products, centres)

    def _denominator_shares(self, side: DrawnSide, sums: Array) -> Array | None:
        """Return one side's `ManyFits.denominator_shares`, from its sums of whole columns."""
        if self._past.ratio is None:
            return None
        if_average = self._past.ratio.denominator.mean * sums[0]
        totals = np.abs(sums[-1] + if_average)
        totals[totals <= NO_DENOMINATOR * np.abs(if_average)] = 0.0
        shares = np.empty_like(totals)
        for arm in side.side.scheme.arms:
            shares[..., arm] = ratio(totals[..., arm], totals[..., arm].sum(axis=-1, keepdims=True))
        return shares


def _effects(by_cell: Array, weights: Array = CONTRASTS) -> Array:
    """Turn values indexed (draw, p, q) into their contrasts: (effect, draw)."""
    return np.einsum("kpq,dpq->kd", weights, by_cell)
