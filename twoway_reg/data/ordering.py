"""Choose the ids and labels that an error shows, whatever the order of the rows.

An engine returns its rows in an arbitrary order, and a table in memory has the user's. So that
both give the same message, an error shows the smallest ids or labels first. These functions sort,
so call them only once an error is certain.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd

from ..design.sides import sorting
from ..errors import examples
from ..linalg import Array


def label_order(labels: pd.Index) -> Array:
    """Return the permutation that sorts labels, with no tie left to their present order."""
    if not labels.inferred_type.startswith("mixed"):
        return sorting(labels)
    # Labels of mixed types are sorted as text, in which 1 and "1" would tie.
    by_repr = np.argsort([repr(label) for label in labels.tolist()])
    return by_repr[sorting(labels.take(by_repr))]


def smallest_first(labels: pd.Index) -> pd.Index:
    """Return the labels in sorted order."""
    return labels.take(label_order(labels))


def smallest_examples(labels: pd.Index, most: int = 3) -> str:
    """List the few smallest labels, for a message."""
    return examples(smallest_first(labels), most)


def smallest_row(columns: Sequence[tuple[Array, pd.Index]], rows: Array) -> int:
    """Return the one of `rows` with the smallest label in the first column.

    Each column is given as its codes and its labels. Later columns break ties, and a missing
    value, whose code is -1, comes last.
    """
    for codes, labels in columns:
        used = np.unique(codes[rows])
        used = used[used >= 0]
        if len(used):
            smallest = used[label_order(labels.take(used))[0]]
            rows = rows[codes[rows] == smallest]
    return int(rows[0])
