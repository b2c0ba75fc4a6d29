"""Standard errors, intervals and tests. Every table and test in the package comes from here."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from .covariance import Refined
from .covariance.base import Contrast, Variance, VarianceEstimator
from .errors import DesignError, check_choice, check_fraction
from .linalg import Array, independent, quadratic_forms, ratio, square_roots
from .regression import Regression

_COLUMNS = pd.Index(
    ["estimate", "std_error", "statistic", "p_value", "conf_low", "conf_high", "df"]
)

NO_VARIATION = (
    "the estimated variance is zero, because the units' residuals do not vary in this contrast. "
    "Do not rely on the interval or the test."
)
_UNITS_PER_PARAMETER = 8

#: What is doubted, and why.
Doubt = tuple[str, str]


def worded(doubts: Iterable[Doubt]) -> list[str]:
    """One message for each reason, naming everything to which it applies."""
    names: dict[str, dict[str, None]] = {}
    for name, reason in doubts:
        names.setdefault(reason, {})[name] = None
    return [
        f"For {', '.join(list(of)[:6])}{' and others' if len(of) > 6 else ''}: {reason}"
        for reason, of in names.items()
    ]


def critical_value(alpha: float, df: Any) -> Array:
    """The two-sided critical value of t, or of the normal where `df` is infinite."""
    check_fraction("alpha", alpha)
    normal = np.isinf(df)
    student = special.stdtrit(np.where(normal, 1.0, df), alpha / 2)
    return -np.where(normal, special.ndtri(alpha / 2), student)


@dataclass(frozen=True, eq=False)
class Estimates:
    """Contrasts taken one at a time."""

    estimate: Array
    std_error: Array
    statistic: Array
    df: Array
    doubts: list[Doubt]

    @property
    def p_value(self) -> Array:
        normal, tail = np.isinf(self.df), -np.abs(self.statistic)
        student = special.stdtr(np.where(normal, 1.0, self.df), tail)
        return 2 * np.where(normal, special.ndtr(tail), student)

    def margin(self, alpha: float) -> Array:
        """Half the length of each interval."""
        return critical_value(alpha, self.df) * self.std_error

    def interval(self, alpha: float) -> Array:
        return self.estimate[:, None] + self.margin(alpha)[:, None] * [-1, 1]

    def frame(self, index: pd.Index, alpha: float) -> pd.DataFrame:
        """The package's one table of inference."""
        values = [self.estimate, self.std_error, self.statistic, self.p_value]
        table = np.column_stack([*values, self.interval(alpha), self.df])
        return pd.DataFrame(table, index=index, columns=_COLUMNS.view(), copy=False)


@dataclass(frozen=True, eq=False)
class WaldTest:
    """A joint test: chi-squared with `rank` degrees of freedom if `df` is infinite, else F."""

    statistic: float
    rank: int
    df: float
    #: What the Wald quadratic form was multiplied by to give the statistic.
    scale: float
    covariance: Array
    doubts: list[Doubt]

    @property
    def p_value(self) -> float:
        if np.isinf(self.df):
            return float(special.chdtrc(self.rank, self.statistic))
        return float(special.fdtrc(self.rank, self.df, self.statistic))

    def radius(self, alpha: float) -> float:
        """The square root of the quadratic form on the edge of the confidence region."""
        if np.isinf(self.df):
            return float(np.sqrt(special.chdtri(self.rank, alpha)))
        return float(np.sqrt(special.fdtri(self.rank, self.df, 1 - alpha) / self.scale))


@dataclass(frozen=True, eq=False)
class Inference:
    """A regression under one estimator. Rows refer to the coefficients of the layout's basis."""

    regression: Regression
    estimator: VarianceEstimator
    #: The user's choice of reference, if they made one.
    use_t: bool | None = None

    def __post_init__(self) -> None:
        check_choice("use_t", self.use_t, (None, True, False))
        self.estimator._check(self.regression)

    @property
    def uses_t(self) -> bool:
        return bool(self.estimator.use_t if self.use_t is None else self.use_t)

    @cached_property
    def effect_rows(self) -> Array:
        return self.regression.layout.cell_rows(self.regression.design.effect_weights)

    @cached_property
    def effects(self) -> Estimates:
        return self.estimates(self.effect_rows, self.regression.design.effect_names)

    @cached_property
    def params(self) -> Estimates:
        return self.estimates(self.regression.layout.to_params, self.regression.layout.names)

    def any_effect(self) -> WaldTest:
        """Test that all cells have the same mean."""
        rows = self.regression.layout.cell_rows(self.regression.design.equal_means)
        return self.wald(rows, np.zeros(len(rows)))

    def estimates(self, rows: Array, names: Sequence[str], null: Any = 0.0) -> Estimates:
        """Estimate each row with its own variance, and test that it equals `null`."""
        answers = self._variances(rows)
        variance = np.array([answer.value for answer in answers], dtype=float)
        size = self._size(rows)
        std_error = np.sqrt(np.maximum(variance, 0.0))
        flat = std_error <= 1e-13 * size
        std_error[flat] = 0.0
        estimate = self.regression.fit.estimate(rows)
        estimate[flat & (np.abs(estimate) <= 1e-9 * size)] = 0.0
        gap = estimate - null
        gap[flat & (np.abs(gap) <= 1e-9 * size + 1e-14 * np.abs(estimate))] = 0.0
        df = np.array([self._df(answer.df) for answer in answers], dtype=float)
        df[np.isnan(variance)] = np.nan
        reasons = [
            NO_VARIATION if zero else answer.warning
            for answer, zero in zip(answers, flat, strict=True)
        ]
        doubts = [(name, why) for name, why in zip(names, reasons, strict=True) if why]
        return Estimates(estimate, std_error, ratio(gap, std_error), df, self._unless_exact(doubts))

    def wald(self, rows: Array, null: Array) -> WaldTest:
        """Test that all rows equal `null`. Redundant rows do not count."""
        rows, null = self._independent(rows, null)
        if len(rows) == 1:
            one = self.estimates(rows, ["the restriction"], null)
            self.require_answer(one, rows, ["this restriction"])
            covariance = one.std_error[None] ** 2
            return WaldTest(float(one.statistic[0] ** 2), 1, one.df[0], 1.0, covariance, one.doubts)

        if rows[:, self.regression.layout.is_slope].any():
            answer = self.estimator._covariance(self.regression, rows)
        else:
            answer = self.estimator.joint([Contrast(self.regression, row) for row in rows])
        form, rank = self._quadratic_form(rows, null, np.asarray(answer.value, dtype=float))
        doubts = [("the joint test", answer.warning)] if answer.warning else []
        if rank < len(rows):
            singular = f"the covariance matrix is singular, so only {rank} restrictions count."
            doubts.append(("the joint test", singular))
        rank = rank or len(rows)
        df, scale = self._df(answer.df), 1.0
        if np.isfinite(df):
            scale = 1 / rank
            if answer.df is not None:  # Hotelling's T-squared
                scale, df = (df - rank + 1) / (df * rank), df - rank + 1
        return WaldTest(form * scale, rank, df, scale, answer.value, self._unless_exact(doubts))

    def require_answer(self, estimates: Estimates, rows: Array, names: Sequence[str]) -> None:
        """Refuse to test a contrast that has no standard error."""
        for k in np.flatnonzero(np.isnan(estimates.std_error)).tolist():
            if not rows[k].any():
                raise DesignError(_fixed_at_zero(names[k]))
            raise DesignError(
                f"cov_type={self.estimator.name!r} has no variance for {names[k]}. Use "
                "get_robustcov_results('refined') or ('optimized'), which cover every contrast."
            )

    def small_arms(self) -> list[str]:
        """Warn of the arm with the fewest units per fitted parameter, if it has too few."""
        if isinstance(self.estimator, Refined):
            return []
        per_parameter, margin, arm = min(
            (
                (size / fitted, margin, arm)
                for margin in self.regression.margins
                for arm, (size, fitted) in enumerate(
                    zip(margin.side.sizes, margin.fitted_parameters, strict=True)
                )
            ),
            key=lambda entry: entry[0],
        )
        if per_parameter > _UNITS_PER_PARAMETER - 1e-6:
            return []
        return [
            f"The arm {margin.side.arm_name(arm)} has {margin.side.sizes[arm]:,} "
            f"{margin.side.name}s, only {np.floor(10 * per_parameter + 1e-6) / 10:g} per fitted "
            f"parameter. Below {_UNITS_PER_PARAMETER}, {self.estimator.name!r} intervals tend to "
            "be too short. cov_type='refined' allows for this."
        ]

    def _variances(self, rows: Array) -> list[Variance]:
        """Contrasts of cell means go to the estimator one by one; the rest use its matrix."""
        with_slope: Any = rows[:, self.regression.layout.is_slope].any(axis=1)
        from_matrix = iter(
            self.estimator._variances(self.regression, rows[with_slope]) if with_slope.any() else ()
        )
        return [
            next(from_matrix) if slope else self._variance(row)
            for row, slope in zip(rows, with_slope, strict=True)
        ]

    def _variance(self, row: Array) -> Variance:
        if not row.any():
            return Variance(np.nan)
        answer = self.estimator.variance(Contrast(self.regression, row))
        answer = answer if isinstance(answer, Variance) else Variance(answer)
        if answer.value is None or np.ndim(answer.value) or answer.value < 0:
            raise DesignError(
                f"The estimator {self.estimator.name} returned {answer.value!r}. A variance must "
                "be one number, at least 0, or NaN for no answer."
            )
        return answer

    def _df(self, df: float | None) -> float:
        if df is not None and self.use_t in (None, True):
            return df
        return self.regression.cluster_df if self.uses_t else np.inf

    def _size(self, rows: Array) -> Array:
        """How large each row's contrast could be, given the outcome's spread."""
        fit = self.regression.fit
        return np.sqrt(max(fit.total_squares, 0.0) * quadratic_forms(rows, fit.bread))

    def _unless_exact(self, doubts: list[Doubt]) -> list[Doubt]:
        """An exact fit has its own warning, which says it all."""
        return doubts if self.regression.ssr > 0 else []

    def _independent(self, rows: Array, null: Array) -> tuple[Array, Array]:
        """Leave out the restrictions that follow from the others."""
        is_slope = self.regression.layout.is_slope
        scaled = rows * np.where(is_slope, np.sqrt(self.regression.fit.bread.diagonal()), 1.0)
        scaled /= np.where(is_slope, 1.0, np.sqrt(self.regression.nobs))
        keep = independent(scaled @ scaled.T)
        if not keep.any():
            raise DesignError(_fixed_at_zero("every restriction"))
        if not keep.all():
            lengths = np.linalg.norm(scaled[keep], axis=1)
            mix = np.linalg.lstsq(scaled[keep].T / lengths, scaled[~keep].T, rcond=None)[0].T
            values = null[keep] / lengths
            slack = 1e-9 * np.abs(mix).sum(axis=1) * np.abs(values).max()
            if (np.abs(mix @ values - null[~keep]) > slack).any():
                raise DesignError(
                    "The restrictions contradict one another, or the formula. For example, "
                    "interaction = total - buyer_spillover - seller_spillover always holds. "
                    "Remove a restriction, or change its value."
                )
        return rows[keep], null[keep]

    def _quadratic_form(self, rows: Array, null: Array, covariance: Array) -> tuple[float, int]:
        """The Wald quadratic form on the range of the covariance matrix, and that range's rank."""
        if covariance.shape != (len(rows),) * 2 or not np.isfinite(covariance).all():
            raise DesignError(
                f"cov_type={self.estimator.name!r} has no covariance matrix for this joint test."
            )
        size = self._size(rows)
        varies = covariance.diagonal() > (1e-13 * size) ** 2
        root, whitener = square_roots(covariance * varies * varies[:, None])
        estimate = self.regression.fit.estimate(rows)
        white = whitener.T @ (estimate - null)
        outside = np.abs(estimate - null - root @ white)
        if len(white) < len(rows) and (outside > 1e-9 * size + 1e-14 * np.abs(estimate)).any():
            raise DesignError(
                f"These {len(rows)} restrictions cannot be tested together: their estimated "
                f"covariance matrix has rank {len(white)}. There are too few units, or too little "
                "variation among them. Test fewer restrictions at once."
            )
        return float(white @ white), len(white)


def _fixed_at_zero(name: str) -> str:
    return (
        f"There is nothing to test: the formula or the hypothesis itself fixes {name} at zero. "
        "To estimate every effect, use 'C(wb)*C(ws)' as the treatment part."
    )
