"""A term that reads totals in place of events is named, and the advice gives the right value."""

import re

import numpy as np
import pandas as pd
import pytest
from event_logs import (
    BUYERS,
    LOG,
    check_terms,
    figures,
    make_events,
    pair_totals,
    said,
    same_figures,
)
from helpers import caught, fit

from twoway_reg import DesignError, Ratio, power, scorecard

EVENTS = make_events(4).assign(flag=lambda e: 1 * e["paid"], status=lambda e: 200 + 100 * e["code"])
EVENTS = EVENTS.assign(items=1 + EVENTS["code"], one=1)
PAST = make_events(5).drop(columns="ts")
SCOPE = {"PURCHASE": 2}

#: Each misread term, with what its user meant for each event.
MISREAD = {
    "I(code == 2)": lambda e: e.code == 2,
    "I(2 == code)": lambda e: e.code == 2,
    "I(code != 2)": lambda e: e.code != 2,
    "I(code == 0)": lambda e: e.code == 0,
    "I(code == PURCHASE)": lambda e: e.code == 2,
    "I(code >= 2)": lambda e: e.code >= 2,
    "I(code % 2)": lambda e: e.code % 2,
    "I(status == 400)": lambda e: e.code == 2,
    "I(status // 100 == 4)": lambda e: e.code == 2,
    "(code == 2).astype(int)": lambda e: e.code == 2,
    "I(1 * (code == 2))": lambda e: e.code == 2,
    "code.eq(2)": lambda e: e.code == 2,
    "np.equal(code, 2)": lambda e: e.code == 2,
    "code.isin([1, 2])": lambda e: e.code.isin([1, 2]),
    "np.isin(code, [1, 2])": lambda e: e.code.isin([1, 2]),
    "code.between(2, 3)": lambda e: e.code >= 2,
    "code.map({2: 5}).fillna(0)": lambda e: 5 * (e.code == 2),
    "I((code == 2) & (spend > 30))": lambda e: (e.code == 2) & (e.spend > 30),
    "I(spend * (code == 2))": lambda e: e.spend * (e.code == 2),
    "np.where(code == 2, spend, 0)": lambda e: e.spend * (e.code == 2),
    "np.where(code == 2, 1, 0)": lambda e: e.code == 2,
    "np.where(status > 300, spend, 0)": lambda e: e.spend * (e.code > 1),
    "spend.where(code == 2, 0)": lambda e: e.spend * (e.code == 2),
    "np.select([code == 1, code == 2], [1, 3])": lambda e: 1 * (e.code == 1) + 3 * (e.code == 2),
    "I(1 - paid)": lambda e: ~e.paid,
    "I(1 - flag)": lambda e: ~e.paid,
    "I(1 - paid.astype(int))": lambda e: ~e.paid,
    "I(-paid + 1)": lambda e: ~e.paid,
    "I(100 - 100 * flag)": lambda e: 100 * ~e.paid,
    "abs(paid - 1)": lambda e: ~e.paid,
    "paid.rsub(1)": lambda e: ~e.paid,
    "I(paid == True)": lambda e: e.paid,
    "I(paid == False)": lambda e: ~e.paid,
    "I(flag == 1)": lambda e: e.paid,
    "np.logical_not(flag)": lambda e: ~e.paid,
    "np.where(paid, spend, 0)": lambda e: e.spend * e.paid,
    "np.where(flag, spend, 0)": lambda e: e.spend * e.paid,
    "np.where(flag.fillna(0), spend, 0)": lambda e: e.spend * e.paid,
    "np.where(flag.astype(bool), spend, 0)": lambda e: e.spend * e.paid,
    "np.where(flag, 0, spend)": lambda e: e.spend * ~e.paid,
    "I(spend * paid)": lambda e: e.spend * e.paid,
    "I(spend * (1 - flag))": lambda e: e.spend * ~e.paid,
    "I(flag & (spend > 30))": lambda e: e.paid & (e.spend > 30),
    "I(spend * qty)": lambda e: e.spend * e.qty,
    "rating.notna()": lambda e: e.rating.notna(),
    "rating.isna()": lambda e: e.rating.isna(),
    "I(~rating.isnull())": lambda e: e.rating.notna(),
    "I(~np.isnan(rating))": lambda e: e.rating.notna(),
    "I(rating == rating)": lambda e: e.rating.notna(),
    "np.where(rating.isna(), 3, rating)": lambda e: e.rating.fillna(3),
    "I(np.nan_to_num(rating) >= 4)": lambda e: e.rating.fillna(0) >= 4,
    "rating.fillna(3)": lambda e: e.rating.fillna(3),
    "I(rating.fillna(0) >= 4)": lambda e: e.rating.fillna(0) >= 4,
}
MEANT = [
    "spend",
    "paid",
    "I(spend > 0)",
    "I(spend > 100)",
    "I(spend == 0)",
    "I(spend != 0)",
    "I(qty > 5)",
    "I(items == 0)",
    "I(one == 1)",
    "np.log(1 + paid)",
    "I(paid > 0)",
    "I(paid >= 2)",
    "I(flag == 2)",
    "I(count() == 2)",
    "I(spend > qty)",
    "I((spend > 0) & (qty > 0))",
    "I(spend - qty)",
    "I(2 * spend / 100)",
    "np.log1p(spend)",
    "np.log(1 + spend)",
    "np.minimum(spend, 50)",
    "spend.map(np.sqrt)",
    "np.where(spend > 50, spend, 0)",
    "np.where(qty > 0, spend / qty, 0)",
    "np.where(rating.isna(), 0, rating)",
    "rating.fillna(0)",
    "I(sum_of(code) == 2)",
    Ratio("spend", "count()"),
    Ratio("spend - qty", "qty"),
    Ratio("rating.fillna(0)", "count(where=rating.notna())"),
    Ratio("spend", "I(spend > 0)"),
    Ratio("np.minimum(spend, 50)", "I(count() > 0)"),
    Ratio("np.minimum(sum_of(spend), 50)", "count()"),
]


def advice(warnings):
    """The two rewritten terms in each warning."""
    pattern = (
        r"To read each event, write (.*?)\. If the pair's total is meant, write (.*?\))\.(?: |$)"
    )
    return re.findall(pattern, warnings)


@pytest.mark.thorough
def test_each_spelling_is_rewritten_to_the_right_value():
    _, warnings = said(EVENTS, list(MISREAD), eval_env=SCOPE)
    by_event, of_totals = zip(*advice(warnings), strict=True)
    assert len(by_event) == len(MISREAD)
    names = [f"m{k}" for k in range(len(MISREAD))]
    meant = {name: value(EVENTS) for name, value in zip(names, MISREAD.values(), strict=True)}
    advised = dict(zip(names, by_event, strict=True))
    same_figures(
        figures(EVENTS, advised, eval_env=SCOPE, **LOG), figures(pair_totals(EVENTS, meant), names)
    )
    _, warnings = caught(lambda: scorecard(EVENTS, [*by_event, *of_totals], eval_env=SCOPE, **LOG))
    assert not advice(warnings)


@pytest.mark.parametrize(
    ("term", "rewritten"),
    [
        ("I(code == 2)", "count(where=code == 2)"),
        ("I(1 - paid)", "count(where=~paid)"),
        ("np.where(paid, spend, 0)", "sum_of(spend, where=paid)"),
        ("np.log1p(np.where(code == 2, spend, 0))", "np.log1p(sum_of(spend, where=code == 2))"),
        ("I(spend * qty - count())", "I(sum_of(spend * qty) - count())"),
    ],
)
def test_the_advice_is_the_users_own_term(term, rewritten):
    assert advice(said(EVENTS, [term])[1])[0][0] == rewritten


def test_the_released_figure_stands_and_has_a_quiet_spelling():
    expected = figures(pair_totals(EVENTS, {"code": EVENTS["code"]}), {"m": "I(code == 2)"})
    for term in ("I(code == 2)", advice(said(EVENTS, ["I(code == 2)"])[1])[0][1]):
        same_figures(figures(EVENTS, {"m": term}, **LOG), expected)


def test_terms_that_mean_what_they_say_get_no_warning():
    assert "each event" not in said(EVENTS, MEANT)[1]


def test_with_one_event_a_pair_only_a_value_on_absent_pairs_misleads():
    single = EVENTS.drop_duplicates(["buyer", "seller"])
    assert not advice(said(single, ["I(code == 2)", "I(spend * qty)", "rating.isna()"])[1])
    assert len(advice(said(single, ["I(1 - paid)", "I(~paid)", "I(code != 2)"])[1])) == 3
    assert advice(said(single, ["rating.notna()"], duplicates="raise")[1])


@pytest.mark.parametrize(
    ("term", "value"),
    [
        ("I(~paid)", lambda e: ~e.paid),
        ("np.invert(paid)", lambda e: ~e.paid),
        ("I(~flag)", lambda e: ~e.paid),
        ("I(spend * ~paid)", lambda e: e.spend * ~e.paid),
        ("I(event == 'purchase')", lambda e: e.event == "purchase"),
        ("np.where(event.isin(['cart']), spend, 0)", lambda e: e.spend * (e.event == "cart")),
        ("I(ts >= '2025-03-01')", lambda e: e.ts >= "2025-03-01"),
    ],
)
def test_a_term_with_no_meaning_for_totals_is_refused_and_rewritten(term, value):
    with pytest.raises(DesignError) as error:
        figures(EVENTS, [term], **LOG)
    check_terms(EVENTS, EVENTS, {re.search(r"write (.*)\.$", str(error.value))[1]: value})


@pytest.mark.parametrize(
    ("numerator", "value"),
    [
        ("np.minimum(spend, 50)", EVENTS["spend"].clip(upper=50)),
        ("spend.clip(upper=50)", EVENTS["spend"].clip(upper=50)),
        ("np.log1p(spend)", np.log1p(EVENTS["spend"])),
        ("spend > 50", EVENTS["spend"] > 50),
        ("spend - 5", EVENTS["spend"] - 5),
    ],
)
def test_a_mean_per_event_of_a_transformed_total_is_rewritten(numerator, value):
    _, warnings = said(EVENTS, {"ratio": Ratio(numerator, "count()"), "plain": numerator})
    ((by_event, _),) = advice(warnings)
    assert "Metric 'ratio'. The ratio's numerator" in warnings
    expected = figures(pair_totals(EVENTS, {"y": value, "n": 1}), {"m": Ratio("y", "n")})
    same_figures(figures(EVENTS, {"m": Ratio(by_event, "count()")}, **LOG), expected)


def test_a_fit_and_a_plan_warn_too(few_placebos):
    results = fit("I(code == 2) ~ wb*ws", EVENTS, **LOG)
    assert "count(where=code == 2)" in " ".join(str(results.summary()).split())
    rosters = {name: LOG[name].iloc[:, :1] for name in ("buyers", "sellers")}
    assert advice(caught(lambda: power(EVENTS, "I(code >= 2)", **LOG | rosters))[1])


@pytest.mark.parametrize(
    ("term", "rewritten"),
    [
        ("spend", "sum_of(spend)"),
        ("np.log1p(spend)", "np.log1p(sum_of(spend))"),
        ("I(spend * qty)", "sum_of(spend * qty)"),
    ],
)
def test_null_amounts_are_pointed_to_sum_of(term, rewritten):
    events = EVENTS.assign(spend=EVENTS["spend"].where(EVENTS["paid"]))
    with pytest.raises(DesignError, match=re.escape(f"write {rewritten}.")) as error:
        figures(events, [term], **LOG)
    assert "missing='drop'" not in str(error.value)
    dropped = len(events[events["spend"].isna()].drop_duplicates(["buyer", "seller"]))
    _, warnings = said(events, [term], missing="drop")
    assert re.search(f"leaves out {dropped} pairs .* write {re.escape(rewritten)}", warnings)
    assert "For a mean of the values, divide in a Ratio by count(where=spend.notna())" in warnings
    filled = figures(events.fillna({"spend": 0}), {"m": rewritten}, **LOG)
    same_figures(figures(events, {"m": rewritten}, **LOG), filled)


def test_each_metric_keeps_its_own_history():
    past = PAST.assign(qty=PAST["qty"].where(PAST["paid"] | (PAST["code"] > 0)))
    metrics = ["spend", "qty", "qty.fillna(0)", "sum_of(qty)", "count()"]
    keywords = LOG | {"history": past, "missing": "drop"}
    alone = pd.concat([figures(EVENTS, [metric], **keywords) for metric in metrics])
    same_figures(figures(EVENTS, metrics, **keywords), alone)


def is_high(values):
    return values > 3


def doubled(values):
    return 2 * values


def test_nulls_that_the_users_function_hides_are_counted():
    scope = {"eval_env": {"is_high": is_high, "doubled": doubled}}
    nulls = f"given a missing value in {EVENTS['rating'].isna().sum()} rows"
    for term in ("is_high(rating)", "rating.apply(is_high)", "count(where=~is_high(rating))"):
        assert nulls in said(EVENTS, [term], **scope)[1]
    harmless = ["is_high(spend)", "is_high(rating.fillna(0))", "sum_of(doubled(rating))"]
    assert "given a missing" not in said(EVENTS, harmless, **scope)[1]
    single = EVENTS.drop_duplicates(["buyer", "seller"])
    assert "given a missing" not in said(single, ["doubled(rating)"], missing="drop", **scope)[1]

    roster = BUYERS.assign(age=np.where(BUYERS["buyer"] < 2, np.nan, BUYERS["buyer"] % 7))
    _, warnings = said(EVENTS, ["spend"], covariates=["is_high(age)"], buyers=roster, **scope)
    assert "is_high(age) is given a missing value in 2 rows" in warnings
