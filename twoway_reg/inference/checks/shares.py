"""Equal shares: within the declared strata, every level of a category has its share of each arm.

A *category* is a categorical or two-valued covariate, or a subgroup column, that describes one
side's units. Strata that were not declared give its levels unequal shares, and so do clusters that
were not. The test is that of Cochran, Mantel and Haenszel, on the counts of clusters.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial

import numpy as np
from scipy import special

from ...design.cells import Design, UnitCategory
from ...design.sides import Side
from ...errors import plain
from ...linalg import Array, square_roots
from .chance import NEAR_THE_MEAN, compared_arms, normal_score
from .covariates import SAME_VALUE, WholeCovariates
from .verdict import ALARM, Check, Finding, verdict

_NAME = "equal shares"
#: So many units are looked at first, which rules out most covariates that have many values.
_GLANCE = 32


def equal_shares(design: Design, categories: Sequence[UnitCategory]) -> Check:
    """Test each category. One whose levels are whole strata has nothing to test."""
    findings = []
    for category in categories:
        side = design.sides[category.axis]
        for arm in compared_arms(side.scheme):
            finding = _test(side, category, arm)
            if finding is not None:
                findings.append(finding)
    return verdict(_NAME, findings)


def two_valued_covariates(
    covariates: WholeCovariates, known: Sequence[UnitCategory]
) -> list[UnitCategory]:
    """Find the dummies that describe a side's units, apart from those of the `known` categories.

    A table of pairs does not say which columns describe a unit. Such a column's squares are all
    between units.
    """
    of_known = {variable for category in known for variable in category.variables}
    unknown = [k for k, variable in enumerate(covariates.variables) if variable not in of_known]
    if not unknown:
        return []
    moments = covariates.solution.moments
    categories = []
    for axis, sums in enumerate(moments.by_unit):
        candidates = [k for k in unknown if covariates.may_describe(axis, k)]
        first_sums = sums[:, :, :_GLANCE].sum(axis=1)
        first_means = covariates.parts[candidates] @ first_sums / first_sums[0]
        for k in np.compress(_has_two_values(first_means), candidates):
            parts = covariates.parts[k]
            [by_arm], mass_by_arm = covariates.unit_sums(axis, np.array([k]))
            mass = mass_by_arm.sum(axis=0)
            means = by_arm.sum(axis=0) / mass
            describes_units = mass @ means**2 > (1 - SAME_VALUE) * (parts @ moments.pooled @ parts)
            if describes_units and _has_two_values(means):
                categories.append(_two_levels(covariates, k, axis, means))
    return categories


def _has_two_values(values: Array) -> Array:
    """Flag the rows that have at most two values, but for round-off."""
    lowest = values.min(axis=-1, keepdims=True)
    highest = values.max(axis=-1, keepdims=True)
    from_nearer = np.minimum(values - lowest, highest - values)
    return (from_nearer <= SAME_VALUE * np.maximum(highest, -lowest)).all(axis=-1)


def _two_levels(covariates: WholeCovariates, k: int, axis: int, means: Array) -> UnitCategory:
    """Make a category of covariate `k`, given its centred value on each unit."""
    centre = covariates.parts[k] @ [column.centre for column in covariates.solution.columns]
    ends = np.array([means.min(), means.max()])
    levels = [float(f"{value:g}") for value in (ends + centre).round(9) + 0.0]
    codes = (means > ends.mean()).astype(np.intp)
    return UnitCategory(covariates.names[k], axis, codes, levels, [covariates.variables[k]])


def _test(side: Side, category: UnitCategory, arm: int) -> Finding | None:
    """Compare each level's clusters in one arm with its share of them.

    With N_gl the clusters of level l in stratum g, n_g their sum, and f_g `Scheme.arm_variance`,
    the arm's counts have the covariance matrix V = sum_g f_g (diag(N_g) - N_g N_g' / n_g).
    """
    scheme = side.scheme
    level_of_cluster = _level_of_cluster(side, category.codes)
    level_count = len(category.levels)
    keys = scheme.by_stratum(np.arange(len(scheme.counts)) * level_count) + level_of_cluster
    counts = np.bincount(keys, minlength=len(scheme.counts) * level_count).reshape(-1, level_count)

    expected = scheme.shares[:, arm] @ counts
    observed = np.bincount(level_of_cluster[scheme.arms[arm]], minlength=level_count)
    level_shares = counts / counts.sum(axis=1, keepdims=True)
    scaled_counts = scheme.arm_variance(arm)[:, None] * counts
    variances = (scaled_counts * (1 - level_shares)).sum(axis=0)
    varying = np.flatnonzero(variances)
    if len(varying) == 0:
        return None

    covariance = -scaled_counts[:, varying].T @ level_shares[:, varying]
    np.fill_diagonal(covariance, variances[varying])
    gaps = (observed - expected)[varying]
    _, whitener = square_roots(covariance)
    df = whitener.shape[1]
    statistic = ((gaps @ whitener) ** 2).sum()

    if special.chdtrc(df, statistic) < ALARM:
        # A rare level's score is far from normal. Shrink the statistic as the true ones shrink.
        scores = gaps / np.sqrt(variances[varying])
        squares = scores @ scores
        for k in np.flatnonzero(np.abs(scores) >= NEAR_THE_MEAN):
            in_level = (level_of_cluster == varying[k]).astype(float)
            scores[k] = normal_score(scheme, in_level, arm)
        statistic *= min(scores @ scores / squares, 1.0)

    level_sizes = counts.sum(axis=0)
    level = varying[(gaps**2 / level_sizes[varying]).argmax()]
    shares = np.array([observed[level], expected[level]]) / level_sizes[level]
    describe = partial(_describe, side, category, arm, level, shares)
    return Finding(special.chdtrc(df, statistic), describe)


def _level_of_cluster(side: Side, codes: Array) -> Array:
    """Give each cluster its units' level or, if they have several, the first of those."""
    if not side.clustered:
        return codes
    return np.minimum.reduceat(codes, side.cluster_starts)


def _describe(
    side: Side, category: UnitCategory, arm: int, level: int, shares: Array, p_value: str
) -> str:
    observed, expected = shares
    return (
        f"The {side.name}s' arms depend on {category.name} ({p_value}): where it is "
        f"{plain(category.levels[level])!r}, {observed:.0%} of the {side.assigned}s have "
        f"{side.arm_name(arm)}, against {expected:.0%} by the declared design. If its levels were "
        "randomized at different shares, the effects can be biased even with it as a covariate: "
        f"name its column in {side.name}_strata=. If whole groups of {side.name}s were "
        f"assigned together, the intervals are too short: name them in {side.name}_clusters=. If "
        "treatment could change it, remove it."
    )
