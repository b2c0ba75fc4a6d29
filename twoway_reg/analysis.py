"""From a formula and data to all that a model keeps."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Any

import numpy as np
import pandas as pd

from .data.experiment import Experiment
from .data.grid import Grid
from .data.log import Log
from .data.options import Options
from .data.placement import Crossed, Listed
from .data.reading import open_source
from .errors import DesignError, check_choice, check_keywords
from .formula.expansion import expand, outcome_variable
from .formula.parsing import make_factor, parse, quoted
from .formula.recipe import Recipe
from .formula.variables import Workbench
from .linalg import Array
from .reduction import Reduction, reduce_pairs
from .sums import Pairs


@dataclass(frozen=True, eq=False)
class Analysis:
    """A regression with its description. This is what is saved."""

    formula: str
    decompose: bool
    reduction: Reduction
    recipe: Recipe
    notes: tuple[str, ...]
    warnings: tuple[str, ...]

    @property
    def outcome(self) -> str:
        return self.reduction.columns[-1].name


@dataclass(frozen=True, eq=False)
class Rows:
    """The pairs in memory, with the order and the labels under which the user knows them."""

    pairs: Grid | Log
    placement: Crossed | Listed
    index: pd.Index | None

    def position(self) -> Array:
        position = self.placement.position
        if isinstance(self.pairs, Log) and len(self.pairs.holes.key):
            return position[~np.isin(position, self.pairs.holes.position)]
        return position

    def labels(self) -> pd.Index:
        return self.pairs.design.pair_index(self.position()) if self.index is None else self.index


def analyse(
    formula: str,
    data: Any,
    subset: Any,
    options: Options,
    decompose: bool,
    scope: Mapping[str, Any],
) -> tuple[Analysis, Rows | None]:
    """Check the data and reduce them to a regression. There are no rows on an engine."""
    check_choice("value of decompose=", decompose, (True, False))
    source = open_source(data, subset, options)
    parsed = parse(formula, source.names, options.treatments, scope)
    experiment = source.read(parsed.outcome.columns, parsed.covariate_columns)
    expansion = expand(parsed, experiment)
    pairs = experiment.store(expansion.variables)
    reduction = reduce_pairs(pairs, expansion.layout, decompose)
    warnings = (*experiment.warnings, *reduction.warnings)
    notes = tuple(experiment.notes)
    analysis = Analysis(formula, bool(decompose), reduction, expansion.recipe, notes, warnings)
    return analysis, _rows(pairs, experiment)


def read_history(history: Any, outcome: str, **keywords: Any) -> Pairs:
    """Read past outcomes, which have no assignments, as an experiment with one arm on each side."""
    subset = keywords.pop("subset", None)
    known = [field.name for field in fields(Options) if field.name != "assigned"]
    check_keywords("keyword", keywords, ["subset", *known])
    source = open_source(history, subset, Options(**keywords, assigned=False))
    if not isinstance(outcome, str):
        raise DesignError(f"outcome must be the name of a column, not {type(outcome).__name__}.")
    code = quoted(outcome) if outcome in source.names else outcome
    factor = make_factor(code, source.names, {})
    experiment = source.read(factor.columns, ())
    return experiment.store([outcome_variable(factor, Workbench(experiment))])


def _rows(pairs: Pairs, experiment: Experiment) -> Rows | None:
    if experiment.placement is None or not isinstance(pairs, Grid | Log):
        return None
    if experiment.zeros:
        buyers, sellers = (np.argsort(units.rows) for units in experiment.units)
        return Rows(pairs, Crossed(experiment.design, buyers, sellers), None)
    return Rows(pairs, experiment.placement, experiment.index)
