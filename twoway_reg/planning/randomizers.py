"""From units, their labels and the treated fractions to a lottery for each side."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ..data.groups import combined
from ..data.values import check_spellings, encode, used_levels
from ..design.cells import Design
from ..design.randomizer import Randomizer
from ..design.scheme import Scheme
from ..design.sides import GROUPINGS, SIDES, Grouping, Side, keyword_of
from ..errors import DesignError, check_count, check_fraction, counted
from ..linalg import Array

#: Lets a count that is a half but for round-off go upwards.
_HALF = 0.5 + 1e-9

#: For each side, the named columns of labels that make each of its `GROUPINGS`.
Labels = Sequence[Mapping[str, Mapping[str, Any]]]


def unassigned(ids: Sequence[pd.Index], labels: Labels) -> tuple[Design, list[Array]]:
    """A design with one arm on each side. Also returns its units' places among the ids."""
    found: list[dict[str, Grouping]] = [{}, {}]
    for grouping in GROUPINGS:
        for together in [[0, 1]] if grouping == "blocks" else [[0], [1]]:
            if grouping in labels[together[0]]:
                what = keyword_of(SIDES[together[0]], grouping)
                coded = _coded(what, [labels[k][grouping] for k in together])
                for k, each in zip(together, coded, strict=True):
                    found[k][grouping] = each
    (buyers, rows), (sellers, columns) = (
        Side(name, name, treatment, own, (0,), np.array([len(own)])).grouped(**groupings)
        for name, treatment, own, groupings in zip(SIDES, ("wb", "ws"), ids, found, strict=True)
    )
    design = Design(buyers, sellers)
    if buyers.blocks is not None and min(map(len, ids)) > 1:
        design.check()
    return design, [rows, columns]


def randomizers(design: Design, fractions: Sequence[Any]) -> list[Randomizer]:
    """Plan to treat a fraction of each side, or of each of its strata."""
    return [
        Randomizer(side, Scheme(_counts(side, fraction)))
        for side, fraction in zip(design.sides, fractions, strict=True)
    ]


def by_stratum(side: Side, given: Any) -> Any:
    """Where a side has strata or blocks, a Series of fractions is a mapping from its index."""
    grouped = (side.strata or side.blocks) is not None
    return given.to_dict() if grouped and isinstance(given, pd.Series) else given


def arm_sizes(units: Sequence[int], fractions: Sequence[float]) -> list[Array]:
    """Each side's numbers of treated and control units, under complete randomization."""
    design, _ = unassigned([pd.RangeIndex(count) for count in units], [{}, {}])
    return [randomizer.scheme.sizes for randomizer in randomizers(design, fractions)]


def assignments(sides: Sequence[Randomizer], seed: int | None) -> Iterator[list[Array]]:
    """Draw both sides' assignments without end."""
    stream = np.random.PCG64(checked_seed(seed))
    while True:
        yield [randomizer.scheme.draw(stream, randomizer.strata) for randomizer in sides]


def checked_seed(seed: int | None) -> int | None:
    """A seed as a Python integer, or None for fresh randomness."""
    if seed is None:
        return None
    check_count("seed", seed, 0)
    return int(seed)


def _counts(side: Side, given: Any) -> Array:
    """The numbers of treated and control clusters in each stratum."""
    name, clusters = f"{side.name}_fraction", side.scheme.counts[:, 0]
    given = by_stratum(side, given)
    if isinstance(given, Mapping) and (side.strata or side.blocks) is not None:
        fractions = side.per_stratum(name, given)
    elif isinstance(given, Mapping):
        raise DesignError(
            f"{name} gives a fraction for each stratum, but the {side.name}s have no strata. Name "
            f"them with {side.name}_strata=, or give one fraction."
        )
    else:
        fractions = [given for _ in clusters]
    # With several blocks, cov_type="between_blocks" needs only one unit in an arm.
    least = 1 if side.block_of.any() else 2
    counts = []
    for stratum, (count, fraction) in enumerate(zip(clusters.tolist(), fractions, strict=True)):
        check_fraction(name, fraction)
        treated = math.floor(fraction * count + _HALF)
        if min(treated, count - treated) < least:
            raise _too_few(side, stratum, float(fraction), treated, least)
        counts.append((treated, count - treated))
    return np.array(counts)


def _too_few(side: Side, stratum: int, fraction: float, treated: int, least: int) -> DesignError:
    count = int(side.scheme.counts[stratum, 0])
    way_out = "Use a fraction nearer 0.5, or more units"
    if count < 2 * least:
        way_out = f"Use at least {'four' if least == 2 else 'two'}"
    where = ""
    if side.stratified:
        unit = int(np.argmax(side.stratum_of == stratum))
        names = [each.label_of(unit) for each in (side.blocks, side.strata) if each is not None]
        where = f" with {' and '.join(names)}"
        way_out += f", or merge small {'blocks' if side.strata is None else 'strata'}"
    return DesignError(
        f"{side.name}_fraction={fraction:g} treats {treated:,} of {counted(count, side.assigned)}"
        f"{where}, and each arm needs at least {'two' if least == 2 else 'one'}. {way_out}."
    )


def _coded(what: str, sides: Sequence[Mapping[str, Any]]) -> list[Grouping]:
    """Code the combinations of some columns of labels, alike on each of the sides given."""
    names, columns = tuple(sides[0]), []
    for name, *parts in zip(names, *(side.values() for side in sides), strict=True):
        values = pd.Series(np.concatenate([np.asarray(part, object) for part in parts]), name=name)
        codes, labels = used_levels(*encode(values), ordered=False)
        if (codes < 0).any():
            raise DesignError(
                f"{what}= has {counted(int((codes < 0).sum()), 'missing label')} in {name!r}. "
                "Give every unit a label."
            )
        check_spellings(f"The column {name!r}", labels, fold_case="clusters" not in what)
        columns.append((codes, labels))
    codes, labels = combined(columns)
    lengths = [len(side[names[0]]) for side in sides]
    return [Grouping(names, own, labels) for own in np.split(codes, lengths[:-1])]
