"""Placebo experiments that each go through a real fit: any design, covariates and variance."""

from __future__ import annotations

import itertools
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from tqdm import tqdm

from ...covariance.base import Estimator
from ...design.cells import CELLS, EFFECTS, Design
from ...design.randomizer import Randomizer
from ...errors import DesignError, warn
from ...inference.estimates import Inference
from ...linalg import Array
from ...pairs.grid import Grid
from ...pairs.sparse import PairList, SparsePairs, cell_key
from ...pairs.sums import Pairs
from ...regression.fitting import Specification, fit_regression
from ...regression.regressors import Layout
from ..progress import PATIENCE
from ..randomizers import assignments
from .sensitivity import Draws

DRAWS = 1500
#: The most stored pairs that are refitted, with each unit counting as several.
BUDGET = 300_000
UNIT_COST = 10
#: If this many first draws have no answer, the rest are not tried.
_HOPELESS = 50


def affordable(pairs: Pairs) -> Grid | SparsePairs | None:
    """The pairs, if they are in memory and few enough."""
    if not isinstance(pairs, Grid | SparsePairs):
        return None
    stored = pairs.design.pairs if isinstance(pairs, Grid) else len(pairs.listed.key)
    return pairs if stored + UNIT_COST * sum(map(len, pairs.design.sides)) <= BUDGET else None


def refitted_draws(
    pairs: Grid | SparsePairs,
    specification: Specification,
    sides: Sequence[Randomizer],
    estimator: Estimator,
    alpha: float,
) -> Draws:
    """Try every assignment, or `DRAWS` of them. One that has no answer never rejects."""
    drawn: Iterable[Sequence[Array]] = itertools.islice(assignments(sides, 0), DRAWS)
    if sides[0].scheme.count(DRAWS) * sides[1].scheme.count(DRAWS) <= DRAWS:
        drawn = itertools.product(*(side.scheme.every(side.strata) for side in sides))
    specification = replace(specification, layout=_in_four_cells(specification.layout))
    errors, margins, reasons = [], [], []
    for assignment in tqdm(drawn, "Placebos", DRAWS, False, delay=PATIENCE, disable=None):
        error, margin = np.full((2, len(EFFECTS)), np.nan)
        try:
            regression = fit_regression(_assigned(pairs, sides, assignment), specification)
            rows = regression.layout.cell_rows(regression.design.effect_weights)
            error = regression.solution.estimate(rows)
            margin = Inference(regression, estimator).estimates(rows, EFFECTS).half_length(alpha)
        except DesignError as reason:
            reasons.append(str(reason))
        errors.append(error)
        margins.append(np.where(np.isnan(margin), np.inf, margin))
        if len(reasons) == len(errors) == _HOPELESS:
            break
    if len(reasons) == len(errors):
        raise DesignError(reasons[0])
    if reasons:
        share = f"{len(reasons):,} of {len(errors):,} placebo assignments"
        warn([f"{share} have no answer, and count as not detected. The first reason: {reasons[0]}"])
    return Draws(np.transpose(errors), np.transpose(margins))


def _in_four_cells(layout: Layout) -> Layout:
    """A mean for every cell, and one slope for each of the history's covariates."""
    common = np.ones(len(CELLS))
    slopes = [replace(each, coding=common) for each in layout.regressors if each.covariate]
    return Layout([*Layout.cell_means(len(CELLS)).regressors, *slopes])


def _assigned(
    pairs: Grid | SparsePairs, sides: Sequence[Randomizer], drawn: Sequence[Array]
) -> Grid | SparsePairs:
    """The same pairs, sorted for an assignment."""
    (buyers, rows), (sellers, columns) = map(Randomizer.assigned, sides, drawn)
    design = Design(buyers, sellers)
    if isinstance(pairs, Grid):
        order: Any = np.ix_(rows, columns)
    else:
        buyer, seller = pairs.design.locate(pairs.listed.position)
        key = cell_key(design, np.argsort(rows)[buyer] * len(sellers) + np.argsort(columns)[seller])
        order = np.argsort(key)
    index: dict[str, Any] = {"buyer": rows, "seller": columns, "pair": order}
    variables = [replace(each, values=each.values[index[each.level]]) for each in pairs.variables]
    if isinstance(pairs, Grid):
        return Grid(design, variables)
    return SparsePairs(design, variables, PairList(design, key[order]), pairs.zeros)
