"""Plots of fitted results."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from ..errors import DesignError
from . import canvas, cells, facts

#: In inches: what a forest plot needs for each interval, and for its axis.
_INTERVAL, _AXIS = 0.15, 0.8


def plot_effects(
    fits: Sequence[Any], labels: Sequence[str] | None, alpha: float, relative: bool, ax: Any
) -> Any:
    """Each effect on its own line, with a point and an interval for each fit."""
    if not all(hasattr(fit, "fitted") for fit in fits):
        raise DesignError("plot_effects takes other fitted results. Pass ax= and alpha= by name.")
    if labels is None:
        labels = [_label(fit) for fit in fits]
    if isinstance(labels, str) or len(labels) != len(fits):
        raise DesignError(f"labels needs a name for each of the {len(fits)} fits, this one first.")
    names, *others = (fit.fitted.analysis.regression.design.effect_names for fit in fits)
    if any(own != names for own in others):
        raise DesignError("The fits have different arms, so their effects cannot share a plot.")
    series = [
        (label, fit.effects(alpha, relative)) for label, fit in zip(labels, fits, strict=True)
    ]
    outcomes = ", ".join(dict.fromkeys(fit.model.endog_names for fit in fits))
    scale = ", relative to the control mean" if relative else ""
    axis = f"Effect on {outcomes}{scale} ({cells.level(alpha)})"
    ax = forest([facts.spoken(name) for name in names], series, axis, relative, ax)
    ax.set_ylabel("Effect")
    return ax


def forest(
    rows: Sequence[str],
    series: Sequence[tuple[str, pd.DataFrame]],
    axis: str,
    relative: bool,
    ax: Any,
) -> Any:
    """A line for each row, with a point and an interval from each labelled table."""
    height = _AXIS + _INTERVAL * len(rows) * (len(series) + 1)
    ax = canvas.axes(ax, max(height, canvas.HEIGHT))
    ax.axvline(0, color="0.4", linewidth=0.8)
    if len(series) > 1:
        for k in range(0, len(rows), 2):
            ax.axhspan(k - 0.5, k + 0.5, color="0.95", linewidth=0, zorder=0)
    handles = []
    for k, (label, table) in enumerate(series):
        at = np.arange(len(rows)) + _offset(k, len(series))
        style = _style(k) | {"label": canvas.text(label)}
        handles.append(ax.errorbar(table["estimate"], at, xerr=_half_lengths(table), **style))
    ax.set_yticks(range(len(rows)), [canvas.text(row, 26) for row in rows])
    ax.set_ylim(len(rows) - 0.5, -0.5)
    ax.set_xlabel(canvas.text(axis))
    if relative:
        ax.xaxis.set_major_formatter(lambda value, _: f"{round(100 * value, 10):.4g}%")
    if len(series) > 1:
        canvas.legend(ax, handles, [label for label, _ in series])
    return ax


def plot_cell_means(means: pd.DataFrame, outcome: str, alpha: float, ax: Any) -> Any:
    """Buyer arms along the axis, with a line for each seller arm: parallel if no interaction."""
    buyers, sellers = (means.index.unique(level)[::-1] for level in (0, 1))
    ax, handles = canvas.axes(ax), []
    for k, level in enumerate(sellers):
        table = means.iloc[::-1].iloc[k :: len(sellers)]
        at = np.arange(len(buyers)) + _offset(k, len(sellers)) / 4
        style = _style(k) | {"linestyle": ":", "label": canvas.text(level)}
        handles.append(ax.errorbar(at, table["estimate"], yerr=_half_lengths(table), **style))
    ax.set_xticks(range(len(buyers)), [canvas.text(level, 20) for level in buyers])
    ax.set_xlim(-0.4, len(buyers) - 0.6)
    ax.set_xlabel(canvas.text(f"Buyer's arm ({means.index.names[0]})"))
    ax.set_ylabel(canvas.text(f"Mean of {outcome} ({cells.level(alpha)})", 42))
    canvas.legend(ax, handles, sellers, f"Seller's arm ({means.index.names[1]})")
    return ax


def _label(fit: Any) -> str:
    kind = facts.adjustment(fit.fitted.analysis, names=False)
    return f"{kind.replace('none', 'unadjusted')}, {fit.cov_type}"


def _offset(k: int, count: int) -> float:
    return (k - (count - 1) / 2) * min(0.2, 0.8 / count)


def _half_lengths(table: pd.DataFrame) -> Any:
    return (table["conf_high"] - table["estimate"]).fillna(0).to_numpy()


def _style(k: int) -> dict[str, Any]:
    colour, marker = (
        canvas.COLOURS[k % len(canvas.COLOURS)],
        canvas.MARKERS[k % len(canvas.MARKERS)],
    )
    return {"color": colour, "marker": marker, "markersize": 5, "linestyle": "none", "capsize": 2}
