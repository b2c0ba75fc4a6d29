"""Find each unit's arm, and which arm is the control."""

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
from .values import check_spellings, folded, used_levels

_CONTROLS = ("0", "-0", "false", "control")
_NULLS = ("n/a", "na", "#n/a", "nan", "<na>", "null", "none", "missing", "unknown")
_NOT_A_LABEL = (*_NULLS, "-", ".", "?", "inf", "-inf")


def read_arms(k: int, known: UnitLookup, options: Options) -> tuple[Array, pd.Index]:
    """Each unit's arm, or -1 for an id that is no unit, and each arm's label."""
    if not options.assigned:
        arm = np.full(len(known.ids), -1 if known.roster is None else 0)
        if known.roster is None:
            arm[known.unit] = 0
        return arm, pd.Index([0])
    side, treatment = known.side, options.treatments[k]
    codes, labels = _assignments(known, treatment)
    used = codes >= 0
    ordered = known.is_categorical(treatment)
    level, levels = used_levels(codes[used], labels, ordered)
    _check_levels(side, treatment, levels)
    control = _control(treatment, levels, options.controls[k])
    nulls = [
        j
        for j, label in enumerate(levels.tolist())
        if j != control and folded(label) in _NOT_A_LABEL
    ]
    if nulls:
        j = nulls[label_order(levels[nulls])[0]]
        raise DesignError(
            f"The column {treatment!r} has the value {plain(levels[j])!r} for "
            f"{counted(int((level == j).sum()), side)}, which looks like a missing "
            "assignment. Fill it in, remove those units, or rename the arm."
        )
    if known.roster is not None and not used.all():
        raise DesignError(
            f"The {side}s {smallest_examples(known.ids[~used])} have no row in data, so their "
            f"assignment is unknown. Add the column {treatment!r} to {known.roster.what}."
        )
    order = [j for j in reversed(range(len(levels))) if j != control] + [control]
    arm = np.full(len(known.ids), -1)
    arm[used] = np.argsort(order)[level]
    if ordered:
        return arm, pd.CategoricalIndex(levels.take(order), categories=labels)
    return arm, levels.take(order)


def _assignments(known: UnitLookup, treatment: str) -> tuple[Array, pd.Index]:
    side = known.side
    if known.roster is not None and not known.has(treatment):
        raise DesignError(
            unknown(f"column in {known.roster.what}:", treatment, known.roster.names)
            + f" It is not in data either. Name the right one with {side}_treatment=."
        )
    if not known.in_roster(treatment):
        known.data.require(treatment, f"{side}_treatment")
    elif treatment in known.data:
        encode_all(known.data, treatment, known.weights)
    codes, labels = known.read(treatment, "its ids and assignments")
    if codes is not None:
        return codes, labels
    check_spellings(f"The column {treatment!r}", labels)
    mixed, varies = known.varying(treatment)
    if 2 * len(mixed) > len(pd.unique(known.unit)):
        advice = (
            f"Are the two sides swapped? Check {side}_id= and {side}_treatment=. If ids start "
            "again in each market, name the markets with blocks=."
        )
    else:
        advice = f"Correct the rows of {smallest_examples(known.ids[mixed])}."
    raise DesignError(f"Each {side} must have one assignment, but {varies}. {advice}")


def _check_levels(side: str, treatment: str, levels: pd.Index) -> None:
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


def _control(treatment: str, labels: pd.Index, control: Any) -> int:
    levels = labels.tolist()
    if control is not None:
        if control is pd.NA or control not in levels:
            alike = [label for label in smallest_first(labels) if folded(label) == folded(control)]
            advice = "For a label on each side, pass control=(buyers', sellers')."
            if alike:
                advice = f"Pass control={plain(alike[0])!r}, with that type and spelling."
            raise DesignError(
                f"control={plain(control)!r} is not a value of {treatment!r}, which has "
                f"{smallest_examples(labels, 10)}. {advice}"
            )
        return levels.index(control)
    found = [j for j, label in enumerate(levels) if folded(label) in _CONTROLS]
    if len(found) != 1:
        raise DesignError(
            f"It is not clear which value of {treatment!r} is the control: "
            f"{smallest_examples(labels, 10)}. Name it with control=, or give one label for each "
            "side, as in control=(buyers', sellers')."
        )
    return found[0]
