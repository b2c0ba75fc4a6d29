import pandas as pd
import pytest
from helpers import DATA


@pytest.fixture
def grid():
    """A simulated 30 x 24 experiment. `x` varies by pair and `age` by buyer."""
    return pd.read_csv(DATA / "grid.csv")
