"""The example's market obeys the rules that make its truth worth comparing with."""

from dataclasses import replace

import numpy as np
import pandas as pd

from examples.limited_market import make_market

BUYERS = 2_000
SELLERS = 100


def test_budgets_and_stock_bind_and_only_treated_pairs_are_moved():
    market = make_market(BUYERS, SELLERS)
    all_buyers = np.ones(BUYERS)
    all_sellers = np.ones(SELLERS)
    launched = market.month(all_buyers, all_sellers, seed=2)

    money_left = market.budget - np.bincount(launched["buyer"], launched["spend"], BUYERS)
    stock_left = market.stock - np.bincount(launched["seller"], minlength=SELLERS)
    assert money_left.min() >= 0
    assert stock_left.min() == 0
    assert np.mean(money_left < market.price[market.favourites].min(axis=0)) > 0.2
    assert np.mean(stock_left == 0) > 0.2
    is_favourite = market.favourites[:, launched["buyer"]] == launched["seller"].to_numpy()
    assert is_favourite.any(axis=0).all()

    # With the same luck, treating one side alone changes no order.
    untreated = market.month(0 * all_buyers, 0 * all_sellers, seed=2)
    pd.testing.assert_frame_equal(market.month(all_buyers, 0 * all_sellers, seed=2), untreated)
    pd.testing.assert_frame_equal(market.month(0 * all_buyers, all_sellers, seed=2), untreated)

    # The limits take away much of what a launch would gain without them.
    unlimited = replace(market, budget=np.inf * all_buyers, stock=np.inf * all_sellers)
    unlimited_launched = unlimited.month(all_buyers, all_sellers, seed=2)
    unlimited_untreated = unlimited.month(0 * all_buyers, 0 * all_sellers, seed=2)
    unlimited_gain = len(unlimited_launched) / len(unlimited_untreated) - 1
    gain = len(launched) / len(untreated) - 1
    assert 0 < gain < 0.6 * unlimited_gain
