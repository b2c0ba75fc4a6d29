"""Find the buyer and the seller of each event of a table in memory.

The experiment's events, with the rosters, say which units there are. The history's events are then
looked up among those units, and may belong to none.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..data.counts import SAMPLE_IDS, UnmatchedIds
from ..data.groups import lend_blocks
from ..data.ids import check_float_ids, find_rows
from ..data.request import Request
from ..data.tables import Table
from ..data.units import Units, design_of, needs_blocks, read_units
from ..data.values import encode, is_numeric
from ..design.cells import Design
from ..design.sides import Grouping, Side
from ..linalg import Array
from ..threads import in_stripes
from .placement import Crossed, Listed, Placement

#: The sample of the history's unmatched ids is taken from at most so many events.
_SAMPLE_EVENTS = 100_000
#: A sorted grid's first run of rows is looked for among so many, before the rest are read.
_FIRST_ROWS = 2**16


class LocatedSide(NamedTuple):
    """Each event's unit on one side, or -1, and what the rules must know of the latter."""

    unit: Array
    unmatched: UnmatchedIds


def locate_experiment(request: Request, table: Table) -> tuple[Sequence[Units], Placement]:
    """Return the units of both sides, and the pair of each of the experiment's events."""
    sorted_grid = _locate_sorted_grid(request, table)
    if sorted_grid is not None:
        return sorted_grid
    for_buyers, for_sellers = lend_blocks(table, request.rosters, request.options)
    buyers, buyer = read_units(request, 0, for_buyers)
    sellers, seller = read_units(request, 1, for_sellers)
    units = (buyers, sellers)
    return units, Listed.of(design_of(units), buyer, seller)


def locate_history(table: Table, design: Design) -> tuple[LocatedSide, LocatedSide]:
    """Look up the buyer and the seller of each of the history's events in the design."""
    buyers, sellers = design.sides
    blocks = buyers.blocks
    if blocks is not None and all(name in table for name in blocks.columns):
        block = _look_up_blocks(table, blocks)
        return _look_up(table, buyers, block), _look_up(table, sellers, block)
    if buyers.ids.is_unique and sellers.ids.is_unique:
        return _look_up(table, buyers), _look_up(table, sellers)

    # Ids start again in each block. A side whose ids do not can tell the other each event's block.
    if buyers.ids.is_unique:
        located = _look_up(table, buyers)
        return located, _look_up(table, sellers, _blocks_of(buyers, located.unit))
    if sellers.ids.is_unique:
        located = _look_up(table, sellers)
        return _look_up(table, buyers, _blocks_of(sellers, located.unit)), located
    assert blocks is not None
    raise needs_blocks(table.what, blocks)


def _locate_sorted_grid(request: Request, table: Table) -> tuple[Sequence[Units], Crossed] | None:
    """Recognise a complete grid that is sorted by one side, and read one row for each unit."""
    options = request.options
    has_groups = any(name in table for names in options.named_columns.values() for name in names)
    if has_groups or options.block_columns:
        return None
    unit_columns = []
    for axis in (0, 1):
        names = [options.ids[axis], options.treatments[axis], *request.roster_columns[axis]]
        columns = [table[name] for name in names if name in table]
        if not all(is_numeric(column) for column in columns):
            return None
        unit_columns.append([column.to_numpy() for column in columns])

    for slow, fast in ((0, 1), (1, 0)):
        length = _run_length(unit_columns[slow], unit_columns[fast])
        if not length:
            continue
        one_row_each = {
            slow: table.take(slice(None, None, length)),
            fast: table.take(slice(length)),
        }
        buyers, buyer = read_units(request, 0, one_row_each[0])
        sellers, seller = read_units(request, 1, one_row_each[1])
        design = design_of((buyers, sellers))
        each_once = np.bincount(buyer).max() == np.bincount(seller).max() == 1
        if each_once and design.pairs == len(table):
            return (buyers, sellers), Crossed(design, buyer, seller, by_seller=slow == 1)
    return None


def _run_length(slow: Sequence[Array], fast: Sequence[Array]) -> int:
    """The length of the runs of rows in which the `slow` columns stay and the `fast` ones repeat.

    It is 0 if the rows do not fall into such runs.
    """
    ids = slow[0]
    rows = len(ids)
    if rows < 4 or ids[0] != ids[1]:
        return 0
    if rows > _FIRST_ROWS and ids[_FIRST_ROWS - 1] != ids[0]:
        ids = ids[:_FIRST_ROWS]
    length = int(np.argmax(ids != ids[0]))
    if length == 0 or rows % length:
        return 0
    slow_runs = [column.reshape(-1, length) for column in slow]
    fast_runs = [column.reshape(-1, length) for column in fast]

    def fits(stripe: slice) -> bool:
        stays = all((runs[stripe] == runs[stripe, :1]).all() for runs in slow_runs)
        return stays and all((runs[stripe] == runs[0]).all() for runs in fast_runs)

    return length if all(in_stripes(fits, rows // length, rows)) else 0


def _look_up_blocks(table: Table, blocks: Grouping) -> Array:
    """Each event's code among the design's blocks, or -1."""
    labels = blocks.labels.tolist()
    labels_by_column: Sequence[Sequence[object]] = [labels]
    if len(blocks.columns) > 1:  # Each label is then a tuple.
        labels_by_column = list(zip(*labels, strict=True))
    wanted = [encode(table[name]) for name in blocks.columns]
    known = [encode(pd.Series(column)) for column in labels_by_column]
    return find_rows(wanted, known)


def _blocks_of(side: Side, unit: Array) -> Array:
    """The code of each unit's block, or -1 where the unit is -1."""
    assert side.blocks is not None
    return np.append(side.blocks.codes, -1)[unit]


def _look_up(table: Table, side: Side, block: Array | None = None) -> LocatedSide:
    """Find each event's unit by its id and, if that is given, the code of its block."""
    codes, ids = encode(table[side.id_column])
    check_float_ids(table, side.id_column, ids)
    wanted = [(codes, ids)]
    known = [encode(pd.Series(side.ids))]
    if block is not None:
        assert side.blocks is not None
        block_codes = pd.RangeIndex(len(side.blocks.labels))
        wanted.insert(0, (block, block_codes))
        known.insert(0, (side.blocks.codes, block_codes))
    unit = find_rows(wanted, known)

    unmatched_codes = codes[unit < 0]
    sample = pd.unique(unmatched_codes[:_SAMPLE_EVENTS])[:SAMPLE_IDS]
    none_match = len(unmatched_codes) == len(unit)
    return LocatedSide(unit, UnmatchedIds(none_match, ids[sample[sample >= 0]]))
