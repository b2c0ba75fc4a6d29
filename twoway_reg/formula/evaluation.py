"""Evaluate one factor on some columns, giving numbers or categories.

A factor's *role* says which of the two it may give:

- "number": numbers only, with booleans as 0 and 1. An outcome has this role.
- "covariate": numbers or categories. Times, very many labels, and numbers that were read as text
  are refused unless the user wraps them in ``C()``.
- "label": numbers or any categories.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import patsy

from ..data.text import are_dates, looks_numeric, not_numbers
from ..data.uses import Columns
from ..data.values import encode_levels, is_missing, is_numeric, tidy
from ..errors import DesignError, counted, examples, plain
from ..linalg import Array
from .factors import Factor
from .user_code import explaining_errors, run_on_columns

#: A column with more labels than this is more likely misread than categorical.
_MANY_LABELS = 100


@dataclass(frozen=True, eq=False)
class Values:
    """A factor's values in some rows, which are numbers or categories."""

    #: Numbers, of shape (rows, columns). For categories, codes into `levels`, of shape (rows,).
    data: Array
    #: The categories that occur, in order, or None for numbers.
    levels: tuple[Any, ...] | None = None
    #: The patsy contrast that the user passed to ``C()``, if any.
    contrast: Any = None
    #: The levels that the user declared, in ``C()`` or in a categorical dtype. Some may be unused.
    declared: tuple[Any, ...] | None = None

    @property
    def width(self) -> int:
        """The fewest columns that the factor can add to a regression."""
        if self.levels is None:
            return self.data.shape[1]
        return len(self.levels) - 1

    def take(self, rows: Any) -> Values:
        return replace(self, data=self.data[rows])

    def matches(self, other: Values) -> bool:
        """Whether each row has the same label in both, or the same numbers up to round-off."""
        if self.levels is None or other.levels is None:
            if self.data.shape != other.data.shape:
                return False
            return np.allclose(self.data, other.data, rtol=1e-12, atol=0)
        labels = [self.levels[code] for code in self.data]
        other_labels = [other.levels[code] for code in other.data]
        return labels == other_labels


class CategoryArguments(NamedTuple):
    """The optional arguments of patsy's ``C(data, contrast, levels)``."""

    contrast: Any = None
    levels: Any = None


@dataclass(frozen=True, eq=False)
class Evaluator:
    """A factor that is ready to be evaluated on any rows.

    `state` holds what patsy's stateful transforms, such as ``center(x)``, learnt from the data.
    """

    factor: Factor
    state: dict[str, Any]

    @classmethod
    def trained(cls, factor: Factor, columns: Columns) -> Evaluator:
        """Make an evaluator whose stateful transforms have learnt from these columns."""
        if factor.kind != "expression":
            return cls(factor, {})
        return cls(factor, run_on_columns(partial(_learn_state, factor), factor, columns))

    def run(self, columns: Columns) -> tuple[Any, CategoryArguments | None]:
        """Run the code of a factor that is an expression, and return its unchecked result.

        Also returns the arguments of the ``C()`` around the result, or None if there is no ``C()``.
        """
        expression = patsy.EvalFactor(self.factor.pair_code)
        result = run_on_columns(partial(expression.eval, self.state), self.factor, columns)
        if hasattr(result, "contrast") and hasattr(result, "levels"):
            return result.data, CategoryArguments(result.contrast, result.levels)
        return result, None

    def values(self, columns: Columns, index: pd.Index, role: str = "covariate") -> Values:
        """Evaluate the factor on columns that have this `index`, and check it for its `role`."""
        factor = self.factor
        if factor.kind == "expression":
            result, arguments = self.run(columns)
            _check_rows(factor, result, index)
            if np.ndim(result) == 2:  # A spline, say, gives several columns.
                with explaining_errors(factor, columns):
                    return _finite_numbers(factor, np.asarray(result, dtype=float), columns)
            column = tidy(pd.Series(result))
        else:
            column = columns[factor.columns[0]]
            arguments = CategoryArguments() if factor.kind == "category" else None

        # As in patsy, booleans are categories wherever categories are allowed.
        is_marked = arguments is not None
        is_category = is_marked or (column.dtype == bool and role != "number")
        if is_numeric(column) and not is_category:
            numbers = column.to_numpy(dtype=float)[:, None]
            if factor.kind == "column":  # Its values were checked when it was read.
                return Values(numbers)
            return _finite_numbers(factor, numbers, columns)

        if column.dtype.kind == "c":
            raise DesignError(f"{factor.code} holds complex numbers. Use their real part.")
        if role == "number":
            raise not_numbers(factor.code, column.dropna().unique(), column=_as_operand(factor))
        codes, labels = encode_levels(factor.code, column)
        if role == "covariate" and not is_marked:
            _check_meant_as_categories(factor, column, labels)
        if arguments is None:
            arguments = CategoryArguments()
        return _categories(factor, column, codes, labels, arguments)


class UndefinedError(DesignError):
    """A factor is infinite or NaN. If it was evaluated in memory, `rows` flags where."""

    rows: Array


def undefined(factor: Factor, where: str, example: Mapping[str, Any]) -> UndefinedError:
    """Make the error for a factor that has no finite value in some rows.

    `where` describes the rows, as "in 3 rows" does. `example` holds the value of each of the
    factor's columns in one of those rows.
    """
    shown = " and ".join(f"{name} is {plain(value)!r}" for name, value in example.items())
    if shown:
        where += f", as where {shown}"
    advice = _advice_if_undefined(factor, example)
    return UndefinedError(f"{factor.code} is infinite or undefined {where}. {advice}")


def evaluate(factor: Factor, columns: Columns, index: pd.Index, role: str = "covariate") -> Values:
    """Evaluate a factor on the same columns that its stateful transforms learn from."""
    return Evaluator.trained(factor, columns).values(columns, index, role)


def undefined_rows(factor: Factor, columns: Columns) -> Array:
    """Flag the rows in which one of the columns is missing, and the factor does not fill it in."""
    has_gap = np.any([is_missing(column) for column in columns.values()], axis=0)
    try:
        result, _ = Evaluator.trained(factor, columns).run(columns)
    except DesignError:
        # The code cannot take missing values, or it will be refused once they are gone.
        return has_gap
    any_column = next(iter(columns.values()))
    _check_rows(factor, result, any_column.index)
    if np.ndim(result) == 2:
        return has_gap & np.asarray(pd.isna(result)).any(axis=1)
    return has_gap & is_missing(tidy(pd.Series(result)))


def some_rows(columns: Columns, rows: Array) -> tuple[Columns, pd.Index]:
    """Return the rows at these positions of each column, and their new index, which is 0, 1, ..."""
    taken = {name: column.iloc[rows].reset_index(drop=True) for name, column in columns.items()}
    return taken, pd.RangeIndex(len(rows))


def _learn_state(factor: Factor, data: Mapping[str, Any]) -> dict[str, Any]:
    """Pass the data to a factor's stateful transforms as often as patsy asks, and return the state.

    A factor with no such transform needs no pass, but patsy still keeps its scope in the state.
    """
    expression = patsy.EvalFactor(factor.pair_code)
    scope = patsy.EvalEnvironment([dict(factor.namespace)])
    state: dict[str, Any] = {}
    passes = expression.memorize_passes_needed(state, scope)
    for which_pass in range(passes):
        expression.memorize_chunk(state, which_pass, data)
        expression.memorize_finish(state, which_pass)
    return state


def _check_rows(factor: Factor, result: Any, index: pd.Index) -> None:
    """Refuse a result whose rows are not the rows of the data."""
    if np.ndim(result) not in (1, 2) or len(result) != len(index):
        raise DesignError(
            f"{factor.code} must give one value for each row, but its shape is {np.shape(result)}. "
            "Put every variable in a column of the data or of a roster."
        )
    result_index = getattr(result, "index", None)
    if isinstance(result_index, pd.Index) and not result_index.equals(index):
        raise DesignError(
            f"The index of {factor.code} differs from that of the data, so its rows may not line "
            "up. Put every variable in a column of the data or of a roster."
        )


def _finite_numbers(factor: Factor, numbers: Array, columns: Columns) -> Values:
    """Return numbers of shape (rows, columns) as values, or raise an `UndefinedError`."""
    if np.isfinite(numbers).all():
        return Values(numbers)
    is_undefined: Any = ~np.isfinite(numbers).all(axis=1)
    row = _example_row(np.flatnonzero(is_undefined), columns)
    example = {name: column.iloc[row] for name, column in columns.items()}
    error = undefined(factor, f"in {counted(int(is_undefined.sum()), 'row')}", example)
    error.rows = is_undefined
    raise error


def _example_row(rows: Array, columns: Columns) -> int:
    """Return the one of `rows` in which the first numeric column is least.

    The least value is the hardest to mend: advice that suits a refund suits a zero too.
    """
    for column in columns.values():
        if is_numeric(column):
            return rows[column.to_numpy()[rows].argmin()]
    return rows[0]


def _advice_if_undefined(factor: Factor, example: Mapping[str, Any]) -> str:
    """Guess why a factor is undefined in the `example` row, and say what to use instead."""
    numbers = [value for value in example.values() if isinstance(value, Real)]
    has_zero = 0 in numbers
    has_negative = any(number < 0 for number in numbers)
    functions = factor.syntax.functions
    if has_zero and factor.syntax.divides:
        return (
            "For a mean per event, such as a rating or an order's value, use a scorecard with "
            "Ratio(numerator, denominator), which divides the totals of each cell."
        )
    if has_negative and functions & {"log", "log2", "log10", "log1p", "sqrt"}:
        return (
            "For negative values, such as refunds, use np.arcsinh(x), or raise them to zero first, "
            "as in np.log1p(np.maximum(x, 0))."
        )
    if has_zero and functions & {"log", "log2", "log10"}:
        return "Transforms apply to zeros too: use np.log1p(x), which is 0 there."
    return "Use a transform that has a value there, or correct the data."


def _as_operand(factor: Factor) -> str:
    """Write a factor's code so that a method call can follow it."""
    return factor.code if factor.kind == "column" else f"({factor.code})"


def _check_meant_as_categories(factor: Factor, column: pd.Series, labels: pd.Index) -> None:
    """Refuse a covariate without ``C()`` whose labels were more likely meant to be numbers."""
    is_categorical = isinstance(column.dtype, pd.CategoricalDtype)
    is_time = column.dtype.kind == "m" or (are_dates(labels) and not is_categorical)
    if is_time or len(labels) > _MANY_LABELS or looks_numeric(labels):
        way_out = f" If its {len(labels):,} values are categories, write C({factor.code})."
        raise not_numbers(factor.code, labels, way_out, _as_operand(factor))


def _categories(
    factor: Factor, column: pd.Series, codes: Array, labels: pd.Index, arguments: CategoryArguments
) -> Values:
    """Return a column, already encoded as `codes` and `labels`, as a factor's categories."""
    if (codes < 0).any():
        raise DesignError(
            f"{factor.code} has no category in {counted(int((codes < 0).sum()), 'row')}. Give "
            "every row one."
        )
    levels = labels.tolist()
    declared = None
    if arguments.levels is not None:
        codes, levels = _in_declared_order(factor, codes, levels, arguments.levels)
        declared = tuple(arguments.levels)
    elif isinstance(column.dtype, pd.CategoricalDtype):
        declared = tuple(column.cat.categories.tolist())
    return Values(codes, tuple(levels), arguments.contrast, declared)


def _in_declared_order(
    factor: Factor, codes: Array, levels: list[Any], declared: Any
) -> tuple[Array, list[Any]]:
    """Encode categories again, with their levels in the order of ``C(..., levels=declared)``."""
    undeclared = [level for level in levels if level not in declared]
    if undeclared:
        raise DesignError(f"The levels in {factor.code} leave out {examples(undeclared)}.")
    ordered = [level for level in declared if level in levels]
    new_code = np.array([ordered.index(level) for level in levels])
    return new_code[codes], ordered
