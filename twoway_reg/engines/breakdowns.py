"""What the engine groups the pairs by, and how it weights them.

Each group-by pools the buyers and the sellers at some *grain*: by "unit", "cluster", "stratum" or
"arm". Units of different arms are never pooled. The units that are pooled together share a
*representative*, which is the number of the first of them. The engine groups the pairs by the
buyer's representative and the seller's, so each group's arms, and its clusters or strata, can be
looked up as those of two units.
"""

from __future__ import annotations

import contextlib
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..design.cells import Design, Subgroups
from ..design.sides import SIDES, Side
from ..errors import DesignError
from ..linalg import Array
from .backend import GroupBy, Summand


class Grains(NamedTuple):
    """The grain at which a group-by pools each side's units."""

    buyers: str
    sellers: str


BY_BUYER = Grains("unit", "arm")
BY_SELLER = Grains("arm", "unit")
#: Indexed by axis: 0 for the buyers, and 1 for the sellers.
BY_UNIT = (BY_BUYER, BY_SELLER)
BY_CELL = Grains("arm", "arm")
BY_CLUSTERS = Grains("cluster", "cluster")
BY_STRATA = Grains("stratum", "stratum")


@dataclass(frozen=True, eq=False)
class Breakdown:
    """The experiment taken whole, or broken down by the levels of one subgroup column.

    Units of different levels are never pooled, and each unit has the weight that it would have if
    its level were fitted alone. So one scan gives the sums of every level's fit.
    """

    design: Design
    #: None for the whole experiment.
    subgroups: Subgroups | None = None
    #: What tells this breakdown's columns from those of other breakdowns in the same query.
    suffix: str = ""

    @cached_property
    def weights(self) -> list[Array]:
        """The buyers' weights and the sellers', each of shape (units,)."""
        weights = [side.weights.copy() for side in self.design.sides]
        if self.subgroups is None or not self.design.weighted:
            return weights
        axis = self.subgroups.side
        for level in range(len(self.subgroups.grouping.labels)):
            # A level may be too small to fit. The user is told so on asking for its effects.
            with contextlib.suppress(DesignError):
                part = self.design.part(self.subgroups, level)
                in_level = part.flags[axis]
                weights[axis][in_level] = part.design.sides[axis].weights
        return weights

    def representatives(self, axis: int, grain: str) -> Array:
        """Return the representative of each of one side's units, at some grain."""
        side = self.design.sides[axis]
        if self.subgroups is not None and self._divides(axis):
            return _representatives(side, grain, self.subgroups.grouping.codes)
        return _representatives(side, grain, None)

    def grain_column(self, axis: int, grain: str) -> str:
        """Name the column that holds one side's representatives at some grain."""
        if grain == "unit":  # A unit represents itself in every breakdown.
            return f"{SIDES[axis]}_unit"
        return self._column(axis, grain)

    def weight_column(self, axis: int) -> str:
        """Name the column that holds one side's weights."""
        return self._column(axis, "weight")

    def group_by(self, grains: Grains) -> GroupBy:
        """Name the two columns to group by, to pool the units at these grains."""
        return self.grain_column(0, grains.buyers), self.grain_column(1, grains.sellers)

    def weighted(self, summand: Summand, power: int) -> Summand:
        """Multiply a summand by a power of the pair's weight, if the design has weights."""
        if not self.design.weighted:
            return summand
        pair_weight = (self.weight_column(0), self.weight_column(1))
        return pair_weight * power + summand

    def _column(self, axis: int, content: str) -> str:
        """Name a column. The side that is not divided shares the whole experiment's columns."""
        suffix = self.suffix if self._divides(axis) else ""
        return f"{SIDES[axis]}_{content}{suffix}"

    def _divides(self, axis: int) -> bool:
        """Whether the subgroup column describes this side's units."""
        return self.subgroups is not None and self.subgroups.side == axis


def _representatives(side: Side, grain: str, levels: Array | None) -> Array:
    """Return for each unit the first unit that is pooled with it.

    `levels`, if given, holds each unit's subgroup level, or -1 for a unit that has none.
    """
    if grain == "unit":
        return np.arange(len(side), dtype=np.int32)

    # Give two units the same code if they are pooled.
    codes = side.arm_of.astype(np.int64)
    if grain == "cluster":
        codes += len(side.sizes) * side.cluster_of
    elif grain == "stratum":
        codes += len(side.sizes) * side.stratum_of
    if levels is not None:
        with_level = codes * (levels.max() + 2) + levels + 1
        _, codes = np.unique(with_level, return_inverse=True)

    # Equal codes mostly lie together, and only the start of a run can be a code's first unit.
    run_starts = np.flatnonzero(np.diff(codes, prepend=-1))
    first_unit = np.full(codes.max() + 1, len(side), dtype=np.int32)
    np.minimum.at(first_unit, codes[run_starts], run_starts)
    return first_unit[codes]
