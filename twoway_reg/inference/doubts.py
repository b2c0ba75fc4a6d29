"""Reasons to doubt a fit's intervals, and how they become warnings.

A *doubt* is a reason with the name of the contrast that it concerns. Doubts are collected as data,
and become warnings only when a table reaches the user. The checks here concern every effect of a
fit: arms with few units, and single units that dominate. `short_intervals`, `shared_slopes`,
`large_clusters` and `large_units` check one contrast at a time. `dominant_units` checks a ratio.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..covariance.base import Estimator
from ..design.cells import Design
from ..design.sides import Side
from ..errors import DesignError, warn
from ..linalg import ROUND_OFF, Array, ratio
from ..regression.levels import Rescaled
from ..regression.solution import LeastSquares, RatioOfMeans
from ..regression.solved import Regression, SideSums

#: The name of what is doubted, and the reason, which continues "For <name>: ".
Doubt = tuple[str, str]

#: A message names at most this many of the contrasts that share a reason.
_MOST_NAMES = 6

#: An arm needs this many units for each parameter that they determine.
_UNITS_PER_PARAMETER = 8
#: An arm with under this share of the largest arm's units is a minority,
_MINORITY = 0.2
#: and a minority needs this many degrees of freedom, too.
_MINORITY_DF = 10

#: Uneven clusters in strata can determine this many slopes for each root of their number.
_SLOPES_PER_ROOT_CLUSTER = 2

#: A unit dominates a covariate if it has more than this share of the variation between units,
_COVARIATE_SHARE = 0.25
#: and more than this many times the average unit's share.
_COVARIATE_AVERAGES = 20
#: A cluster dominates the outcome if it has more than this share of it in the whole market,
_CLUSTER_SHARE = 0.3
#: and more than this many times the average cluster's share.
_CLUSTER_AVERAGES = 8
#: A unit is a giant if it has more than this share of a cell's outcome,
_GIANT_SHARE = 0.2
#: and more than this many times the average unit's share.
_GIANT_AVERAGES = 20

#: The delta method needs a divisor to be this many standard errors from zero.
CLEAR_OF_ZERO = 4


class WarnedTable(NamedTuple):
    """A table, and the warnings that go with it."""

    table: pd.DataFrame
    warnings: list[str]

    def shown(self) -> pd.DataFrame:
        """Raise the warnings, and return the table."""
        warn(self.warnings)
        return self.table


class RefusedTable(WarnedTable):
    """A table of NaN, whose one warning says why there is no answer.

    A fit raises that reason as an error. A scorecard shows the table beside its other metrics'.
    """

    def shown(self) -> pd.DataFrame:
        raise DesignError(self.warnings[0])


def as_part_of_a_table(warned: WarnedTable) -> WarnedTable:
    """Return one metric's or subgroup's table, with any refusal worded as a warning."""
    if isinstance(warned, RefusedTable):
        return WarnedTable(warned.table, [f"There is no answer. {warned.warnings[0]}"])
    return warned


def named_doubts(names: Sequence[str], reasons: Sequence[str | None]) -> list[Doubt]:
    """Return a doubt for each contrast that has a reason, given every contrast's name."""
    return [(name, reason) for name, reason in zip(names, reasons, strict=True) if reason]


def doubt_messages(doubts: Iterable[Doubt]) -> list[str]:
    """Return one message for each reason, which names the contrasts that have that reason."""
    names_by_reason: dict[str, list[str]] = {}
    for name, reason in dict.fromkeys(doubts):  # Drops repeats, and keeps the order.
        names_by_reason.setdefault(reason, []).append(name)
    messages = []
    for reason, names in names_by_reason.items():
        subject = ", ".join(names[:_MOST_NAMES])
        if len(names) > _MOST_NAMES:
            subject += " and others"
        messages.append(f"For {subject}: {reason}")
    return messages


def design_doubts(regression: Regression, estimator: Estimator) -> list[str]:
    """Return the warnings that concern every effect of a fit."""
    messages = [*old_weights_warnings(regression.design), *regression.warnings]
    messages += regression.derived(_under_every_estimator)
    if not estimator.small_sample:
        messages += _small_arms(regression, estimator.name)
    return messages


def old_weights_warnings(design: Design, subgroups: Sequence[Design] = ()) -> list[str]:
    """Warn once if a saved result, or else a subgroup of it, has the wrong weights of 0.2.0."""
    for part in (design, *subgroups):
        for side in part.sides:
            if side.has_old_weights and side.stratified and side.has_uneven_clusters:
                which = "Its effects"
                if part is not design:
                    which = "Its subgroups take part of each cluster, so their effects"
                return [
                    "This result was saved by twoway_reg 0.2.0, whose weights are wrong for uneven "
                    f"{side.name} clusters within strata or blocks. {which} are biased, and the "
                    "more so with many small strata. Fit again from the data."
                ]
    return []


def _small_arms(regression: Regression, cov_type: str) -> list[str]:
    """Return at most one warning about an arm that is too small."""
    messages = _few_units_per_parameter(regression, cov_type)
    if messages:
        return messages
    return _small_minority(regression, cov_type)


def _few_units_per_parameter(regression: Regression, cov_type: str) -> list[str]:
    """Warn of the arm with the fewest units per fitted parameter, if it has too few."""
    # A cell's leverages add up to at most its number of columns. With enough units for so many
    # parameters, the leverages need not be found.
    columns = regression.solution.width
    at_least = [_units_per_parameter(side, columns).min() for side in regression.design.sides]
    if min(at_least) >= _UNITS_PER_PARAMETER:
        return []

    by_side = [_units_per_parameter(sums.side, sums.fitted_parameters) for sums in regression.sides]
    axis = int(np.argmin([by_arm.min() for by_arm in by_side]))
    arm = int(by_side[axis].argmin())
    fewest = by_side[axis].min()
    # Here and below, 1e-6 keeps round-off from taking a whole number just below itself.
    if fewest > _UNITS_PER_PARAMETER - 1e-6:
        return []
    side = regression.design.sides[axis]
    rounded_down = np.floor(10 * fewest + 1e-6) / 10
    allowance = ", allowing for their uneven sizes" if side.clustered else ""
    return [
        f"The arm {side.arm_name(arm)} has {side.scheme.sizes[arm]:,} {side.assigned}s, only "
        f"{rounded_down:g} per fitted parameter{allowance}. Below {_UNITS_PER_PARAMETER}, "
        f"{cov_type!r} intervals tend to be too short. cov_type='guarded' allows for this."
    ]


def _units_per_parameter(side: Side, parameters: Array | int) -> Array:
    """Return each arm's number of clusters over the number of parameters that they determine.

    Uneven clusters count by Kish's effective number, (sum of sizes)^2 / sum of squared sizes. Each
    stratum after the first adds its mean as a parameter.
    """
    scheme = side.scheme
    if side.clustered:
        clusters = side.sizes**2 / scheme.totals(side.cluster_sizes**2).sum(axis=0)
    else:
        clusters = scheme.sizes
    strata = len(scheme.counts)
    return clusters / (parameters + strata - 1)


def _small_minority(regression: Regression, cov_type: str) -> list[str]:
    """Warn of the first arm that has a small share of the units and few degrees of freedom.

    Such an arm gives nearly all of the variance, so the other arms' many units do not help.
    """
    for sums in regression.sides:
        side = sums.side
        sizes = side.scheme.sizes
        is_minority = sizes < _MINORITY * sizes.max()
        if not is_minority.any():
            continue
        has_few_df = sizes - sums.fitted_parameters < _MINORITY_DF
        too_small = is_minority & has_few_df
        if too_small.any():
            arm = int(too_small.argmax())
            return [
                f"The arm {side.arm_name(arm)} has only {sizes[arm]:,} of {sizes.sum():,} "
                f"{side.assigned}s, so its variance is uncertain and {cov_type!r} intervals tend "
                "to be too short. cov_type='guarded' allows for this."
            ]
    return []


def _under_every_estimator(regression: Regression) -> list[str]:
    """Return the warnings about covariates, large clusters and denominators."""
    messages = []
    for sums in regression.sides:
        messages += _dominant_covariate(sums)
        messages += _slopes_that_undo_the_weights(sums)
    for axis in (0, 1):
        messages += _dominant_cluster(regression.solution, axis)
    if isinstance(regression.solution, RatioOfMeans):
        messages += _cancelling_denominator(regression.solution)
    return messages


def _dominant_covariate(sums: SideSums) -> list[str]:
    """Warn if one cluster has much of the variation of a covariate that has a slope for each cell.

    The cells without that cluster must extrapolate their slopes to its value.
    """
    solution = sums.solution
    side = sums.side
    # The columns with more than one coefficient, other than the constant in column 0.
    columns = np.flatnonzero(solution.layout.widths[1:] > 1) + 1
    if len(columns) == 0:
        return []

    # Each cluster's weight x its squared mean, indexed (column, cluster). Columns are centred.
    mass = sums.mass.sum(axis=0)
    squares = sums.covariates[columns].sum(axis=1) ** 2 / np.where(mass > 0, mass, np.inf)
    between_clusters = squares.sum(axis=1)
    # A covariate of the other side varies between these clusters by round-off alone.
    varies = between_clusters > 1e-6 * solution.moments.pooled.diagonal()[columns]
    largest_shares = squares.max(axis=1) / np.where(varies, between_clusters, np.inf)

    worst = int(largest_shares.argmax())
    share = largest_shares[worst]
    if share <= max(_COVARIATE_SHARE, _COVARIATE_AVERAGES / len(mass)):
        return []
    covariate = solution.columns[columns[worst]].name
    cluster = side.cluster_name(int(squares[worst].argmax()))
    return [
        f"The covariate {covariate} has a slope for each cell, and {cluster} has {share:.0%} of "
        f"its variation between {side.name}s. The other cells extrapolate to it, so intervals are "
        "too short under every cov_type. Give the covariate one slope, as in "
        "'y ~ C(wb)*C(ws) + x', or pass last period's outcome as history=."
    ]


def _slopes_that_undo_the_weights(sums: SideSums) -> list[str]:
    """Warn of many slopes, such as a dummy for each stratum, where the weights count clusters.

    Each dummy makes its stratum's mean a ratio again. With L slopes and K clusters, the ratios'
    biases add up to a multiple of L / sqrt(K) standard errors.
    """
    side = sums.side
    if not side.weighs_clusters or sums.solution.width == 1:
        return []
    # The clusters' leverage in all cells counts the slopes that they determine, and the means.
    leverage = len(sums.mass) * (sums.fitted_parameters - 1).sum()
    slopes = min(leverage, sums.solution.width - 1)
    clusters = side.scheme.sizes.sum()
    if slopes <= _SLOPES_PER_ROOT_CLUSTER * np.sqrt(clusters):
        return []
    return [
        f"The {clusters:,} uneven {side.name} clusters must determine about {slopes:,.0f} slopes. "
        "That biases effects that vary with a cluster's size. Leave out any dummies for the "
        "strata or blocks, since the weights already allow for those."
    ]


def _dominant_cluster(solution: LeastSquares, axis: int) -> list[str]:
    """Warn if one of many clusters has much of the whole market's outcome.

    A ratio has `dominant_units` for that, and lifts have `large_units`.
    """
    side = solution.design.sides[axis]
    if not side.clustered or solution.ratio is not None or isinstance(solution, Rescaled):
        return []
    totals = np.abs(side.by_cluster(solution.unit_totals(axis).sum(axis=0) / side.weights))
    shares = ratio(totals, totals.sum())
    if shares.max() <= max(_CLUSTER_SHARE, _CLUSTER_AVERAGES / len(shares)):
        return []
    return [
        f"Of the outcome {solution.name}, {shares.max():.0%} is in "
        f"{side.cluster_name(int(shares.argmax()))}. It is seen in one arm only, so if its own "
        "effect differs from the rest's, intervals are too short under every cov_type. Leave the "
        "largest clusters out, by their size before the experiment, and report the rest."
    ]


def _cancelling_denominator(solution: RatioOfMeans) -> list[str]:
    """Warn if a denominator of both signs, such as a margin, adds up to nearly 0 in some cell."""
    if not nearly_cancels(solution.denominator):
        return []
    return [
        f"The denominator {solution.denominator.name} has both signs, and in one cell its total "
        "is too near zero for the delta method. Read the two metrics apart."
    ]


def has_a_giant(solution: LeastSquares) -> bool:
    """Return whether one of many clusters has much of some cell's total of the outcome."""
    for axis, side in enumerate(solution.design.sides):
        totals = side.by_cluster(solution.unit_totals(axis))
        for arm, clusters in zip(side.scheme.arms, side.scheme.sizes, strict=True):
            in_arm = totals[:, arm]  # (other side's arm, cluster)
            least_share = max(_GIANT_SHARE, _GIANT_AVERAGES / clusters)
            if (in_arm.max(axis=1) > least_share * np.abs(in_arm).sum(axis=1)).any():
                return True
    return False


def any_outcome_cancels(solution: LeastSquares) -> bool:
    """Return whether the outcome, or either part of a ratio, `nearly_cancels`."""
    return any(nearly_cancels(outcome) for outcome in solution.outcomes)


def nearly_cancels(solution: LeastSquares) -> bool:
    """Return whether the outcome's column has both signs, and adds up to nearly 0 in some cell."""
    for axis, side in enumerate(solution.design.sides):
        totals = side.by_cluster(solution.unit_totals(axis))
        round_off = ROUND_OFF * np.abs(totals).max()
        for in_other_arm in totals:
            if any(_cancels(in_other_arm[arm], round_off) for arm in side.scheme.arms):
                return True
    return False


def _cancels(totals: Array, round_off: float) -> bool:
    """Return whether a cell's totals by cluster have both signs, and a sum that is near zero."""
    has_both_signs = totals.min() < -round_off and totals.max() > round_off
    if not has_both_signs:
        return False
    least_clear_sum = CLEAR_OF_ZERO * totals.std() * np.sqrt(len(totals))
    return bool(abs(totals.sum()) < least_clear_sum)
