"""Bounds on a contrast's variance that use only the variance v_pq of each cell's mean.

They are the paper's first-order versions of the estimators of Sudijono et al. and Masoero et al.
"""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..linalg import Array
from ..regression.solved import Regression
from .base import MATRIX_NOTE, Estimator, Variance, require_papers_setting


def cell_variances(variances: Sequence[Array], sizes: Sequence[Array]) -> Array:
    """Return each cell's v_pq = (1 - I_p / I) Q_p + (1 - J_q / J) Q_q, indexed (p, q).

    Each argument holds an array for the buyers and one for the sellers. `variances` is the side's Q
    for each cell's mean alone, indexed (the side's arm, other side's arm). `sizes` is I_p and J_q.
    """
    parts = []
    for side_variances, arm_sizes in zip(variances, sizes, strict=True):
        share_in_other_arms = 1 - arm_sizes / arm_sizes.sum()
        parts.append(share_in_other_arms[:, None] * side_variances)
    buyers, sellers = parts
    return buyers + sellers.T


def sudijono_variance(weights: Array, cells: Array) -> float:
    """Return (sum |b_pq| sqrt(v_pq))^2, from the cell weights b and the `cell_variances` v."""
    return float((np.abs(weights) * np.sqrt(cells)).sum() ** 2)


def masoero_variance(weights: Array, cells: Array) -> float:
    """Return (sum |b_pq|) (sum |b_pq| v_pq), from the cell weights b and the `cell_variances` v."""
    return float(np.abs(weights).sum() * (np.abs(weights) * cells).sum())


def _estimated_cell_variances(regression: Regression) -> Array:
    """Return `cell_variances` from a fit's residuals. The design has one stratum."""
    variances = []
    for sums in regression.sides:
        # Indexed (other side's arm, stratum, this side's arm).
        of_totals = sums.side.scheme.variances(sums.residuals)
        pair_counts = sums.own_arm_first(regression.counts)
        variances.append(of_totals[:, 0].T / pair_counts**2)
    sizes = [side.sizes for side in regression.design.sides]
    return cell_variances(variances, sizes)


class _Cellwise(Estimator):
    """An estimator that bounds a contrast's variance by a rule over the cells' variances."""

    needs_second_pass = False
    thread_safe = True

    @abstractmethod
    def combine(self, weights: Array, cells: Array) -> float:
        """Return one contrast's variance from its cell weights and the cells' variances."""

    def check(self, regression: Regression) -> None:
        require_papers_setting(self.name, regression)

    def describe(self) -> str:
        authors = f"{self.name.title()} et al."
        return f"Each effect has the first-order variance bound of {authors} {MATRIX_NOTE}"

    def cell_variances(self, regression: Regression, rows: Array) -> list[Variance]:
        cells = regression.derived(_estimated_cell_variances)
        contrasts = regression.solution.cell_weights(rows)
        return [Variance(self.combine(weights, cells)) for weights in contrasts]


@dataclass(frozen=True)
class Sudijono(_Cellwise):
    """Bounds the covariance of two cells by the product of their standard deviations."""

    name = "sudijono"

    def combine(self, weights: Array, cells: Array) -> float:
        return sudijono_variance(weights, cells)


@dataclass(frozen=True)
class Masoero(_Cellwise):
    """Bounds the covariance of two cells by the mean of their variances."""

    name = "masoero"

    def combine(self, weights: Array, cells: Array) -> float:
        return masoero_variance(weights, cells)
