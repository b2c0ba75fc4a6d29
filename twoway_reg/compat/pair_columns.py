"""The regression's columns written out pair by pair, for ``exog``, residuals and predictions.

A fit never forms these, so they are made only when asked for, one column at a time. The pairs may
be those of the experiment, or new rows that a user wants predictions for.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ..data.tables import Table, as_table
from ..data.values import find_labels
from ..design.sides import Side
from ..errors import DesignError, examples
from ..linalg import Array
from ..memory.store import Rows
from ..pipeline.states import ModelState
from ..regression.solution import LeastSquares
from .rows import check_size


@dataclass(frozen=True, eq=False)
class PairColumns:
    """The cells and the centred columns of some pairs, under one solved regression."""

    solution: LeastSquares
    #: Each pair's cell, numbered as ``buyer arm * number of seller arms + seller arm``.
    cell: Array
    #: Returns the values of ``solution.columns[k]`` on the pairs, given k.
    column: Callable[[int], Array]

    def design_matrix(self, coding: Array) -> Array:
        """Return the regressors, shaped (pair, coefficient).

        Each is ``coding[cell, coefficient]`` times that coefficient's covariate column. `coding`
        is the layout's ``coding`` for the user's coefficients, or its ``basis`` for ours.
        """
        check_size(len(self.cell), coding.shape[1], "The design matrix")
        matrix = coding[self.cell]
        for k in range(1, self.solution.width):
            matrix[:, self.solution.layout.covariate == k] *= self.column(k)[:, None]
        return matrix

    def fitted_values(self) -> Array:
        """Return each pair's fitted value, without forming the design matrix."""
        return self._centred_fit() + self.solution.mean

    def residuals(self) -> Array:
        """Return each pair's outcome less its fitted value. New rows have no outcome."""
        return self.column(self.solution.outcome) - self._centred_fit()

    def _centred_fit(self) -> Array:
        """Return the fitted values less the outcome's mean.

        A residual is ``outcome + sum(weights[cell, k] * column k)`` over the covariate columns, of
        which column 0 is the constant. The fit is therefore minus that sum.
        """
        weights = self.solution.residual_weights.reshape(-1, len(self.solution.columns))
        values = -weights[self.cell, 0]
        for k in range(1, self.solution.width):
            values -= weights[self.cell, k] * self.column(k)
        return values


def columns_of_experiment(model: ModelState, rows: Rows) -> PairColumns:
    """Return the columns of the experiment's own pairs, in the user's order."""
    solution = model.regression.solution
    design = rows.pairs.design
    position = rows.position()
    buyer, seller = design.locate(position)
    # One expression, so that its temporaries, each a number for every pair, are freed at once.
    cell = design.buyers.arm_of[buyer].astype(int) * design.shape[1] + design.sellers.arm_of[seller]

    def write_column(k: int) -> Array:
        column = solution.columns[k]
        out = np.empty(len(position))
        variable = rows.pairs.values_at(column.variable, position) if column.paired else None
        column.fill(out, variable, buyer, seller)
        return out

    return PairColumns(solution, cell, write_column)


def columns_of_new_rows(model: ModelState, data: Any) -> tuple[PairColumns, pd.Index]:
    """Return the columns of new rows, under the fit's centres and levels, and the rows' index."""
    table = _as_new_table(data)
    solution = model.regression.solution
    design = model.design
    buyer_arm = _find_arms(table, design.buyers)
    seller_arm = _find_arms(table, design.sellers)
    if model.history_columns:
        raise DesignError(
            "A fit with history= cannot predict new rows, whose past it does not keep. Use "
            "fittedvalues for the experiment's own pairs."
        )

    # A column that decompose=True has split holds a value for each unit, to be looked up by id.
    buyer = None
    seller = None
    if any(column.split for column in solution.columns):
        if design.buyers.blocks is not None:
            raise DesignError(
                "With decompose=True and blocks=, predict takes no new rows. Use fittedvalues."
            )
        buyer = _find_units(table, design.buyers)
        seller = _find_units(table, design.sellers)
    variables = model.recipe.make(table, _variables_to_evaluate(solution)) if len(table) else {}

    def write_column(k: int) -> Array:
        column = solution.columns[k]
        if not column.split:
            # The fit may hold a unit's covariate by unit, but new rows bring their own values.
            column = replace(column, paired=True, buyer=None, seller=None)
        out = np.empty(len(table))
        column.fill(out, variables.get(column.variable, 0.0), buyer, seller)
        return out

    cell = buyer_arm * design.shape[1] + seller_arm
    return PairColumns(solution, cell, write_column), table.index


def as_design_matrix(exog: Any, width: int) -> Array:
    """Check rows that the user has already coded and centred, and return them as a matrix."""
    try:
        matrix = np.atleast_2d(np.asarray(exog, dtype=float))
    except (TypeError, ValueError):
        matrix = None
    if matrix is None or matrix.ndim != 2 or matrix.shape[1] != width:
        raise DesignError(
            f"exog must be a numeric matrix with the {width} columns of model.exog. To predict "
            "from a table of raw columns, use results.predict(table)."
        )
    return matrix


def _variables_to_evaluate(solution: LeastSquares) -> list[int]:
    """Return the variables that new rows must supply. A buyer's or seller's part needs only ids."""
    variables = set()
    for column in solution.columns[1 : solution.width]:
        if column.paired or not column.split:
            variables.add(column.variable)
    return sorted(variables)


def _as_new_table(data: Any) -> Table:
    """Open new rows as a table. One row may come as a Series, or as a mapping of single values."""
    if isinstance(data, pd.Series):
        label = 0 if data.name is None else data.name
        data = pd.DataFrame([data.to_dict()], index=[label])
    elif isinstance(data, dict) and all(np.ndim(value) == 0 for value in data.values()):
        data = pd.DataFrame([data])
    elif isinstance(data, np.ndarray | list) and not np.asarray(data).dtype.names:
        raise DesignError(
            "The new data must be a table with the formula's columns. For rows like those of "
            "model.exog, already coded and centred, pass transform=False."
        )
    return as_table(data, "the new data")


def _find_arms(table: Table, side: Side) -> Array:
    """Return each row's arm on one side."""
    return _find_places(table, side.treatment_column, pd.Index(side.levels))


def _find_units(table: Table, side: Side) -> Array:
    """Return the place of each row's unit among those of one side."""
    advice = " With decompose=True, predict works only for the experiment's own units."
    return _find_places(table, side.id_column, side.ids, advice)


def _find_places(table: Table, name: str, known: pd.Index, advice: str = "") -> Array:
    """Return the place in `known` of each value of a column. Refuse one that is not there."""
    table.check_has(name, advice)
    codes, labels = pd.factorize(table[name])
    place_of_label = find_labels(labels.tolist(), known.tolist())
    # A missing value has the code -1, which picks this last entry: -1 again, for "not found".
    places = np.append(place_of_label, -1)[codes]
    is_unknown = places < 0
    if is_unknown.any():
        raise DesignError(
            f"The column {name!r} has values that the fit did not see: "
            f"{examples(table[name][is_unknown].unique())}. The fit's look like "
            f"{examples(known)}.{advice}"
        )
    return places
