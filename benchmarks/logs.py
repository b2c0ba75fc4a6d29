"""A marketplace's event log, beside one pandas group-by on the pair.

    python benchmarks/logs.py

The fit is Lin's regression with two covariates and the refined variance, with all checks on. The
first size is a tenth of the second in events, buyers and sellers.
"""

import numpy as np
import pandas as pd
from measure import describe, process_peak_bytes, seconds

from twoway_reg import TwoSidedOLS

FORMULA = "y ~ C(wb)*C(ws)*(tenure + rating)"


def make_rosters(buyers, sellers):
    rng = np.random.default_rng(0)
    return {
        f"{side}s": pd.DataFrame(
            {side: np.arange(units), arm: rng.permutation(units) % 2, name: rng.normal(size=units)}
        )
        for side, arm, name, units in (
            ("buyer", "wb", "tenure", buyers),
            ("seller", "ws", "rating", sellers),
        )
    }


def make_log(buyers, sellers, events, seed=1):
    """Events in random order. Some units are busier than others, and a tenth repeat a pair."""
    rng = np.random.default_rng(seed)
    buyer, seller = ((units * rng.random(events) ** 2).astype(int) for units in (buyers, sellers))
    again, earlier = rng.integers(events, size=(2, events // 10))
    buyer[again], seller[again] = buyer[earlier], seller[earlier]
    return pd.DataFrame({"buyer": buyer, "seller": seller, "y": rng.exponential(20, events)})


def analyse(log, rosters):
    model = TwoSidedOLS.from_formula(FORMULA, log, absent="zero", duplicates="sum", **rosters)
    return model.fit("refined").effects()


def compare(buyers, sellers, events):
    log, rosters = make_log(buyers, sellers, events), make_rosters(buyers, sellers)
    analyse(log, rosters)
    peak = process_peak_bytes()
    ours, peer = seconds(
        lambda: analyse(log, rosters), lambda: log.groupby(["buyer", "seller"])["y"].sum(), least=5
    )
    print(
        f"{buyers:,} x {sellers:,}, {events:,} events: {ours:.2f} s, group-by {peer:.2f} s, "
        f"ratio {ours / peer:.2f}; peak of the whole process {peak / 1e9:.2f} GB"
    )
    return ours


if __name__ == "__main__":
    describe()
    small, large = compare(10**5, 10**4, 10**6), compare(10**6, 10**5, 10**7)
    print(f"Ten times the rows and units take {large / small:.1f} times as long.")
