"""Words for data that can be analysed but may mislead. Every reader of data supplies the counts."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence

import numpy as np

from ..design.cells import Design
from ..errors import counted, examples, plain
from .ids import combinations, per_unit
from .uses import COUNT, Use, Uses

#: Below this many pairs or ids, a pattern may be chance.
_ENOUGH = 30
#: After a left join, at most this share of a covariate's pairs have an outcome that is zero.
_STRAY_ZEROS = 0.02


def gathered(
    design: Design, uses: Uses, found: Mapping[Use, Sequence[str]]
) -> tuple[list[str], dict[int, list[str]]]:
    """The warnings that concern every outcome, and each outcome's own, from those of each term."""
    shared = [*_shared_units(design), *(text for use in uses.covariates for text in found[use])]
    own = [[text for text in found[use] if text not in shared] for use in uses.outcomes]
    return list(dict.fromkeys(shared)), dict(enumerate(own))


def copied_columns(counts: Mapping[str, tuple[int, int]]) -> list[str]:
    """Warn of summed columns that look like a pair's own value, copied to each of its events.

    `counts` holds the number of repeated pairs with one non-zero value, and of those that vary.
    """
    return [
        f"duplicates='sum' added up {name!r}, though it is the same on all rows of "
        f"{counted(copied, 'pair')}. Its sum grows with the number of events, which treatment may "
        "affect, and that biases the effects. If it describes a unit, move it to a roster. If it "
        "describes the pair, keep it on one of the pair's rows and set it to 0 on the others."
        for name, (copied, varying) in counts.items()
        if copied > varying
    ]


def product_of_sums(use: Use, summed: Collection[str]) -> list[str]:
    """Warn of a term that multiplies two columns of which each was added up."""
    for first, second in use.products:
        if first in summed and second in summed and COUNT not in (first, second):
            return [
                f"duplicates='sum' adds up each column first, so the term with {use.code} "
                f"multiplies a pair's sum of {first!r} by its sum of {second!r}. For the sum of "
                "the products, such as revenue, compute the product as a column of the data, and "
                "use that column."
            ]
    return []


def left_join(name: str, nonzero: int, without_outcome: int) -> list[str]:
    """Warn of a covariate, non-zero on so many pairs, of which so many have a zero outcome."""
    if nonzero < _ENOUGH or without_outcome > _STRAY_ZEROS * nonzero:
        return []
    hardly = "almost only" if without_outcome else "only"
    return [
        f"The covariate {name!r} is non-zero {hardly} on pairs whose outcome is non-zero, as after "
        "a left join onto this period's log. Its values on the other pairs are then lost, so it "
        "depends on the outcome, and that biases the effects. Use an outer join, or pass last "
        "period's log as history=."
    ]


def selected_pairs(code: str) -> str:
    """Warn of an outcome that is never zero, when pairs were both summed and excluded."""
    return (
        f"absent='exclude' left out the pairs with no row, and {code} is zero on none of the rest. "
        "So the rows look like events, and treatment may affect which pairs have one, which biases "
        "the effects. For a total, pass absent='zero' with both rosters. For a mean per event, "
        "such as a rating, add a scorecard with Ratio('rating', 'count()')."
    )


def zeroed_baseline(name: str) -> str:
    """Warn of a unit's own value inside an outcome such as ``I(y - baseline)``."""
    return (
        f"With absent='zero', {name!r} in the outcome is 0 for every absent pair, though it has "
        "one value for each buyer or each seller. If it is a baseline, that biases the effects: "
        "move it to a roster, and use it as a covariate. If zeros are right, name it in "
        "pair_covariates=."
    )


def dates_as_dummies(code: str, levels: Collection[object]) -> str:
    """Warn of a covariate whose labels are dates."""
    return (
        f"The covariate {code} holds dates as labels, such as {examples(levels, 1)}, so each of "
        f"its {len(levels):,} values gets a dummy. For a trend, convert it to a number, such as "
        f"the days since a date. If dummies are meant, write C({code})."
    )


def labels_or_positions(what: str, labels: Collection[object], ids: Collection[object]) -> str:
    """Warn of an input to ``from_matrix`` whose labels may be ids or mere row numbers."""
    return (
        f"{what} is labelled {examples(labels)}, and outcomes {examples(ids)}, so it can be "
        "matched by label or by position. It was matched by label. If that is meant, reorder it "
        "with .reindex(). To match by position, pass it with .to_numpy()."
    )


def dropped_for_others(code: str, pairs: int, others: Collection[str]) -> str:
    """Warn of an outcome that loses pairs to the missing values of others."""
    return (
        f"missing='drop' leaves out {counted(pairs, 'pair')} on which {code} has a value, since "
        f"{examples(others, 5)} has none there. So its figures differ from those of its own fit. "
        "Fill in the missing values, or analyse the metrics separately."
    )


def overlapping_history(code: str, active: int, equal: int, pairs: int) -> list[str]:
    """Warn of a sparse outcome, never above its history, that equals it on some active pairs."""
    if not (equal and _ENOUGH <= active <= pairs / 2):
        return []
    return [
        f"On every pair where {code} is non-zero, its history is at least as large, so history= "
        "seems to include the experiment's own period. That biases the effects towards zero. Keep "
        "only the rows from before the assignment."
    ]


def _shared_units(design: Design) -> list[str]:
    """Warn of ids that recur in several blocks and never change their arm."""
    warnings = []
    for side in design.sides:
        if side.blocks is None or len(side.sizes) < 2 or side.ids.is_unique:
            continue
        unit, _ = combinations([side.ids.factorize()[0]])
        recurring = np.flatnonzero(np.bincount(unit) > 1)
        if len(recurring) >= _ENOUGH and per_unit(unit, unit.max() + 1, side.arm_of) is not None:
            example = plain(side.ids[np.argmax(unit == recurring[0])])
            warnings.append(
                f"{len(recurring):,} {side.name} ids, such as {example!r}, are in several blocks "
                "with the same assignment in each. blocks= counts them as separate units. If each "
                f"is one {side.name} that was randomized once, the errors are wrong: leave out "
                "blocks=, and pass strata, with absent='exclude' for pairs that cannot meet."
            )
    return warnings
