"""Generate small experiments with the faults that real logs have, from a seed."""

from dataclasses import dataclass, field

import numpy as np
import pandas as pd

BUYERS = 16
SELLERS = 12
OUTCOMES = ["y", "count()", "np.log1p(y)", "I(y > 0)", "I(y*x)", "I(y - base)", "y.fillna(0)"]
COVARIATES = ["age", "x", "x.fillna(0)", "base", "I(code == 2)", "x:age"]


@dataclass
class Case:
    """One call: its tables, its terms and its keywords."""

    events: pd.DataFrame
    buyers: pd.DataFrame
    sellers: pd.DataFrame
    history: pd.DataFrame | None = None
    has_rosters: bool = True
    outcomes: list = field(default_factory=lambda: ["y"])
    covariates: list = field(default_factory=list)
    keywords: dict = field(default_factory=dict)
    faults: list = field(default_factory=list)


def generate(seed):
    """A sound experiment, damaged by one fault, or by up to two that are in the events."""
    rng = np.random.default_rng(seed)
    case = _sound_case(rng)
    # Each fault has its turn, so that a short run of seeds meets them all.
    faults = [FAULTS[seed % len(FAULTS)]]
    if faults[0] in EVENT_FAULTS and rng.random() < 0.4:
        faults.append(EVENT_FAULTS[rng.integers(len(EVENT_FAULTS))])
    for fault in faults:
        fault(case, rng)
        case.faults.append(fault.__name__)
    if case.keywords["absent"] != "zero" and case.history is not None:
        case.keywords["missing"] = "raise"  # An engine refuses a history once pairs are excluded.
    case.events = case.events.sample(frac=1, random_state=seed).reset_index(drop=True)
    return case


def _sound_case(rng):
    buyers = pd.DataFrame({"buyer": rng.permutation(BUYERS) + 100, "wb": np.arange(BUYERS) % 2})
    buyers["age"] = rng.normal(40, 10, BUYERS)
    sellers = pd.DataFrame({"seller": [f"s{j}" for j in rng.permutation(SELLERS)]})
    sellers["ws"] = np.arange(SELLERS) % 2
    absent = str(rng.choice(["zero", "zero", "exclude", "raise"]))
    duplicates = str(rng.choice(["sum", "sum", "raise"]))
    density = 1.0 if absent == "raise" else 0.45
    case = Case(_events(buyers, sellers, density, duplicates, rng), buyers, sellers)
    case.keywords = {"absent": absent, "duplicates": duplicates}
    case.keywords["missing"] = str(rng.choice(["raise", "drop"]))
    case.has_rosters = absent == "zero" or rng.random() < 0.5
    case.outcomes = rng.choice(OUTCOMES, rng.integers(1, 4), replace=False).tolist()
    case.covariates = rng.choice(COVARIATES, rng.integers(0, 3), replace=False).tolist()
    if absent == "zero":
        case.keywords["pair_covariates"] = ["x", "code"]
        case.covariates = [term for term in case.covariates if term != "base"]
    if rng.random() < 0.25:
        _add_history(case, rng)
    return case


def _events(buyers, sellers, density, duplicates, rng):
    """`code` describes a pair, `base` a buyer, and `x` and `y` an event."""
    pairs = buyers.merge(sellers, how="cross")
    pairs = pairs[rng.random(len(pairs)) < density]
    pairs["code"] = rng.integers(1, 4, len(pairs))
    pairs["base"] = pairs["buyer"] / 8
    repeats = rng.integers(1, 4, len(pairs)) if duplicates == "sum" else 1
    events = pairs.loc[pairs.index.repeat(repeats)].reset_index(drop=True)
    events["x"] = rng.exponential(size=len(events)).round(2)
    events["y"] = rng.exponential(5, size=len(events)).round(2) + 1
    return events


def _add_history(case, rng):
    """Only a fit of every pair can have a history on an engine."""
    if case.keywords["absent"] == "exclude":
        case.keywords |= {"absent": "zero", "pair_covariates": ["x", "code"]}
        case.covariates = [term for term in case.covariates if term != "base"]
        case.has_rosters = True
    case.keywords["missing"] = "raise"
    case.history = _events(case.buyers, case.sellers, 0.4, case.keywords["duplicates"], rng)


def _some_rows(table, rng):
    return table.index[rng.choice(len(table), rng.integers(1, 5), replace=False)]


def _set(table, rows, column, value):
    table[column] = table[column].mask(table.index.isin(rows), value)


# Faults in the events' values.


def no_fault(case, rng):
    pass


def missing_outcomes(case, rng):
    _set(case.events, _some_rows(case.events, rng), "y", np.nan)


def missing_covariates(case, rng):
    _set(case.events, _some_rows(case.events, rng), "x", np.nan)


def a_buyer_with_no_outcome(case, rng):
    _set(case.events, case.events.index[case.events["buyer"] == 103], "y", np.nan)


def infinite_values(case, rng):
    rows = case.events.index[:4]  # Some of them share a pair.
    _set(case.events, rows, str(rng.choice(["x", "y"])), rng.choice([np.inf, -np.inf]))


def refunds(case, rng):
    _set(case.events, case.events.index[:3], "y", -50.0)


def repeated_rows(case, rng):
    copies = case.events.loc[_some_rows(case.events, rng)]
    case.events = pd.concat([case.events, copies], ignore_index=True)


def lost_rows(case, rng):
    if case.history is None:
        case.events = case.events.drop(_some_rows(case.events, rng))


def labels_that_differ(case, rng):
    other = case.events.loc[_some_rows(case.events, rng)].assign(code=7)
    case.events = pd.concat([case.events, other], ignore_index=True)
    case.covariates = ["I(code == 2)"]


def a_copied_covariate(case, rng):
    case.events["x"] = case.events.groupby(["buyer", "seller"], dropna=False)["x"].transform(
        "first"
    )
    case.covariates = ["x"]


def a_covariate_that_is_mostly_zero(case, rng):
    """It describes a buyer, and the buyers who have it have no repeated pair."""
    has_it = case.events["buyer"] < 104
    is_repeat = case.events.duplicated(["buyer", "seller"])
    case.events = case.events.assign(x=has_it.astype(float))[~(has_it & is_repeat)]
    case.covariates = ["x"]


def no_outcome_at_all(case, rng):
    case.events["y"] = np.nan


# Faults in the events' ids and assignments.


def an_unknown_buyer(case, rng):
    if case.has_rosters:
        _set(case.events, _some_rows(case.events, rng), "buyer", 999)


def a_misspelt_seller(case, rng):
    if case.has_rosters or case.keywords["absent"] == "raise":
        rows = case.events.index[(case.events["seller"] == "s1") & (case.events["buyer"] < 104)]
        _set(case.events, rows, "seller", str(rng.choice(["s1 ", "S1", "s1x"])))


def missing_ids(case, rng):
    _set(case.events, _some_rows(case.events, rng), "seller", None)


def rows_with_neither_id(case, rng):
    rows = pd.DataFrame({"note": ["guest"] * 3})
    case.events = pd.concat([case.events.astype({"buyer": "Int64"}), rows], ignore_index=True)


def blank_rows(case, rng):
    whole_numbers = case.events.select_dtypes("int64").columns
    events = case.events.astype(dict.fromkeys(whole_numbers, "Int64")).reset_index(drop=True)
    case.events = events.reindex(range(len(events) + 3))


def a_changed_assignment(case, rng):
    _set(case.events, _some_rows(case.events, rng), "wb", 1 - case.events["wb"])


def a_missing_assignment(case, rng):
    _set(case.events, _some_rows(case.events, rng), "ws", np.nan)


# Faults of a whole table.


def no_events(case, rng):
    case.events = case.events[:0]


def unexplained_absent_pairs(case, rng):
    case.events = case.events[case.events["code"] > 1]
    case.keywords["absent"] = "raise"
    case.history = None


def a_seller_with_two_ids(case, rng):
    case.events = _events(case.buyers, case.sellers, 1.0, case.keywords["duplicates"], rng)
    rows = case.events.index[(case.events["seller"] == "s1") & (case.events["buyer"] < 104)]
    _set(case.events, rows, "seller", "s1x")
    case.keywords["absent"] = "raise"
    case.has_rosters = False
    case.history = None


def pairs_across_blocks(case, rng):
    case.buyers["city"] = np.arange(BUYERS) // 2 % 2
    case.sellers["city"] = np.arange(SELLERS) // 2 % 2
    case.keywords["blocks"] = "city"
    case.has_rosters = True


def missing_values_in_a_roster(case, rng):
    case.events = case.events.drop(columns="age")
    _set(case.buyers, _some_rows(case.buyers, rng), "age", np.nan)
    case.covariates = ["age"]
    case.has_rosters = True


def a_buyer_listed_twice(case, rng):
    case.buyers = pd.concat([case.buyers, case.buyers[:2]], ignore_index=True)
    case.has_rosters = True


# Faults in the history.


def history_of_other_units(case, rng):
    _add_history(case, rng)
    _set(case.history, _some_rows(case.history, rng), "seller", "gone")


def history_of_no_unit(case, rng):
    _add_history(case, rng)
    case.history["buyer"] += 1000


def history_with_a_misspelt_id(case, rng):
    _add_history(case, rng)
    _set(case.history, _some_rows(case.history, rng), "seller", " s2")


def history_with_missing_ids(case, rng):
    _add_history(case, rng)
    _set(case.history, _some_rows(case.history, rng), "seller", None)


def history_with_bad_values(case, rng):
    _add_history(case, rng)
    _set(
        case.history, _some_rows(case.history, rng), "y", rng.choice([np.nan, np.nan, np.inf, -50])
    )
    case.keywords["missing"] = str(rng.choice(["raise", "drop"]))


def history_with_repeated_rows(case, rng):
    _add_history(case, rng)
    case.history = pd.concat([case.history, case.history[:3]], ignore_index=True)


def history_that_is_the_experiment(case, rng):
    _add_history(case, rng)
    case.history = case.events.copy()


def history_that_includes_the_experiment(case, rng):
    _add_history(case, rng)
    case.history = pd.concat([case.history, case.events], ignore_index=True)


def an_empty_history(case, rng):
    _add_history(case, rng)
    case.history = case.history[:0]


EVENT_FAULTS = [
    no_fault,
    missing_outcomes,
    missing_covariates,
    a_buyer_with_no_outcome,
    infinite_values,
    refunds,
    repeated_rows,
    lost_rows,
    labels_that_differ,
    a_copied_covariate,
    an_unknown_buyer,
    a_misspelt_seller,
    missing_ids,
    rows_with_neither_id,
    blank_rows,
    a_changed_assignment,
    a_missing_assignment,
]
FAULTS = [
    *EVENT_FAULTS,
    a_covariate_that_is_mostly_zero,
    no_outcome_at_all,
    no_events,
    unexplained_absent_pairs,
    a_seller_with_two_ids,
    pairs_across_blocks,
    missing_values_in_a_roster,
    a_buyer_listed_twice,
    history_of_other_units,
    history_of_no_unit,
    history_with_a_misspelt_id,
    history_with_missing_ids,
    history_with_bad_values,
    history_with_repeated_rows,
    history_that_is_the_experiment,
    history_that_includes_the_experiment,
    an_empty_history,
]
