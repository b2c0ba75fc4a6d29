"""Cluster scores corrected for leverage, as if each cluster had been left out of the fit.

For a cluster i, let Z_i have a row for each of the other side's arms: the cluster's sum of the
regressors there, over the square root of its total weight there. Let rho_i hold its sums of the
residuals, scaled likewise. With G the inverse of the regressors' cross-products, the cluster's
*leverage* is the small matrix H_i = Z_i G Z_i'. Its corrected score for the contrast c is

    psi_i = c' G Z_i' (1 - H_i)^-1 rho_i.

"Other arm" in a shape means the other side's arm, and "column" means a covariate column, of which
the first is the constant.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..errors import DesignError
from ..linalg import Array, ratio
from ..regression.solution import RatioOfMeans
from ..regression.solved import Regression, SideSums

#: A leverage or a share above this is 1 but for round-off.
_FULL_LEVERAGE = 1 - 1e-8
#: Clusters are corrected in batches of this size, which bounds the memory of their matrices.
_CLUSTERS_AT_ONCE = 2**14


@dataclass(frozen=True, eq=False)
class CorrectedSide:
    """One side's sums after the correction for leverage."""

    sums: SideSums
    #: Each cluster's Z_i' (1 - H_i)^-1 rho_i, indexed (column, other arm, cluster).
    corrected: Array
    #: Each group's clusters less the parameters that they determine, indexed (stratum, arm).
    dfs: Array

    def scores(self, rows: Array) -> Array:
        """Return psi, indexed (contrast, cluster), scaled so that a group's squares add up to Q."""
        scheme = self.sums.side.scheme
        scale = scheme.spread(np.sqrt((scheme.counts - 1) / scheme.counts))
        scores = self.sums.influence(rows, self.corrected)
        scores *= scale
        return scores


def corrected_sides(regression: Regression) -> list[CorrectedSide]:
    """Correct both sides. Raises `DesignError` if one cluster alone determines a coefficient."""
    return regression.derived(_corrected_sides)


def _corrected_sides(regression: Regression) -> list[CorrectedSide]:
    return [_correct(sums, axis) for axis, sums in enumerate(regression.sides)]


def _correct(sums: SideSums, axis: int) -> CorrectedSide:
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

    diagonals = np.empty_like(residuals)  # Of each H_i, indexed (other arm, cluster).
    for arm, clusters in enumerate(scheme.arms):
        hat = sums.hat(arm)
        for start in range(clusters.start, clusters.stop, _CLUSTERS_AT_ONCE):
            batch = slice(start, min(start + _CLUSTERS_AT_ONCE, clusters.stop))
            leverage = _leverage(hat, regressors[:, :, batch])
            diagonal = np.einsum("qqi->qi", leverage)  # A view: changing it changes `leverage`.
            if stratified:
                # A cluster's part in its group's mean is leverage too.
                diagonal += sums.group_shares[:, batch]
            diagonals[:, batch] = diagonal
            if stratified:
                # A group's only cluster in a cell has no residual there, and needs no correction.
                alone = sums.group_shares[:, batch] > _FULL_LEVERAGE
                diagonal *= ~alone
            _check_leverage(sums, arm, start, leverage)
            corrected[:, :, batch] *= _left_out_residuals(leverage, residuals[:, batch])

    if sums.stratum_shares_vary:
        # A cluster with no pair in a cell has no Z there, but it takes the place of one that has.
        corrected[0] += (sums.mass == 0) * sums.centred_residuals * inflation
    if sums.solution.ratio is not None:
        remaining = _remaining_denominators(sums, sums.solution.ratio, axis)
        corrected /= remaining
        diagonals = 1 - (1 - diagonals) * remaining
    fitted_parameters = sums.per_arm(scheme.totals(diagonals))
    return CorrectedSide(sums, corrected, scheme.counts - fitted_parameters)


def _leverage_on_mean(sums: SideSums) -> Array:
    """Return each cluster's leverage on its cell's mean, where the strata's shares vary.

    If a cluster of mass m is left out, the other n - 1 of its group take over its weight. That
    moves the mean by the cluster's centred residuals over M (1 - h), where M is the cell's mass and

        h = 1 / n + (m - the group's mean mass) / M.

    The result is indexed (other arm, cluster).
    """
    scheme = sums.side.scheme
    leverage = scheme.spread(1 / scheme.counts) + scheme.centred(sums.mass) / sums.cell_mass
    return np.minimum(leverage, _FULL_LEVERAGE)


def _leverage(hat: Array, regressors: Array) -> Array:
    """Return each cluster's H_i = Z_i G Z_i', indexed (other arm, other arm, cluster).

    `hat` is `SideSums.hat` of the clusters' arm, and `regressors` is their Z, indexed (column,
    other arm, cluster). One matrix product serves all clusters, for each row of H.
    """
    columns, other_arms, clusters = regressors.shape
    leverage = np.empty((other_arms, other_arms, clusters))
    for q in range(other_arms):
        # Row q of Z_i G, for every cluster.
        weighted = hat[:, q].reshape(columns, -1).T @ regressors[:, q]
        leverage[q] = np.einsum("kqi,kqi->qi", weighted.reshape(regressors.shape), regressors)
    return leverage


def _left_out_residuals(leverage: Array, residuals: Array) -> Array:
    """Return each cluster's (1 - H_i)^-1 rho_i, indexed like `residuals`: (other arm, cluster)."""
    other_arms = len(leverage)
    matrices = np.eye(other_arms)[:, :, None] - leverage
    if other_arms != 2:
        solutions = np.linalg.solve(matrices.transpose(2, 0, 1), residuals.T[:, :, None])
        return solutions[:, :, 0].T

    # Cramer's rule for [[a, b], [c, d]] is ten times faster than the general solver.
    a, b = matrices[0]
    c, d = matrices[1]
    first, second = residuals
    numerators = np.array([d * first - b * second, a * second - c * first])
    determinants = a * d - b * c
    return ratio(numerators, determinants)


def _remaining_denominators(sums: SideSums, solution: RatioOfMeans, axis: int) -> Array:
    """Return a cell's mean denominator without each cluster, over its mean with the cluster.

    That is (1 - share of the cell's denominator) / (1 - share of the cell's pairs), indexed (other
    arm, cluster).
    """
    denominator_shares = solution.shares[axis]
    if denominator_shares.max() > _FULL_LEVERAGE:
        cluster = int(denominator_shares.max(axis=0).argmax())
        raise DesignError(
            f"{_cannot_leave_out(sums, cluster)} has all of a cell's "
            f"{solution.denominator.name}, so it alone determines the ratio. Use a longer period, "
            "or the two metrics apart."
        )
    pair_shares = sums.mass / sums.cell_mass
    return (1 - denominator_shares) / (1 - pair_shares)


def _check_leverage(sums: SideSums, arm: int, start: int, leverage: Array) -> None:
    """Refuse a batch of clusters, numbered from `start`, if some H_i has an eigenvalue of 1."""
    # No eigenvalue exceeds the trace, so few clusters need a closer look.
    suspects = np.flatnonzero(leverage.trace() > _FULL_LEVERAGE)
    for k in suspects.tolist():
        eigenvalues, eigenvectors = np.linalg.eigh(leverage[:, :, k])
        if eigenvalues[-1] > _FULL_LEVERAGE:
            raise DesignError(_full_leverage_message(sums, arm, start + k, eigenvectors[:, -1]))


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
