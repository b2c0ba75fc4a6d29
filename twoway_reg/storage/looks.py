"""The saved form of a scorecard's planned looks. Each keeps its log lifts, and none of its sums."""

from __future__ import annotations

from contextlib import suppress
from typing import Any

import pandas as pd

from ..errors import NoAnswer
from ..inference.course import LiftsAtLook
from ..pipeline.looks import Looks
from .values import Packed, pack_array, pack_labels, unpack_array, unpack_labels


def pack_looks(looks: Looks | None) -> Packed | None:
    if looks is None:
        return None
    zone = getattr(looks.times[0], "tzinfo", None) if looks.times else None
    return {
        "planned": looks.planned,
        "times": pack_labels(looks.times),
        "units": [getattr(time, "unit", None) for time in looks.times],
        "zone": None if zone is None else str(zone),
        "lifts": {name: list(map(_pack_lifts, lifts)) for name, lifts in looks.lifts.items()},
        "warnings": list(looks.warnings),
    }


def unpack_looks(packed: Packed | None) -> Looks | None:
    if packed is None:
        return None
    labels = zip(unpack_labels(packed["times"]), packed["units"], strict=True)
    times = [_as_it_was(time, unit, packed["zone"]) for time, unit in labels]
    lifts = {name: list(map(_unpack_lifts, by_look)) for name, by_look in packed["lifts"].items()}
    return Looks(packed["planned"], times, lifts, packed["warnings"])


def _as_it_was(time: Any, unit: str | None, zone: str | None) -> Any:
    """Give a timestamp back its unit and its zone, since its text holds only an offset from UTC."""
    if not isinstance(time, pd.Timestamp):
        return time
    time = time.as_unit(unit)
    if zone is None:
        return time
    with suppress(KeyError, ValueError):  # This machine may not know the zone by that name.
        return time.tz_convert(zone)
    return time.tz_convert("UTC")


def _pack_lifts(lifts: LiftsAtLook | NoAnswer) -> Packed | str:
    """Write one metric at one look. The format has the reason, as text, if there is no answer."""
    if isinstance(lifts, NoAnswer):
        return lifts.reason
    return {"logs": pack_array(lifts.logs), "warnings": list(lifts.warnings)}


def _unpack_lifts(packed: Packed | str) -> LiftsAtLook | NoAnswer:
    if isinstance(packed, str):
        return NoAnswer(packed)
    return LiftsAtLook(unpack_array(packed["logs"]), packed["warnings"])
