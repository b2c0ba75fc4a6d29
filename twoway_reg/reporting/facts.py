"""The words in which every report describes a fit: its design, its adjustment and its variance.

A *fact* is a name and a value, such as ``["Pairs", "720"]``. A *note* is a sentence or two that
goes under the tables.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..design.cells import EFFECTS, Design
from ..design.sides import Side
from ..errors import DesignError, check_choice, counted
from ..inference.checks.verdict import Check
from ..inference.estimates import Inference
from ..pipeline.states import ModelState
from ..regression.solved import Regression
from .formatting import listing

_DESIGNS_NOTE = "Strata, clusters and blocks are an extension by twoway_reg."
_WEIGHTS_NOTE = (
    "Pairs are weighted so that every stratum or block counts by its size in every cell, whatever "
    "share of it was treated."
)
_HISTORY_NOTE = (
    "history= adjusts for last period's outcome (CUPED) through its buyer, seller and pair parts, "
    "with one slope each. It is an extension by twoway_reg."
)


class GroupCount(NamedTuple):
    """How many blocks, strata or clusters there are, and the user's columns that define them."""

    name: str
    number: int
    columns: tuple[str, ...]


def design_facts(regression: Regression) -> list[list[str]]:
    """Return the facts of the design: the units in each arm, the pairs, and any groups of units."""
    design = regression.design
    facts = [[f"{side.name.capitalize()}s", _arm_sizes(side)] for side in design.sides]
    within = "" if design.buyers.blocks is None else ", within blocks"
    facts.append(["Pairs", f"{regression.nobs:,.0f}{within}"])
    for groups in group_counts(design):
        facts.append([groups.name, f"{groups.number:,}, by {', '.join(groups.columns)}"])
    return facts


def control_mean(regression: Regression) -> float:
    """Return the control cell's adjusted mean or ratio, or NaN if the denominator is zero there."""
    solution = regression.solution
    return np.nan if solution.undefined[-1, -1] else solution.cell_means[-1, -1]


def group_counts(design: Design) -> list[GroupCount]:
    """Count any blocks, and each side's strata and clusters. A plain design gives an empty list."""
    counts = []
    blocks = design.buyers.blocks
    if blocks is not None:
        counts.append(GroupCount("Blocks", len(design.buyers.block_sizes), blocks.columns))
    for side in design.sides:
        name = side.name.capitalize()
        if side.strata is not None:
            strata = len(side.scheme.counts)
            counts.append(GroupCount(f"{name} strata", strata, side.strata.columns))
        if side.clusters is not None:
            clusters = int(side.scheme.counts.sum())
            counts.append(GroupCount(f"{name} clusters", clusters, side.clusters.columns))
    return counts


def extension_notes(model: ModelState) -> list[str]:
    """Return a note on each part of the design or the adjustment that is not in the paper."""
    notes = []
    if group_counts(model.design):
        notes.append(f"{_DESIGNS_NOTE} {_WEIGHTS_NOTE}" if model.design.weighted else _DESIGNS_NOTE)
    if model.history_columns:
        notes.append(_HISTORY_NOTE)
    return notes


def check_notes(checks: Sequence[Check]) -> list[str]:
    """Return a note of the checks' results, if any had something to test."""
    results = check_results(checks)
    if not results:
        return []
    return [" ".join(["The data were checked against the declared design.", *results])]


def check_results(checks: Sequence[Check]) -> list[str]:
    """Say which checks of the design failed, and which passed, if any had something to test."""
    names_by_result: dict[str, list[str]] = {"Failed": [], "Passed": [], "Nothing to test": []}
    for check in checks:
        if check.failed:
            names_by_result["Failed"].append(check.name)
        elif check.p_value is None:
            names_by_result["Nothing to test"].append(check.name)
        else:
            names_by_result["Passed"].append(check.name)
    if not (names_by_result["Failed"] or names_by_result["Passed"]):
        return []
    return [f"{result}: {', '.join(names)}." for result, names in names_by_result.items() if names]


def adjustment(model: ModelState, with_covariates: bool = True) -> str:
    """Describe the adjustment, as in "Lin in x; Fisher in age", or just "Lin; Fisher"."""
    regression = model.regression
    history_columns = model.history_columns
    covariates_by_kind: dict[str, list[str]] = {}
    for column in range(1, regression.solution.width):
        if column not in history_columns:
            kind = _slope_kind(regression, column)
            covariates_by_kind.setdefault(kind, []).append(regression.solution.columns[column].name)

    parts = []
    for kind, covariates in covariates_by_kind.items():
        parts.append(f"{kind} in {listing(covariates)}" if with_covariates else kind)
    if parts and model.decompose:
        parts[-1] += ", ANOVA-decomposed"
    if history_columns:
        parts.append("last period's outcome (CUPED)" if with_covariates else "CUPED")

    text = "; ".join(parts) if parts else "none"
    return text if regression.layout.saturated else f"{text} (restricted regression)"


def varying_slopes(regression: Regression) -> list[str]:
    """Name the covariate columns whose slope is not the same in every cell."""
    solution = regression.solution
    names = []
    for column in range(1, solution.width):
        if _slope_kind(regression, column) != "Fisher":
            names.append(solution.columns[column].name)
    return names


def variance(inference: Inference) -> str:
    """Name the estimator, with any of its keywords that differ from their defaults."""
    estimator = inference.estimator
    changed = [f"{name}={value}" for name, value in estimator.changed_keywords().items()]
    return ", ".join([estimator.name, *changed])


def restriction_note(inference: Inference) -> str:
    """Say what is assumed by a formula that has fewer treatment coefficients than cells."""
    design = inference.regression.design
    cell_count = len(design.cells)
    coefficient_count = int(inference.regression.layout.widths[0])
    is_zero = ~inference.effect_rows.any(axis=1)
    zero_effects = [design.effect_names[k] for k in np.flatnonzero(is_zero)]

    # The formula puts (cells - coefficients) restrictions on the cell means. Some say that an
    # effect is zero, and can be named. Any others can only be described in general.
    named_count = np.linalg.matrix_rank(design.effect_weights[is_zero]) if zero_effects else 0
    assumptions = []
    if named_count < cell_count - coefficient_count:
        coefficients = counted(coefficient_count, "treatment coefficient")
        assumptions.append(f"its {coefficients} fit all {cell_count} cell means")
    if zero_effects:
        assumptions.append(
            f"these effects are zero, so they have no standard error: {listing(zero_effects)}"
        )
    return (
        f"The restricted formula assumes that {', and that '.join(assumptions)}. If that is false, "
        "the other effects are biased."
    )


def effect_label(effect: str) -> str:
    """Write an effect's name for a reader: "buyer_spillover[2,1]" as "buyer spillover [2,1]"."""
    kind, bracket, arms = effect.partition("[")
    if kind not in EFFECTS:
        return effect
    return f"{kind.replace('_', ' ')} {bracket}{arms}".rstrip()


def chosen_effects(design: Design, effects: Any) -> list[int]:
    """Return the places of the effects asked for. With more arms, "total" means every total."""
    wanted = list(effects) if pd.api.types.is_list_like(effects) else [effects]
    if not wanted:
        raise DesignError("effects names no effect. Leave it out to have them all.")
    places = []
    for effect in wanted:
        check_choice("effect", effect, dict.fromkeys([*EFFECTS, *design.effect_names]))
        for k, (*_arms, kind) in enumerate(design.effect_keys):
            if effect in (design.effect_names[k], kind):
                places.append(k)
    return list(dict.fromkeys(places))


def _arm_sizes(side: Side) -> str:
    """Count a side's units, as in "30: 12 with wb=1, 18 with wb=0 (control)"."""
    arms = [f"{size:,} with {side.arm_name(arm)}" for arm, size in enumerate(side.sizes)]
    return f"{len(side):,}: {', '.join(arms)} (control)"


def _slope_kind(regression: Regression, column: int) -> str:
    """Say whether a covariate column has one slope (Fisher), one for each cell (Lin), or some."""
    layout = regression.layout
    coding = layout.coding[:, layout.covariate == column]
    cell_count, slope_count = coding.shape
    same_in_every_cell = np.ptp(coding, axis=0).max() == 0
    if same_in_every_cell:
        return "Fisher"
    return "Lin" if slope_count == cell_count else "partly interacted"
