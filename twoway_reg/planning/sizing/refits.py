"""Placebo experiments that each go through a real fit: any design, covariates and variance."""

from __future__ import annotations

import itertools
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ...covariance.base import Estimator
from ...design.cells import CELLS, EFFECTS, Design
from ...design.randomizer import Randomizer
from ...errors import DesignError, warn
from ...inference.estimates import Inference
from ...linalg import Array
from ...pairs.grid import Grid
from ...pairs.listing import PairList, cell_key
from ...pairs.sparse import SparsePairs
from ...pairs.sums import Pairs, Variable
from ...progress import progress_bar
from ...regression.fitting import Specification, fit_regression
from ...regression.regressors import Layout
from ..randomizers import assignments
from .sensitivity import NullDraws

DRAWS = 1500
#: The most stored pairs that are refitted. Each unit counts as `UNIT_COST` more.
BUDGET = 300_000
UNIT_COST = 10
#: If this many first draws all have no answer, the rest are not tried.
_GIVE_UP_AFTER = 50


def refittable(pairs: Pairs) -> Grid | SparsePairs | None:
    """Return the pairs if they are in memory and within `BUDGET`, or else None."""
    if isinstance(pairs, Grid):
        stored = pairs.design.pairs
    elif isinstance(pairs, SparsePairs):
        stored = len(pairs.listed.key)
    else:
        return None
    units = len(pairs.design.buyers) + len(pairs.design.sellers)
    return pairs if stored + UNIT_COST * units <= BUDGET else None


def refitted_draws(
    pairs: Grid | SparsePairs,
    specification: Specification,
    sides: Sequence[Randomizer],
    estimator: Estimator,
    alpha: float,
) -> NullDraws:
    """Fit the past data under many placebo assignments, and return the estimates and intervals.

    A placebo with no answer gets an infinite interval, so it never rejects, and there is a
    warning. If none has an answer, the first one's error is raised.
    """
    specification = replace(specification, layout=_in_four_cells(specification.layout))
    placebos = progress_bar("Placebos", DRAWS, _placebo_assignments(sides))
    errors = []
    half_widths = []
    failures = []
    for assignment in placebos:
        # A fit whose variance fails keeps its estimates, which count towards the standard errors.
        error = np.full(len(EFFECTS), np.nan)
        half_width = np.full(len(EFFECTS), np.nan)
        try:
            regression = fit_regression(_assigned(pairs, sides, assignment), specification)
            rows = regression.layout.cell_rows(regression.design.effect_weights)
            error = regression.solution.estimate(rows)
            estimates = Inference(regression, estimator).estimates(rows, EFFECTS)
            half_width = estimates.half_length(alpha)
        except DesignError as failure:
            failures.append(str(failure))
        errors.append(error)
        half_widths.append(np.where(np.isnan(half_width), np.inf, half_width))
        if len(failures) == len(errors) == _GIVE_UP_AFTER:
            break

    if len(failures) == len(errors):
        raise DesignError(failures[0])
    if failures:
        message = (
            f"{len(failures):,} of {len(errors):,} placebo assignments have no answer, and count "
            f"as not detected. The first reason: {failures[0]}"
        )
        warn([message])
    return NullDraws(np.transpose(errors), np.transpose(half_widths))


def _placebo_assignments(sides: Sequence[Randomizer]) -> Iterable[Sequence[Array]]:
    """Return every assignment if there are at most `DRAWS`, or else that many with a fixed seed."""
    buyers, sellers = sides
    if buyers.scheme.count(DRAWS) * sellers.scheme.count(DRAWS) <= DRAWS:
        return itertools.product(
            buyers.scheme.every(buyers.strata), sellers.scheme.every(sellers.strata)
        )
    return itertools.islice(assignments(sides, seed=0), DRAWS)


def _in_four_cells(layout: Layout) -> Layout:
    """Extend the past data's layout of one cell: a mean for each of four, and shared slopes."""
    regressors = list(Layout.cell_means(len(CELLS)).regressors)
    in_every_cell = np.ones(len(CELLS))
    for regressor in layout.regressors:
        if regressor.covariate != 0:  # Covariate 0 is the constant.
            regressors.append(replace(regressor, coding=in_every_cell))
    return Layout(regressors)


def _assigned(
    pairs: Grid | SparsePairs, sides: Sequence[Randomizer], assignment: Sequence[Array]
) -> Grid | SparsePairs:
    """Return the same pairs as an experiment with this assignment, which sorts units by arm."""
    buyers, buyer_order = sides[0].assigned(assignment[0])
    sellers, seller_order = sides[1].assigned(assignment[1])
    design = Design(buyers, sellers)
    if isinstance(pairs, Grid):
        grid_order = np.ix_(buyer_order, seller_order)
        return Grid(design, _reordered(pairs.variables, buyer_order, seller_order, grid_order))

    # Listed pairs are sorted by a key that depends on their cell, so each needs a new one.
    old_buyer, old_seller = pairs.design.locate(pairs.listed.position)
    new_buyer_of = np.argsort(buyer_order)
    new_seller_of = np.argsort(seller_order)
    key = cell_key(design, new_buyer_of[old_buyer] * len(sellers) + new_seller_of[old_seller])
    pair_order = np.argsort(key)
    variables = _reordered(pairs.variables, buyer_order, seller_order, pair_order)
    return SparsePairs(design, variables, PairList(design, key[pair_order]), pairs.zeros)


def _reordered(
    variables: Sequence[Variable], buyer_order: Array, seller_order: Array, pair_order: Any
) -> list[Variable]:
    """Return the variables, each indexed by the order that belongs to its level."""
    orders = {"buyer": buyer_order, "seller": seller_order, "pair": pair_order}
    return [
        replace(variable, values=variable.values[orders[variable.level]]) for variable in variables
    ]
