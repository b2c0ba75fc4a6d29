"""A scorecard that is too wide for one scan has the figures and messages of one in memory."""

import re

import numpy as np
import pandas as pd
import pytest
from helpers import EVERYTHING, as_events, caught, designed, quiet, table_or_refusal

from twoway_reg import DesignError, Ratio, limits, scorecard

pytest.importorskip("pyarrow")
from twoway_reg.engines import batches, incomplete, pairs
from twoway_reg.engines.backend import Engine
from twoway_reg.engines.dialects import DuckDB

also_on = pytest.mark.also_on
pytestmark = pytest.mark.thorough


def log_of(seed, columns=6):
    grid, _ = designed(seed)
    log = as_events(grid.loc[grid["y"] > 0, ["buyer", "seller", "y", "x"]])
    rng = np.random.default_rng(seed)
    amounts = {f"m{k}": log["y"] * rng.exponential(size=len(log)) for k in range(columns)}
    return pd.concat([log, pd.DataFrame(amounts)], axis=1)


def with_gaps(log):
    """Each metric lacks other events, and m5 lacks whole pairs, which alone m5.fillna sees."""
    gaps = {f"m{k}": log[f"m{k}"].mask(log.index % 97 == k) for k in range(5)}
    lacks_pair = (log["buyer"] == 101) | (log["buyer"] % 11 == 0) & (log["seller"] == "s3")
    return log.assign(**gaps, m5=log["m5"].mask(lacks_pair))


def with_blank_rows(log):
    return log.astype({"buyer": "Int64"}).reindex(range(len(log) + 2))


def left_joined(log):
    """Each pair with a covariate has one outcome, apart from one pair that was refunded."""
    pair = log.groupby(["buyer", "seller"]).ngroup()
    log = log.assign(**{f"m{k}": log[f"m{k}"] * (pair % 6 == k) for k in range(6)})
    return pd.concat([log, log[pair == 5].assign(m5=-log["m5"])], ignore_index=True)


LOG = log_of(1)
PAST = log_of(2)
ZERO = {"absent": "zero", "duplicates": "sum", **designed(1)[1]}
PLAIN = [f"m{k}" for k in range(6)]
MIXED = [
    "m0",
    Ratio("m1", "count()"),
    "np.log1p(m2)",
    Ratio("m3", "m0"),
    Ratio("sum_of(m4, where=x > 0.5)", "count()"),
    "I(m5 * m1)",
]
STILL_MISSING = [*PLAIN[:4], "m4.fillna(0)", "I(m5 + m4.fillna(0))"]
DROP = {"missing": "drop"}
#: The buyer that this leaves out lacks m5 on every pair.
WITHOUT_AN_AGE = ZERO["buyers"].assign(
    age=lambda roster: roster["age"].mask(roster["buyer"] == 101)
)
CASES = {
    "history": (LOG, MIXED, {"history": PAST, "covariates": ["age"], "subgroups": ["scity"]}),
    "design": (LOG, MIXED, {**EVERYTHING, "covariates": ["size"], "subgroups": ["scity"]}),
    "strata": (LOG, MIXED, {"buyer_strata": "bstratum"}),
    "gaps": (with_gaps(LOG), MIXED, DROP),
    "gaps refused": (with_gaps(LOG), PLAIN, {}),
    "gaps left by filling": (with_gaps(LOG), STILL_MISSING, DROP | {"absent": "exclude"}),
    "gaps filled in one batch": (with_gaps(LOG), ["m4.fillna(0)", *PLAIN[:5]], DROP),
    "gaps and a unit left out": (
        with_gaps(LOG),
        PLAIN,
        DROP | {"covariates": ["age"], "buyers": WITHOUT_AN_AGE},
    ),
    "no gaps": (LOG, MIXED, DROP),
    "gaps in history": (LOG, STILL_MISSING, DROP | {"history": with_gaps(PAST)}),
    "blank rows": (with_blank_rows(LOG), PLAIN, {}),
    "blank rows in history": (LOG, PLAIN, {"history": with_blank_rows(PAST)}),
    "windows": (LOG, MIXED, {"time": "x", "window": (0.4, None), "history_window": (0, 0.4)}),
    "left join": (left_joined(LOG), PLAIN, {"covariates": ["x"], "pair_covariates": ["x"]}),
    "far from zero": (
        LOG.assign(m4=LOG["m4"] + 1e9).drop_duplicates(["buyer", "seller"]),
        PLAIN,
        {"absent": "exclude"},
    ),
    "infinite": (LOG.assign(m4=LOG["m4"].mask(LOG.index < 2, np.inf)), PLAIN, {}),
    "undefined": (LOG, [*PLAIN, "np.sqrt(30 - m3)"], {}),
    "unknown buyer": (LOG.assign(buyer=LOG["buyer"].mask(LOG.index < 1, 7)), PLAIN, {}),
}
#: What shows that a case meets the rule that it is there for.
SAYS = {
    "gaps": "has none there",
    "gaps refused": "'m5'",
    "gaps left by filling": "Left out, with no eligible pair",
    "gaps in history": "count as having no history",
    "left join": "is non-zero almost only",
    "infinite": "2 infinite",
    "undefined": "np.sqrt(30 - m3)",
    "unknown buyer": "roster",
}
ALSO_ON = {
    "history": ["duckdb", "spark"],
    "gaps": ["duckdb", "ibis", "postgres"],
    "gaps filled in one batch": ["spark_connect"],
    "no gaps": ["duckdb"],
    "blank rows": ["spark_connect"],
    "left join": ["duckdb", "postgres"],
}


@pytest.fixture
def scans(monkeypatch):
    """A list that gains an entry for each scan."""
    seen = []
    scan = Engine.scan

    def counted(engine):
        seen.append(engine)
        return scan(engine)

    monkeypatch.setattr(Engine, "scan", counted)
    return seen


def same_scorecard(ours, theirs, by=None):
    with quiet():
        pd.testing.assert_frame_equal(ours.effects(), theirs.effects(), rtol=1e-6)
        pd.testing.assert_frame_equal(ours.lifts(), theirs.lifts(), rtol=1e-6)
        if by is not None:
            pd.testing.assert_frame_equal(ours.effects(by=by), theirs.effects(by=by), rtol=1e-6)


@pytest.mark.parametrize(
    "case", [pytest.param(case, marks=also_on(*ALSO_ON.get(case, ()))) for case in CASES]
)
def test_batches_change_no_figure_and_no_message(engine, monkeypatch, scans, case):
    monkeypatch.setattr(batches, "OUTCOMES_PER_SCAN", 3)
    check_case(engine, scans, case)


@pytest.mark.parametrize("engine_name", ["polars"])
@pytest.mark.parametrize("case", [case for case in CASES if case.startswith("gaps")])
def test_incomplete_pairs_that_are_too_many_to_list(engine, monkeypatch, scans, case):
    monkeypatch.setattr(batches, "OUTCOMES_PER_SCAN", 3)
    monkeypatch.setattr(incomplete, "MOST_PAIRS", 5)
    check_case(engine, scans, case)


@pytest.mark.parametrize("engine_name", ["polars"])
def test_too_many_metrics_for_every_batch_to_evaluate_are_refused(engine, monkeypatch):
    monkeypatch.setattr(batches, "OUTCOMES_PER_SCAN", 3)
    monkeypatch.setattr(limits, "_MOST_UNSUMMED_OUTCOMES", 1)
    table = engine(with_gaps(LOG))
    metrics = [*STILL_MISSING, "I(m5 - m4.fillna(0))"]
    with quiet():
        scorecard(table, metrics, **ZERO, **DROP)
    monkeypatch.setattr(incomplete, "MOST_PAIRS", 5)
    with pytest.raises(DesignError, match="2 metrics fill in some missing values and leave"):
        scorecard(table, metrics, **ZERO, **DROP)


@pytest.mark.parametrize("engine_name", ["duckdb"])
@pytest.mark.parametrize("metric", ["m{}", "sum_of(m{})", "I(m{} + x.fillna(0))"])
def test_a_batchs_query_does_not_grow_with_the_other_batches(engine, monkeypatch, metric):
    monkeypatch.setattr(batches, "OUTCOMES_PER_SCAN", 3)
    columns = []
    group_sums = DuckDB.group_sums

    def measured(self, frame, *arguments):
        columns.append(len(set(re.findall(r"(?:amount|input)\d+", frame.to_native().sql_query()))))
        return group_sums(self, frame, *arguments)

    monkeypatch.setattr(DuckDB, "group_sums", measured)
    log = log_of(1, 12)
    log = log.assign(**{f"m{k}": log[f"m{k}"].mask(log["buyer"] == 101) for k in range(12)})
    with quiet():
        scorecard(engine(log), [metric.format(k) for k in range(12)], **ZERO, **DROP)
    assert len(columns) >= 4
    assert 3 <= max(columns) <= 6


@also_on("duckdb", "postgres")
@pytest.mark.parametrize(("stray", "warns"), [(0, True), (1, False)])
def test_a_left_join_among_screened_columns(engine, monkeypatch, stray, warns):
    """A third of the pairs have their outcome in m4 or m5, and a sixth may have none."""
    monkeypatch.setattr(batches, "OUTCOMES_PER_SCAN", 3)
    monkeypatch.setattr(pairs, "MOST_TESTED", 1)
    log = left_joined(LOG)[: len(LOG)]
    log = log.assign(m5=log["m5"] * (1 - stray))
    metrics = [*PLAIN[:4], "I(m4 + m5)"]
    keywords = ZERO | CASES["left join"][2]
    _, expected = caught(lambda: scorecard(log, metrics, **keywords))
    _, actual = caught(lambda: scorecard(engine(log), metrics, **keywords))
    assert ("is non-zero only" in expected) == warns
    assert actual == expected


def check_case(engine, scans, case):
    log, metrics, keywords = CASES[case]
    keywords = ZERO | keywords
    expected = table_or_refusal(lambda: caught(lambda: scorecard(log, metrics, **keywords)))
    if "history" in keywords:
        keywords["history"] = engine(keywords["history"])
    table = engine(log)
    actual = table_or_refusal(lambda: caught(lambda: scorecard(table, metrics, **keywords)))
    assert len(scans) > 1
    if isinstance(expected, str):
        assert SAYS[case] in expected
        assert actual == expected
        return
    same_scorecard(actual[0], expected[0], "scity" if "subgroups" in keywords else None)
    assert actual[1] == expected[1]
    assert str(actual[0]) == str(expected[0])
    assert SAYS.get(case, "") in " ".join(str(expected[0]).split())


@pytest.mark.parametrize("engine_name", ["polars"])
@pytest.mark.parametrize(("width", "expected"), [(30, 1), (31, 2)])
def test_a_second_scan_starts_where_the_manual_says(engine, scans, width, expected):
    with quiet():
        scorecard(engine(log_of(1, width)), [f"m{k}" for k in range(width)], **ZERO)
    assert len(scans) == expected


@pytest.mark.parametrize("engine_name", ["polars"])
@pytest.mark.parametrize(("missing", "readings"), [("raise", 1), ("drop", 2)])
def test_a_batch_reads_only_its_own_columns(engine, monkeypatch, missing, readings):
    pl = pytest.importorskip("polars", minversion="1.42.1")
    monkeypatch.setattr(batches, "OUTCOMES_PER_SCAN", 2)
    seen = []

    def note(column):
        seen.append(len(column))
        return column

    noted = pl.col("m3").map_batches(note, pl.Float64, is_elementwise=True)
    with quiet():
        scorecard(engine(LOG).with_columns(noted), PLAIN, missing=missing, **ZERO)
    assert sum(seen) == readings * len(LOG)


@pytest.mark.parametrize("engine_name", ["duckdb"])
@pytest.mark.parametrize("change", ["rows", "values"])
def test_a_table_that_changes_between_batches_is_refused(engine, monkeypatch, change):
    monkeypatch.setattr(batches, "OUTCOMES_PER_SCAN", 2)
    table = engine(LOG)
    if change == "rows":
        table = table.filter("random() < 0.7")
    else:
        table = table.project("* REPLACE (y * random() AS y)")
    with pytest.raises(DesignError, match="different rows or values"):
        scorecard(table, [Ratio(name, "y") for name in PLAIN[:4]], **ZERO)


@pytest.mark.parametrize("engine_name", ["polars"])
def test_too_many_metrics_are_refused_before_any_scan(engine, scans):
    with pytest.raises(DesignError, match="1,001 metrics, and on an engine the limit is 1,000"):
        scorecard(engine(LOG), [f"I(y > {k})" for k in range(1001)], **ZERO)
    assert not scans


@pytest.mark.slow
@pytest.mark.parametrize(("engine_name", "width"), [("duckdb", 200), ("polars", 500)])
def test_hundreds_of_metrics(engine, width):
    log = log_of(1, width)
    metrics = [f"m{k}" for k in range(width)]
    with quiet():
        ours = scorecard(engine(log), metrics, **ZERO).effects()
        theirs = scorecard(log, metrics, **ZERO).effects()
    pd.testing.assert_frame_equal(ours, theirs, rtol=1e-7)
