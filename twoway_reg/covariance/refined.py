"""The refined variance, this package's extension.

It is the optimized variance with pair noise counted once, scores corrected for leverage, and a
t reference with Satterthwaite's degrees of freedom. ``docs/mathematics.rst`` gives the formulas.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..errors import DesignError, plain
from ..linalg import Array, ratio, square_roots
from ..regression import Margin, Regression
from .base import Contrast, Variance, VarianceEstimator, bound, require_complete
from .optimized import MATRIX_NOTE

_FULL_LEVERAGE = 1 - 1e-8
_NEGLIGIBLE = 1e-12
_UNITS_AT_ONCE = 2**14


def components(variances: Sequence[Array], noise: Array, sizes: Sequence[Array]) -> list[Array]:
    """The buyers', the sellers' and the pair noise's parts of the variance.

    The last axis of each side's Q runs over its arms; any others are carried through.
    """
    noise_by_arm = (noise.sum(axis=-1), noise.sum(axis=-2))
    sides = zip(variances, noise_by_arm, sizes, strict=True)
    return [
        *(bound(np.maximum(q - n, 0.0), arms) for q, n, arms in sides),
        noise.sum(axis=(-2, -1)),
    ]


def satterthwaite(total: Array, variances: Array, dfs: Array) -> Array:
    """Degrees of freedom of a variance, from the Q and the d of both sides' arms."""
    shares = ratio(variances, np.asarray(total)[..., None])
    counts = shares > _NEGLIGIBLE
    least = np.where(counts, dfs, np.inf).min(axis=-1)
    df = ratio(1.0, (np.where(counts, shares, 0.0) ** 2 / dfs).sum(axis=-1))
    return np.where(counts.any(axis=-1), np.maximum(df, least), dfs.min())


@dataclass(frozen=True)
class Refined(VarianceEstimator):
    """Holds up with additive or sparse outcomes, small arms and fitted slopes."""

    name = "refined"
    use_t = True

    def variance(self, contrast: Contrast) -> Variance:
        variances = self._scalar_variances(contrast)
        total = np.sum(components(variances, contrast.pair_noise, contrast.arm_sizes))
        df = satterthwaite(total, np.concatenate(variances), _arm_dfs(contrast._regression))
        return Variance(float(total), float(df))

    def components(self, contrast: Contrast) -> list[Array]:
        """The three parts of `variance`."""
        return components(self._scalar_variances(contrast), contrast.pair_noise, contrast.arm_sizes)

    def joint(self, contrasts: Sequence[Contrast]) -> Variance:
        regression, k = contrasts[0]._regression, len(contrasts)
        weights = np.array([contrast.weights.ravel() for contrast in contrasts])
        noise = (weights * regression.pair_noise.ravel()) @ weights.T
        sides = _arm_covariances(regression, np.array([contrast._row for contrast in contrasts]))
        total = noise + sum(_positive_part(arms.sum(axis=0), noise) for arms in sides)

        _, whitener = square_roots(total)
        shares = whitener.T @ np.concatenate(sides) @ whitener
        traces, dfs = shares.trace(axis1=1, axis2=2), _arm_dfs(regression)
        counts = traces > _NEGLIGIBLE
        if not counts.any():
            return Variance(total, max(k, dfs.min()))
        spread = (((shares**2).sum(axis=(1, 2)) + traces**2) / dfs).sum()
        return Variance(total, max(k * (k + 1) / spread, k, dfs[counts].min()))

    def _scalar_variances(self, contrast: Contrast) -> list[Array]:
        sides = _arm_covariances(contrast._regression, contrast._row[None])
        return [arms[:, 0, 0] for arms in sides]

    def _check(self, regression: Regression) -> None:
        require_complete(self.name, regression)
        if not regression.layout.saturated:
            raise DesignError(
                "cov_type='refined' needs a mean for every cell, and this formula is restricted. "
                "Use 'C(wb)*C(ws)' as its treatment part, or cov_type='optimized' or 'twoway'."
            )
        regression.derived(_corrected_sums)

    def _describe(self) -> str:
        return (
            "Effects and their joint tests have the refined variance, an extension by twoway_reg "
            "that counts pair noise once and allows for small arms and fitted slopes. "
            + MATRIX_NOTE.replace("Joint tests and slopes", "Slopes")
        )


def _arm_dfs(regression: Regression) -> Array:
    return np.concatenate([m.side.sizes - m.fitted_parameters for m in regression.margins])


def _arm_covariances(regression: Regression, rows: Array) -> list[Array]:
    """For each side, every arm's k x k matrix Q."""
    sides = []
    for margin, sums in zip(regression.margins, regression.derived(_corrected_sums), strict=True):
        scores = margin.influence(rows, sums)
        arms = zip(margin.side.arms, margin.side.sizes, strict=True)
        sides.append(np.array([scores[:, a] @ scores[:, a].T * (n - 1) / n for a, n in arms]))
    return sides


def _positive_part(side: Array, noise: Array) -> Array:
    """The positive part of ``side - noise``, in the basis that diagonalizes both."""
    root, whitener = square_roots(side + noise)
    values, vectors = np.linalg.eigh(whitener.T @ (side - noise) @ whitener)
    basis = root @ vectors
    return (basis * np.maximum(values, 0.0)) @ basis.T


def _corrected_sums(regression: Regression) -> list[Array]:
    """For each side, what stands for its sums of covariate x residual: Z_i' (1 - H_i)^-1 e_i."""
    sides = []
    for margin in regression.margins:
        sums = margin.covariates * margin.root_weights
        residuals = margin.residuals[0] * margin.root_weights
        identity = np.eye(len(residuals))
        for p, arm in enumerate(margin.side.arms):
            hat = margin.hat(p)
            for start in range(arm.start, arm.stop, _UNITS_AT_ONCE):
                units = slice(start, min(start + _UNITS_AT_ONCE, arm.stop))
                means = sums[:, :, units]
                leverage = _leverage(hat, means)
                _check_leverage(margin, p, start, leverage)
                corrected = np.linalg.solve(identity - leverage, residuals[:, units].T[:, :, None])
                means *= corrected[:, :, 0].T
        sides.append(sums)
    return sides


def _leverage(hat: Array, means: Array) -> Array:
    """Each unit's H_i."""
    width, arms, units = means.shape
    leverage = np.empty((arms, arms, units))
    for q in range(arms):
        half = hat[:, q].reshape(width, -1).T @ means[:, q]
        leverage[q] = (half.reshape(means.shape) * means).sum(axis=0)
    return leverage.transpose(2, 0, 1)


def _check_leverage(margin: Margin, arm: int, start: int, leverage: Array) -> None:
    for unit in np.flatnonzero(leverage.trace(axis1=1, axis2=2) > _FULL_LEVERAGE):
        values, vectors = np.linalg.eigh(leverage[unit])
        if values[-1] <= _FULL_LEVERAGE:
            continue
        fit, at = margin.fit, start + unit
        direction = margin.covariates[:, :, at] * margin.root_weights[:, at] * vectors[:, -1]
        moved = fit.bread @ margin.projections[arm] @ direction.ravel()
        size = np.abs(moved) / np.sqrt(fit.bread.diagonal()) * fit.layout.is_slope
        raise DesignError(
            f"cov_type='refined' has no answer: {margin.side.name} {plain(margin.side.ids[at])!r} "
            f"alone determines the slope on {fit.names[fit.layout.covariate[size.argmax()]]}. "
            "Remove that covariate, merge its rare levels, or give it one slope for all cells."
        )
