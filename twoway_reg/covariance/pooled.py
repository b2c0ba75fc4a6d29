"""The pooled variance: Moulton's formula, with components shared by the cells of a contrast.

A small arm usually holds none of a marketplace's largest units, so its outcomes vary too little.
The large arm shows how much units really vary. So a residual is taken to be a buyer's part, a
seller's part and pair noise, whose variances (the *components*) are the same in every cell that a
contrast uses. With h_ij the estimate's weight on a pair, and a dot for a sum,

    P = var(buyer) sum_i h_i.^2 + var(seller) sum_j h_.j^2 + var(noise) sum_ij h_ij^2.

The three sums of squared weights are called *loads*. This is the package's extension.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..linalg import Array, ratio
from ..pairs.noise import Anova
from ..regression.cluster_sums import ClusterSums
from ..regression.solved import Regression
from .many_fits import ManyFits
from .scores import pair_noise

#: The axes of the cells, p and q, in every array of `Components`.
_CELLS = (-2, -1)


@dataclass(frozen=True, eq=False)
class Components:
    """Each cell's estimates of the three variance components, with the weights that pool them.

    Leading axes, such as one for draws, are carried through.
    """

    #: The pair noise's component and its degrees of freedom, indexed (..., p, q).
    noise: Array
    noise_weights: Array
    #: The buyers' and the sellers' component, and their weights: each (..., stratum, p, q).
    units: Sequence[Array]
    unit_weights: Sequence[Array]
    #: Each cell's sum of squared weights, over its total weight; 1 in a plain design.
    inflation: Array

    @classmethod
    def of(
        cls,
        anova: Anova,
        mass: Array,
        noise: Array,
        scatters: Sequence[Array],
        squares: Sequence[Array],
    ) -> Components:
        """Estimate the components in each cell.

        A side's component is the scatter of its clusters' totals, less what pair noise explains,
        over the sum of the clusters' squared weights.

        Parameters
        ----------
        anova : Anova
            The layout of the design's pairs of clusters.
        mass, noise : ndarray
            Each cell's total weight, and its `noise_of_means`.
        scatters, squares : sequence of ndarray
            For each side, indexed (..., other side's arm, stratum, arm): n / (n - 1) times the sum
            of its clusters' squared, centred totals, and the sum of their squared total weights.
        """
        noise_of_totals = noise * mass**2
        units = []
        unit_weights = []
        for axis in (0, 1):
            side = anova.sides[axis]
            other = anova.sides[1 - axis]
            # A stratum meets the other side's clusters in its block. These are their squared
            # weights and their number, indexed (..., other side's arm, stratum, 1).
            met_squares = anova.met_by_strata(axis, other.group_squares).swapaxes(-2, -1)[..., None]
            met_clusters = anova.met_by_strata(axis, other.side.scheme.counts).T[..., None]

            stratum_squares = _by_cell(axis, side.group_squares[..., None, :, :] * met_squares)
            share_of_noise = stratum_squares / anova.squared_weights[..., None, :, :]
            from_noise = noise_of_totals[..., None, :, :] * share_of_noise
            beyond_noise = _by_cell(axis, scatters[axis]) - from_noise
            divisor = _by_cell(axis, squares[axis])
            # A group with no pairs in a cell gets 0.
            units.append(beyond_noise / np.where(divisor > 0, divisor, np.inf))

            group_dfs = side.side.scheme.counts - 1
            unit_weights.append(_by_cell(axis, group_dfs * met_clusters))
        inflation = anova.squared_weights / anova.total_weights
        noise_component = noise_of_totals / (inflation * mass)
        return cls(noise_component, anova.dfs, units, unit_weights, inflation)

    def pooled_units(self, used: Array) -> list[Array]:
        """Return each side's component, pooled over the cells flagged `used`: (..., stratum)."""
        sides = []
        for values, all_weights in zip(self.units, self.unit_weights, strict=True):
            weights = all_weights * used[..., None, :, :]
            totals = (values * weights).sum(axis=_CELLS)
            # A side is cut at zero as a whole, since cutting each stratum would add up their
            # noise. So the positive strata are shrunk until they add up to the side's total.
            positive = np.maximum(totals, 0.0)
            side_total = np.maximum(totals.sum(axis=-1), 0.0)
            shrinkage = ratio(side_total, positive.sum(axis=-1))
            sides.append(ratio(positive * shrinkage[..., None], weights.sum(axis=_CELLS)))
        return sides

    def pooled_noise(self, used: Array) -> Array:
        """Return the pair noise's component, pooled over the cells flagged `used`."""
        weights = self.noise_weights * used
        return ratio((self.noise * weights).sum(axis=_CELLS), weights.sum(axis=_CELLS))

    def variance(self, used: Array, loads: Sequence[Array], noise_load: Array) -> Array:
        """Return Moulton's variance P, with the components pooled over the cells flagged `used`.

        `loads` holds the buyers' and the sellers' load, each indexed (..., stratum). `noise_load`
        is the sum of the estimate's squared weights on the pairs of clusters.
        """
        buyer_component, seller_component = self.pooled_units(used)
        buyer_load, seller_load = loads
        buyers = (buyer_component * buyer_load).sum(axis=-1)
        sellers = (seller_component * seller_load).sum(axis=-1)
        return buyers + sellers + self.pooled_noise(used) * noise_load


def pooled_df(anova: Anova) -> int:
    """Return the pooled variance's degrees of freedom: those of the side that has fewer."""
    return min(side.scheme.df for side in anova.design.sides)


def pooled_variances(regression: Regression, rows: Array) -> Array:
    """Return the pooled variance of each of some contrasts of the cell means."""
    weights = regression.solution.cell_weights(rows)
    return _variances(regression.sides, regression.derived(_components), rows, weights)


def pooled_variances_of_draws(fits: ManyFits) -> Array:
    """Return the pooled variance of each effect in each of many fits: (effect, draw)."""
    components = _components_of(fits.sides, fits.anova, fits.pair_noise)
    return _variances(fits.sides, components, fits.rows, fits.cell_weights[:, None])


def _variances(
    sides: Sequence[ClusterSums], components: Components, rows: Array, weights: Array
) -> Array:
    """Return P, indexed (contrast, ...), given the cell `weights` as (contrast, ..., p, q)."""
    loads = []
    for sums in sides:
        # The influence of the covariates' own sums is h_i., the weight on a whole cluster. It has
        # a number for every unit and contrast, so it is not kept under a name.
        by_group = sums.side.scheme.totals(sums.influence(rows, sums.covariates) ** 2)
        loads.append(by_group.sum(axis=-1))
    buyers, _ = sides
    noise_load = ((rows @ buyers.bread) * rows).sum(axis=-1).T  # c' G c
    noise_load *= _mean_inflation(buyers.mass_by_cell, components, weights**2)
    return components.variance(weights != 0, loads, noise_load)


def pooled_covariance(regression: Regression, rows: Array) -> Array:
    """Return the contrasts' pooled covariance matrix, over the cells that any of them uses."""
    components = regression.derived(_components)
    weights = regression.solution.cell_weights(rows)
    used = np.abs(weights).sum(axis=0) > 0

    mass = regression.solution.moments.mass
    noise = components.pooled_noise(used) * _mean_inflation(mass, components, used)
    matrix = noise * rows @ regression.solution.bread @ rows.T
    for sums, by_stratum in zip(regression.sides, components.pooled_units(used), strict=True):
        scheme = sums.side.scheme
        cluster_weights = sums.influence(rows, sums.covariates)  # h_i., by (contrast, cluster).
        by_group = np.broadcast_to(by_stratum[:, None], scheme.counts.shape)
        by_cluster = scheme.spread(by_group)
        matrix = matrix + (cluster_weights * by_cluster) @ cluster_weights.T
    return matrix


def _mean_inflation(mass: Array, components: Components, squares: Array) -> Array:
    """Return the factor that turns c' G c into the pair noise's load.

    It is the mean of the cells' `inflation`, in which a cell counts by its part of c' G c.
    `mass` holds the cells' total weights, and `squares` the squared cell weights.
    """
    parts = squares / mass
    return ratio((parts * components.inflation).sum(axis=_CELLS), parts.sum(axis=_CELLS))


def _components(regression: Regression) -> Components:
    """Estimate the components from a fit's residuals."""
    return _components_of(regression.sides, regression.anova, pair_noise(regression))


def _components_of(sides: Sequence[ClusterSums], anova: Anova, noise: Array) -> Components:
    """Estimate the components from both sides' sums and each cell's `noise_of_means`."""
    scatters = []
    squares = []
    for sums in sides:
        scheme = sums.side.scheme
        # The swaps put any draws before the other side's arm.
        centred_squares = scheme.totals(sums.centred_residuals**2).swapaxes(0, -3)
        scatters.append(centred_squares * scheme.counts / (scheme.counts - 1))
        squares.append(scheme.totals(sums.mass**2).swapaxes(0, -3))
    return Components.of(anova, sides[0].mass_by_cell, noise, scatters, squares)


def _by_cell(axis: int, values: Array) -> Array:
    """Turn one side's (..., other side's arm, stratum, arm) into (..., stratum, p, q)."""
    stratum_first = values.swapaxes(-3, -2)
    if axis == 0:  # The buyers' arm p is last, and must come before q.
        return stratum_first.swapaxes(-2, -1)
    return stratum_first
