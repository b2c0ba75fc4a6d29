"""Run the user's code for a factor: on numbers that are wide enough, and with helpful errors."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any

import numpy as np
import pandas as pd

from ..data.text import looks_numeric, not_numbers
from ..data.uses import Columns
from ..data.values import EXACT_AS_FLOAT, encode, is_numeric
from ..errors import DesignError
from .factors import Factor

#: An int64 holds even the cube of an integer up to this one.
_SAFE_AS_INT64 = 2**20
#: The types to try in turn for larger integers. Python's integers are exact, but NumPy's functions,
#: such as log, do not take them.
_WIDE_TYPES = (object, np.longdouble, float)


def run_on_columns(step: Callable[[Any], Any], factor: Factor, columns: Columns) -> Any:
    """Call `step` with the factor's columns by name, as numbers that won't overflow or round early.

    Numbers become float64, unless the factor makes labels of its integers and booleans. Integers
    that are too large for that are tried as each of `_WIDE_TYPES`. If the code fails on all of
    these, it may need integers or booleans, as ``x & 1`` and ``~flag`` do, so it is given them.
    """
    keep_integers = factor.syntax.keeps_integers
    limit = _SAFE_AS_INT64 if keep_integers else EXACT_AS_FLOAT
    large = {name for name, column in columns.items() if _has_integers_beyond(column, limit)}

    def attempt(keep_integers: bool, wide_type: Any = None) -> Any:
        widened = {}
        for name, column in columns.items():
            if wide_type is not None and name in large:
                widened[name] = column.astype(wide_type)
            else:
                widened[name] = _as_64_bits(column, keep_integers)
        names = factor.column_names.items()
        return step({name: widened[column] for name, column in names if column in widened})

    with explaining_errors(factor, columns):
        if large:
            for wide_type in _WIDE_TYPES:
                with suppress(Exception):
                    return attempt(keep_integers, wide_type)
        elif not keep_integers:
            with suppress(Exception):
                return attempt(keep_integers=False)
        return attempt(keep_integers=True)


@contextmanager
def explaining_errors(factor: Factor, columns: Columns) -> Iterator[None]:
    """Turn whatever the user's code raises into a `DesignError` that names the factor.

    NumPy's warnings are silenced too, since infinite and undefined results are refused later.
    """
    try:
        with np.errstate(all="ignore"):
            yield
    except DesignError:
        raise
    except Exception as error:
        for name in factor.columns:  # A common cause is numbers that were read as text.
            if is_numeric(columns[name]):
                continue
            _, labels = encode(columns[name])
            if looks_numeric(labels):
                raise not_numbers(f"The column {name!r} in {factor.code}", labels) from None
        cause = error.__cause__ or error  # patsy wraps the error that the code raised.
        if isinstance(cause, RecursionError) and "during compilation" in str(cause):
            raise cause from None  # `limits` explains a term that is too long.
        raise DesignError(
            f"The formula's term {factor.code} cannot be evaluated. {type(cause).__name__}: {cause}"
        ) from cause


def _has_integers_beyond(column: pd.Series, limit: int) -> bool:
    """Whether a column has an integer dtype, and a value whose size is above the limit."""
    if not (is_numeric(column) and column.dtype.kind in "iu" and len(column)):
        return False
    return max(int(column.max()), -int(column.min())) > limit


def _as_64_bits(column: pd.Series, keep_integers: bool) -> pd.Series:
    """Convert a numeric column to float64, and return any other column as it is.

    With `keep_integers`, integers become int64 if they fit, and booleans stay as they are.
    """
    if not is_numeric(column) or column.dtype == np.float64:
        return column
    kind = column.dtype.kind
    if kind == "f" or not keep_integers:
        return column.astype(float)
    if kind == "b":
        return column
    if kind == "u" and _has_integers_beyond(column, 2**63 - 1):
        return column
    return column.astype(np.int64)
