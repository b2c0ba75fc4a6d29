"""What a fit's summary says: the facts, the effects, the joint test, the coefficients and notes."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np

from ..errors import DesignError, check_fraction
from ..inference.diagnostics import guarded_savings
from ..inference.doubts import design_doubts, doubt_messages
from ..inference.effects import Scale
from ..inference.estimates import Estimates, Inference
from ..inference.wald import WaldTest
from ..pipeline.states import ResultState
from . import facts, formatting
from .render import TablesSummary
from .table import ReportTable

#: Writes an estimate, a standard error or an end of an interval as text.
NumberWriter = Callable[[float], str]

_RELATIVE_NOTE = (
    "A relative effect is a percentage of the control cell's mean, in absolute value. Its "
    "interval allows for the error in that mean, by the delta method."
)


def summarize(
    result: ResultState,
    *,
    yname: str | None,
    xname: Sequence[str] | None,
    title: str | None,
    alpha: float,
    slim: bool = False,
    relative: bool = False,
    float_format: str | None = None,
) -> TablesSummary:
    """Make a fit's summary. The keywords are those of the result's ``summary`` and ``summary2``.

    The notes start with a warning for each doubt about the fit or about a table that is shown.
    """
    check_fraction("alpha", alpha)
    scale = Scale(relative)
    inference = result.inference
    coefficient_names = _coefficient_names(result, xname)

    tables = [_facts_table(result, yname, title), _effects_table(result, alpha, float_format)]
    doubts = list(inference.effects.doubts)
    notes = [inference.estimator.describe(), *_notes(result, alpha)]

    if scale.relative:
        shares = scale.effects(inference)
        tables.append(_relative_table(result.design.effect_names, shares, alpha))
        doubts += shares.doubts
        notes.append(_RELATIVE_NOTE)

    try:
        joint_test = inference.any_effect()
    except DesignError as error:
        notes.append(f"There is no joint test. {error}")
    else:
        tables.append(_joint_test_table(joint_test))
        doubts += joint_test.doubts

    if not slim:
        tables.append(_coefficients_table(coefficient_names, inference.params, alpha, float_format))
        doubts += inference.params.doubts

    warnings = [
        *result.model.warnings,
        *design_doubts(result.regression, inference.estimator),
        *doubt_messages(doubts),
    ]
    if scale.relative:
        warnings += result.share_warnings()
    warning_notes = [f"Warning: {warning}" for warning in warnings]
    return TablesSummary(tables, warning_notes + notes)


def _coefficient_names(result: ResultState, xname: Sequence[str] | None) -> list[str]:
    """Return the user's names for the coefficients, or else the formula's."""
    names = result.regression.layout.names
    if xname is None:
        return names
    if len(xname) != len(names):
        raise DesignError(f"xname needs a name for each of the {len(names)} coefficients.")
    return [str(name) for name in xname]


def _facts_table(result: ResultState, yname: str | None, title: str | None) -> ReportTable:
    """Make the table at the top, which says what was fitted and how."""
    if title is None:
        title = "Two-sided experiment: regression results"
    rows = [
        ["Outcome", result.model.outcome if yname is None else str(yname)],
        *facts.design_facts(result.regression),
        ["Adjustment", facts.adjustment(result.model)],
        ["Variance", facts.variance(result.inference)],
        ["Reference", _reference_distribution(result.inference)],
    ]
    return ReportTable(None, rows, title)


def _reference_distribution(inference: Inference) -> str:
    """Name the distribution to which the effects' and coefficients' statistics are referred."""
    dfs = np.concatenate([inference.effects.df, inference.params.df])
    dfs = dfs[~np.isnan(dfs)]
    if np.isinf(dfs).all():
        return "normal"
    if (dfs == dfs[0]).all():
        return f"t with {dfs[0]:,.6g} degrees of freedom"
    return "t, with each row's degrees of freedom (df)"


def _effects_table(result: ResultState, alpha: float, float_format: str | None) -> ReportTable:
    """Tabulate the effects. They are all in the outcome's units, so they are rounded alike."""
    names = result.design.effect_names
    effects = result.inference.effects
    scale = formatting.smallest_scale(effects.estimate, effects.std_error)
    writers = [_number_writer(scale, float_format)] * len(names)
    return _estimates_table("Effect", names, effects, alpha, writers)


def _relative_table(names: Sequence[str], shares: Estimates, alpha: float) -> ReportTable:
    """Tabulate the effects as percentages of the control mean."""
    scale = formatting.smallest_scale(shares.estimate, shares.std_error)

    def write(share: float) -> str:
        return formatting.percent(share, scale, signed=False)

    return _estimates_table("Relative effect", names, shares, alpha, [write] * len(names))


def _coefficients_table(
    names: Sequence[str], params: Estimates, alpha: float, float_format: str | None
) -> ReportTable:
    """Tabulate the coefficients. Their units differ, so each is rounded to suit its own error."""
    writers = []
    for k in range(len(names)):
        scale = formatting.smallest_scale(params.estimate[[k]], params.std_error[[k]])
        writers.append(_number_writer(scale, float_format))
    return _estimates_table("Coefficient", names, params, alpha, writers)


def _number_writer(scale: float, float_format: str | None) -> NumberWriter:
    """Return a function that writes numbers in the user's format, or else to suit `scale`."""
    digits = 3 if 0 < scale < 0.1 else 4

    def write(value: float) -> str:
        if float_format is None:
            return formatting.number(value, scale, digits)
        return "" if np.isnan(value) else float_format % value

    return write


def _estimates_table(
    heading: str,
    names: Sequence[str],
    estimates: Estimates,
    alpha: float,
    writers: Sequence[NumberWriter],
) -> ReportTable:
    """Tabulate estimates with their tests and intervals, given a name and a writer for each."""
    has_df = bool(np.isfinite(estimates.df).any())
    letter = "t" if has_df else "z"
    header = [heading, "estimate", "std err", letter, f"P>|{letter}|"]
    header += [f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"]
    if has_df:
        header.append("df")

    intervals = estimates.interval(alpha)
    p_values = estimates.p_value
    rows = []
    for k, (name, write) in enumerate(zip(names, writers, strict=True)):
        low, high = intervals[k]
        row = [
            name,
            write(estimates.estimate[k]),
            write(estimates.std_error[k]),
            formatting.statistic(estimates.statistic[k]),
            formatting.p_value(p_values[k]),
            write(low),
            write(high),
        ]
        if has_df:
            df = estimates.df[k]
            row.append("" if np.isnan(df) else f"{df:,.1f}")
        rows.append(row)
    return ReportTable(header, rows)


def _joint_test_table(test: WaldTest) -> ReportTable:
    """Tabulate the test that all the effects are zero."""
    reference = f"chi2({test.rank})" if np.isinf(test.df) else f"F({test.rank}, {test.df:.1f})"
    header = ["Joint test", "reference", "statistic", "p-value"]
    row = [
        "all effects are zero",
        reference,
        formatting.statistic(test.statistic),
        formatting.p_value(test.p_value),
    ]
    return ReportTable(header, [row])


def _notes(result: ResultState, alpha: float) -> list[str]:
    """Return the notes on the data, the design, the covariates and the choice of estimator."""
    layout = result.regression.layout
    model = result.model
    notes = [*model.notes, *facts.check_notes(model.checks), *facts.extension_notes(model)]
    if layout.is_slope.any():
        notes.append("Covariates are centred at their means over all pairs in the analysis.")

    varying = facts.varying_slopes(result.regression)
    if varying:
        notes.append(
            f"The slopes of {formatting.listing(varying)} vary by cell, so the treatment "
            "coefficients are evaluated at the covariates' means, not at 0, even for a dummy. For "
            "the effects within groups of buyers or sellers, pass subgroups= and call "
            "effects(by=...)."
        )
    if not layout.saturated:
        notes.append(facts.restriction_note(result.inference))

    savings = guarded_savings(result.inference, alpha)
    if savings:
        shorter = [f"{effect} (by {saving:.0%})" for effect, saving in savings.items()]
        notes.append(
            f"cov_type='guarded' would give shorter intervals for {formatting.listing(shorter)}."
        )
    return notes
