"""The main query: every sum that any fit of these variables needs, from one scan.

It sums a *vector* on each listed pair: the pair variables' departures from their references. Where
pairs may be excluded, the vector also has a mark, and the mark times each unit covariate. The mark
is 1 on the pairs that count or, if absent pairs are zeros, -1 on those that do not.
"""

from __future__ import annotations

import contextlib
import itertools
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np

from ..design.cells import Design, Subgroups
from ..design.sides import SIDES
from ..errors import DesignError, counted
from ..linalg import Array
from ..pairs.sums import Variable, typical
from .backend import GroupBy, GroupSums, Summand, changed, exact, flag, is_infinite
from .query import Query, classes

Kinds = tuple[str, str]
BY_UNIT, BY_CELL = (("unit", "arm"), ("arm", "unit")), ("arm", "arm")

#: Squares are summed again, about the mean, if they exceed the variance by this factor.
_FAR_FROM_ZERO = 1e4
#: Two sums of the same values agree to this share of the largest that they could be.
_SUMMATION = 1e-11
#: With more unit covariates than this, a second scan is cheaper than a wider first one.
_MOST_FOLDED = 12


@dataclass(frozen=True, eq=False)
class View:
    """The whole experiment, or all the levels of a subgroup column, each with its own weights."""

    design: Design
    subgroups: Subgroups | None = None
    suffix: str = ""

    @cached_property
    def weights(self) -> list[Array]:
        weights = [side.weights.copy() for side in self.design.sides]
        if self.subgroups is not None and self.design.weighted:
            k = self.subgroups.side
            for level in range(len(self.subgroups.grouping.labels)):
                with contextlib.suppress(DesignError):  # The level's own fit will say why.
                    part = self.design.part(self.subgroups, level)
                    weights[k][part.flags[k]] = part.design.sides[k].weights
        return weights

    def classes(self, k: int, kind: str) -> Array:
        """See `classes`. They never span two levels."""
        levels = self.subgroups.grouping.codes if self.subgroups and self._splits(k) else None
        return classes(self.design.sides[k], kind, levels)

    def name(self, k: int, kind: str) -> str:
        """The column that holds a side's classes of some kind, or its "weight"."""
        return f"{SIDES[k]}_{kind}{self.suffix if self._splits(k) and kind != 'unit' else ''}"

    def by(self, kinds: Kinds) -> GroupBy:
        return self.name(0, kinds[0]), self.name(1, kinds[1])

    def weighted(self, term: Summand, power: int) -> Summand:
        """A term times a power of the pair's weight."""
        return self.by(("weight", "weight")) * power + term if self.design.weighted else term

    def _splits(self, k: int) -> bool:
        return self.subgroups is not None and self.subgroups.side == k


@dataclass(frozen=True, eq=False)
class SumsPlan:
    """What to sum. `references` has an entry for each pair variable."""

    design: Design
    variables: Sequence[Variable]
    references: Mapping[int, float]
    outcomes: Collection[int]
    subgroups: Sequence[Subgroups]
    #: Whether some pairs may be excluded.
    marked: bool

    @cached_property
    def views(self) -> list[View]:
        levels = (View(self.design, each, str(g)) for g, each in enumerate(self.subgroups))
        return [View(self.design), *levels]

    @cached_property
    def origins(self) -> dict[int, float]:
        """What is taken off each unit covariate, to make the column ``x{k}``."""
        return {k: typical(v.values) for k, v in enumerate(self.variables) if v.level != "pair"}

    @cached_property
    def vector(self) -> list[Summand]:
        marks = [("mark",), *(("mark", f"x{k}") for k in self.origins)] if self.marked else []
        return [*((f"d{k}",) for k in self.references), *marks]

    @property
    def products(self) -> list[Summand]:
        """The upper triangle of the vector's outer product, row by row."""
        return [a + b for a, b in itertools.combinations_with_replacement(self.vector, 2)]

    @property
    def folded(self) -> bool:
        """Whether the query also sums what a second pass would need. See `folded_scores`."""
        few = 0 < len(self.origins) <= _MOST_FOLDED
        return few and len(self.references) == 1 and self.design.plain

    def covariates(self, side: int) -> list[int]:
        """The variables that describe one side's units."""
        return [k for k in self.origins if self.variables[k].level == SIDES[side]]

    def fold(self, side: int) -> list[Summand]:
        """One side's sums of d, d x, d^2 and, for buyers, d^2 x, with the other side's x."""
        d, others = self.vector[0], [(), *((f"x{k}",) for k in self.covariates(1 - side))]
        return [*(d + x for x in others), *(d + d + x for x in (others[:1] if side else others))]

    def requests(self, view: View) -> Iterator[tuple[Kinds, Sequence[Summand], int]]:
        """Each group-by, with its terms and the power of the weights."""
        design = self.design
        for power in range(1 + design.weighted * (1 if design.clustered else 2)):
            yield from ((kinds, self.vector, power) for kinds in BY_UNIT)
            yield BY_CELL, self.products, power
        yield BY_CELL, [("eligible",), ("usable",), *((f"nonzero{k}",) for k in self.outcomes)], 0
        if design.clustered:
            yield ("cluster", "cluster"), self.vector, 1
        elif design.weighted:
            yield ("stratum", "stratum"), self.vector, 2
        if self.folded:
            yield from ((kinds, self.fold(k), 0) for k, kinds in enumerate(BY_UNIT))


@dataclass(frozen=True, eq=False)
class QueryResult:
    """A plan, and what the engine answered."""

    plan: SumsPlan
    group_sums: Mapping[GroupBy, GroupSums]
    #: The total of each of the caller's counts.
    counts: Mapping[Any, int]
    #: Those of the caller's probes that vary, but have one value for each buyer or each seller.
    of_units: Collection[str]

    def total(self, *term: str, kinds: Kinds = BY_CELL) -> float:
        """A term's sum over all listed pairs."""
        return float(self.group_sums[self.plan.views[0].by(kinds)].sums[term].sum())

    def check_values(self) -> None:
        """Refuse a variable that is not finite, or on whose total the two sides disagree."""
        for k in self.plan.references:
            if undefined := self.counts["undefined", k]:
                raise DesignError(
                    f"{self.plan.variables[k].name} is infinite or undefined for "
                    f"{counted(undefined, 'pair')}. Look for a division by zero, a log of zero, or "
                    "a log or root of a negative amount, such as a refund."
                )
            self.check_same(k, *(np.array(self.total(f"d{k}", kinds=own)) for own in BY_UNIT))

    def check_same(self, k: int, first: Any, second: Any) -> None:
        """Refuse two sums of variable k's departures that differ by more than round-off."""
        largest = np.sqrt(self.total("eligible")) * np.sqrt(self.total(f"d{k}", f"d{k}"))
        with np.errstate(invalid="ignore"):
            if (np.abs(first - second) > _SUMMATION * largest).any():
                raise changed()

    def better_references(self, zeros: bool) -> dict[int, float] | None:
        """The variables' means, if the references are so far from them that digits were lost."""
        plan, count = self.plan, max(self.total("usable"), 1)
        if zeros and self.total("eligible") < plan.design.pairs:
            return None
        means = {k: self.total(f"d{k}", kinds=BY_UNIT[0]) / count for k in plan.references}
        for k, mean in means.items():
            variance = self.total(f"d{k}", f"d{k}") / count - mean * mean
            if mean * mean > _FAR_FROM_ZERO * variance:
                return {j: plan.references[j] + means[j] for j in means}
        return None


def add_up(
    query: Query, plan: SumsPlan, counts: Mapping[Any, Any], probes: Mapping[str, Any]
) -> QueryResult:
    """Run the main query. The `counts` and the `probes` may read any column of its frame."""
    wanted, by_unit = _requested(plan)
    usable, counts = nw.col("usable"), dict(counts)
    columns = {"mark": usable - nw.col("eligible") if query.zeros else usable}
    for k in plan.references:
        value = nw.col(f"value{k}")
        counts["undefined", k] = flag((usable == 1) & (value.is_null() | is_infinite(value)))
        if k in plan.outcomes:
            columns[f"nonzero{k}"] = flag((usable == 1) & (value != exact(plan.variables[k].fill)))
    columns |= {f"count{j}": count for j, count in enumerate(counts.values())}
    cells, sides = plan.views[0].by(BY_CELL), [plan.views[0].by(kinds) for kinds in BY_UNIT]
    wanted[cells] += [(f"count{j}",) for j in range(len(counts))]
    moments = {}
    for j, (name, probe) in enumerate(probes.items()):
        columns |= {f"probe{j}": probe, f"probed{j}": flag(~probe.is_null())}
        moments[name] = [(f"probed{j}",), (f"probe{j}",), (f"probe{j}",) * 2]
    for by in sides:
        wanted[by] += itertools.chain(*moments.values())
    with query.engine.scan():
        frame = query.frame(plan.variables, plan.references, by_unit).with_columns(**columns)
        group_sums = query.group_sums(frame, wanted, crowded=not plan.design.plain)
    totals = {key: int(group_sums[cells].sums[f"count{j}",].sum()) for j, key in enumerate(counts)}
    of_units = [
        name
        for name, terms in moments.items()
        if any(_describes(k, group_sums[by], terms) for k, by in enumerate(sides))
    ]
    return QueryResult(plan, group_sums, totals, of_units)


def _requested(plan: SumsPlan) -> tuple[dict[GroupBy, list[Summand]], list[dict[str, Array]]]:
    """The terms of each group-by, and each side's columns that they read."""
    wanted: dict[GroupBy, dict[Summand, None]] = {}
    by_unit: list[dict[str, Array]] = [{}, {}]
    for view in plan.views:
        for kinds, terms, power in plan.requests(view):
            weighted = dict.fromkeys(view.weighted(term, power) for term in terms)
            wanted.setdefault(view.by(kinds), {}).update(weighted)
            for k, kind in enumerate(kinds):
                if view.name(k, kind) not in by_unit[k]:
                    by_unit[k][view.name(k, kind)] = view.classes(k, kind)
                if plan.design.weighted:
                    by_unit[k][view.name(k, "weight")] = view.weights[k]
    for k, origin in plan.origins.items() if plan.marked or plan.folded else ():
        variable = plan.variables[k]
        values = np.subtract(variable.values, origin, dtype=float)
        by_unit[SIDES.index(variable.level)][f"x{k}"] = values
    return {by: list(terms) for by, terms in wanted.items()}, by_unit


def _describes(k: int, group_sums: GroupSums, moments: Sequence[Summand]) -> bool:
    """Whether a value varies between side k's units, and not within any."""
    unit = (group_sums.first, group_sums.second)[k]
    count, total, squares = (np.bincount(unit, group_sums.sums[term]) for term in moments)
    with np.errstate(all="ignore"):
        within = (count * squares - total**2 > _SUMMATION * total**2).any()
        between = count.sum() * squares.sum() > (1 + _SUMMATION) * total.sum() ** 2
    return bool(between and not within)
