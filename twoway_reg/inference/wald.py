"""Joint tests of several restrictions.

A *restriction* says that one contrast of the coefficients has a null value. `rows` holds the
contrasts, with shape (restrictions, coefficients), and `null` holds their values.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import special

from ..covariance.base import Variance
from ..errors import DesignError
from ..linalg import Array, independent, square_roots
from ..regression.solved import Regression
from .doubts import Doubt
from .round_off import NEGLIGIBLE_ERROR, NEGLIGIBLE_GAP, contrast_sizes, gap_tolerance


@dataclass(frozen=True, eq=False)
class WaldTest:
    """A joint test: chi-squared with `rank` degrees of freedom if `df` is infinite, else F."""

    statistic: float
    #: The number of restrictions that count.
    rank: int
    #: The denominator's degrees of freedom.
    df: float
    #: What the Wald quadratic form was multiplied by to give the statistic.
    scale: float
    covariance: Array
    doubts: list[Doubt]

    @classmethod
    def of(
        cls, form: float, rank: int, df: float, answer: Variance, doubts: list[Doubt]
    ) -> WaldTest:
        """Refer a Wald quadratic form to its distribution.

        That is chi-squared if `df` is infinite. Otherwise it is F, by way of Hotelling's T-squared
        if the estimator's `answer` came with degrees of freedom of its own.
        """
        if not np.isfinite(df):
            scale = 1.0
            denominator_df = df
        elif answer.df is None:
            scale = 1 / rank
            denominator_df = df
        else:
            denominator_df = df - rank + 1
            scale = denominator_df / (df * rank)
        return cls(form * scale, rank, denominator_df, scale, answer.value, doubts)

    @property
    def p_value(self) -> float:
        if np.isinf(self.df):
            return float(special.chdtrc(self.rank, self.statistic))
        return float(special.fdtrc(self.rank, self.df, self.statistic))

    def radius(self, alpha: float) -> float:
        """Return the square root of the quadratic form on the edge of the confidence region."""
        if np.isinf(self.df):
            return float(np.sqrt(special.chdtri(self.rank, alpha)))
        return float(np.sqrt(special.fdtri(self.rank, self.df, 1 - alpha) / self.scale))


def independent_restrictions(
    regression: Regression, rows: Array, null: Array
) -> tuple[Array, Array]:
    """Return `rows` and `null` without the restrictions that follow from earlier ones.

    Raises `DesignError` if none is left, or if the restrictions contradict one another.
    """
    # Put the coefficients on one scale, so that a covariate's units do not decide what is left out.
    is_slope = regression.layout.is_slope
    scaled = rows * np.where(is_slope, np.sqrt(regression.solution.bread.diagonal()), 1.0)
    scaled /= np.where(is_slope, 1.0, np.sqrt(regression.nobs))

    keep = independent(scaled @ scaled.T)
    if not keep.any():
        raise DesignError(fixed_at_zero("every restriction"))
    if not keep.all():
        _check_consistent(scaled, null, keep)
    return rows[keep], null[keep]


def _check_consistent(rows: Array, null: Array, keep: Array) -> None:
    """Refuse a redundant restriction whose null value is not the one that the kept ones imply."""
    lengths = np.linalg.norm(rows[keep], axis=1)
    kept_null = null[keep] / lengths
    # Each redundant row as a combination of the kept rows, which are scaled to unit length.
    solution, *_ = np.linalg.lstsq(rows[keep].T / lengths, rows[~keep].T, rcond=None)
    combinations = solution.T

    implied_null = combinations @ kept_null
    tolerance = NEGLIGIBLE_GAP * np.abs(combinations).sum(axis=1) * np.abs(kept_null).max()
    if (np.abs(implied_null - null[~keep]) > tolerance).any():
        raise DesignError(
            "The restrictions contradict one another, or the formula. For example, "
            "interaction = total - buyer_spillover - seller_spillover always holds. "
            "Remove a restriction, or change its value."
        )


def wald_form(
    regression: Regression, rows: Array, null: Array, covariance: Array
) -> tuple[float, int]:
    """Return gap' V^-1 gap on the range of the covariance matrix V, and the rank of V.

    The gap is the estimates less `null`. Raises `DesignError` if V is singular and the gap lies
    outside its range, since no variance then measures the gap.
    """
    sizes = contrast_sizes(regression, rows)
    varies = covariance.diagonal() > (NEGLIGIBLE_ERROR * sizes) ** 2
    root, whitener = square_roots(covariance * varies * varies[:, None])

    estimates = regression.solution.estimate(rows)
    gaps = estimates - null
    whitened = whitener.T @ gaps
    rank = len(whitened)
    outside_range = np.abs(gaps - root @ whitened)
    if rank < len(rows) and (outside_range > gap_tolerance(sizes, estimates)).any():
        raise DesignError(
            f"These {len(rows)} restrictions cannot be tested together: their estimated "
            f"covariance matrix has rank {rank}. There are too few units, or too little "
            "variation among them. Test fewer restrictions at once."
        )
    return float(whitened @ whitened), rank


def fixed_at_zero(name: str) -> str:
    """Return the error for a restriction that puts no weight on any coefficient."""
    return (
        f"There is nothing to test: the formula or the hypothesis itself fixes {name} at zero. "
        "To estimate every effect, use 'C(wb)*C(ws)' as the treatment part."
    )
