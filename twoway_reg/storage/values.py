"""Arrays and labels as Python's built-in types.

A *label* is a value of the user's that names something: a unit's id, an arm, a stratum or a level.
"""

from __future__ import annotations

import datetime
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from ..errors import plain

#: An object in its saved form: a dictionary that holds only built-in types.
Packed = dict[str, Any]


def pack_array(array: Any) -> Any:
    """Write an array as ``[dtype, shape, bytes]``. None stays None."""
    if array is None:
        return None
    return [array.dtype.str, list(array.shape), array.tobytes()]


def unpack_array(packed: Any) -> Any:
    """Rebuild what `pack_array` wrote, as an array that can be written to."""
    if packed is None:
        return None
    dtype, shape, content = packed
    return np.frombuffer(content, dtype).reshape(shape).copy()


def pack_labels(labels: Iterable[Any]) -> list[Any]:
    return [_pack_label(plain(label)) for label in labels]


def unpack_labels(packed: list[Any]) -> tuple[Any, ...]:
    return tuple(_unpack_label(label) for label in packed)


def unpack_index(packed: list[Any]) -> pd.Index:
    """Rebuild labels as a flat index, even if they are tuples."""
    return pd.Index(list(unpack_labels(packed)), tupleize_cols=False)


def _pack_label(label: Any) -> Any:
    """Write a label as itself if it is built in, or as ``[kind, value]``, or else as text."""
    if type(label) in (str, int, float, bool):
        return label
    if isinstance(label, pd.Timestamp):
        return ["timestamp", label.isoformat()]
    if type(label) is datetime.date:
        return ["date", label.isoformat()]
    if isinstance(label, pd.Interval):
        ends = pack_labels([label.left, label.right])
        return ["interval", [*ends, label.closed]]
    if isinstance(label, tuple):
        return ["tuple", pack_labels(label)]
    return str(label)


def _unpack_label(packed: Any) -> Any:
    if not isinstance(packed, list):
        return packed
    kind, value = packed
    if kind == "timestamp":
        return pd.Timestamp(value)
    if kind == "date":
        return datetime.date.fromisoformat(value)
    if kind == "interval":
        left, right, closed = unpack_labels(value)
        return pd.Interval(left, right, closed)
    return unpack_labels(value)  # A tuple.
