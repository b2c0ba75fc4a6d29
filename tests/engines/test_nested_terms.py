"""A nested term's query grows in proportion to its depth, and gives the figures of memory."""

import numpy as np
import pandas as pd
import pytest
from helpers import as_events, caught, designed, fit, quiet, same_fit, table_or_refusal

from twoway_reg import DesignError, Ratio, scorecard
from twoway_reg.limits import MAX_NESTING_ON_ENGINE

pytest.importorskip("pyarrow")
from twoway_reg.engines import batches, intermediates
from twoway_reg.engines.dialects import DuckDB

also_on = pytest.mark.also_on


def log_of(seed):
    grid, _ = designed(seed)
    log = as_events(grid.loc[grid["y"] > 0, ["buyer", "seller", "y", "x"]])
    return log.assign(k=np.arange(len(log)) % 3, gappy=log["x"].mask(log.index % 23 == 0))


LOG = log_of(1)
PAST = log_of(2)
ZERO = {"absent": "zero", "duplicates": "sum", **designed(1)[1]}
#: One level of a term, for each kind of operation. The result depends on every level.
LEVELS = {
    "log1p": "np.log1p({})",
    "log": "np.log({} + 1)",
    "log2": "np.log2({} + 1)",
    "log10": "np.log10(2*{} + 1)",
    "sqrt": "np.sqrt({} + y)",
    "exp": "(1 - np.exp(-{}))",
    "square": "np.square(np.sqrt({}))",
    "power": "({} ** 0.9)",
    "abs": "abs({} - x)",
    "numerator": "({} / (1 + 0.1*x))",
    "denominator": "(y / (1 + {}))",
    "minimum": "np.minimum(1.1*{}, 9)",
    "maximum": "np.maximum(0.9*{}, x)",
    "clip": "np.clip(1.1*{}, 0, 9)",
    "limit of a clip": "(20*y).clip(upper=1.1*{})",
    "fillna": "(1.1*{}).fillna(0)",
    "nan_to_num": "np.nan_to_num(1.1*{})",
    "isnan": "(y + np.isnan({}))",
    "condition": "np.where({} > 2, x, y)",
    "branch": "np.where(k > 1, x, 1.1*{})",
    "long integers": "(k + {} > k + 0.3).astype(float)",
}
EVENT_LEVELS = {
    "isin": "({} + k).isin([0, 1, 3.0]).astype(int)",
    "isna": "(y + ({} > 1).isna())",
}
PLACES = {"pair": "I({})", "event": "sum_of({})", "condition": "count(where={} > 0.05)"}


def nested(level, depth, term="y"):
    for _ in range(depth):
        term = level.format(term)
    return term


def logs(depth, term="y"):
    return nested(LEVELS["log1p"], depth, term)


def levels_in(place):
    return LEVELS if place == "pair" else LEVELS | EVENT_LEVELS


def same_scorecard(engine, metrics, log=LOG, **keywords):
    keywords = ZERO | keywords
    expected, expected_warnings = caught(lambda: scorecard(log, metrics, **keywords))
    if "history" in keywords:
        keywords["history"] = engine(keywords["history"])
    actual, actual_warnings = caught(lambda: scorecard(engine(log), metrics, **keywords))
    with quiet():
        assert expected.effects()["estimate"].notna().all()
        pd.testing.assert_frame_equal(actual.effects(), expected.effects(), rtol=1e-7)
    assert actual_warnings == expected_warnings


@pytest.fixture
def query_of(duckdb_connection, monkeypatch):
    """A function that returns the SQL with which DuckDB would fit an outcome."""

    class Stop(BaseException):
        pass

    def stop(self, frame, *arguments):
        raise Stop(frame.to_native().sql_query())

    def sql(outcome):
        with pytest.raises(Stop) as stopped:
            fit(f"{outcome} ~ wb*ws", duckdb_connection.from_df(LOG), **ZERO)
        return str(stopped.value)

    monkeypatch.setattr(DuckDB, "group_sums", stop)
    return sql


@pytest.mark.parametrize(
    ("place", "name"),
    [
        pytest.param(place, name, marks=() if name == "log1p" else pytest.mark.thorough)
        for place in ("pair", "event")
        for name in levels_in(place)
    ],
)
def test_a_query_grows_in_proportion_to_the_depth(query_of, place, name):
    level = levels_in(place)[name]
    sizes = [len(query_of(PLACES[place].format(nested(level, depth)))) for depth in (2, 6, 10)]
    # Two copies at each level would make the second step 16 times the first.
    assert 0 < sizes[2] - sizes[1] < 2.5 * (sizes[1] - sizes[0])


@pytest.mark.parametrize(
    "outcome", ["np.log1p(y / (1 + x))", "np.clip(y - x, 0, 9)", "count(where=y / x > 1)"]
)
def test_a_shallow_term_has_no_intermediate(query_of, outcome):
    assert "_level1" in query_of(logs(2))
    assert "_level1" not in query_of(outcome)


@pytest.mark.thorough
@pytest.mark.parametrize(
    "place",
    [
        pytest.param("pair", marks=also_on("duckdb", "postgres")),
        pytest.param("event", marks=also_on("duckdb")),
        pytest.param("condition", marks=also_on("ibis")),
    ],
)
def test_each_operation_nests(engine, place):
    levels = levels_in(place).items()
    same_scorecard(engine, {name: PLACES[place].format(nested(level, 5)) for name, level in levels})


@also_on("duckdb", "postgres")
def test_nested_terms_with_a_history_and_gaps(engine):
    metrics = {
        "pair": logs(4),
        "event": Ratio(f"sum_of({logs(3)})", f"count(where={logs(5)} > 0.1)"),
        "both": logs(3, f"sum_of({logs(3)})"),
        "left with gaps": logs(3, "y.fillna(0) + gappy"),
    }
    complete = LOG.assign(gappy=LOG["x"])
    same_scorecard(engine, metrics, complete, history=PAST, missing="drop")


@pytest.mark.thorough
@also_on("duckdb")
@pytest.mark.parametrize(
    "keywords",
    [
        {"missing": "drop"},
        {"missing": "drop", "absent": "exclude", "buyers": None, "sellers": None},
        {"time": "x", "window": (0.4, None), "history_window": (0, 0.4)},
    ],
)
def test_nested_terms_in_batches(engine, monkeypatch, keywords):
    monkeypatch.setattr(batches, "OUTCOMES_PER_SCAN", 2)
    metrics = [logs(3), f"sum_of({logs(4)})", f"sum_of({logs(2, 'x')})", logs(4, "x")]
    if "missing" in keywords:
        metrics.append(logs(3, "y.fillna(0) + gappy"))
    log = LOG.merge(ZERO["buyers"][["buyer", "wb"]]).merge(ZERO["sellers"][["seller", "ws"]])
    same_scorecard(engine, metrics, log, **keywords)


@pytest.mark.thorough
@pytest.mark.parametrize("place", ["pair", "event"])
def test_a_term_at_the_limit_works(engine, place):
    outcome = PLACES[place].format(logs(MAX_NESTING_ON_ENGINE))
    formula = f"{outcome} ~ wb*ws"
    same_fit(fit(formula, engine(LOG), **ZERO), fit(formula, LOG, **ZERO))


@pytest.mark.thorough
@also_on("duckdb", "spark")
def test_a_nested_covariate_in_a_second_pass(engine):
    formula = f"y ~ wb*ws + {logs(12, 'x')} + {logs(3, 'x * size**2')}:age"
    keywords = ZERO | {"pair_covariates": ["x"]}
    same_fit(
        fit(formula, engine(LOG), "twoway", **keywords), fit(formula, LOG, "twoway", **keywords)
    )


@pytest.mark.thorough
def test_an_undefined_nested_term_gets_the_error_of_memory(engine):
    """The example comes from a filter, into which an engine would write the whole term."""
    formula = f"{logs(14, 'np.sqrt(20 - y) + x.fillna(0)')} ~ wb*ws"
    keywords = ZERO | {"missing": "drop"}
    expected = table_or_refusal(lambda: fit(formula, LOG, **keywords))
    assert isinstance(expected, str)
    assert table_or_refusal(lambda: fit(formula, engine(LOG), **keywords)) == expected


@pytest.mark.parametrize("engine_name", ["polars"])
@pytest.mark.parametrize("place", PLACES)
def test_a_term_past_the_limit_is_refused_before_any_query(engine, monkeypatch, place):
    monkeypatch.setattr("twoway_reg.engines.dialects.Polars.group_sums", None)
    outcome = PLACES[place].format(logs(MAX_NESTING_ON_ENGINE + 2))
    with pytest.raises(DesignError, match=f"nests more than {MAX_NESTING_ON_ENGINE} logs"):
        fit(f"{outcome} ~ wb*ws", engine(LOG), **ZERO)


@pytest.mark.thorough
@pytest.mark.parametrize("engine_name", ["polars"])
def test_any_part_can_be_an_intermediate(engine, monkeypatch):
    """A long integer is three columns, and a constant is none of the table's."""
    monkeypatch.setattr(intermediates, "_MOST_COPIES", 1)
    log = LOG.drop_duplicates(["buyer", "seller"])
    start = 2**60 + 2**48 * np.arange(len(log))
    log = log.assign(start=start, end=start + log["k"] + 1)
    metrics = ["I(end + 0 > start + 1)", "sum_of(np.log1p(end - start))", "I(y / np.log(3))"]
    same_scorecard(engine, metrics, log)
