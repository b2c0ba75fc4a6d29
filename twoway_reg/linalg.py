"""Small matrix routines whose answers do not depend on the scales of the columns.

A *Gram matrix* holds the cross-products of some columns. Each routine that decides a rank first
scales its matrix to a unit diagonal, so that revenue in cents gives what revenue in dollars does.
To *snap* a value is to set it to exactly 0 when only round-off is left of it.
"""

from __future__ import annotations

import contextlib
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]

#: A column is redundant when the earlier ones leave less than this share of its sum of squares.
COLLINEAR = 1e-10
#: A sum is round-off when it is less than this share of the terms that made it.
ROUND_OFF = 1e-12
#: The share for a variance is lower, since a true variance can be tiny beside its terms.
VARIANCE_ROUND_OFF = 1e-14


def unit_scale(diagonal: Array) -> Array:
    """Return 1 / sqrt(diagonal), which scales a matrix to a unit diagonal; 0 for an empty row."""
    positive = diagonal > 0
    return positive / np.sqrt(np.where(positive, diagonal, 1.0))


def independent(gram: Array, diagonal: Array | None = None) -> Array:
    """Flag the columns that the earlier columns do not span, from their cross-products.

    What is left of each column is judged against `diagonal`, by default its own sum of squares.
    """
    if diagonal is None:
        diagonal = gram.diagonal()
    scale = unit_scale(diagonal)
    gram = gram * scale * scale[:, None]

    # The squared diagonal of the Cholesky factor is what the earlier columns leave of each column.
    with contextlib.suppress(np.linalg.LinAlgError):
        unexplained = np.linalg.cholesky(gram).diagonal() ** 2
        if (unexplained > COLLINEAR).all():
            return np.ones(len(gram), dtype=bool)

    # Some column is redundant. Factor again, a column at a time, and skip each such column.
    factor = np.zeros_like(gram)
    for k in range(len(gram)):
        rest = gram[k:, k] - factor[k:, :k] @ factor[k, :k]
        if rest[0] > COLLINEAR:
            factor[k:, k] = rest / np.sqrt(rest[0])
    return factor.diagonal() > 0


def inverse(gram: Array) -> Array:
    """Invert a positive definite matrix, or each of a stack of them."""
    scale = unit_scale(gram.diagonal(axis1=-2, axis2=-1))
    scales = scale[..., None, :] * scale[..., :, None]
    return np.linalg.inv(gram * scales) * scales


def square_roots(matrix: Array) -> tuple[Array, Array]:
    """Factor a positive semidefinite matrix on its range.

    Returns ``root`` and ``whitener``, each with a column per dimension of the range, such that
    ``root @ root.T`` is the matrix and ``whitener.T @ root`` is the identity.
    """
    scale = unit_scale(matrix.diagonal())[:, None]
    values, vectors = np.linalg.eigh(matrix * scale * scale.T)
    keep = values > ROUND_OFF * max(values.max(initial=0.0), 1.0)
    lengths = np.sqrt(values[keep])
    vectors = vectors[:, keep]
    # The diagonal times the scale is 1 / scale, except that an empty row gets 0.
    root = vectors * lengths * matrix.diagonal()[:, None] * scale
    whitener = vectors / lengths * scale
    return root, whitener


def positive_part(larger: Array, smaller: Array) -> Array:
    """Return the positive part of ``larger - smaller``, in the basis that diagonalizes both."""
    root, whitener = square_roots(larger + smaller)
    values, vectors = np.linalg.eigh(whitener.T @ (larger - smaller) @ whitener)
    basis = root @ vectors
    return (basis * np.maximum(values, 0.0)) @ basis.T


def quadratic_forms(rows: Array, matrix: Array) -> Array:
    """Compute ``row @ matrix @ row`` for each row, as exactly 0 where only round-off is left."""
    values = ((rows @ matrix) * rows).sum(axis=1)
    without_cancelling = ((np.abs(rows) @ np.abs(matrix)) * np.abs(rows)).sum(axis=1)
    return np.where(np.abs(values) > VARIANCE_ROUND_OFF * without_cancelling, values, 0.0)


def snapped_product(left: Array, right: Array) -> Array:
    """Multiply two matrices, setting the entries that cancel to exactly 0."""
    product = left @ right
    round_off = ROUND_OFF * (np.abs(left) @ np.abs(right))
    return np.where(np.abs(product) > round_off, product, 0.0)


def snap(rows: Array, share: float = ROUND_OFF) -> Array:
    """Set to 0 the entries that are round-off: at most a `share` of the largest in their row."""
    size = np.abs(rows)
    round_off = share * size.max(axis=-1, keepdims=True)
    return np.where(size > round_off, rows, 0.0)


def ratio(numerator: Any, denominator: Any) -> Array:
    """Divide without NumPy's warnings. 0 / 0 gives 0, and any other x / 0 is infinite."""
    with np.errstate(divide="ignore", invalid="ignore"):
        quotient = np.asarray(np.divide(numerator, denominator))
    by_zero = np.equal(denominator, 0)
    if by_zero.any():
        np.copyto(quotient, 0.0, where=by_zero & (numerator == 0))
    return quotient
