"""The rules about terms that read a pair's total where the user may have meant each event.

Each message gives the user's own term in the form that reads each event. It also gives a form that
means the total and gets no warning, where that can be meant. `formula.review` writes them.
"""

from __future__ import annotations

from collections.abc import Sequence

from ...errors import DesignError, counted, examples
from ..counts import PeriodCounts
from ..request import Period
from ..uses import FactorUse


def check_no_inverted_totals(period: Period, counts: PeriodCounts) -> None:
    """Refuse ``~`` on a column that was added up. Python would give -1 less the total."""
    if not counts.is_merged or period.options.duplicates != "sum":
        return
    for outcome in period.outcomes:
        kinds = _kinds(outcome, period, counts)
        if outcome.review.misreading(kinds) == "inverse":
            raise DesignError(
                f"duplicates='sum' adds up each pair's events first, so the ~ in {outcome.code} "
                "would act on a total, and not on true or false. To read each event, write "
                f"{outcome.review.rewritten(kinds)}."
            )


def skipping_nulls(period: Period, counts: PeriodCounts, columns: Sequence[str]) -> str:
    """Say how the outcomes of a log can skip the nulls in some columns, or nothing if none can."""
    if not period.is_log:
        return ""
    rewritten = []
    lacking = []
    for outcome in dict.fromkeys(period.outcomes):
        kinds = _kinds(outcome, period, counts)
        with_nulls = [name for name in columns if name in kinds]
        if with_nulls:
            rewritten.append(outcome.review.rewritten(kinds, with_nulls))
            lacking += with_nulls
    return _skipping(rewritten[:3], lacking[0]) if rewritten else ""


def misread_outcome(
    outcome: FactorUse, experiment: Period, counts: PeriodCounts, when_absent: float
) -> list[str]:
    """Warn of a test or a product of totals. `when_absent` is the outcome on an absent pair."""
    counts_absent_pairs = bool(when_absent) and counts.absent > 0
    if not (counts.is_merged or counts_absent_pairs):
        return []
    kinds = _kinds(outcome, experiment, counts)
    cause = outcome.review.misreading(kinds)
    if cause is None or (cause != "null test" and experiment.options.duplicates != "sum"):
        return []

    faults = []
    if counts.is_merged and cause == "product":
        faults.append(
            f"duplicates='sum' adds up each column first, so {outcome.code} multiplies a pair's "
            "sum of one column by its sum of another."
        )
    elif counts.is_merged:
        faults.append(
            f"duplicates='sum' adds up each column first, so {outcome.code} reads a pair's total "
            f"of {examples(kinds)}, and not each event's value."
        )
    if counts_absent_pairs:
        faults.append(
            f"With absent='zero', {outcome.code} is {when_absent:g} on every pair with no event."
        )
    return [f"{' '.join(faults)} {_both_forms(outcome, kinds, outcome.review.rewritten(kinds))}"]


def misread_numerator(
    outcome: FactorUse, experiment: Period, counts: PeriodCounts, when_absent: float
) -> list[str]:
    """The warning for an outcome that is no total, if a ratio divides it by one.

    Such a ratio reads as a mean per event, as ``np.minimum(spend, 50)`` over ``count()`` does.
    """
    if not (counts.is_merged or (when_absent and counts.absent)) or outcome.review.is_total:
        return []
    if misread_outcome(outcome, experiment, counts, when_absent):
        return []
    kinds = _kinds(outcome, experiment, counts)
    by_event = outcome.review.by_event(kinds)
    if by_event is None:
        return []
    return [
        f"The ratio's numerator, {outcome.code}, is evaluated once for each pair, on its total of "
        f"{examples(kinds)}, but the denominator adds up events. "
        + _both_forms(outcome, kinds, by_event)
    ]


def dropped_from_log(factor: FactorUse, experiment: Period, counts: PeriodCounts) -> list[str]:
    """Warn of pairs that are dropped for a null in one of their events."""
    dropped = counts.factors[factor].missing
    keeps_zeros = experiment.absent == "zero" and counts.absent > 0
    if not dropped or not (counts.is_merged or keeps_zeros):
        return []
    with_nulls = [
        name for name in experiment.stored_columns_of(factor) if counts.columns[name].missing
    ]
    if not with_nulls:
        return []
    way_out = "Fill in the missing values, as with .fillna(0)."
    if factor in experiment.outcomes:
        rewritten = factor.review.rewritten(_kinds(factor, experiment, counts), with_nulls)
        way_out = _skipping([rewritten], with_nulls[0])
    return [
        f"missing='drop' leaves out {counted(dropped, 'pair')} for having an event that lacks "
        f"{examples(with_nulls)}. The more events a pair has, the likelier it is to go, and "
        f"treatment may affect their number, which biases the effects. {way_out}"
    ]


def nulls_filled_by_user(factor: FactorUse, counts: PeriodCounts) -> list[str]:
    """Warn of nulls that one of the user's own functions has turned into values."""
    rows = counts.factors[factor].nulls_filled
    if not rows:
        return []
    return [
        f"A function in {factor.code} is given a missing value in {counted(rows, 'row')}, and the "
        "term has a value there all the same. A comparison, for one, turns a missing value into "
        "False, and so into 0. Have the function return NaN for it, or say what is meant with "
        ".fillna() on its input."
    ]


def _skipping(rewritten: Sequence[str], column: str) -> str:
    operand = column if column.isidentifier() else f"Q({column!r})"
    return (
        f"To skip just the events that have no value, write {', '.join(rewritten)}. For a mean of "
        f"the values, divide in a Ratio by count(where={operand}.notna())."
    )


def _both_forms(outcome: FactorUse, kinds: dict[str, str], by_event: str) -> str:
    return (
        f"To read each event, write {by_event}. If the pair's total is meant, write "
        f"{outcome.review.of_totals(kinds)}."
    )


def _kinds(factor: FactorUse, period: Period, counts: PeriodCounts) -> dict[str, str]:
    """The kind of each of a factor's bare columns, as `TermReview` defines it."""
    kinds = {}
    for name in period.stored_columns_of(factor):
        column = counts.columns[name]
        if column.is_boolean:
            kinds[name] = "boolean"
        elif name not in period.tested_columns or column.other_than_codes:
            kinds[name] = "amount"
        elif column.other_than_flags:
            kinds[name] = "code" if column.zeros else "rating"
        else:
            kinds[name] = "flag" if column.zeros else "ones"
    return kinds
