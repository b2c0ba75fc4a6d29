"""Tables derived from a fit: balance, and views of the variance."""

from __future__ import annotations

import contextlib
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from ..covariance import ESTIMATORS, Guarded, Refined
from ..covariance.refined import components, refined_inputs
from ..errors import DesignError
from ..linalg import independent
from ..pairs.sums import Pairs
from ..regression.regressors import Layout
from ..regression.solution import LeastSquares
from ..regression.solved import Regression
from .doubts import WarnedTable, doubt_messages
from .estimates import NO_VARIATION, Inference

#: The summary mentions an interval that would be at most this share of its length.
_MUCH_SHORTER = 0.85


def balance(inference: Inference, pairs: Pairs | None, alpha: float) -> WarnedTable:
    """The four contrasts of each covariate, as if it were the outcome."""
    regression, design = inference.regression, inference.regression.design
    if regression.solution.width == 1:
        raise DesignError("The formula has no covariates to check. Add them, as in '... + x'.")
    tables, doubts = {}, []
    for k in range(1, regression.solution.width):
        alone = _as_outcome(regression, pairs, k)
        found = replace(inference, regression=alone).effects
        tables[alone.solution.name] = found.frame(design.effect_index, alpha)
        # A buyer's covariate cannot differ between seller arms, and that is no cause for doubt.
        varies = dict(zip(design.effect_names, found.std_error != 0, strict=True))
        doubts += [
            (f"{name} of {alone.solution.name}", reason)
            for name, reason in found.doubts
            if varies[name] and reason != NO_VARIATION
        ]
    return WarnedTable(pd.concat(tables, names=["covariate"]), doubt_messages(doubts))


def compare_variances(inference: Inference) -> WarnedTable:
    """The effects' standard errors under every estimator that applies."""
    found = {}
    for cls in ESTIMATORS.values():
        with contextlib.suppress(DesignError):
            found[cls.name] = Inference(inference.regression, cls()).effects
    found[inference.estimator.name] = inference.effects  # So that its own cov_kwds stand.
    doubts = [doubt for effects in found.values() for doubt in effects.doubts]
    errors = {name: effects.std_error for name, effects in found.items()}
    return WarnedTable(
        pd.DataFrame(errors, inference.regression.design.effect_index), doubt_messages(doubts)
    )


def variance_components(inference: Inference) -> pd.DataFrame:
    """The three parts of each effect's refined variance."""
    regression = inference.regression
    rows = Inference(regression, Refined()).effect_rows
    parts = np.transpose(components(*refined_inputs(regression, rows)))
    parts[~rows.any(axis=1)] = np.nan
    columns = ["buyers", "sellers", "pair_noise"]
    return pd.DataFrame(parts, index=regression.design.effect_index, columns=columns)


def effects_covariance(inference: Inference) -> WarnedTable:
    """The matrix of the joint test of all effects, with the effects that follow from the others."""
    rows, index = inference.effect_rows, inference.regression.design.effect_index
    free = rows[independent(rows @ rows.T)]
    test = inference.wald(free, inference.regression.solution.estimate(free))
    mix = np.linalg.lstsq(free.T, rows.T, rcond=None)[0].T
    return WarnedTable(
        pd.DataFrame(mix @ test.covariance @ mix.T, index, index), doubt_messages(test.doubts)
    )


def guarded_savings(inference: Inference, alpha: float) -> dict[str, float]:
    """The effects whose interval ``guarded`` would make much shorter, and by how much."""
    try:
        guarded = Inference(inference.regression, Guarded()).effects.half_length(alpha)
    except DesignError:
        return {}
    lengths = zip(guarded, inference.effects.half_length(alpha), strict=True)
    return {
        name: float(1 - new / old)
        for name, (new, old) in zip(inference.regression.design.effect_names, lengths, strict=True)
        if 0 < new <= _MUCH_SHORTER * old
    }


def _as_outcome(regression: Regression, pairs: Pairs | None, k: int) -> Regression:
    """The saturated regression of covariate `k`. Only ``twoway`` may need more than the moments."""
    design, old = regression.design, regression.solution
    columns = [old.columns[0], old.columns[k]]
    layout = Layout.cell_means(len(design.cells))
    fit = LeastSquares(design, layout, columns, old.moments.take([0, k]), outcome=1)
    scores = None if pairs is None else partial(pairs.scores, columns, fit.residual_weights, 1)
    return Regression(fit, regression.counts, fit.residual_sums(), scores)
