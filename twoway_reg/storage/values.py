"""Arrays and labels as Python's built-in types."""

from __future__ import annotations

import datetime
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from ..errors import plain

State = dict[str, Any]


def pack_array(array: Any) -> Any:
    return None if array is None else [array.dtype.str, list(array.shape), array.tobytes()]


def unpack_array(packed: Any) -> Any:
    return None if packed is None else np.frombuffer(packed[2], packed[0]).reshape(packed[1]).copy()


def pack_labels(labels: Iterable[Any]) -> list[Any]:
    return [_pack_label(plain(label)) for label in labels]


def unpack_labels(labels: list[Any]) -> tuple[Any, ...]:
    return tuple(_unpack_label(label) if isinstance(label, list) else label for label in labels)


def unpack_index(labels: list[Any]) -> pd.Index:
    return pd.Index(list(unpack_labels(labels)), tupleize_cols=False)


def _pack_label(label: Any) -> Any:
    """Dates, ranges and tuples keep their type. Other labels that are not built in become text."""
    if type(label) in (str, int, float, bool):
        return label
    if isinstance(label, pd.Timestamp):
        return ["timestamp", label.isoformat()]
    if type(label) is datetime.date:
        return ["date", label.isoformat()]
    if isinstance(label, pd.Interval):
        return ["interval", [*pack_labels([label.left, label.right]), label.closed]]
    return ["tuple", pack_labels(label)] if isinstance(label, tuple) else str(label)


def _unpack_label(packed: list[Any]) -> Any:
    kind, value = packed
    if kind == "interval":
        return pd.Interval(*unpack_labels(value))
    if kind == "date":
        return datetime.date.fromisoformat(value)
    return pd.Timestamp(value) if kind == "timestamp" else unpack_labels(value)
