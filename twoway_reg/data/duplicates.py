"""Merge the rows of a table in memory that belong to one pair."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from ..errors import DesignError
from ..linalg import Array
from .experiment import Wanted, repeated_covariates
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

    @property
    def repeated(self) -> Array:
        return np.diff(self.starts, append=len(self.order)) > 1

    @property
    def first(self) -> Array:
        return self.order[self.starts]

    def example(self, flags: Array) -> str:
        return such_as(self.placement.design, self.placement.position[self.first[flags.argmax()]])

    def total(self, column: pd.Series) -> pd.Series:
        total = np.add.reduceat(column.to_numpy(dtype=float)[self.order], self.starts)
        small = column.dtype.kind == "i" and np.abs(total).max() < 2**53
        return pd.Series(total.astype(np.int64) if small else total)

    def ends(self, values: Array) -> tuple[Array, Array]:
        """Each pair's least and greatest value; NaN if it has a missing one."""
        values = values[self.order]
        return np.minimum.reduceat(values, self.starts), np.maximum.reduceat(values, self.starts)

    def describes_a_unit(self, values: Array) -> bool:
        design, known = self.placement.design, ~np.isnan(values)
        sides = zip(design.locate(self.placement.position[known]), design.sides, strict=True)
        return any(per_unit(unit, len(side), values[known]) is not None for unit, side in sides)


def merge_duplicates(
    columns: Columns, placement: Listed, wanted: Wanted, options: Options
) -> tuple[Columns, Listed, list[str]]:
    """Add up each pair's rows, or refuse them. Also returns warnings.

    Labels, and covariates that describe a buyer or a seller, are kept and not added.
    """
    key, order = placement.by_cell
    groups = _Groups(placement, order, np.flatnonzero(np.diff(key, prepend=-1)))
    if len(groups.starts) == len(key):
        return columns, placement, []
    if options.duplicates == "raise":
        options.check_duplicates(int(groups.repeated.sum()), groups.example(groups.repeated))

    merged, copied = {}, []
    for name, column in columns.items():
        numeric = is_numeric(column)
        if name in wanted.outcome:
            if not numeric:
                raise not_numbers(f"The column {name!r}", column.dropna().unique())
            merged[name] = groups.total(column)
            continue
        values = column.to_numpy(dtype=float) if numeric else _codes(column)
        low, high = groups.ends(values)
        same = not (low < high).any()
        if not (numeric or same):
            raise DesignError(
                f"duplicates='sum' cannot add up the labels in {name!r}, which differ between the "
                f"rows of a pair{groups.example(low < high)}. Give each pair one label, or leave "
                "the column out of the formula."
            )
        if not numeric or (same and options.absent != "zero" and groups.describes_a_unit(values)):
            merged[name] = column.iloc[groups.first].reset_index(drop=True).where(~np.isnan(low))
        else:
            merged[name] = groups.total(column)
            copied += [name] * bool(same and np.nan_to_num(high[groups.repeated]).any())
    return (
        merged,
        Listed(placement.design, placement.position[groups.first]),
        repeated_covariates(copied),
    )


def _codes(labels: pd.Series) -> Array:
    codes = encode(labels)[0]
    return np.where(codes < 0, np.nan, codes)
