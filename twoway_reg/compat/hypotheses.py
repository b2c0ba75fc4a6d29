"""Test restrictions, warn of any doubts, and answer in statsmodels' own result classes.

Infinite degrees of freedom mean that the reference is normal or chi-squared, and not t or F.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.stats.contrast import ContrastResults, WaldTestResults

from ..errors import DesignError, unknown, warn
from ..inference.doubts import doubt_messages
from ..inference.estimates import Estimates, Inference
from ..linalg import Array
from ..regression.regressors import Layout
from .restrictions import Restrictions, read_restrictions


def with_warnings(estimates: Estimates) -> Estimates:
    """Warn of any doubts about some estimates, and return the estimates."""
    warn(doubt_messages(estimates.doubts))
    return estimates


def t_test(inference: Inference, restrictions: Restrictions) -> ContrastResults:
    """Test each restriction on its own."""
    estimates = inference.estimates(restrictions.rows, restrictions.names, restrictions.null)
    inference.require_answer(estimates, restrictions.rows, restrictions.names)
    warn(doubt_messages(estimates.doubts))

    shape = (1, 1) if len(restrictions.rows) == 1 else (-1,)  # As statsmodels shapes them.
    statistic = estimates.statistic.reshape(shape)
    std_error = estimates.std_error.reshape(shape)
    dfs = estimates.df
    if np.isinf(dfs).all():
        result = ContrastResults(
            effect=estimates.estimate, statistic=statistic, sd=std_error, distribution="norm"
        )
        result.df_denom = np.inf
    else:
        df = dfs[0] if (dfs == dfs[0]).all() else dfs
        result = ContrastResults(effect=estimates.estimate, t=statistic, sd=std_error, df_denom=df)
    result.c_names = restrictions.names
    return result


def wald_test(
    inference: Inference, restrictions: Restrictions, scalar: bool = True
) -> ContrastResults:
    """Test restrictions together. Unless `scalar`, the statistic is a 1 x 1 array."""
    test = inference.wald(restrictions.rows, restrictions.null)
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
    extra_constraints: Sequence[tuple[str, Any]],
    combine_terms: Sequence[str],
) -> WaldTestResults:
    """Test that each term's coefficients are all zero. The arguments are statsmodels'."""
    term_hypotheses = _term_hypotheses(inference.regression.layout, skip_single, combine_terms)
    names = []
    rows = []
    doubts = []
    for name, hypothesis in [*term_hypotheses, *extra_constraints]:
        restrictions = read_restrictions(inference, hypothesis)
        test = inference.wald(restrictions.rows, restrictions.null)
        names.append(name)
        rows.append((test.statistic, test.p_value, test.rank, test.df))
        doubts += [(name, reason) for _, reason in test.doubts]
    warn(doubt_messages(doubts))

    columns = ["statistic", "pvalue", "df_constraint", "df_denom"]
    table = pd.DataFrame(rows, index=names, columns=columns)
    if np.isinf(table["df_denom"]).all():
        return WaldTestResults(None, "chi2", None, table=table.drop(columns="df_denom"))
    return WaldTestResults(None, "F", None, table=table)


def _term_hypotheses(
    layout: Layout, skip_single: bool, combine_terms: Sequence[str]
) -> list[tuple[str, Array]]:
    """Return each term's name, with the rows over ``params`` that pick out its coefficients.

    Each text in `combine_terms` adds one test of all the terms whose names contain it.
    """
    term_of_param = [regressor.term for regressor in layout.regressors]
    terms = list(dict.fromkeys(term_of_param))
    identity = np.eye(len(term_of_param))

    hypotheses = []
    for name in terms:
        rows = identity[[term == name for term in term_of_param]]
        if len(rows) > 1 or not skip_single:
            hypotheses.append((name, rows))
    for text in combine_terms:
        rows = identity[[text in term for term in term_of_param]]
        if len(rows) == 0:
            raise DesignError(unknown("term in combine_terms:", text, terms))
        hypotheses.append((text, rows))
    return hypotheses
