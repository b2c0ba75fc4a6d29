"""Simulated power on event logs, at the effect that `power` reports for 80%.

    python benchmarks/planned_logs.py [WORD] [--draws 1000]

With a word, only the settings whose names have it are run. Every simulated experiment is a call of
`assign` and one of `scorecard`, under the guarded variance.

A ratio gets true effects: each order in the treated cell gains the planned amount. A sum's constant
effect would fill the whole grid, so it is added to the estimate, which comes to the same. The last
column is the total effect if the treatment multiplies the orders' amounts instead.
"""

import argparse
import itertools
import warnings

import numpy as np
import pandas as pd
from plans import make_grid, make_log, make_rosters
from readouts import retail_logs

from twoway_reg import InferenceWarning, Ratio, assign, power, scorecard

LOG = {"absent": "zero", "duplicates": "sum"}
#: The cell (wb, ws) in which each effect is put.
CELLS = {"total": (1, 1), "buyer_spillover": (1, 0), "seller_spillover": (0, 1)}
CELLS["interaction"] = (1, 1)


def markets():
    """Yield a name, a log with `y` and `orders`, the log before it, rosters and a design."""
    strata = {"buyer_strata": "region", "seller_strata": "category"}
    for buyers, sellers, events, share, name, design in (
        (2_000, 200, 20_000, None, "", {}),
        (2_000, 200, 20_000, 0.3, ", dominant", {}),
        (2_000, 200, 20_000, 0.3, ", dominant, strata", strata),
        (2_000, 200, 20_000, 0.3, ", dominant, clusters", {"buyer_clusters": "home"}),
        (30_000, 2_000, 60_000, None, "", {}),
        (30_000, 2_000, 60_000, 0.3, ", dominant", {}),
    ):
        rosters = make_rosters(buyers, sellers)
        logs = [make_log(rosters, events, seed, share).assign(orders=1) for seed in (1, 2)]
        yield f"{buyers:,} x {sellers:,}{name}", *logs, rosters, design

    logs = [make_grid(4, 4, seed, 2000).assign(orders=1 + np.arange(32_000) % 3) for seed in (1, 2)]
    rosters = {
        f"{side}s": logs[0][[side, "block"]].drop_duplicates() for side in ("buyer", "seller")
    }
    columns = ["buyer", "seller", "y", "orders"]
    yield "2,000 blocks", logs[0][columns], logs[1][columns], rosters, {"blocks": "block"}

    _, earlier, log, buyers, sellers = next(retail_logs())
    logs = [each.rename(columns={"spend": "y"}) for each in (log, earlier)]
    yield "retail", *logs, {"buyers": buyers, "sellers": sellers}, {}


def simulated_power(log, earlier, rosters, design, fractions, plan, is_ratio, draws):
    """Return the share of experiments that find each effect, and the multiplying total effect."""
    columns = ["y", "times", *CELLS] if is_ratio else ["y", "times"]
    metrics = {name: Ratio(name, "orders") if is_ratio else name for name in columns[1:]}
    metrics["y"] = Ratio("y", "orders") if is_ratio else "y"
    if earlier is not None:
        earlier = earlier.assign(**dict.fromkeys(columns[1:], earlier["y"]))
    rows = [
        pd.Index(rosters[f"{side}s"][side]).get_indexer(log[side]) for side in ("buyer", "seller")
    ]

    found = []
    for seed in range(1, draws + 1):
        buyers, sellers = assign(*rosters.values(), seed=seed, **fractions, **design)
        wb = buyers["wb"].to_numpy()[rows[0]]
        ws = sellers["ws"].to_numpy()[rows[1]]
        seen = log.assign(times=log["y"] * (1 + plan.relative_mde["total"] * wb * ws))
        if is_ratio:
            for effect, (p, q) in CELLS.items():
                seen[effect] = log["y"] + plan.mde[effect] * log["orders"] * (wb == p) * (ws == q)
        reading = {"buyers": buyers, "sellers": sellers, "history": earlier, **LOG, **design}
        table = scorecard(seen, metrics, **reading).effects()
        if is_ratio:
            rejected = [table.p_value[effect, effect] < 0.05 for effect in CELLS]
        else:
            placebo = table.loc["y"]
            rejected = (
                (placebo.conf_low + plan.mde > 0) | (placebo.conf_high + plan.mde < 0)
            ).tolist()
        found.append([*rejected, table.p_value["times", "total"] < 0.05])
    return np.mean(found, axis=0)


def main(word, draws):
    print("Market, Metric, Treated, Method, Total, Buyer, Seller, Interaction, Multiplying")
    for market, log, earlier, rosters, design in markets():
        metrics = (("sum with earlier", earlier), ("ratio", None), ("ratio with earlier", earlier))
        shares = (0.5,) if "blocks" in design else (0.1, 0.5)
        for (metric, before), share in itertools.product(metrics, shares):
            name = f'"{market}", {metric}, {share:.0%}'
            if word not in name:
                continue
            is_ratio = "ratio" in metric
            outcome = Ratio("y", "orders") if is_ratio else "y"
            fractions = {"buyer_fraction": share, "seller_fraction": share}
            options = {"cov_type": "guarded", **fractions, **rosters, **design, **LOG}
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always", InferenceWarning)
                plan = power(log, outcome, earlier=before, **options)
            method = plan.attrs["draws"] or "model"
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", InferenceWarning)
                found = simulated_power(
                    log, before, rosters, design, fractions, plan, is_ratio, draws
                )
            figures = ", ".join(f"{100 * rate:.1f}" for rate in found)
            print(f"{name}, {method}{' †' if caught else ''}, {figures}", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("word", nargs="?", default="")
    parser.add_argument("--draws", type=int, default=1000)
    arguments = parser.parse_args()
    main(arguments.word, arguments.draws)
