"""Both sides together: their pairs, the cells and the named effects."""

from __future__ import annotations

import itertools
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ..errors import DesignError
from ..linalg import Array
from .sides import Grouping, Side

EFFECTS = ("total", "buyer_spillover", "seller_spillover", "interaction")
CELLS = ((1, 1), (1, 0), (0, 1), (0, 0))

_EFFECT_INDEX = pd.Index(EFFECTS, name="effect")

#: The paper's F: a row per effect, a column per cell in the order of `CELLS`.
EFFECT_WEIGHTS = np.array([[1, 0, 0, -1], [0, 1, 0, -1], [0, 0, 1, -1], [1, -1, -1, 1]], float)


def four_effects() -> pd.Index:
    """Row labels for the effects of a design with two arms on each side."""
    return _EFFECT_INDEX.view()


@dataclass(frozen=True, eq=False)
class Design:
    """Both sides. The pair of buyer ``i`` and seller ``j`` has the position ``i * J + j``."""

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
        """The number of pairs that exist. With blocks, it is less than `span`."""
        return int(self.cell_sizes.sum())

    @cached_property
    def cell_sizes(self) -> Array:
        """Each cell's number of pairs: the paper's I_p J_q, added up over any blocks."""
        return self.buyers.block_sizes.T @ self.sellers.block_sizes

    @property
    def weighted(self) -> bool:
        """Whether there are strata or blocks, so that pairs have weights."""
        return self.buyers.stratified or self.sellers.stratified

    @property
    def clustered(self) -> bool:
        return self.buyers.clustered or self.sellers.clustered

    @property
    def plain(self) -> bool:
        """Whether this is the paper's design, with each side completely randomized."""
        return not (self.weighted or self.clustered)

    @property
    def has_lone_clusters(self) -> bool:
        """Whether some arm of a stratum or block has only one cluster, as in a strip-plot trial."""
        return any(side.shortage(2) for side in self.sides)

    def partners(self, k: int) -> Array:
        """How many pairs each unit of side `k` has."""
        return self.sides[1 - k].block_sizes.sum(axis=1)[self.sides[k].block_of]

    def check(self, when: str = "") -> None:
        """Refuse a design that has no estimate, or no variance under any estimator."""
        for side, other in (self.sides, self.sides[::-1]):
            if side.blocks is not None and other.blocks is not None:
                alone = ~np.isin(side.blocks.codes, other.blocks.codes)
                if alone.any():
                    raise DesignError(
                        f"The block {side.blocks.label_of(int(alone.argmax()))} has {side.name}s "
                        f"but no {other.name}s{when}. Remove its {side.name}s, or correct the "
                        "blocks."
                    )
            check_arm_sizes(side, when)

    def part(self, subgroups: Subgroups, level: int) -> Part:
        """One level's units, with all units of the other side that share a block with them."""
        own, other = self.sides[subgroups.side], self.sides[1 - subgroups.side]
        chosen = subgroups.grouping.codes == level
        flags = [chosen, np.isin(other.block_of, own.block_of[chosen])]
        return self.take(*(flags[::-1] if subgroups.side else flags))

    def take(self, buyers: Array, sellers: Array) -> Part:
        """The flagged units alone, as a checked design."""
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
        """Name a cell in the user's words."""
        p, q = divmod(int(cell), self.shape[1])
        return f"({self.buyers.arm_name(p)}, {self.sellers.arm_name(q)})"

    def locate(self, position: Array) -> tuple[Array, Array]:
        """The buyer and the seller at each position."""
        buyer = position // len(self.sellers)
        return buyer, position - buyer * len(self.sellers)

    def pair_index(self, position: Array) -> pd.MultiIndex:
        """Label positions by their ids."""
        units, names = self.locate(position), [side.id_column for side in self.sides]
        blocks = self.buyers.blocks
        if blocks is None:
            levels = [side.ids for side in self.sides]
            return pd.MultiIndex(levels, units, names=names, verify_integrity=False)
        ids = [side.ids[unit] for side, unit in zip(self.sides, units, strict=True)]
        block = blocks.labels[blocks.codes[units[0]]]
        return pd.MultiIndex.from_arrays([block, *ids], names=[", ".join(blocks.columns), *names])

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
        """A row per effect, a column per cell."""
        rows, columns = self.shape
        weights = np.zeros((rows - 1, columns - 1, 4, rows, columns))
        for p, q in np.ndindex(rows - 1, columns - 1):
            weights[p, q][:, [p, p, -1, -1], [q, -1, q, -1]] = EFFECT_WEIGHTS
        return weights.reshape(-1, rows * columns)

    @property
    def equal_means(self) -> Array:
        """Independent contrasts that are all zero when every cell has the same mean."""
        others = len(self.cells) - 1
        return np.hstack([np.eye(others), -np.ones((others, 1))])


@dataclass(frozen=True, eq=False)
class Subgroups:
    """The levels of a column that describes the buyers (side 0) or the sellers (side 1)."""

    side: int
    grouping: Grouping


@dataclass(frozen=True, eq=False)
class Part:
    """A design made of some of another's units, which `flags` marks on each side."""

    design: Design
    flags: tuple[Array, Array]


def check_arm_sizes(side: Side, when: str = "") -> None:
    """Refuse a side with an arm that is too small for every estimator."""
    if shortage := side.shortage(1 if side.stratified else 2):
        raise too_few(side, shortage + when)


def too_few(side: Side, shortage: str, way_out: str = "") -> DesignError:
    """The error for an arm, or an arm of a stratum, that is too small."""
    if not side.stratified:
        advice = "Check the assignment column, and any filters."
        if len(side.sizes) > 2:
            advice = "Merge the arm with another, or remove it."
        return DesignError(
            f"{shortage}. A variance needs at least two units in every arm. {advice}"
        )
    noun = "block" if side.strata is None else "stratum"
    return DesignError(
        f"{shortage}. An estimate needs one in every arm of every {noun}, and a variance needs "
        f"two. Merge the {noun} with one that had the same treated share, or remove it.{way_out}"
    )
