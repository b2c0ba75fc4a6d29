"""The report's sections on the effects: in short, for each metric, at launch and in subgroups."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ...design.cells import Design
from ...errors import counted
from .. import card_facts, formatting
from ..readout import LAUNCH, Line, MetricReadout, Readout, Rounding, SubgroupReadout
from .markup import Html, bullets, cautions, folded, tag, users
from .rows import effect_rows, p_equals

#: What each kind of effect is called.
_LABELS = {
    "total": "In the test: both treated",
    LAUNCH: "If launched to everyone",
    "buyer_spillover": "Only the buyer treated",
    "seller_spillover": "Only the seller treated",
    "interaction": "Interaction",
    "buyer_test": "An A/B test of buyers",
    "seller_test": "An A/B test of sellers",
}
#: With more metrics than this, a later section shows the first and folds the others away.
_MOST_UNFOLDED = 4


def in_short(readout: Readout) -> list[Html]:
    """Write what happened to the primary metric, and which others clearly moved."""
    first, *others = readout.metrics
    paragraphs = []
    if first.is_primary or not others:
        paragraphs += _sentences(readout, first)
    else:
        others = readout.metrics
        paragraphs.append(tag("p", "No metric was named as the one that decides."))
    if others:
        paragraphs.append(tag("p", _those_that_moved(readout, others)))
    paragraphs += cautions(_doubts_in_short(readout))
    return [tag("section", tag("h2", "In short"), *paragraphs, class_="short")]


def effects(readout: Readout) -> list[Html]:
    """Write every metric's total, launch effect and spillovers, with its warnings."""
    parts = [tag("h2", "Results"), *_how_to_read(readout)]
    shared = readout.shared_warnings
    for metric in readout.metrics:
        lines = [line for line in metric.lines if line.kind != "interaction"]
        content = [*_about(metric), *_rows(readout, lines)]
        content += cautions(text for text in metric.warnings if text not in shared)
        parts.append(_metric_block(metric, content))
    return parts


def launch(readout: Readout) -> list[Html]:
    """Write what the launch effect assumes, and what one-sided tests would have shown."""
    parts = [tag("h2", "What a launch would do")]
    with_launch = [metric for metric in readout.metrics if metric.of_kind(LAUNCH)]
    explanation = (
        "The result in the test is not a forecast. Treated pairs can take business from the same "
        "buyer's or seller's other pairs, and after a launch there is no one left to take it from."
    )
    parts.append(tag("p", explanation))
    if not with_launch:
        return [
            *parts,
            tag("p", "No metric here has a launch figure. The technical notes say why."),
        ]

    allowance = "The figure “If launched to everyone” allows for that."
    parts.append(tag("p", f"{allowance} {card_facts.LAUNCH_ASSUMPTIONS}"))
    coupon = (
        "A coupon that a treated buyer can spend with any seller, for example, breaks the first "
        "assumption. The data cannot always show that, so you must know it."
    )
    parts.append(tag("p", coupon))
    blocks = []
    for metric in with_launch:
        lines = [*metric.of_kind(LAUNCH), *metric.one_sided_tests]
        blocks.append(_metric_block(metric, _rows(readout, lines)))
    cheaper = (
        "Each is what an ordinary test of one side would show, with the whole other side switched "
        "on. Where one is near the launch figure, that test would have been right."
    )
    return [*parts, folded("Would a simpler A/B test have been right?", tag("p", cheaper), *blocks)]


def subgroups(readout: Readout) -> list[Html]:
    """Write the total within each level of every subgroup column."""
    parts = []
    for column, fits in readout.card.first_fit.model.subgroup_fits.items():
        side = readout.card.design.sides[fits.subgroups.side].name
        by_metric = readout.by(column)
        blocks = [
            _subgroup_block(readout, metric, column, by_metric[metric.name])
            for metric in readout.metrics
            if metric.name in by_metric
        ]
        explanation = (
            f"The result in the test, with both treated, for each group of {side}s. Some groups "
            "stand out by chance, so first see whether the groups differ."
        )
        parts += [tag("h2", f"By the {side}s' ", users(column)), tag("p", explanation)]
        parts += _first_and_folded(blocks)
    return parts


def interaction(readout: Readout) -> list[Html]:
    """Write every metric's interaction, folded away."""
    explanation = (
        "What treating both the buyer and the seller does, beyond what treating each alone would "
        "lead you to expect."
    )
    blocks = [
        _metric_block(metric, _rows(readout, metric.of_kind("interaction")))
        for metric in readout.metrics
        if metric.lines
    ]
    return [folded("The interaction", tag("p", explanation), *blocks)]


def _first_and_folded(blocks: Sequence[Html]) -> list[Html]:
    """Show a block for each metric or, if they are many, only the first."""
    if len(blocks) <= _MOST_UNFOLDED:
        return list(blocks)
    return [blocks[0], folded(f"The other {len(blocks) - 1:,} metrics", *blocks[1:])]


def _sentences(readout: Readout, metric: MetricReadout) -> list[Html]:
    """Say what one metric did in the test, and what it would do at a launch."""
    name = tag("b", users(metric.name))
    if metric.fit is None:
        return [tag("p", name, " has no answer. Its warning below says why.")]
    rounding = Rounding.of(metric.lines)
    paragraphs = []
    for line in metric.of_kind("total", LAUNCH):
        finding = _finding(readout, metric, line, rounding)
        if line.kind == LAUNCH:
            paragraphs.append(tag("p", "If launched to everyone, by extrapolation: ", *finding))
        else:
            where = f" in the test, where both sides were treated{_arms(readout.card.design, line)}"
            paragraphs.append(tag("p", name, f"{where}: ", *finding))
    if not metric.of_kind(LAUNCH):
        paragraphs.append(
            tag("p", "This is not a forecast of a launch, for which it has no figure.")
        )
    return paragraphs


def _doubts_in_short(readout: Readout) -> list[str]:
    """Say, in one sentence, which of the figures have a warning further down."""
    if any(check.failed for check in readout.card.checks):
        return ["A check failed, so these figures may be wrong."]
    if readout.data_warnings or readout.shared_warnings:
        return ["These figures are in doubt. Read the warnings above before you decide."]
    doubted = [metric.name for metric in readout.metrics if metric.warnings]
    if doubted:
        return [f"Before you decide, read the warnings below on {formatting.listing(doubted, 4)}."]
    return []


def _finding(readout: Readout, metric: MetricReadout, line: Line, rounding: Rounding) -> list[str]:
    figure = line.shown
    if figure is None:
        return ["no answer."]
    estimate = rounding.estimate(line)
    if line.lift is None:
        estimate = f"a change of {estimate}{_unit(metric)}"
    if np.isnan(figure.low):
        return [tag("b", estimate), ", with no range."]
    verdict = "Chance could explain that."
    if readout.is_clear(figure):
        verdict = "That is a clear rise." if figure.estimate > 0 else "That is a clear fall."
    return [tag("b", estimate), f", with a likely range of {rounding.interval(line)}. {verdict}"]


def _those_that_moved(readout: Readout, metrics: Sequence[MetricReadout]) -> str:
    """Sort some metrics by the verdict on their totals."""
    verdicts = ("Clearly up", "Clearly down", "Not clear", "Could not be judged")
    up, down, unclear, untested = verdicts
    names: dict[str, list[str]] = {verdict: [] for verdict in verdicts}
    for metric in metrics:
        if metric.fit is None:
            names[untested].append(metric.name)
        for line in metric.of_kind("total"):
            if line.shown is None or np.isnan(line.shown.p_value):
                verdict = untested
            elif not readout.is_clear(line.shown):
                verdict = unclear
            else:
                verdict = up if line.shown.estimate > 0 else down
            names[verdict].append(metric.name + _arms(readout.card.design, line))

    noun = "metric" if len(metrics) == len(readout.metrics) else "other metric"
    sentences = [f"The test measured {counted(len(metrics), noun)}."]
    for verdict, listed in names.items():
        if listed:
            sentences.append(f"{verdict}: {formatting.listing(listed, 4)}.")
    return " ".join(sentences)


def _how_to_read(readout: Readout) -> list[Html]:
    card = readout.card
    likely_range = f"The bar and the brackets are the likely range, a {readout.interval_name}."
    if card.planned_looks > 1:
        likely_range += f" It is widened to allow for {card.planned_looks:,} planned looks."
    points = [
        "Each figure is a lift: the percentage change against pairs in which neither the buyer nor "
        "the seller was treated. The upright line marks no change.",
        likely_range,
        "Up, Down and a filled mark mean that chance is an unlikely cause "
        f"(p < {readout.alpha:g}). “Not clear” does not mean that there is no effect: "
        "look at the range.",
    ]
    return [tag("div", bullets(points), class_="aside")]


def _about(metric: MetricReadout) -> list[Html]:
    """Give a metric's level in control, and say what it lacks."""
    if not any(line.shown for line in metric.lines):
        return []
    sentences = [f"With neither side treated: {card_facts.control_level(metric)}."]
    if metric.no_lift:
        sentences.append(
            "It has no lift, as a percentage would mislead or cannot be had. The figures are the "
            f"change{_unit(metric)}, in its own units, and there is none for a launch."
        )
    elif metric.no_launch:
        sentences.append("It has no launch figure; see the technical notes.")
    return [tag("p", " ".join(sentences), class_="aside")]


def _subgroup_block(
    readout: Readout, metric: MetricReadout, column: str, subgroup: SubgroupReadout
) -> Html:
    """Write one metric's totals by level, and whether they differ."""
    assert metric.fit is not None
    design = readout.card.design
    test = metric.fit.subgroup_test(column, relative=not metric.no_lift)
    answers = []
    for line, p_value in zip(subgroup.levels[0].lines, test.table["p_value"], strict=True):
        if line.kind == "total":
            answer = _do_they_differ(p_value, readout.look_alpha)
            answers.append(f"Do the groups differ{_arms(design, line)}? {answer}")

    labelled = []
    for label, lines in subgroup.levels:
        totals = [line for line in lines if line.kind == "total"]
        labelled += [(f"{label}{_arms(design, line)}", line) for line in totals]
    content = [tag("p", " ".join(answers), class_="aside"), *effect_rows(readout, labelled)]
    warnings = dict.fromkeys([*subgroup.warnings, *test.warnings])
    return _metric_block(metric, content + cautions(warnings))


def _do_they_differ(p_value: float, alpha: float) -> str:
    if np.isnan(p_value):
        return "That cannot be tested."
    answer = "Yes" if p_value < alpha else "Not clearly"
    return f"{answer} ({p_equals(p_value)} for this metric alone; a yes needs p < {alpha:.2g})."


def _metric_block(metric: MetricReadout, content: Sequence[str]) -> Html:
    heading: list[str] = [users(metric.name)]
    if metric.is_primary:
        heading += [" ", tag("span", "primary", class_="badge")]
    return tag("section", tag("h3", *heading), *content, class_="metric")


def _rows(readout: Readout, lines: Sequence[Line]) -> list[Html]:
    """Write a row for each line. With more arms, a spillover that recurs is written once."""
    by_label: dict[str, Line] = {}
    for line in lines:
        by_label.setdefault(_LABELS[line.kind] + _arms(readout.card.design, line), line)
    return effect_rows(readout, list(by_label.items()))


def _arms(design: Design, line: Line) -> str:
    """Name the treated arms that a line concerns, if there are several to choose from."""
    if design.shape == (2, 2):
        return ""
    buyer_arm, seller_arm, _ = design.effect_keys[design.effect_names.index(line.name)]
    arms = []
    if line.kind != "seller_spillover":
        arms.append(f"buyers: {buyer_arm}")
    if line.kind != "buyer_spillover":
        arms.append(f"sellers: {seller_arm}")
    return f" ({', '.join(arms)})"


def _unit(metric: MetricReadout) -> str:
    assert metric.fit is not None
    return "" if metric.fit.regression.is_ratio else " per pair"
