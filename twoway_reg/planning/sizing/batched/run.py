"""Decide how many placebos a plan has time for, and run them in batches."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ....design.randomizer import Randomizer
from ....pairs.grid import Grid
from ....pairs.sparse import SparsePairs
from ....progress import progress_bar
from ....threads import cut, in_parallel
from ...past import PastData
from .. import refits
from ..calibration import calibrated_weights
from ..model_doubts import has_few_uneven_clusters
from ..placebo_assignments import PlaceboAssignments
from ..sensitivity import NullDraws
from ..variation import Variation
from .fits import BatchFitter, BatchResults

#: A plan draws at least this many placebos, and twice as many if they cannot be calibrated.
LEAST_DRAWS = 300
#: A draw takes time for each cluster, and a fit mostly for each stored pair. So that a plan takes
#: about forty fits, the draws times the clusters are at most a fixed number plus so many a pair.
_FIXED_WORK = 1_200_000
_WORK_PER_PAIR = 10
_MOST_PAIRED_COLUMNS = 16
#: A batch has about this many sums, one for each draw, column and cluster.
_SUMS_AT_ONCE = 2**19


class BatchedPlacebos:
    """Runs the placebos of any split of some past data."""

    def __init__(
        self, variation: Variation, refitter: refits.Refitter, any_split: Sequence[Randomizer]
    ) -> None:
        """The `refitter` holds the pairs, and says why a placebo has no answer."""
        self._variation = variation
        self._refitter = refitter
        self._fitter = BatchFitter(refitter.pairs, variation.past.regression.solution, any_split)

    def draws(self, sides: Sequence[Randomizer]) -> NullDraws:
        """Do as `refits.Refitter.draws` does, with fewer placebos if the clusters are many."""
        can_calibrate = not has_few_uneven_clusters(sides)
        least = LEAST_DRAWS if can_calibrate else 2 * LEAST_DRAWS
        wanted = min(max(_affordable_draws(self._refitter.pairs), least), refits.DRAWS)
        assignments = PlaceboAssignments(sides, wanted)
        self._refitter.check_any_answers(assignments)

        results = self._fit_all(assignments)
        has_no_answer = np.isnan(results.half_widths)
        self._refitter.warn_of_failures(assignments, np.asarray(has_no_answer.any(axis=0)))
        half_widths = np.where(has_no_answer, np.inf, results.half_widths)

        # The full number of placebos needs no help, but a ratio's then agree with its formula.
        is_wanted = wanted < refits.DRAWS or self._variation.past.regression.is_ratio
        weights = None
        if is_wanted and can_calibrate and not assignments.is_complete:
            std_errors = self._variation.standard_errors([side.scheme for side in sides])
            weights = calibrated_weights(results.linear_errors, std_errors)
        return NullDraws(results.errors, half_widths, weights)

    def _fit_all(self, assignments: PlaceboAssignments) -> BatchResults:
        sums_per_draw = sum(part.size for part in self._fitter.columns.parts)
        batches = cut(slice(0, len(assignments)), max(_SUMS_AT_ONCE // sums_per_draw, 1))
        estimator = self._refitter.estimator
        alpha = self._refitter.alpha

        with progress_bar("Placebos", len(assignments)) as progress:

            def fit(draws: slice) -> BatchResults:
                batch = assignments.batch(draws)
                results = self._fitter.fit(assignments.sides, batch, estimator, alpha)
                progress.update(draws.stop - draws.start)
                return results

            by_batch = in_parallel(fit, batches, sums_per_draw * len(assignments))
        by_field = zip(*by_batch, strict=True)
        return BatchResults(*map(np.hstack, by_field))


def can_batch(past: PastData) -> bool:
    """Whether few enough columns vary by pair, since each two of them take a matrix of products."""
    paired = sum(column.paired for column in past.regression.solution.columns)
    return paired <= _MOST_PAIRED_COLUMNS


def are_too_few(pairs: Grid | SparsePairs) -> bool:
    """Whether a plan has time for fewer placebos than the least that it would draw."""
    return _affordable_draws(pairs) < LEAST_DRAWS


def _affordable_draws(pairs: Grid | SparsePairs) -> int:
    clusters = sum(int(side.scheme.sizes.sum()) for side in pairs.design.sides)
    return (_FIXED_WORK + _WORK_PER_PAIR * refits.stored_pairs(pairs)) // clusters
