"""Evaluate one factor on some columns, giving numbers or categories."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import patsy

from ..data.values import encode, encode_levels, is_numeric, looks_numeric, not_numbers, tidy
from ..errors import DesignError, counted, examples
from ..linalg import Array
from .parsing import Factor

Columns = Mapping[str, pd.Series]

#: A column with more labels than this is more likely misread than categorical.
_MANY = 100


@dataclass(frozen=True, eq=False)
class Values:
    """A factor's values: a row of numbers for each entry or, with `levels`, a code."""

    data: Array
    levels: tuple[Any, ...] | None = None
    contrast: Any = None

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

    def values(self, columns: Columns, index: pd.Index, role: str = "covariate") -> Values:
        """Evaluate on columns that have this `index`.

        The role "number" allows no categories. A "covariate" may be categorical unless it looks
        like numbers read as text, and a "label" may be anything.
        """
        factor, contrast, levels = self.factor, None, None
        marked = factor.kind == "category"
        if factor.kind == "expression":
            result = _run(partial(patsy.EvalFactor(factor.code).eval, self.state), factor, columns)
            if marked := hasattr(result, "contrast") and hasattr(result, "levels"):
                result, contrast, levels = result.data, result.contrast, result.levels
            _check_rows(factor, result, index)
            if np.ndim(result) == 2:
                with _explained(factor, columns):
                    return _numbers(factor, np.asarray(result, dtype=float))
            column = tidy(pd.Series(result))
        else:
            column = columns[factor.columns[0]]
        if column.dtype.kind in "mMc" and not marked:
            raise DesignError(
                f"{factor.code} holds {column.dtype} values. Convert it to real numbers, such as "
                f"days since a date, or write C({factor.code}) for categories."
            )
        if is_numeric(column) and not marked and (column.dtype != bool or role == "number"):
            values = column.to_numpy(dtype=float)[:, None]
            return Values(values) if factor.kind == "column" else _numbers(factor, values)
        if role == "number":
            raise not_numbers(factor.code, column.dropna().unique())
        codes, labels = encode_levels(factor.code, column)
        if role == "covariate" and not marked and (len(labels) > _MANY or looks_numeric(labels)):
            way_out = f" If its {len(labels):,} values are categories, write C({factor.code})."
            raise not_numbers(factor.code, labels, way_out)
        return _categories(factor, codes, labels, levels, contrast)


def evaluate(factor: Factor, columns: Columns, index: pd.Index, role: str = "covariate") -> Values:
    return Evaluator.trained(factor, columns).values(columns, index, role)


def some_rows(columns: Columns, rows: Array) -> tuple[Columns, pd.Index]:
    """Some rows of the columns, and their new index."""
    taken = {name: column.iloc[rows].reset_index(drop=True) for name, column in columns.items()}
    return taken, pd.RangeIndex(len(rows))


def _run(step: Callable[[Columns], Any], factor: Factor, columns: Columns) -> Any:
    """Run the user's code on float64, which neither overflows nor rounds early.

    Integers and booleans stay so inside ``C()``, beside ``str``, and if the code needs them.
    """
    with _explained(factor, columns):
        if not re.search(r"^C\(|\bstr\b", factor.code):
            with suppress(Exception):
                return step({name: _widened(column, "") for name, column in columns.items()})
        return step({name: _widened(column, "biu") for name, column in columns.items()})


def _widened(column: pd.Series, keep: str) -> pd.Series:
    kind = column.dtype.kind
    if not is_numeric(column) or column.dtype == np.float64:
        return column
    if kind in "iu" and column.dtype.itemsize == 8 and column.abs().max() > 2**53:
        return column
    return column.astype(float if kind not in keep else bool if kind == "b" else np.int64)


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


def _numbers(factor: Factor, values: Array) -> Values:
    if not np.isfinite(values).all():
        raise DesignError(
            f"{factor.code} is infinite or undefined in "
            f"{counted(int((~np.isfinite(values)).any(axis=1).sum()), 'row')}. Transforms apply "
            "to zeros too, also those of absent pairs: use np.log1p in place of np.log, say."
        )
    return Values(values)


def _categories(
    factor: Factor, codes: Array, labels: pd.Index, order: Any, contrast: Any
) -> Values:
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
    return Values(codes, tuple(levels), contrast)
