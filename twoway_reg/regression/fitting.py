"""Fit one regression to the pairs. Every fit, subgroup, metric and simulated draw comes here.

The first pass over the pairs gives the sums of the columns, the *moments*. The coefficients and
the residuals' sums follow from those alone. A *second pass*, which sums the scores, is made only
if an estimator asks for it, or if the regression is so nearly exact that the moments lose digits.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ..design.cells import Design
from ..errors import DesignError, counted
from ..linalg import Array
from ..pairs.sums import Column, Pairs, Sums
from .centring import Centred, centre, column_of, decompose
from .cluster_sums import NO_WEIGHT
from .regressors import Layout, Regressor
from .residuals import residual_sums
from .screening import screen
from .second_pass import SecondPass
from .solution import LeastSquares, RatioOfMeans
from .solved import Regression

#: A cell with fewer non-zero outcomes than this gets a warning.
FEW_NONZERO = 10


@dataclass(frozen=True, eq=False)
class Specification:
    """Which regression to fit. The numbers are places among the pairs' variables."""

    layout: Layout
    outcome: int
    #: The variable of each of the layout's covariate columns, after the constant.
    covariates: Sequence[int] = ()
    #: With this, the estimand in each cell is the outcome's mean over this variable's.
    denominator: int | None = None
    #: Outcomes of the period before the experiment. Each adds its three ANOVA parts, with one slope
    #: for all cells.
    history: Sequence[int] = ()
    #: Whether the covariates are split into their ANOVA parts too.
    decompose: bool = False

    @property
    def outcomes(self) -> list[int]:
        """The outcome, and then any denominator."""
        if self.denominator is None:
            return [self.outcome]
        return [self.outcome, self.denominator]


def fit_regression(pairs: Pairs, specification: Specification) -> Regression:
    """Sum the columns, solve the normal equations, and find the sums of the residuals."""
    centred, layout = _columns(pairs, specification)
    centred, layout, warnings = screen(centred, layout)
    return _regression(pairs, specification, centred, layout, warnings)


def refit(pairs: Pairs, specification: Specification, fitted: Regression) -> Regression:
    """Do as `fit_regression` does, where only the outcomes differ from those of a `fitted` one.

    Its covariates are already split and screened, which saves a pass over the pairs.
    """
    covariates = fitted.solution.columns[1 : fitted.solution.width]
    centred = centre(pairs, covariates, _outcome_columns(pairs, specification))
    return _regression(pairs, specification, centred, fitted.layout, [])


def _regression(
    pairs: Pairs,
    specification: Specification,
    centred: Centred,
    layout: Layout,
    warnings: Sequence[str],
) -> Regression:
    """Solve for columns that have been summed. `warnings` are those about the covariates."""
    design = pairs.design
    solution = _solve(pairs, specification, centred, layout)
    warnings = [*warnings, *_sparse_cell_warnings(design, pairs.nonzero(specification.outcome))]

    second_pass = SecondPass(partial(pairs.scores, centred.columns, width=solution.width))
    residuals = residual_sums(solution, second_pass)
    if not residuals.mass.any():
        warnings.append(_no_residual_warning(solution))
    totals = pairs.totals(specification.outcome) if design.weighted else None
    return Regression(solution, pairs.counts, residuals, second_pass, tuple(warnings), totals)


def _columns(pairs: Pairs, specification: Specification) -> tuple[Centred, Layout]:
    """Centre and sum the columns, add the history to the layout, and split covariates in parts."""
    design = pairs.design
    covariates = [column_of(pairs, variable) for variable in specification.covariates]
    history = [column_of(pairs, variable) for variable in specification.history]
    centred = centre(pairs, covariates + history, _outcome_columns(pairs, specification))

    some_excluded = (pairs.counts != design.cell_sizes).any()
    if some_excluded:
        _check_cells(design, centred.moments)
        if specification.decompose:
            raise DesignError(
                "decompose=True needs every buyer-seller pair, and some are excluded. Fit without "
                "it, or add buyer-level and seller-level covariates yourself."
            )

    layout = specification.layout
    all_places = range(1, len(centred.covariates))
    history_places = all_places[len(covariates) :]
    if history:
        layout = _with_common_slopes(design, layout, centred, history_places)
    if specification.decompose:
        return decompose(pairs, centred, layout, all_places)
    if history:
        return decompose(pairs, centred, layout, history_places)
    return centred, layout


def _outcome_columns(pairs: Pairs, specification: Specification) -> list[Column]:
    return [column_of(pairs, variable) for variable in specification.outcomes]


def _with_common_slopes(design: Design, layout: Layout, centred: Centred, places: range) -> Layout:
    """Return the layout with one more slope, shared by all cells, for each column at `places`."""
    in_every_cell = np.ones(len(design.cells))
    regressors = list(layout.regressors)
    for place in places:
        name = centred.covariates[place].name
        regressors.append(
            Regressor(name, term=name, covariate=place, coding=in_every_cell, cut=len(name))
        )
    return replace(layout, regressors=regressors)


def _solve(
    pairs: Pairs, specification: Specification, centred: Centred, layout: Layout
) -> LeastSquares:
    """Return the solution for the outcome, or for its ratio to the denominator."""
    design = pairs.design
    columns = centred.columns
    moments = centred.moments
    for place in centred.outcome_places:
        if centred.is_constant(place):  # What is left of it is round-off, and must not be fitted.
            moments.products[:, :, place, :] = 0.0
            moments.products[:, :, :, place] = 0.0

    outcome = centred.outcome_places[0]
    if specification.denominator is None:
        return LeastSquares(design, layout, columns, moments, outcome)
    denominator = LeastSquares(design, layout, columns, moments, centred.outcome_places[1])
    empty = pairs.nonzero(specification.denominator) == 0
    return RatioOfMeans(design, layout, columns, moments, outcome, denominator, empty)


def _check_cells(design: Design, moments: Sums) -> None:
    """Refuse a cell that excluded pairs have left with fewer than two buyers or two sellers."""
    for cell, (p, q) in enumerate(np.ndindex(design.shape)):
        buyer_weights = moments.by_buyer[0, q, design.buyers.arms[p]]
        seller_weights = moments.by_seller[0, p, design.sellers.arms[q]]
        buyers = int(np.count_nonzero(buyer_weights > NO_WEIGHT))
        sellers = int(np.count_nonzero(seller_weights > NO_WEIGHT))
        if min(buyers, sellers) < 2:
            raise DesignError(
                f"The cell {design.cell_name(cell)} has pairs from {counted(buyers, 'buyer')} "
                f"and {counted(sellers, 'seller')}; an empty cell has no mean, and a variance "
                "needs two units on each side. Include more pairs, or merge the arm with another."
            )


def _sparse_cell_warnings(design: Design, nonzero: Array) -> list[str]:
    """Return a warning about the cell with the fewest non-zero outcomes, if it has too few."""
    cell = int(nonzero.argmin())
    fewest = int(nonzero.flat[cell])
    if fewest >= FEW_NONZERO:
        return []
    advice = "cov_type='guarded' holds up best, and randomization_test() is exact."
    if design.has_lone_clusters:
        if (nonzero == design.cell_sizes).all():  # A strip-plot trial is small, but not sparse.
            return []
        advice = "randomization_test() is exact."
    return [
        f"The cell {design.cell_name(cell)} has {counted(fewest, 'non-zero outcome')}, fewer than "
        f"{FEW_NONZERO}, so intervals may cover too rarely. {advice}"
    ]


def _no_residual_warning(solution: LeastSquares) -> str:
    """Return the warning for an outcome whose residuals are all zero."""
    cause = "is constant" if solution.total_squares == 0 else "is fitted exactly by the regression"
    return (
        f"The outcome {solution.name} {cause}, so every standard error is zero. Check that it is "
        "the right column."
    )
