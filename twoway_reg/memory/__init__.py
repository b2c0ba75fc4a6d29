"""The reader of tables in memory. `reader` lists its steps."""
