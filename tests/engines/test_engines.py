"""Polars, Arrow, DuckDB and Spark give the results of pandas."""

from decimal import Decimal

import numpy as np
import pytest
from helpers import FISHER, LIN, SATURATED, as_events, fit, marketplace, same_effects, same_fit
from packaging.version import Version

from twoway_reg import DesignError, InferenceWarning, TwoSidedOLS

pa = pytest.importorskip("pyarrow")
pytest.importorskip("narwhals")
ZERO = {"absent": "zero", "pair_covariates": ["x"], "duplicates": "sum"}
also_on = pytest.mark.also_on


def arrow(frame):
    return pa.Table.from_pandas(frame, preserve_index=False).replace_schema_metadata()


@pytest.mark.parametrize("library", ["pyarrow", "polars"])
def test_tables_in_memory_take_any_formula(library):
    convert = arrow
    if library == "polars":
        polars = pytest.importorskip("polars")

        def convert(frame):
            return polars.from_arrow(arrow(frame))

    grid, log, rosters = marketplace(0)
    formula = "np.log1p(y) ~ wb*ws*np.sqrt(x) + C(region) + size"
    expected = fit(formula, grid)
    same_fit(fit(formula, convert(grid.astype({"seller": "category"}))), expected)
    rosters = {name: convert(roster) for name, roster in rosters.items()}
    results = fit(formula, convert(log), **ZERO, **rosters)
    same_fit(results, expected)
    np.testing.assert_allclose(results.predict(convert(grid)), expected.fittedvalues)


def test_a_grid(engine, grid):
    grid = grid.assign(x=grid["x"] + 1.7e9, wb=grid["wb"] == 1, buyer=grid["buyer"] + 2**61)
    results = fit(LIN, engine(grid), "refined")
    same_fit(results, fit(LIN, grid, "refined"))
    assert not hasattr(results, "resid")
    with pytest.raises(DesignError, match="engine"):
        results.randomization_test("total")
    np.testing.assert_allclose(results.predict(grid), fit(LIN, grid).fittedvalues)


def test_events_with_rosters_and_decomposition(engine):
    grid, log, rosters = marketplace(1, 45, arms=3)
    rosters["sellers"] = engine(rosters["sellers"])
    formula = "y ~ C(wb)*C(ws)*x + np.log(size) + age + region"
    results = fit(formula, engine(as_events(log)), "refined", decompose=True, **ZERO, **rosters)
    same_fit(results, fit(formula, grid, "refined", decompose=True))


@pytest.mark.parametrize(
    "absent",
    [
        pytest.param("zero", marks=also_on("duckdb", "ibis", "spark")),
        pytest.param("exclude", marks=also_on("postgres", "spark_connect")),
    ],
)
def test_missing_values_and_blank_rows(engine, absent):
    _, log, rosters = marketplace(2, density=0.6)
    events = as_events(log)
    events.loc[(events.index < 9) | (events["buyer"] == 101), "y"] = np.nan
    rosters["buyers"].loc[4, "age"] = np.nan
    events = events.reindex(range(len(events) + 2))
    keywords = ZERO | rosters | {"absent": absent, "missing": "drop"}
    results, expected = (fit(FISHER, data, **keywords) for data in (engine(events), events))
    same_fit(results, expected)
    assert results.summary().extra_txt == expected.summary().extra_txt


def test_odd_names_and_types_stay_data(engine, grid):
    name = "x\"); DROP TABLE t; -- '"
    odd = grid.assign(y=[Decimal(str(y)) for y in grid["y"]], ws=np.where(grid["ws"], "it's", "B"))
    odd = odd.rename(columns={"x": name, "buyer": "buyer.id"})
    keywords = {"buyer_id": "buyer.id", "control": (0, "B")}
    results = fit(f"y ~ wb*ws + Q({name!r}) + age", engine(odd), **keywords)
    same_effects(results, fit(FISHER, grid))


@pytest.mark.thorough
def test_summing_spares_unit_covariates_and_doubts_copied_ones(engine, grid):
    events = as_events(grid)
    same_fit(fit(FISHER, engine(events), duplicates="sum"), fit(FISHER, grid))
    with pytest.warns(InferenceWarning, match="'x', though it is the same"):
        TwoSidedOLS.from_formula(
            FISHER, engine(grid.iloc[[0, *grid.index]]), duplicates="sum"
        ).fit()


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("formula", "change", "message"),
    [
        pytest.param(SATURATED, lambda d: d[1:], "absent=", marks=also_on("ibis", "postgres")),
        pytest.param(SATURATED, lambda d: d.iloc[[0, *d.index]], "duplicates=", marks=also_on()),
        (SATURATED, lambda d: d.assign(y=d["y"].mask(d.index < 3)), r"'y' \(3 rows\).*missing="),
        pytest.param(
            SATURATED,
            lambda d: d.assign(y=d["y"].mask(d.index < 2, np.inf)),
            "2 infinite",
            marks=also_on(),
        ),
        (SATURATED, lambda d: d.assign(wb=d["wb"].mask(d.index < 5)), "'wb'.*5 rows"),
        pytest.param(
            SATURATED,
            lambda d: d.assign(wb=d["wb"].mask(d.index < 1, 0)),
            "buyer 0 has",
            marks=also_on("spark"),
        ),
        (SATURATED, lambda d: d.assign(y="1,5"), "must be numeric"),
        (SATURATED, lambda d: d[:0], "no rows"),
        pytest.param(
            "y.rank() ~ wb*ws",
            lambda d: d,
            r"y.rank\(\) cannot be evaluated on an engine",
            marks=also_on(),
        ),
        pytest.param(
            "y ~ wb*ws + I(x - x.mean())", lambda d: d, r"because of x.mean\(\)", marks=also_on()
        ),
        pytest.param(
            "y ~ wb*ws + C(x)",
            lambda d: d,
            r"C\(x\) cannot be evaluated on an engine",
            marks=also_on(),
        ),
        ("np.log(y) ~ wb*ws", lambda d: d.assign(y=d.index - 1.0), "undefined in 2 rows"),
        ("I(1/y) ~ wb*ws", lambda d: d.assign(y=d.index - 1.0), "undefined in 1 row"),
        ("np.sqrt(y) ~ wb*ws", lambda d: d.assign(y=d.index - 1.0), "undefined in 1 row"),
    ],
)
def test_errors(engine, grid, formula, change, message):
    with pytest.raises(DesignError, match=message):
        fit(formula, engine(change(grid)))


@pytest.mark.parametrize("read_only", [False, True])
def test_parquet_leaves_nothing_in_the_database(grid, tmp_path, read_only):
    duckdb = pytest.importorskip("duckdb")
    grid.to_parquet(tmp_path / "grid.parquet")
    duckdb.connect(str(tmp_path / "db")).close()
    with duckdb.connect(str(tmp_path / "db"), read_only=read_only) as connection:
        relation = connection.read_parquet(str(tmp_path / "grid.parquet"))
        if read_only and Version(duckdb.__version__) < Version("1.5.6"):
            with pytest.raises(DesignError, match="upgrade DuckDB"):
                fit(LIN, relation)
        else:
            same_fit(fit(LIN, relation), fit(LIN, grid))
        assert connection.sql("SHOW ALL TABLES").fetchall() == []


def test_a_query_that_changes_between_passes_is_refused(grid):
    connection = pytest.importorskip("duckdb").connect()
    relation = connection.from_arrow(arrow(grid))
    with pytest.raises(DesignError, match="different rows"):
        fit(LIN, relation.filter("random() < 0.7"), absent="exclude")


def test_an_engines_own_error_is_explained(grid):
    connection = pytest.importorskip("duckdb").connect()
    relation = connection.from_arrow(arrow(grid.assign(y="n/a")))
    with pytest.raises(DesignError, match=r"(?s)engine failed.*n/a"):
        fit(SATURATED, relation.project("* REPLACE (y::DOUBLE AS y)"))


def test_enumerated_types(grid):
    polars = pytest.importorskip("polars")
    arms = polars.Enum(["unused", "Treated", "Control"])
    table = polars.from_arrow(arrow(grid.assign(wb=np.where(grid["wb"], "Treated", "Control"))))
    table = table.with_columns(polars.col("wb").cast(arms))
    for data in (table, table.lazy(), table.to_arrow()):
        same_effects(fit(LIN, data), fit(LIN, grid))
