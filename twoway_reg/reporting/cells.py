"""What goes into a table: numbers as text, and rows."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

#: Beyond these, a number is written with an exponent.
_SMALLEST_POWER, _MOST_DIGITS = -6, 13


@dataclass(frozen=True)
class Banner:
    """A row whose text spans the table. A heading starts a section; with no text it is a rule."""

    kind: Literal["heading", "warning"]
    text: str = ""
    detail: str = ""


#: A sequence of cells starts with the row's name.
Row = Sequence[str] | Banner


def cell_rows(rows: Sequence[Row]) -> list[Sequence[str]]:
    return [row for row in rows if not isinstance(row, Banner)]


def numbered(notes: Sequence[str]) -> list[str]:
    return [f"[{k}] {' '.join(note.split())}" for k, note in enumerate(notes, 1)]


def listing(names: Sequence[str], most: int = 6) -> str:
    return ", ".join(names[:most]) + (f" and {len(names) - most} more" if len(names) > most else "")


def number(value: float, scale: float, digits: int = 3) -> str:
    """Round to the decimals at which `scale` would have so many significant digits."""
    if np.isnan(value):
        return ""
    power = int(np.floor(np.log10(scale))) if 0 < scale < np.inf else 0
    decimals = max(digits - 1 - power, 0)
    if power < _SMALLEST_POWER or abs(value) >= 10.0**_MOST_DIGITS:
        return f"{value:.3e}"
    return f"{round(value, decimals) + 0.0:,.{decimals}f}"


def smallest_scale(estimates: np.ndarray, errors: np.ndarray) -> float:
    """The finest precision that a set of estimates needs; 0 if they are all exactly zero."""
    scales = np.where(errors > 0, errors, np.abs(estimates))
    return float(scales[scales > 0].min()) if (scales > 0).any() else 0.0


def percent(share: float, scale: float, signed: bool = True) -> str:
    """A share as a percentage, with two digits of `scale`."""
    text = number(100 * share, 100 * scale, digits=2)
    sign = "+" if signed and share > 0 and text.strip("0.") else ""
    return f"{sign}{text}%" if text else ""


def statistic(value: float) -> str:
    if np.isnan(value):
        return ""
    return f"{value:.3f}" if abs(value) < 1e5 else f"{value:.2e}"


def p_value(value: float) -> str:
    if np.isnan(value):
        return ""
    return "<0.001" if value < 0.0005 else f"{value:.3f}"


def level(alpha: float) -> str:
    return f"{100 * (1 - alpha):g}% interval"
