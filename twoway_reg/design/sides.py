"""One side's units, with their arms, blocks, strata and clusters.

A *side* is the buyers or the sellers, and a *unit* is one buyer or seller. An *arm* is the units
that have one level of the side's treatment. Three kinds of *grouping* say how units were assigned:

- A *block* is a market of its own, such as a city. Only its buyers meet its sellers.
- A *stratum* is a set of units among which fixed numbers went to each arm.
- A *cluster* is a set of units that went to one arm together.

A unit is known by its *number*, which is its place in the side's order.
"""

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
#: The kinds of grouping, from the widest to the narrowest. Each is an attribute of `Side`.
GROUPINGS = ("blocks", "strata", "clusters")


def keyword_of(side: str, grouping: str) -> str:
    """Return the user's keyword for one of a side's `GROUPINGS`, such as ``buyer_strata``."""
    return grouping if grouping == "blocks" else f"{side}_{grouping}"


def sorting(labels: pd.Index) -> Array:
    """Return the permutation that sorts labels. Labels of mixed types are sorted as text."""
    try:
        return labels.argsort()
    except TypeError:
        return labels.astype(str).argsort()


@dataclass(frozen=True, eq=False)
class Grouping:
    """A division of a side's units by the values of some of the user's columns."""

    columns: tuple[str, ...]
    #: For each unit, the place of its label in `labels`.
    codes: Array
    #: The distinct values. With several columns, each label is a tuple.
    labels: pd.Index

    def take(self, units: Array) -> Grouping:
        """Return the grouping of some of the units. Labels that lose all their units are kept."""
        return replace(self, codes=self.codes[units])

    def label_of(self, unit: int) -> str:
        """Write a unit's label in the user's words, as in ``city='Oslo'``."""
        label = plain(self.labels[self.codes[unit]])
        return f"{', '.join(self.columns)}={label!r}"


@dataclass(frozen=True, eq=False)
class Side:
    """The buyers or the sellers, sorted by arm, then by block, stratum and cluster.

    Strata and clusters lie within blocks, and so do ids, which may repeat from one block to
    another. Both sides code their blocks alike.
    """

    #: One of `SIDES`.
    name: str
    id_column: str
    treatment_column: str
    #: The user's id of each unit.
    ids: pd.Index
    #: The treatment's value in each arm. Arms run from the last level to the control.
    levels: tuple[Any, ...]
    #: The number of units in each arm.
    sizes: Array
    blocks: Grouping | None = None
    strata: Grouping | None = None
    clusters: Grouping | None = None
    #: True in a result saved by version 0.2.0, whose sums have weights that always count units.
    has_old_weights: bool = False

    def __len__(self) -> int:
        return len(self.ids)

    def grouped(
        self,
        blocks: Grouping | None = None,
        strata: Grouping | None = None,
        clusters: Grouping | None = None,
    ) -> tuple[Side, Array]:
        """Add groupings, and sort the units by them.

        Returns the new side, and the number that each of its units has in this side.
        """
        side = replace(self, blocks=blocks, strata=strata, clusters=clusters)
        keys = [_narrow(self.arm_of)]
        for grouping in side.groupings.values():
            keys.append(_narrow(grouping.codes))
        order = np.lexsort(keys[::-1])  # The last key is the main one.
        side = side.take(order)
        side.check_clusters()
        return side, order

    def take(self, units: Array) -> Side:
        """Return some of the units, chosen by flags or numbers. They must stay in order of arm."""
        sizes = np.bincount(self.arm_of[units], minlength=len(self.sizes))
        groupings: dict[str, Any] = {}
        for kind, grouping in self.groupings.items():
            groupings[kind] = grouping.take(units)
        return replace(self, ids=self.ids[units], sizes=sizes, **groupings)

    @property
    def groupings(self) -> dict[str, Grouping]:
        """The groupings that the user named, keyed and ordered as in `GROUPINGS`."""
        named = {}
        for kind in GROUPINGS:
            grouping = getattr(self, kind)
            if grouping is not None:
                named[kind] = grouping
        return named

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
        """Each unit's block, numbered among the blocks that have units."""
        return self._numbered(self.blocks)

    @cached_property
    def stratum_of(self) -> Array:
        """Each unit's stratum. A block that is not divided into strata is one stratum."""
        return self._numbered(self.blocks, self.strata)

    @cached_property
    def cluster_of(self) -> Array:
        """Each unit's cluster, numbered in the units' order."""
        if self.clusters is None:
            return np.arange(len(self))
        keys = np.array([self.arm_of, self.stratum_of, self.clusters.codes])
        differs_from_previous = np.diff(keys).any(axis=0)
        return np.append(0, np.cumsum(differs_from_previous))

    @cached_property
    def cluster_starts(self) -> Array:
        """Each cluster's first unit."""
        return np.flatnonzero(np.diff(self.cluster_of, prepend=-1))

    @cached_property
    def stratum_starts(self) -> Array:
        """Each stratum's first unit."""
        _, first_units = np.unique(self.stratum_of, return_index=True)
        return first_units

    @cached_property
    def stratified(self) -> bool:
        """Whether there are several strata or blocks."""
        if self.blocks is None and self.strata is None:
            return False
        return bool(self.stratum_of.any())

    @cached_property
    def clustered(self) -> bool:
        """Whether any cluster has several units."""
        return self.clusters is not None and len(self.cluster_starts) < len(self)

    @cached_property
    def scheme(self) -> Scheme:
        """How the side was randomized."""
        if not (self.stratified or self.clustered):
            return Scheme(self.sizes[None])
        return Scheme(self._count_by_arm(self.stratum_of, self.cluster_starts))

    @cached_property
    def block_sizes(self) -> Array:
        """The number of units, indexed (block, arm)."""
        if self.blocks is None:
            return self.sizes[None]
        return self._count_by_arm(self.block_of)

    @cached_property
    def has_uneven_clusters(self) -> bool:
        """Whether the clusters of some stratum differ in size."""
        if not self.clustered:
            return False
        cluster_sizes = self.cluster_sizes
        stratum_of_cluster = self.stratum_of[self.cluster_starts]
        one_size_by_stratum = np.empty(len(self.scheme.counts))
        one_size_by_stratum[stratum_of_cluster] = cluster_sizes
        return bool((cluster_sizes != one_size_by_stratum[stratum_of_cluster]).any())

    @property
    def weighs_clusters(self) -> bool:
        """Whether the `weights` count clusters, so that a stratum's share of an arm is random."""
        return self.stratified and self.has_uneven_clusters and not self.has_old_weights

    @cached_property
    def weights(self) -> Array:
        """Each unit's weight: one over its chance of being in its arm, times a factor for the arm.

        That chance is its group's share of its stratum's clusters. Where a stratum's clusters are
        of one size, it is also the share of the units, and the arm's factor then counts units too.
        """
        if not self.stratified:
            return np.ones(len(self))
        counts = self.scheme.counts if self.weighs_clusters else self._count_by_arm(self.stratum_of)
        return _stratum_weights(counts)[self.stratum_of, self.arm_of]

    def by_cluster(self, values: Array) -> Array:
        """Add up the units' values, along the last axis, within each cluster."""
        if not self.clustered:
            return values
        return np.add.reduceat(values, self.cluster_starts, axis=-1)

    @property
    def cluster_sizes(self) -> Array:
        """The number of units in each cluster, as floats; ones where there are no clusters."""
        return self.by_cluster(np.ones(len(self)))

    @property
    def assigned(self) -> str:
        """What was assigned, as a noun for messages: "buyer", say, or "buyer cluster"."""
        return f"{self.name} cluster" if self.clustered else self.name

    def arm_name(self, arm: int) -> str:
        """Name an arm in the user's words, as in ``wb=1``."""
        return f"{self.treatment_column}={self.levels[arm]!r}"

    def stratum_name(self, stratum: int) -> str:
        """Name a stratum in the user's words, as in ``the stratum tier='new'``, with any block."""
        unit = self.stratum_starts[stratum]
        places = []
        if self.strata is not None:
            places.append(f"the stratum {self.strata.label_of(unit)}")
        if self.blocks is not None:
            places.append(f"the block {self.blocks.label_of(unit)}")
        return " of ".join(places)

    def cluster_name(self, cluster: int) -> str:
        """Name a cluster in the user's words, or its one unit if the side is not clustered."""
        unit = self.cluster_starts[cluster]
        if self.clusters is not None and self.clustered:
            name = f"the {self.name} cluster {self.clusters.label_of(unit)}"
        else:
            name = f"{self.name} {plain(self.ids[unit])!r}"
        if self.blocks is None:
            return name
        return f"{name} in {self.blocks.label_of(unit)}"

    def per_stratum(self, what: str, given: Mapping[Any, Any]) -> list[Any]:
        """Return each stratum's entry in the user's mapping, which messages call `what`.

        The keys may be the labels of the strata, those of their blocks, or (block, stratum).
        """
        spellings = self._stratum_spellings()
        usable = []
        for keys in spellings:
            if all(key in given for key in keys):
                usable.append(keys)
        if not usable:
            lacking = dict.fromkeys(key for key in spellings[0] if key not in given)
            raise DesignError(
                f"{what} has no entry for the strata {examples(lacking, 10)}; its keys are "
                f"{examples(given, 10)}. Give a fraction for each stratum, or one for all."
            )

        # Blocks and strata may share labels, such as 0 and 1. The spelling with most keys wins.
        most_keys = max(len(set(keys)) for keys in usable)
        readings = []
        for keys in usable:
            if len(set(keys)) == most_keys:
                readings.append([given[key] for key in keys])
        if any(reading != readings[0] for reading in readings):
            full_keys = spellings[-1]
            raise DesignError(
                f"The keys of {what} could be blocks or strata, which have the same labels. Key it "
                f"by (block, stratum), as in {full_keys[0]!r}."
            )
        return readings[0]

    def shortage(self, least: int) -> str | None:
        """Describe the smallest arm of a stratum, or return None if it has `least` clusters."""
        counts = self.scheme.counts
        stratum, arm = np.unravel_index(counts.argmin(), counts.shape)
        fewest = int(counts[stratum, arm])
        if fewest >= least:
            return None
        text = f"The arm {self.arm_name(int(arm))} has {counted(fewest, self.assigned)}"
        if not self.stratified:
            return text
        return f"{text} in {self.stratum_name(int(stratum))}"

    def check_clusters(self) -> None:
        """Refuse a cluster whose units differ in their arm or their stratum."""
        if self.clusters is None:
            return
        # `cluster_of` starts a new cluster wherever the arm or the stratum changes. So a faulty
        # cluster of the user's has several starts. Report the cluster that has the most.
        user_cluster = self._numbered(self.blocks, self.clusters)[self.cluster_starts]
        worst = np.bincount(user_cluster).argmax()
        starts = self.cluster_starts[user_cluster == worst]
        if len(starts) == 1:
            return
        name = self.clusters.label_of(starts[0])
        arms = self.arm_of[starts]
        if arms[0] != arms[-1]:
            raise DesignError(
                f"A cluster has one assignment, but the {self.name} cluster {name} has both "
                f"{self.arm_name(arms[0])} and {self.arm_name(arms[-1])}. Correct the assignments, "
                f"or leave out {self.name}_clusters= if the {self.name}s were assigned one by one."
            )
        assert self.strata is not None
        raise DesignError(
            f"A cluster lies within one stratum, but the {self.name} cluster {name} is in both "
            f"{self.strata.label_of(starts[0])} and {self.strata.label_of(starts[1])}. Correct the "
            "strata or, if cluster labels start again in each stratum, name both columns in "
            f"{self.name}_clusters=."
        )

    def _stratum_spellings(self) -> list[list[Any]]:
        """List the ways to key the strata, each as a list with one key for each stratum.

        The narrowest labels come first, and the tuples of all labels last.
        """
        labels = []
        for grouping in (self.blocks, self.strata):
            if grouping is not None:
                labels.append(grouping.labels[grouping.codes[self.stratum_starts]].tolist())
        tuples = list(zip(*labels, strict=True))
        return [*reversed(labels), tuples]

    def _numbered(self, *groupings: Grouping | None) -> Array:
        """Give each unit the number of its combination of labels, from 0 in sorted order."""
        codes = np.zeros(len(self), dtype=np.intp)
        for grouping in groupings:
            if grouping is not None:
                codes, _ = pd.factorize(codes * len(grouping.labels) + grouping.codes, sort=True)
        return codes

    def _count_by_arm(self, codes: Array, units: Array | slice = slice(None)) -> Array:
        """Count the chosen `units`, given a code for every unit: (code, arm)."""
        arms = len(self.sizes)
        distinct_codes = codes.max(initial=0) + 1
        keys = codes[units] * arms + self.arm_of[units]
        return np.bincount(keys, minlength=distinct_codes * arms).reshape(-1, arms)


def _stratum_weights(counts: Array) -> Array:
    """Return the weight (K_g / K_gp)(K_p / K) of a unit in stratum g and arm p.

    `counts` holds K_gp. Both it and the result are indexed (stratum, arm).
    """
    in_stratum = counts.sum(axis=1, keepdims=True)
    in_arm = counts.sum(axis=0)
    return in_stratum / counts * (in_arm / counts.sum())


def _narrow(codes: Array) -> Array:
    """Return the codes in the smallest integer type, which NumPy sorts in linear time."""
    return codes.astype(np.min_scalar_type(codes.max(initial=0)))
