"""Coverage of a ratio that a few sellers dominate, and how well the warning of that tracks it.

The ratio is order value. The column "warned" counts only the warning of a dominant unit, and a
silent miss has no warning of any kind. Run the study through coverage.py.
"""

import itertools
from functools import partial

import numpy as np
import pandas as pd
import study
from readouts import EFFECTS, LOG, as_log, make_market, retail_logs
from tqdm import tqdm

from twoway_reg import Ratio, assign, scorecard

#: Each market's giants, as shares of the orders; their prices over the others' mean; and the log
#: standard deviation of the others' prices.
GIANTS = {
    "one giant, equal prices": ([0.3], 1.0, 0.0),
    "one giant, a little cheaper": ([0.3], 0.85, 0.4),
    "one giant, twice as dear": ([0.3], 2.0, 0.2),
    "two giants, both dear": ([0.25, 0.25], 1.5, 0.2),
    "three giants, all cheap": ([0.15, 0.15, 0.15], 0.7, 0.3),
}
#: Each kind of effect on order value, where both sides are treated.
LIFTS = {"none": 0.0, "+10%": 0.1, "+20%": 0.2, "+20%, but not on the largest": 0.2}


def giant_market(shares, price_ratio, spread, shape=(300, 150)):
    """Two periods of a market whose first sellers are giants, and its rosters."""
    generator = np.random.default_rng(0)
    giants = len(shares)
    size = generator.lognormal(0, 0.5, shape[1])
    size[:giants] = np.array(shares) * size[giants:].sum() / (1 - sum(shares))
    rate = 0.15 * generator.lognormal(0, 0.7, (shape[0], 1)) * size / size.mean()
    rate = rate * generator.gamma(2, 0.5, shape)
    seller_price = generator.lognormal(0, spread, shape[1])
    seller_price[:giants] = price_ratio * seller_price.mean()
    price = generator.lognormal(2, 0.3, (shape[0], 1)) * seller_price
    periods = []
    for _ in range(2):
        orders = generator.poisson(rate)
        periods.append(as_log(orders=orders, spend=price * generator.gamma(2 * orders, 0.5)))
    return (
        *periods,
        pd.DataFrame({"buyer": range(shape[0])}),
        pd.DataFrame({"seller": range(shape[1])}),
    )


def markets():
    for kind, *market in retail_logs():
        if kind != "product":
            yield f"retail {kind}s", market
    for skew in (1.2, 1.6):
        yield f"orders, skew {skew}", make_market(skew)
    for name, giants in GIANTS.items():
        yield name, giant_market(*giants)


def lift_of_each_row(log, kind):
    lift = np.full(len(log), LIFTS[kind])
    if "largest" in kind:
        largest = log.groupby("seller")["orders"].sum().idxmax()
        lift[log["seller"] == largest] = 0.0
    return lift


def order_value(log, **keywords):
    return scorecard(log, {"value": Ratio("spend", "orders")}, **LOG, **keywords).effects()


def setting(market, share, kind, draws):
    past, log, buyers, sellers = market
    lift = lift_of_each_row(log, kind)
    truth = EFFECTS[:, 0] * (lift * log["spend"]).sum() / log["orders"].sum()
    buyer = np.searchsorted(buyers["buyer"], log["buyer"])
    seller = np.searchsorted(sellers["seller"], log["seller"])
    of_any = study.Record()
    of_dominance = study.Record()
    for seed in range(draws):
        rosters = assign(buyers, sellers, buyer_fraction=share, seller_fraction=share, seed=seed)
        both = rosters[0]["wb"].to_numpy()[buyer] * rosters[1]["ws"].to_numpy()[seller]
        seen = log.assign(spend=log["spend"] * (1 + lift * both))
        for adjust, history in (("ratio", None), ("ratio with history", past)):
            fit = partial(order_value, seen, buyers=rosters[0], sellers=rosters[1], history=history)
            table, warned = study.watched(fit)
            if table is not None:
                row = ((adjust, "guarded"), table.loc["value"], truth)
                of_any.add(*row, warned)
                of_dominance.add(*row, partial(warned, about="of the denominator"))
    return of_any.figures().assign(warned=of_dominance.figures()["warned"])


def dominated(draws):
    """The column "size" of the results holds the kind of effect."""
    tables = {}
    for name, market in markets():
        for share, kind in tqdm(list(itertools.product((0.1, 0.5), LIFTS)), name, disable=None):
            tables[name, kind, share] = setting(market, share, kind, draws)
    return tables
