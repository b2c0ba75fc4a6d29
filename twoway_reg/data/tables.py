"""One way to read columns from pandas, Polars and Arrow tables, without changing them."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache
from typing import Any

import numpy as np
import pandas as pd

from ..errors import DesignError, unknown
from ..linalg import Array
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
        if name not in self:
            raise DesignError(unknown(f"column in {self.what}:", name, self.names) + advice)

    def require(self, name: str, argument: str) -> None:
        """Refuse a table that lacks the column that `argument` names."""
        self.check_has(name, f" Name the right one with {argument}=.")

    def take(self, rows: Array | slice) -> Table:
        return replace(
            self, index=self.index[rows], read=cache(lambda name: self.read(name).iloc[rows])
        )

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
    if hasattr(data, "to_native"):
        data = data.to_native()
    library = type(data).__module__.lstrip("_").split(".")[0]
    return library in ("duckdb", "pyspark") or type(data).__name__ == "LazyFrame"


def as_table(data: Any, what: str) -> Table:
    """Wrap any table that is in memory."""
    if isinstance(data, pd.DataFrame):
        return _from_pandas(data, what)
    if hasattr(data, "to_native"):
        return as_table(data.to_native(), what)
    library, kind = type(data).__module__.split(".")[0], type(data).__name__
    if library == "pyarrow" and kind in ("Table", "RecordBatch"):
        index = pd.RangeIndex(len(data))
        return Table(
            what, data.schema.names, index, cache(lambda name: _from_arrow(data.column(name)))
        )
    if library == "polars" and kind == "DataFrame":
        index = pd.RangeIndex(len(data))
        return Table(what, data.columns, index, cache(lambda name: _from_polars(data[name])))
    if isinstance(data, Mapping) or (isinstance(data, np.ndarray) and data.dtype.names):
        try:
            return _from_pandas(pd.DataFrame(data), what)
        except ValueError as error:
            raise DesignError(f"{what} does not make a table: {error}.") from None
    if is_lazy(data):
        raise DesignError(f"{what} must be in memory. Collect it from its engine first.")
    raise DesignError(
        f"{what} must be a table with named columns, from pandas, Polars, Arrow, DuckDB or "
        f"Spark, not {kind}."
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


def _from_polars(column: Any) -> pd.Series:
    if type(column.dtype).__name__ == "Enum":
        return pd.Series(pd.Categorical(column.to_numpy(), list(column.dtype.categories)))
    if zone := getattr(column.dtype, "time_zone", None):
        return pd.Series(column.to_numpy()).dt.tz_localize("UTC").dt.tz_convert(zone)
    if column.dtype.is_integer() and (column.null_count() or "128" in str(column.dtype)):
        return pd.Series(column.to_list(), dtype=object)
    return pd.Series(column.to_numpy())
