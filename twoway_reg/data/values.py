"""Turn a column of any dtype into plain numbers, or into codes and labels."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from ..design import sorting
from ..errors import DesignError, counted, examples, plain
from ..linalg import Array

_NUMBER_OBJECTS = ("integer", "floating", "mixed-integer-float", "decimal", "boolean", "empty")
_NUMBER = r"[\s(+\-\u2212$\u20ac\u00a3\u00a5]*[.,]?\d[\d\s.,'\u2019]*([eE][-+]?\d+)?"
_LOOKS_NUMERIC = re.compile(_NUMBER + r"[\s%$\u20ac\u00a3\u00a5)\-]*")
_WITH_A_UNIT = re.compile(rf"\D{{0,4}}\d+[.,:]\d[\d\s.,:]*\D{{0,10}}|{_NUMBER}\D{{0,10}}")


def is_numeric(column: pd.Series) -> bool:
    """Whether a column is backed by plain NumPy numbers or booleans."""
    return isinstance(column.dtype, np.dtype) and column.dtype.kind in "biuf"


def tidy(column: pd.Series) -> pd.Series:
    """Give numbers of any kind a plain NumPy dtype, with NaN where missing. Leave labels alone."""
    if is_numeric(column) or isinstance(column.dtype, pd.CategoricalDtype):
        return column
    kind = column.dtype.kind
    if kind in "biuf":
        whole = {"b": bool, "i": np.int64, "u": np.uint64}.get(kind)
    elif isinstance(column.dtype, pd.StringDtype) or kind != "O":
        return column
    else:
        inferred = pd.api.types.infer_dtype(column.to_numpy(dtype=object), skipna=True)
        if inferred not in _NUMBER_OBJECTS:
            return column
        whole = {"boolean": bool, "integer": np.int64}.get(inferred)
    present = column.notna().to_numpy()
    if whole is not None and present.all():
        try:
            return pd.Series(column.to_numpy(dtype=whole), index=column.index)
        except OverflowError:
            pass
    values = np.full(len(column), np.nan)
    values[present] = column[present].to_numpy(dtype=object if kind == "O" else float)
    return pd.Series(values, index=column.index)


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
        try:
            codes, labels = pd.factorize(column)
        except (TypeError, NotImplementedError) as error:
            raise DesignError(
                f"The column {column.name!r} must hold plain values: {error}"
            ) from None
    if not isinstance(labels.dtype, np.dtype) or labels.dtype == object:
        labels = pd.Index(labels.tolist(), tupleize_cols=False)
    if labels.dtype.kind in "Of":
        blank = labels.isna()
        if labels.dtype.kind == "O":
            blank |= np.array([isinstance(x, str) and not x.strip() for x in labels.tolist()], bool)
        if blank.any():
            codes = np.where(np.append(blank, True)[codes], -1, codes)
    return codes, labels


def encode_levels(name: str, column: pd.Series) -> tuple[Array, pd.Index]:
    """Encode a column by the labels that it uses, sorted or in the order of its categories."""
    return used_levels(name, *encode(column), isinstance(column.dtype, pd.CategoricalDtype))


def used_levels(name: str, codes: Array, labels: pd.Index, ordered: bool) -> tuple[Array, pd.Index]:
    """Recode by the labels that are used, and sort them unless they are `ordered`."""
    used = np.flatnonzero(np.bincount(codes + 1, minlength=1)[1:])
    if not ordered:
        used = used[sorting(labels.take(used))]
    levels = labels.take(used)
    check_spellings(name, levels)
    lookup = np.full(len(labels) + 1, -1)
    lookup[used] = np.arange(len(used))
    return lookup[codes], levels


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
        if values.dtype.kind != "f" or np.isfinite(values).all():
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


def folded(label: Any) -> str:
    """A label without its letter case, outer spaces, Unicode form or a whole number's ".0"."""
    text = unicodedata.normalize("NFC", str(label)).strip().casefold()
    whole, point, decimals = text.partition(".")
    return whole if point and not decimals.strip("0") and whole.lstrip("-").isdigit() else text


def find_labels(labels: Iterable[Any], known: Iterable[Any]) -> Array:
    """Each label's place among those of a fit, or -1. A saved fit keeps unusual ones as text."""
    place = {label: k for k, label in enumerate(known)}
    return np.array([place.get(label, place.get(str(label), -1)) for label in labels], dtype=int)


def check_spellings(name: str, labels: pd.Index) -> None:
    """Refuse labels that differ only by letter case, outer spaces or being text."""
    if labels.dtype.kind != "O":
        return
    listed = labels.tolist()
    keys = pd.Index([folded(label) for label in listed], dtype=object)
    if not keys.is_unique:
        same = np.flatnonzero(keys == keys[keys.duplicated()][0])
        raise DesignError(
            f"{name} has the spellings {examples(listed[k] for k in same)}, which differ only by "
            "letter case, outer spaces or type. If they mean the same, use one spelling, as "
            ".astype(str).str.strip().str.lower() gives. If not, rename one."
        )


def looks_numeric(labels: pd.Index) -> bool:
    """Whether labels are numbers that were read as text."""
    sample = labels[:: len(labels) // 500 + 1].tolist()
    pattern = _WITH_A_UNIT if len(labels) > 12 else _LOOKS_NUMERIC
    numeric = sum(
        bool(_LOOKS_NUMERIC.fullmatch(x) or pattern.fullmatch(x)) for x in map(str, sample)
    )
    return labels.dtype.kind == "O" and 2 * numeric >= len(sample)


def not_numbers(name: str, labels: Iterable[Any], way_out: str = "") -> DesignError:
    """The error for a column that should hold numbers, showing a value that is not one."""
    listed = list(labels)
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
