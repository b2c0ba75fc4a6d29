"""A regression's scores from a second scan of the engine.

A pair's *score* is ``weight * residual * regressors``, with an entry for each of `width`
regressors. `Pairs.scores` asks for the scores' sums by unit, and their outer products by cell.

The engine sees only the listed pairs. So, as in `SparsePairs`, the sums start as if every pair
were absent, which `Baseline` gives in closed form, and each listed pair corrects them. The engine
computes two scores for each eligible pair: `listed`, which is its true score or 0 if the pair is
dropped, and `absent`, which it would have had if it were absent. Then::

    by unit  = Baseline's + sum(listed - absent)
    products = Baseline's + sum(listed listed' - absent absent')

With clusters, the products are those of the totals of each pair of clusters. In a cell where no
absent pair counts, Baseline's sums and `absent` are both left out.
"""

from __future__ import annotations

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, reduce
from operator import add
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
import pyarrow as pa

from ..design.cells import Design
from ..design.sides import SIDES
from ..linalg import Array
from ..pairs.absent import Baseline
from ..pairs.sums import Column, Sums, Variable, cross_products
from .arranged import ArrangedSums, GroupTotals, symmetric_from_upper
from .backend import GroupBy, GroupSums, Summand, float_constant
from .breakdowns import BY_BUYER, BY_CELL, BY_CLUSTERS, BY_SELLER, Breakdown, Grains
from .failures import changed_error
from .query import Query, when_usable


def scanned_scores(
    arranged: ArrangedSums,
    query: Query,
    variables: Sequence[Variable],
    columns: Sequence[Column],
    residuals: Sequence[Array],
    width: int,
) -> list[Sums]:
    """Scan the pairs again, and return what `Pairs.scores` does.

    `arranged` holds the main query's sums. Each of `residuals` holds the cells' weights that turn
    the columns into a residual, and has the shape (buyer arms, seller arms, columns).
    """
    scan = _ScoreScan(arranged, query, variables, columns, residuals, width)
    answers = scan.run()
    scan.check_unchanged(answers)
    return [scan.scores(answers, r) for r in range(len(residuals))]


@dataclass(frozen=True, eq=False)
class _ScoreScan:
    """The steps of `scanned_scores`, whose arguments these are.

    In a column's name, r numbers the residuals and k the regression's columns.
    """

    arranged: ArrangedSums
    query: Query
    variables: Sequence[Variable]
    columns: Sequence[Column]
    residuals: Sequence[Array]
    width: int

    def run(self) -> dict[GroupBy, GroupSums]:
        """Have the engine compute each listed pair's scores, and sum them."""
        wanted = self._summands_by_group()
        with self.query.engine.scan():
            frame = self.query.frame(self.variables, self._references, self._columns_by_unit())
            frame = self._with_cells(frame)
            frame = self._with_columns(frame)
            frame = self._with_residuals(frame)
            frame = self._with_scores(frame)
            return self.query.group_sums(frame, wanted, limited=self._design.clustered)

    def check_unchanged(self, answers: Mapping[GroupBy, GroupSums]) -> None:
        """Refuse a scan that saw other pairs or other values than the main query did."""
        usable = self._totals(answers, BY_CELL, [("usable",)]).by_cell(self._design)
        if (usable[..., 0] != self.arranged.count("usable")).any():
            raise changed_error()
        for k in self._references:
            departure = [(f"d{k}",)]
            second_reading = self._totals(answers, BY_BUYER, departure).by_unit(self._design, 0)
            first_reading = self.arranged.by_unit(0, departure)
            self.arranged.result.check_same(k, second_reading, first_reading)

    def scores(self, answers: Mapping[GroupBy, GroupSums], r: int) -> Sums:
        """Add the engine's corrections to residual r's sums that hold if every pair is absent."""
        design = self._design
        changes = self._changes(r)
        by_buyer = self._totals(answers, BY_BUYER, changes).by_unit(design, 0)
        by_seller = self._totals(answers, BY_SELLER, changes).by_unit(design, 1)
        if design.clustered:
            products = np.zeros((*design.shape, self.width, self.width))
            cluster_changes = self._totals(answers, BY_CLUSTERS, changes)
        else:
            products = self._added_by_pairs(answers, r)
            cluster_changes = None
        scores = Sums(products, by_buyer, by_seller)

        for p, q in np.ndindex(design.shape):
            baseline = self._baseline(p, q)
            factors = None
            if self._has_zeros[p, q]:
                factors = baseline.score_factors(self.residuals[r][p, q], self.width)
                baseline.add_scores_to(scores, factors)
            if cluster_changes is not None:
                in_cell = cluster_changes.where(cluster_changes.is_in_cell(design, p, q))
                scores.products[p, q] += _added_by_clusters(baseline, factors, in_cell)
        return scores

    def _summands_by_group(self) -> dict[GroupBy, list[Summand]]:
        """Return what to sum. The departures and ``usable`` serve only `check_unchanged`."""
        departures: list[Summand] = [(f"d{k}",) for k in self._references]
        changes = []
        products = []
        for r in range(len(self.residuals)):
            changes += self._changes(r)
            products += self._outer_product("listed", r)
            if self._has_zeros.any():
                products += self._outer_product("absent", r)

        wanted: dict[Grains, list[Summand]] = {
            BY_BUYER: changes + departures,
            BY_SELLER: changes,
            BY_CELL: [("usable",)],
        }
        if self._design.clustered:
            wanted[BY_CLUSTERS] = changes
        else:
            wanted[BY_CELL].extend(products)
        return {self._whole.group_by(grains): summands for grains, summands in wanted.items()}

    def _columns_by_unit(self) -> list[dict[str, Array]]:
        """Return what to upload for each side: representatives, weights and parts of columns."""
        grains = ["unit", "arm"]
        if self._design.clustered:
            grains.append("cluster")

        by_side = []
        for axis, side in enumerate(self._design.sides):
            uploads = {}
            for grain in grains:
                name = self._whole.grain_column(axis, grain)
                uploads[name] = self._whole.representatives(axis, grain)
            uploads[self._whole.weight_column(axis)] = side.weights
            for k, column in enumerate(self.columns):
                part = getattr(column, side.name)
                if part is not None:
                    uploads[f"{side.name}_part{k}"] = part
            by_side.append(uploads)
        return by_side

    def _with_cells(self, frame: Any) -> Any:
        """Join to each pair the values of its cell.

        ``slope{r}_{k}`` is column k's weight in residual r. ``filled`` is 1 if the cell has absent
        pairs that count as zeros, and 0 otherwise.
        """
        # An arm's representative is its first unit.
        first_buyers = np.array([arm.start for arm in self._design.buyers.arms], np.int32)
        first_sellers = np.array([arm.start for arm in self._design.sellers.arms], np.int32)
        buyer_of_cell, seller_of_cell = np.meshgrid(first_buyers, first_sellers, indexing="ij")
        buyer_arm, seller_arm = self._whole.group_by(BY_CELL)

        cells = {buyer_arm: buyer_of_cell.ravel(), seller_arm: seller_of_cell.ravel()}
        for r, residual in enumerate(self.residuals):
            for k in range(len(self.columns)):
                cells[f"slope{r}_{k}"] = residual[..., k].ravel()
        cells["filled"] = self._has_zeros.astype(float).ravel()
        uploaded = self.query.engine.upload(pa.table(cells))
        return frame.join(uploaded, on=[buyer_arm, seller_arm], how="inner")

    def _with_columns(self, frame: Any) -> Any:
        """Add each regression column's true value, ``listed{k}``, and baseline, ``absent{k}``."""
        constants = self._baseline(0, 0).constants  # They are the same in every cell.
        values = {}
        for k, column in enumerate(self.columns):
            absent = float_constant(constants[k])
            for side in SIDES:
                if getattr(column, side) is not None:
                    absent = absent + nw.col(f"{side}_part{k}")
            listed = absent
            if column.paired:
                listed = absent + nw.col(f"d{column.variable}")
            values[f"absent{k}"] = absent
            values[f"listed{k}"] = listed
        return frame.with_columns(**values)

    def _with_residuals(self, frame: Any) -> Any:
        """Add weight times residual, as ``listed_residual{r}`` and ``absent_residual{r}``.

        Each is 0 where it does not count.
        """
        buyer_weight = nw.col(self._whole.weight_column(0))
        seller_weight = nw.col(self._whole.weight_column(1))

        def weighted_residual(prefix: str, r: int) -> Any:
            pieces = []
            for k in range(len(self.columns)):
                pieces.append(nw.col(f"{prefix}{k}") * nw.col(f"slope{r}_{k}"))
            return reduce(add, pieces) * buyer_weight * seller_weight

        residuals = {}
        for r in range(len(self.residuals)):
            if_absent = weighted_residual("absent", r)
            residuals[f"listed_residual{r}"] = when_usable(weighted_residual("listed", r))
            residuals[f"absent_residual{r}"] = if_absent * nw.col("filled") * nw.col("eligible")
        return frame.with_columns(**residuals)

    def _with_scores(self, frame: Any) -> Any:
        """Add the scores ``listed{r}_{k}`` and ``absent{r}_{k}``, and their difference."""
        scores = {}
        for r, k in np.ndindex(len(self.residuals), self.width):
            listed = nw.col(f"listed_residual{r}") * nw.col(f"listed{k}")
            absent = nw.col(f"absent_residual{r}") * nw.col(f"absent{k}")
            scores[f"listed{r}_{k}"] = listed
            scores[f"absent{r}_{k}"] = absent
            scores[f"change{r}_{k}"] = listed - absent
        return self.query.engine.computed_once(frame).with_columns(**scores)

    def _added_by_pairs(self, answers: Mapping[GroupBy, GroupSums], r: int) -> Array:
        """Return each cell's sum of ``listed listed' - absent absent'``, with no clusters.

        The shape is (buyer arms, seller arms, width, width).
        """
        listed = self._totals(answers, BY_CELL, self._outer_product("listed", r))
        upper_triangles = listed.by_cell(self._design)
        if self._has_zeros.any():
            absent = self._totals(answers, BY_CELL, self._outer_product("absent", r))
            upper_triangles -= absent.by_cell(self._design)
        return symmetric_from_upper(upper_triangles, self.width)

    def _totals(
        self, answers: Mapping[GroupBy, GroupSums], grains: Grains, summands: Sequence[Summand]
    ) -> GroupTotals:
        """Pick some summands of one group-by from the engine's answers."""
        return GroupTotals.of(answers[self._whole.group_by(grains)], summands)

    def _outer_product(self, prefix: str, r: int) -> list[Summand]:
        """Return the upper triangle of the "listed" or the "absent" score's outer product."""
        names = [f"{prefix}{r}_{k}" for k in range(self.width)]
        return list(itertools.combinations_with_replacement(names, 2))

    def _baseline(self, p: int, q: int) -> Baseline:
        reference = self.arranged.result.plan.references_of(self.columns)
        return Baseline(self._design, self.columns, p, q, reference)

    def _changes(self, r: int) -> list[Summand]:
        """Return residual r's summands of ``listed - absent``, one for each regressor."""
        return [(f"change{r}_{k}",) for k in range(self.width)]

    @cached_property
    def _has_zeros(self) -> Array:
        """Whether each cell has absent pairs that count as zeros: (buyer arms, seller arms)."""
        has_absent_pairs = self.arranged.count("eligible") < self._design.cell_sizes
        return self.query.zeros & has_absent_pairs

    @property
    def _design(self) -> Design:
        return self.arranged.design

    @property
    def _whole(self) -> Breakdown:
        return Breakdown(self._design)

    @property
    def _references(self) -> Mapping[int, float]:
        return self.arranged.result.plan.references


def _added_by_clusters(
    baseline: Baseline, factors: Sequence[Array] | None, changes: GroupTotals
) -> Array:
    """Return what the listed pairs add to one cell's products, of shape (width, width).

    `changes` holds c, the total of ``listed - absent``, for each of the cell's pairs of clusters
    that has rows. With A for the total score that those clusters would have if all their pairs
    were absent, this is the sum of ``(c + A)(c + A)' - A A'``. `factors` are the cell's
    `Baseline.score_factors`, or None if no absent pair counts, so that A is 0.
    """
    # `cross_products` reads one row at a time, so each row should lie together in memory.
    change = np.ascontiguousarray(changes.totals)
    if factors is None:
        return cross_products(change)
    buyer_cluster = baseline.design.buyers.cluster_of[changes.buyer]
    seller_cluster = baseline.design.sellers.cluster_of[changes.seller]
    absent = baseline.on_cluster_pairs(baseline.by_cluster(factors), buyer_cluster, seller_cluster)
    return cross_products(change + absent) - cross_products(absent)
