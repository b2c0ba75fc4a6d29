"""Present an engine's tables as `Table`s: the data by their column names, a roster by its rows."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
import pandas as pd
import pyarrow as pa

from ..data.tables import Table, as_table
from .backend import Engine
from .dialects import open_engine

#: Arrow has no such integers, so they leave an engine as text.
WIDE_INTEGERS = (nw.Int128, nw.UInt128)


@dataclass(frozen=True, eq=False)
class EngineTable(Table):
    """A table that shows its column names and no rows. Its `engine` has the rows."""

    engine: Engine


def open_table(data: Any, what: str) -> EngineTable:
    """Wrap a table that stays in its engine. `what` names it in messages."""
    engine = open_engine(data, what)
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
