"""Compare every two levels of a categorical term, as statsmodels' ``t_test_pairwise`` does.

The term is either one side's treatment, whose levels are its arms, or a categorical covariate.
"""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from statsmodels.stats.contrast import MultiCompResult
from statsmodels.stats.multitest import multipletests

from ..errors import DesignError, check_fraction, unknown
from ..formula.recipe import Recipe
from ..linalg import Array
from ..pipeline.states import ModelState, ResultState
from ..regression.solved import Regression
from .hypotheses import t_test
from .restrictions import read_restrictions


class _LevelCoding(NamedTuple):
    """A term's levels, and how much of each of the term's coefficients a level adds to the fit."""

    levels: Sequence[Any]
    #: Shaped (level, coefficient of the term).
    weights: Array


def t_test_pairwise(
    result: ResultState,
    term: str,
    methods: Sequence[str],
    alpha: float,
    factor_labels: Sequence[str] | None,
) -> MultiCompResult:
    """Test the difference between every two levels, and correct by each of `methods`."""
    levels, level_rows = _level_rows(result.model, term)
    labels = levels if factor_labels is None else factor_labels
    if len(labels) != len(levels):
        raise DesignError(f"factor_labels needs a label for each of {len(levels)} levels.")
    check_fraction("alpha", alpha)

    names = []
    differences = []
    for first, second in itertools.combinations(range(len(labels)), 2):
        names.append(f"{labels[second]}-{labels[first]}")
        differences.append(level_rows[second] - level_rows[first])
    contrasts = np.array(differences)
    restrictions = replace(read_restrictions(result.inference, contrasts), names=names)
    tests = t_test(result.inference, restrictions)
    # A single test comes shaped 1 x 1, which `summary_frame` cannot tabulate.
    tests.sd = np.ravel(tests.sd)
    tests.statistic = np.ravel(tests.statistic)

    frame = tests.summary_frame(alpha=alpha)
    for method in methods:
        try:
            rejected, corrected, *_ = multipletests(np.ravel(tests.pvalue), alpha, method)
        except ValueError:
            raise DesignError(
                f"Unknown method {method!r}: see statsmodels' multipletests."
            ) from None
        frame[f"pvalue-{method}"] = corrected
        frame[f"reject-{method}"] = rejected
    return MultiCompResult(
        result_frame=frame,
        contrasts=contrasts,
        term=term,
        contrast_labels=names,
        term_encoding_matrix=level_rows[:, level_rows.any(axis=0)],
    )


def _level_rows(model: ModelState, term: str) -> tuple[Sequence[Any], Array]:
    """Return a categorical term's levels, and what each adds to the fit: (level, param)."""
    regression = model.regression
    layout = regression.layout
    term_of_param = [regressor.term for regressor in layout.regressors]
    params = [k for k, name in enumerate(term_of_param) if name == term]
    if not params:
        raise DesignError(unknown("term", term, dict.fromkeys(term_of_param)))

    columns = [regression.solution.columns[k] for k in layout.covariate[params]]
    if not layout.is_slope[params].any():
        coding = _treatment_coding(regression, params)
    elif any(column.split for column in columns):
        coding = None  # decompose=True has cut each level's column into parts.
    else:
        coding = _covariate_coding(model.recipe, term, len(params))
    if coding is None:
        raise DesignError(
            f"t_test_pairwise needs one categorical factor with all of its columns, and {term} is "
            "not one. Use contrast() for cell means, or t_test."
        )
    rows = np.zeros((len(coding.levels), len(layout.regressors)))
    rows[:, params] = coding.weights
    return coding.levels, rows


def _treatment_coding(regression: Regression, params: list[int]) -> _LevelCoding | None:
    """Return how a term codes one side's arms, or None unless it depends on just one side."""
    design = regression.design
    by_cell = regression.layout.coding[:, params].reshape(*design.shape, -1)
    for axis, side in enumerate(design.sides):
        by_arm = by_cell.swapaxes(0, axis)  # (this side's arm, other side's arm, coefficient)
        varies_with_this_side = np.ptp(by_arm, axis=0).max() > 0
        varies_with_other_side = np.ptp(by_arm, axis=1).max() > 0
        if varies_with_this_side and not varies_with_other_side:
            # Arms are stored with the control last, and statsmodels puts the reference first.
            return _LevelCoding(side.levels[::-1], by_arm[::-1, 0])
    return None


def _covariate_coding(recipe: Recipe, term: str, param_count: int) -> _LevelCoding | None:
    """Return how a term codes a covariate's levels, or None if it is not a whole factor."""
    for number, ingredient in enumerate(recipe.ingredients):
        if ingredient.code != term or not ingredient.levels:
            continue
        weights = _weights_of_main_effect(recipe, number)
        if len(weights) == param_count:
            return _LevelCoding(ingredient.levels, np.array(weights).T)
    return None


def _weights_of_main_effect(recipe: Recipe, number: int) -> list[Any]:
    """Return the weights on the levels, for each variable that is made of one ingredient alone."""
    weights = []
    for variable in recipe.variables:
        if len(variable) == 1:
            [(ingredient, choice)] = variable
            if ingredient == number:
                weights.append(choice.weights)
    return weights
