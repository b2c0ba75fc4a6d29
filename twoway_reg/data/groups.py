"""Read the columns that group a side's units: blocks, strata, clusters and subgroups.

A *block* is a separate market, whose buyers meet only its own sellers. A *stratum* is a set of
units that was randomized apart from the others, and a *cluster* is a set that was assigned as one.
These three *kinds* of grouping belong to the design. A *subgroup* does not: it is a level of a
column by which the user wants the effects broken down.

In this module `axis` is 0 for the buyers and 1 for the sellers, and `units` holds the positions of
a side's real units among the possible units of its `UnitLookup`.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from ..design.cells import Design, Subgroups
from ..design.sides import SIDES, Grouping, Side, keyword_of
from ..errors import DesignError, counted, examples, plain, unknown
from ..linalg import Array
from .ids import UnitLookup, combinations, look_up_units, per_unit
from .options import Options
from .ordering import smallest_examples
from .tables import Table
from .text import check_spellings
from .values import Encoded, encode, used_levels

#: The most levels that a column of ``subgroups=`` may have, since each level is a separate fit.
MAX_SUBGROUPS = 200

_SINGULAR = {"blocks": "block", "strata": "stratum", "clusters": "cluster"}


def read_groupings(
    axis: int, lookup: UnitLookup, units: Array, options: Options
) -> dict[str, Grouping]:
    """Return the blocks, strata and clusters that the options name for a side, keyed by kind."""
    groupings = {}
    for kind, names in options.groupings(axis).items():
        columns = [_read_design_column(kind, name, lookup, units) for name in names]
        codes, labels = combined(columns)
        groupings[kind] = Grouping(names, codes, labels)
    return groupings


def combined(parts: Sequence[Encoded]) -> Encoded:
    """Merge encoded columns into one. With several columns, each merged label is a tuple."""
    if len(parts) == 1:
        return parts[0]
    combination, row_of_combination = combinations([codes for codes, _ in parts])
    label_columns = [labels.take(codes[row_of_combination]).tolist() for codes, labels in parts]
    tuples = list(zip(*label_columns, strict=True))
    return combination, pd.Index(tuples, tupleize_cols=False)


def read_subgroups(lookup: UnitLookup, units: Array, options: Options) -> dict[str, Grouping]:
    """Return the columns of ``subgroups=`` that have one value for each unit of a side, by name."""
    groupings = {}
    for name in options.subgroup_columns:
        if not lookup.has(name):
            continue
        codes, labels = lookup.read(name, "its subgroup, which may be a label such as 'unknown'")
        if codes is None or (codes[units] < 0).any():  # The column may describe the other side.
            continue
        codes, labels = used_levels(codes[units], labels, lookup.is_categorical(name))
        groupings[name] = Grouping((name,), codes, labels)
    return groupings


def choose_subgroups(
    design: Design, candidates: Sequence[Mapping[str, Grouping]], options: Options
) -> dict[str, Subgroups]:
    """Decide which side each column of ``subgroups=`` describes, and check its levels.

    `candidates` holds what `read_subgroups` returned for the buyers and for the sellers.
    """
    subgroups = {}
    for name in options.subgroup_columns:
        axis = _axis_described_by(name, design, candidates)
        grouping = candidates[axis][name]
        # A level may have lost all of its units since the column was read.
        codes, labels = used_levels(grouping.codes, grouping.labels, ordered=True)
        _check_subgroup_levels(name, labels, design.sides[axis])
        subgroups[name] = Subgroups(axis, replace(grouping, codes=codes, labels=labels))
    return subgroups


def check_named_columns(names: Sequence[str], options: Options) -> None:
    """Refuse a design keyword or ``subgroups=`` that names an assignment, or none of `names`."""
    for keyword, columns in options.named_columns.items():
        for name in columns:
            if options.assigned and name in options.treatments:
                raise DesignError(
                    f"{keyword}= names the assignment {name!r}. It takes columns that were fixed "
                    "before assignment."
                )
            if name not in names:
                raise DesignError(unknown(f"column in {keyword}=:", name, names))


def check_same_blocks(design: Design) -> None:
    """Refuse a block that only one side has.

    Block labels are sorted, so after this check a block has the same code on both sides.
    """
    for side, other in (design.sides, design.sides[::-1]):
        if side.blocks is None or other.blocks is None:
            return
        other_labels = set(other.blocks.labels.tolist())
        unmatched = [label for label in side.blocks.labels.tolist() if label not in other_labels]
        if unmatched:
            raise DesignError(
                f"The block {', '.join(side.blocks.columns)}={plain(unmatched[0])!r} has "
                f"{side.name}s but no {other.name}s, whose blocks are "
                f"{examples(other.blocks.labels, 10)}. Remove its {side.name}s, or give the blocks "
                "one type and spelling."
            )


def lend_blocks(
    data: Table, rosters: Sequence[Table | None], options: Options
) -> tuple[Table, Table]:
    """Return the data as the buyers should read it, and as the sellers should.

    A pair lies within one block. So if a block column is in just one side's roster, the other side
    can borrow it: the borrower's table gains a column with the block of each row's partner.
    """
    tables = [data, data]
    for name in options.block_columns:
        if name in data:
            continue
        lenders = [axis for axis in (0, 1) if _can_lend(rosters[axis], options.ids[axis], name)]
        if len(lenders) != 1:
            continue
        lender = lenders[0]
        borrower = 1 - lender
        lookup = look_up_units(SIDES[lender], options.ids[lender], (), data, rosters[lender])
        tables[borrower] = tables[borrower].with_column(name, _block_of_each_row(lookup, name))
        if rosters[borrower] is None:
            # Nothing shows that the borrower's ids start again in each block.
            _check_one_block_per_id(SIDES[borrower], options.ids[borrower], tables[borrower], name)
    return tables[0], tables[1]


def _can_lend(roster: Table | None, id_column: str, name: str) -> bool:
    """Whether a roster has a column and lists no id twice, so that an id alone gives its value."""
    if roster is None or name not in roster:
        return False
    id_codes, _ = encode(roster[id_column])
    return np.bincount(id_codes + 1).max() < 2  # A missing id has the code -1.


def _block_of_each_row(lookup: UnitLookup, name: str) -> pd.Series:
    """Copy a block column from the lookup's roster to the rows of its data."""
    codes, labels = lookup.read(name, "its block")
    assert codes is not None  # A roster has one row for each unit.
    blocks = pd.Categorical.from_codes(lookup.for_each_row(codes), labels)
    return pd.Series(blocks, index=lookup.data.index)


def _check_one_block_per_id(side: str, id_column: str, data: Table, name: str) -> None:
    """Refuse an id whose rows have different values in the block column `name`."""
    lookup = look_up_units(side, id_column, (), data, None)
    codes, _ = lookup.read(name, "its block")
    if codes is None:
        raise _in_several_groups("blocks", name, lookup)


def _read_design_column(kind: str, name: str, lookup: UnitLookup, units: Array) -> Encoded:
    """Return each unit's code in a column of blocks, strata or clusters, and the sorted labels."""
    side = lookup.side
    noun = _SINGULAR[kind]
    if not lookup.has(name):
        raise DesignError(
            f"Each {side}'s {noun} is unknown, because {name!r} is neither in data nor in a "
            f"roster of the {side}s. Add it to one of them."
        )
    codes, labels = lookup.read(name, f"its {noun}")
    if codes is None:
        raise _in_several_groups(kind, name, lookup)
    codes = codes[units]
    has_no_row = codes < 0
    if has_no_row.any():
        raise DesignError(
            f"The {side}s {smallest_examples(lookup.ids[units[has_no_row]])} have no row in data, "
            f"so their {noun} is unknown. Add the column {name!r} to the roster {side}s=."
        )
    codes, labels = used_levels(codes, labels, ordered=False)
    # A roster's cluster labels are ids, and two ids may differ by letter case alone.
    are_ids = kind == "clusters" and lookup.in_roster(name)
    check_spellings(f"The column {name!r}", labels, fold_case=not are_ids)
    return codes, labels


def _in_several_groups(kind: str, name: str, lookup: UnitLookup) -> DesignError:
    """Make the error for units whose rows lie in different blocks, strata or clusters."""
    side = lookup.side
    if kind == "blocks":
        advice = (
            "Remove the pairs across blocks or, if ids start again in each block, put "
            f"{name!r} in data and in every roster."
        )
    else:
        advice = f"Use the value that it had at assignment, or check {keyword_of(side, kind)}=."
    variation = lookup.describe_variation(name, lookup.varying_units(name))
    return DesignError(f"Each {side} must be in one {_SINGULAR[kind]}, but {variation}. {advice}")


def _axis_described_by(
    name: str, design: Design, candidates: Sequence[Mapping[str, Grouping]]
) -> int:
    """Return the side that a column of ``subgroups=`` describes.

    A column that describes whole blocks fits both sides equally well, and is given to the buyers.
    """
    axes = [axis for axis in (0, 1) if name in candidates[axis]]
    if not axes:
        raise DesignError(
            f"subgroups= needs one value for each buyer or for each seller, and {name!r} has "
            "neither: it varies within units, or some have no row in data. Put a value that "
            "was fixed before assignment in a roster, buyers= or sellers=."
        )
    groupings = [candidates[axis][name] for axis in axes]
    if len(axes) == 2 and not _describes_blocks(design, groupings):
        raise DesignError(
            f"The column {name!r} describes both the buyers and the sellers, so subgroups= is "
            f"ambiguous. Give each its own, as in 'buyer_{name}' and 'seller_{name}'."
        )
    return axes[0]


def _describes_blocks(design: Design, groupings: Sequence[Grouping]) -> bool:
    """Whether the buyers' and the sellers' groupings give all the units of a block one label."""
    labels_by_side = []
    for side, grouping in zip(design.sides, groupings, strict=True):
        code_of_block = per_unit(side.block_of, len(side.block_sizes), grouping.codes)
        if code_of_block is None:
            return False
        labels_by_side.append(grouping.labels[code_of_block].tolist())
    buyer_labels, seller_labels = labels_by_side
    return buyer_labels == seller_labels


def _check_subgroup_levels(name: str, levels: pd.Index, side: Side) -> None:
    """Refuse a column of ``subgroups=`` with too many levels, or a level spelt in two ways."""
    check_spellings(f"The column {name!r}", levels)
    most = min(MAX_SUBGROUPS, len(side) // 2)
    if len(levels) > most:
        raise DesignError(
            f"The column {name!r} has {len(levels):,} different values among "
            f"{counted(len(side), side.name)}, which is too many for subgroups=. Group them "
            f"into a few levels (at most {most}), as pandas.qcut does for numbers."
        )
