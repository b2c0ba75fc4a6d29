"""What a reader hands over so that every planned look can be fitted without reading again.

A *look* is a time at which the team planned to see the results. It takes the events before it. A
*step* is one event, or the total of a pair's events between two looks.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

from ..linalg import Array

#: A float holds every whole number below this.
LARGEST_EXACT = 2.0**53


@dataclass(frozen=True, eq=False)
class Steps:
    """A period's steps, in any order. Every array has the shape (steps,)."""

    #: The position of each step's pair in the design.
    position: Array
    #: The number of the first look that takes the step, from 0. Every look takes the history.
    look: Array
    #: How many events each step stands for, or None if each is one event or that does not matter.
    events: Array | None
    #: What each step adds to each of the outcomes' pair columns.
    columns: Mapping[str, Array]
