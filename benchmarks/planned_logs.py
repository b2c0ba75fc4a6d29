"""Simulated power on event logs, at the effect that `power` reports for 80%.

    python benchmarks/planned_logs.py [WORD] [--draws 1000]

With a word, only the settings whose names have it are run. Every simulated experiment is a call of
`assign` and one of `scorecard`, under the guarded variance.

A ratio gets true effects: each order in the treated cell gains the planned amount. It is tested by
`effects`, and in the last column the total is tested by `lifts`. A sum's constant effect would fill
the whole grid, so it is added to the estimate, which comes to the same. A dagger marks a
plan that warned.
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
    """Yield a name, a log, the log before it, rosters, a design and the shares to treat."""
    strata = {"buyer_strata": "region", "seller_strata": "category"}
    for buyers, sellers, events, largest, name, design, shares in (
        (2_000, 200, 20_000, None, "", {}, (0.1, 0.5)),
        (2_000, 200, 20_000, 0.3, ", dominant", {}, (0.1, 0.5)),
        (2_000, 200, 20_000, 0.3, ", dominant, strata", strata, (0.3,)),
        (2_000, 200, 20_000, 0.3, ", dominant, clusters", {"buyer_clusters": "home"}, (0.3,)),
        (25_000, 2_000, 40_000, None, "", {}, (0.3,)),
        (25_000, 2_000, 40_000, 0.3, ", dominant", {}, (0.3,)),
    ):
        rosters = make_rosters(buyers, sellers)
        logs = [make_log(rosters, events, seed, largest).assign(orders=1) for seed in (1, 2)]
        yield f"{buyers:,} x {sellers:,}{name}", *logs, rosters, design, shares

    logs = [make_grid(4, 4, seed, 1000).assign(orders=1 + np.arange(16_000) % 3) for seed in (1, 2)]
    rosters = {
        f"{side}s": logs[0][[side, "block"]].drop_duplicates() for side in ("buyer", "seller")
    }
    columns = ["buyer", "seller", "y", "orders"]
    yield "1,000 blocks", logs[0][columns], logs[1][columns], rosters, {"blocks": "block"}, (0.5,)

    _, earlier, log, buyers, sellers = next(retail_logs())
    logs = [each.rename(columns={"spend": "y"}) for each in (log, earlier)]
    yield "retail", *logs, {"buyers": buyers, "sellers": sellers}, {}, (0.5,)


def assignments(log, rosters, design, draws):
    """Yield assigned rosters, and the two assignments of each of the log's rows."""
    buyer = pd.Index(rosters["buyers"]["buyer"]).get_indexer(log["buyer"])
    seller = pd.Index(rosters["sellers"]["seller"]).get_indexer(log["seller"])
    for seed in range(1, draws + 1):
        buyers, sellers = assign(*rosters.values(), seed=seed, **design)
        assigned = {"buyers": buyers, "sellers": sellers}
        yield assigned, buyers["wb"].to_numpy()[buyer], sellers["ws"].to_numpy()[seller]


def finds_in_sum(log, earlier, reading, plan, wb, ws):
    placebo = scorecard(log, ["y"], history=earlier, **reading).effects().loc["y"]
    return ((placebo.conf_low + plan.mde > 0) | (placebo.conf_high + plan.mde < 0)).tolist()


def finds_in_ratio(log, earlier, reading, plan, wb, ws):
    seen = log.copy()
    for effect, (p, q) in CELLS.items():
        seen[effect] = log["y"] + plan.mde[effect] * log["orders"] * (wb == p) * (ws == q)
    if earlier is not None:
        earlier = earlier.assign(**dict.fromkeys(CELLS, earlier["y"]))
    metrics = {effect: Ratio(effect, "orders") for effect in CELLS}
    card = scorecard(seen, metrics, history=earlier, **reading)
    is_found = card.effects().p_value < 0.05
    is_lift_found = card.lifts().p_value["total", "total"] < 0.05
    return [*(is_found[effect, effect] for effect in CELLS), is_lift_found]


def main(word, draws):
    print("Market, Metric, Treated, Placebos, Total, Buyer, Seller, Interaction, Total by lifts")
    for market, log, earlier, rosters, design, shares in markets():
        metrics = (("sum with earlier", earlier), ("ratio", None), ("ratio with earlier", earlier))
        for (metric, before), share in itertools.product(metrics, shares):
            name = f'"{market}", {metric}, {share:.0%}'
            if word not in name:
                continue
            outcome = Ratio("y", "orders") if "ratio" in metric else "y"
            finds = finds_in_ratio if "ratio" in metric else finds_in_sum
            split = {"buyer_fraction": share, "seller_fraction": share, **design}
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always", InferenceWarning)
                options = {"earlier": before, "cov_type": "guarded", **split, **rosters, **LOG}
                plan = power(log, outcome, **options)
            warnings.simplefilter("ignore", InferenceWarning)
            found = [
                finds(log, before, {**assigned, **design, **LOG}, plan, wb, ws)
                for assigned, wb, ws in assignments(log, rosters, split, draws)
            ]
            method = f"{plan.attrs['draws'] or 'model'}{' †' if caught else ''}"
            figures = ", ".join(f"{100 * rate:.1f}" for rate in np.mean(found, axis=0))
            print(f"{name}, {method}, {figures}", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("word", nargs="?", default="")
    parser.add_argument("--draws", type=int, default=1000)
    arguments = parser.parse_args()
    main(arguments.word, arguments.draws)
