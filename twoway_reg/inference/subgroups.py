"""Effects within subgroups, and a test that they are the same. This package's extension."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ..covariance import BetweenBlocks, Guarded, Refined
from ..covariance.base import Variance
from ..covariance.blocks import block_scores, blocks_df
from ..covariance.guarded import raised_to
from ..covariance.leverage import corrected_sides
from ..covariance.pooled import pooled_df, pooled_variances
from ..covariance.refined import group_covariances, refined_covariance
from ..covariance.scores import noise_matrix
from ..design.cells import Part, Subgroups
from ..errors import DesignError, plain, unknown
from ..linalg import Array, square_roots
from ..regression.solved import Regression
from .doubts import WarnedTable, design_doubts, doubt_messages
from .effects import Scale
from .estimates import Estimates, Inference, WaldTest


@dataclass(frozen=True, eq=False)
class Level:
    """One subgroup's own regression, and where its units are in the whole experiment."""

    part: Part
    regression: Regression


@dataclass(frozen=True, eq=False)
class Split:
    """A regression for each level of a column. In place of one, a string says why there is none."""

    subgroups: Subgroups
    levels: Sequence[Level | str]

    @property
    def column(self) -> str:
        return self.subgroups.grouping.columns[0]

    def under(self, whole: Inference) -> Iterator[tuple[Any, Level | None, Inference | str]]:
        """Each level's label, fit, and inference under the estimator of the whole experiment."""
        for label, level in zip(self.subgroups.grouping.labels, self.levels, strict=True):
            if isinstance(level, str):
                yield plain(label), None, level
                continue
            try:
                yield plain(label), level, replace(whole, regression=level.regression)
            except DesignError as error:
                yield plain(label), None, str(error)


def find(splits: Mapping[str, Split], column: Any) -> Split:
    """The split by a column, which the user must have named before the data were reduced."""
    if not isinstance(column, str) or column not in splits:
        raise DesignError(
            f"{unknown('subgroup column', column, splits)} Name it when the data are read, as in "
            f"subgroups=[{column!r}]."
        )
    return splits[column]


def effects_by(split: Split, whole: Inference, scale: Scale, alpha: float) -> WarnedTable:
    """Each level's effects, and the warnings about them."""
    index, tables, warnings = whole.regression.design.effect_index, [], []
    for label, _, inference in split.under(whole):
        if isinstance(inference, str):
            found, own = Estimates.missing(len(index), []), [f"There is no answer. {inference}"]
        else:
            found = scale.effects(inference)
            own = design_doubts(inference.regression, inference.estimator) + doubt_messages(
                found.doubts
            )
        tables.append(found.frame(index, alpha))
        warnings += [f"In the subgroup {split.column}={label!r}: {warning}" for warning in own]
    labels = split.subgroups.grouping.labels
    return WarnedTable(pd.concat(tables, keys=labels, names=[split.column]), warnings)


def subgroup_test(split: Split, whole: Inference) -> WarnedTable:
    """For each effect, test that it is the same at every level that has an answer."""
    design, levels, warnings = whole.regression.design, [], []
    for label, level, inference in split.under(whole):
        if level is not None and isinstance(inference, Inference):
            levels.append((level, inference))
            own = inference.warnings()
        else:
            own = [f"It is left out of the test. {inference}"]
        warnings += [f"In the subgroup {split.column}={label!r}: {warning}" for warning in own]
    rows, doubts = np.full((len(design.effect_names), 4), np.nan), []
    for effect in range(len(rows)):
        usable = [(level, own) for level, own in levels if own.effects.std_error[effect] >= 0]
        if len(usable) < 2:
            continue
        if test := _test(whole, split.subgroups, usable, effect):
            rows[effect] = test.statistic, test.rank, test.df, test.p_value
        else:
            reason = (
                f"too few units or blocks vary to compare {len(usable)} levels of {split.column}, "
                "so there is no test. Merge some levels."
            )
            doubts.append((design.effect_names[effect], reason))
    if len(levels) < 2:
        warnings.append(f"Fewer than two levels of {split.column} have an answer to compare.")
    columns = ["statistic", "df_num", "df_denom", "p_value"]
    return WarnedTable(
        pd.DataFrame(rows, design.effect_index, columns), warnings + doubt_messages(doubts)
    )


def _test(
    whole: Inference, subgroups: Subgroups, levels: Sequence[tuple[Level, Inference]], effect: int
) -> WaldTest | None:
    differences = np.hstack([np.eye(len(levels) - 1), -np.ones((len(levels) - 1, 1))])
    fits = [(level, own.effect_rows[effect : effect + 1]) for level, own in levels]
    if isinstance(whole.estimator, BetweenBlocks):
        answer = _between_blocks(whole.regression, fits, differences)
    elif isinstance(whole.estimator, Refined):
        answer = _refined(whole.regression, subgroups, fits, differences)
        if isinstance(whole.estimator, Guarded):
            answer = _guarded(answer, fits, differences)
    else:
        answer = _additive(whole.regression, fits, differences)
    gaps = differences @ [own.effects.estimate[effect] for _, own in levels]
    white = square_roots(answer.value)[1].T @ gaps
    df = whole.df(answer)
    if not len(white) or len(differences) >= df + 1:
        return None
    return WaldTest.of(float(white @ white), len(white), df, answer, [])


Fits = Sequence[tuple[Level, Array]]


def _stacked(whole: Regression, fits: Fits, k: int, scores: Sequence[Array]) -> Array:
    """Put each level's scores for side k at their clusters' places in the whole experiment."""
    side = whole.design.sides[k]
    stacked = np.zeros((len(fits), len(side.cluster_starts)))
    for out, (level, _), own in zip(stacked, fits, scores, strict=True):
        units = np.flatnonzero(level.part.flags[k])[level.part.design.sides[k].cluster_starts]
        out[side.cluster_of[units]] = own[0]
    return stacked


def _additive(whole: Regression, fits: Fits, differences: Array) -> Variance:
    """Buyers plus sellers, from centred scores, as in the joint tests of `optimized`."""
    matrix = np.zeros((len(differences),) * 2)
    for k in (0, 1):
        scores = []
        for level, row in fits:
            sums, scheme = level.regression.sides[k], level.part.design.sides[k].scheme
            centred = scheme.centred(sums.mean_scores(level.regression.solution.cell_weights(row)))
            scores.append(scheme.scaled(centred))
        stacked = differences @ _stacked(whole, fits, k, scores)
        matrix += stacked @ stacked.T
    return Variance(matrix)


def _refined(whole: Regression, subgroups: Subgroups, fits: Fits, differences: Array) -> Variance:
    """The levels' own units vary independently, and the other side's are shared.

    A cluster with units at several levels is shared too, and so is its pair noise. The levels' sums
    do not show how much of that cancels in their differences, so it is left counted twice.
    """
    side, codes = whole.design.sides[subgroups.side], subgroups.grouping.codes
    crossed = bool((codes != codes[side.cluster_starts][side.cluster_of]).any())
    corrected = [corrected_sides(level.regression) for level, _ in fits]
    sides, groups, dfs = [], [], []
    for k in (0, 1):
        scores = [own[k].scores(row) for own, (_, row) in zip(corrected, fits, strict=True)]
        stacked = differences @ _stacked(whole, fits, k, scores)
        sides.append(stacked @ stacked.T)
        if crossed or k != subgroups.side:
            scheme = whole.design.sides[k].scheme
            groups.append(group_covariances(scheme, stacked))
            dfs.append(scheme.counts.ravel() - 1.0)
            continue
        for column, own, psi in zip(differences.T, corrected, scores, strict=True):
            variances = own[k].sums.side.scheme.totals(psi[0] ** 2).ravel()
            groups.append(variances[:, None, None] * np.outer(column, column))
            dfs.append(own[k].dfs.ravel())
    noises = [
        noise_matrix(level.regression, level.regression.solution.cell_weights(row))[0, 0]
        for level, row in fits
    ]
    noise = (differences * (0.0 if crossed else noises)) @ differences.T
    return refined_covariance(sides, noise, np.concatenate(groups), np.concatenate(dfs))


def _guarded(refined: Variance, fits: Fits, differences: Array) -> Variance:
    """Add to each level's variance what pooling adds to it."""
    added = [
        pooled_variances(level.regression, row)[0]
        - Refined().cell_variances(level.regression, row)[0].value
        for level, row in fits
    ]
    pooled = refined.value + (differences * np.maximum(added, 0.0)) @ differences.T
    return raised_to(refined, pooled, sum(pooled_df(level.regression.anova) for level, _ in fits))


def _between_blocks(whole: Regression, fits: Fits, differences: Array) -> Variance:
    block_of = whole.design.buyers.block_of
    stacked = np.zeros((len(fits), block_of.max() + 1))
    for out, (level, row) in zip(stacked, fits, strict=True):
        out[np.unique(block_of[level.part.flags[0]])] = block_scores(level.regression, row)[0]
    stacked = differences @ stacked
    return Variance(stacked @ stacked.T, min(blocks_df(level.regression) for level, _ in fits))
