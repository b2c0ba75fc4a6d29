"""Compare the arms' sizes with those intended. This package's extension.

A side's *fraction* is what the user says was intended: the treated share, a mapping from each arm
to its share, or a mapping from each stratum to either. Arms are in the side's order, control last.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import stats

from ..design.cells import Design
from ..design.sides import SIDES, Side
from ..errors import DesignError, check_fraction, examples, unknown
from ..linalg import Array
from .doubts import WarnedTable

#: The p-value below which platforms usually call a mismatch.
_MISMATCH = 0.001
#: The control's share may be this far from what the others leave, as when thirds are rounded.
_ROUNDING = 0.005


class _SideRatio(NamedTuple):
    """One side's row of the table. It counts what was assigned: units, or clusters of them."""

    units: int
    treated: int
    control: int
    treated_share: float
    intended_share: float
    p_value: float


def sample_ratio(design: Design, fractions: Sequence[Any]) -> WarnedTable:
    """Return a row for each side, and a warning for each side that does not match its fraction."""
    rows = []
    warnings = []
    for side, fraction in zip(design.sides, fractions, strict=True):
        row = _compare(side, fraction)
        rows.append(row)
        if row.p_value < _MISMATCH:
            warnings.append(
                f"{row.treated_share:.2%} of the {side.assigned}s are treated, against the "
                f"intended {row.intended_share:.2%} (p = {row.p_value:.2g} for the arms' sizes). "
                "Units may have been lost or misassigned, which can bias every effect. Check that "
                f"the roster lists every randomized unit, and that {side.name}_fraction= is the "
                "one used."
            )
    return WarnedTable(pd.DataFrame(rows, pd.Index(SIDES, name="side")), warnings)


def _compare(side: Side, fraction: Any) -> _SideRatio:
    """Test one side's counts: exactly if there are only two, and otherwise by chi-squared."""
    keyword = f"{side.name}_fraction"
    if isinstance(fraction, pd.Series):
        fraction = fraction.to_dict()

    # Both are indexed (stratum, arm). With one fraction for all strata, the strata are merged.
    if _is_by_stratum(side, fraction):
        counts = side.scheme.counts
        by_stratum = side.per_stratum(keyword, fraction)
        shares = np.array([_arm_shares(side, keyword, given) for given in by_stratum])
    else:
        counts = side.scheme.counts.sum(axis=0, keepdims=True)
        shares = _arm_shares(side, keyword, fraction)[None]

    units = int(counts.sum())
    treated = int(counts[:, :-1].sum())
    expected = counts.sum(axis=1, keepdims=True) * shares
    if counts.size == 2:
        p_value = stats.binomtest(treated, units, shares[0, 0]).pvalue
    else:
        statistic = ((counts - expected) ** 2 / expected).sum()
        p_value = stats.chi2.sf(statistic, counts.size - len(counts))
    return _SideRatio(
        units=units,
        treated=treated,
        control=units - treated,
        treated_share=treated / units,
        intended_share=expected[:, :-1].sum() / units,
        p_value=float(p_value),
    )


def _is_by_stratum(side: Side, fraction: Any) -> bool:
    """Return whether the fraction's keys are strata or blocks, and not arms."""
    if not isinstance(fraction, Mapping):
        return False
    if side.strata is None and side.blocks is None:
        return False
    if len(side.levels) <= 2:
        return True
    # With more arms, one fraction for the whole side is a mapping too, from arms to numbers.
    keys_are_arms = set(fraction) <= set(side.levels)
    is_nested = any(isinstance(value, Mapping) for value in fraction.values())
    return is_nested or not keys_are_arms


def _arm_shares(side: Side, keyword: str, given: Any) -> Array:
    """Check one fraction, and return each arm's share. The control's may be left out."""
    treated_arms = side.levels[:-1]
    control_arm = side.levels[-1]
    if not isinstance(given, Mapping):
        if len(treated_arms) > 1:
            example = dict.fromkeys(treated_arms, round(1 / len(side.levels), 3))
            raise DesignError(
                f"The {side.name}s have {len(side.levels)} arms, so {keyword} must map each to its "
                f"share, as in {example}."
            )
        given = {treated_arms[0]: given}

    for arm, share in given.items():
        if arm not in side.levels:
            raise DesignError(unknown(f"arm in {keyword}:", arm, side.levels))
        check_fraction(keyword, share)
    lacking = [arm for arm in treated_arms if arm not in given]
    if lacking:
        raise DesignError(f"{keyword} has no share for the arms {examples(lacking, 10)}. Add them.")

    treated_shares = [float(given[arm]) for arm in treated_arms]
    remainder = 1 - sum(treated_shares)
    control_share = given.get(control_arm, remainder)
    if remainder <= 0 or abs(control_share - remainder) > _ROUNDING:
        raise DesignError(f"The shares in {keyword}, with the control's, must add up to 1.")
    return np.array([*treated_shares, remainder])
