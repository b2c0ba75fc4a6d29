"""Sums that an engine computes, with one group-by for each side."""

from __future__ import annotations

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
import pyarrow as pa

from ..design import SIDES, Design
from ..errors import DesignError
from ..linalg import Array
from ..sums import Column, Sums, Variable
from .absent import absent_constant, absent_sums
from .frames import collect, numbers, upload


@dataclass(frozen=True, eq=False)
class Keys:
    """The ids that the engine's rows use, in the engine's own type, and the unit of each."""

    ids: pa.ChunkedArray
    unit: Array

    def keep(self, flags: Array) -> Keys:
        kept = flags[self.unit]
        return Keys(self.ids.filter(pa.array(kept)), (np.cumsum(flags) - 1)[self.unit[kept]])


def with_units(
    frame: Any, design: Design, keys: Sequence[Keys], columns: Sequence[Column] = ()
) -> Any:
    """Join each side's unit number and arm to the rows, and its parts of the columns."""
    for side, known in zip(design.sides, keys, strict=True):
        table = {
            side.name: known.ids,
            f"{side.name}_unit": known.unit,
            f"{side.name}_arm": side.arm_of[known.unit].astype(np.int32),
        }
        for k, column in enumerate(columns):
            if (part := getattr(column, side.name)) is not None:
                table[f"{side.name}_part{k}"] = part[known.unit]
        frame = frame.join(upload(pa.table(table), frame), on=side.name, how="inner")
    return frame


@dataclass(frozen=True, eq=False)
class EnginePairs:
    """A frame with one row for each of the `listed` pairs. With `zeros`, absent pairs count too."""

    design: Design
    frame: Any
    keys: Sequence[Keys]
    origins: Mapping[Any, float]
    zeros: bool
    listed: Array
    nonzeros: Array
    variables: Sequence[Variable]

    @property
    def filled(self) -> Array:
        """The cells in which zeros stand for absent pairs."""
        return self.zeros & (self.listed < self.design.cell_sizes)

    def origin(self, variable: int) -> float:
        return self.origins[self.variables[variable].stored_as]

    def nonzero(self) -> Array:
        return self.nonzeros

    def sums(self, columns: Sequence[Column], residual: Array | None = None) -> Sums:
        # As for a log in memory: start as if every pair were absent, and correct the listed ones.
        sums = absent_sums(self.design, self.variables, columns, residual, self.filled)
        width, frame = len(sums.by_buyer), self._joined(columns, residual)
        signs = {"listed": nw.col("usable")} | (
            {"absent": nw.col("filled") * -1} if self.filled.any() else {}
        )
        for kind in signs:
            frame = self._with_vector(frame, kind, columns, residual is not None)

        def change(*at: int) -> Any:
            terms = []
            for kind, term in signs.items():
                for k in at:
                    term = term * nw.col(f"{kind}{k}")
                terms.append(term)
            return sum(terms[1:], terms[0]).alias("sum" + "_".join(map(str, at)))

        smaller = int(len(self.design.sellers) <= len(self.design.buyers))
        for k, totals in enumerate((sums.by_buyer, sums.by_seller)):
            # The smaller side's groups also carry the cells' cross-products.
            entries = [*itertools.combinations_with_replacement(range(width), 2)] * (k == smaller)
            groups = [f"{SIDES[k]}_unit", f"{SIDES[1 - k]}_arm"]
            terms = frame.select(
                *groups, *map(change, range(width)), *itertools.starmap(change, entries)
            )
            names = [name for name in terms.collect_schema().names() if name not in groups]
            table = collect(
                terms.group_by(*groups).agg(nw.len().alias("pairs"), nw.col(*names).sum())
            )
            unit, other = (numbers(table, name).astype(int) for name in groups)
            for j in range(width):
                totals[j, other, unit] += numbers(table, f"sum{j}")
            own = self.design.sides[k].arm_of[unit].astype(int)
            cell = np.ravel_multi_index((other, own) if k else (own, other), self.design.shape)
            if (
                np.bincount(cell, numbers(table, "pairs"), self.listed.size) != self.listed.ravel()
            ).any():
                raise DesignError(
                    "The engine gave different rows from one pass to the next. If the query "
                    "samples, or its tables are changing, store its result first."
                )
            for i, j in entries:
                total = np.bincount(cell, numbers(table, f"sum{i}_{j}"), self.filled.size)
                sums.products[:, :, i, j] += total.reshape(self.design.shape)
                sums.products[:, :, j, i] = sums.products[:, :, i, j]
        return sums

    def _joined(self, columns: Sequence[Column], residual: Array | None) -> Any:
        """The rows, with their units' parts of the columns and their cell's weights."""
        frame = with_units(self.frame, self.design, self.keys, columns)
        arms = [f"{side}_arm" for side in SIDES]
        cells = dict(zip(arms, np.indices(self.design.shape, np.int32).reshape(2, -1), strict=True))
        cells["filled"] = self.filled.ravel().astype(float)
        if residual is not None:
            cells |= {f"weight{k}": residual[:, :, k].ravel() for k in range(len(columns))}
        return frame.join(upload(pa.table(cells), frame), on=arms, how="inner")

    def _with_vector(self, frame: Any, kind: str, columns: Sequence[Column], weighed: bool) -> Any:
        """Add the vector to be summed, for the pair as "listed" or as if "absent"."""
        values = {}
        for k, column in enumerate(columns):
            if column.paired and kind == "listed":
                stored = nw.col(str(self.variables[column.variable].stored_as))
                value = (stored - _exact(column.origin)).fill_null(0.0) - _exact(column.shift)
            else:
                value = _exact(absent_constant(column, self.variables))
            for side in SIDES:
                if getattr(column, side) is not None:
                    value = value + nw.col(f"{side}_part{k}")
            values[f"{kind}{k}"] = value
        frame = frame.with_columns(**values)
        if not weighed:
            return frame
        terms = [nw.col(name) * nw.col(f"weight{k}") for k, name in enumerate(values)]
        frame = frame.with_columns(residual=nw.sum_horizontal(*terms))
        return frame.with_columns(nw.col(name) * nw.col("residual") for name in values)


def _exact(value: float) -> Any:
    """A constant that no engine reads as a decimal."""
    return nw.lit(float(value), nw.Float64)
