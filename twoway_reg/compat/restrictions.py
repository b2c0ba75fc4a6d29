"""Read a user's hypothesis, in any of the forms that statsmodels or this package accepts.

A *restriction* says that a weighted sum of the coefficients equals a value, and a *hypothesis* is
one or more of them. A *contrast* is a weighted sum of the cell means. Users write restrictions over
``params``, the effects or the cells, and they are returned over the layout's basis.
"""

from __future__ import annotations

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import patsy

from ..design.cells import Design
from ..errors import DesignError, examples, unknown
from ..inference.estimates import Inference
from ..linalg import Array, snapped_product
from ..regression.solved import Regression


@dataclass(frozen=True, eq=False)
class Restrictions:
    """The hypothesis ``rows @ coefficients = null``, with a name for each restriction."""

    #: Shaped (restriction, coefficient of the layout's basis).
    rows: Array
    null: Array
    names: list[str]


def read_restrictions(inference: Inference, hypothesis: Any) -> Restrictions:
    """Read the ``r_matrix`` of a test. See `TwoSidedOLSResults.t_test` for its forms."""
    if _is_keyed_by_cell(hypothesis):
        return read_contrasts(inference.regression, hypothesis)
    if isinstance(hypothesis, tuple) and len(hypothesis) == 2:
        contrasts, null = hypothesis
        if _is_keyed_by_cell(contrasts):
            return read_contrasts(inference.regression, contrasts, null)
    return _read_with_patsy(inference, hypothesis)


def read_contrasts(regression: Regression, contrasts: Any, null: Any = 0.0) -> Restrictions:
    """Read contrasts of the cell means, with a value under the null for each, or one for all."""
    weights = _cell_weights(regression.design, contrasts)
    try:
        values = np.broadcast_to(np.ravel(null).astype(float), len(weights))
    except (TypeError, ValueError):
        values = None
    if values is None or not np.isfinite(values).all():
        raise DesignError(
            f"In (contrasts, q), q must be one finite number, or one for each contrast: {null!r}."
        )
    names = [f"c{k}" for k in range(len(weights))]
    return Restrictions(regression.layout.cell_rows(weights), values, names)


def _read_with_patsy(inference: Inference, hypothesis: Any) -> Restrictions:
    """Read one of statsmodels' own forms. Text or a mapping may also name the effects."""
    layout = inference.regression.layout
    if _is_list_of(hypothesis, str) and len(hypothesis) > 0:
        hypothesis = ", ".join(hypothesis)

    # What the hypothesis may put weights on, and each of those as a row over the basis.
    names = list(layout.names)
    rows = layout.to_params
    ambiguous_names = []
    if isinstance(hypothesis, str | Mapping):
        effects = inference.regression.design.effect_names
        ambiguous_names = [effect for effect in effects if effect in names]
        unambiguous = [k for k, effect in enumerate(effects) if effect not in ambiguous_names]
        names += [effects[k] for k in unambiguous]
        rows = np.vstack([rows, inference.effect_rows[unambiguous]])
    elif isinstance(hypothesis, pd.Series | pd.DataFrame):
        labels = hypothesis.axes[-1]
        if set(labels) == set(names):
            hypothesis = hypothesis[names]

    weights, null = _parse(hypothesis, names, len(layout.names))
    for name in ambiguous_names:
        if weights[:, names.index(name)].any():
            raise DesignError(
                f"{name!r} names both a covariate and an effect. Rename the column, or use "
                "effects(), contrast() or an array."
            )
    return Restrictions(snapped_product(weights, rows), null, _restriction_names(weights, names))


def _parse(hypothesis: Any, names: list[str], param_count: int) -> tuple[Array, Array]:
    """Return a hypothesis's weights, shaped (restriction, name), and its values under the null."""
    try:
        constraint = patsy.DesignInfo(names).linear_constraint(hypothesis)
    except (patsy.PatsyError, IndexError, TypeError, ValueError) as error:
        raise DesignError(
            f"The hypothesis cannot be read: {error}\nText may use the names "
            f"{examples(names, 40)}. An array needs a column for each of the {param_count} "
            "params."
        ) from None
    weights = constraint.coefs
    null = constraint.constants[:, 0]
    if not (np.isfinite(weights).all() and np.isfinite(null).all()):
        raise DesignError("The hypothesis has a missing or infinite number.")
    return weights, null


def _restriction_names(weights: Array, names: Sequence[str]) -> list[str]:
    """Name a restriction after the one thing that it tests, or else "c0", "c1" and so on."""
    restriction_names = []
    for k, row in enumerate(weights):
        picks_one = np.count_nonzero(row) == 1 and row.sum() == 1
        restriction_names.append(names[row.argmax()] if picks_one else f"c{k}")
    return restriction_names


def _cell_weights(design: Design, contrasts: Any) -> Array:
    """Read a vector, a matrix or mappings keyed by cell as weights shaped (contrast, cell)."""
    cells = design.cells
    if isinstance(contrasts, pd.Series) and contrasts.index.nlevels == 2:
        contrasts = contrasts.to_dict()
    elif isinstance(contrasts, pd.DataFrame) and contrasts.columns.nlevels == 2:
        contrasts = contrasts.to_dict("records")
    if isinstance(contrasts, Mapping):
        contrasts = [contrasts]
    if _is_list_of(contrasts, Mapping):
        contrasts = [_in_cell_order(contrast, cells) for contrast in contrasts]

    try:
        weights = np.atleast_2d(np.asarray(contrasts, dtype=float))
    except (TypeError, ValueError):
        weights = None
    if weights is None or weights.shape[1:] != (len(cells),) or not np.isfinite(weights).all():
        raise DesignError(
            f"A contrast needs a finite weight for each of the {len(cells)} cells, in the order "
            f"{examples(cells, 12)}, or a mapping such as {{{cells[0]}: 1, {cells[-1]}: -1}}."
        )
    if not weights.any(axis=1).all():
        raise DesignError("A contrast needs at least one weight that is not zero.")
    return weights


def _in_cell_order(contrast: Mapping[Any, Any], cells: Sequence[Any]) -> list[Any]:
    """List a mapping's weight for every cell. A cell that it leaves out gets 0."""
    for key in contrast:
        if key not in cells:
            raise DesignError(unknown("cell (buyer level, seller level)", key, cells))
    return [contrast.get(cell, 0.0) for cell in cells]


def _is_keyed_by_cell(hypothesis: Any) -> bool:
    """Return whether a hypothesis is one or more mappings from (buyer level, seller level)."""
    mappings = [hypothesis] if isinstance(hypothesis, Mapping) else hypothesis
    if not _is_list_of(mappings, Mapping):
        return False
    keys = itertools.chain.from_iterable(mappings)
    return any(isinstance(key, tuple) for key in keys)


def _is_list_of(value: Any, kind: type) -> bool:
    return isinstance(value, list | tuple) and all(isinstance(item, kind) for item in value)
