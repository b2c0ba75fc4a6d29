"""Placebo experiments on past outcomes, thousands at a time.

With constant effects, an estimate's error and its variance do not depend on the effects. Placebo
assignments therefore give the test's power at every effect size, however skewed the outcome.
These are for a plain design with no covariates. The time goes with the stored values: units with
none are counted, never listed.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from ...covariance.pooled import Components, pooled_df
from ...covariance.refined import Arms
from ...covariance.scores import noise_of_means
from ...design.cells import Design
from ...design.randomizer import Randomizer
from ...linalg import Array
from ...pairs.grid import Grid
from ...pairs.noise import Anova, doubly_centred
from ...pairs.sparse import SparsePairs
from ...pairs.surface import Surface
from ..past import History
from .sensitivity import Draws, margins
from .variation import CONTRASTS

DRAWS = 4000
#: The most stored values that placebos are run on, with each active unit counting as several.
BUDGET = 500_000
UNIT_COST = 30

_FLOATS_AT_ONCE = 2**17


def active_outcomes(past: History) -> sparse.csr_matrix | None:
    """The outcome less its typical value, on the units where that is not all 0, if placebos on
    them take only seconds.
    """
    pairs, origin = past.pairs, past.regression.solution.columns[-1].origin
    if not isinstance(pairs, Grid | SparsePairs):
        return None
    design, outcome = pairs.design, pairs.variables[past.specification.outcome]
    if np.count_nonzero(outcome.values != origin) > BUDGET:
        return None
    if isinstance(pairs, SparsePairs) and origin == outcome.fill:
        position = pairs.listed.position
    else:  # Most pairs are listed, so the grid is little larger.
        position = np.arange(design.span)
    values = pairs.values_at(past.specification.outcome, position) - origin
    matrix = sparse.csr_matrix((values, design.locate(position)), tuple(map(len, design.sides)))
    matrix.eliminate_zeros()
    active = matrix[matrix.getnnz(axis=1) > 0][:, matrix.getnnz(axis=0) > 0]
    return active if active.nnz + UNIT_COST * sum(active.shape) <= BUDGET else None


def placebo_draws(
    active: sparse.csr_matrix, sides: Sequence[Randomizer], guarded: bool, alpha: float
) -> Draws:
    """Draw assignments, and analyse each."""
    generator = np.random.default_rng(0)
    # Every draw has the same numbers of units, so any one assignment gives the layout.
    anova = Anova(Design(*(side.assigned(np.arange(len(side.side)))[0] for side in sides)))
    surfaces = Surface(active), Surface(active.power(2))
    step = max(_FLOATS_AT_ONCE // sum(active.shape), 16)
    batches = []
    for start in range(0, DRAWS, step):
        treated = [
            side.scheme.draw_some(generator, units, min(step, DRAWS - start))
            for side, units in zip(sides, active.shape, strict=True)
        ]
        batches.append(cell_sums(*surfaces, treated, anova.design))
    sums = [np.concatenate(parts) for parts in zip(*batches, strict=True)]
    return analyse(anova, sums, guarded, alpha)


def cell_sums(
    values: Surface, squares: Surface, treated: Sequence[Array], design: Design
) -> list[Array]:
    """Each cell's total and sum of squares, and each side's `_scatter`, all with draws first.

    `treated` holds each side's flags, indexed (draw, active unit).
    """
    buyers, sellers = (np.stack([flags, ~flags], axis=1).astype(float) for flags in treated)
    by_buyer = values.arm_sums(sellers[:, 0]).swapaxes(0, 1)
    by_seller = values.transposed.arm_sums(buyers[:, 0]).swapaxes(0, 1)
    return [
        buyers @ by_buyer.swapaxes(1, 2),
        buyers @ squares.arm_sums(sellers[:, 0]).transpose(1, 2, 0),
        _scatter(by_buyer, buyers, design.buyers.sizes),
        _scatter(by_seller, sellers, design.sellers.sizes),
    ]


def analyse(anova: Anova, sums: Sequence[Array], guarded: bool, alpha: float) -> Draws:
    """What the saturated regression finds in each draw, from its `cell_sums`."""
    totals, squares, *scatters = sums
    design, mass = anova.design, anova.design.cell_sizes
    diagonals = [scatter.diagonal(axis1=2, axis2=3) for scatter in scatters]
    rows = diagonals[0] / design.sellers.sizes
    columns = (diagonals[1] / design.buyers.sizes).swapaxes(1, 2)
    interaction = doubly_centred(squares, rows, columns, totals**2 / mass)
    noise = noise_of_means(interaction, anova.dfs, anova.entries, mass)

    sides, per_pair = [], CONTRASTS / mass
    for side, scatter, own in zip(
        design.sides, scatters, (per_pair, per_pair.swapaxes(1, 2)), strict=True
    ):
        counts = side.scheme.counts
        spread = np.maximum(np.einsum("kpq,dpqr,kpr->kdp", own, scatter, own), 0.0)
        sides.append(Arms.of(side.scheme, spread[:, :, None] * counts / (counts - 1), counts - 1.0))
    pooled = _pooled(anova, noise, diagonals) if guarded else None
    halves = margins(sides, CONTRASTS[:, None] ** 2 * noise, pooled, pooled_df(anova), alpha)
    return Draws(np.einsum("kpq,dpq->kd", per_pair, totals), halves)


def _scatter(sums: Array, own_arms: Array, sizes: Array) -> Array:
    """Centred cross-products of the units' sums: (draw, own arm, other arm, other arm)."""
    products = (own_arms[:, :, None] * sums[:, None]) @ sums.swapaxes(1, 2)[:, None]
    totals = own_arms @ sums.swapaxes(1, 2)
    return products - totals[..., None] * totals[..., None, :] / sizes[:, None, None]


def _pooled(anova: Anova, noise: Array, diagonals: Sequence[Array]) -> Array:
    """The pooled variance, indexed (effect, draw)."""
    sizes, mass = [side.sizes for side in anova.design.sides], anova.design.cell_sizes
    scatters, squares, loads = [], [], []
    for k, (own, other) in enumerate((sizes, sizes[::-1])):
        scatters.append(diagonals[k].swapaxes(1, 2)[:, :, None] * own / (own - 1))
        squares.append(other[:, None, None] ** 2.0 * own)
        loads.append((CONTRASTS.sum(axis=2 - k) ** 2 @ (1 / own))[:, None, None])
    noise_load = (CONTRASTS**2 / mass).sum(axis=(1, 2))[:, None]
    components = Components.of(anova, mass, noise, scatters, squares)
    return components.variance(CONTRASTS[:, None] != 0, loads, noise_load)
