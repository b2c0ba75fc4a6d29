"""What a fit asks of an engine. The engine itself counts the rows that it reads."""

from importlib import import_module

import numpy as np
import pandas as pd
import pytest
from helpers import (
    FISHER,
    LIN,
    SATURATED,
    as_events,
    caught,
    designed,
    fit,
    marketplace,
    quiet,
    same_fit,
)
from packaging.version import Version

from twoway_reg import DesignError, Ratio, scorecard

also_on = pytest.mark.also_on

ZERO = {"absent": "zero", "duplicates": "sum"}
UNITS = "y ~ C(wb)*C(ws)*(age + size)"
GRID, ROSTERS = designed(1)
EVENTS = as_events(GRID.loc[GRID["y"] > 0, ["buyer", "seller", "y", "x"]])
PAST = designed(2)[0].query("y > 0")[["buyer", "seller", "y"]]
METRICS = ["y", "I(y > 0)", "np.log1p(y)", Ratio("y", "count()")]


@pytest.fixture
def watch(engine, engine_name, request, tmp_path):
    """Put a frame in the engine, with a column that fails if it is read. Also count its scans."""

    def in_polars(frame):
        import polars as pl

        seen = []

        def note(column):
            seen.append(len(column))
            return column.is_not_null()

        noted = pl.col("buyer").map_batches(note, pl.Boolean, is_elementwise=True)
        table = engine(frame).filter(noted)
        if Version(pl.__version__) >= Version("1.42.1"):  # As the manual says.
            table = table.with_columns(pl.col("unused").cast(pl.Int64))
        return table, lambda: sum(seen)

    def in_spark(frame):
        from pyspark.sql.types import BooleanType

        client = ".connect" if engine_name == "spark_connect" else ""
        functions = import_module(f"pyspark.sql{client}.functions")
        path = tmp_path / "seen"

        def note(_):
            with open(path, "a") as file:
                return file.write(".") > 0

        noted = functions.udf(note, BooleanType()).asNondeterministic()("buyer")
        table = engine(frame).filter(noted).withColumn("unused", functions.raise_error("unused"))
        return table, lambda: path.stat().st_size

    def in_sql(frame):
        connection = request.getfixturevalue(f"{engine_name}_connection")
        if engine_name == "duckdb":
            source = "events"
            engine(frame).create(source)
            run = connection.execute
        else:
            source = engine(frame).get_name()
            run = connection.con.execute
        columns = ", ".join(frame.columns.drop("unused"))
        run(f"CREATE SEQUENCE seen_{source}")
        run(
            f"CREATE VIEW watched_{source} AS SELECT {columns}, unused::INT AS unused "
            # A filter on no column can move above a join, and would count its rows.
            f"FROM {source} WHERE nextval('seen_{source}') + abs(buyer) > 0"
        )
        view = f"watched_{source}"  # DuckDB 1.3 runs a view that is opened as a table.
        table = connection.view(view) if engine_name == "duckdb" else connection.table(view)
        return table, lambda: run(f"SELECT currval('seen_{source}')").fetchone()[0]

    def put(frame):
        if engine_name == "polars":
            method = in_polars
        elif engine_name.startswith("spark"):
            method = in_spark
        else:
            method = in_sql
        table, rows = method(frame.assign(unused="text"))
        return table, lambda: rows() / len(frame)

    return put


@pytest.mark.parametrize(
    ("formula", "keywords", "expected"),
    [
        pytest.param(SATURATED, {}, 1, marks=also_on()),
        pytest.param(UNITS, {}, 1, marks=also_on("duckdb", "ibis")),
        pytest.param(LIN, {"pair_covariates": ["x"]}, 2, marks=also_on("spark")),
        pytest.param(f"{SATURATED} + age + size", {}, 1, marks=also_on()),
        pytest.param(FISHER, {"pair_covariates": ["x"]}, 2, marks=also_on()),
        pytest.param(UNITS, {"absent": "exclude"}, 2, marks=also_on("spark_connect")),
        pytest.param(
            UNITS,
            {"buyer_clusters": "bcluster", "subgroups": ["scity"]},
            2,
            marks=also_on("postgres"),
        ),
    ],
)
def test_scans_with_rosters(watch, formula, keywords, expected):
    table, scans = watch(EVENTS)
    results = fit(formula, table, "twoway", **ZERO | ROSTERS | keywords)
    results.summary()
    with quiet():
        results.lifts()
    assert scans() == expected


@pytest.mark.parametrize(
    ("formula", "expected"),
    [
        pytest.param(SATURATED, 2, marks=also_on()),
        pytest.param(UNITS, 3, marks=also_on()),
        (LIN, 3),
    ],
)
def test_scans_without_rosters(watch, formula, expected):
    table, scans = watch(GRID.assign(x=GRID["x"] + 1.7e9))
    fit(formula, table, "twoway").summary()
    assert scans() == expected


@also_on()
def test_a_covariate_that_is_zero_on_every_repeated_pair_needs_no_scan_for_units(watch):
    once = GRID[["buyer", "seller", "y", "x"]]
    repeated = once[once["x"] == 0][:9]
    table, scans = watch(pd.concat([once, repeated]))
    fit("y ~ C(wb)*C(ws) + x", table, duplicates="sum", **ROSTERS)
    assert scans() == 2


@pytest.mark.thorough
def test_a_scorecard_takes_one_scan(watch, engine):
    table, scans = watch(EVENTS)
    keywords = ZERO | ROSTERS | {"covariates": ["age"], "subgroups": ["scity"]}
    with quiet():
        ours, theirs = (
            scorecard(now, METRICS, history=past, buyer_strata="bstratum", **keywords)
            for now, past in ((table, engine(PAST)), (EVENTS, PAST))
        )
        for by in (None, "scity"):
            assert theirs.effects(by=by).notna().all(axis=None)
            np.testing.assert_allclose(ours.effects(by=by), theirs.effects(by=by), rtol=1e-7)
        np.testing.assert_allclose(ours.lifts(), theirs.lifts(), rtol=1e-7)
        np.testing.assert_allclose(ours.launch(), theirs.launch(), rtol=1e-6)
    assert scans() == 1


def test_a_launch_effect_that_needs_a_scan_for_each_metric_says_so(duckdb_connection):
    keywords = ZERO | ROSTERS | {"covariates": ["age"], "cov_type": "optimized"}
    with quiet():
        card = scorecard(duckdb_connection.from_df(EVENTS), METRICS[:2], **keywords)
        assert card.lifts().notna().all(axis=None)
    launch, warnings = caught(card.launch)
    assert launch.isna().all(axis=None)
    assert "Use cov_type='guarded'" in warnings


def test_the_unused_column_does_fail_if_it_is_read(watch):
    with pytest.raises(DesignError, match=r"engine failed|must be numeric"):
        fit("unused ~ wb*ws", watch(EVENTS)[0], **ZERO, **ROSTERS)


def test_a_variance_that_needs_a_scan_for_each_metric_is_refused(duckdb_connection):
    keywords = ZERO | ROSTERS | {"covariates": ["age"], "cov_type": "twoway"}
    with pytest.raises(DesignError, match="guarded"):
        scorecard(duckdb_connection.from_df(EVENTS), METRICS, **keywords)


@also_on()
def test_products_come_back_by_cell(engine, monkeypatch):
    from twoway_reg.engines.query import Query

    _, log, rosters = marketplace(5, 60, 400, density=0.2)
    rosters["sellers"]["kind"] = np.arange(400) // 2 % 10
    sizes, tally = [], Query.group_sums

    def measured(*arguments, **keywords):
        found = tally(*arguments, **keywords)
        sizes.append(sum(len(each.first) * len(each.sums) for each in found.values()))
        return found

    monkeypatch.setattr(Query, "group_sums", measured)
    fit("y ~ wb*ws + C(kind)", engine(log), absent="exclude", **rosters)
    # Each unit has a few sums for each level and arm, where all products would be 66 for each arm.
    assert 0 < max(sizes) < 460 * 2 * 35


@pytest.mark.parametrize("engine_name", ["duckdb", "ibis", "postgres"])
def test_nothing_is_left_in_a_database(engine_name, request):
    connection = request.getfixturevalue(f"{engine_name}_connection")
    run = (connection if engine_name == "duckdb" else connection.con).execute
    run(
        "CREATE TABLE left_alone AS SELECT buyer, seller, buyer % 2 AS wb, seller % 2 AS ws, "
        "sin(buyer * seller) AS y, cos(buyer + seller) AS x "
        "FROM generate_series(1, 8) AS b(buyer), generate_series(1, 6) AS s(seller)"
    )

    def tables():
        return sorted(run("SELECT table_name FROM information_schema.tables").fetchall())

    before, table = tables(), connection.table("left_alone")
    fit("y ~ wb*ws + x", table)
    with pytest.raises(DesignError, match="undefined"):
        fit("np.log(y) ~ wb*ws", table)
    assert tables() == before


@pytest.mark.parametrize("engine_name", ["spark"])
def test_nothing_is_left_in_spark(engine_name, spark_session):
    table = spark_session.createDataFrame(GRID)
    same_fit(fit(LIN, table), fit(LIN, GRID))
    assert not spark_session.catalog.listTables()
    assert not spark_session.sparkContext._jsc.getPersistentRDDs()


@also_on("duckdb", "spark_connect")
def test_event_terms_and_exposure_take_no_further_scan(watch):
    table, scans = watch(EVENTS)
    metrics = ["sum_of(np.minimum(y, 2), where=x > 1)", Ratio("sum_of(y*x)", "count(where=y > 1)")]
    rosters = ROSTERS | {"buyers": ROSTERS["buyers"].assign(seen=0.1)}
    with quiet():
        scorecard(table, metrics, time="x", exposure="seen", **ZERO, **rosters)
    assert scans() == 1


@also_on("duckdb")
def test_two_windows_of_one_table_take_one_scan_and_a_count_of_its_rows(watch):
    """The watched table is a filtered query, and so has no metadata to count its rows from."""
    table, scans = watch(EVENTS)
    with quiet():
        scorecard(
            table, METRICS, time="x", window=(1, None), history_window=(0, 1), **ZERO, **ROSTERS
        )
    assert 1 < scans() <= 2
