"""How one side was randomized: whole clusters, in fixed numbers within each stratum.

A unit that was assigned alone is a cluster of one, and a side with no strata has one stratum. A
*group* is the clusters of one stratum and arm. Arrays over clusters run along their last axis,
arm by arm and within an arm stratum by stratum. Any axes before it are carried through, so one
call serves many draws or contrasts.

An *assignment* is the clusters' numbers in that order. The methods that make assignments take
`strata`, which gives the stratum of each number. Seeded draws are a promise to users: each method
must go on using its random stream as it does.
"""

from __future__ import annotations

import itertools
import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..linalg import Array


@dataclass(frozen=True, eq=False)
class Scheme:
    """How many clusters of each stratum go to each arm."""

    #: The number of clusters in each group, indexed (stratum, arm).
    counts: Array

    @cached_property
    def sizes(self) -> Array:
        """The number of clusters in each arm."""
        return self.counts.sum(axis=0)

    @cached_property
    def shares(self) -> Array:
        """Each arm's share of its stratum, the paper's e_p."""
        return self.counts / self.counts.sum(axis=1, keepdims=True)

    @property
    def df(self) -> int:
        """The degrees of freedom that the groups' means leave."""
        return int(self.counts.sum()) - self.counts.size

    @cached_property
    def arms(self) -> list[slice]:
        """The clusters of each arm."""
        return slices(self.sizes)

    def totals(self, values: Array) -> Array:
        """Add up each group's values: (..., stratum, arm)."""
        sums = np.add.reduceat(values, self._starts, axis=-1)
        arm_first = sums.reshape(*values.shape[:-1], *self.counts.T.shape)
        return arm_first.swapaxes(-1, -2)

    def spread(self, by_group: Array) -> Array:
        """Give each cluster its group's value, from values indexed (..., stratum, arm)."""
        flat = by_group.swapaxes(-1, -2).reshape(*by_group.shape[:-2], -1)
        return np.repeat(flat, self._lengths, axis=-1)

    def by_stratum(self, values: Array) -> Array:
        """Give each cluster its stratum's value."""
        return np.repeat(np.tile(values, len(self.sizes)), self._lengths)

    def arm_variance(self, arm: int) -> Array:
        """Return, for each stratum, the variance of an arm's total per unit of centred squares.

        In a stratum of n clusters, of which the arm has the share e, that is e (1 - e) n / (n - 1).
        """
        clusters = self.counts.sum(axis=1)
        return self.counts[:, arm] * (1 - self.shares[:, arm]) / (clusters - 1)

    def centred(self, values: Array) -> Array:
        """Take each group's mean off its values."""
        return values - self.spread(self.totals(values) / self.counts)

    def scaled(self, scores: Array) -> Array:
        """Multiply each group's scores by sqrt(n / (n - 1))."""
        return scores * self.spread(np.sqrt(self.counts / (self.counts - 1)))

    def variances(self, scores: Array) -> Array:
        """Return each group's Q: n / (n - 1) times its sum of squared, centred scores."""
        return self.totals(self.centred(scores) ** 2) * (self.counts / (self.counts - 1))

    @cached_property
    def sampling(self) -> Array:
        """The covariance of two arms' means of values with variance 1: (stratum, arm, arm).

        In a stratum of n clusters, n_p of them in arm p, that is diag(1 / n_p) - 1 / n.
        """
        inverses = np.eye(len(self.sizes)) / self.counts[:, None]
        stratum_sizes = self.counts.sum(axis=1)
        return inverses - 1 / stratum_sizes[:, None, None]

    def count(self, most: int) -> int:
        """Count the assignments to one arm or two. Returns ``most + 1`` if there are more."""
        if len(self.sizes) == 1:
            return 1
        total = 1
        for by_arm in self.counts.tolist():
            clusters = sum(by_arm)
            if clusters > most:  # The exact number would be huge, and slow to find.
                return most + 1
            total *= math.comb(clusters, by_arm[0])
            if total > most:
                return most + 1
        return total

    def every(self, strata: Array) -> Array:
        """Return all assignments to one arm or two, a row for each."""
        choices_by_stratum = []
        for stratum, treated in enumerate(self.counts[:, 0].tolist()):
            members = np.flatnonzero(strata == stratum).tolist()
            choices = []
            for first_arm in itertools.combinations(members, treated):
                second_arm = sorted(set(members).difference(first_arm))
                choices.append([*first_arm, *second_arm])
            choices_by_stratum.append(choices)
        combinations = itertools.product(*choices_by_stratum)
        rows = [list(itertools.chain(*combination)) for combination in combinations]
        return np.array(rows)[:, self._by_arm]

    def draw(self, stream: np.random.PCG64, strata: Array) -> Array:
        """Draw one assignment. The first arms get the clusters with the smallest random keys.

        NumPy guarantees PCG64's raw stream across versions, which it does not for permutations.
        """
        shuffled = np.argsort(stream.random_raw(len(strata)), kind="stable")
        return self._fill_arms(shuffled, strata)

    def draw_by_keys(self, keys: Array, strata: Array) -> Array:
        """Do as `draw` does, for rows of keys from its stream, and return a row for each.

        The sort is a faster one, which may break a tie otherwise. Keys have 64 bits, and all but
        never tie.
        """
        return self._fill_arms(np.argsort(keys, axis=1), strata)

    def draw_many(self, generator: np.random.Generator, strata: Array, draws: int) -> Array:
        """Draw many assignments at once, a row for each."""
        ordered = np.tile(np.arange(len(strata)), (draws, 1))
        shuffled = generator.permuted(ordered, axis=1)
        return self._fill_arms(shuffled, strata)

    def draw_some(self, generator: np.random.Generator, some: int, draws: int) -> Array:
        """Draw whether each of `some` clusters is treated: (draw, cluster).

        The scheme must have one stratum and two arms. The other clusters are counted but never
        listed, so they cost nothing.
        """
        treated, control = self.counts[0]
        treated_among_some = generator.hypergeometric(treated, control, some, draws)
        # So many clusters with the smallest keys are treated. The last cutoff, 1, treats them all.
        keys = generator.random((draws, some))
        ascending = np.hstack([np.sort(keys, axis=1), np.ones((draws, 1))])
        cutoffs = ascending[np.arange(draws), treated_among_some]
        return keys < cutoffs[:, None]

    def _fill_arms(self, shuffled: Array, strata: Array) -> Array:
        """Make an assignment: fill each stratum's arms with its clusters in shuffled order."""
        if len(self.counts) == 1:
            return shuffled
        narrow = strata.astype(np.min_scalar_type(len(self.counts)))  # Sorts in linear time.
        by_stratum = np.argsort(narrow[shuffled], axis=-1, kind="stable")
        return np.take_along_axis(shuffled, by_stratum[..., self._by_arm], axis=-1)

    @cached_property
    def _by_arm(self) -> Array:
        """The permutation that reorders clusters from stratum by stratum to arm by arm."""
        arm_of_group = np.tile(np.arange(len(self.sizes)), len(self.counts))
        arm_of_cluster = np.repeat(arm_of_group, self.counts.ravel())
        return np.argsort(arm_of_cluster, kind="stable")

    @cached_property
    def _lengths(self) -> Array:
        """Each group's number of clusters, in the clusters' order."""
        return self.counts.T.ravel()

    @cached_property
    def _starts(self) -> Array:
        """Each group's first cluster."""
        return np.cumsum(self._lengths) - self._lengths


def slices(lengths: Array) -> list[slice]:
    """Return the slices that cut an array into consecutive runs of these lengths."""
    edges = [0, *np.cumsum(lengths).tolist()]
    return [slice(start, stop) for start, stop in itertools.pairwise(edges)]
