"""The main query: every sum that any fit of some variables needs, from one scan.

A regression's columns are not known until the variables' means are. But on a listed pair, any
column differs from its `Baseline` by a linear combination of a few values, the *basis*. So the
engine sums the basis and its products, and `store` combines those sums in NumPy. The basis is:

- ``d{k}``, each pair variable's departure from its reference (see `query`);
- ``mark``, if pairs may be excluded;
- ``mark * x{k}`` likewise, where ``x{k}`` is a unit covariate less a typical value of it.

Two departures are multiplied only if some regression has both variables.

The *mark* says how a listed pair changes the number of pairs that count. If absent pairs are
excluded, the count starts at none, and the mark is 1 on a usable pair. If absent pairs are zeros,
the count starts at all pairs, and the mark is -1 on a pair that is dropped. Elsewhere it is 0.

Variables are known by their positions, k. The same scan serves the checks of the data: the caller
passes *counts*, which are expressions to total over all listed pairs, and *probes*, which are
expressions to test for having one value for each buyer or for each seller.
"""

from __future__ import annotations

import itertools
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import narwhals.stable.v2 as nw
import numpy as np

from ..design.cells import Design, Subgroups
from ..design.sides import SIDES
from ..errors import DesignError, counted
from ..linalg import Array
from ..pairs.sums import Column, Variable, typical
from .backend import GroupBy, GroupSums, Summand, flag, float_constant, is_infinite
from .breakdowns import (
    BY_BUYER,
    BY_CELL,
    BY_CLUSTERS,
    BY_SELLER,
    BY_STRATA,
    BY_UNIT,
    Breakdown,
    Grains,
)
from .failures import changed_error
from .probes import Probe
from .query import Query

#: The query is run again, about the means, if a squared mean exceeds the variance by this factor.
_FAR_FROM_ZERO = 1e4
#: Two sums of the same values agree to this share of the largest that they could be.
_SUM_TOLERANCE = 1e-11
#: With more unit covariates than this, a second scan is cheaper than a wider first one.
_MOST_COVARIATES_TO_DERIVE = 12


class _WantedSums(NamedTuple):
    """Some summands, to be summed at some grains under a power of the pairs' weights."""

    grains: Grains
    summands: Sequence[Summand]
    power: int


@dataclass(frozen=True, eq=False)
class SumsPlan:
    """What the main query sums."""

    design: Design
    variables: Sequence[Variable]
    #: Each pair variable's reference, by the variable's position.
    references: Mapping[int, float]
    #: The positions of the outcomes.
    outcomes: Collection[int]
    #: The subgroup columns whose levels may be fitted later.
    subgroups: Sequence[Subgroups]
    #: Whether some pairs may be excluded, so that the basis needs the mark.
    may_exclude: bool
    #: The positions of each regression's pair variables, once `only_for` has chosen them.
    regressions: Sequence[Collection[int]] = ()

    @cached_property
    def whole(self) -> Breakdown:
        """The breakdown that takes the experiment whole."""
        return Breakdown(self.design)

    @cached_property
    def by_subgroup(self) -> list[Breakdown]:
        """A breakdown for each subgroup column."""
        return [
            Breakdown(self.design, subgroups, suffix=str(number))
            for number, subgroups in enumerate(self.subgroups)
        ]

    @cached_property
    def origins(self) -> dict[int, float]:
        """The typical value that is taken off each unit covariate k to make the column ``x{k}``."""
        return {
            k: typical(variable.values)
            for k, variable in enumerate(self.variables)
            if variable.level != "pair"
        }

    @cached_property
    def basis(self) -> list[Summand]:
        """The summands of the basis, which the module's docstring defines."""
        return self.basis_of(self.references)

    def basis_of(self, variables: Iterable[int]) -> list[Summand]:
        """Return the part of the basis that a regression with these pair variables needs."""
        basis: list[Summand] = [(f"d{k}",) for k in sorted(set(variables))]
        if self.may_exclude:
            basis.append(("mark",))
            basis.extend(("mark", f"x{k}") for k in self.origins)
        return basis

    @cached_property
    def basis_products(self) -> list[Summand]:
        """The products of the basis that some regression needs."""
        products = []
        for variables in self.regressions:
            products += outer_product(self.basis_of(variables))
        return list(dict.fromkeys(products))

    @property
    def derives_scores(self) -> bool:
        """Whether the query also sums what `derived_scores` needs to save a second scan."""
        has_few_covariates = 0 < len(self.origins) <= _MOST_COVARIATES_TO_DERIVE
        has_one_pair_variable = len(self.variables) - len(self.origins) == 1
        return has_few_covariates and has_one_pair_variable and self.design.plain

    def only_for(self, regressions: Sequence[Collection[int]]) -> SumsPlan:
        """Return the plan of a query that sums only what some of the regressions need."""
        needed = set().union(*regressions)
        references = {k: reference for k, reference in self.references.items() if k in needed}
        outcomes = [k for k in self.outcomes if k in needed]
        return replace(self, references=references, outcomes=outcomes, regressions=regressions)

    def breakdown_by(self, subgroups: Subgroups) -> Breakdown:
        """Return the breakdown by a subgroup column, which must be one of the plan's."""
        names = [planned.grouping.columns for planned in self.subgroups]
        return self.by_subgroup[names.index(subgroups.grouping.columns)]

    def references_of(self, columns: Sequence[Column]) -> Array:
        """Return the `Baseline.reference` of some columns: each paired one's reference, or 0."""
        return np.array(
            [self.references[column.variable] if column.paired else 0.0 for column in columns]
        )

    def covariates(self, axis: int) -> list[int]:
        """Return the positions of the variables that describe one side's units."""
        return [k for k in self.origins if self.variables[k].level == SIDES[axis]]

    def score_summands(self, axis: int) -> list[Summand]:
        """Return what `derived_scores` needs summed for each of one side's units.

        With d for the outcome's departure and x for each covariate of the other side, the
        summands are d, each d x, d^2 and, for buyers only, each d^2 x.
        """
        departure = self.basis[0]
        square = departure + departure
        covariates = [f"x{k}" for k in self.covariates(1 - axis)]

        summands = [departure]
        summands.extend((*departure, name) for name in covariates)
        summands.append(square)
        if axis == 0:
            summands.extend((*square, name) for name in covariates)
        return summands


@dataclass(frozen=True, eq=False)
class QueryResult:
    """What the engine answered to the main query."""

    plan: SumsPlan
    group_sums: Mapping[GroupBy, GroupSums]
    #: The total of each of the caller's counts, under the caller's key.
    counts: Mapping[Any, int]
    #: The names of the caller's probes that vary, but have one value for each unit of some side.
    unit_level_probes: Collection[str]
    #: For each pair variable, the number of usable pairs on which it is not a finite number.
    undefined: Mapping[int, int]

    @classmethod
    def of_batches(cls, plan: SumsPlan, results: Sequence[QueryResult]) -> QueryResult:
        """Join the answers to some queries that together sum all of a plan."""
        group_sums = {}
        for group_by in results[0].group_sums:
            answers = [result.group_sums[group_by] for result in results]
            group_sums[group_by] = GroupSums.side_by_side(answers)
        counts: dict[Any, int] = {}
        probes: list[str] = []
        undefined: dict[int, int] = {}
        for result in results:
            counts |= result.counts
            probes += result.unit_level_probes
            undefined |= result.undefined
        joined = cls(plan, group_sums, counts, probes, undefined)
        for result in results:
            joined._check_agrees_with(result)
        return joined

    def _check_agrees_with(self, batch: QueryResult) -> None:
        """Refuse a batch that saw other pairs, or other values of a variable that it shares."""
        if batch.total("usable") != self.total("usable"):
            raise changed_error()
        by_buyer = self.plan.whole.group_by(BY_BUYER)
        for k in batch.plan.references:
            readings = [result.group_sums[by_buyer].sums[(f"d{k}",)] for result in (self, batch)]
            self.check_same(k, *readings)

    def total(self, *columns: str, grains: Grains = BY_CELL) -> float:
        """Return the sum over all listed pairs of a product of columns.

        `grains` must name a group-by in which the plan has that product summed.
        """
        group_sums = self.group_sums[self.plan.whole.group_by(grains)]
        return float(group_sums.sums[columns].sum())

    def check_values(self) -> None:
        """Refuse a variable that is not finite, or whose totals by buyer and by seller differ."""
        for k in self.plan.references:
            if self.undefined[k]:
                raise DesignError(
                    f"{self.plan.variables[k].name} is infinite or undefined for "
                    f"{counted(self.undefined[k], 'pair')}. Look for a division by zero, a log of "
                    "zero, or a log or root of a negative amount, such as a refund."
                )
            over_buyers = self.total(f"d{k}", grains=BY_BUYER)
            over_sellers = self.total(f"d{k}", grains=BY_SELLER)
            self.check_same(k, np.array(over_buyers), np.array(over_sellers))

    def check_same(self, k: int, first: Array, second: Array) -> None:
        """Refuse two readings of some sums of ``d{k}``, if they differ by more than round-off."""
        # By the Cauchy-Schwarz inequality, no sum of the departures exceeds this.
        largest = np.sqrt(self.total("eligible")) * np.sqrt(self.total(f"d{k}", f"d{k}"))
        with np.errstate(invalid="ignore"):
            if (np.abs(first - second) > _SUM_TOLERANCE * largest).any():
                raise changed_error()

    def better_references(self, zeros: bool) -> dict[int, float] | None:
        """Return the pair variables' means, if the query should be run again with those.

        That is so when some reference is so far from its variable's mean that the sum of squares
        has lost digits. Returns None if the references will do, or if they cannot change because
        absent pairs count as `zeros` and there are some.
        """
        references = self.plan.references
        if zeros and self.total("eligible") < self.plan.design.pairs:
            return None

        count = max(self.total("usable"), 1)
        mean_departures = {k: self.total(f"d{k}", grains=BY_BUYER) / count for k in references}
        for k, mean in mean_departures.items():
            variance = self.total(f"d{k}", f"d{k}") / count - mean * mean
            if mean * mean > _FAR_FROM_ZERO * variance:
                return {j: references[j] + mean_departures[j] for j in references}
        return None


def outer_product(basis: Sequence[Summand]) -> list[Summand]:
    """Return the upper triangle of some summands' outer product, row by row."""
    return [left + right for left, right in itertools.combinations_with_replacement(basis, 2)]


def add_up(
    query: Query, plan: SumsPlan, counts: Mapping[Any, Any], probes: Mapping[str, Any]
) -> QueryResult:
    """Run the main query. The `counts` and the `probes` may read any column of `Query.frame`."""
    wanted = _summands_by_group(plan)
    columns = _columns_by_pair(plan, query.zeros)
    by_cell = plan.whole.group_by(BY_CELL)
    by_unit = [plan.whole.group_by(grains) for grains in BY_UNIT]

    # The caller's counts come first, and then one for each pair variable.
    all_counts = list(counts.values()) + [_is_undefined(k) for k in plan.references]
    count_summands = []
    for number, count in enumerate(all_counts):
        name = f"count{number}"
        columns[name] = count
        count_summands.append((name,))
    wanted[by_cell].extend(count_summands)

    named_probes = {}
    for number, (name, expression) in enumerate(probes.items()):
        probe = Probe(expression, number)
        named_probes[name] = probe
        columns.update(probe.columns)
        for group_by in by_unit:
            wanted[group_by].extend(probe.summands)

    unit_columns = _columns_by_unit(plan)
    with query.engine.scan():
        frame = query.frame(plan.variables, plan.references, unit_columns)
        frame = frame.with_columns(**columns)
        answers = query.group_sums(frame, wanted, limited=not plan.design.plain)

    totals = [int(answers[by_cell].sums[summand].sum()) for summand in count_summands]
    count_totals = dict(zip(counts, totals[: len(counts)], strict=True))
    undefined = dict(zip(plan.references, totals[len(counts) :], strict=True))
    by_buyer, by_seller = (answers[group_by] for group_by in by_unit)
    unit_level_probes = [
        name for name, probe in named_probes.items() if probe.describes_units(by_buyer, by_seller)
    ]
    return QueryResult(plan, answers, count_totals, unit_level_probes, undefined)


def _wanted_sums(plan: SumsPlan) -> Iterator[_WantedSums]:
    """Yield what must be summed for each breakdown. `arranged` reads these sums."""
    design = plan.design
    # Means need no weights, and the regression needs their first power. The pair noise needs
    # their squares, but with clusters it is found from the totals of pairs of clusters instead.
    if not design.weighted:
        powers = [0]
    elif design.clustered:
        powers = [0, 1]
    else:
        powers = [0, 1, 2]
    for power in powers:
        yield _WantedSums(BY_BUYER, plan.basis, power)
        yield _WantedSums(BY_SELLER, plan.basis, power)
        yield _WantedSums(BY_CELL, plan.basis_products, power)

    pair_counts: list[Summand] = [("eligible",), ("usable",)]
    pair_counts.extend((f"nonzero{k}",) for k in plan.outcomes)
    yield _WantedSums(BY_CELL, pair_counts, power=0)

    if design.clustered:
        yield _WantedSums(BY_CLUSTERS, plan.basis, power=1)
    elif design.weighted:
        yield _WantedSums(BY_STRATA, plan.basis, power=2)

    if plan.derives_scores:
        for axis, grains in enumerate(BY_UNIT):
            yield _WantedSums(grains, plan.score_summands(axis), power=0)


def _summands_by_group(plan: SumsPlan) -> dict[GroupBy, list[Summand]]:
    """Return the summands of each group-by, for all breakdowns together and with no repeats."""
    wanted: dict[GroupBy, list[Summand]] = {}
    for breakdown in [plan.whole, *plan.by_subgroup]:
        for grains, summands, power in _wanted_sums(plan):
            weighted = [breakdown.weighted(summand, power) for summand in summands]
            wanted.setdefault(breakdown.group_by(grains), []).extend(weighted)
    return {group_by: list(dict.fromkeys(summands)) for group_by, summands in wanted.items()}


def _columns_by_unit(plan: SumsPlan) -> list[dict[str, Array]]:
    """Return the columns to upload for each side: representatives, weights and covariates."""
    by_side = []
    for axis in (0, 1):
        columns: dict[str, Array] = {}
        grains = [wanted.grains[axis] for wanted in _wanted_sums(plan)]
        for breakdown, grain in itertools.product([plan.whole, *plan.by_subgroup], grains):
            name = breakdown.grain_column(axis, grain)
            if name not in columns:
                columns[name] = breakdown.representatives(axis, grain)
            if plan.design.weighted:
                columns[breakdown.weight_column(axis)] = breakdown.weights[axis]
        if plan.may_exclude or plan.derives_scores:
            for k in plan.covariates(axis):
                values = plan.variables[k].values
                columns[f"x{k}"] = np.subtract(values, plan.origins[k], dtype=float)
        by_side.append(columns)
    return by_side


def _columns_by_pair(plan: SumsPlan, zeros: bool) -> dict[str, Any]:
    """Return expressions for the mark, and for where each outcome is not as on an absent pair."""
    usable = nw.col("usable")
    columns = {"mark": usable - nw.col("eligible") if zeros else usable}
    for k in plan.references:
        if k in plan.outcomes:
            is_nonzero = nw.col(f"value{k}") != float_constant(plan.variables[k].fill)
            columns[f"nonzero{k}"] = flag((usable == 1) & is_nonzero)
    return columns


def _is_undefined(k: int) -> Any:
    """Return an expression that is 1 on a usable pair where variable k is not a finite number."""
    value = nw.col(f"value{k}")
    return flag((nw.col("usable") == 1) & (value.is_null() | is_infinite(value)))
