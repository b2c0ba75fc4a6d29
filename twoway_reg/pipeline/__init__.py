"""From a formula and data to fitted regressions."""
