"""Seeded results and pickles, as version 0.1.0 made them."""

import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from helpers import close

from twoway_reg import (
    Population,
    TwoSidedOLS,
    assign,
    gaussian_population,
    marketplace_population,
    power,
    simulate,
)
from twoway_reg.planning.sizing import placebo

Y = (np.arange(20 * 15).reshape(20, 15) * 37 % 101) ** 2 / 1000


def results():
    return TwoSidedOLS.from_matrix(Y, np.arange(20) % 2, np.arange(15) % 2).fit()


def unpickled(name):
    return pickle.loads((Path(__file__).parent / name).read_bytes())


def test_assignments_and_samples():
    buyers, sellers = assign(range(12), list("abcdefgh"), buyer_fraction=0.25, seed=7)
    assert buyers.wb.tolist() == [0, 0, 0, 1, 0, 0, 1, 0, 0, 0, 0, 1]
    assert sellers.ws.tolist() == [1, 1, 1, 1, 0, 0, 0, 0]
    sample = gaussian_population(6, 5, seed=1).sample(seed=2)
    close(sample.y[:3], [3.6506536840632533, 3.910255926014475, 9.488645090960004])
    table = simulate(Population.from_history(Y), draws=5, effects="total", seed=3)
    close(table.iloc[0][["bias", "length"]], [0.02388, 3.0605984906861914])


@pytest.mark.parametrize(
    ("effect", "expected"),
    [
        ("total", [0.7428142964258935, 0.17531101690306006, 0.2606070794361174]),
        ("seller_spillover", [0.7748062984253936, -0.11645132592178241, -0.9881077885622435]),
    ],
)
def test_randomization_tests(effect, expected):
    test = results().randomization_test(effect, 4000, seed=4)
    close([test.pvalue, test.draws[0], test.draws[-1]], expected)


def test_plans(monkeypatch):
    buyer, seller = np.indices(Y.shape).reshape(2, -1)
    history = pd.DataFrame({"buyer": buyer, "seller": seller, "y": Y.ravel()})
    plan = power(history, "y", buyer_fraction=0.3)
    close(plan.mde, [2.1939407875163903, 1.7990226718547189, 2.080140820902901, 2.6559672534502186])
    monkeypatch.setattr(placebo, "BUDGET", 0)
    plan = power(history, "y", buyer_fraction=0.3)
    close(plan.mde, [2.1850690360608658, 1.758713236710825, 2.03241751036144, 2.6272759393607483])


def test_a_pickled_population_opens():
    old = unpickled("population_v1.pickle")
    new = marketplace_population(6, 5, buyer_fraction=0.4, seed=1)
    pd.testing.assert_series_equal(old.effects, new.effects)
    pd.testing.assert_frame_equal(old.sample(seed=0), new.sample(seed=0))
    pd.testing.assert_frame_equal(old.exact_covariance(), new.exact_covariance())


def test_a_pickled_randomization_test_opens():
    old, new = unpickled("randomization_v1.pickle"), results().randomization_test("total", 9, 4)
    assert type(old) is type(new) and repr(old) == repr(new)
    close(old.draws, new.draws)
