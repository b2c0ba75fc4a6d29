"""Fit a scorecard's metrics at each planned look, as if its window had ended there.

Usually only the outcomes differ from look to look. The one read of the data then serves them all,
through `memory.running`. If the pairs that count, their covariates or an event's value can differ
too, the data are read again for each look.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial

from ..covariance.base import Estimator
from ..data.times import Moment, written
from ..errors import DesignError, NoAnswer
from ..inference.course import LiftsAtLook, lifts_at_look
from ..memory.pairs import PairTable
from ..memory.running import RunningPairs
from ..regression.fitting import Specification, fit_regression, refit
from ..regression.solved import Regression
from .dataset import Dataset
from .states import ResultState

#: Reads the data as far as a moment.
ReadUntil = Callable[[Moment], Dataset]
#: Fits one metric at one look, given its specification and any fit of the whole window.
FitAtLook = Callable[[Specification, Regression | None], Regression]
#: Applies a function to the number of each metric, and returns the results in order.
ForEachMetric = Callable[[Callable[[int], LiftsAtLook | NoAnswer]], list[LiftsAtLook | NoAnswer]]


@dataclass(frozen=True, eq=False)
class Looks:
    """What a scorecard keeps of its planned looks."""

    #: How many were planned, with any that lie beyond the window's end.
    planned: int
    #: The time of each look within the window.
    times: Sequence[Moment]
    #: Each metric's lifts at those times.
    lifts: Mapping[str, Sequence[LiftsAtLook | NoAnswer]]
    #: Doubts about the course as a whole.
    warnings: Sequence[str]


def fit_looks(
    dataset: Dataset,
    read_until: ReadUntil,
    fits: Mapping[str, ResultState | NoAnswer],
    specify: Callable[[Dataset], Sequence[Specification]],
    estimator: Estimator,
    for_each_metric: ForEachMetric,
) -> Looks | None:
    """Return None if no look was planned. `fits` are the metrics' fits of the whole window."""
    timing = dataset.timing
    if timing is None or not timing.looks:
        return None
    times = [look.moment for look in timing.earlier_looks]
    whole = list(fits.values())

    def lifts_of(
        specifications: Sequence[Specification], fit_at_look: FitAtLook, k: int
    ) -> LiftsAtLook | NoAnswer:
        fit = whole[k]
        of_whole = None if isinstance(fit, NoAnswer) else fit.regression
        try:
            regression = fit_at_look(specifications[k], of_whole)
            return lifts_at_look(regression, estimator)
        except DesignError as error:
            return NoAnswer(str(error))

    by_look: list[list[LiftsAtLook | NoAnswer]] = []
    events = []
    for look in _each_look(dataset, read_until, times):
        if isinstance(look, NoAnswer):
            by_look.append([look] * len(whole))
            events.append(0)
        else:
            by_look.append(for_each_metric(partial(lifts_of, specify(look.dataset), look.fit)))
            events.append(look.events)
    if timing.ends_at_a_look:
        assert timing.window.end is not None
        times.append(timing.window.end.moment)
        by_look.append(for_each_metric(lambda k: _lifts_of_whole(whole[k])))
        events.append(dataset.events)

    lifts = {name: [at_look[k] for at_look in by_look] for k, name in enumerate(fits)}
    return Looks(len(timing.looks), times, lifts, _after_the_data(times, events, dataset.events))


@dataclass(frozen=True, eq=False)
class _Look:
    """The data as they stood at one look."""

    #: The dataset that says which variable plays which part.
    dataset: Dataset
    fit: FitAtLook
    events: int


def _each_look(
    dataset: Dataset, read_until: ReadUntil, times: Sequence[Moment]
) -> Iterator[_Look | NoAnswer]:
    """Yield the looks that come before the window's end. Each serves only until the next."""
    running = dataset.running
    if running is not None:
        for table, events in zip(running.tables(), running.events_by_look, strict=True):
            yield _Look(dataset, partial(_fit_running, running, table), events)
        return
    for time in times:
        try:
            earlier = read_until(time)
        except DesignError as error:
            yield NoAnswer(str(error))
        else:
            yield _Look(earlier, partial(_fit_afresh, earlier), earlier.events)


def _fit_running(
    running: RunningPairs, table: PairTable, specification: Specification, whole: Regression | None
) -> Regression:
    pairs = running.store(table, specification.outcomes)
    if whole is None:
        return fit_regression(pairs, specification)
    return refit(pairs, specification, whole)


def _fit_afresh(
    dataset: Dataset, specification: Specification, _whole: Regression | None
) -> Regression:
    return fit_regression(dataset.pairs, specification)


def _lifts_of_whole(fit: ResultState | NoAnswer) -> LiftsAtLook | NoAnswer:
    if isinstance(fit, NoAnswer):
        return fit
    return lifts_at_look(fit.regression, fit.inference.estimator)


def _after_the_data(times: Sequence[Moment], events: Sequence[int], in_all: int) -> list[str]:
    """Warn of looks that follow the last event, as those in the future do."""
    with_every_event = [time for time, count in zip(times, events, strict=True) if count == in_all]
    if len(with_every_event) < 2:
        return []
    return [
        f"No event comes at or after {written(with_every_event[0])}, so every later look repeats "
        "the figures of that one. If those looks have not come yet, end window= at the latest "
        "look that has passed."
    ]
