"""A user's own variance estimator: the public classes, and their adapter.

A user subclasses `VarianceEstimator` and sees a fit only through `Contrast`, so the package's inner
classes are free to change. `Custom` presents such an object as an `Estimator`.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..errors import DesignError
from ..linalg import Array
from ..regression.solved import Regression
from .base import Estimator, EstimatorArguments, Variance, require_plain
from .scores import (
    additive_sandwich,
    contrast_noise,
    covariance_of,
    group_variances,
    regression_scores,
)


class Contrast:
    """One contrast of a fit's cell means, as a variance estimator sees it.

    Arms run from the last level to the control. Each pair of arrays is (buyers, sellers). You do
    not make one: `VarianceEstimator.variance` is handed it.

    Examples
    --------
    >>> from twoway_reg import TwoSidedOLS, VarianceEstimator, gaussian_population
    >>> class Curious(VarianceEstimator):
    ...     def variance(self, contrast):
    ...         seen.append(contrast)
    ...         return 1.0
    >>> seen, data = [], gaussian_population(seed=0).sample(seed=1)
    >>> _ = TwoSidedOLS.from_formula("y ~ C(wb)*C(ws)", data).fit(Curious())
    >>> seen[0].weights.tolist()  # the total effect
    [[1.0, 0.0], [0.0, -1.0]]
    """

    def __init__(self, regression: Regression, row: Array) -> None:
        self._regression = regression
        self._row = row
        self._weights = regression.solution.cell_weights(row[None])[0]

    @property
    def weights(self) -> Array:
        """The weight on each cell's mean, with a row per buyer arm and a column per seller arm."""
        return self._weights

    @property
    def arm_sizes(self) -> tuple[Array, ...]:
        """The number of units in each arm, I_p and J_q."""
        return tuple(side.sizes.copy() for side in self._regression.design.sides)

    @property
    def scores(self) -> tuple[Array, ...]:
        """Each unit's cluster score psi in the regression, with the units sorted by arm."""
        by_side = regression_scores(self._regression, self._row[None])
        return tuple(scores[0] for scores in by_side)

    @property
    def arm_variances(self) -> tuple[Array, ...]:
        """Each arm's Q_p, which is the sample variance of its units' contrasts over its size."""
        by_side = group_variances(self._regression.sides, self._weights[None])
        # Each is indexed (contrast, stratum, arm), with one contrast and one stratum.
        return tuple(variances[0, 0] for variances in by_side)

    @property
    def pair_noise(self) -> Array:
        """Each cell's N_pq, the variance from pair noise, which both sides' Q contain."""
        return contrast_noise(self._regression, self._weights)


class VarianceEstimator(ABC):
    """Base class for what ``fit(cov_type=...)`` accepts. Implement `variance`.

    Anything that involves a slope, ``cov_params()`` and, unless you override `joint`, joint tests
    use the two-way sandwich without its intersection term, with each arm's scores scaled by
    sqrt(n / (n - 1)). ``subgroup_test`` uses the same matrix as under ``"optimized"``. Designs with
    strata, clusters or blocks are refused.

    Examples
    --------
    >>> from twoway_reg import TwoSidedOLS, VarianceEstimator, gaussian_population
    >>> class Additive(VarianceEstimator):
    ...     def variance(self, contrast):
    ...         return sum(arms.sum() for arms in contrast.arm_variances)
    >>> data = gaussian_population(seed=0).sample(seed=1)
    >>> TwoSidedOLS.from_formula("y ~ C(wb)*C(ws)", data).fit(Additive()).cov_type
    'Additive'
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
        rows = np.array([contrast._row for contrast in contrasts])
        regression = contrasts[0]._regression
        return Variance(covariance_of(rows, regression.derived(additive_sandwich)))


@dataclass(frozen=True)
class Custom(Estimator):
    """Presents a user's `VarianceEstimator` as an `Estimator`.

    Nothing is known of the user's code, so callers are allowed no short cut.
    """

    wrapped: VarianceEstimator

    def __post_init__(self) -> None:
        # The dataclass is frozen, so plain assignment would be refused.
        object.__setattr__(self, "name", self.wrapped.name)
        object.__setattr__(self, "use_t", self.wrapped.use_t)

    def arguments(self) -> EstimatorArguments:
        return EstimatorArguments(self.wrapped, {})

    def check(self, regression: Regression) -> None:
        require_plain(self.name, regression)

    def describe(self) -> str:
        return (
            f"Effects use the variance estimator {self.name}. Slopes use the two-way sandwich "
            "without its intersection term."
        )

    def cell_variances(self, regression: Regression, rows: Array) -> list[Variance]:
        answers = []
        for row in rows:
            answer = self.wrapped.variance(Contrast(regression, row))
            answers.append(self._checked(answer))
        return answers

    def cell_covariance(self, regression: Regression, rows: Array) -> Variance:
        return self.wrapped.joint([Contrast(regression, row) for row in rows])

    def _checked(self, answer: float | Variance) -> Variance:
        """Return the user's answer as a `Variance`, or refuse one that is not a variance."""
        if not isinstance(answer, Variance):
            answer = Variance(answer)
        if answer.value is None or np.ndim(answer.value) > 0 or answer.value < 0:
            raise DesignError(
                f"The estimator {self.name} returned {answer.value!r}. A variance must be one "
                "number, at least 0, or NaN for no answer."
            )
        return answer
