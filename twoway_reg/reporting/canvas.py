"""What every plot shares: the optional import of matplotlib, the colours, and the user's words."""

from __future__ import annotations

import importlib
import io
import textwrap
from collections.abc import Sequence
from typing import Any

#: Okabe and Ito's palette, which colour-blind readers can tell apart.
COLOURS = ["#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000"]
MARKERS = "osD^vPXh"
#: The usual height of a figure, in inches.
HEIGHT = 3.8


def axes(ax: Any = None, height: float = HEIGHT) -> Any:
    """Return the user's axes or, if `ax` is None, those of a new figure."""
    if ax is not None:
        return ax
    figure = _matplotlib("pyplot").figure(figsize=(6.4, height), layout="constrained")
    return _only_axes(figure)


def unshown_axes(width: float, height: float) -> Any:
    """Return the axes of a new figure that no window or notebook will show. Sizes are in inches."""
    figure = _matplotlib("figure").Figure(figsize=(width, height), layout="constrained")
    return _only_axes(figure)


def as_svg(ax: Any) -> bytes:
    """Write a figure as SVG, which is the same each time."""
    picture = io.BytesIO()
    settings = {"svg.hashsalt": "twoway_reg", "svg.fonttype": "path"}
    no_metadata = dict.fromkeys(["Creator", "Date", "Format", "Type"])
    with _matplotlib("").rc_context(settings):
        ax.figure.savefig(picture, format="svg", metadata=no_metadata)
    return picture.getvalue()


def date_axis(ax: Any) -> None:
    """Give an x axis of times a few short labels."""
    dates = _matplotlib("dates")
    locator = dates.AutoDateLocator(minticks=3, maxticks=7)
    ax.xaxis.set_major_locator(locator)
    ax.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator))


def text(label: Any, width: int = 70) -> str:
    """Wrap the user's words, and keep matplotlib from reading them as mathematics."""
    return textwrap.fill(str(label), width).replace("$", r"\$")


def legend(ax: Any, handles: Sequence[Any], labels: Sequence[Any], title: str = "") -> None:
    """Draw a legend to the right of the axes."""
    # matplotlib would leave out a label that starts with "_", so the labels are set afterwards.
    placeholders = [str(k) for k in range(len(labels))]
    box = ax.legend(handles, placeholders, frameon=False, loc="upper left", bbox_to_anchor=(1, 1))
    box.set_title(text(title, 22))
    for entry, label in zip(box.get_texts(), labels, strict=True):
        entry.set_text(text(label, 24))


def _only_axes(figure: Any) -> Any:
    ax = figure.subplots()
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def _matplotlib(module: str) -> Any:
    """Import one of matplotlib's modules or, given "", the package itself."""
    try:
        return importlib.import_module(f"matplotlib.{module}".rstrip("."))
    except ImportError as error:
        raise ImportError(
            "Plots need matplotlib, which the extra 'plot' has. Install it with "
            "'pip install matplotlib'."
        ) from error
