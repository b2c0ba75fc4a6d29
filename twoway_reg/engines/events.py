"""The event stage on an engine: the one place that sees a period's rows one by one.

`EngineEvents._select` says which rows are events, and `EngineEvents.frame` what each event
contributes. `memory.events` does the same in memory. Nothing is run here, since a *frame* is a
lazy query.

The user's columns get aliases, so that their names never enter a query. A *label* is a column that
describes a unit, such as its id, its assignment or its stratum. The labels that identify a unit
are its *keys*. An *amount* is a pair column, which on an engine must be numeric.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import narwhals.stable.v2 as nw

from ..data.request import Period, Request
from ..errors import DesignError
from .backend import Engine, explaining_errors
from .tables import WIDE_INTEGERS, EngineTable

#: A float holds any 64-bit integer once its remainder by this is taken off.
SPLIT = 2**11

#: Labels of these types are compared as text.
_AS_TEXT = (nw.Categorical, nw.Enum, nw.Unknown, *WIDE_INTEGERS)
_LONG_INTEGERS = (nw.Int64, nw.UInt64, nw.Int128)


class EngineEvents:
    """The events of a request's periods.

    With ``count()``, only a look at every column shows that a row is blank, and an engine could
    then skip no column. Few tables have such rows, so they are looked for only with
    `read_all_columns`, once a scan has met a row with no ids.
    """

    def __init__(self, request: Request, read_all_columns: bool = False) -> None:
        self.request = request
        self.skips_blank_rows = read_all_columns or not request.experiment.uses_count
        self.engine = _engine_of(request.experiment)
        history = request.history
        if history is not None and type(_engine_of(history)) is not type(self.engine):
            raise DesignError(
                f"{history.table.what} and the data must be in one engine. Load one into the "
                "other's."
            )

        #: The names of each side's labels, with the id first, and of its keys.
        self.side_labels = [request.unit_columns(axis) for axis in (0, 1)]
        self.side_keys = [_keys_of_side(request, axis) for axis in (0, 1)]
        self.keys = list(dict.fromkeys([*self.side_keys[0], *self.side_keys[1]]))
        #: The alias of each label and of each amount, by the user's name for it.
        labels = dict.fromkeys([*self.side_labels[0], *self.side_labels[1]])
        self.labels = {name: f"label{k}" for k, name in enumerate(labels)}
        amounts = request.experiment.stored_columns
        self.amounts = {name: f"amount{k}" for k, name in enumerate(amounts)}

        #: Each period's events, with their labels and amounts as the engine stores them.
        self.selected: dict[Period, Any] = {}
        self._types: dict[Period, Mapping[str, Any]] = {}
        for period in request.periods:
            self.selected[period] = self._select(period)
            with explaining_errors():
                self._types[period] = self.selected[period].collect_schema()
            for name in period.stored_columns:
                _check_numeric(name, self.amount_type(name, period), period)

    def amount_type(self, name: str, period: Period) -> Any:
        """The type in which the engine stores an amount."""
        return self._types[period][self.amounts[name]]

    def is_long(self, name: str, period: Period) -> bool:
        """Whether an amount is of a type of integer that a float cannot hold."""
        return self.amount_type(name, period) in _LONG_INTEGERS

    def label_type(self, name: str) -> Any:
        """The type in which the experiment's table stores a label."""
        return self._types[self.request.experiment][self.labels[name]]

    def compared_type(self, name: str) -> Any:
        """The type in which a label is compared, which for a key must suit both periods."""
        in_data = _comparable(self.label_type(name))
        history = self.request.history
        if history is None or name not in self.keys:
            return in_data
        in_history = _comparable(self._types[history][self.labels[name]])
        if in_data == in_history:
            return in_data
        if in_data.is_integer() and in_history.is_integer():
            return nw.Int64()
        raise DesignError(
            f"The column {name!r} has the type {in_data} in data, and {in_history} in "
            f"{history.table.what}. Cast one of them in the engine."
        )

    def frame(self, period: Period) -> Any:
        """A period's events, ready to be grouped by pair.

        The labels are in their compared types. The other columns begin with the period's `prefix`:
        ``event`` is 1, each amount is a float, and a long integer also has the floats ``_high``
        and ``_low``, which add up to it exactly.
        """
        columns = {f"{prefix(period)}event": nw.lit(1, nw.Int16)}
        for name in self._labels_in(period):
            columns[self.labels[name]] = self._compared(name, period)
        for name in period.stored_columns:
            stored = nw.col(self.amounts[name])
            target = prefix(period) + self.amounts[name]
            columns[target] = self.amount(name, period)
            if self.is_long(name, period):
                low = stored % SPLIT
                columns[f"{target}_high"] = (stored - low).cast(nw.Float64)
                columns[f"{target}_low"] = low.cast(nw.Float64)
        return self.selected[period].select(**columns)

    def amount(self, name: str, period: Period) -> Any:
        """Each event's value of an amount, as an expression on `selected`."""
        return _as_floats(nw.col(self.amounts[name]), self.amount_type(name, period))

    def _select(self, period: Period) -> Any:
        """The rows of a period's table that are its events, with its labels and amounts."""
        engine = _engine_of(period)
        read = self._aliases(period)
        if not self.skips_blank_rows:
            return engine.select(read)
        deciding = self.request.blank_if_empty(period)
        unread = {
            f"unread{k}": name for k, name in enumerate(deciding) if name not in read.values()
        }
        frame = engine.select(read | unread)
        with explaining_errors():
            types = frame.collect_schema()
        # Text comes last, so that an engine need not strip it in a row that has a number.
        aliases = sorted(types, key=lambda alias: types[alias] == nw.String)
        blanks = [is_blank(nw.col(alias), types[alias]) for alias in aliases]
        frame = frame.filter(~nw.all_horizontal(*blanks, ignore_nulls=False))
        return frame.drop(*unread) if unread else frame

    def _compared(self, name: str, period: Period) -> Any:
        """A label in its compared type. A number that is not a key is compared as a float."""
        column = nw.col(self.labels[name])
        dtype = self.compared_type(name)
        if name not in self.keys and is_number(dtype):
            return _as_floats(column, dtype)
        if dtype == self._types[period][self.labels[name]]:
            return column
        return column.cast(dtype)

    def _labels_in(self, period: Period) -> list[str]:
        """The history says only which pair an event belongs to."""
        return self.keys if period.is_history else list(self.labels)

    def _aliases(self, period: Period) -> dict[str, str]:
        """The user's name of each column that is read in a period, by its alias."""
        labels = {self.labels[name]: name for name in self._labels_in(period)}
        return labels | {self.amounts[name]: name for name in period.stored_columns}


def prefix(period: Period) -> str:
    """What the names of a period's columns begin with, once the periods share a frame."""
    return "past_" if period.is_history else "now_"


def is_number(dtype: Any) -> bool:
    return bool(dtype.is_numeric() or dtype == nw.Boolean)


def is_blank(column: Any, dtype: Any) -> Any:
    """The condition that a value is null, NaN or blank text."""
    if dtype.is_float():
        return column.is_null() | column.is_nan()
    if dtype == nw.String:
        return column.is_null() | (column.str.strip_chars() == "")
    return column.is_null()


def _engine_of(period: Period) -> Engine:
    assert isinstance(period.table, EngineTable)
    return period.table.engine


def _keys_of_side(request: Request, axis: int) -> list[str]:
    """The columns that identify a unit: its id, and the block columns that every table has."""
    blocks = [
        name
        for name in request.options.block_columns
        if name in request.experiment.table
        and (request.rosters[axis] is None or request.in_roster(axis, name))
    ]
    if request.history is not None and not all(name in request.history.table for name in blocks):
        blocks = []
    return list(dict.fromkeys([request.options.ids[axis], *blocks]))


def _check_numeric(name: str, dtype: Any, period: Period) -> None:
    if is_number(dtype):
        return
    way_out = "Cast it in the engine, or put a buyer's or seller's label in its roster."
    if dtype.is_temporal():
        way_out = "Convert it in the engine, to a number of seconds or of days."
    raise DesignError(
        f"On an engine, a pair-level column must be numeric, and {name!r} of {period.table.what} "
        f"has the type {dtype}. {way_out}"
    )


def _as_floats(column: Any, dtype: Any) -> Any:
    """A column of numbers as floats, with null for NaN."""
    if dtype == nw.Boolean:
        column = column.cast(nw.Int32)
    column = column.cast(nw.Float64)
    return column.fill_nan(None) if dtype.is_float() else column


def _comparable(dtype: Any) -> Any:
    return nw.String() if dtype in _AS_TEXT else dtype
