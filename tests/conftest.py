"""Fixtures and settings for every test."""

import os

import pandas as pd
import pytest
from helpers import DATA

from twoway_reg.planning.sizing import placebo, refits

# pytest-xdist's workers inherit this. Each has a core, where spare BLAS threads would only spin.
# OMP_NUM_THREADS is left alone, since it would also turn off the package's own threads.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")


@pytest.fixture
def grid():
    """A simulated 30 x 24 experiment. `x` varies by pair and `age` by buyer."""
    return pd.read_csv(DATA / "grid.csv")


@pytest.fixture
def few_placebos(monkeypatch):
    """Make `power` draw few assignments, for tests that do not look at its accuracy."""
    monkeypatch.setattr(placebo, "DRAWS", 100)
    monkeypatch.setattr(refits, "DRAWS", 20)
