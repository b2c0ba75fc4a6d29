"""From one timestamped log to a page that a team can decide from. It needs the extra `plot`.

    python -m examples.readout readout.html

The market is that of `marketplace.py`, with the month before and the experiment in one table.
"""

import sys

import numpy as np
import pandas as pd

from examples.marketplace import marketplace
from twoway_reg import Ratio, scorecard


def timestamped_marketplace(seed=1):
    """The orders of February and of the experiment in March, and the two rosters."""
    orders, last_month, buyers, sellers = marketplace(seed)
    rng = np.random.default_rng([seed, 1])

    def dated(month, first_day):
        seconds = rng.integers(28 * 86_400, size=len(month))
        return month.assign(ts=pd.Timestamp(first_day) + pd.to_timedelta(seconds, "s"))

    events = pd.concat([dated(last_month, "2025-02-01"), dated(orders, "2025-03-01")])
    return events.sort_values("ts", ignore_index=True), buyers, sellers


if __name__ == "__main__":
    events, buyers, sellers = timestamped_marketplace()
    card = scorecard(
        events,
        {"spend": "spend", "orders": "count()", "order value": Ratio("spend", "count()")},
        buyers=buyers,
        sellers=sellers,
        absent="zero",
        duplicates="sum",
        time="ts",
        window=("2025-03-01", "2025-03-29"),
        history_window=("2025-02-01", "2025-03-01"),
        subgroups="region",
        primary="spend",
        buyer_fraction=0.5,
        seller_fraction=0.5,
        looks=pd.date_range("2025-03-02", "2025-03-29"),
    )
    print(card)
    card.report(*sys.argv[1:2], title="Free delivery")
