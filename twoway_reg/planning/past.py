"""Past outcomes, read as a fit reads its data."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ..design.randomizer import id_order
from ..errors import DesignError, counted, warn
from ..linalg import ROUND_OFF, Array
from ..pairs.grid import Grid
from ..pairs.sparse import SparsePairs
from ..pairs.sums import Pairs
from ..pipeline.reading import Dataset, read_unassigned
from ..regression.fitting import FEW_NONZERO, Specification, fit_regression
from ..regression.solved import Regression
from .potential_outcomes.matrices import check_size
from .randomizers import Labels


@dataclass(frozen=True, eq=False)
class History:
    """An outcome on every pair, with one arm on each side, and its regression on any covariates."""

    pairs: Pairs
    specification: Specification
    regression: Regression
    warnings: list[str]

    @classmethod
    def read(
        cls, history: Any, outcome: str, covariates: Any, earlier: Any, keywords: Mapping[str, Any]
    ) -> History:
        reading = _read(history, outcome, _terms(covariates), earlier, keywords)
        pairs, specification = reading.pairs, reading.specification()
        regression, warnings = fit_regression(pairs, specification), _warnings(reading)
        # A plan has its own warning of too few events, which names the fractions and not a cell.
        if pairs.nonzero(specification.outcome).sum() >= FEW_NONZERO:
            warnings += regression.warnings
        return cls(pairs, specification, regression, warnings)

    @property
    def adjusted(self) -> bool:
        return self.regression.solution.width > 1

    @property
    def mean(self) -> float:
        """The mean outcome; exactly 0 if it is round-off beside the outcome's spread."""
        fit = self.regression.solution
        spread = np.sqrt(max(fit.total_squares, 0.0) / self.pairs.design.pairs)
        return float(fit.mean) if abs(fit.mean) > ROUND_OFF * spread else 0.0


def write_out(
    history: Any, outcome: str, covariates: Any, keywords: Mapping[str, Any]
) -> tuple[Array, dict[str, Array], Labels]:
    """A table's outcome and covariates as matrices, and its units' groups, all in order of id."""
    reading = _read(history, outcome, [], None, keywords)
    grid, matrices, warnings = _matrix(reading.pairs, reading.outcomes[0]), {}, _warnings(reading)
    for term in _terms(covariates):
        own = _read(history, outcome, [term], None, keywords)
        warnings += _warnings(own)
        for k in own.covariates:
            name = term if len(own.covariates) == 1 else own.pairs.variables[k].name
            matrices[name] = _compact(_matrix(own.pairs, k))
    warn(dict.fromkeys(warnings))
    labels = [
        {
            kind: {", ".join(each.columns): each.labels.to_numpy()[each.codes[id_order(side)]]}
            for kind, each in side.groupings.items()
        }
        for side in reading.pairs.design.sides
    ]
    return grid, matrices, labels


def _read(
    history: Any, outcome: str, terms: Sequence[str], earlier: Any, keywords: Mapping[str, Any]
) -> Dataset:
    reading = read_unassigned(history, outcome, terms, earlier, None, **keywords)
    excluded = reading.pairs.design.pairs - int(reading.pairs.counts.sum())
    if excluded:
        raise DesignError(
            f"Planning needs {', '.join([outcome, *terms])} for every buyer-seller pair, and "
            f"absent= or missing= excludes {counted(excluded, 'pair')}. If nothing happened on "
            "them, use absent='zero' with both rosters. Fill in any missing values."
        )
    return reading


def _terms(covariates: Any) -> list[str]:
    if covariates is None:
        return []
    if isinstance(covariates, str):
        return [covariates]
    if not isinstance(covariates, list | tuple | pd.Index):
        raise DesignError("With a table, covariates must be a list of the names of its columns.")
    return list(covariates)


def _warnings(reading: Dataset) -> list[str]:
    """The reader's warnings, in a plan's own keywords."""
    found = [*reading.warnings, *reading.outcome_warnings.get(0, ())]
    return [text.replace("history=", "earlier=") for text in found]


def _matrix(pairs: Pairs, variable: int) -> Array:
    """A variable as an I x J, I x 1 or 1 x J matrix."""
    rows, columns = map(id_order, pairs.design.sides)
    check_size(len(rows), len(columns))
    if not isinstance(pairs, Grid | SparsePairs):
        raise DesignError("A population needs its history in memory. Collect the table first.")
    known = pairs.variables[variable]
    if known.level == "buyer":
        return known.values[rows, None]
    if known.level == "seller":
        return known.values[None, columns]
    return pairs.values_at(variable, rows[:, None] * len(columns) + columns)


def _compact(grid: Array) -> Array:
    """One column of a buyer's covariate, or one row of a seller's."""
    return next(part for part in (grid[:, :1], grid[:1], grid) if (part == grid).all())
