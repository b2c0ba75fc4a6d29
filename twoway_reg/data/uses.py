"""How a formula reads its columns, as far as checking and merging rows must know."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import pandas as pd

from ..linalg import Array

#: The column that ``count()`` reads: 1 on every row, and so a pair's number of rows once summed.
COUNT = "count()"

Columns = Mapping[str, pd.Series]


@dataclass(frozen=True, eq=False)
class Use:
    """One outcome or covariate of a formula."""

    code: str
    columns: tuple[str, ...]
    #: The columns that it reads as labels, as in ``C(code)``.
    labels: tuple[str, ...] = ()
    #: The columns that it multiplies by each other.
    products: tuple[tuple[str, str], ...] = ()
    #: If it may have a value where a column has none, as ``y.fillna(0)`` does: where it has none.
    undefined: Callable[[Columns], Array] | None = None

    @property
    def mixes_columns(self) -> bool:
        """Whether it reads several columns, apart from ``count()``."""
        return len({*self.columns} - {COUNT}) > 1


@dataclass(frozen=True, eq=False)
class Uses:
    """A formula's outcomes, in the order asked for, and its covariates."""

    outcomes: Sequence[Use] = ()
    covariates: Sequence[Use] = ()

    @property
    def all(self) -> list[Use]:
        return [*self.outcomes, *self.covariates]

    @property
    def outcome_columns(self) -> list[str]:
        return _columns(self.outcomes)

    @property
    def covariate_columns(self) -> list[str]:
        return _columns(self.covariates)

    @property
    def compared(self) -> set[str]:
        """The columns that may be a pair's own value, so that its rows are compared."""
        return {*_columns([*self.covariates, *(use for use in self.outcomes if use.mixes_columns)])}

    @property
    def labels(self) -> set[str]:
        """The covariate columns that are labels even if they hold numbers."""
        return {name for use in self.covariates for name in use.labels} - {*self.outcome_columns}

    @property
    def filled(self) -> set[str]:
        """The columns whose missing values every term that reads them may fill in."""
        return {*_columns(self.all)} - {*_columns([use for use in self.all if not use.undefined])}


def _columns(uses: Sequence[Use]) -> list[str]:
    return list(dict.fromkeys(name for use in uses for name in use.columns))
