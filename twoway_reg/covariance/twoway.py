"""The two-way cluster-robust sandwich, and the rules for when it is too small.

It is the sandwich clustered by buyer, plus that clustered by seller, less the *intersection term*,
which is the sandwich clustered by pair. The *additive* matrix leaves out the intersection term.
Unlike the full matrix it is never negative, so it stands in where the full one is not positive.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ..errors import check_choice
from ..linalg import ROUND_OFF, Array, quadratic_forms, square_roots, unit_scale
from ..regression.solved import Regression
from .base import Estimator, Variance
from .scores import contrast_noise, covariance_of, meats, noise_matrix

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
#: A variance is too small if it is below this share of the additive variance less the pair noise.
_LEAST_SHARE = 0.8


@dataclass(frozen=True)
class TwoWay(Estimator):
    """Buyers + sellers - intersection (Cameron, Gelbach and Miller, 2011)."""

    #: Whether to subtract the intersection term.
    intersection: bool = True
    #: Whether to apply statsmodels' small-sample factor to each of the three terms.
    use_correction: bool = False

    name = "twoway"
    thread_safe = True

    def __post_init__(self) -> None:
        check_choice("value of intersection", self.intersection, (True, False))
        check_choice("value of use_correction", self.use_correction, (True, False))

    def describe(self) -> str:
        omission = "" if self.intersection else "without the intersection term, "
        which_factor = "the statsmodels" if self.use_correction else "no"
        return (
            f"Standard errors are two-way cluster-robust, by buyer and by seller, {omission}"
            f"with {which_factor} small-sample factor."
        )

    def matrix(self, regression: Regression) -> Array:
        return regression.derived(_two_way_matrix, self.intersection, self.use_correction)

    def cell_variances(self, regression: Regression, rows: Array) -> list[Variance]:
        """Return `variances`, with a warning on each that is too small."""
        answers = self.variances(regression, rows)
        if not self.intersection:
            return answers
        additive = quadratic_forms(rows, self._additive_matrix(regression))
        values = np.array([answer.value for answer in answers])
        if (values >= _LEAST_SHARE * additive).all():  # Pair noise can only lower the floors.
            return answers
        weights = regression.solution.cell_weights(rows)
        noise = contrast_noise(regression, weights).sum(axis=(1, 2))
        floors = _LEAST_SHARE * (additive - noise)
        for k, floor in enumerate(floors):
            if answers[k].value < floor:
                answers[k] = replace(answers[k], warning=_TOO_SMALL)
        return answers

    def cell_covariance(self, regression: Regression, rows: Array) -> Variance:
        """Return `covariance`, with a warning if it is too small in any direction."""
        answer = self.covariance(regression, rows)
        if answer.warning or not self.intersection:
            return answer
        noise = noise_matrix(regression, regression.solution.cell_weights(rows))
        additive = covariance_of(rows, self._additive_matrix(regression))
        floor = _LEAST_SHARE * (additive - noise)
        _, whitener = square_roots(answer.value)
        floor_over_answer = np.linalg.eigvalsh(whitener.T @ floor @ whitener)
        if floor_over_answer.max(initial=0.0) > 1:
            return replace(answer, warning=_TOO_SMALL)
        return answer

    def variances(self, regression: Regression, rows: Array) -> list[Variance]:
        """Return each contrast's variance, or its additive variance where that is not positive."""
        values = quadratic_forms(rows, self.matrix(regression))
        if not self.intersection or (values > 0).all():
            return [Variance(value) for value in values]
        fallbacks = quadratic_forms(rows, self._additive_matrix(regression))
        answers = []
        for value, fallback in zip(values, fallbacks, strict=True):
            if value > 0:
                answers.append(Variance(value))
            else:
                answers.append(Variance(fallback, warning=_NOT_POSITIVE))
        return answers

    def covariance(self, regression: Regression, rows: Array) -> Variance:
        """Return the contrasts' matrix, or the additive one if it is not positive definite."""
        matrix = covariance_of(rows, self.matrix(regression))
        if _is_positive_definite(matrix) or not self.intersection:
            return Variance(matrix)
        fallback = covariance_of(rows, self._additive_matrix(regression))
        return Variance(fallback, warning=_NOT_DEFINITE)

    def _additive_matrix(self, regression: Regression) -> Array:
        intersection = False
        return regression.derived(_two_way_matrix, intersection, self.use_correction)


def _sandwiches_by_side(regression: Regression) -> list[Array]:
    """Return the coefficients' covariance matrix clustered by buyer, and clustered by seller."""
    return [regression.sandwich(meat) for meat in meats(regression)]


def _sandwich_by_pair(regression: Regression) -> Array:
    return regression.sandwich(regression.solution.assemble(regression.scores.products))


def _two_way_matrix(regression: Regression, intersection: bool, use_correction: bool) -> Array:
    """Add up the three sandwiches, or only the first two."""
    factors = _small_sample_factors(regression) if use_correction else np.ones(3)
    buyer_factor, seller_factor, pair_factor = factors
    by_buyer, by_seller = regression.derived(_sandwiches_by_side)
    additive = buyer_factor * by_buyer + seller_factor * by_seller
    if not intersection:
        return additive
    return additive - pair_factor * regression.derived(_sandwich_by_pair)


def _small_sample_factors(regression: Regression) -> Array:
    """Return statsmodels' g / (g - 1) x (n - 1) / (n - k) for buyers, sellers and pairs.

    There are g clusters of that kind, n pairs and k regressors.
    """
    design = regression.design
    pairs = regression.nobs
    buyer_clusters = design.buyers.scheme.sizes.sum()
    seller_clusters = design.sellers.scheme.sizes.sum()
    pair_clusters = regression.anova.entries.sum() if design.clustered else pairs
    clusters = np.array([buyer_clusters, seller_clusters, pair_clusters])
    residual_df = max(pairs - len(regression.layout.regressors), 1)
    return clusters / (clusters - 1) * (pairs - 1) / residual_df


def _is_positive_definite(matrix: Array) -> bool:
    """Judge a matrix after scaling it to a unit diagonal, so that its units do not matter."""
    scale = unit_scale(matrix.diagonal())
    eigenvalues = np.linalg.eigvalsh(matrix * scale * scale[:, None])
    return bool(eigenvalues[0] > ROUND_OFF)
