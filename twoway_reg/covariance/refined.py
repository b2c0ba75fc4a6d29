"""The refined variance, this package's extension.

It is the optimized variance with pair noise counted once, scores corrected for leverage, and a
t reference with Satterthwaite's degrees of freedom. With A_p = max(Q_p - sum_q N_pq, 0) for the
buyers, and likewise for the sellers,

    V = bound(A of the buyers) + bound(A of the sellers) + sum N_pq.

`scores` defines Q, N and the bound, and `leverage` the corrected scores.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..design.scheme import Scheme
from ..linalg import ROUND_OFF, Array, positive_part, ratio, square_roots
from ..regression.solved import Regression
from .base import Estimator, Variance, with_dfs
from .leverage import CorrectedSide, corrected_draws, corrected_sides
from .many_fits import DrawnVariances, ManyFits
from .scores import bound, contrast_noise, noise_matrix
from .subgroups import SubgroupComparison

SLOPES_NOTE = "Slopes use the two-way sandwich without its intersection term."


@dataclass(frozen=True, eq=False)
class Arms:
    """One side's Q, share of the units and degrees of freedom, each indexed (..., arm)."""

    variances: Array
    shares: Array
    dfs: Array

    @classmethod
    def of(cls, scheme: Scheme, variances: Array, dfs: Array) -> Arms:
        """Merge the strata, given their Q and degrees of freedom indexed (..., stratum, arm).

        Small strata have noisy Q, which a bound or a cut at zero in each would turn into bias. So
        an arm gets the sum of its strata's Q, their shares averaged by Q, and Satterthwaite's df.
        """
        total = variances.sum(axis=-2)
        if len(scheme.counts) == 1:
            return cls(total, scheme.shares[0], dfs[..., 0, :])
        stratum_parts = ratio(variances, total[..., None, :])
        shares = (stratum_parts * scheme.shares).sum(axis=-2)
        satterthwaite = ratio(1.0, (stratum_parts**2 / dfs).sum(axis=-2))
        merged_dfs = np.where(total > 0, satterthwaite, dfs.sum(axis=-2))
        return cls(total, shares, merged_dfs)


def refined_inputs(regression: Regression, rows: Array) -> tuple[list[Arms], Array]:
    """Return both sides' `Arms` and the noise N, for some contrasts of a fit's cell means."""
    sides = [_arms(side, rows) for side in corrected_sides(regression)]
    noise = contrast_noise(regression, regression.solution.cell_weights(rows))
    return sides, noise


def _arms(side: CorrectedSide, rows: Array) -> Arms:
    """Return one side's `Arms` for some contrasts, from its corrected scores."""
    scheme = side.sums.side.scheme
    variances = scheme.totals(side.scores(rows) ** 2)
    return Arms.of(scheme, variances, side.dfs)


def refined_parts(sides: Sequence[Arms], noise: Array) -> list[Array]:
    """Return the buyers', the sellers' and the pair noise's parts of V, given N as (..., p, q)."""
    noise_by_buyer_arm = noise.sum(axis=-1)
    noise_by_seller_arm = noise.sum(axis=-2)
    parts = []
    for arms, arm_noise in zip(sides, (noise_by_buyer_arm, noise_by_seller_arm), strict=True):
        beyond_noise = np.maximum(arms.variances - arm_noise, 0.0)
        parts.append(bound(beyond_noise, arms.shares))
    parts.append(noise.sum(axis=(-2, -1)))
    return parts


def refined_variance(sides: Sequence[Arms], noise: Array) -> tuple[Array, Array]:
    """Return V and its degrees of freedom, for any number of contrasts or draws.

    The degrees of freedom are V^2 / sum (Q^2 / d), over the arms of both sides that contribute to
    V, and at least the smallest d of those arms. If no arm contributes, they are the smallest d.
    """
    total = np.sum(refined_parts(sides, noise), axis=0)

    # The arms of both sides, side by side on the last axis.
    variances = np.concatenate([arms.variances for arms in sides], axis=-1)
    dfs_by_side = [np.broadcast_to(arms.dfs, arms.variances.shape) for arms in sides]
    dfs = np.concatenate(dfs_by_side, axis=-1)

    shares = ratio(variances, np.asarray(total)[..., None])
    contributes = shares > ROUND_OFF
    shares = np.where(contributes, shares, 0.0)
    satterthwaite = ratio(1.0, (shares**2 / dfs).sum(axis=-1))
    smallest_contributing = np.where(contributes, dfs, np.inf).min(axis=-1)
    df = np.maximum(satterthwaite, smallest_contributing)
    return total, np.where(contributes.any(axis=-1), df, dfs.min(axis=-1))


@dataclass(frozen=True)
class Refined(Estimator):
    """The variance that holds up with additive or sparse outcomes, small arms and fitted slopes."""

    name = "refined"
    use_t = True
    small_sample = True
    needs_second_pass = False
    joint_needs_second_pass = False
    thread_safe = True
    takes_many_fits = True
    planned_by_formula = True

    def check(self, regression: Regression) -> None:
        super().check(regression)
        corrected_sides(regression)  # Refuses a cluster that alone determines a coefficient.

    def describe(self) -> str:
        return (
            "Effects and their joint tests have the refined variance, an extension by twoway_reg "
            "that counts pair noise once and allows for small arms and fitted slopes. "
            f"{SLOPES_NOTE}"
        )

    def cell_variances(self, regression: Regression, rows: Array) -> list[Variance]:
        values, dfs = refined_variance(*refined_inputs(regression, rows))
        return with_dfs(values, dfs)

    def drawn_variances(self, fits: ManyFits) -> DrawnVariances:
        sides = []
        for sums, shares in zip(fits.sides, fits.denominator_shares, strict=True):
            sides.append(_arms(corrected_draws(sums, shares), fits.rows))
        noise = fits.cell_weights[:, None] ** 2 * fits.pair_noise
        return DrawnVariances(*refined_variance(sides, noise))

    def cell_covariance(self, regression: Regression, rows: Array) -> Variance:
        side_matrices = []
        groups = []
        dfs = []
        for side in corrected_sides(regression):
            side_groups = _group_covariances(side.sums.side.scheme, side.scores(rows))
            side_matrices.append(side_groups.sum(axis=0))
            groups.append(side_groups)
            dfs.append(side.dfs.ravel())
        noise = noise_matrix(regression, regression.solution.cell_weights(rows))
        return _refined_covariance(side_matrices, noise, groups, dfs)

    def difference_covariance(self, comparison: SubgroupComparison) -> Variance:
        """Treat the levels' own units as independent, and the other side's units as shared.

        A cluster with units at several levels is shared too, and so is its pair noise. The levels'
        sums do not show how much of that noise cancels in their differences, so it is left counted
        twice.
        """
        splits_a_cluster = comparison.splits_a_cluster
        side_matrices = []
        groups = []
        dfs = []
        for axis in (0, 1):
            corrected = [corrected_sides(level.regression)[axis] for level in comparison.levels]
            by_level = [
                side.scores(level.row)
                for side, level in zip(corrected, comparison.levels, strict=True)
            ]
            scores = comparison.difference_scores(axis, by_level)
            side_matrices.append(scores @ scores.T)

            if splits_a_cluster or axis != comparison.subgroups.side:
                # The levels share this side's clusters, so the groups are the whole experiment's.
                scheme = comparison.whole.design.sides[axis].scheme
                groups.append(_group_covariances(scheme, scores))
                dfs.append(scheme.counts.ravel() - 1.0)
            else:
                # Each level has groups of its own, which enter only that level's differences.
                for k, side in enumerate(corrected):
                    variances = side.sums.side.scheme.totals(by_level[k][0] ** 2).ravel()
                    signs = comparison.differences[:, k]
                    groups.append(variances[:, None, None] * np.outer(signs, signs))
                    dfs.append(side.dfs.ravel())

        level_noise = np.zeros(len(comparison.levels))
        if not splits_a_cluster:
            for k, level in enumerate(comparison.levels):
                level_noise[k] = noise_matrix(level.regression, level.cell_weights).item()
        noise = (comparison.differences * level_noise) @ comparison.differences.T
        return _refined_covariance(side_matrices, noise, groups, dfs)


def _refined_covariance(
    sides: Sequence[Array], noise: Array, groups: Sequence[Array], group_dfs: Sequence[Array]
) -> Variance:
    """Return the covariance matrix V of k contrasts, with Hotelling's degrees of freedom.

    V is N plus, for each side, the positive part of its sum of Q less N. With M = V^-1 Q for each
    group, the degrees of freedom are k (k + 1) / sum ((tr(M^2) + tr(M)^2) / d). They are at least
    k, and at least the smallest d of the groups that contribute.

    Parameters
    ----------
    sides : sequence of ndarray
        Each side's sum of Q, with shape (k, k).
    noise : ndarray
        N, with shape (k, k).
    groups, group_dfs : sequence of ndarray
        For any number of sets of groups that vary independently: their Q, with shape
        (groups, k, k), and their degrees of freedom d.
    """
    contrasts = len(noise)
    total = noise + sum(positive_part(side, noise) for side in sides)

    dfs = np.concatenate(group_dfs)
    _, whitener = square_roots(total)
    shares = whitener.T @ np.concatenate(groups) @ whitener  # Symmetric, and similar to M.
    traces = shares.trace(axis1=1, axis2=2)
    contributes = traces > ROUND_OFF
    if not contributes.any():
        return Variance(total, max(contrasts, dfs.min()))
    traces_of_squares = (shares**2).sum(axis=(1, 2))
    spread = ((traces_of_squares + traces**2) / dfs).sum()
    df = contrasts * (contrasts + 1) / spread
    return Variance(total, max(df, contrasts, dfs[contributes].min()))


def _group_covariances(scheme: Scheme, scores: Array) -> Array:
    """Return each group's matrix Q, with shape (groups, k, k), from scores indexed (k, cluster).

    The scores are already scaled. The groups are in the order of ``scheme.counts.ravel()``.
    """
    contrasts = len(scores)
    # One contrast at a time, so that the products take no more memory than the scores.
    products = np.array([scheme.totals(row * scores) for row in scores])
    return products.reshape(contrasts, contrasts, -1).transpose(2, 0, 1)
