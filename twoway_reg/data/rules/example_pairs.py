"""Pick the pair that an error shows as its example.

It is always the pair with the least ids, so that a message does not depend on the order of the
rows. Most functions return a clause such as ", such as buyer 1 and seller 'a'", or nothing if the
reader cannot list the pairs.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...design.cells import Design
from ...design.randomizer import id_order
from ...design.sides import Side
from ...errors import plain
from ...linalg import Array
from ..counts import ListedPairs, PeriodCounts


class SplitUnit(NamedTuple):
    """Two units that have one unit's pairs between them, of which `rare` has fewer."""

    rare: int
    usual: int
    rare_pairs: int


def repeated(counts: PeriodCounts) -> str:
    """Name a pair with several events."""
    pairs = counts.list_pairs()
    if pairs is None:
        return ""
    return _such_as(counts.design, *_least_pair(counts.design, pairs.repeated))


def with_mixed_labels(counts: PeriodCounts, column: str) -> str:
    """Name a pair whose events have different labels in a column."""
    pairs = counts.list_pairs()
    if pairs is None:
        return ""
    return _such_as(counts.design, *_least_pair(counts.design, pairs.with_mixed_labels[column]))


def across_blocks(counts: PeriodCounts) -> str:
    """Name a pair whose buyer and seller are in different blocks, with those blocks."""
    pairs = counts.list_pairs()
    if pairs is None:
        return ""
    design = counts.design
    buyer, seller = _least_pair(design, pairs.listed[design.spans_blocks(pairs.listed)])
    assert design.buyers.blocks is not None
    assert design.sellers.blocks is not None
    return (
        f", such as buyer {plain(design.buyers.ids[buyer])!r} in "
        f"{design.buyers.blocks.label_of(buyer)} with seller "
        f"{plain(design.sellers.ids[seller])!r} in {design.sellers.blocks.label_of(seller)}"
    )


def absent(design: Design, pairs: ListedPairs) -> str:
    """Name a pair with no event."""
    buyers, sellers = design.locate(pairs.listed)
    pairs_of_buyer = np.bincount(buyers, minlength=len(design.buyers))
    buyer = _least_unit(design.buyers, pairs_of_buyer < design.partners(0))
    is_absent = design.sellers.block_of == design.buyers.block_of[buyer]
    is_absent[sellers[buyers == buyer]] = False
    return _such_as(design, buyer, _least_unit(design.sellers, is_absent))


def split_unit(design: Design, pairs: ListedPairs, axis: int) -> SplitUnit | None:
    """Find a side's only two units that lack pairs, if each has just what the other lacks."""
    side = design.sides[axis]
    located = design.locate(pairs.listed)
    pairs_of_unit = np.bincount(located[axis], minlength=len(side))
    possible = design.partners(axis)
    by_id = id_order(side)
    short = by_id[pairs_of_unit[by_id] < possible[by_id]]
    if len(short) != 2:
        return None
    partners = located[1 - axis][np.isin(located[axis], short)]
    has_each_once = len(partners) == len(np.unique(partners)) == possible[short[0]]
    if not has_each_once:
        return None
    rare, usual = short[np.argsort(pairs_of_unit[short], kind="stable")]
    return SplitUnit(int(rare), int(usual), int(pairs_of_unit[rare]))


def _least_pair(design: Design, positions: Array) -> tuple[int, int]:
    """The buyer with the least id among some pairs, and its seller there with the least id."""
    buyers, sellers = design.locate(positions)
    buyer = _least_unit(design.buyers, np.bincount(buyers, minlength=len(design.buyers)) > 0)
    is_partner = np.bincount(sellers[buyers == buyer], minlength=len(design.sellers)) > 0
    return buyer, _least_unit(design.sellers, is_partner)


def _least_unit(side: Side, flags: Array) -> int:
    """The flagged unit with the least id."""
    by_id = id_order(side)
    return int(by_id[flags[by_id].argmax()])


def _such_as(design: Design, buyer: int, seller: int) -> str:
    clause = (
        f", such as buyer {plain(design.buyers.ids[buyer])!r} and seller "
        f"{plain(design.sellers.ids[seller])!r}"
    )
    if design.buyers.blocks is None:
        return clause
    return f"{clause} in {design.buyers.blocks.label_of(buyer)}"
