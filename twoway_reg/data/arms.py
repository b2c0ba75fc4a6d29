"""Find each unit's arm, and which arm is the control.

A *level* is a value of the assignment column that some unit has. Levels are sorted, or in the
order of a categorical column. Arms are numbered from the last level to the first, except that the
control always comes last.
"""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from ..errors import DesignError, counted, examples, plain, unknown
from ..limits import MAX_ARMS
from ..linalg import Array
from .ids import UnitLookup, encode_all
from .options import Options
from .ordering import label_order, smallest_examples, smallest_first
from .text import check_spellings, folded
from .values import Encoded, used_levels

#: Labels, as `folded` spells them, that mean the control unless the user names another.
_CONTROL_LABELS = ("0", "-0", "false", "control")
#: Labels, as `folded` spells them, that are more likely a missing value than a treatment.
_MISSING_LABELS = (
    *("n/a", "na", "#n/a", "nan", "<na>", "null", "none", "missing", "unknown"),
    *("-", ".", "?", "inf", "-inf"),
)


def read_arms(axis: int, lookup: UnitLookup, options: Options) -> tuple[Array, pd.Index]:
    """Return the arm of each of the lookup's possible units, and each arm's label.

    `axis` is 0 for the buyers and 1 for the sellers. An id that is no unit, because it has neither
    a row in the data nor one in a roster, gets the arm -1.
    """
    if not options.assigned:
        return _one_arm(lookup), pd.Index([0])

    treatment = options.treatments[axis]
    codes, labels = _read_assignments(lookup, treatment)
    is_assigned = codes >= 0
    is_categorical = lookup.is_categorical(treatment)
    level_of_unit, levels = used_levels(codes[is_assigned], labels, is_categorical)
    _check_levels(lookup.side, treatment, levels)
    control = _find_control(treatment, levels, options.controls[axis])
    _check_none_looks_missing(lookup.side, treatment, level_of_unit, levels, control)
    if lookup.roster is not None and not is_assigned.all():
        raise DesignError(
            f"The {lookup.side}s {smallest_examples(lookup.ids[~is_assigned])} have no row in "
            f"data, so their assignment is unknown. Add the column {treatment!r} to "
            f"{lookup.roster.what}."
        )

    level_of_arm = [level for level in reversed(range(len(levels))) if level != control]
    level_of_arm.append(control)
    arm_of_level = np.argsort(level_of_arm)
    arm = np.full(len(lookup.ids), -1)
    arm[is_assigned] = arm_of_level[level_of_unit]
    arm_labels = levels.take(level_of_arm)
    if is_categorical:
        arm_labels = pd.CategoricalIndex(arm_labels, categories=labels)
    return arm, arm_labels


def _one_arm(lookup: UnitLookup) -> Array:
    """Put every unit in the arm 0, for data from before any assignment."""
    if lookup.roster is not None:
        return np.full(len(lookup.ids), 0)
    arm = np.full(len(lookup.ids), -1)
    arm[lookup.unit] = 0
    return arm


def _read_assignments(lookup: UnitLookup, treatment: str) -> Encoded:
    """Return each unit's code in the assignment column, or -1 if it has no row, and the labels."""
    side = lookup.side
    if lookup.roster is not None and not lookup.has(treatment):
        raise DesignError(
            unknown(f"column in {lookup.roster.what}:", treatment, lookup.roster.names)
            + f" It is not in data either. Name the right one with {side}_treatment=."
        )
    if not lookup.in_roster(treatment):
        lookup.data.require(treatment, f"{side}_treatment")
    elif treatment in lookup.data:
        # The roster's column is the one that is used, but the data's copy may have no gaps either.
        encode_all(lookup.data, treatment, lookup.weights)

    codes, labels = lookup.read(treatment, "its ids and assignments")
    if codes is None:
        # Two spellings of one arm are a more useful thing to report, if they are the cause.
        check_spellings(f"The column {treatment!r}", labels)
        raise _several_assignments(lookup, treatment)
    return codes, labels


def _several_assignments(lookup: UnitLookup, treatment: str) -> DesignError:
    """Make the error for units whose rows have different assignments."""
    side = lookup.side
    varying = lookup.varying_units(treatment)
    most_units_vary = 2 * len(varying) > len(pd.unique(lookup.unit))
    if most_units_vary:
        advice = (
            f"Are the two sides swapped? Check {side}_id= and {side}_treatment=. If ids start "
            "again in each market, name the markets with blocks=."
        )
    else:
        advice = f"Correct the rows of {smallest_examples(lookup.ids[varying])}."
    variation = lookup.describe_variation(treatment, varying)
    return DesignError(f"Each {side} must have one assignment, but {variation}. {advice}")


def _check_levels(side: str, treatment: str, levels: pd.Index) -> None:
    """Refuse too many arms, a single arm, or an arm that is spelt in two ways."""
    check_spellings(f"The column {treatment!r}", levels)
    if len(levels) > MAX_ARMS:
        raise DesignError(
            f"The column {treatment!r} has {len(levels):,} different values, and the limit is "
            f"{MAX_ARMS} arms on a side. Is {side}_treatment= the right column?"
        )
    if len(levels) < 2:
        raise DesignError(
            f"Every {side} is in the arm {treatment}={examples(levels)}, so the other arm is "
            f"empty. A two-sided experiment needs treated and control {side}s."
        )


def _find_control(treatment: str, levels: pd.Index, control: Any) -> int:
    """Return the control's position among the levels. `control` is the user's label, or None."""
    labels = levels.tolist()
    if control is None:
        candidates = [k for k, label in enumerate(labels) if folded(label) in _CONTROL_LABELS]
        if len(candidates) == 1:
            return candidates[0]
        raise DesignError(
            f"It is not clear which value of {treatment!r} is the control: "
            f"{smallest_examples(levels, 10)}. Name it with control=, or give one label for each "
            "side, as in control=(buyers', sellers')."
        )

    if control is not pd.NA and control in labels:  # Comparing with NA would raise.
        return labels.index(control)
    alike = [label for label in smallest_first(levels) if folded(label) == folded(control)]
    if alike:
        advice = f"Pass control={plain(alike[0])!r}, with that type and spelling."
    else:
        advice = "For a label on each side, pass control=(buyers', sellers')."
    raise DesignError(
        f"control={plain(control)!r} is not a value of {treatment!r}, which has "
        f"{smallest_examples(levels, 10)}. {advice}"
    )


def _check_none_looks_missing(
    side: str, treatment: str, level_of_unit: Array, levels: pd.Index, control: int
) -> None:
    """Refuse a treated arm with a label such as "n/a". The control may be called "none"."""
    suspects = []
    for level, label in enumerate(levels.tolist()):
        if level != control and folded(label) in _MISSING_LABELS:
            suspects.append(level)
    if not suspects:
        return
    shown = suspects[label_order(levels[suspects])[0]]
    units = int((level_of_unit == shown).sum())
    raise DesignError(
        f"The column {treatment!r} has the value {plain(levels[shown])!r} for "
        f"{counted(units, side)}, which looks like a missing assignment. Fill it in, remove those "
        "units, or rename the arm."
    )
