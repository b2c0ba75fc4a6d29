"""Evaluate one factor on some columns, giving numbers or categories."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from functools import partial
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
import patsy

from ..data.uses import COUNT, Columns
from ..data.values import (
    are_dates,
    encode,
    encode_levels,
    is_missing,
    is_numeric,
    looks_numeric,
    not_numbers,
    tidy,
)
from ..errors import DesignError, counted, examples, plain
from ..linalg import Array
from .parsing import Factor
from .syntax import as_python_reads

#: A column with more labels than this is more likely misread than categorical.
_MANY = 100
#: A float holds integers up to the first. Up to the second, int64 holds even their cubes.
_FLOAT_INTEGERS, _LABEL_INTEGERS = 2**53, 2**20


@dataclass(frozen=True, eq=False)
class Values:
    """A factor's values: a row of numbers for each entry or, with `levels`, a code."""

    data: Array
    levels: tuple[Any, ...] | None = None
    contrast: Any = None
    #: The levels that the user declared, some of which may be unused.
    declared: tuple[Any, ...] | None = None

    @property
    def width(self) -> int:
        """The fewest columns that it can add to a regression."""
        return self.data.shape[1] if self.levels is None else len(self.levels) - 1

    def take(self, rows: Any) -> Values:
        return replace(self, data=self.data[rows])

    def matches(self, other: Values) -> bool:
        if self.levels is None or other.levels is None:
            alike = self.data.shape == other.data.shape
            return alike and np.allclose(self.data, other.data, rtol=1e-12, atol=0)
        return [self.levels[k] for k in self.data] == [other.levels[k] for k in other.data]


@dataclass(frozen=True, eq=False)
class Evaluator:
    """A factor, with what patsy's stateful transforms remember of the data."""

    factor: Factor
    state: dict[str, Any]

    @classmethod
    def trained(cls, factor: Factor, columns: Columns) -> Evaluator:
        def train(data: Columns) -> dict[str, Any]:
            expression, state = patsy.EvalFactor(factor.code), dict[str, Any]()
            scope = patsy.EvalEnvironment([dict(factor.namespace)])
            for k in range(expression.memorize_passes_needed(state, scope)):
                expression.memorize_chunk(state, k, data)
                expression.memorize_finish(state, k)
            return state

        return cls(factor, _run(train, factor, columns) if factor.kind == "expression" else {})

    def run(self, columns: Columns) -> tuple[Any, tuple[Any, Any] | None]:
        """An expression's result and, if it is wrapped in ``C()``, its contrast and levels."""
        expression = patsy.EvalFactor(self.factor.code)
        result = _run(partial(expression.eval, self.state), self.factor, columns)
        if hasattr(result, "contrast") and hasattr(result, "levels"):
            return result.data, (result.contrast, result.levels)
        return result, None

    def values(self, columns: Columns, index: pd.Index, role: str = "covariate") -> Values:
        """Evaluate on columns that have this `index`.

        The role "number" allows no categories. A "covariate" may be categorical unless it looks
        like numbers read as text, and a "label" may be anything.
        """
        factor, contrast, levels = self.factor, None, None
        marked = factor.kind == "category"
        if factor.kind == "expression":
            result, coding = self.run(columns)
            if marked := coding is not None:
                contrast, levels = coding
            _check_rows(factor, result, index)
            if np.ndim(result) == 2:
                with _explained(factor, columns):
                    return _numbers(factor, np.asarray(result, dtype=float), columns)
            column = tidy(pd.Series(result))
        else:
            column = columns[factor.columns[0]]
        if is_numeric(column) and not marked and (column.dtype != bool or role == "number"):
            values = column.to_numpy(dtype=float)[:, None]
            return Values(values) if factor.kind == "column" else _numbers(factor, values, columns)
        if column.dtype.kind == "c":
            raise DesignError(f"{factor.code} holds complex numbers. Use their real part.")
        operand = factor.code if factor.kind == "column" else f"({factor.code})"
        if role == "number":
            raise not_numbers(factor.code, column.dropna().unique(), column=operand)
        codes, labels = encode_levels(factor.code, column)
        is_categorical = isinstance(column.dtype, pd.CategoricalDtype)
        if role == "covariate" and not marked:
            is_time = column.dtype.kind == "m" or (are_dates(labels) and not is_categorical)
            if is_time or len(labels) > _MANY or looks_numeric(labels):
                way_out = f" If its {len(labels):,} values are categories, write C({factor.code})."
                raise not_numbers(factor.code, labels, way_out, operand)
        values = _categories(factor, codes, labels, levels)
        if levels is None and is_categorical:
            levels = column.cat.categories.tolist()
        return replace(values, contrast=contrast, declared=None if levels is None else (*levels,))


class UndefinedError(DesignError):
    """A factor is infinite or NaN in the `rows` that are flagged."""

    rows: Array


def undefined(factor: Factor, where: str, example: Mapping[str, Any]) -> UndefinedError:
    """The error for a factor with no finite value, given its columns' values in one such row."""
    numbers = [value for value in example.values() if isinstance(value, Real)]
    logarithms = factor.syntax.functions & {"log", "log2", "log10", "log1p"}
    if factor.syntax.divides and 0 in numbers:
        advice = (
            "For a mean per event, such as a rating or an order's value, use a scorecard with "
            "Ratio(numerator, denominator), which divides the totals of each cell."
        )
    elif (logarithms or "sqrt" in factor.syntax.functions) and any(x < 0 for x in numbers):
        advice = (
            "For negative values, such as refunds, use np.arcsinh(x), or raise them to zero first, "
            "as in np.log1p(np.maximum(x, 0))."
        )
    elif logarithms - {"log1p"} and 0 in numbers:
        advice = "Transforms apply to zeros too: use np.log1p(x), which is 0 there."
    else:
        advice = "Use a transform that has a value there, or correct the data."
    shown = " and ".join(f"{name} is {plain(value)!r}" for name, value in example.items())
    where += f", as where {shown}" if shown else ""
    return UndefinedError(f"{factor.code} is infinite or undefined {where}. {advice}")


def evaluate(factor: Factor, columns: Columns, index: pd.Index, role: str = "covariate") -> Values:
    return Evaluator.trained(factor, columns).values(columns, index, role)


def undefined_rows(factor: Factor, columns: Columns) -> Array:
    """Flag the rows in which a column is missing, and the factor has no value either."""
    gaps = np.any([is_missing(column) for column in columns.values()], axis=0)
    try:
        result, _ = Evaluator.trained(factor, columns).run(columns)
    except DesignError:  # It cannot take missing values, or will be refused when they are gone.
        return gaps
    _check_rows(factor, result, next(iter(columns.values())).index)
    if np.ndim(result) == 2:
        return gaps & np.asarray(pd.isna(result)).any(axis=1)
    return gaps & is_missing(tidy(pd.Series(result)))


def some_rows(columns: Columns, rows: Array) -> tuple[Columns, pd.Index]:
    """Some rows of the columns, and their new index."""
    taken = {name: column.iloc[rows].reset_index(drop=True) for name, column in columns.items()}
    return taken, pd.RangeIndex(len(rows))


def _run(step: Callable[[Any], Any], factor: Factor, columns: Columns) -> Any:
    """Run the user's code on numbers that neither overflow nor round early.

    That is float64, or Python's integers for those that a float cannot hold. Integers and booleans
    stay so in labels, and if the code needs them.
    """
    keep = factor.syntax.keeps_integers
    limit = _LABEL_INTEGERS if keep else _FLOAT_INTEGERS
    large = {name for name, column in columns.items() if _exceeds(column, limit)}
    attempts: list[tuple[bool, Any]] = [(keep, object)]
    if large:  # NumPy's functions, such as log, do not take Python's integers.
        attempts += [(keep, np.longdouble), (keep, float)]
    with _explained(factor, columns):
        for integers, wide in attempts if large or not keep else ():
            with suppress(Exception):
                widened = {
                    name: column.astype(wide) if name in large else _widened(column, integers)
                    for name, column in columns.items()
                }
                return step(_by_name(factor, widened))
        return step(_by_name(factor, {k: _widened(column, True) for k, column in columns.items()}))


def _by_name(factor: Factor, columns: Columns) -> dict[str, Any]:
    """The names under which the user's code finds the columns."""
    names: dict[str, Any] = {as_python_reads(name): column for name, column in columns.items()}
    if "count" in factor.syntax.called and "count" not in factor.namespace:
        names["count"] = lambda: columns[COUNT]
    return names | dict(columns)


def _exceeds(column: pd.Series, limit: int) -> bool:
    if not (is_numeric(column) and column.dtype.kind in "iu" and len(column)):
        return False
    return max(int(column.max()), -int(column.min())) > limit


def _widened(column: pd.Series, integers: bool) -> pd.Series:
    kind = column.dtype.kind
    if not is_numeric(column) or column.dtype == np.float64:
        return column
    if kind == "f" or not integers:
        return column.astype(float)
    fits = kind == "i" or (kind == "u" and not _exceeds(column, 2**63 - 1))
    return column.astype(np.int64) if fits else column


@contextmanager
def _explained(factor: Factor, columns: Columns) -> Iterator[None]:
    """Turn whatever the user's expression raises into an error that names it."""
    try:
        with np.errstate(all="ignore"):
            yield
    except DesignError:
        raise
    except Exception as error:
        for name in factor.columns:
            if not is_numeric(columns[name]) and looks_numeric(labels := encode(columns[name])[1]):
                raise not_numbers(f"The column {name!r} in {factor.code}", labels) from None
        cause = error.__cause__ or error
        raise DesignError(
            f"The formula's term {factor.code} cannot be evaluated. {type(cause).__name__}: {cause}"
        ) from cause


def _check_rows(factor: Factor, result: Any, index: pd.Index) -> None:
    if np.ndim(result) not in (1, 2) or len(result) != len(index):
        raise DesignError(
            f"{factor.code} must give one value for each row, but its shape is {np.shape(result)}. "
            "Put every variable in a column of the data or of a roster."
        )
    labels = getattr(result, "index", None)
    if isinstance(labels, pd.Index) and not labels.equals(index):
        raise DesignError(
            f"The index of {factor.code} differs from that of the data, so its rows may not line "
            "up. Put every variable in a column of the data or of a roster."
        )


def _numbers(factor: Factor, values: Array, columns: Columns) -> Values:
    if np.isfinite(values).all():
        return Values(values)
    rows: Any = ~np.isfinite(values).all(axis=1)
    # The least value is the hardest to mend: a refund, where there are also zeros.
    first = next(filter(is_numeric, columns.values()), None)
    row = np.flatnonzero(rows)[0 if first is None else first.to_numpy()[rows].argmin()]
    example = {name: column.iloc[row] for name, column in columns.items()}
    error = undefined(factor, f"in {counted(int(rows.sum()), 'row')}", example)
    error.rows = rows
    raise error


def _categories(factor: Factor, codes: Array, labels: pd.Index, order: Any) -> Values:
    if (codes < 0).any():
        raise DesignError(
            f"{factor.code} has no category in {counted(int((codes < 0).sum()), 'row')}. Give "
            "every row one."
        )
    levels = labels.tolist()
    if order is not None:
        if strangers := [level for level in levels if level not in order]:
            raise DesignError(f"The levels in {factor.code} leave out {examples(strangers)}.")
        ordered = [level for level in order if level in levels]
        codes, levels = np.array([ordered.index(level) for level in levels])[codes], ordered
    return Values(codes, tuple(levels))
