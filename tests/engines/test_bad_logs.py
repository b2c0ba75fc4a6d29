"""A generated bad log gets the same error, or the same notes and warnings, from both readers."""

import re
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pytest
from bad_logs import FAULTS, generate
from helpers import close, fit, marketplace, same_fit

from twoway_reg import DesignError
from twoway_reg.data.options import Options
from twoway_reg.pipeline.inputs import open_inputs
from twoway_reg.pipeline.read import read
from twoway_reg.regression.fitting import fit_regression

QUICK_SEEDS = range(len(FAULTS))
MORE_SEEDS = range(len(FAULTS), 8 * len(FAULTS))
#: Words of every error, note and warning that the seeds must bring out.
MESSAGES = [
    "There are no rows in data",
    "There are no rows in history=",
    "Every row needs its ids",
    "that the roster buyers= lacks",
    "they disagree",
    "more than once",
    "rows across blocks, such as",
    "infinite value",
    "Values are missing in data",
    "Values are missing in history=",
    "Values are missing in the roster",
    r"several rows for \d+ buyer-seller pairs?, such as",
    "pairs in history=, such as",
    "cannot add up the labels",
    "There is no row for",
    "one of the two ids looks misspelt",
    "is infinite or undefined in",
    "No row of history=",
    "their history would be lost",
    "holds the same outcomes",
    "rows were merged",
    "Zeros stand for",
    "Excluded as not eligible",
    "Excluded for missing values",
    "Left out, with no eligible pair",
    "Left out of history=",
    "count as having no history",
    "though it is the same on all rows",
    "multiplies a pair's sum",
    "as after a left join",
    "If it is a baseline",
    "the rows look like events",
    "differ from those of its own fit",
    "include the experiment's own period",
]


@dataclass
class Verdict:
    """All that reading says to the user."""

    error: str | None = None
    notes: tuple = ()
    warnings: tuple = ()
    outcome_warnings: tuple = ()


def read_case(case, put):
    """Read a case whose tables `put` places. Returns the verdict, and the dataset or None."""
    keywords = dict(case.keywords)
    if case.has_rosters:
        keywords |= {"buyers": case.buyers, "sellers": case.sellers}
    if case.history is not None:
        keywords["history"] = put(case.history)
    formula = " + ".join([f"{case.outcomes[0]} ~ C(wb)*C(ws)", *case.covariates])
    try:
        inputs = open_inputs(put(case.events), None, Options(**keywords))
        dataset = read(formula, inputs, {}, case.outcomes[1:])
    except DesignError as error:
        return Verdict(error=str(error)), None
    by_outcome = tuple(tuple(warnings) for warnings in dataset.outcome_warnings.values())
    return Verdict(None, tuple(dataset.notes), tuple(dataset.warnings), by_outcome), dataset


def compare_readers(seed, engine):
    case = generate(seed)
    expected, in_memory = read_case(case, lambda frame: frame)
    verdict, on_engine = read_case(case, engine)
    assert verdict == expected, f"seed {seed}: {case.faults}, {case.keywords}"
    if in_memory is None:
        return
    np.testing.assert_array_equal(on_engine.pairs.counts, in_memory.pairs.counts)
    for outcome in range(len(case.outcomes)):
        means = [
            fit_regression(dataset.pairs, dataset.specification(outcome)).solution.mean
            for dataset in (on_engine, in_memory)
        ]
        close(*means, atol=1e-12)


@pytest.mark.thorough
@pytest.mark.also_on()
@pytest.mark.parametrize("seed", QUICK_SEEDS)
def test_both_readers_say_the_same(engine, seed):
    compare_readers(seed, engine)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("engine_name", "seed"), [(("duckdb", "polars")[seed % 7 % 2], seed) for seed in MORE_SEEDS]
)
def test_both_readers_say_the_same_of_many_more(engine, seed):
    compare_readers(seed, engine)


@pytest.mark.slow
def test_the_generated_logs_meet_every_rule():
    said = []
    for seed in [*QUICK_SEEDS, *MORE_SEEDS]:
        verdict, _ = read_case(generate(seed), lambda frame: frame)
        said += [verdict.error or "", *verdict.notes, *verdict.warnings]
        for warnings in verdict.outcome_warnings:
            said += warnings
    assert [words for words in MESSAGES if not re.search(words, " ".join(said))] == []


GRID, LOG, ROSTERS = marketplace(2)
ZERO = ROSTERS | {"absent": "zero"}
NO_IDS = pd.DataFrame({"x": [1.0, 2.0]})


def with_rows(table, rows):
    return pd.concat([table, rows], ignore_index=True).astype({"buyer": "Int64"})


@pytest.mark.parametrize(
    ("outcome", "data", "history", "message"),
    [
        ("y", pd.concat([LOG, LOG[:3]]), None, "3 buyer-seller pairs, such as"),
        ("y", pd.concat([LOG, LOG[:1].assign(y=np.inf)] * 2), None, "2 infinite values"),
        ("np.log1p(y)", LOG.assign(y=-LOG["y"]), None, "as where y is -"),
        ("y", LOG, LOG[5:].replace("s1", "s1 "), "'s1 ' in history="),
        ("count()", with_rows(LOG, NO_IDS), None, "missing in 2 rows"),
    ],
    ids=["example pair", "infinite events", "undefined", "misspelt", "all columns"],
)
def test_each_query_for_the_details_of_a_fault(engine, outcome, data, history, message):
    errors = []
    for put in (engine, lambda frame: frame):
        past = None if history is None else put(history)
        with pytest.raises(DesignError, match=message) as error:
            fit(f"{outcome} ~ wb*ws", put(data), history=past, **ZERO)
        errors.append(str(error.value))
    assert errors[0] == errors[1]


@pytest.mark.also_on()
def test_a_large_table_is_not_scanned_again_for_an_example(engine, monkeypatch):
    monkeypatch.setattr("twoway_reg.engines.details.MOST_EVENTS", len(LOG))
    with pytest.raises(DesignError, match=r"3 buyer-seller pairs\. Each pair must count once"):
        fit("y ~ wb*ws", engine(pd.concat([LOG, LOG[:3]])), **ZERO)


@pytest.mark.also_on()
def test_rows_that_are_skipped(engine):
    """A row is blank if nothing is read from it, and a history may name no unit."""
    past = marketplace(3)[1]
    wholly_blank = NO_IDS * np.nan
    guests = past[:2].assign(seller=None)
    for put in (engine, lambda frame: frame):
        same_fit(fit("y ~ wb*ws", put(with_rows(LOG, NO_IDS)), **ZERO), fit("y ~ wb*ws", GRID))
        data = put(with_rows(LOG, wholly_blank))
        history = put(with_rows(past, pd.concat([wholly_blank, guests])))
        results = fit("count() ~ wb*ws", data, history=history, **ZERO)
        same_fit(results, fit("count() ~ wb*ws", LOG, history=past, **ZERO))
        assert "2 rows of units not in the experiment" in " ".join(str(results.summary()).split())


@pytest.mark.also_on()
def test_count_ignores_a_column_of_that_name_in_the_history(engine):
    past = marketplace(3)[1]
    expected = fit("count() ~ wb*ws", LOG, history=past, **ZERO)
    named = past.assign(**{"count()": past["y"]})
    for put in (engine, lambda frame: frame):
        same_fit(fit("count() ~ wb*ws", put(LOG), history=put(named), **ZERO), expected)


@pytest.mark.also_on()
def test_the_datas_own_events_in_another_order_are_no_history(engine):
    rng = np.random.default_rng(0)
    events = LOG.loc[LOG.index.repeat(9)].reset_index(drop=True)
    events["y"] = rng.exponential(size=len(events))
    shuffled = events.sample(frac=1, random_state=0)
    for put in (engine, lambda frame: frame):
        with pytest.raises(DesignError, match="holds the same outcomes"):
            fit("y ~ wb*ws", put(events), history=put(shuffled), duplicates="sum", **ZERO)
