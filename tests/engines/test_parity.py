"""A fit on an engine has the figures, notes and warnings of the same fit in memory."""

from functools import partial

import numpy as np
import pandas as pd
import pytest
from helpers import (
    FISHER,
    LIN,
    SATURATED,
    as_events,
    caught,
    close,
    designed,
    fit,
    in_cities,
    marketplace,
    same_fit,
    same_table,
)

from twoway_reg import DesignError, Ratio, TwoSidedOLS, scorecard

also_on = pytest.mark.also_on

UNITS = "y ~ C(wb)*C(ws)*(age + size)"
ZERO = {"absent": "zero", "duplicates": "sum"}
GRID, LOG, ROSTERS = marketplace(3, 40, 30, density=0.5)
EVENTS, PAST = as_events(LOG), as_events(marketplace(4, 42, 30, density=0.5)[1])
DESIGNS = {
    "strata": {"buyer_strata": "bstratum", "seller_strata": "sstratum"},
    "clusters": {"buyer_clusters": "bcluster", "seller_clusters": "scluster"},
    "both": {"buyer_strata": "bstratum", "seller_clusters": "scluster"},
    "blocks": {"blocks": "city"},
}


def check(engine, formula, data, cov_types=("guarded", "twoway"), history=None, **keywords):
    """Compare the two fits. Returns the text of the warnings."""
    uploaded_history = None if history is None else engine(history)
    on_engine = TwoSidedOLS.from_formula(
        formula, engine(data), history=uploaded_history, **keywords
    )
    in_memory = TwoSidedOLS.from_formula(formula, data, history=history, **keywords)
    for cov_type in cov_types:
        results, warnings = caught(partial(on_engine.fit, cov_type))
        expected, expected_warnings = caught(partial(in_memory.fit, cov_type))
        assert list(results.params.index) == list(expected.params.index)
        same_fit(results, expected)
        assert warnings == expected_warnings
        assert results.summary().extra_txt == expected.summary().extra_txt
        for column in keywords.get("subgroups", ()):
            close(results.effects(by=column), expected.effects(by=column), 1e-7, 1e-10)
            same_table(partial(results.lifts, by=column), partial(expected.lifts, by=column))
    # The last estimator is usually twoway, which reads every sum that an engine returns.
    same_table(results.lifts, expected.lifts)
    if results._state.design.weighted:  # Only then does the launch effect read a further sum.
        same_table(results.launch, expected.launch)
    return warnings


def design_data(name):
    grid, rosters = designed(1)
    if name == "blocks":
        grid, rosters = in_cities(grid, rosters)
    return grid, rosters


@pytest.mark.parametrize(
    "formula",
    [
        pytest.param(SATURATED, marks=also_on()),
        pytest.param(UNITS, marks=also_on()),
        pytest.param("y ~ wb + ws + C(region) + np.log(size)", marks=also_on()),
        pytest.param("count() ~ C(wb)*C(ws) + age", marks=also_on()),
        pytest.param("I(y > 0) ~ C(wb)*C(ws)*I(x > 1)", marks=also_on("duckdb", "ibis")),
        # Each dialect has its own np.sqrt and np.exp, which TERMS does not hold.
        "np.log1p(y) ~ C(wb)*C(ws) + np.sqrt(x):age + x:C(region)",
        "np.minimum(y, 3) ~ C(wb)*C(ws) + np.exp(-x) + I(x / size)",
    ],
)
def test_a_log(engine, formula):
    check(engine, formula, EVENTS, pair_covariates=["x"], **ZERO, **ROSTERS)


TERMS = [
    "I(y - 2*x + 0.1)",
    "I(y**2 / (1 + x))",
    "I((y >= 2) & ~(x < 1) | (x == 0))",
    "I((y != 0).astype(int) + (x <= 1))",
    "abs(y - 2)",
    "np.log(y + 1)",
    "np.log10(y + 2)",
    "np.log1p(y / 1e9)",
    "y.clip(1, 4)",
    "y.clip(upper=2)",
    "np.clip(y, None, 5)",
    "np.maximum(y, x)",
    "np.where(x > 0, y / x, 0)",
    "I(y / np.maximum(count(), 1))",
    "I(y * age)",
]


def test_transforms_in_a_scorecard(engine):
    metrics = {term: term for term in TERMS} | {"per event": Ratio("y", "count()")}
    ours, theirs = (
        scorecard(data, metrics, covariates=["size"], subgroups=["region"], **ZERO, **ROSTERS)
        for data in (engine(EVENTS), EVENTS)
    )
    assert theirs.effects().notna().all(axis=None)
    close(ours.effects(), theirs.effects(), 1e-7)
    close(ours.effects(by="region"), theirs.effects(by="region"), 1e-7)


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("name", "source"),
    [
        pytest.param("strata", "grid", marks=also_on()),
        pytest.param("strata", "holes", marks=also_on()),
        pytest.param("clusters", "log", marks=also_on("spark")),
        pytest.param("clusters", "excluded", marks=also_on("duckdb", "ibis")),
        pytest.param("both", "grid", marks=also_on("postgres")),
        pytest.param("both", "log", marks=also_on("duckdb", "ibis")),
        pytest.param("both", "excluded", marks=also_on("spark", "spark_connect")),
        pytest.param("both", "holes", marks=also_on("spark_connect")),
        pytest.param("blocks", "grid", marks=also_on("duckdb", "ibis")),
        pytest.param("blocks", "log", marks=also_on("spark_connect")),
        pytest.param("blocks", "excluded", marks=also_on("postgres")),
        pytest.param("blocks", "holes", marks=also_on("spark")),
    ],
)
def test_designs(engine, name, source):
    grid, rosters = design_data(name)
    formula = "y ~ C(wb)*C(ws) + x + age + size"
    keywords = DESIGNS[name]
    log = grid.loc[grid["y"] > 0, ["buyer", "seller", "y", "x"]]
    if source == "grid":
        check(engine, formula, grid, **keywords)
    elif source == "excluded":
        check(engine, formula, log, absent="exclude", **keywords, **rosters)
    else:
        if source == "holes":
            log = log.assign(y=log["y"].mask(log.index % 17 == 0))
        keywords = keywords | ZERO | rosters
        check(engine, formula, log, pair_covariates=["x"], missing="drop", **keywords)


@pytest.mark.thorough
@pytest.mark.parametrize(
    "name",
    [
        pytest.param("strata", marks=also_on("duckdb", "ibis")),
        pytest.param("both", marks=also_on("spark")),
        pytest.param("blocks", marks=also_on("postgres", "spark_connect")),
    ],
)
def test_subgroups_and_history_in_a_design(engine, name):
    grid, rosters = design_data(name)
    rosters["buyers"]["half"] = rosters["buyers"]["bstratum"] // 2
    log = grid.loc[grid["y"] > 0, ["buyer", "seller", "y"]]
    past = designed(2)[0].query("y > 0")[["buyer", "seller", "y"]]
    keywords = DESIGNS[name] | ZERO | rosters
    check(engine, UNITS, log, ["guarded"], past, subgroups=["half"], **keywords)


def test_ids_that_start_again_in_each_block(engine):
    grid, _ = design_data("blocks")
    grid["buyer"] = grid.groupby("city")["buyer"].rank("dense").astype(int)
    check(engine, FISHER, grid, blocks="city")
    with pytest.raises(DesignError, match="needs the block of each row"):
        past = engine(grid.drop(columns="city"))
        fit(SATURATED, engine(grid), blocks="city", history=past)


def test_pairs_across_blocks_are_refused(engine):
    _, rosters = design_data("blocks")
    log = designed(1)[0][["buyer", "seller", "y"]]
    with pytest.raises(DesignError, match="rows across blocks"):
        fit(SATURATED, engine(log), blocks="city", **ZERO, **rosters)


@pytest.mark.thorough
def test_subgroups_on_both_sides(engine):
    rosters = ROSTERS | {"sellers": ROSTERS["sellers"].assign(large=lambda d: d["size"] > 1)}
    check(engine, UNITS, EVENTS, subgroups=["region", "large"], **ZERO, **rosters)
    check(engine, FISHER, GRID, ["guarded"], subgroups=["region"])
    check(engine, UNITS, LOG, ["guarded"], subgroups=["large"], absent="exclude", **rosters)


@pytest.mark.parametrize(
    "formula",
    [
        pytest.param(UNITS, marks=also_on()),
        pytest.param("np.log1p(y) ~ C(wb)*C(ws)", marks=also_on("postgres")),
        pytest.param("count() ~ wb*ws", marks=also_on("duckdb", "ibis")),
    ],
)
def test_history_of_a_log(engine, formula):
    check(engine, formula, EVENTS, history=PAST, **ZERO, **ROSTERS)


def test_history_of_a_grid_with_missing_values(engine):
    past = PAST.assign(y=PAST["y"].mask(PAST.index < 5), buyer=PAST["buyer"].astype("int32"))
    check(engine, FISHER, GRID, history=past, duplicates="sum", missing="drop")
    with pytest.raises(DesignError, match=r"missing in history=: 'y'"):
        fit(FISHER, engine(GRID), history=engine(past), duplicates="sum")


@pytest.mark.parametrize(
    ("past", "keywords", "message"),
    [
        (EVENTS, ZERO, "holds the same outcomes"),
        (PAST.assign(buyer=-1), ZERO, "No row of history="),
        (PAST.astype({"buyer": str}), ZERO, "Cast one of them"),
        (PAST.drop(columns="y"), ZERO, "column in history=: 'y'"),
        (PAST, {"absent": "exclude", "duplicates": "sum"}, "needs every buyer-seller pair"),
    ],
)
def test_a_bad_history_is_refused(engine, past, keywords, message):
    with pytest.raises(DesignError, match=message):
        fit(SATURATED, engine(EVENTS), history=engine(past), **keywords, **ROSTERS)


@pytest.mark.parametrize(
    "formula",
    [
        pytest.param(UNITS, marks=also_on()),
        "y ~ C(wb)*C(ws) + standardize(age) + x:size",
    ],
)
def test_units_with_no_pair_are_left_out(engine, formula):
    check(engine, formula, LOG, absent="exclude", **ROSTERS)


def test_terms_that_fill_in_missing_values(engine):
    events = EVENTS.assign(y=EVENTS["y"].mask(EVENTS.index % 3 == 0))
    events["x"] = events["x"].mask(events.index % 4 == 0)
    formula = "y.fillna(0) ~ C(wb)*C(ws) + x.fillna(0) + x.isna()"
    for missing in ("raise", "drop"):
        check(engine, formula, events, pair_covariates="x", missing=missing, **ZERO, **ROSTERS)


def test_a_full_refund_leaves_nothing(engine):
    refunded = LOG[::2]
    amounts = [refunded.assign(y=amount) for amount in (0.1, 0.2, -0.3)]
    events = pd.concat([LOG[1::2], *amounts], ignore_index=True)
    results = fit("I(y > 0) ~ wb*ws", engine(events), **ZERO, **ROSTERS)
    same_fit(results, fit("I(y > 0) ~ wb*ws", LOG[1::2], **ZERO, **ROSTERS))


def test_long_integers_keep_their_digits(engine, grid):
    start = 1_700_000_000_123_456_789 + grid.index.to_numpy() * 1_000_003
    wait = (grid["y"] * 10).round().astype(int)
    data = engine(grid.assign(start=start, end=start + wait))
    expected = grid.assign(wait=wait)
    same_fit(fit("I((end - start)**2) ~ wb*ws", data), fit("I(wait**2) ~ wb*ws", expected))
    same_fit(fit("I(end > start + 9) ~ wb*ws", data), fit("I(wait > 9) ~ wb*ws", expected))


def test_values_far_from_zero_and_a_nearly_exact_fit(engine):
    grid = GRID.assign(x=GRID["x"] + 1.7e9, y=GRID["y"] + 1e6)[["buyer", "seller", "x", "y"]]
    check(engine, LIN, grid, **ROSTERS)
    grid = GRID.assign(y=GRID["age"] * 3 + GRID["y"] * 1e-4)
    check(engine, UNITS, grid[["buyer", "seller", "y"]], **ROSTERS)


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("formula", "data", "keywords", "message"),
    [
        ("I(y*x) ~ wb*ws", EVENTS, ZERO, "multiplies a pair's sum"),
        ("y ~ wb*ws + x", LOG, {"absent": "zero", "pair_covariates": "x"}, "left join"),
        (SATURATED, EVENTS, {"absent": "exclude", "duplicates": "sum"}, "look like events"),
        ("I(y - base) ~ wb*ws", LOG.assign(base=LOG["buyer"] / 7), ZERO, "If it is a baseline"),
        (SATURATED, EVENTS, ZERO | {"history": pd.concat([PAST, EVENTS])}, "own period"),
    ],
)
def test_doubts_about_the_data(engine, formula, data, keywords, message):
    assert message in check(engine, formula, data, ["guarded"], **keywords, **ROSTERS)


@pytest.mark.thorough
def test_columns_in_both_the_data_and_a_roster(engine):
    check(engine, UNITS + " + region", GRID, **ROSTERS)
    check(engine, UNITS, GRID.astype({"age": np.float32}), **ROSTERS)
    for column, value in (("wb", 1 - GRID["wb"]), ("age", 0.0), ("region", "east")):
        wrong = GRID.assign(**{column: GRID[column].mask(GRID.index == 7, value)})
        with pytest.raises(DesignError, match=f"'{column}' is in both data and the roster"):
            fit(UNITS + " + region", engine(wrong), **ROSTERS)


@also_on("duckdb", "ibis")
def test_a_units_covariate_in_the_data_is_not_added_up(engine):
    events = as_events(GRID)[["buyer", "seller", "y", "x", "age"]]
    check(engine, FISHER, events, duplicates="sum", **ROSTERS)
