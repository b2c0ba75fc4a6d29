"""Centre the variables and sum them, and split covariates into their ANOVA parts.

The sums of the columns are called their *moments*. A covariate's three *parts* are the paper's
X^B, X^S and X^BS: its buyers' means, its sellers' means, and what those leave on each pair. A
column's *place* is its index among all the columns: the constant, the covariates, the outcomes.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..design.cells import Design
from ..errors import DesignError
from ..limits import check_columns
from ..linalg import ROUND_OFF, Array, ratio
from ..pairs.sums import CONSTANT, Column, Pairs, Sums, typical
from .regressors import Layout

#: A mean square outside this range cannot be squared again in floating point.
_SMALLEST = 1e-140
_LARGEST = 1e140


@dataclass(frozen=True, eq=False)
class Centred:
    """Centred columns and their sums, in the order of `columns`."""

    #: The first is the constant.
    covariates: Sequence[Column]
    outcomes: Sequence[Column]
    moments: Sums
    #: The sums with a weight of 1 on every pair. Only covariates need them, so with none but the
    #: constant this is just `moments`.
    unweighted: Sums

    @property
    def columns(self) -> list[Column]:
        return [*self.covariates, *self.outcomes]

    @property
    def outcome_places(self) -> range:
        """Where the outcomes are among the columns."""
        first = len(self.covariates)
        return range(first, first + len(self.outcomes))

    def keep(self, covariates: Sequence[int]) -> Centred:
        """Return the outcomes with only the covariates at these places."""
        places = [*covariates, *self.outcome_places]
        kept = [self.covariates[k] for k in covariates]
        return Centred(kept, self.outcomes, self.moments.take(places), self.unweighted.take(places))

    def is_constant(self, k: int) -> bool:
        """Whether column `k` varies by no more than the last digits of its values."""
        pooled = self.moments.pooled
        total_weight = pooled[0, 0]
        return bool(pooled[k, k] <= total_weight * _rounding_variance(self.columns[k]))


class AnovaParts(NamedTuple):
    """What the analysis of variance of one column finds."""

    buyer_means: Array
    seller_means: Array
    #: The mean squares of the buyer, seller and pair parts; exactly 0 if only round-off.
    mean_squares: Array


def column_of(pairs: Pairs, variable: int) -> Column:
    """Return a whole variable as a column, less a typical value but not yet centred."""
    stored = pairs.variables[variable]
    if stored.level == "pair":
        return Column(stored.name, variable, paired=True, origin=pairs.origin(variable))
    origin = typical(stored.values)
    values = np.subtract(stored.values, origin, dtype=float)
    if stored.level == "buyer":
        return Column(stored.name, variable, origin=origin, buyer=values)
    return Column(stored.name, variable, origin=origin, seller=values)


def centre(pairs: Pairs, covariates: Sequence[Column], outcomes: Sequence[Column]) -> Centred:
    """Add the constant, sum the columns over the pairs, and centre them.

    Covariates are centred at their unweighted means, and outcomes at their weighted means.
    """
    columns = [CONSTANT, *covariates, *outcomes]
    width = 1 + len(covariates)
    # An overflow needs no warning from NumPy, since `_check_magnitudes` refuses it by name.
    with np.errstate(over="ignore", invalid="ignore"):
        moments = pairs.sums(columns)
        unweighted = moments
        if covariates and pairs.design.weighted:
            unweighted = pairs.sums(columns, weighted=False)
    pooled = moments.pooled
    total_weight = max(pooled[0, 0], 1)
    _check_magnitudes(columns, pooled.diagonal() / total_weight)

    # A column's product with the constant is its total.
    means = pooled[0] / total_weight
    unweighted_totals = unweighted.pooled[0]
    means[:width] = unweighted_totals[:width] / max(unweighted_totals[0], 1)
    means[0] = 0.0  # The constant stays 1.

    centred = []
    for column, mean in zip(columns, means.tolist(), strict=True):
        centred.append(replace(column, shift=column.shift + mean))
    shifted = moments.shifted(means)
    shifted_unweighted = shifted if unweighted is moments else unweighted.shifted(means)
    return Centred(centred[:width], centred[width:], shifted, shifted_unweighted)


def anova(design: Design, centred: Centred, k: int) -> AnovaParts:
    """Split column `k` into buyer, seller and pair parts, with no weights."""
    sums = centred.unweighted
    pairs = sums.mass.sum()
    mean_square = sums.products[:, :, k, k].sum() / pairs
    negligible = ROUND_OFF * mean_square + _rounding_variance(centred.columns[k])

    buyer_pairs = sums.by_buyer[0].sum(axis=0)
    seller_pairs = sums.by_seller[0].sum(axis=0)
    buyer_means = ratio(sums.by_buyer[k].sum(axis=0), buyer_pairs)
    seller_means = ratio(sums.by_seller[k].sum(axis=0), seller_pairs)

    if design.buyers.blocks is not None:
        # A block's mean is in both sides' means, and must stay in only one. The buyers keep it if
        # they also differ within blocks. Otherwise the sellers do, and the buyers have no part.
        block_of = design.buyers.block_of
        block_totals = np.bincount(block_of, buyer_means * buyer_pairs)
        block_means = block_totals / np.bincount(block_of, buyer_pairs)
        within_blocks = buyer_means - block_means[block_of]
        if buyer_pairs @ within_blocks**2 / pairs > negligible:
            seller_means = seller_means - block_means[design.sellers.block_of]
        else:
            buyer_means = within_blocks

    buyer_square = buyer_pairs @ buyer_means**2 / pairs
    seller_square = seller_pairs @ seller_means**2 / pairs
    # With excluded pairs the parts are not orthogonal, and the difference is only a guide.
    pair_square = abs(mean_square - (buyer_square + seller_square))
    squares = np.array([buyer_square, seller_square, pair_square])
    return AnovaParts(buyer_means, seller_means, np.where(squares > negligible, squares, 0.0))


def decompose(
    pairs: Pairs, centred: Centred, layout: Layout, chosen: Collection[int]
) -> tuple[Centred, Layout]:
    """Replace each covariate at the `chosen` places by those of its parts that are not zero.

    Each part gets a copy of every regressor that the covariate had.
    """
    columns: list[Column] = []
    regressors = layout.regressors_of(0)
    for k, column in enumerate(centred.covariates[1:], start=1):
        parts = _parts(pairs.design, centred, k) if k in chosen else {"": column}
        for label, part in parts.items():
            columns.append(replace(part, name=part.name + label))
            place = len(columns)  # The constant comes before `columns`.
            for regressor in layout.regressors_of(k):
                regressors.append(regressor.moved(place, label))
    check_columns(Counter(regressor.term for regressor in regressors))

    if any(column.split for column in columns):
        centred = centre(pairs, columns, centred.outcomes)
    else:  # Only names have changed, so the sums still hold.
        centred = replace(centred, covariates=[CONSTANT, *columns])
    return centred, Layout(regressors)


def _parts(design: Design, centred: Centred, k: int) -> dict[str, Column]:
    """Return the parts of covariate `k` that are not zero, keyed by a label for their names."""
    column = centred.covariates[k]
    buyer_means, seller_means, mean_squares = anova(design, centred, k)
    has_buyer_part, has_seller_part, has_pair_part = mean_squares > 0
    parts = {}
    if has_buyer_part:
        parts["[buyer]"] = Column(column.name, column.variable, buyer=buyer_means, split=True)
    if has_seller_part:
        parts["[seller]"] = Column(column.name, column.variable, seller=seller_means, split=True)
    if has_pair_part:
        parts["[pair]"] = replace(column, buyer=-buyer_means, seller=-seller_means, split=True)
    if column.paired and len(parts) > 1:
        return parts
    # There is nothing to split. The column stays whole, under the label of its first part if any.
    label = next(iter(parts), "")
    return {label: column}


def _check_magnitudes(columns: Sequence[Column], mean_squares: Array) -> None:
    """Refuse a column whose fourth powers, which variances need, would overflow or vanish."""
    for column, square in zip(columns, mean_squares, strict=True):
        too_large = not square < _LARGEST  # This holds for NaN too.
        too_small = 0 < square < _SMALLEST
        if too_large or too_small:
            raise DesignError(
                f"The values of {column.name} are too large or too small to square twice in "
                "floating point. Rescale it."
            )


def _rounding_variance(column: Column) -> float:
    """Return the mean square that a constant column could have from its last digits alone."""
    last_digits = 2 * np.finfo(float).eps * column.origin
    return float(last_digits**2)
