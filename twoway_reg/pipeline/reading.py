"""From a formula and the user's tables to pairs that can be summed."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from typing import Any

import numpy as np
import pandas as pd

from ..data.doubts import overlapping_history
from ..data.experiment import Experiment
from ..data.groups import choose_subgroups
from ..data.history import history_name, read_past, same_table
from ..data.options import Options
from ..data.placement import Crossed, Listed
from ..data.reading import Source, open_source
from ..data.tables import as_table
from ..design.cells import Subgroups
from ..errors import DesignError, check_keywords
from ..formula.expansion import expand, outcome_variable
from ..formula.parsing import Factor, one_term, parse, quoted
from ..formula.recipe import Recipe
from ..formula.uses import uses_of
from ..formula.variables import Workbench
from ..linalg import Array
from ..pairs.grid import Grid
from ..pairs.joining import join
from ..pairs.sparse import SparsePairs
from ..pairs.sums import Pairs
from ..regression.fitting import Specification
from ..regression.regressors import Layout

_UNASSIGNED_KEYWORDS = [
    "subset",
    *(
        each.name
        for each in fields(Options)
        if each.name not in ("assigned", "history", "subgroups")
    ),
]


@dataclass(frozen=True, eq=False)
class Rows:
    """The pairs in memory, with the order and the labels under which the user knows them."""

    pairs: Grid | SparsePairs
    placement: Crossed | Listed
    index: pd.Index | None

    def position(self) -> Array:
        position, pairs = self.placement.position, self.pairs
        if isinstance(pairs, SparsePairs) and pairs.holes is not None:
            return position[~np.isin(position, pairs.listed.position[pairs.holes])]
        return position

    def labels(self) -> pd.Index:
        return self.pairs.design.pair_index(self.position()) if self.index is None else self.index


@dataclass(frozen=True, eq=False)
class Dataset:
    """Checked pairs, and the part that each of their variables plays, by its place among them."""

    pairs: Pairs
    layout: Layout
    #: The variable of each of the layout's covariate columns, after the constant.
    covariates: Sequence[int]
    #: The formula's outcome, then any others, in the order asked for.
    outcomes: Sequence[int]
    recipe: Recipe
    #: None on an engine.
    rows: Rows | None
    #: With ``history=``, each outcome's past.
    histories: Sequence[int] = ()
    subgroups: Mapping[str, Subgroups] = field(default_factory=dict)
    notes: Sequence[str] = ()
    warnings: Sequence[str] = ()
    #: Warnings that concern only one outcome, by its place in `outcomes`.
    outcome_warnings: Mapping[int, Sequence[str]] = field(default_factory=dict)

    def specification(
        self, outcome: int = 0, denominator: int | None = None, decompose: bool = False
    ) -> Specification:
        """The regression of one of `outcomes`, or of its ratio to another."""
        used = dict.fromkeys([outcome] if denominator is None else [outcome, denominator])
        return Specification(
            self.layout,
            self.outcomes[outcome],
            self.covariates,
            None if denominator is None else self.outcomes[denominator],
            [self.histories[k] for k in used] if self.histories else (),
            decompose,
        )


def read(
    formula: str, source: Source, scope: Mapping[str, Any], more_outcomes: Sequence[str] = ()
) -> Dataset:
    """Check the data once, for the formula's outcome and for any more left sides."""
    options, what = source.options, source.options.history_keyword
    treatments = options.treatments if options.assigned else ()
    parsed = parse(formula, source.names, treatments, scope, more_outcomes)
    uses = uses_of(parsed)
    histories: Sequence[int] = ()
    pairs: Pairs
    if source.engine is None:
        experiment = source.read(uses.outcome_columns, uses.covariate_columns, uses)
        expansion = expand(parsed, experiment)
        pairs = experiment.store(expansion.variables)
    else:
        from ..engines.reader import read_engine  # It needs PyArrow, which is an extra.

        experiment, expansion, pairs, histories = read_engine(source, parsed, uses)
    found = [units.subgroups for units in experiment.units]
    reading = Dataset(
        pairs,
        expansion.layout,
        expansion.covariates,
        expansion.outcomes,
        expansion.recipe,
        _rows(pairs, experiment),
        histories,
        subgroups=choose_subgroups(experiment.design, found, options),
        notes=experiment.notes,
        warnings=[*experiment.warnings, *expansion.warnings],
        outcome_warnings=experiment.outcome_warnings,
    )
    if options.history is None or histories:
        return reading
    past = read_past(as_table(options.history, what), experiment, uses, options)
    return _with_history(reading, parsed.outcomes, past, what)


def read_unassigned(
    data: Any,
    outcome: str,
    covariates: Sequence[str] = (),
    earlier: Any = None,
    scope: Mapping[str, Any] | None = None,
    /,
    **keywords: Any,
) -> Dataset:
    """Read a period with no assignments, as an experiment with one arm on each side.

    `outcome` and each of `covariates` is a column's name or a formula's term. `earlier` plays the
    part of ``history=``.
    """
    check_keywords("keyword", keywords, _UNASSIGNED_KEYWORDS)
    subset = keywords.pop("subset", None)
    options = Options(**keywords, assigned=False, history=earlier)
    if not isinstance(outcome, str):
        raise DesignError(
            f"outcome must be a column's name or an expression as text, not {outcome!r}. "
            "A Ratio cannot be planned: plan its numerator and its denominator."
        )
    if not all(isinstance(term, str) for term in covariates):
        raise DesignError("covariates must be a list of column names, or of a formula's terms.")
    source = open_source(data, subset, options)
    left = one_term(outcome, source.names, "Name the outcome's column, or 'count()' to count rows.")
    right = [quoted(term) if term in source.names else f"({term})" for term in covariates]
    return read(f"{left} ~ {' + '.join(['1', *right])}", source, scope or {})


def _with_history(
    reading: Dataset, outcomes: Sequence[Factor], past: Experiment, what: str
) -> Dataset:
    """Add each outcome's past to the pairs, after their other variables."""
    assert reading.rows is not None
    distinct, bench, variables = list(dict.fromkeys(outcomes)), Workbench(past), []
    for factor in distinct:
        try:
            variable = outcome_variable(factor, bench)
        except DesignError as error:
            raise DesignError(f"In {what}, where a pair with no row has 0: {error}") from error
        variables.append(replace(variable, name=history_name(factor.code, len(distinct))))
    before, stored = reading.rows.pairs, past.store(variables)
    assert isinstance(stored, Grid | SparsePairs)
    pairs = join(before, stored)
    histories = [len(before.variables) + distinct.index(factor) for factor in outcomes]
    values = [
        (pairs.variables[now].values, pairs.variables[then].values)
        for now, then in zip(reading.outcomes, histories, strict=True)
    ]
    if all(np.array_equal(*both) for both in values) and any(np.ptp(now) for now, _ in values):
        raise same_table(what)
    warnings = {k: list(texts) for k, texts in reading.outcome_warnings.items()}
    for k, (now, then) in enumerate(values):
        if not (now > then).any():
            active = now > 0
            counts = int(active.sum()), int((now == then)[active].sum()), pairs.design.pairs
            warnings.setdefault(k, []).extend(overlapping_history(outcomes[k].code, *counts))
    return replace(
        reading,
        pairs=pairs,
        rows=replace(reading.rows, pairs=pairs),
        histories=histories,
        notes=[*reading.notes, *past.notes],
        outcome_warnings=warnings,
    )


def _rows(pairs: Pairs, experiment: Experiment) -> Rows | None:
    if experiment.placement is None or not isinstance(pairs, Grid | SparsePairs):
        return None
    if experiment.zeros:
        buyers, sellers = (np.argsort(units.rows) for units in experiment.units)
        return Rows(pairs, Crossed(experiment.design, buyers, sellers), None)
    return Rows(pairs, experiment.placement, experiment.index)
