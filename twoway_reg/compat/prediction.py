"""Predicted means with their standard errors, as ``get_prediction`` returns them.

Pickles name `MeanPrediction` by this module, and hold its attributes by name.
"""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from statsmodels.regression.linear_model import PredictionResults

from ..errors import UnavailableError
from ..inference.estimates import Estimates, Inference
from ..linalg import Array


class MeanPrediction(PredictionResults):
    """Predicted means with their intervals. The design gives none for a single pair's outcome."""

    def __init__(self, estimates: Estimates, row_labels: Any) -> None:
        super().__init__(estimates.estimate, estimates.std_error**2, None, row_labels=row_labels)
        self.df = estimates.df
        self._estimates = estimates

    @property
    def se_obs(self) -> Array:
        raise _no_interval_for_one_pair()

    def conf_int(self, obs: bool = False, alpha: float = 0.05) -> Array:
        """Return an interval for each mean, shaped (row, 2). ``obs=True`` is refused."""
        if obs:
            raise _no_interval_for_one_pair()
        return self._estimates.interval(alpha)

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Tabulate each mean with its standard error and its interval."""
        values = np.column_stack([self.predicted_mean, self.se_mean, self.conf_int(alpha=alpha)])
        columns = ["mean", "mean_se", "mean_ci_lower", "mean_ci_upper"]
        return pd.DataFrame(values, index=self.row_labels, columns=columns)


def estimate_means(inference: Inference, regressors: Array) -> Estimates:
    """Estimate the mean at each row of a design matrix that is written in the layout's basis.

    Each row has a variance of its own, which is costly, so equal rows are estimated only once.
    """
    distinct_rows, places = np.unique(regressors, axis=0, return_inverse=True)
    places = places.ravel()  # NumPy 2.0.0 gives it a second axis.
    distinct = inference.estimates(distinct_rows, ["some predictions"] * len(distinct_rows))
    return Estimates(
        estimate=distinct.estimate[places],
        std_error=distinct.std_error[places],
        statistic=distinct.statistic[places],
        df=distinct.df[places],
        doubts=distinct.doubts,
    )


def _no_interval_for_one_pair() -> UnavailableError:
    return UnavailableError(
        "An interval for one pair's outcome would assume independent, equally variable errors. "
        "Use the interval for the mean."
    )
