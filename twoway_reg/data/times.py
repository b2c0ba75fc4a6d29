"""Read a column of times, in any of the forms in which users store them.

A time is held as a number of *ticks*: so many of the column's days, seconds or parts of a second
since 1970, in UTC if the column has a time zone. A column of plain numbers, such as day numbers, is
its own ticks. A *clock* says what a column's ticks mean. A *moment* is one time as a message shows
it: a pandas Timestamp, or a number.

Other times, such as the bounds of a window, are put on the column's clock before they are compared
with it. So the column is never converted, and no digit is lost.
"""

from __future__ import annotations

import datetime
import re
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ..errors import DesignError, plain
from ..linalg import Array
from .values import first_value, is_numeric, tidy

Moment = Any

_ISO_DATE = "[0-9]{4}-(?:0[1-9]|1[0-2])-[0-3][0-9]"
_ISO_TIME = "[T ][0-2][0-9]:[0-5][0-9](?::[0-5][0-9](?:[.][0-9]+)?)?"
_ISO_ZONE = "(?:Z|[+-][0-9][0-9](?::?[0-9][0-9])?)"
#: ISO text that sorts as its times do, because it has no zone or is in UTC.
SORTABLE_TEXT = f"^{_ISO_DATE}(?:{_ISO_TIME}(?:Z|[+]00(?::?00)?)?)?$"
_ISO = f"{_ISO_DATE}(?:{_ISO_TIME}{_ISO_ZONE}?)?"

#: The nanoseconds in one tick of each unit of time.
_NANOSECONDS = {"D": 86_400 * 10**9, "s": 10**9, "ms": 10**6, "us": 10**3, "ns": 1}
#: A time beyond so many ticks is moved to this limit, which every engine's nanoseconds can hold.
_MOST_TICKS = 92 * 10**17
#: The same for a time with a zone, in nanoseconds: the years 1 to 9999, less a day at each end.
_ZONED_RANGE = (-62_135_510_400 * 10**9, 253_402_214_400 * 10**9)


@dataclass(frozen=True)
class Clock:
    """What the ticks of some times mean."""

    #: What messages call the times, such as "the column 'ts' of data".
    what: str
    #: A key of `_NANOSECONDS` or, for plain numbers, "integer" or "float".
    unit: str
    zone: datetime.tzinfo | str | None = None
    #: Whether the times came with several offsets from UTC, and so their true zone is unknown.
    has_mixed_offsets: bool = False
    #: For text that stays in an engine, the code that would turn it into times there.
    conversion: str = ""

    @property
    def is_numeric(self) -> bool:
        return self.unit not in _NANOSECONDS

    def moment(self, ticks: Any) -> Moment:
        """The time that a number of ticks stands for."""
        if self.is_numeric:
            return plain(ticks)
        moment = pd.Timestamp(np.int64(ticks).view(f"datetime64[{self.unit}]"))
        if self.zone is None:
            return moment
        return moment.tz_localize("UTC").tz_convert(self.zone)

    def in_zone(self, times: Times) -> Times:
        """Put other times in this clock's zone. Those with no zone are read as times there."""
        self._check_comparable(times.clock)
        if self.zone is None:
            return times
        first, last = (limit // _NANOSECONDS[times.clock.unit] for limit in _ZONED_RANGE)
        ticks = times.ticks.clip(max(first, -_MOST_TICKS), min(last, _MOST_TICKS))
        if times.clock.zone is None:
            ticks = _localized(replace(times, ticks=ticks), self)
        return Times(replace(times.clock, zone=self.zone), ticks, times.missing)

    def first_ticks(self, times: Times, after: bool = False) -> Array:
        """This clock's first tick at or, with `after`, later than each of some other times.

        A time ``t`` on this clock is at least ``x`` just when ``t >= first_ticks(x)``.
        """
        times = self.in_zone(times)
        ticks = times.ticks
        if self.unit == "float":
            return ticks.astype(float)
        if self.unit == "integer":
            if ticks.dtype.kind == "f":
                ticks = np.ceil(ticks).clip(-_MOST_TICKS, _MOST_TICKS)
            return ticks.astype(np.int64)

        given_tick = _NANOSECONDS[times.clock.unit]
        wanted_tick = _NANOSECONDS[self.unit]
        if given_tick >= wanted_tick:
            ratio = given_tick // wanted_tick
            limit = _MOST_TICKS // ratio
            return ticks.clip(-limit, limit) * ratio + after
        whole_ticks, remainder = np.divmod(ticks, wanted_tick // given_tick)
        return whole_ticks + ((remainder > 0) | after)

    def _check_comparable(self, other: Clock) -> None:
        """Refuse other times that have no one place on this clock."""
        if self.is_numeric and not other.is_numeric:
            raise DesignError(
                f"{_capital(other.what)} is a date or a time, but {self.what} holds numbers. Give "
                "it as a number too, or convert the column, as in "
                "pandas.to_datetime(column, unit='s') for seconds since 1970."
            )
        if other.is_numeric and not self.is_numeric:
            raise DesignError(
                f"{_capital(other.what)} is a number, but {self.what} holds dates or times. Give "
                "it as a time too, such as '2025-03-01'."
            )
        if other.zone is not None and self.conversion:
            raise DesignError(
                f"{_capital(other.what)} has a time zone, but {self.what} is text, which an engine "
                f"reads without one. Leave the zone out, or convert the column: {self.conversion}."
            )
        if other.zone is not None and self.zone is None:
            raise DesignError(
                f"{_capital(other.what)} has a time zone, but {self.what} has none. Leave the zone "
                "out, or say which zone the column is in, as in column.dt.tz_localize('UTC')."
            )
        if other.zone is None and self.has_mixed_offsets:
            raise DesignError(
                f"{_capital(other.what)} has no time zone, and {self.what} has several offsets "
                "from UTC. Add an offset, as in '2025-03-01T00:00+01:00', or give the column one "
                "zone, as in pandas.to_datetime(column, format='ISO8601', utc=True)"
                ".dt.tz_convert('Europe/Paris')."
            )


@dataclass(frozen=True, eq=False)
class Times:
    """Some times, as ticks of a clock. A column that stays in an engine shows only its clock."""

    clock: Clock
    #: Of shape (times,).
    ticks: Array
    #: Flags the times that are missing, whose ticks mean nothing. None if there are none.
    missing: Array | None = None


def read_times(column: pd.Series, what: str) -> Times:
    """Read timestamps, dates, ISO text or numbers. `what` names them in messages."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        return _read_categories(column, what)
    if isinstance(column.dtype, pd.ArrowDtype) and column.dtype.kind == "M":
        column = column.array.__arrow_array__().to_pandas(date_as_object=False)
    if column.dtype.kind == "M":
        return _read_timestamps(column, what)

    example = first_value(column)
    if example is None:
        raise DesignError(
            f"{_capital(what)} holds no time: it has no rows, or is missing in all of them. Check "
            "the query or the join that made it."
        )
    if isinstance(example, str):
        return _read_text(column, what)
    if is_time(example):
        return _read_objects(column, what)
    numbers = tidy(column)
    if not is_numeric(numbers) or numbers.dtype == bool:
        raise DesignError(
            f"{_capital(what)} must hold timestamps, dates or numbers, not values such as "
            f"{plain(example)!r}. Convert a period with .dt.start_time, and a duration with "
            ".dt.total_seconds()."
        )
    unit = "float" if numbers.dtype.kind == "f" else "integer"
    return Times(Clock(what, unit), numbers.to_numpy(), _flags_if_any(numbers.isna()))


def read_time(given: Any, what: str) -> Times:
    """Read one time that the user wrote, such as a bound of a window."""
    what = f"{what}, {plain(given)!r},"
    if isinstance(given, str) and not is_iso(given):
        raise DesignError(
            f"{_capital(what)} is not an ISO date or time. Write it as in '2025-03-01' or "
            "'2025-03-01 18:30', or as a number without quotes."
        )
    if not pd.api.types.is_scalar(given) or pd.isna(given):
        raise DesignError(f"{_capital(what)} must be one date, time or number.")
    if isinstance(given, str) or is_time(given):
        try:
            given = pd.Timestamp(given)
        except ValueError as error:
            raise DesignError(f"{_capital(what)} is not a time: {error}") from None
        zone = given.tzinfo
        return Times(Clock(what, given.unit, zone), np.array([given.asm8]).view(np.int64))
    return read_times(pd.Series([given]), what)


def is_time(value: Any) -> bool:
    """Whether a value is a date or a timestamp, of Python, NumPy or pandas."""
    return isinstance(value, datetime.date | np.datetime64)


def is_iso(value: Any) -> bool:
    """Whether a value is text in the form of an ISO date, with or without a time and a zone."""
    return isinstance(value, str) and re.fullmatch(_ISO, value) is not None


def written(moment: Moment) -> str:
    """Write a moment for a message: without a time at midnight, and with its zone if it has one."""
    if not isinstance(moment, pd.Timestamp):
        return str(moment)
    text = moment.tz_localize(None).isoformat(sep=" ").removesuffix(" 00:00:00")
    if moment.tzinfo is None:
        return text
    return f"{text} {moment.tzinfo}"


def _read_timestamps(column: pd.Series, what: str) -> Times:
    """Read a column of pandas' own type for times, without a copy."""
    clock = Clock(what, column.dt.unit, column.dt.tz)
    in_utc = np.asarray(column.array, dtype=f"datetime64[{clock.unit}]")
    return Times(clock, in_utc.view(np.int64), _flags_if_any(np.isnat(in_utc)))


def _read_categories(column: pd.Series, what: str) -> Times:
    """Read a categorical column, which is how pandas gives the dates of a partitioned file."""
    categories = read_times(pd.Series(column.cat.categories), what)
    codes = column.cat.codes.to_numpy()
    missing = codes < 0
    if categories.missing is not None:
        missing |= categories.missing[codes]
    ticks = np.append(categories.ticks, 0)[codes]  # The code -1 picks this last entry.
    return Times(categories.clock, ticks, _flags_if_any(missing))


def _read_objects(column: pd.Series, what: str) -> Times:
    """Read Python's dates or datetimes. If their zones differ, they are read as their text."""
    with suppress(ValueError, TypeError):
        return _read_timestamps(pd.Series(pd.DatetimeIndex(column)), what)
    return _read_text(column, what)


def _read_text(column: pd.Series, what: str) -> Times:
    """Read ISO text. Any other form is refused, because 01/03/2025 can be read in two ways."""
    text = column.astype("string").str.strip().str.replace(" UTC", "Z", regex=False)
    text = text.mask(text == "")
    known = text.dropna()
    is_readable = known.str.fullmatch(_ISO).to_numpy(dtype=bool)
    if not is_readable.all():
        raise _not_iso(what, known[~is_readable].min())
    parsed = pd.to_datetime(text, format="ISO8601", utc=True, errors="coerce")
    is_impossible = parsed.isna() & text.notna()
    if is_impossible.any():
        raise _not_iso(what, text[is_impossible].min())

    times = _read_timestamps(parsed, what)
    return replace(times, clock=_with_zone_of(known, times.clock))


def _with_zone_of(text: pd.Series, in_utc: Clock) -> Clock:
    """Give the clock of some ISO text the zone that the text states, if it states one."""
    has_zone = text.str.fullmatch(_ISO_DATE + _ISO_TIME + _ISO_ZONE).to_numpy(dtype=bool)
    if not has_zone.any():
        return replace(in_utc, zone=None)
    if not has_zone.all():
        raise DesignError(
            f"{_capital(in_utc.what)} has times with a zone, such as {text[has_zone].min()!r}, and "
            f"times without one, such as {text[~has_zone].min()!r}. Convert each kind with "
            "pandas.to_datetime, and give them one zone."
        )
    example = text.iloc[0]
    offset = re.sub(_ISO_DATE + _ISO_TIME, "", example)
    if text.str.endswith(offset).all():
        return replace(in_utc, zone=pd.Timestamp(example).tzinfo)
    return replace(in_utc, has_mixed_offsets=True)


def _not_iso(what: str, example: str) -> DesignError:
    return DesignError(
        f"{_capital(what)} holds text that is not an ISO date or time, such as {example!r}. "
        "Convert it with its own format, as in pandas.to_datetime(column, format='%d/%m/%Y %H:%M')."
    )


def _localized(times: Times, clock: Clock) -> Array:
    """The ticks in UTC of times with no zone, which are read as times in the zone of `clock`.

    A time that a change of clocks skips is read as the moment of the change.
    """
    local = pd.DatetimeIndex(times.ticks.view(f"datetime64[{times.clock.unit}]"))
    zoned = local.tz_localize(clock.zone, ambiguous="NaT", nonexistent="shift_forward")
    is_ambiguous = zoned.isna()
    if is_ambiguous.any():
        raise DesignError(
            f"{_capital(times.clock.what)} has no time zone, and in {clock.zone}, the zone of "
            f"{clock.what}, {written(local[is_ambiguous].min())} comes twice as the clocks go "
            "back. Give it a zone, or an offset as in '2025-10-26T02:30+02:00'."
        )
    return zoned.asi8


def _flags_if_any(flags: Any) -> Array | None:
    return np.asarray(flags) if flags.any() else None


def _capital(text: str) -> str:
    return text[0].upper() + text[1:]
