"""Bounds built from each cell's own variance: the paper's first-order versions of two others'."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..linalg import Array
from ..regression import Regression
from .base import Contrast, VarianceEstimator, arm_variances, require_complete
from .optimized import MATRIX_NOTE


def cell_variances(variances: Sequence[Array], sizes: Sequence[Array]) -> Array:
    """Each cell's v_pq, from each side's Q for that cell alone, indexed (own arm, other arm)."""
    buyers, sellers = (
        (1 - arms / arms.sum())[:, None] * q for q, arms in zip(variances, sizes, strict=True)
    )
    return buyers + sellers.T


def sudijono_variance(weights: Array, cells: Array) -> float:
    return float((np.abs(weights) * np.sqrt(cells)).sum() ** 2)


def masoero_variance(weights: Array, cells: Array) -> float:
    return float(np.abs(weights).sum() * (np.abs(weights) * cells).sum())


def _estimated_cells(regression: Regression) -> Array:
    variances = [
        arm_variances(margin.residuals[0], margin.side.sizes).T
        / margin.own_arm_first(regression.counts) ** 2
        for margin in regression.margins
    ]
    return cell_variances(variances, [side.sizes for side in regression.design.sides])


class _Cellwise(VarianceEstimator):
    def _check(self, regression: Regression) -> None:
        require_complete(self.name, regression)

    def _describe(self) -> str:
        authors = f"{self.name.title()} et al."
        return f"Each effect has the first-order variance bound of {authors} {MATRIX_NOTE}"


@dataclass(frozen=True)
class Sudijono(_Cellwise):
    """Cauchy-Schwarz between every two cells."""

    name = "sudijono"

    def variance(self, contrast: Contrast) -> float:
        return sudijono_variance(contrast.weights, contrast._regression.derived(_estimated_cells))


@dataclass(frozen=True)
class Masoero(_Cellwise):
    """The mean of two variances as the bound on their covariance."""

    name = "masoero"

    def variance(self, contrast: Contrast) -> float:
        return masoero_variance(contrast.weights, contrast._regression.derived(_estimated_cells))
