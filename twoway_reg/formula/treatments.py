"""Evaluate the formula's treatment factors on one row for each cell."""

from __future__ import annotations

import numpy as np
import pandas as pd

from ..data.experiment import Experiment
from ..errors import DesignError
from .evaluation import Columns, Values, evaluate, some_rows
from .parsing import Factor


def treatment_values(factor: Factor, experiment: Experiment) -> Values:
    """A treatment factor's value in each cell."""
    cells = np.arange(len(experiment.design.cells))
    arms = np.divmod(cells, experiment.design.shape[1])
    for units, arm in zip(experiment.units, arms, strict=True):
        plain = factor.kind == "column" and units.labels.dtype.kind in "iuf"
        if plain and factor.columns == (units.side.treatment_column,):
            return Values(units.labels.to_numpy(dtype=float)[arm, None])
    labels = [_labels(factor, pd.Series(units.labels)) for units in experiment.units]
    table: Columns = {
        side.treatment_column: pd.Series(own.array.take(arm))
        for side, own, arm in zip(experiment.design.sides, labels, arms, strict=True)
        if side.treatment_column in factor.columns
    }
    values = evaluate(factor, table, pd.RangeIndex(len(cells)), "label")
    if factor.kind != "expression":
        return values
    uneven = evaluate(factor, *some_rows(table, np.append(cells, [0] * len(cells))), "label")
    if values.matches(uneven.take(cells)):
        return values

    # Something like center(wb), which depends on the size of each arm.
    for side, own, arm in zip(experiment.design.sides, labels, arms, strict=True):
        if factor.columns == (side.treatment_column,):
            columns = some_rows({side.treatment_column: own}, side.arm_of)
            first = np.array([rows.start for rows in side.arms])
            values = evaluate(factor, *columns, "label")
            if values.matches(values.take(first[side.arm_of])):
                return values.take(first[arm])
    raise DesignError(
        f"{factor.code} is not a fixed function of the assignments. Write its constants out, as "
        "in 'I(wb*ws - 0.25)'."
    )


def _labels(factor: Factor, labels: pd.Series) -> pd.Series:
    """Each arm's label, as a number in arithmetic such as ``I(wb*ws)``.

    Two labels that are not numbers count there as 1 and, for the control, 0.
    """
    reads_labels = factor.namespace or factor.syntax.reads_labels
    if factor.kind != "expression" or reads_labels or labels.dtype.kind in "biuf":
        return labels
    numbers = pd.to_numeric(labels.astype(object), errors="coerce")
    if numbers.notna().all():
        return numbers
    return pd.Series([1, 0]) if len(labels) == 2 else labels
