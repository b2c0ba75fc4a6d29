"""Pair-level output, made only when asked for: regressors, fitted values and predictions."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.regression.linear_model import PredictionResults

from ..data.tables import Table, as_table
from ..data.values import find_labels
from ..design.sides import Side
from ..errors import DesignError, UnavailableError, examples
from ..inference.estimates import Estimates, Inference
from ..limits import check_memory
from ..linalg import Array
from ..pipeline.analysis import Analysis
from ..pipeline.reading import Rows
from ..regression.solution import LeastSquares


@dataclass(frozen=True, eq=False)
class Points:
    """Some pairs: each one's cell, and a function that gives centred column k on all of them."""

    fit: LeastSquares
    cell: Array
    column: Callable[[int], Array]

    def regressors(self, coding: Array) -> Array:
        """The design matrix, in the user's coding or the layout's basis."""
        check_size(len(self.cell), coding.shape[1], "The design matrix")
        matrix, covariate = coding[self.cell], self.fit.layout.covariate
        for k in range(1, self.fit.width):
            matrix[:, covariate == k] *= self.column(k)[:, None]
        return matrix

    def centred_fit(self) -> Array:
        """The fitted values, less the outcome's mean."""
        weights = self.fit.residual_weights.reshape(-1, len(self.fit.columns))
        values = -weights[self.cell, 0]
        for k in range(1, self.fit.width):
            values -= weights[self.cell, k] * self.column(k)
        return values


@dataclass(eq=False)
class KeptRows:
    """A model's pairs, or the reason why it has none. Its results share this object."""

    rows: Rows | str

    def get(self, what: str, write: bool = False) -> Rows:
        """The pairs, for `what`. With `write`, a value for each of them must fit in memory."""
        if isinstance(self.rows, str):
            raise UnavailableError(f"{what} needs the pairs themselves, but {self.rows}")
        if write:
            check_size(len(self.rows.placement), 1, f"Writing out {what}")
        return self.rows

    def points(self, analysis: Analysis, what: str) -> Points:
        return fitted_points(analysis, self.get(what, write=True))

    def remove(self) -> None:
        if not isinstance(self.rows, str):
            self.rows = "remove_data() has removed them. Fit again from the data."


def fitted_points(analysis: Analysis, rows: Rows) -> Points:
    """The pairs of the experiment itself."""
    design, columns = rows.pairs.design, analysis.regression.solution.columns
    position = rows.position()
    buyer, seller = design.locate(position)
    cell = design.buyers.arm_of[buyer].astype(int) * design.shape[1] + design.sellers.arm_of[seller]

    def column(k: int) -> Array:
        out, known = np.empty(len(position)), columns[k]
        values = rows.pairs.values_at(known.variable, position) if known.paired else None
        known.fill(out, values, buyer, seller)
        return out

    return Points(analysis.regression.solution, cell, column)


def new_points(analysis: Analysis, data: Any) -> tuple[Points, pd.Index]:
    """New rows, under the centres and levels of the fit."""
    table = _as_rows(data)
    fit, columns = analysis.regression.solution, analysis.regression.solution.columns
    p, q = (_find(table, side.treatment_column, pd.Index(side.levels)) for side in fit.design.sides)
    buyer = seller = None
    if analysis.history_columns:
        raise DesignError(
            "A fit with history= cannot predict new rows, whose past it does not keep. Use "
            "fittedvalues for the experiment's own pairs."
        )
    if any(column.split for column in columns):
        if fit.design.buyers.blocks is not None:
            raise DesignError(
                "With decompose=True and blocks=, predict takes no new rows. Use fittedvalues."
            )
        buyer, seller = (_known_units(table, side) for side in fit.design.sides)
    needed = {c.variable for c in columns[1 : fit.width] if c.paired or not c.split}
    variables = analysis.recipe.make(table, sorted(needed)) if len(table) else {}

    def column(k: int) -> Array:
        out, known = np.empty(len(table)), columns[k]
        if not known.split:
            known = replace(known, paired=True, buyer=None, seller=None)
        known.fill(out, variables.get(known.variable, 0.0), buyer, seller)
        return out

    return Points(fit, p * fit.design.shape[1] + q, column), table.index


def as_regressors(exog: Any, width: int) -> Array:
    """Check rows that the user has already coded and centred."""
    try:
        matrix = np.atleast_2d(np.asarray(exog, dtype=float))
    except (TypeError, ValueError):
        matrix = np.empty((0, 0))
    if matrix.ndim != 2 or matrix.shape[1] != width:
        raise DesignError(
            f"exog must be a numeric matrix with the {width} columns of model.exog. To predict "
            "from a table of raw columns, use results.predict(table)."
        )
    return matrix


def estimate_rows(inference: Inference, rows: Array) -> Estimates:
    """Estimate each distinct row once."""
    distinct, at = np.unique(rows, axis=0, return_inverse=True)
    found = inference.estimates(distinct, ["some predictions"] * len(distinct))
    at = at.ravel()
    return Estimates(
        found.estimate[at], found.std_error[at], found.statistic[at], found.df[at], found.doubts
    )


class MeanPrediction(PredictionResults):
    """Predicted means with their intervals. A single pair's outcome has no design-based one."""

    def __init__(self, estimates: Estimates, row_labels: Any) -> None:
        super().__init__(estimates.estimate, estimates.std_error**2, None, row_labels=row_labels)
        self.df = estimates.df
        self._estimates = estimates

    @property
    def se_obs(self) -> Array:
        raise UnavailableError(
            "An interval for one pair's outcome would assume independent, equally variable errors. "
            "Use the interval for the mean."
        )

    def conf_int(self, obs: bool = False, alpha: float = 0.05) -> Array:
        return self.se_obs if obs else self._estimates.interval(alpha)

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        values = np.column_stack([self.predicted_mean, self.se_mean, self.conf_int(alpha=alpha)])
        columns = ["mean", "mean_se", "mean_ci_lower", "mean_ci_upper"]
        return pd.DataFrame(values, index=self.row_labels, columns=columns)


def check_size(rows: int, width: int, what: str) -> None:
    way_out = "Inference does not need it. For some pairs, use predict on a table of them."
    check_memory(rows * (width + 10.0), what, way_out, UnavailableError)


def _as_rows(data: Any) -> Table:
    """Accept one row as a Series or a mapping of single values."""
    if isinstance(data, pd.Series):
        data = pd.DataFrame([data.to_dict()], index=[0 if data.name is None else data.name])
    elif isinstance(data, dict) and all(np.ndim(value) == 0 for value in data.values()):
        data = pd.DataFrame([data])
    elif isinstance(data, np.ndarray | list) and not getattr(np.asarray(data).dtype, "names", None):
        raise DesignError(
            "The new data must be a table with the formula's columns. For rows like those of "
            "model.exog, already coded and centred, pass transform=False."
        )
    return as_table(data, "the new data")


def _find(table: Table, name: str, known: pd.Index, advice: str = "") -> Array:
    table.check_has(name, advice)
    codes, labels = pd.factorize(table[name])
    found = np.append(find_labels(labels.tolist(), known.tolist()), -1)[codes]
    if (found < 0).any():
        raise DesignError(
            f"The column {name!r} has values that the fit did not see: "
            f"{examples(table[name][found < 0].unique())}. The fit's look like "
            f"{examples(known)}.{advice}"
        )
    return found


def _known_units(table: Table, side: Side) -> Array:
    advice = " With decompose=True, predict works only for the experiment's own units."
    return _find(table, side.id_column, side.ids, advice)
