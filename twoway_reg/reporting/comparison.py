"""Several fits side by side, for a paper."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ..errors import DesignError, counted
from ..pipeline.analysis import Fitted
from . import cells, facts
from .render import EffectsTable, Table

#: In characters.
_LONGEST_CELL = 30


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
    fits, names = _named_fits(results, names)
    effects = [name for fit in fits for name in fit.inference.regression.design.effect_names]
    effects = list(dict.fromkeys(effects))
    scales = [_scale(fit, fits) for fit in fits]
    estimates = [_estimates(fit, scale) for fit, scale in zip(fits, scales, strict=True)]
    short = all(map(_is_short, fits))
    described = [_described(fit, scale, short) for fit, scale in zip(fits, scales, strict=True)]

    above = []
    for effect in effects:
        values, errors = zip(*(own.get(effect, ("", "")) for own in estimates), strict=True)
        above += [[effect, *values], ["", *errors]]
    labels = dict.fromkeys(label for own in described for label in own)
    below = [[label, *(own.get(label, "") for own in described)] for label in labels]
    frame = pd.DataFrame(
        [row[1:] for row in above + below], [row[0] for row in above + below], names
    )
    shown = [[_capitalized(facts.spoken(name)), *rest] for name, *rest in above]
    table = Table(["", *names], [*shown, cells.Banner("heading"), *below], centred=True)
    return EffectsTable(table, _notes(fits, names, short), frame)


def _named_fits(results: Any, names: Any) -> tuple[list[Fitted], list[str]]:
    if isinstance(results, Mapping):
        results, names = results.values(), list(results) if names is None else names
    listed = list(results) if pd.api.types.is_list_like(results) else [results]
    fits: list[Any] = [getattr(each, "fitted", None) for each in listed]
    if not fits or not all(isinstance(fit, Fitted) for fit in fits):
        raise DesignError(
            "effects_table takes a list of what TwoSidedOLS.fit() returns, as in "
            "effects_table([plain.fit('guarded'), adjusted.fit('guarded')])."
        )
    if names is None:
        return fits, [f"({k})" for k in range(1, len(fits) + 1)]
    names = [str(name) for name in names] if pd.api.types.is_list_like(names) else None
    if names is None or len(names) != len(fits):
        raise DesignError(
            f"names must be a list of {counted(len(fits), 'name')}, one for each fit."
        )
    return fits, names


def _scale(fit: Fitted, fits: Sequence[Fitted]) -> float:
    """Fits of one outcome are rounded alike."""
    alike = [
        each.inference.effects for each in fits if each.analysis.outcome == fit.analysis.outcome
    ]
    estimates, errors = np.hstack([[each.estimate, each.std_error] for each in alike])
    return cells.smallest_scale(estimates, errors)


def _estimates(fit: Fitted, scale: float) -> dict[str, tuple[str, str]]:
    found, written = fit.inference.effects, {}
    for k, name in enumerate(fit.inference.regression.design.effect_names):
        error = cells.number(found.std_error[k], scale)
        written[name] = cells.number(found.estimate[k], scale), f"({error})" if error else ""
    return written


def _described(fit: Fitted, scale: float, short: bool) -> dict[str, str]:
    regression = fit.inference.regression
    return {
        "Outcome": fit.analysis.outcome,
        "Control mean": cells.number(regression.solution.cell_means[-1, -1], scale),
        "Adjustment": facts.adjustment(fit.analysis, names=short),
        "Variance": facts.variance(fit.inference),
        "Buyers": f"{len(regression.design.buyers):,}",
        "Sellers": f"{len(regression.design.sellers):,}",
        "Pairs": f"{regression.nobs:,.0f}",
        **{name: f"{count:,}" for name, (count, _) in facts.groups(regression).items()},
    }


def _notes(fits: Sequence[Fitted], names: Sequence[str], short: bool) -> list[str]:
    """Say each thing once, naming its columns unless it concerns them all."""
    columns: dict[str, list[str]] = {}
    for fit, name in zip(fits, names, strict=True):
        own = [*(f"Warning: {warning}" for warning in fit.warnings()), *fit.analysis.notes]
        brief, full = (facts.adjustment(fit.analysis, names) for names in (False, True))
        if not short and full != brief:
            own.append(f"Adjustment: {full}.")
        if not fit.inference.regression.layout.saturated:
            own.append(facts.restriction(fit.inference))
        for note in dict.fromkeys(own):
            columns.setdefault(note, []).append(name)
    notes = [
        note if len(of) == len(fits) else f"{'; '.join(of)}. {note}" for note, of in columns.items()
    ]
    return ["Standard errors are in parentheses.", *notes]


def _is_short(fit: Fitted) -> bool:
    """Whether the covariates' names fit in the table. If any fit's do not, notes give them all."""
    brief, full = (facts.adjustment(fit.analysis, names) for names in (False, True))
    return len(full) <= max(len(brief), _LONGEST_CELL)


def _capitalized(words: str) -> str:
    return words[:1].upper() + words[1:]
