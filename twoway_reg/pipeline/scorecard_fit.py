"""From one dataset to a scorecard's state: a regression for each metric.

The estimator is known from the start, so each regression can let go of the pairs at once.
"""

from __future__ import annotations

from collections.abc import Sequence

from ..covariance.base import Estimator
from ..errors import DesignError, NoAnswer
from ..inference.checks import check_design
from ..inference.checks.verdict import warnings_of
from ..inference.estimates import Inference
from ..regression.fitting import Specification, fit_regression
from ..threads import in_parallel
from .analysis import fit_subgroups
from .dataset import Dataset
from .metrics import Metric, distinct_left_sides
from .scorecard_state import ScorecardState
from .states import ModelState, ResultState

#: About how many numbers a fit works on, for each buyer or seller.
_NUMBERS_PER_UNIT = 8
#: The most fits that run at a time, which bounds their memory.
_MOST_THREADS = 2


def fit_scorecard(
    dataset: Dataset,
    metrics: Sequence[Metric],
    right_side: str,
    decompose: bool,
    estimator: Estimator,
    correction: str | None,
) -> ScorecardState:
    """Fit every metric. If none has an answer, raise the first one's reason as a `DesignError`.

    The dataset's outcomes must be ``distinct_left_sides(metrics)``, in that order. `right_side` is
    the right side of the formula with which it was read.
    """
    outcome_places = {code: place for place, code in enumerate(distinct_left_sides(metrics))}
    specifications = []
    for metric in metrics:
        outcome = outcome_places[metric.outcome]
        denominator = None if metric.denominator is None else outcome_places[metric.denominator]
        specifications.append(dataset.specification(outcome, denominator, decompose))
    # A scorecard tests no slopes, so only some estimators need a second pass over the pairs.
    subgroup_fits = fit_subgroups(dataset, specifications, estimator.needs_second_pass)

    def fit_metric(k: int) -> ResultState | NoAnswer:
        try:
            inference = _estimate_effects(dataset, specifications[k], estimator)
        except DesignError as error:
            return NoAnswer(str(error))
        left_sides = metrics[k].left_sides
        model = ModelState(
            formula=f"{' / '.join(left_sides)} ~ {right_side}",
            decompose=decompose,
            regression=inference.regression,
            recipe=dataset.recipe,
            notes=(),
            warnings=dataset.warnings_of(*(outcome_places[code] for code in left_sides)),
            subgroup_fits=subgroup_fits[k],
        )
        return ResultState(model, inference)

    # Neither an engine's connection nor a user's estimator need be safe to share between threads.
    if dataset.rows is None or not estimator.thread_safe:
        fits = [fit_metric(k) for k in range(len(metrics))]
    else:
        units = sum(len(side) for side in dataset.pairs.design.sides)
        numbers = _NUMBERS_PER_UNIT * units
        fits = in_parallel(fit_metric, range(len(metrics)), numbers, most=_MOST_THREADS)

    failures = [fit for fit in fits if isinstance(fit, NoAnswer)]
    if len(failures) == len(fits):
        raise DesignError(failures[0].reason)
    first_fit = next(fit for fit in fits if isinstance(fit, ResultState))
    checks = check_design(dataset.check_inputs, first_fit.regression)
    return ScorecardState(
        metrics={metric.name: fit for metric, fit in zip(metrics, fits, strict=True)},
        correction=correction,
        notes=tuple(dataset.notes),
        warnings=(*warnings_of(checks), *dataset.warnings),
        checks=checks,
    )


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
