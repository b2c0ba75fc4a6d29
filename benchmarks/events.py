"""What filters and windows cost, on ten million timestamped events.

    python benchmarks/events.py {pandas,duckdb,polars} [--dense]

A metric with a condition on text, a cap on each event and a window is set beside a plain column of
the same table. The events are in random order, so that no engine can skip a part of the file, and
the wider window leaves out almost nothing. Each peak of memory is measured in a process of its own,
less what that process held before the fit. With --dense there are few units and many events for
each pair, which makes the plain column cheapest.
"""

import argparse
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from logs import LOG, make_log, make_rosters
from measure import describe, grown_bytes, in_new_process, seconds

from twoway_reg import scorecard

#: The numbers of buyers and of sellers.
SPARSE = (10**6, 10**5)
DENSE = (2_000, 300)
EVENTS = 10**7
DAYS = 56
FILTERED = "sum_of(np.minimum(y, 50), where=event == 'purchase')"
#: Each case's metric and keywords. The first is the peer.
CASES = {
    "a plain column": ("y", {}),
    "filtered, half of the days": (
        FILTERED,
        {"time": "ts", "window": ("2025-03-01", "2025-03-29")},
    ),
    "filtered, all days but one": (
        FILTERED,
        {"time": "ts", "window": ("2025-02-02", "2025-03-29")},
    ),
}


def write_events(path, units, events=EVENTS):
    rng = np.random.default_rng(4)
    log = make_log(*units, events)
    log["ts"] = pd.Timestamp("2025-02-01") + pd.to_timedelta(
        rng.integers(DAYS * 86_400, size=events), "s"
    )
    log["event"] = rng.choice(["view", "cart", "purchase"], events)
    log.to_parquet(path)


def open_events(reader, path):
    if reader == "duckdb":
        import duckdb

        return duckdb.read_parquet(str(path))
    if reader == "polars":
        import polars

        return polars.scan_parquet(path)
    return pd.read_parquet(path)


def analyse(events, rosters, case):
    metric, keywords = CASES[case]
    return scorecard(events, [metric], **LOG, **rosters, **keywords).effects()


def peak_bytes(reader, path, units, case):
    events = open_events(reader, path)
    rosters = make_rosters(*units)
    return grown_bytes(partial(analyse, events, rosters, case))


def main(reader, units):
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "events.parquet"
        in_new_process(write_events, path, units)
        peaks = np.array([in_new_process(peak_bytes, reader, path, units, case) for case in CASES])
        events = open_events(reader, path)
        rosters = make_rosters(*units)
        calls = [partial(analyse, events, rosters, case) for case in CASES]
        times = seconds(*calls, least=5)
    for k, case in enumerate(CASES):
        print(
            f"{case}: {times[k]:.2f} s, ratio {times[k] / times[0]:.2f}; "
            f"grew by {peaks[k] / 1e9:.2f} GB, ratio {peaks[k] / peaks[0]:.2f}"
        )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("reader", choices=["pandas", "duckdb", "polars"])
    parser.add_argument("--dense", action="store_true")
    arguments = parser.parse_args()
    describe(*{arguments.reader} - {"pandas"})
    main(arguments.reader, DENSE if arguments.dense else SPARSE)
