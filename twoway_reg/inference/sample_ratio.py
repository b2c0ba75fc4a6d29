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
from .checks.verdict import ALARM, Check
from .doubts import WarnedTable

#: A p-value above this suggests no mismatch, and stands even if rounding explains the counts.
_UNREMARKABLE = 0.1
#: Rounding is allowed for only if it explains this share of the strata. Lost units leave strata
#: of odd sizes that look rounded too, and must not be excused.
_NEARLY_ALL = 0.97
#: A warning names at most this many strata.
_MOST_STRATA = 5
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
    by_side = zip(design.sides, fractions, strict=True)
    return compare_shares(design, [intended_shares(side, given) for side, given in by_side])


def compare_shares(design: Design, shares_by_side: Sequence[Array]) -> WarnedTable:
    """Do as `sample_ratio` does, given each side's `intended_shares`."""
    rows = []
    warnings = []
    for side, shares in zip(design.sides, shares_by_side, strict=True):
        row = _compare(side, shares)
        rows.append(row)
        warnings += _mismatch(side, shares, row)
    return WarnedTable(pd.DataFrame(rows, pd.Index(SIDES, name="side")), warnings)


def sample_ratio_checks(design: Design, shares_by_side: Sequence[Array | None]) -> list[Check]:
    """Return a check of each side whose `intended_shares` are known."""
    checks = []
    for side, shares in zip(design.sides, shares_by_side, strict=True):
        if shares is not None:
            row = _compare(side, shares)
            checks.append(Check(check_name(side.name), row.p_value, *_mismatch(side, shares, row)))
    return checks


def check_name(side: str) -> str:
    """Name the check of one side's sample ratio."""
    return f"{side}s' sample ratio"


def _mismatch(side: Side, shares: Array, row: _SideRatio) -> list[str]:
    """Return at most one warning, that a side's arms do not have their intended sizes."""
    if row.p_value >= ALARM:
        return _mismatched_strata(side, shares)
    return [
        f"{row.treated_share:.2%} of the {side.assigned}s are treated, against the intended "
        f"{row.intended_share:.2%} (p = {row.p_value:.2g} for the arms' sizes). Units may have "
        "been lost or misassigned, which can bias every effect. Check that the roster lists every "
        f"randomized unit, and that {side.name}_fraction= is the one used."
    ]


def intended_shares(side: Side, fraction: Any) -> Array:
    """Return the arms' shares: (stratum, arm), or (1, arm) if one fraction is for all strata."""
    keyword = f"{side.name}_fraction"
    if isinstance(fraction, pd.Series):
        fraction = fraction.to_dict()
    if not _is_by_stratum(side, fraction):
        return _arm_shares(side, keyword, fraction)[None]
    by_stratum = side.per_stratum(keyword, fraction)
    return np.array([_arm_shares(side, keyword, given) for given in by_stratum])


def _compare(side: Side, shares: Array) -> _SideRatio:
    """Compare one side's counts with its `intended_shares`."""
    counts = side.scheme.counts
    if len(shares) == 1:  # With one fraction for all strata, the strata are merged.
        counts = counts.sum(axis=0, keepdims=True)

    units = int(counts.sum())
    treated = int(counts[:, :-1].sum())
    expected = counts.sum(axis=1, keepdims=True) * shares
    p_value = _p_value(counts, shares)

    # Half of five is three in every stratum, and such roundings add up to a large gap.
    is_rounded = _is_rounded(side, shares)
    if p_value < _UNREMARKABLE and len(shares) == 1 and is_rounded.mean() >= _NEARLY_ALL:
        by_stratum = _expected_by_stratum(side, shares)
        by_stratum[is_rounded] = side.scheme.counts[is_rounded]
        p_value = max(p_value, _p_value(counts, by_stratum.sum(axis=0, keepdims=True) / units))
    return _SideRatio(
        units=units,
        treated=treated,
        control=units - treated,
        treated_share=treated / units,
        intended_share=expected[:, :-1].sum() / units,
        p_value=p_value,
    )


def _p_value(counts: Array, shares: Array) -> float:
    """Test counts by (stratum, arm): exactly if there are only two, and otherwise by Pearson."""
    if counts.size == 2:
        return float(stats.binomtest(int(counts[0, 0]), int(counts.sum()), shares[0, 0]).pvalue)
    expected = counts.sum(axis=1, keepdims=True) * shares
    return _pearson(counts - expected, expected)


def _pearson(gaps: Array, expected: Array) -> float:
    """Return the chi-squared p-value of counts' gaps from those expected, by (stratum, arm)."""
    statistic = (gaps**2 / expected).sum()
    return float(stats.chi2.sf(statistic, gaps.size - len(gaps)))


def _expected_by_stratum(side: Side, shares: Array) -> Array:
    return side.scheme.counts.sum(axis=1, keepdims=True) * shares


def _is_rounded(side: Side, shares: Array) -> Array:
    """Flag the strata whose arms are as near their intended sizes as whole numbers can be."""
    gaps = side.scheme.counts - _expected_by_stratum(side, shares)
    arms = len(side.sizes)
    greatest_rounding = (arms - 1) / arms + 1e-9
    return (np.abs(gaps) <= greatest_rounding).all(axis=1)


def _mismatched_strata(side: Side, shares: Array) -> list[str]:
    """Warn of strata whose gaps cancel in the total: many of them together, or any one alone."""
    if not side.stratified:
        return []
    counts = side.scheme.counts
    expected = _expected_by_stratum(side, shares)
    gaps = (counts - expected) * ~_is_rounded(side, shares)[:, None]
    sizes = counts.sum(axis=1, keepdims=True)
    tails = np.minimum(
        stats.binom.cdf(counts, sizes, shares), stats.binom.sf(counts - 1, sizes, shares)
    )
    alone = tails.min(axis=1)
    p_value = 2 * min(_pearson(gaps, expected), alone.min() * counts.size)
    if p_value >= ALARM:
        return []

    worst = [stratum for stratum in np.argsort(alone, kind="stable") if gaps[stratum].any()]
    descriptions = []
    for stratum in worst[:_MOST_STRATA]:
        treated = 1 - side.scheme.shares[stratum, -1]
        intended = 1 - expected[stratum, -1] / sizes[stratum, 0]
        descriptions.append(f"{treated:.0%} against {intended:.0%} in {side.stratum_name(stratum)}")
    return [
        f"The {side.assigned}s' arms have the intended sizes in all, but not within strata "
        f"(p = {p_value:.2g}). The treated share is {', and '.join(descriptions)}. If those shares "
        f"were intended, give {side.name}_fraction= as a mapping from each stratum to its share. "
        "Otherwise units may have been lost or misassigned, which can bias every effect."
    ]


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
