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
class Labels:
    """The names of the outcome and the regressors, and a function that labels the rows."""

    formula: str
    ynames: str
    xnames: list[str]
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
        if how == "rows":
            return pd.Series(values, index=self.row_labels)
        if how == "columns":
            return (pd.Series if np.ndim(values) == 1 else pd.DataFrame)(values, index=self.xnames)
        if how == "cov" and np.shape(values) == (len(self.xnames),) * 2:
            return pd.DataFrame(values, index=self.xnames, columns=self.xnames)
        return values
