"""From units, their labels and the treated fractions to random assignments.

Everything in planning that draws an assignment takes the same three steps, which is why `assign`,
`Population.sample` and `simulate` agree for one seed:

1. `unassigned` sorts the units into their blocks, strata and clusters, all still in one arm.
2. `randomizers` fixes how many clusters of each stratum will be treated.
3. `assignments` draws which clusters those are.

A *grouping* is one of ``"blocks"``, ``"strata"`` and ``"clusters"``. A unit that is assigned alone
is a cluster of one.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ..data.groups import combined
from ..data.text import check_spellings
from ..data.values import encode, used_levels
from ..design.cells import Design
from ..design.randomizer import Randomizer
from ..design.scheme import Scheme
from ..design.sides import SIDES, Grouping, Side, keyword_of
from ..design.small_strata import all_that_are_small, leaving_strata_out, small_strata
from ..errors import DesignError, check_count, check_fraction, counted
from ..linalg import Array
from .more_arms import are_shares_of_arms, only_two_arms

#: Added before rounding down, so that a count that is a half but for round-off goes upwards.
_HALF = 0.5 + 1e-9

#: The labels that put units into groups: ``labels[axis][grouping][column name]`` has a label for
#: each unit of that side. Pickled populations hold these, so they are plain lists and dicts.
GroupLabels = Sequence[Mapping[str, Mapping[str, Any]]]


def unassigned(ids: Sequence[pd.Index], labels: GroupLabels) -> tuple[Design, list[Array]]:
    """Make a design in which each side has one arm, from each side's ids and labels.

    A design sorts its units by their groups. So this also returns each side's *places*: unit
    ``i`` of the design's side is ``ids[axis][places[axis][i]]``.
    """
    sides = []
    places = []
    for name, treatment, side_ids, groupings in zip(
        SIDES, ("wb", "ws"), ids, _groupings(labels), strict=True
    ):
        ungrouped = Side(
            name=name,
            id_column=name,
            treatment_column=treatment,
            ids=side_ids,
            levels=(0,),
            sizes=np.array([len(side_ids)]),
        )
        side, side_places = ungrouped.grouped(**groupings)
        sides.append(side)
        places.append(side_places)

    design = Design(*sides)
    # Refuse a block that lacks a side. Too few units are left to `randomizers`, whose message
    # speaks of fractions and not of arms.
    if design.buyers.blocks is not None and min(map(len, ids)) > 1:
        design.check()
    return design, places


def randomizers(design: Design, fractions: Sequence[Any]) -> list[Randomizer]:
    """Return a randomizer for each side of a design that has no arms yet.

    Each side's entry in `fractions` is the share to treat, or a mapping from stratum to share.
    """
    return [
        Randomizer(side, Scheme(_arm_counts(side, fraction)))
        for side, fraction in zip(design.sides, fractions, strict=True)
    ]


def assignments(sides: Sequence[Randomizer], seed: int | None) -> Iterator[list[Array]]:
    """Yield a buyers' and a sellers' assignment, again and again without end."""
    stream = np.random.PCG64(checked_seed(seed))
    while True:
        yield [randomizer.scheme.draw(stream, randomizer.strata) for randomizer in sides]


def arm_sizes(units: Sequence[int], fractions: Sequence[float]) -> list[Array]:
    """Return each side's numbers of treated and control units, under complete randomization."""
    ids = [pd.RangeIndex(count) for count in units]
    design, _ = unassigned(ids, [{}, {}])
    return [randomizer.scheme.sizes for randomizer in randomizers(design, fractions)]


def series_as_mapping(side: Side, fraction: Any) -> Any:
    """Turn a Series of fractions into a mapping by stratum, if the side has strata or blocks.

    Anything else is returned as it is. Without strata, `power` takes a Series as a list.
    """
    if isinstance(fraction, pd.Series) and _names_strata(side):
        return fraction.to_dict()
    return fraction


def checked_seed(seed: int | None) -> int | None:
    """Return the seed as a Python integer, or None for fresh randomness."""
    if seed is None:
        return None
    check_count("seed", seed, 0)
    return int(seed)


def _names_strata(side: Side) -> bool:
    """Whether the user gave the side strata or blocks, even if there is only one."""
    return side.strata is not None or side.blocks is not None


def _arm_counts(side: Side, given: Any) -> Array:
    """Return the numbers of treated and control clusters, indexed (stratum, arm)."""
    stratum_sizes = side.scheme.counts[:, 0].tolist()
    given = series_as_mapping(side, given)
    try:
        fractions = _stratum_fractions(side, given)
    except DesignError as error:
        if not are_shares_of_arms(given):
            raise
        raise DesignError(f"{only_two_arms(side.name)} If arms are not meant: {error}") from None
    counts = []
    for clusters, fraction in zip(stratum_sizes, fractions, strict=True):
        treated = math.floor(fraction * clusters + _HALF)
        counts.append((treated, clusters - treated))
    arm_counts = np.array(counts)

    # With several blocks, cov_type="between_blocks" needs only one unit in an arm.
    least = 1 if side.block_of.any() else 2
    if arm_counts.min() < least:
        raise _arm_too_small(side, fractions, arm_counts, least)
    return arm_counts


def _stratum_fractions(side: Side, given: Any) -> list[Any]:
    """Return the checked share to treat in each stratum."""
    keyword = f"{side.name}_fraction"
    if not isinstance(given, Mapping):
        fractions = [given] * len(side.scheme.counts)
    elif _names_strata(side):
        fractions = side.per_stratum(keyword, given)
    else:
        raise DesignError(
            f"{keyword} gives a fraction for each stratum, but the {side.name}s have no strata. "
            f"Name them with {side.name}_strata=, or give one fraction."
        )
    for fraction in fractions:
        check_fraction(keyword, fraction)
    return fractions


def _arm_too_small(side: Side, fractions: Sequence[Any], counts: Array, least: int) -> DesignError:
    """Make the error for fractions that leave an arm fewer than `least` clusters, 1 or 2."""
    stratum = int(np.argmax(counts.min(axis=1) < least))
    fraction = float(fractions[stratum])
    treated = int(counts[stratum, 0])
    in_words = {1: "one", 2: "two", 4: "four"}
    clusters = int(side.scheme.counts[stratum, 0])
    if clusters < 2 * least:
        way_out = f"Use at least {in_words[2 * least]}"
    else:
        way_out = "Use a fraction nearer 0.5, or more units"

    where = ""
    if side.stratified:
        unit = side.stratum_starts[stratum]
        names = [
            grouping.label_of(unit)
            for grouping in (side.blocks, side.strata)
            if grouping is not None
        ]
        where = f" with {' and '.join(names)}"
        groups = "blocks" if side.strata is None else "strata"
        way_out += f", or merge small {groups}"
    return DesignError(
        f"{side.name}_fraction={fraction:g} treats {treated:,} of "
        f"{counted(clusters, side.assigned)}{where}, and each arm needs at least "
        f"{in_words[least]}. {way_out}.{leaving_strata_out(side, counts)}"
        + all_that_are_small(small_strata(side, counts, least))
    )


def _groupings(labels: GroupLabels) -> list[dict[str, Grouping]]:
    """Code the labels, and return each side's groupings by name."""
    buyers: dict[str, Grouping] = {}
    sellers: dict[str, Grouping] = {}
    buyer_labels, seller_labels = labels
    if "blocks" in buyer_labels:
        # A block has units of both sides, so it must get the same code on each.
        buyers["blocks"], sellers["blocks"] = _code_together(
            "blocks", [buyer_labels["blocks"], seller_labels["blocks"]]
        )
    for grouping in ("strata", "clusters"):
        for side, side_labels, groupings in zip(SIDES, labels, (buyers, sellers), strict=True):
            if grouping in side_labels:
                keyword = keyword_of(side, grouping)
                [groupings[grouping]] = _code_together(keyword, [side_labels[grouping]])
    return [buyers, sellers]


def _code_together(keyword: str, sides: Sequence[Mapping[str, Any]]) -> list[Grouping]:
    """Number the combinations of some columns of labels, with one numbering for all `sides`.

    Each of `sides` maps column names to labels. Columns are matched by their order, and take their
    names from the first side. `keyword` is the argument that gave them, for messages.
    """
    names = tuple(sides[0])
    columns_by_side = [list(side.values()) for side in sides]
    coded_columns = []
    for k, name in enumerate(names):
        parts = [np.asarray(columns[k], object) for columns in columns_by_side]
        values = pd.Series(np.concatenate(parts), name=name)
        codes, labels = used_levels(*encode(values), ordered=False)
        missing = int((codes < 0).sum())
        if missing:
            raise DesignError(
                f"{keyword}= has {counted(missing, 'missing label')} in {name!r}. "
                "Give every unit a label."
            )
        check_spellings(f"The column {name!r}", labels, fold_case="clusters" not in keyword)
        coded_columns.append((codes, labels))

    codes, labels = combined(coded_columns)
    unit_counts = [len(side[names[0]]) for side in sides]
    return [Grouping(names, side_codes, labels) for side_codes in np.split(codes, unit_counts[:-1])]
