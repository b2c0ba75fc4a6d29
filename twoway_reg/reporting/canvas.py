"""What every plot shares: the optional import of matplotlib, and the colours."""

from __future__ import annotations

from typing import Any

#: Okabe and Ito's palette, which colour-blind readers can tell apart.
COLOURS = ["#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000"]
MARKERS = "osD^vPXh"


def axes(ax: Any = None) -> Any:
    """The user's axes, or new ones."""
    if ax is not None:
        return ax
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError(
            "Plots need matplotlib. Install it with 'pip install matplotlib'."
        ) from error
    _, ax = pyplot.subplots(figsize=(6.4, 3.8), layout="constrained")
    ax.spines[["top", "right"]].set_visible(False)
    return ax
