"""List the pairs that ``missing="drop"`` leaves out of a wide scorecard.

Every batch must leave out the pairs that any outcome lacks. If each looked for them in all of the
others' columns, the work would grow with the square of the metrics. So they are found once, and
joined to each batch's pairs. Only their units' numbers come back from the engine.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pyarrow as pa

from ..linalg import Array
from .backend import any_of, flag
from .query import UNIT_NUMBERS, Query, matched, unit_numbers

#: If this many pairs are incomplete, they are not listed, and each batch finds them for itself.
MOST_PAIRS = 1_000_000


def list_incomplete_pairs(
    searches: Iterable[tuple[Query, Mapping[str, Any]]], names: Sequence[str]
) -> pa.Table | None:
    """Return a `Query.by_pair` of the pairs that any search finds, or None if they are too many.

    A search is a query, and a condition on its pairs for each of the `names`. The table has a
    column of each name, which is 1 where any search's condition of that name holds.
    """
    # No pair has this row, but some engines take no table that is empty.
    found = np.array([[-1, -1] + [0] * len(names)])
    for query, conditions in searches:
        found = _merged(np.concatenate([found, _search(query, conditions, names)]))
        if len(found) > MOST_PAIRS:
            return None
    columns = found.astype(np.int32).T
    return pa.table(dict(zip([*UNIT_NUMBERS, *names], columns, strict=True)))


def _search(query: Query, conditions: Mapping[str, Any], names: Sequence[str]) -> Array:
    """Scan once. Each row of the answer is a pair: its units' numbers, and a flag for each name."""
    flags = {name: flag(conditions[name]) for name in names}
    # A unit that is left out has another's number.
    is_matched = matched(blocks=query.design.buyers.blocks is not None)
    with query.engine.scan():
        frame = query.frame([], {}, unit_numbers(query.design))
        frame = query.filtered(frame, is_matched & any_of(list(conditions.values())))
        fetched = query.engine.fetch(frame.select(*UNIT_NUMBERS, **flags).head(MOST_PAIRS))
    return np.column_stack([column.to_numpy() for column in fetched.columns])


def _merged(rows: Array) -> Array:
    """Keep one row for each pair, with every flag that any of its rows has."""
    rows = rows[np.lexsort((rows[:, 1], rows[:, 0]))]
    is_first = np.diff(rows[:, :2], axis=0, prepend=-2).any(axis=1)
    return np.maximum.reduceat(rows, np.flatnonzero(is_first), axis=0)
