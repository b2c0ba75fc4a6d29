"""Assign a side's units again and again, as plans and randomization tests do.

A `Scheme` draws assignments of numbered clusters, and a `Side` knows the units. A `Randomizer`
translates between the two. See `scheme` for what an *assignment* is.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from ..linalg import Array
from .scheme import Scheme
from .sides import Side, sorting


@dataclass(frozen=True, eq=False)
class Randomizer:
    """A side's units, with the scheme that assigns them.

    Clusters are numbered here in the order of their smallest ids, unlike in `Side`, so that a
    seeded draw does not depend on the order of the user's rows.
    """

    side: Side
    scheme: Scheme

    @cached_property
    def cluster_of(self) -> Array:
        """Each unit's cluster."""
        order = id_order(self.side)
        numbers_in_id_order, _ = pd.factorize(self.side.cluster_of[order])
        numbers = np.empty(len(order), dtype=np.intp)
        numbers[order] = numbers_in_id_order
        return numbers

    @cached_property
    def observed(self) -> Array:
        """The assignment that the side really has."""
        return self.cluster_of[self.side.cluster_starts]

    @cached_property
    def sizes(self) -> Array:
        """Each cluster's number of units."""
        return np.bincount(self.cluster_of)

    @cached_property
    def strata(self) -> Array:
        """Each cluster's stratum."""
        return self.per_cluster(self.side.stratum_of)

    def per_cluster(self, by_unit: Array) -> Array:
        """Turn a value for each unit, which a cluster's units share, into one for each cluster."""
        values = np.empty(len(self.sizes), dtype=by_unit.dtype)
        values[self.cluster_of] = by_unit
        return values

    def treated(self, assignment: Array) -> Array:
        """Return a flag on each unit that an assignment puts in the first arm."""
        treated_clusters = assignment[self.scheme.arms[0]]
        flags = np.zeros(len(assignment), dtype=bool)
        flags[treated_clusters] = True
        return flags[self.cluster_of]

    @cached_property
    def any_assigned(self) -> Side:
        """The side under one assignment, which shows the groups that every assignment has."""
        in_order = np.arange(len(self.strata))[None]
        [assignment] = self.scheme.draw_by_keys(in_order, self.strata)
        side, _ = self.assigned(assignment)
        return side

    def assigned(self, assignment: Array) -> tuple[Side, Array]:
        """Split a side that has one arm into the treated and the control units of an assignment.

        Returns the new side, and the number that each of its units has in the old side.
        """
        control = ~self.treated(assignment)
        units = np.argsort(control, kind="stable")
        sizes = np.bincount(control, minlength=2)
        side = replace(self.side.take(units), levels=(1, 0), sizes=sizes)
        return side, units


def id_order(side: Side) -> Array:
    """Return the permutation that sorts a side's units by id, and those with one id by block."""
    if side.blocks is None:
        return sorting(side.ids)
    id_codes, distinct_ids = side.ids.factorize()
    id_ranks = _ranks(distinct_ids)[id_codes]
    block_ranks = _ranks(side.blocks.labels)[side.blocks.codes]
    return np.lexsort((block_ranks, id_ranks))  # The last key is the main one.


def _ranks(labels: pd.Index) -> Array:
    """Return the place of each label in sorted order."""
    return np.argsort(sorting(labels))
