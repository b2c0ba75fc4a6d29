"""Check and copy the matrices that make up a population."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from scipy import sparse

from ...data.matrix import two_dimensional
from ...design.cells import CELLS
from ...errors import DesignError, counted, examples
from ...limits import check_memory
from ...linalg import Array

#: The columns that every `Population.sample` has, and that no covariate may be named after.
SAMPLE_COLUMNS = ("buyer", "seller", "wb", "ws", "y")


def check_size(buyers: int, sellers: int) -> None:
    """Refuse a population whose matrices, and the work on them, would not fit in memory."""
    check_memory(
        16.0 * buyers * sellers,
        f"A population of {buyers:,} buyers and {sellers:,} sellers",
        "Use a random subset of the units. power() needs no full grid.",
    )


def as_matrix(what: str, values: Any) -> Array:
    """Return a read-only copy of a matrix of finite numbers. `what` names it in messages."""
    if sparse.issparse(values):
        check_size(*values.shape)
        values = values.toarray()
    try:
        if np.iscomplexobj(values):
            raise TypeError("it is complex")
        copied: Any = np.ma.array(values, dtype=float, copy=True)
        matrix: Array = np.ma.filled(copied, np.nan)
    except (TypeError, ValueError) as error:
        raise DesignError(f"{what} must be a matrix of real numbers: {error}.") from None
    matrix = two_dimensional(what, matrix)

    not_finite = np.argwhere(~np.isfinite(matrix))
    if len(not_finite):
        where = examples(tuple(entry.tolist()) for entry in not_finite)
        raise DesignError(
            f"{what} has {counted(len(not_finite), 'missing or infinite value')}, at {where}. A "
            "population needs every pair: fill them in, or remove those units."
        )
    matrix.flags.writeable = False
    return matrix


def checked_outcomes(outcomes: Any) -> Array:
    """Stack a list or a mapping of four matrices into one read-only array: (4, I, J)."""
    if isinstance(outcomes, Mapping) and set(outcomes) == set(CELLS):
        outcomes = [outcomes[cell] for cell in CELLS]
    if not isinstance(outcomes, Sequence | np.ndarray) or len(outcomes) != 4:
        raise DesignError(
            f"outcomes must be four matrices, in the order {examples(CELLS, 4)}, or a dict with "
            "those keys. For one matrix of past outcomes, use Population.from_history."
        )
    matrices = [as_matrix(f"Y{cell}", y) for cell, y in zip(CELLS, outcomes, strict=True)]
    shapes = [matrix.shape for matrix in matrices]
    if len(set(shapes)) > 1:
        raise DesignError(
            "The four potential outcomes must have one shape, buyers x sellers, not "
            f"{examples(shapes, 4)}."
        )
    stacked = np.array(matrices)
    stacked.flags.writeable = False
    return stacked


def checked_covariates(covariates: Any, shape: tuple[int, int]) -> dict[str, Array]:
    """Return a read-only copy of each covariate, by name. `shape` is the outcomes', (I, J)."""
    if not isinstance(covariates, Mapping):
        raise DesignError(
            f"covariates must be a dict from a name to an array, not {type(covariates).__name__}."
        )
    buyers, sellers = shape
    allowed_shapes = (shape, (buyers, 1), (1, sellers))
    checked = {}
    for name, values in covariates.items():
        if not isinstance(name, str) or name in SAMPLE_COLUMNS:
            raise DesignError(
                f"Rename the covariate {name!r}. A name must be a string other than "
                f"{examples(SAMPLE_COLUMNS, 5)}, which are the columns of a sample."
            )
        matrix = as_matrix(f"The covariate {name!r}", values)
        if matrix.shape not in allowed_shapes:
            raise DesignError(
                f"The covariate {name!r} has the shape {matrix.shape}. For pairs, buyers "
                f"or sellers it must be one of {examples(allowed_shapes)}."
            )
        checked[name] = matrix
    return checked
