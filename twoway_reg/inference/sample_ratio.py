"""Compare the arms' sizes with those intended. This package's extension."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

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


def sample_ratio(design: Design, fractions: Sequence[Any]) -> WarnedTable:
    """A row for each side, and a warning for each that does not match."""
    rows = [_row(side, fraction) for side, fraction in zip(design.sides, fractions, strict=True)]
    warnings = [
        f"{row['treated_share']:.2%} of the {side.assigned}s are treated, against the intended "
        f"{row['intended_share']:.2%} (p = {row['p_value']:.2g} for the arms' sizes). Units may "
        "have been lost or misassigned, which can bias every effect. Check that the roster lists "
        f"every randomized unit, and that {side.name}_fraction= is the one used."
        for side, row in zip(design.sides, rows, strict=True)
        if row["p_value"] < _MISMATCH
    ]
    return WarnedTable(pd.DataFrame(rows, pd.Index(SIDES, name="side")), warnings)


def _row(side: Side, fraction: Any) -> dict[str, Any]:
    name, counts = f"{side.name}_fraction", side.scheme.counts
    if isinstance(fraction, pd.Series):
        fraction = fraction.to_dict()
    by_stratum = isinstance(fraction, Mapping) and (side.strata or side.blocks) is not None
    if by_stratum and len(side.levels) > 2:  # The keys could be arms or strata.
        by_stratum = not set(fraction) <= set(side.levels) or any(
            isinstance(value, Mapping) for value in fraction.values()
        )
    if by_stratum:
        shares = np.array([_shares(side, name, own) for own in side.per_stratum(name, fraction)])
    else:
        shares, counts = _shares(side, name, fraction)[None], counts.sum(axis=0, keepdims=True)
    expected, units = counts.sum(axis=1, keepdims=True) * shares, int(counts.sum())
    if counts.size == 2:
        p_value = stats.binomtest(int(counts[0, 0]), units, shares[0, 0]).pvalue
    else:
        statistic = ((counts - expected) ** 2 / expected).sum()
        p_value = stats.chi2.sf(statistic, counts.size - len(counts))
    treated = int(counts[:, :-1].sum())
    return {
        "units": units,
        "treated": treated,
        "control": units - treated,
        "treated_share": treated / units,
        "intended_share": expected[:, :-1].sum() / units,
        "p_value": float(p_value),
    }


def _shares(side: Side, name: str, given: Any) -> Array:
    """Each arm's intended share. The control's may be left out, as the remainder."""
    treated = side.levels[:-1]
    if not isinstance(given, Mapping):
        if len(treated) > 1:
            raise DesignError(
                f"The {side.name}s have {len(side.levels)} arms, so {name} must map each to its "
                f"share, as in {dict.fromkeys(treated, round(1 / len(side.levels), 3))}."
            )
        given = {treated[0]: given}
    for level, share in given.items():
        if level not in side.levels:
            raise DesignError(unknown(f"arm in {name}:", level, side.levels))
        check_fraction(name, share)
    if lacking := [level for level in treated if level not in given]:
        raise DesignError(f"{name} has no share for the arms {examples(lacking, 10)}. Add them.")
    shares = [float(given[level]) for level in treated]
    rest = 1 - sum(shares)
    if rest <= 0 or abs(given.get(side.levels[-1], rest) - rest) > 0.005:
        raise DesignError(f"The shares in {name}, with the control's, must add up to 1.")
    return np.array([*shares, rest])
