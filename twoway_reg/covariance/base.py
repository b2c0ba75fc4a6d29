"""The interface between the variance estimators and the rest of the package."""

from __future__ import annotations

import inspect
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

from ..design.cells import too_few
from ..errors import DesignError
from ..linalg import Array, quadratic_forms
from ..regression.solved import Regression
from .scores import additive_sandwich, covariance_of
from .subgroups import SubgroupComparison, additive_difference_covariance

MATRIX_NOTE = "Joint tests and slopes use the two-way sandwich without its intersection term."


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

    Examples
    --------
    >>> from twoway_reg import Variance
    >>> Variance(0.25, df=12)
    Variance(value=0.25, df=12, warning=None)
    """

    value: Any
    df: float | None = None
    warning: str | None = None


class EstimatorArguments(NamedTuple):
    """The arguments of ``fit`` that make an estimator."""

    #: A name in `ESTIMATORS`, or a user's `VarianceEstimator`.
    cov_type: Any
    cov_kwds: dict[str, Any]


class Estimator(ABC):
    """A variance estimator. Its `rows` are contrasts of the coefficients in the layout's basis.

    A subclass gives `cell_variances`. All else comes from `matrix` unless it is overridden.
    """

    #: Whether t and F are the reference distributions when ``fit`` is not told.
    use_t: ClassVar[bool] = False
    #: Whether it allows for small arms itself, so that they need no warning.
    small_sample: ClassVar[bool] = False
    #: Whether a small arm that looks too calm can make its intervals too short.
    trusts_each_arm: ClassVar[bool] = True
    #: Whether it measures variation within strata and arms, so that each needs two clusters.
    within_strata: ClassVar[bool] = True

    # The next three let callers take a short cut. Each default takes none, and so is always right.

    #: Whether contrasts of the cell means may read `Regression.scores` or `cluster_scores`, which
    #: cost a second pass over the pairs. A scorecard makes that pass only if this is true.
    needs_second_pass: ClassVar[bool] = True
    #: Whether a scorecard may call one instance from several threads at once.
    thread_safe: ClassVar[bool] = False
    #: Whether ``power`` may use its own batched formulas for the refined variance in place of
    #: `cell_variances`. Otherwise it refits the history for every placebo assignment.
    planned_by_formula: ClassVar[bool] = False
    #: Whether those formulas widen the refined interval to the pooled one, as ``guarded`` does.
    pools_cells: ClassVar[bool] = False

    name: ClassVar[str]

    def __init_subclass__(cls, **keywords: Any) -> None:
        """Keep a class that rewrites `cell_variances` from inheriting its parent's short cuts."""
        super().__init_subclass__(**keywords)
        if "cell_variances" not in vars(cls):
            return
        for short_cut in ("needs_second_pass", "thread_safe", "planned_by_formula"):
            if short_cut not in vars(cls):
                setattr(cls, short_cut, getattr(Estimator, short_cut))

    @classmethod
    def default_keywords(cls) -> dict[str, Any]:
        """Return the ``cov_kwds`` that the class takes, which are its constructor's arguments."""
        parameters = inspect.signature(cls).parameters
        return {name: parameter.default for name, parameter in parameters.items()}

    def arguments(self) -> EstimatorArguments:
        """Return the arguments that remake this estimator. Each keyword is an attribute."""
        keywords = {name: getattr(self, name) for name in self.default_keywords()}
        return EstimatorArguments(self.name, keywords)

    def changed_keywords(self) -> dict[str, Any]:
        """Return the ``cov_kwds`` that differ from their defaults."""
        defaults = self.default_keywords()
        keywords = self.arguments().cov_kwds
        return {name: value for name, value in keywords.items() if value != defaults[name]}

    def check(self, regression: Regression) -> None:
        """Raise `DesignError` if the estimator has no answer for this design."""
        for side in regression.design.sides:
            if shortage := side.shortage(2):
                way_out = " With blocks, fit(cov_type='between_blocks') needs only one."
                raise too_few(side, shortage, "" if side.blocks is None else way_out)

    @abstractmethod
    def describe(self) -> str:
        """What the summary says of it."""

    @abstractmethod
    def cell_variances(self, regression: Regression, rows: Array) -> list[Variance]:
        """The variance of each of some contrasts of the cell means."""

    def cell_covariance(self, regression: Regression, rows: Array) -> Variance:
        """The covariance matrix of two or more independent contrasts of the cell means."""
        return self.covariance(regression, rows)

    def matrix(self, regression: Regression) -> Array:
        """The covariance matrix of the coefficients."""
        return regression.derived(additive_sandwich)

    def variances(self, regression: Regression, rows: Array) -> list[Variance]:
        """The variance of each of some rows that involve slopes."""
        return [Variance(value) for value in quadratic_forms(rows, self.matrix(regression))]

    def covariance(self, regression: Regression, rows: Array) -> Variance:
        """The covariance matrix of rows that involve slopes."""
        return Variance(covariance_of(rows, self.matrix(regression)))

    def difference_covariance(self, comparison: SubgroupComparison) -> Variance:
        """Return the covariance matrix of an effect's differences between subgroups."""
        return Variance(additive_difference_covariance(comparison))


def require_plain(name: str, regression: Regression) -> None:
    """Refuse strata, clusters and blocks."""
    if not regression.design.plain:
        raise DesignError(
            f"The variance {name!r} is not defined with strata, clusters or blocks. Use "
            "cov_type='guarded'; 'refined', 'optimized' and 'twoway' work too."
        )


def require_papers_setting(name: str, regression: Regression) -> None:
    """Refuse strata, clusters, blocks and excluded pairs."""
    require_plain(name, regression)
    if not regression.complete:
        raise DesignError(
            f"cov_type={name!r} needs every buyer-seller pair, and some are excluded by absent= "
            "or missing=. Use 'guarded'; 'refined', 'optimized' and 'twoway' work too."
        )
