"""What one engine or one database does in a way of its own must not change a figure."""

import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest
from helpers import LIN, SATURATED, as_events, caught, fit, marketplace, quiet, same_fit

from twoway_reg import DesignError, Ratio, TwoSidedOLS, scorecard

pa = pytest.importorskip("pyarrow")
also_on = pytest.mark.also_on
pytestmark = pytest.mark.thorough

GRID, PAIRS, ROSTERS = marketplace(1)
LOG = as_events(PAIRS)
ZERO = {"absent": "zero", "duplicates": "sum", **ROSTERS}


@pytest.mark.parametrize(
    "outcome",
    [
        "np.where(y > 2, 100000, 0.12345)",
        "I(np.where(y > 2, 1234567890.5, 0.1234567890123456) * 12345678901.25 * 98765432.125)",
        "I(np.where(y > 2, 1, 2) / 3e30 * 1e30)",
    ],
)
@also_on("duckdb", "ibis", "postgres", "spark")
def test_constants_are_doubles(engine, outcome):
    formula = f"{outcome} ~ wb*ws"
    same_fit(fit(formula, engine(LOG), **ZERO), fit(formula, LOG, **ZERO))


@pytest.mark.parametrize(
    "outcome",
    [
        "np.nan_to_num((x - 0.5) / (y * (x > 1)), posinf=7, neginf=-3)",
        "np.nan_to_num(np.log(y) * (x > 1), nan=2)",
        "I(np.nan_to_num(np.log(y)) / 1e308)",
        "np.nan_to_num(y / x, 1)",
    ],
)
@also_on("duckdb")
def test_nan_to_num_is_numpys(engine, outcome):
    formula = f"{outcome} ~ wb*ws"
    same_fit(fit(formula, engine(GRID)), fit(formula, GRID))


# ---- PostgreSQL ----


def with_type(table, connection, sql_type):
    name = table.get_name()
    connection.con.execute(f"ALTER TABLE {name} ALTER y TYPE {sql_type} USING y::numeric")
    return connection.table(name)


@pytest.mark.parametrize("engine_name", ["postgres"])
@pytest.mark.parametrize("sql_type", ["numeric", "numeric(12, 2)"])
def test_nan_in_a_numeric_is_missing(engine, postgres_connection, sql_type):
    log = LOG.assign(y=LOG["y"].round(2).mask(LOG.index < 3))
    table = with_type(engine(log), postgres_connection, sql_type)
    postgres_connection.con.execute(f"UPDATE {table.get_name()} SET y = 'NaN' WHERE y IS NULL")
    with pytest.raises(DesignError, match=r"missing in data: 'y' \(3 rows\)"):
        fit(SATURATED, table, **ZERO)
    for formula, missing in ((SATURATED, "drop"), ("sum_of(y) ~ wb*ws", "raise")):
        keywords = ZERO | {"missing": missing}
        same_fit(fit(formula, table, **keywords), fit(formula, log, **keywords))


@pytest.mark.parametrize("engine_name", ["postgres"])
def test_money_is_a_number(engine, postgres_connection):
    log = LOG.assign(y=LOG["y"].round(2))
    table = with_type(engine(log), postgres_connection, "money")
    same_fit(fit(SATURATED, table, **ZERO), fit(SATURATED, log, **ZERO))


@pytest.mark.parametrize("outcome", ["np.exp(-200 * y)", "I(1 / (1 + np.exp(200 * y - 400)))"])
@also_on("postgres")
def test_an_exponential_may_underflow_or_overflow(engine, outcome):
    grid = GRID.assign(y=GRID["y"].mask(GRID.index % 3 > 0, 2.5))  # Its square underflows too.
    formula = f"{outcome} ~ wb*ws + x"
    assert grid["y"].max() > 6
    same_fit(fit(formula, engine(grid)), fit(formula, grid))


@pytest.mark.parametrize("engine_name", ["postgres"])
def test_any_other_underflow_is_explained(engine):
    table = engine(GRID)
    formula = "I(np.exp(-200 * y) ** 3) ~ wb*ws"
    with pytest.raises(DesignError, match=r"PostgreSQL stops.*table.to_pandas\(\)"):
        fit(formula, table)
    same_fit(fit(formula, table.to_pandas()), fit(formula, GRID))


# ---- Other backends of Ibis ----


@pytest.fixture
def in_sqlite(monkeypatch):
    """A function that puts a frame in SQLite, and a list of the tables that Ibis uploads."""
    connection = pytest.importorskip("ibis").sqlite.connect()
    uploads = []
    register = connection._register_in_memory_table

    def noted(table):
        uploads.append(table)
        register(table)

    def put(frame):
        frame.to_sql("events", connection.con, index=False)
        return connection.table("events")

    monkeypatch.setattr(connection, "_register_in_memory_table", noted)
    return put, uploads


def test_floats_in_sqlite_are_refused_with_a_way_out(in_sqlite, tmp_path):
    duckdb = pytest.importorskip("duckdb")
    put, uploads = in_sqlite
    table = put(LOG)
    with pytest.raises(DesignError, match=r"sqlite backend.*to_pandas.*to_parquet"):
        fit(SATURATED, table, **ZERO)
    assert not uploads

    path = str(tmp_path / "events.parquet")
    table.to_parquet(path)
    for data in (table.to_pandas(), duckdb.read_parquet(path)):
        same_fit(fit(SATURATED, data, **ZERO), fit(SATURATED, GRID))


@pytest.mark.parametrize("formula", ["np.log1p(y) ~ wb*ws + age", "y ~ wb*ws*x"])
def test_integers_in_sqlite_keep_their_figures_with_a_warning(in_sqlite, formula):
    put, uploads = in_sqlite
    log = LOG.assign(y=(3 * LOG["y"]).astype(int), x=(3 * LOG["x"]).astype(int))
    table = put(log)
    keywords = ZERO | {"pair_covariates": ["x"]}
    results, warnings = caught(lambda: TwoSidedOLS.from_formula(formula, table, **keywords).fit())
    same_fit(results, fit(formula, log, **keywords))
    assert "sqlite backend, which twoway_reg is not tested on" in warnings
    assert uploads
    assert not table.get_backend().list_tables(database="temp")


@pytest.mark.parametrize("name", ["mysql", "mssql", "trino"])
def test_a_backend_with_a_known_fault_is_refused_by_name(in_sqlite, monkeypatch, name):
    """SQLite stands in for each. A roster is only fetched, so it may be anywhere."""
    put, uploads = in_sqlite
    table = put(ROSTERS["buyers"].assign(seller="s0", y=1))
    monkeypatch.setattr(type(table.get_backend()), "name", name)
    with pytest.raises(DesignError, match=f"Ibis's {name} backend, where this fit cannot run"):
        fit(SATURATED, table, **ZERO)
    assert not uploads
    roster = table.drop("seller", "y")
    same_fit(fit(SATURATED, LOG, **ZERO | {"buyers": roster}), fit(SATURATED, GRID))


def test_ibis_on_polars_works_and_leaves_nothing():
    pytest.importorskip("polars")
    connection = pytest.importorskip("ibis").polars.connect()
    log = connection.create_table("log", LOG).filter(lambda table: table.y > 0)
    grid = connection.create_table("grid", GRID)
    results, warnings = caught(lambda: TwoSidedOLS.from_formula(LIN, grid).fit())
    same_fit(results, fit(LIN, GRID))
    assert "backend" not in warnings
    metrics = ["np.log1p(y)", Ratio("sum_of(y, where=x > 1)", "count()")]
    with quiet():
        ours, theirs = (scorecard(data, metrics, **ZERO).effects() for data in (log, LOG))
    np.testing.assert_allclose(ours, theirs, rtol=1e-7)
    assert connection.list_tables() == ["grid", "log"]


# ---- Ctrl-C ----

ENDLESS_FIT = '''
import signal
import sys

# A child may inherit the signal as ignored. Polars sets a handler of its own when it is imported.
signal.signal(signal.SIGINT, signal.default_int_handler)

from twoway_reg import TwoSidedOLS, assign

sql = """SELECT i % 20 AS buyer, i // 20 % 20 AS seller, sin(i) AS y
FROM range(1000000000000) AS numbers(i)"""
if sys.argv[1] == "duckdb":
    import duckdb
    connection = duckdb.connect(config={"threads": 1})
    table = connection.sql(sql)
elif sys.argv[1] == "ibis":
    import ibis
    backend = ibis.duckdb.connect(threads=1)
    connection = backend.con
    connection.execute(f"CREATE VIEW endless AS {sql}")
    table = backend.table("endless")
else:
    import polars as pl
    numbers = pl.LazyFrame({"i": range(1_000_000)})
    table = numbers.join(numbers, how="cross").select(
        buyer=pl.col("i") % 20, seller=pl.col("i_right") % 20, y=pl.col("i").sin()
    )
buyers, sellers = assign(range(20), range(20), seed=1)
print("started", flush=True)
try:
    TwoSidedOLS.from_formula(
        "y ~ wb*ws", table, buyers=buyers, sellers=sellers, absent="zero", duplicates="sum"
    )
except KeyboardInterrupt:
    print("interrupted", flush=True)
if sys.argv[1] != "polars":
    assert connection.execute("SHOW TABLES").fetchall() in ([], [("endless",)])
'''


@pytest.mark.slow
@pytest.mark.skipif(sys.platform == "win32", reason="Windows has no such signal")
@pytest.mark.parametrize("library", ["duckdb", "polars", "ibis"])
def test_ctrl_c_during_a_scan_is_a_keyboard_interrupt(library):
    pytest.importorskip(library)
    command = [sys.executable, "-c", ENDLESS_FIT, library]
    root = Path(__file__).parents[2]
    with subprocess.Popen(command, cwd=root, stdout=subprocess.PIPE, text=True) as child:
        try:
            assert child.stdout.readline() == "started\n"
            time.sleep(3)
            child.send_signal(signal.SIGINT)
            printed, _ = child.communicate(timeout=60)
        finally:
            child.kill()
    assert printed.split()[-1:] == ["interrupted"]
    assert child.returncode == 0


@pytest.mark.parametrize("engine_name", ["duckdb"])
def test_ctrl_c_is_not_taken_for_an_engine_that_will_not_count_rows(engine, monkeypatch):
    from twoway_reg.engines.dialects import DuckDB

    fetch = DuckDB.fetch

    def interrupted_count(self, frame):
        if frame.columns == ["rows"]:
            raise RuntimeError("Query interrupted")
        return fetch(self, frame)

    monkeypatch.setattr(DuckDB, "fetch", interrupted_count)
    with pytest.raises(KeyboardInterrupt):
        fit(SATURATED, engine(LOG), time="x", window=(0.1, None), **ZERO)
