"""Run a plan's placebos in batches, and weigh them if they are few."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ....design.randomizer import Randomizer
from ....progress import progress_bar
from ....threads import cut, in_parallel
from .. import refits
from ..calibration import calibrated
from ..model_doubts import has_few_uneven_clusters
from ..placebo_assignments import PlaceboAssignments
from ..sensitivity import NullDraws
from ..variation import Variation
from .budget import LEAST_DRAWS, affordable_draws
from .fits import BatchFitter, BatchResults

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
        past = self._variation.past.regression
        can_calibrate = not has_few_uneven_clusters(sides)
        least = LEAST_DRAWS if can_calibrate else 2 * LEAST_DRAWS
        affordable = affordable_draws(self._refitter.pairs, past.solution)
        wanted = min(max(affordable, least), refits.DRAWS)
        assignments = PlaceboAssignments(sides, wanted)
        self._refitter.check_any_answers(assignments)

        results = self._fit_all(assignments)
        has_no_answer = np.isnan(results.half_widths)
        self._refitter.warn_of_failures(assignments, np.asarray(has_no_answer.any(axis=0)))
        half_widths = np.where(has_no_answer, np.inf, results.half_widths)

        # The full number of placebos needs no help, but a ratio's then agree with its formula.
        is_wanted = wanted < refits.DRAWS or past.is_ratio
        draws = NullDraws(results.errors, half_widths)
        if not is_wanted or not can_calibrate or assignments.is_complete:
            return draws
        schemes = [side.scheme for side in sides]
        std_errors = self._variation.standard_errors(schemes)
        return calibrated(draws, results.linear_errors, std_errors, schemes)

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
