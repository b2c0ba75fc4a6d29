"""The simulated experiments behind the records. Changing a number here invalidates every record.

They are drawn by NumPy's `RandomState`, whose streams never change, and not by the package. The
tables are cached, so copy one before you change it.
"""

from functools import cache

import numpy as np
import pandas as pd

BUYERS = 24
SELLERS = 20


def roster(side, count, treatment, seed):
    """One side's units, with a two-arm and a three-arm assignment and every kind of group.

    Clusters have two or four units and lie within strata. There are two blocks, `city`. Arms are
    unequal, and each has at least two clusters in each stratum and two units in each block.
    """
    random = np.random.RandomState(seed)
    unit = np.arange(count)
    cluster = np.minimum(unit // 2, 10)
    return pd.DataFrame(
        {
            side: unit,
            treatment: np.isin(cluster, [0, 3, 5, 6]).astype(int),
            f"{treatment}3": unit % 3,
            f"{side}_stratum": np.where(cluster % 2 == 0, "even", "odd"),
            f"{side}_cluster": cluster,
            f"{side}_size": random.normal(size=count).round(3),
            "city": np.where(unit < 8, "north", "south"),
        }
    )


@cache
def buyers():
    """The buyers' roster. Every buyer of the `tier` "trial" is treated, so it has no answer."""
    table = roster("buyer", BUYERS, "wb", seed=1)
    table["tier"] = np.where(table["buyer"] % 2 == 0, "new", "loyal")
    table.loc[[0, 1], "tier"] = "trial"
    return table


@cache
def sellers():
    return roster("seller", SELLERS, "ws", seed=2)


@cache
def grid():
    """A row for every pair, with a smooth outcome `y` and a sparse, skewed one, `spend`."""
    random = np.random.RandomState(3)
    pairs = buyers().merge(sellers(), how="cross", suffixes=("", "_of_seller"))
    count = len(pairs)
    pairs["x"] = random.normal(size=count).round(3)
    pairs["colour"] = random.choice(["red", "green", "blue"], count)
    buyer_level = random.normal(size=BUYERS)[pairs["buyer"]] + 0.5 * pairs["buyer_size"]
    seller_level = random.normal(size=SELLERS)[pairs["seller"]] + 0.5 * pairs["seller_size"]
    effect = 0.4 * pairs["wb"] + 0.2 * pairs["ws"] + pairs["wb"] * pairs["ws"] * (1 + pairs["x"])
    noise = random.normal(size=count)
    pairs["y"] = (10 + buyer_level + seller_level + effect + pairs["x"] + noise).round(3)
    bought = random.uniform(size=count) < 0.4
    pairs["spend"] = (bought * np.exp(pairs["y"] / 3 + random.normal(size=count) / 2)).round(2)
    return pairs


@cache
def blocked_grid():
    """The pairs whose buyer and seller are in the same city."""
    return grid().query("city == city_of_seller").reset_index(drop=True)


@cache
def log(seed=4):
    """Purchases. Some pairs have several and many have none.

    `refund` is always 0, and `voucher` is 0 for all but one buyer of each arm.
    """
    random = np.random.RandomState(seed)
    count = 400
    buyer = random.randint(BUYERS, size=count)
    seller = random.randint(SELLERS, size=count)
    spend = np.exp(2 + buyer / BUYERS + seller / SELLERS + random.normal(size=count) / 2)
    events = pd.DataFrame({"buyer": buyer, "seller": seller, "spend": spend.round(2)})
    return events.assign(refund=0.0, voucher=np.isin(buyer, [0, 2]).astype(float))


def history():
    """The purchases of the period before `log`."""
    return log(seed=5)


def log_keywords():
    """The keywords with which `log` is read."""
    return {"buyers": buyers(), "sellers": sellers(), "absent": "zero", "duplicates": "sum"}


def strip_plot():
    """Six replicates, each with one row and one column in each arm."""
    replicate, row, column = np.indices((6, 2, 2)).reshape(3, -1)
    noise = np.random.RandomState(6).normal(size=len(row))
    y = (5 + replicate / 3 + 2 * row * column + noise).round(3)
    return pd.DataFrame(
        {"replicate": replicate, "buyer": row, "seller": column, "wb": row, "ws": column, "y": y}
    )


def matrix(column):
    """A column of `grid`, with a row for each buyer and a column for each seller."""
    return grid()[column].to_numpy().reshape(BUYERS, SELLERS)
