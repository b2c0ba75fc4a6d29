"""Standard errors, intervals and tests. Every table and test in the package comes from here.

A *contrast* is a weighted sum of a regression's coefficients, in the basis of its layout. `rows`
holds several, with shape (contrasts, coefficients). An estimator's *answer* is a `Variance`.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from ..covariance.base import Estimator, Variance
from ..covariance.guarded import COMPARISON_ALPHA
from ..covariance.scores import critical_value
from ..errors import DesignError, check_choice
from ..linalg import Array, ratio
from ..regression.solved import Regression
from .doubts import Doubt, design_doubts, doubt_messages, named_doubts
from .large_clusters import large_cluster_reasons
from .round_off import NEGLIGIBLE_ERROR, NEGLIGIBLE_GAP, contrast_sizes, gap_tolerance
from .shared_slopes import shared_slope_reasons
from .short_intervals import short_intervals
from .wald import WaldTest, fixed_at_zero, independent_restrictions, wald_form

_COLUMNS = pd.Index(
    ["estimate", "std_error", "statistic", "p_value", "conf_low", "conf_high", "df"]
)

NO_VARIATION = (
    "the estimated variance is zero, because the units' residuals do not vary in this contrast. "
    "Do not rely on the interval or the test."
)
#: An estimator makes a score for every unit and contrast. It is asked for at most so many at once.
_SCORES_AT_ONCE = 2**22


def two_sided_p_value(statistic: Array | float, df: Array | float) -> Array:
    """Refer statistics to t, or to the normal where `df` is infinite."""
    is_normal = np.isinf(df)
    finite_df = np.where(is_normal, 1.0, df)
    lower_tail = -np.abs(statistic)
    student = special.stdtr(finite_df, lower_tail)
    normal = special.ndtr(lower_tail)
    return 2 * np.where(is_normal, normal, student)


@dataclass(frozen=True, eq=False)
class Estimates:
    """Some contrasts, each estimated and tested alone. Each array has one entry per contrast."""

    estimate: Array
    std_error: Array
    statistic: Array
    #: The degrees of freedom of t; infinite for the normal.
    df: Array
    doubts: list[Doubt]

    @classmethod
    def missing(cls, count: int, doubts: list[Doubt]) -> Estimates:
        """Return NaN for so many contrasts that have no answer."""
        nothing = np.full(count, np.nan)
        return cls(nothing, nothing, nothing, nothing, doubts)

    def scaled(self, factor: float) -> Estimates:
        """Return the contrasts multiplied by a positive factor, which leaves their tests alone."""
        return replace(self, estimate=self.estimate * factor, std_error=self.std_error * factor)

    @property
    def p_value(self) -> Array:
        """The two-sided p-values."""
        return two_sided_p_value(self.statistic, self.df)

    def half_length(self, alpha: float) -> Array:
        """Return half the length of each confidence interval."""
        return critical_value(alpha, self.df) * self.std_error

    def interval(self, alpha: float) -> Array:
        """Return the confidence intervals, with shape (contrasts, 2)."""
        half_length = self.half_length(alpha)
        return np.column_stack([self.estimate - half_length, self.estimate + half_length])

    def frame(self, index: pd.Index, alpha: float) -> pd.DataFrame:
        """Return the package's one table of inference, with a row for each contrast."""
        table = np.column_stack(
            [
                self.estimate,
                self.std_error,
                self.statistic,
                self.p_value,
                self.interval(alpha),
                self.df,
            ]
        )
        # A view is cheaper than a new index, and naming it does not name every table's columns.
        return pd.DataFrame(table, index=index, columns=_COLUMNS.view(), copy=False)


@dataclass(frozen=True, eq=False)
class Inference:
    """A regression under one variance estimator.

    Making one raises `DesignError` if the estimator has no answer for the regression's design.
    """

    regression: Regression
    estimator: Estimator
    #: The user's choice between t and the normal, if they made one.
    use_t: bool | None = None

    def __post_init__(self) -> None:
        check_choice("use_t", self.use_t, (None, True, False))
        self.estimator.check(self.regression)

    @property
    def uses_t(self) -> bool:
        """Whether t and F are the references: the user's choice, or else the estimator's."""
        if self.use_t is None:
            return bool(self.estimator.use_t)
        return bool(self.use_t)

    @cached_property
    def effect_rows(self) -> Array:
        """The contrast of each of the design's effects."""
        return self.regression.layout.cell_rows(self.regression.design.effect_weights)

    @cached_property
    def effects(self) -> Estimates:
        """The design's effects, per pair."""
        return self.estimates(self.effect_rows, self.regression.design.effect_names)

    @cached_property
    def params(self) -> Estimates:
        """The coefficients, as the user's formula codes them."""
        return self.estimates(self.regression.layout.to_params, self.regression.layout.names)

    def any_effect(self) -> WaldTest:
        """Test that all cells have the same mean."""
        rows = self.regression.layout.cell_rows(self.regression.design.equal_means)
        return self.wald(rows, np.zeros(len(rows)))

    def warnings(self) -> list[str]:
        """Return what a fit warns of: the doubts about its design, then about its effects."""
        messages = design_doubts(self.regression, self.estimator)
        return messages + doubt_messages(self.effects.doubts)

    def estimates(self, rows: Array, names: Sequence[str], null: Any = 0.0) -> Estimates:
        """Estimate each contrast with a variance of its own, and test that it equals `null`.

        `names` says what to call each contrast in a doubt.
        """
        answers = self._variances(rows)
        variance = np.array([answer.value for answer in answers], dtype=float)
        std_error = np.sqrt(np.maximum(variance, 0.0))
        estimate = self.regression.solution.estimate(rows)
        df = self._dfs(answers)
        df[np.isnan(variance)] = np.nan
        reasons = [answer.warning for answer in answers]

        # Where a contrast has no variance, clear the round-off, so that 0 / 0 is seen as such.
        sizes = contrast_sizes(self.regression, rows)
        is_exact = std_error <= NEGLIGIBLE_ERROR * sizes
        std_error[is_exact] = 0.0
        estimate[is_exact & (np.abs(estimate) <= NEGLIGIBLE_GAP * sizes)] = 0.0
        gap = estimate - null
        gap[is_exact & (np.abs(gap) <= gap_tolerance(sizes, estimate))] = 0.0
        for k in np.flatnonzero(is_exact).tolist():
            reasons[k] = NO_VARIATION

        for k, reason in self._undefined_ratios(rows).items():
            for values in (estimate, gap, std_error, df):
                values[k] = np.nan
            reasons[k] = reason

        doubts = named_doubts(names, reasons)
        for find_reasons in (shared_slope_reasons, large_cluster_reasons):
            doubts += named_doubts(names, find_reasons(self.regression, rows, std_error, df))
        statistic = ratio(gap, std_error)
        return Estimates(estimate, std_error, statistic, df, self._unless_exact_fit(doubts))

    def wald(self, rows: Array, null: Array) -> WaldTest:
        """Test that all contrasts equal `null`. Redundant ones do not count."""
        rows, null = independent_restrictions(self.regression, rows, null)
        if len(rows) == 1:
            return self._squared_t_test(rows, null)

        answer = self.covariance(rows)
        covariance = np.asarray(answer.value, dtype=float)
        if covariance.shape != (len(rows), len(rows)) or not np.isfinite(covariance).all():
            raise DesignError(
                f"cov_type={self.estimator.name!r} has no covariance matrix for this joint test."
            )
        form, rank = wald_form(self.regression, rows, null, covariance)

        doubts = []
        if answer.warning:
            doubts.append(("the joint test", answer.warning))
        if rank < len(rows):
            singular = f"the covariance matrix is singular, so only {rank} restrictions count."
            doubts.append(("the joint test", singular))
        if rank == 0:  # The form is 0, and its distribution still needs degrees of freedom.
            rank = len(rows)
        return WaldTest.of(form, rank, self.df(answer), answer, self._unless_exact_fit(doubts))

    def covariance(self, rows: Array) -> Variance:
        """Return the covariance matrix with which independent contrasts are tested together.

        For contrasts of the cell means, the matrix gets the first doubt about any one of them.
        """
        if self._involves_slopes(rows).any():
            return self.estimator.covariance(self.regression, rows)
        answer = self.estimator.cell_covariance(self.regression, rows)
        # A user's estimator may return any shape, which `wald` refuses.
        if answer.warning or np.shape(answer.value) != (len(rows), len(rows)):
            return answer
        diagonal = [Variance(value, answer.df) for value in np.diagonal(answer.value)]
        for entry in self._warn_if_short(rows, diagonal):
            if entry.warning:
                return replace(answer, warning=entry.warning)
        return answer

    def df(self, answer: Variance) -> float:
        """Return the degrees of freedom of an answer's reference; infinite for the normal."""
        if answer.df is not None and self.use_t in (None, True):
            return answer.df
        if self.uses_t:
            return self.regression.cluster_df
        return np.inf

    def require_answer(self, estimates: Estimates, rows: Array, names: Sequence[str]) -> None:
        """Refuse to test a contrast that has no standard error."""
        unanswered = np.flatnonzero(np.isnan(estimates.std_error))
        if len(unanswered) == 0:
            return
        first = int(unanswered[0])
        if not rows[first].any():
            raise DesignError(fixed_at_zero(names[first]))
        raise DesignError(
            f"cov_type={self.estimator.name!r} has no variance for {names[first]}. Use "
            "get_robustcov_results('guarded'), which covers every contrast."
        )

    def _squared_t_test(self, row: Array, null: Array) -> WaldTest:
        """Test one restriction with the variance that its t test uses, so that the two agree."""
        alone = self.estimates(row, ["the restriction"], null)
        self.require_answer(alone, row, ["this restriction"])
        return WaldTest(
            statistic=float(alone.statistic[0] ** 2),
            rank=1,
            df=alone.df[0],
            scale=1.0,
            covariance=alone.std_error[None] ** 2,
            doubts=alone.doubts,
        )

    def _variances(self, rows: Array) -> list[Variance]:
        """Ask the estimator for each contrast's variance. A row of zeros gets NaN."""
        regression = self.regression
        answers = [Variance(np.nan)] * len(rows)

        has_slope = self._involves_slopes(rows)
        if has_slope.any():
            slope_answers = self.estimator.variances(regression, rows[has_slope])
            for k, answer in zip(np.flatnonzero(has_slope), slope_answers, strict=True):
                answers[k] = answer

        of_cell_means = np.flatnonzero(rows.any(axis=1) & ~has_slope)
        most_units = max(len(side) for side in regression.design.sides)
        batch_size = max(_SCORES_AT_ONCE // most_units, 1)
        for start in range(0, len(of_cell_means), batch_size):
            batch = of_cell_means[start : start + batch_size]
            cell_answers = self.estimator.cell_variances(regression, rows[batch])
            cell_answers = self._warn_if_short(rows[batch], cell_answers)
            for k, answer in zip(batch, cell_answers, strict=True):
                answers[k] = answer
        return answers

    def _involves_slopes(self, rows: Array) -> Array:
        """Flag the contrasts that put weight on a slope."""
        slope_weights = rows[:, self.regression.layout.is_slope]
        return np.asarray(slope_weights.any(axis=1))

    def _dfs(self, answers: Sequence[Variance]) -> Array:
        return np.array([self.df(answer) for answer in answers], dtype=float)

    def _warn_if_short(self, rows: Array, answers: list[Variance]) -> list[Variance]:
        """Add a warning to each answer that has none and whose interval looks too short."""
        variances = np.maximum([answer.value for answer in answers], 0.0)
        half_lengths = critical_value(COMPARISON_ALPHA, self._dfs(answers)) * np.sqrt(variances)
        reasons = short_intervals(self.regression, self.estimator, rows, half_lengths)
        checked = []
        for answer, reason in zip(answers, reasons, strict=True):
            if reason and not answer.warning:
                checked.append(replace(answer, warning=reason))
            else:
                checked.append(answer)
        return checked

    def _undefined_ratios(self, rows: Array) -> dict[int, str]:
        """Return a reason, by row number, for each contrast that uses a cell with no ratio."""
        solution = self.regression.solution
        if not solution.undefined.any():
            return {}
        uses_undefined = (solution.cell_weights(rows) != 0) & solution.undefined
        uses_undefined = uses_undefined.reshape(len(rows), -1)
        reasons = {}
        for k in np.flatnonzero(uses_undefined.any(axis=1)).tolist():
            cell = solution.design.cell_name(uses_undefined[k].argmax())
            reasons[k] = (
                f"the denominator is zero in the cell {cell}, so there is no ratio. Use a longer "
                "period, or the two metrics apart."
            )
        return reasons

    def _unless_exact_fit(self, doubts: list[Doubt]) -> list[Doubt]:
        """Drop the doubts if every residual is 0. The regression then has one warning for all."""
        if self.regression.ssr > 0 or self.regression.solution.undefined.any():
            return doubts
        return []
