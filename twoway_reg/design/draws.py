"""Many assignments of one side, and the two orders in which its clusters then come.

An array over clusters is either *by number*, or *in assignment order* (see `scheme`). The first
suits a matrix that is the same in every draw. In the second, each group is one slice in every draw.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..linalg import Array
from .scheme import Scheme


@dataclass(frozen=True, eq=False)
class Draws:
    """Some assignments under one scheme."""

    scheme: Scheme
    #: The clusters' numbers: (draw, place in the assignment).
    assignments: Array

    def __len__(self) -> int:
        return len(self.assignments)

    @cached_property
    def treated(self) -> Array:
        """1 for a cluster in the first of two arms, and else 0: (draw, cluster by number)."""
        return self.by_number(np.repeat([1.0, 0.0], self.scheme.sizes))

    def by_number(self, in_assignment_order: Array) -> Array:
        """Reorder values from each draw's assignment order: (draw, cluster by number)."""
        values = np.empty(self.assignments.size)
        values[self._flat_places] = in_assignment_order
        return values.reshape(self.assignments.shape)

    def in_assignment_order(self, by_number: Array) -> Array:
        """Reorder values that are indexed (..., draw, cluster by number).

        Values with only one draw serve every assignment, and so does a single assignment.
        """
        *leading, draws, _ = by_number.shape
        if draws == 1:
            return by_number[..., 0, :].take(self.assignments, axis=-1)
        if len(self) == 1:
            return by_number.take(self.assignments[0], axis=-1)
        return by_number.reshape(*leading, -1).take(self._flat_places, axis=-1)

    @cached_property
    def _flat_places(self) -> Array:
        """The assignments as an index into a flattened array of shape (draws, clusters).

        Such an index is faster than ``take_along_axis``.
        """
        draws, clusters = self.assignments.shape
        return self.assignments + clusters * np.arange(draws)[:, None]
