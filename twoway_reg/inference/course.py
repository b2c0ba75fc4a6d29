"""The course of the lifts over planned looks. This package's extension.

The same units are seen again at each look, so the estimates have no independent increments. With K
planned looks, each is therefore judged at alpha / K (Bonferroni), which holds under any dependence.
"""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from ..covariance.base import Estimator
from ..errors import NoAnswer, counted
from ..linalg import Array
from ..regression.solved import Regression
from .doubts import WarnedTable
from .estimates import Estimates
from .lifts import as_shares, log_lifts_under


@dataclass(frozen=True, eq=False)
class LiftsAtLook:
    """All that is kept of one metric's fit at one look. It serves for any alpha."""

    #: The log lifts' estimates, standard errors, statistics and degrees of freedom: (4, effect).
    logs: Array
    warnings: Sequence[str]


def lifts_at_look(regression: Regression, estimator: Estimator) -> LiftsAtLook | NoAnswer:
    """Reduce a fit to its log lifts and their warnings."""
    lifts = log_lifts_under(regression, estimator)
    if isinstance(lifts, NoAnswer):
        return lifts
    logs = lifts.effects
    figures = np.array([logs.estimate, logs.std_error, logs.statistic, logs.df])
    return LiftsAtLook(figures, lifts.warnings())


def course_table(
    by_look: Sequence[LiftsAtLook | NoAnswer],
    looks: pd.Index,
    names: Sequence[str],
    effects: pd.Index,
    alpha: float,
) -> WarnedTable:
    """Stack one metric's lifts at the `looks`, which messages call by their `names`.

    `effects` labels the rows of one look, and `alpha` is that of a single look.
    """
    figures = np.full((4, len(looks), len(effects)), np.nan)  # (field, look, effect)
    warnings_by_look = []
    for k, lifts in enumerate(by_look):
        if isinstance(lifts, NoAnswer):
            warnings_by_look.append([f"There is no answer. {lifts.reason}"])
        else:
            figures[:, k] = lifts.logs
            warnings_by_look.append(list(lifts.warnings))

    estimate, std_error, statistic, df = figures.reshape(4, -1)
    logs = Estimates(estimate, std_error, statistic, df, [])
    table = as_shares(logs.frame(_crossed(looks, effects), alpha))
    return WarnedTable(table, _naming_the_looks(names, warnings_by_look))


def _crossed(looks: pd.Index, effects: pd.Index) -> pd.MultiIndex:
    """Label a row for each effect at each look. With more arms, `effects` has several levels."""
    every_look = np.tile(np.arange(len(effects)), len(looks))
    levels = [effects.get_level_values(k)[every_look] for k in range(effects.nlevels)]
    return pd.MultiIndex.from_arrays([looks.repeat(len(effects)).rename("look"), *levels])


def _naming_the_looks(names: Sequence[str], warnings_by_look: Sequence[Sequence[str]]) -> list[str]:
    """Give each kind of warning once. Two are of one kind if only their figures differ."""
    by_kind: dict[str, dict[str, str]] = {}
    for name, warnings in zip(names, warnings_by_look, strict=True):
        for warning in warnings:
            kind = re.sub(r"[\d,.]*\d", "", warning)
            by_kind.setdefault(kind, {}).setdefault(name, warning)

    messages = []
    for by_name in by_kind.values():
        first, *others = by_name
        where = f"At the look {first}"
        if others:
            where += f", and likewise at {counted(len(others), 'later one')} up to {others[-1]}"
        messages.append(f"{where}: {by_name[first]}")
    return messages
