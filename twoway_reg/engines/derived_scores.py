"""A regression's scores from the main query's sums, with no second scan.

A pair's *score* is its residual times its regressors. This module serves a plain design in which
every pair counts and only the outcome varies by pair. `scanned_scores` serves the rest.

In one cell, the columns of buyer i and seller j are ``L_i + R_j`` (their `Baseline`), apart from
the outcome's departure ``d_ij``, which is 0 on an absent pair. With w for the weights that turn
the columns into the residual, and w_y for the outcome's weight::

    residual_ij = a_i + b_j + u_ij,  where  a_i = w'L_i,  b_j = w'R_j,  u_ij = w_y d_ij
    score_ij    = residual_ij (L_i + R_j)

`Baseline` sums the scores as if every u were 0. Each listed pair then adds::

    u (L + R)             to its buyer's and its seller's sums, and
    g (L + R)(L + R)'     to the cell's products,  where  g = 2 u (a + b) + u^2.

Multiplied out, each piece of these is linear in L or in R. So each piece is a sum over one side's
units, of the unit's values times a sum of u or u^2 against the other side's covariates. The main
query has those sums (see `SumsPlan.score_summands`).
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..linalg import Array
from ..pairs.absent import Baseline
from ..pairs.sums import Column, Sums
from .arranged import ArrangedSums
from .sums import SumsPlan

#: If the residuals' sum of squares is a smaller share than this of the sum of u^2, so much has
#: cancelled that too few digits are left.
_LEAST_SHARE_LEFT = 1e-6


class _PartnerSums(NamedTuple):
    """Sums over each unit's listed pairs in one cell. For sellers, read L in place of R."""

    #: The sum of u, of shape (units,).
    u: Array
    #: The sum of u R, of shape (columns, units).
    u_times_partner: Array
    #: The sum of u^2, of shape (units,).
    square: Array
    #: The sum of u^2 R, of shape (width, units). Only buyers have it.
    square_times_partner: Array | None


def derived_scores(
    arranged: ArrangedSums, columns: Sequence[Column], residual: Array, width: int
) -> Sums | None:
    """Return one residual's `Pairs.scores`, or None if they need a scan. Every pair must count.

    `columns` are `width` regressors and then the outcome. `residual` holds each cell's w, and has
    the shape (buyer arms, seller arms, columns).
    """
    design = arranged.design
    plan = arranged.result.plan
    varies_by_pair = [column.paired or column.split for column in columns]
    only_outcome_varies = varies_by_pair == [False] * width + [True]
    if not (plan.derives_scores and only_outcome_varies):
        return None

    reference = plan.references_of(columns)
    # The constants are the same in every cell.
    constants = Baseline(design, columns, 0, 0, reference).constants
    loadings = [_loadings(plan, axis, columns, constants) for axis in (0, 1)]
    engine_sums = [arranged.by_unit(axis, plan.score_summands(axis)) for axis in (0, 1)]

    scores = Sums.zeros(design, width)
    for cell in np.ndindex(design.shape):
        p, q = cell
        weights = residual[cell]
        baseline = Baseline(design, columns, p, q, reference)
        baseline.add_scores_to(scores, baseline.score_factors(weights, width))

        for axis, unit_parts in enumerate(baseline.parts()):
            # This picks the cell from an array of shape (any, other side's arms, units).
            in_cell = np.s_[:, cell[1 - axis], design.sides[axis].arms[cell[axis]]]
            partners = _partner_sums(axis, engine_sums[axis][in_cell], loadings[1 - axis], weights)
            scores.by_unit[axis][in_cell] += _added_to_units(unit_parts, partners, width)
            scores.products[cell] += _added_to_products(unit_parts, partners, weights, width)

        # The first regressor is the constant, so its scores are the residuals.
        residual_squares = scores.products[p, q, 0, 0]
        u_squares = partners.square.sum()  # Either side's sums give the cell's total.
        if residual_squares < _LEAST_SHARE_LEFT * u_squares:
            return None
    return scores


def _loadings(plan: SumsPlan, axis: int, columns: Sequence[Column], constants: Array) -> Array:
    """Return the matrix M for which one side's part of the columns, L or R, is ``M @ (1, x)``.

    Here x holds the side's covariates as the engine has them, so M has the shape
    (columns, 1 + covariates). As in `Baseline.parts`, the `constants` go with the buyers.
    """
    covariates = plan.covariates(axis)
    loadings = np.zeros((len(columns), 1 + len(covariates)))
    if axis == 0:
        loadings[:, 0] = constants
    for row, column in enumerate(columns):
        if column.variable in covariates:
            loadings[row, 1 + covariates.index(column.variable)] = 1.0
            loadings[row, 0] += plan.origins[column.variable] - column.origin
    return loadings


def _partner_sums(
    axis: int, engine_sums: Array, partner_loadings: Array, weights: Array
) -> _PartnerSums:
    """Turn one side's sums of d and d^2 against (1, x) into sums of u and u^2 against R.

    `engine_sums` has a row for each of `SumsPlan.score_summands`, and a column for each of the
    side's units in the cell. `partner_loadings` are the other side's, and `weights` is w.
    """
    outcome_weight = weights[-1]
    linear_rows = partner_loadings.shape[1]
    linear = outcome_weight * engine_sums[:linear_rows]
    squared = outcome_weight**2 * engine_sums[linear_rows:]

    square_times_partner = None
    if axis == 0:
        regressor_loadings = partner_loadings[:-1]
        square_times_partner = regressor_loadings @ squared
    return _PartnerSums(
        u=linear[0],
        u_times_partner=partner_loadings @ linear,
        square=squared[0],
        square_times_partner=square_times_partner,
    )


def _added_to_units(unit_parts: Array, partners: _PartnerSums, width: int) -> Array:
    """Return each unit's sum of u (L + R), of shape (width, units).

    `unit_parts` is the side's L or R, of shape (columns, units).
    """
    return unit_parts[:width] * partners.u + partners.u_times_partner[:width]


def _added_to_products(
    unit_parts: Array, partners: _PartnerSums, weights: Array, width: int
) -> Array:
    """Return one side's share of the sum of g (L + R)(L + R)', of shape (width, width).

    With every inner sum over a buyer's listed pairs, the buyers' share is::

        sum over i of  G_i L_i L_i' + L_i C_i' + C_i L_i'
        G_i = sum(g) = 2 (a_i sum(u) + w' sum(u R)) + sum(u^2)
        C_i = 2 a_i sum(u R) + sum(u^2 R)

    The sellers' share swaps L with R and a with b. Their C has no sum of u^2, since the buyers'
    share already holds all of u^2 L R'.
    """
    regressors = unit_parts[:width]  # L
    unit_residual = weights @ unit_parts  # a
    partner_residuals = weights @ partners.u_times_partner  # sum(u b)
    g_sums = 2 * (unit_residual * partners.u + partner_residuals) + partners.square  # G

    cross_factors = 2 * unit_residual * partners.u_times_partner[:width]  # C
    if partners.square_times_partner is not None:
        cross_factors = cross_factors + partners.square_times_partner
    cross_products = regressors @ cross_factors.T
    return (regressors * g_sums) @ regressors.T + cross_products + cross_products.T
