"""A scorecard that is too wide for one scan has the figures and messages of one in memory."""

import numpy as np
import pandas as pd
import pytest
from helpers import EVERYTHING, as_events, caught, designed, quiet, table_or_refusal

from twoway_reg import DesignError, Ratio, scorecard

pytest.importorskip("pyarrow")
from twoway_reg.engines import batches
from twoway_reg.engines.backend import Engine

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
CASES = {
    "history": (LOG, MIXED, {"history": PAST, "covariates": ["age"], "subgroups": ["scity"]}),
    "design": (LOG, MIXED, {**EVERYTHING, "covariates": ["size"], "subgroups": ["scity"]}),
    "strata": (LOG, MIXED, {"buyer_strata": "bstratum"}),
    "gaps": (with_gaps(LOG), MIXED, DROP),
    "gaps refused": (with_gaps(LOG), PLAIN, {}),
    "gaps left by filling": (with_gaps(LOG), STILL_MISSING, DROP | {"absent": "exclude"}),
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
def test_a_batch_reads_only_its_own_columns(engine, monkeypatch):
    pl = pytest.importorskip("polars", minversion="1.42.1")
    monkeypatch.setattr(batches, "OUTCOMES_PER_SCAN", 2)
    seen = []

    def note(column):
        seen.append(len(column))
        return column

    noted = pl.col("m3").map_batches(note, pl.Float64, is_elementwise=True)
    with quiet():
        scorecard(engine(LOG).with_columns(noted), PLAIN, **ZERO)
    assert sum(seen) == len(LOG)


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
