"""Which engine holds a table. This imports no engine, and not PyArrow."""

from __future__ import annotations

from typing import Any

import narwhals.stable.v2 as nw
from narwhals import dependencies as libraries

_ENGINES = {
    libraries.is_polars_lazyframe: "polars",
    libraries.is_duckdb_relation: "duckdb",
    libraries.is_pyspark_dataframe: "spark",
    libraries.is_pyspark_connect_dataframe: "spark",
    libraries.is_ibis_table: "ibis",
}


def engine_of(data: Any) -> str | None:
    """The name of the engine that holds the data, if one does."""
    native = nw.to_native(data, pass_through=True)
    return next((name for holds, name in _ENGINES.items() if holds(native)), None)
