"""Plots of estimates with their intervals.

A *series* is the points that share a colour and an entry in the legend, such as one fit's effects.
A *forest plot* has a horizontal line for each thing estimated, with a point from every series.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..errors import DesignError
from ..inference.effects import Scale
from ..linalg import Array
from ..pipeline.states import ResultState, result_states
from . import canvas, facts, formatting

#: The height in inches that a forest plot needs for an interval, a line of text and its axis.
_INTERVAL_HEIGHT = 0.15
_TEXT_HEIGHT = 0.2
_AXIS_HEIGHT = 0.8


class LabelledEstimates(NamedTuple):
    """One series: its label, and a table with ``estimate``, ``conf_low`` and ``conf_high``."""

    label: str
    table: pd.DataFrame


def plot_effects(
    results: Sequence[Any], labels: Sequence[str] | None, alpha: float, relative: bool, ax: Any
) -> Any:
    """Draw each effect on its own line, with a point and an interval for each of the results."""
    fits = result_states(results)
    if fits is None:
        raise DesignError("plot_effects takes other fitted results. Pass ax= and alpha= by name.")
    if labels is None:
        labels = [_default_label(fit) for fit in fits]
    if isinstance(labels, str) or len(labels) != len(fits):
        raise DesignError(f"labels needs a name for each of the {len(fits)} fits, this one first.")
    effect_names = fits[0].design.effect_names
    if any(fit.design.effect_names != effect_names for fit in fits):
        raise DesignError("The fits have different arms, so their effects cannot share a plot.")

    series = []
    for label, fit in zip(labels, fits, strict=True):
        effects = fit.effects(Scale(relative), None, alpha).shown()
        series.append(LabelledEstimates(label, effects))
    outcomes = dict.fromkeys(fit.model.outcome for fit in fits)
    quantity = f"Effect on {', '.join(outcomes)}"
    if relative:
        quantity += ", relative to the control mean"
    axis_label = f"{quantity} ({formatting.interval_name(alpha)})"

    line_labels = [facts.effect_label(name) for name in effect_names]
    ax = forest(line_labels, series, axis_label, relative, ax)
    ax.set_ylabel("Effect")
    return ax


def forest(
    line_labels: Sequence[str],
    series: Sequence[LabelledEstimates],
    axis_label: str,
    as_percent: bool,
    ax: Any,
) -> Any:
    """Draw a forest plot, and return its axes. Each series' table has a row for each line."""
    line_count = len(line_labels)
    labels = [canvas.text(label, 26) for label in line_labels]
    most_text_lines = max(label.count("\n") + 1 for label in labels)
    line_height = max(_INTERVAL_HEIGHT * (len(series) + 1), _TEXT_HEIGHT * most_text_lines)
    height = _AXIS_HEIGHT + line_height * line_count
    ax = canvas.axes(ax, max(height, canvas.HEIGHT))
    ax.axvline(0, color="0.4", linewidth=0.8)
    if len(series) > 1:  # Shade every other line, to show which points belong together.
        for line in range(0, line_count, 2):
            ax.axhspan(line - 0.5, line + 0.5, color="0.95", linewidth=0, zorder=0)

    handles = []
    for k, (label, table) in enumerate(series):
        heights = np.arange(line_count) + _offset(k, len(series))
        look = style(k, label, linestyle="none")
        handles.append(
            ax.errorbar(table["estimate"], heights, xerr=_arms(table), capsize=2, **look)
        )

    ax.set_yticks(range(line_count), labels)
    ax.set_ylim(line_count - 0.5, -0.5)  # The first line is at the top.
    ax.set_xlabel(canvas.text(axis_label, 56))
    if as_percent:
        ax.xaxis.set_major_formatter(percent_tick)
    if len(series) > 1:
        canvas.legend(ax, handles, [estimates.label for estimates in series])
    return ax


def plot_cell_means(means: pd.DataFrame, outcome: str, alpha: float, ax: Any) -> Any:
    """Draw the cell means against the buyers' arms, with a line for each of the sellers' arms.

    The lines are parallel if there is no interaction.
    """
    control_first = means.iloc[::-1]
    buyer_arms = control_first.index.unique(0)
    seller_arms = control_first.index.unique(1)
    buyer_column, seller_column = means.index.names

    ax = canvas.axes(ax)
    handles = []
    for k, seller_arm in enumerate(seller_arms):
        table = control_first.iloc[k :: len(seller_arms)]
        places = np.arange(len(buyer_arms)) + _offset(k, len(seller_arms)) / 4
        look = style(k, seller_arm, linestyle=":")
        handles.append(ax.errorbar(places, table["estimate"], yerr=_arms(table), capsize=2, **look))

    ax.set_xticks(range(len(buyer_arms)), [canvas.text(arm, 20) for arm in buyer_arms])
    ax.set_xlim(-0.4, len(buyer_arms) - 0.6)
    ax.set_xlabel(canvas.text(f"Buyer's arm ({buyer_column})"))
    ax.set_ylabel(canvas.text(f"Mean of {outcome} ({formatting.interval_name(alpha)})", 42))
    canvas.legend(ax, handles, seller_arms, f"Seller's arm ({seller_column})")
    return ax


def _default_label(fit: ResultState) -> str:
    """Label a fit by its adjustment and its estimator, as in "Lin, guarded"."""
    adjustment = facts.adjustment(fit.model, with_covariates=False)
    return f"{adjustment.replace('none', 'unadjusted')}, {fit.inference.estimator.name}"


def _offset(k: int, series_count: int) -> float:
    """Return how far series k is moved from its tick, so that intervals do not overlap."""
    step = min(0.2, 0.8 / series_count)
    middle = (series_count - 1) / 2
    return (k - middle) * step


def finite_interval(table: pd.DataFrame) -> tuple[Array, Array]:
    """Return the intervals' ends. One that has no upper end gets one beyond all the others."""
    low = table["conf_low"].to_numpy()
    high = table["conf_high"].to_numpy()
    values = np.concatenate([table["estimate"].to_numpy(), high])
    beyond = 2 * np.abs(values[np.isfinite(values)]).max(initial=1.0)
    return low, np.where(np.isinf(high), beyond, high)


def _arms(table: pd.DataFrame) -> Array:
    """Return how far each interval reaches below and above, or 0 if there is none: (2, rows)."""
    estimate = table["estimate"].to_numpy()
    low, high = finite_interval(table)
    return np.nan_to_num([estimate - low, high - estimate]).clip(min=0)


def style(k: int, label: Any, linestyle: str) -> dict[str, Any]:
    """Return the keywords of ``plot`` that give series k its own look."""
    return {
        "color": canvas.COLOURS[k % len(canvas.COLOURS)],
        "marker": canvas.MARKERS[k % len(canvas.MARKERS)],
        "markersize": 5,
        "linestyle": linestyle,
        "label": canvas.text(label),
    }


def percent_tick(share: float, _position: int) -> str:
    """Write a tick as a percentage. Rounding first keeps round-off at zero from showing."""
    return f"{round(100 * share, 10):.4g}%"
