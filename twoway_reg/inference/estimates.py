"""Standard errors, intervals and tests. Every table and test in the package comes from here."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from ..covariance.base import Estimator, Variance
from ..covariance.guarded import LEVEL
from ..covariance.scores import critical_value
from ..errors import DesignError, check_choice
from ..linalg import Array, independent, quadratic_forms, ratio, square_roots
from ..regression.solved import Regression
from .doubts import Doubt, design_doubts, doubt_messages, short_intervals

_COLUMNS = pd.Index(
    ["estimate", "std_error", "statistic", "p_value", "conf_low", "conf_high", "df"]
)

NO_VARIATION = (
    "the estimated variance is zero, because the units' residuals do not vary in this contrast. "
    "Do not rely on the interval or the test."
)
#: Beside the size that a contrast could have: a standard error that is 0, and an estimate that is.
_NO_ERROR, _NO_GAP = 1e-13, 1e-9
_LAST_DIGITS = 1e-14
#: Floats of scores that are made at once.
_AT_ONCE = 2**22


@dataclass(frozen=True, eq=False)
class Estimates:
    """Contrasts taken one at a time."""

    estimate: Array
    std_error: Array
    statistic: Array
    df: Array
    doubts: list[Doubt]

    @classmethod
    def missing(cls, count: int, doubts: list[Doubt]) -> Estimates:
        """Contrasts that have no answer."""
        nothing = np.full(count, np.nan)
        return cls(nothing, nothing, nothing, nothing, doubts)

    def scaled(self, factor: float) -> Estimates:
        """The same on another scale."""
        return replace(self, estimate=self.estimate * factor, std_error=self.std_error * factor)

    @property
    def p_value(self) -> Array:
        normal, tail = np.isinf(self.df), -np.abs(self.statistic)
        student = special.stdtr(np.where(normal, 1.0, self.df), tail)
        return 2 * np.where(normal, special.ndtr(tail), student)

    def half_length(self, alpha: float) -> Array:
        """Half the length of each interval."""
        return critical_value(alpha, self.df) * self.std_error

    def interval(self, alpha: float) -> Array:
        return self.estimate[:, None] + self.half_length(alpha)[:, None] * [-1, 1]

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

    @classmethod
    def of(
        cls, form: float, rank: int, df: float, answer: Variance, doubts: list[Doubt]
    ) -> WaldTest:
        """Refer a quadratic form to chi-squared, to F or, with the answer's own df, Hotelling's."""
        scale = 1.0
        if np.isfinite(df):
            scale = 1 / rank
            if answer.df is not None:
                scale, df = (df - rank + 1) / (df * rank), df - rank + 1
        return cls(form * scale, rank, df, scale, answer.value, doubts)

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
    estimator: Estimator
    #: The user's choice of reference, if they made one.
    use_t: bool | None = None

    def __post_init__(self) -> None:
        check_choice("use_t", self.use_t, (None, True, False))
        self.estimator.check(self.regression)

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

    def warnings(self) -> list[str]:
        """All that a fit warns of."""
        return [
            *design_doubts(self.regression, self.estimator),
            *doubt_messages(self.effects.doubts),
        ]

    def estimates(self, rows: Array, names: Sequence[str], null: Any = 0.0) -> Estimates:
        """Estimate each row with its own variance, and test that it equals `null`."""
        answers, size = self._variances(rows), self._size(rows)
        variance = np.array([answer.value for answer in answers], dtype=float)
        std_error = np.sqrt(np.maximum(variance, 0.0))
        flat = std_error <= _NO_ERROR * size
        std_error[flat] = 0.0
        estimate = self.regression.solution.estimate(rows)
        estimate[flat & (np.abs(estimate) <= _NO_GAP * size)] = 0.0
        gap = estimate - null
        gap[flat & (np.abs(gap) <= _NO_GAP * size + _LAST_DIGITS * np.abs(estimate))] = 0.0
        df = np.array([self.df(answer) for answer in answers], dtype=float)
        df[np.isnan(variance)] = np.nan
        reasons = [answer.warning for answer in answers]
        for k in np.flatnonzero(flat).tolist():
            reasons[k] = NO_VARIATION
        for k, reason in self._undefined(rows).items():
            estimate[k] = gap[k] = std_error[k] = df[k] = np.nan
            reasons[k] = reason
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

        answer = self.covariance(rows)
        form, rank = self._quadratic_form(rows, null, np.asarray(answer.value, dtype=float))
        doubts = [("the joint test", answer.warning)] if answer.warning else []
        if rank < len(rows):
            singular = f"the covariance matrix is singular, so only {rank} restrictions count."
            doubts.append(("the joint test", singular))
        doubts = self._unless_exact(doubts)
        return WaldTest.of(form, rank or len(rows), self.df(answer), answer, doubts)

    def covariance(self, rows: Array) -> Variance:
        """The covariance matrix with which two or more independent rows are tested together."""
        if rows[:, self.regression.layout.is_slope].any():
            return self.estimator.covariance(self.regression, rows)
        answer = self.estimator.cell_covariance(self.regression, rows)
        if answer.warning or np.shape(answer.value) != (len(rows),) * 2:
            return answer
        each = [Variance(value, answer.df) for value in np.diagonal(answer.value)]
        reasons = [own.warning for own in self._doubted(rows, each) if own.warning]
        return replace(answer, warning=reasons[0]) if reasons else answer

    def df(self, answer: Variance) -> float:
        """The degrees of freedom of an answer's reference; infinite for the normal."""
        if answer.df is not None and self.use_t in (None, True):
            return answer.df
        return self.regression.cluster_df if self.uses_t else np.inf

    def require_answer(self, estimates: Estimates, rows: Array, names: Sequence[str]) -> None:
        """Refuse to test a contrast that has no standard error."""
        for k in np.flatnonzero(np.isnan(estimates.std_error)).tolist():
            if not rows[k].any():
                raise DesignError(_fixed_at_zero(names[k]))
            raise DesignError(
                f"cov_type={self.estimator.name!r} has no variance for {names[k]}. Use "
                "get_robustcov_results('guarded'), which covers every contrast."
            )

    def _variances(self, rows: Array) -> list[Variance]:
        """Contrasts of cell means have their own variances, and the rest use the matrix."""
        regression, answers = self.regression, [Variance(np.nan)] * len(rows)
        with_slope = rows[:, regression.layout.is_slope].any(axis=1)
        if with_slope.any():
            found = self.estimator.variances(regression, rows[with_slope])
            for k, answer in zip(np.flatnonzero(with_slope), found, strict=True):
                answers[k] = answer
        of_cells = np.flatnonzero(rows.any(axis=1) & ~with_slope)
        step = max(_AT_ONCE // max(map(len, regression.design.sides)), 1)
        for start in range(0, len(of_cells), step):
            some = of_cells[start : start + step]
            found = self.estimator.cell_variances(regression, rows[some])
            for k, answer in zip(some, self._doubted(rows[some], found), strict=True):
                answers[k] = answer
        return answers

    def _doubted(self, rows: Array, answers: list[Variance]) -> list[Variance]:
        variances = np.maximum([answer.value for answer in answers], 0.0)
        dfs = np.array([self.df(answer) for answer in answers], dtype=float)
        half_lengths = critical_value(LEVEL, dfs) * np.sqrt(variances)
        reasons = short_intervals(self.regression, self.estimator, rows, half_lengths)
        return [
            answer if answer.warning or not reason else replace(answer, warning=reason)
            for answer, reason in zip(answers, reasons, strict=True)
        ]

    def _undefined(self, rows: Array) -> dict[int, str]:
        """The rows that use a cell with no estimate, each with the reason."""
        fit = self.regression.solution
        if not fit.undefined.any():
            return {}
        used = ((fit.cell_weights(rows) != 0) & fit.undefined).reshape(len(rows), -1)
        return {
            k: f"the denominator is zero in the cell {fit.design.cell_name(used[k].argmax())}, "
            "so there is no ratio. Use a longer period, or the two metrics apart."
            for k in np.flatnonzero(used.any(axis=1)).tolist()
        }

    def _size(self, rows: Array) -> Array:
        """How large each row's contrast could be, given the outcome's spread."""
        fit = self.regression.solution
        return np.sqrt(max(fit.total_squares, 0.0) * quadratic_forms(rows, fit.bread))

    def _unless_exact(self, doubts: list[Doubt]) -> list[Doubt]:
        """An exact fit has its own warning, which says it all."""
        return doubts if self.regression.ssr > 0 or self.regression.solution.undefined.any() else []

    def _independent(self, rows: Array, null: Array) -> tuple[Array, Array]:
        """Leave out the restrictions that follow from the others."""
        is_slope = self.regression.layout.is_slope
        scaled = rows * np.where(is_slope, np.sqrt(self.regression.solution.bread.diagonal()), 1.0)
        scaled /= np.where(is_slope, 1.0, np.sqrt(self.regression.nobs))
        keep = independent(scaled @ scaled.T)
        if not keep.any():
            raise DesignError(_fixed_at_zero("every restriction"))
        if not keep.all():
            lengths = np.linalg.norm(scaled[keep], axis=1)
            mix = np.linalg.lstsq(scaled[keep].T / lengths, scaled[~keep].T, rcond=None)[0].T
            values = null[keep] / lengths
            slack = _NO_GAP * np.abs(mix).sum(axis=1) * np.abs(values).max()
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
        varies = covariance.diagonal() > (_NO_ERROR * size) ** 2
        root, whitener = square_roots(covariance * varies * varies[:, None])
        estimate = self.regression.solution.estimate(rows)
        white = whitener.T @ (estimate - null)
        outside = np.abs(estimate - null - root @ white)
        slack = _NO_GAP * size + _LAST_DIGITS * np.abs(estimate)
        if len(white) < len(rows) and (outside > slack).any():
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
