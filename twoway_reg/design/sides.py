"""One side's units, with their arms, blocks, strata and clusters."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ..errors import DesignError, counted, examples, plain
from ..linalg import Array
from .scheme import Scheme, slices

SIDES = ("buyer", "seller")
GROUPINGS = ("blocks", "strata", "clusters")


def keyword_of(side: str, grouping: str) -> str:
    """The keyword that names one of a side's `GROUPINGS`."""
    return grouping if grouping == "blocks" else f"{side}_{grouping}"


def sorting(labels: pd.Index) -> Array:
    """The permutation that sorts labels; as text if their types are mixed."""
    try:
        return labels.argsort()
    except TypeError:
        return labels.astype(str).argsort()


@dataclass(frozen=True, eq=False)
class Grouping:
    """Each unit's code among `labels`. With several `columns`, a label is a tuple."""

    columns: tuple[str, ...]
    codes: Array
    labels: pd.Index

    def take(self, units: Array) -> Grouping:
        return replace(self, codes=self.codes[units])

    def label_of(self, unit: int) -> str:
        """Name a unit's group in the user's words."""
        return f"{', '.join(self.columns)}={plain(self.labels[self.codes[unit]])!r}"


@dataclass(frozen=True, eq=False)
class Side:
    """The buyers or the sellers, sorted by arm, then by block, stratum and cluster.

    Arms run from the last level to the control. Strata and clusters lie within blocks, and so do
    ids, which may repeat from one block to another. Both sides code their blocks alike.
    """

    name: str
    id_column: str
    treatment_column: str
    ids: pd.Index
    levels: tuple[Any, ...]
    sizes: Array
    blocks: Grouping | None = None
    strata: Grouping | None = None
    clusters: Grouping | None = None

    def __len__(self) -> int:
        return len(self.ids)

    def grouped(
        self,
        blocks: Grouping | None = None,
        strata: Grouping | None = None,
        clusters: Grouping | None = None,
    ) -> tuple[Side, Array]:
        """Add groupings, and sort the units by them. Also returns the units' former numbers."""
        side = replace(self, blocks=blocks, strata=strata, clusters=clusters)
        keys = [self.arm_of, *(grouping.codes for grouping in side.groupings.values())]
        order = np.lexsort([_narrow(key) for key in reversed(keys)])
        side = side.take(order)
        side.check_clusters()
        return side, order

    def take(self, units: Array) -> Side:
        """Some of the units, by flags or numbers. They must stay in order of arm."""
        sizes = np.bincount(self.arm_of[units], minlength=len(self.sizes))
        kept: dict[str, Any] = {key: each.take(units) for key, each in self.groupings.items()}
        return replace(self, ids=self.ids[units], sizes=sizes, **kept)

    @property
    def groupings(self) -> dict[str, Grouping]:
        """Those of `GROUPINGS` that the user named."""
        return {key: each for key in GROUPINGS if (each := getattr(self, key)) is not None}

    @cached_property
    def arms(self) -> list[slice]:
        """The units of each arm."""
        return slices(self.sizes)

    @cached_property
    def arm_of(self) -> Array:
        """Each unit's arm."""
        return np.repeat(np.arange(len(self.sizes), dtype=np.int8), self.sizes)

    @cached_property
    def block_of(self) -> Array:
        """Each unit's block, numbered among those that have units."""
        return self._numbered(self.blocks)

    @cached_property
    def stratum_of(self) -> Array:
        """Each unit's stratum. A block with no strata of its own is one stratum."""
        return self._numbered(self.blocks, self.strata)

    @cached_property
    def cluster_of(self) -> Array:
        """Each unit's cluster, numbered in the units' order."""
        if self.clusters is None:
            return np.arange(len(self))
        keys = np.array([self.arm_of, self.stratum_of, self.clusters.codes])
        return np.append(0, np.cumsum(np.diff(keys).any(axis=0)))

    @cached_property
    def cluster_starts(self) -> Array:
        """Each cluster's first unit."""
        return np.flatnonzero(np.diff(self.cluster_of, prepend=-1))

    @cached_property
    def stratified(self) -> bool:
        """Whether there are several strata or blocks."""
        return (self.blocks or self.strata) is not None and bool(self.stratum_of.any())

    @cached_property
    def clustered(self) -> bool:
        """Whether any cluster has several units."""
        return self.clusters is not None and len(self.cluster_starts) < len(self)

    @cached_property
    def scheme(self) -> Scheme:
        """How the side was randomized."""
        if not (self.stratified or self.clustered):
            return Scheme(self.sizes[None])
        return Scheme(self._tally(self.stratum_of, self.cluster_starts))

    @cached_property
    def block_sizes(self) -> Array:
        """The number of units, indexed (block, arm)."""
        return self.sizes[None] if self.blocks is None else self._tally(self.block_of)

    @cached_property
    def weights(self) -> Array:
        """Each unit's weight, with which every stratum counts in every arm by its size."""
        if not self.stratified:
            return np.ones(len(self))
        by_group = stratum_weights(self._tally(self.stratum_of))
        return by_group[self.stratum_of, self.arm_of]

    def by_cluster(self, values: Array) -> Array:
        """Add up the units' values, along the last axis, within each cluster."""
        return np.add.reduceat(values, self.cluster_starts, axis=-1) if self.clustered else values

    @property
    def assigned(self) -> str:
        """What was assigned, as a noun for messages."""
        return f"{self.name} cluster" if self.clustered else self.name

    def arm_name(self, arm: int) -> str:
        """Name an arm in the user's words."""
        return f"{self.treatment_column}={self.levels[arm]!r}"

    def cluster_name(self, cluster: int) -> str:
        """Name what was assigned in the user's words."""
        unit = self.cluster_starts[cluster]
        if self.clusters is not None and self.clustered:
            name = f"the {self.name} cluster {self.clusters.label_of(unit)}"
        else:
            name = f"{self.name} {plain(self.ids[unit])!r}"
        return name if self.blocks is None else f"{name} in {self.blocks.label_of(unit)}"

    def per_stratum(self, what: str, given: Mapping[Any, Any]) -> list[Any]:
        """Look up each stratum in a mapping keyed by its label, by its block's, or by both."""
        first = np.unique(self.stratum_of, return_index=True)[1]
        named = [each for each in (self.blocks, self.strata) if each is not None]
        labels = [each.labels[each.codes[first]].tolist() for each in named]
        spellings = [*reversed(labels), list(zip(*labels, strict=True))]
        usable = [keys for keys in spellings if all(key in given for key in keys)]
        # Blocks and strata may share labels, such as 0 and 1. The reading that uses most keys wins.
        most = max((len(set(keys)) for keys in usable), default=0)
        readings = [[given[key] for key in keys] for keys in usable if len(set(keys)) == most]
        if any(reading != readings[0] for reading in readings):
            raise DesignError(
                f"The keys of {what} could be blocks or strata, which have the same labels. Key it "
                f"by (block, stratum), as in {spellings[-1][0]!r}."
            )
        if readings:
            return readings[0]
        lacking = dict.fromkeys(key for key in spellings[0] if key not in given)
        raise DesignError(
            f"{what} has no entry for the strata {examples(lacking, 10)}; its keys are "
            f"{examples(given, 10)}. Give a fraction for each stratum, or one for all."
        )

    def shortage(self, least: int) -> str | None:
        """Describe the smallest group, if it has fewer than `least` clusters."""
        counts = self.scheme.counts
        stratum, arm = np.unravel_index(counts.argmin(), counts.shape)
        if counts[stratum, arm] >= least:
            return None
        found = counted(int(counts[stratum, arm]), self.assigned)
        text = f"The arm {self.arm_name(int(arm))} has {found}"
        if not self.stratified:
            return text
        unit = int(np.argmax(self.stratum_of == stratum))
        places = [
            f"the {noun} {grouping.label_of(unit)}"
            for noun, grouping in (("stratum", self.strata), ("block", self.blocks))
            if grouping is not None
        ]
        return f"{text} in {' of '.join(places)}"

    def check_clusters(self) -> None:
        """Refuse a cluster whose units differ in their arm or their stratum."""
        if self.clusters is None:
            return
        first = self.cluster_starts
        own = self._numbered(self.blocks, self.clusters)[first]
        runs = first[own == np.bincount(own).argmax()]
        if len(runs) == 1:
            return
        name, arms = self.clusters.label_of(runs[0]), self.arm_of[runs]
        if arms[0] != arms[-1]:
            raise DesignError(
                f"A cluster has one assignment, but the {self.name} cluster {name} has both "
                f"{self.arm_name(arms[0])} and {self.arm_name(arms[-1])}. Correct the assignments, "
                f"or leave out {self.name}_clusters= if the {self.name}s were assigned one by one."
            )
        assert self.strata is not None
        raise DesignError(
            f"A cluster lies within one stratum, but the {self.name} cluster {name} is in both "
            f"{self.strata.label_of(runs[0])} and {self.strata.label_of(runs[1])}. Correct the "
            "strata or, if cluster labels start again in each stratum, name both columns in "
            f"{self.name}_clusters=."
        )

    def _numbered(self, *groupings: Grouping | None) -> Array:
        """Number the combinations of some groupings that occur, in sorted order."""
        codes = np.zeros(len(self), dtype=np.intp)
        for grouping in groupings:
            if grouping is not None:
                codes = pd.factorize(codes * len(grouping.labels) + grouping.codes, sort=True)[0]
        return codes

    def _tally(self, codes: Array, units: Any = slice(None)) -> Array:
        """Count some of the units, by (code, arm)."""
        arms = len(self.sizes)
        keys = codes[units] * arms + self.arm_of[units]
        return np.bincount(keys, minlength=(codes.max(initial=0) + 1) * arms).reshape(-1, arms)


def stratum_weights(units: Array) -> Array:
    """The weight (I_g / I_gp)(I_p / I), from the numbers of units indexed (..., stratum, arm)."""
    strata, arms = units.sum(axis=-1, keepdims=True), units.sum(axis=-2, keepdims=True)
    return strata / units * (arms / arms.sum(axis=-1, keepdims=True))


def _narrow(codes: Array) -> Array:
    """NumPy sorts small integers in linear time."""
    return codes.astype(np.min_scalar_type(codes.max(initial=0)))
