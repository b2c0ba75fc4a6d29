"""Present an engine's tables as `Table`s: the data by their column names, a roster by its rows."""

from __future__ import annotations

import uuid
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
import pandas as pd
import pyarrow as pa

from ..data.request import Period
from ..data.tables import Table, as_table
from ..data.times import Times
from .backend import Engine
from .dialects import open_engine
from .failures import explaining_errors
from .times import TimeColumn

#: Arrow has no such integers, so they leave an engine as text.
WIDE_INTEGERS = (nw.Int128, nw.UInt128)


@dataclass(frozen=True, eq=False)
class EngineTable(Table):
    """A table that shows its column names and no rows. Its `engine` has the rows."""

    engine: Engine

    def times(self, name: str) -> Times:
        """Return a column's clock, with no times."""
        return Times(self.time_column(name, "times").clock, np.empty(0, dtype=np.int64))

    def time_column(self, name: str, alias: str) -> TimeColumn:
        """Describe a column of times, for the frames that have it under an alias."""
        with explaining_errors():
            dtype = self.engine.select({alias: name}).collect_schema()[alias]
        return TimeColumn.of(self.engine, name, alias, dtype)


def table_of(period: Period) -> EngineTable:
    """Return the table of a period that is read on an engine."""
    assert isinstance(period.table, EngineTable)
    return period.table


def open_table(data: Any, what: str) -> EngineTable:
    """Wrap a table that stays in its engine. `what` names it in messages."""
    engine = open_engine(data, what)
    engine.check_can_fit()
    return EngineTable(what, engine.names, pd.RangeIndex(0), _empty_column, engine)


def collect(roster: Any, what: str) -> Table:
    """Bring a roster from its engine into memory."""
    engine = open_engine(roster, what)
    names = {f"column{k}": name for k, name in enumerate(engine.names)}
    with engine.scan():
        frame = engine.select(names)
        types = frame.collect_schema()
        wide = [alias for alias in names if types[alias] in WIDE_INTEGERS]
        if wide:
            frame = frame.with_columns(nw.col(wide).cast(nw.String))
        return fetched_table(engine.fetch(frame), names, types, what)


def fetched_table(
    rows: pa.Table, names: Mapping[str, str], types: Mapping[str, Any], what: str
) -> Table:
    """Give fetched columns the user's `names`, and turn wide integers back from text.

    `names` and `types`, which are those in the engine, are keyed by the columns' aliases.
    """
    table = as_table(rows.select(list(names)).rename_columns(list(names.values())), what)
    wide = {name for alias, name in names.items() if types[alias] in WIDE_INTEGERS}

    def read(name: str) -> pd.Series:
        if name not in wide:
            return table[name]
        integers = [None if pd.isna(text) else int(text) for text in table[name]]
        return pd.Series(integers, dtype=object)

    return Table(what, table.names, table.index, read)


def _empty_column(name: str) -> pd.Series:
    return pd.Series(dtype=np.int64)


def converted(column: pd.Series, dtype: Any, is_integer: bool = False) -> pa.Array | None:
    """A roster's column in one of the engine's types, or None if that would change a value.

    With `is_integer`, text stands for the engine's wide integers.
    """
    try:
        target = nw.Schema({"column": dtype}).to_arrow().types[0]
        if dtype == nw.String and isinstance(column.iloc[0], uuid.UUID):
            column = column.map(str)
        elif dtype == nw.String and is_integer:
            column = pd.Series([format(value, "d") for value in column.tolist()])
        original = pa.array(column, from_pandas=True)
        if isinstance(original, pa.ChunkedArray):
            original = original.combine_chunks()
        if pa.types.is_dictionary(original.type):
            original = original.dictionary_decode()
        if _family(original.type) != _family(target):
            return None
        converted = original.cast(target)
        survives = converted.cast(original.type).equals(original)
    except (pa.ArrowException, NotImplementedError, OverflowError, TypeError, ValueError):
        return None
    return converted if survives else None


def _family(kind: pa.DataType) -> str:
    """Values are converted only within a family, so that the text "1" never matches the id 1."""
    if pa.types.is_integer(kind) or pa.types.is_floating(kind) or pa.types.is_boolean(kind):
        return "number"
    return str(kind).removeprefix("large_")
