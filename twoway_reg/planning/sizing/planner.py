"""Choose how to find the power of a design, and say when to doubt the answer."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ...covariance.base import Estimator
from ...design.randomizer import Randomizer
from ...errors import DesignError
from ...linalg import ROUND_OFF, Array
from ...pairs.grid import Grid
from ...pairs.sparse import SparsePairs
from ...regression.fitting import FEW_NONZERO
from ..past import PastData
from . import large_sample, placebo, refits
from .sensitivity import NullDraws, rejection_rate
from .variation import Variation

#: The large-sample model is doubted beyond this `large_sample.skewness`.
_TOO_SKEWED = 0.2
#: It is doubted with more slopes than this for each cluster of a side.
_SLOPES_PER_CLUSTER = 0.04
#: It is doubted where an arm's uneven clusters are worth fewer than this many even ones.
_FEW_CLUSTERS = 20
#: A test is doubted if placebos are rejected this much more often than `alpha`.
_EXCESS_SIZE = 0.05

# Each of these follows "With the treated fractions (0.1, 0.5), ".
_FEW_NONZERO_OUTCOMES = (
    f"the smallest cell expects fewer than {FEW_NONZERO} non-zero outcomes, and a real effect "
    "would come as a few events, not as a constant. So mde is a rough guide. Use fractions nearer "
    "0.5, or a longer period."
)
_SKEWED = (
    "the outcome's skew carries over to the estimate, so mde is a rough guide. Use fractions "
    "nearer 0.5, a longer period, or a capped outcome."
)
_OVERSIZED = (
    "the test finds an effect too often when there is none, which flatters its power. "
    "cov_type='guarded' holds up best. Fractions nearer 0.5 and a capped outcome help too."
)
_MANY_SLOPES = (
    "one side has few units for the slopes that they must determine. A history this large is "
    "planned as if the slopes were known, so std_error and mde are too small. Use fewer "
    "covariates, or plan on a random subset of the larger side, which errs the other way."
)
_UNEVEN = (
    "an arm has few clusters, of uneven size. A history this large is planned as if it had many, "
    "so std_error and mde may be too small. Use fractions nearer 0.5, or smaller clusters."
)


class SplitPlan(NamedTuple):
    """What an experiment with one pair of treated fractions would give."""

    #: Each effect's standard deviation over all assignments.
    std_errors: Array
    draws: NullDraws


@dataclass(frozen=True, eq=False)
class Planner:
    """Plans any split of the same past data, always with the same source of draws.

    The source is batched placebos if `active_outcomes` is set, refits if `pairs_to_refit` is, and
    the large-sample model if neither is.
    """

    variation: Variation
    estimator: Estimator
    alpha: float
    active_outcomes: sparse.csr_matrix | None = None
    pairs_to_refit: Grid | SparsePairs | None = None

    @classmethod
    def of(cls, past: PastData, estimator: Estimator, alpha: float) -> Planner:
        """Choose the source of draws: placebos where they take only seconds, or else the model."""
        variation = Variation(past)
        variation.check()
        can_batch = estimator.planned_by_formula and past.pairs.design.plain and not past.adjusted
        if can_batch:
            return cls(variation, estimator, alpha, active_outcomes=placebo.active_outcomes(past))
        pairs = refits.refittable(past.pairs)
        if pairs is None and not estimator.planned_by_formula:
            raise DesignError(
                f"power plans for cov_type={estimator.name!r} by refitting the history, which must "
                f"be in memory and have at most about {refits.BUDGET:,} rows. Use "
                "cov_type='guarded', which works at any size."
            )
        return cls(variation, estimator, alpha, pairs_to_refit=pairs)

    @property
    def past(self) -> PastData:
        return self.variation.past

    @property
    def modelled(self) -> bool:
        """Whether the draws come from the large-sample model, and not from placebos."""
        return self.active_outcomes is None and self.pairs_to_refit is None

    def plan(self, sides: Sequence[Randomizer]) -> SplitPlan:
        """Plan the split that the buyers' and the sellers' randomizers describe."""
        schemes = [randomizer.scheme for randomizer in sides]
        smallest_group = min(scheme.counts.min() for scheme in schemes)
        if self.estimator.within_strata and smallest_group < 2:
            raise DesignError(
                f"An arm of some block would have one unit, and cov_type={self.estimator.name!r} "
                "needs two. Use cov_type='between_blocks', or fractions nearer 0.5."
            )

        std_errors = self.variation.standard_errors(schemes)
        guarded = self.estimator.pools_cells
        if self.active_outcomes is not None:
            draws = placebo.placebo_draws(self.active_outcomes, sides, guarded, self.alpha)
        elif self.pairs_to_refit is not None:
            draws = refits.refitted_draws(
                self.pairs_to_refit, self.past.specification, sides, self.estimator, self.alpha
            )
            uneven = any(randomizer.side.has_uneven_clusters for randomizer in sides)
            if self.past.adjusted or uneven:
                # The formula is then only first-order, and the placebos' spread is better.
                std_errors = np.where(std_errors > 0, np.nanstd(draws.errors, axis=1), 0.0)
        else:
            draws = large_sample.modelled_draws(self.variation, schemes, guarded, self.alpha)
        return SplitPlan(std_errors, draws)

    def doubts(self, sides: Sequence[Randomizer], plan: SplitPlan) -> list[str]:
        """Return the reasons to doubt one split's plan, each as the end of a sentence."""
        doubts = []
        if self._expects_few_nonzero(sides):
            doubts.append(_FEW_NONZERO_OUTCOMES)
        if self.modelled:
            doubts += self._doubts_of_model(sides)
        elif self._rejects_too_often(plan):
            doubts.append(_OVERSIZED)
        return doubts

    def _expects_few_nonzero(self, sides: Sequence[Randomizer]) -> bool:
        """Whether the outcome is so sparse that the smallest cell would be nearly all zeros."""
        pairs = self.past.pairs
        nonzero = pairs.nonzero(self.past.specification.outcome).sum()
        if nonzero >= pairs.design.pairs:  # A strip-plot trial is small, but not sparse.
            return False
        buyers, sellers = sides
        smallest_cell_share = _smaller_arm_share(buyers) * _smaller_arm_share(sellers)
        return bool(nonzero * smallest_cell_share < FEW_NONZERO * (1 - ROUND_OFF))

    def _rejects_too_often(self, plan: SplitPlan) -> bool:
        """Whether some effect's test rejects placebos much more often than `alpha`."""
        test_sizes = rejection_rate(plan.draws.errors, plan.draws.half_widths, 0.0)
        varies = plan.std_errors > 0
        return bool((test_sizes[varies] > self.alpha + _EXCESS_SIZE).any())

    def _doubts_of_model(self, sides: Sequence[Randomizer]) -> list[str]:
        """Return the ways in which a split is too far from the large samples of the model."""
        doubts = []
        schemes = [randomizer.scheme for randomizer in sides]
        if large_sample.skewness(self.variation, schemes) > _TOO_SKEWED:
            doubts.append(_SKEWED)
        if any(map(_has_few_uneven_clusters, sides)):
            doubts.append(_UNEVEN)
        if self._has_many_slopes():
            doubts.append(_MANY_SLOPES)
        return doubts

    def _has_many_slopes(self) -> bool:
        """Whether either side has few clusters for the slopes that they must determine."""
        if not self.past.adjusted:
            return False
        for side_sums in self.past.regression.sides:
            # Past data have one arm, and one of its parameters is the mean.
            slopes = side_sums.fitted_parameters[0] - 1
            clusters = side_sums.side.scheme.sizes[0]
            if slopes > _SLOPES_PER_CLUSTER * clusters:
                return True
        return False


def _smaller_arm_share(randomizer: Randomizer) -> float:
    """Return the share of a side's clusters that are in its smaller arm."""
    sizes = randomizer.scheme.sizes
    return float(sizes.min() / sizes.sum())


def _has_few_uneven_clusters(randomizer: Randomizer) -> bool:
    """Whether the smaller arm's clusters are uneven, and worth few even ones.

    Clusters of sizes m are worth ``sum(m) ** 2 / sum(m ** 2)`` even ones, Kish's effective number.
    """
    if not randomizer.side.has_uneven_clusters:
        return False
    sizes = randomizer.sizes
    effective_clusters = _smaller_arm_share(randomizer) * sizes.sum() ** 2 / (sizes**2).sum()
    return bool(effective_clusters < _FEW_CLUSTERS)
