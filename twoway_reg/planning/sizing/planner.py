"""Choose how to find the power of a design, and say when to doubt the answer."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from ...covariance.base import Estimator
from ...design.randomizer import Randomizer
from ...errors import DesignError
from ...linalg import ROUND_OFF, Array
from ...pairs.grid import Grid
from ...pairs.sparse import SparsePairs
from ...regression.fitting import FEW_NONZERO
from ..past import PastData
from . import large_sample, placebo, refits
from .batched.budget import LEAST_DRAWS, affordable_draws, can_batch
from .batched.run import BatchedPlacebos
from .calibration import standard_deviations
from .model_doubts import dominant_cluster, model_doubts, smaller_arm_share
from .sensitivity import NullDraws
from .variation import Variation

#: A test is doubted if placebos are rejected this much more often than `alpha`.
_EXCESS_SIZE = 0.05
#: An effect of the detectable size, 2.8 standard errors, adds this share of itself to a standard
#: error before the test loses about three points of power.
_MOST_ADDED_ERROR = 0.1

# Each of these follows "With the treated fractions (0.1, 0.5), ".
_FEW_NONZERO_OUTCOMES = (
    f"the smallest cell expects fewer than {FEW_NONZERO} non-zero outcomes, and a real effect "
    "would come as a few events, not as a constant. So mde is a rough guide. Use fractions nearer "
    "0.5, or a longer period."
)
_OVERSIZED = (
    "the test finds an effect too often when there is none, which flatters its power. "
    "cov_type='guarded' holds up best. Fractions nearer 0.5 and a capped outcome help too."
)
_ADJUSTED_RATIO = (
    "the plan overstates the power, perhaps by far. A few units hold much of the ratio's "
    "denominator, and the adjustment cannot follow them once the treatment moves the ratio. Plan "
    "without earlier= and covariates, for figures that hold if the scorecard leaves them out too."
)

#: The buyers' randomizer and the sellers'.
Split = Sequence[Randomizer]
#: Runs the placebos of one split.
Placebos = Callable[[Split], NullDraws]


class SplitPlan(NamedTuple):
    """What an experiment with one pair of treated fractions would give."""

    #: Each effect's standard deviation over all assignments.
    std_errors: Array
    draws: NullDraws


@dataclass(frozen=True, eq=False)
class Planner:
    """Plans some splits of the same past data, all with the same source of draws."""

    variation: Variation
    estimator: Estimator
    alpha: float
    #: None if the draws come from the large-sample model.
    placebos: Placebos | None

    @classmethod
    def of(
        cls, past: PastData, estimator: Estimator, alpha: float, splits: Sequence[Split]
    ) -> Planner:
        """Check that the splits can be planned, and choose the source of draws."""
        variation = Variation(past)
        variation.check()
        for sides in splits:
            _check_groups(sides, estimator)
        placebos = _choose_placebos(variation, estimator, alpha, splits)
        return cls(variation, estimator, alpha, placebos)

    @property
    def past(self) -> PastData:
        return self.variation.past

    @property
    def modelled(self) -> bool:
        """Whether the draws come from the large-sample model, and not from placebos."""
        return self.placebos is None

    def plan(self, sides: Split) -> SplitPlan:
        """Plan one split."""
        schemes = [randomizer.scheme for randomizer in sides]
        std_errors = self.variation.standard_errors(schemes)
        if self.placebos is None:
            guarded = self.estimator.pools_cells
            draws = large_sample.modelled_draws(self.variation, schemes, guarded, self.alpha)
            return SplitPlan(std_errors, draws)

        draws = self.placebos(sides)
        if not self.past.is_linear:
            # The formula is then only first-order, and the placebos' spread is better.
            spread = standard_deviations(draws.errors, draws.weights)
            std_errors = np.where(std_errors > 0, spread, 0.0)
        return SplitPlan(std_errors, draws)

    def doubts(self, sides: Split, plan: SplitPlan) -> list[str]:
        """Return the reasons to doubt one split's plan, each as the end of a sentence."""
        doubts = []
        if self._expects_few_nonzero(sides):
            doubts.append(_FEW_NONZERO_OUTCOMES)
        if self._error_added_by_effect(sides) > _MOST_ADDED_ERROR:
            doubts.append(_ADJUSTED_RATIO)
        if self.modelled:
            doubts += model_doubts(self.variation, sides)
        elif self._rejects_too_often(plan):
            doubts.append(_OVERSIZED)
        return doubts

    def _expects_few_nonzero(self, sides: Split) -> bool:
        """Whether the outcome is so sparse that the smallest cell would be nearly all zeros."""
        pairs = self.past.pairs
        nonzero = pairs.nonzero(self.past.specification.outcome).sum()
        if nonzero >= pairs.design.pairs:  # A strip-plot trial is small, but not sparse.
            return False
        buyers, sellers = sides
        smallest_cell_share = smaller_arm_share(buyers) * smaller_arm_share(sellers)
        return bool(nonzero * smallest_cell_share < FEW_NONZERO * (1 - ROUND_OFF))

    def _error_added_by_effect(self, sides: Split) -> float:
        """Return the error that a true effect adds to an adjusted ratio, as a share of that effect.

        An effect e adds e times the denominator to the numerator, in one cell. The slopes take
        their share of the cell's denominator off, but they do not take e times that off the
        numerator. So this is the relative standard error of what the slopes take off.
        """
        regression = self.past.regression
        if regression.solution.ratio is None:
            return 0.0
        denominator = regression.solution.ratio.denominator
        slopes = denominator.fitted_weights[0, 0, 1 : denominator.width]
        variance = 0.0
        for sums, randomizer in zip(regression.sides, sides, strict=True):
            shares = slopes @ sums.covariates[1:, 0] / denominator.cell_totals[0, 0]
            squares = (sums.side.scheme.centred(shares) ** 2).sum()
            variance += squares * (1 / smaller_arm_share(randomizer) - 1)
        return float(np.sqrt(variance))

    def _rejects_too_often(self, plan: SplitPlan) -> bool:
        """Whether some effect's test rejects placebos much more often than `alpha`."""
        for k in np.flatnonzero(plan.std_errors > 0).tolist():
            if plan.draws.of_effect(k).rejection_rate(0.0) > self.alpha + _EXCESS_SIZE:
                return True
        return False


def _check_groups(sides: Split, estimator: Estimator) -> None:
    """Refuse a split that leaves an arm of a block too small for the estimator."""
    smallest_group = min(randomizer.scheme.counts.min() for randomizer in sides)
    if estimator.within_strata and smallest_group < 2:
        raise DesignError(
            f"An arm of some block would have one unit, and cov_type={estimator.name!r} "
            "needs two. Use cov_type='between_blocks', or fractions nearer 0.5."
        )


def _choose_placebos(
    variation: Variation, estimator: Estimator, alpha: float, splits: Sequence[Split]
) -> Placebos | None:
    """Return the fastest placebos that serve the case, or None if the model should serve it."""
    past = variation.past
    pairs = past.pairs
    has_model = estimator.planned_by_formula
    if not isinstance(pairs, Grid | SparsePairs):
        if has_model:
            return None
        raise _too_large(estimator)

    if has_model and pairs.design.plain and past.is_linear:
        active = placebo.active_outcomes(past)
        if active is not None:
            guarded = estimator.pools_cells
            return partial(placebo.placebo_draws, active, guarded=guarded, alpha=alpha)
        is_large = True
    else:
        is_large = not refits.are_affordable(pairs)

    solution = past.regression.solution
    has_few_placebos = affordable_draws(pairs, solution) < LEAST_DRAWS
    if has_model and _model_serves(variation, splits, is_large, has_few_placebos):
        return None

    refitter = refits.Refitter(pairs, past.specification, estimator, alpha)
    if estimator.takes_many_fits and can_batch(solution):
        return BatchedPlacebos(variation, refitter, splits[0]).draws
    if not is_large:
        return refitter.draws
    if has_model:
        return None
    raise _too_large(estimator)


def _model_serves(
    variation: Variation, splits: Sequence[Split], is_large: bool, has_few_placebos: bool
) -> bool:
    """Whether to prefer the model for past data in memory.

    Placebos on large data are slow, and are run only where the model would be far off. On smaller
    data with many units, a model that is in no doubt beats the few placebos that there is time for.
    """
    if is_large:
        return not any(dominant_cluster(variation, sides) for sides in splits)
    return has_few_placebos and not any(model_doubts(variation, sides) for sides in splits)


def _too_large(estimator: Estimator) -> DesignError:
    """Return the error for past data on which an estimator's placebos cannot be run."""
    return DesignError(
        f"power plans for cov_type={estimator.name!r} by refitting the history, which must be in "
        f"memory, and for most variances have at most about {refits.BUDGET:,} rows. Use "
        "cov_type='guarded', which works at any size."
    )
