"""The rows of a printed table.

A *cell* here is one entry of a table, as text, and not a cell of the design. A row is either a
sequence of cells, of which the first is the row's name, or a banner across all the columns.

Pickled summaries name `Banner` by this module, so the class must stay importable from here.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal


@dataclass(frozen=True)
class Banner:
    """A row whose text spans the table. A heading starts a section; with no text it is a rule."""

    kind: Literal["heading", "warning", "remark"]
    text: str = ""
    #: What follows a heading's text, in plain type.
    detail: str = ""


Row = Sequence[str] | Banner


def cell_rows(rows: Sequence[Row]) -> list[Sequence[str]]:
    """Return the rows that are not banners."""
    return [row for row in rows if not isinstance(row, Banner)]
