"""The interface that every variance estimator implements."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..design import arm_slices
from ..errors import DesignError
from ..linalg import Array, quadratic_forms
from ..regression import Regression


@dataclass(frozen=True)
class Variance:
    """An estimator's answer.

    Parameters
    ----------
    value : float or ndarray
        The variance of one contrast, or the covariance matrix of several. NaN means that the
        estimator has no answer.
    df : float, optional
        Degrees of freedom of a t reference, or of Hotelling's for a matrix.
    warning : str, optional
        A reason for doubt, to be raised as an `InferenceWarning` and repeated in the summary.
    """

    value: Any
    df: float | None = None
    warning: str | None = None


class Contrast:
    """One contrast of a fit's cell means, as a variance estimator sees it.

    Arms run from the last level to the control. Each pair of arrays is (buyers, sellers).
    """

    def __init__(self, regression: Regression, row: Array) -> None:
        self._regression = regression
        self._row = row
        self._weights = regression.fit.cell_weights(row[None])[0]

    @property
    def weights(self) -> Array:
        """The weight b_pq on each cell's mean: a row per buyer arm, a column per seller arm."""
        return self._weights

    @property
    def arm_sizes(self) -> tuple[Array, ...]:
        """The number of units in each arm, I_p and J_q."""
        return tuple(side.sizes.copy() for side in self._regression.design.sides)

    @property
    def scores(self) -> tuple[Array, ...]:
        """Each unit's cluster score psi in the regression, with the units sorted by arm."""
        return tuple(margin.influence(self._row[None])[0] for margin in self._regression.margins)

    @property
    def arm_variances(self) -> tuple[Array, ...]:
        """Each arm's Q_p: the sample variance of its units' contrasts, over its size."""
        return tuple(
            arm_variances(margin.mean_scores(self._weights), margin.side.sizes)
            for margin in self._regression.margins
        )

    @property
    def pair_noise(self) -> Array:
        """Each cell's N_pq: the variance from pair noise, which both sides' Q contain."""
        return self._weights**2 * self._regression.pair_noise


class VarianceEstimator(ABC):
    """Base class for what ``fit(cov_type=...)`` accepts. Implement `variance`.

    Anything that involves a slope, ``cov_params()`` and, unless you override `joint`, joint tests
    use the two-way sandwich without its intersection term, with each arm's scores scaled by
    sqrt(n / (n - 1)).
    """

    #: Whether t and F are the reference distributions when ``fit`` is not told.
    use_t: bool = False

    @property
    def name(self) -> str:
        """What ``cov_type`` and the summary call this estimator; by default its class."""
        return type(self).__name__

    @abstractmethod
    def variance(self, contrast: Contrast) -> float | Variance:
        """Estimate the variance of one contrast of the cell means."""

    def joint(self, contrasts: Sequence[Contrast]) -> Variance:
        """Estimate the covariance matrix of two or more linearly independent contrasts."""
        return self._covariance(contrasts[0]._regression, np.array([c._row for c in contrasts]))

    def _check(self, regression: Regression) -> None:  # noqa: B027
        """Raise `DesignError` if the estimator has no answer for this design."""

    def _describe(self) -> str:
        return (
            f"Effects use the variance estimator {self.name}. Slopes use the two-way sandwich "
            "without its intersection term."
        )

    def _matrix(self, regression: Regression) -> Array:
        """The covariance matrix of the coefficients."""
        return regression.derived(additive_sandwich)

    def _variances(self, regression: Regression, rows: Array) -> list[Variance]:
        """The variance of each of any rows, from the matrix."""
        return [Variance(value) for value in quadratic_forms(rows, self._matrix(regression))]

    def _covariance(self, regression: Regression, rows: Array) -> Variance:
        """The covariance matrix of any rows, from the matrix."""
        return Variance(covariance_of(rows, self._matrix(regression)))


def additive_sandwich(regression: Regression) -> Array:
    """Buyers plus sellers, with each arm's meat times n / (n - 1)."""
    meats = [
        meat * size / (size - 1)
        for margin in regression.margins
        for meat, size in zip(margin.meats, margin.side.sizes, strict=True)
    ]
    return regression.sandwich(np.sum(meats, axis=0))


def covariance_of(rows: Array, matrix: Array) -> Array:
    """Compute ``rows @ matrix @ rows.T``, with exact zeros for a row that has no variance."""
    varies = quadratic_forms(rows, matrix) != 0
    return rows @ matrix @ rows.T * varies * varies[:, None]


def arm_variances(scores: Array, sizes: Array) -> Array:
    """Each arm's n / (n - 1) times its sum of squared, centred scores, along the last axis."""
    variances = np.empty((*scores.shape[:-1], len(sizes)))
    for p, (arm, size) in enumerate(zip(arm_slices(sizes), sizes.tolist(), strict=True)):
        centred = scores[..., arm] - scores[..., arm].sum(axis=-1, keepdims=True) / size
        variances[..., p] = np.einsum("...i,...i", centred, centred) * size / (size - 1)
    return variances


def bound(variances: Array, sizes: Array, units: int | None = None) -> Array:
    """One side's Cauchy-Schwarz bound from its arms' Q, along the last axis.

    With two arms this is one term of the paper's optimized variance; with more it is this
    package's extension. `units` is the side's size, if some arms are left out.
    """
    deviations = np.sqrt(sizes * variances)
    gap = np.maximum(2 * deviations.max(axis=-1) - deviations.sum(axis=-1), 0.0)
    return variances.sum(axis=-1) - gap**2 / (units or sizes.sum())


def require_complete(name: str, regression: Regression) -> None:
    """Refuse a design with excluded pairs."""
    if not regression.complete:
        raise DesignError(
            f"cov_type={name!r} needs every buyer-seller pair, and some are excluded by absent= "
            "or missing=. Use 'optimized' or 'twoway'."
        )
