"""Turn the results of many draws into one row of the table that `simulate` returns.

A *figure* is a number in that row, such as the bias or the coverage. Its Monte Carlo standard
error says how much it would vary with another seed.
"""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from scipy import special

from ...errors import NoAnswer
from ...linalg import Array, ratio

#: The columns that have a Monte Carlo standard error, in the table's order.
_WITH_MCSE = ("bias", "sd", "rmse", "coverage", "length", "power")


@dataclass(frozen=True, slots=True)
class DrawResult:
    """How one draw did on one effect, or on several at once."""

    #: The estimate less the truth, for each effect.
    errors: tuple[float, ...]
    #: Whether the interval, or the region, holds the truth.
    covered: bool
    length: float
    #: Whether the interval, or the region, excludes zero.
    rejected: bool
    #: Whether a user's fit would have warned.
    warned: bool


class _Figure(NamedTuple):
    """A figure and its Monte Carlo standard error."""

    value: float
    mcse: float


@dataclass(frozen=True)
class RowResults:
    """Collects the draws' results for one adjustment, estimator and effect."""

    results: list[DrawResult] = field(default_factory=list)
    failures: list[NoAnswer] = field(default_factory=list)

    def add(self, result: DrawResult | NoAnswer) -> None:
        if isinstance(result, NoAnswer):
            self.failures.append(result)
        else:
            self.results.append(result)

    def figures(self, alpha: float) -> dict[str, float]:
        """Return the row by column. With fewer than two results, all but ``failed`` are NaN."""
        if len(self.results) > 1:
            errors = np.array([result.errors for result in self.results])  # (draw, effect)
            figures = self._figures_with_mcse(errors)
            ideal_length = _ideal_length(errors, alpha)
            warned = float(np.mean([result.warned for result in self.results]))
            silent = [not (result.covered or result.warned) for result in self.results]
            silent_miss = float(np.mean(silent))
        else:
            figures = dict.fromkeys(_WITH_MCSE, _Figure(np.nan, np.nan))
            ideal_length = warned = silent_miss = np.nan

        row = {name: figures[name].value for name in _WITH_MCSE}
        row["ideal_length"] = ideal_length
        row["warned"] = warned
        row["failed"] = len(self.failures)
        for name in _WITH_MCSE:
            row[f"{name}_mcse"] = figures[name].mcse
        row["silent_miss"] = silent_miss
        return row

    def _figures_with_mcse(self, errors: Array) -> dict[str, _Figure]:
        """Return each of `_WITH_MCSE`. Several effects' errors add in squares."""
        draws = len(errors)
        mean_errors = errors.mean(axis=0)
        bias = mean_errors[0] if len(mean_errors) == 1 else np.linalg.norm(mean_errors)
        squared_deviations = ((errors - mean_errors) ** 2).sum(axis=1)
        sd = _root_mean(squared_deviations * draws / (draws - 1))
        return {
            "bias": _Figure(float(bias), sd.value / draws**0.5),
            "sd": sd,
            "rmse": _root_mean((errors**2).sum(axis=1)),
            "coverage": _mean(np.array([result.covered for result in self.results], dtype=float)),
            "length": _mean(np.array([result.length for result in self.results], dtype=float)),
            "power": _mean(np.array([result.rejected for result in self.results], dtype=float)),
        }


def _ideal_length(errors: Array, alpha: float) -> float:
    """Return the length of the normal interval, or region, that knows the true covariance V.

    For k effects it is ``2 sqrt(c det(V) ** (1 / k))``, with c the critical value of chi-squared
    on k degrees of freedom. `errors` is (draw, effect).
    """
    effects = errors.shape[1]
    covariance = np.atleast_2d(np.cov(errors.T))
    _, log_determinant = np.linalg.slogdet(covariance)
    critical = special.chdtri(effects, alpha)
    return float(2 * np.sqrt(critical * np.exp(log_determinant / effects)))


def _mean(values: Array) -> _Figure:
    """Return the mean over the draws, with its standard error."""
    return _Figure(float(values.mean()), float(values.std(ddof=1) / np.sqrt(len(values))))


def _root_mean(squares: Array) -> _Figure:
    """Return the root of the mean over the draws, with its standard error by the delta method."""
    mean = _mean(squares)
    root = mean.value**0.5
    return _Figure(root, float(ratio(mean.mcse, 2 * root)))
