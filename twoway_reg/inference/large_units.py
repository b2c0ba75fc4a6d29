"""Two doubts about lifts that a few large units carry.

A unit's *volume* in a cell is its total of the rescaled outcome there (see `regression.levels`).

- One unit has so much of a cell that the logarithm is far from linear in it, and the standard error
  understates what that unit does.
- A large unit is seen in only one arm. If its lift is unlike the others', nothing in the data need
  show it.

The limits were set on the logs of ``benchmarks/lifted_logs.py``.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..linalg import ROUND_OFF, Array, quadratic_forms, ratio
from ..regression.levels import Rescaled
from ..regression.solved import Regression, SideSums
from .doubts import Doubt

#: One unit matters if leaving it out moves a log lift by this share of its interval's half,
_ONE_UNIT_MATTERS = 0.8
#: and it has more than this share of some cell's volume or fitted volume.
_MUCH_OF_A_CELL = 0.4
#: In an arm of fewer clusters than this, that share is enough,
_SMALL_ARM = 10
#: if it is also this many times the average cluster's.
_SMALL_ARM_AVERAGES = 2.5

#: The units' own lifts are supposed to vary by this share of the mean lift,
_LIFT_SPREAD = 0.5
#: but by no more than so many of a cell's largest units do about their fitted volumes.
_LARGEST = 10
#: Few units carry a cell if their squared gaps, defined below, add up to more than this,
_FEW_UNITS = 0.04
#: and to more than this many times what they would if volume followed the number of pairs.
_UNEVEN = 1.25
#: That variation matters if its standard error is this share of an interval's half.
_SPREAD_MATTERS = 0.4


def large_unit_doubts(
    regression: Regression, weights: Array, names: Sequence[str], half_lengths: Array
) -> list[Doubt]:
    """Return the doubts about some log lifts, whose `weights` are indexed (contrast, cell).

    `regression` is the rescaled one, and `half_lengths` are those of its intervals at
    `COMPARISON_ALPHA`.
    """
    if regression.is_ratio:  # A ratio's dominant unit has a warning of its own.
        return []
    doubts = []
    for sums in regression.sides:
        volumes = _Volumes(sums)
        by_arms = sums.own_arm_first(weights.reshape(-1, *regression.design.shape), axis=1)
        large, shifts = volumes.shifts_without_one(by_arms)
        matters = shifts > _ONE_UNIT_MATTERS * half_lengths[:, None]
        matters |= (shifts > 0) & volumes.dominates_a_small_arm[large]
        errors = volumes.errors_from_varying_lifts(by_arms)
        for k, name in enumerate(names):
            if matters[k].any():
                cluster = int(large[(shifts[k] * matters[k]).argmax()])
                doubts.append((name, _one_unit_reason(sums, cluster)))
            elif errors[k] > _SPREAD_MATTERS * half_lengths[k]:
                doubts.append((name, _varying_lifts_reason(sums)))
    return doubts


@dataclass(frozen=True, eq=False)
class _Volumes:
    """One side's volumes, each indexed (other side's arm, cluster).

    The methods take `weights` that are indexed (contrast, this side's arm, other side's arm).
    """

    sums: SideSums

    @cached_property
    def fitted(self) -> Array:
        """Each cluster's total of the fitted outcome."""
        sums = self.sums
        solution = sums.solution
        fitted_weights = sums.own_arm_first(solution.fitted_weights[:, :, : solution.width])
        fitted = solution.mean * sums.mass
        for arm, clusters in enumerate(sums.side.scheme.arms):
            covariates = sums.covariates[:, :, clusters]
            fitted[:, clusters] += np.einsum("qk,kqi->qi", fitted_weights[arm], covariates)
        return fitted

    @cached_property
    def observed(self) -> Array:
        """Each cluster's total of the outcome, or 0 if that is negative."""
        return np.maximum(self.fitted + self.sums.residuals, 0.0)

    @cached_property
    def dominates_a_small_arm(self) -> Array:
        """A flag on each cluster that has much of a cell's volume in a small arm: (cluster,)."""
        scheme = self.sums.side.scheme
        flags = np.zeros(self.fitted.shape[1], dtype=bool)
        for clusters, count in zip(scheme.arms, scheme.sizes, strict=True):
            if count < _SMALL_ARM:
                least_share = max(_MUCH_OF_A_CELL, _SMALL_ARM_AVERAGES / count)
                flags[clusters] = _shares(self.observed[:, clusters]).max(axis=0) > least_share
        return flags

    def shifts_without_one(self, weights: Array) -> tuple[Array, Array]:
        """Return the large clusters, and how far each log lift moves without each of them.

        The shifts are indexed (contrast, large cluster).

        A level is a cell's volume over its fitted volume. Without a cluster that has the shares v
        and f of those, the level is multiplied by (1 - v) / (1 - f).
        """
        large_clusters = []
        shifts = []
        for arm, clusters in enumerate(self.sums.side.scheme.arms):
            observed = _shares(self.observed[:, clusters])
            fitted = _shares(np.maximum(self.fitted[:, clusters], 0.0))
            large = np.flatnonzero(np.maximum(observed, fitted).max(axis=0) > _MUCH_OF_A_CELL)
            observed_left = np.maximum(1 - observed[:, large], ROUND_OFF)
            fitted_left = np.maximum(1 - fitted[:, large], ROUND_OFF)
            changes = weights[:, arm] @ np.log(observed_left / fitted_left)
            large_clusters.append(clusters.start + large)
            shifts.append(np.abs(changes))
        return np.concatenate(large_clusters), np.hstack(shifts)

    def errors_from_varying_lifts(self, weights: Array) -> Array:
        """Return the standard error that each log lift would get from the clusters' own lifts.

        A cluster's *gap* in a cell is its share of the cell's volume less its share of the
        market's. If its outcomes in the cell were higher by the share t, the cell's log level would
        be off by t x gap. Here t is `_LIFT_SPREAD` times the part of the level that treatment made.
        """
        sums = self.sums
        assert isinstance(sums.solution, Rescaled)
        levels = sums.solution.levels
        spreads = sums.own_arm_first(_LIFT_SPREAD * (1 - levels[-1, -1] / levels))

        # For each cell that a few clusters carry: their gaps, and each contrast's weight on them.
        gaps_by_cell = []
        loads_by_cell = []
        for arm, other_arm in np.ndindex(spreads.shape):
            clusters = sums.side.scheme.arms[arm]
            gaps = _gaps(self.observed, other_arm, clusters)
            if (gaps**2).sum() <= _FEW_UNITS:
                continue
            if (gaps**2).sum() <= _UNEVEN * (_gaps(sums.mass, other_arm, clusters) ** 2).sum():
                continue
            scatter = self._scatter(other_arm, clusters)
            spread = np.clip(spreads[arm, other_arm], -scatter, scatter)
            gaps_by_cell.append(gaps)
            loads_by_cell.append(weights[:, arm, other_arm] * spread)
        if not gaps_by_cell:
            return np.zeros(len(weights))
        gap_products = np.inner(gaps_by_cell, gaps_by_cell)
        return np.sqrt(np.maximum(quadratic_forms(np.transpose(loads_by_cell), gap_products), 0.0))

    def _scatter(self, other_arm: int, clusters: slice) -> float:
        """Return the root mean square of residual over fitted volume, in a cell's largest."""
        largest = clusters.start + np.argsort(self.observed[other_arm, clusters])[-_LARGEST:]
        relative = ratio(self.sums.residuals[other_arm, largest], self.fitted[other_arm, largest])
        return float(np.sqrt(np.mean(relative**2)))


def _shares(volumes: Array) -> Array:
    """Return each volume's share of the total along the last axis."""
    return ratio(volumes, volumes.sum(axis=-1, keepdims=True))


def _gaps(volumes: Array, other_arm: int, clusters: slice) -> Array:
    """Return each cluster's share of one cell's volume, less its share of the market's."""
    gaps = -_shares(volumes.sum(axis=0))
    gaps[clusters] += _shares(volumes[other_arm, clusters])
    return gaps


def _one_unit_reason(sums: SideSums, cluster: int) -> str:
    return (
        f"{sums.side.cluster_name(cluster)} has so much of a cell's volume that the lift rests on "
        f"it, and the interval may be too short. {_way_out(sums)}"
    )


def _varying_lifts_reason(sums: SideSums) -> str:
    return (
        f"the lift is large, and a few {sums.side.name}s have much of the volume. Each is seen in "
        "one arm only, so if their own lifts differ from the others', the interval is too short. "
        f"{_way_out(sums)}"
    )


def _way_out(sums: SideSums) -> str:
    return (
        f"Leave the largest {sums.side.name}s out, by their size before the experiment, and report "
        "the lift for the rest."
    )
