"""Effects within subgroups, and a test that they are the same. This package's extension.

A *subgroup column* describes the buyers or the sellers, and a *level* is one of its values. Each
level has a regression of its own, on the pairs of its units. *Whole* means the whole experiment.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ..covariance.subgroups import LevelContrast, SubgroupComparison
from ..design.cells import Part, Subgroups
from ..errors import DesignError, NoAnswer, plain, unknown
from ..linalg import square_roots
from ..regression.solved import Regression
from .doubts import WarnedTable, design_doubts, doubt_messages
from .effects import Scale
from .estimates import Estimates, Inference
from .wald import WaldTest

_TEST_COLUMNS = ["statistic", "df_num", "df_denom", "p_value"]


@dataclass(frozen=True, eq=False)
class SubgroupFit:
    """One level's regression, and where the level's units are in the whole experiment."""

    part: Part
    regression: Regression


@dataclass(frozen=True, eq=False)
class SubgroupFits:
    """The regression of each level of one subgroup column, or the reason why a level has none."""

    subgroups: Subgroups
    levels: Sequence[SubgroupFit | NoAnswer]

    @property
    def column(self) -> str:
        return self.subgroups.grouping.columns[0]


@dataclass(frozen=True, eq=False)
class _LevelInference:
    """One level's regression under the estimator of the whole experiment."""

    part: Part
    inference: Inference


def find(fits_by_column: Mapping[str, SubgroupFits], column: Any) -> SubgroupFits:
    """Return a column's fits. The user must have named the column when the data were read."""
    if not isinstance(column, str) or column not in fits_by_column:
        raise DesignError(
            f"{unknown('subgroup column', column, fits_by_column)} Name it when the data are read, "
            f"as in subgroups=[{column!r}]."
        )
    return fits_by_column[column]


def effects_by(fits: SubgroupFits, whole: Inference, scale: Scale, alpha: float) -> WarnedTable:
    """Return one table of every level's effects, with NaN for a level that has no answer."""
    index = whole.regression.design.effect_index
    tables = []
    warnings = []
    for label, level in _level_inferences(fits, whole):
        if isinstance(level, NoAnswer):
            effects = Estimates.missing(len(index), [])
            messages = [f"There is no answer. {level.reason}"]
        else:
            effects = scale.effects(level.inference)
            messages = design_doubts(level.inference.regression, level.inference.estimator)
            messages += doubt_messages(effects.doubts)
        tables.append(effects.frame(index, alpha))
        warnings += _naming_the_level(fits.column, label, messages)
    table = pd.concat(tables, keys=fits.subgroups.grouping.labels, names=[fits.column])
    return WarnedTable(table, warnings)


def subgroup_test(fits: SubgroupFits, whole: Inference) -> WarnedTable:
    """Test, for each effect, that the effect is the same at every level that has an answer."""
    levels = []
    warnings = []
    for label, level in _level_inferences(fits, whole):
        if isinstance(level, NoAnswer):
            messages = [f"It is left out of the test. {level.reason}"]
        else:
            levels.append(level)
            messages = level.inference.warnings()
        warnings += _naming_the_level(fits.column, label, messages)
    if len(levels) < 2:
        warnings.append(f"Fewer than two levels of {fits.column} have an answer to compare.")

    design = whole.regression.design
    rows = np.full((len(design.effect_names), len(_TEST_COLUMNS)), np.nan)
    doubts = []
    for effect, name in enumerate(design.effect_names):
        usable = [level for level in levels if _has_std_error(level, effect)]
        if len(usable) < 2:
            continue
        test = _test_one_effect(whole, fits.subgroups, usable, effect)
        if test is None:
            reason = (
                f"too few units or blocks vary to compare {len(usable)} levels of {fits.column}, "
                "so there is no test. Merge some levels."
            )
            doubts.append((name, reason))
        else:
            rows[effect] = [test.statistic, test.rank, test.df, test.p_value]
    table = pd.DataFrame(rows, design.effect_index, _TEST_COLUMNS)
    return WarnedTable(table, warnings + doubt_messages(doubts))


def _level_inferences(
    fits: SubgroupFits, whole: Inference
) -> Iterator[tuple[Any, _LevelInference | NoAnswer]]:
    """Yield each level's label, and its inference under the whole experiment's estimator."""
    for label, fit in zip(fits.subgroups.grouping.labels, fits.levels, strict=True):
        yield plain(label), _level_inference(fit, whole)


def _level_inference(fit: SubgroupFit | NoAnswer, whole: Inference) -> _LevelInference | NoAnswer:
    """Apply the estimator to one level. It may refuse a level though it accepts the whole."""
    if isinstance(fit, NoAnswer):
        return fit
    try:
        inference = replace(whole, regression=fit.regression)
    except DesignError as error:
        return NoAnswer(str(error))
    return _LevelInference(fit.part, inference)


def _naming_the_level(column: str, label: Any, messages: Sequence[str]) -> list[str]:
    return [f"In the subgroup {column}={label!r}: {message}" for message in messages]


def _has_std_error(level: _LevelInference, effect: int) -> bool:
    return not np.isnan(level.inference.effects.std_error[effect])


def _test_one_effect(
    whole: Inference, subgroups: Subgroups, levels: Sequence[_LevelInference], effect: int
) -> WaldTest | None:
    """Test that one effect is equal at the levels. Returns None if too little varies to tell."""
    contrasts = []
    estimates = []
    for level in levels:
        row = level.inference.effect_rows[effect : effect + 1]
        contrasts.append(LevelContrast(level.part, level.inference.regression, row))
        estimates.append(level.inference.effects.estimate[effect])
    comparison = SubgroupComparison(whole.regression, subgroups, contrasts)
    covariance = whole.estimator.difference_covariance(comparison)

    gaps = comparison.differences @ estimates
    _, whitener = square_roots(covariance.value)
    whitened = whitener.T @ gaps
    rank = len(whitened)
    df = whole.df(covariance)
    if rank == 0 or len(gaps) >= df + 1:
        return None
    return WaldTest.of(float(whitened @ whitened), rank, df, covariance, [])
