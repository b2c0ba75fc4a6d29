"""Independent sides: an id that is on both sides is in the same arm no more often than by chance.

Buyers and sellers who merely share numbers, as 0, 1, 2 and so on, pass. The same people with one
assignment each do not, and nor do two sides whose ids were hashed with one salt. Ids that were
plainly given out after the assignment say nothing, and are not tested.
"""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
from scipy import special

from ...design.cells import Design
from ...design.randomizer import id_order
from ...design.sides import Side
from ...linalg import Array
from .chance import normal_score
from .verdict import Check, Finding, verdict

_NAME = "independent sides"
_IF_POSITIONS = "If the ids are mere positions in data that were sorted by arm, all is well."
#: Whole numbers serve as their own codes if their range is under this many times their count.
_DENSE = 10
_WHOLE_NUMBER = "0|[1-9][0-9]{0,17}"


def independent_sides(design: Design) -> Check:
    """Test that the controls of the smaller side are not too often controls on the other, too."""
    side, other = sorted(design.sides, key=len)
    units, other_units = _same_ids(side, other)
    if len(units) == 0 or _ids_name_arms(side):
        return Check(_NAME)

    # Whether each is a control on the other side, less its chance of being one.
    other_control = len(other.sizes) - 1
    is_other_control = other.arm_of[other_units] == other_control
    surprises = np.zeros(len(side))
    surprises[units] = is_other_control - other.scheme.shares[other.stratum_of[other_units], -1]

    control = len(side.sizes) - 1
    score = normal_score(side.scheme, side.by_cluster(surprises), control)
    agree = (side.arm_of[units] == control) == is_other_control
    check = verdict(_NAME, [Finding(special.ndtr(-score), partial(_describe, agree))])
    if not (check.failed and all(map(_is_numbered_by_arm, design.sides))):
        return check
    if agree.all() and len(side) == len(other):
        return replace(check, warning=f"{check.warning} {_IF_POSITIONS}")
    return Check(_NAME)


def _same_ids(side: Side, other: Side) -> tuple[Array, Array]:
    """Return the units of `side` and of `other`, pair by pair, that have one id and one block."""
    codes, other_codes = _shared_codes(side.ids, other.ids)
    if side.blocks is not None:
        blocks = len(side.block_sizes)
        keys = pd.Index(codes * blocks + side.block_of)
        codes, other_codes = _shared_codes(keys, pd.Index(other_codes * blocks + other.block_of))
    unit_of_code = np.full(max(codes.max(), other_codes.max()) + 1, -1)
    unit_of_code[codes] = np.arange(len(side))
    units = unit_of_code[other_codes]
    other_units = np.flatnonzero(units >= 0)
    return units[other_units], other_units


def _shared_codes(ids: pd.Index, other_ids: pd.Index) -> tuple[Array, Array]:
    """Give the ids of both sides small whole numbers, which are equal where the ids are.

    One side's numbers may have been read as text. `ids` are the fewer, so they are converted.
    """
    kinds = (ids.dtype.kind + other_ids.dtype.kind).replace("U", "O")  # "U" is Arrow's text.
    if kinds in ("iO", "uO") and other_ids.inferred_type == "string":
        ids = ids.astype(str)
    elif kinds in ("Oi", "Ou") and ids.inferred_type == "string":
        if not ids.str.fullmatch(_WHOLE_NUMBER).all():
            return np.zeros(len(ids), dtype=np.intp), np.ones(len(other_ids), dtype=np.intp)
        ids = ids.astype(np.int64)

    if ids.dtype.kind == other_ids.dtype.kind == "i":  # Hashing takes several times as long.
        numbers = np.concatenate([ids.to_numpy(np.int64), other_ids.to_numpy(np.int64)])
        lowest = int(numbers.min())
        if int(numbers.max()) - lowest < _DENSE * len(numbers):
            numbers -= lowest
            return numbers[: len(ids)], numbers[len(ids) :]
    if ids.dtype.kind != other_ids.dtype.kind:  # As floats, long whole numbers would merge.
        ids = ids.astype(object)
    codes, _ = ids.append(other_ids).factorize()
    return codes[: len(ids)], codes[len(ids) :]


def _ids_name_arms(side: Side) -> bool:
    """Whether each arm has one id in all blocks, as a strip-plot trial's rows often do."""
    return side.blocks is not None and all(side.ids[arm].nunique() == 1 for arm in side.arms)


def _is_numbered_by_arm(side: Side) -> bool:
    """Whether the ids run arm by arm, as in a matrix that was sorted after the assignment."""
    arms = side.arm_of[id_order(side)]
    return bool(np.count_nonzero(np.diff(arms)) < len(side.sizes))


def _describe(agree: Array, p_value: str) -> str:
    return (
        f"The two sides were not randomized independently: {len(agree):,} ids are on both, and "
        f"{agree.mean():.0%} of them are treated on both or on neither ({p_value}). If they are "
        "the same people, intervals are too short and randomization tests are not exact. Split "
        "them at random into two halves, as the paper does, and keep the pairs from one half as "
        "buyers to the other as sellers. If ids were hashed, give each side a salt of its own."
    )
