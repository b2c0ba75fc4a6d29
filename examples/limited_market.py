"""A simulated market with budgets and stock, where a launch gains less than the total effect.

Each day, each buyer orders from one of a few favourite sellers, or from none. Free delivery makes a
pair 25% more appealing, and only where both its buyer and its seller are treated. But buyers run
out of money and sellers run out of stock, so much of what a treated pair gains, other pairs lose.

`launch` assumes a modest effect that acts only where both sides are treated, and it misses what
moves every pair alike or takes longer than the experiment.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from twoway_reg import TwoSidedOLS, assign

BUYERS = 30_000
SELLERS = 1_500
DAYS = 28
FAVOURITES = 5


@dataclass
class Market:
    """The buyers and sellers, who stay the same from month to month."""

    favourites: np.ndarray  # The sellers that each buyer considers, (favourites, buyers).
    appeal: np.ndarray  # The daily odds of ordering from each, against not ordering. Same shape.
    budget: np.ndarray  # The most that each buyer can spend in a month, (buyers,).
    price: np.ndarray  # What an order costs at each seller, (sellers,).
    stock: np.ndarray  # The most orders that each seller can fill in a month, (sellers,).
    effect: float  # The share by which the treatment raises a pair's appeal.

    def treated_appeal(self, wb, ws):
        """Return the appeal under the assignments `wb`, (buyers,), and `ws`, (sellers,)."""
        return self.appeal * (1 + self.effect * wb * ws[self.favourites])

    def chances(self, appeal, spent, sold):
        """Return today's chance of each order, (favourites, buyers), given the month so far."""
        affordable = self.price[self.favourites] <= self.budget - spent
        in_stock = (sold < self.stock)[self.favourites]
        odds = appeal * (affordable & in_stock)
        return odds / (1 + odds.sum(axis=0))

    def month(self, wb, ws, seed):
        """Return a month's log of orders. One seed gives the same luck under every assignment."""
        rng = np.random.default_rng(seed)
        appeal = self.treated_appeal(wb, ws)
        spent = np.zeros(len(wb))
        sold = np.zeros(len(ws), dtype=int)
        log = []
        for _ in range(DAYS):
            luck = rng.random(len(wb))
            arrival = rng.random(len(wb))

            # The chances lie end to end. A buyer whose luck is past them all orders nothing.
            ends = self.chances(appeal, spent, sold).cumsum(axis=0)
            buyer = np.flatnonzero(luck < ends[-1])
            choice = (luck >= ends).sum(axis=0)[buyer]
            seller = self.favourites[choice, buyer]

            # Each seller serves its queue in order of arrival, until its stock is gone.
            queue = np.argsort(seller + arrival[buyer])
            buyer = buyer[queue]
            seller = seller[queue]
            ahead = np.arange(len(seller)) - np.searchsorted(seller, seller)
            served = sold[seller] + ahead < self.stock[seller]
            buyer = buyer[served]
            seller = seller[served]

            spent[buyer] += self.price[seller]
            sold += np.bincount(seller, minlength=len(ws))
            log.append([buyer, seller])
        buyer, seller = np.hstack(log)
        return pd.DataFrame({"buyer": buyer, "seller": seller, "spend": self.price[seller]})


def make_market(buyers=BUYERS, sellers=SELLERS, effect=0.25, skew=0.5, seed=1):
    """Draw a market. `skew` is the standard deviation of the log of a seller's popularity."""
    rng = np.random.default_rng(seed)
    popularity = rng.lognormal(0, skew, sellers)
    favourites = rng.choice(sellers, (FAVOURITES, buyers), p=popularity / popularity.sum())
    keenness = rng.gamma(4, 0.25, buyers)
    appeal = 0.08 * keenness * rng.gamma(2, 0.5, favourites.shape)
    price = rng.lognormal(3, 0.2, sellers)

    # The typical budget or stock is what would be used if there were no limits.
    usual_orders = DAYS * appeal / (1 + appeal.sum(axis=0))
    usual_spend = (usual_orders * price[favourites]).sum(axis=0)
    usual_sales = np.bincount(favourites.ravel(), usual_orders.ravel(), sellers)
    budget = usual_spend * rng.lognormal(0, 0.4, buyers)
    stock = np.ceil(usual_sales * rng.lognormal(0, 0.4, sellers))
    return Market(favourites, appeal, budget, price, stock, effect)


def limited_market(seed=1):
    """Return the orders during the experiment, those of the month before, and the two rosters."""
    market = make_market(seed=seed)
    buyers, sellers = assign(range(BUYERS), range(SELLERS), seed=seed)
    wb = buyers["wb"].to_numpy()
    ws = sellers["ws"].to_numpy()
    orders = market.month(wb, ws, seed + 1)
    last_month = market.month(np.zeros(BUYERS), np.zeros(SELLERS), seed + 2)
    return orders, last_month, buyers, sellers


def true_lifts(seed=1):
    """Return the truth for each row of `launch`, by running the experiment's month in four ways."""
    market = make_market(seed=seed)
    buyers, sellers = assign(range(BUYERS), range(SELLERS), seed=seed)
    wb = buyers["wb"].to_numpy()
    ws = sellers["ws"].to_numpy()
    no_one = market.month(np.zeros(BUYERS), np.zeros(SELLERS), seed + 1)
    everyone = market.month(np.ones(BUYERS), np.ones(SELLERS), seed + 1)
    buyer_test = market.month(wb, np.ones(SELLERS), seed + 1)
    seller_test = market.month(np.ones(BUYERS), ws, seed + 1)

    def between_arms(orders, side, arms):
        """Compare the arms' spend, each over its spend with no one treated, to cancel the luck."""
        spend = np.bincount(arms[orders[side]], orders["spend"])
        untreated_spend = np.bincount(arms[no_one[side]], no_one["spend"])
        control, treated = spend / untreated_spend
        return treated / control - 1

    truths = {
        "launch": everyone["spend"].sum() / no_one["spend"].sum() - 1,
        "buyer_test": between_arms(buyer_test, "buyer", wb),
        "seller_test": between_arms(seller_test, "seller", ws),
    }
    return pd.Series(truths, name="truth")


if __name__ == "__main__":
    orders, last_month, buyers, sellers = limited_market()
    reading = {"buyers": buyers, "sellers": sellers, "absent": "zero", "duplicates": "sum"}
    model = TwoSidedOLS.from_formula("spend ~ C(wb)*C(ws)", orders, history=last_month, **reading)
    results = model.fit("guarded")
    print(results.lifts().round(3).to_string(), end="\n\n")
    print(results.launch().join(true_lifts()).round(3))
