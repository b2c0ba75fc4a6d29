"""Find one side's units and their arms, from the data and an optional roster."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ..design import SIDES, Side
from ..errors import DesignError, counted, examples, plain
from ..limits import MAX_ARMS
from ..linalg import Array
from .options import Options
from .tables import Table
from .values import (
    check_spellings,
    encode,
    encode_levels,
    folded,
    is_missing,
    is_numeric,
    tidy,
    used_levels,
)

_CONTROLS = ("0", "-0", "false", "control")
_NOT_A_LABEL = (
    "n/a",
    "na",
    "#n/a",
    "nan",
    "<na>",
    "null",
    "none",
    "missing",
    "unknown",
    "-",
    ".",
    "?",
)


@dataclass(frozen=True, eq=False)
class Units:
    """A side, with what a formula may read of it.

    `labels` holds each arm's assignment in the user's dtype. `columns` are in the roster's own
    order, and unit k is in row ``rows[k]`` of them.
    """

    side: Side
    labels: pd.Index
    columns: Mapping[str, pd.Series]
    rows: Array

    def keep(self, flags: Array) -> Units:
        """The flagged units alone."""
        side, kept = self.side, np.sort(self.rows[flags])
        sizes = np.bincount(side.arm_of[flags], minlength=len(side.sizes))
        side = replace(side, ids=side.ids[flags], sizes=sizes)
        _check_sizes(side, " once the units with no eligible pair are left out")
        columns = {name: column.iloc[kept] for name, column in self.columns.items()}
        return Units(side, self.labels, columns, np.searchsorted(kept, self.rows[flags]))


def read_units(
    k: int,
    data: Table,
    roster: Table | None,
    wanted: Collection[str],
    options: Options,
    weights: Array | None = None,
) -> tuple[Units, Array]:
    """Read side `k`. Returns its units, and the unit of each row of `data`.

    `wanted` names the roster's columns that the formula uses. If each row of `data` stands for
    several, `weights` says how many.
    """
    name, id_column, treatment = SIDES[k], options.ids[k], options.treatments[k]
    codes, ids = _encode_all(data, id_column, weights)
    source, source_codes = data, codes
    _check_float_ids(data, id_column, ids)
    if roster is not None:
        codes, ids = _match(roster, id_column, codes, ids)
        if treatment in roster or not options.assigned:
            source, source_codes = roster, np.arange(len(ids))
        else:
            source_codes = codes

    if options.assigned:
        source.require(treatment, f"{name}_treatment")
        if source is roster and treatment in data:
            _encode_all(data, treatment, weights)
            _check_agreement(treatment, data, roster, codes, ids)
        arm, labels = _assignments(k, source, source_codes, ids, options, weights)
    else:
        arm, labels = np.full(len(ids), -1), pd.Index([0])
        arm[source_codes] = 0
    if roster is not None and (arm < 0).any():
        raise DesignError(
            f"The {name}s {examples(ids[arm < 0])} have no row in data, so their assignment is "
            f"unknown. Add the column {treatment!r} to {roster.what}."
        )

    rows = np.flatnonzero(arm >= 0)
    rows = rows[np.argsort(arm[rows].astype(np.int8), kind="stable")]
    levels = tuple(plain(label) for label in labels.tolist())
    side = Side(name, id_column, treatment, ids.take(rows), levels, np.bincount(arm[rows]))
    check_spellings(f"The column {id_column!r}", side.ids)
    _check_sizes(side)
    if roster is None:  # The formula can use nothing but the id.
        units = Units(
            side, labels, {id_column: pd.Series(side.ids)} if wanted else {}, np.arange(len(rows))
        )
    else:
        for column in wanted:
            if column in data and column != id_column:
                _check_agreement(column, data, roster, codes, ids)
        units = Units(side, labels, {column: tidy(roster[column]) for column in wanted}, rows)
    lookup = np.zeros(len(ids), dtype=np.intp)
    lookup[rows] = np.arange(len(rows))
    return units, lookup.take(codes, mode="clip")


def per_unit(unit: Array, units: int, values: Array) -> Array | None:
    """Each unit's one value, or None if some unit's rows differ.

    The values are codes from 0, or finite floats. A unit with no row gets -1, or infinity.
    """
    unseen = np.inf if values.dtype.kind == "f" else -1
    table = np.full(units, unseen, dtype=values.dtype)
    for start in range(0, len(unit), 2**15):
        some, theirs = unit[start : start + 2**15], values[start : start + 2**15]
        known = table.take(some, mode="clip")
        if (known != theirs).any():
            table[some] = theirs
            changed = (known != theirs) & (known != unseen)
            if changed.any() or (table.take(some, mode="clip") != theirs).any():
                return None
    return table


def _encode_all(table: Table, name: str, weights: Array | None) -> tuple[Array, pd.Index]:
    """Encode ids or assignments, which may never be missing."""
    codes, labels = encode(table[name])
    if not (is_numeric(table[name]) and table[name].dtype.kind in "biu"):
        gaps = codes < 0
        if gaps.any():
            raise _gaps(table, name, int(gaps.sum() if weights is None else weights[gaps].sum()))
    return codes, labels


def _gaps(table: Table, name: str, count: int) -> DesignError:
    return DesignError(
        f"The column {name!r} of {table.what} is missing in {counted(count, 'row')}. Every row "
        "needs its ids and assignments: fill them in, or remove the rows."
    )


def _match(roster: Table, id_column: str, codes: Array, ids: pd.Index) -> tuple[Array, pd.Index]:
    """Recode the data's ids as rows of the roster."""
    roster_codes, labels = _encode_all(roster, id_column, None)
    listed = labels[roster_codes]
    _check_float_ids(roster, id_column, listed)
    if len(roster_codes) and np.bincount(roster_codes).max() > 1:
        raise DesignError(
            f"{roster.what} lists some ids more than once: "
            f"{examples(listed[listed.duplicated()].unique())}. Give each unit one row."
        )
    lookup = np.full(len(labels) + 1, -1)
    lookup[roster_codes] = np.arange(len(roster_codes))
    found = lookup[labels.get_indexer(ids)].take(codes, mode="clip")
    if len(found) and found.min() < 0:
        strangers = ids[pd.unique(codes[found < 0])]
        raise DesignError(
            f"The column {id_column!r} of data has {counted(len(strangers), 'id')} that "
            f"{roster.what} lacks: {examples(strangers)}. The roster's ids look like "
            f"{examples(listed)}. Give both the same type and spelling, add the units to the "
            "roster, or remove the rows of units that were not randomized."
        )
    return found, listed


def _check_agreement(name: str, data: Table, roster: Table, row: Array, ids: pd.Index) -> None:
    """A column that is in both the data and a roster must say the same in both."""
    ours, theirs = tidy(data[name]), tidy(roster[name])
    if is_numeric(ours) and is_numeric(theirs):
        same = np.isclose(ours.to_numpy(float), theirs.to_numpy(float)[row], rtol=1e-7, atol=0)
    else:
        (codes, labels), (roster_codes, known) = encode(ours), encode(theirs)
        same = np.append(known.get_indexer(labels), -1)[codes] == roster_codes[row]
    if same.all():
        return
    for k in np.flatnonzero(~same & ~is_missing(ours))[:1]:
        raise DesignError(
            f"The column {name!r} is in both data and {roster.what}, and they disagree: for the "
            f"id {plain(ids[row[k]])!r}, {plain(ours.iloc[k])!r} against "
            f"{plain(theirs.iloc[row[k]])!r}. Remove or rename one of the two."
        )


def _assignments(
    k: int, table: Table, unit: Array, ids: pd.Index, options: Options, weights: Array | None
) -> tuple[Array, pd.Index]:
    """Each id's arm, or -1 for an unused id, and each arm's label."""
    name, treatment = SIDES[k], options.treatments[k]
    codes, labels = _encode_all(table, treatment, weights if table.what == "data" else None)
    found = per_unit(unit, len(ids), codes)
    if found is None:
        raise _two_assignments(k, table, unit, ids, options)
    used, ordered = found >= 0, isinstance(table[treatment].dtype, pd.CategoricalDtype)
    level, levels = used_levels(f"The column {treatment!r}", found[used], labels, ordered)
    if len(levels) > MAX_ARMS:
        raise DesignError(
            f"The column {treatment!r} has {len(levels):,} different values, and the limit is "
            f"{MAX_ARMS} arms on a side. Is {name}_treatment= the right column?"
        )
    if len(levels) < 2:
        raise DesignError(
            f"Every {name} is in the arm {treatment}={examples(levels)}, so the other arm is "
            f"empty. A two-sided experiment needs treated and control {name}s."
        )
    control = _control(treatment, levels.tolist(), options.controls[k])
    for j, label in enumerate(levels.tolist()):
        if j != control and folded(label) in (*_NOT_A_LABEL, "inf", "-inf"):
            raise DesignError(
                f"The column {treatment!r} has the value {plain(label)!r} for "
                f"{counted(int((level == j).sum()), name)}, which looks like a missing "
                "assignment. Fill it in, remove those units, or rename the arm."
            )
    order = [j for j in reversed(range(len(levels))) if j != control] + [control]
    arm = np.full(len(ids), -1)
    arm[used] = np.argsort(order)[level]
    if ordered:
        return arm, pd.CategoricalIndex(pd.Categorical.from_codes(order, levels))
    return arm, levels.take(order)


def _control(treatment: str, levels: list[Any], control: Any) -> int:
    if control is not None:
        if control is pd.NA or control not in levels:
            raise DesignError(
                f"control={plain(control)!r} is not a value of {treatment!r}, which has "
                f"{examples(levels, 10)}. For a label on each side, pass "
                "control=(buyers', sellers')."
            )
        return levels.index(control)
    found = [j for j, label in enumerate(levels) if folded(label) in _CONTROLS]
    if len(found) != 1:
        raise DesignError(
            f"It is not clear which value of {treatment!r} is the control: "
            f"{examples(levels, 10)}. Name it with control=, or give one label for each side, as "
            "in control=(buyers', sellers')."
        )
    return found[0]


def _two_assignments(
    k: int, table: Table, unit: Array, ids: pd.Index, options: Options
) -> DesignError:
    name, treatment = SIDES[k], options.treatments[k]
    codes, labels = encode_levels(f"The column {treatment!r}", table[treatment])
    last = np.zeros(len(ids), dtype=np.intp)
    last[unit] = codes
    mixed = pd.unique(unit[last[unit] != codes])
    return DesignError(
        f"Each {name} must have one assignment, but {treatment!r} varies within "
        f"{counted(len(mixed), name)}: {name} {plain(ids[mixed[0]])!r} has "
        f"{examples(labels[np.unique(codes[unit == mixed[0]])])}. "
        + (
            f"Are the two sides swapped? Check {name}_id= and {name}_treatment=."
            if 2 * len(mixed) > len(pd.unique(unit))
            else f"Correct the rows of {examples(ids[mixed])}."
        )
    )


def _check_float_ids(table: Table, name: str, ids: pd.Index) -> None:
    if ids.dtype.kind == "f" and len(ids):
        largest = np.abs(ids.to_numpy()).max()
        narrow = table[name].dtype.kind == "f" and table[name].dtype.itemsize < 8
        if not largest < 2.0 ** (24 if narrow else 53):
            raise DesignError(
                f"The ids in the column {name!r} of {table.what} are floats as large as "
                f"{largest:.3g}, so different ids may have been rounded to one. Read them as text "
                "or as integers."
            )


def _check_sizes(side: Side, when: str = "") -> None:
    for arm in np.flatnonzero(side.sizes < 2).tolist():
        raise DesignError(
            f"The arm {side.arm_name(arm)} has {counted(int(side.sizes[arm]), side.name)}{when}. "
            "A variance needs at least two units in every arm. Merge the arm with another, or "
            "remove it."
        )
