"""The rules that warn of data which can be analysed, but may mislead.

Each rule returns a list of messages, which is empty where the rule does not apply.
"""

from __future__ import annotations

from collections.abc import Collection

import numpy as np

from ...design.cells import Design
from ...design.sides import Side
from ...errors import counted, examples, plain
from ..counts import PeriodComparison, PeriodCounts
from ..ids import per_unit
from ..ordering import smallest_first
from ..request import Period
from ..uses import FactorUse
from .notes import added_up_columns
from .totals import dropped_from_log, misread_outcome, nulls_filled_by_user

#: Below this many pairs or ids, a pattern may be chance.
_ENOUGH = 30
#: After a left join, at most this share of a covariate's pairs have an outcome that is zero.
_STRAY_ZEROS = 0.02


def shared_warnings(experiment: Period, counts: PeriodCounts) -> list[str]:
    """The warnings that concern every outcome: those about the design and the covariates."""
    warnings = []
    for side in counts.design.sides:
        warnings += _units_shared_by_blocks(side)
    for covariate in experiment.covariates:
        warnings += _copied_columns(covariate, experiment, counts)
        warnings += _product_of_sums(covariate, experiment, counts)
        warnings += _left_join(covariate, experiment, counts)
        warnings += dropped_from_log(covariate, experiment, counts)
        warnings += nulls_filled_by_user(covariate, counts)
    return list(dict.fromkeys(warnings))


def outcome_warnings(
    outcome: FactorUse, experiment: Period, counts: PeriodCounts, when_absent: float
) -> list[str]:
    """The warnings that concern one outcome, whose value on an absent pair is `when_absent`."""
    warnings = _zeroed_baselines(outcome, experiment, counts)
    if outcome.mixes_columns:
        warnings += _copied_columns(outcome, experiment, counts)
    warnings += misread_outcome(outcome, experiment, counts, when_absent)
    warnings += dropped_from_log(outcome, experiment, counts)
    warnings += nulls_filled_by_user(outcome, counts)
    warnings += _selected_pairs(outcome, experiment, counts)
    warnings += _dropped_for_others(outcome, experiment, counts)
    return warnings


def overlapping_history(
    outcome: FactorUse, comparison: PeriodComparison, design: Design
) -> list[str]:
    """Warn of a sparse outcome that is never above its history, and sometimes equals it."""
    is_sparse = _ENOUGH <= comparison.positive <= design.pairs / 2
    if comparison.above_history or not comparison.positive_and_equal or not is_sparse:
        return []
    return [
        f"On every pair where {outcome.code} is non-zero, its history is at least as large, so "
        "history= seems to include the experiment's own period. That biases the effects towards "
        "zero. Keep only the rows from before the assignment."
    ]


def dates_as_dummies(code: str, levels: Collection[object]) -> str:
    """The warning for a covariate whose labels are dates."""
    return (
        f"The covariate {code} holds dates as labels, such as {examples(levels, 1)}, so each of "
        f"its {len(levels):,} values gets a dummy. For a trend, convert it to a number, such as "
        f"the days since a date. If dummies are meant, write C({code})."
    )


def labels_or_positions(what: str, labels: Collection[object], ids: Collection[object]) -> str:
    """The warning for an input to ``from_matrix`` whose labels may be ids or mere row numbers."""
    return (
        f"{what} is labelled {examples(labels)}, and outcomes {examples(ids)}, so it can be "
        "matched by label or by position. It was matched by label. If that is meant, reorder it "
        "with .reindex(). To match by position, pass it with .to_numpy()."
    )


def _units_shared_by_blocks(side: Side) -> list[str]:
    """Warn of ids that recur in several blocks and never change their arm."""
    if side.blocks is None or len(side.sizes) < 2 or side.ids.is_unique:
        return []
    id_of_unit, distinct_ids = side.ids.factorize()
    recurring = distinct_ids[np.bincount(id_of_unit) > 1]
    arm_of_id = per_unit(id_of_unit, len(distinct_ids), side.arm_of)
    if len(recurring) < _ENOUGH or arm_of_id is None:
        return []
    example = plain(smallest_first(recurring)[0])
    return [
        f"{len(recurring):,} {side.name} ids, such as {example!r}, are in several blocks "
        "with the same assignment in each. blocks= counts them as separate units. If each "
        f"is one {side.name} that was randomized once, the errors are wrong: leave out "
        "blocks=, and pass strata, with absent='exclude' for pairs that cannot meet."
    ]


def _copied_columns(factor: FactorUse, experiment: Period, counts: PeriodCounts) -> list[str]:
    """Warn of added-up columns that look like a pair's own value, copied to each of its events."""
    warnings = []
    for name in experiment.pair_columns_of(factor):
        column = counts.columns[name]
        # In an outcome, a column of ones is a count of events.
        is_a_count = name in experiment.outcome_columns and not column.copied_other_than_one
        if column.is_added_up and column.copied > column.varying and not is_a_count:
            warnings.append(
                f"duplicates='sum' added up {name!r}, though it is the same on all rows of "
                f"{counted(column.copied, 'pair')}. Its sum grows with the number of events, which "
                "treatment may affect, and that biases the effects. If it describes a unit, move "
                "it to a roster. If it describes the pair, keep it on one of the pair's rows and "
                "set it to 0 on the others."
            )
    return warnings


def _product_of_sums(factor: FactorUse, experiment: Period, counts: PeriodCounts) -> list[str]:
    """Warn of a covariate that multiplies two columns of which each was added up."""
    added_up = added_up_columns(experiment, counts)
    for first, second in factor.products:
        if first in added_up and second in added_up:
            return [
                f"duplicates='sum' adds up each column first, so the term with {factor.code} "
                f"multiplies a pair's sum of {first!r} by its sum of {second!r}. For the sum of "
                "the products, compute the product as a column of the data, and use that column."
            ]
    return []


def _left_join(covariate: FactorUse, experiment: Period, counts: PeriodCounts) -> list[str]:
    """Warn of a covariate that is non-zero hardly anywhere but where the outcome is."""
    if not counts.absent:
        return []
    warnings = []
    for name in experiment.pair_columns_of(covariate):
        column = counts.columns[name]
        follows_outcome = column.nonzero_without_outcome <= _STRAY_ZEROS * column.nonzero
        if column.nonzero >= _ENOUGH and follows_outcome:
            only = "almost only" if column.nonzero_without_outcome else "only"
            warnings.append(
                f"The covariate {name!r} is non-zero {only} on pairs whose outcome is non-zero, as "
                "after a left join onto this period's log. Its values on the other pairs are then "
                "lost, so it depends on the outcome, and that biases the effects. Use an outer "
                "join, or pass last period's log as history=."
            )
    return warnings


def _zeroed_baselines(outcome: FactorUse, experiment: Period, counts: PeriodCounts) -> list[str]:
    """Warn of a unit's own value inside an outcome such as ``I(y - baseline)``."""
    if not counts.absent and not counts.is_merged:
        return []
    return [
        f"With absent='zero', {name!r} in the outcome is 0 for every absent pair, though it has "
        "one value for each buyer or each seller. If it is a baseline, that biases the effects: "
        "move it to a roster, and use it as a covariate. If zeros are right, name it in "
        "pair_covariates=."
        for name in experiment.possible_baselines(outcome)
        if counts.columns[name].describes_units
    ]


def _selected_pairs(outcome: FactorUse, experiment: Period, counts: PeriodCounts) -> list[str]:
    """Warn of an outcome that is never zero, if events were added up and absent pairs left out."""
    if not experiment.may_select_on_outcome or not counts.absent or counts.factors[outcome].zero:
        return []
    return [
        f"absent='exclude' left out the pairs with no row, and {outcome.code} is zero on none of "
        "the rest. So the rows look like events, and treatment may affect which pairs have one, "
        "which biases the effects. For a total, pass absent='zero' with both rosters. For a mean "
        "per event, such as a rating, add a scorecard with Ratio('rating', 'count()')."
    ]


def _dropped_for_others(outcome: FactorUse, experiment: Period, counts: PeriodCounts) -> list[str]:
    """Warn of an outcome that loses pairs to the missing values of other outcomes."""
    lost = counts.factors[outcome].lost_to_others
    if not lost:
        return []
    others = [other for other in dict.fromkeys(experiment.outcomes) if other is not outcome]
    codes = [other.code for other in others if counts.factors[other].missing]
    culprit = examples(codes, 5) if len(codes) == 1 else f"one of {examples(codes, 5)}"
    return [
        f"missing='drop' leaves out {counted(lost, 'pair')} on which {outcome.code} has a value, "
        f"since {culprit} has none there. So its figures differ from those of its own fit. "
        "Fill in the missing values, or analyse the metrics separately."
    ]
