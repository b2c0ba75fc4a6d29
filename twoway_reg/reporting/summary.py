"""What the summary says."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ..analysis import Analysis
from ..covariance import keywords_of
from ..design import Side
from ..diagnostics import refined_savings
from ..errors import DesignError, check_fraction
from ..inference import Doubt, Estimates, Inference, worded
from .render import Table, TablesSummary


def summarize(
    analysis: Analysis,
    inference: Inference,
    yname: str | None,
    xname: Sequence[str] | None,
    title: str | None,
    alpha: float,
    slim: bool,
    float_format: str | None = None,
) -> TablesSummary:
    """See `TwoSidedOLSResults.summary`."""
    check_fraction("alpha", alpha)
    regression = inference.regression
    design, names = regression.design, regression.layout.names
    if xname is not None and len(xname) != len(names):
        raise DesignError(f"xname needs a name for each of the {len(names)} coefficients.")
    facts = [
        ["Outcome", analysis.outcome if yname is None else str(yname)],
        ["Buyers", _arms(design.buyers)],
        ["Sellers", _arms(design.sellers)],
        ["Pairs", f"{regression.nobs:,.0f}"],
        ["Adjustment", adjustment(analysis)],
        ["Variance", _variance(inference)],
        ["Reference", _reference(inference)],
    ]
    joint, doubts, notes = _joint_test(inference)
    tables = [
        Table(None, facts, "Two-sided experiment: regression results" if title is None else title),
        _table("Effect", design.effect_names, inference.effects, alpha, float_format, shared=True),
        *joint,
    ]
    doubts = inference.effects.doubts + doubts
    if not slim:
        labels = names if xname is None else [str(name) for name in xname]
        tables.append(_table("Coefficient", labels, inference.params, alpha, float_format))
        doubts += inference.params.doubts
    warnings = [*analysis.warnings, *inference.small_arms(), *worded(doubts)]
    notes = [inference.estimator._describe(), *_notes(analysis, inference, alpha), *notes]
    return TablesSummary(tables, [*(f"Warning: {warning}" for warning in warnings), *notes])


def adjustment(analysis: Analysis, names: bool = True) -> str:
    """Name the regression's adjustment, and with `names` its covariates."""
    regression = analysis.reduction.regression
    layout, kinds = regression.layout, dict[str, list[str]]()
    for k, name in enumerate(regression.fit.names[1:-1], start=1):
        coding = layout.coding[:, layout.covariate == k]
        kind = "Lin" if coding.shape[1] == len(coding) else "partly interacted"
        kinds.setdefault("Fisher" if np.ptp(coding, axis=0).max() == 0 else kind, []).append(name)
    parts = [f"{kind} in {_listing(of)}" if names else kind for kind, of in kinds.items()]
    text = "; ".join(parts) + ", ANOVA-decomposed" * analysis.decompose if parts else "none"
    return text if layout.saturated else f"{text} (restricted regression)"


def _listing(names: Sequence[str], most: int = 6) -> str:
    return ", ".join(names[:most]) + (f" and {len(names) - most} more" if len(names) > most else "")


def _arms(side: Side) -> str:
    arms = ", ".join(f"{n:,} with {side.arm_name(arm)}" for arm, n in enumerate(side.sizes))
    return f"{len(side):,}: {arms} (control)"


def _variance(inference: Inference) -> str:
    estimator = inference.estimator
    keywords = keywords_of(estimator) or {}
    changed = [f"{k}={v}" for k, v in keywords.items() if v != getattr(type(estimator), k)]
    return ", ".join([estimator.name, *changed])


def _reference(inference: Inference) -> str:
    dfs = np.concatenate([inference.effects.df, inference.params.df])
    dfs = dfs[~np.isnan(dfs)]
    if np.isinf(dfs).all():
        return "normal"
    if (dfs == dfs[0]).all():
        return f"t with {dfs[0]:,.6g} degrees of freedom"
    return "t, with each row's degrees of freedom (df)"


def _table(
    what: str,
    names: Sequence[str],
    found: Estimates,
    alpha: float,
    float_format: str | None,
    shared: bool = False,
) -> Table:
    """Numbers are rounded to suit their standard error; with `shared`, the table's smallest."""
    letter = "t" if np.isfinite(found.df).any() else "z"
    header = [
        what,
        "estimate",
        "std err",
        letter,
        f"P>|{letter}|",
        f"[{alpha / 2:g}",
        f"{1 - alpha / 2:g}]",
    ]
    scales = np.where(found.std_error > 0, found.std_error, np.abs(found.estimate))
    if shared and (scales > 0).any():
        scales = np.full_like(scales, scales[scales > 0].min())
    rows, intervals, p_values = [], found.interval(alpha), found.p_value
    for k, name in enumerate(names):
        numbers = (found.estimate[k], found.std_error[k], *intervals[k])
        shown = [_number(value, scales[k], float_format) for value in numbers]
        test = [_statistic(found.statistic[k]), _p_value(p_values[k])]
        df = ["" if np.isnan(found.df[k]) else f"{found.df[k]:,.1f}"] * (letter == "t")
        rows.append([name, *shown[:2], *test, *shown[2:], *df])
    return Table(header + ["df"] * (letter == "t"), rows)


def _number(value: float, scale: float, float_format: str | None = None) -> str:
    if np.isnan(value):
        return ""
    if float_format is not None:
        return float_format % value
    power = int(np.floor(np.log10(scale))) if scale > 0 else 0
    if power < -6 or abs(value) >= 1e13:
        return f"{value:.3e}"
    decimals = 4 if -2 <= power < 0 else max(2 - power + (power >= 0), 0)
    return f"{round(value, decimals) + 0.0:,.{decimals}f}"


def _statistic(value: float) -> str:
    return "" if np.isnan(value) else f"{value:.3f}" if abs(value) < 1e5 else f"{value:.2e}"


def _p_value(value: float) -> str:
    return "" if np.isnan(value) else "<0.001" if value < 0.0005 else f"{value:.3f}"


def _joint_test(inference: Inference) -> tuple[list[Table], list[Doubt], list[str]]:
    try:
        test = inference.any_effect()
    except DesignError as error:
        return [], [], [f"There is no joint test. {error}"]
    reference = f"chi2({test.rank})" if np.isinf(test.df) else f"F({test.rank}, {test.df:.1f})"
    row = ["all effects are zero", reference, _statistic(test.statistic), _p_value(test.p_value)]
    return [Table(["Joint test", "reference", "statistic", "p-value"], [row])], test.doubts, []


def _notes(analysis: Analysis, inference: Inference, alpha: float) -> list[str]:
    regression, notes = inference.regression, list(analysis.notes)
    if regression.layout.is_slope.any():
        notes.append("Covariates are centred at their means over all pairs in the analysis.")
    if not regression.layout.saturated:
        notes.append(_restriction(inference))
    if savings := refined_savings(inference, alpha):
        shorter = _listing([f"{name} (by {saving:.0%})" for name, saving in savings.items()])
        notes.append(f"cov_type='refined' would give shorter intervals for {shorter}.")
    return notes


def _restriction(inference: Inference) -> str:
    design, width = inference.regression.design, inference.regression.layout.widths[0]
    effects = zip(design.effect_names, inference.effect_rows, strict=True)
    weights = zip(design.effect_weights, inference.effect_rows, strict=True)
    zeros = [contrast for contrast, row in weights if not row.any()]
    assumptions = []
    if fixed := [name for name, row in effects if not row.any()]:
        assumptions.append(
            f"these effects are zero, so they have no standard error: {_listing(fixed)}"
        )
    if width + (np.linalg.matrix_rank(zeros) if zeros else 0) < len(design.cells):
        assumptions.insert(
            0, f"its {width} treatment coefficients fit all {len(design.cells)} cell means"
        )
    assumed = ", and that ".join(assumptions)
    return (
        f"The restricted formula assumes that {assumed}. If that is false, the other effects are "
        "biased."
    )
