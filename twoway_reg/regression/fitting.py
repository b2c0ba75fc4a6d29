"""Fit one regression to the pairs. Every fit, subgroup, metric and simulated draw comes here."""

from __future__ import annotations

import contextlib
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ..design.cells import Design
from ..errors import DesignError, UnavailableError, counted
from ..linalg import Array
from ..pairs.sums import Pairs, Sums
from .centring import Centred, centre, decompose, whole
from .regressors import Layout, Regressor
from .screening import screen
from .solution import LeastSquares, RatioOfMeans
from .solved import Regression

FEW_NONZERO = 10

#: Residuals whose squares are a smaller share of what cancelled in them are summed afresh.
_CANCELLED = 1e-4
#: Below these shares, residuals are round-off: if summed afresh, and if derived from the moments.
_EXACT, _EXACT_DERIVED = 1e-22, 1e-14


@dataclass(frozen=True, eq=False)
class Specification:
    """Which regression to fit. The numbers are places among the pairs' variables."""

    layout: Layout
    outcome: int
    #: The variable of each of the layout's covariate columns, after the constant.
    covariates: Sequence[int] = ()
    #: With this, the estimand in each cell is the outcome's mean over this variable's.
    denominator: int | None = None
    #: Past outcomes. Each adds its three ANOVA parts, with one slope for all cells.
    history: Sequence[int] = ()
    decompose: bool = False


def fit_regression(pairs: Pairs, specification: Specification) -> Regression:
    """Solve the normal equations. The second pass over the pairs waits until it is needed."""
    centred, layout, warnings = _prepared(pairs, specification)
    design, moments = pairs.design, centred.moments
    fits = []
    for place in centred.outcome_places:
        if centred.is_constant(place):
            moments.products[:, :, place, :] = moments.products[:, :, :, place] = 0.0
        fits.append(LeastSquares(design, layout, centred.columns, moments, place))
    fit = fits[0]
    if specification.denominator is not None:
        empty = pairs.nonzero(specification.denominator) == 0
        fit = RatioOfMeans(design, layout, centred.columns, moments, fit.outcome, fits[1], empty)
    warnings += _sparse_cells(design, pairs.nonzero(specification.outcome))

    second_pass = partial(pairs.scores, centred.columns, fit.residual_weights, fit.width)
    residuals, scores, round_off = fit.residual_sums(), None, _EXACT_DERIVED
    if design.plain and (residuals.mass < _CANCELLED * fit.gross_squares).any():
        with contextlib.suppress(UnavailableError):
            scores = second_pass()
            residuals, round_off = scores.take([0]), _EXACT
    if fit.total_squares == 0 or residuals.mass.sum() <= round_off * fit.total_squares:
        residuals = moments.combined(design, np.zeros_like(fit.residual_weights))
        scores = Sums.zeros(design, fit.width)
        cause = "is constant" if fit.total_squares == 0 else "is fitted exactly by the regression"
        warnings.append(
            f"The outcome {fit.name} {cause}, so every standard error is zero. Check that it is "
            "the right column."
        )
    return Regression(fit, pairs.counts, residuals, scores or second_pass, tuple(warnings))


def _prepared(pairs: Pairs, specification: Specification) -> tuple[Centred, Layout, list[str]]:
    """Centre, decompose and screen the columns."""
    layout, design = specification.layout, pairs.design
    covariates = [whole(pairs, k) for k in (*specification.covariates, *specification.history)]
    outcomes = [specification.outcome, specification.denominator]
    centred = centre(pairs, covariates, [whole(pairs, k) for k in outcomes if k is not None])
    if (pairs.counts != design.cell_sizes).any():
        _check_cells(design, centred.moments)
        if specification.decompose:
            raise DesignError(
                "decompose=True needs every buyer-seller pair, and some are excluded. Fit without "
                "it, or add buyer-level and seller-level covariates yourself."
            )
    past = range(1 + len(specification.covariates), 1 + len(covariates))
    if past:
        common, names = np.ones(len(design.cells)), {k: covariates[k - 1].name for k in past}
        added = [Regressor(name, name, k, common, len(name)) for k, name in names.items()]
        layout = replace(layout, regressors=[*layout.regressors, *added])
    if past or specification.decompose:
        chosen = range(1, past.stop) if specification.decompose else past
        centred, layout = decompose(pairs, centred, layout, chosen)
    return screen(centred, layout)


def _check_cells(design: Design, moments: Sums) -> None:
    """With excluded pairs, each cell must still have two buyers and two sellers."""
    for cell, (p, q) in enumerate(np.ndindex(design.shape)):
        buyers = np.count_nonzero(moments.by_buyer[0, q, design.buyers.arms[p]] > 1e-9)
        sellers = np.count_nonzero(moments.by_seller[0, p, design.sellers.arms[q]] > 1e-9)
        if min(buyers, sellers) < 2:
            raise DesignError(
                f"The cell {design.cell_name(cell)} has pairs from {counted(int(buyers), 'buyer')} "
                f"and {counted(int(sellers), 'seller')}; an empty cell has no mean, and a variance "
                "needs two units on each side. Include more pairs, or merge the arm with another."
            )


def _sparse_cells(design: Design, nonzero: Array) -> list[str]:
    cell = int(nonzero.argmin())
    if nonzero.flat[cell] >= FEW_NONZERO:
        return []
    advice = "cov_type='guarded' holds up best, and randomization_test() is exact."
    if design.has_lone_clusters:
        if (nonzero == design.cell_sizes).all():  # A strip-plot trial is small, but not sparse.
            return []
        advice = "randomization_test() is exact."
    found = counted(int(nonzero.flat[cell]), "non-zero outcome")
    return [
        f"The cell {design.cell_name(cell)} has {found}, fewer than {FEW_NONZERO}, so intervals "
        f"may cover too rarely. {advice}"
    ]
