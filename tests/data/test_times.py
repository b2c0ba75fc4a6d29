"""Times, windows and exposure in memory, against plain pandas on the events."""

import datetime
import io

import numpy as np
import pandas as pd
import pytest
from event_logs import (
    BUYERS,
    FEBRUARY,
    GRID,
    LOG,
    MARCH,
    SELLERS,
    TOTALS,
    between,
    check_terms,
    figures,
    make_events,
    on_the_bounds,
    said,
    same_figures,
    stored_times,
)
from helpers import caught, fit, same_fit

from twoway_reg import DesignError, scorecard

pa = pytest.importorskip("pyarrow")
pl = pytest.importorskip("polars")

EVENTS = on_the_bounds(make_events(3))
FORMS = stored_times(EVENTS)
NOW = between(EVENTS, MARCH)
PAST = between(EVENTS, FEBRUARY)
SEEN = BUYERS.assign(seen=pd.Timestamp("2025-03-01") + pd.to_timedelta(BUYERS["buyer"], "D"))


def in_each_container(frame):
    table = pa.Table.from_pandas(frame, preserve_index=False)
    return [frame, table, table.to_pandas(types_mapper=pd.ArrowDtype), pl.from_arrow(table)]


@pytest.mark.parametrize("form", FORMS)
def test_times_as_users_store_them(form):
    data, window, inside = FORMS[form]
    expected = figures(inside, ["spend"], **LOG)
    for table in [*in_each_container(data), data.astype({"ts": "category"})]:
        same_figures(figures(table, ["spend"], time="ts", window=window, **LOG), expected)


def test_bounds_of_every_type():
    for start in (
        datetime.date(2025, 3, 1),
        datetime.datetime(2025, 3, 1),
        np.datetime64("2025-03-01"),
        pd.Timestamp("2025-03-01"),
        "2025-03-01T00:00",
    ):
        check_terms(EVENTS, NOW, TOTALS, time="ts", window=[start, None])


@pytest.mark.parametrize("day", ["2025-03-30", "2025-10-26"])
def test_a_bound_with_no_zone_is_read_in_the_columns_across_a_change_of_clocks(day):
    first = pd.Timestamp(day, tz="Europe/Paris") - pd.Timedelta(hours=10)
    minutes = np.random.default_rng(0).integers(48 * 60, size=len(EVENTS))
    events = EVENTS.assign(ts=first + pd.to_timedelta(minutes, "min"))
    next_day = str(pd.Timestamp(day).date() + datetime.timedelta(1))
    that_day = events[events["ts"].dt.strftime("%Y-%m-%d") == day]
    for table in in_each_container(events):
        check_terms(table, that_day, TOTALS, time="ts", window=(day, next_day))

    at_half_past_two = {"time": "ts", "window": (f"{day} 02:30", None)}
    if day.endswith("30"):  # That time is skipped.
        later = events[events["ts"].dt.strftime("%Y-%m-%d %H:%M") >= f"{day} 02:30"]
        check_terms(events, later, TOTALS, **at_half_past_two)
    else:
        with pytest.raises(DesignError, match="02:30:00 comes twice"):
            figures(events, ["spend"], **at_half_past_two, **LOG)


def through_csv(events, **keywords):
    return pd.read_csv(io.StringIO(events.drop(columns="rating").to_csv(index=False, **keywords)))


def test_times_left_as_text_in_a_csv():
    check_terms(through_csv(EVENTS), NOW, TOTALS, time="ts", window=MARCH)
    in_paris, window, inside = FORMS["Paris"]
    with_two_offsets = through_csv(in_paris)
    check_terms(with_two_offsets, inside, TOTALS, time="ts", window=window)
    with pytest.raises(DesignError, match=r"several offsets.*pandas\.to_datetime"):
        figures(with_two_offsets, ["spend"], time="ts", window=MARCH, **LOG)

    day_first = through_csv(EVENTS, date_format="%d/%m/%Y %H:%M")
    with pytest.raises(DesignError, match=r"not an ISO.*format='%d/%m/%Y %H:%M'"):
        figures(day_first, ["spend"], time="ts", window=MARCH, **LOG)
    day_first["ts"] = pd.to_datetime(day_first["ts"], format="%d/%m/%Y %H:%M")
    check_terms(day_first, NOW, TOTALS, time="ts", window=MARCH)


def test_a_condition_reads_iso_text_as_times():
    with_t = through_csv(EVENTS, date_format="%Y-%m-%dT%H:%M:%S")
    terms = {"count(where=ts < '2025-03-12 12:00')": lambda e: e.ts < "2025-03-12 12:00"}
    check_terms(with_t, EVENTS, terms)


def test_the_history_comes_from_the_data_or_from_its_own_table():
    expected = fit("spend ~ wb*ws", NOW, history=PAST, **LOG)
    for data, keywords in [
        (EVENTS, {"window": MARCH, "history_window": FEBRUARY}),
        (EVENTS.sort_values("ts"), {"window": MARCH, "history_window": FEBRUARY}),
        (EVENTS, {"window": MARCH, "history_window": FEBRUARY, "history": EVENTS}),
        (EVENTS, {"window": MARCH, "history": PAST}),
        (EVENTS, {"window": MARCH, "history": PAST.drop(columns="ts")}),
        (NOW, {"history_window": FEBRUARY, "history": EVENTS}),
        (NOW, {"history": PAST}),
    ]:
        same_fit(fit("spend ~ wb*ws", data, time="ts", **keywords, **LOG), expected)


def test_rows_outside_the_window_are_not_judged():
    strangers = PAST[:5].assign(buyer=99, spend=np.inf)
    check_terms(pd.concat([EVENTS, strangers]), NOW, TOTALS, time="ts", window=MARCH)


def test_a_window_chooses_one_wave_of_a_panel():
    rng = np.random.default_rng(0)
    waves = [GRID.assign(wave=wave, y=rng.normal(size=len(GRID))) for wave in (1, 2, 3)]
    panel = pd.concat(waves, ignore_index=True)
    results = fit("y ~ wb*ws", panel, time="wave", window=(2, 3), history_window=(1, 2))
    same_fit(results, fit("y ~ wb*ws", waves[1], history=waves[0]))
    assert results.resid.index.equals(panel.index[panel["wave"] == 2])


def test_exposure_in_each_form():
    exposed = NOW[NOW["ts"] >= NOW["buyer"].map(SEEN["seen"])]
    in_utc = EVENTS.assign(ts=EVENTS["ts"].dt.tz_localize("UTC"))
    days = EVENTS.assign(ts=(EVENTS["ts"] - pd.Timestamp("2025-03-01")).dt.days)
    for data, seen in [
        (EVENTS, SEEN["seen"]),
        (EVENTS, SEEN["seen"].dt.date),
        (EVENTS, SEEN["seen"].astype(str)),
        (in_utc, SEEN["seen"]),
        (in_utc, SEEN["seen"].dt.tz_localize("UTC").dt.tz_convert("Asia/Tokyo")),
        (days, BUYERS["buyer"] - 0.5),
    ]:
        roster = BUYERS.assign(seen=seen)
        check_terms(data, exposed, TOTALS, time="ts", exposure="seen", buyers=roster)


def test_the_summary_states_the_windows_and_what_they_left_out():
    rosters = {"buyers": SEEN, "sellers": SELLERS.assign(seen="2025-03-03")}
    page, _ = said(
        EVENTS, ["spend"], time="ts", window=MARCH, history_window=(None, "2025-02-20 12:00"),
        exposure="seen", **rosters,
    )  # fmt: skip
    early = (NOW["ts"] < NOW["buyer"].map(SEEN["seen"])) | (NOW["ts"] < "2025-03-03")
    later = (EVENTS["ts"] >= "2025-02-20 12:00").sum()
    assert (
        f"from 2025-03-01 up to 2025-03-29, by 'ts'. It leaves out {len(PAST)} of the 900" in page
    )
    assert f"before 2025-02-20 12:00:00, by 'ts'. It leaves out {later} of the 900" in page
    assert f"its buyer and its seller, by 'seen'. That leaves out {early.sum()} rows" in page


@pytest.mark.parametrize("blank_rows", [0, 2])
@pytest.mark.parametrize(
    ("window", "dates"),
    [
        (None, "11 to 38"),
        ((20.5, None), "20.5 to 38"),
        ((None, 30), "11 up to, but not including, 30"),
    ],
)
def test_the_report_puts_an_open_end_at_the_first_or_last_event(window, dates, blank_rows):
    events = EVENTS.assign(day=11 + EVENTS.index % 28).astype({"buyer": "Int64"})
    events = events.reindex(range(len(events) + blank_rows))
    card, _ = caught(lambda: scorecard(events, ["spend"], time="day", window=window, **LOG))
    assert dates in card.report().replace(".0 ", " ")


def test_a_history_that_may_overlap_gets_a_warning():
    windows = {"time": "ts", "window": MARCH}
    assert (
        "history= has no column 'ts'"
        in said(EVENTS, ["spend"], history=PAST.drop(columns="ts"), **windows)[1]
    )
    windows |= {"history_window": FEBRUARY, "exposure": "seen"}
    assert "overlaps" not in said(EVENTS, ["spend"], buyers=SEEN, **windows)[1]
    early = SEEN.assign(seen=SEEN["seen"] - pd.Timedelta(days=9))
    assert "exposure begins at 2025-02-20" in said(EVENTS, ["spend"], buyers=early, **windows)[1]


def test_with_no_window_the_experiment_begins_at_the_first_exposure():
    roster = BUYERS.assign(seen=MARCH[0])
    check_terms(EVENTS, NOW, TOTALS, PAST, history=PAST, time="ts", exposure="seen", buyers=roster)


@pytest.mark.parametrize("never", [pd.Timestamp.max, datetime.datetime.max, "9999-12-31"])
def test_the_end_of_time_in_a_zone(never):
    events = EVENTS.assign(ts=EVENTS["ts"].dt.tz_localize("Etc/GMT+5"))
    check_terms(events, NOW, TOTALS, time="ts", window=(MARCH[0], never))
    roster = BUYERS.assign(seen=[pd.Timestamp.max] + [pd.Timestamp(MARCH[0])] * 13)
    check_terms(events, NOW[NOW["buyer"] > 0], TOTALS, time="ts", exposure="seen", buyers=roster)


def test_a_blank_row_needs_no_time():
    with_blanks = EVENTS.astype({"buyer": "Int64"}).reindex(range(len(EVENTS) + 2))
    check_terms(with_blanks, NOW, TOTALS, time="ts", window=MARCH)


WITH_NULLS = EVENTS.assign(ts=EVENTS["ts"].mask(EVENTS.index < 3))
IN_UTC = SEEN.assign(seen=SEEN["seen"].dt.tz_localize("UTC"))
OVERLAPPING = between(EVENTS, (None, "2025-03-15"))


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"time": None, "window": MARCH}, "Name its column with time="),
        ({"time": None, "exposure": "seen"}, "Name its column with time="),
        ({"time": "tz"}, "Name the right one with time="),
        ({"time": EVENTS["ts"]}, "pass time='ts'"),
        ({"time": "paid"}, "must hold timestamps, dates or numbers"),
        ({"time": "event"}, "not an ISO date"),
        ({"data": EVENTS.assign(ts=None), "window": MARCH}, "holds no time"),
        ({"data": WITH_NULLS}, "In 3 rows, the column 'ts' of data is missing"),
        ({"data": WITH_NULLS, "window": MARCH}, "In 3 rows"),
        ({"data": NOW, "history": WITH_NULLS, "history_window": FEBRUARY}, "3 rows.*history="),
        ({"window": "2025-03-01"}, "must be a pair"),
        ({"window": MARCH[::-1]}, "window= is empty"),
        ({"window": MARCH[:1] * 2}, "window= is empty"),
        ({"window": ("2026-01-01", None)}, "No time in .* is in window=, from 2026-01-01 on"),
        ({"window": MARCH, "history_window": (None, "2025-01-01")}, "is in history_window="),
        ({"window": ("01/03/2025", None)}, "not an ISO date"),
        ({"window": ("2025-02-30", None)}, "is not a time"),
        ({"window": (pd.NaT, None)}, "must be one date"),
        ({"window": (20250301, None)}, "is a number, but"),
        ({"time": "qty", "window": MARCH}, "holds numbers"),
        ({"window": ("2025-03-01T00:00Z", None)}, "has a time zone, but .* has none"),
        ({"history_window": FEBRUARY}, "Give window= a start"),
        ({"window": MARCH, "history_window": (None, "2025-03-02")}, "must be over before"),
        ({"window": FEBRUARY, "history_window": MARCH}, "must be over before"),
        ({"data": NOW, "history": OVERLAPPING}, "history= runs to 2025-03-14"),
        ({"window": MARCH, "history": OVERLAPPING}, "experiment begins at 2025-03-01"),
        ({"data": PAST, "history": NOW}, "history= runs to"),
        ({"history": PAST, "history_window": FEBRUARY}, "history= runs to 2025-03-01"),
        ({"exposure": "ts"}, "must name a column of a roster"),
        ({"exposure": "sen", "buyers": SEEN}, "Did you mean 'seen'"),
        ({"exposure": "seen", "buyers": SEEN.assign(seen=SEEN["seen"][1:])}, "missing in 1 row"),
        ({"exposure": "seen", "buyers": IN_UTC}, "has a time zone"),
        ({"exposure": "seen", "buyers": SEEN.assign(seen="2026-01-01")}, "after its units' exp"),
        ({"exposure": "seen", "buyers": SEEN[1:]}, "that the roster buyers= lacks"),
    ],
)
def test_errors_about_time(keywords, message):
    keywords = {"data": EVENTS, "time": "ts"} | LOG | keywords
    with pytest.raises(DesignError, match=message):
        fit("spend ~ wb*ws", **keywords)


@pytest.mark.parametrize("form", [lambda ts: ts, lambda ts: ts.dt.date, lambda ts: ts.astype(str)])
def test_without_time_a_history_that_overlaps_gets_a_warning(form):
    now, overlapping, past = (
        in_each_container(table.assign(ts=form(table["ts"]))) for table in (NOW, OVERLAPPING, PAST)
    )
    for k, data in enumerate(now):
        assert "pass time='ts'" in said(data, ["spend"], history=overlapping[k])[1]
        assert "time=" not in said(data, ["spend"], history=past[k])[1]


def test_dates_that_are_not_the_events_own_raise_no_alarm():
    def described(table):
        joined = table["buyer"].map(SEEN["seen"])
        return table.assign(
            joined=joined, delivered=table["ts"] + pd.to_timedelta(table["qty"], "D")
        )

    now = described(NOW)
    past = described(PAST)
    assert "time=" not in said(now, ["spend"], history=past)[1]
    only_joined = ["buyer", "seller", "spend", "joined"]
    assert "time=" not in said(now[only_joined], ["spend"], history=past[only_joined])[1]
    loaded = described(OVERLAPPING).assign(loaded=pd.Timestamp("2025-04-01"))
    now = now.assign(loaded=pd.Timestamp("2025-04-02"))
    assert "pass time='ts'" in said(now, ["spend"], history=loaded)[1]
