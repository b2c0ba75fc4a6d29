"""The report's sections on the experiment itself: warnings, dates and counts, checks and notes."""

from __future__ import annotations

import re

from ...design.sides import SIDES, Side
from ...inference.checks.verdict import Check
from ...inference.sample_ratio import check_name
from ...pipeline.scorecard_state import ScorecardState, naming_the_metrics
from .. import card_facts, facts
from ..readout import Readout
from .markup import Html, bullets, cautions, folded, tag

#: What each check asks, by its name.
_QUESTIONS = {
    **{check_name(side): f"Was the planned share of {side}s treated?" for side in SIDES},
    "equal shares": "Is treatment spread evenly over the known groups?",
    "independent sides": "Were buyers and sellers assigned separately?",
    "fixed before assignment": "Is all that we adjust for untouched by treatment?",
    "equal attrition": "Are data missing equally, whoever was treated?",
}


def alerts(readout: Readout) -> list[Html]:
    """Write what must be read before any figure: the failed checks, and warnings for all."""
    parts = []
    failed = [check for check in readout.card.checks if check.failed]
    if failed:
        heading = "A check failed" if len(failed) == 1 else f"{len(failed)} checks failed"
        findings = [
            tag("p", tag("b", f"{_question(check)} No."), " ", str(check.warning))
            for check in failed
        ]
        advice = tag("p", "The figures below may be wrong. Find the cause before you decide.")
        parts.append(tag("section", tag("h2", f"✗ {heading}"), advice, *findings, class_="alert"))
    return parts + cautions([*readout.data_warnings, *readout.shared_warnings])


def overview(card: ScorecardState) -> list[Html]:
    """Write the dates and the counts beside the checks."""
    regression = card.first_fit.regression
    dates, *history_dates = card.dates or [None]
    rows = [["Dates", dates or "not known: the scorecard was given no window of time"]]
    rows += [["History", text] for text in history_dates if text]
    rows += card_facts.look_facts(card)
    rows += [[f"{side.name.capitalize()}s", _arms(side)] for side in card.design.sides]
    rows.append(["Pairs", f"{regression.nobs:,.0f} of a buyer and a seller"])
    if card.events is not None:
        rows.append(["Events", f"{card.events:,}"])
    counts = []
    for name, value in rows:
        counts.append(tag("tr", tag("th", name, scope="row"), tag("td", *_with_whole_dates(value))))

    sections = [
        tag("section", tag("h2", "The experiment"), tag("table", *counts)),
        tag("section", tag("h2", "Checks"), tag("table", *_check_rows(card))),
    ]
    return [tag("div", *sections, class_="overview")]


def technical_notes(readout: Readout) -> list[Html]:
    """Write the method and the notes on the data, folded away."""
    card = readout.card
    inference = card.first_fit.inference
    notes = [
        "The figures are those of the scorecard's lifts() and launch() or, where there is no lift, "
        "of effects(). The first row of each metric is the total effect, and the next are the "
        "launch effect and the spillovers. Lifts and the launch effect are extensions by "
        "twoway_reg.",
        *card_facts.p_value_notes(readout.card, readout.alpha),
        f"Adjustment: {card_facts.adjustments(card)}.",
        f"Variance: {facts.variance(inference)}. {inference.estimator.describe()}",
    ]
    for groups in facts.group_counts(card.design):
        notes.append(f"{groups.name}: {groups.number:,}, by {', '.join(groups.columns)}.")
    notes += [*card_facts.not_checked(card), *card_facts.data_notes(card)]
    notes += card_facts.without_launch(readout)
    for metric in readout.metrics:
        if metric.no_lift:
            notes.append(f"No lift for {metric.name}. {metric.no_lift}")
    of_changes = {metric.name: metric.change_warnings for metric in readout.metrics}
    for warning in naming_the_metrics(of_changes):
        notes.append(f"Warning about effects(), and not about the lifts shown here. {warning}")
    return [folded("Technical notes", bullets(notes))]


def _with_whole_dates(words: str) -> list[str]:
    """Keep a line from breaking at the hyphens of a date."""
    parts = re.split(r"(\d{4}-\d\d-\d\d)", words)
    parts[1::2] = [tag("span", date, class_="whole") for date in parts[1::2]]
    return parts


def _check_rows(card: ScorecardState) -> list[Html]:
    """Write a row for each check that had something to test, or that could not be made."""
    rows = []
    for check in sorted(card.checks, key=lambda check: not check.failed):
        if check.failed:
            rows.append(_check_row("✗ Failed", _question(check), "failed"))
        elif check.p_value is not None:
            rows.append(_check_row("✓ Passed", _question(check), "passed"))
    for side in card_facts.unchecked_sides(card):
        question = f"{_QUESTIONS[check_name(side)]} This sample ratio needs {side}_fraction=."
        rows.append(_check_row("? Not checked", question, "unchecked"))
    return rows


def _check_row(result: str, question: str, kind: str) -> Html:
    return tag("tr", tag("th", result, scope="row", class_=kind), tag("td", question))


def _question(check: Check) -> str:
    return _QUESTIONS.get(check.name, check.name)


def _arms(side: Side) -> str:
    """Count a side's units, as in "30: 12 treated, 18 control"."""
    *treated, control = side.sizes
    if len(treated) == 1:
        arms = [f"{treated[0]:,} treated"]
    else:
        arms = [f"{size:,} with {side.arm_name(arm)}" for arm, size in enumerate(treated)]
    return f"{len(side):,}: {', '.join(arms)}, {control:,} control"
