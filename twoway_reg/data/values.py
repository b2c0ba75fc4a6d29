"""Turn a column of any dtype into plain numbers, or into codes and labels."""

from __future__ import annotations

import datetime
import re
import unicodedata
import uuid
from collections.abc import Iterable, Sequence
from contextlib import suppress
from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from ..design.sides import sorting
from ..errors import DesignError, counted, examples, plain
from ..linalg import Array
from ..threads import in_stripes
from .ordering import label_order

_KINDS = {"boolean": "b", "integer": "i", "timedelta": "m", "timedelta64": "m"} | dict.fromkeys(
    ("floating", "mixed-integer-float", "decimal", "empty"), "f"
)
_MOMENTS = (datetime.date, datetime.time, np.datetime64, pd.Period)
_DATE = re.compile(r"\s*(\d{4}[-/.]\d\d?[-/.]\d\d?|\d\d?[-/. ]\w{1,9}[-/. ]\d{2,4})([T ].*)?")
_NUMBER = r"[\s(+\-\u2212$\u20ac\u00a3\u00a5]*[.,]?\d[\d\s.,'\u2019]*([eE][-+]?\d+)?"
_LOOKS_NUMERIC = re.compile(_NUMBER + r"[\s%$\u20ac\u00a3\u00a5)\-]*")
_WITH_A_UNIT = re.compile(rf"\D{{0,4}}\d+[.,:]\d[\d\s.,:]*\D{{0,10}}|{_NUMBER}\D{{0,10}}")


def is_numeric(column: pd.Series) -> bool:
    """Whether a column is backed by plain NumPy numbers or booleans."""
    return isinstance(column.dtype, np.dtype) and column.dtype.kind in "biuf"


def is_amount(column: pd.Series) -> bool:
    """Whether a tidy column can be added up, and has a zero: numbers and durations."""
    return isinstance(column.dtype, np.dtype) and column.dtype.kind in "biufm"


def tidy(column: pd.Series) -> pd.Series:
    """Give numbers and durations of any kind a plain NumPy dtype. Leave labels alone."""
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
        for whole in {"b": ["bool"], "i": ["int64", "uint64"], "u": ["uint64"]}[kind]:
            with suppress(OverflowError):
                return pd.Series(column.to_numpy(dtype=whole), index=column.index)
    # A narrow float stays narrow, since its round-off is wider.
    narrow = column.dtype.kind == "f" and getattr(column.dtype, "itemsize", 8) < 8
    values = np.full(len(column), np.nan, np.float32 if narrow else float)
    values[present] = column[present].to_numpy(dtype=object if column.dtype.kind == "O" else float)
    return pd.Series(values, index=column.index)


def _kind_of_objects(values: Array) -> str:
    """The kind of NumPy dtype that would hold these Python objects."""
    inferred = pd.api.types.infer_dtype(values, skipna=True)
    if inferred in ("mixed", "mixed-integer"):  # As Decimals are after fillna(0).
        types = set(map(type, values[pd.notna(values)]))
        return "f" if all(issubclass(each, Real | Decimal | np.bool_) for each in types) else "O"
    return _KINDS.get(inferred, "O")


def encode(column: pd.Series) -> tuple[Array, pd.Index]:
    """Give each row a code, or -1 where it is missing or blank. Some labels may be unused."""
    if is_numeric(column) and column.dtype.kind in "iu" and len(column):
        values = column.to_numpy()
        low, high = int(values.min()), int(values.max())
        if high - low <= max(len(values), 1000) and high < 2**63 - 1:
            start = 0 if 0 <= low <= 1000 else low
            codes = values.astype(np.intp, copy=False)
            return codes - start if start else codes, pd.Index(
                np.arange(start, high + 1), copy=False
            )
    if isinstance(column.dtype, pd.CategoricalDtype):
        codes, labels = column.array.codes.astype(np.intp), column.dtype.categories
    else:
        codes, labels = _factorize(column)
    if not isinstance(labels.dtype, np.dtype) or labels.dtype == object:
        labels = pd.Index(labels.tolist(), tupleize_cols=False)
    if labels.dtype.kind in "Of":
        blank = labels.isna()
        if labels.dtype.kind == "O":
            blank |= np.array([isinstance(x, str) and not x.strip() for x in labels.tolist()], bool)
        if blank.any():
            codes = np.where(np.append(blank, True)[codes], -1, codes)
    return codes, labels


def _factorize(column: pd.Series) -> tuple[Array, pd.Index]:
    with suppress(TypeError, NotImplementedError):
        return pd.factorize(column)
    # Arrow cannot encode its extension types, such as UUIDs, and Python cannot hash a bytearray.
    values = [bytes(x) if isinstance(x, bytearray | memoryview) else x for x in column.tolist()]
    try:
        return pd.factorize(pd.Series(values, dtype=object))
    except TypeError as error:
        raise DesignError(f"The column {column.name!r} must hold plain values: {error}") from None


def encode_levels(name: str, column: pd.Series) -> tuple[Array, pd.Index]:
    """Encode a column by the labels that it uses, sorted or in the order of its categories."""
    codes, levels = used_levels(*encode(column), isinstance(column.dtype, pd.CategoricalDtype))
    check_spellings(name, levels)
    return codes, levels


def used_levels(codes: Array, labels: pd.Index, ordered: bool) -> tuple[Array, pd.Index]:
    """Recode by the labels that are used, and sort them unless they are `ordered`."""
    used = np.flatnonzero(np.bincount(codes + 1, minlength=1)[1:])
    if not ordered:
        used = used[sorting(labels.take(used))]
    lookup = np.full(len(labels) + 1, -1)
    lookup[used] = np.arange(len(used))
    return lookup[codes], labels.take(used)


def match_labels(labels: pd.Index, known: pd.Index) -> Array:
    """Each label's place among distinct `known` ones, or -1.

    A UUID matches its text and its 16 bytes, since libraries hand it over in all three forms.
    For the same reason, a date matches its midnight.
    """
    if "M" in (labels.dtype.kind, known.dtype.kind):
        labels, known = _as_timestamps(labels), _as_timestamps(known)
    found = known.get_indexer(labels)
    if (found < 0).any() and labels.dtype.kind == known.dtype.kind == "O" and len(known):
        forms = {type(labels[0]), type(known[0])}
        if len(forms) == 2 and forms <= {uuid.UUID, bytes, str}:
            place = {_as_uuid(label): k for k, label in enumerate(known.tolist())}
            return np.array([place.get(_as_uuid(label), -1) for label in labels.tolist()])
    return found


def _as_timestamps(labels: pd.Index) -> pd.Index:
    return labels.map(pd.Timestamp) if labels.inferred_type == "date" else labels


def _as_uuid(label: Any) -> Any:
    with suppress(ValueError):
        if isinstance(label, bytes):
            return uuid.UUID(bytes=label)
        if isinstance(label, str):
            return uuid.UUID(label)
    return label


def is_missing(column: pd.Series) -> Array:
    """Flag NaN, None, NA and blank text."""
    if column.dtype.kind in "OUS":
        try:
            return encode(column)[0] < 0
        except DesignError:
            pass
    return column.isna().to_numpy()


def missing_rows(name: str, column: pd.Series) -> Array | None:
    """Flag the missing values of a tidy column, if it has any, and refuse infinite ones."""
    if is_numeric(column):
        values = column.to_numpy()
        rows = len(values) if values.dtype.kind == "f" else 0
        if all(in_stripes(lambda some: np.isfinite(values[some]).all(), rows, rows)):
            return None
        check_finite(name, int(np.isinf(values).sum()))
    flags = is_missing(column)
    return flags if flags.any() else None


def check_finite(name: str, infinite: int) -> None:
    if infinite:
        raise DesignError(
            f"The column {name!r} has {counted(infinite, 'infinite value')}. Correct them, or set "
            "them to NaN and pass missing='drop'."
        )


def folded(label: Any, fold_case: bool = True) -> str:
    """A label without its letter case, outer spaces, Unicode form or a whole number's ".0"."""
    text = label.decode("latin-1") if isinstance(label, bytes) and fold_case else str(label)
    text = unicodedata.normalize("NFC", text).strip()
    text = text.casefold() if fold_case else text
    whole, point, decimals = text.partition(".")
    return whole if point and not decimals.strip("0") and whole.lstrip("-").isdigit() else text


def find_labels(labels: Iterable[Any], known: Iterable[Any]) -> Array:
    """Each label's place among those of a fit, or -1. A saved fit keeps unusual ones as text."""
    place = {label: k for k, label in enumerate(known)}
    return np.array([place.get(label, place.get(str(label), -1)) for label in labels], dtype=int)


def check_spellings(name: str, labels: pd.Index, fold_case: bool = True, advice: str = "") -> None:
    """Refuse labels that differ only by letter case, outer spaces or being text."""
    if labels.dtype.kind != "O":
        return
    listed = [label for label in labels.unique().tolist() if not isinstance(label, bytes)]
    keys = pd.Index([folded(label, fold_case) for label in listed], dtype=object)
    if keys.is_unique:
        return
    clashing = np.flatnonzero(keys.duplicated(keep=False))
    clashing = clashing[label_order(pd.Index(listed, dtype=object, tupleize_cols=False)[clashing])]
    same = clashing[keys[clashing] == keys[clashing[0]]]
    texts = [str(listed[k]).strip() for k in same]
    cause, last = "outer spaces, Unicode form or type", "normalize('NFC')"
    merged = {unicodedata.normalize("NFC", text) for text in texts}
    if fold_case:
        cause, last = "letter case, outer spaces or type", "lower()"
        merged = {text.lower() for text in texts}
    remedy = f".astype('string').str.strip().str.{last}"
    if len(merged) > 1:  # As "1" and "1.0" are.
        remedy = f".replace({ {listed[k]: listed[same[0]] for k in same[1:4]} })"
    raise DesignError(
        f"{name} has the spellings {examples(listed[k] for k in same)}, which differ only by "
        f"{cause}. If they mean the same, use one spelling, as {remedy} gives. If not, "
        f"{advice or 'rename one'}."
    )


def looks_numeric(labels: pd.Index) -> bool:
    """Whether labels are numbers that were read as text."""
    sample = labels[:: len(labels) // 500 + 1].tolist()
    pattern = _WITH_A_UNIT if len(labels) > 12 else _LOOKS_NUMERIC
    numeric = sum(
        bool(_LOOKS_NUMERIC.fullmatch(x) or pattern.fullmatch(x)) for x in map(str, sample)
    )
    return labels.dtype.kind == "O" and 2 * numeric >= len(sample)


def are_dates(labels: Sequence[Any]) -> bool:
    """Whether labels are dates or times, of any library."""
    return any(isinstance(label, _MOMENTS) for label in labels[:1])


def look_like_dates(labels: Sequence[Any]) -> bool:
    """Whether labels are dates, or dates that were read as text."""
    texts = (isinstance(label, str) and _DATE.fullmatch(label) for label in labels)
    return are_dates(labels) or all(texts)


def not_numbers(
    name: str, labels: Iterable[Any], way_out: str = "", column: str = "t"
) -> DesignError:
    """The error for a column that should hold numbers, showing a value that is not one."""
    listed = list(labels)
    if not listed:
        return DesignError(f"{name} has no values. Check the query or the join that made it.")
    if isinstance(listed[0], datetime.timedelta | np.timedelta64):
        return DesignError(
            f"{name} holds durations, which have no unit until you choose one. Convert them to "
            f"numbers, as in '{column}.dt.total_seconds()'.{way_out}"
        )
    if are_dates(listed):
        return DesignError(
            f"{name} holds dates or times. Convert them to numbers, such as the days since a "
            f"date, in a column of their own.{way_out}"
        )
    text = [label for label in listed if isinstance(label, str)] or listed
    worst = next((label for label in text if not _parses(label)), text[0])
    return DesignError(
        f"{name} holds text or categories, such as {plain(worst)!r}. Convert it to numbers with "
        f"pandas.to_numeric, or read the file with decimal=, thousands= or na_values=.{way_out}"
    )


def _parses(label: Any) -> bool:
    try:
        float(label)
    except (TypeError, ValueError):
        return False
    return True
