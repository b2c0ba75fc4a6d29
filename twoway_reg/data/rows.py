"""Check a table in memory, and bring it to one row for each pair that counts."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from ..design import Design
from ..linalg import Array
from ..sums import Pairs, Variable
from .duplicates import describes_a_unit, merge_duplicates
from .experiment import Experiment, Wanted, complete_units, describe
from .grid import Grid
from .log import Listing, Log
from .options import Options, such_as
from .placement import Crossed, Listed, run_length
from .tables import Table
from .units import Units, read_units
from .values import is_numeric, missing_rows, not_numbers, tidy

_NONE = np.empty(0, dtype=np.int64)


def read_rows(
    data: Table, rosters: Sequence[Table | None], wanted: Wanted, options: Options
) -> Experiment:
    """Read a grid or a log."""
    units, placement = _place(data, rosters, wanted, options)
    design, index = placement.design, data.index
    columns = {name: tidy(data[name]) for name in wanted.pairs}
    for name, column in columns.items():
        if options.absent == "zero" and not is_numeric(column) and len(column):
            raise not_numbers(f"The column {name!r}, which is 0 for absent pairs,", column.unique())
    gaps = _gaps(columns)
    options.check_missing({name: int(flags.sum()) for name, flags in gaps.items()})
    whole = [complete_units(side, options) for side in units]

    warnings, summed = [], []
    if isinstance(placement, Listed) and not placement.is_grid:
        warnings = _zeroed_baselines(columns, placement, wanted, options)
        if merged := merge_duplicates(columns, placement, wanted, options):
            columns, placement, summed = merged.columns, merged.placement, merged.summed
            index, gaps = None, _gaps(columns) if gaps else gaps
            warnings += merged.warnings
        if options.absent == "raise" and len(placement) < design.pairs:
            ahead = np.append(np.sort(placement.position), -1) != np.arange(len(placement) + 1)
            options.check_absent(design, len(placement), such_as(design, np.argmax(ahead)))

    listed, dropped, holes = len(placement), 0, _NONE
    zeros = options.absent == "zero" and listed < design.pairs
    if gaps or not all(flags.all() for flags in whole) or (listed < design.pairs and not zeros):
        bad = np.any([np.zeros(listed, dtype=bool), *gaps.values()], axis=0)
        units, placement, keep, holes = _exclude(units, placement, bad, whole, zeros)
        if not keep.all():
            columns = {name: column[keep] for name, column in columns.items()}
            index = None if index is None else index[keep]
        remaining = placement.design.pairs - len(holes) if zeros else len(placement)
        dropped = (design.pairs if zeros else listed) - remaining
        zeros = zeros and len(placement) < remaining
    return Experiment(
        placement.design,
        units,
        partial(store, placement, zeros, holes),
        zeros,
        columns,
        placement,
        index,
        notes=describe(design, placement.design, options, len(data), listed, dropped, summed),
        warnings=warnings,
    )


def store(
    placement: Crossed | Listed, zeros: bool, holes: Array, variables: Sequence[Variable]
) -> Pairs:
    """Copy the variables into a grid if every pair is listed, and otherwise into a log."""
    design = placement.design
    if isinstance(placement, Crossed) or len(placement) == design.pairs:
        arrange = placement.matrix
        return Grid(design, [_arranged(variable, arrange) for variable in variables])
    key, order = placement.by_cell
    variables = [_arranged(variable, lambda values: values[order]) for variable in variables]
    gaps = Listing(design, Listed(design, holes).by_cell[0])
    return Log(design, variables, Listing(design, key), zeros, gaps)


def _arranged(variable: Variable, arrange: Callable[[Array], Array]) -> Variable:
    return (
        replace(variable, values=arrange(variable.values)) if variable.level == "pair" else variable
    )


def _place(
    data: Table, rosters: Sequence[Table | None], wanted: Wanted, options: Options
) -> tuple[Sequence[Units], Crossed | Listed]:
    """Find each row's pair. A sorted grid needs only its first row for each unit."""

    def read(tables: Sequence[Table]) -> tuple[Sequence[Units], Design, Array, Array]:
        (buyers, buyer), (sellers, seller) = (
            read_units(k, table, rosters[k], wanted.rosters[k], options)
            for k, table in enumerate(tables)
        )
        return (buyers, sellers), Design(buyers.side, sellers.side), buyer, seller

    keys = [
        [data[name] for name in (id_column, treatment, *shared) if name in data]
        for id_column, treatment, shared in zip(
            options.ids, options.treatments, wanted.rosters, strict=True
        )
    ]
    if all(is_numeric(column) for column in keys[0] + keys[1]):
        arrays = [[column.to_numpy() for column in side] for side in keys]
        for by_seller in (False, True):
            if length := run_length(arrays[by_seller], arrays[not by_seller]):
                heads = [data.take(slice(None, None, length)), data.take(slice(length))]
                units, design, buyer, seller = read(heads[::-1] if by_seller else heads)
                once = [np.bincount(unit).max() == 1 for unit in (buyer, seller)]
                if all(once) and design.pairs == len(data):
                    return units, Crossed(design, buyer, seller, by_seller)
    units, design, buyer, seller = read([data, data])
    return units, Listed.of(design, buyer, seller)


def _gaps(columns: Mapping[str, pd.Series]) -> dict[str, Array]:
    flags = {name: missing_rows(name, column) for name, column in columns.items()}
    return {name: rows for name, rows in flags.items() if rows is not None}


def _zeroed_baselines(
    columns: Mapping[str, pd.Series], placement: Listed, wanted: Wanted, options: Options
) -> list[str]:
    """Warn of a unit's own value inside an outcome such as ``I(y - baseline)``."""
    if options.absent != "zero" or len(wanted.outcome) < 2:
        return []
    return [
        f"With absent='zero', {name!r} in the outcome is 0 for every absent pair, though it has "
        "one value for each buyer or each seller. If it is a baseline, that biases the effects: "
        "move it to a roster, and use it as a covariate. If zeros are right, name it in "
        "pair_covariates=."
        for name in wanted.outcome
        if name not in options.vouched
        and columns[name].nunique() > 1
        and describes_a_unit(placement, columns[name].to_numpy(dtype=float))
    ]


def _exclude(
    units: Sequence[Units],
    placement: Crossed | Listed,
    bad: Array,
    whole: Sequence[Array],
    zeros: bool,
) -> tuple[Sequence[Units], Crossed | Listed, Array, Array]:
    """Leave out `bad` rows, units that are not `whole`, and units with no pair left.

    Returns the units, the rows' placement, which rows are kept, and the holes among the zeros.
    """
    sides = placement.design.locate(placement.position)
    eligible = whole[0][sides[0]] & whole[1][sides[1]]
    keep, hole = eligible & ~bad, eligible & bad & zeros
    stay = []
    for unit, own, other in zip(sides, whole, whole[::-1], strict=True):
        pairs = np.bincount(unit[hole if zeros else keep], minlength=len(own))
        stay.append(own & (pairs < other.sum() if zeros else pairs > 0))
    if keep.all() and stay[0].all() and stay[1].all():
        return units, placement, keep, _NONE
    units = [side.keep(flags) for side, flags in zip(units, stay, strict=True)]
    design = Design(units[0].side, units[1].side)
    hole &= stay[0][sides[0]] & stay[1][sides[1]]
    renumbered = [(np.cumsum(flags) - 1)[unit] for flags, unit in zip(stay, sides, strict=True)]
    position = Listed.of(design, *renumbered).position
    return units, Listed(design, position[keep]), keep, position[hole]
