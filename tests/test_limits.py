"""What is too large is refused at once, and what the manual says is within a limit works."""

import sys
from functools import partial

import numpy as np
import pandas as pd
import pytest
from helpers import SATURATED, close, fit, marketplace, quiet, same_effects

from twoway_reg import DesignError, gaussian_population, limits, power, scorecard, simulate

GRID = marketplace(1, 8, 6, density=1)[0]
#: A formula for each place where a sum can stand.
PLACES = {
    "outcome": "I({}) ~ wb*ws",
    "covariate": "y ~ wb*ws + I({})",
    "event term": "sum_of({}) ~ wb*ws",
}


def chain(terms):
    return " + ".join(["x"] * terms)


def held_in(container):
    if container == "pandas":
        return GRID
    library = pytest.importorskip(container)
    if container == "polars":
        return library.from_pandas(GRID).lazy()
    return library.from_df(GRID)


def test_too_many_draws_are_refused():
    results = fit(SATURATED, marketplace(1, 40, 30)[0])
    with pytest.raises(DesignError, match="1,000,000,000 assignments, and the limit is 100,000,"):
        results.randomization_test("total", draws=10**9)
    with pytest.raises(DesignError, match="the limit is 10,000,000"):
        simulate(gaussian_population(8, 6, seed=0), draws=10**9)


def test_assignments_that_are_too_many_to_list_are_refused(monkeypatch):
    monkeypatch.setattr(limits, "_memory", lambda: 16 * 2**30)
    results = fit(SATURATED, marketplace(1, 28, 6)[0])
    with pytest.raises(DesignError, match="Listing all 40,116,600 assignments would take"):
        results.randomization_test("buyer_spillover", draws=10**9)


def test_a_huge_number_of_draws_still_tries_each_of_a_few_assignments():
    test = fit(SATURATED, GRID).randomization_test("total", draws=10**9)
    assert test.enumerated
    assert len(test.draws) == 70 * 20


@pytest.mark.thorough
@pytest.mark.parametrize("container", ["pandas", "polars", "duckdb"])
def test_a_sum_that_is_too_long_is_refused(container, request):
    request.addfinalizer(partial(sys.setrecursionlimit, sys.getrecursionlimit()))
    sys.setrecursionlimit(1000)  # Python's default, which another library may have raised.
    data = held_in(container)
    code = chain(12_000)
    calls = [lambda place=place: fit(place.format(code), data) for place in PLACES.values()]
    calls.append(lambda: scorecard(data, [code]))
    calls.append(lambda: scorecard(data, ["y"], covariates=[code]))
    calls.append(lambda: power(data, code))
    calls.append(lambda: fit(f"sum_of({chain(900)}) ~ wb*ws", data))
    if container != "pandas":
        calls.append(lambda: fit(f"I({chain(900)}) ~ wb*ws", data))
    for call in calls:
        with pytest.raises(DesignError, match=r"chains too many operations\. The limit is about"):
            call()


@pytest.mark.slow
@pytest.mark.parametrize("container", ["pandas", "polars", "duckdb"])
@pytest.mark.parametrize("place", PLACES)
def test_a_sum_at_the_stated_limit_works(container, place):
    terms = limits.LONGEST_TRANSLATED_CHAIN
    if container == "pandas" and place != "event term":
        terms = limits.LONGEST_CHAIN
    expected = fit(PLACES[place].format(f"x * {terms}"), GRID)
    same_effects(fit(PLACES[place].format(chain(terms)), held_in(container)), expected)


@pytest.mark.thorough
def test_a_long_sum_works_once_it_is_grouped_as_advised():
    grouped = " + ".join([f"({chain(60)})"] * 50)
    with quiet():
        card = scorecard(GRID, {"sum": grouped})
    means = pd.pivot_table(GRID, "x", "wb", "ws").to_numpy()
    close(card.effects()["estimate"].iloc[0], 3000 * np.diff(means.diagonal())[0])
