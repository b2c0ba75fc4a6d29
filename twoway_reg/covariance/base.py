"""The interface between the variance estimators and the rest of the package."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar

from ..design.cells import too_few
from ..errors import DesignError
from ..linalg import Array, quadratic_forms
from ..regression.solved import Regression
from .scores import additive_sandwich, covariance_of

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

    name: ClassVar[str]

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
