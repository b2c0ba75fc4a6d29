"""A side's units with the scheme that assigns them, ready to be drawn again and again."""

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
    """Clusters are numbered by their first ids, so that draws do not depend on any row order."""

    side: Side
    scheme: Scheme

    @cached_property
    def cluster_of(self) -> Array:
        """Each unit's cluster."""
        order = id_order(self.side)
        numbers = np.empty(len(order), dtype=np.intp)
        numbers[order] = pd.factorize(self.side.cluster_of[order])[0]
        return numbers

    @cached_property
    def observed(self) -> Array:
        """The assignment that the side has."""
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
        """The value that each cluster's units share."""
        values = np.empty(len(self.sizes), dtype=by_unit.dtype)
        values[self.cluster_of] = by_unit
        return values

    def treated(self, assignment: Array) -> Array:
        """A flag on each unit that an assignment puts in the first arm."""
        flags = np.zeros(len(assignment), dtype=bool)
        flags[assignment[self.scheme.arms[0]]] = True
        return flags[self.cluster_of]

    def assigned(self, assignment: Array) -> tuple[Side, Array]:
        """Give two arms to a side that has one. Also returns its units' former numbers."""
        treated = self.treated(assignment)
        units = np.argsort(~treated, kind="stable")
        sizes = np.bincount(~treated, minlength=2)
        return replace(self.side.take(units), levels=(1, 0), sizes=sizes), units


def id_order(side: Side) -> Array:
    """The permutation that sorts a side's units by id, and those with one id by block."""
    if side.blocks is None:
        return sorting(side.ids)
    codes, ids = side.ids.factorize()
    ranks = np.argsort(sorting(ids))[codes]
    return np.lexsort((np.argsort(sorting(side.blocks.labels))[side.blocks.codes], ranks))
