"""A small log of timestamped events, random terms on it, and their values by plain pandas.

The expected values use pandas' nullable types, whose logic of nulls is SQL's.
"""

import operator
from typing import NamedTuple

import numpy as np
import pandas as pd
from helpers import caught, close, quiet

from twoway_reg import scorecard

BUYERS = pd.DataFrame({"buyer": np.arange(14), "wb": np.arange(14) % 2})
SELLERS = pd.DataFrame({"seller": [f"s{j}" for j in range(10)], "ws": np.arange(10) % 2})
GRID = BUYERS.merge(SELLERS, how="cross")
LOG = {"buyers": BUYERS, "sellers": SELLERS, "absent": "zero", "duplicates": "sum"}
FIRST_DAY = pd.Timestamp("2025-02-01")
DAYS = 56
MARCH = ("2025-03-01", "2025-03-29")
FEBRUARY = ("2025-02-01", "2025-03-01")
#: The nullable type of each column that may have nulls.
NULLABLE = {
    "spend": "Float64",
    "rating": "Float64",
    "qty": "Int64",
    "code": "Int64",
    "paid": "boolean",
    "event": "string[python]",
}


def make_events(seed=0, null_share=0.0, rows=900):
    """Events at whole hours of eight weeks. A quarter of the pairs have none."""
    rng = np.random.default_rng(seed)
    active = rng.choice(len(GRID), 3 * len(GRID) // 4, replace=False)
    events = GRID.loc[rng.choice(active, rows), ["buyer", "seller"]].reset_index(drop=True)
    events["ts"] = FIRST_DAY + pd.to_timedelta(rng.integers(24 * DAYS, size=rows), "h")
    events["spend"] = rng.gamma(2, 20, rows).round(2)
    events["qty"] = rng.integers(1, 30, rows)
    events["code"] = rng.integers(0, 4, rows)
    events["paid"] = rng.random(rows) < 0.7
    events["event"] = rng.choice(["view", "cart", "purchase", "it's; --"], rows)
    events["rating"] = np.where(rng.random(rows) < 0.5, rng.integers(1, 6, rows), np.nan)
    if null_share:
        for name, dtype in NULLABLE.items():
            events[name] = events[name].astype(dtype).mask(rng.random(rows) < null_share)
    return events


def between(events, window):
    start, end = window
    if start is not None:
        events = events[events["ts"] >= start]
    if end is not None:
        events = events[events["ts"] < end]
    return events


def pair_totals(events, values):
    """A complete grid with each pair's sum of each of some values, which skips nulls."""
    columns = {
        name: pd.Series(value, events.index).astype("Float64") for name, value in values.items()
    }
    totals = pd.DataFrame(columns).groupby([events["buyer"], events["seller"]]).sum()
    grid = GRID.join(totals, on=["buyer", "seller"])
    return grid.fillna(dict.fromkeys(values, 0)).astype(dict.fromkeys(values, float))


def figures(data, metrics, **keywords):
    """Each metric's estimates and standard errors."""
    with quiet():
        return scorecard(data, metrics, **keywords).effects()[["estimate", "std_error"]]


def same_figures(actual, expected):
    assert list(actual.index) == list(expected.index)
    close(actual, expected, atol=1e-9)


def check_terms(data, events, terms, past_events=None, **keywords):
    """Compare a scorecard of `data` with one of the grid that pandas makes from the `events`.

    `terms` maps each term to a function that gives each event's value from a table of events.
    """
    names = {term: f"m{k}" for k, term in enumerate(terms)}

    def as_grid(table):
        nullable = table.astype({name: NULLABLE[name] for name in NULLABLE if name in table})
        return pair_totals(table, {names[term]: value(nullable) for term, value in terms.items()})

    history = None if past_events is None else as_grid(past_events)
    expected = figures(as_grid(events), names, history=history)
    assert expected["std_error"].gt(0).any()
    same_figures(figures(data, list(terms), **LOG | keywords), expected)


def said(data, metrics, **keywords):
    """A scorecard's page as one line of text, and its warnings."""
    card, warnings = caught(lambda: scorecard(data, metrics, **LOG | keywords))
    with quiet():
        return " ".join(str(card.summary()).split()), warnings


def met(condition):
    return condition.fillna(False).astype(bool)


def among(column, choices):
    return column.isin(choices).astype("boolean").mask(column.isna())


#: One term of each kind, with its value on each event.
KINDS = {
    "sum_of(spend)": lambda e: e.spend,
    "sum_of(spend*qty, where=event == 'purchase')": lambda e: (e.spend * e.qty)[
        met(e.event == "purchase")
    ],
    "sum_of(np.minimum(spend, 50))": lambda e: e.spend.clip(upper=50),
    "sum_of(spend.clip(upper=rating))": lambda e: e.spend.mask(met(e.spend > e.rating), e.rating),
    "sum_of(2.5, where=paid)": lambda e: 2.5 * e.paid,
    "sum_of(1 - paid)": lambda e: ~e.paid,
    "sum_of((qty > 9).astype(int) + (code == 2))": lambda e: 1 * (e.qty > 9) + 1 * (e.code == 2),
    "sum_of(np.where(code != 2, spend, 1))": lambda e: e.spend.where(met(e.code != 2), 1),
    "sum_of(rating.fillna(3))": lambda e: e.rating.fillna(3),
    "count(where=code == 2)": lambda e: e.code == 2,
    "count(where=event != 'view')": lambda e: e.event != "view",
    'count(where=event == "it\'s; --")': lambda e: e.event == "it's; --",
    "count(where=~paid)": lambda e: ~e.paid,
    "count(where=paid == False)": lambda e: ~e.paid,
    "count(where=~paid.fillna(False))": lambda e: ~e.paid.fillna(False),
    "count(where=rating.notna())": lambda e: e.rating.notna(),
    "count(where=event.isna() | (50 < spend))": lambda e: e.event.isna() | (e.spend > 50),
    "count(where=~((spend > 30) & paid))": lambda e: ~((e.spend > 30) & e.paid),
    "count(where=~event.isin(['cart', 'view']))": lambda e: ~among(e.event, ["cart", "view"]),
    "count(where=~code.isin([1, 3]))": lambda e: ~among(e.code, [1, 3]),
    "count(where=rating.isin([4, 5.0]))": lambda e: among(e.rating, [4, 5]),
    "count(where=~spend.between(20, 40))": lambda e: (e.spend < 20) | (e.spend > 40),
    "count(where=qty >= code)": lambda e: e.qty >= e.code,
    "count(where=seller == 's1')": lambda e: e.seller == "s1",
    "count(where=ts >= '2025-03-10')": lambda e: e.ts >= "2025-03-10",
    "count(where=ts.between('2025-02-10', '2025-03-01 07:00'))": lambda e: e.ts.between(
        "2025-02-10", "2025-03-01 07:00"
    ),
}


class Part(NamedTuple):
    """Some code, and a function that gives its value on each event."""

    code: str
    value: object


_COMPARISONS = {
    "==": operator.eq,
    "!=": operator.ne,
    "<": operator.lt,
    "<=": operator.le,
    ">": operator.gt,
    ">=": operator.ge,
}


def _pick(rng, choices):
    return list(choices)[rng.integers(len(choices))]


def random_number(rng, depth=2):
    form = rng.integers(5) if depth else 0
    if form == 0:
        name = _pick(rng, ["spend", "qty", "code", "rating"])
        return Part(name, lambda e: e[name].astype("Float64"))
    first = random_number(rng, depth - 1)
    if form == 1:
        second = random_number(rng, depth - 1)
        sign, combine = _pick(
            rng, {"+": operator.add, "-": operator.sub, "*": operator.mul}.items()
        )
        return Part(
            f"({first.code} {sign} {second.code})",
            lambda e: combine(first.value(e), second.value(e)),
        )
    constant = int(rng.integers(1, 40))
    if form == 2:
        return Part(
            f"np.minimum({first.code}, {constant})", lambda e: first.value(e).clip(upper=constant)
        )
    if form == 3:
        return Part(f"{first.code}.fillna({constant})", lambda e: first.value(e).fillna(constant))
    test = random_condition(rng, depth - 1)
    return Part(  # Adding a column makes a Series of the array that np.where gives.
        f"(np.where({test.code}, {first.code}, {constant}) + 0 * buyer)",
        lambda e: first.value(e).where(met(test.value(e)), constant),
    )


def random_condition(rng, depth=2):
    form = rng.integers(9 if depth else 6)
    sign, compare = _pick(rng, _COMPARISONS.items())
    if form == 0:
        number = random_number(rng, min(depth, 1))
        constant = int(rng.integers(0, 5))
        return Part(
            f"({number.code} {sign} {constant})", lambda e: compare(number.value(e), constant)
        )
    if form == 1:
        sign, compare = _pick(rng, list(_COMPARISONS.items())[:2])
        text = _pick(rng, ["view", "cart", "purchase"])
        return Part(f"(event {sign} {text!r})", lambda e: compare(e.event, text))
    if form == 2:
        return Part("paid", lambda e: e.paid)
    if form == 3:
        name, choices = _pick(rng, [("event", ["cart", "purchase"]), ("code", [0, 2])])
        return Part(f"{name}.isin({choices})", lambda e: among(e[name], choices))
    if form == 4:
        name = _pick(rng, NULLABLE)
        method = _pick(rng, ["isna", "notna"])
        return Part(f"{name}.{method}()", lambda e: getattr(e[name], method)().astype("boolean"))
    if form == 5:
        time = random_time(rng, 0, DAYS)
        return Part(f"(ts {sign} {time!r})", lambda e: compare(e.ts, time).astype("boolean"))
    first = random_condition(rng, depth - 1)
    if form == 6:
        return Part(f"(~{first.code})", lambda e: ~first.value(e))
    second = random_condition(rng, depth - 1)
    sign, combine = ("&", operator.and_) if form == 7 else ("|", operator.or_)
    return Part(
        f"({first.code} {sign} {second.code})", lambda e: combine(first.value(e), second.value(e))
    )


def random_time(rng, first_day, last_day):
    """A whole hour, so that some events fall exactly on it."""
    return str(FIRST_DAY + pd.Timedelta(hours=int(rng.integers(24 * first_day, 24 * last_day))))


def random_term(rng):
    test = random_condition(rng)
    number = random_number(rng)
    form = rng.integers(4)
    if form == 0:
        return Part(f"count(where={test.code})", test.value)
    if form == 1:
        return Part(f"sum_of({number.code})", number.value)
    return Part(
        f"sum_of({number.code}, where={test.code})", lambda e: number.value(e)[met(test.value(e))]
    )


def check_random_case(seed, put):
    """Random terms, nulls, windows and exposure give what pandas gives. `put` places a table."""
    rng = np.random.default_rng(seed)
    events = make_events(seed, null_share=_pick(rng, [0, 0.1, 0.4]))
    terms = dict([Part("count()", lambda e: 1), *(random_term(rng) for _ in range(4))])
    keywords = {"time": "ts"}
    past = None
    window = [random_time(rng, 20, 30), _pick(rng, [None, random_time(rng, 45, 60)])]
    history = seed % 3  # None, from the data, or from a table of its own.
    if history:
        past_window = (_pick(rng, [None, random_time(rng, 0, 9)]), window[0])
        past = between(events, past_window)
        keywords["history_window"] = past_window
        if history == 2:
            keywords["history"] = put(events)
    elif rng.random() < 0.3:
        window[0] = None
    now = between(events, window)

    for roster, side in (("buyers", "buyer"), ("sellers", "seller")):
        if rng.random() < 0.4:
            seen = [pd.Timestamp(random_time(rng, 15, 42)) for _ in range(len(LOG[roster]))]
            keywords |= {roster: LOG[roster].assign(seen=seen), "exposure": "seen"}
            now = now[now["ts"] >= now[side].map(keywords[roster].set_index(side)["seen"])]
    check_terms(put(events), now, terms, past, window=window, **keywords)


def stored_times(events):
    """The events with their times in each form, a window for it, and the events within that.

    The clocks in Paris go forward on 30 March 2025, and the events are moved to span that day.
    """
    naive = events["ts"] + pd.Timedelta(days=21)
    in_paris = naive.dt.tz_localize("UTC").dt.tz_convert("Europe/Paris")
    window = ("2025-03-20", "2025-04-02 06:00")
    inside = (naive >= window[0]) & (naive < window[1])
    by_day = (naive >= window[0]) & (naive < "2025-04-03")  # 2 April begins before the end.
    with_offsets = ("2025-03-20T01:00+01:00", pd.Timestamp("2025-04-02 08:00", tz="Europe/Paris"))
    day_numbers = (naive - FIRST_DAY).dt.days
    forms = {unit: (naive.dt.as_unit(unit), window, inside) for unit in ("s", "ms", "us", "ns")}
    nanosecond = naive.dt.as_unit("ns") + pd.Timedelta(1, "ns")
    ticks = [f"{bound}.000000002" for bound in ("2025-03-20 00:00:00", "2025-04-02 06:00:00")]
    forms |= {
        "a nanosecond": (nanosecond, ticks, (naive > window[0]) & (naive <= window[1])),
        "finer bounds": (naive.dt.as_unit("s"), ticks, (naive > window[0]) & (naive <= window[1])),
        "far bounds": (naive.dt.as_unit("ns"), (window[0], "9999-12-31"), naive >= window[0]),
        "UTC": (naive.dt.tz_localize("UTC"), with_offsets, inside),
        "Paris": (in_paris, with_offsets, inside),
        "dates": (naive.dt.date, window, by_day),
        "day numbers": (day_numbers, (47, 60.5), by_day),
        "fractions of days": ((naive - FIRST_DAY) / pd.Timedelta(days=1), (47, 60.25), inside),
        "text": (naive.dt.strftime("%Y-%m-%d %H:%M:%S"), window, inside),
        "text with T and Z": (naive.dt.strftime("%Y-%m-%dT%H:%M:%S.%fZ"), window, inside),
        "dates as text": (naive.dt.strftime("%Y-%m-%d"), window, by_day),
    }
    return {
        name: (events.assign(ts=times), bounds, events[flags])
        for name, (times, bounds, flags) in forms.items()
    }


def on_the_bounds(events):
    """Move some events onto the bounds of the windows in `stored_times`."""
    bounds = pd.to_datetime(["2025-02-27 00:00", "2025-03-12 06:00"] * 10)
    return events.assign(ts=[*bounds, *events["ts"][len(bounds) :]])


TOTALS = {"spend": lambda e: e.spend, "count()": lambda e: 1}
