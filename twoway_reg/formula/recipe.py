"""Make a fit's covariate columns again for new rows, as a prediction needs.

A *variable* is one such column. The *recipe* says how to multiply each variable together from the
*ingredients*, which are the formula's covariate factors as they were fitted.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ..data.tables import Table
from ..data.values import find_labels, missing_rows, tidy
from ..errors import DesignError, examples
from ..linalg import Array
from .coding import Choice, Product
from .evaluation import Evaluator, Values
from .factors import Factor
from .variables import Evaluated


@dataclass(frozen=True, eq=False)
class Ingredient:
    """A factor as it was fitted."""

    code: str
    #: The categories that the fit saw, or None if the factor is numeric.
    levels: tuple[Any, ...] | None
    #: None if the factor cannot be evaluated on new rows.
    evaluator: Evaluator | None
    #: Why there is no evaluator, as a clause that follows "because".
    obstacle: str = (
        "its value in one row depends on the other rows, or on an array outside the data"
    )

    def read(self, table: Table) -> Array:
        """Evaluate the factor on a table of new rows.

        Returns numbers of shape (rows, columns), or codes into `levels` of shape (rows,).
        """
        if self.evaluator is None:
            raise DesignError(
                f"The term {self.code} cannot be evaluated on new rows, because {self.obstacle}. "
                "Store it as a column and fit again."
            )
        columns = _read_columns(self.evaluator.factor, table)
        role = "label" if self.levels else "number"
        values = self.evaluator.values(columns, table.index, role)
        if self.levels is None:
            return values.data
        return _codes_among(self.levels, values, self.code)


@dataclass(frozen=True, eq=False)
class Recipe:
    """How to make each variable: multiply one chosen column from each of some ingredients."""

    ingredients: Sequence[Ingredient]
    #: For each variable, what to multiply: pairs of a position in `ingredients` and a column.
    variables: Sequence[Sequence[tuple[int, Choice]]]

    @classmethod
    def of(cls, products: Sequence[Product], factors: Mapping[Factor, Evaluated]) -> Recipe:
        """Make the recipe that has a variable for each product of the evaluated factors."""
        ingredients = []
        position_of = {}
        for position, (factor, evaluated) in enumerate(factors.items()):
            position_of[factor] = position
            ingredient = Ingredient(factor.code, evaluated.values.levels, evaluated.evaluator)
            ingredients.append(ingredient)
        variables = []
        for product in products:
            choices = product.choices.items()
            variables.append([(position_of[factor], choice) for factor, choice in choices])
        return cls(ingredients, variables)

    def make(self, table: Table, variables: Sequence[int]) -> dict[int, Array]:
        """Return some of the variables for a table's rows, uncentred and keyed by their numbers."""
        needed: set[int] = set()
        for variable in variables:
            needed.update(position for position, _ in self.variables[variable])
        data = {position: self.ingredients[position].read(table) for position in sorted(needed)}

        made = {}
        for variable in variables:
            columns = [choice.of(data[position]) for position, choice in self.variables[variable]]
            made[variable] = np.prod(columns, axis=0)
        return made


def _read_columns(factor: Factor, table: Table) -> dict[str, pd.Series]:
    """Return the tidy columns of a factor, and refuse missing values unless it may fill them."""
    columns = {}
    for name in factor.columns:
        table.check_has(name)
        column = tidy(table[name])
        if missing_rows(name, column) is not None and not factor.fills:
            raise DesignError(f"The column {name!r} of {table.what} has missing values.")
        columns[name] = column
    return columns


def _codes_among(fitted_levels: tuple[Any, ...], values: Values, factor_code: str) -> Array:
    """Return each row's position among the levels of the fit, and refuse a level that is new."""
    if values.levels is None:  # The fit's categories have come as plain numbers this time.
        numbers, codes = np.unique(values.data[:, 0], return_inverse=True)
        labels = tuple(numbers.tolist())
    else:
        codes = values.data
        labels = values.levels
    positions = find_labels(labels, fitted_levels)
    unseen = [label for label, position in zip(labels, positions, strict=True) if position < 0]
    if unseen:
        raise DesignError(
            f"{factor_code} has levels that the fit did not see: {examples(unseen)}. The "
            f"fitted levels are {examples(fitted_levels, 10)}."
        )
    return positions[codes]
