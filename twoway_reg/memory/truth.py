"""Conditions on the events of a table in memory, with SQL's logic of nulls.

pandas takes a comparison with a null to be false, and so its opposite to be true.
Here both are null.
"""

from __future__ import annotations

import operator
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd

from ..linalg import Array


@dataclass(frozen=True, eq=False)
class Truth:
    """A condition on each event, which is true, false or null."""

    true: Array
    #: Flags the events on which it is false. That takes a search for nulls, and is seldom needed.
    find_false: Callable[[], Array]

    @classmethod
    def of(cls, flags: Any, inputs: Sequence[Any] = ()) -> Truth:
        """Read Booleans, which are null where they are missing or any of the `inputs` is."""
        true = as_flags(flags)
        for given in inputs:
            true = true & not_null(given)
        return cls.false_unless_null(true, [flags, *inputs])

    @classmethod
    def false_unless_null(cls, true: Array, inputs: Sequence[Any]) -> Truth:
        """Complete a condition that is `true` on no event on which one of the `inputs` is null."""
        return cls(true, lambda: reduce(operator.and_, map(not_null, inputs), ~true))

    def __invert__(self) -> Truth:
        return Truth(self.find_false(), lambda: self.true)

    def __and__(self, other: Truth) -> Truth:
        return Truth(self.true & other.true, lambda: self.find_false() | other.find_false())

    def __or__(self, other: Truth) -> Truth:
        return Truth(self.true | other.true, lambda: self.find_false() & other.find_false())

    @property
    def null(self) -> Array:
        return ~(self.true | self.find_false())


def not_null(value: Any) -> Any:
    """Flag the events on which a value is not null. A constant gives one flag for all."""
    if isinstance(value, Truth):
        return ~value.null
    if isinstance(value, pd.Series):
        return value.notna().to_numpy()
    return np.True_


def as_flags(booleans: Any) -> Array:
    """Booleans of any dtype as a plain array, in which a null is False."""
    if isinstance(booleans, pd.Series) and booleans.dtype != bool:
        return booleans.to_numpy(dtype=bool, na_value=False)
    return np.asarray(booleans)
