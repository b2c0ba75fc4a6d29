"""Read last period's table with the experiment's own units."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from ..design.cells import Design
from ..design.sides import Grouping, Side
from ..errors import DesignError, counted, examples, plain
from ..linalg import Array
from .duplicates import merge_duplicates
from .experiment import Experiment, no_rows
from .gaps import check_gaps, column_gaps, term_gaps
from .ids import check_float_ids, encode_all, find_rows
from .options import Options
from .placement import Listed
from .rows import pair_columns, store
from .tables import Table
from .uses import COUNT, Uses
from .values import encode, folded, match_labels

#: How many of the ids that match no unit are searched for another spelling of one that does.
_SAMPLE = 2000


def read_past(table: Table, experiment: Experiment, uses: Uses, options: Options) -> Experiment:
    """The outcomes' columns in the past, with 0 for a pair that has no row."""
    design, units, what = experiment.design, experiment.units, table.what
    uses = replace(uses, covariates=())
    names = [name for name in uses.outcome_columns if name in experiment.columns]
    check_past_columns(table, [name for name in (*options.ids, *names) if name != COUNT])
    table = table.without_blank_rows(options.buyer_id)
    if not len(table):
        raise no_rows(what)
    buyer, seller = locate_rows(table, design)
    ours = (buyer >= 0) & (seller >= 0)
    if design.buyers.blocks is not None:
        ours &= design.buyers.block_of[buyer] == design.sellers.block_of[seller]
    if not ours.any():
        raise nothing_matches(what)
    left_out, lost = len(table) - int(ours.sum()), 0
    if not ours.all():
        table, buyer, seller = table.take(np.flatnonzero(ours)), buyer[ours], seller[ours]

    placement = Listed.of(design, buyer, seller)
    columns = pair_columns(table, names, zeros=True)
    gaps = column_gaps(columns)
    check_gaps(gaps, uses, options, what)
    if merged := merge_duplicates(columns, placement, uses, options, f" in {what}"):
        columns, placement = merged.columns, merged.placement
        gaps = column_gaps(columns) if gaps else gaps
    if lacking := term_gaps(columns, gaps, units, placement, uses):
        options.check_missing({use.code: int(rows.sum()) for use, rows in lacking.items()}, what)
        # Any value that was fixed before assignment is a valid covariate, so no pair is lost.
        keep = ~np.any(list(lacking.values()), axis=0)
        columns = {name: column[keep] for name, column in columns.items()}
        placement = Listed(design, placement.position[keep])
        lost = int((~keep).sum())
    zeros = len(placement) < design.pairs
    index = next(iter(columns.values())).index if columns else None
    return Experiment(
        design,
        units,
        partial(store, placement, zeros),
        zeros,
        columns,
        placement,
        index,
        notes=history_notes(left_out, lost, what),
    )


def check_past_columns(table: Table, names: Sequence[str]) -> None:
    for name in names:
        table.check_has(name, " It needs the ids and the outcome's columns, named as in data.")


def history_name(code: str, outcomes: int) -> str:
    """What the past of one of so many distinct outcomes is called as a covariate."""
    return "history" if outcomes == 1 else f"history of {code}"


def history_notes(left_out: int, lost: int, what: str) -> list[str]:
    """Notes on rows that belong to no pair of the experiment, and on pairs that lack a value."""
    notes = []
    if left_out:
        notes.append(
            f"Left out of {what}: {counted(left_out, 'row')} of units not in the experiment."
        )
    if lost:
        notes.append(
            f"{counted(lost, 'pair')} with missing values in {what} count as having no history."
        )
    return notes


def needs_blocks(what: str, blocks: Grouping) -> DesignError:
    return DesignError(
        f"Ids start again in each block, so {what} needs the block of each row. Add "
        f"{examples(blocks.columns)} to it."
    )


def nothing_matches(what: str) -> DesignError:
    return DesignError(
        f"No row of {what} has both a buyer and a seller of the experiment. Check that its ids, "
        "and any blocks, have the same type and spelling as in data."
    )


def same_table(what: str) -> DesignError:
    return DesignError(
        f"{what} holds the same outcomes as data, so it would absorb the effects. Pass a table "
        "from an earlier period."
    )


def locate_rows(table: Table, design: Design) -> tuple[Array, Array]:
    """Each row's buyer and seller in the design, or -1."""
    blocks, sides = design.buyers.blocks, design.sides
    if blocks is not None and all(name in table for name in blocks.columns):
        block = _blocks(table, blocks)
        return _units(table, sides[0], block), _units(table, sides[1], block)
    found = [_units(table, side) if side.ids.is_unique else None for side in sides]
    for k in (0, 1):
        lender, theirs = sides[1 - k].blocks, found[1 - k]
        if found[k] is None and lender is not None and theirs is not None:
            found[k] = _units(table, sides[k], np.append(lender.codes, -1)[theirs])
    if found[0] is None or found[1] is None:
        assert blocks is not None
        raise needs_blocks(table.what, blocks)
    return found[0], found[1]


def _blocks(table: Table, blocks: Grouping) -> Array:
    labels = blocks.labels.tolist()
    parts: Sequence[Sequence[object]] = [labels]
    if len(blocks.columns) > 1:
        parts = list(zip(*labels, strict=True))
    keys = [encode_all(table, name, needs="its block") for name in blocks.columns]
    return find_rows(keys, [encode(pd.Series(part)) for part in parts])


def _units(table: Table, side: Side, block: Array | None = None) -> Array:
    codes, labels = encode_all(table, side.id_column, needs="its ids")
    check_float_ids(table, side.id_column, labels)
    keys, listing = [(codes, labels)], [encode(pd.Series(side.ids))]
    if block is not None and side.blocks is not None:
        every = pd.RangeIndex(len(side.blocks.labels))
        keys, listing = [(block, every), *keys], [(side.blocks.codes, every), *listing]
    unit = find_rows(keys, listing)
    if unit.min() < 0:
        strangers = labels[pd.unique(codes[unit < 0][: 50 * _SAMPLE])[:_SAMPLE]]
        _check_strangers(table, side, strangers, none_match=unit.max() < 0)
    return unit


def _check_strangers(table: Table, side: Side, strangers: pd.Index, none_match: bool) -> None:
    """Refuse ids that would match the experiment's if they had the same type and spacing."""
    known = side.ids.unique()
    strangers = strangers[match_labels(strangers, known) < 0]
    if not none_match and "O" in (strangers.dtype.kind, known.dtype.kind):
        texts = [folded(label, fold_case=False) for label in strangers.tolist()]
        respelt = [int(x) if x.isdecimal() and known.dtype.kind != "O" else x for x in texts]
        strangers = strangers[known.get_indexer(pd.Index(respelt, dtype=object)) >= 0]
    elif not none_match:
        return
    if len(strangers):
        raise DesignError(
            f"The {side.name} id {plain(strangers[0])!r} in {table.what} matches none of the "
            f"experiment's, which look like {examples(known)}. Give both the same type and "
            "spelling, or their history would be lost."
        )
