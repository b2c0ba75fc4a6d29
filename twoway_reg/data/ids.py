"""Say which unit each row belongs to. With blocks, a unit is its block and its id."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ..design.cells import Design
from ..errors import DesignError, counted, examples, plain
from ..linalg import Array
from .options import Options
from .ordering import smallest_examples, smallest_first, smallest_row
from .tables import Table
from .values import encode, is_missing, is_numeric, match_labels, tidy

#: Rows that `per_unit` takes at a time, which then stay in the processor's cache.
_PIECE = 2**15
#: A number in both the data and a roster may differ by this share, as float32 from float64.
_SAME_NUMBER = 1e-7


@dataclass(frozen=True, eq=False)
class UnitLookup:
    """The possible units of one side, and which of them each row of `data` belongs to.

    With a roster they are its rows. Without one, some of `ids` may have no row. If each row of
    `data` stands for several, `weights` says how many.
    """

    side: str
    data: Table
    roster: Table | None
    ids: pd.Index
    unit: Array
    weights: Array | None = None

    def in_roster(self, name: str) -> bool:
        return self.roster is not None and name in self.roster

    def has(self, name: str) -> bool:
        return self.in_roster(name) or name in self.data

    def is_categorical(self, name: str) -> bool:
        """Whether a column's labels come in an order of their own."""
        table = self.roster if self.roster is not None and name in self.roster else self.data
        return isinstance(table[name].dtype, pd.CategoricalDtype)

    def read(self, name: str, needs: str) -> tuple[Array | None, pd.Index]:
        """Each unit's code in a column that may never be missing, and the labels.

        A unit with no row has -1. There are no codes if the column varies within a unit.
        """
        if self.roster is None or name not in self.roster:
            codes, labels = encode_all(self.data, name, self.weights, needs)
            return per_unit(self.unit, len(self.ids), codes), labels
        self.check_agreement(name)
        return encode_all(self.roster, name, None, needs)

    def varying(self, name: str) -> tuple[Array, str]:
        """The units within which a column of the data varies, and words for that."""
        codes, labels = encode(self.data[name])
        last = np.zeros(len(self.ids), dtype=np.intp)
        last[self.unit] = codes
        mixed = pd.unique(self.unit[last[self.unit] != codes])
        smallest_id = smallest_first(self.ids[mixed])[0]
        # With blocks, several units may have that id.
        namesakes = mixed[self.ids[mixed].isin([smallest_id])]
        rows = np.flatnonzero(np.isin(self.unit, namesakes))
        listings = []
        for _, unit_codes in pd.Series(codes[rows]).groupby(self.unit[rows]):
            listings.append(smallest_examples(labels[unit_codes.unique()]))
        return mixed, (
            f"{name!r} varies within {counted(len(mixed), self.side)}: {self.side} "
            f"{plain(smallest_id)!r} has {min(listings)}"
        )

    def check_agreement(self, name: str) -> None:
        """A column that is in both the data and the roster must say the same in both."""
        if self.roster is None or name not in self.data:
            return
        ours, theirs = tidy(self.data[name]), tidy(self.roster[name])
        if is_numeric(ours) and is_numeric(theirs):
            expected = theirs.to_numpy()[self.unit]
            same = ours.to_numpy() == expected
            if "f" in (ours.dtype.kind, theirs.dtype.kind) and not same.all():
                same = np.isclose(ours.to_numpy(float), expected, rtol=_SAME_NUMBER, atol=0)
        else:
            (codes, labels), (roster_codes, known) = encode(ours), encode(theirs)
            same = np.append(match_labels(labels, known), -1)[codes] == roster_codes[self.unit]
        if same.all():
            return
        differs = ~same & ~is_missing(ours)
        if differs.any():
            id_codes, ids = encode(pd.Series(self.ids))
            roster_codes, roster_labels = encode(theirs)
            shown = [
                (id_codes[self.unit], ids),
                encode(ours),
                (roster_codes[self.unit], roster_labels),
            ]
            row = smallest_row(shown, np.flatnonzero(differs))
            raise DesignError(
                f"The column {name!r} is in both data and {self.roster.what}, and they disagree: "
                f"for the id {plain(self.ids[self.unit[row]])!r}, {plain(ours.iloc[row])!r} "
                f"against {plain(theirs.iloc[self.unit[row]])!r}. Remove or rename one of the two."
            )


def look_up_units(
    side: str,
    id_column: str,
    blocks: Sequence[str],
    data: Table,
    roster: Table | None,
    weights: Array | None = None,
) -> UnitLookup:
    """Tell the units apart, by their ids and by the block columns that all the tables have."""
    shared = [name for name in blocks if name in data and (roster is None or name in roster)]
    keys = [encode_all(data, name, weights) for name in (*shared, id_column)]
    codes, ids = keys[-1]
    check_float_ids(data, id_column, ids)
    if roster is None:
        if shared:
            unit, first = combinations([codes for codes, _ in keys])
            return UnitLookup(side, data, None, ids.take(codes[first]), unit, weights)
        return UnitLookup(side, data, None, ids, codes, weights)

    listing = [encode_all(roster, name) for name in (*shared, id_column)]
    listed = listing[-1][1].take(listing[-1][0])
    check_float_ids(roster, id_column, listed)
    _check_listed_once(roster, listed, listing, [name for name in blocks if name not in shared])
    unit = find_rows(keys, listing)
    if len(unit) and unit.min() < 0:
        strangers = smallest_first(ids[pd.unique(codes[unit < 0])])
        if shared and (match_labels(strangers, listing[-1][1]) >= 0).all():
            row = smallest_row([keys[-1], *keys[:-1]], np.flatnonzero(unit < 0))
            raise DesignError(
                f"Pairs exist only within a block, but data has {side} "
                f"{plain(strangers[0])!r} in {', '.join(shared)}="
                f"{examples(labels[own[row]] for own, labels in keys[:-1])}, and {roster.what} "
                "lists that id only in other blocks. Remove the pairs across blocks, or give the "
                "blocks the same type and spelling in both tables."
            )
        raise DesignError(
            f"The column {id_column!r} of data has {counted(len(strangers), 'id')} that "
            f"{roster.what} lacks: {examples(strangers)}. The roster's ids look like "
            f"{smallest_examples(listed)}. Give both the same type and spelling, add the "
            "units to the roster, or remove the rows of units that were not randomized."
        )
    return UnitLookup(side, data, roster, listed, unit, weights)


def find_rows(
    keys: Sequence[tuple[Array, pd.Index]], listing: Sequence[tuple[Array, Any]]
) -> Array:
    """The row of `listing` that equals each row of `keys`, or -1. Both are encoded columns."""
    if len(keys) == 1:
        (codes, labels), (listed, known) = keys[0], listing[0]
        row_of = np.full(len(known) + 1, -1)
        row_of[listed] = np.arange(len(listed))
        return np.append(row_of[match_labels(labels, known)], -1).take(codes, mode="wrap")
    ours, theirs = np.zeros(len(keys[0][0]), np.intp), np.zeros(len(listing[0][0]), np.intp)
    for (codes, labels), (listed, known) in zip(keys, listing, strict=True):
        # Leave room for -1, which then matches nothing.
        recoded = np.append(match_labels(labels, known), -1)[codes]
        theirs, distinct = pd.factorize(theirs * (len(known) + 1) + listed)
        ours = pd.Index(distinct).get_indexer(ours * (len(known) + 1) + recoded)
    return ours


def combinations(columns: Sequence[Array]) -> tuple[Array, Array]:
    """Number the combinations of some codes in sorted order. Also returns a row of each."""
    combined = np.zeros(len(columns[0]), dtype=np.intp)
    for codes in columns:
        combined = pd.factorize(combined * (codes.max(initial=0) + 1) + codes, sort=True)[0]
    rows = np.zeros(combined.max(initial=-1) + 1, dtype=np.intp)
    rows[combined] = np.arange(len(combined))
    return combined, rows


def per_unit(unit: Array, units: int, values: Array) -> Array | None:
    """Each unit's one value, or None if some unit's rows differ.

    The values are codes from 0, or finite floats. A unit with no row gets -1, or infinity.
    """
    unseen = np.inf if values.dtype.kind == "f" else -1
    table = np.full(units, unseen, dtype=values.dtype)
    for start in range(0, len(unit), _PIECE):
        some, theirs = unit[start : start + _PIECE], values[start : start + _PIECE]
        known = table.take(some, mode="clip")
        if (known != theirs).any():
            table[some] = theirs
            changed = (known != theirs) & (known != unseen)
            if changed.any() or (table.take(some, mode="clip") != theirs).any():
                return None
    return table


def encode_all(
    table: Table, name: str, weights: Array | None = None, needs: str = "its ids and assignments"
) -> tuple[Array, pd.Index]:
    """Encode a column that may never be missing."""
    column = table[name]
    codes, labels = encode(column)
    if not (is_numeric(column) and column.dtype.kind in "biu"):
        gaps = codes < 0
        if gaps.any():
            count = int(gaps.sum() if weights is None else weights[gaps].sum())
            raise DesignError(
                f"The column {name!r} of {table.what} is missing in {counted(count, 'row')}. "
                f"Every row needs {needs}: fill them in, or remove the rows."
            )
    return codes, labels


def check_float_ids(table: Table, name: str, ids: pd.Index) -> None:
    """Refuse floats so large that neighbouring whole numbers are one."""
    if ids.dtype.kind == "f" and len(ids):
        largest = np.abs(ids.to_numpy()).max()
        narrow = table[name].dtype.kind == "f" and table[name].dtype.itemsize < 8
        if not largest < 2.0 ** (24 if narrow else 53):
            raise DesignError(
                f"The ids in the column {name!r} of {table.what} are floats as large as "
                f"{largest:.3g}, so different ids may have been rounded to one. Read them as text "
                "or as integers."
            )


def check_misspelt(design: Design, pairs: Sequence[Array], options: Options) -> None:
    """Refuse a grid that one id keeps from being complete: it has just the pairs that one lacks.

    `pairs` holds each listed pair's buyer and seller.
    """
    for k, side in enumerate(design.sides):
        counts = np.bincount(pairs[k], minlength=len(side))
        partners = design.partners(k)
        short = np.flatnonzero(counts < partners)
        if len(short) != 2 or (options.buyers, options.sellers)[k] is not None:
            continue
        theirs = pairs[1 - k][np.isin(pairs[k], short)]
        if len(theirs) == len(np.unique(theirs)) == partners[short[0]]:
            rare, usual = short[np.argsort(counts[short], kind="stable")]
            raise DesignError(
                f"The {side.name} {plain(side.ids[rare])!r} has only "
                f"{counted(int(counts[rare]), 'pair')}, just what {side.name} "
                f"{plain(side.ids[usual])!r} lacks, so one of the two ids looks misspelt. Correct "
                f"it in {side.id_column!r}. If they are two {side.name}s, say what their absent "
                "pairs mean with absent='zero' or absent='exclude'."
            )


def _check_listed_once(
    roster: Table, listed: pd.Index, listing: Sequence[tuple[Array, Any]], unshared: Sequence[str]
) -> None:
    key = listing[0][0] if len(listing) == 1 else combinations([codes for codes, _ in listing])[0]
    if np.bincount(key).max(initial=0) < 2:
        return
    advice = "Give each unit one row."
    if unshared:
        advice += (
            f" If ids start again in each block, put {examples(unshared)} in both data and the "
            "roster."
        )
    repeated = listed[pd.Index(key).duplicated()].unique()
    raise DesignError(
        f"{roster.what} lists some ids more than once: {smallest_examples(repeated)}. {advice}"
    )
