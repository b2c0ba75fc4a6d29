"""``sum_of`` and ``count`` in memory, against plain pandas on the events."""

import numpy as np
import pandas as pd
import pytest
from event_logs import (
    BUYERS,
    FEBRUARY,
    GRID,
    KINDS,
    LOG,
    MARCH,
    SELLERS,
    between,
    check_random_case,
    check_terms,
    figures,
    make_events,
    met,
    pair_totals,
    said,
    same_figures,
)
from helpers import close, fit, quiet, same_fit

from twoway_reg import DesignError, Ratio, Scorecard, power, scorecard

pa = pytest.importorskip("pyarrow")
pl = pytest.importorskip("polars")

EVENTS = make_events(1, null_share=0.15)
CLEAN = make_events(2)


def as_arrow(frame):
    return pa.Table.from_pandas(frame, preserve_index=False).replace_schema_metadata()


CONTAINERS = {
    "nullable": lambda frame: frame,
    "plain": lambda frame: as_arrow(frame).to_pandas(),
    "objects": lambda frame: frame.astype(object).where(frame.notna(), None),
    "categories": lambda frame: frame.astype({"event": "category", "code": "category"}),
    "pandas on Arrow": lambda frame: as_arrow(frame).to_pandas(types_mapper=pd.ArrowDtype),
    "Arrow": as_arrow,
    "Polars": lambda frame: pl.from_arrow(as_arrow(frame)),
}


@pytest.mark.parametrize("container", CONTAINERS)
def test_each_kind_of_term(container):
    check_terms(CONTAINERS[container](EVENTS), EVENTS, KINDS)


@pytest.mark.parametrize("seed", range(7))
def test_random_terms_nulls_and_windows(seed):
    check_random_case(seed, list(CONTAINERS.values())[seed % len(CONTAINERS)])


@pytest.mark.slow
def test_many_more_random_cases():
    for seed in range(7, 150):
        check_random_case(seed, list(CONTAINERS.values())[seed % len(CONTAINERS)])


def test_in_memory_a_term_may_use_all_of_pandas():
    terms = {
        "count(where=~event.str.startswith('p'))": lambda e: ~e.event.str.startswith("p"),
        "count(where=ts.dt.day_of_week >= 5)": lambda e: e.ts.dt.day_of_week >= 5,
        "count(where=code % 2 == 1)": lambda e: e.code % 2 == 1,
        "count(where=np.logical_not(code.eq(2)))": lambda e: e.code != 2,
        "sum_of(code.map({1: 10, 2: 25}))": lambda e: 10 * (e.code == 1) + 25 * (e.code == 2),
        "sum_of(spend.clip(upper=spend.median()))": lambda e: e.spend.clip(upper=e.spend.median()),
        "sum_of(spend.where(paid, 1))": lambda e: e.spend.where(met(e.paid), 1),
        "sum_of(np.select([code == 1, paid], [5, 2]))": lambda e: np.select(
            [met(e.code == 1), met(e.paid)], [5, 2]
        ),
    }
    check_terms(EVENTS, EVENTS, terms)


def test_what_stands_around_a_term_is_evaluated_for_the_pair():
    values = {
        "capped": CLEAN["spend"].clip(upper=50),
        "paid": CLEAN["paid"],
        "spend": CLEAN["spend"],
    }
    grid = pair_totals(CLEAN, values)
    for term, on_grid in {
        "np.log1p(sum_of(np.minimum(spend, 50)))": "np.log1p(capped)",
        "I(count(where=paid) > 2)": "I(paid > 2)",
        "I(spend - sum_of(np.minimum(spend, 50)))": "I(spend - capped)",
    }.items():
        same_fit(fit(f"{term} ~ wb*ws", CLEAN, **LOG), fit(f"{on_grid} ~ wb*ws", grid))


def test_a_mean_rating_is_the_mean_of_the_ratings():
    metric = Ratio("sum_of(rating)", "count(where=rating.notna())")
    with quiet():
        means = scorecard(EVENTS, {"rating": metric}, **LOG).cell_means()
    by_cell = EVENTS.merge(GRID).groupby(["wb", "ws"])["rating"].mean()
    close(means.iloc[:, 0], by_cell[::-1])


def test_names_come_from_the_scope_and_from_q():
    events = CLEAN.rename(columns={"spend": "net spend", "qty": "count", "code": "µ"})
    scope = {"cap": 30, "wanted": {"cart", "view"}, "cutoff": pd.Timestamp("2025-03-01"), "fee": 2}
    terms = {
        "sum_of(np.minimum(Q('net spend'), cap))": lambda e: e.spend.clip(upper=30),
        "count(event.isin(wanted) & (ts < cutoff))": lambda e: (
            e.event.isin(["cart", "view"]) & (e.ts < "2025-03-01")
        ),
        "sum_of(fee, where=count > 9)": lambda e: 2 * (e.qty > 9),
        "count(where=µ == 2)": lambda e: e.code == 2,
    }
    check_terms(events, CLEAN, terms, eval_env=scope)


def test_no_condition_and_constant_ones():
    terms = {
        "count(where=None)": lambda e: 1,
        "I(count() + count(None) + count(where=True))": lambda e: 3,
        "sum_of(spend, where=None)": lambda e: e.spend,
    }
    for table in (CLEAN, pl.from_pandas(CLEAN).lazy()):
        check_terms(table, CLEAN, terms)


def test_a_series_from_the_scope_must_line_up_with_the_events():
    events = CLEAN.sample(frac=1, random_state=0)
    keywords = {"time": "ts", "eval_env": {"mask": events["paid"], "fee": events["qty"]}}
    terms = {"sum_of(spend * fee, where=mask)": lambda e: e.spend * e.qty * e.paid}
    check_terms(events, events, terms, **keywords)
    for table, window in ((CLEAN, None), (events, MARCH)):
        with pytest.raises(DesignError, match="one value for each event"):
            figures(table, ["count(where=mask)"], window=window, **keywords, **LOG)


def test_the_users_own_sum_of_wins():
    doubled = figures(CLEAN, {"m": "sum_of(spend)"}, eval_env={"sum_of": lambda x: 2 * x}, **LOG)
    same_figures(doubled, 2 * figures(CLEAN, {"m": "spend"}, **LOG))


def test_integers_neither_overflow_nor_round():
    big = 2**60 + CLEAN["code"]
    events = CLEAN.assign(
        small=(CLEAN["qty"] * 4).astype("int8"), big=big.astype("Int64").mask(~CLEAN["paid"])
    )
    terms = {
        "sum_of(small*small)": lambda e: 16 * e.qty**2,
        f"count(where=big == {2**60 + 1})": lambda e: (e.code == 1) & e.paid,
        f"sum_of(big - {2**60})": lambda e: e.code * e.paid,
    }
    check_terms(events, CLEAN, terms)


def test_ordered_categories_and_narrow_floats():
    tier = pd.Categorical.from_codes(CLEAN["code"], ["none", "low", "mid", "high"], ordered=True)
    events = CLEAN.assign(tier=tier, narrow=(CLEAN["code"] / 10).astype("float32"))
    terms = {
        "count(where=tier >= 'mid')": lambda e: e.code >= 2,
        "count(where=narrow.isin([0.1, 0.3]))": lambda e: e.code % 2,
    }
    as_enum = (
        pl.from_pandas(events)
        .cast({"tier": pl.String})
        .cast({"tier": pl.Enum(list(tier.categories))})
    )
    for table in (events, as_arrow(events), as_enum):
        check_terms(table, CLEAN, terms)


def test_the_summary_counts_the_skipped_values(tmp_path):
    term = "sum_of(spend, where=paid)"
    skipped = EVENTS["spend"].isna() & met(EVENTS["paid"])
    in_march = EVENTS["ts"] >= MARCH[0]
    with quiet():
        card = scorecard(EVENTS, [term], time="ts", window=MARCH, history_window=FEBRUARY, **LOG)
        card.save(tmp_path / "card")
        page = " ".join(str(Scorecard.load(tmp_path / "card").summary()).split())
    assert f"{term} skipped {(skipped & in_march).sum()} events with a null value" in page
    assert f"{term} skipped {(skipped & ~in_march).sum()} events of the history with" in page
    assert "skipped" not in said(CLEAN, [term])[0]


def test_a_plan_takes_terms_and_windows(few_placebos):
    rosters = {"buyers": BUYERS[["buyer"]], "sellers": SELLERS[["seller"]]}
    now, past = (
        pair_totals(events, {"y": events["spend"][met(events["paid"])]}).drop(columns=["wb", "ws"])
        for events in (between(EVENTS, MARCH), between(EVENTS, FEBRUARY))
    )
    term = "sum_of(spend, where=paid)"
    reading = LOG | rosters | {"time": "ts", "window": MARCH}
    with quiet():
        close(power(EVENTS, term, **reading), power(now, "y"))
        close(
            power(EVENTS, term, earlier_window=FEBRUARY, **reading), power(now, "y", earlier=past)
        )
    with pytest.raises(DesignError, match=r"earlier_window= takes events .* end earlier_window="):
        power(EVENTS, term, earlier_window=(None, "2025-03-02"), **reading)
    with pytest.raises(DesignError, match="is earlier_window="):
        power(EVENTS, term, history_window=FEBRUARY, **reading)
    with pytest.raises(DesignError, match="takes no exposure="):
        power(EVENTS, term, exposure="seen", **reading)


@pytest.mark.parametrize(
    ("term", "message"),
    [
        ("sum_of()", "wrong arguments"),
        ("sum_of(spend, when=paid)", "wrong arguments"),
        ("count(paid, paid)", "wrong arguments"),
        ("sum_of(spnd)", "Did you mean 'spend'"),
        ("sum_of('spend')", "without quotes"),
        ("sum_of(event)", "must be a number, but is text"),
        ("sum_of(spend / count())", "cannot stand inside"),
        ("sum_of(1 / code)", r"is infinite on \d+ events"),
        ("sum_of(paid + paid)", "arithmetic on two conditions"),
        ("sum_of(spend, where=wb == 1)", "uses an assignment"),
        ("sum_of(spend * age)", "'age' is in a roster.*Join"),
        ("sum_of(spend * outside)", "one value for each event|cannot be evaluated"),
        ("count(where='paid')", "without quotes"),
        ("count(where=code)", "as in code == 1"),
        ("count(where=~code)", "must be true or false"),
        ("count(where=code == '2')", "is a number and the other is text"),
        ("count(where=event.isin([1, 2]))", "is text and the other is a number"),
        ("count(where=event.isin('view'))", "takes a list"),
        ("count(where=paid == 'true')", "never match"),
        ("count(where=ts > 20250301)", "is a time and the other is a number"),
        ("count(where=ts > '03/01/2025')", "not an ISO date"),
        ("count(where=ts > '2025-03-01T00:00Z')", "has a time zone"),
        ("count(where=event == None)", r"Use \.isna\(\)"),
        ("count(where=rating != np.nan)", r"Use \.isna\(\)"),
        ("count(where=rating != rating)", r"Use \.isna\(\)"),
        ("count(where=event is None)", r"Use \.isna\(\)"),
        ("count(where=code == 2 & paid)", "in parentheses"),
        ("count(where=paid & qty > 1)", "in parentheses"),
        ("count(where=code == 2 & qty == 1)", "in parentheses"),
        ("count(where=paid and qty > 1)", "Use & and"),
        ("count(where=paid ^ (qty > 1))", "!= for two conditions"),
        ("count(where=not paid)", "Use ~"),
        ("count(where=code in [1, 2])", r"Use \.isin"),
    ],
)
def test_a_term_that_cannot_mean_what_it_says_is_refused(term, message):
    keywords = LOG | {"buyers": BUYERS.assign(age=30)}
    with pytest.raises(DesignError, match=message):
        scorecard(CLEAN, [term], eval_env={"outside": pd.Series(np.ones(1000))}, **keywords)


def test_a_term_is_no_covariate():
    with pytest.raises(DesignError, match="cannot be a covariate"):
        fit("spend ~ wb*ws + sum_of(qty)", CLEAN, **LOG)
