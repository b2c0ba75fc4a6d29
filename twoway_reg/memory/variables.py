"""Evaluate the pair-level factors of a table in memory."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property, reduce

import numpy as np
import pandas as pd

from ..data.ids import per_unit
from ..data.uses import Columns
from ..design.sides import SIDES
from ..errors import DesignError
from ..formula.coding import Product
from ..formula.evaluation import UndefinedError, Values, evaluate, some_rows
from ..formula.factors import Factor
from ..formula.variables import (
    Evaluated,
    VariableMaker,
    differs_between_absent_pairs,
    evaluate_with_evaluator,
    extreme_rows,
    needs_the_grid,
    undefined_on_absent_pairs,
)
from ..linalg import Array
from ..pairs.sums import Variable
from .pairs import PairTable

#: To see whether a factor depends on the number of zeros, about so many listed pairs are
#: evaluated with one absent pair, and again with so many more.
_SAMPLE_PAIRS = 200
_MORE_ZEROS = 20_000


class MemoryVariables(VariableMaker):
    """Makes variables whose pair-level values are in the order of a pair table's rows."""

    def __init__(self, table: PairTable) -> None:
        super().__init__(table.design, table.units, table.zeros)
        self._table = table

    @property
    def pairs_in_memory(self) -> int:
        return len(self._table)

    def evaluate_on_pairs(self, factor: Factor, role: str) -> Evaluated:
        columns = self._table.columns_named(factor.columns)
        if self.zeros:
            return self._evaluate_with_zeros(factor, columns, role)
        values, evaluator = evaluate_with_evaluator(factor, columns, self._table.index, role)
        if values.levels:
            # Categories that describe a unit need dummies for the units alone.
            for side, unit in zip(self.design.sides, self._unit_of_pair, strict=True):
                codes = per_unit(unit, len(side), values.data)
                if codes is not None:
                    return Evaluated(side.name, replace(values, data=codes), evaluator)
        return Evaluated("pair", values, evaluator)

    def pair_variable(
        self, product: Product, factors: Mapping[Factor, Evaluated], fill: float
    ) -> Variable:
        columns = []
        for factor, choice in product.choices.items():
            evaluated = factors[factor]
            column = choice.of(evaluated.values.data)
            if evaluated.level != "pair":
                column = column[self._unit_of_pair[SIDES.index(evaluated.level)]]
            columns.append(column)
        with np.errstate(over="ignore"):
            return Variable(product.name, "pair", reduce(np.multiply, columns), fill)

    @cached_property
    def _unit_of_pair(self) -> tuple[Array, Array]:
        """Each listed pair's buyer, and its seller."""
        return self.design.locate(self._table.placement.position)

    def _evaluate_with_zeros(self, factor: Factor, columns: Columns, role: str) -> Evaluated:
        """Evaluate on the listed pairs and, after them, on rows that stand for the absent ones."""
        listed = len(self._table)
        roster = self._roster_read_by(factor)
        is_numeric_column = (
            factor.kind == "column" and columns[factor.columns[0]].dtype.kind in "iuf"
        )
        if is_numeric_column and not roster:
            values, evaluator = evaluate_with_evaluator(factor, columns, self._table.index, role)
            return Evaluated("pair", values, evaluator, absent=Values(np.zeros((1, 1))))

        stacked = _with_absent_rows(columns, roster)
        index = stacked[factor.columns[0]].index
        try:
            values, evaluator = evaluate_with_evaluator(factor, stacked, index, role)
        except UndefinedError as error:
            if error.rows[:listed].any():  # This raises again, and counts the listed pairs alone.
                evaluate(factor, columns, self._table.index, role)
            raise undefined_on_absent_pairs(factor, self._table.columns.keys()) from None

        on_absent_rows = values.data[listed:]
        if (on_absent_rows != on_absent_rows[0]).any():
            raise differs_between_absent_pairs(factor.code)
        if factor.kind == "expression" and _depends_on_zeros(factor, stacked, listed, role):
            raise needs_the_grid(
                factor.code,
                "its values depend on the number of absent pairs",
                "If it has a cap, such as a quantile, compute the cap first and put the number "
                "in the formula, as in 'np.minimum(y, cap)'. ",
            )
        return Evaluated("pair", values.take(slice(listed)), evaluator, values.take([listed]))

    def _roster_read_by(self, factor: Factor) -> Columns:
        """The columns of the one roster that a factor reads, or none."""
        axes = self.rosters_read_by(factor)
        return self.units[axes[0]].columns if axes else {}


def _with_absent_rows(columns: Columns, roster: Columns) -> dict[str, pd.Series]:
    """Append a row with 0 in the pair columns: one for each unit of the `roster`, or just one."""
    added_rows = max((len(column) for column in roster.values()), default=1)
    stacked = {}
    for name, column in columns.items():
        if name in roster:
            stacked[name] = pd.concat([column, roster[name]], ignore_index=True)
        else:
            zeros = np.zeros(added_rows, column.dtype)
            stacked[name] = pd.Series(np.append(column.to_numpy(), zeros))
    return stacked


def _depends_on_zeros(factor: Factor, stacked: Columns, listed: int, role: str) -> bool:
    """Whether a sample's values change when many more absent pairs join it, as a quantile would."""
    absent_row = listed
    thinned = range(0, listed, listed // _SAMPLE_PAIRS + 1)
    sample = np.array([*thinned, *extreme_rows(stacked), absent_row])
    with_more_zeros = np.append(sample, [absent_row] * _MORE_ZEROS)
    try:
        before = evaluate(factor, *some_rows(stacked, sample), role)
        after = evaluate(factor, *some_rows(stacked, with_more_zeros), role)
    except DesignError:
        return True
    return not before.matches(after.take(slice(len(sample))))
