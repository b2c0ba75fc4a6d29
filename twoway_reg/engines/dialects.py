"""How DuckDB, Polars and Spark differ: a subclass of `Engine` for each. `ibis_dialects` has more.

Each library is optional, so it is imported only in the methods that handle its tables.
"""

from __future__ import annotations

import contextlib
from collections.abc import Mapping, Sequence
from typing import Any

import narwhals.stable.v2 as nw
import pyarrow as pa

from ..data.lazy import engine_of
from ..errors import DesignError
from .backend import (
    STRIDE,
    Engine,
    GroupBy,
    GroupSums,
    Summand,
    key_of,
    product,
    sums_as_floats,
    unused_name,
)
from .failures import explaining_errors
from .ibis_dialects import ibis_class

#: Spark sends an uploaded table to every worker if it has fewer bytes than this.
_BROADCAST_BYTES = 2**28
#: What stands for a null when a column is written as one string for DuckDB.
_NULL_TEXT = "-"


def open_engine(data: Any, what: str) -> Engine:
    """Wrap a table that one of the four engines holds. `what` names the table in messages."""
    name = engine_of(data)
    assert name is not None
    engines = {"duckdb": DuckDB, "polars": Polars, "spark": Spark}
    native = nw.to_native(data, pass_through=True)
    if name != "ibis":
        return engines[name](native, what)
    with explaining_errors():
        backend = native.get_backend()
        if backend.name == "polars":  # Ibis compiles such a table to a lazy frame.
            return Polars(backend.compile(native), what)
    return ibis_class(backend)(native, what)


class DuckDB(Engine):
    """A DuckDB relation.

    A relation gives no access to its connection. The only way to run SQL there is
    ``relation.query(view, sql)``, which leaves a view behind, so each such view is then dropped.
    """

    def fetch(self, frame: Any) -> pa.Table:
        """Fetch the rows, with ordinary Booleans even if `arrow_lossless_conversion` is set."""
        table = super().fetch(frame)
        for position, field in enumerate(table.schema):
            if "bool8" in str(field.type):
                booleans = table[position].combine_chunks().storage.cast(pa.bool_())
                table = table.set_column(position, field.name, booleans)
        return table

    def group_sums(
        self, frame: Any, wanted: Mapping[GroupBy, Sequence[Summand]], limit: int | None = None
    ) -> dict[GroupBy, GroupSums]:
        """Have DuckDB store the frame once and run each group-by on it. No row is copied."""
        selects = []
        for number, (group_by, summands) in enumerate(wanted.items()):
            selects.append(_group_by_sql(number, group_by, summands, limit))
        view = unused_name()
        sql = f"WITH pairs AS MATERIALIZED (FROM {view}) {' UNION ALL '.join(selects)}"
        try:
            relation = _query(frame.to_native(), view, sql)
            table = self.fetch(nw.from_native(relation))
        finally:
            self._drop(view)

        number_of_row = table["layer"].to_numpy()
        answers = {}
        for number, (group_by, summands) in enumerate(wanted.items()):
            groups = table.filter(pa.array(number_of_row == number))
            sums = sums_as_floats(groups["sums"].combine_chunks().flatten())
            by_summand = sums.reshape(-1, len(summands)).T
            answers[group_by] = GroupSums.of(groups["key"].to_numpy(), summands, by_summand)
        return answers

    def _select(self, positions: Mapping[str, int]) -> Any:
        types = self.native.types
        columns = []
        for alias, position in positions.items():
            column = f"#{position + 1}"
            if types[position].id in ("varchar", "uuid"):
                column += '::VARCHAR COLLATE "C"'
            columns.append(f"{column} AS {alias}")
        return self.native.project(", ".join(columns))

    def _upload(self, twoway_reg_upload: pa.Table) -> Any:
        """Let DuckDB find the table by the name of this method's argument.

        If the connection's settings forbid that, write the table's values into the query.
        """
        import duckdb

        view = unused_name()
        no_rows = self._no_rows()
        try:
            return no_rows.query(view, "FROM twoway_reg_upload")
        except (duckdb.CatalogException, duckdb.PermissionException, duckdb.InvalidInputException):
            table = twoway_reg_upload
            columns = [_column_from_constant(table, field) for field in table.schema]
            one_row = no_rows.aggregate("count(*)")
            return one_row.select(*columns).limit(len(table))
        finally:
            self._drop(view)

    def _drop(self, view: str) -> None:
        import duckdb

        # A failure here must not hide the query's own error, which says more.
        with contextlib.suppress(duckdb.Error):
            self._no_rows().query(view, f"DROP VIEW IF EXISTS {view}")

    def _no_rows(self) -> Any:
        """Return a relation on the same connection. With one column, it is quick to plan."""
        return self.native.project("1 AS one").limit(0)


class Polars(Engine):
    """A Polars lazy frame. Its queries are streamed, so the table need not fit in memory."""

    casts_ticks_to_times = True
    text_to_time = "pl.col(column).str.to_datetime(), with its format if it is not ISO"

    def filter_in_place(self, frame: Any, condition: Any) -> Any:
        """Filter a frame. Polars moves no filter past a column that it reads."""
        return frame.filter(condition)

    def fetch(self, frame: Any) -> pa.Table:
        return frame.collect(engine="streaming").to_arrow()

    def group_sums(
        self, frame: Any, wanted: Mapping[GroupBy, Sequence[Summand]], limit: int | None = None
    ) -> dict[GroupBy, GroupSums]:
        """Run a query for each group-by, all together on one cached frame. No row is copied."""
        import polars as pl

        cached = nw.from_native(frame.to_native().cache())
        queries = []
        for group_by, summands in wanted.items():
            columns = {f"sum{j}": product(summand) for j, summand in enumerate(summands)}
            groups = cached.select(key=key_of(group_by), **columns).group_by("key")
            query = groups.agg(nw.col(*columns).sum())
            if limit is not None:
                query = query.head(limit)
            queries.append(query.to_native())
        tables = pl.collect_all(queries, engine="streaming")

        answers = {}
        for (group_by, summands), table in zip(wanted.items(), tables, strict=True):
            by_summand = table.drop("key").to_numpy().T
            answers[group_by] = GroupSums.of(table["key"].to_numpy(), summands, by_summand)
        return answers

    def _names(self) -> list[str]:
        return self.native.collect_schema().names()

    def _select(self, positions: Mapping[str, int]) -> Any:
        import polars as pl

        types = self.native.collect_schema().dtypes()
        columns = []
        for alias, position in positions.items():
            column = pl.nth(position)
            if types[position] == pl.Categorical:
                column = column.cast(pl.String)
            columns.append(column.alias(alias))
        return self.native.select(columns)

    def _upload(self, table: pa.Table) -> Any:
        import polars as pl

        return pl.DataFrame(table).lazy()


class Spark(Engine):
    """A Spark data frame, from a classic session or from Spark Connect."""

    text_to_time = "pyspark.sql.functions.to_timestamp(column), with its format if it is not ISO"

    def filter_in_place(self, frame: Any, condition: Any) -> Any:
        """Give the frame a column that is not deterministic, past which Spark moves no filter.

        A limit would send every row to one worker.
        """
        native = frame.to_native().selectExpr("*", "spark_partition_id() AS in_place")
        return nw.from_native(native).filter(condition & (nw.col("in_place") >= 0))

    def time_zone(self, dtype: Any) -> str | None:
        """Ask the session each time. Narwhals keeps its first answer, though a user may set it."""
        if dtype.time_zone is None:
            return None
        return self.native.sparkSession.conf.get("spark.sql.session.timeZone")

    def _select(self, positions: Mapping[str, int]) -> Any:
        fields = self.native.schema.fields
        numbered_names = [f"column{position}" for position in range(len(fields))]
        columns = []
        for alias, position in positions.items():
            column = numbered_names[position]
            collation = getattr(fields[position].dataType, "collation", "UTF8_BINARY")
            if collation != "UTF8_BINARY":
                column += " COLLATE UTF8_BINARY"
            columns.append(f"{column} AS {alias}")
        return self.native.toDF(*numbered_names).selectExpr(*columns)

    def _upload(self, table: pa.Table) -> Any:
        uploaded = self.native.sparkSession.createDataFrame(table)
        if table.nbytes < _BROADCAST_BYTES:
            return uploaded.hint("broadcast")
        return uploaded


def _group_by_sql(
    number: int, group_by: GroupBy, summands: Sequence[Summand], limit: int | None
) -> str:
    """Write DuckDB's SQL for one group-by of the table ``pairs``.

    Each row has the group-by's `number` as ``layer``, the group's ``key``, and a list of ``sums``.
    The list lets group-bys with different numbers of summands share one UNION.
    """
    first, second = group_by
    key = f"{first}::BIGINT * {STRIDE} + {second}"
    sums = ", ".join(f"sum({' * '.join(summand)})::DOUBLE" for summand in summands)
    sql = f"SELECT {number} AS layer, {key} AS key, [{sums}] AS sums FROM pairs GROUP BY 2"
    if limit is not None:
        sql += f" LIMIT {limit}"
    return f"({sql})"


def _query(relation: Any, view: str, sql: str) -> Any:
    """Return the DuckDB relation for some SQL, which reads `relation` by the name `view`."""
    import duckdb

    try:
        return relation.query(view, sql)
    except duckdb.InvalidInputException as error:
        if "read-only" not in str(error):
            raise
        raise DesignError(
            f"DuckDB cannot make a temporary view: {error}. For a read-only database, upgrade "
            "DuckDB to 1.5.6 or later, or ATTACH the file to a connection in memory."
        ) from None


def _column_from_constant(table: pa.Table, field: pa.Field) -> Any:
    """Return a DuckDB expression that turns one row into a row for each value of a column.

    The values are joined by commas into one string, since a constant list is far slower.
    """
    import duckdb

    call = duckdb.FunctionExpression
    constant = duckdb.ConstantExpression
    is_text = pa.types.is_string(field.type)
    is_bytes = pa.types.is_binary(field.type)

    # Text and bytes are written in hexadecimal, so that no value looks like a comma or a null.
    pieces = []
    for value in table[field.name].to_pylist():
        if value is None:
            pieces.append(_NULL_TEXT)
        elif is_text:
            pieces.append(value.encode().hex())
        elif is_bytes:
            pieces.append(value.hex())
        else:
            pieces.append(str(value))

    joined = constant(",".join(pieces))
    column = call("unnest", call("string_split", joined, constant(",")))
    column = call("nullif", column, constant(_NULL_TEXT))
    if is_text:
        column = call("decode", call("unhex", column))
    elif is_bytes:
        column = call("unhex", column)
    else:
        no_rows = table.select([field.name]).slice(0, 0)
        column = column.cast(duckdb.from_arrow(no_rows).types[0])
    return column.alias(field.name)
