"""The `Pairs` of an experiment whose rows stay in an engine.

The main query (see `sums`) has already run. The sums of any regression's columns follow from its
answer in NumPy, for the whole experiment or for a subgroup. Only scores may take another scan.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..design.cells import Design, Part, Subgroups
from ..errors import DesignError, UnavailableError
from ..linalg import Array
from ..pairs.absent import Baseline
from ..pairs.sums import Column, Sums, Variable
from .arranged import ArrangedSums
from .backend import Summand
from .breakdowns import Breakdown
from .derived_scores import derived_scores
from .query import Query
from .scanned_scores import scanned_scores
from .sums import QueryResult


@dataclass(frozen=True, eq=False)
class EnginePairs:
    """The pairs of all of the main query's units, or of some. `Pairs` describes the methods."""

    #: The design of the units that are kept.
    design: Design
    variables: Sequence[Variable]
    #: The main query's answer.
    result: QueryResult
    #: Which of the main query's breakdowns to read.
    breakdown: Breakdown
    #: For each side, a flag for each of the main query's units that says whether it is kept.
    kept: Sequence[Array]
    #: Whether absent pairs count as zeros. Otherwise they are excluded.
    zeros: bool
    #: The query for a second scan, or None if no second scan is allowed.
    query: Query | None

    @classmethod
    def of(cls, result: QueryResult, zeros: bool) -> EnginePairs:
        """Return the pairs of all of the main query's units, with no second scan allowed."""
        plan = result.plan
        kept = [np.ones(len(side), dtype=bool) for side in plan.design.sides]
        return cls(plan.design, plan.variables, result, plan.whole, kept, zeros, query=None)

    @cached_property
    def counts(self) -> Array:
        if not self.result.plan.may_exclude:
            return self.design.cell_sizes
        usable = self._arranged.count("usable")
        if not self.zeros:
            return usable.astype(np.int64)
        absent = self.design.cell_sizes - self._arranged.count("eligible")
        return (absent + usable).astype(np.int64)

    def origin(self, variable: int) -> float:
        return self.result.plan.references[variable]

    def nonzero(self, variable: int) -> Array:
        return self._arranged.count(f"nonzero{variable}").astype(np.int64)

    def totals(self, variable: int) -> Array:
        (by_buyer,) = self._arranged.by_unit(0, [(f"d{variable}",)])
        first_buyers = [arm.start for arm in self.design.buyers.arms]
        departures = np.add.reduceat(by_buyer, first_buyers, axis=1).T
        return departures + self.origin(variable) * self.counts

    def sums(self, columns: Sequence[Column], weighted: bool = True) -> Sums:
        """Sum the columns, given the engine's sums of the basis.

        What a listed pair adds to the columns' sums is ``loadings @ basis``. So the sums by unit
        are those of the basis times `loadings`, and the products are ``loadings @ B @ loadings.T``
        for the basis's products B. The baseline of all the pairs is then added, if they count.

        The columns' pair variables must all be in one of the plan's regressions.
        """
        design = self.design
        plan = self.result.plan
        variables = [column.variable for column in columns if column.variable in plan.references]
        summands = plan.basis_of(variables)
        basis = self._arranged.basis_sums(summands, weighted)
        Sums.zeros(design, len(columns))  # This refuses a size that would not fit in memory.
        reference = plan.references_of(columns)
        # The constants are the same in every cell.
        constants = Baseline(design, columns, 0, 0, reference).constants
        loadings = self._loadings(columns, constants, summands)

        by_buyer = np.tensordot(loadings, basis.by_buyer, 1)
        by_seller = np.tensordot(loadings, basis.by_seller, 1)
        products = loadings @ basis.products @ loadings.T
        interaction = None
        if basis.interaction is not None:
            interaction = loadings @ basis.interaction @ loadings.T
        sums = Sums(products, by_buyer, by_seller, interaction)

        if self.zeros or self.complete:
            for p, q in np.ndindex(design.shape):
                Baseline(design, columns, p, q, reference).add_to(sums, weighted)
        return sums

    def scores(
        self, columns: Sequence[Column], residuals: Sequence[Array], width: int
    ) -> list[Sums]:
        """Sum the scores from the main query's answer if that suffices, or by another scan."""
        if self.complete:
            derived = []
            for residual in residuals:
                scores = derived_scores(self._arranged, columns, residual, width)
                if scores is not None:
                    derived.append(scores)
            if len(derived) == len(residuals):
                return derived
        if self.query is None:
            raise UnavailableError(
                "On an engine, this variance would take another scan for each metric or subgroup. "
                "Use cov_type='guarded', 'refined' or 'optimized', or fit that part alone."
            )
        return scanned_scores(self._arranged, self.query, self.variables, columns, residuals, width)

    def part(self, subgroups: Subgroups, level: int) -> tuple[EnginePairs, Part]:
        """Return one subgroup's pairs, from the main query's breakdown by the subgroup's column."""
        breakdown = self.result.plan.breakdown_by(subgroups)

        def pairs_of(part: Part) -> EnginePairs:
            return replace(self.take(part.design, part.flags), breakdown=breakdown, query=None)

        part = self.design.part(subgroups, level)
        pairs = pairs_of(part)
        if not (self.zeros or pairs.complete):
            # As in a fit of the whole experiment, a unit with no pair is left out.
            buyers, sellers = _nested_flags(part.flags, pairs.active())
            part = self.design.take(buyers, sellers)
            pairs = pairs_of(part)
        if not pairs.can_reweigh:
            raise DesignError(
                "Some units have no eligible pair in this subgroup, which changes the strata's "
                "weights. On an engine, filter the data to the subgroup and fit it alone."
            )
        return pairs, part

    def take(self, design: Design, stay: Sequence[Array]) -> EnginePairs:
        """Return the pairs of the units that `stay` flags on each side, whose design is `design`.

        No query is run. `ArrangedSums` says which units can be left out in this way.
        """
        part = Part(design, (stay[0], stay[1]))
        variables = [variable.within(part, slice(None)) for variable in self.variables]
        kept = _nested_flags(self.kept, stay)
        return replace(self, design=design, variables=variables, kept=kept)

    @property
    def complete(self) -> bool:
        """Whether every pair of the design counts."""
        return bool((self.counts == self.design.cell_sizes).all())

    @property
    def can_reweigh(self) -> bool:
        """Whether the engine's weighted sums can be rescaled to the weights of `design`."""
        return self._arranged.can_reweigh

    def active(self) -> list[Array]:
        """Flag each side's units that have a pair that counts, given a plan that `may_exclude`."""
        flags = []
        for axis in (0, 1):
            (marks_by_arm,) = self._arranged.by_unit(axis, [("mark",)])
            pair_counts = marks_by_arm.sum(axis=0)
            if self.zeros:
                pair_counts = pair_counts + self.design.partners(axis)
            flags.append(pair_counts > 0)
        return flags

    @cached_property
    def _arranged(self) -> ArrangedSums:
        return ArrangedSums(self.design, self.result, self.breakdown, self.kept)

    def _loadings(
        self, columns: Sequence[Column], constants: Array, basis: Sequence[Summand]
    ) -> Array:
        """Return the matrix (columns, basis) that gives what a listed pair adds to each column.

        If every pair counts, a listed pair adds only the departure d of a paired column. If not,
        it adds ``d + mark * baseline``, where the baseline is the column's entry in `constants`
        plus, for a unit covariate, ``x + (the origin of x - the column's origin)``.
        """
        plan = self.result.plan
        position = {summand: j for j, summand in enumerate(basis)}
        loadings = np.zeros((len(columns), len(basis)))
        for row, column in enumerate(columns):
            if column.paired:
                departure = (f"d{column.variable}",)
                loadings[row, position[departure]] = 1.0
        if self.complete:
            return loadings

        mark = ("mark",)
        for row, column in enumerate(columns):
            if column.split:
                raise DesignError(
                    "On an engine, history= needs every buyer-seller pair, and some are excluded. "
                    "Add each unit's past mean to its roster as a covariate, or fit in memory."
                )
            constant = constants[row]
            if column.variable in plan.origins:
                marked_covariate = ("mark", f"x{column.variable}")
                loadings[row, position[marked_covariate]] = 1.0
                constant += plan.origins[column.variable] - column.origin
            loadings[row, position[mark]] = constant
        return loadings


def _nested_flags(outer: Sequence[Array], inner: Sequence[Array]) -> list[Array]:
    """Flag, among all of each side's units, those that pass two selections in turn.

    `outer` has a flag for every unit, and `inner` has one for each unit that `outer` flags.
    """
    by_side = []
    for outer_flags, inner_flags in zip(outer, inner, strict=True):
        flags = outer_flags.copy()
        flags[outer_flags] = inner_flags
        by_side.append(flags)
    return by_side
