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

SAMPLE_COLUMNS = ("buyer", "seller", "wb", "ws", "y")


def check_size(buyers: int, sellers: int) -> None:
    """Refuse a population whose matrices, and the work on them, would not fit in memory."""
    check_memory(
        16.0 * buyers * sellers,
        f"A population of {buyers:,} buyers and {sellers:,} sellers",
        "Use a random subset of the units. power() needs no full grid.",
    )


def as_matrix(what: str, values: Any) -> Array:
    """A read-only, finite, two-dimensional copy."""
    if sparse.issparse(values):
        check_size(*values.shape)
        values = values.toarray()
    try:
        if np.iscomplexobj(values):
            raise TypeError("it is complex")
        matrix: Array = np.ma.filled(np.ma.array(values, dtype=float, copy=True), np.nan)
    except (TypeError, ValueError) as error:
        raise DesignError(f"{what} must be a matrix of real numbers: {error}.") from None
    matrix = two_dimensional(what, matrix)
    bad = np.argwhere(~np.isfinite(matrix))
    if len(bad):
        raise DesignError(
            f"{what} has {counted(len(bad), 'missing or infinite value')}, at "
            f"{examples(tuple(at.tolist()) for at in bad)}. A population needs every pair: fill "
            "them in, or remove those units."
        )
    matrix.flags.writeable = False
    return matrix


def potential_outcomes(outcomes: Any) -> Array:
    if isinstance(outcomes, Mapping):
        outcomes = [outcomes[cell] for cell in CELLS] if set(outcomes) == set(CELLS) else ()
    if not isinstance(outcomes, Sequence | np.ndarray) or len(outcomes) != 4:
        raise DesignError(
            f"outcomes must be four matrices, in the order {examples(CELLS, 4)}, or a dict with "
            "those keys. For one matrix of past outcomes, use Population.from_history."
        )
    matrices = [as_matrix(f"Y{cell}", y) for cell, y in zip(CELLS, outcomes, strict=True)]
    if len({matrix.shape for matrix in matrices}) > 1:
        raise DesignError(
            "The four potential outcomes must have one shape, buyers x sellers, not "
            f"{examples((matrix.shape for matrix in matrices), 4)}."
        )
    stacked = np.array(matrices)
    stacked.flags.writeable = False
    return stacked


def checked_covariates(covariates: Any, shape: tuple[int, int]) -> dict[str, Array]:
    if not isinstance(covariates, Mapping):
        raise DesignError(
            f"covariates must be a dict from a name to an array, not {type(covariates).__name__}."
        )
    checked = {}
    for name, values in covariates.items():
        if not isinstance(name, str) or name in SAMPLE_COLUMNS:
            raise DesignError(
                f"Rename the covariate {name!r}. A name must be a string other than "
                f"{examples(SAMPLE_COLUMNS, 5)}, which are the columns of a sample."
            )
        checked[name] = as_matrix(f"The covariate {name!r}", values)
        allowed = (shape, (shape[0], 1), (1, shape[1]))
        if checked[name].shape not in allowed:
            raise DesignError(
                f"The covariate {name!r} has the shape {checked[name].shape}. For pairs, buyers "
                f"or sellers it must be one of {examples(allowed)}."
            )
    return checked
