"""The effects on other scales: relative to the control mean, or per buyer, seller or market."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ..covariance import Optimized
from ..covariance.guarded import COMPARISON_ALPHA
from ..errors import check_choice
from ..regression.solved import Regression
from .doubts import CLEAR_OF_ZERO, WarnedTable, doubt_messages, has_a_giant
from .estimates import Estimates, Inference

#: The delta method is strained if half of an interval is this share of 1 + the relative effect.
_LONG_INTERVAL = 0.5
_TOO_SKEWED = (
    "one buyer or seller has much of a cell's total, so the relative effect is too skewed for a "
    "symmetric interval, and this one covers too rarely. Use lifts(), which allows for this."
)


@dataclass(frozen=True)
class Scale:
    """The arguments ``relative`` and ``per`` of `TwoSidedOLSResults.effects`, checked."""

    relative: bool = False
    per: str = "pair"

    def __post_init__(self) -> None:
        check_choice("value of relative=", self.relative, (True, False))
        check_choice("value of per=", self.per, ("pair", "buyer", "seller", "market"))

    def table(self, inference: Inference, alpha: float) -> WarnedTable:
        """Tabulate the effects on this scale."""
        effects = self.effects(inference)
        table = effects.frame(inference.regression.design.effect_index, alpha)
        return WarnedTable(table, doubt_messages(effects.doubts))

    def effects(self, inference: Inference) -> Estimates:
        """Return the effects on this scale.

        `per` does not change a relative effect or a ratio of means, since it cancels in both.
        """
        if self.relative:
            return relative_effects(inference)
        regression = inference.regression
        if self.per == "pair" or regression.is_ratio:
            return inference.effects
        return inference.effects.scaled(pairs_per(regression, self.per))


def pairs_per(regression: Regression, unit: str) -> float:
    """Return the number of pairs for each "buyer", each "seller" or the "market"."""
    design = regression.design
    counts = {"buyer": len(design.buyers), "seller": len(design.sellers), "market": 1}
    return regression.nobs / counts[unit]


def cell_means(inference: Inference) -> Estimates:
    """Estimate each cell's mean, adjusted for any covariates."""
    design = inference.regression.design
    cells = len(design.cells)
    rows = inference.regression.layout.cell_rows(np.eye(cells))
    names = [design.cell_name(cell) for cell in range(cells)]
    return inference.estimates(rows, names)


def relative_effects(inference: Inference) -> Estimates:
    """Estimate each effect over the absolute value of the control cell's mean.

    With t the effect, m the control mean and r = t / |m|, the delta method gives r the variance of
    the contrast t / |m| - r m / m, in which r and the divisors are held fixed.
    """
    regression = inference.regression
    names = regression.design.effect_names
    control_weights = np.eye(len(regression.design.cells))[-1:]
    control_row = regression.layout.cell_rows(control_weights)
    control = _control_inference(inference).estimates(control_row, ["the control mean"])
    mean = float(control.estimate[0])
    std_error = float(control.std_error[0])
    if np.isnan(mean):
        return Estimates.missing(len(names), control.doubts)

    doubts = []
    if abs(mean) <= CLEAR_OF_ZERO * std_error:
        reason = (
            f"the control mean, {mean:.3g}, is too near zero for the delta method: its standard "
            f"error is {std_error:.3g}. Report the absolute effects."
        )
        doubts.append(("the relative effects", reason))
    if mean == 0:
        return Estimates.missing(len(names), doubts)

    relative = inference.effects.estimate / abs(mean)
    through_effect = inference.effect_rows / abs(mean)
    through_control = np.nan_to_num(relative)[:, None] * control_row / mean
    # Each of these contrasts is estimated as zero, so this null makes its statistic r / std_error.
    linearized = inference.estimates(through_effect - through_control, names, null=-relative)
    doubts += linearized.doubts
    is_long = linearized.half_length(COMPARISON_ALPHA) > _LONG_INTERVAL * np.abs(1 + relative)
    if is_long.any() and not regression.is_ratio and has_a_giant(regression.solution):
        doubts += [(names[k], _TOO_SKEWED) for k in np.flatnonzero(is_long)]
    return replace(linearized, estimate=relative, doubts=doubts)


def _control_inference(inference: Inference) -> Inference:
    """Return the inference that judges whether the control mean is too near zero.

    It is ``optimized`` under every ``cov_type``, so that they all agree, unless the design has a
    group of one cluster, which rules that estimator out.
    """
    if inference.regression.design.has_lone_clusters:
        return inference
    return Inference(inference.regression, Optimized())
