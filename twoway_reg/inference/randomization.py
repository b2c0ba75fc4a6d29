"""Studentized randomization tests of sharp nulls, after Liu, Shaikh and Toulis (2025)."""

from __future__ import annotations

import textwrap
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from tqdm import tqdm

from ..covariance.blocks import between_blocks
from ..covariance.scores import bound
from ..design.cells import EFFECT_WEIGHTS, EFFECTS, Design
from ..design.randomizer import Randomizer
from ..design.scheme import Scheme
from ..design.sides import Side
from ..errors import DesignError, check_count, unknown
from ..linalg import Array, independent, inverse, ratio
from ..pairs.grid import Grid
from ..pairs.noise import ClusterWeights
from ..pairs.sparse import SparsePairs
from ..pairs.surface import Surface, membership, surfaces
from ..regression.solved import Regression

_FLOATS_AT_ONCE = 2**17
#: Statistics this close are tied.
_TIE = 1e-9
#: An estimate or an error below this share of the outcome's spread is round-off.
_NEGLIGIBLE = 1e-11


@dataclass(frozen=True, eq=False, repr=False)
class RandomizationResult:
    """The outcome of a randomization test.

    Attributes
    ----------
    effect : str
        The effect whose estimate is the test's numerator.
    statistic : float
        The estimate over its ``optimized`` standard error; or over that of ``between_blocks``, if
        an arm of some block has only one unit.
    pvalue : float
        Two-sided.
    null : str
        The sharp null hypothesis, in words.
    draws : ndarray
        The statistic under each assignment drawn.
    enumerated : bool
        Whether `draws` holds every possible assignment, so that `pvalue` has no Monte Carlo error.

    Examples
    --------
    >>> import numpy as np
    >>> from twoway_reg import TwoSidedOLS
    >>> y = np.random.default_rng(0).normal(size=(20, 18))
    >>> results = TwoSidedOLS.from_matrix(y, [0, 1] * 10, [0, 1] * 9).fit()
    >>> test = results.randomization_test("total", draws=99, seed=0)
    >>> len(test.draws), test.enumerated
    (99, False)
    """

    effect: str
    statistic: float
    pvalue: float
    null: str
    draws: Array
    enumerated: bool

    def __repr__(self) -> str:
        count = len(self.draws)
        source = f"all {count:,}" if self.enumerated else f"{count:,} random"
        null = textwrap.fill(f"Sharp null: {self.null}", 78)
        return (
            f"Randomization test of {self.effect}\n{null}\n"
            f"statistic = {self.statistic:.3f}, p = {self.pvalue:.4g}, from {source} assignments"
        )


@dataclass(frozen=True, eq=False)
class _Pool:
    """One side's units in some of its arms. With one arm, they are not redrawn."""

    side: Side
    arms: list[int]
    randomizer: Randomizer
    #: The `membership` of the lottery's clusters, among all of the side's units.
    clusters: Any

    @classmethod
    def of(cls, side: Side, treated: int | None) -> _Pool:
        arms = [len(side.sizes) - 1] if treated is None else [treated, len(side.sizes) - 1]
        units = np.flatnonzero(np.isin(side.arm_of, arms))
        levels = tuple(side.levels[arm] for arm in arms)
        own = replace(side.take(units), levels=levels, sizes=side.sizes[arms])
        randomizer = Randomizer(own, own.scheme)
        return cls(side, arms, randomizer, membership(randomizer.cluster_of, units, len(side)))

    @property
    def scheme(self) -> Scheme:
        return self.randomizer.scheme

    def draw(self, generator: np.random.Generator, draws: int) -> Array:
        if len(self.arms) == 1:
            return self.randomizer.observed[None]
        return self.scheme.draw_many(generator, self.randomizer.strata, draws)

    @cached_property
    def stratum_sizes(self) -> Array:
        return np.bincount(self.side.stratum_of)


@dataclass(frozen=True, eq=False)
class _Drawn:
    """Some assignments of a pool, a row for each."""

    pool: _Pool
    assignments: Array

    def sums(self, surface: Surface, other: _Drawn) -> Array:
        """Each cluster's weighted sums over the other side's arms, with a row of the surface for
        each cluster: (other arm, assignment, cluster in that assignment's order).
        """
        if len(other.pool.arms) == 1:
            weights = np.ones(other.assignments.shape) if other.weights is None else other.weights
            sums = surface.row_sums(weights)[None]
        else:
            sums = surface.arm_sums(other.treated, other.weights)
        if self.weights is not None:
            sums = sums * self.weights
        return sums.reshape(len(sums), -1).take(self._places(sums.shape[1]), axis=1)

    @cached_property
    def treated(self) -> Array:
        """1 or 0 for each cluster, by number."""
        return self._by_number(np.repeat([1.0, 0.0], self.pool.scheme.sizes))

    @cached_property
    def weights(self) -> Array | None:
        """The weight that a fit would give each cluster's units, up to a factor for each arm."""
        if not self.pool.side.stratified:
            return None
        scheme = self.pool.scheme
        units = scheme.totals(self.pool.randomizer.sizes[self.assignments])
        return self._by_number(scheme.spread(self.pool.stratum_sizes[:, None] / units))

    def _by_number(self, in_order: Array) -> Array:
        values = np.empty(self.assignments.size)
        values[self._places(len(self.assignments))] = in_order
        return values.reshape(self.assignments.shape)

    def _places(self, rows: int) -> Array:
        """The assignments as an index into so many rows, flattened; faster than along an axis."""
        return self.assignments + self.assignments.shape[1] * np.arange(rows)[:, None]


@dataclass(frozen=True, eq=False)
class _Statistic:
    """A contrast of cell means over its standard error, from totals for pairs of clusters."""

    design: Design
    pools: Sequence[_Pool]
    values: Surface
    counts: Surface
    contrast: Array
    tiny: float

    def __call__(self, assignments: Sequence[Array]) -> Array:
        drawn = [_Drawn(*side) for side in zip(self.pools, assignments, strict=True)]
        estimate, scores = self._scores(0, drawn)
        if self.design.has_lone_clusters:
            variance = self._between_blocks(scores)
        else:
            variance = self._bound(0, scores) + self._bound(1, self._scores(1, drawn)[1])
        error = np.sqrt(np.maximum(variance, 0.0))
        estimate = np.where(np.abs(estimate) > self.tiny, estimate, 0.0)
        return ratio(estimate, np.where(error > self.tiny, error, 0.0))

    def _scores(self, k: int, drawn: Sequence[_Drawn]) -> tuple[Array, Array]:
        """Each assignment's estimate, and the scores of side k's clusters in its order."""
        values, counts = (s.transposed if k else s for s in (self.values, self.counts))
        sums = drawn[k].sums(values, drawn[1 - k])
        if counts.matrix is None and not self.design.clustered:  # Every draw has the same mass.
            drawn = [_Drawn(each.pool, each.assignments[:1]) for each in drawn]
        own, mass = self.pools[k], drawn[k].sums(counts, drawn[1 - k])
        estimate, scores = np.zeros(sums.shape[1]), np.empty(sums.shape[1:])
        for arm, row in zip(own.scheme.arms, self.contrast.T if k else self.contrast, strict=True):
            total = np.maximum(mass[:, :, arm].sum(axis=2, keepdims=True), 1.0)
            means = sums[:, :, arm].sum(axis=2, keepdims=True) / total
            residuals = sums[:, :, arm] - mass[:, :, arm] * means
            scores[:, arm] = np.tensordot(row, residuals / total, 1)
            estimate += row @ means[:, :, 0]
        return estimate, scores

    def _bound(self, k: int, scores: Array) -> Array:
        pool = self.pools[k]
        shares = pool.side.scheme.shares[:, pool.arms]
        return bound(pool.scheme.variances(scores), shares).sum(axis=-1)

    def _between_blocks(self, scores: Array) -> Array:
        """Each block counts by all of its pairs, which are shared out among the pool's buyers."""
        buyers, sellers = (side.block_sizes.sum(axis=1) for side in self.design.sides)
        own = self.pools[0].randomizer.side
        mass = own.by_cluster((buyers * sellers / own.block_sizes.sum(axis=1))[own.block_of])
        return (between_blocks(ClusterWeights(own), scores, mass) ** 2).sum(axis=-1)


def randomization_test(
    regression: Regression, pairs: Grid | SparsePairs, effect: Any, draws: int, seed: Any
) -> RandomizationResult:
    """See `TwoSidedOLSResults.randomization_test`."""
    check_count("draws", draws, 1)
    try:
        generator = np.random.default_rng(seed)
    except (TypeError, ValueError):
        raise DesignError(f"seed must be a whole number of at least 0, not {seed!r}.") from None
    design = pairs.design
    number = _find_effect(design, effect)
    p, q, kind = np.unravel_index(number, (design.shape[0] - 1, design.shape[1] - 1, 4))
    pools = (
        _Pool.of(design.buyers, None if EFFECTS[kind] == "seller_spillover" else int(p)),
        _Pool.of(design.sellers, None if EFFECTS[kind] == "buyer_spillover" else int(q)),
    )
    contrast = EFFECT_WEIGHTS[kind].reshape(2, 2)[-len(pools[0].arms) :, -len(pools[1].arms) :]
    columns, moments = regression.solution.columns, regression.solution.moments
    if design.weighted:  # The slopes must not depend on the assignment, as the weights do.
        moments = pairs.sums(columns, weighted=False)
    pooled = moments.products[np.ix_(*(pool.arms for pool in pools))].sum(axis=(0, 1))
    values, counts = (
        surface.merged(*(pool.clusters for pool in pools))
        for surface in surfaces(pairs, columns, _residual_weights(pooled))
    )
    tiny = _NEGLIGIBLE * np.sqrt(max(pooled[-1, -1], 0.0) / pooled[0, 0])
    statistic = _Statistic(design, pools, values, counts, contrast, tiny)

    total = pools[0].scheme.count(draws) * pools[1].scheme.count(draws)
    enumerated = total <= draws
    drawn = []
    with tqdm(total=min(total, draws), delay=2, unit="draw", leave=False) as bar:
        for assignments in _batches(pools, min(total, draws), None if enumerated else generator):
            drawn.append(statistic(assignments))
            bar.update(len(drawn[-1]))
    observed = float(statistic([pool.randomizer.observed[None] for pool in pools])[0])
    every = np.concatenate(drawn)
    extreme = int((np.abs(every) >= abs(observed) * (1 - _TIE) - _TIE).sum())
    pvalue = extreme / total if enumerated else (1 + extreme) / (1 + draws)
    name = design.effect_names[number]
    return RandomizationResult(name, observed, pvalue, _in_words(pools), every, enumerated)


def _find_effect(design: Design, effect: Any) -> int:
    for names in (design.effect_names, design.effect_keys):
        if isinstance(effect, str | tuple) and effect in names:
            return list(names).index(effect)
    raise DesignError(unknown("effect", effect, design.effect_names))


def _residual_weights(pooled: Array) -> Array:
    """The weights that take the constant and the covariates out of the outcome."""
    free = np.flatnonzero(independent(pooled[:-1, :-1]))
    weights = np.zeros(len(pooled))
    weights[free] = -inverse(pooled[free[:, None], free]) @ pooled[free, -1]
    weights[-1] = 1.0
    return weights


def _batches(
    pools: Sequence[_Pool], total: int, generator: np.random.Generator | None
) -> Iterator[list[Array]]:
    """Assignments of both sides: random ones or, without a generator, all of them."""
    size = max(_FLOATS_AT_ONCE // sum(len(pool.randomizer.sizes) for pool in pools), 4)
    every = [] if generator else [pool.scheme.every(pool.randomizer.strata) for pool in pools]
    for start in range(0, total, size):
        numbers = np.arange(start, min(start + size, total))
        if generator:
            yield [pool.draw(generator, len(numbers)) for pool in pools]
        else:
            yield [every[k][at] for k, at in enumerate(np.divmod(numbers, len(every[1])))]


def _in_words(pools: Sequence[_Pool]) -> str:
    arms = [" or ".join(pool.side.arm_name(arm) for arm in pool.arms) for pool in pools]
    for own, other in ((0, 1), (1, 0)):
        if len(pools[other].arms) == 1:
            return (
                f"every pair whose {pools[other].side.name} has {arms[other]} has the same outcome "
                f"whether its {pools[own].side.name} has {arms[own]}."
            )
    return (
        f"no effect of any kind. Every pair has the same outcome whether its buyer has {arms[0]}, "
        f"and whether its seller has {arms[1]}."
    )
