"""Checked data, ready for a formula, and the rules that every reader of data shares."""

from __future__ import annotations

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import pandas as pd

from ..design.cells import Design
from ..design.sides import SIDES
from ..errors import DesignError, counted, examples, unknown
from ..pairs.sums import Pairs, Variable
from .options import Options
from .placement import Crossed, Listed
from .tables import Table
from .units import Units
from .uses import COUNT


@dataclass(frozen=True, eq=False)
class Experiment:
    """The units, and the pair-level columns with one entry for each pair that counts."""

    design: Design
    units: Sequence[Units]
    #: Turns variables, given in the order of `columns`, into pairs that can be summed.
    store: Callable[[Sequence[Variable]], Pairs]
    #: Whether pairs that are not listed count, with 0 in every pair-level column.
    zeros: bool = False
    columns: Mapping[str, pd.Series] = field(default_factory=dict)
    #: The pair of each entry of `columns`; None on an engine.
    placement: Crossed | Listed | None = None
    #: The user's labels for those entries, where each is a row of their table.
    index: pd.Index | None = None
    notes: Sequence[str] = ()
    warnings: Sequence[str] = ()
    #: Warnings that concern only one outcome, by its place among the formula's.
    outcome_warnings: Mapping[int, Sequence[str]] = field(default_factory=dict)


@dataclass(frozen=True)
class Wanted:
    """The columns that a formula reads, by where they come from."""

    outcome: Sequence[str]
    covariates: Sequence[str]
    rosters: Sequence[Sequence[str]]

    @property
    def pairs(self) -> list[str]:
        return list(dict.fromkeys([*self.outcome, *self.covariates]))


def locate_columns(
    outcome: Collection[str],
    covariates: Collection[str],
    names: Sequence[Any],
    rosters: Sequence[Table | None],
    options: Options,
) -> Wanted:
    """Decide whether each column comes from a roster, or from the data with these `names`."""
    used = list(dict.fromkeys([*outcome, *covariates]))
    by_side = [
        [
            name
            for name in used
            if name == id_column
            or (roster is not None and name in roster and name not in options.ids)
        ]
        for roster, id_column in zip(rosters, options.ids, strict=True)
    ]
    if both := set(by_side[0]) & set(by_side[1]):
        name = min(both)
        raise DesignError(
            f"The column {name!r} is in both rosters, so the formula is ambiguous. Rename them, "
            f"as in 'buyer_{name}' and 'seller_{name}'."
        )
    in_data = [
        [name for name in part if name not in by_side[0] + by_side[1]]
        for part in (outcome, covariates)
    ]
    for name in options.declared_pair_covariates:
        if name not in names:
            raise DesignError(unknown("column of data in pair_covariates=:", name, names))
    unvouched = [name for name in in_data[1] if name not in options.declared_pair_covariates]
    if options.absent == "zero" and unvouched:
        raise DesignError(
            f"With absent='zero', {examples(unvouched, 10)} would be 0 wherever nothing happened, "
            "so it would depend on the outcome and bias the effects. Put a buyer's or a seller's "
            "covariate in the rosters, buyers= or sellers=. If it was fixed before assignment "
            "and is truly 0 for every absent pair, name it in pair_covariates=."
        )
    return Wanted(in_data[0], in_data[1], by_side)


def no_rows(what: str = "data") -> DesignError:
    return DesignError(f"There are no rows in {what}, so every arm is empty. Check any filters.")


def describe(
    before: Design,
    after: Design,
    options: Options,
    rows: int,
    listed: int,
    dropped: int,
    summed: Sequence[str],
) -> list[str]:
    """Notes on how `rows` became `listed` pairs, of which `dropped` had missing values."""
    notes = []
    if rows > listed:
        added = [name for name in summed if name != COUNT]
        adding = f", adding up {examples(added, 10)}" if added else ""
        notes.append(f"{rows:,} rows were merged into {counted(listed, 'pair')}{adding}.")
    absent = before.pairs - listed
    if absent and options.absent == "zero":
        notes.append(f"Zeros stand for {counted(absent, 'pair')} with no row.")
    elif absent:
        notes.append(f"Excluded as not eligible: {counted(absent, 'pair')} with no row.")
    if dropped:
        notes.append(f"Excluded for missing values: {counted(dropped, 'pair')}.")
    for name, old, new in zip(SIDES, before.sides, after.sides, strict=True):
        if len(new) < len(old):
            notes.append(f"Left out, with no eligible pair: {counted(len(old) - len(new), name)}.")
    if dropped or (absent and options.absent != "zero"):
        notes.append(
            "The estimand is the mean effect over the remaining pairs, an extension by "
            "twoway_reg. Exclusion must not depend on treatment."
        )
    return notes
