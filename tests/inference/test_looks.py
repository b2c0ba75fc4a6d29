"""Planned looks, and the course of the lifts over them."""

import pickle

import numpy as np
import pandas as pd
import pytest
from event_logs import LOG, MARCH, SELLERS
from helpers import caught, close, quiet
from planned_looks import CASES, LOOKS, METRICS, ONE_READ, TIMED, check_case, events, panel

from twoway_reg import DesignError, TwoSidedOLS, power, scorecard
from twoway_reg.formula.event_terms import EventTerm
from twoway_reg.formula.row_by_row import is_row_by_row
from twoway_reg.pipeline.inputs import Inputs


@pytest.mark.parametrize("name", CASES)
def test_each_look_is_the_scorecard_of_a_window_that_ends_there(name, monkeypatch):
    reads = []
    until = Inputs.until
    monkeypatch.setattr(Inputs, "until", lambda self, end: reads.append(end) or until(self, end))
    check_case(name)
    assert len(reads) == (0 if name in ONE_READ else 2)


@pytest.mark.thorough
@pytest.mark.parametrize("seed", range(4))
def test_random_looks(seed):
    hours = np.random.default_rng(seed).choice(np.arange(72, 24 * 32), 4, replace=False)
    looks = pd.Timestamp(MARCH[0]) + pd.to_timedelta(np.sort(hours), "h")
    check_case(["history", "exposure", "refunds", "null values"][seed], looks=looks)


@pytest.mark.parametrize(
    ("term", "expected"),
    [
        ("count()", True),
        ("sum_of(np.where(~paid, 0, np.log1p(Q('spend'))), where=event.isin(['cart']))", True),
        ("count(where=event.str.startswith('c') & ts.dt.hour.between(9, 17))", True),
        ("sum_of(rating.fillna(0).clip(upper=qty))", True),
        ("count(where=spend > spend.mean())", False),
        ("sum_of(spend - np.mean(spend))", False),
        ("sum_of(spend.shift())", False),
        ("sum_of(np.maximum.accumulate(qty))", False),
        ("count(where=qty.isin(code))", False),
        ("sum_of(own(spend))", False),
    ],
)
def test_only_known_functions_are_trusted_to_read_each_event_alone(term, expected):
    columns = tuple(name for name in events() if name in term)
    parsed = EventTerm.of(term, columns, {"np": np, "own": lambda values: values})
    assert is_row_by_row(parsed) == expected


def test_a_metric_with_no_answer_at_the_end_keeps_its_earlier_looks():
    rows = events()
    rows["huge"] = rows["spend"].mask(rows["ts"] > "2025-03-20", 1e200)
    course = scorecard(rows, ["spend", "huge"], looks=LOOKS, **TIMED).over_time()["estimate"]
    close(course["huge"].iloc[:8], course["spend"].iloc[:8])
    assert course["huge"].iloc[8:].isna().all()


def test_with_more_arms_the_index_names_them():
    keywords = TIMED | {"sellers": SELLERS.assign(ws=np.arange(10) % 3)}
    with quiet():
        card = scorecard(events(), ["spend"], looks=LOOKS, **keywords)
        last = card.over_time().xs(pd.Timestamp(MARCH[1]), level="look")
        pd.testing.assert_frame_equal(last, card.lifts(0.05 / len(LOOKS)))
    assert card.over_time().index.names == ["metric", "look", "wb", "ws", "effect"]


def test_looks_change_only_the_adjusted_p_values_of_the_other_tables():
    with quiet():
        once = scorecard(events(), METRICS, **TIMED)
        often = scorecard(events(), METRICS, looks=LOOKS, **TIMED)
        for method in ("effects", "lifts", "launch"):
            expected = getattr(once, method)()
            expected["p_adjusted"] = np.minimum(len(LOOKS) * expected["p_adjusted"], 1)
            pd.testing.assert_frame_equal(getattr(often, method)(), expected)


@pytest.mark.parametrize(
    ("end", "rows", "advice"),
    [
        ("2025-03-20", 2, "last one before it, 2025-03-17 12:00:00"),
        ("2025-03-05", 0, "Wait for the first, 2025-03-08"),
        (None, 4, "has no end"),
    ],
)
def test_a_window_that_ends_between_looks_warns(end, rows, advice):
    keywords = TIMED | {"window": (MARCH[0], end)}
    card, warnings = caught(lambda: scorecard(events(), ["spend"], looks=LOOKS, **keywords))
    for said in (warnings, " ".join(str(card).split())):
        assert "not a planned look" in said
        assert advice in said
    assert len(card.over_time()) == 4 * rows
    assert "not a planned look" not in str(scorecard(events(), ["spend"], looks=LOOKS, **TIMED))


def test_looks_that_have_not_come_yet_warn():
    so_far = events().query("ts < '2025-03-15'")
    _, warnings = caught(scorecard(so_far, ["spend"], looks=LOOKS, **TIMED).over_time)
    assert "No event comes at or after 2025-03-17 12:00:00" in warnings
    _, warnings = caught(scorecard(events(), ["spend"], looks=LOOKS, **TIMED).over_time)
    assert "No event comes" not in warnings


def test_a_look_with_no_events_has_no_answer_and_the_rest_stand():
    looks = ["2025-03-01 00:10", "2025-03-01 00:20", "2025-03-29"]
    late = events().query("ts > '2025-03-02'")
    course, warnings = caught(scorecard(late, ["spend"], looks=looks, **TIMED).over_time)
    assert list(course["estimate"].isna()) == [True] * 8 + [False] * 4
    assert warnings.count("no answer") == 1
    assert "At the look 2025-03-01 00:10:00, and likewise at 1 later one" in warnings


def test_a_grid_that_is_not_complete_at_a_look_has_no_answer_there():
    keywords = TIMED | {"absent": "raise"}
    card = scorecard(panel().iloc[1:], ["spend"], looks=LOOKS, **keywords)
    course, warnings = caught(card.over_time)
    assert list(course["estimate"].isna()) == [True] * 4 + [False] * 8
    assert "There is no row for 1 of the 140" in warnings


@pytest.mark.parametrize("kind", ["zoned", "numbers", "dates"])
def test_looks_keep_the_kind_of_the_column_and_are_saved(kind):
    rows = events()
    days = ["2025-03-20", "2025-03-08", "2025-03-31"]  # The clocks change before the last.
    times, window, looks = {
        "zoned": (rows["ts"].dt.tz_localize("Europe/Paris"), (MARCH[0], days[2]), days),
        "numbers": (rows["ts"].dt.day_of_year, (60, 90), np.array([79, 67, 90])),
        "dates": (rows["ts"].dt.date, (MARCH[0], days[2]), pd.DatetimeIndex(days)),
    }[kind]
    with quiet():
        keywords = LOG | {"time": "ts", "primary": "orders"}
        card = scorecard(rows.assign(ts=times), METRICS, window=window, looks=looks, **keywords)
        naive = scorecard(rows, METRICS, window=(MARCH[0], days[2]), looks=days, **keywords)
        close(card.over_time(), naive.over_time())
        loaded = pickle.loads(pickle.dumps(card))
        pd.testing.assert_frame_equal(loaded.over_time(0.1), card.over_time(0.1))
    assert caught(loaded.over_time)[1] == caught(card.over_time)[1]
    assert card.over_time().index.unique("look").is_monotonic_increasing


def test_the_course_outlives_the_users_table():
    rows = events()
    card = scorecard(rows, ["spend"], looks=LOOKS, **TIMED)
    pd.testing.assert_frame_equal(rows, events())
    rows["spend"] = 1.0
    close(card.over_time(), scorecard(events(), ["spend"], looks=LOOKS, **TIMED).over_time())


@pytest.mark.parametrize(
    ("looks", "message"),
    [
        (28, "must list the times"),
        ("2025-03-08", "must list the times"),
        ([], "must list the times"),
        (["2025-03-08", None], "must list the times"),
        (pd.date_range("2025-03-02", periods=1001, freq="min"), "from 1 to 1,000"),
        (["2025-03-08", "2025-03-08 00:00"], "2025-03-08 twice"),
        (["2025-03-01", "2025-03-08"], "would see no event"),
        ([7, 14], "is a number"),
        (["8 March"], "not an ISO date"),
        (["2025-03-08T00:00Z"], "has a time zone"),
    ],
)
def test_bad_looks_are_refused(looks, message):
    with pytest.raises(DesignError, match=message):
        scorecard(events(), ["spend"], looks=looks, **TIMED)


def test_looks_need_times_and_a_scorecard():
    with pytest.raises(DesignError, match="looks= needs the time"):
        scorecard(events(), ["spend"], looks=LOOKS, **LOG)
    with pytest.raises(DesignError, match="Pass time= and looks="):
        scorecard(events(), ["spend"], **TIMED).over_time()
    with pytest.raises(DesignError, match="alpha must be"):
        scorecard(events(), ["spend"], looks=LOOKS, **TIMED).over_time(2)
    with pytest.raises(DesignError, match="looks"):
        TwoSidedOLS.from_formula("spend ~ wb*ws", events(), looks=LOOKS, **TIMED)
    with pytest.raises(DesignError, match="looks"):
        power(events(), "spend", looks=LOOKS, **TIMED)
