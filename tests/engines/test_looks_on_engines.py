"""Planned looks on data that stay in an engine."""

import pandas as pd
import pytest
from helpers import close, quiet
from planned_looks import CASES, LOOKS, TIMED, check_case, events

from twoway_reg import scorecard
from twoway_reg.engines import batches, steps
from twoway_reg.engines.backend import Engine

#: The cases that every engine runs.
EVERYWHERE = ("exposure",)
ON_POLARS = [pytest.mark.also_on(), pytest.mark.thorough]
#: Engines refuse a statistic within a term.
ON_ENGINES = [name for name in CASES if name != "a statistic"]


@pytest.mark.parametrize(
    "name",
    [name if name in EVERYWHERE else pytest.param(name, marks=ON_POLARS) for name in ON_ENGINES],
)
def test_each_look_is_as_in_memory(engine, name):
    check_case(name, engine)


@pytest.mark.also_on("duckdb")
def test_any_number_of_looks_takes_one_more_scan(engine, monkeypatch):
    scans = []
    scan = Engine.scan
    monkeypatch.setattr(Engine, "scan", lambda self: scans.append(self) or scan(self))
    counts = []
    for looks in (None, LOOKS, pd.date_range("2025-03-02", "2025-03-29")):
        scans.clear()
        scorecard(engine(events()), ["spend"], looks=looks, **TIMED)
        counts.append(len(scans))
    assert counts[1:] == [counts[0] + 1] * 2


@pytest.mark.thorough
@pytest.mark.also_on()
@pytest.mark.parametrize("limit", ["batches", "steps"])
def test_wide_or_long_data_give_the_same_looks(engine, monkeypatch, limit):
    if limit == "batches":
        monkeypatch.setattr(batches, "OUTCOMES_PER_SCAN", 2)
    else:
        monkeypatch.setattr(steps, "_MOST_NUMBERS", 100)
    check_case("plain", engine)


@pytest.mark.also_on("postgres")
def test_a_history_in_its_own_table_and_times_as_text(engine):
    rows = events()
    past = rows.query("ts < '2025-03-01'")

    def as_text(table):
        return engine(table.assign(ts=table["ts"].dt.strftime("%Y-%m-%dT%H:%M:%S")))

    with quiet():
        actual = scorecard(as_text(rows), ["qty"], history=as_text(past), looks=LOOKS, **TIMED)
        expected = scorecard(rows, ["qty"], history=past, looks=LOOKS, **TIMED)
        close(actual.over_time(), expected.over_time(), rtol=1e-6)
