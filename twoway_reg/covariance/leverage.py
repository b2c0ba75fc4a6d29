"""Cluster scores corrected for leverage, as if each cluster had been left out of the fit."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..errors import DesignError
from ..linalg import Array, ratio
from ..regression.solution import RatioOfMeans
from ..regression.solved import Regression, SideSums

_FULL_LEVERAGE = 1 - 1e-8
_CLUSTERS_AT_ONCE = 2**14


@dataclass(frozen=True, eq=False)
class Corrected:
    """One side's Z_i' (1 - H_i)^-1 rho_i, and each group's degrees of freedom."""

    sums: SideSums
    corrected: Array
    dfs: Array

    def scores(self, rows: Array) -> Array:
        """Each cluster's psi for each row, scaled so that a group's squares add up to its Q."""
        scheme = self.sums.side.scheme
        scale = scheme.spread(np.sqrt((scheme.counts - 1) / scheme.counts))
        scores = self.sums.influence(rows, self.corrected)
        scores *= scale
        return scores


def corrected_sides(regression: Regression) -> list[Corrected]:
    """Correct both sides. Raises `DesignError` if one cluster alone determines a coefficient."""
    return regression.derived(_corrected_sides)


def _corrected_sides(regression: Regression) -> list[Corrected]:
    return [_correct(sums) for sums in regression.sides]


def _correct(sums: SideSums) -> Corrected:
    """H_i is `means`' leverage in the regression, plus `extra` on its diagonal."""
    scheme, corrected = sums.side.scheme, sums.covariates * sums.root_weights
    means, residuals, extra = corrected, sums.residuals, np.zeros_like(sums.residuals)
    if sums.side.stratified:  # Each group's own mean stands for the cell's.
        means = sums.within_groups(sums.covariates) * sums.root_weights
        residuals, extra = sums.within_groups(residuals), sums.group_shares
    residuals = residuals * sums.root_weights

    traces = np.empty_like(residuals)
    for p, arm in enumerate(scheme.arms):
        hat = sums.hat(p)
        for start in range(arm.start, arm.stop, _CLUSTERS_AT_ONCE):
            some = slice(start, min(start + _CLUSTERS_AT_ONCE, arm.stop))
            leverage = _leverage(hat, means[:, :, some])
            diagonal = np.einsum("qqi->qi", leverage)  # A view.
            diagonal += extra[:, some]
            traces[:, some] = diagonal
            if sums.side.stratified:
                # A group's only cluster in a cell has no residual there, and needs no correction.
                alone = sums.group_shares[:, some] > _FULL_LEVERAGE
                diagonal *= ~alone
            _check_leverage(sums, p, start, leverage)
            corrected[:, :, some] *= _solve(leverage, residuals[:, some])
    if isinstance(sums.solution, RatioOfMeans):
        left = _left_of_denominators(sums, sums.solution)
        corrected /= left
        traces = 1 - (1 - traces) * left
    dfs = scheme.counts - sums.per_arm(scheme.totals(traces))
    return Corrected(sums, corrected, dfs)


def _left_of_denominators(sums: SideSums, fit: RatioOfMeans) -> Array:
    """A cell's mean denominator without each cluster, over its mean with it."""
    scheme, shares = sums.side.scheme, fit.shares[sums.side is not fit.design.buyers]
    if shares.max() > _FULL_LEVERAGE:
        raise DesignError(
            f"{_culprit(sums, int(shares.max(axis=0).argmax()))} has all of a cell's "
            f"{fit.denominator.name}, so it alone determines the ratio. Use a longer period, or "
            "the two metrics apart."
        )
    cells = np.add.reduceat(sums.mass, [arm.start for arm in scheme.arms], axis=1)
    return (1 - shares) / (1 - sums.mass / np.repeat(cells, scheme.sizes, axis=1))


def _leverage(hat: Array, means: Array) -> Array:
    """Each cluster's Z_i G Z_i': (other arm, other arm, cluster)."""
    width, arms, clusters = means.shape
    leverage = np.empty((arms, arms, clusters))
    for q in range(arms):
        half = hat[:, q].reshape(width, -1).T @ means[:, q]
        leverage[q] = np.einsum("kqi,kqi->qi", half.reshape(means.shape), means)
    return leverage


def _solve(leverage: Array, residuals: Array) -> Array:
    """Each cluster's (1 - H_i)^-1 rho_i. With two arms, Cramer's rule is ten times faster."""
    rest = np.eye(len(leverage))[:, :, None] - leverage
    if len(rest) != 2:
        return np.linalg.solve(rest.transpose(2, 0, 1), residuals.T[:, :, None])[:, :, 0].T
    (a, b), (c, d), (first, second) = rest[0], rest[1], residuals
    return ratio(np.array([d * first - b * second, a * second - c * first]), a * d - b * c)


def _culprit(sums: SideSums, cluster: int) -> str:
    name = sums.side.cluster_name(cluster)
    return f"The guarded and refined variances leave out each unit in turn, but {name}"


def _check_leverage(sums: SideSums, arm: int, start: int, leverage: Array) -> None:
    for cluster in np.flatnonzero(leverage.trace() > _FULL_LEVERAGE).tolist():
        values, vectors = np.linalg.eigh(leverage[:, :, cluster])
        if values[-1] <= _FULL_LEVERAGE:
            continue
        fit, at = sums.solution, start + cluster
        culprit = _culprit(sums, at)
        if fit.width == 1:
            raise DesignError(
                f"{culprit} has all of a cell's pairs. Include more pairs, or merge the arm."
            )
        direction = sums.covariates[:, :, at] * sums.root_weights[:, at] * vectors[:, -1]
        moved = fit.bread @ sums.projections[arm] @ direction.ravel()
        size = np.abs(moved) / np.sqrt(fit.bread.diagonal()) * fit.layout.is_slope
        covariate = fit.layout.covariate[size.argmax()]
        shared = ", or give it one slope for all cells" if fit.layout.widths[covariate] > 1 else ""
        raise DesignError(
            f"{culprit} alone determines the slope on {fit.columns[covariate].name}. Remove that "
            f"covariate, or merge its rare levels{shared}."
        )
