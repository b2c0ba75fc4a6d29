"""Repeat an experiment on a known population: `simulate`."""
