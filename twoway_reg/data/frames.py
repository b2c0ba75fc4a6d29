"""Move small tables between memory and an engine. All else goes through Narwhals."""

from __future__ import annotations

from typing import Any

import narwhals.stable.v2 as nw
import pandas as pd
import pyarrow as pa

from ..errors import DesignError
from ..linalg import Array
from .tables import Table


def open_frame(data: Any) -> tuple[Any, Table]:
    """The data as a Narwhals frame, and a table that has its column names and no rows."""
    frame = nw.from_native(
        data.to_native() if hasattr(data, "to_native") else data, pass_through=True
    )
    if not isinstance(frame, nw.LazyFrame):
        raise DesignError(
            f"data is a {type(data).__name__}, not a table. From a DuckDB connection, pass "
            "connection.sql('...') or connection.table('...')."
        )
    return frame, Table("data", frame.collect_schema().names(), pd.RangeIndex(0), pd.Series)


def collect(frame: Any) -> pa.Table:
    """Run a query, and bring its rows back."""
    if not isinstance(frame, nw.LazyFrame):
        frame = open_frame(frame)[0]
    try:
        if frame.implementation.is_polars():
            return frame.collect(engine="streaming").to_arrow()
        return frame.collect(backend="pyarrow").to_native()
    except Exception as error:  # Each engine has its own errors.
        raise DesignError(
            "The engine failed while it read the data. Check the query, the columns' types and "
            f"the engine's memory. {type(error).__name__}: {str(error)[:600]}"
        ) from error


def numbers(table: pa.Table, name: str) -> Array:
    """A collected column as floats, with NaN for null."""
    return table[name].cast(pa.float64(), safe=False).to_numpy()


def upload(table: pa.Table, beside: Any) -> Any:
    """Make a table available to the engine, session and connection of another frame."""
    native = beside.to_native()
    if beside.implementation.is_duckdb():
        return nw.from_native(_beside_in_duckdb(table, native.limit(0)))
    if beside.implementation.is_polars():
        return nw.from_native(nw.get_native_namespace(beside).from_arrow(table).lazy())
    return nw.from_native(native.sparkSession.createDataFrame(table))


def numbered(frame: Any) -> tuple[Any, dict[str, str]]:
    """Rename the columns by position, and return the new name of each.

    Engines read dots, quotes and patterns in a name as syntax.
    """
    native = frame.to_native()
    names = {name: f"column{k}" for k, name in enumerate(frame.collect_schema().names())}
    if len(names) < len(
        native.collect_schema() if frame.implementation.is_polars() else native.columns
    ):
        raise DesignError("data has several columns with the same name. Keep one of each.")
    if frame.implementation.is_duckdb():
        native = native.project(", ".join(f"#{k + 1} AS column{k}" for k in range(len(names))))
    else:
        native = (
            native.rename(names)
            if frame.implementation.is_polars()
            else native.toDF(*names.values())
        )
    return nw.from_native(native), names


def _beside_in_duckdb(twoway_reg_upload: pa.Table, relation: Any) -> Any:
    """DuckDB finds the table by its variable's name. A query needs a view, which is removed."""
    import duckdb

    try:
        uploaded = relation.query("twoway_reg_view", "SELECT * FROM twoway_reg_upload")
    except duckdb.InvalidInputException as error:
        raise DesignError(
            f"DuckDB cannot take the table of units: {error}. For a read-only database, upgrade "
            "DuckDB to 1.5.6 or later, or ATTACH the file to a connection in memory."
        ) from None
    relation.query("twoway_reg_view", "DROP VIEW IF EXISTS twoway_reg_view")
    return uploaded
