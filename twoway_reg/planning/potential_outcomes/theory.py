"""What a finite population implies for the estimators, over all assignments.

Arrays over cells are in the order 11, 10, 01, 00, and arms in the order treated, control.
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
    """Which slopes a regression fits."""

    #: How many slopes each covariate has: none, one for all cells, or one in each of the four.
    slopes: int
    decompose: bool = False


ADJUSTMENTS = {
    "none": Adjustment(0),
    "fisher": Adjustment(1),
    "lin": Adjustment(4),
    "decomposed_fisher": Adjustment(1, decompose=True),
    "decomposed_lin": Adjustment(4, decompose=True),
}


def adjustment(name: str, has_covariates: bool) -> Adjustment:
    """Look up an adjustment that a population allows."""
    check_choice("adjustment", name, ADJUSTMENTS)
    if name != "none" and not has_covariates:
        raise DesignError(
            f"adjust={name!r} needs covariates, and this population has none. Build it with "
            "covariates=, or use adjust='none'."
        )
    return ADJUSTMENTS[name]


@dataclass(frozen=True, eq=False)
class Spread:
    """Covariances among the four potential outcomes' row means, column means and remainders.

    Each is 4 x 4, with the divisors I - 1, J - 1 and (I - 1)(J - 1).
    """

    buyer: Array
    seller: Array
    pair: Array

    @classmethod
    def of(cls, outcomes: Array) -> Spread:
        _, buyers, sellers = outcomes.shape
        row, column = buyers / (buyers - 1), sellers / (sellers - 1)
        factors = zip(_parts(outcomes), (row, column, row * column), strict=True)
        return cls(*(mean_products(part) * factor for part, factor in factors))

    def first_order(self, sizes: Sequence[Array]) -> Array:
        """The paper's Sigma, the leading covariance of the cell means."""
        buyers, sellers = _sampling(sizes)
        return buyers * self.buyer + sellers * self.seller

    def exact(self, sizes: Sequence[Array]) -> Array:
        """The covariance of the cell means over every assignment."""
        buyers, sellers = _sampling(sizes)
        return self.first_order(sizes) + buyers * sellers * self.pair

    def arm_variances(self, weights: Array, sizes: Sequence[Array]) -> list[Array]:
        """The leading term of each side's Q, for a 2 x 2 contrast."""
        by_buyer, by_seller = self.buyer.reshape(2, 2, 2, 2), self.seller.reshape(2, 2, 2, 2)
        return [
            np.maximum(np.einsum("pq,pqpr,pr->p", weights, by_buyer, weights), 0.0) / sizes[0],
            np.maximum(np.einsum("pq,pqrq,rq->q", weights, by_seller, weights), 0.0) / sizes[1],
        ]


def variance_targets(
    spread: Spread, weights: Array, sizes: Sequence[Array], tuning: Sequence[float]
) -> dict[str, float]:
    """The first-order variance of a 2 x 2 contrast, and the limit of each estimator of it."""
    variances = spread.arm_variances(weights, sizes)
    own_arm_first = (
        spread.buyer.diagonal().reshape(2, 2),
        spread.seller.diagonal().reshape(2, 2).T,
    )
    alone = [q / arms[:, None] for q, arms in zip(own_arm_first, sizes, strict=True)]
    cells = cell_variances(alone, sizes)
    return {
        "first_order": float(weights.ravel() @ spread.first_order(sizes) @ weights.ravel()),
        "optimized": float(
            sum(bound(q, n / n.sum()) for q, n in zip(variances, sizes, strict=True))
        ),
        "twoway": family_variance(variances, sizes, (1.0, 1.0)),
        "family": family_variance(variances, sizes, tuning),
        "liu": liu_variance(variances, sizes, weights),
        "sudijono": sudijono_variance(weights, cells),
        "masoero": masoero_variance(weights, cells),
    }


def residuals(
    outcomes: Array, covariates: Array, adjustment: Adjustment, sizes: Sequence[Array]
) -> Array:
    """The centred potential outcomes, less the covariates times the population's slopes."""
    left = centred(outcomes)
    if not adjustment.slopes:
        return left
    covariates = centred(covariates)
    totals = mean_products(covariates).diagonal()
    shares = np.outer(*sizes).ravel() / outcomes[0].size
    # The ANOVA parts are orthogonal, so each can be fitted alone.
    for block in _parts(covariates) if adjustment.decompose else [covariates]:
        gram = mean_products(block)
        keep = independent(gram, totals)
        if not keep.any():
            continue
        columns = np.broadcast_to(block[keep], (keep.sum(), *left.shape[1:]))
        products = np.tensordot(left, columns, axes=((1, 2), (1, 2))) / left[0].size
        slopes = products @ inverse(gram[keep][:, keep])
        left -= np.tensordot(slopes if adjustment.slopes > 1 else shares @ slopes, columns, axes=1)
    return left


def centred(matrices: Array) -> Array:
    """Take each matrix's mean off it; a constant one becomes exactly 0."""
    shifted = matrices - matrices[:, :1, :1]
    return shifted - shifted.mean(axis=(1, 2), keepdims=True)


def mean_products(matrices: Array) -> Array:
    """The mean, over entries, of the product of every two matrices."""
    flat = matrices.reshape(len(matrices), -1)
    return flat @ flat.T / flat.shape[1]


def _parts(matrices: Array) -> list[Array]:
    """Each matrix's centred row means, centred column means and doubly centred remainder."""
    whole = centred(matrices)
    rows, columns = whole.mean(axis=2, keepdims=True), whole.mean(axis=1, keepdims=True)
    return [rows, columns, whole - rows - columns]


def _sampling(sizes: Sequence[Array]) -> tuple[Array, Array]:
    """C^B and C^S, which complete randomization puts on two arms' means, for every two cells."""
    buyers, sellers = (Scheme(arms[None]).sampling[0] for arms in sizes)
    return np.kron(buyers, np.ones((2, 2))), np.kron(np.ones((2, 2)), sellers)
