"""What every plot shares: the optional import of matplotlib, the colours, and the user's words."""

from __future__ import annotations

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
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError(
            "Plots need matplotlib. Install it with 'pip install matplotlib'."
        ) from error
    _, ax = pyplot.subplots(figsize=(6.4, height), layout="constrained")
    ax.spines[["top", "right"]].set_visible(False)
    return ax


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
