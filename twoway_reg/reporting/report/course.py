"""The report's section on the course over time, with a picture for each metric."""

from __future__ import annotations

import base64

from ...inference.doubts import WarnedTable
from ...pipeline.scorecard_state import naming_the_metrics
from .. import canvas, facts, formatting
from ..readout import MetricReadout, Readout
from ..scorecard_plots import draw_course
from .markup import Html, cautions, folded, image, tag, users

#: A picture's size in inches, at which its text can be read on a phone.
_WIDTH = 3.9
_HEIGHT = 2.3
#: The pictures of any further metrics are folded away.
_MOST_UNFOLDED = 6


def over_time(readout: Readout) -> list[Html]:
    """Draw each metric's total at every look, if any were planned."""
    card = readout.card
    if card.looks is None:
        return []
    heading = tag("h2", "Over time")
    if not card.looks.times:
        return [heading, tag("p", "No planned look lies within these dates.")]

    courses = card.over_time_by_metric(readout.alpha)
    figures = []
    undrawn = []
    warnings = {}
    for metric in readout.metrics:
        course = courses[metric.name]
        if metric.no_lift or course.table["estimate"].isna().all():
            undrawn.append(metric.name)
        else:
            figures.append(_figure(readout, metric, course))
            warnings[metric.name] = course.warnings

    explanation = (
        "The lift in the test, with both treated, from the start up to each planned look. The band "
        f"is the likely range, and allows for all {card.planned_looks:,} looks. It does not allow "
        "for the number of metrics. A lift that drifts may not have settled yet."
    )
    parts = [heading, tag("p", explanation), *cautions(card.looks.warnings)]
    parts.append(tag("div", *figures[:_MOST_UNFOLDED], class_="charts"))
    if len(figures) > _MOST_UNFOLDED:
        others = tag("div", *figures[_MOST_UNFOLDED:], class_="charts")
        parts.append(folded(f"More metrics ({len(figures) - _MOST_UNFOLDED:,})", others))
    if undrawn:
        parts.append(tag("p", f"No lift to draw for: {', '.join(undrawn)}.", class_="aside"))
    doubts = naming_the_metrics(warnings)
    if doubts:
        parts.append(folded(f"Warnings about single looks ({len(doubts):,})", *cautions(doubts)))
    return parts


def _figure(readout: Readout, metric: MetricReadout, course: WarnedTable) -> Html:
    card = readout.card
    totals = facts.chosen_effects(card.design, "total")
    ax = draw_course(canvas.unshown_axes(_WIDTH, _HEIGHT), card, course, totals)
    source = "data:image/svg+xml;base64," + base64.b64encode(canvas.as_svg(ax)).decode()

    lifts = course.table["estimate"].iloc[totals[0] :: len(card.design.effect_names)].dropna()
    description = f"The lift in {metric.name} at each look."
    if len(lifts):
        first, last = (formatting.percent(lift, 0.01) for lift in lifts.iloc[[0, -1]])
        description += f" It goes from {first} to {last}."
    return tag("figure", tag("figcaption", users(metric.name)), image(source, description))
