"""Divide a wide scorecard's outcomes into batches, each of which takes a scan of its own.

An engine's time to plan a query, and its memory to run it, grow faster than the query's width. So
one query sums a bounded number of outcomes, and reads only their columns and the covariates'. Every
batch has the same units and the same pairs, and `scan` joins their answers into one.
"""

from __future__ import annotations

from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass, replace

from ..data.request import Period
from ..data.uses import FactorUse

#: The most outcomes that one scan sums.
OUTCOMES_PER_SCAN = 30

#: The outcomes of one regression: a single one, or a ratio's numerator and denominator.
Together = tuple[FactorUse, ...]


@dataclass(frozen=True, eq=False)
class Batch:
    """What one scan sums and reads, beside the covariates."""

    regressions: Sequence[Together]
    #: Outcomes that are not summed, but whose columns decide something about a pair.
    also_read: Collection[FactorUse] = ()
    #: The first batch gives the counts that concern all outcomes at once, and are costly.
    is_first: bool = False
    #: Whether there are other outcomes, for whose gaps a pair may be dropped.
    is_partial: bool = False

    @property
    def outcomes(self) -> list[FactorUse]:
        """The distinct outcomes that are summed."""
        outcomes: list[FactorUse] = []
        for regression in self.regressions:
            outcomes += regression
        return list(dict.fromkeys(outcomes))

    def counted_factors(self, period: Period) -> list[FactorUse]:
        """The factors whose counts this scan gives."""
        return [*self.outcomes, *period.covariates]

    def read_factors(self, period: Period) -> list[FactorUse]:
        """The factors that can be evaluated in this scan."""
        return list(dict.fromkeys([*self.counted_factors(period), *self.also_read]))

    def amounts(self, experiment: Period) -> set[str]:
        """The pair columns that this scan adds up."""
        return set(columns_of(self.read_factors(experiment), experiment))

    def tested(self, experiment: Period) -> list[str]:
        """The other outcome columns, if this scan must know whether any of them is non-zero."""
        if not (self.is_first and experiment.possibly_left_joined):
            return []
        amounts = self.amounts(experiment)
        return [name for name in experiment.outcome_columns if name not in amounts]


def is_wide(experiment: Period) -> bool:
    """Whether the outcomes are too many for one scan."""
    return len(set(experiment.outcomes)) > OUTCOMES_PER_SCAN


def regressions_of(experiment: Period, ratios: Iterable[tuple[int, int]]) -> list[Together]:
    """List every regression that may be fitted. `ratios` has places among the outcomes."""
    outcomes = experiment.outcomes
    regressions: list[Together] = [(outcomes[above], outcomes[below]) for above, below in ratios]
    in_a_ratio = set(Batch(regressions).outcomes)
    regressions += [(outcome,) for outcome in dict.fromkeys(outcomes) if outcome not in in_a_ratio]
    return regressions


def divide(regressions: Sequence[Together]) -> list[Batch]:
    """Fill one batch after another. An outcome of several ratios may be in several batches."""
    batches = []
    batch = Batch([], is_first=True)
    for regression in regressions:
        larger = replace(batch, regressions=[*batch.regressions, regression])
        if len(larger.outcomes) > OUTCOMES_PER_SCAN:
            batches.append(batch)
            larger = Batch([regression])
        batch = larger
    if not batches:
        return [batch]
    return [replace(each, is_partial=True) for each in [*batches, batch]]


def columns_of(factors: Iterable[FactorUse], period: Period) -> list[str]:
    """The pair columns that some factors read, in the period's order."""
    names: set[str] = set()
    for factor in factors:
        names.update(factor.columns)
    return [name for name in period.pair_columns if name in names]
