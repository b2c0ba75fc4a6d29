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
    table: Columns = {
        units.side.treatment_column: pd.Series(units.labels.array.take(arm))
        for units, arm in zip(experiment.units, arms, strict=True)
        if units.side.treatment_column in factor.columns
    }
    values = evaluate(factor, table, pd.RangeIndex(len(cells)), "label")
    if factor.kind != "expression":
        return values
    uneven = evaluate(factor, *some_rows(table, np.append(cells, [0] * len(cells))), "label")
    if values.matches(uneven.take(cells)):
        return values

    # Something like center(wb), which depends on the size of each arm.
    for units, arm in zip(experiment.units, arms, strict=True):
        side = units.side
        if factor.columns == (side.treatment_column,):
            columns = some_rows({side.treatment_column: units.labels}, side.arm_of)
            first = np.array([rows.start for rows in side.arms])
            values = evaluate(factor, *columns, "label")
            if values.matches(values.take(first[side.arm_of])):
                return values.take(first[arm])
    raise DesignError(
        f"{factor.code} is not a fixed function of the assignments. Write its constants out, as "
        "in 'I(wb*ws - 0.25)'."
    )
