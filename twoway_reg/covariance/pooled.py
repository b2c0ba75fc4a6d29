"""The pooled variance: Moulton's formula, with components shared by the cells of a contrast.

A small arm usually holds none of a marketplace's largest units, and so looks calm. The large arm
shows how much units really vary. This is the package's extension.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..linalg import Array, ratio
from ..pairs.noise import Anova
from ..regression.solved import Regression
from .scores import pair_noise


@dataclass(frozen=True, eq=False)
class Components:
    """Each cell's estimates of the three variance components, with the weights that pool them.

    `noise` is indexed (..., p, q), and each of `units` (..., stratum, p, q). Leading axes, such as
    one for draws, are carried through.
    """

    noise: Array
    noise_weights: Array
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
        """Estimate the components.

        Parameters
        ----------
        anova : Anova
            The design's.
        mass, noise : ndarray
            Each cell's total weight, and its `noise_of_means`.
        scatters, squares : sequence of ndarray
            For each side, indexed (..., other arm, stratum, own arm): n / (n - 1) times the sum of
            its clusters' squared, centred totals, and the sum of their squared total weights.
        """
        in_totals = noise * mass**2
        units, weights = [], []
        for k, (own, other) in enumerate((anova.sides, anova.sides[::-1])):
            counts = own.side.scheme.counts
            reach = other.by_block(other.group_squares)[own.block_of]
            met = other.by_block(other.side.scheme.counts)[own.block_of]
            share = _by_cell(k, own.group_squares * reach.T[:, :, None]) / anova.squared_weights
            beyond = _by_cell(k, scatters[k]) - in_totals[..., None, :, :] * share
            known = _by_cell(k, squares[k])
            units.append(beyond / np.where(known > 0, known, np.inf))
            weights.append(_by_cell(k, (counts - 1) * met.T[:, :, None]))
        inflation = anova.squared_weights / anova.total_weights
        return cls(in_totals / (inflation * mass), anova.dfs, units, weights, inflation)

    def pooled(self, used: Array) -> tuple[list[Array], Array]:
        """Pool over the flagged cells: each side's component by stratum, and the noise's."""
        sides = []
        for values, weights in zip(self.units, self.unit_weights, strict=True):
            weights = weights * used[..., None, :, :]
            totals = (values * weights).sum(axis=(-2, -1))
            # A side is cut at zero as a whole. Cutting each stratum would add up their noise.
            positive = np.maximum(totals, 0.0)
            kept = ratio(np.maximum(totals.sum(axis=-1), 0.0), positive.sum(axis=-1))
            sides.append(ratio(positive * kept[..., None], weights.sum(axis=(-2, -1))))
        weights = self.noise_weights * used
        return sides, ratio((self.noise * weights).sum(axis=(-2, -1)), weights.sum(axis=(-2, -1)))

    def variance(self, used: Array, loads: Sequence[Array], noise_load: Array) -> Array:
        """Moulton's variance, from the estimate's squared weights on each stratum's clusters,
        indexed (..., stratum), and on the pairs of clusters.
        """
        sides, noise = self.pooled(used)
        buyers, sellers = ((s * load).sum(axis=-1) for s, load in zip(sides, loads, strict=True))
        return buyers + sellers + noise * noise_load


def pooled_df(anova: Anova) -> int:
    """The degrees of freedom of the side that has fewer."""
    return min(side.scheme.df for side in anova.design.sides)


def pooled_variances(regression: Regression, rows: Array) -> Array:
    """The pooled variance of each of some contrasts of the cell means."""
    components, weights = regression.derived(_components), regression.solution.cell_weights(rows)
    loads = [
        sums.side.scheme.totals(sums.influence(rows, sums.covariates) ** 2).sum(axis=-1)
        for sums in regression.sides
    ]
    noise_load = ((rows @ regression.solution.bread) * rows).sum(axis=1)
    noise_load *= _inflation(regression, components, weights**2)
    return components.variance(weights != 0, loads, noise_load)


def pooled_covariance(regression: Regression, rows: Array) -> Array:
    """The pooled covariance matrix, over the cells that any of the contrasts uses."""
    components, weights = regression.derived(_components), regression.solution.cell_weights(rows)
    used = np.abs(weights).sum(axis=0) > 0
    sides, noise = components.pooled(used)
    inflation = _inflation(regression, components, used)
    matrix = noise * inflation * rows @ regression.solution.bread @ rows.T
    for sums, by_stratum in zip(regression.sides, sides, strict=True):
        scheme, loads = sums.side.scheme, sums.influence(rows, sums.covariates)
        variances = scheme.spread(np.broadcast_to(by_stratum[:, None], scheme.counts.shape))
        matrix = matrix + (loads * variances) @ loads.T
    return matrix


def _inflation(regression: Regression, components: Components, squares: Array) -> Array:
    """What turns c' G c into the sum of the estimate's squared weights on pairs of clusters."""
    each = squares / regression.solution.moments.mass
    return ratio((each * components.inflation).sum(axis=(-2, -1)), each.sum(axis=(-2, -1)))


def _components(regression: Regression) -> Components:
    scatters, squares = [], []
    for sums in regression.sides:
        scheme = sums.side.scheme
        centred = scheme.totals(sums.within_groups(sums.residuals) ** 2)
        scatters.append(centred * scheme.counts / (scheme.counts - 1))
        squares.append(scheme.totals(sums.mass**2))
    mass = regression.solution.moments.mass
    return Components.of(regression.anova, mass, pair_noise(regression), scatters, squares)


def _by_cell(side: int, values: Array) -> Array:
    """Turn (..., other arm, stratum, own arm) into (..., stratum, p, q)."""
    other_first = values.swapaxes(-3, -2)
    return other_first if side else other_first.swapaxes(-2, -1)
