"""Tables that help to judge a fit: the covariates' balance, and views of the variance."""

from __future__ import annotations

import contextlib
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from ..covariance import ESTIMATORS, Guarded, Refined, TwoWay
from ..covariance.refined import refined_inputs, refined_parts
from ..errors import DesignError, UnavailableError
from ..linalg import Array, independent
from ..pairs.sums import Sums
from ..regression.regressors import Layout
from ..regression.second_pass import SecondPass
from ..regression.solution import LeastSquares
from ..regression.solved import Regression
from .doubts import WarnedTable, doubt_messages
from .estimates import NO_VARIATION, Inference

#: The summary mentions ``guarded`` if an interval would have at most this share of its length.
_MUCH_SHORTER = 0.85

_NO_INTERSECTION = (
    "the pairs are no longer at hand, so the standard errors are the two-way sandwich's without "
    "its intersection term, which makes them larger. cov_type='guarded' needs no pairs."
)


def balance(inference: Inference, alpha: float) -> WarnedTable:
    """Return the effects on each covariate, as if the covariate were the outcome."""
    if isinstance(alpha, str) or pd.api.types.is_list_like(alpha):
        raise DesignError(
            "balance takes no columns: it checks every covariate of the formula. Put them there, "
            f"as in '... + x', and choose among them with balance().loc[{alpha!r}]."
        )
    regression = inference.regression
    design = regression.design
    if regression.solution.width == 1:
        raise DesignError("The formula has no covariates to check. Add them, as in '... + x'.")
    tables = {}
    doubts = []
    for column in range(1, regression.solution.width):  # Column 0 is the constant.
        on_covariate = replace(inference, regression=_covariate_as_outcome(regression, column))
        covariate = on_covariate.regression.solution.name
        try:
            effects = on_covariate.effects
        except UnavailableError:
            effects = replace(on_covariate, estimator=TwoWay(intersection=False)).effects
            doubts.append((covariate, _NO_INTERSECTION))

        # A buyer's covariate cannot differ between seller arms. Such a row has no error, so it
        # has no degrees of freedom, and that is no cause for doubt.
        table = effects.frame(design.effect_index, alpha)
        table.loc[(effects.std_error == 0) & np.isfinite(effects.df), "df"] = np.nan
        tables[covariate] = table
        varies = dict(zip(design.effect_names, effects.std_error != 0, strict=True))
        for effect, reason in effects.doubts:
            if varies[effect] and reason != NO_VARIATION:
                doubts.append((f"{effect} of {covariate}", reason))
    return WarnedTable(pd.concat(tables, names=["covariate"]), doubt_messages(doubts))


def compare_variances(inference: Inference) -> WarnedTable:
    """Return the effects' standard errors, with a column for every estimator that applies."""
    effects_by_name = {}
    for cls in ESTIMATORS.values():
        with contextlib.suppress(DesignError):
            effects_by_name[cls.name] = Inference(inference.regression, cls()).effects
    # The fit's own estimator keeps its cov_kwds, and may be a user's.
    effects_by_name[inference.estimator.name] = inference.effects

    std_errors = {}
    doubts = []
    for name, effects in effects_by_name.items():
        std_errors[name] = effects.std_error
        doubts += effects.doubts
    table = pd.DataFrame(std_errors, inference.regression.design.effect_index)
    return WarnedTable(table, doubt_messages(doubts))


def variance_components(inference: Inference) -> pd.DataFrame:
    """Return the three parts of each effect's refined variance, whatever the fit's estimator."""
    regression = inference.regression
    Refined().check(regression)
    rows = inference.effect_rows
    sides, noise = refined_inputs(regression, rows)
    parts = np.transpose(refined_parts(sides, noise))
    fixed_by_formula = ~rows.any(axis=1)
    parts[fixed_by_formula] = np.nan
    columns = ["buyers", "sellers", "pair_noise"]
    return pd.DataFrame(parts, index=regression.design.effect_index, columns=columns)


def effects_covariance(inference: Inference) -> WarnedTable:
    """Return the covariance matrix of all effects, as their joint test uses it.

    The test takes only independent effects. The rows of the others, such as the interaction, follow
    from writing each as a combination of those.
    """
    rows = inference.effect_rows
    independent_rows = rows[independent(rows @ rows.T)]
    # Only the matrix is wanted. With the estimates as the null, a singular one is not refused.
    null = inference.regression.solution.estimate(independent_rows)
    test = inference.wald(independent_rows, null)

    solution, *_ = np.linalg.lstsq(independent_rows.T, rows.T, rcond=None)
    combinations = solution.T
    matrix = combinations @ test.covariance @ combinations.T
    index = inference.regression.design.effect_index
    return WarnedTable(pd.DataFrame(matrix, index, index), doubt_messages(test.doubts))


def guarded_savings(inference: Inference, alpha: float) -> dict[str, float]:
    """Return, by effect, the share of an interval's length that ``guarded`` would save, if much."""
    try:
        guarded = Inference(inference.regression, Guarded()).effects.half_length(alpha)
    except DesignError:
        return {}
    current = inference.effects.half_length(alpha)
    savings = {}
    for k, effect in enumerate(inference.regression.design.effect_names):
        if 0 < guarded[k] <= _MUCH_SHORTER * current[k]:
            savings[effect] = float(1 - guarded[k] / current[k])
    return savings


def _covariate_as_outcome(regression: Regression, column: int) -> Regression:
    """Return the regression of one covariate column on the cells, from the fit's own moments.

    The pairs are read again only if an estimator asks for the sandwich's scores.
    """
    design = regression.design
    fitted = regression.solution
    places = [0, column]  # The constant, and the new outcome.
    columns = [fitted.columns[place] for place in places]
    layout = Layout.cell_means(len(design.cells))
    solution = LeastSquares(design, layout, columns, fitted.moments.take(places), outcome=1)

    def sum_scores(residuals: Sequence[Array]) -> list[Sums]:
        """With no covariate, a score is a weighted residual, which is linear in the columns."""
        products = regression.second_pass.covariate_products(fitted)[:, :, places][..., places]
        sums = replace(solution.moments, products=products, interaction=None)
        return [sums.combined(design, weights) for weights in residuals]

    return Regression(solution, regression.counts, solution.residual_sums(), SecondPass(sum_scores))
