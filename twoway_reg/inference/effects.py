"""The effects on other scales: relative to the control mean, or per buyer, seller or market."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ..covariance import Optimized
from ..errors import check_choice
from .doubts import CLEAR_OF_ZERO
from .estimates import Estimates, Inference


@dataclass(frozen=True)
class Scale:
    """See `TwoSidedOLSResults.effects`."""

    relative: bool = False
    per: str = "pair"

    def __post_init__(self) -> None:
        check_choice("value of relative=", self.relative, (True, False))
        check_choice("value of per=", self.per, ("pair", "buyer", "seller", "market"))

    def effects(self, inference: Inference) -> Estimates:
        """A share of the control mean is the same per anything, and so is a ratio of means."""
        if self.relative:
            return relative_effects(inference)
        regression, (buyers, sellers) = inference.regression, inference.regression.design.sides
        if self.per == "pair" or regression.is_ratio:
            return inference.effects
        units = {"buyer": len(buyers), "seller": len(sellers), "market": 1}
        return inference.effects.scaled(regression.nobs / units[self.per])


def cell_means(inference: Inference) -> Estimates:
    """The adjusted mean of each cell."""
    design = inference.regression.design
    rows = inference.regression.layout.cell_rows(np.eye(len(design.cells)))
    return inference.estimates(rows, [design.cell_name(cell) for cell in range(len(rows))])


def relative_effects(inference: Inference) -> Estimates:
    """The effects over the absolute value of the control cell's mean, by the delta method."""
    regression, names = inference.regression, inference.regression.design.effect_names
    row = regression.layout.cell_rows(np.eye(len(regression.design.cells))[-1:])
    # One yardstick for every cov_type, except where the design rules it out.
    lone = regression.design.has_lone_clusters
    yardstick = inference if lone else Inference(regression, Optimized())
    control = yardstick.estimates(row, ["the control mean"])
    mean, error = float(control.estimate[0]), float(control.std_error[0])
    if np.isnan(mean):
        return Estimates.missing(len(names), control.doubts)
    doubts = []
    if abs(mean) <= CLEAR_OF_ZERO * error:
        reason = (
            f"the control mean, {mean:.3g}, is too near zero for the delta method: its standard "
            f"error is {error:.3g}. Report the absolute effects."
        )
        doubts.append(("the relative effects", reason))
    if mean == 0:
        return Estimates.missing(len(names), doubts)
    shares = inference.effects.estimate / abs(mean)
    rows = inference.effect_rows / abs(mean) - np.nan_to_num(shares)[:, None] * row / mean
    # Each row's own estimate is zero, so this null makes its statistic share / std_error.
    found = inference.estimates(rows, names, -shares)
    return replace(found, estimate=shares, doubts=doubts + found.doubts)
