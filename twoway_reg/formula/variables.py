"""Evaluate the outcome and the covariates, each once per buyer, seller or listed pair."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property, reduce

import numpy as np
import pandas as pd

from ..data.experiment import Experiment
from ..data.ids import per_unit
from ..data.units import on_pairs
from ..design.sides import SIDES
from ..errors import DesignError
from ..linalg import Array
from ..pairs.sums import Variable
from .coding import Product
from .evaluation import Columns, Evaluator, UndefinedError, Values, evaluate, some_rows, undefined
from .parsing import Factor


@dataclass(frozen=True, eq=False)
class Evaluated:
    """A factor's values at its level. `absent` is its one value on all absent pairs."""

    level: str
    values: Values
    #: How to evaluate it on new rows; None if its value in one row depends on the others.
    evaluator: Evaluator | None
    absent: Values | None = None


@dataclass(frozen=True, eq=False)
class Workbench:
    """Makes an experiment's variables."""

    experiment: Experiment

    def factor(self, factor: Factor, role: str = "covariate") -> Evaluated:
        experiment = self.experiment
        sides = [
            k for k, units in enumerate(experiment.units) if set(factor.columns) & {*units.columns}
        ]
        own = len(sides) == 1 and set(factor.columns) <= {*experiment.units[sides[0]].columns}
        if own and role == "covariate":
            return self._on_roster(factor, sides[0])
        assert experiment.placement is not None
        index = experiment.index
        index = pd.RangeIndex(len(experiment.placement)) if index is None else index
        columns = on_pairs(
            factor.columns, experiment.columns, experiment.units, experiment.placement
        )
        if experiment.zeros:
            return self._with_zeros(factor, columns, sides, role)
        values, evaluator = _evaluate(factor, columns, index, role)
        for k, side in enumerate(experiment.design.sides if values.levels else ()):
            if (codes := per_unit(self._units[k], len(side), values.data)) is not None:
                return Evaluated(side.name, replace(values, data=codes), evaluator)
        return Evaluated("pair", values, evaluator)

    def variable(self, product: Product, factors: Mapping[Factor, Evaluated]) -> Variable:
        """Multiply one column of each factor."""
        parts = [(choice, factors[factor]) for factor, choice in product.choices.items()]
        levels = {part.level for _, part in parts}
        level = levels.pop() if len(levels) == 1 else "pair"
        fill = 0.0
        if level == "pair" and self.experiment.zeros:
            fills = [choice.of(part.absent.data)[0] for choice, part in parts if part.absent]
            fill = float(np.prod(fills))
            if fill and len(fills) < len(parts):
                raise _needs_the_grid(product.name, "it differs from one absent pair to another")
        columns = []
        for choice, part in parts:
            column = choice.of(part.values.data)
            columns.append(
                column if part.level == level else column[self._units[SIDES.index(part.level)]]
            )
        with np.errstate(over="ignore"):
            return Variable(product.name, level, reduce(np.multiply, columns), fill)

    @cached_property
    def _units(self) -> tuple[Array, Array]:
        """Each listed pair's buyer and seller."""
        assert self.experiment.placement is not None
        return self.experiment.design.locate(self.experiment.placement.position)

    def _on_roster(self, factor: Factor, k: int) -> Evaluated:
        units = self.experiment.units[k]
        columns = {name: units.columns[name] for name in factor.columns}
        index = columns[factor.columns[0]].index
        values, evaluator = _evaluate(factor, columns, index, "covariate")
        if evaluator is None or evaluator.state.get("transforms"):
            # Quantiles, as in splines, differ between a roster and its grid unless rows repeat.
            copies = min(len(self.experiment.design.sides[1 - k]), 24)
            rows = np.repeat(np.arange(len(index)), copies)
            evaluator = evaluator and Evaluator.trained(factor, some_rows(columns, rows)[0])
            if evaluator:
                values = evaluator.values(columns, index)
            elif values.levels or values.data.min() < values.data.max():
                values = evaluate(factor, *some_rows(columns, rows)).take(slice(None, None, copies))
        return Evaluated(units.side.name, values.take(units.rows), evaluator)

    def _with_zeros(
        self, factor: Factor, columns: Columns, sides: list[int], role: str
    ) -> Evaluated:
        """Evaluate on the listed pairs and, after them, on rows that stand for the absent ones."""
        if not factor.columns:
            raise _needs_the_grid(factor.code, "it is not a column of the data or of a roster")
        if len(sides) == 2:
            raise _needs_the_grid(factor.code, "it combines a buyer's and a seller's covariate")
        listed = len(columns[factor.columns[0]])
        if factor.kind == "column" and not sides and columns[factor.columns[0]].dtype.kind in "iuf":
            values, evaluator = _evaluate(factor, columns, pd.RangeIndex(listed), role)
            return Evaluated("pair", values, evaluator, Values(np.zeros((1, 1))))
        roster = self.experiment.units[sides[0]].columns if sides else {}
        extra = len(self.experiment.design.sides[sides[0]]) if sides else 1
        stacked = {
            name: pd.concat([column, roster[name]], ignore_index=True)
            if name in roster
            else pd.Series(np.append(column.to_numpy(), np.zeros(extra, column.dtype)))
            for name, column in columns.items()
        }
        try:
            values, evaluator = _evaluate(factor, stacked, pd.RangeIndex(listed + extra), role)
        except UndefinedError as error:
            if error.rows[:listed].any():
                _evaluate(factor, columns, columns[factor.columns[0]].index, role)
            zeros = {name: 0 for name in stacked if name not in roster}
            raise undefined(factor, "on every absent pair", zeros) from None
        absent = values.data[listed:]
        if (absent != absent[0]).any():
            raise _needs_the_grid(factor.code, "it differs from one absent pair to another")
        if factor.kind == "expression" and _counts_zeros(factor, stacked, listed, role):
            raise _needs_the_grid(
                factor.code,
                "its values depend on the number of absent pairs",
                "If it has a cap, such as a quantile, compute the cap first and put the number "
                "in the formula, as in 'np.minimum(y, cap)'. ",
            )
        return Evaluated("pair", values.take(slice(listed)), evaluator, values.take([listed]))


def _evaluate(
    factor: Factor, columns: Columns, index: pd.Index, role: str
) -> tuple[Values, Evaluator | None]:
    """Evaluate a factor, and see whether a few rows alone would get the same values."""
    evaluator = Evaluator.trained(factor, columns)
    values = evaluator.values(columns, index, role)
    if values.levels is not None and len(values.levels) == 1:
        # patsy would give it no column. As a constant, it is dropped by name.
        return Values(np.ones((len(index), 1))), None
    if factor.kind != "expression" or role == "number":
        return values, evaluator
    try:
        for rows in (
            *np.array([0, *_extremes(columns)])[:, None],
            np.linspace(0, len(index) - 1, 5).astype(int),
        ):
            if not evaluator.values(*some_rows(columns, rows), "label").matches(values.take(rows)):
                return values, None
    except DesignError:
        return values, None
    return values, evaluator


def _extremes(columns: Columns) -> list[int]:
    """The rows that hold each numeric column's least and greatest value."""
    numeric = [column.to_numpy() for column in columns.values() if column.dtype.kind in "iuf"]
    return [int(row) for values in numeric for row in (values.argmin(), values.argmax())]


def _counts_zeros(factor: Factor, columns: Columns, listed: int, role: str) -> bool:
    """Whether a sample's values change when many more zeros join it."""
    rows = np.array([*range(0, listed, listed // 200 + 1), *_extremes(columns), listed])
    try:
        few = evaluate(factor, *some_rows(columns, rows), role)
        many = evaluate(factor, *some_rows(columns, np.append(rows, [listed] * 20_000)), role)
    except DesignError:
        return True
    return not few.matches(many.take(slice(len(rows))))


def _needs_the_grid(name: str, reason: str, first: str = "") -> DesignError:
    return DesignError(
        f"With absent='zero', the term {name} cannot be fitted without writing out the full grid, "
        f"because {reason}. {first}Use terms of one roster's columns, or row-by-row transforms of "
        "the data's columns; covariates are centred for you. Otherwise pass a row for every pair."
    )
