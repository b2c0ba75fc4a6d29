"""How DuckDB, Polars, Spark and Ibis differ. Each library is imported only with its own data."""

from __future__ import annotations

import contextlib
import uuid
from collections.abc import Mapping, Sequence
from typing import Any

import narwhals.stable.v2 as nw
import pyarrow as pa

from ..data.lazy import engine_of
from ..errors import DesignError
from .backend import STRIDE, Engine, GroupBy, GroupSums, Summand, key_of, numbers, product

#: Spark sends a table of units to every worker if it has fewer bytes than this.
_BROADCAST = 2**28


def open_engine(data: Any, what: str) -> Engine:
    """Wrap a table for which `is_lazy` holds. `what` names it in messages."""
    name = engine_of(data)
    assert name is not None
    kinds = {"duckdb": DuckDB, "polars": Polars, "spark": Spark, "ibis": Ibis}
    return kinds[name](nw.to_native(data, pass_through=True), what)


class DuckDB(Engine):
    """A relation gives no access to its connection, so SQL needs a view, which is then removed."""

    def fetch(self, frame: Any) -> pa.Table:
        table = super().fetch(frame)
        for k, field in enumerate(table.schema):
            if "bool8" in str(field.type):  # From arrow_lossless_conversion.
                flags = table[k].combine_chunks().storage.cast(pa.bool_())
                table = table.set_column(k, field.name, flags)
        return table

    def group_sums(
        self, frame: Any, wanted: Mapping[GroupBy, Sequence[Summand]], most: int | None = None
    ) -> dict[GroupBy, GroupSums]:
        selects = []
        for k, (by, terms) in enumerate(wanted.items()):
            listed = ", ".join(f"sum({' * '.join(term)})::DOUBLE" for term in terms)
            selects.append(
                f"(SELECT {k} AS layer, {by[0]}::BIGINT * {STRIDE} + {by[1]} AS key, [{listed}] AS "
                f"sums FROM pairs GROUP BY 2{'' if most is None else f' LIMIT {most}'})"
            )
        view, relation = _unused_name(), frame.to_native()
        text = f"WITH pairs AS MATERIALIZED (FROM {view}) {' UNION ALL '.join(selects)}"
        try:
            table = self.fetch(nw.from_native(_query(relation, view, text)))
        finally:
            self._drop(view)
        layer, found = table["layer"].to_numpy(), {}
        for k, (by, terms) in enumerate(wanted.items()):
            own = table.filter(pa.array(layer == k))
            sums = numbers(own["sums"].combine_chunks().flatten()).reshape(-1, len(terms))
            found[by] = GroupSums.of(own["key"].to_numpy(), terms, sums.T)
        return found

    def _select(self, places: Mapping[str, int]) -> Any:
        types, columns = self.native.types, []
        for alias, k in places.items():
            as_text = types[k].id in ("varchar", "uuid")
            value = f'#{k + 1}::VARCHAR COLLATE "C"' if as_text else f"#{k + 1}"
            columns.append(f"{value} AS {alias}")
        return self.native.project(", ".join(columns))

    def _upload(self, twoway_reg_upload: pa.Table) -> Any:
        """DuckDB finds the table by its variable's name, unless its settings forbid that."""
        import duckdb

        view, empty = _unused_name(), self.native.limit(0)
        try:
            return empty.query(view, "FROM twoway_reg_upload")
        except (duckdb.CatalogException, duckdb.PermissionException, duckdb.InvalidInputException):
            columns = [_spelt_out(twoway_reg_upload, name) for name in twoway_reg_upload.schema]
            return empty.aggregate("count(*)").select(*columns).limit(len(twoway_reg_upload))
        finally:
            self._drop(view)

    def _drop(self, view: str) -> None:
        import duckdb

        with contextlib.suppress(duckdb.Error):  # The error that is under way says more.
            self.native.query(view, f"DROP VIEW IF EXISTS {view}")


class Polars(Engine):
    def fetch(self, frame: Any) -> pa.Table:
        return frame.collect(engine="streaming").to_arrow()

    def group_sums(
        self, frame: Any, wanted: Mapping[GroupBy, Sequence[Summand]], most: int | None = None
    ) -> dict[GroupBy, GroupSums]:
        import polars as pl

        shared, queries = nw.from_native(frame.to_native().cache()), []
        for by, terms in wanted.items():
            columns = {f"sum{j}": product(term) for j, term in enumerate(terms)}
            groups = shared.select(key=key_of(by), **columns).group_by("key")
            query = groups.agg(nw.col(*columns).sum())
            queries.append((query if most is None else query.head(most)).to_native())
        tables = pl.collect_all(queries, engine="streaming")
        return {
            by: GroupSums.of(table["key"].to_numpy(), terms, table.drop("key").to_numpy().T)
            for (by, terms), table in zip(wanted.items(), tables, strict=True)
        }

    def _names(self) -> list[str]:
        return self.native.collect_schema().names()

    def _select(self, places: Mapping[str, int]) -> Any:
        import polars as pl

        types = self.native.collect_schema().dtypes()
        return self.native.select(
            (pl.nth(k).cast(pl.String) if types[k] == pl.Categorical else pl.nth(k)).alias(alias)
            for alias, k in places.items()
        )

    def _upload(self, table: pa.Table) -> Any:
        import polars as pl

        return pl.DataFrame(table).lazy()


class Spark(Engine):
    """Classic or Connect."""

    def _select(self, places: Mapping[str, int]) -> Any:
        fields, columns = self.native.schema.fields, []
        for alias, k in places.items():
            collated = getattr(fields[k].dataType, "collation", "UTF8_BINARY") != "UTF8_BINARY"
            columns.append(f"column{k}{' COLLATE UTF8_BINARY' if collated else ''} AS {alias}")
        return self.native.toDF(*(f"column{k}" for k in range(len(fields)))).selectExpr(*columns)

    def _upload(self, table: pa.Table) -> Any:
        uploaded = self.native.sparkSession.createDataFrame(table)
        return uploaded.hint("broadcast") if table.nbytes < _BROADCAST else uploaded


class Ibis(Engine):
    """Ibis keeps an uploaded table until Python exits, so each is dropped after its query."""

    def __init__(self, native: Any, what: str) -> None:
        super().__init__(native, what)
        self._uploaded: list[str] = []

    def computed(self, frame: Any) -> Any:
        """PostgreSQL merges subqueries unless they have a limit, and then compiles every copy."""
        return frame.head(2**62) if self.native.get_backend().name == "postgres" else frame

    def _select(self, places: Mapping[str, int]) -> Any:
        columns = {}
        for alias, k in places.items():
            column = self.native[self.names[k]]
            if column.type().is_uuid():
                column = column.cast("string")
            elif column.type().is_string() and self.native.get_backend().name == "duckdb":
                column = _without_collation(column)
            columns[alias] = column
        return self.native.select(**columns)

    def _upload(self, table: pa.Table) -> Any:
        import ibis

        uploaded = ibis.memtable(table)
        self._uploaded.append(uploaded.get_name())
        return uploaded

    def _clean_up(self) -> None:
        """With recent versions of SQLGlot, Ibis 12's own `drop_table` omits the table's name."""
        import sqlglot

        while self._uploaded:
            name = sqlglot.to_identifier(self._uploaded.pop(), quoted=True)
            with contextlib.suppress(Exception):  # The error that is under way says more.
                backend = self.native.get_backend()
                kind = "VIEW" if backend.name == "duckdb" else "TABLE"
                backend.raw_sql(f"DROP {kind} IF EXISTS {name.sql(backend.dialect)}")


def _unused_name() -> str:
    return f"twoway_reg_{uuid.uuid4().hex}"


def _without_collation(text: Any) -> Any:
    """Pass Ibis's column of text through DuckDB's bytes. A cast would refuse accented letters."""
    import ibis

    def function(name: str, takes: str, gives: str) -> Any:
        builtin = ibis.udf.scalar.builtin(name=name, signature=((takes,), gives))
        return builtin(lambda value: None)

    return function("decode", "binary", "string")(function("encode", "string", "binary")(text))


def _query(relation: Any, view: str, text: str) -> Any:
    import duckdb

    try:
        return relation.query(view, text)
    except duckdb.InvalidInputException as error:
        if "read-only" not in str(error):
            raise
        raise DesignError(
            f"DuckDB cannot make a temporary view: {error}. For a read-only database, upgrade "
            "DuckDB to 1.5.6 or later, or ATTACH the file to a connection in memory."
        ) from None


def _spelt_out(table: pa.Table, field: pa.Field) -> Any:
    """A DuckDB expression that unpacks a column from one constant. A list is far slower."""
    import duckdb

    call, constant = duckdb.FunctionExpression, duckdb.ConstantExpression
    values, is_text = table[field.name].to_pylist(), pa.types.is_string(field.type)
    is_bytes = pa.types.is_binary(field.type)
    if is_text or is_bytes:
        values = [v if v is None else (v.encode() if is_text else v).hex() for v in values]
    packed = constant(",".join("-" if value is None else str(value) for value in values))
    column = call("unnest", call("string_split", packed, constant(",")))
    column = call("nullif", column, constant("-"))
    if is_text or is_bytes:
        column = call("unhex", column)
        return (call("decode", column) if is_text else column).alias(field.name)
    kind = duckdb.from_arrow(table.select([field.name]).slice(0, 0)).types[0]
    return column.cast(kind).alias(field.name)
