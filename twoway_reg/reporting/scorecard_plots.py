"""A scorecard's two plots: the forest of its metrics, and one metric's course over time."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..design.cells import EFFECTS, Design
from ..errors import DesignError, check_choice, warn
from ..inference.doubts import WarnedTable
from ..pipeline.scorecard_state import ScorecardState, naming_the_metrics
from . import canvas, facts, plots
from .readout import LAUNCH, Figure, Line, Readout, Rounding

_NO_FIGURE = Figure(np.nan, np.nan, np.nan, np.nan)
#: A band is cut off at so many times the usual reach of the bands from zero.
_WIDEST_BAND = 4


class _Group(NamedTuple):
    """One line of the forest: a metric, or a metric within a subgroup."""

    label: str
    is_primary: bool
    lines: Sequence[Line]


def plot_scorecard(
    card: ScorecardState, effects: Any, alpha: float, relative: bool, by: str | None, ax: Any
) -> Any:
    """Draw the plot of `Scorecard.plot`: a line for each metric, and a marker for each effect."""
    check_choice("value of relative=", relative, (True, False))
    readout = Readout(card, alpha)
    groups = _groups(readout, by, relative)
    has_lifts = any(line.lift is not None for group in groups for line in group.lines)
    as_lifts = relative and has_lifts
    has_launch = any(line.kind == LAUNCH for group in groups for line in group.lines)
    names = _plotted_effects(card.design, effects, as_lifts and has_launch)

    series = []
    for name in names:
        figures = [_figure(group.lines, name, as_lifts) for group in groups]
        table = pd.DataFrame(figures, columns=["estimate", "conf_low", "conf_high", "p_value"])
        series.append(plots.LabelledEstimates(_label(name), table))
    quantity = "Lift over the control" if as_lifts else "Effect"
    if relative and not as_lifts:
        quantity = "Change per pair, as there is no lift"
    if len(series) == 1:
        quantity += f": {series[0].label}"

    looks = f", for {card.planned_looks:,} looks" if card.planned_looks > 1 else ""
    axis_label = f"{quantity} ({readout.interval_name}{looks})"
    ax = plots.forest([group.label for group in groups], series, axis_label, as_lifts, ax)
    for height, (group, tick) in enumerate(zip(groups, ax.get_yticklabels(), strict=True)):
        if group.is_primary:
            tick.set_fontweight("bold")
        lines = [line for line in group.lines if line.name in names]
        if not any(line.shown for line in group.lines):
            _write(ax, height, "No answer")
        elif as_lifts:
            _write_changes(ax, height, lines)
    _title_failed_checks(ax, card)
    return ax


def plot_over_time(card: ScorecardState, metric: Any, effect: Any, alpha: float, ax: Any) -> Any:
    """Draw the plot of `Scorecard.plot_over_time`."""
    name = next(iter(card.metrics)) if metric is None else metric
    check_choice("metric", name, card.metrics)
    chosen = facts.chosen_effects(card.design, effect)
    course = card.over_time_by_metric(alpha)[name]
    assert card.looks is not None
    if not card.looks.times:
        raise DesignError("No planned look lies within window=, so there is nothing to draw.")
    if course.table["estimate"].isna().all():
        raise DesignError(f"The metric {name!r} has no lift at any look. {course.warnings[-1]}")
    warn([*card.looks.warnings, *naming_the_metrics({name: course.warnings})])

    ax = draw_course(canvas.axes(ax), card, course, chosen)
    quantity = f"Lift in {name}"
    if len(chosen) == 1:
        quantity += f": {facts.effect_label(card.design.effect_names[chosen[0]])}"
    ax.set_ylabel(canvas.text(quantity, 42))
    ax.set_xlabel(f"Look ({100 * (1 - alpha):g}% band over all {card.planned_looks:,})")
    _title_failed_checks(ax, card)
    return ax


def draw_course(ax: Any, card: ScorecardState, course: WarnedTable, effects: Sequence[int]) -> Any:
    """Draw the lifts of the effects at some places, with their bands. Write no label of an axis."""
    assert card.looks is not None
    names = card.design.effect_names
    looks = pd.Index(card.looks.times)
    if isinstance(looks, pd.DatetimeIndex):
        looks = looks.tz_localize(None)  # Local times, which matplotlib would turn into UTC.

    ax.axhline(0, color="0.4", linewidth=0.8)
    handles = []
    ends = []
    for k, effect in enumerate(effects):
        table = course.table.iloc[effect :: len(names)]
        style = plots.style(k, facts.effect_label(names[effect]), linestyle="-")
        low, high = plots.finite_interval(table)
        ax.fill_between(looks, low, high, color=style["color"], alpha=0.18, linewidth=0)
        if len(looks) == 1:  # A band needs two looks.
            ax.vlines(looks, low, high, color=style["color"])
        handles += ax.plot(looks, table["estimate"].to_numpy(), **style | {"markersize": 3})
        ends += [low, high]

    _leave_out_wild_ends(ax, np.array(ends))
    ax.yaxis.set_major_formatter(plots.percent_tick)
    if isinstance(looks, pd.DatetimeIndex):
        canvas.date_axis(ax)
    if len(effects) > 1:
        canvas.legend(ax, handles, [facts.effect_label(names[effect]) for effect in effects])
    return ax


def _leave_out_wild_ends(ax: Any, ends: np.ndarray) -> None:
    """Let a very wide early band run off the axes, so that it does not flatten the later ones.

    `ends` is indexed (end of a band, look).
    """
    reach = np.abs(ends).max(axis=0)
    known = reach[~np.isnan(reach)]
    limit = _WIDEST_BAND * max(np.median(known), known[-1]) if len(known) else 0
    if limit > 0:
        bottom, top = ax.get_ylim()
        ax.set_ylim(max(bottom, -limit), min(top, limit))


def _groups(readout: Readout, by: str | None, relative: bool) -> list[_Group]:
    """Return the forest's lines, and raise the warnings about them."""
    subgroups = {} if by is None else readout.by(by)
    groups = []
    warnings = {}
    for metric in readout.metrics:
        warnings[metric.name] = list(metric.warnings)
        if not relative:
            warnings[metric.name] += metric.change_warnings
        if metric.name not in subgroups:
            groups.append(_Group(metric.name, metric.is_primary, metric.lines))
            continue
        warnings[metric.name] += subgroups[metric.name].warnings
        for label, lines in subgroups[metric.name].levels:
            groups.append(_Group(f"{metric.name}, {by}={label}", metric.is_primary, lines))
    warn([*readout.card.warnings, *naming_the_metrics(warnings)])
    return groups


def _plotted_effects(design: Design, effects: Any, has_launch: bool) -> list[str]:
    """Name the effects to draw, with any launch effect under the total."""
    if effects is None:
        effects = [*EFFECTS, LAUNCH] if has_launch else EFFECTS
    wanted = list(effects) if pd.api.types.is_list_like(effects) else [effects]
    others = [effect for effect in wanted if not (isinstance(effect, str) and effect == LAUNCH)]
    if len(others) == len(wanted):
        return [design.effect_names[k] for k in sorted(facts.chosen_effects(design, wanted))]
    if not has_launch:
        raise DesignError(
            "There is no launch effect to draw. It needs lifts, so relative=True, and it is not "
            "given by subgroup. launch() says why a metric has none."
        )
    names = _plotted_effects(design, others, has_launch) if others else []
    names.insert(1 if "total" in names else 0, LAUNCH)
    return names


def _label(effect: str) -> str:
    labels = {"total": "total, in the test", LAUNCH: "launch to everyone"}
    return labels.get(effect, facts.effect_label(effect))


def _figure(lines: Sequence[Line], name: str, as_lifts: bool) -> Figure:
    for line in lines:
        if line.name == name:
            return (line.lift if as_lifts else line.change) or _NO_FIGURE
    return _NO_FIGURE


def _write_changes(ax: Any, height: int, lines: Sequence[Line]) -> None:
    """Write out the changes that have no place on an axis of lifts."""
    rounding = Rounding.of(lines)
    changes = [
        f"{facts.effect_label(line.name)} {rounding.estimate(line)} ({rounding.interval(line)})"
        for line in lines
        if line.lift is None and line.change is not None
    ]
    if changes:
        words = "No lift. Change:" + ("\n" if len(changes) > 1 else " ")
        words += "\n".join(canvas.text(change) for change in changes)
        _write(ax, height, words)


def _write(ax: Any, height: int, words: str) -> None:
    """Write at the left of one of the forest's lines."""
    ax.text(
        0.02,
        height,
        words,
        transform=ax.get_yaxis_transform(),
        fontsize="x-small",
        verticalalignment="center",
        bbox={"facecolor": "white", "edgecolor": "none", "pad": 1},
    )


def _title_failed_checks(ax: Any, card: ScorecardState) -> None:
    failed = [check.name for check in card.checks if check.failed]
    if failed:
        title = canvas.text(f"Failed checks: {', '.join(failed)}", 48)
        ax.set_title(title, fontsize="medium", fontweight="bold")
