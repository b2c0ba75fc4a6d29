"""The row labels of the tables that `power` and `simulate` return."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd


def product_index(levels: Sequence[Sequence[Any]], names: Sequence[str]) -> pd.MultiIndex:
    """Return every combination of the levels, with each level in the order given.

    ``MultiIndex.from_product`` would sort the levels and leave the codes unsorted, and pandas
    warns when a user looks up rows in such an index.
    """
    lengths = [len(level) for level in levels]
    codes = np.indices(lengths).reshape(len(levels), -1)
    return pd.MultiIndex(levels, list(codes), names=names)
