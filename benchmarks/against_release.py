"""Time this checkout beside an earlier one, on the calls of the other benchmarks.

    python benchmarks/against_release.py CHECKOUT {grids,logs,others,duckdb,polars,spark}

CHECKOUT is a clone of the release. Each checkout runs in a process of its own, on the same data,
and the two take turns. A ratio above 1 means that this checkout is the slower.
"""

import argparse
import gc
import os
import subprocess
import sys
import tempfile
import time
import warnings
from functools import partial
from pathlib import Path

import logs
import numpy as np
import parquet
from measure import describe, process_peak_bytes

import twoway_reg

#: Each call gets at least so many turns in each checkout, and about so many seconds in all.
LEAST_TURNS = 5
BUDGET = 15.0
#: A turn repeats a quick call for so many seconds.
TURN = 0.1


def grid_calls(folder):
    import grids  # It imports the peers, which the other groups do without.

    for buyers, sellers in ((200, 150), (1000, 1000), (2000, 2000)):
        data = grids.make_grid(buyers, sellers)
        shuffled = data.sample(frac=1, random_state=0).reset_index(drop=True)
        for name, formula in grids.FORMULAS.items():
            for order, frame in (("sorted", data), ("shuffled", shuffled)):
                yield f"{buyers} x {sellers}, {name}, {order}", partial(grids.ours, formula, frame)


def log_calls(folder):
    for buyers, sellers, events in logs.SIZES:
        log = logs.make_log(buyers, sellers, events)
        rosters = logs.make_rosters(buyers, sellers)
        yield f"{buyers:,} x {sellers:,}, {events:,} events", partial(logs.analyse, log, rosters)

    rng = np.random.default_rng(2)
    for roster, name in zip(rosters.values(), ("region", "category"), strict=True):
        roster[name] = rng.integers(logs.STRATA, size=len(roster))
    strata = {"buyer_strata": "region", "seller_strata": "category"}
    yield "the same with strata", partial(logs.analyse, log, rosters, **strata)
    for k in range(1, logs.METRICS):
        log[f"y{k}"] = rng.exponential(20, len(log))
    yield "the same with ten metrics", partial(logs.score, log, rosters, logs.METRICS)


def other_calls(folder):
    y = np.random.default_rng(0).normal(size=(200, 150))
    results = twoway_reg.TwoSidedOLS.from_matrix(y, np.arange(200) % 2, np.arange(150) % 2).fit()
    for effect in ("total", "buyer_spillover"):
        test = partial(results.randomization_test, effect, 1999, seed=0)
        yield f"randomization test, {effect}", test

    log = logs.make_log(10**5, 10**4, 10**6)
    history = logs.make_log(10**5, 10**4, 10**6, seed=2)
    rosters = logs.make_rosters(10**5, 10**4)
    yield "a million events with a history", partial(logs.analyse, log, rosters, history=history)
    yield "power", partial(twoway_reg.power, log[:50_000], "y", **logs.LOG, **rosters)
    population = twoway_reg.gaussian_population(seed=0)
    yield "simulate", partial(twoway_reg.simulate, population, draws=50, seed=0)

    rosters["buyers"]["tier"] = np.arange(10**5) % 5
    metrics = ["y", "count()", "I(y > 20)"]
    card = twoway_reg.scorecard(log, metrics, subgroups="tier", **logs.LOG, **rosters)
    yield "a scorecard's effects by subgroup", partial(card.effects, by="tier")


def engine_calls(engine, folder):
    rows = 10**8 if engine == "duckdb" else 10**7
    rosters = logs.make_rosters(rows // 100, rows // 1000)
    if not any(Path(folder).glob("*.parquet")):  # The first process writes them for both.
        parquet.write(folder, rows, rosters)
    log, _ = getattr(parquet, f"in_{engine}")(folder)

    def analyse():
        model = twoway_reg.TwoSidedOLS.from_formula(logs.FORMULA, log, **logs.LOG, **rosters)
        return model.fit("refined").cell_means()

    yield f"{engine}, {rows:,} rows", analyse


GROUPS = {"grids": grid_calls, "logs": log_calls, "others": other_calls}
GROUPS |= {engine: partial(engine_calls, engine) for engine in ("duckdb", "polars", "spark")}


def serve(group, folder):
    """Answer "next" with the next call's name, and "time" with the seconds that it takes."""
    warnings.simplefilter("ignore")
    calls = GROUPS[group](folder)
    print(Path(twoway_reg.__file__).parents[1], flush=True)
    for command in sys.stdin:
        if command == "next\n":
            answer, call = next(calls, ("", None))
        elif command == "time\n":
            answer = one_turn(call)
        else:
            answer = process_peak_bytes()
        print(answer, flush=True)


def one_turn(call):
    gc.collect()
    times = []
    while sum(times) < TURN:
        start = time.perf_counter()
        call()
        times.append(time.perf_counter() - start)
    return np.median(times)


def start_worker(checkout, group, folder):
    command = [sys.executable, __file__, str(checkout), group, "--serve", folder]
    environment = os.environ | {"PYTHONPATH": str(checkout)}
    pipe = subprocess.PIPE
    worker = subprocess.Popen(command, stdin=pipe, stdout=pipe, text=True, env=environment)
    imported = worker.stdout.readline().strip()
    assert imported == str(checkout), f"The package came from {imported}, not {checkout}."
    return worker


def ask(worker, command):
    print(command, file=worker.stdin, flush=True)
    return worker.stdout.readline().strip()


def compare(release, group, folder):
    here = Path(__file__).resolve().parents[1]
    workers = [start_worker(checkout, group, folder) for checkout in (here, release.resolve())]
    while True:
        name, _ = [ask(worker, "next") for worker in workers]
        if not name:
            break
        turns = []
        started = time.perf_counter()
        while len(turns) < LEAST_TURNS or time.perf_counter() < started + BUDGET:
            turns.append([float(ask(worker, "time")) for worker in workers])
        now, then = np.median(turns, axis=0)
        print(f"{name}: {now:.4g} s over {then:.4g} s, ratio {now / then:.2f}", flush=True)
    now, then = [int(ask(worker, "peak")) / 1e9 for worker in workers]
    print(f"Peak of the whole process: {now:.2f} GB over {then:.2f} GB, ratio {now / then:.2f}")
    for worker in workers:
        worker.communicate()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("checkout", type=Path)
    parser.add_argument("group", choices=GROUPS)
    parser.add_argument("--serve", help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.serve:
        serve(arguments.group, arguments.serve)
    else:
        describe()
        with tempfile.TemporaryDirectory() as temporary:
            compare(arguments.checkout, arguments.group, temporary)
