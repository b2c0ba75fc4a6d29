"""The columns of `effects_table`: one for each fit, and one for each metric of a scorecard."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import pandas as pd

from ..errors import DesignError, counted
from ..inference.effects import Scale
from ..pipeline.scorecard_state import ScorecardState
from ..pipeline.states import ResultState
from . import card_facts

#: The alpha of the table's intervals.
ALPHA = 0.05
_OF_CHANGES = "The tests are of the changes in the outcome's own units, and not of the lifts."


@dataclass(frozen=True, eq=False)
class FitColumn:
    """One column of the table."""

    name: str
    #: None for a scorecard's metric that has no answer.
    fit: ResultState | None
    #: The table of `effects`. For a metric, its ``p_value`` is the adjusted one.
    effects: pd.DataFrame
    warnings: Sequence[str]
    notes: Sequence[str]
    #: The notes on how its p-values and intervals were adjusted.
    adjustment_notes: Sequence[str] = ()
    #: The alpha of its intervals, which is smaller if looks were planned.
    alpha: float = ALPHA


def read_columns(results: Any, names: Any) -> list[FitColumn]:
    """Return the columns of one result or scorecard, or of several. Refuse anything else."""
    if isinstance(results, Mapping):
        labelled = [(str(key), result) for key, result in results.items()]
    else:
        listed = results if pd.api.types.is_list_like(results) else [results]
        labelled = [("", result) for result in listed]

    columns: list[FitColumn] = []
    for label, result in labelled:
        state = getattr(result, "_state", None)
        if isinstance(state, ResultState):
            name = label if isinstance(results, Mapping) else f"({len(columns) + 1})"
            columns.append(_of_fit(name, state))
        elif isinstance(state, ScorecardState):
            columns += _of_scorecard(f"{label}: " if label else "", state)
        else:
            raise _not_results()
    if not columns:
        raise _not_results()
    return columns if names is None else _renamed(columns, names)


def _of_fit(name: str, fit: ResultState) -> FitColumn:
    effects = fit.effects(Scale(), None, ALPHA).table
    return FitColumn(name, fit, effects, fit.warnings(), fit.model.notes)


def _of_scorecard(prefix: str, card: ScorecardState) -> list[FitColumn]:
    """Return a column for each metric, with the p-values that the scorecard acts on."""
    alpha = card.alpha_of_a_look(ALPHA)
    tables = {name: fit.effects(Scale(), None, alpha) for name, fit in card.fits.items()}
    table = card.with_adjusted_p_values(card.with_blanks(tables), ALPHA).table
    table = table.assign(p_value=table["p_adjusted"])
    adjustment_notes = [_OF_CHANGES, *card_facts.p_value_notes(card, ALPHA)]
    columns = []
    for name in card.metrics:
        warnings = [*card.warnings, *card.warnings_of(name)]
        fit = card.fits.get(name)
        column = FitColumn(
            prefix + name, fit, table.loc[name], warnings, card.notes, adjustment_notes, alpha
        )
        columns.append(column)
    return columns


def _renamed(columns: Sequence[FitColumn], names: Any) -> list[FitColumn]:
    given = [str(name) for name in names] if pd.api.types.is_list_like(names) else []
    if len(given) != len(columns):
        raise DesignError(
            f"names must be a list of {counted(len(columns), 'name')}, one for each fit or metric."
        )
    return [replace(column, name=name) for column, name in zip(columns, given, strict=True)]


def _not_results() -> DesignError:
    return DesignError(
        "effects_table takes a list of what TwoSidedOLS.fit() returns, as in "
        "effects_table([plain.fit('guarded'), adjusted.fit('guarded')]), or a scorecard."
    )
