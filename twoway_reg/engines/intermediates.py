"""Keep a nested term's query small, by computing some of its parts as columns of their own.

Many operations write their argument several times. A log, for one, first tests for 0 and for a
negative number. Were each argument written out in full, a term's size would grow exponentially with
its depth. So a part that would be copied too often becomes an *intermediate*: a column that is
computed beforehand, and that the operation reads by name. A shallow term has none.

The term itself is at *level* 0, and an intermediate is one level below what reads it. A frame
gains the deepest level first. Terms share those steps, so that a query of many terms takes no more
of them than its deepest term.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import Any

import narwhals.stable.v2 as nw

from ..limits import check_nesting_on_engine
from .backend import Engine

#: Nested operations may write a part this many times. More copies cost more than a column does.
_MOST_COPIES = 25


class Intermediates:
    """The intermediates of one term, gathered as it is translated from the outside in."""

    def __init__(self, prefix: str) -> None:
        """The columns' names begin with `prefix`, which no other term of the query may have."""
        self._prefix = prefix
        #: Each intermediate's expression by its name, for levels 1, 2 and so on.
        self.by_level: list[dict[str, Any]] = []
        #: The level of the part that is being translated, and how often it will be written there.
        self.level = 0
        self._copies = 1

    @contextmanager
    def operation(self, copies: int) -> Iterator[Callable[[Any], Any]]:
        """Surround the translation of an operation that writes its arguments `copies` times.

        This yields a function. Pass it the operation's expression within the block, and use what it
        returns: either that expression, or the column that will hold it.
        """
        outer_copies = self._copies
        if outer_copies == 1 or outer_copies * copies <= _MOST_COPIES:
            with self.repeating(copies):
                yield lambda expression: expression
            return

        check_nesting_on_engine(self.level + 1)
        self.level += 1
        self._copies = copies
        if len(self.by_level) < self.level:
            self.by_level.append({})
        try:
            yield self._as_column
        finally:
            self.level -= 1
            self._copies = outer_copies

    @contextmanager
    def repeating(self, copies: int) -> Iterator[None]:
        """Surround the translation of parts that will each be written `copies` times."""
        outer_copies = self._copies
        self._copies = outer_copies * copies
        try:
            yield
        finally:
            self._copies = outer_copies

    def _as_column(self, expression: Any) -> Any:
        columns = self.by_level[self.level - 1]
        name = f"{self._prefix}_level{self.level}_{len(columns)}"
        columns[name] = expression
        return nw.col(name)


def with_intermediates(engine: Engine, frame: Any, terms: Iterable[Intermediates]) -> Any:
    """Add to a frame the columns that some terms' expressions read.

    To filter on what reads those columns, call `Engine.filter_in_place`.
    """
    by_level: dict[int, dict[str, Any]] = {}
    for term in terms:
        for level, columns in enumerate(term.by_level):
            by_level.setdefault(level, {}).update(columns)
    if not by_level:
        return frame

    names = frame.collect_schema().names()
    for level in sorted(by_level, reverse=True):
        # Only the next level reads these columns, and so each step drops those of the last.
        frame = engine.computed_once(frame.select(*names, **by_level[level]))
    return frame
