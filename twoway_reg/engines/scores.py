"""The second pass on an engine: from the main query's sums if they suffice, or by another scan.

As for a log in memory, both start as if every pair were absent, and correct the listed ones.
"""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from functools import reduce
from operator import add
from typing import TYPE_CHECKING, Any

import narwhals.stable.v2 as nw
import numpy as np
import pyarrow as pa

from ..design.sides import SIDES
from ..linalg import Array
from ..pairs.absent import Baseline
from ..pairs.sums import Column, Sums, cross_products
from .backend import GroupBy, GroupSums, Summand, changed, exact
from .query import Query, classes, when_usable
from .sums import BY_CELL, BY_UNIT, View

if TYPE_CHECKING:
    from .store import EnginePairs

#: Folded squares that are a smaller share of what cancelled in them have too few digits.
_CANCELLED = 1e-6


def folded_scores(
    pairs: EnginePairs, columns: Sequence[Column], residual: Array, width: int
) -> Sums | None:
    """The scores when only the outcome varies by pair, or None if a scan is needed.

    In a cell the covariates are L_i + R_j, and the residual is a_i + b_j + d_ij. A listed pair
    adds g (L + R)(L + R)' to the products, with g = 2 d (a + b) + d^2. No part of that is more
    than linear in both sides at once, so sums by unit of d and d^2 times the other side's
    covariates give it all.
    """
    plan, design = pairs.summed.plan, pairs.design
    if not plan.folded or [c.paired or c.split for c in columns] != [False] * width + [True]:
        return None
    # Each side's part of the columns is a matrix times (1, its covariates as the engine has them).
    reference = np.append(np.zeros(width), pairs.origin(columns[-1].variable))
    loadings = [np.zeros((width + 1, 1 + len(plan.covariates(k)))) for k in (0, 1)]
    loadings[0][:, 0] = Baseline(design, columns, 0, 0, reference).constants
    for k, (row, column) in itertools.product((0, 1), enumerate(columns)):
        if column.variable in plan.covariates(k):
            loadings[k][row, 1 + plan.covariates(k).index(column.variable)] = 1.0
            loadings[k][row, 0] += plan.origins[column.variable] - column.origin

    sums, folds = Sums.zeros(design, width), [pairs.by_unit(k, plan.fold(k)) for k in (0, 1)]
    for cell in np.ndindex(design.shape):
        baseline, weights = Baseline(design, columns, cell[0], cell[1], reference), residual[cell]
        baseline.add_scores_to(sums, baseline.score_factors(weights, width))
        for k, part in enumerate(baseline.parts()):
            units, other = design.sides[k].arms[cell[k]], loadings[1 - k]
            linear, square = np.split(folds[k][:, cell[1 - k], units], [other.shape[1]])
            linear, square = weights[-1] * linear, weights[-1] ** 2 * square
            own, across, level = part[:width], other @ linear, weights @ part
            sums.by_unit[k][:, cell[1 - k], units] += own * linear[0] + across[:width]
            g = 2 * (level * linear[0] + weights @ across) + square[0]
            mixed = 2 * level * across[:width] + (0 if k else other[:width] @ square)
            cross = own @ mixed.T
            sums.products[cell] += (own * g) @ own.T + cross + cross.T
        if sums.mass[cell] < _CANCELLED * square[0].sum():
            return None
    return sums


def scanned_scores(
    pairs: EnginePairs, query: Query, columns: Sequence[Column], residual: Array, width: int
) -> Sums:
    """Have the engine sum each listed pair's scores, as they are and as if it were absent."""
    design, view, references = pairs.design, View(pairs.design), pairs.summed.plan.references
    reference = np.array([references[c.variable] if c.paired else 0.0 for c in columns])
    filled = query.zeros & (pairs.by_cell([("eligible",)])[..., 0] < design.cell_sizes)
    changes: list[Summand] = [(f"change{k}",) for k in range(width)]
    upper = np.triu_indices(width)
    squares = {
        kind: [(f"{kind}{i}", f"{kind}{j}") for i, j in zip(*upper, strict=True)]
        for kind in (["listed", "absent"] if filled.any() else ["listed"])
    }
    buyers, sellers, cells, clusters = map(view.by, [*BY_UNIT, BY_CELL, ("cluster", "cluster")])
    wanted: dict[GroupBy, list[Summand]] = {
        buyers: [*changes, *((f"d{k}",) for k in references)],
        sellers: changes,
        cells: [("usable",)],
    }
    if design.clustered:
        wanted[clusters] = changes
    else:
        wanted[cells] += itertools.chain(*squares.values())
    with query.engine.scan():
        baseline = Baseline(design, columns, 0, 0, reference)
        frame = _with_scores(pairs, query, baseline, residual, filled, width)
        found = query.group_sums(frame, wanted, design.clustered)

    def by_cell(terms: Sequence[Summand]) -> Array:
        return _arranged(pairs, found[cells], terms, None)

    if (by_cell([("usable",)])[0] != pairs.by_cell([("usable",)])[..., 0]).any():
        raise changed()
    for k in references:
        again = _arranged(pairs, found[buyers], [(f"d{k}",)], 0)
        pairs.summed.check_same(k, again, pairs.by_unit(0, [(f"d{k}",)]))
    by_unit = (_arranged(pairs, found[by], changes, k) for k, by in enumerate((buyers, sellers)))
    sums = Sums(np.zeros((*design.shape, width, width)), *by_unit)
    if not design.clustered:
        triangle = by_cell(squares["listed"]) - (by_cell(squares["absent"]) if filled.any() else 0)
        sums.products[..., upper[0], upper[1]] = np.moveaxis(triangle, 0, -1)
        sums.products[..., upper[1], upper[0]] = np.moveaxis(triangle, 0, -1)
    for p, q in np.ndindex(design.shape):
        baseline, factors = Baseline(design, columns, p, q, reference), None
        if filled[p, q]:
            factors = baseline.score_factors(residual[p, q], width)
            baseline.add_scores_to(sums, factors)
        if design.clustered:
            sums.products[p, q] += _cluster_products(baseline, factors, found[clusters], changes)
    return sums


def _with_scores(
    pairs: EnginePairs, query: Query, baseline: Baseline, residual: Array, filled: Array, width: int
) -> Any:
    """The pairs with each score: ``listed{k}``, ``absent{k}``, and their difference."""
    design, columns, references = pairs.design, baseline.columns, pairs.summed.plan.references
    by_unit = []
    for side in design.sides:
        kinds = ["unit", "arm", "cluster"] if design.clustered else ["unit", "arm"]
        own = {kind: classes(side, kind) for kind in kinds} | {"weight": side.weights}
        own |= {f"part{k}": getattr(column, side.name) for k, column in enumerate(columns)}
        by_unit.append({f"{side.name}_{n}": v for n, v in own.items() if v is not None})
    firsts = [np.array([arm.start for arm in side.arms], np.int32) for side in design.sides]
    arms = dict(zip(View(design).by(BY_CELL), np.meshgrid(*firsts, indexing="ij"), strict=True))
    cells = arms | {f"slope{k}": residual[..., k] for k in range(len(columns))}
    table = pa.table({n: v.ravel() for n, v in (cells | {"filled": filled * 1.0}).items()})
    frame = query.frame(pairs.variables, references, by_unit)
    frame = frame.join(query.engine.upload(table), on=list(arms), how="inner")

    values = {}
    for k, column in enumerate(columns):
        parts = [nw.col(f"{side}_part{k}") for side in SIDES if getattr(column, side) is not None]
        values[f"absent{k}"] = reduce(add, parts, exact(baseline.constants[k]))
        departure = [nw.col(f"d{column.variable}")] if column.paired else []
        values[f"listed{k}"] = reduce(add, departure, values[f"absent{k}"])
    residuals = {}
    for kind in ("listed", "absent"):
        terms = (nw.col(f"{kind}{k}") * nw.col(f"slope{k}") for k in range(len(columns)))
        residuals[kind] = reduce(add, terms) * nw.col("buyer_weight") * nw.col("seller_weight")
    frame = frame.with_columns(**values).with_columns(
        listed=when_usable(residuals["listed"]),
        absent=residuals["absent"] * nw.col("filled") * nw.col("eligible"),
    )
    scores: dict[str, Any] = {}
    for k in range(width):
        listed, absent = (nw.col(kind) * nw.col(f"{kind}{k}") for kind in residuals)
        scores |= {f"listed{k}": listed, f"absent{k}": absent, f"change{k}": listed - absent}
    return query.engine.computed(frame).with_columns(**scores)


def _arranged(
    pairs: EnginePairs, group_sums: GroupSums, terms: Sequence[Summand], k: int | None
) -> Array:
    """Sums by side k, as (term, other side's arm, unit), or by cell, as (term, arm, arm)."""
    sides, units = pairs.design.sides, (group_sums.first, group_sums.second)
    arms = [side.arm_of[own] for side, own in zip(sides, units, strict=True)]
    shape = pairs.design.shape if k is None else (len(sides[1 - k].sizes), len(sides[k]))
    at = arms if k is None else [arms[1 - k], units[k]]
    sums = np.zeros((len(terms), *shape))
    sums[:, at[0], at[1]] = [group_sums.sums[term] for term in terms]
    return sums


def _cluster_products(
    baseline: Baseline,
    factors: Sequence[Array] | None,
    group_sums: GroupSums,
    changes: Sequence[Summand],
) -> Array:
    """What the listed pairs add to a cell's cross-products of the totals of pairs of clusters."""
    (buyers, sellers), p, q = baseline.design.sides, baseline.p, baseline.q
    at = (buyers.arm_of[group_sums.first] == p) & (sellers.arm_of[group_sums.second] == q)
    change = np.array([group_sums.sums[term][at] for term in changes])
    if factors is None:
        return cross_products(change)
    buyer, seller = (
        buyers.cluster_of[group_sums.first[at]],
        sellers.cluster_of[group_sums.second[at]],
    )
    absent = baseline.on_cluster_pairs(baseline.by_cluster(factors), buyer, seller)
    return cross_products(change + absent) - cross_products(absent)
