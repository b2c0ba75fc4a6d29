"""One way to read columns from pandas, Polars and Arrow tables in memory, without changing them.

A column is converted to a pandas Series only when it is first asked for, so the columns that an
analysis does not use cost nothing and may be of any type.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cache
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
import pandas as pd
from narwhals import dependencies as libraries

from ..errors import DesignError, unknown
from ..linalg import Array
from .lazy import engine_of
from .times import Times, read_times
from .values import first_value, is_missing

#: The characters that commonly separate the columns of a text file.
_SEPARATORS = ";\t|,"
#: `Table.example` looks at so many rows.
_FIRST_ROWS = 100


@dataclass(frozen=True, eq=False)
class Table:
    """A read-only table, whose columns are pandas Series that share one index."""

    #: What messages call the table, such as "data" or "the roster buyers=".
    what: str
    #: The columns' names, which may repeat.
    names: Sequence[Any]
    index: pd.Index
    #: Returns the column that has a name. Use ``table[name]``, which refuses a repeated name.
    read: Callable[[Any], pd.Series]
    #: Returns a column's first rows, where that is much cheaper than converting all of it.
    read_start: Callable[[Any], pd.Series] | None = field(default=None, kw_only=True)

    def __len__(self) -> int:
        return len(self.index)

    def __contains__(self, name: Any) -> bool:
        return name in self.names

    def __getitem__(self, name: Any) -> pd.Series:
        if list(self.names).count(name) > 1:
            raise DesignError(f"{self.what} has several columns named {name!r}. Keep one.")
        return self.read(name)

    def example(self, name: Any) -> Any:
        """A value from a column's first rows, which shows its type; None if those are all null."""
        read = self.read_start or self.read
        return first_value(read(name).iloc[:_FIRST_ROWS])

    def times(self, name: str) -> Times:
        """Read a column as times."""
        return read_times(self[name], f"the column {name!r} of {self.what}")

    def check_has(self, name: str, advice: str = "") -> None:
        """Refuse a table that lacks a column. `advice` is added to the message."""
        if name in self:
            return
        self._check_separator(name)
        raise DesignError(unknown(f"column in {self.what}:", name, self.names) + advice)

    def require(self, name: str, argument: str) -> None:
        """Refuse a table that lacks the column `name`, which the keyword `argument` chose."""
        self.check_has(name, f" Name the right one with {argument}=.")

    def take(self, rows: Array | slice, index: pd.Index | None = None) -> Table:
        """Return a table of the rows at these positions, or of those that are flagged.

        They keep their labels, unless they are given a new `index`.
        """
        is_view = index is None and isinstance(rows, slice)
        if index is None:
            index = self.index[rows]

        @cache
        def read(name: Any) -> pd.Series:
            column = self.read(name)
            if is_view:
                return column.iloc[rows]
            # For other rows, .iloc would give each column a copy of the index.
            return pd.Series(column.array[rows], index, column.dtype, column.name, copy=False)

        return replace(self, index=index, read=read)

    def with_column(self, name: str, column: pd.Series) -> Table:
        """Return a table with one more column."""

        def read(wanted: Any) -> pd.Series:
            return column if wanted == name else self.read(wanted)

        return replace(self, names=[*self.names, name], read=read, read_start=None)

    def subset(self, subset: Any) -> Table:
        """Return the rows that a mask or index labels select in ``DataFrame.loc``, each once."""
        positions = pd.Series(np.arange(len(self)), index=self.index)
        try:
            if not isinstance(subset, pd.Series | pd.Index | slice):
                subset = list(subset)
            selected = positions.loc[subset]
        except (KeyError, IndexError, TypeError, ValueError, pd.errors.IndexingError) as error:
            raise DesignError(
                "subset must be a boolean mask with an entry for each row of data, or labels of "
                f"its index. pandas says: {str(error)[:200]}"
            ) from None
        return self.take(pd.unique(selected.to_numpy()))

    def blank_rows(self, id_column: str, names: Sequence[Any]) -> Array:
        """The positions of the rows that are empty in all named columns, as in a spreadsheet.

        Only a row with no id can be blank, so the other columns are seldom read.
        """
        ids = self[id_column]
        if isinstance(ids.dtype, np.dtype) and ids.dtype.kind in "iu":  # None can be missing.
            return np.empty(0, dtype=np.intp)
        rows = np.flatnonzero(is_missing(ids))
        for name in names:
            if not len(rows):
                break
            rows = rows[is_missing(self[name].iloc[rows])]
        return rows

    def without_blank_rows(self, id_column: str, names: Sequence[Any]) -> Table:
        """Leave out the `blank_rows`."""
        blank_rows = self.blank_rows(id_column, names)
        if not len(blank_rows):
            return self
        return self.take(np.delete(np.arange(len(self)), blank_rows))

    def _check_separator(self, missing_name: str) -> None:
        """Refuse a table that lacks a column because its file was read with the wrong separator."""
        headers = [str(name) for name in self.names]
        for header, separator in itertools.product(headers, _SEPARATORS):
            parts = [part.strip("\"' ") for part in header.split(separator)]
            if len(parts) > 1 and (len(headers) == 1 or missing_name in parts):
                raise DesignError(
                    f"The columns of {self.what} were read as one, named {header[:80]!r}. Read "
                    "the file again with its separator, as in "
                    f"pandas.read_csv(..., sep={separator!r})."
                )


def is_lazy(data: Any) -> bool:
    """Whether the data live in an engine, which computes only when asked."""
    return engine_of(data) is not None


def no_rows(what: str = "data") -> DesignError:
    """The error for an empty table."""
    return DesignError(f"There are no rows in {what}, so every arm is empty. Check any filters.")


def as_table(data: Any, what: str) -> Table:
    """Wrap any table that is in memory. `what` names the table in messages."""
    data = nw.to_native(data, pass_through=True)
    if isinstance(data, pd.DataFrame):
        return _pandas_table(data, what)
    pyarrow = libraries.get_pyarrow()  # None unless something has imported it.
    if pyarrow and isinstance(data, pyarrow.Table | pyarrow.RecordBatch):
        return _arrow_table(data, what)
    if libraries.is_polars_dataframe(data):
        return _polars_table(data, what)
    is_record_array = isinstance(data, np.ndarray) and bool(data.dtype.names)
    if isinstance(data, Mapping) or is_record_array:
        try:
            return _pandas_table(pd.DataFrame(data), what)
        except ValueError as error:
            raise DesignError(f"{what} does not make a table: {error}.") from None
    raise _not_a_table_in_memory(data, what)


def _not_a_table_in_memory(data: Any, what: str) -> DesignError:
    """Make the error for something that `as_table` cannot wrap."""
    if is_lazy(data):
        return DesignError(f"{what} must be in memory. Collect it from its engine first.")
    if libraries.is_dask_dataframe(data):
        return DesignError(
            f"{what} is a Dask collection, and Dask is not supported. Call .compute() if it fits "
            "in memory. If not, write it with .to_parquet(), and pass duckdb.read_parquet(...) or "
            "polars.scan_parquet(...)."
        )
    type_name = f"{type(data).__module__}.{type(data).__name__}".removeprefix("builtins.")
    way_out = "Read it into one of those first."
    if hasattr(type(data), "sql"):
        way_out = "From a connection, pass connection.sql('...') or connection.table('...')."
    return DesignError(
        f"{what} must be a table with named columns, from pandas, Polars, Arrow, DuckDB, Spark or "
        f"Ibis, not {type_name}. {way_out}"
    )


def _pandas_table(frame: pd.DataFrame, what: str) -> Table:
    """Wrap a pandas DataFrame. The named levels of its index count as columns too."""
    index_levels = [
        name for name in frame.index.names if name is not None and name not in frame.columns
    ]

    @cache
    def read(name: Any) -> pd.Series:
        if name in index_levels:
            return pd.Series(frame.index.get_level_values(name), index=frame.index)
        column = frame[name]
        if isinstance(column.dtype, np.dtype) and not column.dtype.isnative:
            # Much of pandas needs numbers in the machine's own byte order.
            return column.astype(column.dtype.newbyteorder())
        return column

    return Table(what, frame.columns.tolist() + index_levels, frame.index, read)


def _arrow_table(table: Any, what: str) -> Table:
    """Wrap an Arrow table or record batch.

    Narwhals is not used: it takes no record batch, and no table that repeats even an unused name.
    """

    @cache
    def read(name: Any) -> pd.Series:
        return _arrow_column(table[name])

    def read_start(name: Any) -> pd.Series:
        return _arrow_column(table[name][:_FIRST_ROWS])

    return Table(what, table.schema.names, pd.RangeIndex(len(table)), read, read_start=read_start)


def _polars_table(data: Any, what: str) -> Table:
    frame = nw.from_native(data)

    @cache
    def read(name: Any) -> pd.Series:
        return _polars_column(frame[name])

    def read_start(name: Any) -> pd.Series:
        return _polars_column(frame[name].head(_FIRST_ROWS))

    return Table(what, frame.columns, pd.RangeIndex(len(data)), read, read_start=read_start)


def _arrow_column(column: Any) -> pd.Series:
    """Convert an Arrow column to pandas, without rounding any integer."""
    is_dictionary = hasattr(column.type, "index_type")
    if is_dictionary:  # Older Arrow cannot convert unsigned codes.
        import pyarrow as pa

        column = column.cast(pa.dictionary(pa.int32(), column.type.value_type, column.type.ordered))
    # By default integers with nulls would become floats, which cannot hold large ids.
    return column.to_pandas(integer_object_nulls=True)


def _polars_column(column: nw.Series) -> pd.Series:
    """Convert a Polars column to pandas, without rounding any integer.

    Narwhals' ``to_pandas`` is not used: it needs Arrow, and would round large ids beside a null.
    """
    dtype = column.dtype
    if isinstance(dtype, nw.Enum):
        return pd.Series(pd.Categorical(column.to_numpy(), list(dtype.categories), ordered=True))
    if isinstance(dtype, nw.Datetime) and dtype.time_zone:
        in_utc = pd.Series(column.to_numpy()).dt.tz_localize("UTC")
        return in_utc.dt.tz_convert(dtype.time_zone)
    if dtype.is_integer() and (column.null_count() or dtype in (nw.Int128, nw.UInt128)):
        return pd.Series(column.to_list(), dtype=object)
    if dtype in (nw.String, nw.Categorical) and libraries.get_pyarrow():
        return _arrow_column(column.cast(nw.String).to_arrow())  # Many times faster than NumPy.
    return pd.Series(column.to_numpy(), copy=False)
