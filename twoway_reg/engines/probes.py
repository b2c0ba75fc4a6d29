"""Find out, from sums alone, whether a column of the pairs really describes their units."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..linalg import Array
from .backend import GroupSums, Summand, flag

#: Values count as equal if their variance is at most this share of their squared mean.
_CONSTANT_TOLERANCE = 1e-11


@dataclass(frozen=True, eq=False)
class Probe:
    """An expression to test for having one value for each buyer, or for each seller.

    Some n values v are all equal if ``n * sum(v^2) == sum(v)^2``. So the engine need only sum the
    count, the values and their squares for each unit, which it does in the main query.
    """

    expression: Any
    #: What tells this probe's columns from those of other probes in the same query.
    number: int

    @property
    def columns(self) -> dict[str, Any]:
        """The columns to add to the pairs: the value, and 1 where it is not null."""
        return {self._value: self.expression, self._is_known: flag(~self.expression.is_null())}

    @property
    def summands(self) -> list[Summand]:
        """What to sum for each unit: the count of known values, the values and their squares."""
        return [(self._is_known,), (self._value,), (self._value, self._value)]

    def describes_units(self, by_buyer: GroupSums, by_seller: GroupSums) -> bool:
        """Whether the value varies, but is constant within each buyer or within each seller."""
        if self._varies_only_between(by_buyer.first, by_buyer):
            return True
        return self._varies_only_between(by_seller.second, by_seller)

    def _varies_only_between(self, unit: Array, group_sums: GroupSums) -> bool:
        """Whether the value varies between units and within none. `unit` is each group's unit."""
        count, total, squares = (
            np.bincount(unit, group_sums.sums[summand]) for summand in self.summands
        )
        with np.errstate(all="ignore"):
            varies_within = count * squares - total**2 > _CONSTANT_TOLERANCE * total**2
            varies = count.sum() * squares.sum() > (1 + _CONSTANT_TOLERANCE) * total.sum() ** 2
        return bool(varies and not varies_within.any())

    @property
    def _value(self) -> str:
        return f"probe{self.number}"

    @property
    def _is_known(self) -> str:
        return f"probed{self.number}"
