"""One way to read columns from pandas, Polars and Arrow tables, without changing them."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
import pandas as pd
from narwhals import dependencies as libraries

from ..errors import DesignError, unknown
from ..linalg import Array
from .lazy import engine_of
from .values import is_missing


@dataclass(frozen=True, eq=False)
class Table:
    """Columns by name, each a Series on `index`. `what` names the table in messages."""

    what: str
    names: Sequence[Any]
    index: pd.Index
    read: Callable[[Any], pd.Series]

    def __len__(self) -> int:
        return len(self.index)

    def __contains__(self, name: Any) -> bool:
        return name in self.names

    def __getitem__(self, name: Any) -> pd.Series:
        if list(self.names).count(name) > 1:
            raise DesignError(f"{self.what} has several columns named {name!r}. Keep one.")
        return self.read(name)

    def check_has(self, name: str, advice: str = "") -> None:
        """Refuse a table that lacks a column."""
        if name in self:
            return
        for header, separator in itertools.product(map(str, self.names), ";\t|,"):
            parts = [part.strip("\"' ") for part in header.split(separator)]
            if len(parts) > 1 and (len(self.names) == 1 or name in parts):
                raise DesignError(
                    f"The columns of {self.what} were read as one, named {header[:80]!r}. Read "
                    "the file again with its separator, as in "
                    f"pandas.read_csv(..., sep={separator!r})."
                )
        raise DesignError(unknown(f"column in {self.what}:", name, self.names) + advice)

    def require(self, name: str, argument: str) -> None:
        """Refuse a table that lacks the column that `argument` names."""
        self.check_has(name, f" Name the right one with {argument}=.")

    def take(self, rows: Array | slice) -> Table:
        return replace(
            self, index=self.index[rows], read=cache(lambda name: self.read(name).iloc[rows])
        )

    def with_column(self, name: str, column: pd.Series) -> Table:
        def read(wanted: Any) -> pd.Series:
            return column if wanted == name else self.read(wanted)

        return replace(self, names=[*self.names, name], read=read)

    def subset(self, subset: Any) -> Table:
        """Keep the rows that a mask or index labels select, as ``DataFrame.loc`` would."""
        try:
            chosen = subset if isinstance(subset, pd.Series | pd.Index | slice) else [*subset]
            rows = pd.Series(np.arange(len(self)), index=self.index).loc[chosen]
        except (KeyError, IndexError, TypeError, ValueError, pd.errors.IndexingError) as error:
            raise DesignError(
                "subset must be a boolean mask with an entry for each row of data, or labels of "
                f"its index. pandas says: {str(error)[:200]}"
            ) from None
        return self.take(pd.unique(rows.to_numpy()))

    def without_blank_rows(self, id_column: str) -> Table:
        """Leave out the rows that are empty in every column, as spreadsheets write them."""
        ids = self[id_column]
        if isinstance(ids.dtype, np.dtype) and ids.dtype.kind in "iu":
            return self
        blank = np.flatnonzero(is_missing(ids))
        for name in self.names:
            if len(blank):
                blank = blank[is_missing(self[name].iloc[blank])]
        return self.take(np.delete(np.arange(len(self)), blank)) if len(blank) else self


def is_lazy(data: Any) -> bool:
    """Whether the data live in an engine, which computes only when asked."""
    return engine_of(data) is not None


def as_table(data: Any, what: str) -> Table:
    """Wrap any table that is in memory."""
    data, arrow = nw.to_native(data, pass_through=True), libraries.get_pyarrow()
    if isinstance(data, pd.DataFrame):
        return _from_pandas(data, what)
    # Narwhals takes no record batch, and no table with a repeated name, even an unused one.
    if arrow and isinstance(data, arrow.Table | arrow.RecordBatch):
        index = pd.RangeIndex(len(data))
        return Table(what, data.schema.names, index, cache(lambda name: _from_arrow(data[name])))
    if libraries.is_polars_dataframe(data):
        frame, index = nw.from_native(data), pd.RangeIndex(len(data))
        return Table(what, frame.columns, index, cache(lambda name: _from_polars(frame[name])))
    if isinstance(data, Mapping) or (isinstance(data, np.ndarray) and data.dtype.names):
        try:
            return _from_pandas(pd.DataFrame(data), what)
        except ValueError as error:
            raise DesignError(f"{what} does not make a table: {error}.") from None
    if is_lazy(data):
        raise DesignError(f"{what} must be in memory. Collect it from its engine first.")
    if libraries.is_dask_dataframe(data):
        raise DesignError(
            f"{what} is a Dask collection, and Dask is not supported. Call .compute() if it fits "
            "in memory. If not, write it with .to_parquet(), and pass duckdb.read_parquet(...) or "
            "polars.scan_parquet(...)."
        )
    kind = f"{type(data).__module__}.{type(data).__name__}".removeprefix("builtins.")
    way_out = "Read it into one of those first."
    if hasattr(type(data), "sql"):
        way_out = "From a connection, pass connection.sql('...') or connection.table('...')."
    raise DesignError(
        f"{what} must be a table with named columns, from pandas, Polars, Arrow, DuckDB, Spark or "
        f"Ibis, not {kind}. {way_out}"
    )


def _from_pandas(frame: pd.DataFrame, what: str) -> Table:
    levels = [name for name in frame.index.names if name is not None and name not in frame.columns]

    @cache
    def read(name: Any) -> pd.Series:
        if name in levels:
            return pd.Series(frame.index.get_level_values(name), index=frame.index)
        column = frame[name]
        swapped = isinstance(column.dtype, np.dtype) and not column.dtype.isnative
        return column.astype(column.dtype.newbyteorder()) if swapped else column

    return Table(what, frame.columns.tolist() + levels, frame.index, read)


def _from_arrow(column: Any) -> pd.Series:
    if hasattr(column.type, "index_type"):  # Older Arrow cannot convert unsigned codes.
        import pyarrow as pa

        column = column.cast(pa.dictionary(pa.int32(), column.type.value_type))
    # Integers with nulls would become floats, which cannot hold large ids.
    return column.to_pandas(integer_object_nulls=True)


def _from_polars(column: nw.Series) -> pd.Series:
    """Narwhals' own ``to_pandas`` needs Arrow, and would round large ids beside a null."""
    dtype = column.dtype
    if isinstance(dtype, nw.Enum):
        return pd.Series(pd.Categorical(column.to_numpy(), list(dtype.categories)))
    if isinstance(dtype, nw.Datetime) and dtype.time_zone:
        return pd.Series(column.to_numpy()).dt.tz_localize("UTC").dt.tz_convert(dtype.time_zone)
    if dtype.is_integer() and (column.null_count() or dtype in (nw.Int128, nw.UInt128)):
        return pd.Series(column.to_list(), dtype=object)
    if dtype in (nw.String, nw.Categorical) and libraries.get_pyarrow():
        return _from_arrow(column.cast(nw.String).to_arrow())  # Many times faster.
    return pd.Series(column.to_numpy(), copy=False)
