"""Placebo experiments that each go through a real fit: any design, covariates and variance."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from ...covariance.base import Estimator
from ...design.cells import CELLS, EFFECT_WEIGHTS, EFFECTS, Design
from ...design.randomizer import Randomizer
from ...errors import DesignError, warn
from ...inference.estimates import Inference
from ...linalg import Array
from ...pairs.grid import Grid
from ...pairs.listing import PairList, cell_key
from ...pairs.sparse import SparsePairs
from ...pairs.sums import Variable
from ...progress import progress_bar
from ...regression.fitting import Specification, fit_regression
from ...regression.regressors import Layout
from .placebo_assignments import PlaceboAssignments
from .sensitivity import NullDraws

DRAWS = 1500
#: The most stored pairs that are refitted. Each unit counts as `UNIT_COST` more.
BUDGET = 300_000
UNIT_COST = 10
#: If this many first draws all have no answer, the rest are not tried.
_GIVE_UP_AFTER = 50


def stored_pairs(pairs: Grid | SparsePairs) -> int:
    """Return the number of pairs for which a store holds values."""
    return pairs.design.pairs if isinstance(pairs, Grid) else len(pairs.listed.key)


def are_affordable(pairs: Grid | SparsePairs) -> bool:
    """Whether the pairs are within `BUDGET`."""
    units = len(pairs.design.buyers) + len(pairs.design.sellers)
    return stored_pairs(pairs) + UNIT_COST * units <= BUDGET


class _Refit(NamedTuple):
    """One placebo's estimates and the half-widths of their intervals, with NaN for no answer."""

    errors: Array
    half_widths: Array
    #: Why the fit was refused, if it was.
    refusal: str | None


@dataclass(frozen=True, eq=False)
class Refitter:
    """Fits past data under placebo assignments, one at a time."""

    pairs: Grid | SparsePairs
    #: The past data's own regression, which has one cell.
    specification: Specification
    estimator: Estimator
    alpha: float

    def draws(self, sides: Sequence[Randomizer]) -> NullDraws:
        """Return the estimates and intervals of `DRAWS` placebos, or of all if there are fewer.

        A placebo with no answer gets an infinite interval, so it never rejects, and there is a
        warning. If none has an answer, the first one's error is raised.
        """
        assignments = PlaceboAssignments(sides, DRAWS)
        self.check_any_answers(assignments)
        numbers = progress_bar("Placebos", len(assignments), range(len(assignments)))
        fits = [self._refit(assignments, draw) for draw in numbers]
        errors = np.transpose([fit.errors for fit in fits])
        half_widths = np.transpose([fit.half_widths for fit in fits])
        # An estimator such as ``liu`` has no interval for some effects, which is no failure.
        has_failed = np.array([fit.refusal is not None for fit in fits])
        self.warn_of_failures(assignments, has_failed | np.isnan(errors).any(axis=0))
        return NullDraws(errors, np.where(np.isnan(half_widths), np.inf, half_widths))

    def check_any_answers(self, assignments: PlaceboAssignments) -> None:
        """Raise the first placebo's error, if the first `_GIVE_UP_AFTER` are all refused."""
        refusals = []
        for draw in range(min(len(assignments), _GIVE_UP_AFTER)):
            refusal = self._refit(assignments, draw).refusal
            if refusal is None:
                return
            refusals.append(refusal)
        raise DesignError(refusals[0])

    def warn_of_failures(self, assignments: PlaceboAssignments, has_failed: Array) -> None:
        """Warn of the flagged placebos, with the reason why the first has no answer."""
        if not has_failed.any():
            return
        first = self._refit(assignments, int(has_failed.argmax()))
        reason = first.refusal
        if reason is None and np.isnan(first.errors).any():
            reason = "The denominator is zero in a cell, so there is no ratio."
        message = (
            f"{int(has_failed.sum()):,} of {len(assignments):,} placebo assignments have no "
            "answer, and count as not detected."
        )
        warn([message if reason is None else f"{message} The first reason: {reason}"])

    def _refit(self, assignments: PlaceboAssignments, draw: int) -> _Refit:
        """Fit one placebo. A fit whose variance fails keeps its estimates."""
        pairs = _assigned(self.pairs, assignments.sides, assignments.one(draw))
        specification = replace(self.specification, layout=in_four_cells(self.specification.layout))
        unknown = np.full(len(EFFECTS), np.nan)
        errors = unknown
        try:
            regression = fit_regression(pairs, specification)
            rows = regression.layout.cell_rows(regression.design.effect_weights)
            has_no_ratio = (EFFECT_WEIGHTS != 0) @ regression.solution.undefined.ravel()
            errors = np.where(has_no_ratio, np.nan, regression.solution.estimate(rows))
            estimates = Inference(regression, self.estimator).estimates(rows, EFFECTS)
        except DesignError as refusal:
            return _Refit(errors, unknown, str(refusal))
        return _Refit(errors, estimates.half_length(self.alpha), None)


def in_four_cells(layout: Layout) -> Layout:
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
