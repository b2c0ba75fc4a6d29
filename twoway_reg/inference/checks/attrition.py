"""Equal attrition: whether a pair stays in the analysis does not depend on its cell.

A pair is lost if it is excluded, or has a missing value, or if one of its units was left out. Each
test takes one arm of the other side, and compares one side's arms by the pairs kept there.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial

import numpy as np

from ...design.cells import Design
from ...design.sides import Side
from ...errors import in_percent
from ...linalg import Array
from ...regression.solved import Regression
from .chance import compared_arms, two_tails
from .verdict import Check, Finding, verdict

_NAME = "equal attrition"
#: Less than this part of a pair is round-off.
_NO_PAIR = 1e-6


def equal_attrition(
    randomized: Design,
    remaining: Sequence[Array | None],
    regression: Regression,
    same_people: bool,
) -> Check:
    """Test each side's arms. `remaining` holds each side's units that the regression still has.

    If the sides are the `same_people`, each lacks a pair with itself. That is no attrition.
    """
    lost_with_themselves = min(map(len, randomized.sides)) if same_people else 0
    if randomized.pairs - regression.nobs <= lost_with_themselves:
        return Check(_NAME)

    describe = partial(_describe, randomized, regression.counts)
    findings = []
    for axis, side in enumerate(randomized.sides):
        # The constant's sum is each unit's weight times the total weight of its partners.
        of_constant = regression.solution.moments.by_unit[axis][0]
        kept = np.zeros((len(of_constant), len(side)))  # (other side's arm, unit)
        units = slice(None) if remaining[axis] is None else remaining[axis]
        kept[:, units] = of_constant / regression.design.sides[axis].weights
        for in_other_arm in kept:
            surplus = _beyond_stratum_mean(side, in_other_arm)
            for arm in compared_arms(side.scheme):
                findings.append(Finding(two_tails(side.scheme, surplus, arm), describe))
    return verdict(_NAME, findings)


def _beyond_stratum_mean(side: Side, kept: Array) -> Array:
    """Return each cluster's kept pairs, less those of as many average units of its stratum."""
    means = np.bincount(side.stratum_of, kept) / np.bincount(side.stratum_of)
    surplus = side.by_cluster(kept - means[side.stratum_of])
    return np.where(np.abs(surplus) > _NO_PAIR, surplus, 0.0)


def _describe(randomized: Design, counts: Array, p_value: str) -> str:
    shares = randomized.shares_lost(counts)
    most = int(shares.argmax())
    least = int(shares.argmin())
    return (
        f"Which pairs are missing or excluded depends on treatment ({p_value}): the cell "
        f"{randomized.cell_name(most)} lost {in_percent(shares[most])} of its pairs, and "
        f"{randomized.cell_name(least)} lost {in_percent(shares[least])}. That can make an effect "
        "from nothing. If nothing happened on those pairs, count them as zeros, with y.fillna(0) "
        "or absent='zero'. Otherwise bound each effect: fill them with a low value in one cell "
        "and a high value in the other, and then the reverse."
    )
