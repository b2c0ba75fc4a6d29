"""Reduce the pairs to a regression, in two passes over them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from . import covariates
from .design import Design
from .errors import DesignError, counted
from .layout import Layout
from .linalg import Array
from .regression import LeastSquares, Regression
from .sums import Column, Pairs, Sums

FEW_NONZERO = 10


@dataclass(frozen=True, eq=False)
class Reduction:
    """A regression, its centred columns, and the doubts that hold under every estimator."""

    regression: Regression
    columns: Sequence[Column]
    warnings: tuple[str, ...]


def reduce_pairs(pairs: Pairs, layout: Layout, decompose: bool) -> Reduction:
    """Fit the regression. Every fit, and every draw of a simulation, goes through here."""
    design = pairs.design
    centred = covariates.Centred(*covariates.centre(pairs), layout)
    _check_cells(design, centred.moments)
    if decompose:
        centred = covariates.decompose(pairs, centred)
    centred = covariates.screen(centred)
    columns, moments, outcome = centred.columns, centred.moments, centred.columns[-1]

    if covariates.is_constant(outcome, moments.pooled, -1):
        moments.products[:, :, -1, :] = moments.products[:, :, :, -1] = 0.0
    names = [column.name for column in columns]
    fit = LeastSquares(design, centred.layout, names, moments, outcome.origin + outcome.shift)
    residuals = pairs.sums(columns, fit.residual_weights)
    warnings = [*centred.warnings, *_sparse_cells(design, pairs.nonzero())]
    if fit.total_squares == 0 or residuals.counts.sum() <= 1e-22 * fit.total_squares:
        residuals = Sums.zeros(design, len(columns) - 1)
        cause = "is constant" if fit.total_squares == 0 else "is fitted exactly by the regression"
        warnings.append(
            f"The outcome {outcome.name} {cause}, so every standard error is zero. Check that it "
            "is the right column."
        )
    return Reduction(Regression(fit, residuals), columns, tuple(warnings))


def _check_cells(design: Design, moments: Sums) -> None:
    """With excluded pairs, each cell must still have two buyers and two sellers."""
    if (moments.counts == design.cell_sizes).all():
        return
    for cell, (p, q) in enumerate(np.ndindex(design.shape)):
        buyers = np.count_nonzero(moments.by_buyer[0, q, design.buyers.arms[p]])
        sellers = np.count_nonzero(moments.by_seller[0, p, design.sellers.arms[q]])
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
    found = counted(int(nonzero.flat[cell]), "non-zero outcome")
    return [
        f"The cell {design.cell_name(cell)} has {found}, fewer than {FEW_NONZERO}, so intervals "
        "may cover too rarely. cov_type='refined' holds up best, and randomization_test() is exact."
    ]
