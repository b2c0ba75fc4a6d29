"""A scorecard's page and its forest plot."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from ..design.cells import EFFECTS
from ..errors import DesignError, check_choice, check_fraction
from ..inference.effects import Scale
from ..pipeline.analysis import Fitted
from ..pipeline.metrics import Card
from . import cells, facts, plots
from .cells import Banner, Row
from .render import Table, TablesSummary

_EFFECTS_NOTE = (
    "total: both the buyer and the seller are treated. A spillover: only that side is. "
    "interaction: the total less both spillovers. Each is against pairs with neither treated."
)


def summarize_card(card: Card, alpha: float, title: str | None) -> TablesSummary:
    """See `Scorecard.summary`."""
    check_fraction("alpha", alpha)
    each = card.each(lambda fitted: fitted.effects(Scale(relative=True), None, alpha))
    example, lifts = card.example, card.corrected(each, alpha).table
    fits = [fitted for fitted in card.metrics.values() if isinstance(fitted, Fitted)]
    adjustments = dict.fromkeys(facts.adjustment(fitted.analysis) for fitted in fits)
    described = [
        *facts.design_facts(example.inference.regression),
        ["Adjustment", " or, for some metrics, ".join(adjustments)],
        ["Variance", facts.variance(example.inference)],
    ]
    warnings = {
        name: list(dict.fromkeys([*card.warnings_of(name), *own.warnings]))
        for name, own in each.items()
    }
    first, *others = warnings.values()
    shared = [each for each in first if others and all(each in own for own in others)]
    rows: list[Row] = [
        Banner("warning", f"Warning for every metric: {warning}")
        for warning in (*card.warnings, *shared)
    ]
    for name, fitted in card.metrics.items():
        if isinstance(fitted, Fitted):
            rows += _metric(name, fitted, lifts.loc[name], alpha)
        else:
            rows.append(Banner("heading", name))
        rows += [Banner("warning", f"Warning: {w}") for w in warnings[name] if w not in shared]
    p_value = "p-value" if card.correction is None else "adjusted p"
    header = ["Metric and effect", "change", "lift", cells.level(alpha), p_value, ""]
    title = "Two-sided experiment: scorecard" if title is None else str(title)
    extensions = dict.fromkeys(note for fit in fits for note in facts.extension_notes(fit.analysis))
    notes = [_EFFECTS_NOTE, _reading_note(card, alpha), *card.notes, *extensions]
    return TablesSummary([Table(None, described, title), Table(header, rows)], notes)


def plot_card(
    card: Card, effects: str | Sequence[str] | None, alpha: float, relative: bool, ax: Any
) -> Any:
    """See `Scorecard.plot`."""
    names, chosen = card.design.effect_names, _chosen(card, effects)
    table = card.effects(Scale(relative), None, alpha).shown()
    series = [(facts.spoken(names[k]), table.iloc[k :: len(names)]) for k in chosen]
    what = "Lift over the control" if relative else "Effect"
    if len(series) == 1:
        what += f": {series[0][0]}"
    return plots.forest(list(card.metrics), series, f"{what} ({cells.level(alpha)})", relative, ax)


def _chosen(card: Card, effects: Any) -> list[int]:
    """The places of some effects. With more arms, "total" means every arm's total."""
    names = card.design.effect_names
    if effects is None:
        return list(range(len(names)))
    wanted = list(effects) if pd.api.types.is_list_like(effects) else [effects]
    if not wanted:
        raise DesignError("effects names no effect. Leave it out to plot them all.")
    for effect in wanted:
        check_choice("effect", effect, dict.fromkeys([*EFFECTS, *names]))
    keys = enumerate(zip(names, card.design.effect_keys, strict=True))
    return [k for k, (name, (*_, kind)) in keys if name in wanted or kind in wanted]


def _metric(name: str, fitted: Fitted, lifts: pd.DataFrame, alpha: float) -> list[Row]:
    changes, design = fitted.inference.effects, fitted.inference.regression.design
    unit = cells.smallest_scale(changes.estimate, changes.std_error)
    half_lengths = (lifts["conf_high"] - lifts["estimate"]).to_numpy()
    scale = cells.smallest_scale(lifts["estimate"].to_numpy(), half_lengths)
    rows: list[Row] = [Banner("heading", name, _control(fitted, unit))]
    for k, lift in enumerate(lifts.itertuples()):
        low, high = (cells.percent(end, scale) for end in (lift.conf_low, lift.conf_high))
        rows.append(
            [
                f"  {facts.spoken(design.effect_names[k])}",
                cells.number(changes.estimate[k], unit, digits=2),
                cells.percent(lift.estimate, scale),
                f"{low} to {high}" if low else "",
                cells.p_value(lift.p_adjusted),
                "*" if lift.p_adjusted < alpha else "",
            ]
        )
    return rows


def _control(fitted: Fitted, scale: float) -> str:
    regression = fitted.inference.regression
    mean = (
        np.nan if regression.solution.undefined[-1, -1] else regression.solution.cell_means[-1, -1]
    )
    level = cells.number(mean, min(scale, abs(mean) / 10) if mean else scale, digits=2)
    if regression.is_ratio:
        return f"(control: {level or 'none'})"
    per_buyer = mean * regression.nobs / len(regression.design.buyers)
    return f"(control: {level} per pair, {cells.number(per_buyer, abs(per_buyer))} per buyer)"


def _reading_note(card: Card, alpha: float) -> str:
    corrected = "The p-values and intervals are not corrected for the number of metrics."
    if card.correction is not None:
        corrected = (
            f"Each effect's p-values are corrected across the metrics ({card.correction}), and "
            "the intervals are not."
        )
    return (
        "A change is per pair, or in the ratio itself. A lift is the change as a percentage of the "
        f"control level, and the interval and the p-value are the lift's. {corrected} A star marks "
        f"p < {alpha:g}."
    )
