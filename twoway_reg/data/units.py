"""Find one side's units, with their arms and groups, from the events and an optional roster.

Every reader comes here, so a fault in the ids, the assignments or the groups gets the same error
whichever reader met it.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from ..design.cells import Design, check_arm_sizes
from ..design.sides import SIDES, Grouping, Side
from ..errors import DesignError, examples, plain
from ..linalg import Array
from .arms import read_arms
from .groups import check_same_blocks, read_groupings, read_subgroups
from .ids import UnitLookup, look_up_units
from .request import Request
from .rules.errors import check_missing
from .tables import Table
from .text import check_spellings
from .values import missing_rows, tidy

_AFTER_EXCLUSION = " once the units with no eligible pair are left out"


@dataclass(frozen=True, eq=False)
class Units:
    """A side, with what a formula may read of it."""

    side: Side
    #: Each arm's assignment, in the user's dtype.
    labels: pd.Index
    #: The roster's columns that the formula reads, in the roster's own order.
    columns: Mapping[str, pd.Series]
    #: Each unit's row in those columns.
    rows: Array
    #: The columns of ``subgroups=`` that describe this side.
    subgroups: Mapping[str, Grouping]
    #: Each unit's number before any were left out, or None if none were.
    first_numbers: Array | None = None

    def keep(self, flags: Array) -> Units:
        """Return the flagged units alone, or refuse if they are too few."""
        if not flags.any():
            raise DesignError(
                f"Every arm has 0 {self.side.name}s{_AFTER_EXCLUSION}. Check the missing values."
            )
        side = self.side.take(flags)
        check_arm_sizes(side, _AFTER_EXCLUSION)
        kept_rows = np.sort(self.rows[flags])
        columns = {name: column.iloc[kept_rows] for name, column in self.columns.items()}
        rows = np.searchsorted(kept_rows, self.rows[flags])
        subgroups = {name: grouping.take(flags) for name, grouping in self.subgroups.items()}
        first_numbers = np.flatnonzero(flags)
        if self.first_numbers is not None:
            first_numbers = self.first_numbers[first_numbers]
        return Units(side, self.labels, columns, rows, subgroups, first_numbers)


def read_units(
    request: Request, axis: int, events: Table, weights: Array | None = None
) -> tuple[Units, Array]:
    """Return one side's units, and the unit of each row of `events`.

    If each row stands for several events, `weights` says how many.
    """
    if not len(events) and request.options.absent != "zero":
        raise request.experiment.no_events()
    return _read_units(request, axis, events, weights)


def read_roster_units(request: Request, axis: int) -> Units:
    """Return one side's units as its roster alone describes them."""
    no_events = request.experiment.table.take(slice(0))
    units, _ = _read_units(request, axis, no_events, None)
    return units


def complete_units(units: Units, request: Request) -> Array:
    """Flag the units whose roster has every value that the formula needs.

    Unless missing values are to be dropped, a unit that lacks one is an error.
    """
    gaps = {}
    for name, column in units.columns.items():
        flags = missing_rows(name, column)
        if flags is not None:
            gaps[name] = flags
    if not gaps:
        return np.ones(len(units.side), dtype=bool)

    experiment = request.experiment
    lacking = {name: flags for name, flags in gaps.items() if name not in experiment.filled_columns}
    for factor in experiment.factors:
        reads_only_this_roster = all(name in units.columns for name in factor.columns)
        meets_gaps = any(name in gaps for name in factor.columns)
        if factor.still_missing is not None and reads_only_this_roster and meets_gaps:
            columns = {name: units.columns[name] for name in factor.columns}
            lacking[factor.code] = factor.still_missing(columns)
    missing = {name: int(flags.sum()) for name, flags in lacking.items()}
    check_missing(missing, f"the roster {units.side.name}s=", request.options)

    complete = np.ones(len(units.side), dtype=bool)
    for flags in lacking.values():
        complete &= ~flags[units.rows]
    return complete


def check_enough_remain(units: Sequence[Units], complete: Sequence[Array]) -> None:
    """Refuse a design that cannot do without the units that `complete` does not flag."""
    if not all(flags.all() for flags in complete):
        remaining = [side.keep(flags) for side, flags in zip(units, complete, strict=True)]
        design_of(remaining, after_exclusion=True)


def design_of(units: Sequence[Units], after_exclusion: bool = False) -> Design:
    """Put the two sides together, and check them."""
    design = Design(units[0].side, units[1].side)
    check_same_blocks(design)
    design.check(_AFTER_EXCLUSION if after_exclusion else "")
    return design


def needs_blocks(what: str, blocks: Grouping) -> DesignError:
    """The error for a history whose ids, without their blocks, do not say which unit is meant."""
    return DesignError(
        f"Ids start again in each block, so {what} needs the block of each row. Add "
        f"{examples(blocks.columns)} to it."
    )


def _read_units(
    request: Request, axis: int, events: Table, weights: Array | None
) -> tuple[Units, Array]:
    """Do the work of `read_units`, on a table that may be empty."""
    options = request.options
    name = SIDES[axis]
    id_column = options.ids[axis]
    roster = request.rosters[axis]
    lookup = look_up_units(name, id_column, options.block_columns, events, roster, weights)

    # The lookup's ids are candidates. Those with an arm are the units, and `rows` sorts them.
    arm, labels = read_arms(axis, lookup, options)
    rows = np.flatnonzero(arm >= 0)
    rows = rows[np.argsort(arm[rows].astype(np.int8), kind="stable")]
    levels = tuple(plain(label) for label in labels.tolist())
    treatment = options.treatments[axis]
    side = Side(name, id_column, treatment, lookup.ids.take(rows), levels, np.bincount(arm[rows]))
    # Letter case is left to the rule on absent pairs: a complete grid shows that such ids differ.
    check_spellings(f"The column {id_column!r}", side.ids, fold_case=False)
    groupings = read_groupings(axis, lookup, rows, options)
    if groupings:
        side, order = side.grouped(**groupings)
        rows = rows[order]
    check_arm_sizes(side)

    subgroups = read_subgroups(lookup, rows, options)
    columns = _formula_columns(lookup, side, request.roster_columns[axis])
    rows_in_columns = np.arange(len(rows)) if roster is None else rows
    units = Units(side, labels, columns, rows_in_columns, subgroups)

    unit_of_candidate = np.zeros(len(lookup.ids), dtype=np.intp)
    unit_of_candidate[rows] = np.arange(len(rows))
    return units, lookup.for_each_row(unit_of_candidate)


def _formula_columns(lookup: UnitLookup, side: Side, names: Sequence[str]) -> dict[str, pd.Series]:
    """The named columns of a side's roster. Without a roster, the id is all that there is."""
    if lookup.roster is None:
        return {name: pd.Series(side.ids) for name in names}
    for name in names:
        if name != side.id_column:
            lookup.check_agreement(name)
    return {name: tidy(lookup.roster[name]) for name in names}
