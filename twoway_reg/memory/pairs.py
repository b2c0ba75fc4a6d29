"""The pair stage in memory: bring a period's events to one row for each listed pair."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..data.ids import per_unit
from ..data.request import Columns, Period
from ..data.units import Units
from ..data.values import encode, is_amount, not_numbers
from ..design.cells import Design
from ..linalg import Array
from ..threads import in_parallel
from .events import Events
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


def merge_events(events: Events, period: Period) -> tuple[PairTable, Merge]:
    """Add up each pair's events. Labels, and covariates that describe a unit, are kept instead.

    This is done even where the user allowed no repeated pairs, which the rules then refuse.
    """
    placement = events.placement
    if isinstance(placement, Crossed) or placement.is_grid:
        return _unmerged(events, period), Merge()
    by_pair = EventsByPair.of(placement)
    if by_pair is None:
        return _unmerged(events, period), Merge()

    kept = {}
    extremes = {}
    for name, column in events.columns.items():
        is_label = name in period.label_columns or not is_amount(column)
        if is_label and name in period.outcome_columns and period.options.duplicates == "sum":
            where = f" in {period.table.what}" if period.is_history else ""
            raise not_numbers(f"The column {name!r}{where}", column.dropna().unique())
        if not is_label and name not in period.compared_columns:
            continue
        values = _as_codes(column) if is_label else _as_floats(column)
        low, high = by_pair.extremes(values)
        extremes[name] = Extremes(low, high)
        may_describe_units = name in period.possible_unit_columns and not (low < high).any()
        if is_label or (may_describe_units and is_constant_within_units(placement, values)):
            kept[name] = _first_values(column, by_pair, has_gap=np.isnan(low))

    def total(name: str) -> pd.Series:
        if name not in period.stored_columns:  # It is count().
            return pd.Series(by_pair.sizes.astype(float), copy=False)
        return by_pair.total(events.columns[name], skip_missing=name in period.filled_columns)

    added_up = [name for name in events.columns if name not in kept]
    totals = dict(zip(added_up, in_parallel(total, added_up, len(placement)), strict=True))
    sorted_keys, _ = placement.by_cell
    listed = Listed.of_keys(placement.design, sorted_keys[by_pair.starts])
    table = PairTable(
        events.units,
        listed,
        kept | totals,
        pd.RangeIndex(len(listed)),
        has_users_index=False,
        zeros=_has_zeros(listed, period),
    )
    return table, Merge(by_pair.repeated, added_up, extremes)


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
    return PairTable(
        events.units,
        events.placement,
        events.columns,
        events.index,
        has_users_index=True,
        zeros=zeros,
    )


def _has_zeros(listed: Placement, period: Period) -> bool:
    return period.absent == "zero" and len(listed) < listed.design.pairs


def _first_values(column: pd.Series, by_pair: EventsByPair, has_gap: Array) -> pd.Series:
    """Each pair's first value, or a missing one for the repeated pairs that `has_gap` flags."""
    is_complete = np.ones(len(by_pair.starts), dtype=bool)
    is_complete[by_pair.repeated] = ~has_gap
    return column.iloc[by_pair.first_event].reset_index(drop=True).where(is_complete)


def _as_floats(amounts: pd.Series) -> Array:
    if amounts.dtype.kind == "m":
        amounts = amounts.dt.total_seconds()
    return amounts.to_numpy(float)


def _as_codes(labels: pd.Series) -> Array:
    """A number for each label, or NaN where it is missing."""
    codes, _ = encode(labels)
    return np.where(codes < 0, np.nan, codes)
