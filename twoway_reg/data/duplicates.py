"""Merge the rows of a table in memory that belong to one pair."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from ..errors import DesignError
from ..linalg import Array
from ..threads import in_parallel
from .ids import per_unit
from .options import Options, such_as
from .placement import Listed
from .uses import COUNT, Columns, Uses
from .values import encode, is_amount, not_numbers

#: A float holds this many decimal digits.
DIGITS = 15
#: The powers of ten that a float holds exactly.
_POWERS = 10.0 ** np.arange(23)


@dataclass(frozen=True, eq=False)
class Merged:
    """Columns with one entry for each pair, and the names of those that were added up."""

    columns: dict[str, pd.Series]
    placement: Listed
    summed: list[str]
    #: For summed columns that may be copies, the counts that `doubts.copied_columns` takes.
    copies: dict[str, tuple[int, int]]


@dataclass(frozen=True, eq=False)
class _Groups:
    """The rows in `order` run pair by pair, and a new pair begins at each of `starts`."""

    placement: Listed
    order: Array
    starts: Array

    @cached_property
    def sizes(self) -> Array:
        return np.diff(self.starts, append=len(self.order))

    @cached_property
    def first(self) -> Array:
        return self.order.take(self.starts, mode="clip")

    @cached_property
    def pair_of_row(self) -> Array:
        pairs = np.empty(len(self.order), dtype=np.intp)
        pairs[self.order] = np.repeat(np.arange(len(self.starts)), self.sizes)
        return pairs

    @cached_property
    def repeated(self) -> Array:
        """The pairs with several rows. Only they need any arithmetic."""
        return np.flatnonzero(self.sizes > 1)

    def example(self, pair: int) -> str:
        return such_as(self.placement.design, self.placement.position[self.first[pair]])

    def rows_of_repeated(self, values: Array) -> Array:
        return values.take(self._runs[0], mode="clip")

    def reduce(self, function: np.ufunc, rows_of_repeated: Array) -> Array:
        return function.reduceat(rows_of_repeated, self._runs[1])

    def total(self, column: pd.Series, skip_missing: bool) -> pd.Series:
        """Each pair's sum. With `skip_missing`, it is missing only if all of its rows are."""
        values = column.to_numpy()
        rows, totals = self.rows_of_repeated(values), np.empty(len(self.starts), values.dtype)
        totals[self.pair_of_row] = values  # Writing at random is twice as fast as reading so.
        gaps = pd.isna(rows) if skip_missing else None
        if gaps is not None:
            rows[gaps] = 0
        if values.dtype.kind == "m":
            sums = self.reduce(np.add, rows)
        elif values.dtype.kind == "f":
            totals, sums = totals.astype(float, copy=False), self._decimal_sums(rows)
        else:
            gross = max(self.reduce(np.add, np.abs(rows.astype(float))).max(), float(totals.max()))
            if gross < 2.0**63:
                totals, sums = totals.astype(np.int64), self.reduce(np.add, rows.astype(np.int64))
            else:
                totals, sums = totals.astype(float), self.reduce(np.add, rows.astype(object))
        if gaps is not None and gaps.any():
            sums[self.reduce(np.logical_and, gaps)] = None
        totals[self.repeated] = sums
        return pd.Series(totals, copy=False)

    def _decimal_sums(self, rows: Array) -> Array:
        """Sums without their round-off, so that 0.1 + 0.2 is 0.3 and a full refund leaves 0."""
        precision = np.finfo(rows.dtype).eps / 2
        rows = rows.astype(float, copy=False)
        sums = self.reduce(np.add, rows)
        gross = sums if rows.min() >= 0 else self.reduce(np.add, np.abs(rows))
        with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
            places = DIGITS - np.ceil(np.log10(gross))
            exact = (places >= 0) & (places < len(_POWERS))
            scale = _POWERS[np.where(exact, places, 0).astype(np.intp)]
            rounded = np.where(exact, np.rint(sums * scale) / scale, sums)
        round_off = gross * (precision + self.sizes[self.repeated] * np.finfo(float).eps / 2)
        rounded[(np.abs(sums) <= round_off) & np.isfinite(gross)] = 0.0
        return rounded

    @cached_property
    def _runs(self) -> tuple[Array, Array]:
        """The rows of the repeated pairs, and where each pair begins among them."""
        sizes = self.sizes[self.repeated]
        begins = np.cumsum(sizes) - sizes
        places = np.repeat(self.starts[self.repeated] - begins, sizes)
        places += np.arange(len(places))
        return self.order[places], begins


def merge_duplicates(
    columns: Columns, placement: Listed, uses: Uses, options: Options, where: str = ""
) -> Merged | None:
    """Add up each pair's rows, or refuse them. None means that no pair has several.

    Labels, and covariates that describe a buyer or a seller, are kept and not added.
    """
    key, order = placement.by_cell
    begins = np.ones(len(key), dtype=bool)
    np.not_equal(key[1:], key[:-1], out=begins[1:])
    if begins.all():
        return None
    groups = _Groups(placement, order, np.flatnonzero(begins))
    if options.duplicates == "raise":
        options.check_duplicates(len(groups.repeated), where + groups.example(groups.repeated[0]))

    merged, summed, copies = {}, [], {}
    for name, column in columns.items():
        is_outcome = name in uses.outcome_columns
        is_label = name in uses.labels or not is_amount(column)
        if is_outcome and is_label:
            raise not_numbers(f"The column {name!r}{where}", column.dropna().unique())
        if name in uses.compared and name != COUNT:
            values = _codes(column) if is_label else _floats(column)
            rows = groups.rows_of_repeated(values)
            low, high = groups.reduce(np.minimum, rows), groups.reduce(np.maximum, rows)
            varies, copied = low < high, (low == high) & (high != 0)
            if is_label and varies.any():
                raise labels_differ(name, groups.example(groups.repeated[varies.argmax()]))
            may_stay = not (is_outcome or options.absent == "zero" or varies.any())
            if is_label or (may_stay and describes_a_unit(placement, values)):
                present = np.ones(len(groups.first), dtype=bool)
                present[groups.repeated] = ~np.isnan(low)
                merged[name] = column.iloc[groups.first].reset_index(drop=True).where(present)
                continue
            # In an outcome, a column of ones is a count of events.
            if not is_outcome or (high[copied] != 1).any():
                copies[name] = int(copied.sum()), int(varies.sum())
        summed.append(name)

    def total(name: str) -> pd.Series:
        if columns[name].name is COUNT:
            return pd.Series(groups.sizes.astype(float), copy=False)
        return groups.total(columns[name], skip_missing=name in uses.filled)

    merged.update(zip(summed, in_parallel(total, summed, len(order)), strict=True))
    return Merged(merged, Listed.of_keys(placement.design, key[groups.starts]), summed, copies)


def labels_differ(name: str, example: str = "") -> DesignError:
    return DesignError(
        f"duplicates='sum' cannot add up the labels in {name!r}, which differ between the rows of "
        f"a pair{example}. Give each pair one label, or leave the column out of the formula."
    )


def describes_a_unit(placement: Listed, values: Array) -> bool:
    """Whether the values that are not missing are one for each buyer, or for each seller."""
    design, known = placement.design, ~np.isnan(values)
    sides = zip(design.locate(placement.position[known]), design.sides, strict=True)
    return any(per_unit(unit, len(side), values[known]) is not None for unit, side in sides)


def _floats(amounts: pd.Series) -> Array:
    return (amounts.dt.total_seconds() if amounts.dtype.kind == "m" else amounts).to_numpy(float)


def _codes(labels: pd.Series) -> Array:
    codes = encode(labels)[0]
    return np.where(codes < 0, np.nan, codes)
