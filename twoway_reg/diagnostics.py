"""Tables derived from a fit: relative effects, balance, and views of the variance."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pandas as pd

from .covariance import ESTIMATORS, Optimized, Refined
from .covariance.base import Contrast
from .errors import DesignError
from .inference import NO_VARIATION, Doubt, Estimates, Inference
from .layout import Layout, Regressor
from .reduction import Reduction
from .regression import LeastSquares, Regression
from .sums import Sums

#: The delta method needs the control mean to be this many standard errors from zero.
_CLEAR_OF_ZERO = 4


def relative_effects(inference: Inference) -> Estimates:
    """The effects over the control cell's mean, by the delta method."""
    regression, names = inference.regression, inference.regression.design.effect_names
    row = regression.layout.cell_rows(np.eye(len(regression.design.cells))[-1:])
    control = Inference(regression, Optimized()).estimates(row, ["the control mean"])
    mean, error = float(control.estimate[0]), float(control.std_error[0])
    doubts = []
    if abs(mean) <= _CLEAR_OF_ZERO * error:
        reason = (
            f"the control mean, {mean:.3g}, is too near zero for the delta method: its standard "
            f"error is {error:.3g}. Report the absolute effects."
        )
        doubts.append(("the relative effects", reason))
    if mean == 0:
        undefined = np.full(len(names), np.nan)
        return Estimates(undefined, undefined, undefined, undefined, doubts)
    shares = inference.effects.estimate / mean
    rows = (inference.effect_rows - shares[:, None] * row) / mean
    # Each row's own estimate is zero, so this null makes its statistic share / std_error.
    found = inference.estimates(rows, names, -shares)
    return replace(found, estimate=shares, doubts=doubts + found.doubts)


def balance(
    inference: Inference, reduction: Reduction, alpha: float
) -> tuple[pd.DataFrame, list[Doubt]]:
    """The four contrasts of each covariate, as if it were the outcome."""
    design, columns = inference.regression.design, reduction.columns
    if len(columns) == 2:
        raise DesignError("The formula has no covariates to check. Add them, as in '... + x'.")
    layout = Layout([Regressor("", "", 0, row) for row in np.eye(len(design.cells))])
    tables, doubts = {}, []
    for k, column in enumerate(columns[1:-1], start=1):
        moments = inference.regression.fit.moments.take([0, k])
        fit = LeastSquares(design, layout, ["Intercept", column.name], moments, 0.0)
        found = replace(inference, regression=Regression(fit, _about_cell_means(fit))).effects
        tables[column.name] = found.frame(design.effect_index, alpha)
        # A buyer's covariate cannot differ between seller arms, and that is no cause for doubt.
        varies = dict(zip(design.effect_names, found.std_error != 0, strict=True))
        doubts += [
            (f"{name} of {column.name}", reason)
            for name, reason in found.doubts
            if varies[name] and reason != NO_VARIATION
        ]
    return pd.concat(tables, names=["covariate"]), doubts


def compare_variances(inference: Inference) -> tuple[pd.DataFrame, list[Doubt]]:
    """The effects' standard errors under every estimator that applies."""
    found = {other.estimator.name: other.effects for other in _alternatives(inference)}
    doubts = [doubt for effects in found.values() for doubt in effects.doubts]
    errors = {name: effects.std_error for name, effects in found.items()}
    return pd.DataFrame(errors, index=inference.regression.design.effect_index), doubts


def variance_components(inference: Inference) -> pd.DataFrame:
    """The three parts of each effect's refined variance."""
    regression, refined = inference.regression, Refined()
    if not (regression.complete and regression.layout.saturated):
        raise DesignError(
            "variance_components splits the refined variance, which needs every buyer-seller pair "
            "and a mean for every cell, as in 'C(wb)*C(ws)'."
        )
    rows = Inference(regression, refined).effect_rows
    parts = np.array([refined.components(Contrast(regression, row)) for row in rows])
    columns = ["buyers", "sellers", "pair_noise"]
    return pd.DataFrame(parts, index=regression.design.effect_index, columns=columns)


def refined_savings(inference: Inference, alpha: float) -> dict[str, float]:
    """The effects whose interval ``refined`` would shorten by at least 15%, and by how much."""
    try:
        refined = Inference(inference.regression, Refined()).effects.margin(alpha)
    except DesignError:
        return {}
    lengths = zip(refined, inference.effects.margin(alpha), strict=True)
    return {
        name: float(1 - new / old)
        for name, (new, old) in zip(inference.regression.design.effect_names, lengths, strict=True)
        if 0 < new <= 0.85 * old
    }


def _alternatives(inference: Inference) -> Iterator[Inference]:
    for cls in ESTIMATORS.values():
        with contextlib.suppress(DesignError):
            yield Inference(inference.regression, cls())
    yield inference  # Last, so that its own cov_kwds stand under its name.


def _about_cell_means(fit: LeastSquares) -> Sums:
    """The residual sums of a saturated regression without covariates, from its moments alone."""
    moments, design = fit.moments, fit.design
    totals = moments.products[:, :, 0, 1]
    means = totals / moments.counts
    by_buyer = moments.by_buyer[1] - moments.by_buyer[0] * means[design.buyers.arm_of].T
    by_seller = moments.by_seller[1] - moments.by_seller[0] * means[:, design.sellers.arm_of]
    squares = np.maximum(moments.products[:, :, 1, 1] - totals * means, 0.0)
    return Sums(squares[:, :, None, None], by_buyer[None], by_seller[None])
