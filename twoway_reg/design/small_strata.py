"""The advice for strata and blocks that have too few units in an arm.

`counts` holds a side's numbers of clusters, indexed (stratum, arm). They are those of its scheme
in a fit, and those that the fractions would give in a plan.
"""

from __future__ import annotations

import numpy as np

from ..linalg import Array
from .sides import Side

#: A message names at most this many strata or blocks.
_MOST_NAMES = 30


def small_strata(side: Side, counts: Array, least: int) -> list[str]:
    """Name each stratum or block in which some arm has fewer than `least` clusters."""
    if not side.stratified:
        return []
    groupings = [grouping for grouping in (side.blocks, side.strata) if grouping is not None]
    names = []
    for unit in side.stratum_starts[counts.min(axis=1) < least]:
        names.append(" with ".join(grouping.label_of(unit) for grouping in groupings))
    return names


def all_that_are_small(names: list[str]) -> str:
    """Write the sentence that lists the `small_strata`, or nothing if there is only one."""
    distinct = list(dict.fromkeys(names))
    if len(distinct) < 2:
        return ""
    listing = "; ".join(distinct[:_MOST_NAMES])
    if len(distinct) > _MOST_NAMES:
        listing += "; ..."
    return f" In all, {len(distinct):,} are too small: {listing}."


def leaving_strata_out(side: Side, counts: Array) -> str:
    """Write the advice to do without the strata, or nothing if that would bias the effects.

    It does not if all the strata of a block have exactly the same share in each arm.
    """
    if side.strata is None or not counts.all():
        return ""
    block = side.block_of[side.stratum_starts]
    block_counts = np.zeros((block.max() + 1, counts.shape[1]), dtype=counts.dtype)
    np.add.at(block_counts, block, counts)
    pooled = block_counts[block]
    in_stratum = counts.sum(axis=1, keepdims=True)
    in_block = pooled.sum(axis=1, keepdims=True)
    if (counts * in_block != pooled * in_stratum).any():
        return ""
    of_a_block = "" if side.blocks is None else " of a block"
    return (
        f" Every stratum{of_a_block} has the same treated share, so a fit or a plan may leave out "
        f"{side.name}_strata=. That is valid and conservative, as for matched pairs, unless a "
        f"stratum's {side.name}s were chosen to be unlike each other."
    )
