"""The paper's optimized variance, and the two-parameter family of which it is the least."""

from __future__ import annotations

import numbers
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..design.cells import EFFECT_WEIGHTS
from ..errors import DesignError, check_choice
from ..linalg import Array
from ..regression.solved import Regression
from .base import MATRIX_NOTE, Estimator, Variance, require_papers_setting, require_plain
from .scores import group_variances, optimized_variance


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
class Optimized(Estimator):
    """The sharpest bound for one contrast; with `score`, from the regression's cluster scores."""

    score: bool = False
    name = "optimized"
    thread_safe = True

    def __post_init__(self) -> None:
        check_choice("value of score", self.score, (True, False))

    @property
    def needs_second_pass(self) -> bool:  # type: ignore[override]
        return self.score

    def check(self, regression: Regression) -> None:
        super().check(regression)
        if self.score:
            require_plain("optimized with score=True", regression)

    def describe(self) -> str:
        form = "cluster-score form of the " if self.score else ""
        return (
            f"Each effect has the {form}optimized variance of Tian et al. {MATRIX_NOTE} That joint "
            "test is an extension by twoway_reg; cov_type='twoway' gives the paper's."
        )

    def cell_variances(self, regression: Regression, rows: Array) -> list[Variance]:
        if self.score:
            variances = [
                sums.side.scheme.totals(sums.influence(rows, scores) ** 2)
                for sums, scores in zip(regression.sides, regression.cluster_scores, strict=True)
            ]
        else:
            variances = group_variances(regression, regression.solution.cell_weights(rows))
        schemes = [side.scheme for side in regression.design.sides]
        return [Variance(value) for value in optimized_variance(variances, schemes).tolist()]


class _TwoArms(Estimator):
    def check(self, regression: Regression) -> None:
        require_papers_setting(self.name, regression)
        if regression.design.shape != (2, 2):
            raise DesignError(
                f"cov_type={self.name!r} is defined for two arms on each side only. Use "
                "'guarded'; 'refined', 'optimized' and 'twoway' work too."
            )


@dataclass(frozen=True)
class Family(_TwoArms):
    """A member of the conservative family; (1, 1) has the two-way sandwich's target."""

    t_buyer: float = 1.0
    t_seller: float = 1.0
    name = "family"
    needs_second_pass = False
    thread_safe = True

    def __post_init__(self) -> None:
        for t in (self.t_buyer, self.t_seller):
            if not (isinstance(t, numbers.Real) and 0 < float(t) < np.inf):
                raise DesignError(
                    f"t_buyer and t_seller must be positive and finite, not {t!r}. For the "
                    "infinite limits, use cov_type='liu'."
                )

    def describe(self) -> str:
        return (
            f"Each effect has the conservative variance of Tian et al. at t_buyer = "
            f"{self.t_buyer:g} and t_seller = {self.t_seller:g}. {MATRIX_NOTE}"
        )

    def cell_variances(self, regression: Regression, rows: Array) -> list[Variance]:
        sizes, tuning = _sizes(regression), (self.t_buyer, self.t_seller)
        each = _arm_variances(regression, regression.solution.cell_weights(rows))
        return [Variance(family_variance(variances, sizes, tuning)) for variances in each]


@dataclass(frozen=True)
class Liu(_TwoArms):
    """The paper's version of Liu, Shaikh and Toulis (2025), for the spillovers only."""

    name = "liu"
    needs_second_pass = False
    thread_safe = True

    def describe(self) -> str:
        return (
            "The spillovers have the first-order variance of Liu, Shaikh and Toulis, which "
            f"covers no other contrast of the cell means. {MATRIX_NOTE}"
        )

    def cell_variances(self, regression: Regression, rows: Array) -> list[Variance]:
        weights, sizes = regression.solution.cell_weights(rows), _sizes(regression)
        each = zip(_arm_variances(regression, weights), weights, strict=True)
        return [Variance(liu_variance(variances, sizes, own)) for variances, own in each]


def _sizes(regression: Regression) -> list[Array]:
    return [side.sizes for side in regression.design.sides]


def _arm_variances(regression: Regression, weights: Array) -> list[tuple[Array, Array]]:
    """For each contrast in a plain design, the buyers' and the sellers' Q."""
    buyers, sellers = group_variances(regression, weights)
    return list(zip(buyers[:, 0], sellers[:, 0], strict=True))
