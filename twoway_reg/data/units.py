"""Find one side's units, with their arms and groups, from the data and an optional roster."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from ..design.cells import Design, check_arm_sizes
from ..design.sides import SIDES, Grouping, Side
from ..errors import DesignError, plain
from ..linalg import Array
from .arms import read_arms
from .groups import check_same_blocks, read_groupings, read_subgroups
from .ids import look_up_units
from .options import Options
from .placement import Crossed, Listed
from .tables import Table
from .uses import Columns
from .values import check_spellings, tidy

_AFTER_EXCLUSION = " once the units with no eligible pair are left out"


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
    #: The columns of ``subgroups=`` that describe this side.
    subgroups: Mapping[str, Grouping] = field(default_factory=dict)

    def keep(self, flags: Array) -> Units:
        """The flagged units alone."""
        if not flags.any():
            raise DesignError(
                f"Every arm has 0 {self.side.name}s{_AFTER_EXCLUSION}. Check the missing values."
            )
        side, kept = self.side.take(flags), np.sort(self.rows[flags])
        check_arm_sizes(side, _AFTER_EXCLUSION)
        columns = {name: column.iloc[kept] for name, column in self.columns.items()}
        subgroups = {name: grouping.take(flags) for name, grouping in self.subgroups.items()}
        return Units(side, self.labels, columns, np.searchsorted(kept, self.rows[flags]), subgroups)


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
    known = look_up_units(
        name, id_column, options.groupings(k).get("blocks", ()), data, roster, weights
    )
    arm, labels = read_arms(k, known, options)
    rows = np.flatnonzero(arm >= 0)
    rows = rows[np.argsort(arm[rows].astype(np.int8), kind="stable")]
    levels = tuple(plain(label) for label in labels.tolist())
    side = Side(name, id_column, treatment, known.ids.take(rows), levels, np.bincount(arm[rows]))
    # Letter case is left to `Options.check_absent`: a complete grid shows that such ids differ.
    check_spellings(f"The column {id_column!r}", side.ids, fold_case=False)
    if groupings := read_groupings(k, known, rows, options):
        side, order = side.grouped(**groupings)
        rows = rows[order]
    check_arm_sizes(side)

    subgroups = read_subgroups(known, rows, options)
    if roster is None:  # The formula can use nothing but the id.
        columns = {id_column: pd.Series(side.ids)} if wanted else {}
        units = Units(side, labels, columns, np.arange(len(rows)), subgroups)
    else:
        for column in wanted:
            if column != id_column:
                known.check_agreement(column)
        columns = {column: tidy(roster[column]) for column in wanted}
        units = Units(side, labels, columns, rows, subgroups)
    number = np.zeros(len(known.ids), dtype=np.intp)
    number[rows] = np.arange(len(rows))
    return units, number.take(known.unit, mode="clip")


def on_pairs(
    names: Collection[str], columns: Columns, units: Sequence[Units], placement: Crossed | Listed
) -> dict[str, pd.Series]:
    """Some columns with an entry for each listed pair, from `columns` or else from a roster."""
    found = {name: columns[name] for name in names if name in columns}
    index = next(iter(columns.values())).index if columns else pd.RangeIndex(len(placement))
    for k, side in enumerate(units):
        for name in {*names} & {*side.columns}:
            rows = side.rows[placement.design.locate(placement.position)[k]]
            found[name] = side.columns[name].iloc[rows].set_axis(index)
    return found


def design_of(units: Sequence[Units], after_exclusion: bool = False) -> Design:
    """Put the two sides together, and check them."""
    design = Design(units[0].side, units[1].side)
    check_same_blocks(design)
    design.check(_AFTER_EXCLUSION if after_exclusion else "")
    return design
