"""The course of the lifts over planned looks. This package's extension.

The same units are seen again at each look, so the estimates have no independent increments. With K
planned looks, each is therefore judged at alpha / K (Bonferroni), which holds under any dependence.
"""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass

import pandas as pd

from ..errors import NoAnswer, counted
from .doubts import WarnedTable
from .estimates import Estimates, Inference
from .lifts import as_shares, log_lifts


@dataclass(frozen=True, eq=False)
class LiftsAtLook:
    """All that is kept of one metric's fit at one look. It serves for any alpha."""

    #: The log lifts. Their doubts are among the `warnings`.
    logs: Estimates
    warnings: Sequence[str]


def lifts_at_look(inference: Inference) -> LiftsAtLook | NoAnswer:
    """Reduce a fit to its log lifts and their warnings."""
    lifts = log_lifts(inference)
    if isinstance(lifts, NoAnswer):
        return lifts
    return LiftsAtLook(lifts.effects, lifts.warnings())


def course_table(
    by_look: Sequence[LiftsAtLook | NoAnswer],
    looks: pd.Index,
    names: Sequence[str],
    effects: pd.Index,
    alpha: float,
) -> WarnedTable:
    """Stack one metric's lifts at the `looks`, which messages call by their `names`.

    `effects` labels the rows of one look, and `alpha` is that of a single look.
    """
    blank = Estimates.missing(len(effects), []).frame(effects, alpha)
    tables = []
    warnings_by_look = []
    for lifts in by_look:
        if isinstance(lifts, NoAnswer):
            tables.append(blank)
            warnings_by_look.append([f"There is no answer. {lifts.reason}"])
        else:
            tables.append(as_shares(lifts.logs.frame(effects, alpha)))
            warnings_by_look.append(list(lifts.warnings))
    if tables:
        table = pd.concat(tables, keys=looks, names=["look"])
    else:
        table = pd.concat([blank], keys=[0], names=["look"]).iloc[:0]
    return WarnedTable(table, _naming_the_looks(names, warnings_by_look))


def _naming_the_looks(names: Sequence[str], warnings_by_look: Sequence[Sequence[str]]) -> list[str]:
    """Give each kind of warning once. Two are of one kind if only their figures differ."""
    by_kind: dict[str, dict[str, str]] = {}
    for name, warnings in zip(names, warnings_by_look, strict=True):
        for warning in warnings:
            kind = re.sub(r"[\d,.]*\d", "", warning)
            by_kind.setdefault(kind, {}).setdefault(name, warning)

    messages = []
    for by_name in by_kind.values():
        first, *others = by_name
        where = f"At the look {first}"
        if others:
            where += f", and likewise at {counted(len(others), 'later one')} up to {others[-1]}"
        messages.append(f"{where}: {by_name[first]}")
    return messages
