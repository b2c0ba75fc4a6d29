"""Studentized randomization tests of sharp nulls, after Liu, Shaikh and Toulis (2025)."""

from __future__ import annotations

import itertools
import math
import textwrap
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from tqdm import tqdm

from .covariance.base import arm_variances, bound
from .data.grid import Grid
from .data.log import Log
from .data.surface import Surface, surfaces
from .design import EFFECT_WEIGHTS, EFFECTS, Design, Side, arm_slices, sorting
from .errors import DesignError, check_count, unknown
from .linalg import Array, independent, inverse, ratio
from .reduction import Reduction

_FLOATS_AT_ONCE = 2**17
_TIE = 1e-9


@dataclass(frozen=True, eq=False, repr=False)
class RandomizationResult:
    """The outcome of a randomization test.

    Attributes
    ----------
    effect : str
        The effect whose estimate is the test's numerator.
    statistic : float
        The estimate over its ``optimized`` standard error.
    pvalue : float
        Two-sided.
    null : str
        The sharp null hypothesis, in words.
    draws : ndarray
        The statistic under each assignment drawn.
    enumerated : bool
        Whether `draws` holds every possible assignment, so that `pvalue` has no Monte Carlo error.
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
    """One side's units in the test, sorted by id. With one arm, they are not redrawn."""

    side: Side
    arms: list[int]
    units: Array
    observed: Array

    @classmethod
    def of(cls, side: Side, treated: int | None) -> _Pool:
        arms = [len(side.sizes) - 1] if treated is None else [treated, len(side.sizes) - 1]
        units = np.flatnonzero(np.isin(side.arm_of, arms))
        order = sorting(side.ids[units])
        return cls(side, arms, units[order], np.argsort(order)[None])

    @property
    def sizes(self) -> Array:
        return self.side.sizes[self.arms]

    def count(self, most: int) -> int:
        """The number of assignments, or any larger number than `most` if there are more."""
        if len(self.arms) == 1:
            return 1
        return most + 1 if len(self.units) > most else math.comb(len(self.units), self.sizes[0])

    def draw(self, generator: np.random.Generator, number: int) -> Array:
        """Assignments, each an ordering of the units with the treated first."""
        if len(self.arms) == 1:
            return self.observed
        return generator.permuted(np.tile(np.arange(len(self.units)), (number, 1)), axis=1)

    def every(self) -> Array:
        units = range(len(self.units))
        chosen = itertools.combinations(units, self.sizes[0])
        return np.array([[*first, *sorted(set(units).difference(first))] for first in chosen])


def randomization_test(
    reduction: Reduction, pairs: Grid | Log, effect: Any, draws: int, seed: Any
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
    weights = EFFECT_WEIGHTS[kind].reshape(2, 2)[-len(pools[0].arms) :, -len(pools[1].arms) :]
    products = reduction.regression.fit.moments.products[np.ix_(*(pool.arms for pool in pools))]
    pooled = products.sum(axis=(0, 1))
    values, counts = (
        surface.take(*(pool.units for pool in pools))
        for surface in surfaces(pairs, reduction.columns, _residual_weights(pooled))
    )
    tiny = 1e-11 * np.sqrt(max(pooled[-1, -1], 0.0) / pooled[0, 0])

    def statistics(orders: Sequence[Array]) -> Array:
        return _studentized(values, counts, pools, orders, weights, tiny)

    total = pools[0].count(draws) * pools[1].count(draws)
    enumerated = total <= draws
    drawn = []
    with tqdm(total=min(total, draws), delay=2, unit="draw", leave=False) as bar:
        for orders in _batches(pools, min(total, draws), None if enumerated else generator):
            drawn.append(statistics(orders))
            bar.update(len(drawn[-1]))
    observed, every = float(statistics([pool.observed for pool in pools])[0]), np.concatenate(drawn)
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
    size = max(_FLOATS_AT_ONCE // sum(len(pool.units) for pool in pools), 4)
    every = [] if generator else [pool.every() for pool in pools]
    for start in range(0, total, size):
        numbers = np.arange(start, min(start + size, total))
        if generator:
            yield [pool.draw(generator, len(numbers)) for pool in pools]
        else:
            yield [every[k][at] for k, at in enumerate(np.divmod(numbers, len(every[1])))]


def _studentized(
    values: Surface,
    counts: Surface,
    pools: Sequence[_Pool],
    orders: Sequence[Array],
    weights: Array,
    tiny: float,
) -> Array:
    """The contrast of cell means over its optimized standard error, for each assignment."""
    variance: Any = 0.0
    for own, other in ((0, 1), (1, 0)):
        sums, pairs = (
            _by_arm(
                surface.transposed if own else surface, orders[own], orders[other], pools[other]
            )
            for surface in (values, counts)
        )
        scores, estimate = np.empty(sums.shape[1:]), 0.0
        arms = zip(arm_slices(pools[own].sizes), weights.T if own else weights, strict=True)
        for arm, row in arms:
            size = np.maximum(pairs[:, :, arm].sum(axis=2, keepdims=True), 1.0)
            means = sums[:, :, arm].sum(axis=2, keepdims=True) / size
            scores[:, arm] = np.tensordot(
                row, (sums[:, :, arm] - pairs[:, :, arm] * means) / size, 1
            )
            estimate = estimate + row @ means[:, :, 0]
        sizes = pools[own].sizes
        variance = variance + bound(arm_variances(scores, sizes), sizes, len(pools[own].side))
    error = np.sqrt(np.maximum(variance, 0.0))
    return ratio(
        np.where(np.abs(estimate) > tiny, estimate, 0.0), np.where(error > tiny, error, 0.0)
    )


def _by_arm(surface: Surface, own: Array, other: Array, pool: _Pool) -> Array:
    """Each unit's sums over the other side's arms: (other arm, assignment, unit in its order)."""
    sums = surface.totals[None]
    if len(pool.arms) == 2:
        treated = np.zeros(other.shape)
        np.put_along_axis(treated, other[:, : pool.sizes[0]], 1.0, axis=1)
        first = surface.row_sums(treated)
        sums = np.stack([first, surface.totals - first])
    return np.take_along_axis(sums, own[None], axis=2)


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
