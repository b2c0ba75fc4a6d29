"""Bounds built from each cell's own variance: the paper's first-order versions of two others'."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from ..linalg import Array
from ..regression.solved import Regression
from .base import MATRIX_NOTE, Estimator, Variance, require_papers_setting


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
        sums.side.scheme.variances(sums.residuals)[:, 0].T
        / sums.own_arm_first(regression.counts) ** 2
        for sums in regression.sides
    ]
    return cell_variances(variances, [side.sizes for side in regression.design.sides])


class _Cellwise(Estimator):
    needs_second_pass = False
    thread_safe = True
    combine: ClassVar[Callable[[Array, Array], float]]

    def check(self, regression: Regression) -> None:
        require_papers_setting(self.name, regression)

    def describe(self) -> str:
        authors = f"{self.name.title()} et al."
        return f"Each effect has the first-order variance bound of {authors} {MATRIX_NOTE}"

    def cell_variances(self, regression: Regression, rows: Array) -> list[Variance]:
        cells, combine = regression.derived(_estimated_cells), type(self).combine
        return [
            Variance(combine(weights, cells)) for weights in regression.solution.cell_weights(rows)
        ]


@dataclass(frozen=True)
class Sudijono(_Cellwise):
    """Cauchy-Schwarz between every two cells."""

    name = "sudijono"
    combine = sudijono_variance


@dataclass(frozen=True)
class Masoero(_Cellwise):
    """The mean of two variances as the bound on their covariance."""

    name = "masoero"
    combine = masoero_variance
