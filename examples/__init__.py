"""Scripts to run from a clone. The manual imports their simulated data."""
