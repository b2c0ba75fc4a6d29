"""Turn a formula's factors into variables: the part that every reader shares.

A variable has a *level*, which is "buyer", "seller" or "pair". A covariate that reads only one
roster is evaluated here, in memory, once for each unit. Every other factor is evaluated for each
listed pair, which each reader does in its own subclass of `VariableMaker`.

A factor's *role* is "covariate", or "number" for an outcome, which may not be categorical.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from functools import reduce

import numpy as np
import pandas as pd

from ..data.rules.unit_outcomes import one_for_each_unit
from ..data.units import Units
from ..data.uses import Columns
from ..design.cells import Design
from ..errors import DesignError
from ..pairs.sums import Variable
from .coding import Product
from .evaluation import Evaluator, Values, evaluate, some_rows, undefined
from .factors import Factor

#: A roster's rows are repeated at most this often to stand for the grid of all pairs.
_MOST_COPIES = 24


@dataclass(frozen=True, eq=False)
class Evaluated:
    """A factor's values, with an entry for each buyer, seller or listed pair, as `level` says."""

    level: str
    values: Values
    #: How to evaluate it on new rows; None if its value in one row depends on the others.
    evaluator: Evaluator | None
    #: Where zeros stand for absent pairs, the one value that it has on all of them.
    absent: Values | None = None


class VariableMaker(ABC):
    """Makes one period's variables. With `zeros`, absent pairs count, with 0 in pair columns."""

    def __init__(self, design: Design, units: Sequence[Units], zeros: bool) -> None:
        self.design = design
        self.units = units
        self.zeros = zeros

    @property
    @abstractmethod
    def pairs_in_memory(self) -> int:
        """How many values a pair-level variable will hold in memory."""

    @abstractmethod
    def evaluate_on_pairs(self, factor: Factor, role: str) -> Evaluated:
        """Evaluate an outcome, or a covariate that reads more than one roster's columns."""

    @abstractmethod
    def pair_variable(
        self, product: Product, factors: Mapping[Factor, Evaluated], fill: float
    ) -> Variable:
        """Multiply out a product that varies by pair, and is `fill` on the absent pairs."""

    def evaluate(self, factor: Factor, role: str = "covariate") -> Evaluated:
        """Evaluate a factor at the coarsest level that it allows."""
        axes = self.rosters_read_by(factor)
        if len(axes) == 1 and set(factor.columns) <= set(self.units[axes[0]].columns):
            if role == "covariate":
                return self._evaluate_on_roster(factor, axes[0])
            if self.zeros:
                self._check_same_for_all_units(factor, axes[0])
        if self.zeros and not factor.columns:
            raise needs_the_grid(factor.code, "it is not a column of the data or of a roster")
        if self.zeros and len(axes) == 2:
            raise needs_the_grid(factor.code, "it combines a buyer's and a seller's covariate")
        return self.evaluate_on_pairs(factor, role)

    def variable(self, product: Product, factors: Mapping[Factor, Evaluated]) -> Variable:
        """Multiply one chosen column of each of a product's factors."""
        levels = {factors[factor].level for factor in product.choices}
        if levels not in ({"buyer"}, {"seller"}):
            return self.pair_variable(product, factors, self._fill(product, factors))
        columns = [
            choice.of(factors[factor].values.data) for factor, choice in product.choices.items()
        ]
        with np.errstate(over="ignore"):
            return Variable(product.name, levels.pop(), reduce(np.multiply, columns))

    def rosters_read_by(self, factor: Factor) -> list[int]:
        """The sides, as 0 and 1, whose roster has some of a factor's columns."""
        return [
            axis
            for axis, units in enumerate(self.units)
            if any(name in units.columns for name in factor.columns)
        ]

    def _fill(self, product: Product, factors: Mapping[Factor, Evaluated]) -> float:
        """A pair-level product's one value on the absent pairs."""
        if not self.zeros:
            return 0.0
        fills = []
        for factor, choice in product.choices.items():
            absent = factors[factor].absent
            if absent is not None:
                fills.append(choice.of(absent.data)[0])
        fill = float(np.prod(fills))
        has_unit_factor = len(fills) < len(product.choices)
        if fill and has_unit_factor:
            raise differs_between_absent_pairs(product.name)
        return fill

    def _check_same_for_all_units(self, outcome: Factor, axis: int) -> None:
        """Refuse an outcome from one roster, unless it has one value to give the absent pairs."""
        columns = {name: self.units[axis].columns[name] for name in outcome.columns}
        values = evaluate(outcome, columns, columns[outcome.columns[0]].index, "label")
        if np.ptp(values.data):
            raise DesignError(one_for_each_unit(outcome.code, axis))

    def _evaluate_on_roster(self, factor: Factor, axis: int) -> Evaluated:
        """Evaluate a covariate once for each of one side's units."""
        units = self.units[axis]
        columns = {name: units.columns[name] for name in factor.columns}
        index = columns[factor.columns[0]].index
        values, evaluator = evaluate_with_evaluator(factor, columns, index, "covariate")

        # A factor that learns from its rows, as a spline does from their quantiles, must get what
        # it would get on the grid of all pairs. So it is shown each unit several times.
        if evaluator is None or evaluator.state.get("transforms"):
            copies = min(len(self.design.sides[1 - axis]), _MOST_COPIES)
            rows = np.repeat(np.arange(len(index)), copies)
            if evaluator is not None:
                repeated, _ = some_rows(columns, rows)
                evaluator = Evaluator.trained(factor, repeated)
                values = evaluator.values(columns, index)
            elif values.levels or values.data.min() < values.data.max():
                values = evaluate(factor, *some_rows(columns, rows)).take(slice(None, None, copies))
        return Evaluated(units.side.name, values.take(units.rows), evaluator)


def evaluate_with_evaluator(
    factor: Factor, columns: Columns, index: pd.Index, role: str
) -> tuple[Values, Evaluator | None]:
    """Return a factor's values, and its evaluator if that would give new rows the right values."""
    evaluator = Evaluator.trained(factor, columns)
    values = evaluator.values(columns, index, role)
    if values.levels is not None and len(values.levels) == 1:
        # patsy would give it no column. As a constant, it is dropped by name.
        return Values(np.ones((len(index), 1))), None
    if factor.kind != "expression" or role == "number":
        return values, evaluator
    if not _works_row_by_row(evaluator, columns, values):
        return values, None
    return values, evaluator


def extreme_rows(columns: Columns) -> list[int]:
    """The rows that hold each numeric column's least and greatest value."""
    rows = []
    for column in columns.values():
        if column.dtype.kind in "iuf":
            values = column.to_numpy()
            rows += [int(values.argmin()), int(values.argmax())]
    return rows


def needs_the_grid(name: str, reason: str, first_advice: str = "") -> DesignError:
    """The error for a term that has no one value on the pairs for which zeros stand."""
    return DesignError(
        f"With absent='zero', the term {name} cannot be fitted without writing out the full grid, "
        f"because {reason}. {first_advice}Use terms of one roster's columns, or row-by-row "
        "transforms of the data's columns; covariates are centred for you. Otherwise pass a row "
        "for every pair, and leave out absent='zero'."
    )


def differs_between_absent_pairs(name: str) -> DesignError:
    return needs_the_grid(name, "it differs from one absent pair to another")


def undefined_on_absent_pairs(factor: Factor, pair_columns: Collection[str]) -> DesignError:
    """The error for a factor that has no finite value where its pair columns are 0."""
    zeros = {name: 0 for name in factor.columns if name in pair_columns}
    return undefined(factor, "on every absent pair", zeros)


def _works_row_by_row(evaluator: Evaluator, columns: Columns, values: Values) -> bool:
    """Whether a few rows, evaluated alone, get the `values` that they got among all the rows."""
    samples = [np.array([row]) for row in [0, *extreme_rows(columns)]]
    samples.append(np.linspace(0, len(values.data) - 1, 5).astype(int))
    for rows in samples:
        try:
            alone = evaluator.values(*some_rows(columns, rows), "label")
        except DesignError:
            return False
        if not alone.matches(values.take(rows)):
            return False
    return True
