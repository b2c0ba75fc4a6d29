"""A Parquet log that stays in its engine, beside one group-by on the pair in that engine.

    python benchmarks/parquet.py duckdb|polars|spark [ROWS]

The default is a hundred million rows for DuckDB, which take about 2 GB in a temporary folder, and
ten million for the others. There is a buyer for every 100 rows and a seller for every 1,000. The
fit is that of logs.py. The two take turns, and each time is the median of three. Cell totals from
NumPy check the result.
"""

import os
import sys
import tempfile

import numpy as np
from logs import FORMULA, make_log, make_rosters
from measure import describe, process_peak_bytes, seconds

from twoway_reg import TwoSidedOLS

FILES = 50


def in_duckdb(folder):
    import duckdb

    connection = duckdb.connect(
        config={"memory_limit": "2.5GB", "temp_directory": f"{folder}/spill"}
    )
    log = connection.read_parquet(f"{folder}/*.parquet")
    return log, lambda: log.aggregate("buyer, seller, sum(y) AS y").aggregate("max(y)").fetchall()


def in_polars(folder):
    import polars as pl

    log = pl.scan_parquet(f"{folder}/*.parquet")
    peer = log.group_by("buyer", "seller").agg(pl.sum("y")).select(pl.max("y"))
    return log, lambda: peer.collect(engine="streaming")


def in_spark(folder):
    from pyspark.sql import SparkSession

    os.environ["SPARK_LOCAL_IP"] = "127.0.0.1"
    settings = {
        "spark.driver.host": "127.0.0.1",
        "spark.driver.memory": "3g",
        "spark.ui.enabled": "false",
        "spark.ui.showConsoleProgress": "false",
        "spark.sql.shuffle.partitions": 4 * os.cpu_count(),
        "spark.sql.warehouse.dir": f"{folder}/warehouse",
    }
    log = (
        SparkSession.builder.master("local[*]")
        .config(map=settings)
        .getOrCreate()
        .read.parquet(folder)
    )
    return log, lambda: log.groupBy("buyer", "seller").sum("y").agg({"sum(y)": "max"}).collect()


def write(folder, rows, rosters):
    """Write the log, and return each cell's mean."""
    wb, ws = rosters["buyers"]["wb"].to_numpy(), rosters["sellers"]["ws"].to_numpy()
    totals = np.zeros(4)
    for part in range(FILES):
        log = make_log(len(wb), len(ws), rows // FILES, part)
        log.to_parquet(f"{folder}/{part}.parquet")
        totals += np.bincount(2 * wb[log["buyer"]] + ws[log["seller"]], log["y"])
    return totals[::-1] / (len(wb) * len(ws) / 4)


def main(name, rows, folder):
    describe({"spark": "pyspark"}.get(name, name), "narwhals")
    rosters = make_rosters(rows // 100, rows // 1000)
    means = write(folder, rows, rosters)
    log, group_by = {"duckdb": in_duckdb, "polars": in_polars, "spark": in_spark}[name](folder)

    def analyse():
        model = TwoSidedOLS.from_formula(FORMULA, log, absent="zero", duplicates="sum", **rosters)
        adjusted = model.fit("refined").cell_means()["estimate"]
        np.testing.assert_allclose(adjusted, means, rtol=1e-2)  # The covariates are pure noise.

    ours, peer = seconds(analyse, group_by)
    print(f"{name}, {rows:,} rows: {ours:.1f} s, group-by {peer:.1f} s, ratio {ours / peer:.1f}")
    if name != "spark":  # Its work is done in another process.
        print(f"Peak of the whole process: {process_peak_bytes() / 1e9:.1f} GB")


if __name__ == "__main__":
    engine = sys.argv[1] if sys.argv[1:] else "duckdb"
    default = 10**8 if engine == "duckdb" else 10**7
    with tempfile.TemporaryDirectory() as temporary:
        main(engine, int(sys.argv[2]) if sys.argv[2:] else default, temporary)
