"""A model's hold on its pairs, which are needed only for output that has a value for each pair.

Inference runs on sums, so a model works without its pairs: when they stayed in an engine, after it
was saved, and after ``remove_data()``.
"""

from __future__ import annotations

from dataclasses import dataclass

from ..errors import NoAnswer, UnavailableError
from ..limits import check_memory
from ..memory.store import Rows

#: Why a model has no pairs. Each reason completes the sentence "... needs the pairs, but".
ON_AN_ENGINE = NoAnswer("the data stay in their engine. Collect them into memory, and fit again.")
NOT_SAVED = NoAnswer("a saved result keeps only sums. Fit again from the data.")
_REMOVED = NoAnswer("remove_data() has removed them. Fit again from the data.")

#: About how many temporary numbers it takes to write out a value for one pair.
_WORKING_COLUMNS = 10.0


@dataclass(eq=False)
class RemovableRows:
    """A model's pairs in the user's order, or the reason why it has none.

    A model and all its results share one of these, so ``remove_data()`` on any result frees the
    pairs for them all.
    """

    rows: Rows | NoAnswer

    def require(self, purpose: str) -> Rows:
        """Return the pairs, or raise an error that says why `purpose` cannot have them."""
        if isinstance(self.rows, NoAnswer):
            raise UnavailableError(f"{purpose} needs the pairs themselves, but {self.rows.reason}")
        return self.rows

    def require_to_write(self, purpose: str) -> Rows:
        """As `require`, and also refuse if a value for every pair would not fit in memory."""
        rows = self.require(purpose)
        check_size(len(rows.placement), 1, f"Writing out {purpose}")
        return rows

    def remove(self) -> None:
        """Let go of the pairs. If there were none, the earlier reason stands."""
        if not isinstance(self.rows, NoAnswer):
            self.rows = _REMOVED


def check_size(pair_count: int, width: int, what: str) -> None:
    """Refuse to write out `width` numbers for each of so many pairs if they would not fit."""
    way_out = "Inference does not need it. For some pairs, use predict on a table of them."
    check_memory(pair_count * (width + _WORKING_COLUMNS), what, way_out, UnavailableError)
