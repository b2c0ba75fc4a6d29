"""When intervals deserve doubt, and what to do about it."""

from __future__ import annotations

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..covariance.base import Estimator
from ..covariance.guarded import LEVEL
from ..covariance.pooled import pooled_df, pooled_variances
from ..covariance.scores import critical_value, group_variances, pair_noise
from ..errors import warn
from ..linalg import ROUND_OFF, Array, ratio
from ..regression.solution import RatioOfMeans
from ..regression.solved import Regression, SideSums

#: What is doubted, and why.
Doubt = tuple[str, str]

_UNITS_PER_PARAMETER = 8
#: An arm with under this share of the largest arm's units needs this many degrees of freedom, too.
_MINORITY, _MINORITY_DF = 0.2, 10
#: A small cell's spread is doubted if its mean is this many times the others', the pooled interval
#: times that ratio is this many times as long, and the estimate's skewness is this large.
_HIGHER_LEVEL, _RESCALED, _SKEWED = 1.2, 1.1, 0.2
#: A cell is small if another of the contrast has this many times its pairs.
_UNEVEN = 2
#: An arm looks too calm if the pooled interval is this many times as long, and the pooled standard
#: error this many times that of the arms' own variances, added up.
_CALM, _CALM_ADDED = 1.25, 1.15
#: A unit dominates a covariate with this share of its variation, and this many average shares.
_COVARIATE_SHARE, _AVERAGE_SHARES = 0.25, 20
#: A unit dominates a ratio with this share of a cell's denominator, and this many average shares.
_DENOMINATOR_SHARE, _DENOMINATOR_AVERAGES = 0.1, 3
#: The delta method needs a divisor to be this many standard errors from zero.
CLEAR_OF_ZERO = 4

_LIFTED = (
    "the outcome looks skewed, and a small cell's mean is far above the others'. If treatment "
    "multiplies the outcome, it multiplies the spread too, which so small a cell may not show, and "
    "the interval is then too short under every cov_type. Cap the outcome, as in "
    "np.minimum(y, cap), or treat a larger share."
)
_TOO_CALM = (
    "outcomes vary much less in a small arm than in the larger one. That happens when a few buyers "
    "or sellers have much of the volume and the small arm got none of them, and the interval is "
    "then too short. cov_type='guarded' allows for this."
)


class WarnedTable(NamedTuple):
    """A table, and the warnings that go with it."""

    table: pd.DataFrame
    warnings: list[str]

    def shown(self) -> pd.DataFrame:
        """Raise the warnings, and hand over the table."""
        warn(self.warnings)
        return self.table


def doubt_messages(doubts: Iterable[Doubt]) -> list[str]:
    """One message for each reason, naming everything to which it applies."""
    names: dict[str, dict[str, None]] = {}
    for name, reason in doubts:
        names.setdefault(reason, {})[name] = None
    return [
        f"For {', '.join(list(of)[:6])}{' and others' if len(of) > 6 else ''}: {reason}"
        for reason, of in names.items()
    ]


def design_doubts(regression: Regression, estimator: Estimator) -> list[str]:
    """The warnings that concern every effect of a fit."""
    doubts = [*regression.warnings, *regression.derived(_dominant_units)]
    return doubts if estimator.small_sample else doubts + _small_arm(regression, estimator.name)


def short_intervals(
    regression: Regression, estimator: Estimator, rows: Array, half_lengths: Array
) -> list[str | None]:
    """For each contrast of the cell means, any reason to think its 95% interval too short."""
    reasons: list[str | None] = [None] * len(rows)
    mass = regression.solution.moments.mass.ravel()
    if not estimator.within_strata or mass.max() <= _UNEVEN * mass.min():
        return reasons
    used = regression.solution.cell_weights(rows).reshape(len(rows), -1) != 0
    small = np.where(used, mass, np.inf).argmin(axis=1)
    uneven = (used * mass).max(axis=1) > _UNEVEN * mass[small]
    means = regression.derived(_cell_means)
    levels = ratio(means[small], used @ (mass * means) / (used @ mass))
    lifted = uneven & (levels > _HIGHER_LEVEL)
    if lifted.any() and regression.derived(_skewness) < _SKEWED:
        lifted[:] = False
    calm = uneven & estimator.trusts_each_arm
    if not (lifted | calm).any():
        return reasons

    errors = np.sqrt(pooled_variances(regression, rows))
    pooled = errors * critical_value(LEVEL, pooled_df(regression.anova))
    for k in np.flatnonzero(lifted & (levels * pooled > _RESCALED * half_lengths)):
        reasons[k] = _LIFTED
    calm &= pooled > _CALM * half_lengths
    if calm.any():  # An interval that is short only because its bound is sharp is not doubted.
        calm &= errors**2 > _CALM_ADDED**2 * _added_variances(regression, rows)
    for k in np.flatnonzero(calm):
        reasons[k] = _TOO_CALM
    return reasons


def _cell_means(regression: Regression) -> Array:
    return regression.solution.cell_means.ravel()


def _skewness(regression: Regression) -> float:
    """The skewness of a smallest arm's mean, as the units of the largest cell show it."""
    found = [0.0]
    for sums, other in (regression.sides, regression.sides[::-1]):
        scheme, largest = sums.side.scheme, other.side.sizes.argmax()
        totals = sums.within_groups(sums.residuals)[largest, scheme.arms[scheme.sizes.argmax()]]
        if spread := totals.std():
            found.append(abs(np.mean((totals / spread) ** 3)) / np.sqrt(scheme.sizes.min()))
    return float(max(found))


def _added_variances(regression: Regression, rows: Array) -> Array:
    """The arms' Q added up, with the pair noise counted once."""
    weights = regression.solution.cell_weights(rows)
    buyers, sellers = (q.sum(axis=(1, 2)) for q in group_variances(regression, weights))
    return buyers + sellers - (weights**2 * pair_noise(regression)).sum(axis=(1, 2))


def _small_arm(regression: Regression, name: str) -> list[str]:
    """Warn of the arm with the fewest units per fitted parameter, if it has too few."""
    candidates = [
        (per_parameter, sums.side, arm)
        for sums in regression.sides
        for arm, per_parameter in enumerate(_units_per_parameter(sums).tolist())
    ]
    per_parameter, side, arm = min(candidates, key=lambda candidate: candidate[0])
    if per_parameter > _UNITS_PER_PARAMETER - 1e-6:
        return _small_minority(regression, name)
    allowance = ", allowing for their uneven sizes" if side.clustered else ""
    return [
        f"The arm {side.arm_name(arm)} has {side.scheme.sizes[arm]:,} {side.assigned}s, only "
        f"{np.floor(10 * per_parameter + 1e-6) / 10:g} per fitted parameter{allowance}. Below "
        f"{_UNITS_PER_PARAMETER}, {name!r} intervals tend to be too short. cov_type='guarded' "
        "allows for this."
    ]


def _small_minority(regression: Regression, name: str) -> list[str]:
    """A small share of the units gives nearly all of the variance, so its own df is what counts."""
    for sums in regression.sides:
        side, sizes = sums.side, sums.side.scheme.sizes
        few = (sizes < _MINORITY * sizes.max()) & (sizes - sums.fitted_parameters < _MINORITY_DF)
        if few.any():
            arm = int(few.argmax())
            return [
                f"The arm {side.arm_name(arm)} has only {sizes[arm]:,} of {sizes.sum():,} "
                f"{side.assigned}s, so its variance is uncertain and {name!r} intervals tend to be "
                "too short. cov_type='guarded' allows for this."
            ]
    return []


def _units_per_parameter(sums: SideSums) -> Array:
    """Uneven clusters count by Kish's effective number, and each stratum's mean as a parameter."""
    side, scheme = sums.side, sums.side.scheme
    units = scheme.sizes
    if side.clustered:
        sizes = side.by_cluster(np.ones(len(side)))
        units = side.sizes**2 / scheme.totals(sizes**2).sum(axis=0)
    return units / (sums.fitted_parameters + len(scheme.counts) - 1)


def _dominant_units(regression: Regression) -> list[str]:
    fit = regression.solution
    doubts = [doubt for sums in regression.sides for doubt in _dominant_covariate(sums)]
    if isinstance(fit, RatioOfMeans):
        doubts += _dominant_denominator(fit) + _cancelling_denominator(fit)
    return doubts


def _dominant_covariate(sums: SideSums) -> list[str]:
    """Arms without the unit that dominates a covariate extrapolate their own slopes to it."""
    fit, side = sums.solution, sums.side
    varying = np.flatnonzero(fit.layout.widths[1:] > 1) + 1
    if not len(varying):
        return []
    mass = sums.mass.sum(axis=0)
    squares = sums.covariates[varying].sum(axis=1) ** 2 / np.where(mass > 0, mass, np.inf)
    between = squares.sum(axis=1)
    real = between > 1e-6 * fit.moments.pooled.diagonal()[varying]
    shares = squares.max(axis=1) / np.where(real, between, np.inf)
    k = int(shares.argmax())
    if shares[k] <= max(_COVARIATE_SHARE, _AVERAGE_SHARES / len(mass)):
        return []
    return [
        f"The covariate {fit.columns[varying[k]].name} has a slope for each cell, and "
        f"{side.cluster_name(int(squares[k].argmax()))} has {shares[k]:.0%} of its variation "
        f"between {side.name}s. The other cells extrapolate to it, so intervals are too short "
        "under every cov_type. Give the covariate one slope, as in 'y ~ C(wb)*C(ws) + x', or pass "
        "last period's outcome as history=."
    ]


def _dominant_denominator(fit: RatioOfMeans) -> list[str]:
    doubts = []
    for side, shares in zip(fit.design.sides, fit.shares, strict=True):
        average = 1 / np.repeat(side.scheme.sizes, side.scheme.sizes)
        largest = (shares * (shares > _DENOMINATOR_AVERAGES * average)).max(axis=0)
        if largest.max() > _DENOMINATOR_SHARE:
            doubts.append(
                f"In one cell, {side.cluster_name(int(largest.argmax()))} has {largest.max():.0%} "
                f"of the denominator {fit.denominator.name}, so the ratio's intervals may be too "
                f"short. Read the two metrics apart, or leave the largest {side.name}s out of the "
                "analysis by their size before the experiment."
            )
    return doubts


def _cancelling_denominator(fit: RatioOfMeans) -> list[str]:
    """A denominator of both signs, such as a margin, can add up to nearly nothing."""
    below = fit.denominator
    for side, sums in zip(fit.design.sides, fit.moments.by_unit, strict=True):
        totals = side.by_cluster(sums[below.outcome] + below.mean * sums[0])
        tiny = ROUND_OFF * np.abs(totals).max()
        for cell in (row[arm] for row in totals for arm in side.scheme.arms):
            both_signs = cell.min() < -tiny and cell.max() > tiny
            if both_signs and abs(cell.sum()) < CLEAR_OF_ZERO * cell.std() * np.sqrt(len(cell)):
                return [
                    f"The denominator {below.name} has both signs, and in one cell its total is "
                    "too near zero for the delta method. Read the two metrics apart."
                ]
    return []
