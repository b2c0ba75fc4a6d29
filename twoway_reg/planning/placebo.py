"""Placebo experiments on past outcomes, thousands at a time.

With constant effects, an estimate's error and its variance do not depend on the effects. Placebo
assignments therefore give the test's power at every effect size, however skewed the outcome.
The time goes with the stored values: units with none are counted, never listed.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from ..design import EFFECT_WEIGHTS
from ..linalg import Array
from .sensitivity import Draws

DRAWS = 4000
#: The most stored values that placebos are run on, with each active unit counting as several.
BUDGET = 500_000
UNIT_COST = 30

_FLOATS_AT_ONCE = 2**17


def placebo_draws(active: sparse.csr_matrix, sizes: Sequence[Array]) -> Draws:
    """Draw assignments. `active` holds the outcomes of all units whose outcomes are not all 0."""
    generator = np.random.default_rng(0)
    step = max(_FLOATS_AT_ONCE // sum(active.shape), 16)
    batches = []
    for start in range(0, DRAWS, step):
        sides = zip(active.shape, sizes, strict=True)
        treated = [_treated(generator, n, arms, min(step, DRAWS - start)) for n, arms in sides]
        batches.append(analyse(active, treated, sizes))
    return Draws(*(np.concatenate(parts, axis=1) for parts in zip(*batches, strict=True)))


def analyse(active: sparse.csr_matrix, treated: Sequence[Array], sizes: Sequence[Array]) -> Draws:
    """What the saturated regression finds, given each side's flags as (draws, active units)."""
    buyers, sellers = (np.stack([flags, ~flags], axis=1).astype(float) for flags in treated)
    by_buyer, by_seller = _unit_sums(active, sellers), _unit_sums(active.T, buyers)
    counts = np.outer(*sizes)
    totals = buyers @ by_buyer.swapaxes(1, 2)
    squares = buyers @ _unit_sums(active.power(2), sellers).swapaxes(1, 2)
    buyer_scatter = _scatter(by_buyer, buyers, sizes)
    seller_scatter = _scatter(by_seller, sellers, sizes[::-1])
    rest = (
        squares
        - totals**2 / counts
        - np.einsum("dpqq,q->dpq", buyer_scatter, sizes[1])
        - np.einsum("dqpp,p->dpq", seller_scatter, sizes[0])
    )
    noise = np.maximum(rest, 0.0) / np.outer(sizes[0] - 1, sizes[1] - 1) / counts

    weights = EFFECT_WEIGHTS.reshape(4, 2, 2)
    scatters = [
        np.einsum("kpq,dpqr,kpr->kdp", weights, buyer_scatter, weights),
        np.einsum("kpq,dqpr,krq->kdq", weights, seller_scatter, weights),
    ]
    arms = np.concatenate(sizes)
    return Draws(
        np.einsum("kpq,dpq->kd", weights, totals / counts),
        np.maximum(np.concatenate(scatters, axis=2), 0.0) / (arms * (arms - 1)),
        weights[:, None] ** 2 * noise,
    )


def _treated(generator: np.random.Generator, active: int, arms: Array, draws: int) -> Array:
    """Complete randomization of a whole side, as seen on its active units."""
    counts = generator.hypergeometric(arms[0], arms[1], active, draws)
    keys = generator.random((draws, active))
    ascending = np.hstack([np.sort(keys, axis=1), np.ones((draws, 1))])
    return keys < ascending[np.arange(draws), counts, None]


def _unit_sums(matrix: sparse.spmatrix, other_arms: Array) -> Array:
    """Each row's sum over each arm of the other side: (draws, other arm, rows)."""
    treated = (matrix @ other_arms[:, 0].T).T
    return np.stack([treated, np.asarray(matrix.sum(axis=1)).T - treated], axis=1)


def _scatter(sums: Array, own_arms: Array, sizes: Sequence[Array]) -> Array:
    """Centred cross-products of the units' means: (draws, own arm, other arm, other arm)."""
    means = sums / sizes[1][:, None]
    products = (own_arms[:, :, None] * means[:, None]) @ means.swapaxes(1, 2)[:, None]
    totals = own_arms @ means.swapaxes(1, 2)
    return products - totals[..., None] * totals[..., None, :] / sizes[0][:, None, None]
