"""One effect as a row of the report: its name, its interval drawn and written, and a verdict.

The rows of one metric share a scale, with a line at zero. Each metric has its own, so that a noisy
one does not flatten the rest.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from .. import formatting
from ..readout import LAUNCH, Figure, Line, Readout, Rounding
from .markup import Html, tag

_DAGGER = (
    "† This range leaves out zero, as some do by chance among several metrics. The p-value allows "
    "for their number, and the range does not."
)


def effect_rows(readout: Readout, labelled: Sequence[tuple[str, Line]]) -> list[Html]:
    """Write a row for each line, after its label. Where some are lifts, only those are drawn."""
    lines = [line for _, line in labelled]
    rounding = Rounding.of(lines)
    as_lifts = any(line.lift is not None for line in lines)
    drawn = [line.lift if as_lifts else line.change for line in lines]
    span = _span([figure for figure in drawn if figure is not None])

    rows = []
    for (label, line), figure in zip(labelled, drawn, strict=True):
        classes = ["row"]
        if line.kind == LAUNCH:
            classes.append("launch")
        if line.shown is not None and readout.is_clear(line.shown):
            classes.append("clear")
        cells = [
            tag("span", label, class_="label"),
            _bar(figure, span, is_launch=line.kind == LAUNCH),
            tag("span", *_figures(line, rounding), class_="figure"),
            tag("span", *_verdict(readout, line.shown), class_="verdict"),
        ]
        rows.append(tag("div", *cells, class_=" ".join(classes)))
    if any(_only_seems_clear(readout, line.shown) for line in lines):
        rows.append(tag("p", _DAGGER, class_="aside"))
    return rows


def p_equals(p_value: float) -> str:
    """Write "p = 0.012" or "p < 0.001"."""
    text = formatting.p_value(p_value)
    return f"p < {text[1:]}" if text.startswith("<") else f"p = {text}"


def _figures(line: Line, rounding: Rounding) -> list[str]:
    if line.shown is None:
        return ["no answer"]
    parts: list[str] = [tag("b", rounding.estimate(line))]
    if line.lift is None:
        parts.insert(0, "change ")
    interval = rounding.interval(line)
    if interval:
        parts += [" ", tag("small", f"({interval})")]
    return parts


def _verdict(readout: Readout, figure: Figure | None) -> list[str]:
    if figure is None:
        return []
    if np.isnan(figure.p_value):
        return [tag("small", "This variance has no test of it")]
    if not readout.is_clear(figure):
        words: str = "Not clear †" if _only_seems_clear(readout, figure) else "Not clear"
    elif figure.estimate > 0:
        words = tag("b", "▲ Up")
    else:
        words = tag("b", "▼ Down")
    return [words, " ", tag("small", p_equals(figure.p_value))]


def _only_seems_clear(readout: Readout, figure: Figure | None) -> bool:
    """Whether an interval leaves out zero, although the adjusted p-value is not small."""
    if figure is None or readout.is_clear(figure):
        return False
    return figure.low > 0 or figure.high < 0


def _span(figures: Sequence[Figure]) -> tuple[float, float]:
    """Return the two ends of a scale that holds zero, and every finite end of an interval."""
    values = np.array([[figure.estimate, figure.low, figure.high] for figure in figures])
    finite = values[np.isfinite(values)]
    low = finite.min(initial=0.0)
    high = finite.max(initial=0.0)
    return (low, high) if low < high else (-1.0, 1.0)


def _bar(figure: Figure | None, span: tuple[float, float], is_launch: bool) -> Html:
    """Draw an estimate and its interval. The row says the same in figures."""

    def place(value: float) -> str:
        share = (value - span[0]) / (span[1] - span[0])
        return f"{100 * np.clip(share, 0, 1):.2f}%"

    shapes = [tag("line", x1=place(0), x2=place(0), y1="0", y2="100%", class_="zero")]
    if figure is not None:
        if not np.isnan(figure.low):
            ends = {"x1": place(figure.low), "x2": place(figure.high), "y1": "50%", "y2": "50%"}
            shapes.append(tag("line", **ends, class_="range"))
        mark = tag("circle", r="4.5", class_="mark")
        if is_launch:
            mark = tag("path", d="M-6 0 0-6 6 0 0 6z", class_="mark")
        shapes.append(tag("svg", mark, x=place(figure.estimate), y="50%"))
    return tag("svg", *shapes, class_="bar", aria_hidden="true")
