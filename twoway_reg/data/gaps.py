"""Find the pairs and units that lack a value. A term such as ``y.fillna(0)`` is judged itself."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np

from ..linalg import Array
from .options import Options
from .placement import Crossed, Listed
from .units import Units, on_pairs
from .uses import Columns, Use, Uses
from .values import missing_rows

_NO_USES = Uses()


def column_gaps(columns: Columns) -> dict[str, Array]:
    """Flag the missing values of each column that has any."""
    flags = {name: missing_rows(name, column) for name, column in columns.items()}
    return {name: rows for name, rows in flags.items() if rows is not None}


def check_gaps(gaps: Mapping[str, Array], uses: Uses, options: Options, where: str) -> None:
    """Refuse missing values that no term fills in, unless the user has asked to drop them."""
    counts = {name: int(flags.sum()) for name, flags in gaps.items() if name not in uses.filled}
    options.check_missing(counts, where)


def complete_units(units: Units, options: Options, uses: Uses = _NO_USES) -> Array:
    """Flag the units that have all of their roster's covariates."""
    gaps = column_gaps(units.columns)
    lacking = {name: flags for name, flags in gaps.items() if name not in uses.filled}
    for use in uses.all:
        if use.undefined and {*use.columns} <= {*units.columns} and {*use.columns} & {*gaps}:
            lacking[use.code] = use.undefined({name: units.columns[name] for name in use.columns})
    check_gaps(lacking, _NO_USES, options, f"the roster {units.side.name}s=")
    if not lacking:
        return np.ones(len(units.side), dtype=bool)
    return ~np.any(list(lacking.values()), axis=0)[units.rows]


def term_gaps(
    columns: Columns,
    gaps: Mapping[str, Array],
    units: Sequence[Units],
    placement: Crossed | Listed,
    uses: Uses,
) -> dict[Use, Array]:
    """Flag the pairs on which a term has no value, for each term that lacks any.

    `gaps` are those of the pair-level `columns`. Covariates of one roster are left to
    `complete_units`.
    """
    incomplete = {*gaps, *(name for side in units for name in column_gaps(side.columns))}
    found = {}
    for use in uses.all:
        of_one_roster = any({*use.columns} <= {*side.columns} for side in units)
        if not incomplete.intersection(use.columns) or (of_one_roster and use in uses.covariates):
            continue
        own = on_pairs(use.columns, columns, units, placement)
        if use.undefined:
            flags = use.undefined(own)
        else:
            flags = np.any([np.zeros(len(placement), bool), *column_gaps(own).values()], axis=0)
        if flags.any():
            found[use] = flags
    return found
