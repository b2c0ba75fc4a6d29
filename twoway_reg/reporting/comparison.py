"""Several fits side by side, for a paper: a column for each fit, and two rows for each effect."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ..errors import DesignError, counted
from ..pipeline.states import ResultState, result_states
from . import facts, formatting
from .cells import Banner, Row
from .render import EffectsTable
from .table import ReportTable

#: The most characters that an adjustment with its covariates' names may take in the table.
_LONGEST_ADJUSTMENT = 30


def effects_table(results: Any, names: Sequence[str] | None = None) -> EffectsTable:
    """Set the effects of several fits side by side, as a regression table for a paper.

    The effects are rows, with their standard errors in parentheses. Below them are each fit's
    outcome, control mean, adjustment, variance and counts, and notes that repeat its warnings.

    Parameters
    ----------
    results : list or mapping of TwoSidedOLSResults
        A mapping's keys name the columns.
    names : list of str, optional
        A name for each column. By default they are numbered.

    Returns
    -------
    table
        It prints, and shows in a notebook. ``as_latex()``, which needs the booktabs package,
        ``as_html()`` and ``as_markdown()`` give text, and ``frame`` is a DataFrame of its cells.
    """
    if isinstance(results, Mapping):
        if names is None:
            names = list(results)
        results = results.values()
    fits = _read_fits(results)
    column_names = _column_names(names, len(fits))

    scales = [_rounding_scale(fit, fits) for fit in fits]
    # If any fit's covariates are too long for the table, the notes name those of every fit.
    covariates_in_table = all(_has_short_adjustment(fit) for fit in fits)
    effect_rows = _effect_rows(fits, scales)
    fact_rows = _fact_rows(fits, scales, covariates_in_table)

    # The frame keeps the effects' names as a program knows them, and the printed table does not.
    frame_rows = effect_rows + fact_rows
    frame = pd.DataFrame(
        [row[1:] for row in frame_rows], index=[row[0] for row in frame_rows], columns=column_names
    )
    printed_rows: list[Row] = []
    for effect, *cells in effect_rows:
        printed_rows.append([_capitalized(facts.effect_label(effect)), *cells])
    printed_rows.append(Banner("heading"))
    printed_rows += fact_rows
    table = ReportTable(["", *column_names], printed_rows, centred=True)
    return EffectsTable(table, _notes(fits, column_names, covariates_in_table), frame)


def _read_fits(results: Any) -> list[ResultState]:
    """Return the state of one result, or of each of several. Refuse anything else."""
    listed = list(results) if pd.api.types.is_list_like(results) else [results]
    fits = result_states(listed)
    if not fits:
        raise DesignError(
            "effects_table takes a list of what TwoSidedOLS.fit() returns, as in "
            "effects_table([plain.fit('guarded'), adjusted.fit('guarded')])."
        )
    return fits


def _column_names(names: Any, fit_count: int) -> list[str]:
    """Return the user's names for the columns as text, or else "(1)", "(2)" and so on."""
    if names is None:
        return [f"({number})" for number in range(1, fit_count + 1)]
    if pd.api.types.is_list_like(names):
        column_names = [str(name) for name in names]
        if len(column_names) == fit_count:
            return column_names
    raise DesignError(f"names must be a list of {counted(fit_count, 'name')}, one for each fit.")


def _rounding_scale(fit: ResultState, fits: Sequence[ResultState]) -> float:
    """Return the scale to which a fit is rounded. All the fits of one outcome share it."""
    alike = [other.inference.effects for other in fits if other.model.outcome == fit.model.outcome]
    estimates = np.concatenate([effects.estimate for effects in alike])
    errors = np.concatenate([effects.std_error for effects in alike])
    return formatting.smallest_scale(estimates, errors)


def _has_short_adjustment(fit: ResultState) -> bool:
    """Return whether a fit's adjustment is short enough for the table with its covariates."""
    brief = facts.adjustment(fit.model, with_covariates=False)
    full = facts.adjustment(fit.model)
    return len(full) <= max(len(brief), _LONGEST_ADJUSTMENT)


def _effect_rows(fits: Sequence[ResultState], scales: Sequence[float]) -> list[list[str]]:
    """Return two rows for each effect: its name and estimates, then no name and its errors."""
    estimate_columns = []
    error_columns = []
    for fit, scale in zip(fits, scales, strict=True):
        effects = fit.inference.effects
        estimates = {}
        errors = {}
        for k, effect in enumerate(fit.design.effect_names):
            estimates[effect] = formatting.number(effects.estimate[k], scale)
            error = formatting.number(effects.std_error[k], scale)
            errors[effect] = f"({error})" if error else ""
        estimate_columns.append(estimates)
        error_columns.append(errors)

    errors_by_effect = _by_row(error_columns)
    rows = []
    for effect, cells in _by_row(estimate_columns).items():
        rows.append([effect, *cells])
        rows.append(["", *errors_by_effect[effect]])
    return rows


def _fact_rows(
    fits: Sequence[ResultState], scales: Sequence[float], covariates_in_table: bool
) -> list[list[str]]:
    """Return the rows under the effects, which say what was fitted and how."""
    columns = []
    for fit, scale in zip(fits, scales, strict=True):
        control_mean = fit.regression.solution.cell_means[-1, -1]
        column = {
            "Outcome": fit.model.outcome,
            "Control mean": formatting.number(control_mean, scale),
            "Adjustment": facts.adjustment(fit.model, with_covariates=covariates_in_table),
            "Variance": facts.variance(fit.inference),
            "Buyers": f"{len(fit.design.buyers):,}",
            "Sellers": f"{len(fit.design.sellers):,}",
            "Pairs": f"{fit.regression.nobs:,.0f}",
        }
        for groups in facts.group_counts(fit.design):
            column[groups.name] = f"{groups.number:,}"
        columns.append(column)
    return [[name, *cells] for name, cells in _by_row(columns).items()]


def _by_row(columns: Sequence[Mapping[str, str]]) -> dict[str, list[str]]:
    """Turn columns, each keyed by its rows' names, into rows. Gaps are left blank."""
    rows: dict[str, list[str]] = {}
    for k, column in enumerate(columns):
        for name, cell in column.items():
            row = rows.setdefault(name, [""] * len(columns))
            row[k] = cell
    return rows


def _notes(
    fits: Sequence[ResultState], column_names: Sequence[str], covariates_in_table: bool
) -> list[str]:
    """Return each note once, after the names of its columns unless it concerns them all."""
    columns_by_note: dict[str, list[str]] = {}
    for fit, column_name in zip(fits, column_names, strict=True):
        for note in _notes_of_fit(fit, covariates_in_table):
            columns_by_note.setdefault(note, []).append(column_name)

    notes = ["Standard errors are in parentheses."]
    for note, columns in columns_by_note.items():
        if len(columns) == len(fits):
            notes.append(note)
        else:
            notes.append(f"{'; '.join(columns)}. {note}")
    return notes


def _notes_of_fit(fit: ResultState, covariates_in_table: bool) -> list[str]:
    """Return one fit's warnings and notes, without repeats."""
    notes = [f"Warning: {warning}" for warning in fit.warnings()]
    notes += fit.model.notes
    if not covariates_in_table:
        full = facts.adjustment(fit.model)
        if full != facts.adjustment(fit.model, with_covariates=False):
            notes.append(f"Adjustment: {full}.")
    if not fit.regression.layout.saturated:
        notes.append(facts.restriction_note(fit.inference))
    return list(dict.fromkeys(notes))


def _capitalized(words: str) -> str:
    """Capitalize the first letter. `str.capitalize` would also lower the case of an arm's label."""
    return words[:1].upper() + words[1:]
