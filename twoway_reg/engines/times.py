"""A column of times on an engine: its clock, and the times to compare it with.

The column is compared as it is stored, with constants of its own type, so that the engine can skip
the files and partitions that a window leaves out. `data.times` defines ticks and clocks.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np

from ..data.times import SORTABLE_TEXT, Clock
from ..errors import DesignError
from ..linalg import Array
from .backend import Engine, float_constant


@dataclass(frozen=True, eq=False)
class TimeColumn:
    """One column of times in a frame."""

    engine: Engine
    alias: str
    #: The type of the times that it is compared with.
    dtype: Any
    clock: Clock

    @classmethod
    def of(cls, engine: Engine, name: str, alias: str, dtype: Any) -> TimeColumn:
        """Describe the user's column `name`, which has this alias and type in some frame."""
        what = f"the column {name!r} of {engine.what}"
        if dtype == nw.Datetime:
            dtype = engine.time_type(dtype)
            clock = Clock(what, dtype.time_unit, engine.time_zone(dtype))
        elif dtype == nw.Date:
            clock = Clock(what, "D")
        elif dtype.is_numeric():
            clock = Clock(what, "integer" if dtype.is_integer() else "float")
        elif dtype == nw.String:
            clock = Clock(what, "ns", conversion=engine.text_to_time)
        else:
            raise DesignError(
                f"The column {name!r} of {engine.what} must hold timestamps, dates or numbers, but "
                f"has the type {dtype}. Cast it in the engine."
            )
        return cls(engine, alias, dtype, clock)

    @property
    def value(self) -> Any:
        """The times. Text is made to sort as its times do, whether it has a "T" or a space."""
        column = nw.col(self.alias)
        if self.dtype == nw.String:
            column = column.str.replace_all("T", " ", literal=True)
            return column.str.replace_all("Z", "", literal=True)
        if self.clock.unit == "float":
            return column.cast(nw.Float64)
        return column

    @property
    def is_missing(self) -> Any:
        """The condition that a row has no time that can be read."""
        column = nw.col(self.alias)
        if self.dtype == nw.String:
            return column.is_null() | ~column.str.contains(SORTABLE_TEXT)
        if self.dtype.is_float():
            return column.is_null() | column.is_nan()
        return column.is_null()

    def constant(self, ticks: float) -> Any:
        """One time, as an expression to compare `value` with."""
        if self.clock.unit == "float":
            return float_constant(ticks)
        encoded = self.encode(np.array([ticks], dtype=np.int64)).item()
        return self.decode(nw.lit(encoded, nw.String if isinstance(encoded, str) else nw.Int64))

    def encode(self, ticks: Array) -> Array:
        """Put ticks in a form that the engine can be sent, and that `decode` makes times of.

        For a database that is ISO text, which no driver will shift to its own zone or round.
        """
        is_text = self.dtype == nw.String
        if self.clock.is_numeric or (self.engine.casts_ticks_to_times and not is_text):
            return ticks
        text = np.datetime_as_string(ticks.view(f"datetime64[{self.clock.unit}]"))
        text = np.char.replace(text, "T", " ")
        if is_text:
            # Without its last zeros, a time sorts before every other spelling of itself.
            return np.array([time[:10] + time[10:].rstrip("0:. ") for time in text.tolist()])
        return text if self.clock.zone is None else np.char.add(text, "+00:00")

    def decode(self, encoded: Any) -> Any:
        """Turn an expression for what `encode` gave into one to compare `value` with."""
        if self.clock.is_numeric or self.dtype == nw.String:
            return encoded
        return encoded.cast(self.dtype)
