"""Check a table in memory, and bring it to one row for each pair that counts."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from ..design.cells import Design
from ..linalg import Array
from ..pairs.grid import Grid, store_matrices
from ..pairs.sparse import PairList, SparsePairs
from ..pairs.sums import Variable
from . import doubts
from .duplicates import Merged, describes_a_unit, merge_duplicates
from .experiment import Experiment, Wanted, describe
from .gaps import check_gaps, column_gaps, complete_units, term_gaps
from .groups import check_within_blocks, lend_blocks
from .ids import check_misspelt
from .options import Options, such_as
from .placement import Crossed, Listed, run_length
from .tables import Table
from .units import Units, design_of, read_units
from .uses import COUNT, Columns, Use, Uses
from .values import is_amount, is_numeric, not_numbers, tidy

_NONE = np.empty(0, dtype=np.int64)


def read_rows(
    data: Table, rosters: Sequence[Table | None], wanted: Wanted, uses: Uses, options: Options
) -> Experiment:
    """Read a grid or a log."""
    units, placement = _place(data, rosters, wanted, options)
    design, index, merged = placement.design, data.index, None
    columns = pair_columns(data, wanted.pairs, zeros=options.absent == "zero")
    gaps = column_gaps(columns)
    check_gaps(gaps, uses, options, "data")
    whole = [complete_units(side, options, uses) for side in units]

    own: dict[Use, list[str]] = {use: [] for use in uses.all}
    if isinstance(placement, Listed) and not placement.is_grid:
        for use in uses.outcomes:
            own[use] += _zeroed_baselines(use, columns, placement, options)
        if merged := merge_duplicates(columns, placement, uses, options):
            columns, placement, index = merged.columns, merged.placement, None
            gaps = column_gaps(columns) if gaps else gaps
        if options.absent != "zero" and len(placement) < design.pairs:
            _check_absent(placement, options)
    lacking = term_gaps(columns, gaps, units, placement, uses)
    options.check_missing({use.code: int(flags.sum()) for use, flags in lacking.items()})
    for use in uses.all:
        own[use] += _doubts(use, uses, columns, placement, merged, lacking, options)

    listed, dropped, holes = len(placement), 0, _NONE
    zeros = options.absent == "zero" and listed < design.pairs
    if lacking or not all(flags.all() for flags in whole) or (listed < design.pairs and not zeros):
        bad = np.any([np.zeros(listed, dtype=bool), *lacking.values()], axis=0)
        units, placement, keep, holes = _exclude(units, placement, bad, whole, zeros)
        if not keep.all():
            columns = {name: column[keep] for name, column in columns.items()}
            index = None if index is None else index[keep]
        remaining = placement.design.pairs - len(holes) if zeros else len(placement)
        dropped = (design.pairs if zeros else listed) - remaining
        zeros = zeros and len(placement) < remaining
    summed = merged.summed if merged else []
    warnings, outcome_warnings = doubts.gathered(design, uses, own)
    return Experiment(
        placement.design,
        units,
        partial(store, placement, zeros, holes=holes),
        zeros,
        columns,
        placement,
        index,
        notes=describe(design, placement.design, options, len(data), listed, dropped, summed),
        warnings=warnings,
        outcome_warnings=outcome_warnings,
    )


def pair_columns(table: Table, names: Sequence[str], zeros: bool) -> dict[str, pd.Series]:
    """Read the pair-level columns. With `zeros`, each must be able to hold a 0."""
    columns = {}
    for name in names:
        if name == COUNT and name not in table:
            ones = np.broadcast_to(1.0, len(table))
            columns[name] = pd.Series(ones, table.index, name=COUNT, copy=False)
            continue
        column = columns[name] = tidy(table[name])
        if zeros and len(column) and not is_amount(column):
            what = f"The column {name!r} of {table.what}, which is 0 for absent pairs,"
            raise not_numbers(what, column.dropna().unique())
    return columns


def store(
    placement: Crossed | Listed, zeros: bool, variables: Sequence[Variable], holes: Array = _NONE
) -> Grid | SparsePairs:
    """Copy the variables into a grid if every pair is listed, and otherwise into a log."""
    design = placement.design
    if isinstance(placement, Crossed) or (design.plain and len(placement) == design.span):
        arrange = placement.matrix
        return store_matrices(design, [_arranged(variable, arrange) for variable in variables])
    if placement.key is not None and not len(holes):  # Merging has sorted and copied them.
        return SparsePairs(design, variables, PairList(design, placement.key), zeros)
    rows, flags = len(placement), None
    if len(holes):
        placement = Listed(design, np.concatenate([placement.position, holes]))
    key, order = placement.by_cell
    if len(holes):
        flags, order = order >= rows, np.where(order < rows, order, 0)
    variables = [_arranged(variable, lambda values: values[order]) for variable in variables]
    return SparsePairs(design, variables, PairList(design, key), zeros, flags)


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
        return (buyers, sellers), design_of((buyers, sellers)), buyer, seller

    keys = [
        [data[name] for name in (id_column, treatment, *shared) if name in data]
        for id_column, treatment, shared in zip(
            options.ids, options.treatments, wanted.rosters, strict=True
        )
    ]
    grouped = any(name in data for names in options.named_columns.values() for name in names)
    may_cross = not grouped and "blocks" not in options.named_columns
    if may_cross and all(is_numeric(column) for column in keys[0] + keys[1]):
        arrays = [[column.to_numpy() for column in side] for side in keys]
        for by_seller in (False, True):
            if length := run_length(arrays[by_seller], arrays[not by_seller]):
                heads = [data.take(slice(None, None, length)), data.take(slice(length))]
                units, design, buyer, seller = read(heads[::-1] if by_seller else heads)
                once = [np.bincount(unit).max() == 1 for unit in (buyer, seller)]
                if all(once) and design.pairs == len(data):
                    return units, Crossed(design, buyer, seller, by_seller)
    units, design, buyer, seller = read(lend_blocks(data, rosters, options))
    check_within_blocks(design, buyer, seller)
    return units, Listed.of(design, buyer, seller)


def _check_absent(placement: Listed, options: Options) -> None:
    design, example = placement.design, ""
    if options.absent == "raise":
        example = such_as(design, placement.first_absent())
        check_misspelt(design, design.locate(placement.position), options)
    options.check_absent(design, len(placement), example)


def _zeroed_baselines(use: Use, columns: Columns, placement: Listed, options: Options) -> list[str]:
    names = [name for name in use.columns if name in columns and name != COUNT]
    if options.absent != "zero" or len(names) < 2:
        return []
    return [
        doubts.zeroed_baseline(name)
        for name in names
        if name not in options.declared_pair_covariates
        and is_numeric(columns[name])
        and columns[name].min() < columns[name].max()
        and describes_a_unit(placement, columns[name].to_numpy(dtype=float))
    ]


def _doubts(
    use: Use,
    uses: Uses,
    columns: Columns,
    placement: Crossed | Listed,
    merged: Merged | None,
    lacking: Mapping[Use, Array],
    options: Options,
) -> list[str]:
    """Warnings on one outcome or covariate, given a row for each pair."""
    names = [name for name in use.columns if name in columns]
    some_absent, is_outcome = len(placement) < placement.design.pairs, use in uses.outcomes
    warnings = []
    if merged:
        if not is_outcome or use.mixes_columns:
            copies = {name: merged.copies[name] for name in names if name in merged.copies}
            warnings += doubts.copied_columns(copies)
        warnings += doubts.product_of_sums(use, merged.summed)
    if not is_outcome:
        if names and some_absent and options.absent == "zero":
            active = _any_nonzero(columns, uses.outcome_columns, len(placement))
            for name in names:
                nonzero = _any_nonzero(columns, [name], len(placement))
                counts = np.count_nonzero(nonzero), np.count_nonzero(nonzero & ~active)
                warnings += doubts.left_join(name, *map(int, counts))
        return warnings
    is_selected = some_absent and (options.absent, options.duplicates) == ("exclude", "sum")
    if is_selected and _any_nonzero(columns, names, len(placement)).all():
        warnings.append(doubts.selected_pairs(use.code))
    others = {other: lacking[other] for other in uses.outcomes if other in lacking}
    if others:
        lost = np.any(list(others.values()), axis=0)
        for term in {*lacking} & {use, *uses.covariates}:
            lost &= ~lacking[term]
        if lost.any():
            codes = dict.fromkeys(each.code for each in others if (others[each] & lost).any())
            warnings.append(doubts.dropped_for_others(use.code, int(lost.sum()), codes))
    return warnings


def _any_nonzero(columns: Columns, names: Sequence[str], pairs: int) -> Array:
    """Flag the pairs on which any of these columns is neither 0 nor missing."""
    flags = np.zeros(pairs, dtype=bool)
    for name in names:
        if name in columns and is_amount(columns[name]):
            values = columns[name].to_numpy()
            flags |= np.abs(values) > np.zeros(1, values.dtype)
    return flags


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
    for k, (side, other) in enumerate((placement.design.sides, placement.design.sides[::-1])):
        pairs = np.bincount(sides[k][hole if zeros else keep], minlength=len(side))
        if zeros:
            pairs = np.bincount(other.block_of, whole[1 - k])[side.block_of] - pairs
        stay.append(whole[k] & (pairs > 0))
    if keep.all() and stay[0].all() and stay[1].all():
        return units, placement, keep, _NONE
    units = [side.keep(flags) for side, flags in zip(units, stay, strict=True)]
    design = design_of(units, after_exclusion=True)
    hole &= stay[0][sides[0]] & stay[1][sides[1]]
    renumbered = [(np.cumsum(flags) - 1)[unit] for flags, unit in zip(stay, sides, strict=True)]
    position = Listed.of(design, *renumbered).position
    return units, Listed(design, position[keep]), keep, position[hole]
