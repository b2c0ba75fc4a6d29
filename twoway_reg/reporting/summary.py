"""What a fit's summary says."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np

from ..errors import DesignError, check_fraction
from ..inference.diagnostics import guarded_savings
from ..inference.doubts import Doubt, design_doubts, doubt_messages
from ..inference.effects import Scale
from ..inference.estimates import Estimates, Inference
from ..pipeline.analysis import Analysis
from . import cells, facts
from .render import Table, TablesSummary

#: Writes a row's estimate, standard error and interval, given the row's number.
Writer = Callable[[int, Sequence[float]], list[str]]


def summarize(
    analysis: Analysis,
    inference: Inference,
    yname: str | None,
    xname: Sequence[str] | None,
    title: str | None,
    alpha: float,
    slim: bool,
    float_format: str | None = None,
    relative: bool = False,
) -> TablesSummary:
    """See `TwoSidedOLSResults.summary`."""
    check_fraction("alpha", alpha)
    regression, scale = inference.regression, Scale(relative)
    effects, names = regression.design.effect_names, regression.layout.names
    if xname is not None and len(xname) != len(names):
        raise DesignError(f"xname needs a name for each of the {len(names)} coefficients.")
    described = [
        ["Outcome", analysis.outcome if yname is None else str(yname)],
        *facts.design_facts(regression),
        ["Adjustment", facts.adjustment(analysis)],
        ["Variance", facts.variance(inference)],
        ["Reference", _reference(inference)],
    ]
    title = "Two-sided experiment: regression results" if title is None else title
    found, doubts = inference.effects, list(inference.effects.doubts)
    tables = [
        Table(None, described, title),
        _table("Effect", effects, found, alpha, _numbers(found, float_format, shared=True)),
    ]
    notes = [inference.estimator.describe(), *_notes(analysis, inference, alpha)]
    if scale.relative:
        shares = scale.effects(inference)
        tables.append(_table("Relative effect", effects, shares, alpha, _percentages(shares)))
        doubts += shares.doubts
        notes.append(
            "A relative effect is a percentage of the control cell's mean, in absolute value. Its "
            "interval allows for the error in that mean, by the delta method."
        )
    try:
        joint, own = _joint_test(inference)
        tables.append(joint)
        doubts += own
    except DesignError as error:
        notes.append(f"There is no joint test. {error}")
    if not slim:
        labels = names if xname is None else [str(name) for name in xname]
        params = inference.params
        tables.append(_table("Coefficient", labels, params, alpha, _numbers(params, float_format)))
        doubts += params.doubts
    doubted = [
        *analysis.warnings,
        *design_doubts(regression, inference.estimator),
        *doubt_messages(doubts),
    ]
    return TablesSummary(tables, [*(f"Warning: {warning}" for warning in doubted), *notes])


def _reference(inference: Inference) -> str:
    dfs = np.concatenate([inference.effects.df, inference.params.df])
    dfs = dfs[~np.isnan(dfs)]
    if np.isinf(dfs).all():
        return "normal"
    if (dfs == dfs[0]).all():
        return f"t with {dfs[0]:,.6g} degrees of freedom"
    return "t, with each row's degrees of freedom (df)"


def _table(what: str, names: Sequence[str], found: Estimates, alpha: float, write: Writer) -> Table:
    has_df = bool(np.isfinite(found.df).any())
    letter, ends = "t" if has_df else "z", [f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"]
    rows = [[what, "estimate", "std err", letter, f"P>|{letter}|", *ends, "df"]]
    intervals, p_values = found.interval(alpha), found.p_value
    for k, name in enumerate(names):
        shown = write(k, (found.estimate[k], found.std_error[k], *intervals[k]))
        test = [cells.statistic(found.statistic[k]), cells.p_value(p_values[k])]
        df = "" if np.isnan(found.df[k]) else f"{found.df[k]:,.1f}"
        rows.append([name, *shown[:2], *test, *shown[2:], df])
    header, *body = rows if has_df else [row[:-1] for row in rows]
    return Table(header, body)


def _numbers(found: Estimates, float_format: str | None, shared: bool = False) -> Writer:
    """Round to suit each row's standard error; with `shared`, the table's smallest."""

    def write(k: int, values: Sequence[float]) -> list[str]:
        if float_format is not None:
            return ["" if np.isnan(value) else float_format % value for value in values]
        rows = slice(None) if shared else slice(k, k + 1)
        scale = cells.smallest_scale(found.estimate[rows], found.std_error[rows])
        return [cells.number(value, scale, 3 if 0 < scale < 0.1 else 4) for value in values]

    return write


def _percentages(found: Estimates) -> Writer:
    scale = cells.smallest_scale(found.estimate, found.std_error)
    return lambda _, values: [cells.percent(value, scale, signed=False) for value in values]


def _joint_test(inference: Inference) -> tuple[Table, list[Doubt]]:
    test = inference.any_effect()
    reference = f"chi2({test.rank})" if np.isinf(test.df) else f"F({test.rank}, {test.df:.1f})"
    numbers = [cells.statistic(test.statistic), cells.p_value(test.p_value)]
    header = ["Joint test", "reference", "statistic", "p-value"]
    return Table(header, [["all effects are zero", reference, *numbers]]), test.doubts


def _notes(analysis: Analysis, inference: Inference, alpha: float) -> list[str]:
    regression, notes = inference.regression, [*analysis.notes, *facts.extension_notes(analysis)]
    if regression.layout.is_slope.any():
        notes.append("Covariates are centred at their means over all pairs in the analysis.")
    if varying := facts.varying_slopes(regression):
        notes.append(
            f"The slopes of {cells.listing(varying)} vary by cell, so the treatment coefficients "
            "are evaluated at the covariates' means, not at 0, even for a dummy. For the effects "
            "within groups of buyers or sellers, pass subgroups= and call effects(by=...)."
        )
    if not regression.layout.saturated:
        notes.append(facts.restriction(inference))
    if savings := guarded_savings(inference, alpha):
        shorter = cells.listing([f"{name} (by {saving:.0%})" for name, saving in savings.items()])
        notes.append(f"cov_type='guarded' would give shorter intervals for {shorter}.")
    return notes
