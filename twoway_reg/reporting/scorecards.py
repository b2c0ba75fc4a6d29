"""A scorecard's page and its forest plot.

An effect is shown in two ways. Its *change* is in the metric's own units, and its *lift* is that
change as a share of the metric's level in the control cell.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ..design.cells import EFFECTS, Design
from ..errors import DesignError, NoAnswer, check_choice, check_fraction
from ..inference.doubts import WarnedTable
from ..inference.effects import Scale
from ..pipeline.scorecard_state import ScorecardState
from ..pipeline.states import ResultState
from ..regression.solved import Regression
from . import facts, formatting, plots
from .cells import Banner, Row
from .render import TablesSummary
from .table import ReportTable

_EFFECTS_NOTE = (
    "total: both the buyer and the seller are treated. A spillover: only that side is. "
    "interaction: the total less both spillovers. Each is against pairs with neither treated."
)


def summarize_scorecard(card: ScorecardState, alpha: float, title: str | None) -> TablesSummary:
    """Make the page that `Scorecard.summary` returns."""
    check_fraction("alpha", alpha)
    metrics_table = _metrics_table(card, alpha)
    return TablesSummary([_facts_table(card, title), metrics_table], _notes(card, alpha))


def plot_scorecard(
    card: ScorecardState, effects: str | Sequence[str] | None, alpha: float, relative: bool, ax: Any
) -> Any:
    """Draw the plot of `Scorecard.plot`: a line for each metric, and a colour for each effect."""
    names = card.design.effect_names
    chosen = _chosen_effects(card.design, effects)
    table = card.effects(Scale(relative), None, alpha).shown()
    series = []
    for k in chosen:
        # The table runs metric by metric, with all the effects of each.
        every_metric = table.iloc[k :: len(names)]
        series.append(plots.LabelledEstimates(facts.effect_label(names[k]), every_metric))

    quantity = "Lift over the control" if relative else "Effect"
    if len(series) == 1:
        quantity += f": {series[0].label}"
    axis_label = f"{quantity} ({formatting.interval_name(alpha)})"
    return plots.forest(list(card.metrics), series, axis_label, relative, ax)


def _chosen_effects(design: Design, effects: Any) -> list[int]:
    """Return the places of the effects asked for. With more arms, "total" means every total."""
    names = design.effect_names
    if effects is None:
        return list(range(len(names)))
    wanted = list(effects) if pd.api.types.is_list_like(effects) else [effects]
    if not wanted:
        raise DesignError("effects names no effect. Leave it out to plot them all.")
    for effect in wanted:
        check_choice("effect", effect, dict.fromkeys([*EFFECTS, *names]))

    places = []
    for k, (*_arms, kind) in enumerate(design.effect_keys):
        if names[k] in wanted or kind in wanted:
            places.append(k)
    return places


def _facts_table(card: ScorecardState, title: str | None) -> ReportTable:
    """Make the table at the top, which says what was fitted and how."""
    adjustments = dict.fromkeys(facts.adjustment(fit.model) for fit in card.fits.values())
    rows = [
        *facts.design_facts(card.first_fit.regression),
        ["Adjustment", " or, for some metrics, ".join(adjustments)],
        ["Variance", facts.variance(card.first_fit.inference)],
    ]
    title = "Two-sided experiment: scorecard" if title is None else str(title)
    return ReportTable(None, rows, title)


def _metrics_table(card: ScorecardState, alpha: float) -> ReportTable:
    """Make the main table: any warnings for all, then a section for each metric."""
    lifts_by_metric = card.tabulate(lambda fit: fit.effects(Scale(True), None, alpha))
    lifts = card.with_adjusted_p_values(lifts_by_metric, alpha).table
    warnings = _warnings_by_metric(card, lifts_by_metric)
    shared_warnings = _shared_warnings(list(warnings.values()))

    rows: list[Row] = []
    for warning in (*card.warnings, *shared_warnings):
        rows.append(Banner("warning", f"Warning for every metric: {warning}"))
    for name, fit in card.metrics.items():
        if isinstance(fit, NoAnswer):
            rows.append(Banner("heading", name))
        else:
            rows += _metric_section(name, fit, lifts.loc[name], alpha)
        for warning in warnings[name]:
            if warning not in shared_warnings:
                rows.append(Banner("warning", f"Warning: {warning}"))

    p_value = "p-value" if card.correction is None else "adjusted p"
    header = ["Metric and effect", "change", "lift", formatting.interval_name(alpha), p_value, ""]
    return ReportTable(header, rows)


def _warnings_by_metric(
    card: ScorecardState, lifts_by_metric: Mapping[str, WarnedTable]
) -> dict[str, list[str]]:
    """Return each metric's warnings about its fit and about its lifts, without repeats."""
    warnings = {}
    for name, lifts in lifts_by_metric.items():
        warnings[name] = list(dict.fromkeys([*card.warnings_of(name), *lifts.warnings]))
    return warnings


def _shared_warnings(warnings_of_metrics: Sequence[list[str]]) -> list[str]:
    """Return the warnings that every metric has, if there are two or more metrics."""
    shared, *other_metrics = warnings_of_metrics
    if not other_metrics:
        return []
    for warnings in other_metrics:
        shared = [warning for warning in shared if warning in warnings]
    return shared


def _metric_section(name: str, fit: ResultState, lifts: pd.DataFrame, alpha: float) -> list[Row]:
    """Return a metric's heading, and a row for each of its effects."""
    changes = fit.inference.effects
    change_scale = formatting.smallest_scale(changes.estimate, changes.std_error)
    half_lengths = (lifts["conf_high"] - lifts["estimate"]).to_numpy()
    lift_scale = formatting.smallest_scale(lifts["estimate"].to_numpy(), half_lengths)

    rows: list[Row] = [Banner("heading", name, _control_level(fit.regression, change_scale))]
    for k, lift in enumerate(lifts.itertuples()):
        low = formatting.percent(lift.conf_low, lift_scale)
        high = formatting.percent(lift.conf_high, lift_scale)
        rows.append(
            [
                f"  {facts.effect_label(fit.design.effect_names[k])}",
                formatting.number(changes.estimate[k], change_scale, digits=2),
                formatting.percent(lift.estimate, lift_scale),
                f"{low} to {high}" if low else "",
                formatting.p_value(lift.p_adjusted),
                "*" if lift.p_adjusted < alpha else "",
            ]
        )
    return rows


def _control_level(regression: Regression, scale: float) -> str:
    """Describe a metric's level in the control cell, to `scale` and to three digits or more."""
    solution = regression.solution
    mean = np.nan if solution.undefined[-1, -1] else solution.cell_means[-1, -1]
    if mean != 0:
        scale = min(scale, abs(mean) / 10)
    level = formatting.number(mean, scale, digits=2)
    if regression.is_ratio:
        return f"(control: {level or 'none'})"
    per_buyer = mean * regression.nobs / len(regression.design.buyers)
    level_per_buyer = formatting.number(per_buyer, abs(per_buyer))
    return f"(control: {level} per pair, {level_per_buyer} per buyer)"


def _notes(card: ScorecardState, alpha: float) -> list[str]:
    """Return the notes on how to read the page, on the data, and on any extensions used."""
    extension_notes = []
    for fit in card.fits.values():
        extension_notes += facts.extension_notes(fit.model)
    return [
        _EFFECTS_NOTE,
        _columns_note(card.correction, alpha),
        *card.notes,
        *facts.check_notes(card.checks),
        *dict.fromkeys(extension_notes),
    ]


def _columns_note(correction: str | None, alpha: float) -> str:
    """Explain the columns of the main table."""
    if correction is None:
        corrected = "The p-values and intervals are not corrected for the number of metrics."
    else:
        corrected = (
            f"Each effect's p-values are corrected across the metrics ({correction}), and "
            "the intervals are not."
        )
    return (
        "A change is per pair, or in the ratio itself. A lift is the change as a percentage of the "
        f"control level, and the interval and the p-value are the lift's. {corrected} A star marks "
        f"p < {alpha:g}. For a large change in spend or counts, lifts() has safer intervals."
    )
