"""A hundred million Parquet rows through DuckDB, with its memory limit at 3 GB.

    python benchmarks/parquet.py [ROWS]

It writes about 2 GB to a temporary folder, where DuckDB also spills. The peer is one DuckDB
group-by on the pair. The cell means of a plain SQL query check the result.
"""

import sys
import tempfile
import time

import duckdb
import numpy as np
from logs import FORMULA, make_log, make_rosters
from measure import describe, process_peak_bytes

from twoway_reg import TwoSidedOLS

BUYERS, SELLERS, FILES = 10**6, 10**5, 50


def main(rows, folder):
    describe("duckdb", "narwhals")
    for part in range(FILES):
        make_log(BUYERS, SELLERS, rows // FILES, part).to_parquet(f"{folder}/{part}.parquet")
    connection = duckdb.connect(config={"memory_limit": "3GB", "temp_directory": f"{folder}/spill"})
    log, rosters = connection.read_parquet(f"{folder}/*.parquet"), make_rosters(BUYERS, SELLERS)

    start = time.perf_counter()
    log.aggregate("buyer, seller, sum(y) AS y").aggregate("max(y)").fetchall()
    peer = time.perf_counter() - start
    model = TwoSidedOLS.from_formula(FORMULA, log, absent="zero", duplicates="sum", **rosters)
    results = model.fit("refined")
    ours = time.perf_counter() - start - peer
    print(
        f"{rows:,} rows: {ours:.0f} s, group-by {peer:.1f} s, ratio {ours / peer:.1f}; "
        f"peak of the whole process {process_peak_bytes() / 1e9:.1f} GB"
    )

    for name, table in (("log", log), *rosters.items()):
        connection.register(name, table)
    totals = connection.sql(
        "SELECT sum(y) AS y FROM log JOIN buyers USING (buyer) JOIN sellers USING (seller) "
        "GROUP BY wb, ws ORDER BY wb DESC, ws DESC"
    ).df()["y"]
    plain, adjusted = totals / (BUYERS * SELLERS / 4), results.cell_means()["estimate"]
    np.testing.assert_allclose(adjusted, plain, rtol=1e-3)  # The covariates are pure noise.


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as temporary:
        main(int(sys.argv[1]) if sys.argv[1:] else 10**8, temporary)
