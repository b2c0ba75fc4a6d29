"""Both sides together: their pairs, the cells and the named effects.

A *pair* is one buyer with one seller. With I buyers and J sellers, the pair of buyer ``i`` and
seller ``j`` has the *position* ``i * J + j``. With blocks, only the pairs within a block exist.

The *cell* (p, q) is the pairs of buyer arm p with seller arm q. Where cells lie along one axis,
they run buyer arm by buyer arm, so the cell of the two controls is the last. An *effect* is a
contrast of the cells' means.

An `axis` is the number of a side: 0 for the buyers and 1 for the sellers.
"""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ..errors import DesignError
from ..linalg import Array
from .sides import Grouping, Side
from .small_strata import all_that_are_small, leaving_strata_out, small_strata

EFFECTS = ("total", "buyer_spillover", "seller_spillover", "interaction")
#: The (buyer level, seller level) of each cell, when each side has two arms.
CELLS = ((1, 1), (1, 0), (0, 1), (0, 0))

#: The paper's F: a row per effect, a column per cell in the order of `CELLS`.
EFFECT_WEIGHTS = np.array(
    [
        [1, 0, 0, -1],
        [0, 1, 0, -1],
        [0, 0, 1, -1],
        [1, -1, -1, 1],
    ],
    dtype=float,
)

_EFFECT_INDEX = pd.Index(EFFECTS, name="effect")


def four_effects() -> pd.Index:
    """Return row labels for the effects of a design with two arms on each side."""
    # A view is cheaper than a new index, and a user who renames it leaves the original alone.
    return _EFFECT_INDEX.view()


@dataclass(frozen=True, eq=False)
class Design:
    """The buyers and the sellers of an experiment, with the cells and effects that they make."""

    buyers: Side
    sellers: Side

    @property
    def sides(self) -> tuple[Side, Side]:
        return self.buyers, self.sellers

    @property
    def shape(self) -> tuple[int, int]:
        """The number of arms on each side."""
        return len(self.buyers.sizes), len(self.sellers.sizes)

    @property
    def span(self) -> int:
        """The number of positions, I x J."""
        return len(self.buyers) * len(self.sellers)

    @property
    def pairs(self) -> int:
        """The number of pairs that exist. With blocks, that is less than `span`."""
        return int(self.cell_sizes.sum())

    @cached_property
    def cell_sizes(self) -> Array:
        """Each cell's number of pairs, I_p J_q added up over blocks: (buyer arm, seller arm)."""
        return self.buyers.block_sizes.T @ self.sellers.block_sizes

    @property
    def weighted(self) -> bool:
        """Whether there are strata or blocks, so that pairs have weights."""
        return self.buyers.stratified or self.sellers.stratified

    @property
    def clustered(self) -> bool:
        """Whether either side has a cluster of several units."""
        return self.buyers.clustered or self.sellers.clustered

    @property
    def plain(self) -> bool:
        """Whether this is the paper's design, with each side completely randomized."""
        return not (self.weighted or self.clustered)

    @property
    def has_lone_clusters(self) -> bool:
        """Whether some arm of a stratum or block has only one cluster, as in a strip-plot trial."""
        return any(side.shortage(2) is not None for side in self.sides)

    def partners(self, axis: int) -> Array:
        """Return the number of pairs of each unit of one side."""
        side = self.sides[axis]
        other = self.sides[1 - axis]
        partners_by_block = other.block_sizes.sum(axis=1)
        return partners_by_block[side.block_of]

    def shares_lost(self, counts: Array) -> Array:
        """Return each cell's share of pairs that do not count, given `counts` of those that do."""
        return ((self.cell_sizes - counts) / self.cell_sizes).ravel()

    def check(self, when: str = "") -> None:
        """Refuse a design that has no estimate, or no variance under any estimator.

        `when` goes into the message after the fault, to say at what step the fault arose.
        """
        _check_blocks_have_partners(self.buyers, self.sellers, when)
        check_arm_sizes(self.buyers, when)
        _check_blocks_have_partners(self.sellers, self.buyers, when)
        check_arm_sizes(self.sellers, when)

    def part(self, subgroups: Subgroups, level: int) -> Part:
        """Return one subgroup's units, with the other side's units that share a block with them."""
        side = self.sides[subgroups.side]
        other = self.sides[1 - subgroups.side]
        members = subgroups.grouping.codes == level
        partners = np.isin(other.block_of, side.block_of[members])
        if subgroups.side == 0:
            return self.take(buyers=members, sellers=partners)
        return self.take(buyers=partners, sellers=members)

    def take(self, buyers: Array, sellers: Array) -> Part:
        """Return the design of the flagged units alone, and refuse one that fails `check`."""
        design = Design(self.buyers.take(buyers), self.sellers.take(sellers))
        design.check()
        return Part(design, (buyers, sellers))

    @property
    def cells(self) -> list[tuple[Any, Any]]:
        """The (buyer level, seller level) of each cell."""
        return list(itertools.product(self.buyers.levels, self.sellers.levels))

    @property
    def cell_index(self) -> pd.MultiIndex:
        """Row labels for a table of the cells."""
        names = [side.treatment_column for side in self.sides]
        return pd.MultiIndex.from_tuples(self.cells, names=names)

    def cell_name(self, cell: int) -> str:
        """Name a cell in the user's words, as in ``(wb=1, ws=0)``, given its place in `cells`."""
        p, q = divmod(int(cell), len(self.sellers.sizes))
        return f"({self.buyers.arm_name(p)}, {self.sellers.arm_name(q)})"

    def locate(self, position: Array) -> tuple[Array, Array]:
        """Return the number of the buyer and of the seller at each position."""
        buyer = position // len(self.sellers)
        seller = position - buyer * len(self.sellers)  # This is faster than a remainder.
        return buyer, seller

    def spans_blocks(self, position: Array) -> Array:
        """Flag the positions whose buyer and seller are in different blocks, and so are no pair."""
        buyer, seller = self.locate(position)
        return self.buyers.block_of[buyer] != self.sellers.block_of[seller]

    def pair_index(self, position: Array) -> pd.MultiIndex:
        """Return row labels for some positions: the two ids, after the block if there is one."""
        buyer, seller = self.locate(position)
        names = [side.id_column for side in self.sides]
        blocks = self.buyers.blocks
        if blocks is None:
            levels = [self.buyers.ids, self.sellers.ids]
            return pd.MultiIndex(levels, [buyer, seller], names=names, verify_integrity=False)
        # Ids may repeat from block to block, so they cannot serve as an index's levels.
        labels = [
            blocks.labels[blocks.codes[buyer]],
            self.buyers.ids[buyer],
            self.sellers.ids[seller],
        ]
        return pd.MultiIndex.from_arrays(labels, names=[", ".join(blocks.columns), *names])

    @cached_property
    def effect_keys(self) -> list[tuple[Any, Any, str]]:
        """The (buyer level, seller level, effect) of the four effects of each treated cell."""
        return list(itertools.product(self.buyers.levels[:-1], self.sellers.levels[:-1], EFFECTS))

    @cached_property
    def effect_names(self) -> list[str]:
        """The effects as hypotheses spell them: ``total``, or ``total[2,1]`` with more arms."""
        if self.shape == (2, 2):
            return list(EFFECTS)
        return [f"{effect}[{p},{q}]" for p, q, effect in self.effect_keys]

    @property
    def effect_index(self) -> pd.Index:
        """Row labels for a table of the effects."""
        if self.shape == (2, 2):
            return four_effects()
        names = [side.treatment_column for side in self.sides]
        return pd.MultiIndex.from_tuples(self.effect_keys, names=[*names, "effect"])

    @cached_property
    def effect_weights(self) -> Array:
        """The weights that turn the cells' means into the effects: (effect, cell).

        The effects of the treated arms (p, q) are those of the two-by-two design that these two
        arms make with the two controls.
        """
        buyer_arms, seller_arms = self.shape
        control = -1
        weights = np.zeros((buyer_arms - 1, seller_arms - 1, len(EFFECTS), *self.shape))
        for p, q in np.ndindex(buyer_arms - 1, seller_arms - 1):
            # The four cells of that design, in the order of `CELLS`.
            buyer_arm = [p, p, control, control]
            seller_arm = [q, control, q, control]
            of_these_arms = weights[p, q]
            of_these_arms[:, buyer_arm, seller_arm] = EFFECT_WEIGHTS
        return weights.reshape(-1, buyer_arms * seller_arms)

    @property
    def equal_means(self) -> Array:
        """The contrasts of each cell with the last, which are all zero if the means are equal."""
        others = len(self.cells) - 1
        return np.hstack([np.eye(others), -np.ones((others, 1))])


@dataclass(frozen=True, eq=False)
class Subgroups:
    """One side's units, divided into subgroups by the levels of a column."""

    #: 0 if the column describes the buyers, and 1 if it describes the sellers.
    side: int
    grouping: Grouping


@dataclass(frozen=True, eq=False)
class UnitCategory:
    """A covariate or a subgroup column that divides one side's units into levels."""

    name: str
    axis: int
    #: Each unit's place in `levels`.
    codes: Array
    levels: Sequence[Any]
    #: If it is a covariate, the places of the variables that were made of it alone.
    variables: Sequence[int] = ()


@dataclass(frozen=True, eq=False)
class Part:
    """A design made of some of the units of a larger design."""

    design: Design
    #: For each side of the larger design, a flag on each unit that is in the part.
    flags: tuple[Array, Array]


def check_arm_sizes(side: Side, when: str = "") -> None:
    """Refuse a side with an arm that is too small for every estimator."""
    # One cluster in each arm of a stratum gives an estimate, and may get a variance between blocks.
    least = 1 if side.stratified else 2
    shortage = side.shortage(least)
    if shortage is not None:
        raise too_few(side, shortage + when)


def too_few(
    side: Side,
    shortage: str,
    way_out: str = "",
    other: Side | None = None,
    whole: Side | None = None,
) -> DesignError:
    """Return the error for an arm, or an arm of a stratum, that is too small.

    `shortage` is the text of `Side.shortage`. `way_out` is more advice for a stratified side.
    The small blocks of the `other` side are named too. If `side` is a subgroup's, then `whole` is
    the side as it was randomized.
    """
    if not side.stratified:
        advice = "Check the assignment column, and any filters."
        if len(side.sizes) > 2:
            advice = "Merge the arm with another, or remove it."
        return DesignError(
            f"{shortage}. A variance needs at least two units in every arm. {advice}"
        )
    noun = "block" if side.strata is None else "stratum"
    randomized = side if whole is None else whole
    way_out += leaving_strata_out(randomized, randomized.scheme.counts)
    small = small_strata(side, side.scheme.counts, 2)
    if other is not None and other.blocks is not None:
        small += small_strata(other, other.scheme.counts, 2)
    way_out += all_that_are_small(small)
    return DesignError(
        f"{shortage}. An estimate needs one in every arm of every {noun}, and a variance needs "
        f"two. Merge the {noun} with one that had the same treated share, or remove it.{way_out}"
    )


def _check_blocks_have_partners(side: Side, other: Side, when: str) -> None:
    """Refuse a block that has units of `side` and none of `other`."""
    if side.blocks is None or other.blocks is None:
        return
    alone = ~np.isin(side.blocks.codes, other.blocks.codes)
    if alone.any():
        block = side.blocks.label_of(int(alone.argmax()))
        raise DesignError(
            f"The block {block} has {side.name}s but no {other.name}s{when}. Remove its "
            f"{side.name}s, or correct the blocks."
        )
