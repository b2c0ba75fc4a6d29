"""Plots of fitted results."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from ..errors import DesignError
from .canvas import COLOURS, MARKERS, axes
from .summary import adjustment


def plot_effects(
    fits: Sequence[Any], labels: Sequence[str] | None, alpha: float, relative: bool, ax: Any
) -> Any:
    """Each effect on its own line, with a point and an interval for each fit."""
    if not all(hasattr(fit, "effects") for fit in fits):
        raise DesignError("plot_effects takes other fitted results. Pass ax= and alpha= by name.")
    if labels is None:
        kinds = [adjustment(fit.model._analysis, names=False) for fit in fits]
        labels = [
            f"{k.replace('none', 'unadjusted')}, {f.cov_type}"
            for k, f in zip(kinds, fits, strict=True)
        ]
    if isinstance(labels, str) or len(labels) != len(fits):
        raise DesignError(f"labels needs a name for each of the {len(fits)} fits, this one first.")
    names = fits[0]._design.effect_names
    if any(fit._design.effect_names != names for fit in fits):
        raise DesignError("The fits have different arms, so their effects cannot share a plot.")
    tables = [fit.effects(alpha, relative) for fit in fits]

    ax = axes(ax)
    ax.axvline(0, color="0.4", linewidth=0.8)
    for k, (table, label) in enumerate(zip(tables, labels, strict=True)):
        at = np.arange(len(names)) + _offset(k, len(fits))
        ax.errorbar(table["estimate"], at, xerr=_margins(table), label=_text(label), **_style(k))
    ax.set_yticks(range(len(names)), [_text(name.replace("_", " ")) for name in names])
    ax.set_ylim(len(names) - 0.5, -0.5)
    outcomes = _text(", ".join(dict.fromkeys(fit.model.endog_names for fit in fits)))
    scale = ", relative to the control mean" if relative else ""
    ax.set_xlabel(f"Effect on {outcomes}{scale} ({100 * (1 - alpha):g}% interval)")
    ax.set_ylabel("Effect")
    if relative:
        ax.xaxis.set_major_formatter(lambda value, _: f"{100 * value:.4g}%")
    if len(fits) > 1:
        ax.legend(frameon=False)
    return ax


def plot_cell_means(means: pd.DataFrame, outcome: str, alpha: float, ax: Any) -> Any:
    """Buyer arms along the axis, with a line for each seller arm: parallel if no interaction."""
    buyers, sellers = (means.index.unique(level)[::-1] for level in (0, 1))
    ax = axes(ax)
    ax.axhline(0, color="0.4", linewidth=0.8)
    for k, level in enumerate(sellers):
        table = means.iloc[::-1].iloc[k :: len(sellers)]
        at = np.arange(len(buyers)) + _offset(k, len(sellers)) / 4
        style = _style(k) | {"linestyle": ":"}
        ax.errorbar(at, table["estimate"], yerr=_margins(table), label=_text(level), **style)
    ax.set_xticks(range(len(buyers)), [_text(level) for level in buyers])
    ax.set_xlim(-0.4, len(buyers) - 0.6)
    ax.set_xlabel(f"Buyer's arm ({_text(means.index.names[0])})")
    ax.set_ylabel(f"Mean of {_text(outcome)} ({100 * (1 - alpha):g}% interval)")
    ax.legend(title=f"Seller's arm ({_text(means.index.names[1])})", frameon=False)
    return ax


def _offset(k: int, count: int) -> float:
    return (k - (count - 1) / 2) * min(0.2, 0.7 / count)


def _margins(table: pd.DataFrame) -> Any:
    return (table["conf_high"] - table["estimate"]).fillna(0).to_numpy()


def _style(k: int) -> dict[str, Any]:
    colour, marker = COLOURS[k % len(COLOURS)], MARKERS[k % len(MARKERS)]
    return {"color": colour, "marker": marker, "linestyle": "none", "capsize": 3}


def _text(label: Any) -> str:
    """Keep matplotlib from reading the user's words as mathematics."""
    return str(label).replace("$", r"\$")
