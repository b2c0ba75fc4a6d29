"""A Parquet log that stays in its engine, beside one group-by on the pair in that engine.

    python benchmarks/parquet.py duckdb|polars|spark [ROWS]

The default is a hundred million rows for DuckDB, which take about 2 GB in a temporary folder, and
ten million for the others. There is a buyer for every 100 rows and a seller for every 1,000. The
fit is that of logs.py. The calls take turns, and each time is the median of three. Cell totals from
NumPy check the result.

DuckDB also runs a floor: hand-written SQL for only the steps that this fit cannot do without, with
no check of the data and no regression.
"""

import os
import sys
import tempfile
from functools import cache

import numpy as np
from logs import FORMULA, make_log, make_rosters
from measure import describe, process_peak_bytes, seconds

from twoway_reg import TwoSidedOLS

FILES = 50
#: Each pair's total, joined to its units' arms and covariates, and then what the variance needs of
#: each unit against each arm of the other side.
FLOOR = """
    WITH pairs AS MATERIALIZED (
        FROM (SELECT buyer, seller, sum(y) AS y FROM log GROUP BY buyer, seller)
        JOIN sellers USING (seller) JOIN buyers USING (buyer)
    )
    SELECT 0 AS side, 2*buyer + ws AS key, sum(y) AS total, sum(y*rating), sum(y*y), sum(y*y*rating)
    FROM pairs GROUP BY key
    UNION ALL
    SELECT 1 AS side, 2*seller + wb AS key, sum(y), sum(y*tenure), sum(y*y), NULL
    FROM pairs GROUP BY key
"""


@cache
def duckdb_connection(folder):
    import duckdb

    return duckdb.connect(config={"memory_limit": "2.5GB", "temp_directory": f"{folder}/spill"})


def in_duckdb(folder):
    log = duckdb_connection(folder).read_parquet(f"{folder}/*.parquet")
    return log, lambda: log.aggregate("buyer, seller, sum(y) AS y").aggregate("max(y)").fetchall()


def floor_in_duckdb(folder, rosters, means):
    """Return a call that runs the hand-written SQL, and checks its totals."""
    import pyarrow as pa

    connection = duckdb_connection(folder)
    connection.read_parquet(f"{folder}/*.parquet").create_view("log")
    for name, roster in rosters.items():
        connection.register(name, pa.Table.from_pandas(roster))
    wb = rosters["buyers"]["wb"].to_numpy()
    pairs_in_cell = len(wb) * len(rosters["sellers"]) / 4

    def floor():
        sums = connection.execute(FLOOR).fetchnumpy()
        by_buyer = sums["side"] == 0
        buyer, ws = np.divmod(sums["key"][by_buyer], 2)
        totals = np.bincount(2 * wb[buyer] + ws, sums["total"][by_buyer])
        np.testing.assert_allclose(totals[::-1] / pairs_in_cell, means)

    return floor


def in_polars(folder):
    import polars as pl

    log = pl.scan_parquet(f"{folder}/*.parquet")
    peer = log.group_by("buyer", "seller").agg(pl.sum("y")).select(pl.max("y"))
    return log, lambda: peer.collect(engine="streaming")


def spark_session(folder):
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
    return SparkSession.builder.master("local[*]").config(map=settings).getOrCreate()


def in_spark(folder):
    log = spark_session(folder).read.parquet(folder)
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

    calls = [analyse, group_by]
    if name == "duckdb":
        calls.append(floor_in_duckdb(folder, rosters, means))
    ours, peer, *floors = seconds(*calls)
    print(f"{name}, {rows:,} rows: {ours:.1f} s, group-by {peer:.1f} s, ratio {ours / peer:.1f}")
    for floor in floors:
        print(f"Floor: {floor:.1f} s, ratio {floor / peer:.1f}; ours over it {ours / floor:.2f}")
    if name != "spark":  # Its work is done in another process.
        print(f"Peak of the whole process: {process_peak_bytes() / 1e9:.1f} GB")


if __name__ == "__main__":
    engine = sys.argv[1] if sys.argv[1:] else "duckdb"
    default = 10**8 if engine == "duckdb" else 10**7
    with tempfile.TemporaryDirectory() as temporary:
        main(engine, int(sys.argv[2]) if sys.argv[2:] else default, temporary)
