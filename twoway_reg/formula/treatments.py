"""Evaluate the formula's treatment factors, such as ``C(wb)``, on one row for each cell."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd

from ..data.units import Units
from ..design.cells import Design
from ..errors import DesignError
from ..linalg import Array
from .evaluation import Values, evaluate, some_rows
from .factors import Factor


def treatment_values(factor: Factor, design: Design, units: Sequence[Units]) -> Values:
    """Return a treatment factor's value in each cell."""
    cells = np.arange(len(design.cells))
    arms_of_cells = np.divmod(cells, design.shape[1])
    columns = {}
    for side_units, arm_of_cell in zip(units, arms_of_cells, strict=True):
        name = side_units.side.treatment_column
        if name not in factor.columns:
            continue
        if factor.kind == "column" and side_units.labels.dtype.kind in "iuf":
            return Values(side_units.labels.to_numpy(dtype=float)[arm_of_cell, None])
        columns[name] = pd.Series(_arm_labels(factor, side_units).array.take(arm_of_cell))

    values = evaluate(factor, columns, pd.RangeIndex(len(cells)), "label")
    if factor.kind != "expression":
        return values
    # A fixed function of the assignments is the same when one cell has many more rows.
    lopsided_rows = np.append(cells, [0] * len(cells))
    lopsided = evaluate(factor, *some_rows(columns, lopsided_rows), "label")
    if values.matches(lopsided.take(cells)):
        return values
    return _evaluate_on_units(factor, units, arms_of_cells)


def _evaluate_on_units(
    factor: Factor, units: Sequence[Units], arms_of_cells: Sequence[Array]
) -> Values:
    """Each cell's value of a factor such as ``center(wb)``, which depends on the arms' sizes."""
    for side_units, arm_of_cell in zip(units, arms_of_cells, strict=True):
        side = side_units.side
        if factor.columns != (side.treatment_column,):
            continue
        by_arm = {side.treatment_column: _arm_labels(factor, side_units)}
        values = evaluate(factor, *some_rows(by_arm, side.arm_of), "label")
        first_unit = np.array([arm.start for arm in side.arms])
        is_constant_in_each_arm = values.matches(values.take(first_unit[side.arm_of]))
        if is_constant_in_each_arm:
            return values.take(first_unit[arm_of_cell])
    raise DesignError(
        f"{factor.code} is not a fixed function of the assignments. Write its constants out, as "
        "in 'I(wb*ws - 0.25)'."
    )


def _arm_labels(factor: Factor, units: Units) -> pd.Series:
    """Each arm's label, which becomes a number for plain arithmetic such as ``I(wb*ws)``.

    Two labels that are not numbers count there as 1 and, for the control, 0.
    """
    labels = pd.Series(units.labels)
    if factor.kind != "expression" or labels.dtype.kind in "biuf":
        return labels
    if factor.namespace or factor.syntax.reads_labels:
        return labels
    numbers = pd.to_numeric(labels.astype(object), errors="coerce")
    if numbers.notna().all():
        return numbers
    if len(labels) == 2:
        return pd.Series([1, 0])
    return labels
