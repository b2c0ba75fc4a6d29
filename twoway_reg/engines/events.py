"""The user's rows in an engine, under our own names, and the query that merges each pair's rows."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
import pandas as pd
import pyarrow as pa

from ..data.duplicates import DIGITS
from ..data.experiment import Wanted
from ..data.history import check_past_columns
from ..data.options import Options
from ..data.tables import Table, as_table
from ..data.uses import COUNT, Uses
from ..errors import DesignError
from .backend import Engine, exact, explained
from .dialects import open_engine

__all__ = ["NOW", "PAST", "Events", "collect", "header", "open_engine", "to_table"]

#: What the names of each period's columns begin with.
NOW, PAST = "now_", "past_"
#: A float holds any 64-bit integer once its remainder by this is taken off.
SPLIT = 2**11

_AS_TEXT = (nw.Categorical, nw.Enum, nw.Unknown, nw.Int128, nw.UInt128)


def header(engine: Engine) -> Table:
    """A table with the engine's column names, and no rows."""
    return Table(engine.what, engine.names, pd.RangeIndex(0), lambda _: pd.Series(dtype=np.int64))


def collect(roster: Any, what: str) -> Table:
    """Bring a roster into memory."""
    engine = open_engine(roster, what)
    names = {f"column{k}": name for k, name in enumerate(engine.names)}
    with engine.scan():
        frame = engine.select(names)
        types = frame.collect_schema()
        wide = [alias for alias in names if types[alias] in (nw.Int128, nw.UInt128)]
        frame = frame.with_columns(nw.col(wide).cast(nw.String)) if wide else frame
        return to_table(engine.fetch(frame), names, types, what)


def to_table(
    rows: pa.Table, names: Mapping[str, str], types: Mapping[str, Any], what: str
) -> Table:
    """Give columns the user's names. Arrow has no 128-bit integers, so they have come as text."""
    table = as_table(rows.select(list(names)).rename_columns(list(names.values())), what)
    wide = {name for alias, name in names.items() if types[alias] in (nw.Int128, nw.UInt128)}

    def read(name: str) -> pd.Series:
        if name not in wide:
            return table[name]
        return pd.Series([None if pd.isna(x) else int(x) for x in table[name]], dtype=object)

    return Table(what, table.names, table.index, read)


@dataclass(frozen=True, eq=False)
class Events:
    """The columns that a fit reads: *labels*, which describe a unit, and *amounts*."""

    engine: Engine
    rosters: Sequence[Table | None]
    wanted: Wanted
    uses: Uses
    options: Options
    #: The table of ``history=``.
    past: Engine | None = None

    @cached_property
    def described(self) -> list[list[str]]:
        """For each side, the data's columns that describe its units, with the id first."""
        options, found = self.options, []
        for k, (own, other) in enumerate((self.rosters, self.rosters[::-1])):
            names = [options.ids[k], *[options.treatments[k]] * options.assigned]
            names += [name for columns in options.groupings(k).values() for name in columns]
            names += self.wanted.rosters[k]
            names += [n for n in options.subgroup_columns if has(own, n) or not has(other, n)]
            found.append([name for name in dict.fromkeys(names) if name in self.engine.names])
        return found

    @cached_property
    def labels(self) -> dict[str, str]:
        names = dict.fromkeys([*self.described[0], *self.described[1]])
        return {name: f"label{j}" for j, name in enumerate(names)}

    @cached_property
    def amounts(self) -> dict[str, str]:
        names = [name for name in self.wanted.pairs if name != COUNT or name in self.engine.names]
        return {name: f"amount{j}" for j, name in enumerate(names)}

    @cached_property
    def types(self) -> Mapping[str, Any]:
        """The type that the engine gives each label and amount, by its alias."""
        return self._selected.collect_schema()

    @cached_property
    def rows(self) -> Any:
        """The rows, without those that are empty in every column that is read."""
        return _without_blanks(self._selected)

    @property
    def may_stay(self) -> set[str]:
        """The covariates that are not added up if they turn out to describe a unit."""
        covariates = {*self.wanted.covariates} - {*self.wanted.outcome} - self.uses.labels
        return set() if self.options.absent == "zero" else covariates

    def periods(self) -> dict[str, Mapping[str, str]]:
        """The amounts that are read in each period."""
        if self.past is None:
            return {NOW: self.amounts}
        outcomes = {name: a for name, a in self.amounts.items() if name in self.wanted.outcome}
        return {NOW: self.amounts, PAST: outcomes}

    def keys(self, k: int) -> list[str]:
        """The columns that name a unit of side `k`: its id, and the blocks that all tables have."""
        roster, blocks = self.rosters[k], self.options.named_columns.get("blocks", ())
        shared = [n for n in blocks if n in self.labels and (roster is None or n in roster)]
        if self.past is not None and not {*shared} <= {*self.past.names}:
            shared = []
        return list(dict.fromkeys([self.options.ids[k], *shared]))

    def key_type(self, name: str) -> Any:
        """The type in which a label is compared."""
        own = _comparable(self.types[self.labels[name]])
        if self.past is None or name not in self._keys:
            return own
        theirs = _comparable(self._past_types[self.labels[name]])
        if own == theirs:
            return own
        if own.is_integer() and theirs.is_integer():
            return nw.Int64()
        raise DesignError(
            f"The column {name!r} has the type {own} in data, and {theirs} in {self.past.what}. "
            "Cast one of them in the engine."
        )

    def is_long(self, alias: str, period: str) -> bool:
        """Whether an amount is of a type of integer that a float cannot hold."""
        types = self.types if period == NOW else self._past_types
        return types[alias] in (nw.Int64, nw.UInt64, nw.Int128)

    def pairs(self, fixed: Collection[str]) -> Any:
        """One row for each pair of keys. The amounts in `fixed` are kept, and others added up.

        For each period there is ``rows`` and, for each amount, its value with these companions:
        ``_known`` counts the rows that have one; ``_sum``, ``_min`` and ``_max`` summarize them;
        ``_exact`` has no round-off; and ``_high`` and ``_low`` add up to a long integer. Any other
        label has ``_known``, ``_min`` and ``_max``. Engines compute only those that are used.
        """
        keys = [self.labels[name] for name in self._keys]
        copies = [alias for alias in self.labels.values() if alias not in keys]
        rows, merged, values = self._period(NOW, self.rows), {}, dict[str, Any]()
        if self.past is None:
            merged[f"{NOW}rows"] = nw.len()
        else:
            rows = _stacked([rows, self._period(PAST, _without_blanks(self._past_selected))])
            merged = {f"{period}rows": nw.col(f"{period}row").count() for period in (NOW, PAST)}
        for alias in copies:
            merged |= _summaries(alias)
        for period, amounts in self.periods().items():
            for name, alias in amounts.items():
                own, count = period + alias, nw.col(f"{period}rows")
                merged |= _summaries(own)
                for part in (f"{own}_high", f"{own}_low") if self.is_long(alias, period) else ():
                    merged[part] = nw.col(part).max() if name in fixed else nw.col(part).sum()
                merged |= {f"{own}_sum": nw.col(own).sum(), f"{own}_gross": nw.col(own).abs().sum()}
                present = nw.col(f"{own}_known") == count
                if name in self.uses.filled and name not in fixed:
                    present |= nw.col(f"{own}_known") > 0
                value = precise = nw.col(f"{own}_sum")
                dtype = (self.types if period == NOW else self._past_types)[alias]
                if name in fixed:
                    value = precise = nw.col(f"{own}_min").fill_null(0.0)
                elif self.options.duplicates == "sum" and not dtype.is_integer():
                    precise = _without_round_off(value, nw.col(f"{own}_gross"), count, dtype)
                values |= {own: nw.when(present).then(value)}
                values |= {f"{own}_exact": nw.when(present).then(precise)}
        pairs = rows.group_by(*keys).agg(**merged)
        return pairs.with_columns(**values) if values else pairs

    @cached_property
    def _keys(self) -> list[str]:
        return list(dict.fromkeys([*self.keys(0), *self.keys(1)]))

    @cached_property
    def _selected(self) -> Any:
        return _select(self.engine, self.labels, self.amounts)

    @cached_property
    def _past_selected(self) -> Any:
        assert self.past is not None
        amounts = self.periods()[PAST]
        check_past_columns(header(self.past), [*self._keys, *amounts])
        return _select(self.past, {name: self.labels[name] for name in self._keys}, amounts)

    @cached_property
    def _past_types(self) -> Mapping[str, Any]:
        return self._past_selected.collect_schema()

    def _period(self, period: str, rows: Any) -> Any:
        """One period's rows, with labels that compare exactly, and amounts as floats."""
        types, columns = rows.collect_schema(), {f"{period}row": nw.lit(1, nw.Int16)}
        for name, alias in self.labels.items():
            if alias in types:
                kind = self.key_type(name)
                columns[alias] = nw.col(alias) if kind == types[alias] else nw.col(alias).cast(kind)
                if name not in self._keys and (kind.is_numeric() or kind == nw.Boolean):
                    columns[alias] = as_floats(alias, kind)
        for alias in self.periods()[period].values():
            columns[period + alias] = as_floats(alias, types[alias])
            if self.is_long(alias, period):
                low = nw.col(alias) % SPLIT
                columns[f"{period}{alias}_high"] = (nw.col(alias) - low).cast(nw.Float64)
                columns[f"{period}{alias}_low"] = low.cast(nw.Float64)
        return rows.select(**columns)


def has(roster: Table | None, name: str) -> bool:
    return roster is not None and name in roster


def as_floats(alias: str, dtype: Any) -> Any:
    """A column of numbers, with null for NaN."""
    column = nw.col(alias).cast(nw.Int32) if dtype == nw.Boolean else nw.col(alias)
    return column.cast(nw.Float64).fill_nan(None) if dtype.is_float() else column.cast(nw.Float64)


def _select(engine: Engine, labels: Mapping[str, str], amounts: Mapping[str, str]) -> Any:
    frame = engine.select({alias: name for name, alias in [*labels.items(), *amounts.items()]})
    with explained():
        types = frame.collect_schema()
    for name, alias in amounts.items():
        if types[alias].is_numeric() or types[alias] == nw.Boolean:
            continue
        way_out = "Cast it in the engine, or put a buyer's or seller's label in its roster."
        if types[alias].is_temporal():
            way_out = "Convert it in the engine, to a number of seconds or of days."
        raise DesignError(
            f"On an engine, a pair-level column must be numeric, and {name!r} of {engine.what} has "
            f"the type {types[alias]}. {way_out}"
        )
    return frame


def _comparable(dtype: Any) -> Any:
    return nw.String() if dtype in _AS_TEXT else dtype


def _without_blanks(frame: Any) -> Any:
    blank: list[Any] = []
    for alias, dtype in frame.collect_schema().items():
        column = nw.col(alias)
        if dtype.is_float():
            blank.insert(0, column.is_null() | column.is_nan())
        elif dtype == nw.String:
            blank.append(column.is_null() | (column.str.strip_chars() == ""))
        else:
            blank.insert(0, column.is_null())
    return frame.filter(~nw.all_horizontal(*blank, ignore_nulls=False))


def _stacked(frames: Sequence[Any]) -> Any:
    """One frame under another, with null in the columns that each lacks."""
    schemas = [frame.collect_schema() for frame in frames]
    types = {name: dtype for schema in schemas for name, dtype in schema.items()}
    padded = [
        frame.select(**{n: nw.col(n) if n in own else nw.lit(None, t) for n, t in types.items()})
        for frame, own in zip(frames, schemas, strict=True)
    ]
    return nw.concat(padded)


def _summaries(alias: str) -> dict[str, Any]:
    own = nw.col(alias)
    return {f"{alias}_known": own.count(), f"{alias}_min": own.min(), f"{alias}_max": own.max()}


def _without_round_off(total: Any, gross: Any, rows: Any, dtype: Any) -> Any:
    """As in memory, 0.1 + 0.2 is 0.3, and a full refund leaves 0."""
    step = float(np.finfo(float).eps) / 2
    precision = float(np.finfo(np.float32).eps) / 2 if dtype == nw.Float32 else step
    round_off = gross * (exact(precision) + rows * exact(step))
    scale = exact(10) ** (exact(DIGITS) - gross.log(10).ceil())
    rounded = (total * scale + exact(0.5)).floor().cast(nw.Float64) / scale
    summed = nw.when((gross > 10.0 ** (DIGITS - 23)) & (gross <= 10.0**DIGITS)).then(rounded)
    cancels = (total.abs() <= round_off) & (gross < np.inf)
    return (
        nw.when(rows < 2)
        .then(total)
        .otherwise(nw.when(cancels).then(exact(0)).otherwise(summed.otherwise(total)))
    )
