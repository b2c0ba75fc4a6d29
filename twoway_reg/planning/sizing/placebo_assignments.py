"""The assignments that a plan tries on past data: all of them, or some with a fixed seed."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...design.randomizer import Randomizer
from ...linalg import Array


@dataclass(frozen=True, eq=False)
class PlaceboAssignments:
    """A numbered list of assignments, any part of which can be made without the rest."""

    #: The buyers' randomizer and the sellers'.
    sides: Sequence[Randomizer]
    #: How many to draw. If there are no more than this, the list has each one once.
    most: int

    def __len__(self) -> int:
        return min(self._possible, self.most)

    @property
    def is_complete(self) -> bool:
        """Whether the list has every assignment, so that a plan has no Monte Carlo error."""
        return self._possible <= self.most

    def batch(self, draws: slice) -> list[Array]:
        """Return each side's assignments in some consecutive draws: (draw, place)."""
        buyers, sellers = self.sides
        if self.is_complete:
            of_buyers, of_sellers = self._every
            buyer_rows, seller_rows = np.divmod(np.arange(draws.start, draws.stop), len(of_sellers))
            return [of_buyers[buyer_rows], of_sellers[seller_rows]]

        # A draw takes one random key for each buyers' cluster, and then for each sellers'.
        clusters = len(buyers.strata) + len(sellers.strata)
        stream = np.random.PCG64(0)
        stream.advance(draws.start * clusters)
        keys = stream.random_raw((draws.stop - draws.start, clusters))
        by_side = np.split(keys, [len(buyers.strata)], axis=1)
        return [
            side.scheme.draw_by_keys(side_keys, side.strata)
            for side, side_keys in zip(self.sides, by_side, strict=True)
        ]

    def one(self, draw: int) -> list[Array]:
        """Return each side's assignment in one draw."""
        return [rows[0] for rows in self.batch(slice(draw, draw + 1))]

    @cached_property
    def _possible(self) -> int:
        """The number of assignments, or some number beyond `most` if there are more."""
        buyers, sellers = self.sides
        return buyers.scheme.count(self.most) * sellers.scheme.count(self.most)

    @cached_property
    def _every(self) -> list[Array]:
        return [side.scheme.every(side.strata) for side in self.sides]
