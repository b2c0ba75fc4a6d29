"""Find the units of data in an engine: from the rosters alone, or else with a scan of their own."""

from __future__ import annotations

import uuid
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
import pandas as pd
import pyarrow as pa

from ..data.experiment import no_rows
from ..data.history import needs_blocks
from ..data.ids import per_unit
from ..data.tables import Table
from ..data.units import Units, read_units
from ..design.sides import SIDES
from ..errors import DesignError
from ..linalg import Array
from ..pairs.sums import typical
from .backend import by_layer, numbers
from .events import Events, as_floats, header, to_table
from .query import Keys


@dataclass(frozen=True, eq=False)
class Census:
    """Each side's units, and how the engine's rows name them."""

    units: Sequence[Units]
    keys: Sequence[Keys]
    #: The number of rows, if they were scanned. If not, the main query must confirm the rosters.
    rows: int | None = None
    #: The amounts that have one value for each buyer, or for each seller.
    constant: Collection[str] = ()
    #: A typical value of each amount.
    typical: Mapping[str, float] = field(default_factory=dict)

    def keep(self, stay: Sequence[Array]) -> Census:
        """Leave out the units that are not flagged."""
        if all(flags.all() for flags in stay):
            return self
        units = [side.keep(flags) for side, flags in zip(self.units, stay, strict=True)]
        keys = [side.keep(flags) for side, flags in zip(self.keys, stay, strict=True)]
        return replace(self, units=units, keys=keys)


def from_rosters(events: Events) -> Census | None:
    """Take the rosters' word, if they say all that there is to say of the units."""
    sides, data = [], header(events.engine)
    for k, roster in enumerate(events.rosters):
        if roster is None or not all(name in roster for name in events.described[k]):
            return None
        units, _ = read_units(k, data, roster, events.wanted.rosters[k], events.options)
        table = _keys_of(events, k, units)
        # The rows may hold floats that were rounded to a roster's id.
        if table is None or pa.types.is_floating(table.field(0).type):
            return None
        copies = {}
        for name in {*events.described[k]} - {*events.keys(0), *events.keys(1)}:
            kind = events.key_type(name)
            is_number = kind.is_numeric() or kind == nw.Boolean
            values = _spelt(roster[name].iloc[units.rows], nw.Float64() if is_number else kind)
            if values is None or not (is_number or kind == nw.String):
                return None
            copies[f"{SIDES[k]}_{events.labels[name]}"] = values.to_numpy(zero_copy_only=False)
        sides.append((units, Keys(table, np.arange(len(table), dtype=np.int32), copies)))
    return Census([units for units, _ in sides], [keys for _, keys in sides])


def take_census(events: Events) -> Census:
    """Group the rows by buyer and by seller in one scan, and check the groups as rows in memory."""
    aliases = [
        {f"{side}_{events.labels[name]}": name for name in events.described[k]}
        for k, side in enumerate(SIDES)
    ]
    summary = _summarize(events, aliases)
    if not len(summary) and events.options.absent != "zero":
        raise no_rows()
    units, keys, constant, usual = [], [], set(), {}
    for k, names in enumerate(aliases):
        groups = summary.filter(pa.array(summary["layer"].to_numpy() == k))
        types = {alias: events.types[events.labels[name]] for alias, name in names.items()}
        table, rows = to_table(groups, names, types, "data"), numbers(groups["rows"])
        others = {*events.options.subgroup_columns} - {*names.values()}
        table = replace(table, names=[name for name in events.engine.names if name not in others])
        wanted = events.wanted.rosters[k]
        own, unit = read_units(k, table, events.rosters[k], wanted, events.options, rows)
        units.append(own)
        keys.append(_seen_keys(events, k, own, groups, unit))
        for name, alias in events.amounts.items():
            low, high = (groups[f"{alias}_{end}"].to_numpy() for end in ("min", "max"))
            known = np.isfinite(low)
            usual[name] = typical(np.sort(low[known]))
            if (
                not (low < high).any()
                and per_unit(unit[known], len(own.side), low[known]) is not None
            ):
                constant.add(name)
    return Census(units, keys, int(rows.sum()), constant, usual)


def _summarize(events: Events, aliases: Sequence[Mapping[str, str]]) -> pa.Table:
    """Each side's groups of rows, in a layer of their own, with the range of each amount."""
    labels = {}
    for k, names in enumerate(aliases):
        for alias, name in names.items():
            column = nw.col(events.labels[name])
            keeps_order = (
                name not in events.keys(k) and events.types[events.labels[name]] == nw.Enum
            )
            if not keeps_order and events.key_type(name) != events.types[events.labels[name]]:
                column = column.cast(events.key_type(name))
            labels[alias] = by_layer({k: column})
    amounts = {alias: as_floats(alias, events.types[alias]) for alias in events.amounts.values()}
    ends = {f"{a}_{end}": getattr(nw.col(a), end)() for a in amounts for end in ("min", "max")}
    with events.engine.scan():
        frame = events.engine.layered(events.rows, 2).select("layer", **labels, **amounts)
        return events.engine.fetch(frame.group_by("layer", *labels).agg(rows=nw.len(), **ends))


def _seen_keys(events: Events, k: int, units: Units, groups: pa.Table, unit: Array) -> Keys:
    """The units as the engine spells them. One with no row matters only to the history."""
    _check_keys(events, k, units)
    aliases = [events.labels[name] for name in events.keys(k)]
    unit, first = np.unique(unit, return_index=True)
    table = pa.table({alias: groups[f"{SIDES[k]}_{alias}"].take(first) for alias in aliases})
    unseen = np.setdiff1d(np.arange(len(units.side)), unit)
    if events.past is None or not len(unseen):
        return Keys(table, unit)
    listed = _keys_of(events, k, units)
    if listed is None:
        raise DesignError(
            f"On an engine, {events.past.what} needs the ids in the roster {SIDES[k]}s= to have "
            f"the same type as there, {events.key_type(events.options.ids[k])}. Cast them."
        )
    table = pa.concat_tables([table.cast(listed.schema), listed.take(unseen)])
    return Keys(table, np.concatenate([unit, unseen]))


def _keys_of(events: Events, k: int, units: Units) -> pa.Table | None:
    """The roster's keys in the engine's types, in the order of the units, if they convert."""
    _check_keys(events, k, units)
    roster: Table | None = events.rosters[k]
    assert roster is not None
    columns = {
        events.labels[name]: _spelt(
            roster[name].iloc[units.rows],
            events.key_type(name),
            wide=events.types[events.labels[name]].is_integer(),
        )
        for name in events.keys(k)
    }
    return None if any(column is None for column in columns.values()) else pa.table(columns)


def _check_keys(events: Events, k: int, units: Units) -> None:
    blocks = units.side.blocks
    if events.past is None or blocks is None or len(events.keys(k)) > 1:
        return
    if not units.side.ids.is_unique:
        raise needs_blocks(events.past.what, blocks)


def _spelt(column: pd.Series, dtype: Any, wide: bool = False) -> pa.Array | None:
    """A roster's column in one of the engine's types, or None if that would change a value.

    With `wide`, text stands for integers.
    """
    try:
        target = nw.Schema({"column": dtype}).to_arrow().types[0]
        if dtype == nw.String and isinstance(column.iloc[0], uuid.UUID):
            column = column.map(str)
        elif dtype == nw.String and wide:
            column = pd.Series([format(value, "d") for value in column.tolist()])
        own = pa.array(column, from_pandas=True)
        own = own.combine_chunks() if isinstance(own, pa.ChunkedArray) else own
        own = own.dictionary_decode() if pa.types.is_dictionary(own.type) else own
        if _family(own.type) != _family(target):
            return None
        spelt = own.cast(target)
        return spelt if spelt.cast(own.type).equals(own) else None
    except (pa.ArrowException, NotImplementedError, OverflowError, TypeError, ValueError):
        return None


def _family(kind: pa.DataType) -> str:
    """Values are converted only within a family."""
    if pa.types.is_integer(kind) or pa.types.is_floating(kind) or pa.types.is_boolean(kind):
        return "number"
    return str(kind).removeprefix("large_")
