"""Recognize a table that lives in an engine, without importing any engine or PyArrow.

An *engine* is a library or database that holds a table and computes on it only when asked.
"""

from __future__ import annotations

from typing import Any

import narwhals.stable.v2 as nw
import pandas as pd
from narwhals import dependencies as libraries

#: Each engine's name, with a test for one type of its tables.
_ENGINES = (
    ("polars", libraries.is_polars_lazyframe),
    ("duckdb", libraries.is_duckdb_relation),
    ("spark", libraries.is_pyspark_dataframe),
    ("spark", libraries.is_pyspark_connect_dataframe),
    ("ibis", libraries.is_ibis_table),
)


def engine_of(data: Any) -> str | None:
    """Return the name of the engine that holds the data, or None if no engine does."""
    if isinstance(data, pd.DataFrame):
        return None
    native = nw.to_native(data, pass_through=True)
    for name, holds in _ENGINES:
        if holds(native):
            return name
    return None
