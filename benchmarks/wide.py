"""How a scorecard's time and memory on an engine grow with its metrics, and with a term's depth.

    python benchmarks/wide.py metrics ENGINE [--cases plain ...] [--sizes 20 150 500 1000]
    python benchmarks/wide.py depth ENGINE [--cases log1p ...] [--sizes 1 5 20 40]

ENGINE is duckdb, polars, ibis (on DuckDB) or spark. The log is a small Parquet file, so what is
measured is the cost of making and planning the queries. Each size runs once in a new process, after
a small scorecard has warmed that up, and ends with lifts() and summary(). The processor's time
depends less than the clock's on what else the machine is doing. Memory is how much the process
grows. For Spark, both leave out Java's. A ratio is the cost for each metric, or for each level of
the term, over that at the first size: 1 is linear growth. The same scorecard in memory checks the
lifts of two metrics.
"""

import argparse
import tempfile
import time
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from logs import LOG, make_log, make_rosters
from measure import describe, grown_bytes, in_new_process
from parquet import spark_session

from twoway_reg import DesignError, InferenceWarning, Ratio, scorecard
from twoway_reg.limits import MAX_METRICS_ON_ENGINE, MAX_NESTING_ON_ENGINE

ROSTERS = make_rosters(200, 50)
SIZES = {"metrics": [20, 150, 500, 1000], "depth": [1, 5, 20, 40]}
#: Each case of many metrics, with its keywords. A history is added when the files are opened.
WIDE = {
    "plain": LOG | ROSTERS,
    "one-table": LOG | ROSTERS,
    "terms": LOG | ROSTERS,
    "ratios": LOG | ROSTERS,
    "history": LOG | ROSTERS,
    "covariates": LOG | ROSTERS | {"covariates": ["tenure", "rating"]},
    "pair-covariate": LOG | ROSTERS | {"covariates": ["y"], "pair_covariates": ["y"]},
    "drop": LOG | ROSTERS | {"missing": "drop"},
    "no-rosters": LOG | {"absent": "exclude"},
}
#: Each case of one deep metric: a level of the term, and what is put around all of the levels.
DEEP = {
    "log1p": ("np.log1p({})", "{}"),
    "clip": ("np.clip(1.01*{}, 0, 90)", "{}"),
    "division": ("(m0 / (1 + {}))", "I({})"),
    "sum_of": ("np.log1p({})", "sum_of({}, where=y > 5)"),
}


def make_events(case, size, seed):
    """A log with the amounts m0, m1 and so on. Under "drop", each of them has a gap.

    There is one for each metric, but under "one-table" every size gets the same, widest log.
    """
    rows = 2_000 if case in DEEP else 5_000
    columns = 1 if case in DEEP else size
    if case == "one-table":
        columns = MAX_METRICS_ON_ENGINE
    rng = np.random.default_rng(seed)
    amounts = rng.exponential(20, (rows, columns))
    if case == "drop":
        amounts[rng.integers(50, size=columns), np.arange(columns)] = np.nan
    log = make_log(len(ROSTERS["buyers"]), len(ROSTERS["sellers"]), rows, seed)
    log = log.join(pd.DataFrame(amounts).add_prefix("m"))
    if case == "no-rosters":
        log = log.merge(ROSTERS["buyers"]).merge(ROSTERS["sellers"])
    return log


def make_metric(case, k):
    if case == "ratios":
        return Ratio(f"m{k}", "count()")
    if case == "terms":
        return f"sum_of(m{k}, where=y > 5)" if k % 2 else f"count(where=m{k} > 5)"
    return f"m{k}"


def make_metrics(case, size):
    if case in WIDE:
        return {f"metric {k}": make_metric(case, k) for k in range(size)}
    level, around = DEEP[case]
    term = "m0"
    for _ in range(size):
        term = level.format(term)
    return {"deep": around.format(term)}


def parquet_reader(engine, folder):
    """A function that opens a Parquet file in the engine."""
    if engine == "spark":
        return spark_session(folder).read.parquet
    if engine == "polars":
        import polars

        return polars.scan_parquet
    if engine == "ibis":
        import ibis

        return ibis.duckdb.connect().read_parquet
    import duckdb

    return duckdb.connect().read_parquet


def prepare(read, folder, case, size):
    """Write a case's files, and return a function from some metrics to their scorecard."""
    tables = []
    for seed in (1, 2) if case == "history" else (1,):
        path = Path(folder) / f"{size}-{seed}.parquet"
        if not path.exists():
            make_events(case, size, seed).to_parquet(path)
        tables.append(read(str(path)))
    history = tables[1] if case == "history" else None
    return partial(scorecard, tables[0], history=history, **WIDE.get(case, LOG | ROSTERS))


def measure(engine, case, size):
    """Return a scorecard's seconds, processor's seconds and megabytes, in a new process."""
    warnings.simplefilter("ignore", InferenceWarning)
    with tempfile.TemporaryDirectory() as folder:
        read = parquet_reader(engine, folder)
        for _ in range(2):
            str(prepare(read, folder, case, 2)(make_metrics(case, 2)).summary())
        score = prepare(read, folder, case, size)
        metrics = make_metrics(case, size)
        lifts = []

        def analyse():
            card = score(metrics)
            str(card.summary())
            lifts.append(card.lifts())

        start = time.perf_counter()
        processor_start = time.process_time()
        grown = grown_bytes(analyse)
        processor = time.process_time() - processor_start
        elapsed = time.perf_counter() - start

        # Under "drop", every metric decides which pairs count.
        names = list(metrics) if case == "drop" else [min(metrics), max(metrics)]
        in_memory = prepare(pd.read_parquet, folder, case, size)
        expected = in_memory({name: metrics[name] for name in names}).lifts()["estimate"]
        np.testing.assert_allclose(lifts[0]["estimate"][expected.index], expected, rtol=1e-6)
    return np.array([elapsed, processor, max(grown / 1e6, 1)])  # Less memory is within the noise.


def time_refusal(engine, case, size):
    """Return the seconds that it takes to refuse a size that is past the limit."""
    with tempfile.TemporaryDirectory() as folder:
        score = prepare(parquet_reader(engine, folder), folder, case, size)
        metrics = make_metrics(case, size)
        start = time.perf_counter()
        try:
            score(metrics)
        except DesignError as error:
            assert "limit" in str(error), error
            return time.perf_counter() - start
    raise AssertionError(f"{size} was not refused")


def main(kind, engine, cases, sizes):
    headings = "".join(f"{name:>11}{'ratio':>7}" for name in ("seconds", "processor", "MB"))
    print(f"{'case':<16}{kind:>8}{headings}")
    for case in cases:
        per_size = []
        for size in sizes:
            costs = in_new_process(measure, engine, case, size)
            per_size.append(costs / size)
            figures = zip(costs, per_size[-1] / per_size[0], strict=True)
            cells = "".join(f"{cost:>11.2f}{ratio:>7.2f}" for cost, ratio in figures)
            print(f"{case:<16}{size:>8}{cells}", flush=True)
    if kind == "metrics":
        too_large = ("plain", MAX_METRICS_ON_ENGINE + 1)
    else:
        too_large = ("log1p", MAX_NESTING_ON_ENGINE + 2)
    elapsed = in_new_process(time_refusal, engine, *too_large)
    print(f"{too_large[0]} at {too_large[1]} is refused in {elapsed:.2f} s")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("kind", choices=list(SIZES))
    parser.add_argument("engine", choices=["duckdb", "polars", "ibis", "spark"])
    parser.add_argument("--cases", nargs="+", choices=[*WIDE, *DEEP])
    parser.add_argument("--sizes", nargs="+", type=int)
    arguments = parser.parse_args()
    describe({"spark": "pyspark", "ibis": "ibis-framework"}.get(arguments.engine, arguments.engine))
    all_cases = WIDE if arguments.kind == "metrics" else DEEP
    sizes = arguments.sizes or SIZES[arguments.kind]
    main(arguments.kind, arguments.engine, arguments.cases or all_cases, sizes)
