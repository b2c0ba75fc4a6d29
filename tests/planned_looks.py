"""Cases of planned looks, and their check against scorecards whose windows end at each look."""

import numpy as np
import pandas as pd
from event_logs import BUYERS, FEBRUARY, GRID, LOG, MARCH, SELLERS, make_events
from helpers import close, quiet

from twoway_reg import DesignError, Ratio, scorecard

#: The last is past the window's end.
LOOKS = ["2025-03-08", "2025-03-17 12:00", "2025-03-29", "2025-04-05"]
TIMED = LOG | {"time": "ts", "window": MARCH}
METRICS = {
    "spend": "spend",
    "orders": "count()",
    "bought": "sum_of(spend*qty, where=event == 'purchase')",
    "capped": "np.minimum(qty, 40)",
    "value": Ratio("spend", "count()"),
}
COLUMNS = ["estimate", "std_error", "statistic", "p_value", "conf_low", "conf_high", "df"]


def events(seed=0, **keywords):
    return make_events(seed, rows=3000, **keywords)


def panel():
    """A row for every pair in each of four weeks."""
    weeks = [GRID.assign(ts=pd.Timestamp("2025-03-02") + pd.Timedelta(weeks=k)) for k in range(4)]
    rows = pd.concat(weeks, ignore_index=True)
    return rows.assign(spend=np.random.default_rng(0).gamma(2, 20, len(rows)))


def with_refunds():
    """Some pairs buy for 0.1 and 0.2 before the first look, and get 0.3 back after it."""
    pairs = GRID.iloc[::3][["buyer", "seller"]]
    steps = [("2025-03-02", 0.1), ("2025-03-03", 0.2), ("2025-03-10", -0.3)]
    refunds = [pairs.assign(ts=pd.Timestamp(day), net=net) for day, net in steps]
    others = events()[["buyer", "seller", "ts"]].iloc[:400]
    return pd.concat([*refunds, others.assign(net=0.0), others.iloc[:150].assign(net=1.0)])


def _rosters():
    rng = np.random.default_rng(1)
    buyers = BUYERS.assign(
        age=rng.normal(size=len(BUYERS)),
        region=np.arange(len(BUYERS)) < 6,
        seen=pd.Timestamp("2025-03-01") + pd.to_timedelta(np.arange(len(BUYERS)) % 5, "D"),
    )
    return {"buyers": buyers, "sellers": SELLERS.assign(chain=[0, 1, 0, 1, 2, 3, 4, 5, 6, 7])}


def _with_gap():
    rosters = _rosters()
    rosters["buyers"].loc[0, "age"] = np.nan
    return rosters


def _one_row_each():
    return events().query("ts >= '2025-03-01'").drop_duplicates(["buyer", "seller"], keep="first")


def _late_nulls():
    rows = events()
    return rows.assign(spend=rows["spend"].mask((rows["ts"] > "2025-03-20") & (rows["qty"] == 7)))


#: Each case's events, metrics and keywords. One read serves these,
ONE_READ = {
    "plain": (events, METRICS, {}),
    "history": (events, METRICS, {"history_window": FEBRUARY, "covariates": ["age"], **_rosters()}),
    "lin": (events, ["spend"], {"covariates": ["age"], "adjust": "lin", **_rosters()}),
    "exposure": (events, ["spend"], {"exposure": "seen", "history_window": FEBRUARY, **_rosters()}),
    "design": (
        events,
        METRICS,
        {"buyer_strata": "region", "seller_clusters": "chain", **_rosters()},
    ),
    "null values": (lambda: events(null_share=0.1), ["sum_of(spend)", "count(where=paid)"], {}),
    "panel": (panel, ["spend"], {"absent": "raise", "cov_type": "twoway"}),
    "refunds": (with_refunds, ["I(net > 0)"], {}),
    "one row each": (_one_row_each, ["paid", "qty"], {"duplicates": "raise"}),
}
#: and these are read for each look, because its pairs are not those of the whole window.
READ_AGAIN = {
    "late pairs": (_one_row_each, ["spend"], {"absent": "exclude", "duplicates": "raise"}),
    "late nulls": (_late_nulls, ["spend"], {"missing": "drop"}),
    "filled nulls": (events, ["rating.fillna(3)"], {}),
    "a statistic": (events, ["sum_of(np.minimum(spend, spend.quantile(0.8)))"], {}),
    "a lost unit": (events, ["spend"], {"missing": "drop", "covariates": ["age"], **_with_gap()}),
}
CASES = ONE_READ | READ_AGAIN


def check_case(name, put=lambda rows: rows, looks=LOOKS):
    """Compare the looks of some data, which `put` may move to an engine, with fits in memory."""
    make, metrics, keywords = CASES[name]
    rows = make()
    keywords = TIMED | keywords
    with quiet():
        course = scorecard(put(rows), metrics, looks=looks, **keywords).over_time(0.1)
        times = [time for time in map(pd.Timestamp, looks) if time <= pd.Timestamp(MARCH[1])]
        labels = course.index.unique("look")
        assert list(labels.tz_localize(None)) == times  # Spark gives times its session's zone.
        for time, label in zip(times, labels, strict=True):
            actual = course.xs(label, level="look")
            try:
                card = scorecard(rows, metrics, **keywords | {"window": (MARCH[0], time)})
            except DesignError:
                assert actual.isna().all(axis=None)
                continue
            expected = card.lifts(0.1 / len(looks))
            assert list(actual.index) == list(expected.index)
            close(actual[COLUMNS], expected[COLUMNS], rtol=1e-6, atol=1e-9)
            close(actual["p_adjusted"], np.minimum(len(looks) * expected["p_adjusted"], 1), 1e-6)
    assert course["std_error"].notna().mean() > 0.6
