"""The two-way cluster-robust sandwich, and the rules for when it is too small."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..errors import check_choice
from ..linalg import ROUND_OFF, Array, quadratic_forms, square_roots, unit_scale
from ..regression.solved import Regression
from .base import Estimator, Variance
from .scores import covariance_of, meats, noise_matrix, pair_noise

_NOT_POSITIVE = (
    "the two-way variance is not positive, so its intersection term is omitted. "
    "cov_type='guarded' avoids this."
)
_NOT_DEFINITE = (
    "the two-way covariance matrix is not positive definite, so its intersection term is "
    "omitted. cov_type='guarded' avoids this."
)
_TOO_SMALL = (
    "the two-way variance is probably too small, because its intersection term removes "
    "variation between buyers and between sellers as well as pair noise. Use cov_type='guarded'."
)
#: The variance is too small below this share of the one that takes off pair noise alone.
_LEAST_SHARE = 0.8


@dataclass(frozen=True)
class TwoWay(Estimator):
    """Buyers + sellers - intersection (Cameron, Gelbach and Miller, 2011)."""

    intersection: bool = True
    use_correction: bool = False
    name = "twoway"
    thread_safe = True

    def __post_init__(self) -> None:
        check_choice("value of intersection", self.intersection, (True, False))
        check_choice("value of use_correction", self.use_correction, (True, False))

    def describe(self) -> str:
        return (
            "Standard errors are two-way cluster-robust, by buyer and by seller, "
            f"{'' if self.intersection else 'without the intersection term, '}"
            f"with {'the statsmodels' if self.use_correction else 'no'} small-sample factor."
        )

    def matrix(self, regression: Regression) -> Array:
        return regression.derived(_combined, self.intersection, self.use_correction)

    def cell_variances(self, regression: Regression, rows: Array) -> list[Variance]:
        answers = self.variances(regression, rows)
        if not self.intersection:
            return answers
        noise = (regression.solution.cell_weights(rows) ** 2 * pair_noise(regression)).sum(
            axis=(1, 2)
        )
        least = _LEAST_SHARE * (quadratic_forms(rows, self._additive(regression)) - noise)
        return [
            replace(answer, warning=_TOO_SMALL) if answer.value < floor else answer
            for answer, floor in zip(answers, least, strict=True)
        ]

    def cell_covariance(self, regression: Regression, rows: Array) -> Variance:
        answer = self.covariance(regression, rows)
        if answer.warning or not self.intersection:
            return answer
        noise = noise_matrix(regression, regression.solution.cell_weights(rows))
        least = _LEAST_SHARE * (covariance_of(rows, self._additive(regression)) - noise)
        whitener = square_roots(answer.value)[1]
        if np.linalg.eigvalsh(whitener.T @ least @ whitener).max(initial=0.0) > 1:
            return replace(answer, warning=_TOO_SMALL)
        return answer

    def variances(self, regression: Regression, rows: Array) -> list[Variance]:
        values = quadratic_forms(rows, self.matrix(regression))
        if not self.intersection or (values > 0).all():
            return [Variance(value) for value in values]
        additive = quadratic_forms(rows, self._additive(regression))
        return [
            Variance(value) if value > 0 else Variance(fallback, warning=_NOT_POSITIVE)
            for value, fallback in zip(values, additive, strict=True)
        ]

    def covariance(self, regression: Regression, rows: Array) -> Variance:
        matrix = covariance_of(rows, self.matrix(regression))
        scale = unit_scale(matrix.diagonal())
        definite = np.linalg.eigvalsh(matrix * scale * scale[:, None])[0] > ROUND_OFF
        if definite or not self.intersection:
            return Variance(matrix)
        return Variance(covariance_of(rows, self._additive(regression)), warning=_NOT_DEFINITE)

    def _additive(self, regression: Regression) -> Array:
        return regression.derived(_combined, False, self.use_correction)


def _combined(regression: Regression, intersection: bool, use_correction: bool) -> Array:
    factors = np.ones(3)
    if use_correction:
        design, pairs = regression.design, regression.nobs
        crossed = regression.anova.entries.sum() if design.clustered else pairs
        clusters = np.array([*(side.scheme.sizes.sum() for side in design.sides), crossed])
        free = max(pairs - len(regression.layout.regressors), 1)
        factors = clusters / (clusters - 1) * (pairs - 1) / free
    buyers, sellers, both = regression.derived(_sandwiches)
    additive = factors[0] * buyers + factors[1] * sellers
    return additive - factors[2] * both if intersection else additive


def _sandwiches(regression: Regression) -> Sequence[Array]:
    """The sandwiches clustered by buyer, by seller and by pair."""
    both = regression.solution.assemble(regression.scores.products)
    return [regression.sandwich(meat) for meat in (*meats(regression), both)]
