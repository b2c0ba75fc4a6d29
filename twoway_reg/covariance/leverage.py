"""Cluster scores corrected for leverage, as if each cluster had been left out of the fit.

For a cluster i, let Z_i have a row for each of the other side's arms: the cluster's sum of the
regressors there, over the square root of its total weight there. Let rho_i hold its sums of the
residuals, scaled likewise. With G the inverse of the regressors' cross-products, the cluster's
*leverage* is the small matrix H_i = Z_i G Z_i'. Its corrected score for the contrast c is

    psi_i = c' G Z_i' (1 - H_i)^-1 rho_i.

"Other arm" in a shape means the other side's arm, and "column" means a covariate column, of which
the first is the constant. For many fits at once, "..." is an axis of draws.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from ..errors import DesignError
from ..linalg import Array, ratio
from ..regression.cluster_sums import ClusterSums
from ..regression.solution import RatioOfMeans
from ..regression.solved import Regression, SideSums

#: A leverage or a share above this is 1 but for round-off.
_FULL_LEVERAGE = 1 - 1e-8
#: Clusters are corrected in batches of this size, which bounds the memory of their matrices.
_CLUSTERS_AT_ONCE = 2**14


@dataclass(frozen=True, eq=False)
class CorrectedSide:
    """One side's sums after the correction for leverage."""

    sums: ClusterSums
    #: Each cluster's Z_i' (1 - H_i)^-1 rho_i, indexed (column, other arm, ..., cluster).
    corrected: Array
    #: Each group's clusters less the parameters that they determine, indexed (..., stratum, arm).
    dfs: Array

    def scores(self, rows: Array) -> Array:
        """Return psi, scaled so that a group's squares add up to Q: (contrast, ..., cluster)."""
        scheme = self.sums.side.scheme
        scale = scheme.spread(np.sqrt((scheme.counts - 1) / scheme.counts))
        scores = self.sums.influence(rows, self.corrected)
        scores *= scale
        return scores


class _LeftOut(NamedTuple):
    """What leaving out each cluster gives, before a ratio's denominator is allowed for."""

    #: As `CorrectedSide.corrected`.
    corrected: Array
    #: The diagonal of each H_i: (other arm, ..., cluster).
    diagonals: Array


#: Deals with the clusters whose H_i has an eigenvalue of 1. It gets their arm, the number of the
#: batch's first cluster, the batch's H, and a flag on each such cluster.
_OnFullLeverage = Callable[[int, int, Array, Array], None]


def corrected_sides(regression: Regression) -> list[CorrectedSide]:
    """Correct both sides. Raises `DesignError` if one cluster alone determines a coefficient."""
    return regression.derived(_corrected_sides)


def _corrected_sides(regression: Regression) -> list[CorrectedSide]:
    return [_correct(sums, axis) for axis, sums in enumerate(regression.sides)]


def corrected_draws(sums: ClusterSums, denominator_shares: Array | None) -> CorrectedSide:
    """Correct one side of many fits. A draw whose fit would be refused gets NaN."""

    def make_unknown(arm: int, start: int, leverage: Array, is_full: Array) -> None:
        leverage[:, :, is_full] = np.nan

    if denominator_shares is not None:
        has_all = denominator_shares > _FULL_LEVERAGE
        denominator_shares = np.where(has_all, np.nan, denominator_shares)
    return _corrected_side(sums, _leave_out(sums, make_unknown), denominator_shares)


def _correct(sums: SideSums, axis: int) -> CorrectedSide:
    """Correct one side of a fit, or refuse it."""
    left_out = _leave_out(sums, partial(_refuse_full_leverage, sums))
    denominator_shares = None
    if sums.solution.ratio is not None:
        denominator_shares = _checked_shares(sums, sums.solution.ratio, axis)
    return _corrected_side(sums, left_out, denominator_shares)


def _corrected_side(
    sums: ClusterSums, left_out: _LeftOut, denominator_shares: Array | None
) -> CorrectedSide:
    """Allow for any ratio's denominator, and count the degrees of freedom.

    Without a cluster, a cell's mean denominator is multiplied by (1 - its share of the cell's
    denominator) / (1 - its share of the cell's pairs).
    """
    corrected, diagonals = left_out
    if denominator_shares is not None:
        pair_shares = sums.mass / sums.cell_mass
        remaining = (1 - denominator_shares) / (1 - pair_shares)
        corrected /= remaining
        diagonals = 1 - (1 - diagonals) * remaining
    scheme = sums.side.scheme
    fitted_parameters = sums.per_arm(scheme.totals(diagonals))
    return CorrectedSide(sums, corrected, scheme.counts - fitted_parameters)


def _leave_out(sums: ClusterSums, on_full_leverage: _OnFullLeverage) -> _LeftOut:
    """Correct one side's clusters, a batch at a time."""
    scheme = sums.side.scheme
    stratified = sums.side.stratified

    # This starts as Z, and each batch is multiplied in place once its leverage is known.
    corrected = sums.covariates * sums.root_weights
    if stratified:
        # Each group's own mean stands for the cell's, so Z and rho are centred within groups.
        regressors = sums.within_groups(sums.covariates) * sums.root_weights
        residuals = sums.centred_residuals * sums.root_weights
    else:
        regressors = corrected
        residuals = sums.residuals * sums.root_weights
    if sums.stratum_shares_vary:
        # H_i below holds a cluster's share of its group. Put `_leverage_on_mean` in its place.
        shares = np.where(sums.group_shares > _FULL_LEVERAGE, 0.0, sums.group_shares)
        inflation = 1 / (1 - _leverage_on_mean(sums))
        residuals *= (1 - shares) * inflation

    diagonals = np.empty_like(residuals)
    for arm, clusters in enumerate(scheme.arms):
        hat = sums.hat(arm)
        for start in range(clusters.start, clusters.stop, _CLUSTERS_AT_ONCE):
            batch = slice(start, min(start + _CLUSTERS_AT_ONCE, clusters.stop))
            leverage = _leverage(hat, regressors[..., batch])
            diagonal = np.einsum("qq...->q...", leverage)  # A view, through which H changes.
            if stratified:
                # A cluster's part in its group's mean is leverage too.
                diagonal += sums.group_shares[..., batch]
            diagonals[..., batch] = diagonal
            if stratified:
                # A group's only cluster in a cell has no residual there, and needs no correction.
                alone = sums.group_shares[..., batch] > _FULL_LEVERAGE
                diagonal *= ~alone
            is_full = _has_full_leverage(leverage)
            if is_full.any():
                on_full_leverage(arm, start, leverage, is_full)
            corrected[..., batch] *= _left_out_residuals(leverage, residuals[..., batch])

    if sums.stratum_shares_vary:
        # A cluster with no pair in a cell has no Z there, but it takes the place of one that has.
        corrected[0] += (sums.mass == 0) * sums.centred_residuals * inflation
    return _LeftOut(corrected, diagonals)


def _leverage_on_mean(sums: ClusterSums) -> Array:
    """Return each cluster's leverage on its cell's mean, where the strata's shares vary.

    If a cluster of mass m is left out, the other n - 1 of its group take over its weight. That
    moves the mean by the cluster's centred residuals over M (1 - h), where M is the cell's mass and

        h = 1 / n + (m - the group's mean mass) / M.

    The result is indexed (other arm, ..., cluster).
    """
    scheme = sums.side.scheme
    leverage = scheme.spread(1 / scheme.counts) + scheme.centred(sums.mass) / sums.cell_mass
    return np.minimum(leverage, _FULL_LEVERAGE)


def _leverage(hat: Array, regressors: Array) -> Array:
    """Return each cluster's H_i = Z_i G Z_i', indexed (other arm, other arm, ..., cluster).

    `hat` is `ClusterSums.hat` of the clusters' arm, and `regressors` is their Z, indexed (column,
    other arm, ..., cluster). One matrix product serves all clusters, for each row of H.
    """
    columns, other_arms, *draws, clusters = regressors.shape
    leverage = np.empty((other_arms, *regressors.shape[1:]))
    for q in range(other_arms):
        # Row q of Z_i G, for every cluster. A matrix product wants any draws first.
        hat_rows = hat[..., q, :, :].reshape(*draws, columns, -1)
        weighted = hat_rows.swapaxes(-2, -1) @ regressors[:, q].swapaxes(0, -2)
        weighted = weighted.reshape(*draws, columns, other_arms, clusters)
        np.einsum("...kqi,kq...i->q...i", weighted, regressors, out=leverage[q])
    return leverage


def _left_out_residuals(leverage: Array, residuals: Array) -> Array:
    """Return each cluster's (1 - H_i)^-1 rho_i, like `residuals`: (other arm, ..., cluster)."""
    other_arms = len(leverage)
    if other_arms != 2:  # Many fits at once always have two.
        matrices = np.eye(other_arms)[:, :, None] - leverage
        solutions = np.linalg.solve(matrices.transpose(2, 0, 1), residuals.T[:, :, None])
        return solutions[:, :, 0].T

    # Cramer's rule for 1 - H = [[a, -b], [-c, d]] is ten times faster than the general solver.
    a = 1 - leverage[0, 0]
    b = leverage[0, 1]
    c = leverage[1, 0]
    d = 1 - leverage[1, 1]
    first, second = residuals
    numerators = np.array([d * first + b * second, a * second + c * first])
    determinants = a * d - b * c
    return ratio(numerators, determinants)


def _checked_shares(sums: SideSums, solution: RatioOfMeans, axis: int) -> Array:
    """Return one side's `RatioOfMeans.shares`, and refuse a cluster that has all of a cell's."""
    denominator_shares = solution.shares[axis]
    if denominator_shares.max() > _FULL_LEVERAGE:
        cluster = int(denominator_shares.max(axis=0).argmax())
        raise DesignError(
            f"{_cannot_leave_out(sums, cluster)} has all of a cell's "
            f"{solution.denominator.name}, so it alone determines the ratio. Use a longer period, "
            "or the two metrics apart."
        )
    return denominator_shares


def _has_full_leverage(leverage: Array) -> Array:
    """Flag the clusters whose H_i has an eigenvalue of 1: (..., cluster).

    No eigenvalue's square exceeds the sum of the squared entries, so few clusters need a closer
    look. The trace would not do: it is 1 or more wherever a group has only two clusters.
    """
    is_full = np.einsum("qr...,qr...->...", leverage, leverage) > _FULL_LEVERAGE**2
    if is_full.any():
        suspects = np.moveaxis(leverage[:, :, is_full], -1, 0)
        is_full[is_full] = np.linalg.eigvalsh(suspects)[:, -1] > _FULL_LEVERAGE
    return is_full


def _refuse_full_leverage(
    sums: SideSums, arm: int, start: int, leverage: Array, is_full: Array
) -> None:
    """Refuse a fit for the first flagged cluster of a batch, which is numbered from `start`."""
    first = int(is_full.argmax())
    _, eigenvectors = np.linalg.eigh(leverage[:, :, first])
    raise DesignError(_full_leverage_message(sums, arm, start + first, eigenvectors[:, -1]))


def _full_leverage_message(sums: SideSums, arm: int, cluster: int, eigenvector: Array) -> str:
    """Say what a cluster alone determines, given the eigenvector of H_i for the eigenvalue 1."""
    solution = sums.solution
    layout = solution.layout
    opening = _cannot_leave_out(sums, cluster)
    if solution.width == 1:
        return f"{opening} has all of a cell's pairs. Include more pairs, or merge the arm."

    # Name the slope that the cluster moves by the most standard errors along the eigenvector.
    direction = sums.covariates[:, :, cluster] * sums.root_weights[:, cluster] * eigenvector
    shifts = solution.bread @ sums.projections[arm] @ direction.ravel()
    slope_shifts = np.abs(shifts) / np.sqrt(solution.bread.diagonal()) * layout.is_slope
    covariate = layout.covariate[slope_shifts.argmax()]
    other_remedy = ""
    if layout.widths[covariate] > 1:
        other_remedy = ", or give it one slope for all cells"
    return (
        f"{opening} alone determines the slope on {solution.columns[covariate].name}. Remove that "
        f"covariate, or merge its rare levels{other_remedy}."
    )


def _cannot_leave_out(sums: SideSums, cluster: int) -> str:
    """Return the opening of an error about one cluster, which ends with the cluster's name."""
    name = sums.side.cluster_name(cluster)
    return f"The guarded and refined variances leave out each unit in turn, but {name}"
