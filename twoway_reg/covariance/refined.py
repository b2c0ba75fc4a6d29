"""The refined variance, this package's extension.

It is the optimized variance with pair noise counted once, scores corrected for leverage, and a
t reference with Satterthwaite's degrees of freedom. ``docs/mathematics.rst`` gives the formulas.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..design.scheme import Scheme
from ..linalg import ROUND_OFF, Array, positive_part, ratio, square_roots
from ..regression.solved import Regression
from .base import Estimator, Variance
from .leverage import corrected_sides
from .scores import bound, noise_matrix, pair_noise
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

        Small strata have noisy Q, which a bound or a cut at zero in each would turn into bias.
        """
        total = variances.sum(axis=-2)
        if len(scheme.counts) == 1:
            return cls(total, scheme.shares[0], dfs[..., 0, :])
        parts = ratio(variances, total[..., None, :])
        merged = ratio(1.0, (parts**2 / dfs).sum(axis=-2))
        merged = np.where(total > 0, merged, dfs.sum(axis=-2))
        return cls(total, (parts * scheme.shares).sum(axis=-2), merged)


def components(sides: Sequence[Arms], noise: Array) -> list[Array]:
    """The buyers', the sellers' and the pair noise's parts, given N indexed (..., p, q)."""
    by_arm = (noise.sum(axis=-1), noise.sum(axis=-2))
    parts = [
        bound(np.maximum(arms.variances - own, 0.0), arms.shares)
        for arms, own in zip(sides, by_arm, strict=True)
    ]
    return [*parts, noise.sum(axis=(-2, -1))]


def refined_variance(sides: Sequence[Arms], noise: Array) -> tuple[Array, Array]:
    """The variance and its degrees of freedom, for any number of contrasts or draws."""
    total = np.sum(components(sides, noise), axis=0)
    variances = np.concatenate([arms.variances for arms in sides], axis=-1)
    dfs = np.concatenate([np.broadcast_to(a.dfs, a.variances.shape) for a in sides], axis=-1)
    shares = ratio(variances, np.asarray(total)[..., None])
    counts = shares > ROUND_OFF
    least = np.where(counts, dfs, np.inf).min(axis=-1)
    df = ratio(1.0, (np.where(counts, shares, 0.0) ** 2 / dfs).sum(axis=-1))
    return total, np.where(counts.any(axis=-1), np.maximum(df, least), dfs.min(axis=-1))


def refined_covariance(sides: Sequence[Array], noise: Array, groups: Array, dfs: Array) -> Variance:
    """The covariance matrix of k contrasts, and Hotelling's degrees of freedom.

    `sides` holds each side's k x k sum of Q. `groups` holds the Q of the groups that vary
    independently, and `dfs` their degrees of freedom.
    """
    k = len(noise)
    total = noise + sum(positive_part(side, noise) for side in sides)
    whitener = square_roots(total)[1]
    shares = whitener.T @ groups @ whitener
    traces = shares.trace(axis1=1, axis2=2)
    counts = traces > ROUND_OFF
    if not counts.any():
        return Variance(total, max(k, dfs.min()))
    spread = (((shares**2).sum(axis=(1, 2)) + traces**2) / dfs).sum()
    return Variance(total, max(k * (k + 1) / spread, k, dfs[counts].min()))


def group_covariances(scheme: Scheme, scores: Array) -> Array:
    """Each group's k x k matrix Q from scaled scores, in the order of ``scheme.counts.ravel()``."""
    by_group = np.array([scheme.totals(row * scores) for row in scores])
    return by_group.reshape(len(scores), len(scores), -1).transpose(2, 0, 1)


@dataclass(frozen=True)
class Refined(Estimator):
    """Holds up with additive or sparse outcomes, small arms and fitted slopes."""

    name = "refined"
    use_t = True
    small_sample = True
    needs_second_pass = False
    thread_safe = True
    planned_by_formula = True

    def check(self, regression: Regression) -> None:
        super().check(regression)
        corrected_sides(regression)

    def describe(self) -> str:
        return (
            "Effects and their joint tests have the refined variance, an extension by twoway_reg "
            "that counts pair noise once and allows for small arms and fitted slopes. "
            f"{SLOPES_NOTE}"
        )

    def cell_variances(self, regression: Regression, rows: Array) -> list[Variance]:
        values, dfs = refined_variance(*refined_inputs(regression, rows))
        return [Variance(*answer) for answer in zip(values.tolist(), dfs.tolist(), strict=True)]

    def cell_covariance(self, regression: Regression, rows: Array) -> Variance:
        sides = corrected_sides(regression)
        groups = [group_covariances(side.sums.side.scheme, side.scores(rows)) for side in sides]
        return refined_covariance(
            [each.sum(axis=0) for each in groups],
            noise_matrix(regression, regression.solution.cell_weights(rows)),
            np.concatenate(groups),
            np.concatenate([side.dfs.ravel() for side in sides]),
        )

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
                groups.append(group_covariances(scheme, scores))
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
        return refined_covariance(side_matrices, noise, np.concatenate(groups), np.concatenate(dfs))


def refined_inputs(regression: Regression, rows: Array) -> tuple[list[Arms], Array]:
    """What `refined_variance` takes, for some contrasts of a fit."""
    sides = []
    for side in corrected_sides(regression):
        scheme = side.sums.side.scheme
        sides.append(Arms.of(scheme, scheme.totals(side.scores(rows) ** 2), side.dfs))
    return sides, regression.solution.cell_weights(rows) ** 2 * pair_noise(regression)
