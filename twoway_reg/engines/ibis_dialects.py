"""Ibis as an engine, and how the databases behind it differ.

Ibis calls each database that it connects to a *backend*. It is optional, so it is imported only in
the functions that handle its tables.
"""

from __future__ import annotations

import contextlib
import math
from collections.abc import Mapping
from typing import Any

import narwhals.stable.v2 as nw
import pyarrow as pa

from ..errors import DesignError
from .backend import ALL_ROWS, Engine, float_constant, unused_name

#: The exponential of a float is 0 below the first of these, and infinite above the second.
_LEAST_EXPONENT = -745.13
_GREATEST_EXPONENT = 709.78
#: A departure below this is nothing beside any variable that is large enough to be fitted.
_NEGLIGIBLE = 1e-100

_NO_INFINITY = "it has no infinity or NaN, and by default takes ids that differ in case for one"
_ROW_BY_ROW = "Ibis would send it the rosters one row at a time, into a permanent table"
#: The backends that are refused, each with the reason.
_REFUSED = {
    "mysql": _NO_INFINITY,
    "singlestoredb": _NO_INFINITY,
    "mssql": _NO_INFINITY,
    "trino": _ROW_BY_ROW,
    "impala": _ROW_BY_ROW,
}
#: The backends that are tested, and the warehouses that the manual offers with its own caution.
_WITHOUT_WARNING = ("duckdb", "postgres", "bigquery", "snowflake", "databricks")
_WAY_OUT = (
    "Pass table.to_pandas() instead. If that is too large for memory, write it with "
    "table.to_parquet(path), and pass duckdb.read_parquet(path)."
)


def ibis_class(backend: Any) -> type[Ibis]:
    """Return the class for the tables of a backend."""
    classes = {"duckdb": OnDuckDB, "postgres": OnPostgres, "sqlite": OnSQLite}
    return classes.get(backend.name, Ibis)


class Ibis(Engine):
    """An Ibis table, in any database that Ibis connects to.

    Ibis keeps an uploaded table until Python exits, so each upload is dropped after its scan.
    """

    orders_text = False  # It calls an enum text, and a database may have a collation of its own.
    text_to_time = "column.cast('timestamp'), or column.as_timestamp(format) if it is not ISO"
    #: What the database makes of an uploaded table.
    _uploaded_as = "TABLE"

    def __init__(self, native: Any, what: str) -> None:
        super().__init__(native, what)
        self._backend = native.get_backend()
        self._uploaded_names: list[str] = []

    def check_can_fit(self) -> None:
        if self._backend.name in _REFUSED:
            raise self._refusal(_REFUSED[self._backend.name])

    def warnings(self) -> list[str]:
        name = self._backend.name
        if name in _WITHOUT_WARNING:
            return []
        return [
            f"{self.what} is in Ibis's {name} backend, which twoway_reg is not tested on. "
            "Databases differ in how they treat types, times, NaN and the case of ids, so the "
            f"figures may be wrong. {_WAY_OUT}"
        ]

    def time_type(self, dtype: Any) -> Any:
        """Use microseconds or finer. Ibis says seconds of any type that states no precision."""
        return dtype if dtype.time_unit == "ns" else nw.Datetime("us", dtype.time_zone)

    def fetch(self, frame: Any) -> pa.Table:
        """Run a query, unless the backend has no test for NaN and needs one. Ibis uploads now."""
        import ibis.expr.operations as operations

        can_test = self._backend.has_operation(operations.IsNan)
        if not can_test and frame.to_native().op().find(operations.IsNan):
            raise self._refusal("Ibis cannot test its floats for NaN")
        return super().fetch(frame)

    def _refusal(self, reason: str) -> DesignError:
        return DesignError(
            f"{self.what} is in Ibis's {self._backend.name} backend, where this fit cannot run: "
            f"{reason}. {_WAY_OUT}"
        )

    def _select(self, positions: Mapping[str, int]) -> Any:
        columns = {}
        for alias, position in positions.items():
            column = self.native[self.names[position]]
            if column.type().is_uuid():
                columns[alias] = column.cast("string")
            else:
                columns[alias] = self._as_in_memory(column)
        return self.native.select(**columns)

    def _as_in_memory(self, column: Any) -> Any:
        """Return a column in a form whose values compare as they would in memory."""
        return column

    def _upload(self, table: pa.Table) -> Any:
        import ibis

        uploaded = ibis.memtable(table)
        self._uploaded_names.append(uploaded.get_name())
        return uploaded

    def _clean_up(self) -> None:
        while self._uploaded_names:
            # A failure here must not hide the query's own error, which says more.
            with contextlib.suppress(Exception):
                self._drop(self._uploaded_names.pop())

    def _drop(self, name: str) -> None:
        """Drop an upload in SQL. With a recent SQLGlot, Ibis 12's `drop_table` omits the name."""
        import sqlglot

        quoted = sqlglot.to_identifier(name, quoted=True).sql(self._backend.dialect)
        self._backend.raw_sql(f"DROP {self._uploaded_as} IF EXISTS {quoted}")


class OnDuckDB(Ibis):
    """An Ibis table in DuckDB."""

    _uploaded_as = "VIEW"

    def _as_in_memory(self, column: Any) -> Any:
        """Take off any collation, by turning text to bytes and back.

        This calls DuckDB's `encode` and `decode`, since a cast to bytes refuses accented letters.
        """
        if not column.type().is_string():
            return column
        decode = _sql_function("decode", takes="binary", gives="string")
        encode = _sql_function("encode", takes="string", gives="binary")
        return decode(encode(column))


class OnPostgres(Ibis):
    """An Ibis table in PostgreSQL, which fails where a float would underflow or overflow."""

    def computed_once(self, frame: Any) -> Any:
        """Give the frame a limit, which keeps it apart from the query around it.

        PostgreSQL would otherwise merge the two, and compile every copy of each expression.
        """
        return frame.head(ALL_ROWS)

    def safe_to_square(self, value: Any) -> Any:
        is_negligible = value.abs() < float_constant(_NEGLIGIBLE)
        return nw.when(is_negligible).then(float_constant(0)).otherwise(value)

    def fetch(self, frame: Any) -> pa.Table:
        try:
            return super().fetch(nw.from_native(_with_safe_exponentials(frame.to_native())))
        except Exception as error:
            if "value out of range" not in str(error):
                raise
            raise DesignError(
                "PostgreSQL stops at a number that is too large or too near 0 for a float, where "
                f"NumPy would give infinity or 0, and a term of the formula makes one. {_WAY_OUT}"
            ) from error

    def _as_in_memory(self, column: Any) -> Any:
        """Turn a decimal into a ``numeric`` with null for NaN.

        Ibis calls ``money`` a decimal too, and that cannot be cast straight to a float.
        """
        import ibis
        import ibis.expr.operations as operations

        dtype = column.type()
        if not dtype.is_decimal():
            return column
        number = operations.Cast(column, dtype).to_expr()
        return number.nullif(ibis.literal("NaN").cast(dtype))


class OnSQLite(Ibis):
    """An Ibis table in SQLite, whose parser refuses deeply nested queries."""

    def computed_once(self, frame: Any) -> Any:
        """Give the frame a name, so that it stands before the query and not within it."""
        return nw.from_native(frame.to_native().alias(unused_name()))


def _sql_function(name: str, takes: str, gives: str) -> Any:
    """Declare to Ibis a function of one argument that the database has."""
    import ibis

    declare = ibis.udf.scalar.builtin(name=name, signature=((takes,), gives))
    return declare(lambda value: None)


def _with_safe_exponentials(table: Any) -> Any:
    """Return an Ibis table in which each exponential of a float is `_exp_without_errors`."""
    import ibis.expr.operations as operations

    def replace(node: Any, new_arguments: Mapping[str, Any] | None) -> Any:
        if new_arguments:
            node = node.__recreate__(new_arguments)
        if isinstance(node, operations.Exp) and node.arg.dtype.is_floating():
            return _exp_without_errors(node.arg.to_expr()).op()
        return node

    return table.op().replace(replace).to_expr()


def _exp_without_errors(exponent: Any) -> Any:
    """Return an Ibis number's exponential. NaN sorts above every number, and must stay NaN."""
    import ibis

    return ibis.cases(
        (exponent < _LEAST_EXPONENT, 0.0),
        (exponent > _GREATEST_EXPONENT, exponent * math.inf),
        else_=exponent.exp(),
    )
