"""Check a table in memory, and bring it to one row for each pair that counts."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ..design import Design
from ..errors import DesignError, plain
from ..linalg import Array
from ..sums import Pairs, Variable
from .experiment import Experiment, Wanted, complete_units, describe, repeated_covariates
from .grid import Grid
from .log import Listing, Log
from .options import Options
from .placement import Crossed, Listed, run_length
from .tables import Table
from .units import Units, per_unit, read_units
from .values import encode, is_numeric, missing_rows, not_numbers, tidy

Columns = dict[str, pd.Series]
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

    warnings: list[str] = []
    if isinstance(placement, Listed) and not placement.is_grid:
        key, order = placement.by_cell
        starts = np.flatnonzero(np.diff(key, prepend=-1))
        if len(starts) < len(key):
            if options.duplicates == "raise":
                repeated = key[starts[np.diff(starts, append=len(key)) > 1]] % design.pairs
                options.check_duplicates(len(repeated), _such_as(design, repeated[0]))
            columns, warnings = _add_up(columns, placement, starts, wanted, options)
            placement, index = Listed(design, placement.position[order[starts]]), None
            gaps = _gaps(columns) if gaps else gaps
        if options.absent == "raise" and len(placement) < design.pairs:
            ahead = np.append(np.sort(placement.position), -1) != np.arange(len(placement) + 1)
            options.check_absent(design, len(placement), _such_as(design, np.argmax(ahead)))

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
        notes=describe(design, placement.design, options, len(data), listed, dropped),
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


def _such_as(design: Design, position: Any) -> str:
    buyer, seller = design.locate(position)
    return (
        f", such as buyer {plain(design.buyers.ids[buyer])!r} and seller "
        f"{plain(design.sellers.ids[seller])!r}"
    )


def _add_up(
    columns: Columns, placement: Listed, starts: Array, wanted: Wanted, options: Options
) -> tuple[Columns, list[str]]:
    """Merge each pair's rows. Labels, and covariates that describe a unit, are not added."""
    order, design = placement.by_cell[1], placement.design
    merged, copied = {}, []
    for name, column in columns.items():
        numeric = is_numeric(column)
        values = (column.to_numpy(dtype=float) if numeric else encode(column)[0])[order]
        if name in wanted.outcome and not numeric:
            raise not_numbers(f"The column {name!r}", column.dropna().unique())
        if name not in wanted.outcome:
            known = values == values if numeric else values >= 0
            low, high = (f.reduceat(values, starts) for f in (np.minimum, np.maximum))
            differ = (low < high) & np.logical_and.reduceat(known, starts)
            if differ.any() and not numeric:
                raise DesignError(
                    f"duplicates='sum' cannot add up the labels in {name!r}, which differ between "
                    f"the rows of a pair{_such_as(design, placement.position[order[starts[differ][0]]])}"
                    ". Give each pair one label, or leave the column out of the formula."
                )
            if not differ.any():
                units = design.locate(placement.position[order[known]])
                if not numeric or (
                    options.absent != "zero" and _of_a_unit(design, units, values[known])
                ):
                    first = column.iloc[order[starts]].reset_index(drop=True)
                    merged[name] = first.where(np.logical_and.reduceat(known, starts))
                    continue
                if np.nan_to_num(high[np.diff(starts, append=len(order)) > 1]).any():
                    copied.append(name)
        total = np.add.reduceat(values, starts)
        merged[name] = pd.Series(total.astype(np.int64) if column.dtype.kind == "i" else total)
    return merged, repeated_covariates(copied)


def _of_a_unit(design: Design, units: Sequence[Array], values: Array) -> bool:
    sides = zip(units, design.sides, strict=True)
    return any(per_unit(unit, len(side), values) is not None for unit, side in sides)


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
