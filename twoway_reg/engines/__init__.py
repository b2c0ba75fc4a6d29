"""The reader of data that stay in DuckDB, Polars, Spark or Ibis. `reader` lists its steps.

All of this folder needs PyArrow, which is an extra, so it is imported only when such data arrive.
"""
