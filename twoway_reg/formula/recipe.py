"""How to make the covariate columns again for new rows."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..data.tables import Table
from ..data.values import find_labels, missing_rows, tidy
from ..errors import DesignError, examples
from ..linalg import Array
from .coding import Choice, Product
from .evaluation import Evaluator
from .parsing import Factor
from .variables import Evaluated


@dataclass(frozen=True, eq=False)
class Ingredient:
    """A factor as it was fitted. Without an evaluator, `obstacle` says why there is none."""

    code: str
    levels: tuple[Any, ...] | None
    evaluator: Evaluator | None
    obstacle: str = (
        "its value in one row depends on the other rows, or on an array outside the data"
    )

    def read(self, table: Table) -> Array:
        """The numbers, or the codes of the fitted levels."""
        if self.evaluator is None:
            raise DesignError(
                f"The term {self.code} cannot be evaluated on new rows, because {self.obstacle}. "
                "Store it as a column and fit again."
            )
        columns = {}
        for name in self.evaluator.factor.columns:
            table.check_has(name)
            columns[name] = tidy(table[name])
            if missing_rows(name, columns[name]) is not None and not self.evaluator.factor.fills:
                raise DesignError(f"The column {name!r} of {table.what} has missing values.")
        values = self.evaluator.values(columns, table.index, "label" if self.levels else "number")
        if self.levels is None:
            return values.data
        labels, codes = values.levels, values.data
        if labels is None:
            distinct, codes = np.unique(values.data[:, 0], return_inverse=True)
            labels = tuple(distinct.tolist())
        found = find_labels(labels, self.levels)
        if strangers := [label for label, k in zip(labels, found, strict=True) if k < 0]:
            raise DesignError(
                f"{self.code} has levels that the fit did not see: {examples(strangers)}. The "
                f"fitted levels are {examples(self.levels, 10)}."
            )
        return found[codes]


@dataclass(frozen=True, eq=False)
class Recipe:
    """Each variable is a product of one chosen column from each of some ingredients."""

    ingredients: Sequence[Ingredient]
    variables: Sequence[Sequence[tuple[int, Choice]]]

    @classmethod
    def of(cls, products: Sequence[Product], factors: Mapping[Factor, Evaluated]) -> Recipe:
        number = {factor: k for k, factor in enumerate(factors)}
        return cls(
            [Ingredient(f.code, e.values.levels, e.evaluator) for f, e in factors.items()],
            [[(number[f], choice) for f, choice in p.choices.items()] for p in products],
        )

    def make(self, table: Table, variables: Sequence[int]) -> dict[int, Array]:
        """Some of the variables, before centring."""
        needed = {k for variable in variables for k, _ in self.variables[variable]}
        data = {k: self.ingredients[k].read(table) for k in sorted(needed)}
        return {
            variable: np.prod(
                [choice.of(data[k]) for k, choice in self.variables[variable]], axis=0
            )
            for variable in variables
        }
