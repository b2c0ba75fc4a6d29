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
from ..pipeline.metrics import Ratio
from ..pipeline.read import read_unassigned
from ..regression.fitting import FEW_NONZERO, Specification, fit_regression
from ..regression.solution import LeastSquares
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
        outcome: str | Ratio,
        covariates: Any,
        earlier: Any,
        earlier_window: Any,
        scope: Mapping[str, Any],
        keywords: Mapping[str, Any],
    ) -> PastData:
        """Read the user's table and fit the regression. The arguments are those of `power`."""
        terms = covariate_terms(covariates)
        dataset = read_every_pair(table, outcome, terms, keywords, earlier, earlier_window, scope)
        pairs = dataset.pairs
        denominator = 1 if isinstance(outcome, Ratio) else None
        specification = dataset.specification(0, denominator)
        regression = fit_regression(pairs, specification)
        _check_denominator(regression)
        warnings = reading_warnings(dataset, denominator)
        # A plan has its own warning of too few events, which names the fractions and not a cell.
        if pairs.nonzero(specification.outcome).sum() >= FEW_NONZERO:
            warnings += regression.warnings
        return cls(pairs, specification, regression, warnings)

    @property
    def adjusted(self) -> bool:
        """Whether the regression has any slope, on a covariate or on the earlier period."""
        return self.regression.solution.width > 1

    @property
    def is_linear(self) -> bool:
        """Whether an estimate has fixed weights on the outcomes, which makes its variance exact."""
        has_uneven_clusters = any(side.has_uneven_clusters for side in self.pairs.design.sides)
        return not (self.adjusted or has_uneven_clusters or self.regression.is_ratio)

    @property
    def mean(self) -> float:
        """The mean outcome, or the ratio of two. It is exactly 0 if it is only round-off."""
        outcome, *denominator = self.regression.solution.outcomes
        if denominator:
            return _mean_of(outcome) / _mean_of(denominator[0])
        return _mean_of(outcome)


def _mean_of(solution: LeastSquares) -> float:
    """Return an outcome's mean; exactly 0 if it is round-off beside the standard deviation."""
    deviation = np.sqrt(max(solution.total_squares, 0.0) / solution.design.pairs)
    if abs(solution.mean) > ROUND_OFF * deviation:
        return float(solution.mean)
    return 0.0


def _check_denominator(regression: Regression) -> None:
    """Refuse a ratio whose denominator adds up to 0 over the past data."""
    ratio = regression.solution.ratio
    if ratio is not None and not _mean_of(ratio.denominator):
        raise DesignError(
            f"The denominator {ratio.denominator.name} adds up to zero in the history, so there is "
            "no ratio to plan. Check that it is the right term, or use a longer period."
        )


def read_every_pair(
    table: Any,
    outcome: str | Ratio,
    terms: Sequence[str],
    keywords: Mapping[str, Any],
    earlier: Any = None,
    earlier_window: Any = None,
    scope: Mapping[str, Any] | None = None,
) -> Dataset:
    """Read past data, and refuse them if the outcome or a term is unknown on any pair."""
    dataset = read_unassigned(table, outcome, terms, earlier, earlier_window, scope, **keywords)
    excluded = dataset.pairs.design.pairs - int(dataset.pairs.counts.sum())
    if excluded:
        needed = [outcome] if isinstance(outcome, str) else [outcome.numerator, outcome.denominator]
        raise DesignError(
            f"Planning needs {', '.join([*needed, *terms])} for every buyer-seller pair, and "
            f"absent= or missing= excludes {counted(excluded, 'pair')}. If nothing happened on "
            "them, use absent='zero' with both rosters. Fill in any missing values."
        )
    return dataset


def covariate_terms(covariates: Any) -> list[str]:
    """Return ``covariates=`` as a list of column names or formula terms."""
    if not isinstance(covariates, str | list | tuple | pd.Index | None):
        raise DesignError("With a table, covariates must be a list of the names of its columns.")
    return covariate_entries(covariates)


def reading_warnings(dataset: Dataset, denominator: int | None = None) -> list[str]:
    """Return the reader's warnings, with ``history=`` called ``earlier=``, as it is in a plan."""
    warnings = [*dataset.warnings, *dataset.warnings_of(0, denominator)]
    return [text.replace("history=", "earlier=") for text in warnings]
