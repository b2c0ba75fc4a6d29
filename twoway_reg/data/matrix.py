"""Turn the matrices of ``from_matrix`` into the table and two rosters that ``from_formula`` reads.

A matrix has a row for each buyer and a column for each seller, so `axis` is 0 for the buyers and 1
for the sellers. If the outcomes are a DataFrame, its labels are the units' ids, and other labelled
input is matched to them. Otherwise the ids are given as None, and units go by their positions.

A function that takes a list of `warnings` appends to that list.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from ..design.sides import SIDES
from ..errors import DesignError, examples
from ..linalg import Array
from .rules.warnings import labels_or_positions

_TREATMENT_COLUMNS = ("wb", "ws")
#: The columns that the tables always have, so that no covariate may have these names.
_RESERVED = ("y", *_TREATMENT_COLUMNS, *SIDES)


def matrix_tables(
    outcomes: Any, treatments: Sequence[Any], covariates: Mapping[str, Any]
) -> tuple[pd.DataFrame, dict[str, Any], list[str]]:
    """Return a table of the pairs, the keywords with which to read it, and any warnings.

    The table has the outcome as ``y``, and the covariates of pairs. The keywords include the two
    rosters, which have the assignments and the covariates of buyers or of sellers.
    """
    warnings: list[str] = []
    ids = outcomes.axes if isinstance(outcomes, pd.DataFrame) else [None, None]
    pair_matrices = {"y": two_dimensional("outcomes", outcomes)}
    shape = pair_matrices["y"].shape
    roster_columns = [
        _id_and_assignment(axis, shape[axis], ids[axis], treatments[axis], warnings)
        for axis in (0, 1)
    ]
    for name, given in covariates.items():
        matrix = _covariate_matrix(name, given, shape, ids, warnings)
        if matrix.shape == shape:
            pair_matrices[name] = matrix
        else:
            axis = 1 if matrix.shape[0] == 1 else 0
            roster_columns[axis][name] = _dense(matrix).ravel()

    rosters = [pd.DataFrame(columns) for columns in roster_columns]
    keywords: dict[str, Any] = {"buyers": rosters[0], "sellers": rosters[1]}
    if all(sparse.issparse(matrix) for matrix in pair_matrices.values()):
        units, columns = _stored_entries(pair_matrices, shape[1])
        keywords["absent"] = "zero"
        keywords["pair_covariates"] = [name for name in pair_matrices if name != "y"]
    else:
        units, columns = _all_entries(pair_matrices, shape)
    for axis, side in enumerate(SIDES):
        if ids[axis] is None:
            columns[side] = units[axis]
        else:
            columns[side] = rosters[axis][side].array.take(units[axis])
    return pd.DataFrame(columns, copy=False), keywords, warnings


def two_dimensional(what: str, given: Any) -> Any:
    """Return the input as an array or a sparse matrix, and refuse it unless it has two dimensions.

    Masked entries become NaN. `what` names the input in messages.
    """
    if isinstance(given, np.ma.MaskedArray):
        given = np.ma.filled(given.astype(float), np.nan)
    try:
        matrix = given if sparse.issparse(given) else np.asarray(given)
    except ValueError:
        raise DesignError(f"{what} has rows of different lengths.") from None
    if matrix.ndim != 2:
        raise DesignError(
            f"{what} must have two dimensions, a row per buyer and a column per seller, but its "
            f"shape is {matrix.shape}. Write a buyer's covariate as x[:, None], and a seller's "
            "as x[None, :]."
        )
    return matrix


def _id_and_assignment(
    axis: int, size: int, ids: pd.Index | None, treatment: Any, warnings: list[str]
) -> dict[str, Any]:
    """Return the first two columns of a side's roster, by name."""
    side = SIDES[axis]
    id_column = np.arange(size) if ids is None else ids.to_flat_index().array
    assignment = _vector(f"{side}_treatment", treatment, size, ids, warnings)
    return {side: id_column, _TREATMENT_COLUMNS[axis]: assignment}


def _covariate_matrix(
    name: Any,
    given: Any,
    shape: tuple[int, int],
    ids: Sequence[pd.Index | None],
    warnings: list[str],
) -> Any:
    """Return a covariate as a matrix with the outcomes' `shape`, or with one column or one row."""
    if not isinstance(name, str) or name in _RESERVED:
        raise DesignError(
            f"A covariate cannot be named {name!r}. Use text other than {examples(_RESERVED, 5)}."
        )
    what = f"The covariate {name!r}"
    if isinstance(given, pd.DataFrame):
        for axis in (0, 1):
            if given.shape[axis] > 1:
                given = _aligned(what, given, ids[axis], axis, warnings)
    matrix = two_dimensional(what, given)
    buyers, sellers = shape
    if matrix.shape not in (shape, (buyers, 1), (1, sellers)):
        raise DesignError(
            f"{what} has the shape {matrix.shape}. It must be {shape} for pairs, "
            f"{(buyers, 1)} for buyers or {(1, sellers)} for sellers."
        )
    return matrix


def _vector(what: str, given: Any, size: int, ids: pd.Index | None, warnings: list[str]) -> Any:
    """Return one value for each of a side's units, from a vector or a single row or column."""
    shape = np.shape(given)
    if shape not in ((size,), (size, 1), (1, size)):
        raise DesignError(
            f"{what} must have {size:,} entries, to match outcomes, but its shape is {shape}. "
            "outcomes has a row per buyer and a column per seller."
        )
    if isinstance(given, pd.DataFrame):
        given = given.squeeze()
    if isinstance(given, pd.Series):
        return _aligned(what, given, ids, 0, warnings).array
    if isinstance(given, list | pd.Categorical) and len(shape) == 1:
        return given  # NumPy would turn mixed labels into text, and lose the order of categories.
    return np.ravel(given)


def _aligned(what: str, given: Any, ids: pd.Index | None, axis: int, warnings: list[str]) -> Any:
    """Reorder a Series or DataFrame along one of its axes, so that its labels match the `ids`.

    Input that is labelled 0, 1, 2, ... stays as it is if those labels are not the ids.
    """
    labels = given.axes[axis]
    if ids is None or labels.equals(ids):
        return given
    has_same_labels = labels.is_unique and len(labels) == len(ids) and ids.isin(labels).all()
    if has_same_labels:
        may_mean_positions = _is_default(labels) or (_is_default(ids) and labels.name is None)
        if may_mean_positions:
            warnings.append(labels_or_positions(what, labels, ids))
        return given.take(labels.get_indexer(ids), axis=axis)
    if _counts_from_zero(labels):
        return given
    raise DesignError(
        f"{what} is labelled {examples(labels)}, and outcomes {examples(ids)}. Give them the same "
        "labels, or pass plain arrays in the same order."
    )


def _counts_from_zero(labels: pd.Index) -> bool:
    return labels.equals(pd.RangeIndex(len(labels)))


def _is_default(labels: pd.Index) -> bool:
    """Whether an index is the one that pandas makes when it is given none."""
    return labels.name is None and _counts_from_zero(labels)


def _dense(matrix: Any) -> Array:
    return matrix.toarray() if sparse.issparse(matrix) else matrix


def _all_entries(
    matrices: Mapping[str, Any], shape: tuple[int, int]
) -> tuple[tuple[Array, Array], dict[str, Any]]:
    """Return the buyer and the seller of every pair, and each matrix's values for those pairs."""
    buyer, seller = np.indices(shape).reshape(2, -1)
    columns = {name: _dense(matrix).ravel() for name, matrix in matrices.items()}
    return (buyer, seller), columns


def _stored_entries(
    matrices: Mapping[str, Any], sellers: int
) -> tuple[tuple[Array, Array], dict[str, Any]]:
    """Return what `_all_entries` does, but only for the pairs that some sparse matrix stores."""
    # The pair of buyer i and seller j has the position i * sellers + j.
    positions = {}
    values = {}
    for name, matrix in matrices.items():
        compressed = sparse.csr_matrix(matrix.astype(float), copy=True)
        compressed.sum_duplicates()
        entries = compressed.tocoo()
        positions[name] = entries.row.astype(np.int64) * sellers + entries.col
        values[name] = entries.data

    stored = np.sort(np.concatenate(list(positions.values())))
    stored = stored[np.diff(stored, prepend=-1) > 0]  # Keep each position once.
    columns = {}
    for name in matrices:
        column = np.zeros(len(stored))
        column[np.searchsorted(stored, positions[name])] = values[name]
        columns[name] = column
    return np.divmod(stored, sellers), columns
