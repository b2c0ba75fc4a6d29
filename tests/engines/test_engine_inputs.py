"""Ids, types and settings that warehouses really have."""

import uuid
from decimal import Decimal

import numpy as np
import pandas as pd
import pytest
from helpers import LIN, SATURATED, as_events, fit, marketplace, same_fit

from twoway_reg import DesignError

ZERO = {"absent": "zero", "duplicates": "sum"}
GRID, LOG, ROSTERS = marketplace(6, density=0.5)
SHOPS = {"s0": "Cafe Luna", "s1": "Café Luna", "s3": "cafe luna", "s4": 'it\'s; "-", %s \\'}


def renamed(column, names):
    """The log and the rosters, with other ids on one side."""

    def rename(frame):
        return frame.assign(**{column: pd.Series([names(each) for each in frame[column]])})

    return rename(LOG), ROSTERS | {f"{column}s": rename(ROSTERS[f"{column}s"])}


def is_right(table, rosters, formula=SATURATED, **keywords):
    same_fit(fit(formula, table, **ZERO, **rosters, **keywords), fit(formula, GRID))


@pytest.mark.parametrize(
    "names",
    [
        lambda name: SHOPS.get(name, name),
        lambda name: name.encode() + b"\xff",
        lambda name: 2**62 + int(name[1:]),
        lambda name: Decimal(10**25 + int(name[1:])),
    ],
    ids=["text", "bytes", "long", "decimal"],
)
def test_ids(engine, names):
    log, rosters = renamed("seller", names)
    is_right(engine(log), rosters)


def test_ids_that_differ_by_case_in_a_complete_grid(engine):
    letters = dict(zip(GRID["seller"].unique(), "aAbBcCdDeEfFgGhHiIjJk", strict=True))
    grid = GRID.assign(seller="k7" + GRID["seller"].map(letters))
    same_fit(fit(SATURATED, engine(grid)), fit(SATURATED, GRID))


def test_a_misspelt_id_is_named(engine):
    log = LOG.assign(seller=LOG["seller"].mask(LOG.index == 3, "s77"))
    with pytest.raises(DesignError, match="s77"):
        fit(SATURATED, engine(log), **ZERO, **ROSTERS)


def test_a_full_refund_of_decimals(engine):
    amounts = [LOG[::2].assign(y=Decimal(text)) for text in ("0.10", "0.20", "-0.30")]
    events = pd.concat([LOG[1::2].assign(y=Decimal("1.25")), *amounts])
    results = fit("I(y > 0) ~ wb*ws", engine(events), **ZERO, **ROSTERS)
    same_fit(results, fit("I(y > 0) ~ wb*ws", LOG[1::2], **ZERO, **ROSTERS))


@pytest.mark.also_on("duckdb", "ibis")
def test_a_units_integer_labels_are_not_added_up(engine):
    grid = GRID.assign(code=GRID["buyer"] % 3)
    events, formula = as_events(grid), "y ~ wb*ws + C(code)"
    with pytest.raises(DesignError, match="roster"):
        fit(formula, engine(events), duplicates="sum")
    buyers = ROSTERS["buyers"].assign(code=lambda roster: roster["buyer"] % 3)
    same_fit(fit(formula, engine(events), duplicates="sum", buyers=buyers), fit(formula, grid))


def test_nanoseconds_squared(engine):
    signup = (1_700_000_000 + GRID["buyer"] * 86_400) * 10**9
    results = fit("y ~ wb*ws + I(t**2)", engine(GRID.assign(t=signup)))
    same_fit(results, fit("y ~ wb*ws + I(t**2)", GRID.assign(t=signup.astype(float))))


def test_a_date_on_the_events_is_refused(engine):
    grid = GRID.assign(day=pd.to_datetime(GRID["buyer"], unit="D").dt.date)
    with pytest.raises(DesignError, match="number of seconds or of days"):
        fit("y ~ wb*ws + day", engine(grid))


@pytest.mark.parametrize("engine_name", ["duckdb", "ibis"])
def test_a_duckdb_collation(duckdb_connection, engine_name):
    log, rosters = renamed("seller", lambda name: SHOPS.get(name, name))
    duckdb_connection.execute(
        "CREATE TABLE t (buyer INT, seller TEXT COLLATE NOCASE.NOACCENT, y DOUBLE)"
    )
    duckdb_connection.from_df(log[["buyer", "seller", "y"]]).insert_into("t")
    if engine_name == "ibis":
        duckdb_connection = pytest.importorskip("ibis").duckdb.from_connection(duckdb_connection)
    is_right(duckdb_connection.table("t"), rosters)


@pytest.mark.parametrize("engine_name", ["spark", "spark_connect"])
def test_a_spark_collation(engine_name, request):
    log, rosters = renamed("seller", lambda name: SHOPS.get(name, name))
    table = request.getfixturevalue(f"{engine_name}_session").createDataFrame(log)
    is_right(table.selectExpr("buyer", "seller COLLATE UNICODE_CI_AI AS seller", "y"), rosters)


@pytest.mark.thorough
@pytest.mark.parametrize(
    "setting",
    [
        "enable_external_access = false",
        "python_enable_replacements = false",
        "arrow_lossless_conversion = true",
        "default_collation = 'nocase'",
    ],
)
def test_duckdb_settings(duckdb_connection, setting):
    log, rosters = renamed("seller", lambda name: SHOPS.get(name, name))
    duckdb_connection.from_df(log).create("log")
    duckdb_connection.from_df(GRID.assign(wb=GRID["wb"] == 1)).create("grid")
    duckdb_connection.execute(f"SET {setting}")
    is_right(duckdb_connection.table("log"), rosters, LIN, pair_covariates="x")
    same_fit(fit(SATURATED, duckdb_connection.table("grid")), fit(SATURATED, GRID))


@pytest.mark.parametrize("roster_in_engine", [False, True])
@pytest.mark.parametrize(
    ("kind", "make"), [("UUID", lambda n: uuid.UUID(int=n)), ("HUGEINT", lambda n: 2**100 + n)]
)
def test_128_bit_ids(duckdb_connection, kind, make, roster_in_engine):
    def cast(frame):
        text = frame.assign(buyer=frame["buyer"].map(str))
        return duckdb_connection.from_df(text).project(f"* REPLACE (buyer::{kind} AS buyer)")

    log, rosters = renamed("buyer", make)
    if roster_in_engine:
        rosters["buyers"] = cast(rosters["buyers"])
    is_right(cast(log), rosters)


@pytest.mark.parametrize("formula", [LIN, "y ~ wb*ws + x"])
def test_values_that_change_between_scans(duckdb_connection, formula):
    table = duckdb_connection.from_df(GRID).project("* REPLACE (y + random() AS y)")
    with pytest.raises(DesignError, match="different rows or values"):
        fit(formula, table)


def test_a_glob_that_matches_no_file(tmp_path):
    table = pytest.importorskip("polars").scan_parquet(tmp_path / "*.parquet")
    with pytest.raises(DesignError, match=r"engine failed.*its files"):
        fit(SATURATED, table)


@pytest.mark.parametrize("engine_name", ["spark", "spark_connect"])
def test_sparks_error_keeps_its_cause(engine_name, request):
    session = request.getfixturevalue(f"{engine_name}_session")
    table = session.createDataFrame(GRID.assign(y="n/a"))
    with pytest.raises(DesignError, match=r"(?s)engine failed.*n/a"):
        fit(SATURATED, table.withColumn("y", table["y"].cast("double")))


def test_dask_is_refused():
    table = pytest.importorskip("dask.dataframe").from_pandas(GRID, npartitions=2)
    with pytest.raises(DesignError, match=r"Dask is not supported.*compute"):
        fit(SATURATED, table)
    assert np.isfinite(fit(SATURATED, table.compute()).bse).all()


def test_a_subclass_of_an_engines_table():
    class Orders(pytest.importorskip("polars").LazyFrame):
        pass

    is_right(Orders(LOG.to_dict("list")), ROSTERS)
