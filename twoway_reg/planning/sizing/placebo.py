"""Placebo experiments on past outcomes, thousands at a time.

This serves a plain design with no covariates, under the refined or the guarded variance. There
the estimates and their variances follow from a few sums, and matrix products give those sums for
a whole batch of assignments. ``batched`` serves the other cases, but must list every unit.

A unit is *active* if any of its outcomes differs from the typical value, which is 0 in sparse
data. The time goes with the stored values: the other units are counted, but never listed.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ...covariance.pooled import Components, pooled_df
from ...covariance.refined import Arms
from ...covariance.scores import noise_of_means
from ...design.cells import Design
from ...design.randomizer import Randomizer
from ...design.scheme import Scheme
from ...linalg import Array
from ...pairs.grid import Grid
from ...pairs.noise import Anova, doubly_centred
from ...pairs.sparse import SparsePairs
from ...pairs.surface import Surface
from ..past import PastData
from .sensitivity import NullDraws, interval_half_widths
from .variation import CONTRASTS

DRAWS = 4000
#: The most stored values that placebos are run on. Each active unit counts as `UNIT_COST` more.
BUDGET = 500_000
UNIT_COST = 30

#: A batch has about this many flags, one for each draw and active unit. It sets the order in which
#: random numbers are used, so a change would alter every plan.
_FLOATS_AT_ONCE = 2**17


class CellSums(NamedTuple):
    """All that the analysis needs of each placebo."""

    #: Each cell's sum of the outcome, and of its square: (draw, p, q).
    totals: Array
    squares: Array
    #: Each side's `_scatter`: (draw, its arm, other side's arm, other side's arm).
    buyer_scatter: Array
    seller_scatter: Array


def active_outcomes(past: PastData) -> sparse.csr_matrix | None:
    """Return the outcome less its typical value, as a matrix of active buyers x active sellers.

    Returns None if the past data are on an engine, or are beyond `BUDGET`.
    """
    pairs = past.pairs
    if not isinstance(pairs, Grid | SparsePairs):
        return None
    design = pairs.design
    outcome = pairs.variables[past.specification.outcome]
    typical = past.regression.solution.columns[-1].origin
    if np.count_nonzero(outcome.values != typical) > BUDGET:
        return None

    if isinstance(pairs, SparsePairs) and typical == outcome.fill:
        position = pairs.listed.position
    else:  # Most pairs are listed, so the grid is little larger.
        position = np.arange(design.span)
    values = pairs.values_at(past.specification.outcome, position) - typical
    shape = (len(design.buyers), len(design.sellers))
    matrix = sparse.csr_matrix((values, design.locate(position)), shape)
    matrix.eliminate_zeros()

    active_buyers = matrix.getnnz(axis=1) > 0
    active_sellers = matrix.getnnz(axis=0) > 0
    active = matrix[active_buyers][:, active_sellers]
    cost = active.nnz + UNIT_COST * sum(active.shape)
    return active if cost <= BUDGET else None


def placebo_draws(
    active: sparse.csr_matrix, sides: Sequence[Randomizer], guarded: bool, alpha: float
) -> NullDraws:
    """Run `DRAWS` placebos on the `active_outcomes`, with guarded or refined intervals."""
    generator = np.random.default_rng(0)
    buyers, sellers = sides
    # Every draw has the same arm sizes, and nothing else of the design is used.
    design = Design(buyers.any_assigned, sellers.any_assigned)
    values = Surface(active)
    squares = Surface(active.power(2))

    active_buyers, active_sellers = active.shape
    batch_size = max(_FLOATS_AT_ONCE // (active_buyers + active_sellers), 16)
    batches = []
    for start in range(0, DRAWS, batch_size):
        draws = min(batch_size, DRAWS - start)
        treated = [
            buyers.scheme.draw_some(generator, active_buyers, draws),
            sellers.scheme.draw_some(generator, active_sellers, draws),
        ]
        batches.append(cell_sums(values, squares, treated, design))
    by_field = zip(*batches, strict=True)
    sums = CellSums(*map(np.concatenate, by_field))
    return analyse(Anova(design), sums, guarded, alpha)


def cell_sums(
    values: Surface, squares: Surface, treated: Sequence[Array], design: Design
) -> CellSums:
    """Add up the active outcomes, and their squares, under a batch of assignments.

    `treated` holds each side's flags, indexed (draw, active unit).
    """
    buyer_arms = _arm_indicators(treated[0])
    seller_arms = _arm_indicators(treated[1])
    treated_buyers = buyer_arms[:, 0]
    treated_sellers = seller_arms[:, 0]
    # Each unit's sum over each arm of the other side: (draw, other side's arm, unit).
    by_buyer = values.arm_sums(treated_sellers).swapaxes(0, 1)
    by_seller = values.transposed.arm_sums(treated_buyers).swapaxes(0, 1)
    return CellSums(
        totals=buyer_arms @ by_buyer.swapaxes(1, 2),
        squares=buyer_arms @ squares.arm_sums(treated_sellers).transpose(1, 2, 0),
        buyer_scatter=_scatter(by_buyer, buyer_arms, design.buyers.sizes),
        seller_scatter=_scatter(by_seller, seller_arms, design.sellers.sizes),
    )


def analyse(anova: Anova, sums: CellSums, guarded: bool, alpha: float) -> NullDraws:
    """Return the estimates and intervals that the saturated regression gives in each draw."""
    design = anova.design
    # An effect's weight on each pair of a cell, b_pq / n_pq: (effect, p, q).
    pair_weights = CONTRASTS / design.cell_sizes
    estimates = np.einsum("kpq,dpq->kd", pair_weights, sums.totals)

    sides = [
        _arm_variances(design.buyers.scheme, sums.buyer_scatter, pair_weights),
        _arm_variances(design.sellers.scheme, sums.seller_scatter, pair_weights.swapaxes(1, 2)),
    ]
    cell_noise = _noise_of_cell_means(anova, sums)
    effect_noise = CONTRASTS[:, None] ** 2 * cell_noise  # N: (effect, draw, p, q).
    pooled = _pooled_variances(anova, sums, cell_noise) if guarded else None
    half_widths = interval_half_widths(sides, effect_noise, pooled, pooled_df(anova), alpha)
    return NullDraws(estimates, half_widths)


def _arm_indicators(treated: Array) -> Array:
    """Turn flags indexed (draw, unit) into 1 or 0 for being in each arm: (draw, arm, unit)."""
    return np.stack([treated, ~treated], axis=1).astype(float)


def _scatter(unit_sums: Array, in_arm: Array, arm_sizes: Array) -> Array:
    """Return the centred cross-products of one side's unit sums, within each of its arms.

    With t_iq unit i's sum over the other side's arm q, the entry (draw, p, q, r) is
    ``sum_i t_iq t_ir - (sum_i t_iq)(sum_i t_ir) / I_p``, over the units of arm p. `unit_sums` is
    t, indexed (draw, q, unit), and `in_arm` is from `_arm_indicators`.
    """
    units_first = unit_sums.swapaxes(1, 2)
    products = (in_arm[:, :, None] * unit_sums[:, None]) @ units_first[:, None]
    totals = in_arm @ units_first
    return products - totals[..., None] * totals[..., None, :] / arm_sizes[:, None, None]


def _sums_of_squares(scatter: Array) -> Array:
    """Return the diagonal of a side's `_scatter`: (draw, its arm, other side's arm)."""
    return scatter.diagonal(axis1=2, axis2=3)


def _arm_variances(scheme: Scheme, scatter: Array, pair_weights: Array) -> Arms:
    """Return one side's Q for every effect and draw: (effect, draw, arm).

    ``Q_p = I_p / (I_p - 1) * w_p' scatter_p w_p``, where w is `pair_weights`, indexed (effect,
    this side's arm, other side's arm).
    """
    counts = scheme.counts
    squares = np.einsum("kpq,dpqr,kpr->kdp", pair_weights, scatter, pair_weights)
    squares = np.maximum(squares, 0.0)[:, :, None]  # With an axis for the one stratum.
    return Arms.of(scheme, squares * counts / (counts - 1), counts - 1.0)


def _noise_of_cell_means(anova: Anova, sums: CellSums) -> Array:
    """Return the variance that pair noise gives each cell's mean: (draw, p, q).

    Pair noise is what is left of a cell's sum of squares after its mean, its buyers' means and
    its sellers' means.
    """
    design = anova.design
    of_buyers = _sums_of_squares(sums.buyer_scatter) / design.sellers.sizes
    of_sellers = (_sums_of_squares(sums.seller_scatter) / design.buyers.sizes).swapaxes(1, 2)
    of_mean = sums.totals**2 / design.cell_sizes
    interaction = doubly_centred(sums.squares, of_buyers, of_sellers, of_mean)
    return noise_of_means(interaction, anova.dfs, anova.entries, design.cell_sizes)


def _pooled_variances(anova: Anova, sums: CellSums, cell_noise: Array) -> Array:
    """Return the pooled variance that guards the refined one: (effect, draw)."""
    design = anova.design
    scatters = []
    squared_weights = []
    loads = []
    for axis, scatter in enumerate((sums.buyer_scatter, sums.seller_scatter)):
        sizes = design.sides[axis].sizes
        other_sizes = design.sides[1 - axis].sizes
        # `Components.of` takes both indexed (..., other side's arm, stratum, this side's arm).
        squares = _sums_of_squares(scatter).swapaxes(1, 2)[:, :, None]
        scatters.append(squares * sizes / (sizes - 1))
        squared_weights.append(other_sizes[:, None, None] ** 2.0 * sizes)
        # A load is the sum of an estimate's squared weights on this side's units.
        arm_weights = CONTRASTS.sum(axis=2 - axis)
        load = arm_weights**2 @ (1 / sizes)
        loads.append(load[:, None, None])

    noise_load = (CONTRASTS**2 / design.cell_sizes).sum(axis=(1, 2))[:, None]
    components = Components.of(anova, design.cell_sizes, cell_noise, scatters, squared_weights)
    used_cells = CONTRASTS[:, None] != 0
    return components.variance(used_cells, loads, noise_load)
