"""Read the columns that group a side's units: blocks, strata, clusters and subgroups."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from ..design.cells import Design, Subgroups
from ..design.sides import SIDES, Grouping, keyword_of
from ..errors import DesignError, counted, examples, plain, unknown
from ..linalg import Array
from .ids import UnitLookup, combinations, look_up_units, per_unit
from .options import Options
from .ordering import smallest_examples
from .tables import Table
from .values import check_spellings, encode, used_levels

#: Each level is a fit of its own.
MAX_SUBGROUPS = 200

_NOUNS = {"blocks": "block", "strata": "stratum", "clusters": "cluster"}


def read_groupings(k: int, known: UnitLookup, rows: Array, options: Options) -> dict[str, Grouping]:
    """The blocks, strata and clusters of the units `rows` of a register."""
    groupings = {}
    for kind, names in options.groupings(k).items():
        parts = [_design_column(kind, name, known, rows) for name in names]
        groupings[kind] = Grouping(names, *combined(parts))
    return groupings


def combined(parts: Sequence[tuple[Array, pd.Index]]) -> tuple[Array, pd.Index]:
    """The codes and labels of some columns' combinations. With several, a label is a tuple."""
    if len(parts) == 1:
        return parts[0]
    codes, first = combinations([own for own, _ in parts])
    columns = [levels.take(own[first]).tolist() for own, levels in parts]
    return codes, pd.Index(list(zip(*columns, strict=True)), tupleize_cols=False)


def read_subgroups(known: UnitLookup, rows: Array, options: Options) -> dict[str, Grouping]:
    """Those columns of ``subgroups=`` that have one value for each of these units."""
    found = {}
    for name in filter(known.has, options.subgroup_columns):
        codes, labels = known.read(name, "its subgroup, which may be a label such as 'unknown'")
        if codes is not None and (codes[rows] >= 0).all():
            ordered = known.is_categorical(name)
            found[name] = Grouping((name,), *used_levels(codes[rows], labels, ordered))
    return found


def choose_subgroups(
    design: Design, found: Sequence[Mapping[str, Grouping]], options: Options
) -> dict[str, Subgroups]:
    """Give each column of ``subgroups=`` its side, from what `read_subgroups` found on each."""
    chosen = {}
    for name in options.subgroup_columns:
        sides = [k for k in (0, 1) if name in found[k]]
        if not sides:
            raise DesignError(
                f"subgroups= needs one value for each buyer or for each seller, and {name!r} has "
                "neither: it varies within units, or some have no row in data. Put a value that "
                "was fixed before assignment in a roster, buyers= or sellers=."
            )
        if len(sides) == 2 and not _describes_blocks(design, [each[name] for each in found]):
            raise DesignError(
                f"The column {name!r} describes both the buyers and the sellers, so subgroups= is "
                f"ambiguous. Give each its own, as in 'buyer_{name}' and 'seller_{name}'."
            )
        side, grouping = design.sides[sides[0]], found[sides[0]][name]
        codes, labels = used_levels(grouping.codes, grouping.labels, ordered=True)
        check_spellings(f"The column {name!r}", labels)
        if len(labels) > (most := min(MAX_SUBGROUPS, len(side) // 2)):
            raise DesignError(
                f"The column {name!r} has {len(labels):,} different values among "
                f"{counted(len(side), side.name)}, which is too many for subgroups=. Group them "
                f"into a few levels (at most {most}), as pandas.qcut does for numbers."
            )
        chosen[name] = Subgroups(sides[0], replace(grouping, codes=codes, labels=labels))
    return chosen


def check_named_columns(names: Sequence[str], options: Options) -> None:
    """Refuse a design keyword or ``subgroups=`` that names an assignment, or no known column."""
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
    """Refuse sides with different blocks. Equal labels, being sorted, have equal codes."""
    for side, other in (design.sides, design.sides[::-1]):
        if side.blocks is None or other.blocks is None:
            return
        theirs = set(other.blocks.labels.tolist())
        alone = [label for label in side.blocks.labels.tolist() if label not in theirs]
        if alone:
            raise DesignError(
                f"The block {', '.join(side.blocks.columns)}={plain(alone[0])!r} has {side.name}s "
                f"but no {other.name}s, whose blocks are {examples(other.blocks.labels, 10)}. "
                f"Remove its {side.name}s, or give the blocks one type and spelling."
            )


def check_within_blocks(design: Design, buyer: Array, seller: Array) -> None:
    """Refuse rows whose buyer and seller are in different blocks."""
    ours, theirs = design.buyers.blocks, design.sellers.blocks
    if ours is None or theirs is None:
        return
    across = ours.codes[buyer] != theirs.codes[seller]
    if across.any():
        i, j = buyer[across.argmax()], seller[across.argmax()]
        raise across_blocks(
            int(across.sum()),
            f", such as buyer {plain(design.buyers.ids[i])!r} in {ours.label_of(i)} with seller "
            f"{plain(design.sellers.ids[j])!r} in {theirs.label_of(j)}",
        )


def across_blocks(rows: int, example: str = "") -> DesignError:
    return DesignError(
        f"Pairs exist only within a block, but data has {counted(rows, 'row')} across "
        f"blocks{example}. Remove those rows. If all buyers can meet all sellers, use "
        "buyer_strata= and seller_strata= in place of blocks=."
    )


def lend_blocks(
    data: Table, rosters: Sequence[Table | None], options: Options
) -> tuple[Table, Table]:
    """The data as each side reads it, with any block columns that only the other's roster has."""
    tables = [data, data]
    for name in options.named_columns.get("blocks", ()):
        if name in data:
            continue
        lenders = [k for k in (0, 1) if _fixes(rosters[k], options.ids[k], name)]
        if len(lenders) == 1:
            k = lenders[0]
            known = look_up_units(SIDES[k], options.ids[k], (), data, rosters[k])
            codes, labels = known.read(name, "its block")
            assert codes is not None
            column = pd.Categorical.from_codes(codes[known.unit], labels)
            tables[1 - k] = tables[1 - k].with_column(name, pd.Series(column, index=data.index))
            if rosters[1 - k] is None:  # Nothing shows that its ids start again in each block.
                borrower = look_up_units(SIDES[1 - k], options.ids[1 - k], (), tables[1 - k], None)
                if borrower.read(name, "its block")[0] is None:
                    raise _in_two("blocks", name, borrower)
    return tables[0], tables[1]


def _fixes(roster: Table | None, id_column: str, name: str) -> bool:
    """Whether a roster gives each id one value in a column."""
    if roster is None or name not in roster:
        return False
    return np.bincount(encode(roster[id_column])[0] + 1).max() < 2


def _design_column(kind: str, name: str, known: UnitLookup, rows: Array) -> tuple[Array, pd.Index]:
    side, noun = known.side, _NOUNS[kind]
    if not known.has(name):
        raise DesignError(
            f"Each {side}'s {noun} is unknown, because {name!r} is neither in data nor in a "
            f"roster of the {side}s. Add it to one of them."
        )
    codes, labels = known.read(name, f"its {noun}")
    if codes is None:
        raise _in_two(kind, name, known)
    if (codes[rows] < 0).any():
        unseen = known.ids[rows[codes[rows] < 0]]
        raise DesignError(
            f"The {side}s {smallest_examples(unseen)} have no row in data, so "
            f"their {noun} is unknown. Add the column {name!r} to the roster {side}s=."
        )
    codes, labels = used_levels(codes[rows], labels, ordered=False)
    are_ids = kind == "clusters" and known.in_roster(name)
    check_spellings(f"The column {name!r}", labels, fold_case=not are_ids)
    return codes, labels


def _in_two(kind: str, name: str, known: UnitLookup) -> DesignError:
    side = known.side
    if kind == "blocks":
        advice = (
            "Remove the pairs across blocks or, if ids start again in each block, put "
            f"{name!r} in data and in every roster."
        )
    else:
        advice = f"Use the value that it had at assignment, or check {keyword_of(side, kind)}=."
    return DesignError(
        f"Each {side} must be in one {_NOUNS[kind]}, but {known.varying(name)[1]}. {advice}"
    )


def _describes_blocks(design: Design, groupings: Sequence[Grouping]) -> bool:
    """Whether each block has one label, the same on both sides."""
    labels = []
    for side, grouping in zip(design.sides, groupings, strict=True):
        codes = per_unit(side.block_of, len(side.block_sizes), grouping.codes)
        if codes is None:
            return False
        labels.append(grouping.labels[codes].tolist())
    return labels[0] == labels[1]
