"""How every report describes a fit: its design, its adjustment and its variance."""

from __future__ import annotations

import numpy as np

from ..design.cells import EFFECTS
from ..design.sides import Side
from ..errors import counted
from ..inference.estimates import Inference
from ..pipeline.analysis import Analysis
from ..regression.solved import Regression
from .cells import listing

_DESIGNS = "Strata, clusters and blocks are an extension by twoway_reg."
_WEIGHTS = (
    "Pairs are weighted so that every stratum or block counts by its size in every cell, whatever "
    "share of it was treated."
)
_HISTORY = (
    "history= adjusts for last period's outcome (CUPED) through its buyer, seller and pair parts, "
    "with one slope each. It is an extension by twoway_reg."
)


def design_facts(regression: Regression) -> list[list[str]]:
    """The units, their pairs and how they were randomized."""
    design = regression.design
    facts = [[f"{side.name.capitalize()}s", _arms(side)] for side in design.sides]
    within = "" if design.buyers.blocks is None else ", within blocks"
    facts.append(["Pairs", f"{regression.nobs:,.0f}{within}"])
    for name, (count, columns) in groups(regression).items():
        facts.append([name, f"{count:,}, by {', '.join(columns)}"])
    return facts


def groups(regression: Regression) -> dict[str, tuple[int, tuple[str, ...]]]:
    """The number and the columns of any blocks, and of each side's strata and clusters."""
    design, found = regression.design, {}
    if design.buyers.blocks is not None:
        found["Blocks"] = len(design.buyers.block_sizes), design.buyers.blocks.columns
    for side in design.sides:
        name, counts = side.name.capitalize(), side.scheme.counts
        if side.strata is not None:
            found[f"{name} strata"] = len(counts), side.strata.columns
        if side.clusters is not None:
            found[f"{name} clusters"] = int(counts.sum()), side.clusters.columns
    return found


def extension_notes(analysis: Analysis) -> list[str]:
    """Explain the parts of a design or an adjustment that are not in the paper."""
    notes = []
    if groups(analysis.regression):
        notes.append(f"{_DESIGNS} {_WEIGHTS}" if analysis.regression.design.weighted else _DESIGNS)
    if analysis.history_columns:
        notes.append(_HISTORY)
    return notes


def adjustment(analysis: Analysis, names: bool = True) -> str:
    """Name the regression's adjustment, and with `names` its covariates."""
    fit, kinds = analysis.regression.solution, dict[str, list[str]]()
    history = analysis.history_columns
    for k in range(1, fit.width):
        if k not in history:
            kinds.setdefault(_kind(analysis.regression, k), []).append(fit.columns[k].name)
    parts = [f"{kind} in {listing(of)}" if names else kind for kind, of in kinds.items()]
    if parts and analysis.decompose:
        parts[-1] += ", ANOVA-decomposed"
    if history:
        parts.append("last period's outcome (CUPED)" if names else "CUPED")
    text = "; ".join(parts) or "none"
    return text if fit.layout.saturated else f"{text} (restricted regression)"


def varying_slopes(regression: Regression) -> list[str]:
    """The covariate columns whose slope is not the same in every cell."""
    columns = range(1, regression.solution.width)
    return [
        regression.solution.columns[k].name for k in columns if _kind(regression, k) != "Fisher"
    ]


def variance(inference: Inference) -> str:
    """The estimator's name, with the keywords that the user changed."""
    estimator = inference.estimator
    changed = [f"{name}={value}" for name, value in estimator.changed_keywords().items()]
    return ", ".join([estimator.name, *changed])


def restriction(inference: Inference) -> str:
    """What a restricted formula assumes."""
    design, width = inference.regression.design, inference.regression.layout.widths[0]
    is_fixed = ~inference.effect_rows.any(axis=1)
    fixed = [design.effect_names[k] for k in np.flatnonzero(is_fixed)]
    named = np.linalg.matrix_rank(design.effect_weights[is_fixed]) if fixed else 0
    assumptions = []
    if width + named < len(design.cells):
        coefficients = counted(int(width), "treatment coefficient")
        assumptions.append(f"its {coefficients} fit all {len(design.cells)} cell means")
    if fixed:
        assumptions.append(
            f"these effects are zero, so they have no standard error: {listing(fixed)}"
        )
    return (
        f"The restricted formula assumes that {', and that '.join(assumptions)}. If that is false, "
        "the other effects are biased."
    )


def spoken(effect: str) -> str:
    """An effect's name for a reader. Any arms' labels after it stay as they are."""
    kind, bracket, arms = effect.partition("[")
    return f"{kind.replace('_', ' ')} {bracket}{arms}".rstrip() if kind in EFFECTS else effect


def _arms(side: Side) -> str:
    arms = ", ".join(f"{n:,} with {side.arm_name(arm)}" for arm, n in enumerate(side.sizes))
    return f"{len(side):,}: {arms} (control)"


def _kind(regression: Regression, column: int) -> str:
    coding = regression.layout.coding[:, regression.layout.covariate == column]
    if np.ptp(coding, axis=0).max() == 0:
        return "Fisher"
    return "Lin" if coding.shape[1] == len(coding) else "partly interacted"
