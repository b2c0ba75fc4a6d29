"""The ``model.data`` object through which statsmodels' wrappers label their output."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from . import refusals

_NO_FRAME = (
    "tools that rebuild the design matrix from the data would miss the centring of the covariates. "
    "Use effects(), contrast(), predict() or model.exog."
)


@dataclass(eq=False)
class OutputLabels:
    """Stands in for statsmodels' ``ModelData``, under its attributes' names, but holds no data."""

    formula: str
    #: The outcome's name.
    ynames: str
    #: The coefficients' names.
    xnames: list[str]
    #: Makes a label for every pair. There may be very many, so it is called only on demand.
    rows: Callable[[], pd.Index]
    k_constant = 1

    frame = refusals.attribute(_NO_FRAME)
    design_info = refusals.attribute(_NO_FRAME)
    model_spec = refusals.attribute(_NO_FRAME)

    @property
    def param_names(self) -> list[str]:
        return self.xnames

    cov_names = param_names

    @property
    def row_labels(self) -> pd.Index:
        return self.rows()

    def wrap_output(self, values: Any, how: str = "columns", names: Any = None) -> Any:
        """Label an array by pair ("rows"), by coefficient ("columns") or by two of them ("cov")."""
        if how == "rows":
            return pd.Series(values, index=self.row_labels)
        if how == "columns":
            if np.ndim(values) == 1:
                return pd.Series(values, index=self.xnames)
            return pd.DataFrame(values, index=self.xnames)
        width = len(self.xnames)
        if how == "cov" and np.shape(values) == (width, width):
            return pd.DataFrame(values, index=self.xnames, columns=self.xnames)
        return values


#: The name under which a pickle of ``model.data`` made by version 0.2.0 looks for its class.
Labels = OutputLabels
