"""The two-way cluster-robust sandwich, and the rule for when it is not positive."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..errors import check_choice
from ..linalg import Array, quadratic_forms, unit_scale
from ..regression import Regression
from .base import Contrast, Variance, VarianceEstimator, covariance_of

_NOT_POSITIVE = (
    "the two-way variance is not positive, so its intersection term is omitted. "
    "cov_type='refined' avoids this."
)
_NOT_DEFINITE = (
    "the two-way covariance matrix is not positive definite, so its intersection term is "
    "omitted. cov_type='refined' avoids this."
)
_TOO_SMALL = (
    "the two-way variance is probably too small, because its intersection term removes "
    "variation between buyers and between sellers as well as pair noise. Use cov_type='refined'"
)


@dataclass(frozen=True)
class TwoWay(VarianceEstimator):
    """Buyers + sellers - intersection (Cameron, Gelbach and Miller, 2011)."""

    intersection: bool = True
    use_correction: bool = False
    name = "twoway"

    def __post_init__(self) -> None:
        check_choice("value of intersection", self.intersection, (True, False))
        check_choice("value of use_correction", self.use_correction, (True, False))

    def variance(self, contrast: Contrast) -> Variance:
        regression, rows = contrast._regression, contrast._row[None]
        (answer,) = self._variances(regression, rows)
        if answer.warning is None and self.intersection:
            additive = quadratic_forms(rows, self._without._matrix(regression))[0]
            if answer.value < 0.8 * (additive - contrast.pair_noise.sum()):
                usable = regression.complete and regression.layout.saturated
                ending = "." if usable else " where it applies, and here 'optimized'."
                return replace(answer, warning=_TOO_SMALL + ending)
        return answer

    @property
    def _without(self) -> TwoWay:
        return TwoWay(False, self.use_correction)

    def _describe(self) -> str:
        return (
            "Standard errors are two-way cluster-robust, by buyer and by seller, "
            f"{'' if self.intersection else 'without the intersection term, '}"
            f"with {'the statsmodels' if self.use_correction else 'no'} small-sample factor."
        )

    def _matrix(self, regression: Regression) -> Array:
        return regression.derived(_combined, self.intersection, self.use_correction)

    def _variances(self, regression: Regression, rows: Array) -> list[Variance]:
        values = quadratic_forms(rows, self._matrix(regression))
        if not self.intersection or (values > 0).all():
            return [Variance(value) for value in values]
        additive = quadratic_forms(rows, self._without._matrix(regression))
        return [
            Variance(value) if value > 0 else Variance(fallback, warning=_NOT_POSITIVE)
            for value, fallback in zip(values, additive, strict=True)
        ]

    def _covariance(self, regression: Regression, rows: Array) -> Variance:
        matrix = covariance_of(rows, self._matrix(regression))
        scale = unit_scale(matrix.diagonal())
        if not self.intersection or np.linalg.eigvalsh(matrix * scale * scale[:, None])[0] > 1e-12:
            return Variance(matrix)
        return replace(self._without._covariance(regression, rows), warning=_NOT_DEFINITE)


def _combined(regression: Regression, intersection: bool, use_correction: bool) -> Array:
    factors = np.ones(3)
    if use_correction:
        pairs = regression.nobs
        clusters = np.array([*(len(side) for side in regression.design.sides), pairs])
        free = max(pairs - len(regression.layout.regressors), 1)
        factors = clusters / (clusters - 1) * (pairs - 1) / free
    buyers, sellers, both = regression.derived(_sandwiches)
    return factors[0] * buyers + factors[1] * sellers - intersection * factors[2] * both


def _sandwiches(regression: Regression) -> Sequence[Array]:
    """The sandwiches clustered by buyer, by seller and by pair."""
    meats = [np.sum(margin.meats, axis=0) for margin in regression.margins]
    meats.append(regression.fit.assemble(regression.residuals.products))
    return [regression.sandwich(meat) for meat in meats]
