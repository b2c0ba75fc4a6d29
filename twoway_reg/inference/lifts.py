"""Lifts: the effects as shares, from the cells' levels. This package's extension.

With the levels m of `regression.levels`, an effect with the cell weights b has the *log lift*
b' log m, and the *lift* exp(b' log m) - 1. Intervals and tests are those of the log lift.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import pandas as pd

from ..covariance.base import Estimator
from ..covariance.guarded import COMPARISON_ALPHA
from ..errors import DesignError, NoAnswer, UnavailableError
from ..linalg import Array
from ..regression.levels import Rescaled
from ..regression.residuals import rescaled_regression
from ..regression.solved import Regression
from .doubts import RefusedTable, WarnedTable, any_outcome_cancels, design_doubts, doubt_messages
from .estimates import NO_VARIATION, Estimates, Inference
from .large_units import large_unit_doubts


@dataclass(frozen=True, eq=False)
class LogLifts(Inference):
    """The inference of a rescaled regression, whose `effects` are the log lifts."""

    #: The fit's own regression.
    original: Regression = field(kw_only=True)

    @property
    def solution(self) -> Rescaled:
        assert isinstance(self.regression.solution, Rescaled)
        return self.regression.solution

    @cached_property
    def effect_rows(self) -> Array:
        return self.solution.rows_of_log_contrasts(self.regression.design.effect_weights)

    @cached_property
    def effects(self) -> Estimates:
        design = self.regression.design
        return self.log_contrasts(design.effect_weights, design.effect_names)

    def warnings(self) -> list[str]:
        """Return the doubts about the fit's design, and then those about the lifts."""
        messages = design_doubts(self.original, self.estimator)
        return messages + doubt_messages(self.effects.doubts)

    def log_contrasts(self, weights: Array, names: Sequence[str]) -> Estimates:
        """Estimate b' log m for each row b of `weights`, which is indexed (contrast, cell)."""
        rows = self.solution.rows_of_log_contrasts(weights)
        values = self.solution.log_contrasts(weights)
        # The rows give only the variance. This null makes their statistic that of b' log m.
        null = self.solution.estimate(rows) - values
        linearized = self.estimates(rows, names, null)
        values[linearized.statistic == 0] = 0.0  # With no variance, round-off must not be a lift.

        half_lengths = linearized.half_length(COMPARISON_ALPHA)
        doubts = list(linearized.doubts)
        doubts += large_unit_doubts(self.regression, weights, names, half_lengths)
        for name, std_error in zip(names, linearized.std_error, strict=True):
            for reason in self._reasons(std_error):
                doubts.append((name, reason))
        return replace(linearized, estimate=values, doubts=doubts)

    def _reasons(self, std_error: float) -> list[str]:
        """Return the doubts about one log lift that `Inference.estimates` does not give."""
        reasons = []
        if np.isnan(std_error):
            reasons.append(
                f"cov_type={self.estimator.name!r} has no variance for this lift. Use 'guarded'."
            )
        if std_error == 0:
            reasons.append(NO_VARIATION)
        if self._nearly_cancels:
            reasons.append(
                "the outcome has both signs, and in one cell its total is too near zero for a "
                "lift. Use effects() for the change itself."
            )
        return reasons

    @cached_property
    def _nearly_cancels(self) -> bool:
        return any_outcome_cancels(self.solution.original)


def log_lifts(inference: Inference) -> LogLifts | NoAnswer:
    """Return a fit's log lifts under its own estimator, or the reason why it has none."""
    return log_lifts_under(inference.regression, inference.estimator, inference.use_t)


def log_lifts_under(
    regression: Regression, estimator: Estimator, use_t: bool | None = None
) -> LogLifts | NoAnswer:
    """Do as `log_lifts` does, where nothing else is wanted of the regression."""
    rescaled = rescaled_regression(regression)
    if isinstance(rescaled, NoAnswer):
        return rescaled
    try:
        lifts = LogLifts(rescaled, estimator, use_t, original=regression)
        lifts.warnings()  # This computes the variances, so that any refusal comes now.
    except UnavailableError:
        return missing_sums(estimator)
    except DesignError as error:
        return NoAnswer(str(error))
    return lifts


def missing_sums(estimator: Estimator) -> NoAnswer:
    """Return the refusal for an estimator that needs a second pass which was not made."""
    return NoAnswer(
        f"Under cov_type={estimator.name!r} this needs sums that are not kept by a "
        "scorecard or a subgroup on an engine, or by a file that an earlier release saved. Use "
        "cov_type='guarded', or fit this outcome or subgroup alone, from the data."
    )


def lifts_table(
    inference: Inference, alpha: float, lifts: LogLifts | NoAnswer | None = None
) -> WarnedTable:
    """Tabulate a fit's lifts. Pass its `log_lifts` if they are already at hand."""
    index = inference.regression.design.effect_index
    if lifts is None:
        lifts = log_lifts(inference)
    if isinstance(lifts, NoAnswer):
        blank = Estimates.missing(len(index), []).frame(index, alpha)
        return RefusedTable(blank, [lifts.reason])
    table = as_shares(lifts.effects.frame(index, alpha))
    return WarnedTable(table, doubt_messages(lifts.effects.doubts))


def as_shares(logs: pd.DataFrame) -> pd.DataFrame:
    """Turn a table of log lifts into one of lifts. Its tests stay those of the logarithms."""
    shares = {}
    # An interval may have no upper end. On some processors, NumPy 1.24 also warns of a NaN here.
    with np.errstate(over="ignore", invalid="ignore"):
        for column in ("estimate", "conf_low", "conf_high"):
            shares[column] = np.expm1(logs[column].to_numpy())
        if "std_error" in logs:
            shares["std_error"] = np.exp(logs["estimate"].to_numpy()) * logs["std_error"].to_numpy()
    return logs.assign(**shares)
