"""Scorecards with every part of a read-out, for the tests of the page, the plots and the report."""

import numpy as np
import pandas as pd
from helpers import quiet

from twoway_reg import Ratio, scorecard

LOOKS = pd.date_range("2025-03-08", periods=4, freq="7D")
MARKUP = '<script>alert("x")</script><img src=//a.invalid/b> & $5 {x}'
LONG = "net_revenue_after_refunds_and_vouchers_from_returning_customers_in_all_storefronts_" * 2


def market(seed=0, buyers=600, sellers=80, rows=30_000, lift=0.2):
    """Four weeks of events, and the keywords that read them. Treated pairs spend more."""
    rng = np.random.default_rng(seed)
    region = rng.choice(["north", MARKUP], buyers)
    rosters = {
        "buyers": pd.DataFrame(
            {"buyer": range(buyers), "wb": np.arange(buyers) % 2, "region": region}
        ),
        "sellers": pd.DataFrame(
            {"seller": np.arange(sellers) + buyers, "ws": np.arange(sellers) % 2}
        ),
    }
    buyer = rng.integers(buyers, size=rows)
    seller = buyers + rng.integers(sellers, size=rows)
    treated = (buyer % 2) * (seller % 2)
    events = pd.DataFrame(
        {
            "buyer": buyer,
            "seller": seller,
            "ts": pd.Timestamp("2025-03-01")
            + pd.to_timedelta(rng.integers(28 * 24, size=rows), "h"),
            "spend": rng.gamma(4, 5, rows) * (1 + lift * treated),
            "margin": rng.normal(0.5 * treated - 0.1, 2),
            "new": treated * rng.integers(2, size=rows),
            "kind": rng.integers(40, size=rows),
        }
    )
    reading = {"absent": "zero", "duplicates": "sum", "time": "ts"}
    return events, rosters | reading | {"window": ("2025-03-01", "2025-03-29")}


METRICS = {
    "orders": "count()",
    "spend": "spend",
    "value": Ratio("spend", "count()"),
    "margin": "margin",
    "new": "new",
}


def card_of(metrics=METRICS, **keywords):
    events, reading = market()
    with quiet():
        return scorecard(events, metrics, **reading | keywords)


def full_card(count):
    """A card with so many metrics, which have long names and markup, and every keyword."""
    metrics = {MARKUP: "spend", LONG: "count()", **METRICS}
    metrics |= {f"orders of kind {k} in the app": f"count(where=kind == {k})" for k in range(count)}
    metrics = dict(list(metrics.items())[:count])
    fractions = {"buyer_fraction": 0.5 if count < 3 else 0.3, "seller_fraction": 0.5}
    return card_of(metrics, primary=MARKUP, looks=LOOKS, subgroups="region", **fractions)
