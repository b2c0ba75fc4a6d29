"""The two populations of the simulations in Tian, Liu, Shi and Ding."""

from __future__ import annotations

import numpy as np

from ...design.cells import CELLS
from ...errors import check_count
from ...linalg import Array
from ..population import Population
from ..potential_outcomes.matrices import check_size
from ..randomizers import arm_sizes, checked_seed

# The Gaussian design, with a row per cell in the order 11, 10, 01, 00.
_MEANS = np.array([4.0, 1.0, 1.0, 0.0])
_BUYER_LOADINGS = np.array([[1.3, 0.7], [2.0, -0.3], [-0.6, 1.4], [0.4, 1.0]])
_SELLER_LOADINGS = np.array([[0.6, 1.8], [-0.2, 1.5], [2.0, 0.3], [1.1, -0.4]])
_NOISE = np.array([1.2, 0.8, 0.8, 0.5])
_PROXY_ERROR = 0.65

# The marketplace design.
_SUBSIDY = 5.0
_HIGHEST_RATE = 0.2
_BACKGROUND = 0.25
_MATCH_ERROR = 0.1


def gaussian_population(
    buyers: int = 200, sellers: int = 150, *, seed: int | None = None
) -> Population:
    """Draw the paper's Gaussian factor population.

    Each unit has two hidden factors, whose loadings differ by cell. The true effects are exactly
    4, 1, 1 and 2. The covariates ``x1`` and ``x2`` measure the buyer's factors with error, and
    ``x3`` and ``x4`` the seller's.

    Parameters
    ----------
    buyers, sellers : int
        The numbers of units.
    seed : int, optional
        Fixes the population.
    """
    generator = _generator(buyers, sellers, seed)
    deviations, buyer_factors, seller_factors = _factor_model(generator, buyers, sellers)
    x1, x2 = generator.normal(buyer_factors, _PROXY_ERROR)[:, :, None]
    x3, x4 = generator.normal(seller_factors, _PROXY_ERROR)[:, None, :]
    return Population(_MEANS[:, None, None] + deviations, {"x1": x1, "x2": x2, "x3": x3, "x4": x4})


def marketplace_population(
    buyers: int = 200,
    sellers: int = 150,
    *,
    buyer_fraction: float = 0.5,
    seller_fraction: float = 0.5,
    seed: int | None = None,
) -> Population:
    """Draw the paper's strategic marketplace, which it adapts from Sudijono et al.

    A subsidy raises the value of a match when both of its units are treated, and each unit's
    effort follows its mean value over the other side. The potential outcomes therefore depend on
    the treated fractions, and the population refuses to be sampled at any others. The covariates
    ``x1`` and ``x2`` are a noisy match value times the buyer's and the seller's response rate.

    Parameters
    ----------
    buyers, sellers : int
        The numbers of units.
    buyer_fraction, seller_fraction : float
        The shares that will be treated.
    seed : int, optional
        Fixes the units and matches, whatever the fractions.
    """
    generator = _generator(buyers, sellers, seed)
    sizes = arm_sizes((buyers, sellers), (buyer_fraction, seller_fraction))
    buyer_share, seller_share = (arms[0] / arms.sum() for arms in sizes)
    background = _BACKGROUND * _factor_model(generator, buyers, sellers)[0]
    match = generator.exponential(size=(buyers, sellers))
    buyer_rate = generator.uniform(0, _HIGHEST_RATE, (buyers, 1))
    seller_rate = generator.uniform(0, _HIGHEST_RATE, (1, sellers))
    outcomes = []
    for (p, q), noise in zip(CELLS, background, strict=True):
        buyer_value = match.mean(axis=1, keepdims=True) + _SUBSIDY * seller_share * p
        seller_value = match.mean(axis=0, keepdims=True) + _SUBSIDY * buyer_share * q
        effort = sellers * buyer_rate * buyer_value + buyers * seller_rate * seller_value
        outcomes.append((match + _SUBSIDY * p * q) * effort / (buyers + sellers) + noise)
    measured = match * generator.normal(1.0, _MATCH_ERROR, match.shape)
    covariates = {"x1": measured * buyer_rate, "x2": measured * seller_rate}
    return Population(
        outcomes, covariates, buyer_fraction=buyer_fraction, seller_fraction=seller_fraction
    )


def _generator(buyers: int, sellers: int, seed: int | None) -> np.random.Generator:
    check_count("buyers", buyers, 4)
    check_count("sellers", sellers, 4)
    check_size(buyers, sellers)
    # Jump ahead, so that an assignment drawn with the same seed is independent of the population.
    return np.random.Generator(np.random.PCG64(checked_seed(seed)).jumped())


def _factor_model(
    generator: np.random.Generator, buyers: int, sellers: int
) -> tuple[Array, Array, Array]:
    """The four centred potential outcomes, and the buyers' and the sellers' two factors."""
    buyer_factors, seller_factors = (generator.normal(size=(2, n)) for n in (buyers, sellers))
    noise = generator.normal(size=(4, buyers, sellers))
    for values, axis in ((buyer_factors, 1), (seller_factors, 1), (noise, 1), (noise, 2)):
        values -= values.mean(axis=axis, keepdims=True)
    deviations = (
        (_BUYER_LOADINGS @ buyer_factors)[:, :, None]
        + (_SELLER_LOADINGS @ seller_factors)[:, None, :]
        + _NOISE[:, None, None] * noise
    )
    return deviations, buyer_factors, seller_factors
