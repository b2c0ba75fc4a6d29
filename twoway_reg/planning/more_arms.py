"""Recognize fractions meant as the shares of several arms, which planning does not take."""

from __future__ import annotations

import numbers
from collections.abc import Mapping
from typing import Any

import pandas as pd

#: Shares such as 0.33, 0.33 and 0.33 add up to 1 within this much.
_ROUNDING = 0.021


def are_shares_of_arms(given: Any) -> bool:
    """Whether a fraction's argument has several numbers, which add up to 1."""
    if not pd.api.types.is_list_like(given):
        return False
    shares = list(given.values() if isinstance(given, Mapping) else given)
    if len(shares) < 2 or not all(isinstance(share, numbers.Real) for share in shares):
        return False
    return bool(abs(sum(shares) - 1) < _ROUNDING)


def only_two_arms(side: str) -> str:
    """Write the advice for such an argument. `side` is "buyer" or "seller"."""
    return (
        f"{side}_fraction seems to give each arm's share, but it is the share to treat: assign and "
        "power know only a treated and a control arm, though a fit takes more. To assign a third "
        f"arm, call assign again on the control {side}s, with another seed and that arm's share of "
        f"them. To plan one arm against the control, give power a random part of the {side}s, as "
        "many as those two arms will have."
    )
