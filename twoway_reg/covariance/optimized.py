"""The paper's optimized variance, and the two-parameter family of which it is the least."""

from __future__ import annotations

import numbers
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..design import EFFECT_WEIGHTS, arm_slices
from ..errors import DesignError, check_choice
from ..linalg import Array
from ..regression import Regression
from .base import Contrast, VarianceEstimator, bound, require_complete

MATRIX_NOTE = "Joint tests and slopes use the two-way sandwich without its intersection term."


def optimized_variance(variances: Sequence[Array], sizes: Sequence[Array]) -> float:
    """The sum of the two sides' bounds."""
    return float(sum(bound(q, n) for q, n in zip(variances, sizes, strict=True)))


def family_variance(
    variances: Sequence[Array], sizes: Sequence[Array], tuning: Sequence[float]
) -> float:
    """The paper's V_w(t_B, t_S), with 0 x inf = 0."""
    total = 0.0
    for (treated, control), arms, t in zip(variances, sizes, tuning, strict=True):
        e1, e0 = arms / arms.sum()
        total += (e0 + t * e1) * treated if treated else 0.0
        total += (e1 + e0 / t) * control
    return float(total)


def liu_variance(variances: Sequence[Array], sizes: Sequence[Array], weights: Array) -> float:
    """The family at (1, inf) for a buyer spillover and (inf, 1) for a seller's; otherwise NaN."""
    flat = weights.ravel()
    for effect, tuning in ((1, (1.0, np.inf)), (2, (np.inf, 1.0))):
        if np.allclose(flat, -flat[-1] * EFFECT_WEIGHTS[effect], rtol=1e-10, atol=0):
            return family_variance(variances, sizes, tuning)
    return np.nan


@dataclass(frozen=True)
class Optimized(VarianceEstimator):
    """The sharpest bound for one contrast; with `score`, from the regression's cluster scores."""

    score: bool = False
    name = "optimized"

    def __post_init__(self) -> None:
        check_choice("value of score", self.score, (True, False))

    def variance(self, contrast: Contrast) -> float:
        sizes = contrast.arm_sizes
        if not self.score:
            return optimized_variance(contrast.arm_variances, sizes)
        squares = [
            np.array([scores[arm] @ scores[arm] for arm in arm_slices(arms)])
            for scores, arms in zip(contrast.scores, sizes, strict=True)
        ]
        return optimized_variance(squares, sizes)

    def _describe(self) -> str:
        form = "cluster-score form of the " if self.score else ""
        return f"Each effect has the {form}optimized variance of Tian et al. {MATRIX_NOTE}"


class _TwoArms(VarianceEstimator):
    def _check(self, regression: Regression) -> None:
        require_complete(self.name, regression)
        if regression.design.shape != (2, 2):
            raise DesignError(
                f"cov_type={self.name!r} is defined for two arms on each side only. Use "
                "'refined', 'optimized' or 'twoway'."
            )


@dataclass(frozen=True)
class Family(_TwoArms):
    """A member of the conservative family; (1, 1) has the two-way sandwich's target."""

    t_buyer: float = 1.0
    t_seller: float = 1.0
    name = "family"

    def __post_init__(self) -> None:
        for t in (self.t_buyer, self.t_seller):
            if not (isinstance(t, numbers.Real) and 0 < float(t) < np.inf):
                raise DesignError(
                    f"t_buyer and t_seller must be positive and finite, not {t!r}. For the "
                    "infinite limits, use cov_type='liu'."
                )

    def variance(self, contrast: Contrast) -> float:
        tuning = (self.t_buyer, self.t_seller)
        return family_variance(contrast.arm_variances, contrast.arm_sizes, tuning)

    def _describe(self) -> str:
        return (
            f"Each effect has the conservative variance of Tian et al. at t_buyer = "
            f"{self.t_buyer:g} and t_seller = {self.t_seller:g}. {MATRIX_NOTE}"
        )


@dataclass(frozen=True)
class Liu(_TwoArms):
    """The paper's version of Liu, Shaikh and Toulis (2025), for the spillovers only."""

    name = "liu"

    def variance(self, contrast: Contrast) -> float:
        return liu_variance(contrast.arm_variances, contrast.arm_sizes, contrast.weights)

    def _describe(self) -> str:
        return (
            "The spillovers have the first-order variance of Liu, Shaikh and Toulis, which "
            f"covers no other contrast of the cell means. {MATRIX_NOTE}"
        )
