"""A marketplace's event log, beside one pandas group-by on the pair.

    python benchmarks/logs.py

The fit is Lin's regression with two covariates and the refined variance, with all checks on. The
smaller logs have a tenth of the events: one with a tenth of the units, and one with all of them.
"""

from functools import partial

import numpy as np
import pandas as pd
from measure import describe, process_peak_bytes, seconds

from twoway_reg import TwoSidedOLS

FORMULA = "y ~ C(wb)*C(ws)*(tenure + rating)"
SIZES = [(10**5, 10**4, 10**6), (10**6, 10**5, 10**6), (10**6, 10**5, 10**7)]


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


def group_by(log, rosters):
    return log.groupby(["buyer", "seller"])["y"].sum()


def main():
    describe()
    inputs = [(make_log(*size), make_rosters(*size[:2])) for size in SIZES]
    analyse(*inputs[-1])
    print(f"Peak of the whole process, with the data: {process_peak_bytes() / 1e9:.2f} GB")
    calls = [partial(method, *data) for data in inputs for method in (analyse, group_by)]
    ours, peers = seconds(*calls, least=9).reshape(-1, 2).T
    for (buyers, sellers, events), own, peer in zip(SIZES, ours, peers, strict=True):
        print(
            f"{buyers:,} x {sellers:,}, {events:,} events: {own:.2f} s, group-by {peer:.2f} s, "
            f"ratio {own / peer:.2f}"
        )
    for k, what in enumerate(("rows and units", "rows alone")):
        print(
            f"Ten times the {what}: {ours[-1] / ours[k]:.1f} times as long, "
            f"group-by {peers[-1] / peers[k]:.1f} times"
        )


if __name__ == "__main__":
    main()
