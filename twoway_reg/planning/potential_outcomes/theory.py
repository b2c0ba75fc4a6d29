"""What a finite population implies for the estimators, over all assignments.

This is the paper's theory, so both sides are completely randomized. Arrays over cells are in the
order 11, 10, 01, 00, and arms in the order treated, control. Throughout, `sizes` holds the buyers'
arm sizes I_p and then the sellers' J_q, and `weights` is a contrast b_pq of the 2 x 2 cell means.

A matrix's three *parts* are its centred row means (the buyer part), its centred column means (the
seller part) and what is left (the pair part). ``docs/mathematics.rst`` defines Q and the
estimators.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ...covariance.cellwise import cell_variances, masoero_variance, sudijono_variance
from ...covariance.optimized import family_variance, liu_variance
from ...covariance.scores import bound
from ...design.scheme import Scheme
from ...errors import DesignError, check_choice
from ...linalg import Array, independent, inverse


@dataclass(frozen=True)
class Adjustment:
    """Which slopes a regression fits: the meaning of a value of ``adjust=``."""

    #: How many slopes each covariate has: none, one for all cells, or one in each of the four.
    slopes: int
    #: Whether each covariate is first split into its three parts.
    decompose: bool = False


ADJUSTMENTS = {
    "none": Adjustment(slopes=0),
    "fisher": Adjustment(slopes=1),
    "lin": Adjustment(slopes=4),
    "decomposed_fisher": Adjustment(slopes=1, decompose=True),
    "decomposed_lin": Adjustment(slopes=4, decompose=True),
}


def adjustment(name: str, has_covariates: bool) -> Adjustment:
    """Look up an adjustment by name, and refuse one that needs covariates if there are none."""
    check_choice("adjustment", name, ADJUSTMENTS)
    if name != "none" and not has_covariates:
        raise DesignError(
            f"adjust={name!r} needs covariates, and this population has none. Build it with "
            "covariates=, or use adjust='none'."
        )
    return ADJUSTMENTS[name]


@dataclass(frozen=True, eq=False)
class OutcomeCovariances:
    """The covariances among the four potential outcomes, for each of their three parts.

    Each is 4 x 4. `buyer` has the divisor I - 1, `seller` J - 1, and `pair` (I - 1)(J - 1).
    """

    buyer: Array
    seller: Array
    pair: Array

    @classmethod
    def of(cls, outcomes: Array) -> OutcomeCovariances:
        """Compute them from potential outcomes, or from their `residuals`: (4, I, J)."""
        _, buyers, sellers = outcomes.shape
        buyer_factor = buyers / (buyers - 1)
        seller_factor = sellers / (sellers - 1)
        buyer_part, seller_part, pair_part = _parts(outcomes)
        return cls(
            buyer=_mean_products(buyer_part) * buyer_factor,
            seller=_mean_products(seller_part) * seller_factor,
            pair=_mean_products(pair_part) * (buyer_factor * seller_factor),
        )

    def first_order(self, sizes: Sequence[Array]) -> Array:
        """Return the paper's Sigma, the leading covariance of the cell means.

        Entry by entry it is ``C^B * buyer + C^S * seller``, with C from `_sampling_factors`.
        """
        buyer_sampling, seller_sampling = _sampling_factors(sizes)
        return buyer_sampling * self.buyer + seller_sampling * self.seller

    def exact(self, sizes: Sequence[Array]) -> Array:
        """Return the cell means' covariance over every assignment: ``Sigma + C^B * C^S * pair``."""
        buyer_sampling, seller_sampling = _sampling_factors(sizes)
        return self.first_order(sizes) + buyer_sampling * seller_sampling * self.pair

    def arm_variances(self, weights: Array, sizes: Sequence[Array]) -> list[Array]:
        """Return the leading term of each side's Q for a contrast, with an entry per arm.

        For the buyers, Q_p is the variance of ``sum_q b_pq * (buyer part of Y(p, q))``, over I_p.
        """
        buyer_sizes, seller_sizes = sizes
        # Index each covariance by (p, q) of one cell and (p, q) of the other.
        buyer = self.buyer.reshape(2, 2, 2, 2)
        seller = self.seller.reshape(2, 2, 2, 2)
        among_buyers = np.einsum("pq,pqpr,pr->p", weights, buyer, weights)
        among_sellers = np.einsum("pq,pqrq,rq->q", weights, seller, weights)
        return [
            np.maximum(among_buyers, 0.0) / buyer_sizes,
            np.maximum(among_sellers, 0.0) / seller_sizes,
        ]

    def single_cell_variances(self, sizes: Sequence[Array]) -> list[Array]:
        """Return each side's Q for the contrasts that pick one cell: (its arm, other arm)."""
        buyer_sizes, seller_sizes = sizes
        among_buyers = self.buyer.diagonal().reshape(2, 2)
        among_sellers = self.seller.diagonal().reshape(2, 2).T
        return [among_buyers / buyer_sizes[:, None], among_sellers / seller_sizes[:, None]]


def variance_targets(
    covariances: OutcomeCovariances, weights: Array, sizes: Sequence[Array], tuning: Sequence[float]
) -> dict[str, float]:
    """Return a contrast's first-order variance, and what each estimator of it tends to.

    `tuning` is the family's (t_buyer, t_seller).
    """
    flat_weights = weights.ravel()
    first_order = flat_weights @ covariances.first_order(sizes) @ flat_weights
    by_arm = covariances.arm_variances(weights, sizes)
    by_cell = cell_variances(covariances.single_cell_variances(sizes), sizes)
    optimized = 0.0
    for variances, side_sizes in zip(by_arm, sizes, strict=True):
        optimized += float(bound(variances, side_sizes / side_sizes.sum()))
    return {
        "first_order": float(first_order),
        "optimized": optimized,
        "twoway": family_variance(by_arm, sizes, (1.0, 1.0)),
        "family": family_variance(by_arm, sizes, tuning),
        "liu": liu_variance(by_arm, sizes, weights),
        "sudijono": sudijono_variance(weights, by_cell),
        "masoero": masoero_variance(weights, by_cell),
    }


def residuals(
    outcomes: Array, covariates: Array, adjustment: Adjustment, sizes: Sequence[Array]
) -> Array:
    """Return the centred potential outcomes, less the covariates times the population's slopes.

    Each cell's slopes are those of least squares on all I x J pairs. A slope that the cells share
    is their average, weighted by the cells' sizes. `outcomes` and the result are (4, I, J), and
    `covariates` is (covariate, I, J).
    """
    remainder = _centred(outcomes)
    if not adjustment.slopes:
        return remainder
    _, buyers, sellers = outcomes.shape
    pairs = buyers * sellers
    cell_shares = np.outer(*sizes).ravel() / pairs
    covariates = _centred(covariates)
    whole_variances = _mean_products(covariates).diagonal()

    # The three parts are orthogonal, so each can be fitted alone.
    regressor_sets = _parts(covariates) if adjustment.decompose else [covariates]
    for regressors in regressor_sets:
        gram = _mean_products(regressors)
        keep = independent(gram, whole_variances)
        if not keep.any():
            continue
        columns = np.broadcast_to(regressors[keep], (keep.sum(), buyers, sellers))
        products = np.tensordot(remainder, columns, axes=((1, 2), (1, 2))) / pairs
        slopes = products @ inverse(gram[keep][:, keep])  # (cell, column)
        if adjustment.slopes == 1:
            slopes = cell_shares @ slopes
        remainder -= np.tensordot(slopes, columns, axes=1)
    return remainder


def conditions(adjusted: Array, sizes: Sequence[Array], round_off: float) -> dict[str, float]:
    """Measure what the paper's theorems ask of some `residuals`, as `Population.audit` describes.

    An eigenvalue that is at most `round_off` counts as 0.
    """
    _, buyers, sellers = adjusted.shape
    sigma = OutcomeCovariances.of(adjusted).first_order(sizes)
    eigenvalues = np.linalg.eigvalsh(sigma) / (1 / buyers + 1 / sellers)
    smallest = eigenvalues[0]
    return {
        "rank": int((eigenvalues > round_off).sum()),
        "min_eigenvalue": smallest if smallest > round_off else 0.0,
        "second_moment": (adjusted**2).mean(axis=(1, 2)).max(),
        "fourth_moment": (adjusted**4).mean(axis=(1, 2)).max(),
    }


def eigenvalue_round_off(outcomes: Array) -> float:
    """Return the size of eigenvalue that is only round-off beside these outcomes' variances."""
    return 1e-12 * _mean_products(_centred(outcomes)).max()


def smallest_eigenvalue(covariates: Array) -> float:
    """Return the smallest eigenvalue of the covariance matrix of (covariate, I, J) values."""
    eigenvalues = np.linalg.eigvalsh(_mean_products(_centred(covariates)))
    return max(eigenvalues[0], 0.0)


def _centred(matrices: Array) -> Array:
    """Take each matrix's mean off it."""
    # Taking the first entry off first makes a constant matrix exactly 0.
    shifted = matrices - matrices[:, :1, :1]
    return shifted - shifted.mean(axis=(1, 2), keepdims=True)


def _mean_products(matrices: Array) -> Array:
    """Return the mean, over entries, of the product of every two of n matrices: (n, n)."""
    flat = matrices.reshape(len(matrices), -1)
    return flat @ flat.T / flat.shape[1]


def _parts(matrices: Array) -> list[Array]:
    """Split n matrices into their three parts: (n, I, 1), (n, 1, J) and (n, I, J)."""
    whole = _centred(matrices)
    buyer_part = whole.mean(axis=2, keepdims=True)
    seller_part = whole.mean(axis=1, keepdims=True)
    return [buyer_part, seller_part, whole - buyer_part - seller_part]


def _sampling_factors(sizes: Sequence[Array]) -> tuple[Array, Array]:
    """Return the paper's C^B and C^S, each with an entry for every two cells: (4, 4).

    An entry of C^B is ``1 / I_p - 1 / I`` if the two cells have the same buyer arm p, and
    ``-1 / I`` if not. C^S is its twin for the sellers.
    """
    buyer_sizes, seller_sizes = sizes
    [by_buyer_arms] = Scheme(buyer_sizes[None]).sampling
    [by_seller_arms] = Scheme(seller_sizes[None]).sampling
    ones = np.ones((2, 2))
    return np.kron(by_buyer_arms, ones), np.kron(ones, by_seller_arms)
