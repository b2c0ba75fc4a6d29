"""Read the past data from which an experiment is planned.

*Past data* are what the user passes to `power` or `Population.from_history` as ``history``: one
period's outcomes, with no assignments. They are read as a fit reads its experiment, but with one
arm on each side. The period before them, ``earlier=``, plays the part of a fit's ``history=``.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ..errors import DesignError, counted
from ..formula.covariates import covariate_entries
from ..linalg import ROUND_OFF
from ..pairs.sums import Pairs
from ..pipeline.dataset import Dataset
from ..pipeline.read import read_unassigned
from ..regression.fitting import FEW_NONZERO, Specification, fit_regression
from ..regression.solved import Regression


@dataclass(frozen=True, eq=False)
class PastData:
    """A past outcome on every pair, with its regression on a constant and any covariates."""

    pairs: Pairs
    specification: Specification
    regression: Regression
    #: What reading and fitting found to warn of. They have not been raised yet.
    warnings: list[str]

    @classmethod
    def read(
        cls,
        table: Any,
        outcome: str,
        covariates: Any,
        earlier: Any,
        earlier_window: Any,
        keywords: Mapping[str, Any],
    ) -> PastData:
        """Read the user's table and fit the regression. The arguments are those of `power`."""
        terms = covariate_terms(covariates)
        dataset = read_every_pair(table, outcome, terms, keywords, earlier, earlier_window)
        pairs = dataset.pairs
        specification = dataset.specification()
        regression = fit_regression(pairs, specification)
        warnings = reading_warnings(dataset)
        # A plan has its own warning of too few events, which names the fractions and not a cell.
        if pairs.nonzero(specification.outcome).sum() >= FEW_NONZERO:
            warnings += regression.warnings
        return cls(pairs, specification, regression, warnings)

    @property
    def adjusted(self) -> bool:
        """Whether the regression has any slope, on a covariate or on the earlier period."""
        return self.regression.solution.width > 1

    @property
    def mean(self) -> float:
        """The mean outcome; exactly 0 if it is round-off beside the standard deviation."""
        solution = self.regression.solution
        deviation = np.sqrt(max(solution.total_squares, 0.0) / self.pairs.design.pairs)
        if abs(solution.mean) > ROUND_OFF * deviation:
            return float(solution.mean)
        return 0.0


def read_every_pair(
    table: Any,
    outcome: str,
    terms: Sequence[str],
    keywords: Mapping[str, Any],
    earlier: Any = None,
    earlier_window: Any = None,
) -> Dataset:
    """Read past data, and refuse them if the outcome or a term is unknown on any pair."""
    dataset = read_unassigned(table, outcome, terms, earlier, earlier_window, None, **keywords)
    excluded = dataset.pairs.design.pairs - int(dataset.pairs.counts.sum())
    if excluded:
        raise DesignError(
            f"Planning needs {', '.join([outcome, *terms])} for every buyer-seller pair, and "
            f"absent= or missing= excludes {counted(excluded, 'pair')}. If nothing happened on "
            "them, use absent='zero' with both rosters. Fill in any missing values."
        )
    return dataset


def covariate_terms(covariates: Any) -> list[str]:
    """Return ``covariates=`` as a list of column names or formula terms."""
    if not isinstance(covariates, str | list | tuple | pd.Index | None):
        raise DesignError("With a table, covariates must be a list of the names of its columns.")
    return covariate_entries(covariates)


def reading_warnings(dataset: Dataset) -> list[str]:
    """Return the reader's warnings, with ``history=`` called ``earlier=``, as it is in a plan."""
    warnings = [*dataset.warnings, *dataset.warnings_of()]
    return [text.replace("history=", "earlier=") for text in warnings]
