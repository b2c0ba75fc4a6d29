"""Read a user's hypotheses, and answer in statsmodels' own result classes."""

from __future__ import annotations

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import patsy
from statsmodels.stats.contrast import ContrastResults, MultiCompResult, WaldTestResults
from statsmodels.stats.multitest import multipletests

from ..design.cells import Design
from ..errors import DesignError, check_fraction, examples, unknown, warn
from ..formula.recipe import Recipe
from ..inference.doubts import doubt_messages
from ..inference.estimates import Inference
from ..linalg import Array, snapped_product
from ..regression.solved import Regression


@dataclass(frozen=True, eq=False)
class Restrictions:
    """Rows over the basis's coefficients, the value of each under the null, and its name."""

    rows: Array
    null: Array
    names: list[str]


def restrictions(inference: Inference, given: Any) -> Restrictions:
    """Read whatever statsmodels accepts. Text may name the effects as well as the parameters."""
    layout, design = inference.regression.layout, inference.regression.design
    names, rows = layout.names, layout.to_params
    if _keyed_by_cell(given):
        return _on_cells(inference.regression, given, 0.0)
    if isinstance(given, tuple) and len(given) == 2 and _keyed_by_cell(given[0]):
        return _on_cells(inference.regression, *given)
    if isinstance(given, list | tuple) and given and all(isinstance(x, str) for x in given):
        given = ", ".join(given)
    clashes = []
    if isinstance(given, str | Mapping):
        free = [name not in names for name in design.effect_names]
        clashes = [name for name in design.effect_names if name in names]
        names = names + list(itertools.compress(design.effect_names, free))
        rows = np.vstack([rows, inference.effect_rows[free]])
    elif isinstance(given, pd.Series | pd.DataFrame) and set(given.axes[-1]) == set(names):
        given = given[names]
    try:
        parsed = patsy.DesignInfo(names).linear_constraint(given)
    except (patsy.PatsyError, IndexError, TypeError, ValueError) as error:
        raise DesignError(
            f"The hypothesis cannot be read: {error}\nText may use the names "
            f"{examples(names, 40)}. An array needs a column for each of the {len(layout.names)} "
            "params."
        ) from None
    weights, null = parsed.coefs, parsed.constants[:, 0]
    if not (np.isfinite(weights).all() and np.isfinite(null).all()):
        raise DesignError("The hypothesis has a missing or infinite number.")
    for name in clashes:
        if weights[:, names.index(name)].any():
            raise DesignError(
                f"{name!r} names both a covariate and an effect. Rename the column, or use "
                "effects(), contrast() or an array."
            )
    labels = [
        names[row.argmax()] if np.count_nonzero(row) == 1 == row.sum() else f"c{k}"
        for k, row in enumerate(weights)
    ]
    return Restrictions(snapped_product(weights, rows), null, labels)


def _keyed_by_cell(given: Any) -> bool:
    """Whether a hypothesis is one or more mappings from (buyer level, seller level) to a weight."""
    rows = given if isinstance(given, list | tuple) else [given]
    mappings = bool(rows) and all(isinstance(row, Mapping) for row in rows)
    return mappings and any(isinstance(key, tuple) for row in rows for key in row)


def _on_cells(regression: Regression, contrasts: Any, values: Any) -> Restrictions:
    """Contrasts of the cell means, with one value under the null for each, or for all."""
    weights = cell_contrasts(regression.design, contrasts)
    try:
        null = np.broadcast_to(np.ravel(values).astype(float), len(weights))
    except (TypeError, ValueError):
        null = np.array([np.nan])
    if not np.isfinite(null).all():
        raise DesignError(
            f"In (contrasts, q), q must be one finite number, or one for each contrast: {values!r}."
        )
    labels = [f"c{k}" for k in range(len(weights))]
    return Restrictions(regression.layout.cell_rows(weights), null, labels)


def cell_contrasts(design: Design, given: Any) -> Array:
    """Read weights on the cell means: a vector, a matrix, or mappings keyed by cell."""
    cells = design.cells
    if isinstance(given, pd.Series) and given.index.nlevels == 2:
        given = given.to_dict()
    elif isinstance(given, pd.DataFrame) and given.columns.nlevels == 2:
        given = given.to_dict("records")
    if isinstance(given, Mapping):
        given = [given]
    if isinstance(given, list | tuple) and all(isinstance(row, Mapping) for row in given):
        if strangers := [key for row in given for key in row if key not in cells]:
            raise DesignError(unknown("cell (buyer level, seller level)", strangers[0], cells))
        given = [[row.get(cell, 0.0) for cell in cells] for row in given]
    try:
        weights = np.atleast_2d(np.asarray(given, dtype=float))
    except (TypeError, ValueError):
        weights = np.empty((0, 0))
    if weights.shape[1:] != (len(cells),) or not np.isfinite(weights).all():
        raise DesignError(
            f"A contrast needs a finite weight for each of the {len(cells)} cells, in the order "
            f"{examples(cells, 12)}, or a mapping such as {{{cells[0]}: 1, {cells[-1]}: -1}}."
        )
    if not weights.any(axis=1).all():
        raise DesignError("A contrast needs at least one weight that is not zero.")
    return weights


def t_test(inference: Inference, tested: Restrictions) -> ContrastResults:
    found = inference.estimates(tested.rows, tested.names, tested.null)
    inference.require_answer(found, tested.rows, tested.names)
    warn(doubt_messages(found.doubts))
    shape = (1, 1) if len(tested.rows) == 1 else (-1,)  # As statsmodels shapes them.
    statistic, std_error = found.statistic.reshape(shape), found.std_error.reshape(shape)
    if np.isinf(found.df).all():
        result = ContrastResults(
            effect=found.estimate, statistic=statistic, sd=std_error, distribution="norm"
        )
        result.df_denom = np.inf
    else:
        df = found.df[0] if (found.df == found.df[0]).all() else found.df
        result = ContrastResults(effect=found.estimate, t=statistic, sd=std_error, df_denom=df)
    result.c_names = tested.names
    return result


def wald_test(inference: Inference, tested: Restrictions, scalar: bool = True) -> ContrastResults:
    test = inference.wald(tested.rows, tested.null)
    warn(doubt_messages(test.doubts))
    statistic = test.statistic if scalar else np.array([[test.statistic]])
    if np.isfinite(test.df):
        return ContrastResults(F=statistic, df_num=test.rank, df_denom=test.df)
    return ContrastResults(
        statistic=statistic, df_denom=test.rank, distribution="chi2", dist_args=(test.rank,)
    )


def wald_test_terms(
    inference: Inference,
    skip_single: bool,
    extra: Sequence[tuple[str, Any]],
    combine: Sequence[str],
) -> WaldTestResults:
    """A joint test of each term's coefficients."""
    terms = np.array([regressor.term for regressor in inference.regression.layout.regressors])
    identity, names = np.eye(len(terms)), list(dict.fromkeys(terms.tolist()))
    tests = [(name, identity[terms == name]) for name in names]
    tests = [test for test in tests if len(test[1]) > 1 or not skip_single]
    for part in combine:
        if not any(part in name for name in names):
            raise DesignError(unknown("term in combine_terms:", part, names))
        tests.append((part, identity[[part in term for term in terms]]))
    rows, doubts = [], []
    for name, given in [*tests, *extra]:
        tested = restrictions(inference, given)
        test = inference.wald(tested.rows, tested.null)
        rows.append((test.statistic, test.p_value, test.rank, test.df))
        doubts += [(name, reason) for _, reason in test.doubts]
    warn(doubt_messages(doubts))
    table = pd.DataFrame(
        rows,
        index=[name for name, _ in [*tests, *extra]],
        columns=["statistic", "pvalue", "df_constraint", "df_denom"],
    )
    if np.isinf(table["df_denom"]).all():
        return WaldTestResults(None, "chi2", None, table=table.drop(columns="df_denom"))
    return WaldTestResults(None, "F", None, table=table)


def t_test_pairwise(
    inference: Inference,
    term: str,
    coding: tuple[Sequence[Any], Array],
    methods: Sequence[str],
    alpha: float,
) -> MultiCompResult:
    """Compare every two levels of a term, given its labels and a row of `params` for each."""
    check_fraction("alpha", alpha)
    labels, rows = coding
    pairs = list(itertools.combinations(range(len(labels)), 2))
    names = [f"{labels[j]}-{labels[i]}" for i, j in pairs]
    contrasts = np.array([rows[j] - rows[i] for i, j in pairs])
    tested = restrictions(inference, contrasts)
    result = t_test(inference, Restrictions(tested.rows, tested.null, names))
    result.sd, result.statistic = np.ravel(result.sd), np.ravel(result.statistic)
    frame = result.summary_frame(alpha=alpha)
    for method in methods:
        try:
            reject, corrected = multipletests(np.ravel(result.pvalue), alpha, method)[:2]
        except ValueError:
            raise DesignError(
                f"Unknown method {method!r}: see statsmodels' multipletests."
            ) from None
        frame[f"pvalue-{method}"], frame[f"reject-{method}"] = corrected, reject
    return MultiCompResult(
        result_frame=frame,
        contrasts=contrasts,
        term=term,
        contrast_labels=names,
        term_encoding_matrix=rows[:, rows.any(axis=0)],
    )


def level_rows(regression: Regression, recipe: Recipe, term: str) -> tuple[Sequence[Any], Array]:
    """A categorical term's levels, and what each adds to the fit as a row over `params`."""
    layout, design = regression.layout, regression.design
    at = [k for k, regressor in enumerate(layout.regressors) if regressor.term == term]
    if not at:
        raise DesignError(unknown("term", term, dict.fromkeys(r.term for r in layout.regressors)))
    coding = layout.coding[:, at].reshape(*design.shape, -1)
    columns = [regression.solution.columns[k] for k in layout.covariate[at]]
    levels: Sequence[Any] = ()
    if not layout.is_slope[at].any():
        for side, by_arm in zip(design.sides, (coding, coding.swapaxes(0, 1)), strict=True):
            if np.ptp(by_arm, axis=1).max() == 0 and np.ptp(by_arm, axis=0).max() > 0:
                levels, weights = side.levels[::-1], by_arm[::-1, 0]
    elif not any(column.split for column in columns):
        for number, ingredient in enumerate(recipe.ingredients):
            chosen = [
                choice for v in recipe.variables for k, choice in v if len(v) == 1 and k == number
            ]
            if ingredient.code == term and ingredient.levels and len(chosen) == len(at):
                levels, weights = ingredient.levels, np.array([c.weights for c in chosen]).T
    if not levels:
        raise DesignError(
            f"t_test_pairwise needs one categorical factor with all of its columns, and {term} is "
            "not one. Use contrast() for cell means, or t_test."
        )
    rows = np.zeros((len(levels), len(layout.regressors)))
    rows[:, at] = weights
    return levels, rows
