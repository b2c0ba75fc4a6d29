"""Without ``time=``, find the columns of times that the data and the history share.

They may show that the two periods overlap. An engine is not asked, since that would take a scan.
"""

from __future__ import annotations

from collections import Counter
from contextlib import suppress

import numpy as np
import pandas as pd

from ..data.counts import SharedTimes, Span
from ..data.ids import per_unit
from ..data.request import Request
from ..data.tables import Table
from ..data.times import is_iso, is_time, read_times
from ..data.values import encode
from ..errors import DesignError

#: So many rows, spread over the table, show whether a column has one value for each unit.
_SAMPLE_ROWS = 50_000


def shared_times(request: Request) -> list[SharedTimes]:
    """The span in each period of every column that may hold the events' own times.

    A column with one value for each buyer or seller, such as a date of joining, does not.
    """
    assert request.history is not None
    data = request.experiment.table
    history = request.history.table
    in_history = Counter(history.names)
    shared = []
    for name, copies in Counter(data.names).items():
        if copies > 1 or in_history[name] != 1 or name in request.options.ids:
            continue
        # A column that cannot be read is not one of times, and the fit may well not use it.
        with suppress(DesignError, ValueError, TypeError, NotImplementedError):
            holds_times = _holds_times(data, name) and _holds_times(history, name)
            if holds_times and not _describes_units(data, name, request.options.ids):
                shared.append(SharedTimes(name, _span(data[name]), _span(history[name])))
    return shared


def _holds_times(table: Table, name: str) -> bool:
    example = table.example(name)
    return is_time(example) or is_iso(example)


def _span(column: pd.Series) -> Span:
    """A column's first and last time. ISO text sorts as its times do, so two values are parsed."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        column = pd.Series(column.cat.remove_unused_categories().cat.categories)
    if column.dtype.kind != "M":
        column = column.dropna()
    times = read_times(pd.Series([column.min(), column.max()]), "a column")
    return Span.of(times.clock, times.ticks)


def _describes_units(table: Table, name: str, id_columns: tuple[str, str]) -> bool:
    step = len(table) // _SAMPLE_ROWS + 1
    sample = table.take(slice(None, None, step))
    values, _ = pd.factorize(sample[name])
    for id_column in id_columns:
        unit, ids = encode(sample[id_column])
        is_known = (unit >= 0) & (values >= 0)
        has_repeats = np.bincount(unit[is_known]).max(initial=0) > 1
        if has_repeats and per_unit(unit[is_known], len(ids), values[is_known]) is not None:
            return True
    return False
