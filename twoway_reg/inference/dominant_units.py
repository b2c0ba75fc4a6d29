"""The one warning about a ratio whose denominator a few buyers or sellers have much of.

A cell's ratio is the mean of its units' own ratios, weighted by their denominators. Large units
make an interval too short in two ways:

- Their own ratios are unlike the rest's. They then pull their cell's ratio towards themselves, and
  so hide their own residuals. A small arm, or a history that predicts them, makes up for that.
- Their own effects are unlike the rest's. Each is seen in one arm only, so no residual shows it.

The limits were set on the markets of ``benchmarks/ratios.py``.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..covariance.guarded import COMPARISON_ALPHA
from ..linalg import Array, ratio
from ..regression.solution import RatioOfMeans
from ..regression.solved import SideSums
from .estimates import Inference

#: A unit is large if it has more than this share of the denominator,
_LARGE_SHARE = 0.1
#: and more than this many times the average unit's share.
_LARGE_AVERAGES = 3
#: A ratio is always doubted if one unit has more than this share of the market's denominator.
_MOST_OF_THE_MARKET = 0.5

#: Large units carry an effect if they have this share of its squared weights on all the units,
_CARRYING = 0.7
#: unless their leverage adds up to this, since slopes then fit them and widen the interval.
_FITTED_BY_SLOPES = 0.5
#: The spread of the units' own ratios is measured on so many of the largest.
_LARGEST = 20
#: That spread matters if it gives the large units a standard error of this share of a half-length.
_SPREAD_MATTERS = 0.25
#: An effect matters if it would move by this share of a half-length, were it 0 on the large units.
_EFFECT_MATTERS = 0.6
#: Less matters where cells share a slope, which cannot follow an effect that multiplies the ratio.
_EFFECT_MATTERS_WITH_SLOPES = 0.3


def dominant_unit_warnings(inference: Inference) -> list[str]:
    """Return one warning if the fit is of a ratio that large units make unsafe, and else none."""
    solution = inference.regression.solution.ratio
    if solution is None:
        return []
    sides = [
        _Denominators(solution, sums, axis) for axis, sums in enumerate(inference.regression.sides)
    ]
    unsafe = [side for side in sides if side.is_unsafe(inference)]
    if not unsafe:
        return []
    return [max(unsafe, key=lambda side: side.outstanding.max()).describe()]


@dataclass(frozen=True, eq=False)
class _Denominators:
    """How one side's clusters share a ratio's denominator."""

    solution: RatioOfMeans
    sums: SideSums
    axis: int

    @property
    def in_cells(self) -> Array:
        """Each cluster's share of its cells: (other side's arm, cluster)."""
        return self.solution.shares[self.axis]

    @cached_property
    def in_market(self) -> Array:
        """Each cluster's share of all cells together, with no weight for its stratum."""
        side = self.sums.side
        totals = np.abs(self.solution.denominator.unit_totals(self.axis)).sum(axis=0)
        by_cluster = side.by_cluster(totals / side.weights)
        return ratio(by_cluster, by_cluster.sum())

    @cached_property
    def outstanding(self) -> Array:
        """Each cluster's greatest share of a cell, or 0 if that is not well above the average."""
        sizes = self.sums.side.scheme.sizes
        shares = self.in_cells.max(axis=0)
        return shares * (shares > _LARGE_AVERAGES / np.repeat(sizes, sizes))

    def is_unsafe(self, inference: Inference) -> bool:
        """Whether this side's large units may make some effect's interval too short."""
        if self.outstanding.max() <= _LARGE_SHARE:
            return False
        if not inference.estimator.pools_cells:  # Only ``guarded`` holds up with any of them.
            return True
        least_share = max(_LARGE_SHARE, _LARGE_AVERAGES / len(self.in_market))
        large = np.flatnonzero(self.in_market > least_share)
        if len(large) == 0:
            return False
        if self.in_market.max() > _MOST_OF_THE_MARKET:
            return True

        half_lengths = inference.effects.half_length(COMPARISON_ALPHA)
        unseen = np.linalg.norm(self.in_market[large]) * np.abs(inference.effects.estimate)
        shares_slopes = self.solution.layout.shares_slopes
        limit = _EFFECT_MATTERS_WITH_SLOPES if shares_slopes else _EFFECT_MATTERS
        if (unseen > limit * half_lengths).any():
            return True
        errors = self._errors_from_own_ratios(inference, large)
        return bool((errors > _SPREAD_MATTERS * half_lengths).any())

    def _errors_from_own_ratios(self, inference: Inference, large: Array) -> Array:
        """Return the standard error that each effect gets from `large` clusters that carry it.

        That is their weights' length, times the spread of own ratios. It is 0 for other effects.
        """
        sums = self.sums
        weights = sums.own_arm_first(self.solution.cell_weights(inference.effect_rows), axis=1)
        arms = enumerate(sums.side.scheme.arms)
        on_clusters = np.hstack([weights[:, p] @ self.in_cells[:, arm] for p, arm in arms])
        of_large = (on_clusters[:, large] ** 2).sum(axis=1)
        is_carried = of_large > _CARRYING * (on_clusters**2).sum(axis=1)
        is_carried &= self._leverage(large) < _FITTED_BY_SLOPES
        return is_carried * np.sqrt(of_large) * self._spread_of_own_ratios()

    def _spread_of_own_ratios(self) -> float:
        """Return the standard deviation of the largest clusters' own ratios about their cells'.

        It comes from the products of a cluster's gaps in two cells, in which pair noise cancels.
        """
        largest = np.argsort(self.in_market)[-_LARGEST:]
        shares = self.in_cells[:, largest]
        parts_of_ratio = (self.sums.residuals / self.sums.cell_mass)[:, largest]
        gaps = np.divide(parts_of_ratio, shares, out=np.zeros_like(shares), where=shares > 0)
        return float(np.sqrt(max(np.mean(gaps[:-1] * gaps[-1]), 0.0)))

    def _leverage(self, clusters: Array) -> float:
        """Return the total leverage that some clusters have on the slopes."""
        sums = self.sums
        total = 0.0
        for cluster in clusters:
            arm = sums.side.arm_of[sums.side.cluster_starts[cluster]]
            scaled = sums.covariates[1:, :, cluster] * sums.root_weights[:, cluster]
            total += np.einsum("kq,kqlq,lq->", scaled, sums.hat(arm)[1:, :, 1:], scaled)
        return float(total)

    def describe(self) -> str:
        side = self.sums.side
        cluster = side.cluster_name(int(self.outstanding.argmax()))
        return (
            f"In one cell, {cluster} has {self.outstanding.max():.0%} of the denominator "
            f"{self.solution.denominator.name}, so the ratio's intervals may be too short. Read "
            f"the two metrics apart, or leave the largest {side.name}s out of the analysis by "
            "their size before the experiment."
        )
