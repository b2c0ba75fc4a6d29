"""Read out a simulated marketplace's experiment from its log of orders.

Free delivery raises a pair's rate of orders by 16% for buyers in the north and 8% in the south. A
treated buyer orders 4% less from control sellers. The value of an order does not change.
"""

import numpy as np
import pandas as pd

from twoway_reg import Ratio, assign, scorecard

BUYERS, SELLERS, HABITS = 20_000, 1_000, 150_000


def marketplace(seed=1):
    """The orders during the experiment, those of the month before, and the two rosters."""
    rng = np.random.default_rng(seed)
    region, tenure = rng.choice(["north", "south"], BUYERS), rng.gamma(2, 1, BUYERS).round(1)
    buyers = pd.DataFrame({"buyer": range(BUYERS), "region": region, "tenure": tenure})
    buyers, sellers = assign(buyers, range(SELLERS), seed=seed)

    # Some pairs have a habit of trading. Old buyers and popular sellers have more of them.
    appeal, price = rng.lognormal(0, 0.8, SELLERS), rng.lognormal(3, 0.3, SELLERS)
    buyer = rng.choice(BUYERS, HABITS, p=tenure / tenure.sum())
    seller = rng.choice(SELLERS, HABITS, p=appeal / appeal.sum())
    usual_rate = rng.gamma(1, 1, HABITS)

    def month(rate):
        habit = np.repeat(np.arange(HABITS), rng.poisson(rate))
        spend = price[seller[habit]] * rng.gamma(4, 0.25, len(habit))
        return pd.DataFrame({"buyer": buyer[habit], "seller": seller[habit], "spend": spend})

    wb, ws = buyers["wb"].to_numpy()[buyer], sellers["ws"].to_numpy()[seller]
    lift = np.where(region[buyer] == "north", 0.16, 0.08) * wb * ws - 0.04 * wb * (1 - ws)
    return month(usual_rate * (1 + lift)), month(usual_rate), buyers, sellers


if __name__ == "__main__":
    orders, last_month, buyers, sellers = marketplace()
    metrics = {"spend": "spend", "orders": "count()", "order value": Ratio("spend", "count()")}
    reading = {"buyers": buyers, "sellers": sellers, "absent": "zero", "duplicates": "sum"}
    print(scorecard(orders, metrics, history=last_month, **reading))
