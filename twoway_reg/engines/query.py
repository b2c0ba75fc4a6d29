"""The query that gives one row for each listed pair, with its units and its variables."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
import pyarrow as pa

from ..design.cells import Design
from ..design.sides import Side
from ..errors import DesignError
from ..linalg import Array
from ..pairs.sums import Variable
from .backend import Engine, GroupBy, GroupSums, Summand, exact, flag

#: The most numbers that may come back for the pairs of clusters, or of strata.
MOST_TOTALS = 2**27


@dataclass(frozen=True, eq=False)
class Keys:
    """How the engine's rows name one side's units: a row of `table` for each entry of `unit`.

    The unit is -1 for one that is known but left out. `columns` holds, by unit, the covariates
    that pair-level terms read.
    """

    table: pa.Table
    unit: Array
    columns: Mapping[str, Array] = field(default_factory=dict)

    def keep(self, flags: Array) -> Keys:
        """Leave out the units that are not flagged."""
        renumbered = np.append(np.where(flags, np.cumsum(flags) - 1, -1), -1)
        columns = {name: values[flags] for name, values in self.columns.items()}
        return replace(self, unit=renumbered[self.unit], columns=columns)


@dataclass(frozen=True, eq=False)
class Query:
    """`pairs` has a row for each pair of keys. With `zeros`, the other pairs count too."""

    engine: Engine
    pairs: Any
    design: Design
    keys: Sequence[Keys]
    #: A column that must be positive for a pair to take part, if there is one.
    listed: str | None
    #: Where a pair lacks a value, if such pairs are left out.
    lacks: Any
    zeros: bool

    def frame(
        self,
        variables: Sequence[Variable],
        references: Mapping[int, float],
        by_unit: Sequence[Mapping[str, Array]],
    ) -> Any:
        """Join each side's columns to the pairs, and evaluate the pair variables.

        A pair is `eligible` if both of its units take part, and `usable` if it is also complete.
        Variable k is ``value{k}``, and ``d{k}`` is its departure from its reference, or 0.
        """
        frame = self.engine.computed(self.pairs)
        for side, keys, own in zip(self.design.sides, self.keys, by_unit, strict=True):
            table = keys.table.append_column(f"{side.name}_kept", pa.array(keys.unit >= 0))
            blocks = {} if side.blocks is None else {f"{side.name}_block": side.block_of}
            for name, values in {**keys.columns, **blocks, **own}.items():
                table = table.append_column(name, pa.array(values[keys.unit], from_pandas=True))
            frame = frame.join(self.engine.upload(table), on=keys.table.column_names, how="left")
        eligible = matched(blocks=self.design.buyers.blocks is not None)
        if self.listed is not None:
            eligible &= nw.col(self.listed) > 0
        frame = frame.with_columns(
            nw.col(*(name for own in by_unit for name in own)).fill_null(0),
            eligible=flag(eligible),
            usable=flag(eligible if self.lacks is None else eligible & ~self.lacks),
            **{f"value{k}": variables[k].stored_as for k in references},
        )
        departures = {
            f"d{k}": when_usable(nw.col(f"value{k}") - exact(reference))
            for k, reference in references.items()
        }
        return self.engine.computed(self.engine.computed(frame).with_columns(**departures))

    def group_sums(
        self, frame: Any, wanted: Mapping[GroupBy, Sequence[Summand]], crowded: bool
    ) -> dict[GroupBy, GroupSums]:
        """Run the query. If it is `crowded`, it groups by pairs of clusters or of strata."""
        used = {name for by, terms in wanted.items() for term in (by, *terms) for name in term}
        units = max(len(keys.unit) for keys in self.keys)
        most = max(MOST_TOTALS // max(map(len, wanted.values())), 50 * units) if crowded else None
        found = self.engine.group_sums(frame.select(*sorted(used)), wanted, most)
        if most is not None and any(len(group_sums.first) >= most for group_sums in found.values()):
            raise DesignError(
                f"At least {most:,} pairs of clusters or of strata have rows, and their totals "
                "are too many to bring back from the engine. Use fewer metrics or covariates, or "
                "add up the pairs there and fit them in memory."
            )
        return found


def matched(blocks: bool) -> Any:
    """Whether a pair's units both take part, and can meet."""
    kept = nw.col("buyer_kept") & nw.col("seller_kept")
    return kept & (nw.col("buyer_block") == nw.col("seller_block")) if blocks else kept


def when_usable(value: Any) -> Any:
    return nw.when(nw.col("usable") == 1).then(value).otherwise(exact(0))


def classes(side: Side, kind: str, levels: Array | None = None) -> Array:
    """Group units by "unit", "cluster", "stratum" or "arm", within their arm and any `levels`.

    Each unit gets the number of the first unit in its class.
    """
    if kind == "unit":
        return np.arange(len(side), dtype=np.int32)
    codes = side.arm_of.astype(np.int64)
    if kind != "arm":
        codes += len(side.sizes) * (side.cluster_of if kind == "cluster" else side.stratum_of)
    if levels is not None:
        codes = np.unique(codes * (levels.max() + 2) + levels + 1, return_inverse=True)[1]
    first = np.full(codes.max() + 1, len(side), dtype=np.int32)
    starts = np.flatnonzero(np.diff(codes, prepend=-1))
    np.minimum.at(first, codes[starts], starts)
    return first[codes]
