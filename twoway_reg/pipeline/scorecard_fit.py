"""From one dataset to a scorecard's state: a regression for each metric.

The estimator is known from the start, so each regression can let go of the pairs at once.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeVar

from ..covariance.base import Estimator
from ..errors import DesignError, NoAnswer
from ..inference.checks import check_design
from ..inference.checks.verdict import warnings_of
from ..inference.estimates import Inference
from ..inference.sample_ratio import intended_shares, sample_ratio_checks
from ..regression.fitting import Specification, fit_regression
from ..threads import in_parallel
from .analysis import fit_subgroups
from .dataset import Dataset
from .looks import ReadUntil, fit_looks
from .metrics import Metric, outcome_places
from .scorecard_state import ScorecardState
from .states import ModelState, ResultState

#: About how many numbers a fit works on, for each buyer or seller.
_NUMBERS_PER_UNIT = 8
#: The most fits that run at a time, which bounds their memory.
_MOST_THREADS = 2

T = TypeVar("T")


@dataclass(frozen=True, eq=False)
class ScorecardSettings:
    """The arguments of `scorecard` that say what to do with the data, once they are read."""

    metrics: Sequence[Metric]
    #: The right side of the formula with which the data were read.
    right_side: str
    decompose: bool
    estimator: Estimator
    correction: str | None
    primary: str | None
    #: Each side's intended fraction, as the user gave it, or None.
    fractions: Sequence[Any]

    def specifications(self, dataset: Dataset) -> list[Specification]:
        """Each metric's regression. The dataset's outcomes must be `distinct_left_sides`."""
        specifications = []
        for places in outcome_places(self.metrics):
            denominator = places[1] if len(places) == 2 else None
            specifications.append(dataset.specification(places[0], denominator, self.decompose))
        return specifications


def fit_scorecard(
    dataset: Dataset, settings: ScorecardSettings, read_until: ReadUntil
) -> ScorecardState:
    """Fit every metric. If none has an answer, raise the first one's reason as a `DesignError`."""
    design = dataset.pairs.design
    shares = [
        None if fraction is None else intended_shares(side, fraction)
        for side, fraction in zip(design.sides, settings.fractions, strict=True)
    ]
    for_each_metric = partial(_for_each_metric, dataset, settings)
    fits = _fit_metrics(dataset, settings)
    answered = [fit for fit in fits.values() if isinstance(fit, ResultState)]
    if not answered:
        first_failure = next(fit for fit in fits.values() if isinstance(fit, NoAnswer))
        raise DesignError(first_failure.reason)

    checks = (
        *sample_ratio_checks(design, shares),
        *check_design(dataset.check_inputs, answered[0].regression),
    )
    looks = fit_looks(
        dataset, read_until, fits, settings.specifications, settings.estimator, for_each_metric
    )
    return ScorecardState(
        metrics=fits,
        correction=settings.correction,
        notes=tuple(dataset.notes),
        warnings=(*warnings_of(checks), *dataset.warnings),
        checks=checks,
        primary=settings.primary,
        intended_shares=tuple(shares),
        looks=looks,
        events=dataset.events,
        dates=tuple(dataset.dates),
    )


def _fit_metrics(
    dataset: Dataset, settings: ScorecardSettings
) -> dict[str, ResultState | NoAnswer]:
    """Fit each metric in the whole window, and within any subgroups."""
    estimator = settings.estimator
    specifications = settings.specifications(dataset)
    places = outcome_places(settings.metrics)
    # A scorecard tests no slopes, so only some estimators need a second pass over the pairs.
    subgroup_fits = fit_subgroups(dataset, specifications, estimator.needs_second_pass)

    def fit_metric(k: int) -> ResultState | NoAnswer:
        try:
            inference = _estimate_effects(dataset, specifications[k], estimator)
        except DesignError as error:
            return NoAnswer(str(error))
        metric = settings.metrics[k]
        model = ModelState(
            formula=f"{' / '.join(metric.left_sides)} ~ {settings.right_side}",
            decompose=settings.decompose,
            regression=inference.regression,
            recipe=dataset.recipe,
            notes=(),
            warnings=dataset.warnings_of(*places[k]),
            subgroup_fits=subgroup_fits[k],
        )
        return ResultState(model, inference)

    fits = _for_each_metric(dataset, settings, fit_metric)
    return {metric.name: fit for metric, fit in zip(settings.metrics, fits, strict=True)}


def _for_each_metric(
    dataset: Dataset, settings: ScorecardSettings, work: Callable[[int], T]
) -> list[T]:
    """Do some work on the number of each metric, in threads where that is safe."""
    numbers = range(len(settings.metrics))
    # Neither an engine's connection nor a user's estimator need be safe to share between threads.
    if dataset.rows is None or not settings.estimator.thread_safe:
        return [work(k) for k in numbers]
    units = sum(len(side) for side in dataset.pairs.design.sides)
    return in_parallel(work, numbers, _NUMBERS_PER_UNIT * units, most=_MOST_THREADS)


def _estimate_effects(
    dataset: Dataset, specification: Specification, estimator: Estimator
) -> Inference:
    """Fit one regression and find its effects' variances, keeping as little memory as possible."""
    regression = fit_regression(dataset.pairs, specification)
    # The launch effect needs a joint test. An engine is not scanned again for that alone.
    if estimator.joint_needs_second_pass and dataset.rows is not None and not regression.is_ratio:
        regression.sum_scores_for_lifts()
    regression.release_pairs(estimator.needs_second_pass)
    inference = Inference(regression, estimator)
    # Finding the warnings computes the effects and their variances, which `inference` then keeps.
    # Doing so here puts the work in this thread, and makes any refusal this metric's alone.
    inference.warnings()
    regression.forget()
    return inference
