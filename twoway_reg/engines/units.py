"""Find the units of data in an engine: from the rosters alone, or else with a scan of their own."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
import pyarrow as pa

from ..data.ids import per_unit
from ..data.tables import Table
from ..data.units import Units, needs_blocks, read_roster_units, read_units
from ..data.values import is_missing
from ..design.cells import Design
from ..design.sides import SIDES
from ..errors import DesignError
from ..linalg import Array
from ..pairs.sums import typical
from .backend import by_layer, sums_as_floats
from .events import EngineEvents, is_number
from .query import Keys
from .tables import converted, fetched_table


@dataclass(frozen=True, eq=False)
class EngineUnits:
    """Each side's units, and the keys by which the engine's rows name them."""

    sides: Sequence[Units]
    keys: Sequence[Keys]
    #: How many events the units' own scan saw. Without one, the rosters are yet to be confirmed.
    scanned_events: int | None = None
    #: From that scan, unless absent pairs are zeros: the covariates' amounts with one value for
    #: each buyer, or for each seller, and a typical value of every amount.
    unit_amounts: Collection[str] = ()
    typical_amounts: Mapping[str, float] = field(default_factory=dict)

    @property
    def design(self) -> Design:
        return Design(self.sides[0].side, self.sides[1].side)

    def keep(self, flags: Sequence[Array]) -> EngineUnits:
        """Leave out each side's units that are not flagged."""
        if all(side_flags.all() for side_flags in flags):
            return self
        sides = [self.sides[axis].keep(flags[axis]) for axis in (0, 1)]
        keys = [self.keys[axis].keep(flags[axis]) for axis in (0, 1)]
        return replace(self, sides=sides, keys=keys)


def side_alias(events: EngineEvents, axis: int, name: str) -> str:
    """The alias of one side's own copy of a label. Both sides may read one label, as of a block."""
    return f"{SIDES[axis]}_{events.labels[name]}"


def units_from_rosters(events: EngineEvents) -> EngineUnits | None:
    """Take the units from the rosters, or return None if only a scan can say all about them.

    The keys carry the roster's value of every other label, for the main query to confirm.
    """
    sides = []
    keys = []
    for axis, roster in enumerate(events.request.rosters):
        if roster is None or not all(name in roster for name in events.side_labels[axis]):
            return None
        units = read_roster_units(events.request, axis)
        key_table = _roster_keys(events, axis, units)
        # The rows may hold floats that were rounded to a roster's id.
        if key_table is None or pa.types.is_floating(key_table.field(0).type):
            return None
        labels = _roster_labels(events, axis, roster, units)
        if labels is None:
            return None
        sides.append(units)
        keys.append(Keys(key_table, np.arange(len(key_table), dtype=np.int32), labels))
    return EngineUnits(sides, keys)


def scan_units(events: EngineEvents) -> EngineUnits | None:
    """Group the events by each side's labels in one scan, and read the groups as rows in memory.

    Returns None if some rows may be blank, and `events` does not skip those.
    """
    experiment = events.request.experiment
    # Where absent pairs are zeros, no amount describes a unit, and 0 is the typical value.
    amounts = {} if experiment.absent == "zero" else events.amounts
    fetched = _group_by_labels(events, amounts)
    layer = fetched["layer"].to_numpy()
    groups = [fetched.filter(pa.array(layer == axis)) for axis in (0, 1)]
    tables = [_as_labels(events, axis, groups[axis]) for axis in (0, 1)]
    ids = events.request.options.ids
    lacks_both_ids = all(is_missing(tables[axis][ids[axis]]).any() for axis in (0, 1))
    if lacks_both_ids and not events.skips_blank_rows:
        return None

    sides = []
    keys = []
    unit_amounts = set()
    for axis in (0, 1):
        weights = sums_as_floats(groups[axis]["events"])
        units, unit_of_group = read_units(events.request, axis, tables[axis], weights)
        sides.append(units)
        keys.append(_scanned_keys(events, axis, units, groups[axis], unit_of_group))
        for name in experiment.possible_unit_columns.intersection(amounts):
            alias = amounts[name]
            if _is_constant_within_units(groups[axis], alias, units, unit_of_group):
                unit_amounts.add(name)

    by_seller = groups[1]
    typical_amounts = {}
    for name, alias in amounts.items():
        least = by_seller[f"{alias}_min"].to_numpy()
        typical_amounts[name] = typical(np.sort(least[np.isfinite(least)]))
    scanned_events = int(sums_as_floats(by_seller["events"]).sum())
    return EngineUnits(sides, keys, scanned_events, unit_amounts, typical_amounts)


def _group_by_labels(events: EngineEvents, amounts: Mapping[str, str]) -> pa.Table:
    """Fetch each combination of a side's labels, with its events' number and least amounts.

    `amounts` gives some amounts' aliases. One that may describe a unit has its greatest value too.
    The column "layer" says which side a row is of.
    """
    experiment = events.request.experiment
    labels = {}
    for axis in (0, 1):
        for name in events.side_labels[axis]:
            label = _grouped_label(events, axis, name)
            labels[side_alias(events, axis, name)] = by_layer({axis: label})
    values = {}
    ranges = {}
    for name, alias in amounts.items():
        values[alias] = events.amount(name, experiment)
        ranges[f"{alias}_min"] = nw.col(alias).min()
        if name in experiment.possible_unit_columns:
            ranges[f"{alias}_max"] = nw.col(alias).max()
    with events.engine.scan():
        twice = events.engine.layered(events.of_experiment(amounts), 2)
        grouped = twice.select("layer", **labels, **values).group_by("layer", *labels)
        return events.engine.fetch(grouped.agg(events=nw.len(), **ranges))


def _grouped_label(events: EngineEvents, axis: int, name: str) -> Any:
    """A label in its compared type, except that an enum which is no key keeps its levels' order."""
    column = nw.col(events.labels[name])
    stored_type = events.label_type(name)
    if stored_type == nw.Enum and name not in events.side_keys[axis]:
        return column
    if stored_type == events.compared_type(name):
        return column
    return column.cast(events.compared_type(name))


def _as_labels(events: EngineEvents, axis: int, groups: pa.Table) -> Table:
    """One side's groups as a table of the user's columns."""
    labels = events.side_labels[axis]
    names = {side_alias(events, axis, name): name for name in labels}
    types = {alias: events.label_type(name) for alias, name in names.items()}
    table = fetched_table(groups, names, types, "data")
    # An error lists all of the data's columns, but the other side's subgroups must not be read.
    hidden = set(events.request.options.subgroup_columns) - set(labels)
    return replace(table, names=[name for name in events.engine.names if name not in hidden])


def _is_constant_within_units(
    groups: pa.Table, alias: str, units: Units, unit_of_group: Array
) -> bool:
    low = groups[f"{alias}_min"].to_numpy()
    high = groups[f"{alias}_max"].to_numpy()
    if (low < high).any():
        return False
    is_known = np.isfinite(low)
    return per_unit(unit_of_group[is_known], len(units.side), low[is_known]) is not None


def _scanned_keys(
    events: EngineEvents, axis: int, units: Units, groups: pa.Table, unit_of_group: Array
) -> Keys:
    """The units' keys as the scan met them. A unit with no event matters only to the history."""
    _check_history_has_keys(events, axis, units)
    seen, first_group = np.unique(unit_of_group, return_index=True)
    columns = {}
    for name in events.side_keys[axis]:
        columns[events.labels[name]] = groups[side_alias(events, axis, name)].take(first_group)
    table = pa.table(columns)

    history = events.request.history
    unseen = np.setdiff1d(np.arange(len(units.side)), seen)
    if history is None or not len(unseen):
        return Keys(table, seen)
    from_roster = _roster_keys(events, axis, units)
    if from_roster is None:
        id_type = events.compared_type(events.request.options.ids[axis])
        raise DesignError(
            f"On an engine, {history.table.what} needs the ids in the roster {SIDES[axis]}s= to "
            f"have the same type as there, {id_type}. Cast them."
        )
    table = pa.concat_tables([table.cast(from_roster.schema), from_roster.take(unseen)])
    return Keys(table, np.concatenate([seen, unseen]))


def _roster_keys(events: EngineEvents, axis: int, units: Units) -> pa.Table | None:
    """Each unit's keys from its roster, in the engine's types, or None if they do not convert."""
    _check_history_has_keys(events, axis, units)
    roster = events.request.rosters[axis]
    assert roster is not None
    columns = {}
    for name in events.side_keys[axis]:
        is_integer = events.label_type(name).is_integer()
        column = converted(roster[name].iloc[units.rows], events.compared_type(name), is_integer)
        if column is None:
            return None
        columns[events.labels[name]] = column
    return pa.table(columns)


def _roster_labels(
    events: EngineEvents, axis: int, roster: Table, units: Units
) -> dict[str, Array] | None:
    """Each unit's labels that are not keys, as floats or text, or None if they do not convert."""
    labels = {}
    for name in events.side_labels[axis]:
        if name in events.keys:
            continue
        dtype = events.compared_type(name)
        if is_number(dtype):
            dtype = nw.Float64()
        elif dtype != nw.String:
            return None
        values = converted(roster[name].iloc[units.rows], dtype)
        if values is None:
            return None
        labels[side_alias(events, axis, name)] = values.to_numpy(zero_copy_only=False)
    return labels


def _check_history_has_keys(events: EngineEvents, axis: int, units: Units) -> None:
    """Refuse a history that names units by id alone, where ids start again in each block."""
    history = events.request.history
    blocks = units.side.blocks
    if history is None or blocks is None:
        return
    if len(events.side_keys[axis]) == 1 and not units.side.ids.is_unique:
        raise needs_blocks(history.table.what, blocks)
