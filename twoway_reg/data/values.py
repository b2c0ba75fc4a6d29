"""Turn a column of any dtype into plain numbers, or into codes and labels.

A column is *tidy* if its numbers, booleans or durations have a plain NumPy dtype. A column is
*encoded* as its distinct *labels* and, for each row, a *code*: the position of the row's label, or
-1 if the value is missing. Its *levels* are the labels that some row uses, put in order.

A *kind* is NumPy's letter for a family of dtypes: "b" for booleans, "i" and "u" for signed and
unsigned integers, "f" for floats, "m" for durations, "M" for times and "O" for Python objects.
"""

from __future__ import annotations

import uuid
from collections.abc import Iterable
from contextlib import suppress
from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from ..design.sides import sorting
from ..errors import DesignError, counted
from ..linalg import Array
from ..threads import in_stripes
from .text import SAMPLE_SIZE, check_spellings

#: A column's codes, with one for each row, and the labels that they stand for.
Encoded = tuple[Array, pd.Index]

#: A float64 holds every integer up to this one.
EXACT_AS_FLOAT = 2**53

#: The kind that holds Python objects of each type that pandas can infer.
_KIND_OF_INFERRED_TYPE = {
    "boolean": "b",
    "integer": "i",
    "floating": "f",
    "mixed-integer-float": "f",
    "decimal": "f",
    "empty": "f",
    "timedelta": "m",
    "timedelta64": "m",
}
#: The dtypes to try in turn for a column of each kind that has no missing value.
_EXACT_DTYPES = {"b": ["bool"], "i": ["int64", "uint64"], "u": ["uint64"]}
#: Encoding integers may make this many unused labels, however short the column is.
_SPARE_LABELS = 1000


def is_numeric(column: pd.Series) -> bool:
    """Whether a column is backed by plain NumPy numbers or booleans."""
    return isinstance(column.dtype, np.dtype) and column.dtype.kind in "biuf"


def is_amount(column: pd.Series) -> bool:
    """Whether a tidy column can be added up and has a zero, as numbers and durations do."""
    return isinstance(column.dtype, np.dtype) and column.dtype.kind in "biufm"


def is_boolean(column: pd.Series) -> bool:
    """Whether a column holds Booleans, perhaps beside nulls, which `tidy` would make floats."""
    if column.dtype == object and isinstance(first_value(column), bool | np.bool_):
        return _kind_of_objects(column.to_numpy()) == "b"
    return bool(column.dtype.kind == "b")


def first_value(column: pd.Series) -> Any:
    """A column's first value that is not null, or None if it has none."""
    for rows in (column.iloc[:SAMPLE_SIZE], column):
        known = rows.dropna()
        if len(known):
            return known.iloc[0]
    return None


def tidy(column: pd.Series) -> pd.Series:
    """Give numbers and durations a plain NumPy dtype, and return any other column as it is.

    Integers and booleans become floats if some are missing, or are too large for 64 bits.
    """
    if is_amount(column) or isinstance(column.dtype, pd.CategoricalDtype | pd.StringDtype):
        return column
    kind = column.dtype.kind
    if kind == "O":
        kind = _kind_of_objects(column.to_numpy(dtype=object))
    if kind == "m":
        return pd.Series(pd.to_timedelta(column.to_numpy()), index=column.index)
    if kind not in "biuf":
        return column
    present = column.notna().to_numpy()
    if kind != "f" and present.all():
        for dtype in _EXACT_DTYPES[kind]:
            with suppress(OverflowError):
                return pd.Series(column.to_numpy(dtype=dtype), index=column.index)
    return _as_floats(column, present)


def _as_floats(column: pd.Series, present: Array) -> pd.Series:
    """Convert the `present` values of a column to floats, and the others to NaN."""
    # A narrow float stays narrow, so that later checks can allow for its wider round-off.
    is_narrow = column.dtype.kind == "f" and getattr(column.dtype, "itemsize", 8) < 8
    values = np.full(len(column), np.nan, np.float32 if is_narrow else float)
    source_dtype = object if column.dtype.kind == "O" else float
    values[present] = column[present].to_numpy(dtype=source_dtype)
    return pd.Series(values, index=column.index)


def _kind_of_objects(values: Array) -> str:
    """Return the kind of NumPy dtype that would hold these Python objects."""
    inferred = pd.api.types.infer_dtype(values, skipna=True)
    if inferred not in ("mixed", "mixed-integer"):
        return _KIND_OF_INFERRED_TYPE.get(inferred, "O")
    # Mixed types may all be numbers, as Decimals and integers are after fillna(0).
    types = set(map(type, values[pd.notna(values)]))
    are_numbers = all(issubclass(value_type, Real | Decimal | np.bool_) for value_type in types)
    return "f" if are_numbers else "O"


def encode(column: pd.Series) -> Encoded:
    """Return a column's codes and labels. Blank text counts as missing.

    The labels are in no particular order, and some may be unused.
    """
    if is_numeric(column) and column.dtype.kind in "iu" and len(column):
        encoded = _encode_by_offset(column.to_numpy())
        if encoded is not None:
            return encoded
    if isinstance(column.dtype, pd.CategoricalDtype):
        codes = column.array.codes.astype(np.intp)
        labels = column.dtype.categories
    else:
        codes, labels = _factorize(column)
    if not isinstance(labels.dtype, np.dtype) or labels.dtype == object:
        labels = pd.Index(labels.tolist(), tupleize_cols=False)  # Let pandas infer a plain dtype.
    return _without_blanks(codes, labels), labels


def _encode_by_offset(values: Array) -> Encoded | None:
    """Encode integers with every number in their range as a label, or None if that is too many.

    This needs no hashing. If the integers start near zero, they serve as codes without a copy.
    """
    low = int(values.min())
    high = int(values.max())
    if high - low > max(len(values), _SPARE_LABELS) or high >= 2**63 - 1:
        return None
    start = 0 if 0 <= low <= _SPARE_LABELS else low
    codes = values.astype(np.intp, copy=False)
    if start:
        codes = codes - start
    return codes, pd.Index(np.arange(start, high + 1), copy=False)


def _factorize(column: pd.Series) -> Encoded:
    """Call `pandas.factorize`, on Python objects if it cannot take the column as it is."""
    with suppress(TypeError, NotImplementedError):
        return pd.factorize(column)
    # Arrow cannot encode its extension types, such as UUIDs, and Python cannot hash a bytearray.
    values = [bytes(x) if isinstance(x, bytearray | memoryview) else x for x in column.tolist()]
    try:
        return pd.factorize(pd.Series(values, dtype=object))
    except TypeError as error:
        raise DesignError(f"The column {column.name!r} must hold plain values: {error}") from None


def _without_blanks(codes: Array, labels: pd.Index) -> Array:
    """Return the codes, with -1 in place of those whose label is NaN or blank text."""
    if labels.dtype.kind not in "Of":
        return codes
    is_blank = labels.isna()
    if labels.dtype.kind == "O":
        is_blank_text = [isinstance(label, str) and not label.strip() for label in labels.tolist()]
        is_blank = is_blank | np.array(is_blank_text, bool)
    if not is_blank.any():
        return codes
    is_blank = np.append(is_blank, True)  # The code -1 picks this last entry.
    return np.where(is_blank[codes], -1, codes)


def encode_levels(name: str, column: pd.Series) -> Encoded:
    """Encode a column by its levels, and refuse a level that is spelt in two ways."""
    codes, labels = encode(column)
    is_categorical = isinstance(column.dtype, pd.CategoricalDtype)
    codes, levels = used_levels(codes, labels, ordered=is_categorical)
    check_spellings(name, levels)
    return codes, levels


def used_levels(codes: Array, labels: pd.Index, ordered: bool) -> Encoded:
    """Encode again without the unused labels, and sort the rest unless they are `ordered`."""
    uses = np.bincount(codes + 1, minlength=1)[1:]  # The first count is of the code -1.
    used = np.flatnonzero(uses)
    if not ordered:
        used = used[sorting(labels.take(used))]
    new_code = np.full(len(labels) + 1, -1)  # The code -1 picks the last entry, and stays -1.
    new_code[used] = np.arange(len(used))
    return new_code[codes], labels.take(used)


def recode(codes: Array, labels: pd.Index, known: pd.Index) -> Array:
    """Return a column's codes among the `known` labels, with -1 where its label is not there."""
    new_code = np.append(match_labels(labels, known), -1)  # The code -1 picks this last entry.
    return new_code[codes]


def match_labels(labels: pd.Index, known: pd.Index) -> Array:
    """Return each label's position among the distinct `known` labels, or -1 if it is not there.

    A UUID matches its text and its 16 bytes, since libraries hand it over in all three forms.
    For the same reason, a date matches its midnight.
    """
    if "M" in (labels.dtype.kind, known.dtype.kind):
        labels = _dates_as_timestamps(labels)
        known = _dates_as_timestamps(known)
    positions = known.get_indexer(labels)
    if (positions < 0).any() and _may_be_two_forms_of_uuid(labels, known):
        position_of = {_as_uuid(label): k for k, label in enumerate(known.tolist())}
        return np.array([position_of.get(_as_uuid(label), -1) for label in labels.tolist()])
    return positions


def _dates_as_timestamps(labels: pd.Index) -> pd.Index:
    return labels.map(pd.Timestamp) if labels.inferred_type == "date" else labels


def _may_be_two_forms_of_uuid(labels: pd.Index, known: pd.Index) -> bool:
    """Whether the two sets of labels have different types, each of which can hold a UUID."""
    if labels.dtype.kind != "O" or known.dtype.kind != "O" or not len(known):
        return False
    types = {type(labels[0]), type(known[0])}
    return len(types) == 2 and types <= {uuid.UUID, bytes, str}


def _as_uuid(label: Any) -> Any:
    """Return the UUID that some text or bytes spell, and any other label as it is."""
    with suppress(ValueError):
        if isinstance(label, bytes):
            return uuid.UUID(bytes=label)
        if isinstance(label, str):
            return uuid.UUID(label)
    return label


def find_labels(labels: Iterable[Any], known: Iterable[Any]) -> Array:
    """Return each label's position among the `known` labels of a fit, or -1 if it is not there.

    A label also matches its own text, because a saved fit keeps labels of unusual types as text.
    """
    position_of = {label: k for k, label in enumerate(known)}
    positions = []
    for label in labels:
        key = label if label in position_of else str(label)
        positions.append(position_of.get(key, -1))
    return np.array(positions, dtype=int)


def is_missing(column: pd.Series) -> Array:
    """Flag the rows that hold NaN, None, NA or blank text."""
    if column.dtype.kind in "OUS":
        with suppress(DesignError):  # Values such as lists cannot be encoded.
            codes, _ = encode(column)
            return codes < 0
    return column.isna().to_numpy()


def is_all_finite(column: pd.Series) -> bool:
    """Whether a tidy column holds numbers, none of which is missing or infinite."""
    if not is_numeric(column):
        return False
    values = column.to_numpy()
    if values.dtype.kind != "f":
        return True
    return all(in_stripes(lambda rows: np.isfinite(values[rows]).all(), len(values), len(values)))


def missing_rows(name: str, column: pd.Series) -> Array | None:
    """Flag a tidy column's missing values, or return None if it has none. Refuse infinite ones."""
    if is_all_finite(column):
        return None
    if is_numeric(column):
        check_finite(name, int(np.isinf(column.to_numpy()).sum()))
    missing = is_missing(column)
    return missing if missing.any() else None


def check_finite(name: str, infinite: int) -> None:
    """Refuse a column whose number of `infinite` values is not zero."""
    if infinite:
        raise DesignError(
            f"The column {name!r} has {counted(infinite, 'infinite value')}. Correct them, or set "
            "them to NaN and pass missing='drop'."
        )
