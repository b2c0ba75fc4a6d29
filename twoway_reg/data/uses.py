"""How a formula's factors use their columns, as far as a reader or a rule must know.

`formula.request` fills in these records, so that this folder need not know a formula's syntax.
`request` defines factors, stored columns and event terms.
"""

from __future__ import annotations

from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple, Protocol

import pandas as pd

from ..linalg import Array

#: The column that ``count()`` reads: 1 on every event, and so their number once added up.
COUNT = "count()"
#: A column of whole numbers from 0 up to this one may hold codes or ratings, and not amounts.
LARGEST_CODE = 10

Columns = Mapping[str, pd.Series]


class TermUse(NamedTuple):
    """The columns of the events that an event term reads, and whether it is a ``count``."""

    columns: tuple[str, ...]
    is_count: bool


class TermReview(Protocol):
    """What a factor's syntax says of whether it was meant for each event, and how to write that.

    `kinds` has the kind of each stored column that the factor reads outside its event terms:
    "boolean"; "flag" for 0 and 1; "code" for whole numbers from 0 up to `LARGEST_CODE`; "ones" and
    "rating" for those two where no event has a 0; "amount" for any other numbers; and "label" for
    text and times.
    """

    def misreading(self, kinds: Mapping[str, str]) -> str | None:
        """The gravest sign of it: "inverse" for ``~``, "null test", "test", "product" or None."""

    def rewritten(self, kinds: Mapping[str, str], with_nulls: Collection[str] = ()) -> str:
        """The factor with those parts as event terms, and the columns `with_nulls` in sum_of."""

    def of_totals(self, kinds: Mapping[str, str]) -> str:
        """The factor with each of those columns in ``sum_of``, which says that totals are meant."""

    def by_event(self, kinds: Mapping[str, str]) -> str | None:
        """The whole factor as one event term, or None if it has some already or needs none."""

    @property
    def is_total(self) -> bool:
        """Whether the factor is a weighted sum of its columns, and so a sum over events."""


@dataclass(frozen=True, eq=False)
class FactorUse:
    """How one outcome or covariate uses its columns."""

    code: str
    columns: tuple[str, ...]
    review: TermReview
    #: Those of its columns that are event terms.
    event_terms: Mapping[str, TermUse] = field(default_factory=dict)
    #: The columns that it reads as labels, as in ``C(code)``.
    labels: tuple[str, ...] = ()
    #: The pairs of columns that it multiplies by each other.
    products: tuple[tuple[str, str], ...] = ()
    #: For a factor that can fill gaps, as ``y.fillna(0)`` does, a function that flags the rows on
    #: which the factor is still missing. Any other factor is missing wherever a column is.
    still_missing: Callable[[Columns], Array] | None = None
    #: Whether only a function of the user's own would fill them, perhaps by accident.
    hides_nulls: bool = False

    @property
    def fills_gaps(self) -> bool:
        return self.still_missing is not None

    @property
    def mixes_columns(self) -> bool:
        """Whether it reads several columns, apart from ``count()``."""
        return len(set(self.columns) - {COUNT}) > 1

    def for_each_event(self, kinds: Mapping[str, str]) -> str:
        """For an error: how to test each event, if the factor seems meant to; or else nothing."""
        if self.review.misreading(kinds) in (None, "product"):
            return ""
        return f"To read each event, write {self.review.rewritten(kinds)}."
