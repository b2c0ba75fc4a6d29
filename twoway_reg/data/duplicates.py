"""Merge the rows of a table in memory that belong to one pair."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from ..errors import DesignError
from ..linalg import Array
from .experiment import Wanted, copied_columns
from .options import Options, such_as
from .placement import Listed
from .units import per_unit
from .values import encode, is_numeric, not_numbers

Columns = dict[str, pd.Series]


@dataclass(frozen=True, eq=False)
class _Groups:
    """The rows in `order` run pair by pair, and a new pair begins at each of `starts`."""

    placement: Listed
    order: Array
    starts: Array

    @cached_property
    def repeated(self) -> Array:
        return np.diff(self.starts, append=len(self.order)) > 1

    @cached_property
    def first(self) -> Array:
        return self.order[self.starts]

    def example(self, flags: Array) -> str:
        return such_as(self.placement.design, self.placement.position[self.first[flags.argmax()]])

    def total(self, column: pd.Series) -> pd.Series:
        total = np.add.reduceat(column.to_numpy(dtype=float)[self.order], self.starts)
        small = column.dtype.kind == "i" and np.abs(total).max() < 2**53
        return pd.Series(total.astype(np.int64) if small else total, copy=False)

    def ends(self, values: Array) -> tuple[Array, Array]:
        """Each pair's least and greatest value; NaN if it has a missing one."""
        values = values[self.order]
        return np.minimum.reduceat(values, self.starts), np.maximum.reduceat(values, self.starts)


@dataclass(frozen=True, eq=False)
class Merged:
    """Columns with one entry for each pair, the names of those that were added up, and doubts."""

    columns: Columns
    placement: Listed
    summed: list[str]
    warnings: list[str]


def merge_duplicates(
    columns: Columns, placement: Listed, wanted: Wanted, options: Options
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
        options.check_duplicates(int(groups.repeated.sum()), groups.example(groups.repeated))

    merged, summed, copies = {}, [], {}
    for name, column in columns.items():
        numeric, outcome = is_numeric(column), name in wanted.outcome
        if outcome and not numeric:
            raise not_numbers(f"The column {name!r}", column.dropna().unique())
        if [name] != wanted.outcome:
            values = column.to_numpy(dtype=float) if numeric else _codes(column)
            low, high = groups.ends(values)
            varies, copied = low < high, groups.repeated & (low == high) & (high != 0)
            if varies.any() and not numeric:
                raise DesignError(
                    f"duplicates='sum' cannot add up the labels in {name!r}, which differ between "
                    f"the rows of a pair{groups.example(varies)}. Give each pair one label, or "
                    "leave the column out of the formula."
                )
            may_stay = not (outcome or options.absent == "zero" or varies.any())
            if not numeric or (may_stay and describes_a_unit(placement, values)):
                first = column.iloc[groups.first].reset_index(drop=True)
                merged[name] = first.where(~np.isnan(low))
                continue
            # In an outcome, a column of ones is a count of events.
            if not outcome or (high[copied] != 1).any():
                copies[name] = int(copied.sum()), int(varies.sum())
        merged[name] = groups.total(column)
        summed.append(name)
    pairs = Listed(placement.design, placement.position[groups.first])
    return Merged(merged, pairs, summed, copied_columns(copies))


def describes_a_unit(placement: Listed, values: Array) -> bool:
    """Whether the values that are not missing are one for each buyer, or for each seller."""
    design, known = placement.design, ~np.isnan(values)
    sides = zip(design.locate(placement.position[known]), design.sides, strict=True)
    return any(per_unit(unit, len(side), values[known]) is not None for unit, side in sides)


def _codes(labels: pd.Series) -> Array:
    codes = encode(labels)[0]
    return np.where(codes < 0, np.nan, codes)
