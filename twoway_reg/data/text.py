"""Judge labels that are text: two spellings of one label, and numbers or dates read as text."""

from __future__ import annotations

import datetime
import re
import unicodedata
from collections.abc import Iterable, Sequence
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from ..errors import DesignError, examples, plain
from .ordering import smallest_first

LABELS_TO_NUMBERS = (
    "If these are Stata's value labels, read the file with convert_categoricals=False, and set any "
    "code for a missing answer to NaN."
)

_DATE_TYPES = (datetime.date, datetime.time, np.datetime64, pd.Period)
#: A date such as "2024-03-01" or "1 March 24", perhaps followed by a time.
_DATE = re.compile(r"\s*(\d{4}[-/.]\d\d?[-/.]\d\d?|\d\d?[-/. ]\w{1,9}[-/. ]\d{2,4})([T ].*)?")
#: Any signs and currency symbols, then digits with any separators, then any exponent.
_NUMBER = r"[\s(+\-\u2212$\u20ac\u00a3\u00a5]*[.,]?\d[\d\s.,'\u2019]*([eE][-+]?\d+)?"
#: A number as a spreadsheet writes it, such as "$1,200.50", "(3)" or "12%".
_FORMATTED_NUMBER = re.compile(_NUMBER + r"[\s%$\u20ac\u00a3\u00a5)\-]*")
#: A number beside a few letters, such as "USD 3.50" or "12 kg".
_NUMBER_WITH_A_UNIT = re.compile(rf"\D{{0,4}}\d+[.,:]\d[\d\s.,:]*\D{{0,10}}|{_NUMBER}\D{{0,10}}")
#: Up to this many labels such as "2 rooms" are taken for categories, and not for numbers.
_FEW_LABELS = 12
#: A column or a set of labels is judged by about this many of its values.
SAMPLE_SIZE = 500


def folded(label: Any, fold_case: bool = True) -> str:
    """Return a label as text in a standard spelling, so that its variants compare equal.

    The spelling has no outer spaces, one Unicode form, no ".0" after a whole number and, with
    `fold_case`, no capitals.
    """
    is_bytes = isinstance(label, bytes)
    text = label.decode("latin-1") if is_bytes and fold_case else str(label)
    text = unicodedata.normalize("NFC", text).strip()
    if fold_case:
        text = text.casefold()
    whole, point, decimals = text.partition(".")
    if point and not decimals.strip("0") and whole.lstrip("-").isdigit():
        return whole
    return text


def check_spellings(name: str, labels: pd.Index, fold_case: bool = True, advice: str = "") -> None:
    """Refuse labels that differ, but are the same once they are `folded`.

    `name` is the subject of the message. `advice` says what to do if the labels really differ.
    """
    if labels.dtype.kind != "O":
        return
    distinct = [label for label in labels.unique().tolist() if not isinstance(label, bytes)]
    keys = pd.Index([folded(label, fold_case) for label in distinct], dtype=object)
    if keys.is_unique:
        return
    clashing = pd.Index(distinct, dtype=object, tupleize_cols=False)[keys.duplicated(keep=False)]
    clashing = smallest_first(clashing).tolist()
    shown_key = folded(clashing[0], fold_case)
    spellings = [label for label in clashing if folded(label, fold_case) == shown_key]
    cause = "outer spaces, Unicode form or type"
    if fold_case:
        cause = "letter case, outer spaces or type"
    raise DesignError(
        f"{name} has the spellings {examples(spellings)}, which differ only by {cause}. If they "
        f"mean the same, use one spelling, as {_code_that_merges(spellings, fold_case)} gives. If "
        f"not, {advice or 'rename one'}."
    )


def _code_that_merges(spellings: Sequence[Any], fold_case: bool) -> str:
    """Write the pandas calls that would turn these spellings into one."""
    texts = [str(label).strip() for label in spellings]
    if fold_case:
        method = "lower()"
        results = {text.lower() for text in texts}
    else:
        method = "normalize('NFC')"
        results = {unicodedata.normalize("NFC", text) for text in texts}
    if len(results) == 1:
        return f".astype('string').str.strip().str.{method}"
    # The methods of text leave some spellings apart, such as "1" and "1.0".
    replacements = dict.fromkeys(spellings[1:4], spellings[0])
    return f".replace({replacements})"


def looks_numeric(labels: pd.Index) -> bool:
    """Whether at least half of the labels are numbers that were read as text."""
    if labels.dtype.kind != "O":
        return False
    allows_units = len(labels) > _FEW_LABELS
    step = len(labels) // SAMPLE_SIZE + 1
    sample = [str(label) for label in labels[::step].tolist()]
    numbers = 0
    for text in sample:
        has_unit = allows_units and _NUMBER_WITH_A_UNIT.fullmatch(text) is not None
        if has_unit or _FORMATTED_NUMBER.fullmatch(text):
            numbers += 1
    return 2 * numbers >= len(sample)


def are_dates(labels: Sequence[Any]) -> bool:
    """Whether labels are dates or times of any library, to judge by the first."""
    return len(labels) > 0 and isinstance(labels[0], _DATE_TYPES)


def look_like_dates(labels: Sequence[Any]) -> bool:
    """Whether labels are dates, or dates that were read as text."""
    if are_dates(labels):
        return True
    return all(isinstance(label, str) and _DATE.fullmatch(label) for label in labels)


def not_numbers(
    name: str, labels: Iterable[Any], way_out: str = "", column: str = "t"
) -> DesignError:
    """Make the error for a column that should hold numbers, but holds these `labels`.

    `name` is the subject of the message, and `way_out` is a further sentence of advice. `column`
    stands for the column in the code that the message suggests.
    """
    values = list(labels)
    if not values:
        return DesignError(f"{name} has no values. Check the query or the join that made it.")
    if isinstance(values[0], datetime.timedelta | np.timedelta64):
        return DesignError(
            f"{name} holds durations, which have no unit until you choose one. Convert them to "
            f"numbers, as in '{column}.dt.total_seconds()'.{way_out}"
        )
    if are_dates(values):
        return DesignError(
            f"{name} holds dates or times. Convert them to numbers, such as the days since a "
            f"date, in a column of their own.{way_out}"
        )
    example = plain(_least_like_a_number(values))
    if not way_out and _are_value_labels(labels, values):
        return DesignError(
            f"{name} holds text or categories, such as {example!r}. {LABELS_TO_NUMBERS} Otherwise "
            f"give each label its number in the table, as with .map({{{example!r}: 1, ...}})"
            ".astype(float)."
        )
    return DesignError(
        f"{name} holds text or categories, such as {example!r}. "
        "Convert it to numbers with pandas.to_numeric, or read the file with decimal=, thousands= "
        f"or na_values=.{way_out}"
    )


def _are_value_labels(labels: Iterable[Any], values: Sequence[Any]) -> bool:
    """Whether labels are words for numbers, and not numbers that were read as text.

    Stata may label only some values, which pandas reads as categories of both words and numbers.
    """
    has_words = any(isinstance(value, str) for value in values)
    has_numbers = any(isinstance(value, Real) for value in values)
    if isinstance(labels, pd.Categorical) and has_words and has_numbers:
        return True
    return has_words and not looks_numeric(pd.Index(values, dtype=object, tupleize_cols=False))


def _least_like_a_number(values: Sequence[Any]) -> Any:
    """Choose the value to show: text if there is any, and if possible one that `float` refuses."""
    texts = [value for value in values if isinstance(value, str)]
    candidates = texts if texts else values
    for value in candidates:
        try:
            float(value)
        except (TypeError, ValueError):
            return value
    return candidates[0]
