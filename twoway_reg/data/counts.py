"""What a reader counts in a period. Every reader fills in these records, and `rules` judges them.

A pair is *listed* if it has an event, and *absent* if it has none. A count that the request does
not ask for keeps its default.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import pandas as pd

from ..design.cells import Design
from ..linalg import Array
from .times import Clock, Moment
from .uses import FactorUse

#: At most so many of the history's unmatched ids are handed to the rules.
SAMPLE_IDS = 2000


@dataclass
class ColumnCounts:
    """The counts of one pair column."""

    #: Events on which it is infinite and, unless every factor fills it, those where it is missing.
    infinite: int = 0
    missing: int = 0
    #: For an event term: the events that meet its condition, and are skipped for a null value.
    skipped: int = 0
    #: For a stored column: whether the table holds it as Booleans.
    is_boolean: bool = False
    #: Whether some pair's events were added up. Labels, and a unit's own values, are not.
    is_added_up: bool = False

    # For `Period.compared_columns`, among the pairs with several events that all have a value:
    #: Pairs whose events differ.
    varying: int = 0
    #: Pairs whose events all have the same value other than 0, and those where it is not 1 either.
    copied: int = 0
    copied_other_than_one: int = 0

    # For `Period.tested_columns`. Only whether each is 0 matters, so a reader may count pairs, or
    # stop once `other_than_codes` is not.
    #: Values that are 0, values above 1, and those that are no whole number up to `LARGEST_CODE`.
    zeros: int = 0
    other_than_flags: int = 0
    other_than_codes: int = 0

    #: For `Period.baseline_columns`: whether it varies, but not within a buyer, or not within a
    #: seller.
    describes_units: bool = False

    # For `Period.possibly_left_joined`:
    #: Pairs on which it is not 0, and those among them on which every outcome column is 0.
    nonzero: int = 0
    nonzero_without_outcome: int = 0


@dataclass
class FactorCounts:
    """The counts of one outcome or covariate."""

    #: Listed pairs on which it has no value, though their units have all that they need.
    missing: int = 0
    #: With `Period.may_select_on_outcome`: listed pairs on which all of its pair columns are 0.
    zero: int = 0
    #: With `Period.outcomes_may_lose_pairs`: pairs that are dropped only for another outcome.
    lost_to_others: int = 0
    #: Rows, of the events or of a roster, with a null that the user's own function made a value of.
    nulls_filled: int = 0


class Span(NamedTuple):
    """The first and the last of some times."""

    first: Moment
    last: Moment

    @classmethod
    def of(cls, clock: Clock, ticks: Array) -> Span:
        return cls(clock.moment(ticks.min()), clock.moment(ticks.max()))


class SharedTimes(NamedTuple):
    """A column of times that both periods' tables have, with its span in each."""

    column: str
    now: Span
    past: Span


@dataclass
class SelectionCounts:
    """What was seen while a period's events were chosen by their times."""

    #: With a window: all the rows of the table, or None if an engine would not count them.
    rows: int | None = None
    #: Rows that are not blank and have no time.
    untimed: int = 0
    #: Rows within the window that come before an exposure.
    unexposed: int = 0
    #: The span of the rows within the window, if there are any. It is found with
    #: `Timing.needs_span` and, in memory, for any window that has an open end. Read it only at an
    #: open end: at a closed one it may be the window's own.
    span: Span | None = None


@dataclass(frozen=True, eq=False)
class UnmatchedIds:
    """The history's ids on one side that belong to no unit of the experiment."""

    #: Whether no event at all has the id of a unit.
    none_match: bool
    #: A sample of the distinct ids. A reader may leave out those that cannot be misspelt.
    sample: pd.Index


@dataclass(frozen=True, eq=False)
class ListedPairs:
    """The positions of pairs in the design, from which an error takes its example."""

    listed: Array
    #: The pairs with several events.
    repeated: Array
    #: For each label column, the pairs whose events have different labels.
    with_mixed_labels: Mapping[str, Array]


@dataclass(frozen=True, eq=False)
class PeriodCounts:
    """The counts of one period."""

    #: The units that were counted. In the experiment these are all units, and in the history
    #: those that remain once the experiment's missing values have been dealt with.
    design: Design
    #: Events whose buyer and seller are both units.
    events: int
    listed: int
    #: The counts of each of `Period.pair_columns`, and of each of `Period.factors`.
    columns: Mapping[str, ColumnCounts]
    factors: Mapping[FactorUse, FactorCounts]
    #: Lists the pairs, which is done only for an error. It returns None if they are too many.
    list_pairs: Callable[[], ListedPairs | None]

    selection: SelectionCounts = field(default_factory=SelectionCounts)
    #: With ``duplicates="raise"``: listed pairs with several events.
    repeated: int = 0
    #: In the experiment: events whose buyer and seller are in different blocks.
    across_blocks: int = 0
    #: In the history: events that belong to no pair of the experiment, and each side's ids there.
    unmatched: int = 0
    unmatched_ids: Sequence[UnmatchedIds] = ()
    #: In the history: listed pairs on which some outcome has no value.
    incomplete: int = 0
    #: In a history in memory, without ``time=``: the columns that may be the events' times.
    shared_times: Sequence[SharedTimes] = ()

    @property
    def absent(self) -> int:
        """The number of pairs with no event."""
        return self.design.pairs - self.listed

    @property
    def is_merged(self) -> bool:
        """Whether some pair has several events."""
        return self.events > self.listed


class PeriodComparison(NamedTuple):
    """One outcome against its own history, in numbers of listed pairs that count.

    Two values are the same if they differ by at most `linalg.ROUND_OFF` times the experiment's,
    since the same events in another order can have another sum.
    """

    #: The outcome is not what it is on an absent pair.
    nonzero: int
    #: The two periods differ; and among those, the experiment's value is the larger.
    different: int
    above_history: int
    #: The experiment's value is positive; and among those, the history's is the same.
    positive: int
    positive_and_equal: int
