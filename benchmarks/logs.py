"""A marketplace's event log, in memory.

    python benchmarks/logs.py {sizes,strata,metrics}

The fit is Lin's regression with two covariates and the guarded variance, with all checks on.
`sizes` sets it beside one pandas group-by on the pair, `strata` sets a stratified fit beside the
plain one, and `metrics` sets a scorecard of ten metrics beside one of a single metric.
"""

import argparse
from functools import partial

import numpy as np
import pandas as pd
from measure import describe, extra_bytes, process_peak_bytes, seconds

from twoway_reg import TwoSidedOLS, scorecard

FORMULA = "y ~ C(wb)*C(ws)*(tenure + rating)"
SIZES = [(10**5, 10**4, 10**6), (10**6, 10**5, 10**6), (10**6, 10**5, 10**7)]
LOG = {"absent": "zero", "duplicates": "sum"}
STRATA, METRICS = 100, 10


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


def analyse(log, rosters, **design):
    model = TwoSidedOLS.from_formula(FORMULA, log, **LOG, **rosters, **design)
    return model.fit("guarded").effects()


def score(log, rosters, metrics):
    names = {name: name for name in list(log.columns[2:])[:metrics]}
    return scorecard(log, names, covariates=["tenure", "rating"], **LOG, **rosters).effects()


def group_by(log, rosters):
    return log.groupby(["buyer", "seller"])["y"].sum()


def sizes():
    inputs = [(make_log(*size), make_rosters(*size[:2])) for size in SIZES]
    analyse(*inputs[-1])
    print(f"Peak of the whole process, with the data: {process_peak_bytes() / 1e9:.2f} GB")
    calls = [partial(method, *data) for data in inputs for method in (analyse, group_by)]
    ours, peers = seconds(*calls, least=5).reshape(-1, 2).T
    for (buyers, sellers, events), own, peer in zip(SIZES, ours, peers, strict=True):
        print(
            f"{buyers:,} x {sellers:,}, {events:,} events: {own:.2f} s, group-by {peer:.2f} s, "
            f"ratio {own / peer:.2f}"
        )


def strata():
    log, rosters = make_log(*SIZES[-1]), make_rosters(*SIZES[-1][:2])
    rng = np.random.default_rng(2)
    for roster, name in zip(rosters.values(), ("region", "category"), strict=True):
        roster[name] = rng.integers(STRATA, size=len(roster))
    design = {"buyer_strata": "region", "seller_strata": "category"}
    calls = partial(analyse, log, rosters, **design), partial(analyse, log, rosters)
    compare(f"{STRATA} strata on each side, over the plain fit", *calls)


def metrics():
    log, rosters = make_log(*SIZES[-1]), make_rosters(*SIZES[-1][:2])
    rng = np.random.default_rng(3)
    for k in range(1, METRICS):
        log[f"y{k}"] = rng.exponential(20, len(log))
    calls = (partial(score, log, rosters, count) for count in (METRICS, 1))
    compare(f"A scorecard of {METRICS} metrics, over one", *calls)


def compare(title, call, peer):
    (own, other), memory = seconds(call, peer, least=5), [extra_bytes(c) for c in (call, peer)]
    print(f"{title}: {own:.2f} s over {other:.2f} s, ratio {own / other:.2f}")
    print(f"Allocated at the peak: {memory[0] / 1e9:.2f} GB, ratio {memory[0] / memory[1]:.2f}")
    print(f"Peak of the whole process, with the data: {process_peak_bytes() / 1e9:.2f} GB")


if __name__ == "__main__":
    benchmarks = {"sizes": sizes, "strata": strata, "metrics": metrics}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("benchmark", choices=benchmarks)
    chosen = benchmarks[parser.parse_args().benchmark]
    describe()
    chosen()
