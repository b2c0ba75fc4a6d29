"""What 28 daily looks cost, beside a scorecard that is looked at once.

    python benchmarks/looks.py {pandas,duckdb,polars} [--size {small,medium,large}]

The log is that of `events.py`, with four weeks of history and four of experiment. The peer has no
`looks`, and calls `lifts`. The other has 28, and calls `over_time`. Each peak of memory is measured
in a process of its own, less what that process held before the fit.
"""

import argparse
import tempfile
import warnings
from functools import partial
from pathlib import Path

import pandas as pd
from events import open_events, write_events
from logs import LOG, make_rosters
from measure import describe, grown_bytes, in_new_process, seconds

from twoway_reg import InferenceWarning, Ratio, scorecard

#: The numbers of buyers and of sellers, and of events in the eight weeks.
SIZES = {
    "small": ((20_000, 1_000), 400_000),
    "medium": ((100_000, 10_000), 2 * 10**6),
    "large": ((10**6, 10**5), 10**7),
}
DAYS = pd.date_range("2025-03-02", "2025-03-29")
TIMED = {"time": "ts", "window": ("2025-03-01", "2025-03-29")}
HISTORY = {"history_window": ("2025-02-01", "2025-03-01")}
REVENUE = "sum_of(y, where=event == 'purchase')"
ORDERS = "count(where=event == 'purchase')"
CASES = {
    "one metric": (["y"], {}),
    "one metric with history": (["y"], HISTORY),
    "three metrics with history": ([REVENUE, ORDERS, Ratio(REVENUE, ORDERS)], HISTORY),
}


def analyse(events, rosters, case, looks):
    warnings.simplefilter("ignore", InferenceWarning)
    metrics, keywords = CASES[case]
    card = scorecard(events, metrics, looks=looks, **LOG, **TIMED, **rosters, **keywords)
    return card.lifts() if looks is None else card.over_time()


def peak_bytes(reader, path, units, case, looks):
    events = open_events(reader, path)
    return grown_bytes(partial(analyse, events, make_rosters(*units), case, looks))


def main(reader, units, rows):
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "events.parquet"
        in_new_process(write_events, path, units, rows)
        events = open_events(reader, path)
        rosters = make_rosters(*units)
        for case in CASES:
            peak = partial(in_new_process, peak_bytes, reader, path, units, case)
            once_bytes, daily_bytes = peak(None), peak(DAYS)
            calls = [partial(analyse, events, rosters, case, looks) for looks in (None, DAYS)]
            once, daily = seconds(*calls)
            print(
                f"{case}: {once:.2f} s once and {daily:.2f} s daily, ratio {daily / once:.1f}; "
                f"{once_bytes / 1e6:.0f} and {daily_bytes / 1e6:.0f} MB, "
                f"ratio {daily_bytes / once_bytes:.2f}"
            )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("reader", choices=["pandas", "duckdb", "polars"])
    parser.add_argument("--size", choices=SIZES, default="medium")
    arguments = parser.parse_args()
    describe(*{arguments.reader} - {"pandas"})
    main(arguments.reader, *SIZES[arguments.size])
