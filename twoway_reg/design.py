"""Units, arms, cells and the named effects."""

from __future__ import annotations

import itertools
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from .linalg import Array

SIDES = ("buyer", "seller")
EFFECTS = ("total", "buyer_spillover", "seller_spillover", "interaction")
CELLS = ((1, 1), (1, 0), (0, 1), (0, 0))

_EFFECT_INDEX = pd.Index(EFFECTS, name="effect")

#: The paper's F: a row per effect, a column per cell in the order of `CELLS`.
EFFECT_WEIGHTS = np.array([[1, 0, 0, -1], [0, 1, 0, -1], [0, 0, 1, -1], [1, -1, -1, 1]], float)


def four_effects() -> pd.Index:
    """Row labels for the effects of a design with two arms on each side."""
    return _EFFECT_INDEX.view()


def arm_slices(sizes: Array) -> list[slice]:
    """Where each arm lies among units that are sorted by arm."""
    edges = [0, *itertools.accumulate(sizes.tolist())]
    return [slice(start, stop) for start, stop in itertools.pairwise(edges)]


def sorting(labels: pd.Index) -> Array:
    """The permutation that sorts labels; as text if their types are mixed."""
    try:
        return labels.argsort()
    except TypeError:
        return labels.astype(str).argsort()


@dataclass(frozen=True, eq=False)
class Side:
    """The buyers or the sellers, sorted by arm. Arms run from the last level to the control."""

    name: str
    id_column: str
    treatment_column: str
    ids: pd.Index
    levels: tuple[Any, ...]
    sizes: Array

    def __len__(self) -> int:
        return len(self.ids)

    @cached_property
    def arms(self) -> list[slice]:
        """The units of each arm."""
        return arm_slices(self.sizes)

    @cached_property
    def arm_of(self) -> Array:
        """Each unit's arm."""
        return np.repeat(np.arange(len(self.sizes), dtype=np.int8), self.sizes)

    def arm_name(self, arm: int) -> str:
        """Name an arm in the user's words."""
        return f"{self.treatment_column}={self.levels[arm]!r}"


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
    def pairs(self) -> int:
        return len(self.buyers) * len(self.sellers)

    @property
    def cell_sizes(self) -> Array:
        """The paper's I_p J_q."""
        return np.outer(self.buyers.sizes, self.sellers.sizes)

    @property
    def cells(self) -> list[tuple[Any, Any]]:
        """The (buyer level, seller level) of each cell."""
        return list(itertools.product(self.buyers.levels, self.sellers.levels))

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
        return pd.MultiIndex(
            levels=[side.ids for side in self.sides],
            codes=self.locate(position),
            names=[side.id_column for side in self.sides],
            verify_integrity=False,
        )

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
