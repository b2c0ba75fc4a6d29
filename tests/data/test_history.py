"""history= against an outer join, and many outcomes against their own fits."""

import numpy as np
import pandas as pd
import pytest
from helpers import SATURATED, as_events, close, fit, marketplace, quiet, same_effects

from twoway_reg import DesignError, InferenceWarning, TwoSidedOLS, scorecard
from twoway_reg.data.options import Options
from twoway_reg.pipeline.inputs import open_inputs
from twoway_reg.pipeline.read import read, read_unassigned

KEYS = ["buyer", "seller"]
GRID, LOG, ROSTERS = marketplace(0)
PAST = marketplace(1)[1]
READING = ROSTERS | {"absent": "zero", "duplicates": "sum"}


def joined(grid=GRID, past=PAST):
    past = past[[*KEYS, "y"]].rename(columns={"y": "past"})
    return grid.merge(past, how="left").fillna({"past": 0})


@pytest.mark.parametrize("design", [{}, {"buyer_strata": "region"}])
@pytest.mark.parametrize("complete", [False, True])
@pytest.mark.parametrize("sparse", [False, True])
@pytest.mark.parametrize("form", ["{}", "np.log1p({})", "I({} + 3)"])
def test_history_is_an_outer_join(form, sparse, complete, design):
    left, right = form.format("y"), form.format("past")
    formula = f"{left} ~ C(wb)*C(ws) + age"
    expected = fit(f"{formula} + {right}", joined(), "guarded", decompose=True, **design)
    past = joined()[KEYS].assign(y=joined()["past"]) if complete else as_events(PAST)
    data, keywords = (as_events(LOG), READING) if sparse else (GRID, {"duplicates": "sum"})
    found = fit(formula, data, "guarded", history=past, **keywords, **design)
    same_effects(found, expected)
    assert list(found.params.index[-3:]) == ["history[buyer]", "history[seller]", "history[pair]"]
    close(np.sort(found.resid), np.sort(expected.resid), atol=1e-9)


def test_other_units_are_left_out_and_counted():
    more = pd.concat([PAST, PAST[:4].assign(buyer=7), PAST[:3].assign(seller="new")])
    found = fit(SATURATED, LOG, history=more, **READING)
    same_effects(found, fit(SATURATED, LOG, history=PAST, **READING))
    assert "7 rows of units not in the experiment" in " ".join(str(found.summary()).split())


def test_history_with_dropped_pairs():
    holed = LOG.assign(y=LOG["y"].where(LOG.index % 20 > 0))
    grid = GRID.merge(holed[holed["y"].isna()][KEYS].assign(gone=True), how="left")
    kept = grid[grid["gone"].isna()]
    found = fit(SATURATED, holed, history=PAST, missing="drop", **READING)
    same_effects(found, fit(SATURATED, kept, history=PAST, absent="exclude"))


def test_a_missing_past_counts_as_none():
    holed = PAST.assign(y=PAST["y"].where(PAST.index > 4))
    with pytest.raises(DesignError, match=r"missing in history=: 'y' \(5 rows"):
        fit(SATURATED, LOG, history=holed, **READING)
    found = fit(SATURATED, LOG, history=holed, missing="drop", **READING)
    same_effects(found, fit(SATURATED, LOG, history=holed.dropna(), **READING))


@pytest.mark.parametrize(
    ("history", "message"),
    [
        (LOG, "same outcomes"),
        (LOG[::-1].copy(), "same outcomes"),
        (PAST.astype({"buyer": str}), "type and spelling"),
        (PAST.assign(seller=PAST["seller"].replace("s1", "s1 ")), "'s1 '.*type and spelling"),
        (PAST.assign(buyer=PAST["buyer"].astype(object).replace(101, "101")), "'101'"),
        (PAST.drop(columns="y"), "column in history=: 'y'"),
        (PAST[:0], "no rows in history="),
        ("last_month", "history= must be a table"),
    ],
)
def test_a_history_that_cannot_be_right(history, message):
    with pytest.raises(DesignError, match=message):
        fit(SATURATED, LOG, history=history, **READING)


def test_a_history_that_includes_the_experiment():
    with pytest.warns(InferenceWarning, match="include the experiment's own period"):
        TwoSidedOLS.from_formula(SATURATED, LOG, history=pd.concat([PAST, LOG]), **READING).fit()


def test_history_must_be_where_the_data_are():
    pl = pytest.importorskip("polars")
    with pytest.raises(DesignError, match="both in memory"):
        fit(SATURATED, LOG, history=pl.DataFrame(PAST.to_dict("list")).lazy(), **READING)


def test_a_huge_grid_is_never_written_out():
    rng, units = np.random.default_rng(0), np.arange(300_000)
    rosters = {
        "buyers": pd.DataFrame({"buyer": units, "wb": units % 2}),
        "sellers": pd.DataFrame({"seller": units, "ws": units % 2}),
    }
    now, then = (pd.DataFrame(rng.choice(units, (900, 2)), columns=KEYS) for _ in range(2))
    found = fit("count() ~ C(wb)*C(ws)", now, history=then, absent="zero", **rosters)
    assert found.nobs == 9e10
    assert len(found.params) == 7


@pytest.mark.parametrize("form", ["{}", "I({} > 0)", "np.log1p({})", "I(y + {})"])
def test_count(form):
    events = LOG.loc[LOG.index.repeat(1 + LOG.index % 3)]
    totals = events.groupby(KEYS, as_index=False).agg(n=("y", "size"), y=("y", "sum"))
    grid = GRID.drop(columns="y").merge(totals, how="left").fillna(0)
    data = events if "y" in form else events[KEYS]
    found = fit(form.format("count()") + " ~ C(wb)*C(ws)", data, **READING)
    same_effects(found, fit(form.format("n") + " ~ C(wb)*C(ws)", grid))


def test_count_beside_other_things_of_that_name():
    expected = fit(SATURATED, GRID)
    same_effects(fit("count ~ C(wb)*C(ws)", GRID.rename(columns={"y": "count"})), expected)
    own = fit("count(y) ~ C(wb)*C(ws)", GRID, eval_env={"count": lambda y: 2 * y})
    same_effects(own, expected, scale=2)
    with pytest.raises(DesignError, match=r"y\.notna\(\) for the events that have a value"):
        fit("count(y) ~ C(wb)*C(ws)", GRID)
    with pytest.raises(DesignError, match="cannot be a covariate"):
        fit("y ~ C(wb)*C(ws) + count()", GRID)


def test_each_of_many_outcomes_equals_its_own_fit():
    events, keywords = as_events(LOG), READING | {"history": as_events(PAST)}
    metrics = ["y", "np.minimum(y, 2)", "count()", "I(x > 1)"]
    with quiet():
        table = scorecard(events, metrics, covariates=["age"], **keywords).effects()
        for metric in metrics:
            own = fit(f"{metric} ~ C(wb)*C(ws) + age", events, "guarded", **keywords).effects()
            close(table.loc[metric][own.columns], own)


def test_left_sides_that_are_spelt_alike_share_a_variable():
    options = Options(history=PAST, **READING)
    reading = read("I(y>0) ~ wb*ws + age", open_inputs(LOG, None, options), {}, ["x", "I(y > 0)"])
    assert (list(reading.outcomes), list(reading.histories)) == ([1, 2, 1], [3, 4, 3])
    assert reading.pairs.variables[4].name == "history of x"


def test_an_outcome_that_loses_pairs_to_another_is_named():
    holed = GRID.assign(x=GRID["x"].where(GRID.index > 2))
    reading = read(SATURATED, open_inputs(holed, None, Options(missing="drop")), {}, ["x"])
    assert "3 pairs on which y has a value, since 'x'" in reading.outcome_warnings[0][0]
    assert not reading.outcome_warnings[1]


def test_a_period_with_no_assignments():
    rosters = {
        side: each.drop(columns=["wb", "ws"], errors="ignore") for side, each in ROSTERS.items()
    }
    reading = read_unassigned(LOG, "count()", ["age", "region"], PAST, absent="zero", **rosters)
    assert reading.pairs.design.shape == (1, 1)
    assert (len(reading.covariates), len(reading.histories)) == (3, 1)
    for keyword in ("subgroups", "assigned"):
        with pytest.raises(DesignError, match=f"Unknown keyword '{keyword}'"):
            read_unassigned(GRID, "y", **{keyword: "region"})
