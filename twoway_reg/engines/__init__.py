"""Data that stay in DuckDB, Polars, Spark or Ibis."""
