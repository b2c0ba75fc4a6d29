"""Turn the matrices of ``from_matrix`` into a table and two rosters."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from ..design.sides import SIDES
from ..errors import DesignError, examples
from ..linalg import Array
from .doubts import labels_or_positions

_RESERVED = ("y", "wb", "ws", "buyer", "seller")


def matrix_tables(
    outcomes: Any, treatments: Sequence[Any], covariates: Mapping[str, Any]
) -> tuple[pd.DataFrame, dict[str, Any], list[str]]:
    """The data, with the outcome as ``y``, the keywords that read them, and any warnings."""
    warnings: list[str] = []
    labels = outcomes.axes if isinstance(outcomes, pd.DataFrame) else (None, None)
    pairs = {"y": two_dimensional("outcomes", outcomes)}
    shape = pairs["y"].shape
    rosters = [
        {
            side: np.arange(size) if ids is None else ids.to_flat_index().array,
            column: _vector(f"{side}_treatment", treatment, size, ids, warnings),
        }
        for side, column, treatment, size, ids in zip(
            SIDES, ("wb", "ws"), treatments, shape, labels, strict=True
        )
    ]
    for name, given in covariates.items():
        if not isinstance(name, str) or name in _RESERVED:
            raise DesignError(
                f"A covariate cannot be named {name!r}. Use text other than "
                f"{examples(_RESERVED, 5)}."
            )
        what = f"The covariate {name!r}"
        if isinstance(given, pd.DataFrame):
            for axis, ids in enumerate(labels):
                if given.shape[axis] > 1:
                    given = _aligned(what, given, ids, axis, warnings)
        matrix = two_dimensional(what, given)
        if matrix.shape == shape:
            pairs[name] = matrix
        elif matrix.shape in ((shape[0], 1), (1, shape[1])):
            rosters[matrix.shape[0] == 1][name] = _dense(matrix).ravel()
        else:
            raise DesignError(
                f"{what} has the shape {matrix.shape}. It must be {shape} for pairs, "
                f"{(shape[0], 1)} for buyers or {(1, shape[1])} for sellers."
            )

    keywords: dict[str, Any] = {
        f"{side}s": pd.DataFrame(roster) for side, roster in zip(SIDES, rosters, strict=True)
    }
    if all(sparse.issparse(matrix) for matrix in pairs.values()):
        units, columns = _stored_entries(pairs, shape[1])
        keywords |= {"absent": "zero", "pair_covariates": list(pairs)[1:]}
    else:
        units = tuple(np.indices(shape).reshape(2, -1))
        columns = {name: _dense(matrix).ravel() for name, matrix in pairs.items()}
    for side, unit, ids in zip(SIDES, units, labels, strict=True):
        columns[side] = unit if ids is None else keywords[f"{side}s"][side].array.take(unit)
    return pd.DataFrame(columns, copy=False), keywords, warnings


def two_dimensional(what: str, given: Any) -> Any:
    """An array or a sparse matrix with two dimensions. Masked entries become NaN."""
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


def _dense(matrix: Any) -> Array:
    return matrix.toarray() if sparse.issparse(matrix) else matrix


def _vector(what: str, given: Any, size: int, ids: pd.Index | None, warnings: list[str]) -> Any:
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
    return (
        given if isinstance(given, list | pd.Categorical) and len(shape) == 1 else np.ravel(given)
    )


def _aligned(what: str, given: Any, ids: pd.Index | None, axis: int, warnings: list[str]) -> Any:
    """Match labelled input to the labels of the outcomes, as pandas would."""
    labels = given.axes[axis]
    if ids is None or labels.equals(ids):
        return given
    if labels.is_unique and len(labels) == len(ids) and ids.isin(labels).all():
        if _is_default(labels) or (_is_default(ids) and labels.name is None):
            warnings.append(labels_or_positions(what, labels, ids))
        return given.take(labels.get_indexer(ids), axis=axis)
    if labels.equals(pd.RangeIndex(len(labels))):
        return given
    raise DesignError(
        f"{what} is labelled {examples(labels)}, and outcomes {examples(ids)}. Give them the same "
        "labels, or pass plain arrays in the same order."
    )


def _is_default(labels: pd.Index) -> bool:
    """Whether labels are those that pandas gives when it is given none."""
    return labels.name is None and labels.equals(pd.RangeIndex(len(labels)))


def _stored_entries(
    matrices: Mapping[str, Any], sellers: int
) -> tuple[tuple[Array, ...], dict[str, Any]]:
    """The pairs that any sparse matrix stores, and each matrix's values there."""
    entries = {}
    for name, matrix in matrices.items():
        rows = sparse.csr_matrix(matrix.astype(float), copy=True)
        rows.sum_duplicates()
        stored = rows.tocoo()
        entries[name] = stored.row.astype(np.int64) * sellers + stored.col, stored.data
    position = np.sort(np.concatenate([at for at, _ in entries.values()]))
    position = position[np.diff(position, prepend=-1) > 0]
    columns = {name: np.zeros(len(position)) for name in entries}
    for name, (at, values) in entries.items():
        columns[name][np.searchsorted(position, at)] = values
    return np.divmod(position, sellers), columns
