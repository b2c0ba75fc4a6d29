"""The words in which a scorecard's summary and its report both describe it. See `facts`."""

from __future__ import annotations

from ..design.sides import SIDES
from ..errors import counted
from ..inference.effects import pairs_per
from ..pipeline.scorecard_state import ScorecardState
from . import facts, formatting
from .readout import MetricReadout, Readout

LAUNCH_ASSUMPTIONS = (
    "It is an extrapolation from the spillovers. It assumes that the treatment acts only where "
    "both the buyer and the seller are treated, and that the effect is modest. It misses what "
    "moves every pair alike, such as prices or new entrants, and what takes longer than the "
    "experiment."
)


def look_facts(card: ScorecardState) -> list[list[str]]:
    """Count any planned looks."""
    if card.looks is None:
        return []
    return [["Looks", f"{card.looks.planned:,} planned, {len(card.looks.times):,} so far"]]


def adjustments(card: ScorecardState) -> str:
    """Describe the adjustment, which differs between metrics if some had a covariate dropped."""
    distinct = dict.fromkeys(facts.adjustment(fit.model) for fit in card.fits.values())
    return " or, for some metrics, ".join(distinct)


def unchecked_sides(card: ScorecardState) -> list[str]:
    """Name the sides whose intended fraction was not given."""
    by_side = zip(SIDES, card.intended_shares, strict=True)
    return [side for side, shares in by_side if shares is None]


def not_checked(card: ScorecardState) -> list[str]:
    """Say which sides' sample ratio was not checked, if any."""
    sides = unchecked_sides(card)
    if not sides:
        return []
    whose = " and ".join(f"{side}s'" for side in sides)
    keywords = " and ".join(f"{side}_fraction=" for side in sides)
    return [f"The {whose} sample ratio was not checked: pass {keywords} to see if units were lost."]


def control_level(metric: MetricReadout, per: str = "pair") -> str:
    """Describe a metric's level in the control cell, to three digits or more."""
    assert metric.fit is not None
    regression = metric.fit.regression
    mean = facts.control_mean(regression)
    effects = metric.fit.inference.effects
    scale = formatting.smallest_scale(effects.estimate, effects.std_error)
    if mean != 0:
        scale = min(scale, abs(mean) / 10)
    level = formatting.number(mean, scale, digits=2)
    if regression.is_ratio:
        return level or "none"

    unit = "buyer" if per == "pair" else per
    per_unit = mean * pairs_per(regression, unit)
    words = "in the whole market" if unit == "market" else f"per {unit}"
    return f"{level} per pair, {formatting.number(per_unit, abs(per_unit))} {words}"


def without_launch(readout: Readout) -> list[str]:
    """Say, once for each reason, which metrics have a lift and yet no launch effect."""
    names_by_reason: dict[str, list[str]] = {}
    for metric in readout.metrics:
        if metric.no_launch:
            names_by_reason.setdefault(metric.no_launch, []).append(metric.name)
    return [
        f"No launch effect for {formatting.listing(names)}. {reason}"
        for reason, names in names_by_reason.items()
    ]


def p_value_notes(card: ScorecardState, alpha: float) -> list[str]:
    """Say what the p-values and the intervals allow for."""
    notes = [_correction_note(card)] if len(card.metrics) > 1 or card.correction is None else []
    looks = card.planned_looks
    interval = formatting.interval_name(card.alpha_of_a_look(alpha))
    if looks > 1:
        notes.append(
            f"With {counted(looks, 'planned look')}, each has a {interval}, so that "
            f"all of an effect's intervals hold together {100 * (1 - alpha):g}% of the "
            f"time. The p-values are multiplied by {looks:,}. This is an extension by twoway_reg."
        )
    return notes


def _correction_note(card: ScorecardState) -> str:
    """Say how the p-values allow for the number of metrics."""
    if card.correction is None:
        return "The p-values and intervals are not corrected for the number of metrics."
    if card.primary is None:
        return (
            f"Each effect's p-values are corrected across the metrics ({card.correction}), and the "
            "intervals are not."
        )
    return (
        f"The primary metric, {card.primary}, is not corrected for the others. Each effect's "
        f"p-values are corrected across those others ({card.correction}), and the intervals "
        "are not."
    )


def data_notes(card: ScorecardState) -> list[str]:
    """Return the notes on how the data were read, and on any extensions used."""
    extension_notes = []
    for fit in card.fits.values():
        extension_notes += facts.extension_notes(fit.model)
    return [*card.notes, *dict.fromkeys(extension_notes)]
