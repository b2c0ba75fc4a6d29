"""Check the data, and reduce a grid, a log or an engine's table to the same sums."""
