"""The pair stage in memory: bring a period's events to one row for each listed pair."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..data.ids import per_unit
from ..data.request import Period
from ..data.units import Units
from ..data.uses import Columns
from ..data.values import encode, is_amount
from ..design.cells import Design
from ..linalg import Array
from ..threads import in_parallel
from .events import Events, cannot_add_up
from .placement import Crossed, Listed, Placement
from .totals import EventsByPair


def _no_pairs() -> Array:
    return np.empty(0, dtype=np.int64)


@dataclass(frozen=True, eq=False)
class PairTable:
    """A period's pair columns, with one row for each listed pair."""

    units: Sequence[Units]
    placement: Placement
    columns: Columns
    #: The index of the columns, and whether it holds the user's labels of these very rows.
    index: pd.Index
    has_users_index: bool
    #: Whether some pairs are absent and count, with 0 in every column.
    zeros: bool
    #: The positions of pairs that were dropped, and so must not be taken for zeros.
    holes: Array = field(default_factory=_no_pairs)

    @property
    def design(self) -> Design:
        return self.placement.design

    def __len__(self) -> int:
        return len(self.placement)

    def columns_named(self, names: Collection[str]) -> dict[str, pd.Series]:
        """Some columns with a value for each listed pair, taken from a roster if need be."""
        columns = {}
        for name in names:
            if name in self.columns:
                columns[name] = self.columns[name]
        for axis, units in enumerate(self.units):
            for name in names:
                if name in units.columns:
                    unit = self.design.locate(self.placement.position)[axis]
                    columns[name] = units.columns[name].iloc[units.rows[unit]].set_axis(self.index)
        return columns


class Extremes(NamedTuple):
    """A column's least and greatest value in each repeated pair. Labels are given as codes."""

    low: Array
    high: Array


@dataclass(frozen=True, eq=False)
class Merge:
    """What was seen while the events were brought to pairs."""

    #: The rows of the pair table that had several events.
    repeated: Array = field(default_factory=_no_pairs)
    added_up: Sequence[str] = ()
    #: The extremes of the columns that were compared, with an entry for each of `repeated`.
    extremes: Mapping[str, Extremes] = field(default_factory=dict)
    #: For each of `Period.partly_filled_columns`, those of `repeated` that have a null event.
    partly_null: Mapping[str, Array] = field(default_factory=dict)


def merge_events(events: Events, period: Period) -> tuple[PairTable, Merge]:
    """Bring each pair's events to one row, and say what that showed."""
    placement = events.placement
    if isinstance(placement, Crossed) or placement.is_grid:
        return _unmerged(events, period), Merge()
    by_pair = EventsByPair.of(placement)
    if by_pair is None:
        return _unmerged(events, period), Merge()

    if period.options.duplicates == "sum":
        columns, merge = _add_up(events, by_pair, period)
    else:  # The rules will refuse the repeated pairs, so any of a pair's events serves till then.
        columns = {name: _first_values(column, by_pair) for name, column in events.columns.items()}
        merge = Merge(by_pair.repeated)
    sorted_keys, _ = placement.by_cell
    listed = Listed.of_keys(placement.design, sorted_keys[by_pair.starts])
    index = pd.RangeIndex(len(listed))
    zeros = _has_zeros(listed, period)
    return PairTable(
        events.units, listed, columns, index, has_users_index=False, zeros=zeros
    ), merge


def _add_up(events: Events, by_pair: EventsByPair, period: Period) -> tuple[Columns, Merge]:
    """Add up each pair's events. Labels, and covariates that describe a unit, are kept instead."""
    for name in period.outcome_columns:
        if not is_amount(events.columns[name]):
            where = f" in {period.table.what}" if period.is_history else ""
            raise cannot_add_up(name, events.columns[name], period, f"The column {name!r}{where}")

    kept = {}
    extremes = {}
    for name in period.compared_columns:
        column = events.columns[name]
        is_label = name in period.label_columns or not is_amount(column)
        values = _as_codes(column) if is_label else _as_floats(column)
        low, high = by_pair.extremes(values)
        extremes[name] = Extremes(low, high)
        may_describe_units = name in period.possible_unit_columns and not (low < high).any()
        if is_label or (may_describe_units and is_constant_within_units(events.placement, values)):
            is_complete = np.ones(len(by_pair.starts), dtype=bool)
            is_complete[by_pair.repeated] = ~np.isnan(low)
            kept[name] = _first_values(column, by_pair).where(is_complete)

    def total(name: str) -> pd.Series:
        if name not in period.valued_columns:  # It is count().
            return pd.Series(by_pair.sizes.astype(float), copy=False)
        return by_pair.total(events.columns[name], skip_missing=period.skips_nulls_in(name))

    added_up = [name for name in period.pair_columns if name not in kept]
    totals = in_parallel(total, added_up, len(events.placement))
    columns = kept | dict(zip(added_up, totals, strict=True))
    partly_null = {}
    for name in period.partly_filled_columns:
        _, any_is_null = by_pair.extremes(events.columns[name].isna().to_numpy())
        partly_null[name] = by_pair.repeated[any_is_null]
    return columns, Merge(by_pair.repeated, added_up, extremes, partly_null)


def is_constant_within_units(placement: Placement, values: Array) -> bool:
    """Whether the values that are not NaN are one for each buyer, or one for each seller."""
    design = placement.design
    is_known = ~np.isnan(values)
    units_of_rows = design.locate(placement.position[is_known])
    for side, unit in zip(design.sides, units_of_rows, strict=True):
        if per_unit(unit, len(side), values[is_known]) is not None:
            return True
    return False


def _unmerged(events: Events, period: Period) -> PairTable:
    """The pair table of a period in which each event is a pair."""
    zeros = _has_zeros(events.placement, period)
    index = events.index
    columns = events.columns
    if events.find_labels is not None:
        index = events.find_labels()
        columns = {name: column.set_axis(index) for name, column in columns.items()}
    return PairTable(
        events.units, events.placement, columns, index, has_users_index=True, zeros=zeros
    )


def _has_zeros(listed: Placement, period: Period) -> bool:
    return period.absent == "zero" and len(listed) < listed.design.pairs


def _first_values(column: pd.Series, by_pair: EventsByPair) -> pd.Series:
    return column.iloc[by_pair.first_event].reset_index(drop=True)


def _as_floats(amounts: pd.Series) -> Array:
    if amounts.dtype.kind == "m":
        amounts = amounts.dt.total_seconds()
    return amounts.to_numpy(float)


def _as_codes(labels: pd.Series) -> Array:
    """A number for each label, or NaN where it is missing."""
    codes, _ = encode(labels)
    return np.where(codes < 0, np.nan, codes)
