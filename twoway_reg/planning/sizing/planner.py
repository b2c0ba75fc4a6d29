"""Choose how to find the power of one design, and say when to doubt the answer."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from ...covariance.base import Estimator
from ...design.randomizer import Randomizer
from ...errors import DesignError
from ...linalg import ROUND_OFF, Array
from ...pairs.grid import Grid
from ...pairs.sparse import SparsePairs
from ...regression.fitting import FEW_NONZERO
from ..past import History
from . import placebo, refits, sensitivity
from .sensitivity import Draws
from .variation import Variation

#: The model is doubted beyond this `sensitivity.skewness`, with more slopes than this for each
#: cluster of a side, and where an arm's uneven clusters are worth fewer than this many even ones.
_TOO_SKEWED, _SLOPES_PER_CLUSTER, _FEW_CLUSTERS = 0.2, 0.04, 20
#: A test is doubted if placebos are rejected this much more often than `alpha`.
_EXCESS_SIZE = 0.05

_FEW_EVENTS = (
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


@dataclass(frozen=True, eq=False)
class Planner:
    """Runs placebos in batches on `active`, or else by refitting `pairs`, or else models them."""

    variation: Variation
    estimator: Estimator
    alpha: float
    active: sparse.csr_matrix | None
    pairs: Grid | SparsePairs | None

    @classmethod
    def of(cls, past: History, estimator: Estimator, alpha: float) -> Planner:
        variation = Variation(past)
        variation.check()
        if estimator.planned_by_formula and past.pairs.design.plain and not past.adjusted:
            return cls(variation, estimator, alpha, placebo.active_outcomes(past), None)
        pairs = refits.affordable(past.pairs)
        if pairs is None and not estimator.planned_by_formula:
            raise DesignError(
                f"power plans for cov_type={estimator.name!r} by refitting the history, which must "
                f"be in memory and have at most about {refits.BUDGET:,} rows. Use "
                "cov_type='guarded', which works at any size."
            )
        return cls(variation, estimator, alpha, None, pairs)

    @property
    def modelled(self) -> bool:
        return self.active is None and self.pairs is None

    def plan(self, sides: Sequence[Randomizer]) -> tuple[Array, Draws]:
        """The effects' standard errors, and draws of their errors and intervals."""
        schemes = [side.scheme for side in sides]
        guarded = self.estimator.pools_cells
        if self.estimator.within_strata and min(scheme.counts.min() for scheme in schemes) < 2:
            raise DesignError(
                f"An arm of some block would have one unit, and cov_type={self.estimator.name!r} "
                "needs two. Use cov_type='between_blocks', or fractions nearer 0.5."
            )
        past, std_errors = self.variation.past, self.variation.standard_errors(schemes)
        if self.active is not None:
            return std_errors, placebo.placebo_draws(self.active, sides, guarded, self.alpha)
        if self.pairs is None:
            draws = sensitivity.modelled_draws(self.variation, schemes, guarded, self.alpha)
            return std_errors, draws
        specification = past.specification
        draws = refits.refitted_draws(self.pairs, specification, sides, self.estimator, self.alpha)
        if past.adjusted or any(map(_uneven, sides)):  # The formula is only first-order.
            std_errors = np.where(std_errors > 0, np.nanstd(draws.errors, axis=1), 0.0)
        return std_errors, draws

    def doubts(self, sides: Sequence[Randomizer], std_errors: Array, draws: Draws) -> list[str]:
        """The reasons to doubt a plan."""
        past, schemes = self.variation.past, [side.scheme for side in sides]
        smallest = math.prod(scheme.sizes.min() / scheme.sizes.sum() for scheme in schemes)
        events = past.pairs.nonzero(past.specification.outcome).sum()
        has_zeros = events < past.pairs.design.pairs  # A strip-plot trial is small, but not sparse.
        found = {_FEW_EVENTS: has_zeros and events * smallest < FEW_NONZERO * (1 - ROUND_OFF)}
        if self.modelled:
            found[_SKEWED] = sensitivity.skewness(self.variation, schemes) > _TOO_SKEWED
            found[_UNEVEN] = any(_uneven(s) and _even_clusters(s) < _FEW_CLUSTERS for s in sides)
            found[_MANY_SLOPES] = past.adjusted and any(
                sums.fitted_parameters[0] - 1 > _SLOPES_PER_CLUSTER * sums.side.scheme.sizes[0]
                for sums in past.regression.sides
            )
        else:
            sizes = sensitivity.rejected(draws.errors, draws.margins, 0.0)
            found[_OVERSIZED] = (sizes[std_errors > 0] > self.alpha + _EXCESS_SIZE).any()
        return [doubt for doubt, applies in found.items() if applies]


def _uneven(side: Randomizer) -> bool:
    """Whether a stratum's clusters differ in size, which makes a cell's mean a ratio."""
    return side.side.clustered and bool(side.side.scheme.centred(side.sizes[side.observed]).any())


def _even_clusters(side: Randomizer) -> float:
    """Kish's effective number of clusters in the smaller arm."""
    share = side.scheme.sizes.min() / side.scheme.sizes.sum()
    return float(share * side.sizes.sum() ** 2 / (side.sizes**2).sum())
