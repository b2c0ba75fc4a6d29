"""The plot of detectable effect against treated fraction."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import pandas as pd

from ...design.cells import EFFECTS
from ...errors import DesignError
from ...reporting import canvas
from .table import FRACTIONS

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_DASHES = ("-", "--", ":", "-.")


def plot_power(table: pd.DataFrame, ax: Axes | None = None, *, relative: bool = False) -> Axes:
    """Plot each effect's minimum detectable size against the treated fraction.

    The horizontal axis is the side with more fractions. The other side may have up to four, which
    get a style of line each. Needs matplotlib.

    Parameters
    ----------
    table : DataFrame
        What `power` returns for a list of fractions, or some of its rows.
    ax : Axes, optional
        Where to draw. By default, a new figure.
    relative : bool
        Whether to show the sizes as a percentage of the mean outcome.

    Returns
    -------
    Axes
    """
    column = "relative_mde" if relative else "mde"
    indexed = isinstance(table, pd.DataFrame) and list(table.index.names) == [*FRACTIONS, "effect"]
    if not indexed or column not in table or table.empty:
        raise DesignError(
            "plot_power needs the table that power() returns for a list of fractions, as in "
            "power(history, 'y', buyer_fraction=[0.1, 0.2, 0.5]), with all three index levels."
        )
    if table[column].isna().all():
        raise DesignError("The mean outcome is zero, so nothing is relative to it. Drop relative=.")
    rows = table.reset_index()
    along, other, label = _axes(rows)
    splits = dict(list(rows.groupby(other))) if other else {0.0: rows}
    ax = canvas.axes(ax)
    from matplotlib.lines import Line2D

    keys = []
    for effect, colour, marker in zip(EFFECTS, canvas.COLOURS, canvas.MARKERS, strict=False):
        if effect not in set(rows["effect"]):
            continue
        style: dict[str, Any] = {"color": colour, "marker": marker, "markersize": 5}
        keys.append(Line2D([], [], label=effect.replace("_", " ").capitalize(), **style))
        for split, dashes in zip(splits.values(), _DASHES, strict=False):
            line = split[split["effect"] == effect].sort_values(along)
            ax.plot(line[along].to_numpy(), line[column].to_numpy(), linestyle=dashes, **style)
    if len(splits) > 1:
        keys += [
            Line2D([], [], color="0.3", ls=dashes, label=f"{100 * fraction:g}% of {_units(other)}")
            for fraction, dashes in zip(splits, _DASHES, strict=False)
        ]
    ax.axhline(0.0, color="0.3", linewidth=0.8)
    _label(ax, label, relative, table.attrs)
    ax.legend(
        handles=keys, frameon=False, fontsize="small", loc="upper left", bbox_to_anchor=(1, 1)
    )
    return ax


def _axes(rows: pd.DataFrame) -> tuple[str, str, str]:
    """The fraction along the axis, the one that splits the lines if any, and the axis's label."""
    if rows[FRACTIONS[0]].equals(rows[FRACTIONS[1]]):
        return FRACTIONS[0], "", "Share treated on each side"
    along, other = sorted(FRACTIONS, key=lambda name: -rows[name].nunique())
    fixed = rows[other].unique()
    if len(fixed) > len(_DASHES):
        raise DesignError(
            f"Both sides have more than {len(_DASHES)} fractions, too many lines to read. Plot "
            "some of the rows, such as table.query('buyer_fraction == seller_fraction')."
        )
    note = f", with {100 * fixed[0]:g}% of {_units(other)}" if len(fixed) == 1 else ""
    return along, other, f"Share of {_units(along)} treated{note}"


def _units(fraction: str) -> str:
    return fraction.replace("_fraction", "s")


def _label(ax: Axes, horizontal: str, relative: bool, plan: dict) -> None:
    from matplotlib.ticker import PercentFormatter

    ax.set_xlabel(horizontal)
    ax.xaxis.set_major_formatter(lambda share, _: f"{100 * share:.4g}%")
    outcome = plan.get("outcome", "outcome")
    unit = f"share of mean {outcome}" if relative else f"units of {outcome}"
    ax.set_ylabel(f"Minimum detectable {plan.get('direction', 'effect')}\n({unit})")
    if relative:
        ax.yaxis.set_major_formatter(PercentFormatter(1.0))
    if {"power", "alpha"} <= plan.keys():
        power, level = 100 * plan["power"], 100 * plan["alpha"]
        title = f"{power:g}% power at the {level:g}% level, assuming constant effects"
        ax.set_title(title, fontsize="medium")
